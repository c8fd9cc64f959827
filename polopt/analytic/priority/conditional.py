"""Hirayama's waits given the state that an arrival finds, from his sections 3 and 4.

Let V be the work admitted: what remains of the service under way, and the mean services of those
behind the gate. With n_d customers of class d in the waiting room, and h the load of the groups
above group j, the busy period that ends when an arrival of group j is admitted has mean

    B_j = (V + sum of n_d b_d) / (1 - h)

with the sum over the higher groups, and over j too if it admits one at a time. That is because
each piece of that work starts a busy period of the higher groups. Behind a gate, class c then
waits for the sum over j of n_d b_d under FCFS, and by priority for

    sum over d <= c in j of n_d b_d + B_j sum over d < c in j of r_d.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from polopt.analytic.method import without
from polopt.analytic.priority import hirayama
from polopt.analytic.priority.common import FULL_LOAD, no_preemption, no_slopes, one_order
from polopt.arrays.results import Result, wait_columns
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError, unknown
from polopt.system.priority import PrioritySystem


class ConditionalWaits:
    """The exact mean wait of an arrival, given what it finds; and the mean waits of groups.

    Parameters
    ----------
    model
        A priority model of single Poisson arrivals on one server with no preemption: groups, a
        strict order, in which each class is a group, or FCFS, in which all are the group `all`.

    Examples
    --------
    >>> queues = [{"rate": 0.5, "service": 1}, {"rate": 0.1, "service": 2}]
    >>> waits = polopt.ConditionalWaits(polopt.PrioritySystem(queues=queues))
    >>> waits.given(remaining=0.5, waiting={"q1": 1, "q2": 2}).wait
    array([ 1.5, 11. ])
    """

    def __init__(self, model: PrioritySystem) -> None:
        if not isinstance(model, PrioritySystem):
            raise ModelError("conditional waits need a priority model")
        self._classes = classes = model.to_arrays()
        for assumption in (without(), no_preemption, one_order, no_slopes):
            if objection := assumption(classes):
                raise ModelError(f"conditional waits assume {objection}")
        self._groups: dict[str, list[int]] = {group.name: [] for group in model.groups}
        for index in classes.rule.orders[0].tolist():
            own = classes.names[index] if classes.rule.is_strict else "all"
            self._groups.setdefault(model.queues[index].group or own, []).append(index)

    def _work(self, counts: Mapping[str, float] | None, argument: str) -> Floats:
        names = self._classes.names
        work = np.zeros(len(self._classes.names))
        if not isinstance(counts, Mapping | None):
            raise ModelError(f"{argument!r} maps the names of classes to numbers of customers")
        for name, count in (counts or {}).items():
            if name not in names:
                raise ModelError(f"{argument!r}: {unknown('queue', name, names)}")
            work[names.index(name)] = _amount(count, f"{argument!r}: queue {name!r}")
        return work * self._classes.services

    def given(
        self,
        *,
        remaining: float = 0.0,
        waiting: Mapping[str, float] | None = None,
        behind_gate: Mapping[str, float] | None = None,
    ) -> Result:
        """The mean wait of an arrival of each class who finds this state.

        The result has `wait`, and its parts `wait_before_gate` and `wait_behind_gate`. The waits
        are linear in the state, so the mean state gives the mean waits.

        Parameters
        ----------
        remaining
            The time left of the service under way.
        waiting
            How many of each class are in the waiting room, by name. A class left out has none.
        behind_gate
            How many of each class have been admitted and are not yet in service.
        """
        classes = self._classes
        rule = self._classes.rule
        queued = self._work(waiting, "waiting")
        admitted = self._work(behind_gate, "behind_gate")
        for index in rule.orders[0][~rule.gated & (admitted[rule.orders[0]] > 0)]:
            raise ModelError(f"'behind_gate': queue {classes.names[index]!r} is in no gated group")
        room = np.full(len(queued), math.inf)
        gate = np.zeros(len(queued))
        found = _amount(remaining, "'remaining'") + admitted.sum()
        above = 0.0
        for span in rule.spans():
            members = rule.orders[0][span]
            work = queued[members]
            loads = classes.loads[members]
            gated = rule.gated[span.start]
            ahead = found if gated else found + work.sum()
            if above < FULL_LOAD or not ahead:
                room[members] = period = ahead and ahead / (1 - above)
                if rule.ranked[span.start]:
                    gate[members] = np.cumsum(work) + period * (np.cumsum(loads) - loads)
                elif gated:
                    gate[members] = work.sum()
            found = found + work.sum()
            above = above + loads.sum()
        columns = wait_columns(room + gate, np.ones(len(room), dtype=bool))
        parts = {"wait_before_gate": room, "wait_behind_gate": gate}
        return Result("hirayama", "exact", classes.names, columns | parts)

    def busy_periods(
        self,
        *,
        remaining: float = 0.0,
        waiting: Mapping[str, float] | None = None,
        behind_gate: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """For each group, the mean time from this state until the server could admit a newcomer.

        That is until it has cleared those admitted and the higher groups, with their arrivals
        meanwhile, and for a group admitted one at a time, those of its own who wait now. Where
        such a group goes by priority, the newcomer is of its last class.

        Parameters
        ----------
        remaining, waiting, behind_gate
            The state, as for `given`.
        """
        state = self.given(remaining=remaining, waiting=waiting, behind_gate=behind_gate)
        periods = state.columns["wait_before_gate"]
        return {name: float(periods[each[-1]]) for name, each in self._groups.items() if each}

    def group_waits(self) -> dict[str, float]:
        """The steady-state mean wait of each group's customers; NaN for a group with none."""
        rates = self._classes.rates
        stable = self._classes.stable()
        waits = np.where(stable, hirayama.waits(self._classes), math.inf)
        counted = {name: [i for i in each if rates[i]] for name, each in self._groups.items()}
        return {
            name: float(np.average(waits[each], weights=rates[each])) if each else math.nan
            for name, each in counted.items()
        }


def _amount(value: float, place: str) -> float:
    if not isinstance(value, int | float | np.number) or not 0 <= value < math.inf:
        raise ModelError(f"{place}: must be a finite number, 0 or more, got {value!r}")
    return float(value)
