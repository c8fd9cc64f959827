"""Search the mixes of strict orders on their predicted figures.

Every figure of a mix, a late share too, is the weighted mean of its orders' figures. So for an aim
that is linear in them the best mix of a pool of orders is a linear program, whose duals price the
order to add next. Any other aim is made linear at the present mix, and then descended on the pool.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from polopt.arrays.classes import Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.convex.forms import without_noise
from polopt.region.direct.descent import Aim, Chart, descend, in_stages
from polopt.region.direct.forecast import Allowance
from polopt.region.direct.scoring import Scorer, Trial, best_of
from polopt.region.direct.strict import Orders

_STEP = 1e-6  # of finite differences, which here meet no noise but rounding
_LEAST_FIGURE = 1e-6  # gives a late share of 0 a step
_MOST_ROUNDS, _MOST_NEW_ORDERS = 10, 40
_WORTH_ADDING = 1e-7  # the least fall in an aim that a new order must promise
_WORTH_ANOTHER = 1e-6  # the gain, as a share, after which the aim is made linear again
_BREACH_PRICE = 1e4  # keeps the linear program feasible, at a price that no aim would pay


class _Pool:
    """Some orders with their figures, from which mixes are made and scored."""

    def __init__(self, scorer: Scorer, orders: Orders, start: Rule) -> None:
        self._scorer, self._orders = scorer, orders
        self.members: list[Ints] = list(start.orders)
        self.figures = np.array([orders.figures(order) for order in self.members])

    def add(self, order: Ints) -> None:
        self.members.append(order)
        self.figures = np.append(self.figures, self._orders.figures(order)[None], axis=0)

    def keep(self, rows: Ints) -> None:
        self.members, self.figures = [self.members[row] for row in rows], self.figures[rows]

    def of_figures(self, figures: Floats) -> Trial:
        return self._scorer.of_prediction(Rule.mix(self.members[0]), self._orders.views(figures))

    def of_shares(self, shares: Floats) -> Trial:
        return self.of_figures(self.mean(shares))

    def mean(self, shares: Floats) -> Floats:
        return np.tensordot(shares / shares.sum(), self.figures, axes=1)

    def rule(self, shares: Floats) -> Rule:
        points = np.nan_to_num(self.figures.reshape(len(shares), -1))
        return without_noise(np.array(self.members), shares, points)


def _linear(pool: _Pool, aim: Aim, centre: Floats) -> tuple[int, Floats, Floats]:
    """How many of the aim's rows are minimised, and every row's value and slopes at `centre`."""

    def rows(figures: Floats) -> Floats:
        return np.concatenate(aim(pool.of_figures(figures)))

    heights = rows(centre)
    slopes = np.zeros((len(heights), *centre.shape))
    for place in map(tuple, np.argwhere(np.isfinite(centre))):
        moved = centre.copy()
        moved[place] += (step := _STEP * max(centre[place], _LEAST_FIGURE))
        slopes[:, *place] = (rows(moved) - heights) / step
    return len(aim(pool.of_figures(centre))[0]), heights, slopes


def _add_orders(
    pool: _Pool, orders: Orders, aim: Aim, centre: Floats, allowance: Allowance
) -> Floats:
    """Grow the pool while the linear aim gains by it. Returns the best shares for that aim."""
    count, heights, slopes = _linear(pool, aim, centre)
    is_aim = np.arange(len(heights)) < count

    def column(figures: Floats) -> Floats:
        return np.asarray(heights + np.tensordot(slopes, np.nan_to_num(figures - centre), axes=3))

    shares = np.zeros(0)
    for _ in range(_MOST_NEW_ORDERS):
        matrix = np.column_stack([*map(column, pool.figures), -1.0 * is_aim, -1.0 * ~is_aim])
        if not np.isfinite(matrix).all():
            break
        size = len(pool.members)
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
        shares, duals = found.x[:size], -found.ineqlin.marginals
        if not (allowance.left or orders.is_tabulated):
            break
        order = orders.cheapest(
            np.tensordot(duals, slopes, axes=1), pool.members[np.argmax(shares)]
        )
        if duals @ column(orders.figures(order)) > found.fun - _WORTH_ADDING:
            break
        pool.add(order)
    return np.pad(shares, (0, len(pool.members) - len(shares)))


def best_mix(
    scorer: Scorer, orders: Orders, start: Trial, allowance: Allowance, *, hurried: bool
) -> Trial:
    def improve(best: Trial, aim: Aim) -> Trial:
        for _ in range(_MOST_ROUNDS):
            pool, shares = _Pool(scorer, orders, best.rule), best.rule.probabilities
            promising = _add_orders(pool, orders, aim, pool.mean(shares), allowance)
            shares = np.pad(shares, (0, len(promising) - len(shares)))
            pool.keep(used := np.flatnonzero(shares + promising > 0))
            chart = Chart(pool.of_shares, shares[used], (0, 1), _STEP, shares=True)
            points, trials = zip(*descend(chart, aim, allowance, free=True), strict=True)
            rule = pool.rule(points[trials.index(best_of(trials))])
            before, best = best, best_of([best, scorer.score(rule)])
            settled = not best.gains_on(before, _WORTH_ANOTHER)
            if settled or best.feasible != before.feasible or not allowance.left:
                break
        return best

    return in_stages(start, improve, hurried=hurried, may_tie=scorer.may_tie)
