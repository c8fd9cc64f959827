"""The Pareto front of two objectives over the policies of one form.

Between the policies that are best for each alone, the first is minimised with the second held to
a bound, for bounds spread evenly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polopt.advice.scoring import pareto
from polopt.arrays.classes import Rule
from polopt.region.choice import Checked, Referee
from polopt.region.direct.scoring import Trial
from polopt.region.finder import Finder, forms_of

_POINTS = 11  # with both ends
_AT_AN_END = 1e-6  # the share of its least value by which an objective may rise there
_DIGITS = 5  # points that agree to this many are one


def _held(finder: Finder, form: str, focus: int, bound: float, seeds: list[Rule]) -> Trial:
    judge = replace(finder.scorer.judge, focus=focus, bound=bound + _AT_AN_END * abs(bound))
    return finder.search(form, replace(finder.scorer, judge=judge), seeds)


def _rules(finder: Finder, form: str, first: Rule, deadline: float) -> list[Rule]:
    """`first` is the best policy for the first objective."""
    brief = replace(finder.brief, judge=replace(finder.brief.judge, focus=1))
    second = next(
        trial for name, trial in Finder(finder.classes, brief, deadline).each_form() if name == form
    )
    start = _held(finder, form, 1, finder.scorer.score(first).values[0], [first])
    ends = start.values[1], second.values[1]
    if not np.isfinite(ends).all():
        return [start.rule]
    rules = [start.rule]
    for bound in (np.geomspace if min(ends) > 0 else np.linspace)(*ends, _POINTS)[1:]:
        rules.append(_held(finder, form, 0, float(bound), [rules[-1], second.rule]).rule)
    return rules


def front_of(referee: Referee, form: str, first: Rule) -> tuple[list[Checked], int]:
    """The policies on the front that meet the caps, and the place of its knee among them."""
    finder, present = referee.finder, referee.finder.classes.rule
    rules = [present] * (form in forms_of(present, finder.classes))
    rules += _rules(finder, form, first, finder.deadline)
    points = [each for each in map(referee.check, rules) if not each.violations]
    if not (points := [each for each in points if np.isfinite(each.trial.values).all()]):
        return [], 0
    values = np.array([[float(f"{x:.{_DIGITS}g}") for x in each.trial.values] for each in points])
    rows = pareto.undominated(values)
    return [points[row] for row in rows], pareto.knee(values[rows])
