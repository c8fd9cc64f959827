"""A ring's rotations: counting them, and passing over those that find every queue empty."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, inner_kernel
from polopt.simulation.kernels.histograms import CYCLE_PRECISION, bin_of
from polopt.simulation.kernels.streams import OpenStreams, gamma, uniform

# Rotations with probes differ, so short stretches of them are walked one by one.
FEWEST_SKIPPED_WITH_PROBES = 64


@inline_kernel
def count_cycles(server: Any, length: float, count: float, histogram: Floats) -> None:
    server.cycles += count
    server.cycle_squares += count * length * length
    server.longest_cycle = max(server.longest_cycle, length)
    histogram[bin_of(length, server.first_cycle_bin, CYCLE_PRECISION)] += count


@inline_kernel
def _probes_until(station: Any, phase: float) -> Any:
    """How many of the phases from 0 to this one have a probe."""
    period = station.probe_run + station.probe_rest
    return phase // period * station.probe_run + min(phase % period + 1, station.probe_run)


@inner_kernel
def _pass_probes(stations: Records, visits: Records, rotations: float) -> float:
    """Move each station's probing on by so many rotations. Returns the time of those probes."""
    total = 0.0
    for visit in visits:
        station = stations[visit.queue]
        if station.probe_run:
            first = 1.0 * station.probe_phase
            last = station.probe_phase + rotations
            probes = _probes_until(station, last) - _probes_until(station, first)
            total += probes * station.probe_time
            station.probe_phase = int(last % (station.probe_run + station.probe_rest))
    return total


@inline_kernel
def _skip_rotations(
    server: Any, stations: Records, visits: Records, gap: float, stream: Any, histogram: Floats
) -> Any:
    """Pass over the empty rotations that surely end within `gap`. Returns their length.

    With random walks their total is drawn at once, as a gamma with the same two moments. Probes
    are counted exactly. In the histogram, one rotation at a random place stands for a stretch.
    """
    walks = server.walks
    variance = server.walks_variance
    if variance == 0 and server.probe_runs == 0:
        count = np.floor(gap / walks)
        count_cycles(server, walks, count, histogram)
        return count * walks
    scale = variance / walks if variance else 0.0
    total = 0.0
    while True:
        left = gap - total - server.probe_runs
        count = np.floor((left - 5 * math.sqrt(scale * max(left, 0.0)) - 5 * scale) / server.lap)
        if count < (FEWEST_SKIPPED_WITH_PROBES if server.probe_runs else 2):
            return total
        probed = 0.0
        if server.probe_runs:
            count = min(count, max(np.floor(count / 2), 2 * FEWEST_SKIPPED_WITH_PROBES))
            before = min(np.floor(uniform(stream) * count), count - 1)
            total += _pass_probes(stations, visits, before)
            probed = _pass_probes(stations, visits, 1.0)
            total += probed + _pass_probes(stations, visits, count - before - 1)
        total += scale * gamma(stream, count * walks / scale) if variance else count * walks
        walked = scale * gamma(stream, walks / scale) if variance else walks
        count_cycles(server, walked + probed, count, histogram)


@inline_kernel
def _resume(
    server: Any, visits: Records, streams: OpenStreams, first: int, has_timer: bool
) -> None:
    """With vanishing walks, an arrival finds the idle server on any walk, by its share. Timers
    that fire together are taken from the `first` in the file."""
    share = uniform(streams[0][-1])
    position = 0
    if has_timer:
        while np.int64(visits[position].queue) != first:
            position += 1
        server.position = position
        return
    while position < len(visits) - 1 and share > visits[position].walked_share:
        position += 1
    server.position = (position + 1) % len(visits)


@inline_kernel
def idle(
    server: Any,
    stations: Records,
    visits: Records,
    streams: OpenStreams,
    cycle_counts: Floats,
    busy_log: Floats,
    now: float,
    until: float,
) -> Any:
    """Move the clock on towards the next arrival, if every queue is empty."""
    first = 0
    for index in range(1, len(stations)):
        if stations[index].head < stations[first].head:
            first = index
    gap = min(stations[first].head, until) - now
    if gap <= server.lap:
        return now
    if server.lap > 0:
        later = now + _skip_rotations(server, stations, visits, gap, streams[0][-1], cycle_counts)
    else:
        later = min(stations[first].head, until)
        if server.idle_spells < len(busy_log):
            busy_log[server.idle_spells, 0] = now - server.busy_since
            busy_log[server.idle_spells, 1] = server.busy_starter
        server.idle_spells += 1
        server.busy_since = later
        server.busy_starter = first
        _resume(server, visits, streams, first, stations[first].has_timer)
    if server.timer_rule:
        for index in range(len(stations)):
            stations[index].expiry += later - now
    return later
