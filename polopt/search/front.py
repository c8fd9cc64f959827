"""The Pareto front of two objectives: picked on the surrogate, then simulated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from polopt.advice.findings import Front, FrontPoint
from polopt.advice.scoring.judging import objective_name
from polopt.advice.scoring.pareto import knee, normalised, undominated
from polopt.arrays.times import Floats
from polopt.search.confirmation import Confirmation
from polopt.search.descent import Descent
from polopt.search.exploration import Record
from polopt.search.spaces.space import Design
from polopt.search.surrogate import Surrogate
from polopt.simulation.statistics import half_width

_MOST_POINTS = 14
# Rounds of mending the points that break a cap in simulation; a large ring gets one.
_MENDINGS, _LARGE = 3, 32

Chosen = tuple[Design, Front]
"""A front's knee, the point nearest to the best of both objectives, and the front."""


def _spread(values: Floats, rows: list[int]) -> list[int]:
    """As many of a front's rows as are reported, evenly spread along it."""
    if len(rows) <= _MOST_POINTS:
        return rows
    steps = np.linalg.norm(np.diff(normalised(values[rows]), axis=0), axis=1)
    along = np.append(0, np.cumsum(steps))
    nearest = np.abs(along - np.linspace(0, along[-1], _MOST_POINTS)[:, None]).argmin(axis=1)
    return [rows[place] for place in np.unique(nearest)]


def _along_front(feasible: Mapping[Design, tuple[float, ...]]) -> dict[Design, tuple[float, ...]]:
    designs = [design for design, values in feasible.items() if np.isfinite(values).all()]
    values = np.array([feasible[design] for design in designs]).reshape(-1, 2)
    return {designs[row]: feasible[designs[row]] for row in _spread(values, undominated(values))}


def _predicted(records: Sequence[Record], surrogate: Surrogate) -> dict[Design, tuple[float, ...]]:
    """The present design is on the front too, unless another beats it."""
    found = {record.design: record.values for record in records if record.violation == 0}
    if (now := surrogate.space.current) and not surrogate.outcome(now).violation:
        found[now] = surrogate.outcome(now).values
    return _along_front(found)


def _chosen(
    surrogate: Surrogate,
    values: Mapping[Design, tuple[float, ...]],
    widths: Mapping[Design, tuple[float, ...]],
) -> Chosen:
    best, points = list(values)[knee(np.array(list(values.values())))], []
    for design, figures in values.items():
        model = surrogate.space.model(design)
        points.append(FrontPoint(model, model.design(), figures, widths[design], design == best))
    return best, Front(tuple(map(objective_name, surrogate.judge.objectives)), tuple(points))


def unconfirmed_front(records: Sequence[Record], surrogate: Surrogate) -> Chosen | None:
    if not (values := _predicted(records, surrogate)):
        return None
    best, front = _chosen(surrogate, values, dict.fromkeys(values, (0.0, 0.0)))
    return best, replace(front, quality="approximate")


def _mended(
    designs: list[Design], surrogate: Surrogate, confirmation: Confirmation
) -> list[Design]:
    """Replace each point that broke a cap in simulation, and simulate the new ones.

    The surrogate is corrected at that point, and the descent may not spend more than it did.
    """
    mended, budgeted = [], surrogate.judge.budgeted
    for design in designs:
        evidence = confirmation.evidence.get(design)
        if evidence and evidence.outcome.violation and confirmation.in_time:
            bound = evidence.outcome.values[budgeted]
            aim = replace(surrogate.judge, focus=1 - budgeted, bound=bound)
            guide = surrogate.corrected_at(design, evidence).with_judge(aim)
            descent = Descent(guide, design, confirmation.stop)
            mended.append(descent.run(from_afar=not guide.simulates))
    fresh = [design for design in dict.fromkeys(mended) if design not in confirmation.evidence]
    confirmation.simulate(fresh)
    return fresh


def confirmed_front(
    records: Sequence[Record], surrogate: Surrogate, confirmation: Confirmation
) -> Chosen | None:
    """Simulate the front, mend the points that break a cap, and drop those that are beaten."""
    if not (designs := list(_predicted(records, surrogate))):
        return None
    confirmation.compare_at_length(designs)
    for _ in range(_MENDINGS if len(surrogate.space.names) <= _LARGE else 1):
        designs = _mended(designs, surrogate, confirmation)
    evidence, judge = confirmation.evidence, surrogate.judge
    feasible = {
        d: each.outcome.values for d, each in evidence.items() if not each.outcome.violation
    }
    if not (values := _along_front(feasible)):
        return None
    widths = {
        design: tuple(float(half_width(evidence[design].left_out(judge, n))) for n in (0, 1))
        for design in values
    }
    return _chosen(surrogate, values, widths)
