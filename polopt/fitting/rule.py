"""The rule in use, from who was taken when several classes waited.

Each such choice shows how long the first of each class had waited. The plainest rule that explains
the choices is taken: first come, first served; a strict order; tiers; slopes; or head starts. If
the time waited explains nothing, the choice is a draw with fixed shares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.times import Bools, Floats, Ints
from polopt.fitting.parameters import RULE

_ROUNDS_FOR_SHARES = 200


@dataclass(frozen=True)
class FoundRule:
    """A policy as a model's keys: those of the `system`, and a list for each key of the `queues`.

    It agrees with all but `errors` of the `choices`; for a draw that cannot be told.
    """

    words: str
    system: dict[str, object]
    queues: dict[str, list[float]] = field(default_factory=dict)
    choices: int = 0
    errors: int | None = 0


FCFS = FoundRule("first come, first served", {"policy": "fcfs"})


@dataclass(frozen=True)
class _Choices:
    """`waited` has a row for each choice and a column for each class, with NaN where none waits
    that may be taken."""

    waited: Floats
    taken: Ints
    tick: float

    @classmethod
    def of(cls, log: Log, arrival: Floats, tick: float, at_cap: dict[int, Timetable]) -> _Choices:
        left = arrival + np.nan_to_num(log.wait)
        rows = np.flatnonzero(log.served & (log.wait > tick))
        rows = rows[:: len(rows) // (5 * RULE.most_choices) + 1]
        now = left[rows]
        waited = np.full((len(rows), len(log.names)), math.nan)
        for queue in range(len(log.names)):
            own = log.queue == queue
            first = np.searchsorted(np.maximum.accumulate(left[own]), now + tick, side="right")
            times = now - np.append(arrival[own], math.inf)[first]
            is_barred = at_cap[queue].at(now + tick) > 0 if queue in at_cap else np.False_
            waited[:, queue] = np.where((times > tick) & ~is_barred, times, math.nan)
        waited[np.arange(len(rows)), log.queue[rows]] = log.wait[rows]
        kept = np.flatnonzero((waited > 0).sum(axis=1) > 1)
        kept = kept[:: len(kept) // RULE.most_choices + 1]
        return cls(waited[kept], log.queue[rows][kept], tick)

    def own(self, values: Floats) -> Floats:
        """The column of the values of those who were taken."""
        return np.asarray(values[np.arange(len(values)), self.taken][:, None])

    def wins(self, where: Bools | bool = True) -> Floats:
        """How often the class of each row was taken while that of each column waited."""
        taken = np.eye(self.waited.shape[1])[self.taken]
        return np.asarray(taken.T @ ((self.waited > 0) & where & (taken == 0)))

    def errors(self, tiers: Ints, slopes: Floats | float = 1.0, ahead: Floats | float = 0.0) -> int:
        """How many choices went against accumulating priority with these settings."""
        best = self.own(slopes * (self.waited + ahead + self.tick))
        own_tier = tiers[self.taken, None]
        before = (tiers == own_tier) & (slopes * (self.waited + ahead) > best)
        return int((before | ((tiers < own_tier) & (self.waited > 0))).any(axis=1).sum())


def _ranks(choices: _Choices) -> Ints:
    """Each class's place in an order: next is always the one that loses least to the rest."""
    wins = choices.wins()
    ranks = np.zeros(choices.waited.shape[1], dtype=np.int64)
    rest = list(range(len(ranks)))
    while rest:
        among = wins[np.ix_(rest, rest)]
        with np.errstate(invalid="ignore"):
            losing = np.nan_to_num(among / (among + among.T)).max(axis=0)
        ranks[rest.pop(int(np.argmin(losing)))] = len(ranks) - len(rest)
    return ranks


def _tiers(choices: _Choices, ranks: Ints) -> Ints:
    """The order, cut wherever those above overtake those below and are hardly ever passed over."""
    wins = choices.wins()
    overtakes = choices.wins(choices.waited > choices.own(choices.waited) + choices.tick)
    cuts = [
        wins[np.ix_(ranks >= place, ranks < place)].sum()
        <= RULE.exceptions * overtakes[np.ix_(ranks < place, ranks >= place)].sum()
        for place in range(len(ranks))
    ]
    return np.asarray(np.cumsum(cuts)[ranks])


def _lowest_in_tier(values: Floats, tiers: Ints) -> Floats:
    return np.array([values[tiers == tier].min() for tier in tiers])


def _offsets(choices: _Choices, tiers: Ints, urgency: Floats) -> Floats:
    """What to add to each class's urgency, for the most urgent to be the one that was taken.

    Each pair of classes gives the difference that fits it best, and least squares joins those.
    """
    size = len(tiers)
    rows = [np.zeros(size)]
    targets = [0.0]
    for one, other in combinations(range(size), 2):
        lead = urgency[:, other] - urgency[:, one]
        between = ~np.isnan(lead) & ((choices.taken == one) | (choices.taken == other))
        order = np.argsort(lead[between])
        lead = lead[between][order]
        won = (choices.taken[between] == one)[order]
        if tiers[one] == tiers[other] and (weight := math.sqrt(min(won.sum(), (~won).sum()))):
            place = int(np.argmax(np.cumsum(np.where(won, 1, -1))[:-1]))
            rows.append(weight * (np.eye(size)[one] - np.eye(size)[other]))
            targets.append(weight * (lead[place] + lead[place + 1]) / 2)
    offsets = np.linalg.lstsq(np.array(rows), np.array(targets), rcond=None)[0]
    return np.asarray(offsets - _lowest_in_tier(offsets, tiers))


def _shares(choices: _Choices, tiers: Ints) -> Floats:
    """The likeliest shares of a draw among the waiting classes of a tier, by fixed point."""
    rivals = (choices.waited > 0) & (tiers == tiers[choices.taken, None])
    drawn = rivals.sum(axis=1) > 1
    rivals = rivals[drawn].astype(float)
    shares = np.ones(len(tiers))
    wins = np.bincount(choices.taken[drawn], minlength=len(tiers))
    for _ in range(_ROUNDS_FOR_SHARES):  # half a win keeps a class that never won above 0
        shares = (wins + 0.5) / (rivals.T @ (1 / (rivals @ shares)) + 0.5)
    return np.asarray(shares / _lowest_in_tier(shares, tiers))


def _favours_the_oldest(choices: _Choices, tiers: Ints, shares: Floats) -> bool:
    """Whether whoever had waited longest was taken more often than such a draw would allow."""
    rivals = (choices.waited > 0) & (tiers == tiers[choices.taken, None])
    oldest = np.argmax(np.where(rivals, choices.waited, -1), axis=1)
    chances = shares[oldest] / (rivals @ shares)
    excess = (oldest == choices.taken).sum() - chances.sum()
    return bool(excess > RULE.beyond_chance * math.sqrt(chances @ (1 - chances)))


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def find_rule(log: Log, arrival: Floats, tick: float, at_cap: dict[int, Timetable]) -> FoundRule:
    """`arrival` is on the replay's clock, and times within `tick` of each other are alike.
    A class is no rival while it is `at_cap`."""
    choices = _Choices.of(log, arrival, tick, at_cap)
    size = len(log.names)
    count = len(choices.taken)
    best = replace(FCFS, choices=count, errors=choices.errors(np.zeros(size, dtype=np.int64)))
    if count < RULE.fewest_choices or not best.errors:
        return best
    ranks = _ranks(choices)
    tiers = _tiers(choices, ranks)
    order = [log.names[index] for index in np.argsort(ranks)]
    slopes = np.exp(_offsets(choices, tiers, np.log(choices.waited)))
    ahead = _offsets(choices, tiers, choices.waited)
    level = {"tier": tiers.tolist(), "slope": [1.0] * size}

    def accumulating(words: str, errors: int, **keys: list[float]) -> FoundRule:
        return FoundRule(words, {"policy": "accumulating"}, level | keys, count, errors)

    words = f"the strict order {' > '.join(order)}"
    strict = FoundRule(words, {"order": order}, {}, count, choices.errors(ranks))
    with_settings = (
        accumulating("slopes", choices.errors(tiers, slopes), slope=_rounded(slopes)),
        accumulating("head starts", choices.errors(tiers, ahead=ahead), head_start=_rounded(ahead)),
    )
    by_time = min(with_settings, key=lambda rule: rule.errors or 0)
    in_tiers = accumulating("tiers, each first come, first served", choices.errors(tiers))
    for rule in (strict, in_tiers, by_time):
        now = best.errors or 0
        then = rule.errors or 0
        if then <= min(RULE.worth_it * now, now - RULE.fewest_errors):
            best = rule
    shares = _shares(choices, tiers)
    is_unexplained = (best.errors or 0) > max(RULE.exceptions * count, RULE.fewest_errors)
    if is_unexplained and not _favours_the_oldest(choices, tiers, shares):
        keys = {"tier": tiers.tolist(), "share": _rounded(shares)}
        return FoundRule("a draw with fixed shares", {"policy": "weighted"}, keys, count, None)
    return best
