"""`simulate`: the waits and losses of a model, measured on a run."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING

from polopt.api.arguments import about, check_between, check_run, check_whole, finished
from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.arrays.system import System
from polopt.runtime.errors import ModelError
from polopt.runtime.workers import Progress, working
from polopt.system.logs import MOST_ROWS
from polopt.system.model import Model
from polopt.system.replays import with_drawn_log

if TYPE_CHECKING:
    from polopt.simulation.statistics import Simulation

PROFILE_CUSTOMERS = 1_000_000  # drawn from a profile, by default
_MOST_PERCENTILES = 100
_MOST_BUSY_PERIODS = 1e8


def _checked_percentiles(percentiles: Iterable[float] | float | None) -> tuple[float, ...]:
    """Return the percentiles that were asked for, as one or as several, and refuse bad ones."""
    if percentiles is None:
        return ()
    given = list(percentiles) if isinstance(percentiles, Iterable) else [percentiles]
    if len(given) > _MOST_PERCENTILES:
        raise ModelError(f"give at most {_MOST_PERCENTILES} percentiles, or ask for the histogram")
    for level in given:
        if not (isinstance(level, numbers.Real) and 0 < float(level) < 100):
            raise ModelError(f"a percentile lies between 0 and 100, such as 99.9, got {level!r}")
    return tuple(map(float, given))


def _busy_periods(system: System, count: int, seed: int) -> dict[str, object]:
    """Simulate a ring's busy periods, and return their lengths and who began each, by name."""
    from polopt.simulation.polling import busy_periods

    if not isinstance(system, Ring):
        raise ModelError("busy periods are logged for rings, and this is a priority model")
    lengths, starters = busy_periods(system, count, seed)
    return {"lengths": lengths, "starters": [system.names[int(index)] for index in starters]}


def _with_records(run: Simulation, system: System, count: int, seed: int) -> Simulation:
    """Return the run with a log of the first customers of another, which starts empty."""
    from polopt.simulation.records import first_customers

    records, is_whole = first_customers(system, count, seed)
    run = replace(run, records=records)
    if is_whole:
        return run
    return run.warned(
        "The records lack some customers who were still waiting when their run ended."
    )


def _histograms(run: Simulation) -> dict[str, object]:
    """Return the `edges` and `counts` of each queue's waits, by the queue's name."""
    return {name: run.histogram(index)._asdict() for index, name in enumerate(run.names)}


def simulate(
    model: Model,
    customers: int | None = None,
    seed: int = 0,
    *,
    precision: float | None = None,
    percentiles: Iterable[float] | None = None,
    histogram: bool = False,
    busy_periods: int | None = None,
    records: int | None = None,
    control: bool = True,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Result:
    """Simulate the waits, completions, losses and percentiles, with 95% intervals.

    Parameters
    ----------
    model
        Any kind of model.
    customers
        About how many customers to serve, by default 2 to 6 million. With a `precision` it is
        the most to spend. A log is replayed whole, and again only if anything is drawn. From a
        profile, whole repeats are drawn: by default a million customers, and at most two.
    seed
        The same seed gives the same numbers, on any executor.
    precision
        Go on until every interval is within this share of its wait, such as 0.01.
    percentiles
        Percentiles of the wait, such as [90, 99.9], for the columns `wait_p90` and `wait_p90_ci`.
    histogram
        Put each queue's `edges` and `counts` of waits into `details["wait_histogram"]`.
    busy_periods
        For a ring with no switchover, log this many into `details["busy_periods"]`, as the
        `lengths` and `starters` that `estimate` takes.
    records
        Give this many of the first customers as the result's `records`, a DataFrame in a log's
        own columns. They come from a run of their own, which starts empty.
    control
        Sharpen the mean waits by the conservation law, wherever it holds exactly. The result's
        `details["control"]` says whether it was used. With False they are the plain averages.
    executor
        Where the work runs, by default on a thread for each core.
    progress
        Called with the name of a stage, the steps done and the steps in all.

    Examples
    --------
    Half of the customers of this queue do not wait, and a tenth wait over 2 ln 5 = 3.2.

    >>> model = polopt.PrioritySystem(queues=[{"rate": 0.5, "service": 1}])
    >>> run = polopt.simulate(model, percentiles=[90])
    >>> run.queues[["wait", "wait_p90"]].round(1).values.tolist()
    [[1.0, 3.2]]
    """
    # The simulator needs numba, which is slow to import, and `evaluate` often does without it.
    from polopt.simulation import simulate as simulation
    from polopt.simulation.rare_losses import with_rare_losses

    check_run(customers, seed)
    check_whole("busy_periods", busy_periods, 1, _MOST_BUSY_PERIODS)
    check_whole("records", records, 1, MOST_ROWS)
    check_between("precision", precision, 1, "a share between 0 and 1, such as 0.01")
    levels = _checked_percentiles(percentiles)
    details: dict[str, object] = {}
    with about(model), working(executor, progress) as workers:
        drawn_customers = customers or (MOST_ROWS if precision else PROFILE_CUSTOMERS)
        system = with_drawn_log(model, int(seed), drawn_customers).to_arrays()
        if busy_periods:
            details["busy_periods"] = _busy_periods(system, int(busy_periods), int(seed))
        run = simulation.simulate(
            system, customers, int(seed), workers, precision, levels, control=control
        )
        run = with_rare_losses(system, run, int(seed), workers)
        if records:
            run = _with_records(run, system, int(records), int(seed))
    if histogram:
        details["wait_histogram"] = _histograms(run)
    run = replace(run, details={**run.details, **details})
    return finished(model, system, run)
