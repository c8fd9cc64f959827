"""The best policy for given caps on the mean waits, in each of its three forms."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from polopt.advice.judging import CAP_TOLERANCE
from polopt.advice.policy import BindingCap
from polopt.analytic.priority import renewal, strict
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats
from polopt.region.cost import Cost, wait_scale
from polopt.region.forms import fewest_orders, mix_for, slopes_for
from polopt.region.policy_sets import Cuts, Hull
from polopt.region.program import NoSolution, Optimum, least_stretch, minimise
from polopt.region.region import AchievableRegion
from polopt.region.strict_orders import BestOrder, OrderSearch, index_order, linear_worth

_MOST_CAPS_LIFTED = 8


@dataclass(frozen=True, eq=False)
class Policies:
    """`rules` has `mix` and `strict`, and `accumulating` unless service preempts.

    `optimal` says that the mix is proven best. `prices` lists the caps that bind.
    """

    rules: dict[str, Rule]
    best_order: BestOrder
    optimal: bool
    prices: list[BindingCap] = field(default_factory=list)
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

    def _prices(self, policies: Cuts | Hull, caps: Floats, optimum: Optimum) -> list[BindingCap]:
        """For each cap that binds: the cost of a unit of it, and what lifting it would save."""
        waits, prices = optimum.waits, optimum.prices
        value = self._value(waits)
        matters = prices * np.where(caps < math.inf, caps, 0) > 1e-6 * abs(value)
        binding = np.flatnonzero(matters & (waits > caps * (1 - 1e-5)))
        rows = []
        for index in binding:
            row: BindingCap = {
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

    def _merit(self, rule: Rule, caps: Floats) -> tuple[bool, float]:
        """Whether the rule breaks a cap or a constraint, and then its cost."""
        classes = self._classes
        waits = renewal.waits(classes.under(rule))
        over = (waits > caps * (1 + CAP_TOLERANCE))[classes.active].any()
        return bool(over or self._cost.breaches(classes, waits[None])[0]), self._value(waits)

    def _attain(self, policies: Cuts | Hull, caps: Floats, typical: float) -> tuple[Rule, Optimum]:
        """The optimum and its mix. It is `accurate` only if the mix itself does as well."""
        classes = self._classes
        optimum = minimise(classes, policies, self._cost, caps, typical)
        if isinstance(policies, Hull):
            target = optimum.waits / wait_scale(classes)
            rule = fewest_orders(policies.orders, policies.points, target)
        else:
            rule = mix_for(classes, optimum.waits)
        broken, attained = self._merit(rule, caps)
        value = self._value(optimum.waits)
        close = not broken and attained - value <= 3e-6 * max(abs(value), 1e-3 * abs(typical))
        return rule, replace(optimum, accurate=optimum.accurate and close)

    def _best_mix(
        self, region: AchievableRegion, caps: Floats, start: BestOrder, warnings: list[str]
    ) -> tuple[Rule, bool, list[BindingCap]]:
        """The mix, whether it is proven best, and the prices. Impossible caps are stretched."""
        classes, worth = self._classes, linear_worth(self._classes, self._cost)
        if not region.caveat and worth is not None:
            by_index = Rule.mix(index_order(classes, worth))
            if not self._merit(by_index, caps)[0]:
                return by_index, True, []
        if self._policies is None:
            ends = [start.order, start.order[::-1]]
            self._policies = Hull(classes, ends) if region.caveat else Cuts(classes)
        policies = self._policies
        if region.caveat:
            stretch = least_stretch(classes, policies, caps) * (1 + 1e-6)
        else:
            check = region.check(caps)
            stretch = check.factor * (1 + 1e-8)
            warnings += [] if check else [str(check)]
        caps = caps * max(stretch, 1.0)
        fair = self._value(np.full(len(caps), wait_scale(classes)))
        typical = min(fair, self._merit(Rule.mix(start.order), caps)[1], key=abs)
        rule, optimum = self._attain(policies, caps, typical)
        if not optimum.accurate and isinstance(policies, Cuts):
            # The region's constraints hardly see a class with a tiny load; mixes of orders do.
            with suppress(NoSolution):
                pool = Hull(classes, [*rule.orders, start.order])
                slack = max(least_stretch(classes, pool, caps), 1.0)
                polished = self._attain(pool, caps * slack, typical)
                if self._merit(polished[0], caps) <= self._merit(rule, caps):
                    (rule, optimum), policies = polished, pool
        if not optimum.accurate:
            warnings.append("The solver's answer is rough, so the mix may not be the very best.")
        prices = self._prices(policies, caps, optimum) if stretch <= 1 + 1e-6 else []
        return rule, optimum.accurate and not region.caveat, prices

    def solve(self, caps: Floats) -> Policies:
        classes, region = self._classes, self._region
        search = OrderSearch(classes, self._cost, caps)
        best = search.best()
        mix, optimal = Rule.mix(best.order), False
        prices: list[BindingCap] = []
        warnings: list[str] = []
        if region is not None:
            try:
                mix, optimal, prices = self._best_mix(region, caps, best, warnings)
            except NoSolution as problem:
                reason = f"The convex solver gave up ({problem})"
                if self._cost.constraints is not None and not problem.failed:
                    reason = "No policy meets the constraints given from Python"
                warnings.append(f"{reason}, so this is only the best strict order.")
            if region.caveat:
                warnings.append(
                    f"No optimum is claimed, since {region.caveat}. The policy is the best mix of "
                    "the orders that a search found."
                )
            if best.found_by == "search":
                by_wait = np.argsort(renewal.waits(classes.under(mix)), kind="stable")
                best = search.best([best.order, by_wait, *mix.orders[:20]])
            of_mix, of_strict = self._merit(mix, caps), self._merit(Rule.mix(best.order), caps)
            if not of_strict[0] and of_strict <= of_mix:
                mix = Rule.mix(best.order)
        rules = {"mix": mix, "strict": Rule.mix(best.order)}
        if not classes.preemptive:
            point = strict.waits(classes.under(mix))
            rules["accumulating"] = (
                slopes_for(classes, point)
                if region
                else Rule.accumulating(np.argsort(best.order), np.ones(len(caps)))
            )
        return Policies(rules, best, optimal, prices, warnings)
