"""The design space of a ring: its lines' settings, its timers, and the order of its visits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from optuna.distributions import BaseDistribution, IntDistribution

from polopt.advice.scoring.judging import Judge
from polopt.arrays.capacity import smallest_stable_limits
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Floats
from polopt.search.spaces import orders
from polopt.search.spaces.budgets import Budgets, Settings
from polopt.search.spaces.ring_knobs import pinned_positions, queue_kinds, ring_knobs
from polopt.search.spaces.space import Design, Order, Params, Space
from polopt.search.spaces.timers import Rungs, Timers
from polopt.search.spaces.tours import shortest_tour
from polopt.system.model import Model
from polopt.system.polling import RingModel

# Seeds give the most urgent line this many services a visit beyond what the busiest needs.
_SEED_SLACKS = (2.0, 8.0, 32.0)
# Where customers may be lost or held back, seeds assume that this share of time is left to walk.
_LEAST_SPARE = 1e-2


class RingSpace(Space):
    """The knobs of the lines come first, and then those of the timers."""

    def __init__(self, model: RingModel, judge: Judge) -> None:
        polling, decisions, ring = model.to_polling(), model.decisions(), model.to_arrays()
        self._model, self._ring, self._busiest = model, ring, ring.scaled(judge.loads[-1])
        self.names, self.kinds = polling.names, queue_kinds(polling, ring)
        self.placed = tuple(np.flatnonzero(ring.visited).tolist())
        budgeted = judge.max_rotation is not None or "rotation" in judge.objectives
        self._own = list(ring_knobs(polling, ring, decisions, budgeted=budgeted))
        self._timers = Timers(polling.queues, ring, polling.goal, decisions)
        self.knobs = [*self._own, *self._timers.knobs]
        self._settings = Settings(ring, self._own)
        self._budgets = Budgets(ring, self.knobs, self._settings, judge)

        self._varies_table = "table" in decisions
        self.varies_order = self._varies_table or "order" in decisions
        self.is_rough = self.varies_order or bool(self._timers.knobs)
        self._pinned = pinned_positions(polling, decisions)
        self._most_visits = polling.goal.max_visits or 2 * len(self.placed)
        most = self._most_visits - len(self.placed) + 1 if self._varies_table else 1
        self._most_each = [
            0 if queue.joins else min(queue.max_visits or most, most) for queue in polling.queues
        ]
        self._floors: dict[tuple[bytes, float], list[int]] = {}
        self._table: Order = tuple(ring.table.tolist())
        legal = self.legal_order(self._table)
        same = orders.canonical(legal) == orders.canonical(self._table)
        self._home = legal if same else self._table
        self.current = Design(tuple(knob.home for knob in self.knobs), self._home)

    def system(self, design: Design) -> Ring:
        return self._timers.applied(self._settings.ring(design.rungs, design.order), design.rungs)

    def model(self, design: Design) -> Model:
        if design == self.current:
            return self._model
        order = self._table if design.order == self._home else design.order
        return self._model.with_design(self.system(Design(design.rungs, order)))

    def legal_order(self, order: Order) -> Order:
        if not self.varies_order:
            return self._table
        counts, spare, seen = [0] * len(self.names), self._most_visits - len(self.placed), []
        for queue in order:
            if counts[queue] == 0 or (counts[queue] < self._most_each[queue] and spare > 0):
                spare -= counts[queue] > 0
                counts[queue] += 1
                seen.append(queue)
        if not self._pinned:
            return orders.canonical(seen)
        seen = [queue for queue in seen if queue not in self._pinned]
        for queue, place in sorted(self._pinned.items(), key=lambda pair: pair[1]):
            seen.insert(place, queue)
        return tuple(seen)

    @cached_property
    def _must_carry_all(self) -> bool:
        """Whether the traffic is fixed and every walk is made, so that stability has a formula."""
        ring = self._ring
        lossy = "buffer" in self.by_field or (ring.queues["buffer"] != UNLIMITED).any()
        return not (lossy or ring.stays or ring.sources.endless.any() or "period" in self.by_field)

    def _needs(self, order: Order) -> tuple[Floats, Floats]:
        """Each line's least stable limit, and the mean it serves a visit, if nothing were lost."""
        ring = replace(self._busiest, table=np.array(order))
        spare = max(1 - float(ring.loads.sum()), 1e-12 if self._must_carry_all else _LEAST_SPARE)
        cycle = float(ring.walk_moments()[0].sum()) / spare
        served = ring.line_sums(ring.rates) * cycle / ring.visit_counts
        return smallest_stable_limits(ring, cycle), served

    def floors(self, order: Order) -> Sequence[int]:
        if "limit" not in self.by_field or not self._must_carry_all:
            return super().floors(order)
        matrix = self._ring.matrix
        walk = 0.0 if matrix is None else float(matrix[order, order[1:] + order[:1]].sum())
        if (key := (np.bincount(order).tobytes(), walk)) not in self._floors:
            least = self._needs(order)[0]
            self._floors[key] = [
                knob.rung_for(least[knob.queue]) if knob.field == "limit" else 0
                for knob in self.knobs
            ]
        return self._floors[key]

    def repair(self, design: Design) -> Design:
        """Raise limits to stability, then shrink whatever breaks a budget towards its floor."""
        return self._within_budgets(design.rungs, self.legal_order(design.order))

    def _within_budgets(self, rungs: Rungs, order: Order) -> Design:
        if not self._own:
            return Design(rungs, order)
        floors = np.array(self.floors(order), dtype=int)
        met = self._budgets.met(np.maximum(np.array(rungs, dtype=int), floors), floors, order)
        return Design(tuple(met.tolist()), order)

    def _tours(self, deadline: float) -> Iterator[Order]:
        """The shortest tour in both directions, turned to suit a queue whose place is pinned."""
        if self.varies_order and self._ring.matrix is not None:
            places = shortest_tour(self._ring.matrix[np.ix_(self.placed, self.placed)], deadline)
            for way in (1, -1):
                tour = [self.placed[place] for place in places[::way]]
                queue, place = next(iter(self._pinned.items()), (tour[0], 0))
                yield tuple(np.roll(tour, place - tour.index(queue)).tolist())

    def _seed_orders(self, deadline: float) -> list[Order]:
        found = [*self._tours(deadline), self._table]
        if self._varies_table:
            found += orders.frequency_tables(self._ring, self._most_visits, self._most_each)
        return list(dict.fromkeys(map(self.legal_order, found)))

    def _line_seeds(self, order: Order) -> Iterator[Rungs]:
        """The present setting, the largest, and each line's need plus a share of the slack."""
        ring, served = self._ring, self._needs(order)[1]
        services = np.maximum(ring.line_services(), 1e-300)
        yield tuple(knob.nearest for knob in self._own)
        yield tuple(knob.top * (knob.field != "gated") for knob in self._own)
        stake = ring.stakes.weights * ring.rates
        urgency = ring.line_sums(stake * ring.batch_dispersion) / services
        worth = ring.line_sums(stake) / np.maximum(ring.line_sums(ring.loads), 1e-300)
        bursts = ring.line_sums(ring.batch_dispersion * ring.active)
        favoured = worth >= np.median(worth[ring.visited])
        for wish in (np.sqrt(urgency), urgency, np.sqrt(urgency) * favoured):
            for slack in _SEED_SLACKS:
                counts = served + (slack + served.max()) * wish / (wish.max() or 1)
                values = {"limit": counts, "buffer": counts + bursts}
                values |= dict.fromkeys(("hold_time", "quantum"), counts * services)
                yield tuple(
                    k.rung_for(values[k.field][k.queue]) if k.field in values else k.nearest
                    for k in self._own
                )

    def seeds(self, deadline: float = math.inf) -> list[Design]:
        """Every seed of the lines with staggered timers, and of the timers with two of those."""
        found = []
        for number, order in enumerate(self._seed_orders(deadline)):
            lines, timers = list(dict.fromkeys(self._line_seeds(order))), self._timers.seeds(order)
            pairs = list(itertools.product(lines, timers[:2]))
            pairs += itertools.product(lines[:2], timers[2:] if number == 0 else ())
            found += [self._within_budgets(line + timer, order) for line, timer in pairs]
        return list(dict.fromkeys(found))

    def rearrangements(self, design: Design, most: int) -> Iterator[Design]:
        if not self.varies_order:
            return
        found = orders.reorderings(design.order, self._ring.matrix)
        if self._varies_table:
            extra = orders.revisitings(design.order, self._most_visits, self._most_each)
            found = orders.in_turn(found, extra)
        seen = {design.order}
        for order in map(self.legal_order, found):
            if len(seen) > most:
                return
            if order not in seen:
                seen.add(order)
                yield self._within_budgets(design.rungs, order)

    def distributions(self) -> dict[str, BaseDistribution]:
        each = super().distributions()
        for queue in self.placed if self._varies_table else ():
            most = self._most_each[queue]
            each[f"visits:{self.names[queue]}"] = IntDistribution(1, most, log=True)
        return each

    def order_from(self, params: Params) -> Order:
        if not self._varies_table:
            return super().order_from(params) if self.varies_order else self._table
        counts = np.array([params.get(f"visits:{name}", 0) for name in self.names], dtype=int)
        while counts.sum() > self._most_visits:
            counts[np.argmax(counts)] -= 1
        return orders.spread(counts.tolist(), [params.get(f"rank:{n}", 0) for n in self.names])

    def order_params(self, order: Order) -> dict[str, float]:
        if not self._varies_table:
            return super().order_params(order)
        params: dict[str, float] = {}
        for queue in self.placed:
            params[f"visits:{self.names[queue]}"] = count = order.count(queue)
            params[f"rank:{self.names[queue]}"] = min(order.index(queue) * count / len(order), 1.0)
        return params
