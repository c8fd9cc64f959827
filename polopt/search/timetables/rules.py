"""Rules under which a timetable may need fewer servers.

A timetable takes dozens of replays to find, so rules are compared on one that is held fixed. Near
a cap, one more server in an interval of c cuts a figure by a factor of about exp(k / sqrt(c)), for
some constant k. So the servers that a rule needs go with the sum, over the intervals, of

    sqrt(c) x ln(the largest figure over its target).
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.search.timetables.parameters import TIMETABLE
from polopt.search.timetables.trials import TrialLog
from polopt.system.decisions import DECISIONS, FORMS
from polopt.system.priority import PrioritySystem

Settings = TypeVar("Settings", bound=tuple[object, ...])

# The values of a class's slope, share, quantum or head start are these times a unit.
_LADDER = (1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000)
_STRIDES = (3, 1)
# Below this share of its target, a figure is too small to tell how many servers could go.
_LEAST_RATIO = 0.3
# A smaller gain in the mean logarithm is noise.
_LEAST_GAIN = 2e-3


def forms_to_search(model: PrioritySystem) -> list[str]:
    """Return the forms of rule that the goal varies, the easiest to run first."""
    varied = model.decisions()
    scheduler_form = model.searched_form()
    if len(model.names) == 1:
        return []
    if scheduler_form:
        return [scheduler_form]
    if "policy" in varied:
        return [model.goal.named_form] if model.goal.named_form else ["strict", "accumulating"]
    return ["strict"] if "order" in varied else []


def _urgencies(model: PrioritySystem) -> Floats:
    """Return 1 over about the mean wait that each class's caps allow, or 0 if it has none."""
    classes = model.to_arrays()
    stakes = classes.stakes
    late_shares = np.clip(stakes.max_late, 1e-6, 0.9)
    by_deadline = np.where(stakes.max_late < 1, stakes.deadline / -np.log(late_shares), math.inf)
    by_loss = np.maximum(stakes.max_loss, 1e-6) * classes.sources.mean_patience
    allowed = np.min([stakes.max_wait, stakes.max_completion, by_deadline, by_loss], axis=0)
    return np.asarray(1 / np.maximum(allowed, 1e-9 * classes.services.max()))


def _swaps(order: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yield the order with each pair of neighbours exchanged."""
    for place in range(len(order) - 1):
        yield (*order[:place], order[place + 1], order[place], *order[place + 2 :])


def _ladder(model: PrioritySystem, key: str) -> list[float]:
    """Return the ascending values that a class's key may take."""
    classes = model.to_arrays()
    if key == "share":
        return [step for step in _LADDER if step % 1 == 0 and step <= model.goal.max_share]
    if key == "slope":
        return list(_LADDER)
    longest_service = classes.services.max()
    unit = 10.0 ** math.floor(math.log10(longest_service / 10))
    times = [float(f"{unit * step:.3g}") for step in _LADDER]
    if key == "head_start":
        return [0.0, *times]
    return [time for time in times if time <= model.goal.max_limit * longest_service]


@dataclass(frozen=True, eq=False)
class RuleSearch:
    """Searches a model's rules on one trial and one timetable, until the clock reads `stop_at`."""

    model: PrioritySystem
    trial: TrialLog
    counts: Ints
    stop_at: float

    def _need(self, model: PrioritySystem) -> float:
        """Return a number that rises with the servers that a model's rule would need."""
        figures = self.trial.figures(self.trial.tally(self.counts, model.to_arrays().rule))
        targets = self.trial.targets()
        ratios = (figures.windows / np.maximum(targets.windows, 1e-6)).max(axis=0)
        overall = (figures.overall / np.maximum(targets.overall, 1e-6)).max()
        floors = np.where(self.counts > 1, _LEAST_RATIO, 1.0)  # the last server stays in any case
        logs = np.log(np.maximum(ratios, floors))
        return float(np.average(logs, weights=np.sqrt(self.counts)) + math.log(max(overall, 1)))

    def _descended(
        self,
        start: Settings,
        neighbours: Callable[[Settings], Iterable[Settings]],
        model_with: Callable[[Settings], PrioritySystem],
    ) -> PrioritySystem:
        """Return the model at which steps to the best neighbour end."""
        needs = {start: self._need(model_with(start))}
        best = start
        while True:
            centre = best
            for settings in neighbours(centre):
                if len(needs) >= TIMETABLE.rules or time.monotonic() > self.stop_at:
                    break
                if settings not in needs:
                    needs[settings] = self._need(model_with(settings))
                if needs[settings] < needs[best] - _LEAST_GAIN:
                    best = settings
            if best == centre:
                return model_with(best)

    def _best_order(self) -> PrioritySystem:
        most_urgent_first = np.argsort(-_urgencies(self.model), kind="stable")
        start = tuple(self.model.names[index] for index in most_urgent_first)
        return self._descended(start, _swaps, lambda order: self.model.with_policy(order=order))

    def _best_numbers(self, base: PrioritySystem, key: str) -> PrioritySystem:
        """Return the best values of a key, starting in proportion to the classes' urgencies."""
        ladder = _ladder(base, key)
        free = [index for index, queue in enumerate(base.queues) if key not in queue.pin]
        names = [base.names[index] for index in free]
        urgencies = _urgencies(base)
        wanted = ladder[len(ladder) * 2 // 3] * urgencies[free] / (urgencies.max() or 1)
        start = tuple(np.searchsorted(ladder, wanted * (1 - 1e-9)).tolist())

        def neighbours(rungs: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
            for stride in _STRIDES:
                for place, rung in enumerate(rungs):
                    for moved in (max(rung - stride, 0), min(rung + stride, len(ladder) - 1)):
                        yield (*rungs[:place], moved, *rungs[place + 1 :])

        def model_with(rungs: tuple[int, ...]) -> PrioritySystem:
            pairs = zip(names, rungs, strict=True)
            return base.replace_queues({name: {key: ladder[rung]} for name, rung in pairs})

        return self._descended(start, neighbours, model_with)

    def best(self, form: str) -> PrioritySystem:
        """Return the model under the best rule that is found in this form."""
        if form == "strict":
            return self._best_order()
        if form in FORMS:
            return self._best_numbers(self.model.in_form(form), DECISIONS[FORMS[form]].key)
        equal_slopes = {name: {"slope": 1.0} for name in self.model.names}
        return self._best_numbers(self.model.with_policy(equal_slopes, policy=form), "slope")
