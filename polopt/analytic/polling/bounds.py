"""Proven longest waits for the customers of timers, whatever their phases.

A stream is one queue's arrivals, and a line is where one or more streams wait for the same visits.
This module describes both as records, and `bounds_kernel.py` does the search.

A customer's stay, from joining a line to the end of its service, is at most the work up to and
including its own, plus the server's absences meanwhile. A visit is sure to serve K of those who
wait, so the last of m customers sees at most floor((m - 1) / K) + 1 absences. In them every walk
is at its longest, and each other line takes the lesser of its full visits and all the work that
its timers can have brought. Two counts of m are sound, and the better one is taken:

- those who can have come within one longest stay, or who fit the line's buffer or windows;
- those who came since a visit last left the line empty, for each event of such a spell.

Stays depend on one another through the work that a line can hold over. They are raised from zero
until each is justified by the rest: then no customer can be the first to overstay.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.ring import UNLIMITED, Records, Ring, unlimited_as_infinite
from polopt.arrays.times import Bools, Floats, Time
from polopt.runtime.errors import listed

_STREAM = np.dtype(
    [
        ("line", "i8"),
        ("period", "f8"),  # infinite unless a timer alone says how many customers come
        ("jitter", "f8"),
        ("batch", "f8"),
        ("window", "f8"),  # the most that it may have under way at once
        ("service", "f8"),  # the longest, like every time here
    ],
    align=True,
)

_LINE = np.dtype(
    [
        ("visits", "f8"),  # in one cycle
        ("service", "f8"),
        ("sure", "f8"),  # K
        ("quantum", "f8"),
        ("places", "f8"),  # with the one in service
        ("longest_visit", "f8"),
        ("detour", "f8"),  # the move by which a resting server may just have passed it by
        ("shortest_gap", "f8"),  # between two events of one of its timers
        ("has_spells", "?"),  # only timers feed it, and a visit that is not full empties it
        ("stay", "f8"),  # the bound so far; infinite where there can be none
        # The kernel's working values, for the absences from another line.
        ("demand", "f8"),  # the most work that this line can offer in them
        ("seen", "f8"),  # the visits that it gets in them
    ],
    align=True,
)

# A hold time is met to within 1e-9, so these lie safely on either side.
_LEAST_HOLD = 1 + 5e-10
_MOST_HOLD = 1 + 2e-9


def _periods(ring: Ring) -> Floats:
    """Return each queue's period, which is infinite if it has no timer.

    A stream with constant gaps counts as a timer whose phase is unknown.
    """
    regular = ring.active & (ring.queues["arrival_scv"] == 0) & ~ring.sources.endless
    gaps = 1 / np.where(regular, ring.queues["event_rate"], 1.0)
    return np.where(regular & ~ring.sources.timed, gaps, ring.sources.period)


def _streams(ring: Ring) -> Records:
    """Return a `_STREAM` for each queue, silent or not."""
    queues = ring.queues
    sources = ring.sources
    streams = np.zeros(len(queues), _STREAM)
    has_random_batches = queues["geometric"] & (queues["batch"] > 1)
    streams["period"] = np.where(sources.windowed | has_random_batches, math.inf, _periods(ring))
    streams["line"] = queues["line"]
    streams["batch"] = queues["batch"]
    streams["jitter"] = sources.jitter
    streams["window"] = unlimited_as_infinite(sources.window)
    streams["service"] = [time.longest for time in ring.service_times]
    return streams


def _longest_over_mean(time: Time, scv: float) -> float:
    """Return a switchover's longest time as a multiple of its mean."""
    if scv == 0:
        return 1.0
    if time.mean == 0:
        return math.inf
    return time.longest / time.mean


def _longest_walks(ring: Ring) -> Floats:
    """Return the longest time from the end of each visit to the start of the next."""
    queues = ring.queues
    means = ring.walks
    if ring.stays and ring.matrix is not None:  # a resting server may move to any queue next
        means = ring.matrix.max(axis=1)[ring.table]
    ratios = np.array(
        list(map(_longest_over_mean, ring.switchover_times, queues["switchover_scv"]))
    )
    switchovers = means * np.where(means > 0, ratios[ring.table], 1.0)
    extras = queues["release"] + np.where(queues["probe_run"] > 0, queues["probe_time"], 0.0)
    return np.asarray(switchovers + extras[ring.table])


def _surely_served(ring: Ring, service: Floats) -> Floats:
    """Return K for each line, given its longest service."""
    queues = ring.queues
    fitting = np.floor(queues["hold_time"] * _LEAST_HOLD / service)
    # Unless a service must end in time, one more can start just before the hold time is up.
    in_hold_time = np.where(queues["finish_in_time"], fitting, fitting + 1)
    untimed = np.minimum(unlimited_as_infinite(queues["limit"]), np.maximum(in_hold_time, 1))
    when_late = np.where(queues["one_when_late"], 1.0, 0.0)
    return np.where(queues["uses_timer"], when_late, untimed)


def _longest_visits(ring: Ring, service: Floats, service_varies: Bools) -> Floats:
    """Return how long a visit to each line can last, given its longest service."""
    queues = ring.queues
    overrun = np.where(queues["finish_in_time"], 0.0, service)
    by_hold_time = np.maximum(queues["hold_time"] * _MOST_HOLD + overrun, service)
    whole_services = np.floor(by_hold_time / service) * service
    by_hold_time = np.where(service_varies, by_hold_time, whole_services)
    behind_gate = np.where(queues["gated"], unlimited_as_infinite(queues["buffer"]), math.inf)
    most_served = np.minimum(unlimited_as_infinite(queues["limit"]), behind_gate)
    longest = np.minimum(most_served * service, by_hold_time)
    # Credit stays below one service only if nothing else can end a visit.
    ends_by_credit = (longest == math.inf) & ~queues["gated"]
    longest = np.where(ends_by_credit, queues["quantum"] + service, longest)
    by_timer = np.minimum(longest, ring.target_rotation + service)
    return np.asarray(np.where(queues["uses_timer"], by_timer, longest))


def _lines(ring: Ring, streams: Records, walks: Floats) -> Records:
    """Return a `_LINE` for each queue. `streams` are those with traffic."""
    queues = ring.queues
    size = len(ring.queues)

    def largest_in_line(values: Floats | Bools, otherwise: float = 0.0) -> Floats:
        largest = np.full(size, otherwise)
        np.maximum.at(largest, streams["line"], values)
        return largest

    service = largest_in_line(streams["service"])
    below_longest = service[streams["line"]] > queues["service"][ring.active]
    service_varies = largest_in_line(below_longest) > 0
    lines = np.zeros(size, _LINE)
    # The service is zero in a silent line and may be infinite, so the divisions can give NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        lines["sure"] = _surely_served(ring, service)
        longest_visits = _longest_visits(ring, service, service_varies)
    lines["longest_visit"] = np.where((service > 0) & (service < math.inf), longest_visits, service)
    lines["service"] = service
    lines["visits"] = ring.visit_counts
    lines["quantum"] = queues["quantum"]
    lines["places"] = unlimited_as_infinite(queues["buffer"]) + 1
    if ring.stays:
        lines["detour"] = walks.max()
    # The least of period - jitter, as the largest of its negative.
    lines["shortest_gap"] = -largest_in_line(streams["jitter"] - streams["period"], -math.inf)
    short_visit_empties = ~queues["gated"] | (queues["limit"] == 1)
    only_timers = largest_in_line(streams["period"]) < math.inf
    lines["has_spells"] = short_visit_empties & only_timers
    has_timer = largest_in_line(_periods(ring)[ring.active] < math.inf) > 0
    provable = has_timer & (service < math.inf) & (lines["sure"] > 0)
    lines["stay"] = np.where(provable, 0.0, math.inf)
    return lines


def _may_be_shut_out(ring: Ring) -> Bools:
    """Return which sources with windows share a buffer, where another may take every free place."""
    lines = ring.queues["line"]
    windowed = ring.active & ring.sources.windowed
    has_rival = ring.line_sums(windowed.astype(float))[lines] > 1
    return np.asarray(windowed & has_rival & (ring.queues["buffer"][lines] != UNLIMITED))


def wait_bounds(ring: Ring, on_completion: bool = False) -> Floats:
    """Return each timer's longest wait, or its longest completion; infinity with no proof."""
    periods = _periods(ring)
    timers = ring.active & (periods < math.inf)
    unbounded = np.full(len(ring.names), math.inf)
    if not timers.any():
        return unbounded
    walks = _longest_walks(ring)
    if walks.max() == math.inf:
        return unbounded
    streams = _streams(ring)
    timers &= ~_may_be_shut_out(ring)
    lines = _lines(ring, streams[ring.active], walks)
    if lines["service"].max() == math.inf or lines["stay"].min() == math.inf:
        return unbounded
    # Imported only now because it loads numba, which is slow.
    from polopt.analytic.polling.bounds_kernel import longest_stays

    table = np.ascontiguousarray(ring.table, np.int64)
    longest_stays(lines, streams[ring.active], table, walks, np.zeros(1))
    stays = lines["stay"][streams["line"]]
    if on_completion:
        largest_batches = np.where(ring.batch_dispersion > ring.batches, math.inf, ring.batches)
        delays = ring.sources.held_back(stays, largest_batches, periods - ring.sources.jitter)
        # A full buffer also holds back a source with a window, for a time that is not known.
        may_be_blocked = ring.sources.windowed & (lines["places"][streams["line"]] < math.inf)
        return np.where(timers & ~may_be_blocked, stays + delays, unbounded)
    services = np.where(timers, streams["service"], 0.0)
    waits = np.maximum(stays - services, 0.0) + ring.lead_ins
    return np.where(timers, waits, unbounded)


def why_unbounded(ring: Ring, index: int) -> str:
    """Return why `wait_bounds` has no proof for a queue, as a clause with no full stop."""

    def named(where: Bools) -> str:
        return listed([ring.names[queue] for queue in np.flatnonzero(where)])

    size = len(ring.names)
    streams = _streams(ring)
    walks = _longest_walks(ring)
    lines = _lines(ring, streams[ring.active], walks)
    line = ring.queues["line"][index]
    if _periods(ring)[index] == math.inf:
        return "it has no `period`, and a longest wait is proven only for the customers of a timer"
    if _may_be_shut_out(ring)[index]:
        return "another source with a window may keep its line's buffer full"

    # A single time with no bound, anywhere in the ring, spoils every proof.
    endless_service = ring.active & (streams["service"] == math.inf)
    if endless_service.any():
        names = named(endless_service)
        return f"the service of {names} has no longest time; give samples, or service_scv = 0"
    endless_walk = np.bincount(ring.table, walks == math.inf, size) > 0
    if endless_walk.any():
        names = named(endless_walk)
        return f"the switchover of {names} has no longest time; give samples, or an scv of 0"

    # The reasons that lie in its own line.
    if lines["sure"][line] == 0:
        return "a late token lets it send nothing"
    if wait_bounds(ring)[index] < math.inf:  # so it is the completion that has no bound
        return "its `window` can hold customers back until its timer fires again"
    uncounted = ring.active & (streams["period"] == math.inf)
    flooding = uncounted & (streams["line"] == line) & ~ring.sources.windowed
    if flooding.any() and lines["places"][line] == math.inf:
        return f"any number of customers of {named(flooding)} can stand in its line at once"

    # The reasons that lie in the other lines.
    unlimited = (np.arange(size) != line) & (lines["longest_visit"] == math.inf)
    endless = unlimited & (np.bincount(streams["line"], uncounted, size) > 0)
    if endless.any():
        return f"a visit to {named(endless)} can last any time; give it a `limit` or a `hold_time`"
    if unlimited.any():
        names = named(unlimited)
        return f"nothing is proven of how long a visit to {names} lasts; give it a `limit`"
    return (
        "while the other queues' visits are as long as they can be, its own may serve no more "
        "customers than come; let it serve more in a visit, or the others fewer"
    )
