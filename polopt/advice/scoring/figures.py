"""The figures that a score needs, from a formula or a run, and the correction between the two."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polopt.analytic import bounds, methods
from polopt.analytic.polling.closure.completion import split_completions
from polopt.analytic.priority import erlang_a, renewal, tails
from polopt.arrays import capacity
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats

if TYPE_CHECKING:
    from polopt.analytic.polling.closure.solve import Solution


PERCENTILES = (50.0, 95.0, 99.0)
_SPREAD = (*(f"wait_p{each:g}" for each in PERCENTILES), "wait_variance", "wait_max")


class Figures(NamedTuple):
    """Per-queue figures, with 0 at a queue that has no traffic.

    `overload` grows with how far the unstable queues are from stable. `late` is NaN where it is
    not known. `throughput` is given by a simulation, and stands for an endless source's rate.
    `proven` is the bound on what each deadline is on, where some queue must never be late.
    `spread` has a simulation's percentiles, variance and longest of the waits.
    """

    wait: Floats
    loss: Floats
    late: Floats
    completion: Floats
    cycle: float = math.nan
    overload: float = 0.0
    throughput: Floats | None = None
    proven: Floats | None = None
    stable: Bools | None = None  # where a run tells; a window can fall behind with a finite wait
    spread: dict[str, Floats] | None = None

    def with_waits(self, wait: Floats) -> Figures:
        """With other mean waits, and each completion moved by as much."""
        return self._replace(wait=wait, completion=self.completion + wait - self.wait)


FiguresByLoad = tuple[Figures, ...]
"""A design's figures at each of the scorer's loads."""


def is_covered(system: System) -> bool:
    """Whether an analytic method covers the system."""
    return methods.why_uncovered(system) is None


def _proven(system: System) -> Floats | None:
    return bounds.deadline_bounds(system) if system.stakes.never_late.any() else None


def _figures(system: System, wait: Floats, loss: Floats) -> Figures:
    """`late` is unknown until a `Correction` fills it in."""
    wait = wait + system.lead_ins * system.active
    completion = np.where(system.active, methods.completion_after(system, wait), 0.0)
    return Figures(wait, loss, np.full(len(wait), math.nan), completion, proven=_proven(system))


def _of_bus(bus: Classes) -> Figures:
    """Upper bounds. So a class that is not proven to meet its deadline counts as always late."""
    proven = np.where(bus.active, bounds.deadline_bounds(bus), 0.0)
    wait = np.maximum(proven - bus.services, 0)
    late = (proven > bus.stakes.deadline).astype(float)
    overload = float(np.isinf(proven).sum())
    return Figures(wait, np.zeros(len(wait)), late, proven, overload=overload, proven=proven)


def of_classes(classes: Classes) -> Figures:
    if classes.bit_time:
        return _of_bus(classes)
    if not erlang_a.METHOD.objection(classes):
        exact = {key: np.nan_to_num(values) for key, values in erlang_a.means(classes).items()}
        seen = _figures(classes, exact["wait"], exact["loss"])
        return seen._replace(late=exact.get("late", seen.late))
    wait = np.where(classes.active, renewal.waits(classes), 0.0)
    seen = _figures(classes, wait, np.zeros(len(wait)))
    if (classes.batches > 1).any():
        completion = renewal.completions(classes, wait)
        seen = seen._replace(completion=np.where(classes.active, completion, 0.0))
    has_deadlines = (classes.stakes.deadline < math.inf).any()
    if has_deadlines and tails.covers(classes) and tails.is_quick(classes):
        seen = seen._replace(late=np.nan_to_num(tails.late_shares(classes)))
    return seen._replace(overload=float(np.isinf(wait).sum()))


def of_solution(ring: Ring, solution: Solution, *, completions: bool = True) -> Figures:
    """The closure's solution, with how far any unstable queues are from stable.

    Without `completions`, which saves time, a batch is taken as served without a break.
    """
    wait = solution.wait
    overload = 0.0
    if not np.isfinite(wait).all():
        wait = np.where(np.isnan(wait), math.inf, wait)
        with np.errstate(all="ignore"):
            used = ring.rates * solution.cycle / capacity.capacities(ring)
        overload = float(np.clip(np.nan_to_num(used[np.isinf(wait)], nan=1e3), 1, 1e3).sum())
    seen = _figures(ring, wait, np.fmax(solution.loss, 0.0))
    if completions and (ring.batches > 1).any():
        split = split_completions(ring, wait, solution.cycle)
        seen = seen._replace(completion=np.where(np.isnan(split), seen.completion, split))
    return seen._replace(cycle=solution.cycle, overload=overload)


def _served_under_overload(system: System, measured: Floats) -> Floats:
    """Under shares and quanta it is known, so that no noise hides which caps a design meets."""
    features = system.features().keys()
    sharing = {"shares", "quanta"}
    is_known = features & sharing and features <= {*sharing, "several servers", "batches"}
    if not (is_known and isinstance(system, Classes)):
        return measured
    carried = system.carried(system.loads, system.rule.orders[0])
    return np.round(carried / np.maximum(system.loads, 1e-300), 9) * system.rates


def of_run(system: System, run: Result) -> Figures:
    """A simulation's figures. A queue that had no customer in the run counts as having no wait."""
    wait, late, completion = (
        np.nan_to_num(run.columns.get(key, 0 * run.loss), posinf=math.inf)
        for key in ("wait", "late", "completion")
    )
    throughput = run.columns["throughput"]
    served = _served_under_overload(system, throughput) if not run.stable.all() else throughput
    shortfalls = system.rates / np.maximum(served, 1e-3 * system.rates + 1e-300)
    overload = float(np.maximum(shortfalls, 1)[~run.stable].sum())
    figures = (wait, run.loss, late, completion, run.cycle["mean"], overload, throughput)
    spread = {key: run.columns[key] for key in _SPREAD}
    return Figures(*figures, _proven(system), run.stable, spread)


@dataclass(frozen=True, eq=False)
class Correction:
    """Factors that carry each queue's predicted figures onto the simulated ones.

    Where no late share is predicted, it is taken as exp(-tail x deadline / mean), with the mean
    of the wait or the completion, whichever the deadline is on.
    """

    wait: Floats | float = 1.0
    loss: Floats | float = 1.0
    tail: Floats | float = 1.0
    completion: Floats | float = 1.0
    late: Floats | float = 1.0
    cycle: float = 1.0
    spread: dict[str, Floats] | None = None

    @classmethod
    def between(cls, system: System, predicted: Figures, seen: Figures) -> Correction:
        def ratio(top: Floats | float, bottom: Floats | float) -> Floats:
            with np.errstate(all="ignore"):
                ratios = np.divide(top, bottom)
            return np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1.0)

        exponent = -np.log(np.clip(seen.late, 1e-7, 1 - 1e-7))
        mean = np.where(system.stakes.by_completion, seen.completion, seen.wait)
        old = predicted.spread
        new = seen.spread
        return cls(
            spread=old and new and {key: ratio(new[key], old[key]) for key in old},
            wait=ratio(seen.wait, predicted.wait),
            loss=ratio(seen.loss, predicted.loss),
            tail=ratio(exponent * mean, system.stakes.deadline),
            completion=ratio(seen.completion, predicted.completion),
            late=ratio(seen.late, predicted.late),
            cycle=float(ratio(seen.cycle, predicted.cycle)),
        )

    def applied(self, system: System, predicted: Figures) -> Figures:
        wait = predicted.wait * self.wait
        late = predicted.late
        completion = predicted.completion * self.completion
        if "max_late" in system.stakes.capped:
            deadline = np.minimum(system.stakes.deadline, 1e300)
            mean = np.where(system.stakes.by_completion, completion, wait)
            decay = self.tail * (deadline / np.maximum(mean, 1e-8 * deadline + 1e-300))
            guessed = np.exp(-np.minimum(decay, 700))
            late = np.where(np.isnan(late), guessed, np.minimum(late * self.late, 1))
        loss = np.minimum(predicted.loss * self.loss, 1)
        cycle = predicted.cycle * self.cycle
        spread = predicted.spread
        if spread and self.spread:
            spread = {key: values * self.spread[key] for key, values in spread.items()}
        return predicted._replace(
            wait=wait, loss=loss, late=late, completion=completion, cycle=cycle, spread=spread
        )
