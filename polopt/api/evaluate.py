"""`evaluate` and `compare`: the waits and losses of a model as it stands."""

from __future__ import annotations

import logging

from polopt.advice import evaluation
from polopt.analytic import methods
from polopt.api.arguments import about, finished
from polopt.api.simulate import simulate
from polopt.arrays.results import Result
from polopt.runtime.workers import Progress
from polopt.system.model import Model
from polopt.system.polling import RingModel

_SLOW_FROM_QUEUES = 2000

_log = logging.getLogger("polopt")


def evaluate(model: Model, method: str | None = None) -> Result:
    """Analytic waits and losses, by the best method that covers the model or by the one named.

    A named method refuses a model outside its assumptions.
    """
    with about(model):
        if isinstance(model, RingModel) and len(model.names) > _SLOW_FROM_QUEUES:
            _log.warning("With so many queues this can take minutes; `simulate` is quicker.")
        result = evaluation.evaluate(model.to_arrays(), method)
    return finished(model, result)


def compare(
    model: Model, customers: int | None = None, seed: int = 0, *, progress: Progress | None = None
) -> list[Result]:
    """The result of every method that applies, the default first, and a simulation last."""
    simulated = simulate(model, customers, seed, progress=progress)
    return [
        *(evaluate(model, each.name) for each in methods.applicable(model.to_arrays())),
        simulated,
    ]
