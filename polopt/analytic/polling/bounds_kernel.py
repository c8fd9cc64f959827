"""The compiled part of `bounds.py`, which gives the argument."""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inner_kernel, tight_kernel

# Giving up only ever makes a bound looser, or infinite.
_MOST_STEPS = 300
_MOST_PASSES = 40
_MOST_EFFORT = 2e7  # events followed in one pass, times the size of the ring
_FEWEST_EVENTS = 20
_MOST_EVENTS = 2000
_MOST_LOOKS = 5e8  # at a visit, a line or a stream, in all: a second or two
_MOST_ABSENCES = 1e8  # with more, rounding would decide whether a stay is justified

# The lines, the streams, the table, its walks, and the looks that are left.
_Ring = tuple[Records, Records, Ints, Floats, Floats]
# Events that rounding may put on either side of an instant are counted in.
_TIE = 1e-10


@inner_kernel
def _events(stream: Record, span: float) -> float:
    """The most events that a timer can bring within a span, its ends included."""
    return float(np.floor((span + stream.jitter) / stream.period + _TIE) + 1)


@inner_kernel
def _away(ring: _Ring, own: int, times: float, span: float) -> float:
    """The longest total of so many absences from a line, if they all fall within `span`."""
    lines, streams, table, walks, looks = ring
    looks[0] -= len(streams) + lines[own].visits * (len(table) + 2 * len(lines))
    if looks[0] < 0 or not times <= _MOST_ABSENCES:
        return math.inf
    for line in lines:
        line.demand = 0.0 if line.stay < math.inf and span < math.inf else math.inf
    for stream in streams:
        line = lines[stream.line]
        if line.demand < math.inf:
            events = _events(stream, span + line.stay) if stream.period < math.inf else math.inf
            line.demand += events * stream.batch * stream.service
    laps = np.floor(times / lines[own].visits)
    longest = 0.0
    walk = 0.0
    for position in range(len(table)):
        walk += laps * walks[position]
    for start in range(len(table)):
        if table[start] != own:
            continue
        total = walk
        left = times - laps * lines[own].visits
        position = start
        for line in lines:
            line.seen = laps * line.visits
        while left > 0:
            total += walks[position]
            position = (position + 1) % len(table)
            lines[table[position]].seen += 1
            left -= table[position] == own
        for index in range(len(lines)):
            line = lines[index]
            if index != own and line.seen:
                total += min(line.seen * line.longest_visit, line.demand)
        longest = max(longest, total)
    return float(longest + lines[own].detour)


@inner_kernel
def _absences(line: Record, count: float, work: float) -> float:
    """How many absences can come before the last of `count` customers, with so much work."""
    return float(np.floor((count - 1) / line.sure) + max(np.ceil(work / line.quantum - _TIE), 1.0))


@inner_kernel
def _in_line(streams: Records, own: int, span: float) -> tuple[float, float]:
    """The most customers in a line, and their work, if none came more than `span` ago."""
    count = work = 0.0
    for stream in streams:
        if stream.line == own:
            most = (
                _events(stream, span) * stream.batch if stream.period < math.inf else stream.window
            )
            count = count + most
            work = work + most * stream.service
    return count, work


@inner_kernel
def _by_those_ahead(ring: _Ring, own: int) -> float:
    """A stay so long that all who can have come within it are served within it."""
    line = ring[0][own]
    stay = line.service
    for step in range(_MOST_STEPS + 1):
        # At the last, count on nothing but windows, buffers and limits.
        stay = math.inf if step == _MOST_STEPS else stay
        # One who came a whole stay ago has just left.
        count, work = _in_line(ring[1], own, stay * (1 - 4 * _TIE))
        count = min(count, line.places)
        work = min(work, line.places * line.service)
        if count == math.inf:
            break
        needed = work + _away(ring, own, _absences(line, count, work), stay)
        if needed <= stay:
            return float(needed)
        stay = needed
    return math.inf


@inner_kernel
def _by_busy_spell(ring: _Ring, own: int, most_events: int) -> float:
    """The longest stay of any event in a spell that begins as a visit leaves the line empty."""
    line = ring[0][own]
    since = 0.0
    end = 0.0
    longest = 0.0
    for _ in range(most_events):
        count, work = _in_line(ring[1], own, since)
        for step in range(_MOST_STEPS + 1):
            span = math.inf if step == _MOST_STEPS else end
            end = work + _away(ring, own, _absences(line, count, work), span)
            if end <= span:
                break
        longest = max(longest, end - since)
        following = math.inf
        for stream in ring[1]:
            if stream.line == own:
                following = min(following, _events(stream, since) * stream.period - stream.jitter)
        if end == math.inf or following > end * (1 + _TIE):
            return longest
        since = following
    return math.inf


@tight_kernel
def longest_stays(
    lines: Records, streams: Records, table: Ints, walks: Floats, looks: Floats
) -> None:
    """Raise each line's finite `stay` until the stays of the others justify it."""
    ring = (lines, streams, table, walks, looks)
    looks[0] = _MOST_LOOKS
    effort = _MOST_EFFORT / (len(lines) * (len(table) + len(streams)))
    most_events = int(min(max(effort, _FEWEST_EVENTS), _MOST_EVENTS))
    passes = 0
    changed = True
    while changed:
        passes = passes + 1
        changed = False
        for own in range(len(lines)):
            line = lines[own]
            if line.stay == math.inf or line.service == 0:
                continue
            stay = _by_those_ahead(ring, own)
            if line.has_spells and stay > line.shortest_gap:
                stay = min(stay, _by_busy_spell(ring, own, most_events))
            if stay > line.stay:
                line.stay = stay if passes < _MOST_PASSES else math.inf
                changed = True
