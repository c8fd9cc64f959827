"""The design space of a ring: limits, buffers, hold times, disciplines, timers and the order."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, IntDistribution

from polopt.advice.judging import Judge
from polopt.arrays.capacity import smallest_stable_limits
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Floats
from polopt.search.spaces import orders
from polopt.search.spaces.ring_knobs import pinned_positions, ring_knobs
from polopt.search.spaces.space import Design, Order, Space
from polopt.system.model import Model
from polopt.system.polling import RingModel

# The knobs that are lowered to meet each budget.
_SPENDERS = {
    "max_rotation": ("limit", "hold_time", "target_rotation"),
    "total_buffer": ("buffer",),
    "target_rotation": ("hold_time",),
}


class RingSpace(Space):
    def __init__(self, model: RingModel, judge: Judge) -> None:
        polling, decisions = model.to_polling(), model.decisions()
        self._model, self._judge, self._ring = model, judge, model.to_arrays()
        self.names = polling.names
        budgeted = judge.max_rotation is not None or "rotation" in judge.objectives
        self.knobs = list(ring_knobs(polling, self._ring, decisions, budgeted=budgeted))
        self._varies_table = "table" in decisions
        self.varies_order = self._varies_table or "order" in decisions
        self._pinned = pinned_positions(polling, decisions)
        self._most_visits = polling.goal.max_visits or 2 * len(self.names)
        extra = self._most_visits - len(self.names) + 1
        self._most_each = [min(queue.max_visits or extra, extra) for queue in polling.queues]
        self._by_field = {
            field: [number for number, knob in enumerate(self.knobs) if knob.field == field]
            for field in {knob.field for knob in self.knobs}
        }
        self._table: Order = tuple(self._ring.table.tolist())
        self._start = Design(
            tuple(knob.rung_for(self._value(knob)) for knob in self.knobs), self._table
        )
        same = all(
            knob.ladder[rung] == self._value(knob)
            for knob, rung in zip(self.knobs, self._start.rungs, strict=True)
        )
        order = self._legal_order(self._table)
        same &= not self.varies_order or orders.canonical(order) == orders.canonical(self._table)
        self.current = Design(self._start.rungs, order) if same else None
        self._floors: dict[Order, list[int]] = {}

    def _value(self, knob: Any) -> Any:
        if knob.queue < 0:
            return self._ring.target_rotation
        return self._ring.queues[knob.field][knob.queue].item()

    def system(self, design: Design) -> Ring:
        queues, target = self._ring.queues.copy(), self._ring.target_rotation
        for field, numbers in self._by_field.items():
            values = [self.knobs[number].ladder[design.rungs[number]] for number in numbers]
            if field == "target_rotation":
                target = values[0]
            else:
                queues[field][[self.knobs[number].queue for number in numbers]] = values
        return replace(
            self._ring, queues=queues, table=np.array(design.order), target_rotation=target
        )

    def model(self, design: Design) -> Model:
        if (
            self.varies_order
            and design.order == self._legal_order(self._table)
            and self._keeps_table()
        ):
            design = Design(design.rungs, self._table)
        return self._model.with_design(self.system(design))

    def _keeps_table(self) -> bool:
        return len(self._legal_order(self._table)) == len(self._table)

    def _legal_order(self, order: Order) -> Order:
        if not self.varies_order:
            return self._table
        most, seen = self._most_each if self._varies_table else [1] * len(self.names), []
        counts, spare = [0] * len(self.names), self._most_visits - len(self.names)
        for queue in order:
            if counts[queue] == 0 or (counts[queue] < most[queue] and spare > 0):
                spare -= counts[queue] > 0
                counts[queue] += 1
                seen.append(queue)
        if not self._pinned:
            return orders.canonical(seen)
        seen = [queue for queue in seen if queue not in self._pinned]
        for queue, place in sorted(self._pinned.items(), key=lambda pair: pair[1]):
            seen.insert(place, queue)
        return tuple(seen)

    def _needs(self, order: Order) -> tuple[Floats, Floats]:
        """The least stable limit, and the mean served a visit, if nothing were lost."""
        ring = replace(self._ring, table=np.array(order)).scaled(self._judge.loads[-1])
        cycle = float(ring.walk_moments()[0].sum()) / max(
            1 - float(ring.loads.sum()), 1e-2 * self._may_lose or 1e-12
        )
        return smallest_stable_limits(ring, cycle), ring.rates * cycle / ring.visit_counts

    @property
    def _may_lose(self) -> bool:
        return "buffer" in self._by_field or bool((self._ring.queues["buffer"] != UNLIMITED).any())

    def floors(self, order: Order) -> Sequence[int]:
        if "limit" not in self._by_field or self._may_lose:
            return super().floors(order)
        if order not in self._floors:
            least = self._needs(order)[0]
            self._floors[order] = [
                knob.rung_for(least[knob.queue]) if knob.field == "limit" else 0
                for knob in self.knobs
            ]
        return self._floors[order]

    def repair(self, design: Design) -> Design:
        """Raise limits to stability, then shrink whatever breaks a budget towards its floor."""
        order = self._legal_order(design.order)
        floors = np.array(self.floors(order), dtype=int)
        rungs = np.maximum(np.array(design.rungs, dtype=int), floors)
        for budget, fields in _SPENDERS.items():
            spends = np.array([knob.field in fields for knob in self.knobs], dtype=bool)
            rungs = self._fit(budget, np.where(spends, floors, rungs), rungs, order)
        return Design(tuple(rungs.tolist()), order)

    def _fit(self, budget: str, low: Any, high: Any, order: Order) -> Any:
        """The furthest point from `low` towards `high` that is within the budget."""
        # Unequal offsets make equal knobs rise one at a time.
        offsets = (np.arange(len(low)) * 0.6180339887) % 1

        def at(share: float) -> Any:
            return low + np.minimum((share * (high - low + 1) - offsets).astype(int), high - low)

        def fits(rungs: Any) -> bool:
            return self._judge.within_budgets(self.system(Design(rungs.tolist(), order)), budget)

        if (low == high).all() or fits(high):
            return high
        inside, outside = 0.0, 1.0
        for _ in range(6 + int((high - low).sum()).bit_length()):
            share = (inside + outside) / 2
            inside, outside = (share, outside) if fits(at(share)) else (inside, share)
        return at(inside)

    def _seed_orders(self) -> list[Order]:
        found: list[Order] = [self._table]
        if self.varies_order and self._ring.matrix is not None:
            found += sorted(orders.nearest_neighbour_tours(self._ring.matrix), key=self._walk)[:3]
        if self._varies_table:
            found += orders.frequency_tables(self._ring, self._most_visits, self._most_each)
        return list(dict.fromkeys(map(self._legal_order, found)))

    def _seed_rungs(self, order: Order) -> Iterator[tuple[int, ...]]:
        """The present setting, the largest, and each queue's need plus a share of the slack."""
        ring, served = self._ring, self._needs(order)[1]
        services = np.maximum(ring.queues["service"], 1e-300)
        yield self._start.rungs
        yield tuple(knob.top * (knob.field != "gated") for knob in self.knobs)
        urgency = ring.stakes.weights * ring.rates * ring.batch_dispersion / services
        worth = ring.stakes.weights / services
        for wish in (np.sqrt(urgency), urgency, np.sqrt(urgency) * (worth >= np.median(worth))):
            wish = wish / (wish.max() or 1)
            for slack in (2.0, 8.0, 32.0):
                counts = served + (slack + served.max()) * wish
                values = {
                    "limit": counts,
                    "buffer": counts + ring.batch_dispersion,
                    "hold_time": counts * services,
                }
                yield tuple(
                    knob.rung_for(values[knob.field][knob.queue]) if knob.field in values else rung
                    for knob, rung in zip(self.knobs, self._start.rungs, strict=True)
                )

    def seeds(self) -> list[Design]:
        found = (
            self.repair(Design(rungs, order))
            for order in self._seed_orders()
            for rungs in dict.fromkeys(self._seed_rungs(order))
        )
        return list(dict.fromkeys(found))

    def _walk(self, order: Order) -> float:
        matrix = self._ring.matrix
        return (
            0.0
            if matrix is None
            else float(matrix[order, order[1:] + order[:1]].sum()) / len(order)
        )

    def rearrangements(self, design: Design, most: int) -> list[Design]:
        if not self.varies_order:
            return []
        found = orders.reorderings(design.order)
        if self._varies_table:
            extra = orders.revisitings(design.order, self._most_visits, self._most_each)
            found = itertools.chain(extra, found)
        distinct = [
            each for each in dict.fromkeys(map(self._legal_order, found)) if each != design.order
        ]
        shuffled = [
            distinct[i] for i in np.random.default_rng(len(distinct)).permutation(len(distinct))
        ]
        chosen = (Design(design.rungs, order) for order in sorted(shuffled, key=self._walk)[:most])
        return list(map(self.repair, chosen) if self.knobs else chosen)

    def distributions(self) -> dict[str, BaseDistribution]:
        each = super().distributions()
        if self._varies_table:
            pairs = zip(self.names, self._most_each, strict=True)
            each |= {f"visits:{name}": IntDistribution(1, most, log=True) for name, most in pairs}
        return each

    def order_from(self, params: dict[str, Any]) -> Order:
        if not self._varies_table:
            return super().order_from(params) if self.varies_order else self._table
        counts = np.array([params[f"visits:{name}"] for name in self.names])
        while counts.sum() > self._most_visits:
            counts[np.argmax(counts)] -= 1
        return orders.spread(counts.tolist(), [params[f"rank:{name}"] for name in self.names])

    def order_params(self, order: Order) -> dict[str, Any]:
        if not self._varies_table:
            return super().order_params(order)
        params: dict[str, Any] = {}
        for queue, name in enumerate(self.names):
            params[f"visits:{name}"] = count = order.count(queue)
            params[f"rank:{name}"] = min(order.index(queue) * count / len(order), 1.0)
        return params
