"""The papers' laws that are not one wait for each queue."""

from __future__ import annotations

from typing import Any

from polopt.analytic.polling import baba
from polopt.api.arguments import about
from polopt.runtime.errors import ModelError
from polopt.system.polling import RingModel


def conservation_law(model: RingModel, served_pairs: Any = None) -> baba.ConservationLaw:
    """Baba's pseudo-conservation law for any ring: a weighted sum of its waits.

    Under limits above 1 it needs `served_pairs`, each queue's E[N (N - 1)] for the number N served
    in a visit; without them it is an upper bound.
    """
    with about(model):
        if not isinstance(model, RingModel):
            raise ModelError("this law is for rings; for priorities see AchievableRegion")
        return baba.conservation_law(model.to_arrays(), served_pairs)
