"""The design space of a ring: its lines' settings, its timers, and the order of its visits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from optuna.distributions import BaseDistribution, IntDistribution

from polopt.advice.scoring.score import Score, Scorer
from polopt.arrays.capacity import smallest_stable_limits
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Floats
from polopt.search.spaces import orders
from polopt.search.spaces.budgets import Budgets, LineWriter
from polopt.search.spaces.keys import KeyVariables
from polopt.search.spaces.space import Bound, Candidate, Choices, Order, Params, Reach, Space
from polopt.search.spaces.timers import Timers
from polopt.search.spaces.tours import shortest_tour
from polopt.search.spaces.variables import line_variables, pinned_positions, queue_kinds
from polopt.system.decisions import DECISIONS, queue_decisions
from polopt.system.model import Model
from polopt.system.polling import PollingSystem, RingModel

# Settings move in steps, so a budget can bind with this much of it spent.
_NEARLY_SPENT = 0.8
# A table of equal parts may have no use for its last few places.
_NEARLY_FULL = 0.9
_TABLE_WIDENING = 2  # the factor by which a bound on visits gives way
_SEED_SLACKS = (2, 8, 32)  # spare services a visit, at the most urgent line


class _Needs(NamedTuple):
    """Each line's least stable limit, and the mean number that it serves in a visit."""

    least_limits: Floats
    served: Floats


class RingSpace(Space):
    """The designs of a polling system or a token protocol.

    The variables of the lines come first, then those of other keys, and then the timers'. The
    search for the shortest tour ends when the clock reads `stop_at`.
    """

    def __init__(
        self, model: RingModel, scorer: Scorer, reach: Reach, stop_at: float = math.inf
    ) -> None:
        polling = model.to_polling()
        varied = model.decisions()
        ring = model.to_arrays()
        self._model = model
        self._ring = ring
        self._scorer = scorer
        self._stop_at = stop_at
        self._busiest = ring.scaled(scorer.loads[-1])
        self._floors: dict[tuple[bytes, float], list[int]] = {}
        self.decisions = [DECISIONS[name] for name in varied]
        self.names = polling.names
        self.kinds = queue_kinds(polling, ring)
        self.placed = tuple(np.flatnonzero(ring.visited).tolist())

        self._lines = line_variables(polling, ring, varied, reach, model.HIGHEST_LIMIT, scorer)
        other_keys = [decision for decision in queue_decisions(varied) if not decision.of_lines]
        self._keys = KeyVariables(model, model, other_keys, reach)
        self._key_slice = slice(len(self._lines), len(self._lines) + len(self._keys.variables))
        self._timers = Timers(polling.queues, ring, polling.goal, varied, reach)
        self.variables = [*self._lines, *self._keys.variables, *self._timers.variables]
        self._writer = LineWriter(ring, self._lines)
        self._budgets = Budgets(ring, self.decisions, self.variables, self._writer, scorer)

        self._varies_table = "table" in varied
        self.varies_order = self._varies_table or "order" in varied
        self._pinned = pinned_positions(polling, varied)
        self._bound_visits(polling, reach)

        # The present design has the model's table in the space's own form, if it is in the space.
        self._table: Order = tuple(ring.table.tolist())
        self._home_order = self.legal_order(self._table)
        if orders.canonical(self._home_order) != orders.canonical(self._table):
            self._home_order = self._table
        home_choices = tuple(variable.home for variable in self.variables)
        self.current = Candidate(home_choices, self._home_order)

    def _bound_visits(self, polling: PollingSystem, reach: Reach) -> None:
        """Set the most visits that a table may hold in all, and the most for each queue."""
        goal = polling.goal
        self._length_bound = Bound("max_visits", is_default=goal.max_visits is None)
        self._most_visits = goal.max_visits or 2 * len(self.placed)
        self._most_visits *= reach.factor(self._length_bound, _TABLE_WIDENING)

        factor = reach.factor(Bound("max_visits"), _TABLE_WIDENING)
        self._queue_bounds = [(queue.max_visits or math.inf) * factor for queue in polling.queues]
        most_for_one = 1
        if self._varies_table:
            most_for_one = self._most_visits - len(self.placed) + 1  # the others need one each
        most_each = np.minimum(self._queue_bounds, most_for_one) * self._ring.visited
        self._most_each: list[int] = most_each.astype(int).tolist()

    def system(self, design: Candidate) -> Ring:
        base = cast(Ring, self._keys.system(design.choices[self._key_slice], False))
        ring = self._writer.ring(design.choices, design.order, base)
        if self._varies_table and design.order not in (self._table, self._home_order):
            ring = orders.without_idle_visits(ring)
        return self._timers.applied(ring, design.choices)

    def model(self, design: Candidate) -> Model:
        if design == self.current:
            return self._model
        if design.order == self._home_order:
            design = design._replace(order=self._table)  # as the user wrote it
        model = self._keys.model(design.choices[self._key_slice], in_form=False)
        return model.with_design(self.system(design))

    def legal_order(self, order: Order) -> Order:
        """Return the order without visits beyond its bounds, and with pinned queues in place."""
        if not self.varies_order:
            return self._table
        visits = self._allowed_visits(order)
        if not self._pinned:
            return orders.canonical(visits)
        visits = [queue for queue in visits if queue not in self._pinned]
        for queue in sorted(self._pinned, key=self._pinned.__getitem__):
            visits.insert(self._pinned[queue], queue)
        return tuple(visits)

    def _allowed_visits(self, order: Order) -> list[int]:
        """Return each queue's first visit, and its later ones for as long as there is room."""
        counts = [0] * len(self.names)
        spare = self._most_visits - len(self.placed)
        visits = []
        for queue in order:
            if counts[queue] > 0:
                if counts[queue] >= self._most_each[queue] or spare <= 0:
                    continue
                spare -= 1
            counts[queue] += 1
            visits.append(queue)
        return visits

    @cached_property
    def _must_carry_all(self) -> bool:
        """Whether the traffic is fixed and every walk is made, so that stability has a formula."""
        ring = self._ring
        may_lose = "buffer" in self.by_column or (ring.queues["buffer"] != UNLIMITED).any()
        traffic_varies = ring.sources.endless.any() or "period" in self.by_column
        return not (may_lose or ring.stays or traffic_varies)

    def _needs(self, order: Order) -> _Needs:
        """Return what the lines need under this order at the highest load, if nothing is lost."""
        ring = replace(self._busiest, table=np.array(order))
        least_spare = 1e-12 if self._must_carry_all else 0.01
        spare = max(1 - float(ring.loads.sum()), least_spare)
        cycle = float(ring.walk_moments()[0].sum()) / spare
        served = ring.line_sums(ring.rates) * cycle / ring.visit_counts
        return _Needs(smallest_stable_limits(ring, cycle), served)

    def floors(self, order: Order) -> Sequence[int]:
        if "limit" not in self.by_column or not self._must_carry_all:
            return super().floors(order)
        # Orders with the same numbers of visits and the same total walk have the same floors.
        walk = 0.0
        if self._ring.matrix is not None:
            walk = float(self._ring.matrix[order, order[1:] + order[:1]].sum())
        key = (np.bincount(order).tobytes(), walk)
        if key not in self._floors:
            least_limits = self._needs(order).least_limits
            floors = [0] * len(self.variables)
            for number in self.by_column["limit"]:
                variable = self.variables[number]
                floors[number] = variable.choice_for(least_limits[variable.queue])
            self._floors[key] = floors
        return self._floors[key]

    def repair(self, design: Candidate) -> Candidate:
        return self._within_budgets(design.choices, self.legal_order(design.order))

    def _within_budgets(self, choices: Choices, order: Order) -> Candidate:
        """Raise limits to stability, then shrink whatever breaks a budget towards its floor."""
        if not self._lines:
            return Candidate(choices, order)
        floors = np.array(self.floors(order), dtype=int)
        stable = np.maximum(np.array(choices, dtype=int), floors)
        affordable = self._budgets.lowered(stable, floors, order)
        return Candidate(tuple(affordable.tolist()), order)

    def _tours(self) -> Iterator[Order]:
        """Yield the shortest tour in both directions, turned to suit a queue that is pinned."""
        matrix = self._ring.matrix
        if not self.varies_order or matrix is None:
            return
        places = shortest_tour(matrix[np.ix_(self.placed, self.placed)], self._stop_at)
        for direction in (1, -1):
            tour = [self.placed[place] for place in places[::direction]]
            turn = 0
            if self._pinned:
                queue, pinned_place = next(iter(self._pinned.items()))
                turn = pinned_place - tour.index(queue)
            yield tuple(np.roll(tour, turn).tolist())

    def tables(self) -> list[Order]:
        if not self._varies_table:
            return []
        return list(orders.frequency_tables(self._ring, self._most_visits, self._most_each))

    def under_tables(self, design: Candidate) -> list[Candidate]:
        """Return the design under each promising table, as it is and with its longest visits."""
        lengths = [*self.by_column.get("limit", ()), *self.by_column.get("hold_time", ())]
        design = self.inside(design)
        longest = design.after((number, self.variables[number].top) for number in lengths)
        pairs = itertools.product((design, longest), self.tables())
        return [self.repair(settings._replace(order=table)) for settings, table in pairs]

    def binding(self, design: Candidate, score: Score) -> dict[Bound, list[str]]:
        """Return the variables' bounds that bind, and also those of the table and the budgets."""
        queues_at = super().binding(design, score)
        if self._varies_table and len(design.order) >= _NEARLY_FULL * self._most_visits:
            queues_at[self._length_bound] = []

        budgets = {key for decision in self.decisions for key in decision.budgets}
        budgets.discard("target_rotation")  # that is a setting of the ring, and no key of the goal
        for key, need, cap in self._scorer.budgets(self.system(design)):
            if key in budgets and need > _NEARLY_SPENT * cap:
                queues_at[Bound(key)] = []

        if self._varies_table:
            for queue, most in enumerate(self._queue_bounds):
                if design.order.count(queue) == most:
                    queues_at.setdefault(Bound("max_visits"), []).append(self.names[queue])
        return queues_at

    def _line_seeds(self, order: Order) -> Iterator[Choices]:
        """Yield the present setting, the largest, and each line's need plus a share of slack."""
        yield tuple(variable.nearest for variable in self._lines)
        # Exhaustive service, the choice 0, serves more than gated.
        yield tuple(0 if variable.column == "gated" else variable.top for variable in self._lines)

        ring = self._ring
        served = self._needs(order).served
        services = np.maximum(ring.line_services(), 1e-300)
        weighted_rates = ring.stakes.weights * ring.rates
        urgency = ring.line_sums(weighted_rates * ring.batch_dispersion) / services
        bursts = ring.line_sums(ring.batch_dispersion * ring.active)
        for claims in (np.sqrt(urgency), urgency):
            for slack in _SEED_SLACKS:
                counts = served + (slack + served.max()) * claims / (claims.max() or 1)
                times = counts * services
                yield self._line_choices(
                    limit=counts, buffer=counts + bursts, hold_time=times, quantum=times
                )

    def _line_choices(self, **columns: Floats) -> Choices:
        """Return the choices that reach these values. Any other setting stays as it is."""
        choices = []
        for variable in self._lines:
            if variable.column in columns:
                choices.append(variable.choice_for(columns[variable.column][variable.queue]))
            else:
                choices.append(variable.nearest)
        return tuple(choices)

    @cached_property
    def seeds(self) -> list[Candidate]:
        """For each promising order, every seed of the lines with two seeds of the timers.

        The first order also gets every other seed of the timers, with two seeds of the lines.
        """
        guesses = [*self._tours(), self._table, *self.tables()]
        (key_choices,) = self._keys.seeds()
        seeds = []
        for number, order in enumerate(dict.fromkeys(map(self.legal_order, guesses))):
            line_seeds = list(dict.fromkeys(self._line_seeds(order)))
            timer_seeds = self._timers.seeds(order)
            pairs = list(itertools.product(line_seeds, timer_seeds[:2]))
            if number == 0:
                pairs += itertools.product(line_seeds[:2], timer_seeds[2:])
            for line_choices, timer_choices in pairs:
                choices = line_choices + key_choices + timer_choices
                seeds.append(self._within_budgets(choices, order))
        return list(dict.fromkeys(seeds))

    def neighbours(self, design: Candidate) -> Iterator[Candidate]:
        tables = orders.reorderings(design.order, self._ring.matrix)
        if self._varies_table:
            revisited = orders.revisitings(design.order, self._most_visits, self._most_each)
            tables = orders.in_turn(tables, revisited)
        return (design._replace(order=table) for table in tables)

    # In a trial, a table is each queue's number of visits and the phase of its first, as its rank.

    def distributions(self) -> dict[str, BaseDistribution]:
        distributions = super().distributions()
        if self._varies_table:
            for queue in self.placed:
                visits = IntDistribution(1, self._most_each[queue], log=True)
                distributions[f"visits:{self.names[queue]}"] = visits
        return distributions

    def order_from(self, params: Params) -> Order:
        if not self.varies_order:
            return self._table
        if not self._varies_table:
            return super().order_from(params)
        counts = np.array([params.get(f"visits:{name}", 0) for name in self.names], dtype=int)
        while counts.sum() > self._most_visits:
            counts[np.argmax(counts)] -= 1
        phases = [params.get(f"rank:{name}", 0) for name in self.names]
        return orders.spread(counts.tolist(), phases)

    def order_params(self, order: Order) -> dict[str, float]:
        if not self._varies_table:
            return super().order_params(order)
        params: dict[str, float] = {}
        for queue in self.placed:
            count = order.count(queue)
            params[f"visits:{self.names[queue]}"] = count
            params[f"rank:{self.names[queue]}"] = min(order.index(queue) * count / len(order), 1.0)
        return params
