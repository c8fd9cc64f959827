"""Whether a model, as it stands, meets its caps and its deadlines."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polopt.advice.findings import LeftOut, Violation
from polopt.advice.scoring.figures import Figures
from polopt.advice.scoring.score import Scorer
from polopt.analytic.bounds import deadline_bounds
from polopt.api.kinds import KINDS, loaded
from polopt.api.simulate import simulate
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.system.model import Model


def _figures(model: Model, system: System, result: Result, seed: int) -> Figures:
    """Return the result's figures. A capped one that its method lacks comes from a simulation."""
    stakes = system.stakes
    unknown = np.full(len(system.names), math.nan)
    columns = {name: result.columns.get(name, unknown) for name in ("late", "completion")}
    by_chance = system.active & result.stable & ~stakes.never_late
    for name, values in columns.items():
        capped = stakes.capped.get(f"max_{name}")
        if capped is not None and (np.isnan(values) & by_chance)[capped].any():
            simulated = simulate(model, seed=seed).columns[name]
            columns[name] = np.where(np.isnan(values), simulated, values)
    return Figures(
        wait=result.wait,
        loss=result.loss,
        late=columns["late"],
        completion=columns["completion"],
        proven=deadline_bounds(system) if stakes.never_late.any() else None,
        stable=result.stable,
    )


def _in_model_terms(violation: Violation, model: Model, system: System) -> Violation:
    """Return a violation under its model's own key. A failed proof is told as a deadline."""
    if violation.key == "max_late" and violation.reason and violation.queue:
        index = system.names.index(violation.queue)
        bound = float(deadline_bounds(system)[index])
        deadline = float(system.stakes.deadline[index])
        violation = replace(violation, key="deadline", value=bound, cap=deadline)
    key = model.CAP_NAMES.get(violation.key, violation.key)
    return replace(violation, key=key, unit=model.time_unit)


def left_out_of(model: Model) -> LeftOut:
    """Return the traffic that the model names, but that no check of it covers."""
    unchecked = KINDS[model.KIND].unchecked
    return loaded(unchecked)(model) if unchecked else LeftOut()


def violations_in(model: Model, result: Result, seed: int = 0) -> list[Violation]:
    """Return what `evaluate`'s result shows to fail: stability, caps, deadlines and budgets."""
    system = model.to_arrays()
    scorer = Scorer((), max_rotation=model.goal.max_rotation, total_buffer=model.goal.total_buffer)
    violations = scorer.violations(system, (_figures(model, system, result, seed),))
    broken = [_in_model_terms(violation, model, system) for violation in violations]
    return [*broken, *left_out_of(model).violations]
