"""Search the mixes of strict orders on their predicted figures.

Every figure of a mix, a late share too, is the weighted mean of its orders' figures. So for an aim
that is linear in them the best mix of a pool of orders is a linear program, whose duals price the
order to add next. Any other aim is made linear at the present mix, and then descended on the pool.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from polopt.advice.scoring.score import SAME_VALUE
from polopt.arrays.classes import Rule
from polopt.arrays.times import Bools, Floats, Ints
from polopt.region.convex.forms import without_noise
from polopt.region.direct.descent import Aim, Chart, descend
from polopt.region.direct.strict import RankingByScore
from polopt.region.parameters import POLICY

_STEP = 1e-6  # of finite differences, which here meet no noise but rounding
_BREACH_PRICE = 1e4  # keeps the linear program feasible, at a price that no aim would pay


class _LinearAim(NamedTuple):
    """An aim's rows, made linear in the figures: their `heights` and `slopes` at `centre`.

    `is_minimised` marks the rows whose largest is to be least. The others must not be positive.
    """

    centre: Floats
    heights: Floats
    slopes: Floats
    is_minimised: Bools

    def rows_at(self, figures: Floats) -> Floats:
        change = np.nan_to_num(figures - self.centre)
        return np.asarray(self.heights + np.tensordot(self.slopes, change, axes=3))


class _PoolOptimum(NamedTuple):
    """The best shares of a pool's orders, the aim's value there, and the price of each row."""

    shares: Floats
    value: float
    prices: Floats


def _made_linear(ranking: RankingByScore, aim: Aim, centre: Floats) -> _LinearAim:
    """Return the aim's tangent at the figures `centre`, by finite differences."""
    at_centre = aim(ranking.score_figures(centre))
    heights = np.concatenate(at_centre)
    slopes = np.zeros((len(heights), *centre.shape))
    for place in map(tuple, np.argwhere(np.isfinite(centre))):
        step = _STEP * max(centre[place], _STEP)
        moved = centre.copy()
        moved[place] += step
        rows = np.concatenate(aim(ranking.score_figures(moved)))
        slopes[:, *place] = (rows - heights) / step
    is_minimised = np.arange(len(heights)) < len(at_centre.minimised)
    return _LinearAim(centre, heights, slopes, is_minimised)


def _best_shares(columns: list[Floats], is_minimised: Bools) -> _PoolOptimum | None:
    """Solve the linear program, given the aim's rows under each order. Return None if it fails.

    Its unknowns are the shares, a level above the minimised rows, and a breach of the others.
    """
    size = len(columns)
    level_column = -is_minimised.astype(float)
    breach_column = -(~is_minimised).astype(float)
    matrix = np.column_stack([*columns, level_column, breach_column])
    if not np.isfinite(matrix).all():
        return None
    solution = linprog(
        [0] * size + [1, _BREACH_PRICE],
        A_ub=matrix,
        b_ub=np.zeros(len(matrix)),
        A_eq=[[1] * size + [0, 0]],
        b_eq=[1],
        bounds=[(0, None)] * size + [(None, None), (0, None)],
    )
    if not solution.success:
        return None
    return _PoolOptimum(solution.x[:size], solution.fun, -solution.ineqlin.marginals)


def _grow_pool(pool: list[Ints], ranking: RankingByScore, aim: _LinearAim) -> Floats:
    """Add orders to the pool while the linear aim gains. Return the best shares for that aim."""
    shares = np.zeros(0)
    columns = [aim.rows_at(ranking.figures(order)) for order in pool]
    for _ in range(POLICY.steps):
        optimum = _best_shares(columns, aim.is_minimised)
        if optimum is None:
            break
        shares = optimum.shares
        if not ranking.may_go_on():
            break
        figure_prices = np.tensordot(optimum.prices, aim.slopes, axes=1)
        order = ranking.cheapest(figure_prices, pool[np.argmax(shares)])
        column = aim.rows_at(ranking.figures(order))
        if optimum.prices @ column > optimum.value - SAME_VALUE:
            break  # not even the cheapest order would lower the aim
        pool.append(order)
        columns.append(column)
    return np.pad(shares, (0, len(pool) - len(shares)))


def _mean(shares: Floats, figures: Floats) -> Floats:
    """Return a mix's figures, given those of its orders."""
    return np.tensordot(shares / shares.sum(), figures, axes=1)


def better_mix(ranking: RankingByScore, start: Rule, aim: Aim) -> Rule:
    """Return the mix after adding the orders that promise most, and descending over the shares."""
    pool = list(start.orders)
    centre = _mean(start.probabilities, np.array([ranking.figures(order) for order in pool]))
    linear_shares = _grow_pool(pool, ranking, _made_linear(ranking, aim, centre))

    # The descent begins at the present mix, and may also use the orders of the linear optimum.
    start_shares = np.pad(start.probabilities, (0, len(pool) - len(start.probabilities)))
    used = np.flatnonzero(start_shares + linear_shares > 0)
    figures = np.array([ranking.figures(pool[row]) for row in used])
    chart = Chart(
        score_at=lambda shares: ranking.score_figures(_mean(shares, figures)),
        start=start_shares[used],
        bounds=(0, 1),
        step=_STEP,
        shares=True,
    )
    best_shares = descend(chart, aim, ranking.allowance, free=True)
    points = np.nan_to_num(figures.reshape(len(used), -1))
    return without_noise(np.array(pool)[used], best_shares, points)
