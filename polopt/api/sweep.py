"""Evaluate, simulate or optimise a model at every point of a grid of keys."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from polopt.analytic import methods
from polopt.api.arguments import about, check_run, finished
from polopt.api.evaluate import evaluate
from polopt.api.sweep_points import SCALINGS, model_at
from polopt.arrays.results import Result, jsonable
from polopt.runtime.errors import ModelError
from polopt.runtime.remarks import Note, sorted_remarks
from polopt.runtime.workers import Progress, Workers, working
from polopt.simulation import simulate as simulation
from polopt.system.model import Model, source_of
from polopt.system.replays import with_drawn_log

if TYPE_CHECKING:
    import pandas as pd

# A larger grid is more likely a slip than a plan: at a few ms a point, this one takes minutes.
_MOST_POINTS = 100_000
_SIMULATION = "simulation"

Row = dict[str, object]


@dataclass(frozen=True)
class _SweptModel:
    """The values of the swept keys, the model that has them, and any warnings about that."""

    values: Row
    model: Model
    notes: tuple[str, ...]

    def rows(self, queues: Iterable[Row], shared: Row, remarks: Sequence[str]) -> list[Row]:
        """Return a row for each queue: the swept keys, the queue's figures, and the `shared`."""
        warnings, notes, _ = sorted_remarks([*remarks, *self.notes])
        texts = {"notes": " ".join(notes), "warnings": " ".join(warnings)}
        # The values come first for their place, and again so that no figure replaces one.
        return [self.values | queue | self.values | shared | texts for queue in queues]


@contextmanager
def _at(values: Row, model: Model) -> Iterator[None]:
    """Name the point in an error, after the file that the whole sweep's errors name."""
    try:
        yield
    except ModelError as error:
        place = ", ".join(f"{key} = {value}" for key, value in values.items())
        source = source_of(model)
        raise ModelError(f"at {place}: {error.within(source and source.path)}") from None


def _axis(values: object) -> list[object]:
    """Return the values of one key as a list. A text or a number is a single value."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        # One too many is enough to refuse, and an endless iterator then does no harm.
        return list(itertools.islice(values, _MOST_POINTS + 1))
    return [values]


def _grid_values(grid: Mapping[str, object]) -> list[Row]:
    """Return the values of the keys at each point. The last key changes fastest."""
    if not isinstance(grid, Mapping):
        raise ModelError('a grid maps keys to lists of values, as in {"load": [0.3, 0.6]}')
    axes = {str(key): _axis(values) for key, values in grid.items()}
    point_count = math.prod(map(len, axes.values()))
    if not axes or not 0 < point_count <= _MOST_POINTS:
        raise ModelError(f"a sweep needs at least one key, and from 1 to {_MOST_POINTS} points")
    if set(SCALINGS) <= axes.keys():
        raise ModelError("sweep `load` or `traffic`, not both")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _points(model: Model, grid: Sequence[Row], optimised: bool) -> Iterator[_SweptModel]:
    """Yield each point with its model, which is built only when it is asked for."""
    for values in grid:
        notes: list[str] = []
        with _at(values, model):
            changed = model_at(model, values, optimised, notes)
        yield _SweptModel(values, changed, tuple(notes))


def _shared_columns(result: Result) -> Row:
    """Return the cells of a result that are the same for all its queues."""
    cycle = {f"cycle_{key}": result.cycle[key] for key in ("mean", "p99") if key in result.cycle}
    columns: Row = {**cycle, "method": result.method, "quality": result.quality}
    if "control" in result.details:
        columns["control"] = result.details["control"]
    return columns


@dataclass(frozen=True)
class _Evaluator:
    """Solves a point by its own method or the sweep's. Every simulation has the same seed."""

    method: str | None
    customers: int | None
    seed: int
    control: bool

    def _result(self, model: Model, method: str | None) -> Result:
        if method != _SIMULATION:
            return evaluate(model, method)
        system = with_drawn_log(model, self.seed, self.customers).to_arrays()
        # The points already share the workers, so each simulation stays on its own.
        run = simulation.simulate(
            system, self.customers, self.seed, Workers(), control=self.control
        )
        return finished(model, system, run)

    def __call__(self, point: _SweptModel) -> list[Row]:
        method_name = point.values.get("method", self.method)
        method = None if method_name in (None, "default") else str(method_name)
        with _at(point.values, point.model):
            # Where methods are swept, one that does not apply only leaves a gap in the table.
            refusal = _refusal(point.model, method) if "method" in point.values else None
            if refusal:
                names = point.model.to_arrays().names
                blanks: list[Row] = [{"name": name, "wait": math.nan} for name in names]
                return point.rows(blanks, {}, [refusal])
            result = self._result(point.model, method)
        remarks = [*result.warnings, *map(Note, result.notes)]
        return point.rows(result.rows(), _shared_columns(result), remarks)


def _refusal(model: Model, name: str | None) -> str | None:
    """Return why a method does not cover a model, if it does not."""
    if name is None or name == _SIMULATION:
        return None
    system = model.to_arrays()
    methods.method_called(system, name)  # an unknown name is an error, and ends the sweep
    try:
        methods.named_method(system, name)
    except ModelError as error:
        return f"No figures here: {error}."
    return None


def _setting_cell(setting: object, queue: str) -> object:
    """Return one part of a design as the cell of one queue."""
    if isinstance(setting, Mapping):
        # A station's setting holds for all its rows, such as "plc/scan".
        station = queue.rpartition("/")[0]
        return setting.get(queue, setting.get(station))
    if not isinstance(setting, list | tuple):
        return setting
    is_order = all(isinstance(name, str) for name in setting)
    return " ".join(setting) if is_order else json.dumps(jsonable(setting))


@dataclass(frozen=True)
class _Optimiser:
    """Optimises the points one by one, since each search keeps all the workers busy."""

    trials: int | None
    confirm: bool
    customers: int | None
    seed: int
    executor: Executor | None

    def __call__(self, point: _SweptModel) -> list[Row]:
        # The optimiser needs Optuna, which other sweeps need not import.
        from polopt.api.optimize import optimize

        with _at(point.values, point.model):
            advice = optimize(
                point.model,
                self.trials,
                self.seed,
                confirm=self.confirm,
                customers=self.customers,
                executor=self.executor,
            )
        queues = advice.rows()
        for row in queues:
            for key, setting in advice.design.items():
                row[f"advised_{key}"] = _setting_cell(setting, row["name"])
        shared: Row = {
            "objective_before": advice.gain.before,
            "objective_after": advice.gain.after,
            "objective_after_ci": advice.gain.after_ci,
            "feasible": advice.feasible,
            "verdict": advice.verdict,
        }
        remarks = [*advice.warnings, *map(Note, advice.notes)]
        return point.rows(queues, shared | _shared_columns(advice.after), remarks)


def sweep(
    model: Model,
    grid: Mapping[str, object],
    *,
    method: str | None = None,
    simulate: bool = False,
    optimize: bool = False,
    trials: int | None = None,
    confirm: bool = True,
    customers: int | None = None,
    seed: int = 0,
    control: bool = True,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Solve a model at each point of a grid, and return a table with a row for each queue there.

    Parameters
    ----------
    model
        The model whose keys are varied.
    grid
        Each key with its list of values. A key is one of these:

        - a queue key for all the queues, or `NAME.key` for one queue or one `count` group;
        - `NAME.count` for the size of a group, or `count` if the model has only one;
        - a top-level key, `load` for the total load, or `traffic` for a factor on every rate;
        - `method`, with names of methods, "simulation", or None for the default;
        - with `optimize`, a key of the goal. Write `optimize.max_limit` where a queue has it too.
    method
        The analytic method for every point. By default, each point is solved as `evaluate` would.
    simulate
        Simulate each point, with the same random numbers throughout.
    optimize
        Optimise at each point. The rows then hold the advised design and its figures.
    trials
        With `optimize`, the trials at each point.
    confirm
        With `optimize`, whether each design is confirmed by simulation.
    customers
        About how many customers each simulation serves.
    seed
        The seed of the simulations and the searches.
    control
        As for `simulate`, at the points that are simulated on request.
    executor
        Where the work runs. By default, a thread for each core.
    progress
        Called with the stage of the work, the points done and the points in all.

    Examples
    --------
    >>> model = polopt.PollingSystem(queues=[{"name": "a", "count": 2, "rate": 0.1, "service": 1}])
    >>> table = polopt.sweep(model, {"a.count": [2, 5]})
    >>> table.groupby("a.count")["wait"].mean().round(2).tolist()
    [0.25, 1.0]
    """
    import pandas as pd

    check_run(customers, seed)
    values = _grid_values(grid)
    ways_to_solve = [method is not None, simulate, optimize, "method" in grid]
    if len([way for way in ways_to_solve if way]) > 1:
        raise ModelError("a sweep takes one of: a method, a swept method, simulate and optimize")
    if not optimize and (trials is not None or not confirm):
        raise ModelError("trials and confirm are for a sweep that optimises")
    if not control and not (simulate or method == _SIMULATION or "method" in grid):
        raise ModelError("control is for a sweep that simulates")
    rows: list[Row] = []
    with about(model), working(executor, progress) as workers:
        points = _points(model, values, optimize)
        solved: Iterator[list[Row]]
        if optimize:
            # Every point is built first, so that a bad one does not end the sweep hours in.
            optimiser = _Optimiser(trials, confirm, customers, int(seed), workers.executor)
            solved = map(optimiser, list(points))
        else:
            method = _SIMULATION if simulate else method
            evaluator = _Evaluator(method, customers, int(seed), control)
            solved = workers.map(evaluator, points)
        for done, queues in enumerate(solved, 1):
            rows += queues
            workers.report("Sweeping", done, len(values))
    table = pd.DataFrame(rows)
    # Columns that only later points have would otherwise come after the warnings.
    return table[[*table.columns.drop(["notes", "warnings"]), "notes", "warnings"]]
