"""From the totals of a run to estimates with 95% intervals, for both simulators."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polopt.arrays.results import Result, wait_columns
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import listed
from polopt.simulation.runs import Totals, t_quantile
from polopt.simulation.stability import endless_waits, starved

if TYPE_CHECKING:
    from polopt.simulation.kernels.histograms import Bins
_USUAL_PERCENTILES = (50.0, 95.0, 99.0)
_FEW_CUSTOMERS = 100
# Waits follow the second moment of service, so a run may miss no more of that than this.
_UNSEEN = 0.05
# A bin this many times fuller than its neighbours holds one repeated value, anywhere within it.
_ATOM = 1.5


class Histogram(NamedTuple):
    """`counts` has one entry fewer than `edges`. A first bin from 0 holds those who hardly wait."""

    edges: Floats
    counts: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """A simulated result. `left_out` holds the estimates with each group left out in turn.

    They give the jackknife interval of any function of the result, or of the difference between
    two results that share a plan.
    """

    left_out: dict[str, Floats] = field(default_factory=dict)
    is_settled: bool = True  # whether the warm-up was long enough
    longest_waits: Floats = field(default_factory=lambda: np.zeros(0))  # stable or not
    pooled: Histogram = field(default_factory=lambda: Histogram(np.zeros(1), np.zeros((0, 0))))

    def histogram(self, index: int) -> Histogram:
        """One queue's waits, up to its last bin that holds any."""
        counts = self.pooled.counts[index]
        filled = np.flatnonzero(counts[1:]) + 1
        first, end = (filled[0], filled[-1] + 1) if filled.size else (1, 1)
        edges = np.append(0.0, self.pooled.edges[first : end + 1])
        return Histogram(edges, np.append(counts[0], counts[first:end]))


def half_width(left_out: Floats) -> Floats:
    """The jackknife's 95% half-width, from estimates that each leave one group out."""
    groups = len(left_out)
    with np.errstate(invalid="ignore"):
        squares = ((left_out - left_out.sum(axis=0) / groups) ** 2).sum(axis=0)
    return np.asarray(t_quantile(groups) * math.sqrt(groups - 1) * np.sqrt(squares / groups))


def ratio(top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
    """sum(top) / sum(bottom) over the groups, and the same with each group left out."""
    with np.errstate(divide="ignore", invalid="ignore"):
        whole_top = top.sum(axis=0)
        whole_bottom = bottom.sum(axis=0)
        return whole_top / whole_bottom, (whole_top - top) / (whole_bottom - bottom)


def _completions(system: System, sums: dict[str, Floats]) -> tuple[Floats, Floats]:
    """A lone customer's is its wait and a mean service; an endless source's, batch / throughput."""
    sources = system.sources
    served = sums["served"]
    lone = (system.batches == 1) & ~sources.windowed & ~sources.impatient & ~sources.logged
    times = sums["waited"] + served * (system.services - system.lead_ins)
    times = np.where(lone, times, sums["completed"])
    times = np.where(sources.endless, sums["elapsed"][:, None] * system.batches, times)
    return ratio(times, np.where(lone | sources.endless, served, sums["events"]))


def _losses(system: System, totals: Totals, stable: Bools) -> dict[str, Floats]:
    """Each group's losses, by the key that causes them.

    The kernels count them as a line moves. Where it has stopped, all who came and were not served
    are lost.
    """
    sums = totals.sums
    sources = system.sources
    abandoned, skipped = (sums.get(name, 0 * sums["lost"]) for name in ("abandoned", "skipped"))
    stuck = (system.lossy & ~stable) | starved(system, totals)
    unseen = system.rates * sums["elapsed"][:, None] - sums["served"] - sums["lost"]
    unseen = np.where(stuck, np.maximum(unseen, 0), 0.0)
    return {
        "buffer": sums["lost"] - abandoned - skipped + unseen * ~sources.gives_up,
        "patience": abandoned + unseen * sources.impatient,
        "overrun": skipped + unseen * (sources.skips & ~sources.impatient),
    }


def _giving_up(system: System, totals: Totals, losses: dict[str, Floats]) -> dict[str, Floats]:
    """The share lost to each cause, and the mean time between two readings of a timer's point."""
    sums = totals.sums
    skips = system.sources.skips
    came = sums["served"] + sum(losses.values())
    columns = {f"loss_{key}": np.nan_to_num(ratio(lost, came)[0]) for key, lost in losses.items()}
    if skips.any():
        interval, intervals = ratio(sums["elapsed"][:, None] * system.batches, sums["served"])
        columns["read_interval"] = np.where(skips, interval, math.nan)
        columns["read_interval_ci"] = np.where(skips, half_width(intervals), math.nan)
    return columns


def _percentiles(
    totals: Totals, bins: Bins, stable: Bools, left_out: dict[str, Floats]
) -> dict[str, Floats]:
    """The usual ones, and with an interval each that the plan asked for. None tops the longest."""
    counts = totals.histograms["waits"]
    asked = totals.plan.percentiles
    longest = totals.longest[:-1]
    columns = {}
    for percent in sorted({*_USUAL_PERCENTILES, *asked}):
        name = f"wait_p{percent:.10g}"
        value = bins.percentile(counts, percent / 100)
        columns[name] = np.where(stable, np.minimum(value, longest), math.inf)
        if percent in asked:
            width = half_width(left_out[name]) + bins.atom_widths(counts, value, _ATOM)
            columns[f"{name}_ci"] = np.where(stable, width, math.nan)
    return columns


def _percentiles_left_out(totals: Totals, bins: Bins) -> dict[str, Floats]:
    counts = totals.histograms["waits"]
    return {
        f"wait_p{percent:.10g}": np.array(
            [bins.percentile(counts - own, percent / 100) for own in totals.sums["waits"]]
        )
        for percent in totals.plan.percentiles
    }


def _warnings(system: System, totals: Totals, result: Result, relaxation: float) -> list[str]:
    plan = totals.plan
    measured = system.active & result.stable
    served = totals.sums["served"].sum(axis=0)
    few = measured & (served < _FEW_CUSTOMERS) & ~starved(system, totals)
    warnings = []
    if rare := [system.names[index] for index in np.flatnonzero(few)]:
        warnings.append(
            f"Fewer than {_FEW_CUSTOMERS} customers were served at {listed(rare)}, too few for a "
            "sound wait or interval; simulate more customers."
        )
    if heavy := [
        system.names[index]
        for index in np.flatnonzero(measured & ~few)
        if system.service_times[index].unseen_share(served[index]) > _UNSEEN
    ]:
        warnings.append(
            f"The longest services at {listed(heavy)} are too rare for the run to have seen them, "
            "and they matter, so waits may be too low and intervals too narrow."
        )
    if measured.any() and plan.warm_up < relaxation:
        warnings.append(
            "The system is so near saturation that the run is too short for it to settle, so "
            "waits may be too low and intervals too narrow; simulate more customers."
        )
    if (math.ulp(plan.warm_up + plan.length) > 1e-2 * result.wait[result.wait > 0]).any():
        warnings.append("The load is so light that the clock's rounding blurs the waits.")
    return warnings


def judged(system: System, totals: Totals, result: Simulation, relaxation: float) -> Simulation:
    """The result, with whether the run was long enough. A replay is as long as its log."""
    if system.sources.replay:
        return result
    # A line that loses customers has not settled before one of them has passed through it.
    relaxation = max(
        relaxation, result.wait[system.lossy & np.isfinite(result.wait)].max(initial=0)
    )
    warnings = (*_warnings(system, totals, result, relaxation), *result.warnings)
    return replace(result, warnings=warnings, is_settled=totals.plan.warm_up >= relaxation)


def summarise(system: System, totals: Totals, stable: Bools, bins: Bins) -> Simulation:
    """The columns that every simulation has."""
    sums = totals.sums
    stakes = system.stakes
    served = totals.sums["served"]

    finite = ~endless_waits(system, totals, stable)

    def if_stable(values: Floats, otherwise: float = math.inf, where: Bools = finite) -> Floats:
        return np.where(where, values, otherwise)

    wait, waits = ratio(sums["waited"], served)
    causes = _losses(system, totals, stable)
    gave_up = causes["patience"] + causes["overrun"]
    lost = causes["buffer"] + gave_up
    loss, losses = (np.nan_to_num(x) for x in ratio(lost, lost + served))
    completion, completions = _completions(system, sums)
    throughput, throughputs = ratio(served, sums["elapsed"][:, None])
    waiting, waitings = ratio(
        sums["waited"] + sums.get("waited_in_vain", 0), sums["elapsed"][:, None]
    )
    square, squares = ratio(sums["wait_squares"], served)
    judged = np.where(
        stakes.by_completion, sums["events"] + sums.get("missed", 0), served + gave_up
    )
    late, lates = ratio(sums["late"], judged)
    late, lates = (np.where(starved(system, totals), 1.0, each) for each in (late, lates))

    columns = wait_columns(if_stable(wait), system.active, loss) | {"stable": stable}
    columns["wait_ci"] = if_stable(half_width(waits), math.nan)
    columns["loss_ci"] = half_width(losses)
    spread = _percentiles_left_out(totals, bins) | {"wait_variance": squares - waits**2}
    columns |= _percentiles(totals, bins, finite, spread)
    columns["wait_max"] = if_stable(np.where(np.isnan(wait), math.nan, totals.longest[:-1]))
    for name, value, others, where in (
        ("completion", completion, completions, stable),
        ("wait_variance", np.maximum(square - wait**2, 0), squares - waits**2, finite),
        ("mean_waiting", waiting, waitings, finite),
    ):
        columns[name] = if_stable(value, math.inf, where)
        columns[f"{name}_ci"] = if_stable(half_width(others), math.nan, where)
    in_time = np.where(stakes.by_completion, stable, finite)
    columns["throughput"] = throughput
    columns["throughput_ci"] = half_width(throughputs)
    if (timed := stakes.deadline < math.inf).any():
        columns["late"] = np.where(timed, if_stable(late, 1.0, in_time), math.nan)
        columns["late_ci"] = np.where(timed & in_time, half_width(lates), math.nan)
    if (system.active & system.sources.gives_up).any():
        columns |= _giving_up(system, totals, causes)

    left_out = {"wait": if_stable(waits), "completion": if_stable(completions, math.inf, stable)}
    left_out |= {"loss": losses, "late": if_stable(lates, 1.0, in_time), "throughput": throughputs}
    return Simulation(
        method="simulation",
        quality="simulated",
        names=system.names,
        columns=columns,
        details={"customers": round(served.sum() + sums["lost"].sum()), "seed": totals.plan.seed},
        left_out=left_out | spread | {"cycle": np.full(len(waits), math.nan)},
        longest_waits=totals.longest[:-1],
        pooled=Histogram(bins.edges, totals.histograms["waits"]),
    )
