"""Design spaces of a priority system that Optuna searches: groups, levels, and strict orders."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from polopt.arrays.classes import Classes, Rule
from polopt.runtime.errors import ModelError
from polopt.search.spaces.orders import reorderings
from polopt.search.spaces.space import Design, Knob, Order, Space
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem


class GroupSpace(Space):
    """Which of these may vary: each class's level, the groups' settings, and the order.

    A design's order lists the classes, highest first. It ranks the groups by their first class,
    and the classes behind each gate. Where levels vary, a group is a level, and 1 is the highest.
    """

    def __init__(self, model: PrioritySystem, decisions: tuple[str, ...]) -> None:
        self._model, self._classes = model, model.to_arrays()
        self.names, size = model.names, len(model.names)
        self._levels, self._tunes = "levels" in decisions, "groups" in decisions
        self.varies_order = self._tunes or not self._levels
        self._groups = [group.name for group in model.groups] if self._tunes else list(self.names)
        if model.preemptive and (self._levels or self._tunes):
            raise ModelError("key 'preemptive': groups and levels do not preempt")
        knobs = []
        if self._levels:
            if model.goal.levels is None:
                raise ModelError("[optimize]: key 'levels' is required, to vary levels")
            count = min(model.goal.levels, size)
            self._groups = [f"level-{number + 1}" for number in range(count)]
            knobs = [
                Knob(f"level:{name}", "level", i, range(1, count + 1))
                for i, name in enumerate(self.names)
            ]
        elif not self._groups:
            raise ModelError("[optimize]: key 'vary': there are no [[group]] tables to vary")
        for number, group in enumerate(self._groups if self._tunes else []):
            knobs += [
                Knob(f"{field}:{group}", field, number, range(2)) for field in ("gated", "ranked")
            ]
        self.knobs = knobs
        self._membership = list(range(size))
        self.current = None
        present = tuple(self._classes.rule.orders[0].tolist())
        if self._tunes and not self._levels:
            self._membership = [self._groups.index(str(queue.group)) for queue in model.queues]
            flags = ((g.admission == "gated", g.within == "priority") for g in model.groups)
            self.current = self.repair(Design(tuple(map(int, itertools.chain(*flags))), present))
        elif not self._levels and model.policy == "strict" and not model.groups:
            self.current = Design((), present)

    def _layout(self, design: Design) -> list[tuple[int, list[int], bool, bool]]:
        """Each group that has classes, highest first: its number, classes, gate and ranking."""
        size = len(self.names)
        membership = design.rungs[:size] if self._levels else self._membership
        flags = design.rungs[size * self._levels :] or (0, 0) * len(self._groups)
        members: dict[int, list[int]] = {}
        for index in design.order:
            members.setdefault(membership[index], []).append(index)
        numbers = sorted(members) if self._levels else list(members)
        # A hardware level has one queue, so only a gate can reorder its classes.
        return [
            (
                n,
                members[n],
                bool(flags[2 * n]),
                bool(flags[2 * n + 1] and (flags[2 * n] or not self._levels)),
            )
            for n in numbers
        ]

    def system(self, design: Design) -> Classes:
        return self._classes.under(Rule.grouped([each[1:] for each in self._layout(design)]))

    def model(self, design: Design) -> Model:
        if design == self.current:
            return self._model
        layout = self._layout(design)
        order = [self.names[index] for _, members, _, _ in layout for index in members]
        if not (self._levels or self._tunes):
            return self._model.with_policy(order=order)
        groups = [
            {
                "name": self._groups[number],
                "admission": "gated" if gated else "one",
                "within": "priority" if ranked else "fcfs",
            }
            for number, _, gated, ranked in layout
        ]
        queues = {
            self.names[i]: {"group": self._groups[n]}
            for n, members, _, _ in layout
            for i in members
        }
        return self._model.with_policy(queues, groups=groups, order=order)

    def repair(self, design: Design) -> Design:
        layout = self._layout(design)
        order = [
            i for _, members, _, ranked in layout for i in (members if ranked else sorted(members))
        ]
        return Design(design.rungs, tuple(order))

    def _by_index(self) -> Order:
        """The index rule: the largest weight / mean service first."""
        worth = self._classes.stakes.weights / np.maximum(self._classes.services, 1e-300)
        return tuple(np.argsort(-worth, kind="stable").tolist())

    def seeds(self) -> list[Design]:
        tightest = tuple(np.argsort(self._classes.stakes.max_wait, kind="stable").tolist())
        heaviest = tuple(np.argsort(-self._classes.stakes.weights, kind="stable").tolist())
        found = [self.current] if self.current else []
        for order in (self._by_index(), tightest, heaviest):
            loads = self._classes.loads[list(order)]
            above = (np.cumsum(loads) - loads) / (loads.sum() or 1)
            for share in (np.arange(len(order)) / len(order), above, above**2):
                levels = np.minimum(share * len(self._groups), len(self._groups) - 1).astype(int)
                rungs = levels[np.argsort(order)].tolist() if self._levels else []
                found.append(Design((*rungs, *[0] * (len(self.knobs) - len(rungs))), order))
        return list(dict.fromkeys(map(self.repair, found)))

    def order_from(self, params: dict[str, Any]) -> Order:
        return super().order_from(params) if self.varies_order else self._by_index()

    def rearrangements(self, design: Design, most: int) -> list[Design]:
        if not self.varies_order:
            return []
        blocks = [tuple(members) for _, members, _, _ in self._layout(design)]
        found = [
            Design(design.rungs, tuple(index for block in ranking for index in blocks[block]))
            for ranking in ([] if self._levels else reorderings(tuple(range(len(blocks)))))
        ]
        size = len(self.names) * self._levels
        for place, (number, members, _, _) in enumerate(self._layout(design)):
            ranked = design.after([(size + 2 * number + 1, 1)]) if self._tunes else design
            for block in reorderings(tuple(members)):
                order = itertools.chain(*blocks[:place], block, *blocks[place + 1 :])
                found.append(Design(ranked.rungs, tuple(order)))
        distinct = [each for each in dict.fromkeys(map(self.repair, found)) if each != design]
        return [distinct[i] for i in np.random.default_rng(0).permutation(len(distinct))[:most]]
