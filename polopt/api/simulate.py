"""`simulate`: the waits and losses of a model, measured on a run."""

from __future__ import annotations

from concurrent.futures import Executor

from polopt.api.arguments import about, check_run, finished
from polopt.arrays.results import Result
from polopt.runtime.errors import ModelError
from polopt.runtime.workers import Progress, working
from polopt.system.model import Model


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
    return finished(model, result)
