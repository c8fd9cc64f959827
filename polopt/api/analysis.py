"""Waits and losses of a model as it stands: evaluated, simulated, compared, swept or measured."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from polopt.analytic import baba, busy_periods, methods
from polopt.api.arguments import about, check_run, remarks_on
from polopt.files.measurements import read_busy_periods
from polopt.system.errors import ModelError, located
from polopt.system.model import Model
from polopt.system.polling import RingModel
from polopt.system.results import Result
from polopt.system.workers import Progress, working

if TYPE_CHECKING:
    import pandas as pd

_SLOW_FROM_QUEUES = 2000

_log = logging.getLogger("polopt")


def evaluate(model: Model, method: str | None = None) -> Result:
    """Analytic waits and losses, by the best method that covers the model or by the one named.

    A named method refuses a model outside its assumptions.
    """
    with about(model):
        if isinstance(model, RingModel) and len(model.names) > _SLOW_FROM_QUEUES:
            _log.warning("With so many queues this can take minutes; `simulate` is quicker.")
        result = methods.evaluate(model.to_arrays(), method)
    return model.annotate(result).warned(*remarks_on(model))


def simulate(
    model: Model,
    customers: int | None = None,
    seed: int = 0,
    *,
    precision: float | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Result:
    """Simulated waits, losses and percentiles, with 95% intervals, over about `customers`.

    With a `precision`, such as 0.01, the run goes on until every interval is within that share of
    its wait, and `customers` is the most to spend. A seed gives the same numbers on any executor.
    """
    from polopt.simulation import simulate as simulation

    check_run(customers, seed)
    if precision is not None and not 0 < precision < 1:
        raise ModelError(f"precision is a share between 0 and 1, such as 0.01, got {precision}")
    with about(model), working(executor, progress) as workers:
        result = simulation.simulate(model.to_arrays(), customers, int(seed), workers, precision)
    return model.annotate(result).warned(*remarks_on(model))


def compare(
    model: Model, customers: int | None = None, seed: int = 0, *, progress: Progress | None = None
) -> list[Result]:
    """The result of every method that applies, the default first, and a simulation last."""
    simulated = simulate(model, customers, seed, progress=progress)
    return [
        *(evaluate(model, each.name) for each in methods.applicable(model.to_arrays())),
        simulated,
    ]


def sweep(
    model: Model,
    grid: Mapping[str, Any],
    *,
    method: str | None = None,
    simulate: bool = False,
    customers: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """One row for each queue at each point of a grid, which maps keys to lists of values.

    A key is a queue key for all the queues, `NAME.key` for one, a top-level key, `load` for the
    total load, or `traffic` for a factor on every rate.
    """
    import pandas as pd

    from polopt.search.sweeps import Sweep

    check_run(customers, seed)
    if method is not None and simulate:
        raise ModelError("a sweep is by a method or by simulation, not both")
    with about(model), working(executor, progress) as workers:
        rows = Sweep(method, simulate, customers, int(seed)).rows(model, grid, workers)
        table = pd.DataFrame(rows)
    if remarks := " ".join(remarks_on(model)):
        table["warnings"] = (table["warnings"] + " " + remarks).str.strip()
    return table


def conservation_law(model: RingModel, served_pairs: Any = None) -> baba.ConservationLaw:
    """Baba's pseudo-conservation law for any ring: a weighted sum of its waits.

    Under limits above 1 it needs `served_pairs`, each queue's E[N (N - 1)] for the number N served
    in a visit; without them it is an upper bound.
    """
    with about(model):
        if not isinstance(model, RingModel):
            raise ModelError("this law is for rings; for priorities see AchievableRegion")
        return baba.conservation_law(model.to_arrays(), served_pairs)


def estimate(
    utilisations: Mapping[str, float] | Sequence[float],
    periods: Any = None,
    *,
    starters: Sequence[Any] | None = None,
    moments: tuple[float, float] | None = None,
    count: int | None = None,
    discipline: str = "exhaustive",
    column: str | None = None,
) -> Result:
    """Per-queue waits from measurements alone, for a ring with negligible switchover.

    `periods` holds the busy periods' lengths, or names a file of them; `starters` says which queue
    began each. Or give their mean and mean square as `moments`, and their `count` for an interval.
    """
    notes: list[str] = []
    place = None
    if isinstance(periods, str | os.PathLike):
        place = Path(periods)
        periods, logged = read_busy_periods(place, column, notes)
        starters = logged if starters is None else starters
    with located(place):
        result = busy_periods.estimate(utilisations, periods, starters, moments, count, discipline)
    return result.warned(*notes)
