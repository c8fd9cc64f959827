"""`evaluate` and `compare`: the waits and losses of a model as it stands."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from polopt.advice.scoring import evaluation
from polopt.analytic import methods
from polopt.api.arguments import about, finished
from polopt.api.simulate import simulate
from polopt.arrays.results import Result
from polopt.report.results import comparison_page
from polopt.runtime.workers import Progress
from polopt.system.model import Model

if TYPE_CHECKING:
    import pandas as pd

_COMPARED_COLUMNS = ["name", "wait", "wait_ci", "loss", "completion", "late"]


def evaluate(model: Model, method: str | None = None) -> Result:
    """Work out waits, completions and losses, by the best method that covers the model.

    Where no analytic method does, they come from a short simulation, and the result says so.

    Parameters
    ----------
    model
        Any kind of model.
    method
        The name of a method to use instead. It refuses a model outside its assumptions.

    Examples
    --------
    >>> result = polopt.evaluate(polopt.PrioritySystem(queues=[{"rate": 0.5, "service": 1}]))
    >>> result.method, result.quality, result.wait.tolist()
    ('cobham', 'exact', [1.0])
    """
    with about(model):
        system = model.to_arrays()
        result = evaluation.evaluate(system, method)
    return finished(model, system, result)


class Comparison(list[Result]):
    """The results that `compare` returns. They print side by side."""

    def __init__(self, results: Iterable[Result], model: Model) -> None:
        super().__init__(results)
        self._model = model

    def summary(self, details: bool = False) -> str:
        """Return the comparison in words and tables: one screen, or with `details` the whole."""
        return comparison_page(self, self._model).text(details)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return comparison_page(self, self._model).html()

    def table(self) -> pd.DataFrame:
        """Return a row for each method and queue.

        Its `error` is the wait over the simulated one, less 1.
        """
        import pandas as pd

        simulated_wait = self[-1].queues["wait"]
        parts = []
        for result in self:
            figures = result.queues.filter(_COMPARED_COLUMNS)
            part = figures.assign(
                error=figures["wait"] / simulated_wait - 1,
                method=result.method,
                quality=result.quality,
                warnings=" ".join(result.warnings),
            )
            parts.append(part)
        return pd.concat(parts, ignore_index=True)


def compare(
    model: Model, customers: int | None = None, seed: int = 0, *, progress: Progress | None = None
) -> Comparison:
    """Solve a model by every method that applies, and by a simulation.

    The results come as a list, with the default method first and the simulation last. Its
    `table()` gives them all as one DataFrame.

    Parameters
    ----------
    model
        Any kind of model.
    customers, seed, progress
        As for `simulate`.

    Examples
    --------
    >>> results = polopt.compare(polopt.load("models/baba/table-1.toml"), customers=50_000)
    >>> results[-1].method
    'simulation'
    >>> errors = results.table().pivot(index="name", columns="method", values="error")
    """
    simulated = simulate(model, customers, seed, progress=progress)
    applicable = methods.applicable(model.to_arrays())
    analytic = [evaluate(model, method.name) for method in applicable]
    return Comparison([*analytic, simulated], model)
