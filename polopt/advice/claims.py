"""The one gate that "proven", "stable", "feasible" and "optimal" pass before a user sees them.

A proof and a simulation are independent, so each checks the other. Where they disagree, polopt has
a fault. The claim is then withdrawn, the result says so, and Python issues a `ProofContradicted`
warning, which the project's tests treat as an error.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polopt.advice.findings import Violation
from polopt.analytic.bounds import bound_columns
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.arrays.times import Bools
from polopt.runtime.errors import listed
from polopt.simulation.stability import is_constant, needs_a_run
from polopt.simulation.statistics import Simulation
from polopt.system.decisions import DECISIONS
from polopt.system.model import Model

if TYPE_CHECKING:
    from polopt.advice.policy import PolicyFindings
    from polopt.advice.scoring.score import Scorer

# A run's clock rounds a wait by far less than this share of it and of a service.
_ROUNDING = 1e-6
# A run that lies this many 95% half-widths beyond a cap does not do so by chance.
_BEYOND_CHANCE = 3
# A run sees an overload of a percent or so. Advice that only a run can judge keeps this far off.
_STABILITY_MARGIN = 0.03


class ProofContradicted(RuntimeWarning):
    """A simulation exceeded a bound that polopt had derived."""


def _contradicted(system: System, column: str, bounds: np.ndarray, run: Simulation) -> Bools:
    """Where the run exceeds a bound, or is late although the bound meets the deadline.

    A queue that it judged unstable has no measured figure but its longest wait.
    """
    on_completion = column == "completion_bound"
    stakes = system.stakes
    seen = run.longest_waits
    if on_completion:  # a lone customer's is its wait and the mean service, which a run only nears
        seen = np.where(run.stable & (system.batches > 1), run.columns["completion"], seen)
    late = run.stable & (run.columns.get("late", 0.0) > 0) & (stakes.by_completion == on_completion)
    slack = _ROUNDING * (bounds + system.services)
    return np.asarray((seen > bounds + slack) | (late & (bounds + slack < stakes.deadline)))


def with_proofs(system: System, result: Result, run: Result | None = None) -> Result:
    """The result with its proven bounds, less any that it or `run` contradicts in simulation."""
    run = result if isinstance(result, Simulation) else run
    columns = bound_columns(system)
    wrong = np.zeros(len(system.names), dtype=bool)
    for column, bounds in columns.items():
        wrong |= isinstance(run, Simulation) and _contradicted(system, column, bounds, run)
    columns = {column: np.where(wrong, math.nan, bounds) for column, bounds in columns.items()}
    result = replace(result, columns={**result.columns, **columns})
    if names := _named(system, (result.wait == math.inf) & (columns["wait_bound"] < math.inf)):
        result = result.warned(
            f"The wait at {listed(names)} has a proven bound, so it does not grow without end: the "
            "run was too short to see it settle. Simulate more customers."
        )
    if not wrong.any():
        return result
    sentence = (
        f"The simulation exceeds the bound derived for {listed(_named(system, wrong))}, so that "
        "bound is withdrawn. This is a fault in polopt, and not in the model."
    )
    warnings.warn(sentence, ProofContradicted, stacklevel=2)
    return result.warned(sentence)


def _named(system: System, where: Bools) -> list[str]:
    return [system.names[index] for index in np.flatnonzero(where & system.active)]


def _shown_by(system: System, result: Result, run: Result | None) -> Iterator[Violation]:
    """What the result and the run show to be broken, whatever figures the search went by."""
    stakes = system.stakes
    nowhere = np.full(len(system.names), math.nan)
    for each in filter(None, (result, run)):
        for name in _named(system, ~each.stable):
            yield Violation("stability", name, math.inf, math.inf)
    on_completion = result.columns.get("completion_bound", nowhere)
    bounds = np.where(stakes.by_completion, on_completion, result.columns["wait_bound"])
    for name in _named(system, stakes.never_late & np.isnan(bounds)):
        yield Violation("max_late", name, math.nan, 0.0, reason="no bound holds for it")
    for key, queues in stakes.capped.items() if run else ():
        assert run is not None
        figure = key.removeprefix("max_")
        caps = getattr(stakes, key)
        values = run.columns[figure]
        widths = run.columns[f"{figure}_ci"]
        for index in queues.tolist():
            if values[index] - _BEYOND_CHANCE * widths[index] > caps[index] * (1 + _ROUNDING):
                yield Violation(key, system.names[index], float(values[index]), float(caps[index]))


def all_violations(
    system: System, known: tuple[Violation, ...], result: Result, run: Result | None
) -> tuple[Violation, ...]:
    """The violations that are known, and those that only the evidence shows. `result` has passed
    `with_proofs`. A design is feasible only if there are none."""
    found: dict[tuple[str, str | None], Violation] = {}
    for violation in (*known, *_shown_by(system, result, run)):
        found.setdefault((violation.key, violation.queue), violation)
    return tuple(found.values())


def checked_optimum(policy: PolicyFindings, violations: tuple[Violation, ...]) -> PolicyFindings:
    """No policy is optimal, or within a gap of that, if it breaks a constraint."""
    return replace(policy, optimal=False, gap=math.nan) if violations else policy


def clear_of_the_edge(scorer: Scorer, model: Model) -> Scorer:
    """Where the goal presses towards overload and only a run can tell where that begins, the
    queues must also be stable with a little more traffic. A constant schedule needs no margin."""
    system = model.to_arrays()
    varied = (DECISIONS[name] for name in model.decisions())
    presses = any(row.overloads for row in varied) or "rotation" in scorer.objectives
    margin = 1 + _STABILITY_MARGIN
    if not (presses and needs_a_run(system)) or is_constant(system) or scorer.loads[-1] >= margin:
        return scorer
    return replace(scorer, loads=(*scorer.loads, margin), uncapped_loads=1)
