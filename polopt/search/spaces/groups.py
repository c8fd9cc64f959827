"""The design space of a priority system: groups, levels, an order, its classes' keys and timers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from polopt.analytic.priority.bounds import safe_order
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError
from polopt.search.spaces.keys import KeyVariables
from polopt.search.spaces.orders import in_turn, reorderings
from polopt.search.spaces.space import (
    WHOLE_SYSTEM,
    Candidate,
    Choices,
    Order,
    Params,
    Reach,
    Space,
    Variable,
)
from polopt.search.spaces.timers import Timers
from polopt.system.decisions import DECISIONS, queue_decisions
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

_AS_IT_IS: Order = ()
"""In place of an order: the model's own policy, whatever its form."""


class _Group(NamedTuple):
    """A group in one design. It is `ranked` if its members are served by priority."""

    number: int
    members: list[int]
    gated: bool
    ranked: bool


def _ascending(keys: Floats) -> Order:
    """Return the classes from the least key to the greatest, with ties in file order."""
    return tuple(np.argsort(keys, kind="stable").tolist())


class GroupSpace(Space):
    """The designs of a priority system.

    The variables of the grouping come first: each class's level, and then two flags for each
    group, `gated` and `ranked`. Those of the classes' keys follow, and then the timers'.

    A design's order lists the classes, highest first. It ranks the groups by their first class,
    and the classes behind each gate. Where levels vary, a group is a level, and 1 is the highest.
    Where neither levels nor groups vary, each class is a group of its own. Under a scheduler's
    form, any order only marks the design as being of that form.
    """

    def __init__(self, model: PrioritySystem, reach: Reach) -> None:
        varied = model.decisions()
        self.decisions = [DECISIONS[name] for name in varied]
        self._model = model
        self._classes = model.to_arrays()
        self.names = model.names
        self.placed = tuple(range(len(model.names)))
        self.kinds = [
            tuple(value for key, value in queue if key not in ("name", "phase"))
            for queue in model.queues
        ]

        self._varies_levels = "levels" in varied
        self._varies_groups = "groups" in varied
        self.varies_order = self._varies_groups or "order" in varied
        if model.preemptive and (self._varies_levels or self._varies_groups):
            raise ModelError("key 'preemptive': groups and levels do not preempt")
        self._groups = self._group_names()
        self._group_of_class = list(self.placed)  # unless a design's levels say otherwise
        if self._varies_groups and not self._varies_levels:
            self._group_of_class = [self._groups.index(str(queue.group)) for queue in model.queues]
        self._level_count = len(self.names) if self._varies_levels else 0  # of variables
        self._grouping = list(self._grouping_variables())

        self._timers = Timers(model.queues, self._classes, model.goal, varied, reach)
        key_decisions = queue_decisions(varied)
        self._form = next((decision.form for decision in key_decisions if decision.form), None)
        model_in_form = model.in_form(self._form) if self._form else model
        self._keys = KeyVariables(model, model_in_form, key_decisions, reach)
        first_key = len(self._grouping)
        self._key_slice = slice(first_key, first_key + len(self._keys.variables))
        self.variables = [*self._grouping, *self._keys.variables, *self._timers.variables]
        self.current = self._present()

    def _group_names(self) -> list[str]:
        model = self._model
        if self._varies_levels:
            if model.goal.levels is None:
                raise ModelError("[optimize]: key 'levels' is required, to vary levels")
            count = min(model.goal.levels, len(self.names))
            return [f"level-{level}" for level in range(1, count + 1)]
        if self._varies_groups:
            if not model.groups:
                raise ModelError("[optimize]: key 'vary': there are no [[group]] tables to vary")
            return [group.name for group in model.groups]
        return list(self.names)

    def _grouping_variables(self) -> Iterator[Variable]:
        if self._varies_levels:
            levels = range(1, len(self._groups) + 1)
            for index, name in enumerate(self.names):
                yield Variable(
                    f"level:{name}", "level", index, levels, may_stay=False, of_policy=True
                )
        if self._varies_groups:
            for group, flag in itertools.product(self._groups, ("gated", "ranked")):
                yield Variable(
                    f"{flag}:{group}", flag, WHOLE_SYSTEM, range(2), may_stay=False, of_policy=True
                )

    def _present(self) -> Candidate | None:
        """Return the model's own design, or None if it needs more levels than the hardware has."""
        model = self._model
        rule = self._classes.rule
        keys_and_timers = self._keys.home + tuple(timer.home for timer in self._timers.variables)
        order = tuple(rule.orders[0].tolist())
        if self._varies_levels:
            if rule.tiers[-1] >= len(self._groups) or model.policy not in ("strict", "fcfs"):
                return None
            return Candidate((0,) * len(self._grouping) + keys_and_timers, _AS_IT_IS)
        if self._varies_groups:
            flags = []
            for group in model.groups:
                flags += [int(group.admission == "gated"), int(group.within == "priority")]
            return self.repair(Candidate((*flags, *keys_and_timers), order))
        if self.varies_order and model.policy == "strict" and not model.groups:
            return Candidate(keys_and_timers, order)
        return Candidate(keys_and_timers, _AS_IT_IS)

    # What a design means.

    def _grouping_choices(self, design: Candidate) -> Choices:
        return design.choices[: len(self._grouping)]

    def _gated_number(self, group: int) -> int:
        """Return the number of a group's `gated` variable. Its `ranked` one comes next."""
        return self._level_count + 2 * group

    def _layout(self, design: Candidate) -> list[_Group]:
        """Return each group that has classes, highest first."""
        group_of_class = design.choices if self._varies_levels else self._group_of_class
        members: dict[int, list[int]] = {}
        for index in design.order:
            members.setdefault(group_of_class[index], []).append(index)

        numbers = sorted(members) if self._varies_levels else list(members)
        groups = []
        for number in numbers:
            gated = False
            ranked = False
            if self._varies_groups:
                gated = bool(design.choices[self._gated_number(number)])
                ranked = bool(design.choices[self._gated_number(number) + 1])
            # A hardware level has one queue, so only a gate can reorder its classes.
            if self._varies_levels and not gated:
                ranked = False
            groups.append(_Group(number, members[number], gated, ranked))
        return groups

    def _is_in_form(self, design: Candidate) -> bool:
        """Return whether the design has the scheduler's form that is searched."""
        return bool(self._form) and design.order != _AS_IT_IS

    def system(self, design: Candidate) -> Classes:
        keyed = self._keys.system(design.choices[self._key_slice], self._is_in_form(design))
        classes = self._timers.applied(cast(Classes, keyed), design.choices)
        if design.order == _AS_IT_IS or self._form:
            return classes
        groups = [(group.members, group.gated, group.ranked) for group in self._layout(design)]
        return classes.under(Rule.grouped(groups))

    def model(self, design: Candidate) -> Model:
        model = self._keys.model(design.choices[self._key_slice], self._is_in_form(design))
        if self._timers.variables:
            model = model.with_timers(self.system(design))
        if self._has_present_grouping(design) or design.order == _AS_IT_IS or self._form:
            return model

        layout = self._layout(design)
        order = [self.names[index] for group in layout for index in group.members]
        if not (self._varies_levels or self._varies_groups):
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

    def _has_present_grouping(self, design: Candidate) -> bool:
        present = self.current
        if present is None or design.order != present.order:
            return False
        return self._grouping_choices(design) == self._grouping_choices(present)

    def legal_order(self, order: Order) -> Order:
        if self._form:
            return self.placed
        if order == _AS_IT_IS and self._varies_levels:
            return self._by_index()
        return order

    def repair(self, design: Candidate) -> Candidate:
        """Return the design with each group's classes together, in file order unless ranked."""
        order: list[int] = []
        for group in self._layout(design):
            order += group.members if group.ranked else sorted(group.members)
        return Candidate(design.choices, tuple(order))

    def order_from(self, params: Params) -> Order:
        if self.varies_order:
            return super().order_from(params)
        return self.legal_order(_AS_IT_IS)

    # The numbers of a scheduler's policy.

    def _with_key_choices(self, design: Candidate, choices: Choices) -> Candidate:
        return design.after(enumerate(choices, self._key_slice.start))

    def digits(self, design: Candidate) -> float:
        if self._keys.policy is None or not self._is_in_form(design):
            return 0.0
        return self._keys.policy.digits(design.choices[self._key_slice])

    def roundings(self, design: Candidate) -> list[Candidate]:
        if not self._is_in_form(design):
            return []
        steps_home = [
            (number, variable.home)
            for number, variable in enumerate(self.variables)
            if variable.of_policy
        ]
        designs = [design.after(steps_home)._replace(order=_AS_IT_IS)]
        if self._keys.policy is not None:
            roundings = self._keys.policy.roundings(design.choices[self._key_slice])
            designs += [self._with_key_choices(design, choices) for choices in roundings]
        return designs

    def favouring(self, design: Candidate, factors: Floats) -> Candidate:
        if self._keys.policy is None:
            return design
        choices = self._keys.policy.favouring(design.choices[self._key_slice], factors)
        return self._with_key_choices(design, choices)

    # Seeds and neighbours.

    def _by_index(self) -> Order:
        """Return the order of the index rule: the largest weight / mean service first."""
        indices = self._classes.stakes.weights / np.maximum(self._classes.services, 1e-300)
        return _ascending(-indices)

    def _rankings(self) -> list[Order]:
        """Return the orders by index, by cap, by weight and by deadline, and one proven safe."""
        stakes = self._classes.stakes
        rankings = [
            self._by_index(),
            _ascending(np.minimum(stakes.max_wait, stakes.max_completion)),
            _ascending(-stakes.weights),
            _ascending(stakes.deadline),
        ]
        if stakes.never_late.any():
            safe = safe_order(self._classes)
            if safe is not None:
                rankings.append(tuple(safe.tolist()))
        return rankings

    def _grouping_seeds(self) -> Iterator[Candidate]:
        """Yield the present policy, and each ranking cut into levels in a few ways.

        These designs have only the choices of the grouping.
        """
        if self.current is not None:
            present_order = self.legal_order(self.current.order)
            yield Candidate(self._grouping_choices(self.current), present_order)
        if not (self.varies_order or self._varies_levels):
            return
        flags_off = (0,) * (len(self._grouping) - self._level_count)
        for order in self._rankings():
            if not self._varies_levels:
                yield Candidate(flags_off, order)
                continue
            # Levels of equal numbers of classes, of equal loads, and with more load at the top.
            loads = self._classes.loads[list(order)]
            classes_above = np.arange(len(order)) / len(order)
            load_above = (np.cumsum(loads) - loads) / (loads.sum() or 1)
            for share in (classes_above, load_above, load_above**2):
                levels = np.minimum(share * len(self._groups), len(self._groups) - 1).astype(int)
                level_of_class = levels[np.argsort(order)].tolist()
                yield Candidate((*level_of_class, *flags_off), order)

    @cached_property
    def seeds(self) -> list[Candidate]:
        """Every seed of the policy with two seeds of the timers, and the other way about."""
        key_seeds = self._keys.seeds(self._rankings() if self._form else ())
        policies = [
            Candidate(grouping.choices + key_choices, grouping.order)
            for grouping in dict.fromkeys(map(self.repair, self._grouping_seeds()))
            for key_choices in key_seeds
        ]
        timer_seeds = self._timers.seeds(self._by_index())
        pairs = list(itertools.product(policies, timer_seeds[:2]))
        pairs += itertools.product(policies[:2], timer_seeds)
        seeds = [Candidate(policy.choices + timers, policy.order) for policy, timers in pairs]
        return list(dict.fromkeys(seeds))

    def _between_groups(self, design: Candidate, layout: list[_Group]) -> Iterator[Candidate]:
        """Yield designs that rank the groups otherwise. Levels keep their ranks."""
        if self._varies_levels:
            return
        for places in reorderings(tuple(range(len(layout)))):
            order = tuple(index for place in places for index in layout[place].members)
            yield Candidate(design.choices, order)

    def _within_group(
        self, design: Candidate, layout: list[_Group], place: int
    ) -> Iterator[Candidate]:
        """Yield designs that rank the classes of the group at this place otherwise."""
        if self._varies_groups:
            # The order within a group counts only if the group is ranked.
            design = design.after([(self._gated_number(layout[place].number) + 1, 1)])
        blocks = [group.members for group in layout]
        for block in reorderings(tuple(blocks[place])):
            order = itertools.chain(*blocks[:place], block, *blocks[place + 1 :])
            yield Candidate(design.choices, tuple(order))

    def neighbours(self, design: Candidate) -> Iterator[Candidate]:
        layout = self._layout(design)
        within_groups = [
            self._within_group(design, layout, place)
            for place, group in enumerate(layout)
            if len(group.members) > 1
        ]
        return in_turn(self._between_groups(design, layout), *within_groups)
