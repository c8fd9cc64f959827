"""The best policy for given caps on the mean waits, as a mix of strict orders and as slopes."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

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

# What lifting a cap would save takes a solve for each, so it is found for small programs only.
_MOST_CAPS_LIFTED = 8
_MOST_CLASSES_FOR_LIFTING = 50
_BINDING = 1e-5  # a wait this near its cap, relatively, is on it
_WORTH_NAMING = 1e-6  # a cap's price times the cap, as a share of the cost
# leave the solver a sliver to work in
_EXACT_STRETCH = 1 + 1e-8
_SOLVED_STRETCH = 1 + 1e-6


@dataclass(frozen=True, eq=False)
class _Mix:
    """A mix, its waits, and the solver's answer that it came from."""

    rule: Rule
    waits: Floats
    optimum: Optimum


@dataclass(frozen=True, eq=False)
class Policies:
    """`rules` has `mix`, and `accumulating` unless service preempts. `orders` lie near the best.

    No policy within the caps costs less than `bound`, if the set function is right.
    """

    rules: dict[str, Rule]
    orders: list[Ints]
    caps: Floats
    optimum: Optimum | None
    warnings: tuple[str, ...]

    @property
    def bound(self) -> float:
        return self.optimum.bound if self.optimum else -math.inf


class PolicyProgram:
    """Solves one model for one cost, under any caps. What it learns of the region is kept."""

    def __init__(self, function: SetFunction, cost: Cost, stop_at: float = math.inf) -> None:
        self._function = function
        self._cost = cost
        self._stop_at = stop_at
        self._policies: PolicySet | None = None

    def _mix(self, rule: Rule, optimum: Optimum) -> _Mix:
        return _Mix(rule, rule.probabilities @ self._function.vertices(rule.orders), optimum)

    def _merit(self, waits: Floats, caps: Floats) -> tuple[bool, float]:
        """Whether the waits break a cap or a constraint, and then their cost."""
        over = (waits > caps * (1 + CAP_TOLERANCE)).any()
        return bool(over or self._cost.breach(waits)), self._cost.value(waits)

    def _is_settled(self, mix: _Mix, caps: Floats) -> bool:
        broken = self._merit(mix.waits, caps)[0]
        return not broken and gap(self._cost, mix.waits, mix.optimum.bound) < PROVEN / 2

    def _better(self, old: _Mix, policies: PolicySet, optimum: Optimum, caps: Floats) -> _Mix:
        """The mix that attains a new optimum, unless the old is better; with the best bound."""
        new = self._mix(policies.mix(optimum.waits), optimum)
        best = min(new, old, key=lambda mix: self._merit(mix.waits, caps))
        return replace(best, optimum=replace(optimum, bound=max(optimum.bound, old.optimum.bound)))

    def _improve(self, program: Program, mix: _Mix) -> _Mix:
        """Solve with the cost as it is written, and polish the answer unless it is proven."""
        cost = self._cost
        policies = program.policies
        caps = program.caps
        if cost.value(mix.waits) == math.inf:
            with suppress(NoSolution):
                mix = self._better(
                    mix, policies, self._unbounded(program.somewhere_finite(cost)), caps
                )
        if cost.opaque is None:
            fair = cost.value(np.full(len(caps), program.scale))
            with suppress(NoSolution):
                optimum = program.minimise(cost, min(fair, cost.value(mix.waits), key=abs))
                mix = self._better(mix, policies, optimum, caps)
        if self._is_settled(mix, caps):
            return mix
        start = replace(mix.optimum, waits=mix.waits)
        broken = self._merit(mix.waits, caps)[0]
        return self._better(mix, policies, polish(program, cost, start, feasible=not broken), caps)

    def _policy_set(self, order: Ints) -> PolicySet:
        function = self._function
        if self._policies is None:
            known = function.is_known
            self._policies = (
                Cuts(function, order) if known else Hull(function, [order, order[::-1]])
            )
        return self._policies

    def _best_mix(self, caps: Floats, start: _Mix) -> _Mix:
        function = self._function
        worth = self._cost.worth
        order = start.rule.orders[0]
        if function.is_known and worth is not None:
            by_index = self._mix(Rule.mix(function.cheapest_order(worth)), start.optimum)
            broken, value = self._merit(by_index.waits, caps)
            if not broken:
                return replace(
                    by_index, optimum=Optimum(by_index.waits, start.optimum.prices, value)
                )
        mix = self._improve(Program(self._policy_set(order), caps, self._stop_at), start)
        if function.is_known and self._cost.opaque is None and not self._is_settled(mix, caps):
            # The region's constraints hardly see a class with a tiny load; mixes of orders do.
            pool = Program(Hull(function, [*mix.rule.orders, order]), caps, self._stop_at)
            with suppress(NoSolution):
                mix = self._improve(replace(pool, caps=caps * max(pool.least_stretch(), 1.0)), mix)
        return mix

    def _stretch(self, caps: Floats, order: Ints, warnings: list[str]) -> float:
        """The least multiple of the caps, from 1 up, that some policy meets."""
        if self._function.is_known:
            check = achievability(self._function, caps)
            warnings += [] if check or self._function.caveat else [str(check)]
            return max(check.factor * _EXACT_STRETCH, 1.0)
        program = Program(self._policy_set(order), caps, self._stop_at)
        return max(program.least_stretch() * _SOLVED_STRETCH, 1.0)

    def _in_words(self, trouble: NoSolution) -> str:
        if self._cost.constraints is not None and not trouble.failed:
            return "No policy meets the constraints given from Python."
        return f"The convex solver gave up ({trouble}), so the mix is only the best found by then."

    def _vertex(self, order: Ints) -> _Mix:
        waits = self._function.vertices(order)[0]
        return _Mix(Rule.mix(order), waits, self._unbounded(waits))

    def _unbounded(self, waits: Floats) -> Optimum:
        return Optimum(waits, np.zeros(len(waits)), self._cost.floor)

    def solve(self, caps: Floats) -> Policies:
        """Caps that no policy meets are all stretched alike, until one does."""
        classes = self._function.classes
        warnings = list[str]()
        ranking = RankingByMeans(self._function, self._cost, caps, self._stop_at)
        start = ranking.from_the_bottom(classes.rule.orders[0])
        mix = self._vertex(start)
        stretch = 1.0
        try:
            stretch = self._stretch(caps, start, warnings)
            mix = self._best_mix(caps * stretch, mix)
            if mix.optimum.trouble and not self._is_settled(mix, caps * stretch):
                raise mix.optimum.trouble
        except NoSolution as trouble:
            warnings.append(self._in_words(trouble))
        orders = [start, np.argsort(mix.waits, kind="stable"), *mix.rule.orders[:20]]
        rules = {"mix": mix.rule}
        if not classes.preemptive:
            rules["accumulating"] = slopes_for(classes, strict.waits(classes.under(mix.rule)))
        met = mix.optimum if stretch <= _SOLVED_STRETCH else None
        return Policies(rules, orders, caps, met, tuple(warnings))

    def binding_caps(self, policies: Policies) -> list[BindingCap]:
        """For each cap that binds: the cost of a unit of it, and what lifting it would save."""
        if policies.optimum is None:
            return []
        waits = policies.optimum.waits
        prices = policies.optimum.prices
        caps = policies.caps
        value = self._cost.value(waits)
        rows = []
        matters = prices * np.where(caps < math.inf, caps, 0) > _WORTH_NAMING * abs(value)
        binding = np.flatnonzero(matters & (waits > caps * (1 - _BINDING)))
        for index in binding:
            name = self._function.classes.names[index]
            row = BindingCap(queue=name, max_wait=caps[index], price=prices[index])
            if len(binding) <= _MOST_CAPS_LIFTED and len(caps) <= _MOST_CLASSES_FOR_LIFTING:
                lifted = np.where(np.arange(len(caps)) == index, math.inf, caps)
                freed = self._best_mix(
                    lifted, self._mix(policies.rules["mix"], self._unbounded(waits))
                )
                if freed.optimum.trouble is None:
                    row["cost"] = value - self._cost.value(freed.waits)
            rows.append(row)
        return rows
