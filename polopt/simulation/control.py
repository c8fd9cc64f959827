"""The conservation law as a control variate, which takes most of a run's luck out of its waits.

The law fixes the mean work that waits. A run's `excess` Z, the work that it measured less that, has
a mean of zero, and is high in just those runs whose waits are high. So each estimate W is reported
as W - beta Z, where beta is the slope of W against Z over the run's groups. The interval is the
jackknife of the whole procedure, with beta fitted again as each group is left out (Lavenberg and
Welch, "A perspective on the use of control variables", 1981). Designs that share a plan can be
fitted to the Z of them all, which sharpens their differences further.

With loads r_i, the work U_i that a visit leaves at queue i, and the terms of `conservation.py`,

    Z = sum r_i W_i - single_queue_work - work_gathered - sum U_i

Classes have only the first two terms. U_i follows from the run's own waits and served pairs, except
under a hold time, where the kernel measures it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polopt.arrays.conservation import single_queue_work, work_gathered, work_left_anyway
from polopt.arrays.passes import MOST_QUEUES
from polopt.arrays.ring import Ring, unlimited_as_infinite
from polopt.arrays.system import System, unlisted_feature
from polopt.arrays.times import Bools, Floats
from polopt.simulation.runs import FEW_GROUPS, Totals
from polopt.simulation.statistics import FEW_CUSTOMERS, Jackknifed, Simulation, ratio

# The features under which the law is exact. Any other, and any that is added later, rules it out.
_OF_CYCLES = ("batches", "limits", "hold times")
_OF_TABLES = ("batches", "repeated visits")
_OF_CLASSES = ("batches", "shares", "head starts")

# Chance alone takes the excess this many half-widths from zero in about one run of a million.
_IMPLAUSIBLE = 3
# Whatever varies by less than this share of its size is constant, but for rounding.
_ROUNDING = 1e-12
# A fit is unsound where a single group decides more than this share of its own fitted value.
_MOST_LEVERAGE = 0.95
# Each control uses up a group, so with more designs than this each is fitted to its own alone.
_MOST_CONTROLS = 4

_OFF_THE_LAW = (
    "The run's waits miss the conservation law by far more than their intervals allow, so they "
    "are plain averages and may be well out; simulate more customers."
)


class PlainRun(NamedTuple):
    """A system, what its run counted, and the result that the plain averages give."""

    system: System
    totals: Totals
    result: Simulation


def _ring_law_holds(ring: Ring) -> bool:
    """Return whether a ring's work left behind is known, under a rule that is blind to sizes."""
    if "repeated visits" in ring.features():
        return not unlisted_feature(ring, _OF_TABLES) and len(ring.names) <= MOST_QUEUES
    has_hold_time = ring.active & (ring.queues["hold_time"] < math.inf)
    # A service that must end in time is put off if it is long, so those who wait have more work.
    looks_at_sizes = has_hold_time & ring.queues["finish_in_time"] & (ring.service_scvs > 0)
    return not (unlisted_feature(ring, _OF_CYCLES) or looks_at_sizes.any())


def law_holds(system: System) -> bool:
    """Return whether the conservation law is exact for the system, provided that it is stable.

    A lone queue that is served without a limit does not count. The law is then the formula for its
    wait, which a run would merely repeat.
    """
    is_limited = system.features().keys() & {"limits", "hold times"}
    if system.active.sum() < 2 and not is_limited:
        return False
    if isinstance(system, Ring):
        return _ring_law_holds(system)
    return not (system.preemptive or unlisted_feature(system, _OF_CLASSES))


def _rows(estimate: Jackknifed) -> Floats:
    """Return an estimate from all groups, and below it those with each group left out."""
    return np.vstack([estimate.value, estimate.left_out])


def _waits_in_queue(system: System, totals: Totals) -> Floats:
    """Return the `_rows` of each W_i, without its lead-in.

    A queue that served few may have none left without one group. Its waiting is divided by the
    number that were to be expected, which has the same mean.
    """
    sums = totals.sums
    waited = sums["waited"] - sums["served"] * system.lead_ins
    expected = np.outer(sums["elapsed"], np.where(system.active, system.rates, 1.0))
    customers = np.where(totals.served < FEW_CUSTOMERS, expected, sums["served"])
    return _rows(ratio(waited, customers))


def _a_visit(ring: Ring, totals: Totals, count: str) -> Jackknifed:
    """Return the mean of one of the kernel's counts over each queue's visits."""
    return ratio(totals.sums[count], np.outer(totals.sums["cycles"], ring.visit_counts))


def _work_in_walks(ring: Ring, totals: Totals, waits: Floats) -> Floats:
    """Return the mean work in the ring while its server walks, for each row of `waits`."""
    cycle = float(ring.walks.sum() / (1 - ring.loads.sum()))
    limits = unlimited_as_infinite(ring.queues["limit"])
    left_anyway = work_left_anyway(ring, cycle, limits, _rows(_a_visit(ring, totals, "pairs")))
    by_formula = left_anyway + ring.loads * ring.rates * cycle / limits * waits
    measured = ring.services * _rows(_a_visit(ring, totals, "left_behind"))
    left = np.where(ring.queues["hold_time"] < math.inf, measured, by_formula)
    return np.asarray(work_gathered(ring, cycle, left_anyway[0]) + left.sum(axis=1))


def _is_walking(system: System, totals: Totals) -> bool:
    """Return whether the run was of a ring whose walks took time."""
    return isinstance(system, Ring) and not totals.sums["idle_spells"].any()


def excess_work(system: System, totals: Totals) -> Jackknifed:
    """Return Z, as a share of the work in the system. It is NaN if the run is far too short."""
    waits = _waits_in_queue(system, totals)
    waiting, in_service = single_queue_work(system)
    measured = waits @ system.loads
    excess = measured - waiting
    if isinstance(system, Ring) and _is_walking(system, totals):
        with np.errstate(invalid="ignore"):  # no rotation may have ended
            excess = excess - _work_in_walks(system, totals, waits)
    shares = excess / (measured[0] + in_service)
    return Jackknifed(shares[0], shares[1:])


def _controls(excesses: Sequence[Jackknifed]) -> Jackknifed | None:
    """Return mixtures of the excesses that are uncorrelated, with a sum of squares of 1 each.

    One is left out if it is constant, as between like designs, or if it rests on a single group.
    """
    values = np.array([excess.value for excess in excesses])
    left_out = np.column_stack([excess.left_out for excess in excesses])
    deviations, sizes, mixtures = np.linalg.svd(left_out - left_out.mean(axis=0), False)
    leverages = 1 / len(left_out) + np.cumsum(deviations**2, axis=1)
    is_sound = (sizes > _ROUNDING) & (leverages.max(axis=0) < _MOST_LEVERAGE)
    if not is_sound.any():
        return None
    weights = mixtures[is_sound].T / sizes[is_sound]
    return Jackknifed(values @ weights, left_out @ weights)


def _regressed(estimate: Jackknifed, controls: Jackknifed) -> Jackknifed:
    """Return W - beta Z for each queue, and the same with each group left out of the fit too."""
    deviations = estimate.left_out - estimate.left_out.mean(axis=0)
    luck = controls.left_out - controls.left_out.mean(axis=0)
    slopes = luck.T @ deviations
    # Without a point x of residual e and leverage h, least squares gives slopes less x e / (1 - h).
    residuals = deviations - luck @ slopes
    leverages = 1 / len(luck) + (luck**2).sum(axis=1)
    refits = (controls.left_out * luck).sum(axis=1) / (1 - leverages)
    left_out = estimate.left_out - controls.left_out @ slopes + refits[:, None] * residuals
    return Jackknifed(estimate.value - controls.value @ slopes, left_out)


def _where(chosen: Bools, estimate: Jackknifed, otherwise: Jackknifed) -> Jackknifed:
    """Return the estimate for the chosen queues, and `otherwise` for the rest."""
    value = np.where(chosen, estimate.value, otherwise.value)
    return Jackknifed(value, np.where(chosen, estimate.left_out, otherwise.left_out))


def _visit_columns(ring: Ring, totals: Totals, controls: Jackknifed) -> dict[str, Floats]:
    """Return the figures of the visits, sharpened so that the law holds with the new waits."""
    pairs = _regressed(_a_visit(ring, totals, "pairs"), controls)
    at_limit = _regressed(_a_visit(ring, totals, "full_visits"), controls)
    return {
        "at_limit": np.clip(at_limit.value, 0, 1),
        "served_pairs": np.maximum(pairs.value, 0),
        "served_pairs_ci": pairs.half_width,
    }


def _sharpened(run: PlainRun, controls: Jackknifed | None) -> Simulation:
    """Return the result with new mean waits, and with the figures that follow from them.

    A queue keeps its plain averages if it served too few to fit a slope, or if its new wait would
    lie outside those that the run saw.
    """
    system, totals, plain = run
    if controls is None:
        return plain
    plain_wait = Jackknifed(plain.wait, plain.left_out["wait"])
    plain_completion = Jackknifed(plain.columns["completion"], plain.left_out["completion"])
    wait = _regressed(plain_wait, controls)
    completion = _regressed(plain_completion, controls)
    is_possible = (system.lead_ins < wait.value) & (wait.value < plain.longest_waits)
    is_sound = (totals.served >= FEW_CUSTOMERS) & is_possible & (completion.value > 0)
    if not is_sound.any():
        return plain
    wait = _where(is_sound, wait, plain_wait)
    completion = _where(is_sound, completion, plain_completion)
    # Little's law holds between the figures of a run, and so it must between the new ones.
    mean_waiting = Jackknifed(
        plain.columns["throughput"] * wait.value, plain.left_out["throughput"] * wait.left_out
    )

    new_columns = {}
    estimates = {"wait": wait, "completion": completion, "mean_waiting": mean_waiting}
    for name, estimate in estimates.items():
        new_columns[name] = estimate.value
        # Where the law fixes a figure outright, only rounding is left.
        new_columns[f"{name}_ci"] = np.maximum(estimate.half_width, _ROUNDING * estimate.value)
    if isinstance(system, Ring) and _is_walking(system, totals):
        new_columns |= _visit_columns(system, totals, controls)
    columns = dict(plain.columns)
    for name, values in new_columns.items():
        columns[name] = np.where(is_sound, values, columns[name])
    return replace(
        plain,
        columns=columns,
        details={**plain.details, "control": "conservation law"},
        left_out=plain.left_out | {"wait": wait.left_out, "completion": completion.left_out},
        plain=plain,
    )


def _can_serve(run: PlainRun) -> bool:
    """Return whether the law is wanted and holds, and the run is long enough to fit a slope."""
    plan = run.totals.plan
    has_enough = plan.groups >= FEW_GROUPS and (run.totals.served >= FEW_CUSTOMERS).any()
    return bool(plan.control and has_enough and run.result.stable.all() and law_holds(run.system))


def _is_plausible(excess: Jackknifed) -> bool:
    return bool(abs(excess.value) <= _IMPLAUSIBLE * excess.half_width + _ROUNDING)


def controlled(runs: Sequence[PlainRun]) -> list[Simulation]:
    """Return the results of runs on one plan, sharpened by the law wherever it can serve."""
    results = [run.result for run in runs]
    excesses = {
        index: excess_work(run.system, run.totals)
        for index, run in enumerate(runs)
        if _can_serve(run)
    }
    # A correction must not hide a run that has failed to settle, nor a fault in the simulator.
    implausible = [index for index, excess in excesses.items() if not _is_plausible(excess)]
    for index in implausible:
        results[index] = results[index].warned(_OFF_THE_LAW)
    if implausible:
        return results

    for index, excess in excesses.items():
        fitted_to = list(excesses.values()) if len(excesses) <= _MOST_CONTROLS else [excess]
        results[index] = _sharpened(runs[index], _controls(fitted_to))
    return results
