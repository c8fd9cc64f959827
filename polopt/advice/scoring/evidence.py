"""All that is known of a design: its predicted figures, and any runs, at each of the loads."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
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
from polopt.simulation.rare_losses import split_queues, with_rare_losses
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
# A figure is near its cap from this share of it on.
_NEAR_A_CAP = 0.8


@dataclass(frozen=True, eq=False)
class Evidence:
    """A design's score, with the simulations behind it.

    Attributes
    ----------
    runs, plans
        A simulation for each of the scorer's loads, and its plan. There are none if the score is
        a prediction alone.
    score
        Its figures are those of the runs where these resolve them, and are otherwise predicted.
    trusted
        Whether the formula's figures stand, so that the runs only supply what it lacks.
    predicted
        The formula's figures, if there were any.
    """

    system: System
    runs: tuple[Simulation, ...]
    score: Score
    trusted: bool = False
    plans: tuple[Plan, ...] = ()
    predicted: FiguresByLoad | None = None

    def without_control(self, scorer: Scorer) -> Evidence:
        """Return the evidence of the same runs by their plain averages."""
        if not any(run.plain for run in self.runs):
            return self
        runs = tuple(run.plain or run for run in self.runs)
        score = _score(self.system, scorer, runs, self.predicted, trusted=self.trusted)
        plans = tuple(replace(plan, control=False) for plan in self.plans)
        return replace(self, runs=runs, score=score, plans=plans)

    def left_out(self, scorer: Scorer, which: int) -> Floats:
        """Return objective number `which`, with each group of replications left out in turn.

        These are the jackknife's values, from which `interval` finds the objective's noise. There
        is only one if the objective owes nothing to a run.
        """
        objective = scorer.objectives[which]
        if not self.runs or (self.trusted and objective != "late"):
            return np.full(1, self.score.values[which])
        samples = _jackknife_figures(self.runs[0], self.score.figures[0])
        return np.array([objective_value(objective, self.system, figures) for figures in samples])

    def may_exceed_caps(self, factor: float) -> bool:
        """Return whether any figure's interval, at today's traffic, passes `factor` x its cap."""
        if not self.runs:
            return False
        stakes = self.system.stakes
        columns = self.runs[0].columns
        for key, queues in stakes.capped.items():
            figure = key.removeprefix("max_")
            highest = columns[figure] + columns[f"{figure}_ci"]
            if (highest > factor * getattr(stakes, key))[queues].any():
                return True
        return False

    def cap_noise(self) -> float:
        """Return the widest interval of any figure that is near its cap, as a share of the cap."""
        stakes = self.system.stakes
        widths = [0.0]
        for key in stakes.capped:
            caps = getattr(stakes, key)
            figure = key.removeprefix("max_")
            columns = self.runs[-1].columns
            is_near = (columns[figure] > _NEAR_A_CAP * caps) & (caps > 0)
            widths += (columns[f"{figure}_ci"][is_near] / caps[is_near]).tolist()
        return float(np.clip(np.nanmax(widths), RUNS.noise, RUNS.widest_margin))


def _jackknife_figures(run: Simulation, whole: Figures) -> Iterator[Figures]:
    """Yield the figures with each group of the run's replications left out in turn.

    `whole` has the figures that were scored. They stand in wherever the run measured nothing.
    """
    samples = run.left_out
    measured = {
        key: np.where(np.isfinite(samples[key]), samples[key], getattr(whole, key))
        for key in ("wait", "late", "completion", "cycle")
    }
    # The scored loss may be an estimate and not the run's, so only the run's scatter is added.
    losses = whole.loss + samples["loss"] - run.loss
    whole_spread = whole.spread or {}
    spreads = {
        key: np.where(np.isfinite(whole_spread[key]), samples[key], whole_spread[key])
        for key in whole_spread.keys() & samples
    }
    for group in range(len(losses)):
        yield Figures(
            wait=measured["wait"][group],
            loss=losses[group],
            late=measured["late"][group],
            completion=measured["completion"][group],
            cycle=measured["cycle"][group],
            overload=whole.overload,
            throughput=samples["throughput"][group],
            spread=whole_spread | {key: values[group] for key, values in spreads.items()},
        )


def interval(left_out: Floats) -> float:
    """Return the 95% half-width of a figure from `Evidence.left_out`; 0 if no run is behind it."""
    return float(half_width(left_out)) if len(left_out) > 1 else 0.0


def _customers_offered(system: System, run: Result) -> Floats:
    """Return about how many of the run's customers came to each queue."""
    rates = np.where(system.sources.endless, run.columns["throughput"], system.rates)
    return np.asarray(rates / (rates.sum() or 1) * run.details["customers"])


def _split_loss(system: System, run: Simulation, predicted: Floats) -> Floats:
    """Return the losses by splitting, at the top of any interval that holds its queue's cap.

    The best buffers only just meet their caps, so a search would otherwise end on a lucky estimate.
    """
    highest = run.loss + run.columns["loss_ci"]
    caps = system.stakes.max_loss
    estimate = np.where(run.loss > 0, run.loss, np.minimum(predicted, highest))
    return np.where((run.loss <= caps) & (caps < highest), highest, estimate)


def loss_noise(system: System, run: Result) -> Floats:
    """Return how far chance may have moved each loss in a run, against another of the same traffic.

    A replay's interval also covers other traffic, so there only its own draws count.
    """
    if not system.sources.replay:
        return np.asarray(np.nan_to_num(run.columns["loss_ci"]))
    passes = run.details["replays"]
    if passes == 1:
        return np.zeros(len(run.loss))
    offered = passes * _customers_offered(system, run)
    return np.asarray(2 * np.sqrt(run.loss / (offered + 1)))


def _plausible_loss(system: System, run: Simulation, predicted: Floats) -> Floats:
    """Return the run's loss where it is precise, and else the prediction as far as it allows."""
    width = run.columns["loss_ci"]
    # By the rule of three, a run that loses none of n customers allows a loss of up to 3 / n.
    highest = run.loss + width + 3 / (_customers_offered(system, run) + 1)
    estimate = np.clip(predicted, run.loss - width, highest)
    estimate = np.where(width < run.loss / 2, run.loss, estimate)
    return np.where(split_queues(run), _split_loss(system, run, predicted), estimate)


def _run_over_prediction(system: System, run: Simulation, predicted: Figures) -> Figures:
    """Return the run's figures, with the predicted ones where it measured too little."""
    completion = run.columns["completion"]
    # The run says whether a queue is unstable, and the prediction says how badly.
    overload = 0.0 if run.stable.all() else max(predicted.overload, 1.0)
    return of_run(system, run)._replace(
        wait=np.where(np.isnan(run.wait), predicted.wait, run.wait),
        loss=_plausible_loss(system, run, predicted.loss),
        completion=np.where(np.isnan(completion), predicted.completion, completion),
        overload=overload,
        loss_noise=loss_noise(system, run),
    )


def _prediction_over_run(system: System, run: Simulation, predicted: Figures) -> Figures:
    """Return the predicted figures, with the run's late shares where the formula has none."""
    late = np.where(np.isnan(predicted.late), of_run(system, run).late, predicted.late)
    return predicted._replace(late=late)


def _shortened(plan: Plan, system: System, seconds: float) -> Plan:
    """Return the plan, cut down to about this many seconds.

    The number of groups gives way first, then the rounds, then the warm-up, and last the length.
    `share` is the part of the work that is still to be kept after each of those cuts.
    """
    share = seconds / run_seconds(system, plan)
    if share >= 1:
        return plan
    groups = plan.groups
    if share <= FEW_GROUPS / plan.groups:
        groups = min(plan.groups, FEW_GROUPS)
    share *= plan.groups / groups
    rounds = max(math.ceil(plan.rounds * share), 1)
    share = max(share * plan.rounds / rounds, _LEAST_SHARE_RUN)
    longest_period = float(system.sources.period[system.sources.timed].max(initial=0))
    span = max((plan.warm_up + plan.length) * share, _FEWEST_PERIODS * longest_period)
    warm_up = min(plan.warm_up, span / 2)
    length = min(span - warm_up, plan.length)
    return replace(plan, warm_up=warm_up, length=length, rounds=rounds, groups=groups)


def _turns_on_mean_wait(system: System, scorer: Scorer) -> bool:
    """Return whether only the weighted mean wait decides, which gains most from the control."""
    return scorer.objectives == ("mean_wait",) and not (system.stakes.capped or scorer.constraints)


def plans_for(
    systems: Sequence[System],
    scorer: Scorer,
    seed: int,
    effort: float,
    customers: int | None = None,
    seconds: float = math.inf,
) -> tuple[Plan, ...]:
    """Return a plan for each of the scorer's loads, with warm-up enough for all of these systems.

    `effort` is a multiple of a default simulation, and `customers` takes its place if given.
    Together the plans take the first system no more than about `seconds`.
    """
    plans = []
    for load in scorer.loads:
        loaded = [system.scaled(load) for system in systems]
        experiments = [experiment_for(system) for system in loaded]
        plan = Plan.for_customers(experiments, customers, seed, effort)
        if plan.control and _turns_on_mean_wait(loaded[0], scorer):
            plan = Plan.for_customers(experiments, customers, seed, RUNS.sharpened * effort)
        plan = _shortened(plan, loaded[0], seconds / len(scorer.loads))
        if scorer.reads == "spread":
            plan = replace(plan, percentiles=PERCENTILES)
        plans.append(plan)
    return tuple(plans)


def _score(
    system: System,
    scorer: Scorer,
    runs: Sequence[Simulation],
    predicted: FiguresByLoad | None,
    *,
    trusted: bool,
) -> Score:
    """Return the score on the runs and the prediction, either of which may be missing."""
    loaded = [system.scaled(load) for load in scorer.loads]
    if not predicted:
        predicted = tuple(map(of_run, loaded, runs))
    if not runs:
        # The empty correction changes nothing, but it estimates any late share that is missing.
        figures = tuple(map(Correction().applied, loaded, predicted))
    elif trusted:
        figures = tuple(map(_prediction_over_run, loaded, runs, predicted))
    else:
        figures = tuple(map(_run_over_prediction, loaded, runs, predicted))
    return scorer.score(system, figures)


def gather(
    system: System,
    scorer: Scorer,
    plans: Sequence[Plan],
    workers: Workers,
    predicted: FiguresByLoad | None,
    *,
    trusted: bool = False,
    splits: bool = True,
) -> Evidence:
    """Simulate the system by each of the plans, and score it on the runs and the prediction.

    With nothing `predicted` the runs stand alone, and with no plans the prediction does. Unless
    `splits` is False, losses too rare for the runs are estimated by splitting.
    """
    loaded = [system.scaled(load) for load in scorer.loads]
    runs = tuple(
        simulate_plan(experiment_for(at_load), plan, workers.quiet())
        for at_load, plan in zip(loaded, plans, strict=False)
    )
    if splits:
        at_caps = zip(loaded[: len(scorer.capped_loads)], runs, plans, strict=False)
        split = [with_rare_losses(ring, run, plan.seed, workers) for ring, run, plan in at_caps]
        runs = (*split, *runs[len(split) :])
    score = _score(system, scorer, runs, predicted, trusted=trusted)
    return Evidence(system, runs, score, trusted, tuple(plans), predicted)


def compare(before: Evidence, after: Evidence, scorer: Scorer) -> Gain:
    """Return the gain in the first objective, with its interval.

    On common random numbers that interval is far narrower than either figure's own.
    """
    old = before.left_out(scorer, 0)
    new = after.left_out(scorer, 0)
    with np.errstate(invalid="ignore"):  # an overloaded design has an infinite objective
        return Gain(
            objective=objective_name(scorer.objectives[0]),
            before=before.score.values[0],
            after=after.score.values[0],
            before_ci=interval(old),
            after_ci=interval(new),
            gain_ci=interval(old - new),
        )


def _listed_queues(system: System, where: Bools) -> str:
    return listed([system.names[index] for index in np.flatnonzero(where & system.active)])


def uncountable(evidence: Evidence, scorer: Scorer) -> Iterator[str]:
    """Yield a warning for each cap or objective that stands for too few of the run's customers."""
    system = evidence.system
    offered = _customers_offered(system, evidence.runs[-1])
    countable = _COUNTABLE_IN_A_LOG if system.sources.replay else _COUNTABLE
    reasons = {
        "max_loss": "is too small to simulate, so it rests on an estimate",
        "max_late": "is too small for the run to confirm; ask for more customers",
    }
    for key, reason in reasons.items():
        if key not in system.stakes.capped:
            continue
        if system.sources.replay:
            reason = (
                f"allows under {countable} of the log's customers; a longer log would tell more"
            )
        caps = getattr(system.stakes, key)
        is_too_small = caps < countable / (offered + 1)
        if key == "max_late":
            is_too_small &= caps > 0  # "never late" rests on a proof, and not on the run
        else:
            is_too_small &= ~split_queues(evidence.runs[0])
        if names := _listed_queues(system, is_too_small):
            yield f"{key} at {names} {reason}."
    lost_customers = evidence.score.figures[-1].loss @ offered
    if "loss" in scorer.objectives and 0 < lost_customers < countable:
        yield "Too few are lost for the run to measure, so the loss rests on an estimate."
