"""The best policy for given caps on the mean waits, as a mix of strict orders and as slopes."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polopt.advice.policy import BindingCap
from polopt.advice.scoring.score import CAP_TOLERANCE
from polopt.analytic.priority import strict
from polopt.arrays.classes import Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.convex.certificate import PROVEN, gap
from polopt.region.convex.cost import Cost
from polopt.region.convex.forms import slopes_for
from polopt.region.convex.policy_sets import Cuts, Hull, PolicySet
from polopt.region.convex.polish import polish
from polopt.region.convex.program import NoSolution, Optimum, Program
from polopt.region.convex.strict_orders import RankingByMeans
from polopt.region.region import achievability
from polopt.region.set_function import SetFunction
from polopt.runtime.remarks import doubt

# What lifting a cap would save takes a solve for each, so it is found for small programs only.
_MOST_CAPS_LIFTED = 8
_MOST_CLASSES_FOR_LIFTING = 50
_BINDING = 1e-5  # a wait this near its cap, relatively, is on it
_WORTH_NAMING = 1e-6  # a cap's price times the cap, as a share of the cost
_MOST_SEED_ORDERS = 20  # of a mix, as starts for the search of strict orders
# Caps are stretched by these further factors, to leave the solver a sliver to work in.
_EXACT_STRETCH = 1 + 1e-8
_SOLVED_STRETCH = 1 + 1e-6


@dataclass(frozen=True, eq=False)
class _Mix:
    """A mix, its waits, and the solver's answer that it came from."""

    rule: Rule
    waits: Floats
    optimum: Optimum


class _Merit(NamedTuple):
    """Whether some waits break a cap or a constraint, and their cost. The least is the best."""

    is_broken: bool
    value: float


@dataclass(frozen=True, eq=False)
class Policies:
    """The best policies under some `caps`.

    `rules` has `mix`, and `accumulating` unless service preempts. `orders` are strict orders that
    lie near the best. `optimum` is None where the caps had to be stretched.
    """

    rules: dict[str, Rule]
    orders: list[Ints]
    caps: Floats
    optimum: Optimum | None
    warnings: tuple[str, ...]

    @property
    def bound(self) -> float:
        """What no policy within the caps can cost less than, if the set function is right."""
        return self.optimum.bound if self.optimum else -math.inf


class PolicyProgram:
    """Solves one model for one cost, under any caps. What it learns of the region is kept."""

    def __init__(self, function: SetFunction, cost: Cost, stop_at: float = math.inf) -> None:
        self._function = function
        self._cost = cost
        self._stop_at = stop_at
        self._policies: PolicySet | None = None

    def solve(self, caps: Floats) -> Policies:
        """Return the best policies. Caps that none meets are stretched alike, until one does."""
        classes = self._function.classes
        ranking = RankingByMeans(self._function, self._cost, caps, self._stop_at)
        start = ranking.from_the_bottom(classes.rule.orders[0])

        # If the solver fails, the best mix so far stands, and at first that is this one order.
        waits = self._function.vertices(start)[0]
        mix = _Mix(Rule.mix(start), waits, self._unproven(waits))
        warnings: list[str] = []
        stretch = 1.0
        try:
            stretch = self._stretch(caps, start, warnings)
            mix = self._best_mix(caps * stretch, mix)
            if mix.optimum.trouble and not self._is_settled(mix, caps * stretch):
                warnings.append(self._warning_of(mix.optimum.trouble))
        except NoSolution as trouble:
            warnings.append(self._warning_of(trouble))

        by_wait = np.argsort(mix.waits, kind="stable")
        orders = [start, by_wait, *mix.rule.orders[:_MOST_SEED_ORDERS]]
        rules = {"mix": mix.rule}
        if not classes.preemptive:
            rules["accumulating"] = slopes_for(classes, strict.waits(classes.under(mix.rule)))
        optimum = mix.optimum if stretch <= _SOLVED_STRETCH else None
        return Policies(rules, orders, caps, optimum, tuple(warnings))

    def binding_caps(self, policies: Policies) -> list[BindingCap]:
        """Return each cap that binds, with the cost of a unit of it and what lifting it saves."""
        if policies.optimum is None:
            return []
        waits = policies.optimum.waits
        prices = policies.optimum.prices
        caps = policies.caps
        value = self._cost.value(waits)
        matters = prices * np.where(caps < math.inf, caps, 0) > _WORTH_NAMING * abs(value)
        is_reached = waits > caps * (1 - _BINDING)
        binding = np.flatnonzero(matters & is_reached)
        may_lift = len(binding) <= _MOST_CAPS_LIFTED and len(caps) <= _MOST_CLASSES_FOR_LIFTING

        rows = []
        for index in binding:
            name = self._function.classes.names[index]
            row = BindingCap(queue=name, max_wait=caps[index], price=prices[index])
            if may_lift:
                lifted = np.where(np.arange(len(caps)) == index, math.inf, caps)
                start = self._mix(policies.rules["mix"], self._unproven(waits))
                freed = self._best_mix(lifted, start)
                if freed.optimum.trouble is None:
                    row["cost"] = value - self._cost.value(freed.waits)
            rows.append(row)
        return rows

    def _program(self, caps: Floats, order: Ints) -> Program:
        """Return the program under these caps. The first call's order starts the policy set."""
        if self._policies is None:
            if self._function.is_known:
                self._policies = Cuts(self._function, order)
            else:
                self._policies = Hull(self._function, [order, order[::-1]])
        return Program(self._policies, caps, self._stop_at)

    def _stretch(self, caps: Floats, order: Ints, warnings: list[str]) -> float:
        """Return the least multiple of the caps, from 1 up, that some policy meets.

        Where the region is exact and no policy meets them, say why in `warnings`.
        """
        if not self._function.is_known:
            return max(self._program(caps, order).least_stretch() * _SOLVED_STRETCH, 1.0)
        check = achievability(self._function, caps)
        if not check.achievable and not self._function.caveat:
            warnings.append(doubt("overload", str(check)))
        return max(check.factor * _EXACT_STRETCH, 1.0)

    def _best_mix(self, caps: Floats, start: _Mix) -> _Mix:
        """Return the best mix under caps that can be met."""
        function = self._function
        worth = self._cost.worth
        if function.is_known and worth is not None:
            # For a linear cost the index rule is the best of all, unless it breaks something.
            by_index = self._mix(Rule.mix(function.cheapest_order(worth)), start.optimum)
            merit = self._merit(by_index.waits, caps)
            if not merit.is_broken:
                proof = Optimum(by_index.waits, start.optimum.prices, bound=merit.value)
                return replace(by_index, optimum=proof)

        order = start.rule.orders[0]
        mix = self._improved(self._program(caps, order), start)
        if function.is_known and self._cost.opaque is None and not self._is_settled(mix, caps):
            # The region's constraints hardly see a class with a tiny load; mixes of orders do.
            pool = Program(Hull(function, [*mix.rule.orders, order]), caps, self._stop_at)
            with suppress(NoSolution):
                pool = replace(pool, caps=caps * max(pool.least_stretch(), 1.0))
                mix = self._improved(pool, mix)
        return mix

    def _improved(self, program: Program, mix: _Mix) -> _Mix:
        """Solve with the cost as it is written, and polish the answer unless it is proven."""
        cost = self._cost
        if cost.value(mix.waits) == math.inf:
            with suppress(NoSolution):
                mix = self._better(mix, program, self._unproven(program.somewhere_finite(cost)))
        if cost.opaque is None:
            at_equal_waits = cost.value(np.full(len(program.caps), program.scale))
            with suppress(NoSolution):
                typical = min(at_equal_waits, cost.value(mix.waits), key=abs)
                mix = self._better(mix, program, program.minimise(cost, typical))
        if self._is_settled(mix, program.caps):
            return mix
        start = replace(mix.optimum, waits=mix.waits)
        is_feasible = not self._merit(mix.waits, program.caps).is_broken
        return self._better(mix, program, polish(program, cost, start, feasible=is_feasible))

    def _better(self, old: _Mix, program: Program, optimum: Optimum) -> _Mix:
        """Return the mix that attains a new optimum, or the old if better, with the best bound."""
        new = self._mix(program.policies.mix(optimum.waits), optimum)
        best = min(new, old, key=lambda mix: self._merit(mix.waits, program.caps))
        bound = max(optimum.bound, old.optimum.bound)
        return replace(best, optimum=replace(optimum, bound=bound))

    def _mix(self, rule: Rule, optimum: Optimum) -> _Mix:
        return _Mix(rule, rule.probabilities @ self._function.vertices(rule.orders), optimum)

    def _unproven(self, waits: Floats) -> Optimum:
        """Return these waits as an optimum with no prices, and no bound but the cost's floor."""
        return Optimum(waits, np.zeros(len(waits)), self._cost.floor)

    def _merit(self, waits: Floats, caps: Floats) -> _Merit:
        breaks_a_cap = (waits > caps * (1 + CAP_TOLERANCE)).any()
        return _Merit(bool(breaks_a_cap or self._cost.breach(waits)), self._cost.value(waits))

    def _is_settled(self, mix: _Mix, caps: Floats) -> bool:
        """Return whether the mix breaks nothing and is proven optimal, with room to spare."""
        if self._merit(mix.waits, caps).is_broken:
            return False
        return gap(self._cost, mix.waits, mix.optimum.bound) < PROVEN / 2

    def _warning_of(self, trouble: NoSolution) -> str:
        if self._cost.constraints is not None and not trouble.failed:
            return "No policy meets the constraints given from Python."
        return f"The convex solver gave up ({trouble}), so the mix is only the best found by then."
