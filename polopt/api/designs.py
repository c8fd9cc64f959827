"""`compare_designs`: how a user's own designs differ, on common random numbers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np

from polopt.advice.scoring.figures import of_run
from polopt.advice.scoring.objective import objective_value
from polopt.api.arguments import about, check_run, finished
from polopt.api.simulate import PROFILE_CUSTOMERS
from polopt.arrays.system import System
from polopt.runtime.errors import ModelError, listed
from polopt.runtime.units import time_unit
from polopt.runtime.workers import Progress, working
from polopt.simulation.designs import simulate_designs
from polopt.simulation.simulate import experiment_for
from polopt.simulation.statistics import Jackknifed, Simulation
from polopt.system.model import Model, source_of
from polopt.system.replays import with_drawn_log

if TYPE_CHECKING:
    import pandas as pd

# Each figure that is compared, and the objective that is its mean over the queues.
_MEANS = {"wait": "mean_wait", "loss": "loss"}
# A change of less than this share of a figure is rounding, as where a law fixes the figure.
_ROUNDING = 1e-10

_OTHER_LOG = (
    "Its customers are not those of the first design, so the change includes the difference "
    "between the two logs."
)


def _labelled(models: Iterable[Model] | Mapping[str, Model]) -> dict[str, Model]:
    """Return the models under their keys, or else their names, their files or their numbers."""
    if isinstance(models, Model | str) or not isinstance(models, Iterable):
        raise ModelError("give a list of the models to compare, or a dictionary of them by name")
    designs = list(models.values() if isinstance(models, Mapping) else models)
    if len(designs) < 2:
        raise ModelError(f"a comparison needs at least two models, got {len(designs)}")
    names = []
    files = []
    for model in designs:
        with about(model):
            source = source_of(model)
            names.append(model.name)
            files.append(str(source.path) if source else "")
    keys = list(map(str, models)) if isinstance(models, Mapping) else []
    for labels in (keys, names, files):
        if all(labels) and len(set(labels)) == len(designs):
            return dict(zip(labels, designs, strict=True))
    return {f"design {number}": model for number, model in enumerate(designs, 1)}


def _check_units(designs: Mapping[str, Model]) -> None:
    """Refuse designs that state different units of time."""
    units = {
        time_unit(model.time_unit) or model.time_unit: label
        for label, model in designs.items()
        if model.time_unit
    }
    if len(units) > 1:
        stated = ", and ".join(f"{label!r} is in {unit!r}" for unit, label in units.items())
        raise ModelError(f"key 'time_unit': the designs must have the same one, but {stated}")


def _check_correspondence(systems: Mapping[str, System]) -> None:
    """Refuse designs whose queues cannot be paired by name, or cannot have the same customers."""
    (first_label, first), *others = systems.items()
    for label, system in others:
        lacking = [name for name in first.names if name not in set(system.names)]
        added = [name for name in system.names if name not in set(first.names)]
        if lacking or added:
            sides = ((first_label, lacking), (label, added))
            faults = [f"only {side!r} has {listed(names)}" for side, names in sides if names]
            raise ModelError(
                f"the designs must have queues of the same names, but {', and '.join(faults)}"
            )
        if bool(system.sources.replay) != bool(first.sources.replay):
            raise ModelError(
                f"key 'log': only one of {first_label!r} and {label!r} has a log or a profile, "
                "so they cannot be given the same customers"
            )


def _has_other_log(system: System, first: System) -> bool:
    """Return whether some queue's logged customers are not those of the first design.

    They are the same ones if only their arrivals differ, or only their services.
    """
    replay = system.sources.replay
    first_replay = first.sources.replay
    if replay is None or first_replay is None:
        return False
    for queue, name in enumerate(system.names):
        rows = replay.rows_of(queue)
        first_rows = first_replay.rows_of(first.names.index(name))
        services = (replay.service[rows], first_replay.service[first_rows])
        come_alike = np.array_equal(replay.arrival[rows], first_replay.arrival[first_rows])
        if not (come_alike or np.array_equal(*services, equal_nan=True)):
            return True
    return False


def _weighted_means(system: System, run: Simulation, key: str) -> Iterator[float]:
    """Yield a figure's mean over the queues: from all groups, and then with each left out."""
    whole = of_run(system, run)
    yield objective_value(_MEANS[key], system, whole)
    left_out = run.left_out
    waits = np.where(np.isnan(left_out["wait"]), whole.wait, left_out["wait"])
    for wait, loss, throughput in zip(waits, left_out["loss"], left_out["throughput"], strict=True):
        figures = whole._replace(wait=wait, loss=loss, throughput=throughput)
        yield objective_value(_MEANS[key], system, figures)


def _estimates(system: System, run: Simulation, key: str, names: Sequence[str]) -> Jackknifed:
    """Return a figure at each of the queues with these names, and then its weighted mean."""
    queues = [system.names.index(name) for name in names]
    mean, *means_left_out = _weighted_means(system, run, key)
    return Jackknifed(
        value=np.append(run.columns[key][queues], mean),
        left_out=np.column_stack([run.left_out[key][:, queues], means_left_out]),
    )


def _figure_columns(key: str, estimates: Jackknifed, first: Jackknifed) -> dict[str, object]:
    """Return the columns of one figure, and of its change from the first design's."""
    with np.errstate(invalid="ignore"):  # an overloaded queue has an infinite wait
        change = Jackknifed(estimates.value - first.value, estimates.left_out - first.left_out)
    rounding = _ROUNDING * np.minimum(estimates.value, first.value)
    return {
        key: estimates.value,
        f"{key}_ci": np.maximum(estimates.half_width, _ROUNDING * estimates.value),
        f"{key}_change": np.where(np.abs(change.value) < rounding, 0.0, change.value),
        f"{key}_change_ci": np.where(change.half_width < rounding, 0.0, change.half_width),
    }


def compare_designs(
    models: Iterable[Model] | Mapping[str, Model],
    customers: int | None = None,
    seed: int = 0,
    *,
    control: bool = True,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Simulate designs on the same random numbers, and return how each differs from the first.

    The luck that they share cancels, so the difference between like designs has a far narrower
    interval than separate runs would give it.

    Parameters
    ----------
    models
        Two or more models whose queues have the same names: a list, or a dictionary by label. In a
        list they are labelled by their names, or else by their files or their numbers.
    customers, seed, control, executor, progress
        As for `simulate`. The conservation law is used only if it holds for every design.

    Returns
    -------
    DataFrame
        A row for each `design` and each queue's `name`, and last one called "all" for the mean
        over customers, by that design's weights. `wait` and `loss` each have a 95% half-width in
        `_ci`, and the design's figure less the first's in `_change` and `_change_ci`. The design's
        `customers`, `quality`, `control` and `warnings` follow.

    Examples
    --------
    >>> queue = {"count": 2, "rate": 0.3, "service": 1, "switchover": 0.5}
    >>> one = polopt.PollingSystem(queues=[queue | {"limit": 1}])
    >>> two = polopt.PollingSystem(queues=[queue | {"limit": 2}])
    >>> table = polopt.compare_designs({"one": one, "two": two}, customers=200_000)
    >>> row = table.set_index(["design", "name"]).loc["two", "all"]
    >>> bool(row["wait_change"] < -row["wait_change_ci"])
    True
    """
    import pandas as pd

    check_run(customers, seed)
    designs = _labelled(models)
    _check_units(designs)
    systems = {}
    experiments = []
    for label, model in designs.items():
        with about(model):
            drawn = with_drawn_log(model, int(seed), customers or PROFILE_CUSTOMERS)
            systems[label] = drawn.to_arrays()
            experiments.append(experiment_for(systems[label]))
    _check_correspondence(systems)
    with working(executor, progress) as workers:
        runs = simulate_designs(experiments, customers, int(seed), workers, control=control)

    first = experiments[0].system
    first_estimates = {key: _estimates(first, runs[0], key, first.names) for key in _MEANS}
    tables = []
    for (label, system), run in zip(systems.items(), runs, strict=True):
        columns: dict[str, object] = {"design": label, "name": [*first.names, "all"]}
        for key in _MEANS:
            estimates = _estimates(system, run, key, first.names)
            columns |= _figure_columns(key, estimates, first_estimates[key])
        result = finished(designs[label], system, run)
        if _has_other_log(system, first):
            result = result.warned(_OTHER_LOG)
        columns["customers"] = result.details["customers"]
        columns["quality"] = result.quality
        columns["control"] = result.details["control"]
        columns["warnings"] = " ".join(result.warnings)
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
