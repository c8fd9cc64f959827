"""The design space of a ring: its lines' settings, its timers, and the order of its visits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from optuna.distributions import BaseDistribution, IntDistribution

from polopt.advice.scoring.score import Score, Scorer
from polopt.arrays.capacity import smallest_stable_limits
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Floats
from polopt.search.spaces import orders
from polopt.search.spaces.budgets import Budgets, Settings
from polopt.search.spaces.keys import QueueKeys
from polopt.search.spaces.space import Bound, Candidate, Choices, Order, Params, Reach, Space
from polopt.search.spaces.timers import Timers
from polopt.search.spaces.tours import shortest_tour
from polopt.search.spaces.variables import RingVariables, pinned_positions, queue_kinds
from polopt.system.decisions import DECISIONS, line_decisions, queue_decisions
from polopt.system.model import Model
from polopt.system.polling import RingModel

# Settings move in steps, so a budget can bind with this much of it spent.
_NEARLY_SPENT = 0.8


class RingSpace(Space):
    """The variables of the lines come first, then those of other keys, and then the timers'.

    The search for the shortest tour ends when the clock reads `stop_at`.
    """

    def __init__(
        self, model: RingModel, scorer: Scorer, reach: Reach, stop_at: float = math.inf
    ) -> None:
        polling = model.to_polling()
        decisions = model.decisions()
        ring = model.to_arrays()
        self.decisions = [DECISIONS[name] for name in decisions]
        self._stop_at = stop_at
        self._model = model
        self._ring = ring
        self._busiest = ring.scaled(scorer.loads[-1])
        self.names = polling.names
        self.kinds = queue_kinds(polling, ring)
        self.placed = tuple(np.flatnonzero(ring.visited).tolist())
        lines = RingVariables(polling, ring, reach, model.HIGHEST_LIMIT, scorer)
        self._own = list(lines.of(decisions))
        others = [row for row in queue_decisions(decisions) if row not in line_decisions()]
        self._keys = QueueKeys(model, model, others, reach)
        self._keyed = slice(len(self._own), len(self._own) + len(self._keys.variables))
        self._timers = Timers(polling.queues, ring, polling.goal, decisions, reach)
        self._scorer = scorer
        self.variables = [*self._own, *self._keys.variables, *self._timers.variables]
        self._settings = Settings(ring, self._own)
        self._budgets = Budgets(ring, self.variables, self._settings, scorer)

        self._varies_table = "table" in decisions
        self.varies_order = self._varies_table or "order" in decisions
        self._pinned = pinned_positions(polling, decisions)
        self._longest = Bound("max_visits", polling.goal.max_visits is None)
        self._most_visits = polling.goal.max_visits or 2 * len(self.placed)
        self._most_visits *= reach.factor(self._longest, 2)
        most = self._most_visits - len(self.placed) + 1 if self._varies_table else 1
        own = [queue.max_visits or math.inf for queue in polling.queues]
        own = [each * reach.factor(Bound("max_visits"), 2) for each in own]
        self._own_visits = own if self._varies_table else []
        self._most_each = (np.minimum(own, most) * ring.visited).astype(int).tolist()
        self._floors: dict[tuple[bytes, float], list[int]] = {}
        self._table: Order = tuple(ring.table.tolist())
        legal = self.legal_order(self._table)
        same = orders.canonical(legal) == orders.canonical(self._table)
        self._home = legal if same else self._table
        self.current = Candidate(tuple(variable.home for variable in self.variables), self._home)

    def system(self, design: Candidate) -> Ring:
        base = self._keys.system(design.choices[self._keyed], False)
        return self._timers.applied(self._settings.ring(*design, base), design.choices)

    def model(self, design: Candidate) -> Model:
        if design == self.current:
            return self._model
        order = self._table if design.order == self._home else design.order
        model = self._keys.model(design.choices[self._keyed], False)
        return model.with_design(self.system(Candidate(design.choices, order)))

    def legal_order(self, order: Order) -> Order:
        if not self.varies_order:
            return self._table
        counts = [0] * len(self.names)
        spare = self._most_visits - len(self.placed)
        seen = []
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
        lossy = "buffer" in self.by_column or (ring.queues["buffer"] != UNLIMITED).any()
        return not (lossy or ring.stays or ring.sources.endless.any() or "period" in self.by_column)

    def _needs(self, order: Order) -> tuple[Floats, Floats]:
        """Each line's least stable limit, and the mean it serves a visit, if nothing were lost."""
        ring = replace(self._busiest, table=np.array(order))
        spare = max(1 - float(ring.loads.sum()), 1e-12 if self._must_carry_all else 0.01)
        cycle = float(ring.walk_moments()[0].sum()) / spare
        served = ring.line_sums(ring.rates) * cycle / ring.visit_counts
        return smallest_stable_limits(ring, cycle), served

    def floors(self, order: Order) -> Sequence[int]:
        if "limit" not in self.by_column or not self._must_carry_all:
            return super().floors(order)
        matrix = self._ring.matrix
        walk = 0.0 if matrix is None else float(matrix[order, order[1:] + order[:1]].sum())
        if (key := (np.bincount(order).tobytes(), walk)) not in self._floors:
            least = self._needs(order)[0]
            self._floors[key] = [
                variable.choice_for(least[variable.queue]) if variable.column == "limit" else 0
                for variable in self.variables
            ]
        return self._floors[key]

    def repair(self, design: Candidate) -> Candidate:
        """Raise limits to stability, then shrink whatever breaks a budget towards its floor."""
        return self._within_budgets(design.choices, self.legal_order(design.order))

    def _within_budgets(self, choices: Choices, order: Order) -> Candidate:
        if not self._own:
            return Candidate(choices, order)
        floors = np.array(self.floors(order), dtype=int)
        met = self._budgets.met(np.maximum(np.array(choices, dtype=int), floors), floors, order)
        return Candidate(tuple(met.tolist()), order)

    def _tours(self) -> Iterator[Order]:
        """The shortest tour in both directions, turned to suit a queue whose place is pinned."""
        if self.varies_order and self._ring.matrix is not None:
            places = shortest_tour(
                self._ring.matrix[np.ix_(self.placed, self.placed)], self._stop_at
            )
            for way in (1, -1):
                tour = [self.placed[place] for place in places[::way]]
                queue, place = next(iter(self._pinned.items()), (tour[0], 0))
                yield tuple(np.roll(tour, place - tour.index(queue)).tolist())

    def tables(self) -> list[Order]:
        if not self._varies_table:
            return []
        return list(orders.frequency_tables(self._ring, self._most_visits, self._most_each))

    def binding(self, design: Candidate, score: Score) -> dict[Bound, list[str]]:
        found = super().binding(design, score)
        # A table of equal parts may have no use for its last few places.
        if self._varies_table and len(design.order) >= 0.9 * self._most_visits:
            found[self._longest] = []
        spent = {key for row in self.decisions for key in row.budgets} - {"target_rotation"}
        for key, need, cap in self._scorer.budgets(self.system(design)):
            if key in spent and need > _NEARLY_SPENT * cap:
                found[Bound(key)] = []
        for queue, most in enumerate(self._own_visits):
            if design.order.count(queue) == most:
                found.setdefault(Bound("max_visits"), []).append(self.names[queue])
        return found

    def _line_seeds(self, order: Order) -> Iterator[Choices]:
        """The present setting, the largest, and each line's need plus a share of the slack."""
        ring = self._ring
        served = self._needs(order)[1]
        services = np.maximum(ring.line_services(), 1e-300)
        yield tuple(variable.nearest for variable in self._own)
        yield tuple(variable.top * (variable.column != "gated") for variable in self._own)
        stake = ring.stakes.weights * ring.rates
        urgency = ring.line_sums(stake * ring.batch_dispersion) / services
        bursts = ring.line_sums(ring.batch_dispersion * ring.active)
        for wish in (np.sqrt(urgency), urgency):
            for slack in (2, 8, 32):  # services a visit, at the most urgent line
                counts = served + (slack + served.max()) * wish / (wish.max() or 1)
                values = {"limit": counts, "buffer": counts + bursts}
                values |= dict.fromkeys(("hold_time", "quantum"), counts * services)
                yield tuple(
                    k.choice_for(values[k.column][k.queue]) if k.column in values else k.nearest
                    for k in self._own
                )

    @cached_property
    def seeds(self) -> list[Candidate]:
        """Every seed of the lines with staggered timers, and of the timers with two of those."""
        found = []
        guesses = [*self._tours(), self._table, *self.tables()]
        (keyed,) = self._keys.seeds()
        for number, order in enumerate(dict.fromkeys(map(self.legal_order, guesses))):
            lines = list(dict.fromkeys(self._line_seeds(order)))
            timers = self._timers.seeds(order)
            pairs = list(itertools.product(lines, timers[:2]))
            pairs += itertools.product(lines[:2], timers[2:] if number == 0 else ())
            found += [self._within_budgets(line + keyed + timer, order) for line, timer in pairs]
        return list(dict.fromkeys(found))

    def neighbours(self, design: Candidate) -> Iterator[Candidate]:
        found = orders.reorderings(design.order, self._ring.matrix)
        if self._varies_table:
            extra = orders.revisitings(design.order, self._most_visits, self._most_each)
            found = orders.in_turn(found, extra)
        return (design._replace(order=order) for order in found)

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
