"""Find a delay that is not queueing, such as the time that a job takes to start.

One who starts beside a free server shows its delay exactly. Of one who starts as a server becomes
free, the log shows only that its delay ended during that spell with every server busy. Turnbull's
estimate for such intervals gives the distribution: each round spreads every interval's customer
over the exact values within it, in proportion to their present masses.

Any waiting beside a free server could be called a delay. It is one only if it does not end as
services do, and if those who came while few were there had it too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from polopt.arrays.logs import Timetable
from polopt.arrays.times import Bools, Floats, Ints, Time
from polopt.fitting.counts import always, count_open
from polopt.fitting.duty import Activity
from polopt.fitting.losses import tidy_time
from polopt.fitting.parameters import DELAY, DUTY

# Starts are moved by these multiples of the margin, to see how many follow a release by chance.
_SHIFTS = (-5, -3, 3, 5)
# A timetable's shifts begin up to this share of a mean service before their first service.
_EARLY_SHIFT = 1e-3


@dataclass(frozen=True)
class Delays:
    """The delays that a log shows.

    Attributes
    ----------
    times
        The delay of each class that has one, by its place in the log.
    parts
        The part of each row's wait that was its delay; the expected part, where that is hidden.
    activity
        The log's activity, with the pause and the caps that go with these delays.
    has_queueing
        Whether some customers also waited with every server busy.
    is_independent
        Whether each delay looks like a fresh draw, which no timetable could predict.
    """

    times: dict[int, Time]
    parts: Floats
    activity: Activity
    has_queueing: bool
    is_independent: bool


class _Evidence(NamedTuple):
    """What each row shows of its delay: exactly `low`, or else above that and up to `high`."""

    is_exact: Bools
    low: Floats
    high: Floats

    def rows(self, kept: Bools | slice) -> _Evidence:
        return _Evidence(self.is_exact[kept], self.low[kept], self.high[kept])


def find_delays(activity: Activity, servers: int | None, *, in_shifts: bool) -> Delays | None:
    """Return the delays that a log shows, or None if it shows none.

    `servers` is their number if that is known. With `in_shifts` their number may change.
    """
    log = activity.log
    activity = activity.knowing(activity.fixed_pause(), {})
    on_duty = _on_duty(activity, servers, in_shifts=in_shifts)
    all_busy = _reaches(activity.busy, on_duty)
    has_queued = log.served & (log.wait > activity.tick) & _is_on(all_busy, activity.wait_ends)
    caps = _caps(activity, has_queued)
    activity = activity.knowing(activity.pause, caps)

    rarest = DELAY.rarest_in_shifts if in_shifts else DELAY.rarest
    times = {}
    parts = np.zeros(len(log))
    draws = np.zeros(len(log))
    is_exact = np.zeros(len(log), dtype=bool)
    for queue in range(len(log.names)):
        rows = log.queue == queue
        blocked = all_busy
        if queue in caps:
            blocked = _either(all_busy, _at_cap(activity, rows, caps[queue]))
        evidence = _evidence(activity, rows, blocked)
        waits = np.nan_to_num(log.wait[rows])
        if _shows_delay(waits[evidence.is_exact] > activity.tick, rarest):
            time = _turnbull(evidence)
            times[queue] = _with_few_points(time)
            parts[rows] = _expected_parts(time, evidence, waits, log.served[rows])
            draws[rows] = _drawn_parts(time, evidence, waits, log.served[rows])
            is_exact[rows] = evidence.is_exact

    seen_in_full = is_exact & (log.wait > activity.tick)
    if seen_in_full.sum() < DELAY.fewest:
        return None
    verdict = _judge(activity, parts, draws, seen_in_full, on_duty)
    if verdict == "queueing":
        return None
    has_queueing = bool(has_queued.sum() >= DUTY.fewest_passed)
    return Delays(times, parts, activity, has_queueing, is_independent=verdict == "independent")


def nearly_all_wait(activity: Activity) -> bool:
    """Return whether some class is hardly ever served at once, as if it had a delay."""
    log = activity.log
    served = np.bincount(log.queue, log.served)
    waited = np.bincount(log.queue, log.served & (log.wait > activity.tick))
    return bool((waited > DELAY.nearly_all * served).any())


# When nobody could start. Such a state is a count of 1 while it holds, and otherwise of 0.


def _on_duty(activity: Activity, servers: int | None, *, in_shifts: bool) -> Timetable:
    """Return the servers that were surely there for anyone who was ready."""
    if not in_shifts:
        return always(servers or activity.most_busy())
    timetable = activity.timetable(DUTY.idle_gap * activity.mean_service)
    # One who starts as a shift begins may have waited for that shift.
    lateness = activity.margin + _EARLY_SHIFT * activity.mean_service
    times = np.union1d(timetable.times, timetable.times + lateness)
    later = Timetable(timetable.times + lateness, timetable.counts)
    return Timetable(times, np.minimum(timetable.at(times), later.at(times)))


def _state(times: Floats, holds: Bools) -> Timetable:
    """Return a state from whether it holds from each of these times on. It keeps only changes."""
    counts = holds.astype(np.int64)
    changes = np.diff(counts, prepend=0) != 0
    return Timetable(times[changes], counts[changes])


def _reaches(busy: Timetable, limit: Timetable) -> Timetable:
    """Return the state in which the busy servers are at least as many as the limit."""
    times = np.unique(np.concatenate([[0.0], busy.times, limit.times]))
    return _state(times, busy.at(times) >= limit.at(times))


def _either(first: Timetable, second: Timetable) -> Timetable:
    """Return the state that holds while either of these does."""
    times = np.union1d(first.times, second.times)
    return _state(times, first.at(times) + second.at(times) > 0)


def _at_cap(activity: Activity, rows: Bools, cap: int) -> Timetable:
    """Return the state in which these rows hold `cap` servers."""
    return _reaches(activity.held_by(rows, activity.margin), always(cap))


def _is_on(state: Timetable, times: Floats) -> Bools:
    """Return whether a state held just before each of these instants."""
    return state.at(np.nextafter(times, -math.inf)) > 0


def _caps(activity: Activity, has_queued: Bools) -> dict[int, int]:
    """Return the highest count of each class that often waited at it, though a server was free."""
    log = activity.log
    caps: dict[int, int] = {}
    if len(log.names) == 1:
        return caps
    waited_beside_free = log.served & (log.wait > activity.tick) & ~has_queued
    for queue in range(len(log.names)):
        rows = log.queue == queue
        cap = activity.most_busy(rows)
        starts = activity.wait_ends[rows & waited_beside_free]
        was_at_cap = _is_on(_at_cap(activity, rows, cap), starts)
        if was_at_cap.sum() >= max(DUTY.fewest_passed, DELAY.capped * rows.sum()):
            caps[queue] = cap
    return caps


# The distribution


def _evidence(activity: Activity, rows: Bools, blocked: Timetable) -> _Evidence:
    """Return what a class's rows show of their delays, given when none of them could start."""
    arrival = activity.arrival[rows]
    wait = activity.log.wait[rows]
    served = activity.log.served[rows]
    ends = activity.wait_ends[rows]
    has_waited = wait > activity.tick
    is_blocked = has_waited & _is_on(blocked, ends)
    is_exact = served & (wait >= 0) & ~is_blocked
    # A server that is seldom needed seems to come on duty for its customer. Unless a release or the
    # very length of the wait shows queueing, such a wait is taken as a delay too.
    is_usual = wait <= np.quantile(np.append(wait[is_exact], 0), DELAY.usual) + activity.tick
    is_exact |= served & is_usual & ~activity.follows_release(ends)

    bounds = np.concatenate([[-math.inf], blocked.times, [math.inf]])
    spell = np.searchsorted(blocked.times, ends)
    low = np.where(is_blocked, bounds[spell] - arrival, wait)
    high = np.where(served & is_blocked, bounds[spell + 1] - arrival, math.inf)
    # One who was turned away at once, or whose wait is not known, shows nothing.
    low = np.where(has_waited, low, -math.inf)
    return _Evidence(is_exact, np.where(is_exact, wait, low), high)


def _shows_delay(has_waited: Bools, rarest: float) -> bool:
    """Return whether enough of a class's starts beside a free server followed a wait."""
    count = has_waited.sum()
    return bool(count > len(has_waited) / 2 or count >= max(DELAY.fewest, rarest * len(has_waited)))


def _turnbull(evidence: _Evidence) -> Time:
    """Return the likeliest distribution on the exact values."""
    thinned = evidence.rows(slice(None, None, int(evidence.is_exact.sum()) // DELAY.most_rows + 1))
    if thinned.low[thinned.is_exact].any():
        evidence = thinned
    values, counts = np.unique(evidence.low[evidence.is_exact], return_counts=True)
    intervals = evidence.rows(~evidence.is_exact)
    first = np.searchsorted(values, intervals.low, side="right")
    stop = np.searchsorted(values, intervals.high, side="right")
    # An interval says something only if it holds some of the values, and not all.
    is_telling = (first < stop) & (stop - first < len(values))
    first = first[is_telling]
    stop = stop[is_telling]

    masses = counts.astype(float)
    size = len(values) + 1
    for _ in range(DELAY.rounds):
        cumulative = np.append(0, np.cumsum(masses))
        shares = 1 / (cumulative[stop] - cumulative[first])
        steps = np.bincount(first, shares, size) - np.bincount(stop, shares, size)
        masses = counts + masses * np.maximum(np.cumsum(steps)[:-1], 0)
    return Time.discrete(values, masses)


def _possible_values(
    time: Time, evidence: _Evidence, waits: Floats, served: Bools
) -> tuple[Ints, Ints]:
    """Return the start and the stop of the slice of the time's values that each row allows."""
    first = np.searchsorted(time.values, evidence.low, side="right")
    stop = np.searchsorted(time.values, np.where(served, waits, math.inf), side="right")
    return first, stop


def _expected_parts(time: Time, evidence: _Evidence, waits: Floats, served: Bools) -> Floats:
    """Return the mean of each row's delay, given what the row shows. None is above its wait."""
    values = time.values
    masses = np.append(0, np.cumsum(time.weights))
    moments = np.append(0, np.cumsum(time.weights * values))
    first, stop = _possible_values(time, evidence, waits, served)
    mass = masses[stop] - masses[first]
    fallback = np.maximum(evidence.low, values[0])
    means = np.divide(moments[stop] - moments[first], mass, out=fallback, where=mass > 0)
    return np.where(evidence.is_exact, waits, np.minimum(means, waits))


def _drawn_parts(time: Time, evidence: _Evidence, waits: Floats, served: Bools) -> Floats:
    """Return a draw of each row's delay, given what the row shows.

    Unlike the means, the draws have the delay's own distribution, in a crowd as in a lull.
    """
    masses = np.append(0, np.cumsum(time.weights))
    first, stop = _possible_values(time, evidence, waits, served)
    chances = np.random.default_rng(0).random(len(waits))
    levels = masses[first] + chances * (masses[stop] - masses[first])
    draws = time.values[np.searchsorted(masses[1:-1], levels, side="right")]
    return np.where(evidence.is_exact | (stop <= first), waits, draws)


def _with_few_points(time: Time) -> Time:
    """Return nearly the same distribution on fewer values, each the mean of some neighbours."""
    values = time.values
    masses = time.weights / time.weights.sum()
    if len(values) > DELAY.points:
        # A value that holds much of the mass, as 0 may, ends up in a group of its own.
        middles = np.cumsum(masses) - masses / 2
        _, groups = np.unique(np.floor(middles * DELAY.points), return_inverse=True)
        moments = np.bincount(groups, masses * values)
        masses = np.bincount(groups, masses).astype(float)
        values = moments / masses
    return tidy_time(values, masses)


# The tests of a delay


def _judge(
    activity: Activity, parts: Floats, draws: Floats, seen_in_full: Bools, on_duty: Timetable
) -> Literal["independent", "doubtful", "queueing"]:
    """Return whether the delays look like fresh draws, like queueing, or in between.

    Where a row's delay is hidden, `parts` has its mean and `draws` has a draw of it.
    """
    queueing_share = _share_ending_at_releases(activity, seen_in_full)
    if queueing_share > DELAY.queueing:
        return "queueing"
    log = activity.log
    crowding = _present_on_arrival(activity) - on_duty.at(activity.arrival)
    counts = np.zeros(2)
    has_spells = False
    for queue in np.unique(log.queue[seen_in_full]):
        rows = log.served & (log.queue == queue)
        counts += _long_delays_of_the_quiet(draws[rows], crowding[rows], activity.margin)
        has_spells |= _comes_in_spells(parts[rows])
    long_delays, expected = counts
    if _is_clearly_below(long_delays, DELAY.quiet, expected):
        return "queueing"
    spares_the_quiet = _is_clearly_below(long_delays, DELAY.quiet_enough, expected)
    if has_spells or spares_the_quiet or queueing_share > DELAY.some_queueing:
        return "doubtful"
    return "independent"


def _present_on_arrival(activity: Activity) -> Floats:
    """Return how many others were waiting or in service as each row came."""
    departures = activity.wait_ends + np.nan_to_num(activity.log.service) + activity.pause
    present = count_open(activity.arrival, departures)
    return present.at(np.nextafter(activity.arrival, -math.inf)).astype(float)


def _long_delays_of_the_quiet(delays: Floats, present: Floats, margin: float) -> tuple[int, float]:
    """Return how many long delays the quiet had, and how many their number would lead to expect.

    The quiet are the third who found the fewest there. A long delay is at least the median of those
    above 0.
    """
    positive = delays[delays > margin / 2]
    if len(positive) == 0:
        return 0, 0.0
    median = float(np.median(positive))
    is_long = delays >= max(median - margin, median / 2)
    is_quiet = present <= np.quantile(present, 1 / 3)
    return int(is_long[is_quiet].sum()), float(is_long.mean() * is_quiet.sum())


def _is_clearly_below(count: float, share: float, expected: float) -> bool:
    """Return whether a count is under this share of what was expected, and not just by chance."""
    return count < min(share * expected, expected - DELAY.noise * math.sqrt(expected))


def _comes_in_spells(delays: Floats) -> bool:
    """Return whether each delay is clearly correlated with the next."""
    if not (delays > 0).any():
        return False
    # A few long waits, as at a change of shift, would otherwise decide the correlation alone.
    delays = np.minimum(delays, np.quantile(delays[delays > 0], DELAY.usual))
    excess = delays - delays.mean()
    variation = excess @ excess
    if variation <= DELAY.least_variation * (delays @ delays):
        return False
    correlation = excess[1:] @ excess[:-1] / variation
    return bool(correlation > DELAY.correlation + DELAY.noise / math.sqrt(len(delays)))


def _share_ending_at_releases(activity: Activity, rows: Bools) -> float:
    """Return the share of these rows' waiting that ended as a server became free, beyond chance."""
    waits = activity.log.wait[rows]

    def share_at(shift: float) -> float:
        times = activity.wait_ends[rows] + shift * activity.margin
        return float(waits @ activity.follows_release(times) / waits.sum())

    by_chance = float(np.mean([share_at(shift) for shift in _SHIFTS]))
    # Where nearly every instant follows a release, the test can show little.
    return (share_at(0) - by_chance) / max(1 - by_chance, DELAY.queueing)
