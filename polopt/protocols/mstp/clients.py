"""Recognise what makes a master's frames: a timer, a client that waits for replies, or chance.

A capture shows departures only, so each is told by its pattern in the master's visits. Requests
come in runs. Runs of one size at one interval are a timer's. Within a run, a client that keeps w
requests outstanding sends w a visit, and each a fixed `think` after the reply w places before it.
A client that pauses between its scans has runs of one size too, but keeps to no clock.

A visit is busy if it has a request, and a silence is the time between two busy visits. The number w
is the client's window. Times are in ms, and `duration` is that of the stretch being fitted.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints
from polopt.protocols.mstp.traffic import Visits
from polopt.runtime.errors import counted
from polopt.runtime.units import MS_A_SECOND

# Runs are split at more than this many visits with no request. Each value is tried in turn.
_PAUSES = (16, 8, 4, 2, 0)
# A pattern is there if this share of the runs, gaps or visits keep to it.
_MOST = 0.75
# How far a timer's gaps and sizes may stray: a share of the usual one.
_STRAY = 0.2
# Fewer gaps than this can look regular by chance, unless the runs are long.
_GAPS_OF_A_TIMER = 5
_LONG_RUN = 10
# With a shorter period than this many rotations, a timer's runs merge.
_ROTATIONS_A_PERIOD = 3
# A fixed think time must explain this share of the requests, which a busy random source does not.
_EXPLAINED = 0.97
# Or, where the client sits out most visits, its pauses must vary less than this scv.
_REGULAR_SCV = 0.25
# Visits only bound a think time. It is put this far up its range, since most clients are prompt.
_LOW_IN_ITS_RANGE = 0.1
# A client's spell of work holds this many requests, and ends at so many of its usual silences.
_REQUESTS_OF_A_SPELL = 20
_SILENCES_TO_END_A_SPELL = 4
# A client or a timer that is at work for this share of the stretch is taken never to stop.
_ALWAYS = 0.9
_BURSTS_TO_JUDGE = 10
# A pausing client's scans last this many visits, and few of its runs are under this part of one.
_VISITS_OF_A_SCAN = 2
_SHORT_RUN = 0.6
_FEW = 0.1
# Or it resumes after an empty visit this many times as often as a random stream could, and by this
# many standard deviations of chance.
_SOONER = 1.5
_DEVIATIONS = 4.0
# A pause explains the skipped visits if it is within this many visits a scan of their number.
_EQUALLY_GOOD = 0.01


@dataclass(frozen=True)
class Scan:
    """A scan's keys, the number of the master's requests that it explains, and how it was seen."""

    points: int
    period: float | None  # None if each scan follows the last
    outstanding: int
    think: float
    requests: int
    remark: str = ""
    pause: float = 0.0


class _Runs(NamedTuple):
    """Runs of requests: the first and last visit of each, and its number of requests."""

    first: Ints
    last: Ints
    sizes: Ints

    @classmethod
    def of(cls, visits: Visits, breaks: Bools) -> _Runs:
        """Cut the busy visits into runs. `breaks` says whether a run ends at each silence."""
        busy = np.flatnonzero(visits.requests)
        opens = np.flatnonzero(np.append(True, breaks))
        closes = np.append(opens[1:], len(busy)) - 1
        sizes = np.add.reduceat(visits.requests[busy], opens)
        return cls(busy[opens], busy[closes], sizes)

    def only(self, kept: Bools) -> _Runs:
        return _Runs(self.first[kept], self.last[kept], self.sizes[kept])

    def visits(self) -> Ints:
        """Return the number of every visit within a run, busy or not."""
        bounds = zip(self.first, self.last, strict=True)
        return np.concatenate([np.arange(first, last + 1) for first, last in bounds])


class _Window(NamedTuple):
    """How many requests a client keeps outstanding, and how long it thinks after a reply."""

    outstanding: int
    think: float
    is_clear: bool  # whether chance is ruled out


def _silences(visits: Visits) -> Floats:
    """Return the time from each busy visit's last reply to the start of the next busy visit."""
    busy = np.flatnonzero(visits.requests)
    return visits.began[busy[1:]] - visits.served[busy[:-1]]


def _think_bounds(visits: Visits, runs: _Runs, window: int) -> tuple[Floats, Floats]:
    """Return the least and the most think time that would explain each request.

    Both count from the reply that freed its place. The least runs until the master last had room
    for the request and did not send it, and the most until it did.
    """
    first_requests = np.cumsum(visits.requests) - visits.requests  # of each visit, by number
    unused_chances = visits.served[visits.sent < visits.limit]
    lows = []
    highs = []
    for first, last in zip(runs.first, runs.last, strict=True):
        # The client's own requests are taken to be the first `window` of each visit.
        counts = np.minimum(visits.requests[first : last + 1], window)
        places_in_visit = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        requests = np.repeat(first_requests[first : last + 1], counts) + places_in_visit
        freed = visits.answered[requests[:-window]]
        asked = visits.asked[requests[window:]]
        last_unused = np.append(-math.inf, unused_chances)[np.searchsorted(unused_chances, asked)]
        lows.append(np.maximum(last_unused - freed, 0))
        highs.append(asked - freed)
    return np.concatenate(lows), np.concatenate(highs)


def _best_think(lows: Floats, highs: Floats) -> tuple[float, int]:
    """Return the think time that lies within most of these bounds, and within how many."""
    edges = np.unique(np.concatenate([lows, highs]))
    trials = edges + _LOW_IN_ITS_RANGE * np.diff(edges, append=edges[-1])
    explained = np.searchsorted(np.sort(lows), trials) - np.searchsorted(np.sort(highs), trials)
    return float(trials[explained.argmax()]), int(explained.max())


def _usual_requests(visits: Visits, runs: _Runs) -> int | None:
    """Return the number of requests in most busy visits of the runs, if one number is usual."""
    # A run's last visit takes only what is left, so it says nothing of the window.
    counts = visits.requests[np.setdiff1d(runs.visits(), runs.last)]
    counts = counts[counts > 0]
    if not counts.size:
        return None
    commonest = int(np.bincount(counts).argmax())
    if (counts == commonest).mean() < _MOST:
        return None
    return commonest


def _window(visits: Visits, runs: _Runs) -> _Window | None:
    """Return the window and think time that explain the runs, if there are any."""
    window = _usual_requests(visits, runs)
    if window is None:
        return None
    is_busy = visits.requests[runs.visits()] > 0
    if window == visits.limit > 1 and is_busy.mean() >= _EXPLAINED:
        return _Window(window, 0.0, is_clear=True)  # the limit holds it back, and hides any think
    lows, highs = _think_bounds(visits, runs, window)
    if not lows.size:
        return None
    think, explained = _best_think(lows, highs)
    is_clear = explained >= _EXPLAINED * len(lows)
    if is_clear or is_busy.mean() >= _MOST:
        return _Window(window, think, is_clear)
    # No one think time fits, but a client that sits out most visits may still pause regularly.
    pauses = (lows + highs) / 2
    sits_out = (~is_busy).mean() > 1 / 2
    is_regular = sits_out and pauses.var() < _REGULAR_SCV * pauses.mean() ** 2
    return _Window(window, float(np.median(pauses)), bool(is_regular))


def _keeps_time(visits: Visits, starts: Floats, firings: Floats | None = None) -> bool:
    """Return whether runs with these start times keep to a clock, within two rotations.

    Those of a client that pauses after a reply drift. `firings` is how often the clock had fired
    before each run; by default it fires once a run.
    """
    if firings is None:
        firings = np.arange(len(starts), dtype=float)
    by_the_clock = np.interp(firings, firings[[0, -1]], starts[[0, -1]])
    longest_rotation = visits.rotations.max(initial=0)
    return bool(np.ptp(starts - by_the_clock) <= 2 * longest_rotation)


def _period(visits: Visits, runs: _Runs, points: int) -> float | None:
    """Return the interval between runs of `points` requests, if they keep to one."""
    starts = visits.began[runs.first]
    gaps = np.diff(starts)
    rotations = visits.rotations
    gaps_needed = 2 if points >= _LONG_RUN else _GAPS_OF_A_TIMER
    if len(gaps) < gaps_needed or not rotations.size:
        return None
    usual = float(np.median(gaps))
    # A run starts at the first visit after its timer fires, so up to a rotation late.
    long_rotation = np.quantile(rotations, _EXPLAINED)
    slack = max(_STRAY * usual / 2, min(long_rotation, 2 * _STRAY * usual))
    strays = np.abs(gaps - usual)
    if (strays <= slack).mean() < _MOST or usual < _ROTATIONS_A_PERIOD * np.median(rotations):
        return None
    if slack > _STRAY * usual:  # so loose a match needs the starts to keep to a clock as well
        return float(gaps.mean()) if _keeps_time(visits, starts) else None
    return float(gaps[strays < usual / 2].mean())


def _scans_in(runs: _Runs, points: int) -> Floats:
    """Return how many scans each run holds. One that is slow to end runs into the next."""
    return np.maximum(np.rint(runs.sizes / points), 1)


def _timed_scan(
    visits: Visits, runs: _Runs, points: int, period: float, requests: int, remark: str
) -> Scan:
    """Return a scan with this period, and with a window if the runs show one."""
    window = _window(visits, runs)
    # Where the limit or the scan's own size explains the visits, the whole scan is queued at once.
    if window is None or window.outstanding == visits.limit > 1 or window.outstanding >= points:
        return Scan(points, period, points, 0.0, requests, remark)
    return Scan(points, period, window.outstanding, window.think, requests, remark)


def _span_text(visits: Visits, runs: _Runs) -> str:
    """Return when the runs begin and end, as words to follow "between" in a remark."""
    start = visits.began[runs.first[0]]
    end = visits.served[runs.last[-1]]
    return f"{start / MS_A_SECOND:.0f} s and {end / MS_A_SECOND:.0f} s"


def _runs_between_pauses(visits: Visits, pause: int) -> _Runs | None:
    """Cut the requests into runs at more than `pause` empty visits, if those are true pauses."""
    breaks = np.diff(np.flatnonzero(visits.requests)) > pause + 1
    if not breaks.any():
        return None
    silences = _silences(visits)
    # Quicker rotations also leave more visits empty, but then the silences are no longer.
    if not breaks.all() and np.median(silences[breaks]) < 2 * np.median(silences[~breaks]):
        return None
    return _Runs.of(visits, breaks)


def _scan_size(visits: Visits, runs: _Runs, typical_size: int) -> int | None:
    """Return the requests in one scan, if most runs are of about the typical size."""
    # A run at either end of the stretch may have been cut short.
    sizes = runs.sizes[(runs.first > 0) & (runs.last < len(visits) - 1)]
    if not sizes.size or (np.abs(sizes - typical_size) <= _STRAY * typical_size).mean() < _MOST:
        return None
    return int(np.quantile(sizes, 1 - _MOST, method="higher"))  # other requests only add to it


def _timer(visits: Visits, pause: int, duration: float) -> Scan | None:
    """Return the scan of a timer, if runs split at `pause` have one size and one interval."""
    all_runs = _runs_between_pauses(visits, pause)
    if all_runs is None:
        return None
    # This is the size of the run that a typical request is in, so stray requests count for little.
    typical_size = int(np.median(np.repeat(all_runs.sizes, all_runs.sizes)))
    is_whole = all_runs.sizes > typical_size / 2
    runs = all_runs.only(is_whole)
    points = _scan_size(visits, runs, typical_size)
    if points is None:
        return None
    period = _period(visits, runs, points)
    if period is None:
        return None

    at_an_end = (all_runs.first <= 1) | (all_runs.last >= len(visits) - 2)
    in_cut_runs = all_runs.sizes[~is_whole & at_an_end].sum()
    in_whole_runs = np.minimum(runs.sizes, points * _scans_in(runs, points)).sum()
    requests = int(in_whole_runs + in_cut_runs)
    if len(runs.sizes) <= _GAPS_OF_A_TIMER and requests < _MOST * visits.requests.sum():
        return None  # among so many other requests, a few runs can be alike by chance

    scans = requests / points
    firings = duration / period
    if scans > firings + 1:  # the long runs then hold other requests too
        requests = round(points * firings)
    if scans >= _ALWAYS * firings - 1:
        return _timed_scan(visits, runs, points, period, requests, remark="")
    remark = (
        f"Its timer of {period / MS_A_SECOND:.3g} s ran for only part of the stretch, between "
        f"{_span_text(visits, runs)}, so scan_period is longer: the mean time between its scans."
    )
    return _timed_scan(visits, runs, points, duration / scans, requests, remark)


def _spells(visits: Visits) -> _Runs:
    """Return a client's long spells of work, which only an unusually long silence ends."""
    silences = _silences(visits)
    skips_a_visit = np.diff(np.flatnonzero(visits.requests)) > 1
    is_long = silences > _SILENCES_TO_END_A_SPELL * np.median(silences)
    runs = _Runs.of(visits, skips_a_visit & is_long)
    return runs.only(runs.sizes >= _REQUESTS_OF_A_SPELL)


def _waiting_client(visits: Visits, duration: float) -> Scan | None:
    """Return the scan of a client that waits for replies, always or for a few long spells."""
    runs = _spells(visits)
    if not runs.sizes.size:
        return None
    window = _window(visits, runs)
    if window is None or not window.is_clear:
        return None
    outstanding = window.outstanding
    requests = int(np.minimum(visits.requests[runs.visits()], outstanding).sum())
    if requests < visits.requests.sum() / 2:
        return None
    time_at_work = (visits.served[runs.last] - visits.began[runs.first]).sum()
    if time_at_work >= _ALWAYS * duration:
        # It never stops, so the length of its scan cannot be seen. One window stands for it.
        return Scan(outstanding, None, outstanding, window.think, requests)
    spells = len(runs.sizes)
    few_spells_hold_all = spells <= _GAPS_OF_A_TIMER and requests >= _ALWAYS * visits.requests.sum()
    if outstanding == visits.limit and not few_spells_hold_all:
        return None  # large random bursts, let out at the limit, look just the same
    remark = (
        f"It read without a break in {counted(spells, 'spell')}, "
        f"between {_span_text(visits, runs)}. "
        "The model repeats that as a scan, as often as the stretch held one; --between can fit a "
        "spell alone."
    )
    return _timed_scan(visits, runs, round(requests / spells), duration / spells, requests, remark)


def _skipped(visits: Visits) -> Ints:
    """Return the number of empty visits in each silence.

    A visit with some other frame is not empty, since that frame may have taken the turn.
    """
    return np.diff(np.cumsum(visits.sent == 0)[visits.requests > 0])


def _pause(visits: Visits, scans: float, longest: float) -> float:
    """Return the pause after each of so many scans that explains the visits that were skipped.

    It is at most `longest`. A pause that is shorter than the token's absence skips no visit.
    """
    busy = np.flatnonzero(visits.requests)
    # The total time for which the token has been away, at the start of each visit.
    time_away = np.append(0, np.cumsum(visits.absences))

    def skips_a_scan(pause: int) -> float:
        next_visits = np.searchsorted(time_away, time_away[busy] + pause)
        return float((next_visits - busy - 1).mean())

    # The skips grow in steps with the pause, so a range of pauses explains them. Take its middle.
    measured = _skipped(visits).sum() / scans
    pauses = range(math.ceil(longest))
    lowest = bisect_left(pauses, measured - _EQUALLY_GOOD, key=skips_a_scan)
    highest = bisect_right(pauses, measured + _EQUALLY_GOOD, key=skips_a_scan)
    return (lowest + highest) / 2


def _resumes_too_soon(visits: Visits, duration: float) -> bool:
    """Return whether requests follow an empty visit far more often than random ones would.

    An empty visit shows an empty queue. A Poisson stream then has a request by the next visit with
    probability 1 - exp(-rate x absence), and one of bursts less often still. A client that only
    pauses is back much sooner, however its scans merge where the rotations are long.
    """
    after_empty = (visits.sent[:-1] == 0) & visits.is_unbroken
    rate = visits.requests.sum() / duration
    expected = -np.expm1(-rate * visits.absences[after_empty]).sum()
    resumed = np.count_nonzero(visits.requests[1:][after_empty])
    return bool(resumed > max(_SOONER * expected, expected + _DEVIATIONS * math.sqrt(expected)))


def _pausing_client(visits: Visits, duration: float) -> tuple[Scan | None, bool]:
    """Return the scan of a client that reads, pauses and starts again, throughout the stretch.

    With it comes whether the pattern is too regular for chance.
    """
    breaks = _skipped(visits) > 0
    runs = _Runs.of(visits, breaks)
    silences = _silences(visits)[breaks]
    if len(silences) < _GAPS_OF_A_TIMER:
        return None, False
    sizes = runs.sizes[1:-1]
    window = _window(visits, runs)
    # Where rotations are longer than its pause its scans merge, so their size is the median run's.
    median_size = round(float(np.median(sizes)))
    if window is None or median_size < _VISITS_OF_A_SCAN * window.outstanding:
        return None, False

    # The stretch may begin and end within a pause.
    time_at_work = visits.served[runs.last[-1]] - visits.began[runs.first[0]] + 2 * silences.mean()
    if time_at_work < _ALWAYS * duration:
        return None, False
    firings = np.cumsum(_scans_in(runs, median_size))[:-1]
    if _keeps_time(visits, visits.began[runs.first[1:]], firings):
        return None, False  # that is a timer

    # Random requests make more short runs than long ones.
    few_short_runs = (sizes < _SHORT_RUN * median_size).mean() <= _FEW
    regular_silences = silences.var() <= _REGULAR_SCV * silences.mean() ** 2
    single_scans = sizes[np.rint(sizes / median_size) <= 1]
    # This is the size of the run that a typical request is in, so broken runs count for little.
    points = round(float(np.median(np.repeat(single_scans, single_scans))))
    requests = int(np.minimum(visits.requests, window.outstanding).sum())
    pause = _pause(visits, requests / points, float(silences.max()))
    scan = Scan(points, None, window.outstanding, window.think, requests, pause=pause)
    is_regular = bool(few_short_runs and regular_silences)
    return scan, is_regular or (window.is_clear and _resumes_too_soon(visits, duration))


def _largest_timer(visits: Visits, duration: float) -> Scan | None:
    """Return the largest timed scan that any of the `_PAUSES` shows."""
    timers = [_timer(visits, pause, duration) for pause in _PAUSES]
    scans = [scan for scan in timers if scan is not None]
    return max(scans, key=lambda scan: scan.points, default=None)


def possible_scans(visits: Visits, duration: float) -> list[Scan | None]:
    """Return the scans that could make most of a master's requests, the likeliest first.

    None stands for requests that come at random, and is always among them.
    """
    if np.count_nonzero(visits.requests) < _ROTATIONS_A_PERIOD:
        return [None]
    timer = _largest_timer(visits, duration)
    pausing, pausing_is_clear = _pausing_client(visits, duration)
    waiting = _waiting_client(visits, duration)
    busy = visits.requests > 0

    ranked: list[Scan | None] = []
    if pausing_is_clear and busy.mean() > 1 / 2:  # a longer pause may be a drifting timer's
        ranked.append(pausing)
    # Single requests that drift are likelier a waiting client's than a timer's.
    if timer and (timer.points > 1 or _keeps_time(visits, visits.began[busy])):
        ranked.append(timer)
    if waiting:
        ranked.append(waiting)
    if timer:
        ranked.append(timer)
    if pausing_is_clear:
        ranked.append(pausing)
    ranked += [None, pausing]
    return list(dict.fromkeys(ranked))  # each keeps only its first place


def may_wait_or_queue(visits: Visits, scan: Scan | None) -> bool:
    """Return whether a master's requests come in full visits, one after another.

    Those of both a waiting client and a full queue do, so the capture cannot tell which it has.
    """
    full = (visits.sent == visits.limit) & (visits.requests > 0)
    followed = int((full[:-1] & (visits.requests[1:] > 0)).sum())  # by another busy visit
    share = followed * visits.limit / max(int(visits.requests.sum()), 1)
    if scan is not None:
        return scan.outstanding >= visits.limit and share >= 1 - _MOST
    # Random requests must do so more often, to rule out chance.
    share_needed = _MOST if visits.limit == 1 else 1 / 2
    return followed >= _BURSTS_TO_JUDGE and share >= share_needed


def _random_burst(visits: Visits, rate: float) -> float:
    """Return the mean frames in a burst, for frames that come at this rate in Poisson bursts.

    After a visit that emptied the queue, the next one is empty with probability
    exp(-rate x absence / burst), where the absence is the time for which the token is away.
    """
    emptied = (visits.sent[:-1] < visits.limit) & visits.is_unbroken
    if visits.limit == 1 or not emptied.any():
        return 1.0
    empty_share = float((visits.sent[1:][emptied] == 0).mean())
    if not 0 < empty_share < 1:
        return 1.0
    absence = float(visits.absences[emptied].mean())
    burst = rate * absence / -math.log(empty_share)
    return max(round(burst, 1), 1.0)


def arrival_keys(visits: Visits, duration: float) -> dict[str, float | str]:
    """Return the keys for frames that are no scan: regular bursts if clear, or else random ones."""
    opens_burst = (visits.sent[1:] > 0) & (visits.sent[:-1] == 0)
    starts = visits.began[1:][opens_burst]
    gaps = np.diff(starts)
    frames = int(visits.sent.sum())
    shortest_visible_gap = _ROTATIONS_A_PERIOD * duration / len(visits)
    if len(gaps) >= _BURSTS_TO_JUDGE and gaps.mean() > shortest_visible_gap:
        scv = float(gaps.var() / gaps.mean() ** 2)
        burst = max(round(frames / len(starts), 1), 1.0)
        if scv < _REGULAR_SCV and abs(burst - round(burst)) <= _STRAY / 2:
            return {"arrival_scv": round(scv, 2), "burst": round(burst), "burst_dist": "fixed"}
        if scv < _REGULAR_SCV:
            return {"arrival_scv": round(scv, 2), "burst": burst}
    return {"burst": _random_burst(visits, frames / duration)}
