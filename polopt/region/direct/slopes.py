"""Search the slopes and tiers of accumulating priority.

With the classes ranked by urgency, a policy is the ratio of each slope to the one before. A ratio
of 0 opens a new tier and one above 1 changes the ranking, so one box holds FCFS, the strict order
and all between.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from polopt.advice.scoring.surrogate import Allowance
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.convex.forms import normalised_slopes
from polopt.region.direct.descent import Aim, Chart, descend
from polopt.region.direct.surrogate import shortfalls
from polopt.region.parameters import POLICY

_NEW_TIER = 1e-6  # a ratio this small is 0
_WIDEST_SPREAD = 30.0  # of the logarithms of slopes in one tier
_LARGEST_RATIO = 8  # a descent ends here, since the classes must then be ranked afresh


def first_come_first_served(size: int) -> Rule:
    """Return accumulating priority with one tier and equal slopes."""
    return Rule.accumulating(np.zeros(size), np.ones(size))


def _to_ratios(classes: Classes, rule: Rule) -> tuple[Ints, Floats]:
    """Return the classes with traffic, most urgent first, and the ratios of their slopes."""
    tiers = rule.tiers[np.argsort(rule.orders[0])]
    order = np.lexsort((-rule.slopes, tiers, ~classes.active))[: classes.active.sum()]
    ratios = rule.slopes[order[1:]] / rule.slopes[order[:-1]]
    is_same_tier = np.diff(tiers[order]) == 0
    return order, np.where(is_same_tier, ratios, 0.0)


def _from_ratios(size: int, order: Ints, ratios: Floats) -> Rule:
    """Return the rule with these ratios along the order. Any other class gets a last tier."""
    opens_tier = ratios < _NEW_TIER
    ranked_tiers = np.append(0, np.cumsum(opens_tier))
    log_slopes = np.append(0.0, np.cumsum(np.log(np.where(opens_tier, 1.0, ratios))))
    first_of_tier = np.searchsorted(ranked_tiers, ranked_tiers)
    log_slopes = np.maximum(log_slopes - log_slopes[first_of_tier], -_WIDEST_SPREAD)

    tiers = np.full(size, size)
    tiers[order] = ranked_tiers
    slopes = np.ones(size)
    slopes[order] = np.exp(log_slopes)
    return normalised_slopes(tiers, slopes)


def better_slopes(classes: Classes, allowance: Allowance[Rule], start: Rule, aim: Aim) -> Rule:
    """Return the rule after one descent over the ratios of its slopes.

    A coordinate is log(1 + ratio / offset). That is linear near a tier's edge, as the waits are,
    and elsewhere logarithmic.
    """
    order, ratios = _to_ratios(classes, start)
    spare = max(1 - classes.loads.sum() / classes.servers, 0.01)
    offset = spare / 10

    def rule_at(point: Floats) -> Rule:
        return _from_ratios(len(classes.names), order, offset * np.expm1(point))

    # A step must exceed an inversion's noise, or a run's, and reach past the ratios taken as 0.
    above_noise = 0.1 if allowance.surrogate.simulates else 1e-5
    chart = Chart(
        score_at=lambda point: allowance.score(rule_at(point)),
        start=np.log1p(ratios / offset),
        bounds=(0.0, math.log1p(_LARGEST_RATIO / offset)),
        step=max(above_noise, 2 * _NEW_TIER / offset),
    )
    return rule_at(descend(chart, aim, allowance))


def balanced(classes: Classes, allowance: Allowance[Rule]) -> Iterator[Rule]:
    """Yield FCFS, and then rules that lower the slope of each class with more room than the rest.

    A wait goes about as one over its slope. A step takes one prediction at any number of classes.
    """
    rule = first_come_first_served(len(classes.names))
    yield rule
    log_slopes = np.zeros(len(classes.names))
    step_size = 1.0
    last_worst = math.inf
    for _ in range(min(3 * POLICY.rounds, allowance.left // 2)):
        factors = shortfalls(classes, allowance.score(rule), allowance.surrogate.scorer.margin)
        capped = factors > 0
        if not capped.any() or not allowance.left:
            return
        # Steps grow while the tightest class gains, and shrink once they overshoot.
        worst = factors.max()
        step_size *= 1.3 if worst < last_worst else 0.5
        last_worst = worst

        log_slopes[capped] += step_size * np.log(factors[capped] / worst)
        log_slopes = np.maximum(log_slopes - log_slopes[capped].max(), -_WIDEST_SPREAD)
        log_slopes[~capped] = 0.0
        tiers = np.where(capped, 0, 1)  # the classes with no cap go last
        rule = normalised_slopes(tiers, np.exp(log_slopes))
        yield rule
