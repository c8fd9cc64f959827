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
from polopt.simulation.rare_losses import rare_caps

if TYPE_CHECKING:
    from polopt.analytic.polling.closure.solve import Solution


PERCENTILES = (50.0, 95.0, 99.0)
_SPREAD = (*(f"wait_p{percent:g}" for percent in PERCENTILES), "wait_variance", "wait_max")
# The most that one unstable queue adds to `overload`, so that a starved one does not hide the rest.
_MOST_OVERLOAD = 1e3
# The least and the most power to which a correction raises a predicted loss.
_LOSS_POWERS = (0.5, 2.0)


class Figures(NamedTuple):
    """What a score needs to know of each queue. A queue that has no traffic gets 0.

    Attributes
    ----------
    wait, completion
        The mean wait, and the mean time until a batch is served.
    loss, late
        The shares of customers that are lost and that are late. `late` is NaN where it is unknown.
    cycle
        The mean rotation of a ring.
    overload
        0 if every queue is stable. It grows with how far the unstable ones are from stable.
    throughput
        From a simulation only. It stands for the rate of an endless source.
    proven
        The proven bound on what each deadline is on, if some queue must never be late.
    stable
        From a simulation only, in which a window can fall behind although its wait is finite.
    spread
        From a simulation only: the percentiles, the variance and the longest of the waits.
    loss_noise
        From a long simulation only: how far chance may have moved `loss`.
    """

    wait: Floats
    loss: Floats
    late: Floats
    completion: Floats
    cycle: float = math.nan
    overload: float = 0.0
    throughput: Floats | None = None
    proven: Floats | None = None
    stable: Bools | None = None
    spread: dict[str, Floats] | None = None
    loss_noise: Floats | float = 0.0

    def with_waits(self, wait: Floats) -> Figures:
        """Return the figures with other mean waits, and each completion moved by as much."""
        return self._replace(wait=wait, completion=self.completion + wait - self.wait)


FiguresByLoad = tuple[Figures, ...]
"""A design's figures at each of the scorer's loads."""


def is_covered(system: System) -> bool:
    """Return whether an analytic method covers the system."""
    return methods.why_uncovered(system) is None


def is_judged_by_proof(classes: Classes) -> bool:
    """Return whether the classes have only proven bounds, and no formula for their means."""
    return "bus arbitration" in classes.features()


def _proven_bounds(system: System) -> Floats | None:
    """Return the bounds that a deadline is held against, if any queue must never be late."""
    return bounds.deadline_bounds(system) if system.stakes.never_late.any() else None


def _from_means(system: System, wait: Floats, loss: Floats) -> Figures:
    """Return the figures that follow from a formula's mean waits and losses.

    `late` stays unknown until a `Correction` fills it in.
    """
    wait = wait + np.where(system.active, system.lead_ins, 0.0)
    completion = np.where(system.active, methods.completion_after(system, wait), 0.0)
    late = np.full(len(wait), math.nan)
    return Figures(wait, loss, late, completion, proven=_proven_bounds(system))


def _from_bounds(classes: Classes) -> Figures:
    """Return proven upper bounds in place of means.

    So a class that is not proven to meet its deadline counts as always late.
    """
    proven = np.where(classes.active, bounds.deadline_bounds(classes), 0.0)
    return Figures(
        wait=np.maximum(proven - classes.services, 0),
        loss=np.zeros(len(proven)),
        late=np.where(proven > classes.stakes.deadline, 1.0, 0.0),
        completion=proven,
        overload=float(np.isinf(proven).sum()),
        proven=proven,
    )


def _by_erlang_a(classes: Classes) -> Figures:
    means = {key: np.nan_to_num(values) for key, values in erlang_a.means(classes).items()}
    figures = _from_means(classes, means["wait"], means["loss"])
    return figures._replace(late=means.get("late", figures.late))


def of_classes(classes: Classes) -> Figures:
    """Return the figures of priority classes, by the formula that suits them."""
    if is_judged_by_proof(classes):
        return _from_bounds(classes)
    if not erlang_a.METHOD.objection(classes):
        return _by_erlang_a(classes)
    wait = np.where(classes.active, renewal.waits(classes), 0.0)
    figures = _from_means(classes, wait, loss=np.zeros(len(wait)))
    if (classes.batches > 1).any():
        completion = renewal.completions(classes, wait)
        figures = figures._replace(completion=np.where(classes.active, completion, 0.0))
    has_deadlines = (classes.stakes.deadline < math.inf).any()
    if has_deadlines and tails.covers(classes) and tails.is_quick(classes):
        figures = figures._replace(late=np.nan_to_num(tails.late_shares(classes)))
    return figures._replace(overload=float(np.isinf(wait).sum()))


def _ring_overload(ring: Ring, cycle: float, unstable: Bools) -> float:
    """Return the sum, over the unstable queues, of arrivals in a rotation over what it serves."""
    with np.errstate(all="ignore"):
        demands = ring.rates * cycle / capacity.capacities(ring)
    demands = np.nan_to_num(demands[unstable], nan=_MOST_OVERLOAD)
    return float(np.clip(demands, 1, _MOST_OVERLOAD).sum())


def of_solution(ring: Ring, solution: Solution, *, completions: bool = True) -> Figures:
    """Return the figures of a ring, from the closure's solution.

    Without `completions`, which saves time, a batch is taken as served without a break.
    """
    wait = solution.wait
    overload = 0.0
    if not np.isfinite(wait).all():
        wait = np.where(np.isnan(wait), math.inf, wait)
        overload = _ring_overload(ring, solution.cycle, np.isinf(wait))
    figures = _from_means(ring, wait, np.fmax(solution.loss, 0.0))
    if completions and (ring.batches > 1).any():
        split = split_completions(ring, wait, solution.cycle)
        figures = figures._replace(completion=np.where(np.isnan(split), figures.completion, split))
    return figures._replace(cycle=solution.cycle, overload=overload)


def _served_under_overload(system: System, measured: Floats) -> Floats:
    """Return the rate at which each queue of an overloaded system is served.

    Under shares and quanta a formula gives it, so that no noise hides which caps a design meets.
    Otherwise it is the `measured` one.
    """
    features = system.features().keys()
    sharing = {"shares", "quanta"}
    is_known = features & sharing and features <= {*sharing, "several servers", "batches"}
    if not (is_known and isinstance(system, Classes)):
        return measured
    carried = system.carried(system.loads, system.rule.orders[0])
    return np.round(carried / np.maximum(system.loads, 1e-300), 9) * system.rates


def _run_overload(system: System, run: Result) -> float:
    """Return the sum, over the run's unstable queues, of the rate offered over the rate served."""
    if run.stable.all():
        return 0.0
    served = _served_under_overload(system, run.columns["throughput"])
    least_served = (1 / _MOST_OVERLOAD) * system.rates + 1e-300
    shortfalls = system.rates / np.maximum(served, least_served)
    return float(np.maximum(shortfalls, 1)[~run.stable].sum())


def of_run(system: System, run: Result) -> Figures:
    """Return a simulation's figures. A queue with no customer in the run counts as not waiting."""

    def column(key: str) -> Floats:
        return np.asarray(np.nan_to_num(run.columns.get(key, 0 * run.loss), posinf=math.inf))

    return Figures(
        wait=column("wait"),
        loss=run.loss,
        late=column("late"),
        completion=column("completion"),
        cycle=run.cycle["mean"],
        overload=_run_overload(system, run),
        throughput=run.columns["throughput"],
        proven=_proven_bounds(system),
        stable=run.stable,
        spread={key: run.columns[key] for key in _SPREAD},
    )


def _factor(wanted: Floats | float, given: Floats | float) -> Floats:
    """Return `wanted / given`, or 1 wherever that is not a positive, finite number."""
    with np.errstate(all="ignore"):
        ratios = np.divide(wanted, given)
    return np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1.0)


def _loss_power(system: System, predicted: Floats, simulated: Floats) -> Floats | None:
    """Return the power that turns each predicted loss under a rare cap into the simulated one."""
    is_rare = rare_caps(system)
    if not is_rare.any():
        return None
    with np.errstate(divide="ignore"):
        powers = _factor(np.log(simulated), np.log(predicted))
    return np.where(is_rare, np.clip(powers, *_LOSS_POWERS), 1.0)


def _raised(loss: Floats, power: Floats | None) -> Floats:
    return loss if power is None else loss**power


@dataclass(frozen=True, eq=False)
class Correction:
    """Factors that carry each queue's predicted figures onto the simulated ones.

    Where no late share is predicted, it is taken as exp(-tail x deadline / mean), with the mean
    of the wait or the completion, whichever the deadline is on. A rare loss falls geometrically
    with the buffer, and a formula errs in how fast, so such a loss is raised to a `loss_power`.
    """

    wait: Floats | float = 1.0
    loss: Floats | float = 1.0
    loss_power: Floats | None = None
    tail: Floats | float = 1.0
    completion: Floats | float = 1.0
    late: Floats | float = 1.0
    cycle: float = 1.0
    spread: dict[str, Floats] | None = None

    @classmethod
    def between(cls, system: System, predicted: Figures, simulated: Figures) -> Correction:
        """Return the correction that turns one design's predicted figures into its simulated."""
        # Solve late = exp(-tail x deadline / mean) for the tail.
        exponent = -np.log(np.clip(simulated.late, 1e-7, 1 - 1e-7))
        mean = np.where(system.stakes.by_completion, simulated.completion, simulated.wait)
        spread = None
        if predicted.spread and simulated.spread:
            spread = {
                key: _factor(simulated.spread[key], values)
                for key, values in predicted.spread.items()
            }
        loss_power = _loss_power(system, predicted.loss, simulated.loss)
        return cls(
            wait=_factor(simulated.wait, predicted.wait),
            loss=_factor(simulated.loss, _raised(predicted.loss, loss_power)),
            loss_power=loss_power,
            tail=_factor(exponent * mean, system.stakes.deadline),
            completion=_factor(simulated.completion, predicted.completion),
            late=_factor(simulated.late, predicted.late),
            cycle=float(_factor(simulated.cycle, predicted.cycle)),
            spread=spread,
        )

    def _late(self, system: System, predicted: Floats, wait: Floats, completion: Floats) -> Floats:
        """Return the corrected late shares, from an exponential tail where none is predicted."""
        # The bounds keep a queue with no deadline or no wait from overflowing the arithmetic.
        deadline = np.minimum(system.stakes.deadline, 1e300)
        mean = np.where(system.stakes.by_completion, completion, wait)
        decay = self.tail * (deadline / np.maximum(mean, 1e-8 * deadline + 1e-300))
        by_tail = np.exp(-np.minimum(decay, 700))
        return np.where(np.isnan(predicted), by_tail, np.minimum(predicted * self.late, 1))

    def applied(self, system: System, predicted: Figures) -> Figures:
        """Return the predicted figures of any design, corrected."""
        wait = predicted.wait * self.wait
        completion = predicted.completion * self.completion
        late = predicted.late
        if "max_late" in system.stakes.capped:
            late = self._late(system, late, wait, completion)
        spread = predicted.spread
        if spread and self.spread:
            spread = {key: values * self.spread[key] for key, values in spread.items()}
        return predicted._replace(
            wait=wait,
            loss=np.minimum(_raised(predicted.loss, self.loss_power) * self.loss, 1),
            late=late,
            completion=completion,
            cycle=predicted.cycle * self.cycle,
            spread=spread,
        )
