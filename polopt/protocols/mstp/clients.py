"""Recognise what makes a master's frames: a timer, a client that waits for replies, or chance.

A capture shows departures only, so each is told by its pattern in the master's visits. Requests
come in runs. Runs of one size at one interval are a timer's. Within a run, a client that keeps w
requests outstanding sends w a visit, and each a fixed `think` after the reply w places before it.
A client that pauses between its scans has runs of one size too, but keeps to no clock.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints
from polopt.protocols.mstp.traffic import Visits
from polopt.protocols.stations import MS_A_SECOND
from polopt.runtime.errors import counted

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
# Of the pauses that are tried, those within this many visits a scan of the best are as good.
_PAUSES_TRIED = 60
_EQUALLY_GOOD = 0.01


@dataclass(frozen=True)
class Scan:
    """A scan's keys, the number of the master's requests that it explains, and how it was seen."""

    points: int
    period: float | None
    outstanding: int
    think: float
    requests: int
    remark: str = ""
    pause: float = 0.0


class _Runs(NamedTuple):
    """Each run's first and last visit, and its requests."""

    first: Ints
    last: Ints
    sizes: Ints

    @classmethod
    def of(cls, visits: Visits, breaks: Bools) -> _Runs:
        """`breaks` says, of each two visits in a row with requests, whether a run ends between."""
        busy = np.flatnonzero(visits.requests)
        opens = np.flatnonzero(np.append(True, breaks))
        sizes = np.add.reduceat(visits.requests[busy], opens)
        return cls(busy[opens], busy[np.append(opens[1:], 0) - 1], sizes)

    def only(self, kept: Bools) -> _Runs:
        return _Runs(self.first[kept], self.last[kept], self.sizes[kept])

    def visits(self) -> Ints:
        return np.concatenate([*map(np.arange, self.first, self.last + 1)])


class _Window(NamedTuple):
    outstanding: int
    think: float
    is_clear: bool  # whether chance is ruled out


def _silences(visits: Visits) -> Floats:
    """The time from each visit with requests to the next."""
    busy = np.flatnonzero(visits.requests)
    return visits.began[busy[1:]] - visits.served[busy[:-1]]


def _commonest(counts: Ints) -> int:
    return int(np.bincount(counts).argmax())


def _think_bounds(visits: Visits, runs: _Runs, window: int) -> tuple[Floats, Floats]:
    """For each request, the times after the reply that freed its place at which the master last
    had room for it and did not send it, and at which it did."""
    firsts = np.cumsum(visits.requests) - visits.requests
    chances = visits.served[visits.sent < visits.limit]
    lows = []
    highs = []
    for first, last in zip(runs.first, runs.last, strict=True):
        counts = np.minimum(visits.requests[first : last + 1], window)
        places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        own = np.repeat(firsts[first : last + 1], counts) + places
        freed = visits.answered[own[:-window]]
        asked = visits.asked[own[window:]]
        missed = np.append(-math.inf, chances)[np.searchsorted(chances, asked)]
        lows.append(np.maximum(missed - freed, 0))
        highs.append(asked - freed)
    return np.concatenate(lows), np.concatenate(highs)


def _window(visits: Visits, runs: _Runs) -> _Window | None:
    """The window and the think time that explain the runs, if one number of requests is usual."""
    counts = visits.requests[runs.visits()]
    unfinished = np.setdiff1d(runs.visits(), runs.last)
    sending = visits.requests[unfinished][visits.requests[unfinished] > 0]
    if not sending.size or (sending == _commonest(sending)).mean() < _MOST:
        return None
    window = _commonest(sending)
    if window == visits.limit > 1 and (counts > 0).mean() >= _EXPLAINED:
        return _Window(window, 0.0, True)  # the limit holds it back, and hides any think time
    lows, highs = _think_bounds(visits, runs, window)
    if not lows.size:
        return None
    edges = np.unique(np.concatenate([lows, highs]))
    trials = edges + _LOW_IN_ITS_RANGE * np.diff(edges, append=edges[-1])
    explained = np.searchsorted(np.sort(lows), trials) - np.searchsorted(np.sort(highs), trials)
    is_clear = bool(explained.max() >= _EXPLAINED * len(lows))
    if is_clear or (counts > 0).mean() >= _MOST:
        return _Window(window, float(trials[explained.argmax()]), is_clear)
    pauses = (lows + highs) / 2
    regular = (counts == 0).mean() > 1 / 2 and pauses.var() < _REGULAR_SCV * pauses.mean() ** 2
    return _Window(window, float(np.median(pauses)), bool(regular))


def _keeps_time(visits: Visits, starts: Floats, firings: Floats | None = None) -> bool:
    """Whether runs start by a clock, which fired so often before each; by default, once more.
    Those of a client that pauses after a reply drift."""
    firings = np.arange(len(starts), dtype=float) if firings is None else firings
    drift = starts - np.interp(firings, firings[[0, -1]], starts[[0, -1]])
    return bool(np.ptp(drift) <= 2 * np.diff(visits.began).max())


def _period(visits: Visits, runs: _Runs, points: int) -> float | None:
    """The interval between the runs, if they keep to one."""
    starts = visits.began[runs.first]
    gaps = np.diff(starts)
    rotations = np.diff(visits.began)
    if len(gaps) < (2 if points >= _LONG_RUN else _GAPS_OF_A_TIMER):
        return None
    usual = float(np.median(gaps))
    # A run starts at the first visit after its timer fires, so up to a rotation late.
    slack = max(_STRAY * usual / 2, min(np.quantile(rotations, _EXPLAINED), 2 * _STRAY * usual))
    regular = np.abs(gaps - usual) <= slack
    if regular.mean() < _MOST or usual < _ROTATIONS_A_PERIOD * np.median(rotations):
        return None
    if slack > _STRAY * usual:  # so loose a match needs the starts to keep to a clock as well
        return float(gaps.mean()) if _keeps_time(visits, starts) else None
    return float(gaps[np.abs(gaps - usual) < usual / 2].mean())


def _scans_in(runs: _Runs, points: int) -> Floats:
    """How many scans each run holds. One that is slow to end runs into the next."""
    return np.maximum(np.rint(runs.sizes / points), 1)


def _timed_scan(
    visits: Visits, runs: _Runs, points: int, period: float, requests: int, remark: str
) -> Scan:
    window = _window(visits, runs)
    if window is None or window.outstanding == visits.limit > 1 or window.outstanding >= points:
        return Scan(points, period, points, 0.0, requests, remark)
    return Scan(points, period, window.outstanding, window.think, requests, remark)


def _seconds(visits: Visits, runs: _Runs) -> str:
    start = visits.began[runs.first[0]]
    end = visits.served[runs.last[-1]]
    return f"{start / MS_A_SECOND:.0f} s and {end / MS_A_SECOND:.0f} s"


def _timer(visits: Visits, pause: int, duration: float) -> Scan | None:
    breaks = np.diff(np.flatnonzero(visits.requests)) > pause + 1
    silences = _silences(visits)
    if not breaks.any():
        return None
    # Quicker rotations also leave more visits empty, but then the silences are no longer.
    if not breaks.all() and np.median(silences[breaks]) < 2 * np.median(silences[~breaks]):
        return None
    runs = _Runs.of(visits, breaks)
    points = int(np.median(np.repeat(runs.sizes, runs.sizes)))
    whole = runs.sizes > points / 2
    cut_off = runs.sizes[~whole & ((runs.first <= 1) | (runs.last >= len(visits) - 2))]
    runs = runs.only(whole)
    inner = runs.sizes[(runs.first > 0) & (runs.last < len(visits) - 1)]
    if not inner.size or (np.abs(inner - points) <= _STRAY * points).mean() < _MOST:
        return None
    points = int(np.quantile(inner, 1 - _MOST, method="higher"))  # other requests only add to it
    if (period := _period(visits, runs, points)) is None:
        return None
    requests = int(np.minimum(runs.sizes, points * _scans_in(runs, points)).sum() + cut_off.sum())
    if len(runs.sizes) <= _GAPS_OF_A_TIMER and requests < _MOST * visits.requests.sum():
        return None  # among so many other requests, a few runs can be alike by chance
    scans = requests / points
    if scans >= _ALWAYS * duration / period - 1:
        return _timed_scan(visits, runs, points, period, requests, "")
    remark = (
        f"Its timer of {period / MS_A_SECOND:.3g} s ran for only part of the stretch, between "
        f"{_seconds(visits, runs)}, so scan_period is longer: the mean time between its scans."
    )
    return _timed_scan(visits, runs, points, duration / scans, requests, remark)


def _waiting_client(visits: Visits, duration: float) -> Scan | None:
    """A client that is always at work, or one that works for a few long spells."""
    silences = _silences(visits)
    skipped = np.diff(np.flatnonzero(visits.requests)) > 1
    runs = _Runs.of(visits, skipped & (silences > _SILENCES_TO_END_A_SPELL * np.median(silences)))
    runs = runs.only(runs.sizes >= _REQUESTS_OF_A_SPELL)
    window = _window(visits, runs) if runs.sizes.size else None
    if window is None or not window.is_clear:
        return None
    outstanding, think, _ = window
    requests = int(np.minimum(visits.requests[runs.visits()], outstanding).sum())
    if requests < visits.requests.sum() / 2:
        return None
    working = (visits.served[runs.last] - visits.began[runs.first]).sum()
    if working >= _ALWAYS * duration:
        return Scan(outstanding, None, outstanding, think, requests)
    spells = len(runs.sizes)
    few = spells <= _GAPS_OF_A_TIMER and requests >= _ALWAYS * visits.requests.sum()
    if outstanding == visits.limit and not few:
        return None  # large random bursts, let out at the limit, look just the same
    remark = (
        f"It read without a break in {counted(spells, 'spell')}, "
        f"between {_seconds(visits, runs)}. "
        "The model repeats that as a scan, as often as the stretch held one; --between can fit a "
        "spell alone."
    )
    return _timed_scan(visits, runs, round(requests / spells), duration / spells, requests, remark)


def _skipped(visits: Visits) -> Ints:
    """The empty visits after each one with requests. Another frame may have taken a turn too."""
    return np.diff(np.cumsum(visits.sent == 0)[visits.requests > 0])


def _pause(visits: Visits, scans: float, longest: float) -> float:
    """The pause after each of so many scans that makes the master skip as many visits as it did.
    A pause that is shorter than the token's absence skips none."""
    busy = np.flatnonzero(visits.requests)
    away = np.append(0, np.cumsum(visits.began[1:] - visits.served[:-1]))
    pauses = np.linspace(0, longest, _PAUSES_TRIED + 1)[1:]
    expected = [(np.searchsorted(away, away[busy] + pause) - busy - 1).mean() for pause in pauses]
    errors = np.abs(scans * np.array(expected) - _skipped(visits).sum())
    return float(np.median(pauses[errors <= errors.min() + _EQUALLY_GOOD * scans]))


def _pausing_client(visits: Visits, duration: float) -> tuple[Scan | None, bool]:
    """A client that reads a few points, pauses and starts again, throughout the stretch; and
    whether it is too regular for chance. Where rotations are longer than its pause its scans merge,
    so their size is the median run's."""
    breaks = _skipped(visits) > 0
    runs = _Runs.of(visits, breaks)
    silences = _silences(visits)[breaks]
    if len(silences) < _GAPS_OF_A_TIMER:
        return None, False
    sizes = runs.sizes[1:-1]
    window = _window(visits, runs)
    points = round(float(np.median(sizes)))
    if window is None or points < _VISITS_OF_A_SCAN * window.outstanding:
        return None, False
    at_work = visits.served[runs.last[-1]] - visits.began[runs.first[0]] + 2 * silences.mean()
    firings = np.cumsum(_scans_in(runs, points))[:-1]
    if at_work < _ALWAYS * duration or _keeps_time(visits, visits.began[runs.first[1:]], firings):
        return None, False
    # Random requests make more short runs than long ones.
    is_clear = (sizes < _SHORT_RUN * points).mean() <= _FEW
    is_clear &= silences.var() <= _REGULAR_SCV * silences.mean() ** 2
    points = round(float(sizes[np.rint(sizes / points) <= 1].mean()))
    requests = int(np.minimum(visits.requests, window.outstanding).sum())
    pause = _pause(visits, requests / points, float(silences.max()))
    scan = Scan(points, None, window.outstanding, window.think, requests, pause=pause)
    return scan, bool(is_clear)


def possible_scans(visits: Visits, duration: float) -> list[Scan | None]:
    """The scans that could make most of a master's requests over `duration` ms, the likeliest
    first. None stands for requests that come at random."""
    if np.count_nonzero(visits.requests) < _ROTATIONS_A_PERIOD:
        return [None]
    timers = [scan for pause in _PAUSES if (scan := _timer(visits, pause, duration))]
    timer = max(timers, key=lambda scan: scan.points, default=None)
    (pausing, is_clear) = _pausing_client(visits, duration)
    busy = visits.requests > 0
    likely = (
        is_clear and busy.mean() > 1 / 2 and pausing,  # a longer pause may be a drifting timer's
        timer and (timer.points > 1 or _keeps_time(visits, visits.began[busy])) and timer,
        _waiting_client(visits, duration),
        timer,
        is_clear and pausing,
    )
    return [*dict.fromkeys([*(scan for scan in likely if isinstance(scan, Scan)), None, pausing])]


def may_wait_or_queue(visits: Visits, scan: Scan | None) -> bool:
    """Whether its requests come in full visits one after another, as those of both a waiting
    client and a full queue do. Random requests must do so more often, to rule out chance."""
    full = (visits.sent == visits.limit) & (visits.requests > 0)
    followed = int((full[:-1] & (visits.requests[1:] > 0)).sum())
    share = followed * visits.limit / max(int(visits.requests.sum()), 1)
    if scan is None:
        return followed >= _BURSTS_TO_JUDGE and share >= (_MOST if visits.limit == 1 else 1 / 2)
    return scan.outstanding >= visits.limit and share >= 1 - _MOST


def _random_burst(visits: Visits, rate: float) -> float:
    """Frames a burst. Bursts are Poisson, so after a visit that emptied the queue the next one
    is empty with probability exp(-rate x absence / burst)."""
    emptied = visits.sent[:-1] < visits.limit
    if visits.limit == 1 or not emptied.any():
        return 1.0
    empty = float((visits.sent[1:][emptied] == 0).mean())
    absence = float((visits.began[1:] - visits.served[:-1])[emptied].mean())
    return max(round(rate * absence / -math.log(empty), 1), 1.0) if 0 < empty < 1 else 1.0


def arrival_keys(visits: Visits, duration: float) -> dict[str, float | str]:
    """For frames that are no scan: regular bursts where they clearly are, or else random ones."""
    starts = visits.began[1:][(visits.sent[1:] > 0) & (visits.sent[:-1] == 0)]
    gaps = np.diff(starts)
    frames = int(visits.sent.sum())
    apart = _ROTATIONS_A_PERIOD * duration / len(visits)
    if len(gaps) >= _BURSTS_TO_JUDGE and gaps.mean() > apart:
        scv = float(gaps.var() / gaps.mean() ** 2)
        burst = max(round(frames / len(starts), 1), 1.0)
        if scv < _REGULAR_SCV and abs(burst - round(burst)) <= _STRAY / 2:
            return {"arrival_scv": round(scv, 2), "burst": round(burst), "burst_dist": "fixed"}
        if scv < _REGULAR_SCV:
            return {"arrival_scv": round(scv, 2), "burst": burst}
    return {"burst": _random_burst(visits, frames / duration)}
