"""Search the slopes and tiers of accumulating priority.

With the classes ranked by urgency, a policy is the ratio of each slope to the one before. A ratio
of 0 opens a new tier and one above 1 changes the ranking, so one box holds FCFS, the strict order
and all between.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.convex.forms import normalised_slopes
from polopt.region.direct.descent import Aim, Chart, descend, in_stages
from polopt.region.direct.forecast import Allowance
from polopt.region.direct.scoring import Scorer, Trial, best_of

_LARGEST_RATIO = 8.0  # past it the classes are ranked afresh
_NEAR_TIER = 0.1  # times the spare capacity: below this ratio, waits are linear in it
_LEAST_SPARE = 0.01
_NEW_TIER = 1e-6  # a ratio this small is 0
_STEP, _STEP_IN_A_RUN = 1e-5, 0.1  # of finite differences: above an inversion's noise, or a run's
_MOST_RANKINGS = 4
_WORTH_ANOTHER = 1e-5  # the gain, as a share, after which a descent starts again
_MOST_BALANCINGS = 30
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
    opens, tiers, slopes = ratios < _NEW_TIER, np.full(size, size), np.ones(size)
    logs = np.append(0.0, np.cumsum(np.log(np.where(opens, 1.0, ratios))))
    tiers[order] = np.append(0, np.cumsum(opens))
    slopes[order] = np.exp(
        np.maximum(logs - logs[np.searchsorted(tiers[order], tiers[order])], -_WIDEST_SPREAD)
    )
    return normalised_slopes(tiers, slopes)


def _chart(scorer: Scorer, rule: Rule) -> Chart:
    classes = scorer.forecast.classes
    order, ratios = _ranked(classes, rule)
    offset = _NEAR_TIER * max(1 - classes.loads.sum() / classes.servers, _LEAST_SPARE)

    def at(point: Floats) -> Trial:
        return scorer.score(_from_ratios(len(classes.names), order, offset * np.expm1(point)))

    # Next to a tier's edge, a step must reach past the ratios that count as 0.
    step = max(_STEP if scorer.forecast.is_analytic else _STEP_IN_A_RUN, 2 * _NEW_TIER / offset)
    return Chart(at, np.log1p(ratios / offset), (0.0, math.log1p(_LARGEST_RATIO / offset)), step)


def balanced(scorer: Scorer, allowance: Allowance) -> Iterator[Trial]:
    """From FCFS, lower the slope of each class that has more room than the tightest.

    A wait goes about as one over its slope. A step takes one prediction at any number of classes.
    """
    size = len(scorer.forecast.classes.names)
    trial = scorer.score(first_come_first_served(size))
    yield trial
    logs, gain, last = np.zeros(size), 1.0, math.inf
    for _ in range(min(_MOST_BALANCINGS, allowance.left // 2)):
        needs = scorer.needs(trial)
        if not (capped := needs > 0).any() or not allowance.left:
            return
        gain, last = gain * (1.3 if needs.max() < last else 0.5), needs.max()
        logs[capped] += gain * np.log(needs[capped] / needs.max())
        logs = np.maximum(logs - logs[capped].max(), -_WIDEST_SPREAD) * capped
        trial = scorer.score(normalised_slopes(np.where(capped, 0, 1), np.exp(logs)))
        yield trial


def scattered(scorer: Scorer, count: int) -> Iterator[Trial]:
    """Random slopes, for an objective of unknown shape."""
    size, random = len(scorer.forecast.classes.names), np.random.default_rng(0)
    for spread in np.linspace(0.5, 3, count):
        slopes = np.exp(spread * random.standard_normal(size))
        yield scorer.score(normalised_slopes(np.zeros(size, dtype=np.int64), slopes))


def best_slopes(scorer: Scorer, start: Trial, allowance: Allowance, *, hurried: bool) -> Trial:
    def improve(best: Trial, aim: Aim) -> Trial:
        for _ in range(_MOST_RANKINGS):
            passed = descend(_chart(scorer, best.rule), aim, allowance)
            before, best = best, best_of([best, *(trial for _, trial in passed)])
            if not best.gains_on(before, _WORTH_ANOTHER) or best.feasible != before.feasible:
                break
        return best

    return in_stages(start, improve, hurried=hurried, may_tie=scorer.may_tie)
