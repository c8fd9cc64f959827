"""Proven longest waits for the customers of timers, whatever their phases.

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

from polopt.arrays.ring import UNLIMITED, Records, Ring
from polopt.arrays.times import Bools, Floats, Time
from polopt.runtime.errors import listed

_STREAM = np.dtype(
    [
        ("line", "i8"),
        ("period", "f8"),  # infinite unless a timer alone says how many customers come
        ("jitter", "f8"),
        ("batch", "f8"),
        ("window", "f8"),
        ("service", "f8"),  # the longest, like every time here
    ],
    align=True,
)

_LINE = np.dtype(
    [
        ("visits", "f8"),
        ("service", "f8"),
        ("sure", "f8"),  # K
        ("quantum", "f8"),
        ("places", "f8"),  # with the one in service
        ("longest_visit", "f8"),
        ("detour", "f8"),  # the move by which a resting server may just have passed it by
        ("shortest_gap", "f8"),  # between two events of one of its timers
        ("has_spells", "?"),  # only timers feed it, and a visit that is not full empties it
        ("stay", "f8"),
        ("demand", "f8"),  # the kernel's own
        ("seen", "f8"),
    ],
    align=True,
)

# A hold time is met to within 1e-9, so these lie safely on either side.
_LEAST_HOLD = 1 + 5e-10
_MOST_HOLD = 1 + 2e-9


def _counts(values: Records) -> Floats:
    return np.where(values == UNLIMITED, math.inf, values)


def _periods(ring: Ring) -> Floats:
    """A stream with constant gaps is a timer whose phase is unknown."""
    regular = ring.active & (ring.queues["arrival_scv"] == 0) & ~ring.sources.endless
    gaps = 1 / np.where(regular, ring.queues["event_rate"], 1.0)
    return np.where(regular & ~ring.sources.timed, gaps, ring.sources.period)


def _streams(ring: Ring) -> Records:
    """One record for each queue, silent or not."""
    queues = ring.queues
    sources = ring.sources
    streams = np.zeros(len(queues), _STREAM)
    counted = ~sources.windowed & ~(queues["geometric"] & (queues["batch"] > 1))
    streams["period"] = np.where(counted, _periods(ring), math.inf)
    streams["line"] = queues["line"]
    streams["batch"] = queues["batch"]
    streams["jitter"] = sources.jitter
    streams["window"] = _counts(sources.window)
    streams["service"] = [time.longest for time in ring.service_times]
    return streams


def _walks(ring: Ring) -> Floats:
    """The longest time from the end of each visit to the start of the next."""

    def stretch(time: Time, scv: float) -> float:
        return 1.0 if scv == 0 else time.longest / time.mean if time.mean else math.inf

    queues = ring.queues
    means = ring.walks
    if ring.stays and ring.matrix is not None:
        means = ring.matrix.max(axis=1)[ring.table]
    stretches = np.array(list(map(stretch, ring.switchover_times, queues["switchover_scv"])))
    extras = queues["release"] + np.where(queues["probe_run"] > 0, queues["probe_time"], 0.0)
    return np.asarray(means * np.where(means > 0, stretches[ring.table], 1.0) + extras[ring.table])


def _visits(ring: Ring, service: Floats, uneven: Floats) -> tuple[Floats, Floats]:
    """How many a visit is sure to serve of those who wait, and how long it can last."""
    queues = ring.queues
    limit = _counts(ring.queues["limit"])
    hold = queues["hold_time"]
    first = ~queues["finish_in_time"]
    sure = np.minimum(limit, np.maximum(np.floor(hold * _LEAST_HOLD / service) + first, 1))
    held = np.maximum(hold * _MOST_HOLD + first * service, service)
    held = np.where(uneven, held, np.floor(held / service) * service)
    most = np.minimum(limit, np.where(queues["gated"], _counts(queues["buffer"]), math.inf))
    longest = np.minimum(most * service, held)
    # Credit stays below one service only if nothing else can end a visit.
    by_credit = (longest == math.inf) & ~queues["gated"]
    longest = np.where(by_credit, queues["quantum"] + service, longest)
    timed = queues["uses_timer"]
    longest = np.where(timed, np.minimum(longest, ring.target_rotation + service), longest)
    return np.where(timed, 1.0 * queues["one_when_late"], sure), longest


def _lines(ring: Ring, streams: Records, walks: Floats) -> Records:
    """One record for each queue. `streams` are those with traffic."""
    queues = ring.queues
    size = len(ring.queues)

    def largest(values: Floats | Bools, otherwise: float = 0.0) -> Floats:
        result = np.full(size, otherwise)
        np.maximum.at(result, streams["line"], values)
        return result

    lines = np.zeros(size, _LINE)
    service = lines["service"] = largest(streams["service"])
    uneven = largest(service[streams["line"]] > queues["service"][ring.active])
    with np.errstate(divide="ignore", invalid="ignore"):
        lines["sure"], longest = _visits(ring, service, uneven)
    lines["longest_visit"] = np.where((service > 0) & (service < math.inf), longest, service)
    lines["visits"] = ring.visit_counts
    lines["quantum"] = queues["quantum"]
    lines["places"] = _counts(queues["buffer"]) + 1
    lines["detour"] = walks.max() if ring.stays else 0
    lines["shortest_gap"] = -largest(streams["jitter"] - streams["period"], -math.inf)
    emptied = ~queues["gated"] | (queues["limit"] == 1)
    lines["has_spells"] = emptied & (largest(streams["period"]) < math.inf)
    has_timer = largest(_periods(ring)[ring.active] < math.inf) > 0
    provable = has_timer & (service < math.inf) & (lines["sure"] > 0)
    lines["stay"] = np.where(provable, 0.0, math.inf)
    return lines


def _may_be_shut_out(ring: Ring) -> Bools:
    """Sources with windows that share a buffer, where one may take every place that comes free."""
    lines = ring.queues["line"]
    windowed = ring.active & ring.sources.windowed
    shared = ring.line_sums(windowed.astype(float))[lines] > 1
    return np.asarray(windowed & shared & (ring.queues["buffer"][lines] != UNLIMITED))


def wait_bounds(ring: Ring, on_completion: bool = False) -> Floats:
    """Each timer's longest wait, or its longest completion. Infinite where there is no proof."""
    timers = ring.active & (_periods(ring) < math.inf)
    bounds = np.full(len(ring.names), math.inf)
    if not timers.any() or (walks := _walks(ring)).max() == math.inf:
        return bounds
    streams = _streams(ring)
    timers &= ~_may_be_shut_out(ring)
    lines = _lines(ring, streams[ring.active], walks)
    if lines["service"].max() == math.inf or lines["stay"].min() == math.inf:
        return bounds
    from polopt.analytic.polling.bounds_kernel import longest_stays

    table = np.ascontiguousarray(ring.table, np.int64)
    longest_stays(lines, streams[ring.active], table, walks, np.zeros(1))
    stays = lines["stay"][streams["line"]]
    if on_completion:
        # A full buffer also holds back a source with a window, for a time that is not known.
        batches = np.where(ring.batch_dispersion > ring.batches, math.inf, ring.batches)
        held = ring.sources.held_back(stays, batches, _periods(ring) - ring.sources.jitter)
        buffered = ring.sources.windowed & (lines["places"][streams["line"]] < math.inf)
        return np.where(timers & ~buffered, stays + held, bounds)
    waits = np.maximum(stays - np.where(timers, streams["service"], 0.0), 0.0) + ring.lead_ins
    return np.where(timers, waits, bounds)


def why_unbounded(ring: Ring, index: int) -> str:
    """Why `wait_bounds` has no proof for a queue, as a clause with no full stop."""

    def named(where: Bools) -> str:
        return listed([ring.names[each] for each in np.flatnonzero(where)])

    streams = _streams(ring)
    walks = _walks(ring)
    own = ring.queues["line"][index]
    lines = _lines(ring, streams[ring.active], walks)
    others = np.arange(len(streams)) != own
    if _periods(ring)[index] == math.inf:
        return "it has no `period`, and a longest wait is proven only for the customers of a timer"
    if _may_be_shut_out(ring)[index]:
        return "another source with a window may keep its line's buffer full"
    if (where := ring.active & (streams["service"] == math.inf)).any():
        return (
            f"the service of {named(where)} has no longest time; give samples, or service_scv = 0"
        )
    if (where := np.bincount(ring.table, walks == math.inf, len(streams)) > 0).any():
        return f"the switchover of {named(where)} has no longest time; give samples, or an scv of 0"
    if lines["sure"][own] == 0:
        return "a late token lets it send nothing"
    if wait_bounds(ring)[index] < math.inf:
        return "its `window` can hold customers back until its timer fires again"
    uncounted = ring.active & (streams["period"] == math.inf)
    where = uncounted & (streams["line"] == own) & ~ring.sources.windowed
    if where.any() and lines["places"][own] == math.inf:
        return f"any number of customers of {named(where)} can stand in its line at once"
    unlimited = others & (lines["longest_visit"] == math.inf)
    if (where := unlimited & (np.bincount(streams["line"], uncounted, len(streams)) > 0)).any():
        return f"a visit to {named(where)} can last any time; give it a `limit` or a `hold_time`"
    if unlimited.any():
        return (
            f"nothing is proven of how long a visit to {named(unlimited)} lasts; give it a `limit`"
        )
    return (
        "while the other queues' visits are as long as they can be, its own may serve no more "
        "customers than come; let it serve more in a visit, or the others fewer"
    )
