"""All that is known of a design: its predicted figures, and any runs, at each of the loads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polopt.advice.findings import Gain
from polopt.advice.parameters import RUNS
from polopt.advice.scoring.figures import PERCENTILES, Correction, Figures, FiguresByLoad, of_run
from polopt.advice.scoring.objective import objective_name, objective_value
from polopt.advice.scoring.predictors import run_seconds
from polopt.advice.scoring.score import Score, Scorer
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import listed
from polopt.runtime.workers import Workers
from polopt.simulation.runs import FEW_GROUPS, Plan
from polopt.simulation.simulate import experiment_for, simulate_plan
from polopt.simulation.statistics import Simulation, half_width

# A share is beyond the run's reach when it stands for fewer customers than this.
_COUNTABLE = 100
# A replay counts the very customers that came, and its intervals tell the rest, so fewer will do.
_COUNTABLE_IN_A_LOG = 10
# However late it is, a replication keeps this share of its time, so that it measures something.
_LEAST_SHARE_RUN = 2e-3
# Nor is it cut to fewer periods of its slowest timer than this, since then no batch might end.
_FEWEST_PERIODS = 4


@dataclass(frozen=True, eq=False)
class Evidence:
    """The score's figures are those of the `runs` where these resolve them, and are otherwise
    predicted. But if the formula is `trusted`, the runs only supply what it lacks."""

    system: System
    runs: tuple[Simulation, ...]
    score: Score
    trusted: bool = False
    plans: tuple[Plan, ...] = ()

    def left_out(self, scorer: Scorer, which: int) -> Floats:
        """An objective with each group of replications left out in turn."""
        objective = scorer.objectives[which]
        if not self.runs or (self.trusted and objective != "late"):
            return np.full(1, self.score.values[which])
        run = self.runs[0]
        seen = self.score.figures[0]
        parts = run.left_out

        def resolved(key: str) -> Floats:
            return np.where(np.isfinite(parts[key]), parts[key], getattr(seen, key))

        losses = seen.loss + parts["loss"] - run.loss
        columns = (resolved("wait"), losses, resolved("late"), resolved("completion"))
        rows = (
            Figures(wait, loss, late, completion, cycle, seen.overload, throughput)
            for wait, loss, late, completion, cycle, throughput in zip(
                *columns, resolved("cycle"), parts["throughput"], strict=True
            )
        )
        spread = seen.spread or {}
        own = {
            key: np.where(np.isfinite(spread[key]), parts[key], spread[key])
            for key in spread.keys() & parts
        }
        return np.array(
            [
                objective_value(
                    objective,
                    self.system,
                    row._replace(spread=spread | {key: own[key][group] for key in own}),
                )
                for group, row in enumerate(rows)
            ]
        )

    def cap_noise(self) -> float:
        """The widest interval among the figures that are near their caps, as a share of the cap."""
        stakes = self.system.stakes
        widths = [0.0]
        for key in stakes.capped:
            caps = getattr(stakes, key)
            figure = key.removeprefix("max_")
            columns = self.runs[-1].columns
            near = (columns[figure] > 0.8 * caps) & (caps > 0)
            widths += (columns[f"{figure}_ci"][near] / caps[near]).tolist()
        return float(np.clip(np.nanmax(widths), RUNS.noise, RUNS.widest_margin))


def interval(left_out: Floats) -> float:
    """The 95% half-width of a figure from `Evidence.left_out`; 0 if no run is behind it."""
    return float(half_width(left_out)) if len(left_out) > 1 else 0.0


def _offered(system: System, run: Result) -> Floats:
    rates = np.where(system.sources.endless, run.columns["throughput"], system.rates)
    return np.asarray(rates / (rates.sum() or 1) * run.details["customers"])


def _merged(system: System, run: Simulation, predicted: Figures) -> Figures:
    wait = np.where(np.isnan(run.wait), predicted.wait, run.wait)
    spread = run.columns["loss_ci"]
    plausible = np.clip(
        predicted.loss, run.loss - spread, run.loss + spread + 3 / (_offered(system, run) + 1)
    )
    loss = np.where(spread < run.loss / 2, run.loss, plausible)
    completion = run.columns["completion"]
    return of_run(system, run)._replace(
        wait=wait,
        loss=loss,
        completion=np.where(np.isnan(completion), predicted.completion, completion),
        overload=float((~run.stable).sum()) and max(predicted.overload, 1.0),
    )


def _completed(system: System, run: Simulation, predicted: Figures) -> Figures:
    late = np.where(np.isnan(predicted.late), of_run(system, run).late, predicted.late)
    return predicted._replace(late=late)


def _shortened(plan: Plan, system: System, seconds: float) -> Plan:
    """The plan, cut down to about this many seconds. Its warm-up gives way before its length."""
    share = seconds / run_seconds(system, plan)
    if share >= 1:
        return plan
    groups = plan.groups if share > FEW_GROUPS / plan.groups else min(plan.groups, FEW_GROUPS)
    share *= plan.groups / groups
    rounds = max(math.ceil(plan.rounds * share), 1)
    span = (plan.warm_up + plan.length) * max(share * plan.rounds / rounds, _LEAST_SHARE_RUN)
    longest = float(system.sources.period[system.sources.timed].max(initial=0))
    span = max(span, _FEWEST_PERIODS * longest)
    warm_up = min(plan.warm_up, span / 2)
    length = min(span - warm_up, plan.length)
    return replace(plan, warm_up=warm_up, length=length, rounds=rounds, groups=groups)


def plans_for(
    systems: Sequence[System],
    scorer: Scorer,
    seed: int,
    effort: float,
    customers: int | None = None,
    seconds: float = math.inf,
) -> tuple[Plan, ...]:
    """A plan for each load, with warm-up enough for all of these systems.

    Together the plans take one system no more than about `seconds`.
    """
    plans = []
    for load in scorer.loads:
        loaded = [each.scaled(load) for each in systems]
        plan = Plan.for_customers(list(map(experiment_for, loaded)), customers, seed, effort)
        plan = _shortened(plan, loaded[0], seconds / len(scorer.loads))
        plans.append(replace(plan, percentiles=PERCENTILES) if scorer.reads == "spread" else plan)
    return tuple(plans)


def gather(
    system: System,
    scorer: Scorer,
    plans: Sequence[Plan],
    workers: Workers,
    predicted: FiguresByLoad | None,
    *,
    trusted: bool = False,
) -> Evidence:
    """Run each of the plans. With nothing `predicted` the runs stand alone, and with no plans
    the prediction does."""
    loaded = [system.scaled(load) for load in scorer.loads]
    runs = tuple(
        simulate_plan(experiment_for(each), plan, workers.quiet())
        for each, plan in zip(loaded, plans, strict=False)
    )
    predicted = predicted or tuple(map(of_run, loaded, runs))
    if runs:
        figures = tuple(map(_completed if trusted else _merged, loaded, runs, predicted))
    else:
        figures = tuple(map(Correction().applied, loaded, predicted))
    return Evidence(system, runs, scorer.score(system, figures), trusted, tuple(plans))


def compare(before: Evidence, after: Evidence, scorer: Scorer) -> Gain:
    """The gain on common random numbers, whose interval is far narrower than either figure's."""
    old = before.left_out(scorer, 0)
    new = after.left_out(scorer, 0)
    with np.errstate(invalid="ignore"):
        widths = [interval(values) for values in (old, new, old - new)]
    name = objective_name(scorer.objectives[0])
    return Gain(name, before.score.values[0], after.score.values[0], *widths)


def doubts(evidence: Evidence, scorer: Scorer) -> list[str]:
    """The caps that the run is too short or too noisy to settle."""
    system = evidence.system
    run = evidence.runs[-1]
    seen = evidence.score.figures[-1]
    stakes = system.stakes
    offered = _offered(system, run)

    def named(where: Bools) -> str:
        return listed([system.names[index] for index in np.flatnonzero(where & system.active)])

    sentences = []
    countable = _COUNTABLE_IN_A_LOG if system.sources.replay else _COUNTABLE
    too_small = {
        "max_loss": "is too small to simulate, so it rests on an estimate",
        "max_late": "is too small for the run to confirm; ask for more customers",
    }
    for key in (key for key in too_small if key in stakes.capped):
        caps = getattr(stakes, key)
        words = too_small[key]
        if system.sources.replay:
            words = f"allows under {countable} of the log's customers; a longer log would tell more"
        if names := named((caps < countable / (offered + 1)) & ((caps > 0) | (key == "max_loss"))):
            sentences.append(f"{key} at {names} {words}.")
    if "loss" in scorer.objectives and 0 < seen.loss @ offered < countable:
        sentences.append(
            "Too few are lost for the run to measure, so the loss rests on an estimate."
        )
    for key in stakes.capped:
        figure = key.removeprefix("max_")
        if evidence.trusted and key != "max_late":
            continue
        with np.errstate(invalid="ignore"):
            near = (
                np.abs(getattr(seen, figure) - getattr(stakes, key)) < run.columns[f"{figure}_ci"]
            )
        if names := named(near & (getattr(stakes, key) < math.inf)):
            sentences.append(
                f"{key} at {names} lies within the simulation's interval, so it is a close call."
            )
    return sentences
