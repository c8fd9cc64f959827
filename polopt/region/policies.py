"""The best policy for given caps on the mean waits, in each of its three forms."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polopt.analytic.priority import renewal, strict
from polopt.region.forms import fewest_orders, mix_for, slopes_for
from polopt.region.program import Cost, Cuts, Hull, NoSolution, least_stretch, minimise, wait_scale
from polopt.region.region import AchievableRegion
from polopt.region.strict_orders import BestOrder, OrderSearch, index_order, linear_worth
from polopt.system.priority import Classes, Rule
from polopt.system.times import Floats

_MOST_CAPS_LIFTED = 8


@dataclass(frozen=True, eq=False)
class Policies:
    """`rules` has `mix` and `strict`, and `accumulating` unless service preempts.

    `optimal` says that the mix is proven best. `prices` lists the caps that bind.
    """

    rules: dict[str, Rule]
    best_order: BestOrder
    optimal: bool
    prices: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class PolicyProgram:
    """Solves one model for one cost, under any caps. What it learns of the region is kept."""

    def __init__(self, classes: Classes, cost: Cost) -> None:
        self._classes, self._cost = classes.under(Rule.mix(range(len(classes.names)))), cost
        stable = 0 < classes.loads.sum() < 1 - 1e-12
        self._region = AchievableRegion(classes) if stable else None
        self._policies: Cuts | Hull | None = None

    def _value(self, waits: Floats) -> float:
        return float(self._cost.values(self._classes, waits[None])[0])

    def _prices(
        self, policies: Cuts | Hull, caps: Floats, waits: Floats, prices: Floats
    ) -> list[dict[str, Any]]:
        """For each cap that binds: the cost of a unit of it, and what lifting it would save."""
        value = self._value(waits)
        matters = prices * np.where(caps < math.inf, caps, 0) > 1e-6 * abs(value)
        binding = np.flatnonzero(matters & (waits > caps * (1 - 1e-5)))
        rows = []
        for index in binding:
            row = {
                "queue": self._classes.names[index],
                "max_wait": caps[index],
                "price": prices[index],
            }
            if len(binding) <= _MOST_CAPS_LIFTED and len(caps) <= 50:
                lifted = np.where(np.arange(len(caps)) == index, math.inf, caps)
                row["cost"] = value - self._value(
                    minimise(self._classes, policies, self._cost, lifted, value).waits
                )
            rows.append(row)
        return rows

    def _best_mix(
        self, region: AchievableRegion, caps: Floats, start: BestOrder, warnings: list[str]
    ) -> tuple[Rule, bool, list[dict[str, Any]]]:
        classes, cost = self._classes, self._cost
        worth = linear_worth(classes, cost)
        if not region.caveat and worth is not None and cost.constraints is None:
            order = index_order(classes, worth)
            if (strict.order_waits(classes, order)[0] <= caps)[classes.active].all():
                return Rule.mix(order), True, []
        if self._policies is None:
            self._policies = (
                Hull(classes, [start.order, start.order[::-1]]) if region.caveat else Cuts(classes)
            )
        policies = self._policies
        if region.caveat:
            stretch = least_stretch(classes, policies, caps)
        else:
            stretch = (check := region.check(caps)).factor
            warnings += [] if check else [str(check)]
        caps = caps * max(stretch * (1 + (1e-6 if region.caveat else 1e-8)), 1.0)
        fair = np.full(len(caps), wait_scale(classes))
        typical = min(
            self._value(fair), self._value(renewal.order_waits(classes, start.order)[0]), key=abs
        )
        try:
            optimum = minimise(classes, policies, cost, caps, typical)
        except NoSolution as problem:
            if problem.failed or cost.constraints is None:
                raise
            warnings.append(
                "No policy meets the constraints given from Python; this one ignores them."
            )
            optimum, stretch = (
                minimise(classes, policies, Cost(cost.objective), caps, typical),
                math.inf,
            )
        if isinstance(policies, Hull):
            rule = fewest_orders(
                policies.orders, policies.points, optimum.waits / wait_scale(classes)
            )
        else:
            rule = mix_for(classes, optimum.waits)
        value, attained = (
            self._value(optimum.waits),
            self._value(renewal.waits(classes.under(rule))),
        )
        accurate = optimum.accurate and attained - value <= 1e-5 * max(
            abs(value), 1e-3 * abs(typical)
        )
        if not accurate:
            warnings.append(
                "The solver reached only a rough answer, so the mix may not be the very best."
            )
        prices = self._prices(policies, caps, optimum.waits, optimum.prices) if stretch <= 1 else []
        return rule, accurate and not region.caveat, prices

    def solve(self, caps: Floats) -> Policies:
        classes, region = self._classes, self._region
        search = OrderSearch(classes, self._cost, caps)
        best = search.best()
        mix, optimal = Rule.mix(best.order), False
        prices: list[dict[str, Any]] = []
        warnings: list[str] = []
        if region is not None:
            try:
                mix, optimal, prices = self._best_mix(region, caps, best, warnings)
            except NoSolution as problem:
                warnings.append(
                    f"The convex solver gave up ({problem}), so this is only the best strict order."
                )
            if region.caveat:
                warnings.append(
                    f"No optimum is claimed, since {region.caveat}. The policy is the best mix of "
                    "the orders that a search found."
                )
            if best.found_by == "search":
                by_wait = np.argsort(renewal.waits(classes.under(mix)), kind="stable")
                best = search.best([best.order, by_wait, *mix.orders[:20]])
        rules = {"mix": mix, "strict": Rule.mix(best.order)}
        if not classes.preemptive:
            point = strict.waits(classes.under(mix))
            rules["accumulating"] = (
                slopes_for(classes, point)
                if region
                else Rule.accumulating(np.argsort(best.order), np.ones(len(caps)))
            )
        return Policies(rules, best, optimal, prices, warnings)
