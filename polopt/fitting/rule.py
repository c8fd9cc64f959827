"""Find the rule in use, from who was taken when several classes waited.

Each such choice shows how long the first of each class had waited. The plainest rule that explains
the choices is taken: first come, first served; a strict order; tiers; slopes; or head starts. If
the time waited explains nothing, the choice is a draw with fixed shares.

A lower rank or tier goes first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.times import Bools, Floats, Ints
from polopt.fitting.parameters import RULE
from polopt.runtime.digits import significant

_ROUNDS_FOR_SHARES = 200


@dataclass(frozen=True)
class FoundRule:
    """A policy that was found in a log, as the keys of a model.

    Attributes
    ----------
    description
        The rule in words, for a sentence.
    system_keys, queue_keys
        The keys of the system; and for each key of the queues, a list with a value for each.
    choices, errors
        How many choices the log shows, and how many of them went against the rule. For a draw that
        cannot be told, and `errors` is None.
    """

    description: str
    system_keys: dict[str, object]
    queue_keys: dict[str, list[float]] = field(default_factory=dict)
    choices: int = 0
    errors: int | None = 0


FCFS = FoundRule("first come, first served", {"policy": "fcfs"})


@dataclass(frozen=True)
class _Choices:
    """The starts of service at which several classes waited.

    Attributes
    ----------
    waited
        How long the first of each class had waited, with a row for each choice and a column for
        each class. It is NaN where none waits that may be taken.
    taken
        The class that was taken at each choice.
    tick
        Times that are within this of each other are alike.
    """

    waited: Floats
    taken: Ints
    tick: float

    @classmethod
    def in_log(
        cls, log: Log, arrival: Floats, tick: float, at_cap: dict[int, Timetable]
    ) -> _Choices:
        """Return the log's choices, thinned evenly if there are too many."""
        wait_ends = arrival + np.nan_to_num(log.wait)
        # Not every start is a choice, so more are examined than will be kept.
        rows = np.flatnonzero(log.served & (log.wait > tick))
        rows = rows[:: len(rows) // (5 * RULE.most_choices) + 1]
        starts = wait_ends[rows]
        taken = log.queue[rows]

        waited = np.full((len(rows), len(log.names)), math.nan)
        for queue in range(len(log.names)):
            in_class = log.queue == queue
            all_gone_by = np.maximum.accumulate(wait_ends[in_class])
            first_in_line = np.searchsorted(all_gone_by, starts + tick, side="right")
            waits = starts - np.append(arrival[in_class], math.inf)[first_in_line]
            may_be_taken = waits > tick
            if queue in at_cap:
                may_be_taken &= at_cap[queue].at(starts + tick) == 0
            waited[:, queue] = np.where(may_be_taken, waits, math.nan)
        waited[np.arange(len(rows)), taken] = log.wait[rows]

        kept = np.flatnonzero((waited > 0).sum(axis=1) > 1)
        kept = kept[:: len(kept) // RULE.most_choices + 1]
        return cls(waited[kept], taken[kept], tick)

    def __len__(self) -> int:
        return len(self.taken)

    @property
    def classes(self) -> int:
        return int(self.waited.shape[1])

    def of_taken(self, values: Floats) -> Floats:
        """Return, as one column, the value in each row that belongs to the class that was taken."""
        return np.asarray(values[np.arange(len(values)), self.taken][:, None])

    def rivals(self, tiers: Ints) -> Bools:
        """Return which classes waited in the tier of the one that was taken, itself included."""
        return np.asarray((self.waited > 0) & (tiers == tiers[self.taken, None]))

    def wins(self, where: Bools | bool = True) -> Floats:
        """Return how often the class of each row was taken while that of each column waited."""
        taken = np.eye(self.classes)[self.taken]
        passed_over = (self.waited > 0) & where & (taken == 0)
        return np.asarray(taken.T @ passed_over)

    def errors(
        self, tiers: Ints, slopes: Floats | float = 1.0, head_starts: Floats | float = 0.0
    ) -> int:
        """Return how many choices went against accumulating priority with these settings."""
        priorities = slopes * (self.waited + head_starts)
        # The one that was taken has the benefit of a tick.
        taken_priority = self.of_taken(slopes * (self.waited + head_starts + self.tick))
        taken_tier = tiers[self.taken, None]
        is_ahead_in_tier = (tiers == taken_tier) & (priorities > taken_priority)
        is_in_higher_tier = (tiers < taken_tier) & (self.waited > 0)
        return int((is_ahead_in_tier | is_in_higher_tier).any(axis=1).sum())


def find_rule(log: Log, arrival: Floats, tick: float, at_cap: dict[int, Timetable]) -> FoundRule:
    """Return the plainest rule that explains who was taken next in a log.

    `arrival` is on the replay's clock, and times within `tick` of each other are alike. A class is
    no rival while it is `at_cap`.
    """
    choices = _Choices.in_log(log, arrival, tick, at_cap)
    one_tier = np.zeros(choices.classes, dtype=np.int64)
    best_errors = choices.errors(one_tier)
    best = replace(FCFS, choices=len(choices), errors=best_errors)
    if len(choices) < RULE.fewest_choices or best_errors == 0:
        return best

    ranks = _fit_ranks(choices)
    tiers = _fit_tiers(choices, ranks)
    for rule in _candidate_rules(choices, log.names, ranks, tiers):
        rule_errors = rule.errors or 0
        # A rule with more settings must explain much more than the best so far.
        if rule_errors <= min(RULE.worth_it * best_errors, best_errors - RULE.fewest_errors):
            best = rule
            best_errors = rule_errors

    shares = _fit_shares(choices, tiers)
    is_unexplained = best_errors > max(RULE.exceptions * len(choices), RULE.fewest_errors)
    if is_unexplained and not _favours_the_oldest(choices, tiers, shares):
        return FoundRule(
            description="a draw with fixed shares",
            system_keys={"policy": "weighted"},
            queue_keys={"tier": tiers.tolist(), "share": _three_digits(shares)},
            choices=len(choices),
            errors=None,
        )
    return best


def _candidate_rules(
    choices: _Choices, names: tuple[str, ...], ranks: Ints, tiers: Ints
) -> list[FoundRule]:
    """Return a strict order, tiers, and the better of slopes and head starts: plainest first."""

    def accumulating(description: str, errors: int, **settings: list[float]) -> FoundRule:
        queue_keys = {"tier": tiers.tolist(), "slope": [1.0] * len(names), **settings}
        return FoundRule(description, {"policy": "accumulating"}, queue_keys, len(choices), errors)

    order = [names[place] for place in np.argsort(ranks)]
    strict = FoundRule(
        description=f"the strict order {' > '.join(order)}",
        system_keys={"order": order},
        choices=len(choices),
        errors=choices.errors(ranks),
    )
    in_tiers = accumulating("tiers, each first come, first served", choices.errors(tiers))

    # A slope multiplies the wait, so it is an offset to the wait's logarithm.
    slopes = np.exp(_fit_offsets(choices, tiers, np.log(choices.waited)))
    slope_errors = choices.errors(tiers, slopes=slopes)
    head_starts = _fit_offsets(choices, tiers, choices.waited)
    head_errors = choices.errors(tiers, head_starts=head_starts)
    if slope_errors <= head_errors:
        by_time = accumulating("slopes", slope_errors, slope=_three_digits(slopes))
    else:
        by_time = accumulating("head starts", head_errors, head_start=_three_digits(head_starts))
    return [strict, in_tiers, by_time]


def _fit_ranks(choices: _Choices) -> Ints:
    """Return each class's place in an order. Next is always the one that loses least to others."""
    wins = choices.wins()
    ranks = np.zeros(choices.classes, dtype=np.int64)
    unranked = list(range(choices.classes))
    for rank in range(choices.classes):
        wins_among = wins[np.ix_(unranked, unranked)]
        with np.errstate(invalid="ignore"):  # two classes may never have met
            win_shares = np.nan_to_num(wins_among / (wins_among + wins_among.T))
        worst_defeats = win_shares.max(axis=0)
        next_class = unranked.pop(int(np.argmin(worst_defeats)))
        ranks[next_class] = rank
    return ranks


def _fit_tiers(choices: _Choices, ranks: Ints) -> Ints:
    """Return each class's tier, from 1 on.

    The order is cut wherever those above overtake those below, and are hardly ever passed over.
    """
    wins = choices.wins()
    had_waited_longer = choices.waited > choices.of_taken(choices.waited) + choices.tick
    overtakes = choices.wins(where=had_waited_longer)
    begins_tier = []
    for place in range(len(ranks)):
        above = ranks < place
        below = ranks >= place
        passed_over = wins[np.ix_(below, above)].sum()
        overtook = overtakes[np.ix_(above, below)].sum()
        begins_tier.append(passed_over <= RULE.exceptions * overtook)
    return np.asarray(np.cumsum(begins_tier)[ranks])


def _lowest_in_tier(values: Floats, tiers: Ints) -> Floats:
    """Return for each class the lowest of the values in its tier."""
    return np.array([values[tiers == tier].min() for tier in tiers])


def _fit_offsets(choices: _Choices, tiers: Ints, urgency: Floats) -> Floats:
    """Return what to add to each class's urgency, for the most urgent to be the one taken.

    Each pair of classes in a tier gives the difference that fits it best, and least squares joins
    those. The lowest offset in each tier is 0.
    """
    size = len(tiers)
    identity = np.eye(size)
    # This empty equation keeps the system solvable where no pair gives one.
    equations = [np.zeros(size)]
    targets = [0.0]
    for first, second in combinations(range(size), 2):
        if tiers[first] != tiers[second]:
            continue
        # Their contests, sorted by how far the second was ahead in urgency.
        lead = urgency[:, second] - urgency[:, first]
        is_contest = ~np.isnan(lead) & ((choices.taken == first) | (choices.taken == second))
        by_lead = np.argsort(lead[is_contest])
        lead = lead[is_contest][by_lead]
        first_won = (choices.taken[is_contest] == first)[by_lead]
        weight = math.sqrt(min(first_won.sum(), (~first_won).sum()))
        if weight == 0:
            continue
        # The best difference is the lead up to which the first has most wins over its defeats.
        net_wins = np.cumsum(np.where(first_won, 1, -1))
        split = int(np.argmax(net_wins[:-1]))
        equations.append(weight * (identity[first] - identity[second]))
        targets.append(weight * (lead[split] + lead[split + 1]) / 2)
    offsets = np.linalg.lstsq(np.array(equations), np.array(targets), rcond=None)[0]
    return np.asarray(offsets - _lowest_in_tier(offsets, tiers))


def _fit_shares(choices: _Choices, tiers: Ints) -> Floats:
    """Return the likeliest shares of a draw among the waiting classes of a tier, by fixed point."""
    rivals = choices.rivals(tiers)
    is_draw = rivals.sum(axis=1) > 1
    entrants = rivals[is_draw].astype(float)
    wins = np.bincount(choices.taken[is_draw], minlength=len(tiers))
    shares = np.ones(len(tiers))
    for _ in range(_ROUNDS_FOR_SHARES):
        expected_wins_per_share = entrants.T @ (1 / (entrants @ shares))
        # Half a win keeps a class that never won above 0.
        shares = (wins + 0.5) / (expected_wins_per_share + 0.5)
    return np.asarray(shares / _lowest_in_tier(shares, tiers))


def _favours_the_oldest(choices: _Choices, tiers: Ints, shares: Floats) -> bool:
    """Return whether whoever had waited longest was taken more often than a draw would allow."""
    rivals = choices.rivals(tiers)
    oldest = np.argmax(np.where(rivals, choices.waited, -1), axis=1)
    chances = shares[oldest] / (rivals @ shares)
    excess_wins = (oldest == choices.taken).sum() - chances.sum()
    deviation = math.sqrt(chances @ (1 - chances))
    return bool(excess_wins > RULE.beyond_chance * deviation)


def _three_digits(values: Floats) -> list[float]:
    return [significant(value, 3) for value in values]
