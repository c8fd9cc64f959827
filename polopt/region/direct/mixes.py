"""Search the mixes of strict orders on their predicted figures.

Every figure of a mix, a late share too, is the weighted mean of its orders' figures. So for an aim
that is linear in them the best mix of a pool of orders is a linear program, whose duals price the
order to add next. Any other aim is made linear at the present mix, and then descended on the pool.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from polopt.advice.scoring.score import SAME_VALUE
from polopt.arrays.classes import Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.convex.forms import without_noise
from polopt.region.direct.descent import Aim, Chart, descend
from polopt.region.direct.strict import RankingByScore
from polopt.region.parameters import POLICY

_STEP = 1e-6  # of finite differences, which here meet no noise but rounding
_BREACH_PRICE = 1e4  # keeps the linear program feasible, at a price that no aim would pay


def _linear(orders: RankingByScore, aim: Aim, centre: Floats) -> tuple[int, Floats, Floats]:
    """How many of the aim's rows are minimised, and every row's value and slopes at `centre`."""

    def rows(figures: Floats) -> Floats:
        return np.concatenate(aim(orders.score_figures(figures)))

    heights = rows(centre)
    slopes = np.zeros((len(heights), *centre.shape))
    for place in map(tuple, np.argwhere(np.isfinite(centre))):
        moved = centre.copy()
        moved[place] += (step := _STEP * max(centre[place], _STEP))
        slopes[:, *place] = (rows(moved) - heights) / step
    return len(aim(orders.score_figures(centre))[0]), heights, slopes


def _add_orders(pool: list[Ints], orders: RankingByScore, aim: Aim, centre: Floats) -> Floats:
    """Grow the pool while the linear aim gains by it. Returns the best shares for that aim."""
    count, heights, slopes = _linear(orders, aim, centre)
    is_aim = np.arange(len(heights)) < count

    def column(order: Ints) -> Floats:
        change = np.nan_to_num(orders.figures(order) - centre)
        return np.asarray(heights + np.tensordot(slopes, change, axes=3))

    shares = np.zeros(0)
    columns = list(map(column, pool))
    for _ in range(POLICY.steps):
        matrix = np.column_stack([*columns, -1.0 * is_aim, -1.0 * ~is_aim])
        size = len(pool)
        if not np.isfinite(matrix).all():
            break
        found = linprog(
            [0] * size + [1, _BREACH_PRICE],
            A_ub=matrix,
            b_ub=np.zeros(len(matrix)),
            A_eq=[[1] * size + [0, 0]],
            b_eq=[1],
            bounds=[(0, None)] * size + [(None, None), (0, None)],
        )
        if not found.success:
            break
        shares = found.x[:size]
        duals = -found.ineqlin.marginals
        if not orders.may_go_on():
            break
        order = orders.cheapest(np.tensordot(duals, slopes, axes=1), pool[np.argmax(shares)])
        if duals @ column(order) > found.fun - SAME_VALUE:
            break
        pool.append(order)
        columns.append(column(order))
    return np.pad(shares, (0, len(pool) - len(shares)))


def better_mix(orders: RankingByScore, start: Rule, aim: Aim) -> Rule:
    """Add the orders that promise most, and descend over the shares."""

    def mean(shares: Floats, figures: Floats) -> Floats:
        return np.tensordot(shares / shares.sum(), figures, axes=1)

    pool = list(start.orders)
    shares = start.probabilities
    promising = _add_orders(
        pool, orders, aim, mean(shares, np.array(list(map(orders.figures, pool))))
    )
    shares = np.pad(shares, (0, len(pool) - len(shares)))
    used = np.flatnonzero(shares + promising > 0)
    figures = np.array([orders.figures(pool[row]) for row in used])
    chart = Chart(
        lambda p: orders.score_figures(mean(p, figures)), shares[used], (0, 1), _STEP, shares=True
    )
    shares = descend(chart, aim, orders.allowance, free=True)
    return without_noise(
        np.array(pool)[used], shares, np.nan_to_num(figures.reshape(len(used), -1))
    )
