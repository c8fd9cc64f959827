"""What a system's policies are predicted to give, and how many predictions a search can afford."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from functools import cached_property

import numpy as np

from polopt.advice.scoring import evaluation
from polopt.advice.scoring.judging import Performance
from polopt.advice.scoring.prediction import Views, is_covered, of_classes, predict
from polopt.advice.scoring.scorers import ByRuns
from polopt.analytic.priority import bertsimas_mourtzinou, servers, tails
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.results import Result
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError
from polopt.simulation.simulate import GLANCE_CUSTOMERS

# Rough costs of one prediction, in seconds. They are counts, not readings of the clock, so that
# the same model gets the same advice on any machine.
_LEAST, _FOR_EACH_CLASS, _FOR_EACH_RENEWAL_CLASS = 4e-4, 1e-5, 1e-3
_LEAST_FOR_TAILS, _FOR_EACH_BOUND = 1e-3, 1e-3
_MOST_ORDERS_APART = 12  # of a mix; predicted one by one, they are counted and met again
_TAILS_CAUTION = 2.0  # `tails.is_quick` counts the least that an inversion takes


def key_of(rule: Rule) -> bytes:
    return b"".join(each.tobytes() for each in vars(rule).values())


def _mixed(shares: Floats, seen: Views) -> Performance:
    """A mix's figures are the weighted mean of its orders'."""
    wait, late, completion = (
        shares @ [getattr(each, key) for each in seen] for key in ("wait", "late", "completion")
    )
    overload = float(np.isinf(wait).sum())
    return seen[0]._replace(wait=wait, late=late, completion=completion, overload=overload)


class Forecast:
    """Predictions for one system at each of `loads` times its traffic, by a named method or not.

    Where no method covers the system they are short runs, on common random numbers.
    """

    def __init__(
        self, classes: Classes, loads: tuple[float, ...], method: str | None, seed: int
    ) -> None:
        self.classes, self.method = classes, method
        self.is_analytic = is_covered(classes)
        self._loaded = [classes if load == 1 else classes.scaled(load) for load in loads]
        self._known: dict[bytes, Views] = {}
        self._runs = (
            None if self.is_analytic else ByRuns.like(classes, loads, GLANCE_CUSTOMERS, seed)
        )

    def __len__(self) -> int:
        """How many predictions have been made."""
        return len(self._known)

    def views(self, rule: Rule) -> Views:
        if (key := key_of(rule)) in self._known:
            return self._known[key]
        if self._runs:
            (views,) = self._runs.score((), [self.classes.under(rule)])
        elif 1 < len(rule.orders) <= _MOST_ORDERS_APART and self._has_tails:
            each = (self.views(Rule.mix(order)) for order in rule.orders)
            views = tuple(_mixed(rule.probabilities, seen) for seen in zip(*each, strict=True))
        else:
            views = tuple(self._predict(each.under(rule)) for each in self._loaded)
        return self._known.setdefault(key, views)

    @cached_property
    def _has_tails(self) -> bool:
        """Whether inversions are what a prediction costs, and no proof is needed."""
        classes, stakes = self.classes, self.classes.stakes
        soft = (stakes.deadline < math.inf).any() and not stakes.never_late.any()
        return bool(soft and tails.covers(classes.under(Rule.mix(range(len(classes.names))))))

    def _predict(self, system: Classes) -> Performance:
        if self.method is None or not system.stable().all():
            return predict(system)
        rule, seen = system.rule, of_classes(system)
        if rule.is_strict:
            wait = rule.probabilities @ bertsimas_mourtzinou.order_waits(system, rule.orders)
        else:
            wait = np.nan_to_num(self.result(system).wait)
        return seen._replace(wait=wait, completion=seen.completion + wait - seen.wait)

    def result(self, system: Classes) -> Result:
        """By the named method, if it covers this policy."""
        with suppress(ModelError):
            return evaluation.evaluate(system, self.method)
        return evaluation.evaluate(system)

    @cached_property
    def has_exact_means(self) -> bool:
        classes = self.classes
        return self.is_analytic and not classes.renewal.any() and servers.is_exact(classes)

    def settles(self, rule: Rule) -> bool:
        """Whether a policy is judged on its prediction, and not on a simulation."""
        stakes = self.classes.stakes
        if self.method or not self.has_exact_means:
            return bool(self.method)
        needs_tails = bool(stakes.lateness(stakes.rates).any())
        return not (needs_tails and np.isnan(self.views(rule)[0].late).all())

    @cached_property
    def seconds_each(self) -> float:
        classes, size = self.classes, len(self.classes.names)
        seconds = (
            _LEAST + size * _FOR_EACH_CLASS + classes.stakes.never_late.sum() * _FOR_EACH_BOUND
        )
        if self._runs:
            return float(seconds * len(self._loaded) + self._runs.seconds)
        seconds += classes.renewal.sum() * _FOR_EACH_RENEWAL_CLASS
        slopes = classes.under(Rule.accumulating(np.zeros(size), 1.0 + np.arange(size)))
        if (classes.stakes.deadline < math.inf).any() and tails.covers(slopes):
            hardest, for_tails = classes if classes.preemptive else slopes, _LEAST_FOR_TAILS
            while for_tails < 1 and not tails.is_quick(hardest, seconds=for_tails):
                for_tails *= 1.2
            seconds += _TAILS_CAUTION * for_tails
        return float(seconds * len(self._loaded))


class Allowance:
    """About so many seconds' worth of new predictions, and nothing past the clock's `deadline`."""

    def __init__(self, forecast: Forecast, seconds: float, deadline: float) -> None:
        self._forecast, self._deadline = forecast, deadline
        self._last = len(forecast) + int(seconds / forecast.seconds_each)

    @property
    def left(self) -> int:
        return max(self._last - len(self._forecast), 0) if time.monotonic() < self._deadline else 0
