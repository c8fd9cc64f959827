"""Hirayama's waits given the state that an arrival finds, from his sections 3 and 4.

Customers wait in a waiting room until their group is admitted, and then behind the gate. Beside
the package's notation,

    V      is the work admitted: what remains of the service under way, and the mean services of
           those behind the gate
    n_d    is the number of class d in the waiting room
    h      is the load of the groups above group j

The busy period that ends when an arrival of group j is admitted has mean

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
        classes = model.to_arrays()
        self._classes = classes
        for assumption in (without(), no_preemption, one_order, no_slopes):
            if objection := assumption(classes):
                raise ModelError(f"conditional waits assume {objection}")
        self._groups: dict[str, list[int]] = {group.name: [] for group in model.groups}
        for index in classes.rule.orders[0].tolist():
            implied_group = classes.names[index] if classes.rule.is_strict else "all"
            group_name = model.queues[index].group or implied_group
            self._groups.setdefault(group_name, []).append(index)

    def _work(self, counts: Mapping[str, float] | None, argument: str) -> Floats:
        """Return the mean work of these customers, by class. Errors name the `argument`."""
        if not isinstance(counts, Mapping | None):
            raise ModelError(f"{argument!r} maps the names of classes to numbers of customers")
        names = self._classes.names
        customers = np.zeros(len(names))
        for name, count in (counts or {}).items():
            if name not in names:
                raise ModelError(f"{argument!r}: {unknown('queue', name, names)}")
            customers[names.index(name)] = _amount(count, f"{argument!r}: queue {name!r}")
        return customers * self._classes.services

    def _check_gated(self, admitted: Floats) -> None:
        """Refuse work behind the gate for a class that has no gate."""
        rule = self._classes.rule
        for index, gated in zip(rule.orders[0], rule.gated, strict=True):
            if admitted[index] > 0 and not gated:
                name = self._classes.names[index]
                raise ModelError(f"'behind_gate': queue {name!r} is in no gated group")

    def _split_waits(self, admitted_work: float, queued: Floats) -> tuple[Floats, Floats]:
        """Return the waits before and behind the gate, given V and each class's n_d b_d."""
        rule = self._classes.rule
        before_gate = np.full(len(queued), math.inf)
        behind_gate = np.zeros(len(queued))
        work_above = admitted_work
        load_above = 0.0
        for span in rule.spans():
            members = rule.orders[0][span]
            work = queued[members]
            loads = self._classes.loads[members]
            gated = rule.gated[span.start]
            work_ahead = work_above if gated else work_above + work.sum()
            # With nothing ahead it is admitted at once, even if the higher groups overflow.
            if load_above < FULL_LOAD or not work_ahead:
                busy_period = work_ahead / (1 - load_above) if work_ahead else work_ahead
                before_gate[members] = busy_period
                if rule.ranked[span.start]:
                    higher_loads = np.cumsum(loads) - loads
                    behind_gate[members] = np.cumsum(work) + busy_period * higher_loads
                elif gated:
                    behind_gate[members] = work.sum()
            work_above = work_above + work.sum()
            load_above = load_above + loads.sum()
        return before_gate, behind_gate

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
        queued = self._work(waiting, "waiting")
        admitted = self._work(behind_gate, "behind_gate")
        self._check_gated(admitted)
        admitted_work = _amount(remaining, "'remaining'") + admitted.sum()
        room, gate = self._split_waits(admitted_work, queued)
        columns = wait_columns(room + gate, np.ones(len(room), dtype=bool))
        parts = {"wait_before_gate": room, "wait_behind_gate": gate}
        return Result("hirayama", "exact", self._classes.names, columns | parts)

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
        return {
            name: float(periods[members[-1]]) for name, members in self._groups.items() if members
        }

    def group_waits(self) -> dict[str, float]:
        """The steady-state mean wait of each group's customers; NaN for a group with none."""
        rates = self._classes.rates
        stable = self._classes.stable()
        waits = np.where(stable, hirayama.waits(self._classes), math.inf)
        group_waits = {}
        for name, members in self._groups.items():
            active = [index for index in members if rates[index]]
            if active:
                group_waits[name] = float(np.average(waits[active], weights=rates[active]))
            else:
                group_waits[name] = math.nan
        return group_waits


def _amount(value: float, place: str) -> float:
    """Return a finite number, 0 or more, as a float. Refuse any other value, naming its `place`."""
    if not isinstance(value, int | float | np.number) or not 0 <= value < math.inf:
        raise ModelError(f"{place}: must be a finite number, 0 or more, got {value!r}")
    return float(value)
