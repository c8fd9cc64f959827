"""The design space of a priority system: groups, levels, an order, its classes' keys and timers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polopt.analytic.priority.bounds import safe_order
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError
from polopt.search.spaces.keys import QueueKeys
from polopt.search.spaces.orders import in_turn, reorderings
from polopt.search.spaces.space import Candidate, Choices, Order, Params, Reach, Space, Variable
from polopt.search.spaces.timers import Timers
from polopt.system.decisions import DECISIONS, queue_decisions
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

_AS_IT_IS: Order = ()
"""In place of an order: the model's own policy, whatever its form."""


class _Group(NamedTuple):
    number: int
    members: list[int]
    gated: bool
    ranked: bool


class GroupSpace(Space):
    """These may vary: each class's level, the groups' settings, the order, keys, and the timers.

    A design's order lists the classes, highest first. It ranks the groups by their first class,
    and the classes behind each gate. Where levels vary, a group is a level, and 1 is the highest.
    Under a scheduler's form, any order only marks the design as being of that form.
    """

    def __init__(self, model: PrioritySystem, reach: Reach) -> None:
        decisions = model.decisions()
        self.decisions = [DECISIONS[name] for name in decisions]
        self._model = model
        self._classes = model.to_arrays()
        self.names = model.names
        self.placed = tuple(range(len(model.names)))
        self.kinds = [
            tuple(value for key, value in queue if key not in ("name", "phase"))
            for queue in model.queues
        ]
        self._levels = "levels" in decisions
        self._tunes = "groups" in decisions
        self.varies_order = self._tunes or "order" in decisions
        if model.preemptive and (self._levels or self._tunes):
            raise ModelError("key 'preemptive': groups and levels do not preempt")
        self._groups = self._group_names()
        self._membership = list(self.placed)
        if self._tunes and not self._levels:
            self._membership = [self._groups.index(str(queue.group)) for queue in model.queues]
        self._own = list(self._policy_variables())
        self._timers = Timers(model.queues, self._classes, model.goal, decisions, reach)
        rows = queue_decisions(decisions)
        self._form = next((row.form for row in rows if row.form), None)
        in_form = model.in_form(self._form) if self._form else model
        self._keys = QueueKeys(model, in_form, rows, reach)
        self._keyed = slice(len(self._own), len(self._own) + len(self._keys.variables))
        self.variables = [*self._own, *self._keys.variables, *self._timers.variables]
        self.current = self._present()

    def _group_names(self) -> list[str]:
        model = self._model
        if self._levels:
            if model.goal.levels is None:
                raise ModelError("[optimize]: key 'levels' is required, to vary levels")
            return [f"level-{n + 1}" for n in range(min(model.goal.levels, len(self.names)))]
        if self._tunes and not model.groups:
            raise ModelError("[optimize]: key 'vary': there are no [[group]] tables to vary")
        return [group.name for group in model.groups] if self._tunes else list(self.names)

    def _policy_variables(self) -> Iterator[Variable]:
        for index, name in enumerate(self.names if self._levels else ()):
            levels = range(1, len(self._groups) + 1)
            yield Variable(f"level:{name}", "level", index, levels, may_stay=False, of_policy=True)
        for group in self._groups if self._tunes else ():
            for field in ("gated", "ranked"):
                yield Variable(
                    f"{field}:{group}", field, -1, range(2), may_stay=False, of_policy=True
                )

    def _present(self) -> Candidate | None:
        """None if the present policy needs more levels than the hardware has."""
        model = self._model
        rule = self._classes.rule
        timers = *self._keys.home, *(variable.home for variable in self._timers.variables)
        order = tuple(rule.orders[0].tolist())
        if self._levels:
            fits = rule.tiers[-1] < len(self._groups) and model.policy in ("strict", "fcfs")
            return Candidate((*[0] * len(self._own), *timers), _AS_IT_IS) if fits else None
        if self._tunes:
            flags = ((g.admission == "gated", g.within == "priority") for g in model.groups)
            return self.repair(Candidate((*map(int, itertools.chain(*flags)), *timers), order))
        strict = self.varies_order and model.policy == "strict" and not model.groups
        return Candidate(tuple(timers), order if strict else _AS_IT_IS)

    def _layout(self, design: Candidate) -> list[_Group]:
        """Each group that has classes, highest first."""
        size = len(self.names) * self._levels
        membership = design.choices[:size] or self._membership
        flags = design.choices[size : len(self._own)] or (0, 0) * len(self._groups)
        members: dict[int, list[int]] = {}
        for index in design.order:
            members.setdefault(membership[index], []).append(index)
        groups = []
        for number in sorted(members) if self._levels else members:
            gated, ranked = map(bool, flags[2 * number : 2 * number + 2])
            # A hardware level has one queue, so only a gate can reorder its classes.
            ranked &= gated or not self._levels
            groups.append(_Group(number, members[number], gated, ranked))
        return groups

    def _keyed_part(self, design: Candidate) -> tuple[Choices, bool]:
        return design.choices[self._keyed], bool(self._form) and design.order != _AS_IT_IS

    def _with_keyed(self, design: Candidate, keyed: Choices) -> Candidate:
        return design.after(enumerate(keyed, self._keyed.start))

    def digits(self, design: Candidate) -> float:
        keyed, in_form = self._keyed_part(design)
        return self._keys.digits(keyed) * in_form

    def roundings(self, design: Candidate) -> list[Candidate]:
        keyed, in_form = self._keyed_part(design)
        if not in_form:
            return []
        homes = ((n, v.home) for n, v in enumerate(self.variables) if v.of_policy)
        as_it_is = design.after(homes)._replace(order=_AS_IT_IS)
        return [as_it_is, *(self._with_keyed(design, each) for each in self._keys.roundings(keyed))]

    def favouring(self, design: Candidate, factors: Floats) -> Candidate:
        return self._with_keyed(design, self._keys.favouring(design.choices[self._keyed], factors))

    def system(self, design: Candidate) -> Classes:
        keyed: Classes = self._keys.system(*self._keyed_part(design))
        classes = self._timers.applied(keyed, design.choices)
        if design.order == _AS_IT_IS or self._form:
            return classes
        return classes.under(Rule.grouped([each[1:] for each in self._layout(design)]))

    def model(self, design: Candidate) -> Model:
        model = self._keys.model(*self._keyed_part(design))
        now = self.current
        own = slice(len(self._own))
        if self._timers.variables:
            model = model.with_timers(self.system(design))
        same = now is not None and (design.order, design.choices[own]) == (
            now.order,
            now.choices[own],
        )
        if same or design.order == _AS_IT_IS or self._form:
            return model
        layout = self._layout(design)
        order = [self.names[index] for group in layout for index in group.members]
        if not (self._levels or self._tunes):
            return model.with_policy(order=order)
        groups = [
            {
                "name": self._groups[group.number],
                "admission": "gated" if group.gated else "one",
                "within": "priority" if group.ranked else "fcfs",
            }
            for group in layout
        ]
        queues = {
            self.names[index]: {"group": self._groups[group.number]}
            for group in layout
            for index in group.members
        }
        return model.with_policy(queues, groups=groups, order=order)

    def legal_order(self, order: Order) -> Order:
        if self._form:
            return self.placed
        return order or (self._by_index() if self._levels else _AS_IT_IS)

    def repair(self, design: Candidate) -> Candidate:
        ranks = (g.members if g.ranked else sorted(g.members) for g in self._layout(design))
        return Candidate(design.choices, tuple(itertools.chain(*ranks)))

    def _by_index(self) -> Order:
        """The index rule: the largest weight / mean service first."""
        worth = self._classes.stakes.weights / np.maximum(self._classes.services, 1e-300)
        return tuple(np.argsort(-worth, kind="stable").tolist())

    def _rankings(self) -> list[Order]:
        """By index, by cap, by weight and by deadline, and an order that is proven safe."""
        stakes = self._classes.stakes
        keys = np.minimum(stakes.max_wait, stakes.max_completion), -stakes.weights, stakes.deadline
        ranked = (tuple(np.argsort(key, kind="stable").tolist()) for key in keys)
        safe = safe_order(self._classes) if stakes.never_late.any() else None
        return [self._by_index(), *ranked, *([] if safe is None else [tuple(safe.tolist())])]

    def _policy_seeds(self) -> Iterator[Candidate]:
        """The present policy, and each ranking cut into levels in a few ways."""
        if self.current is not None:
            yield Candidate(
                self.current.choices[: len(self._own)], self.legal_order(self.current.order)
            )
        for order in self._rankings() if self.varies_order or self._levels else ():
            loads = self._classes.loads[list(order)]
            above = (np.cumsum(loads) - loads) / (loads.sum() or 1)
            for share in (np.arange(len(order)) / len(order), above, above**2):
                levels = np.minimum(share * len(self._groups), len(self._groups) - 1).astype(int)
                choices = levels[np.argsort(order)].tolist() if self._levels else []
                yield Candidate((*choices, *[0] * (len(self._own) - len(choices))), order)

    @cached_property
    def seeds(self) -> list[Candidate]:
        """Every seed of the policy with staggered timers, and of the timers with two of those."""
        keyed = self._keys.seeds(self._rankings() if self._form else ())
        policies = [
            Candidate(policy.choices + choices, policy.order)
            for policy in dict.fromkeys(map(self.repair, self._policy_seeds()))
            for choices in keyed
        ]
        timers = self._timers.seeds(self._by_index())
        pairs = [*itertools.product(policies, timers[:2]), *itertools.product(policies[:2], timers)]
        return list(dict.fromkeys(Candidate(p.choices + choices, p.order) for p, choices in pairs))

    def order_from(self, params: Params) -> Order:
        return super().order_from(params) if self.varies_order else self.legal_order(_AS_IT_IS)

    def _within_group(
        self, design: Candidate, layout: list[_Group], place: int
    ) -> Iterator[Candidate]:
        """Rank one group's classes otherwise."""
        blocks = [group.members for group in layout]
        flag = len(self.names) * self._levels + 2 * layout[place].number + 1
        ranked = design.after([(flag, 1)] if self._tunes else [])
        for block in reorderings(tuple(blocks[place])):
            order = itertools.chain(*blocks[:place], block, *blocks[place + 1 :])
            yield Candidate(ranked.choices, tuple(order))

    def neighbours(self, design: Candidate) -> Iterator[Candidate]:
        layout = self._layout(design)
        between = (
            Candidate(design.choices, tuple(i for place in ranking for i in layout[place].members))
            for ranking in (() if self._levels else reorderings(tuple(range(len(layout)))))
        )
        shared = (place for place, group in enumerate(layout) if len(group.members) > 1)
        return in_turn(between, *(self._within_group(design, layout, place) for place in shared))
