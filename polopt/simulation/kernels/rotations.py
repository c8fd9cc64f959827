"""A ring's rotations: counting them, and passing over those that find every queue empty."""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, inner_kernel
from polopt.simulation.kernels.histograms import CYCLE_PRECISION, bin_of
from polopt.simulation.kernels.streams import OpenStreams, choice_stream
from polopt.simulation.kernels.variates import gamma, uniform

# Rotations with probes differ, so short stretches of them are walked one by one.
FEWEST_SKIPPED_WITH_PROBES = 64
_FEWEST_SKIPPED = 2
# Random walks are skipped only up to this many standard deviations before the next arrival.
_MARGIN = 5


@inline_kernel
def queue_of(visit: np.record) -> int:
    """Return a visit's queue as a signed number, which mixes with others in arithmetic."""
    return np.int64(visit.queue)  # type: ignore[return-value]


@inline_kernel
def count_cycles(server: np.record, length: float, count: float, histogram: Floats) -> None:
    """Count so many rotations of one length."""
    server.cycles += count
    server.cycle_squares += count * length * length
    server.longest_cycle = max(server.longest_cycle, length)
    histogram[bin_of(length, server.first_cycle_bin, CYCLE_PRECISION)] += count


@inline_kernel
def _probes_until(station: np.record, phase: float) -> float:
    """Return how many of the phases from 0 to this one have a probe."""
    period = station.probe_run + station.probe_rest
    in_whole_periods: float = phase // period * station.probe_run
    in_last_period: float = min(phase % period + 1, station.probe_run)
    return in_whole_periods + in_last_period


@inner_kernel
def _pass_probes(stations: Records, visits: Records, rotations: float) -> float:
    """Move each station's probing on by so many rotations. Return the time of those probes."""
    total = 0.0
    for visit in visits:
        station = stations[visit.queue]
        if station.probe_run:
            first = float(station.probe_phase)
            last = first + rotations
            probes = _probes_until(station, last) - _probes_until(station, first)
            total += probes * station.probe_time
            station.probe_phase = int(last % (station.probe_run + station.probe_rest))
    return total


@inline_kernel
def _skip_rotations(
    server: np.record,
    stations: Records,
    visits: Records,
    gap: float,
    stream: np.record,
    histogram: Floats,
) -> float:
    """Pass over the empty rotations that surely end within `gap`, and return their length.

    With random walks their total is drawn at once, as a gamma with the same two moments. Probes
    are counted exactly. In the histogram, one rotation at a random place stands for a stretch.
    """
    walks: float = server.walks
    variance = server.walks_variance
    if variance == 0 and server.probe_runs == 0:  # all empty rotations are alike
        count: float = np.floor(gap / walks)
        count_cycles(server, walks, count, histogram)
        return count * walks

    scale = variance / walks if variance else 0.0  # of the gamma distribution
    fewest = FEWEST_SKIPPED_WITH_PROBES if server.probe_runs else _FEWEST_SKIPPED
    total = 0.0
    while True:
        left = gap - total - server.probe_runs
        deviation = math.sqrt(scale * max(left, 0.0))
        count = np.floor((left - _MARGIN * deviation - _MARGIN * scale) / server.lap)
        if count < fewest:
            return total

        # Take the probes and the walks of the stretch, and of the rotation that stands for it.
        sample_probes = 0.0
        if server.probe_runs:
            count = min(count, max(np.floor(count / 2), 2 * FEWEST_SKIPPED_WITH_PROBES))
            before_sample = min(np.floor(uniform(stream) * count), count - 1)
            total += _pass_probes(stations, visits, before_sample)
            sample_probes = _pass_probes(stations, visits, 1.0)
            total += sample_probes + _pass_probes(stations, visits, count - before_sample - 1)
        if variance:
            total += scale * gamma(stream, count * walks / scale)
            sample_walks = scale * gamma(stream, walks / scale)
        else:
            total += count * walks
            sample_walks = walks
        count_cycles(server, sample_walks + sample_probes, count, histogram)


@inline_kernel
def _resume(
    server: np.record, visits: Records, stream: np.record, first: int, has_timer: bool
) -> None:
    """Place an idle server whose walks vanish, as a customer comes to the queue `first`.

    A random arrival finds the server on any walk, by its share. Timers that fire together are
    taken from the first in the file.
    """
    share = uniform(stream)
    position = 0
    if has_timer:
        while queue_of(visits[position]) != first:
            position += 1
        server.position = position
        return
    while position < len(visits) - 1 and share > visits[position].walked_share:
        position += 1
    server.position = (position + 1) % len(visits)


@inline_kernel
def idle(
    server: np.record,
    stations: Records,
    visits: Records,
    streams: OpenStreams,
    cycle_counts: Floats,
    busy_log: Floats,
    now: float,
    until: float,
) -> float:
    """Move the clock on towards the next arrival if every queue is empty, and return its time."""
    first = 0
    for index in range(1, len(stations)):
        if stations[index].head < stations[first].head:
            first = index
    wake_up: float = min(stations[first].head, until)
    gap = wake_up - now
    if gap <= server.lap:
        return now

    choices = choice_stream(streams)
    if server.lap > 0:
        later = now + _skip_rotations(server, stations, visits, gap, choices, cycle_counts)
    else:
        # Walks vanish, so one busy period ends here and the next arrival begins another.
        later = wake_up
        if server.idle_spells < len(busy_log):
            busy_log[server.idle_spells, 0] = now - server.busy_since
            busy_log[server.idle_spells, 1] = server.busy_starter
        server.idle_spells += 1
        server.busy_since = later
        server.busy_starter = first
        _resume(server, visits, choices, first, stations[first].has_timer)
    if server.timer_rule:
        for index in range(len(stations)):
            stations[index].expiry += later - now
    return later
