"""Measure each identifier's period, jitter and shortest gap from the stamps of its frames.

With frames at t_1, t_2, ..., and a logger whose stamps step by r,

    the period P   is the mean of the gaps that are near the usual one, so pauses do not count
    the jitter J   is the most by which any n frames in a row come sooner than n periods:
                   the largest n P - (t_{k+n} - t_k)

Stamps alone can make frames seem early by r, so that much is taken off J. Where they step by a
millisecond or less and J is clearly more, it stands whole, since the true one may be as large.

So a timer with that period and jitter could have sent every run of frames. A stamp marks the end
of a frame, so J includes the waits for the bus, which errs on the safe side.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polopt.arrays.times import Floats
from polopt.buses.can.traces.trace import Trace
from polopt.runtime.errors import ModelError, counted
from polopt.system.description import MAX_QUEUES

_LONGEST_RUN = 32  # gaps; over longer runs a clock's drift would pass for jitter
_RESTART = 1000.0  # ms; a stamp that goes back by more shows a clock that began again
_PAUSE_AT_RESTART = 1e7  # ms put between the parts, so that no gap is measured across them
_FEWEST_CYCLIC = 3  # frames
_ON_TIME = 0.25  # a gap within this share of the usual one is regular
_FINE_STAMPS = 1.0  # ms
_FEWEST_BURSTS = 4
_MOST_CYCLES_LOST = 8  # a longer gap is a pause, after which the timer may have another phase
_FEWEST_BITS = 47  # of a frame with no data and no stuffing, and the gap after it
_SIGNIFICANT = 0.05  # a share


@dataclass(frozen=True, eq=False)
class Timing:
    """One identifier in a trace: its longest frame, and its times in ms.

    It has no `period` or `jitter` unless it is cyclic, and no `min_gap` if it came only once. If it
    `has_extra_frames`, more came than a timer with that period could send.
    """

    id: int
    extended: bool
    size: int
    fd: bool
    bit_rate_switch: bool
    stamps: Floats
    period: float | None
    jitter: float | None
    min_gap: float | None
    has_extra_frames: bool


@dataclass(frozen=True, eq=False)
class Timings:
    """Every identifier of a trace, the ms that it covers, and the step of its stamps."""

    identifiers: list[Timing]
    duration: float
    resolution: float


def _on_one_clock(times: Floats, notes: list[str]) -> tuple[Floats, float]:
    """Return the stamps with any restart of the clock undone, and the time that they cover."""
    steps = np.diff(times)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # the newest comes first
        times = -times
        steps = -steps
    restarts = np.flatnonzero(steps < -_RESTART) + 1
    if len(restarts) > _SIGNIFICANT * len(steps):  # the rows are simply in no order
        return times, float(np.ptp(times))
    parts = np.split(times, restarts)
    if len(parts) > 1:
        notes.append(
            f"The trace's clock goes back at {counted(len(restarts), 'place')}, so the parts "
            "between were measured as if one followed the other."
        )
    duration = float(sum(np.ptp(part) for part in parts))
    spacing = np.ptp(times) + _PAUSE_AT_RESTART
    return np.concatenate([part + index * spacing for index, part in enumerate(parts)]), duration


def _resolution(times: Floats) -> float:
    """Return the step of the logger's stamps: their last digit, or a slower clock's tick."""
    all_steps = np.round(np.diff(np.sort(times)), 3)
    steps = all_steps[all_steps > 0]
    if not steps.size:
        raise ModelError("all its frames have the same time, so no period can be measured")
    digit = 0.001
    for coarser in (0.01, 0.1, 1.0):
        if np.allclose(steps / coarser, np.round(steps / coarser), rtol=0, atol=0.11):
            digit = coarser
    # A tick of 15.6 ms shows as steps of 15 and 16, and of 31 and 32.
    shortest = np.quantile(steps, 0.02, method="lower")
    tick = float(steps[np.abs(steps - shortest) <= digit + 0.1 * shortest].mean())
    near = steps[steps < 8 * tick]
    ticks = np.round(near / tick)
    is_on_a_tick = np.abs(near - ticks * tick) <= digit + 0.01 * tick * ticks
    # One message on a steady timer steps by its period too, but never by 0 or by two periods.
    other_steps = len(all_steps) - len(steps) + np.count_nonzero(ticks > 1)
    shows_ticks = other_steps > _SIGNIFICANT * len(all_steps)
    if tick < 3 * digit or not shows_ticks or is_on_a_tick.mean() < 1 - _SIGNIFICANT:
        return digit
    return float(near[ticks == 1].max())


def lead(stamps: Floats, period: float, resolution: float) -> float:
    """Return the most by which some run of frames comes sooner than at this period, less r."""
    runs = range(1, min(len(stamps) - 1, _LONGEST_RUN) + 1)
    most = max((run * period - (stamps[run:] - stamps[:-run]).min() for run in runs), default=0.0)
    return max(float(most) - resolution, 0.0)


def _steady_period(stamps: Floats, resolution: float) -> float | None:
    """Return the mean of the regular gaps, if at least half of the gaps are regular."""
    gaps = np.diff(stamps)
    usual = float(np.median(gaps))
    if usual < 4 * resolution:  # single gaps are too coarse, so runs of them are taken
        run = min(len(gaps), _LONGEST_RUN)
        usual = float(np.median(stamps[run:] - stamps[:-run])) / run
    deviations = np.abs(gaps - usual) - resolution
    if usual <= 0 or np.mean(deviations <= _ON_TIME * usual) < 0.5:
        return None
    # Without pauses or extra frames, a line through all the stamps gives it best.
    has_no_pause = gaps.max() < 1.75 * usual + resolution
    if has_no_pause and not is_extra_frame(lead(stamps, gaps.mean(), resolution), usual):
        slope, _ = np.polyfit(np.arange(len(stamps)), stamps - stamps[0], 1)
        return float(slope)
    regular = gaps[deviations <= _ON_TIME * usual]
    spread = 4 * float(np.median(np.abs(regular - usual))) + resolution
    rough = float(regular[np.abs(regular - usual) <= spread].mean())
    return _across_lost_frames(stamps, rough, resolution) if rough else None


def _across_lost_frames(stamps: Floats, rough: float, resolution: float) -> float:
    """Return a finer period than the `rough` one, by counting the cycles in each short gap.

    The errors of the stamps then cancel as they would with no frame lost. Extra frames spoil the
    count, and the rough period then stands.
    """
    gaps = np.diff(stamps)
    cycles = np.round(gaps / rough)
    is_short = cycles <= _MOST_CYCLES_LOST
    finer = float(gaps[is_short].sum() / max(cycles[is_short].sum(), 1))
    is_near = abs(finer / rough - 1) < _SIGNIFICANT
    if is_near and not is_extra_frame(lead(stamps, finer, resolution), rough):
        return finer
    return rough


def _period(stamps: Floats, resolution: float) -> float | None:
    """Return the period of the frames, or where they come in bursts, that of the bursts."""
    if len(stamps) < _FEWEST_CYCLIC:
        return None
    gaps = np.diff(stamps)
    period = _steady_period(stamps, resolution)
    short_gap = period or float(np.quantile(gaps, 0.25))
    within_burst = 3 * short_gap + resolution
    pauses = gaps[(gaps > within_burst) & (gaps < _PAUSE_AT_RESTART)]
    is_mostly_paused = pauses.sum() > gaps[gaps <= within_burst].sum()
    if len(pauses) + 1 < _FEWEST_BURSTS or not is_mostly_paused:
        return period
    starts = stamps[np.append(True, gaps > within_burst)]
    return _steady_period(starts, resolution)


def _shortest_gap(stamps: Floats, resolution: float) -> float:
    """Return the shortest gap. Frames that share a stamp are taken to be spread over its step."""
    shortest = float(np.diff(stamps).min())
    if shortest > resolution / 2:
        return shortest
    runs = range(1, min(len(stamps) - 1, _LONGEST_RUN) + 1)
    return min(float((stamps[run:] - stamps[:-run]).min() + resolution) / run for run in runs)


def _rounded(time: float | None) -> float | None:
    """Return a time with no more digits than a trace can vouch for."""
    return None if time is None else float(f"{round(time, 3):.4g}")


def _timing(trace: Trace, resolution: float, bit_rate: float) -> Timing:
    """Return the timing of a trace that has one identifier."""
    stamps = trace.times
    period = _period(stamps, resolution)
    min_gap = None
    if len(stamps) > 1:
        # A host that stamps frames in batches can put them closer than the wire could.
        octets = 0 if trace.fd.any() else int(trace.sizes.min())
        shortest_frame = 1e3 * (_FEWEST_BITS + 8 * octets) / bit_rate
        min_gap = max(_shortest_gap(stamps, resolution), shortest_frame)
    jitter = None
    has_extra_frames = False
    if period and min_gap:
        jitter = lead(stamps, period, resolution)
        has_extra_frames = is_extra_frame(jitter, period)
        if resolution <= _FINE_STAMPS and jitter > resolution / 2:
            jitter = min(jitter + resolution, period)
        min_gap = min(max(min_gap, period - jitter), period)
    fd_frames = trace.only(trace.fd)
    return Timing(
        id=int(trace.ids[0]),
        extended=bool(trace.extended[0]),
        size=int(trace.sizes.max()),
        fd=bool(trace.fd.any()),
        bit_rate_switch=bool(fd_frames.bit_rate_switch.all()),
        stamps=stamps,
        period=_rounded(period) or None,
        jitter=None if has_extra_frames else _rounded(jitter),
        min_gap=_rounded(min_gap) or None,
        has_extra_frames=has_extra_frames,
    )


def is_extra_frame(lead_time: float, period: float) -> bool:
    """Return whether a `lead` is so near a whole period that one more frame must have come."""
    return lead_time > 0.8 * period


def measure(trace: Trace, bit_rate: float, notes: list[str]) -> Timings:
    """Return the timing of every identifier, the lowest first."""
    keys = 2 * trace.ids + trace.extended.astype(np.int64)
    distinct_count = len(np.unique(keys))
    if distinct_count > MAX_QUEUES:
        raise ModelError(
            f"it has {distinct_count:,} identifiers, and a model at most {MAX_QUEUES:,}"
        )
    resolution = _resolution(trace.times)
    times = trace.times
    duration = float(np.ptp(times))
    is_sorted_by_identifier = np.count_nonzero(np.diff(keys)) == distinct_count - 1 > 0
    if not is_sorted_by_identifier:
        times, duration = _on_one_clock(times, notes)
    order = np.lexsort((times, keys))
    trace = replace(trace, times=times)
    rows_by_identifier = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    identifiers = [_timing(trace.only(rows), resolution, bit_rate) for rows in rows_by_identifier]
    # n frames span only n - 1 gaps, so one mean gap is added.
    return Timings(identifiers, duration * len(times) / (len(times) - 1), resolution)
