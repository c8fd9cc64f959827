"""The compiled part of `bounds.py`, which gives the argument and describes the records.

Throughout, `index` is the line whose stay is being bounded, and a span is a length of time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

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

# Events that rounding may put on either side of an instant are counted in.
_TIE = 1e-10


class _RingRecords(NamedTuple):
    """The arguments of `longest_stays`, bundled to be passed on."""

    lines: Records
    streams: Records
    table: Ints
    walks: Floats
    looks_left: Floats


@inner_kernel
def _most_events(stream: Record, span: float) -> float:
    """Return the most events that a timer can bring within a span, its ends included."""
    return float(np.floor((span + stream.jitter) / stream.period + _TIE) + 1)


@inner_kernel
def _set_demands(lines: Records, streams: Records, span: float) -> None:
    """Set each line's `demand` to the most work that it can offer the server within a span.

    That is what comes in the span, or up to one longest stay before it.
    """
    for line in lines:
        if line.stay < math.inf and span < math.inf:
            line.demand = 0.0
        else:
            line.demand = math.inf
    for stream in streams:
        line = lines[stream.line]
        if line.demand < math.inf:
            events = math.inf
            if stream.period < math.inf:
                events = _most_events(stream, span + line.stay)
            line.demand += events * stream.batch * stream.service


@inner_kernel
def _longest_away(ring: _RingRecords, index: int, absences: float, span: float) -> float:
    """Return the longest total of so many absences from a line, if they all fall within `span`."""
    lines, streams, table, walks, looks_left = ring
    visits = lines[index].visits
    looks_left[0] -= len(streams) + visits * (len(table) + 2 * len(lines))
    if looks_left[0] < 0 or not absences <= _MOST_ABSENCES:
        return math.inf
    _set_demands(lines, streams, span)

    # The absences make some whole laps of the table, and then part of one.
    laps = np.floor(absences / visits)
    walks_in_laps = 0.0
    for position in range(len(table)):
        walks_in_laps += laps * walks[position]
    longest = 0.0
    for start in range(len(table)):
        # That part may begin after any of the line's visits, so try each.
        if table[start] != index:
            continue
        for line in lines:
            line.seen = laps * line.visits
        total = walks_in_laps
        absences_left = absences - laps * visits
        position = start
        while absences_left > 0:
            total += walks[position]
            position = (position + 1) % len(table)
            lines[table[position]].seen += 1
            if table[position] == index:
                absences_left -= 1
        for other in range(len(lines)):
            line = lines[other]
            if other != index and line.seen:
                total += min(line.seen * line.longest_visit, line.demand)
        longest = max(longest, total)
    return float(longest + lines[index].detour)


@inner_kernel
def _most_absences(line: Record, count: float, work: float) -> float:
    """Return how many absences can come before the last of `count` customers, with so much work."""
    full_visits = np.floor((count - 1) / line.sure)
    # With no quantum this is 1: the absence in which the customer arrives.
    visits_for_credit = max(np.ceil(work / line.quantum - _TIE), 1.0)
    return float(full_visits + visits_for_credit)


@inner_kernel
def _most_in_line(streams: Records, index: int, span: float) -> tuple[float, float]:
    """Return the most customers in a line, and their work, if none came more than `span` ago."""
    count = 0.0
    work = 0.0
    for stream in streams:
        if stream.line != index:
            continue
        customers = stream.window
        if stream.period < math.inf:
            customers = _most_events(stream, span) * stream.batch
        count += customers
        work += customers * stream.service
    return count, work


@inner_kernel
def _stay_by_those_ahead(ring: _RingRecords, index: int) -> float:
    """Return a stay so long that all who can have come within it are served within it."""
    line = ring.lines[index]
    stay = line.service
    for step in range(_MOST_STEPS + 1):
        if step == _MOST_STEPS:  # at the last, count on nothing but windows, buffers and limits
            stay = math.inf
        # One who came a whole stay ago has just left.
        count, work = _most_in_line(ring.streams, index, stay * (1 - 4 * _TIE))
        count = min(count, line.places)
        work = min(work, line.places * line.service)
        if count == math.inf:
            break
        absences = _most_absences(line, count, work)
        needed = work + _longest_away(ring, index, absences, stay)
        if needed <= stay:
            return float(needed)
        stay = needed
    return math.inf


@inner_kernel
def _stay_by_busy_spell(ring: _RingRecords, index: int, most_events: int) -> float:
    """Return the longest stay of any event in a spell that begins as a visit leaves the line empty.

    Times count from the start of the spell, and every event comes as early as it can.
    """
    line = ring.lines[index]
    arrival = 0.0
    end = 0.0
    longest = 0.0
    for _ in range(most_events):
        # Raise `end` until all who have come so far are sure to be served by then.
        count, work = _most_in_line(ring.streams, index, arrival)
        absences = _most_absences(line, count, work)
        for step in range(_MOST_STEPS + 1):
            span = end
            if step == _MOST_STEPS:
                span = math.inf
            end = work + _longest_away(ring, index, absences, span)
            if end <= span:
                break
        longest = max(longest, end - arrival)

        next_arrival = math.inf
        for stream in ring.streams:
            if stream.line == index:
                earliest = _most_events(stream, arrival) * stream.period - stream.jitter
                next_arrival = min(next_arrival, earliest)
        spell_is_over = next_arrival > end * (1 + _TIE)
        if end == math.inf or spell_is_over:
            return longest
        arrival = next_arrival
    return math.inf


@tight_kernel
def longest_stays(
    lines: Records, streams: Records, table: Ints, walks: Floats, looks_left: Floats
) -> None:
    """Raise each line's finite `stay` until the stays of the others justify it.

    `looks_left` is an array of one number, in which the kernel counts down its effort.
    """
    ring = _RingRecords(lines, streams, table, walks, looks_left)
    looks_left[0] = _MOST_LOOKS
    affordable_events = _MOST_EFFORT / (len(lines) * (len(table) + len(streams)))
    most_events = int(min(max(affordable_events, _FEWEST_EVENTS), _MOST_EVENTS))
    passes = 0
    changed = True
    while changed:
        passes += 1
        changed = False
        for index in range(len(lines)):
            line = lines[index]
            if line.stay == math.inf or line.service == 0:
                continue
            stay = _stay_by_those_ahead(ring, index)
            # The second count is tried only where two events of one timer may be in line at once.
            if line.has_spells and stay > line.shortest_gap:
                stay = min(stay, _stay_by_busy_spell(ring, index, most_events))
            if stay > line.stay:
                if passes >= _MOST_PASSES:  # it is still growing, so give it up
                    stay = math.inf
                line.stay = stay
                changed = True
