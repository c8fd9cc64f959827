"""Evaluate or simulate a model at every point of a grid of keys."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from polopt.advice import evaluation
from polopt.api.arguments import about, check_run, remarks_on
from polopt.arrays.results import Result
from polopt.runtime.errors import ModelError, located
from polopt.runtime.workers import Progress, working
from polopt.system.model import Model

if TYPE_CHECKING:
    import pandas as pd


from polopt.runtime.errors import unknown
from polopt.runtime.workers import Workers
from polopt.simulation import simulate as simulation
from polopt.system.goal import Goal

_MOST_POINTS = 100_000
_SCALINGS = ("load", "traffic")
_NOT_SWEPT = ("name", "count", "goal", "queues", "stations")


def _at(model: Model, point: Mapping[str, Any]) -> Model:
    """`load` and `traffic` scale every rate, once all the other keys are set."""
    top: dict[str, Any] = {}
    everywhere: dict[str, Any] = {}
    changes: dict[str, dict[str, Any]] = {name: {} for name in model.names}
    for path, value in point.items():
        name, _, key = path.rpartition(".")
        queue_keys = [key for key in model.MEMBER.model_fields if key not in _NOT_SWEPT]
        top_keys = [key for key in type(model).model_fields if key not in _NOT_SWEPT]
        if name:
            model.check_names([name])
        if key in queue_keys:
            (changes[name] if name else everywhere)[key] = value
        elif key in top_keys and not name:
            top[key] = value
        elif key in Goal.model_fields:
            raise ModelError(f"key {key!r} belongs to the goal, and a sweep does not optimise")
        elif path not in _SCALINGS:
            raise ModelError(unknown("key to sweep,", key, [*queue_keys, *top_keys, *_SCALINGS]))
    members = [member.given() | everywhere | changes[member.name] for member in model.members]
    model = model.replace(**top, **{model.MEMBERS_KEY: members})
    for key in _SCALINGS:
        if key in point:
            size = float(model.to_arrays().loads.sum()) if key == "load" else 1.0
            if isinstance(point[key], str | None) or not 0 < point[key] < math.inf or size == 0:
                raise ModelError(f"key {key!r}: needs a number above 0, and a model with traffic")
            model = model.scaled(point[key] / size)
    return model


@dataclass(frozen=True)
class _Sweep:
    """How to solve each point: by `method`, or by simulation with the same seed throughout."""

    method: str | None
    simulated: bool
    customers: int | None
    seed: int

    def _solve(self, job: tuple[str, Model]) -> Result:
        place, model = job
        with located(place):
            if self.simulated:
                return simulation.simulate(model.to_arrays(), self.customers, self.seed, Workers())
            return evaluation.evaluate(model.to_arrays(), self.method)

    def rows(
        self, model: Model, grid: Mapping[str, Any], workers: Workers
    ) -> Iterator[dict[str, Any]]:
        """One row for each point and queue."""
        axes: dict[str, list[Any]] = {
            key: [values] if np.isscalar(values) else list(values) for key, values in grid.items()
        }
        if not axes or not 0 < math.prod(map(len, axes.values())) <= _MOST_POINTS:
            raise ModelError(f"a sweep needs at least one key, and from 1 to {_MOST_POINTS} points")
        if set(_SCALINGS) <= axes.keys():
            raise ModelError("sweep `load` or `traffic`, not both")
        points = [
            dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
        ]

        def jobs() -> Iterator[tuple[str, Model]]:
            for point in points:
                place = "at " + ", ".join(f"{key} = {value}" for key, value in point.items())
                with located(place):
                    changed = _at(model, point)
                yield place, changed

        for done, (point, result) in enumerate(
            zip(points, workers.map(self._solve, jobs()), strict=True), 1
        ):
            shared = {
                "cycle_mean": result.cycle["mean"],
                **({"cycle_p99": result.cycle["p99"]} if "p99" in result.cycle else {}),
                "method": result.method,
                "quality": result.quality,
                "warnings": " ".join(result.warnings),
            }
            yield from (point | row | shared for row in result.rows())
            workers.report("Sweeping", done, len(points))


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

    check_run(customers, seed)
    if method is not None and simulate:
        raise ModelError("a sweep is by a method or by simulation, not both")
    with about(model), working(executor, progress) as workers:
        rows = _Sweep(method, simulate, customers, int(seed)).rows(model, grid, workers)
        table = pd.DataFrame(rows)
    if remarks := " ".join(remarks_on(model)):
        table["warnings"] = (table["warnings"] + " " + remarks).str.strip()
    return table
