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


def first_come_first_served(size: int) -> Rule:
    return Rule.accumulating(np.zeros(size), np.ones(size))


def _ranked(classes: Classes, rule: Rule) -> tuple[Ints, Floats]:
    """The classes with traffic, most urgent first, and the ratios of their slopes."""
    tiers = rule.tiers[np.argsort(rule.orders[0])]
    order = np.lexsort((-rule.slopes, tiers, ~classes.active))[: classes.active.sum()]
    ratios = rule.slopes[order[1:]] / rule.slopes[order[:-1]]
    return order, np.where(np.diff(tiers[order]) == 0, ratios, 0.0)


def _from_ratios(size: int, order: Ints, ratios: Floats) -> Rule:
    opens = ratios < _NEW_TIER
    tiers = np.full(size, size)
    slopes = np.ones(size)
    logs = np.append(0.0, np.cumsum(np.log(np.where(opens, 1.0, ratios))))
    tiers[order] = np.append(0, np.cumsum(opens))
    slopes[order] = np.exp(
        np.maximum(logs - logs[np.searchsorted(tiers[order], tiers[order])], -_WIDEST_SPREAD)
    )
    return normalised_slopes(tiers, slopes)


def better_slopes(classes: Classes, allowance: Allowance[Rule], start: Rule, aim: Aim) -> Rule:
    """One descent, on a scale that is linear near a tier's edge, as the waits are, and elsewhere
    logarithmic. It ends at a ratio of 8, past which the classes must be ranked afresh."""
    order, ratios = _ranked(classes, start)
    offset = max(1 - classes.loads.sum() / classes.servers, 0.01) / 10

    def rule_at(point: Floats) -> Rule:
        return _from_ratios(len(classes.names), order, offset * np.expm1(point))

    # A step must exceed an inversion's noise, or a run's, and reach past the ratios taken as 0.
    step = max(0.1 if allowance.surrogate.simulates else 1e-5, 2 * _NEW_TIER / offset)
    bounds = (0.0, math.log1p(8 / offset))
    chart = Chart(lambda p: allowance.score(rule_at(p)), np.log1p(ratios / offset), bounds, step)
    return rule_at(descend(chart, aim, allowance))


def balanced(classes: Classes, allowance: Allowance[Rule]) -> Iterator[Rule]:
    """From FCFS, lower the slope of each class that has more room than the tightest.

    A wait goes about as one over its slope. A step takes one prediction at any number of classes.
    """
    yield (rule := first_come_first_served(len(classes.names)))
    logs = np.zeros(len(classes.names))
    gain = 1.0
    last = math.inf
    for _ in range(min(3 * POLICY.rounds, allowance.left // 2)):
        needs = shortfalls(classes, allowance.score(rule), allowance.surrogate.scorer.margin)
        if not (capped := needs > 0).any() or not allowance.left:
            return
        gain = gain * (1.3 if needs.max() < last else 0.5)
        last = needs.max()
        logs[capped] += gain * np.log(needs[capped] / needs.max())
        logs = np.maximum(logs - logs[capped].max(), -_WIDEST_SPREAD) * capped
        yield (rule := normalised_slopes(np.where(capped, 0, 1), np.exp(logs)))
