"""The methods for priority classes, the best first, as `evaluate` tries them."""

from __future__ import annotations

from polopt.analytic.method import Method
from polopt.analytic.priority import accumulating, hirayama, renewal, strict
from polopt.analytic.priority import bertsimas_mourtzinou as heavy_traffic
from polopt.arrays.classes import Classes

METHODS: tuple[Method[Classes], ...] = (
    strict.COBHAM,
    strict.PREEMPTIVE_RESUME,
    accumulating.FCFS,
    hirayama.METHOD,
    accumulating.ACCUMULATING,
    renewal.METHOD,
    heavy_traffic.METHOD,
)
