"""From the totals of a run to estimates with 95% intervals, for both simulators.

Nearly every estimate is a ratio of two sums over the groups of a run. Its interval comes from the
jackknife: the spread of the same ratio with each group left out in turn.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polopt.arrays.results import Result, wait_columns
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import listed
from polopt.runtime.remarks import caused_by
from polopt.simulation.runs import Totals, t_quantile
from polopt.simulation.stability import endless_waits, names_where, starved

if TYPE_CHECKING:
    from polopt.simulation.kernels.histograms import Bins

_USUAL_PERCENTILES = (50.0, 95.0, 99.0)
FEW_CUSTOMERS = 100
# Waits follow the second moment of service, so a run may miss no more of that than this.
_UNSEEN = 0.05
# A bin this many times fuller than its neighbours holds one repeated value, anywhere within it.
_ATOM = 1.5


class Histogram(NamedTuple):
    """Counts of waits, with one entry fewer than `edges`.

    A first bin from 0 holds those who hardly wait.
    """

    edges: Floats
    counts: Floats

    @property
    def shares_below(self) -> Floats:
        """The share of the waits below each edge."""
        return np.asarray(np.append(0, np.cumsum(self.counts)) / max(self.counts.sum(), 1))


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """A simulated result. `left_out` holds the estimates with each group left out in turn.

    They give the jackknife interval of any function of the result, or of the difference between
    two results that share a plan. Where the conservation law sharpened the estimates, `plain` is
    the result without it.
    """

    left_out: dict[str, Floats] = field(default_factory=dict)
    is_settled: bool = True  # whether the warm-up was long enough
    longest_waits: Floats = field(default_factory=lambda: np.zeros(0))  # stable or not
    pooled: Histogram = field(default_factory=lambda: Histogram(np.zeros(1), np.zeros((0, 0))))
    plain: Simulation | None = None

    def histogram(self, index: int) -> Histogram:
        """Return one queue's waits, up to its last bin that holds any."""
        counts = self.pooled.counts[index]
        # The first bin is stretched from 0 to the next one that holds any.
        filled = np.flatnonzero(counts[1:]) + 1
        first = 1
        end = 1
        if filled.size:
            first = filled[0]
            end = filled[-1] + 1
        edges = np.append(0.0, self.pooled.edges[first : end + 1])
        return Histogram(edges, np.append(counts[0], counts[first:end]))


def half_width(left_out: Floats) -> Floats:
    """Return the jackknife's 95% half-width, from estimates that each leave one group out."""
    groups = len(left_out)
    with np.errstate(invalid="ignore"):
        squares = ((left_out - left_out.sum(axis=0) / groups) ** 2).sum(axis=0)
    return np.asarray(t_quantile(groups) * math.sqrt(groups - 1) * np.sqrt(squares / groups))


class Jackknifed(NamedTuple):
    """An estimate from all groups, and the same in a row for each group that is left out."""

    value: Floats
    left_out: Floats

    @property
    def half_width(self) -> Floats:
        return half_width(self.left_out)


def ratio(top: Floats, bottom: Floats) -> Jackknifed:
    """Return the estimate sum(top) / sum(bottom), where both have a row for each group."""
    with np.errstate(divide="ignore", invalid="ignore"):
        whole_top = top.sum(axis=0)
        whole_bottom = bottom.sum(axis=0)
        return Jackknifed(whole_top / whole_bottom, (whole_top - top) / (whole_bottom - bottom))


class _Losses(NamedTuple):
    """Each group's losses at each queue. A field is named for the model key that causes them."""

    buffer: Floats
    patience: Floats
    overrun: Floats

    @property
    def gave_up(self) -> Floats:
        return self.patience + self.overrun


def _losses(system: System, totals: Totals, stable: Bools) -> _Losses:
    """Return the losses by their cause.

    The kernels count them as a line moves. Where it has stopped, all who came and were not served
    are lost.
    """
    sums = totals.sums
    sources = system.sources
    nobody = np.zeros(sums["lost"].shape)
    abandoned = sums.get("abandoned", nobody)
    skipped = sums.get("skipped", nobody)
    has_stopped = (system.lossy & ~stable) | starved(system, totals)
    uncounted = system.rates * sums["elapsed"][:, None] - sums["served"] - sums["lost"]
    uncounted = np.where(has_stopped, np.maximum(uncounted, 0), 0.0)
    return _Losses(
        buffer=sums["lost"] - abandoned - skipped + np.where(sources.gives_up, 0.0, uncounted),
        patience=abandoned + np.where(sources.impatient, uncounted, 0.0),
        overrun=skipped + np.where(sources.skips & ~sources.impatient, uncounted, 0.0),
    )


def _loss_share(totals: Totals, losses: _Losses) -> Jackknifed:
    """Return the share of arrivals who are lost, which is 0 where nobody came."""
    lost = losses.buffer + losses.gave_up
    share = ratio(lost, lost + totals.sums["served"])
    return Jackknifed(np.nan_to_num(share.value), np.nan_to_num(share.left_out))


def _late_share(system: System, totals: Totals, losses: _Losses) -> Jackknifed:
    """Return the share of customers, or of events, that miss their deadline."""
    sums = totals.sums
    events = sums["events"] + sums.get("missed", 0)
    customers = sums["served"] + losses.gave_up
    share = ratio(sums["late"], np.where(system.stakes.by_completion, events, customers))
    all_late = starved(system, totals)
    return Jackknifed(np.where(all_late, 1.0, share.value), np.where(all_late, 1.0, share.left_out))


def _completion(system: System, totals: Totals) -> Jackknifed:
    """Return the mean time from an event to the end of its last service.

    For a lone customer it is the wait and a mean service. For a source that never runs dry and
    never pauses it is batch / throughput. Otherwise the kernel measured it.
    """
    sums = totals.sums
    sources = system.sources
    served = sums["served"]
    lone = (system.batches == 1) & ~sources.windowed & ~sources.impatient & ~sources.logged
    sojourns = sums["waited"] + served * (system.services - system.lead_ins)
    times = np.where(lone, sojourns, sums["completed"])
    unbroken = sources.endless & (sources.pause == 0)
    times = np.where(unbroken, sums["elapsed"][:, None] * system.batches, times)
    return ratio(times, np.where(lone | unbroken, served, sums["events"]))


def _wait_variance(totals: Totals, wait: Jackknifed) -> Jackknifed:
    square = ratio(totals.sums["wait_squares"], totals.sums["served"])
    variance = np.maximum(square.value - wait.value**2, 0)
    return Jackknifed(variance, square.left_out - wait.left_out**2)


def _columns_where(finite: Bools, name: str, estimate: Jackknifed) -> dict[str, Floats]:
    """Return the columns of an estimate and its interval, which hold only where it is `finite`."""
    return {
        name: np.where(finite, estimate.value, math.inf),
        f"{name}_ci": np.where(finite, estimate.half_width, math.nan),
    }


def _giving_up_columns(system: System, totals: Totals, losses: _Losses) -> dict[str, Floats]:
    """Return the share lost to each cause, and the mean time between readings of a point."""
    sums = totals.sums
    arrivals = sums["served"] + (losses.buffer + losses.patience + losses.overrun)
    columns = {}
    for cause, lost in losses._asdict().items():
        columns[f"loss_{cause}"] = np.nan_to_num(ratio(lost, arrivals).value)
    skips = system.sources.skips
    if skips.any():
        interval = ratio(sums["elapsed"][:, None] * system.batches, sums["served"])
        columns["read_interval"] = np.where(skips, interval.value, math.nan)
        columns["read_interval_ci"] = np.where(skips, interval.half_width, math.nan)
    return columns


def _percentile_name(percent: float) -> str:
    return f"wait_p{percent:.10g}"


def _percentiles_left_out(totals: Totals, bins: Bins) -> dict[str, Floats]:
    """Return each percentile that the plan asked for, with each group left out in turn."""
    counts = totals.histograms["waits"]
    left_out = {}
    for percent in totals.plan.percentiles:
        rows = [bins.percentile(counts - group, percent / 100) for group in totals.sums["waits"]]
        left_out[_percentile_name(percent)] = np.array(rows)
    return left_out


def _percentile_columns(
    totals: Totals, bins: Bins, finite: Bools, left_out: dict[str, Floats]
) -> dict[str, Floats]:
    """Return the usual percentiles, and with an interval each that the plan asked for."""
    counts = totals.histograms["waits"]
    requested = totals.plan.percentiles
    columns = {}
    for percent in sorted({*_USUAL_PERCENTILES, *requested}):
        name = _percentile_name(percent)
        value = bins.percentile(counts, percent / 100)
        # Interpolation within the last bin could give more than the longest wait.
        columns[name] = np.where(finite, np.minimum(value, totals.longest_waits), math.inf)
        if percent in requested:
            width = half_width(left_out[name]) + bins.atom_widths(counts, value, _ATOM)
            columns[f"{name}_ci"] = np.where(finite, width, math.nan)
    return columns


def summarise(system: System, totals: Totals, stable: Bools, bins: Bins) -> Simulation:
    """Return a result with the columns that every simulation has."""
    sums = totals.sums
    elapsed = sums["elapsed"][:, None]
    losses = _losses(system, totals, stable)
    wait = ratio(sums["waited"], sums["served"])
    wait_variance = _wait_variance(totals, wait)
    percentiles_left_out = _percentiles_left_out(totals, bins)
    loss = _loss_share(totals, losses)
    late = _late_share(system, totals, losses)
    completion = _completion(system, totals)
    throughput = ratio(sums["served"], elapsed)
    mean_waiting = ratio(sums["waited"] + sums.get("waited_in_vain", 0), elapsed)

    # Behind a window, waits can be finite although completions are not.
    finite = ~endless_waits(system, totals, stable)
    can_be_in_time = np.where(system.stakes.by_completion, stable, finite)
    longest_waits = np.where(np.isnan(wait.value), math.nan, totals.longest_waits)

    columns = wait_columns(np.where(finite, wait.value, math.inf), system.active, loss.value)
    columns["stable"] = stable
    columns["wait_ci"] = np.where(finite, wait.half_width, math.nan)
    columns["loss_ci"] = loss.half_width
    columns |= _percentile_columns(totals, bins, finite, percentiles_left_out)
    columns["wait_max"] = np.where(finite, longest_waits, math.inf)
    columns |= _columns_where(stable, "completion", completion)
    columns |= _columns_where(finite, "wait_variance", wait_variance)
    columns |= _columns_where(finite, "mean_waiting", mean_waiting)
    columns["throughput"] = throughput.value
    columns["throughput_ci"] = throughput.half_width
    has_deadline = system.stakes.deadline < math.inf
    if has_deadline.any():
        late_shares = np.where(can_be_in_time, late.value, 1.0)
        columns["late"] = np.where(has_deadline, late_shares, math.nan)
        columns["late_ci"] = np.where(has_deadline & can_be_in_time, late.half_width, math.nan)
    if (system.active & system.sources.gives_up).any():
        columns |= _giving_up_columns(system, totals, losses)

    left_out = {
        "wait": np.where(finite, wait.left_out, math.inf),
        "completion": np.where(stable, completion.left_out, math.inf),
        "loss": loss.left_out,
        "late": np.where(can_be_in_time, late.left_out, 1.0),
        "throughput": throughput.left_out,
        **percentiles_left_out,
        "wait_variance": wait_variance.left_out,
        "cycle": np.full(len(wait.left_out), math.nan),  # a ring fills this in
    }
    customers = round(sums["served"].sum() + sums["lost"].sum())
    return Simulation(
        method="simulation",
        quality="simulated",
        names=system.names,
        columns=columns,
        details={"customers": customers, "seed": totals.plan.seed, "control": None},
        left_out=left_out,
        longest_waits=totals.longest_waits,
        pooled=Histogram(bins.edges, totals.histograms["waits"]),
    )


def _length_warnings(
    system: System, totals: Totals, result: Result, relaxation: float
) -> list[str]:
    """Return a warning for each way in which the run's length spoils its estimates."""
    plan = totals.plan
    served = totals.served
    measured = system.active & result.stable
    warnings = []

    too_few = measured & (served < FEW_CUSTOMERS) & ~starved(system, totals)
    if too_few.any():
        names = listed(names_where(system, too_few))
        warnings.append(
            f"Fewer than {FEW_CUSTOMERS} customers were served at {names}, too few for a "
            "sound wait or interval; simulate more customers."
        )

    heavy_tailed = [
        system.names[index]
        for index in np.flatnonzero(measured & ~too_few)
        if system.service_times[index].unseen_share(served[index]) > _UNSEEN
    ]
    if heavy_tailed:
        warnings.append(
            f"The longest services at {listed(heavy_tailed)} are too rare for the run to have seen "
            "them, and they matter, so waits may be too low and intervals too narrow."
        )

    if measured.any() and plan.warm_up < relaxation:
        warnings.append(
            "The system is so near saturation that the run is too short for it to settle, so "
            "waits may be too low and intervals too narrow; simulate more customers."
        )

    clock_rounding = math.ulp(plan.warm_up + plan.length)
    if (clock_rounding > 1e-2 * result.wait[result.wait > 0]).any():
        warnings.append("The load is so light that the clock's rounding blurs the waits.")
    return warnings


def judge_length(
    system: System, totals: Totals, result: Simulation, relaxation: float
) -> Simulation:
    """Return the result with `is_settled` set, and with warnings if the run was too short."""
    if system.sources.replay:  # a replay is as long as its log
        return result
    # A line that loses customers has not settled before one of them has passed through it.
    passage = result.wait[system.lossy & np.isfinite(result.wait)].max(initial=0)
    relaxation = max(relaxation, passage)
    too_short = caused_by("run", _length_warnings(system, totals, result, relaxation))
    warnings = (*too_short, *result.warnings)
    return replace(result, warnings=warnings, is_settled=totals.plan.warm_up >= relaxation)
