"""The one gate that "proven", "stable", "feasible", "optimal" and "supported" must pass.

A proof and a simulation are independent, so each checks the other. Where they disagree, polopt has
a fault. The claim is then withdrawn, the result says so, and Python issues a `ProofContradicted`
warning, which the project's tests treat as an error.

Measurements check the model in turn. Advice is supported only if they bear out every figure on
which it turns, and show nothing that the model lacks.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polopt.advice.findings import Violation, each_once
from polopt.advice.terms import figure_text
from polopt.analytic.bounds import bound_columns
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import counted, listed
from polopt.runtime.remarks import doubt
from polopt.simulation.stability import is_constant, needs_a_run
from polopt.simulation.statistics import Simulation
from polopt.system.decisions import DECISIONS
from polopt.system.fit import Caveat
from polopt.system.model import Model

if TYPE_CHECKING:
    from polopt.advice.policy import PolicyFindings
    from polopt.advice.scoring.evidence import Evidence
    from polopt.advice.scoring.score import Scorer

# A run's clock rounds a wait by far less than this share of it and of a service.
_ROUNDING = 1e-6
# A run that lies this many 95% half-widths beyond a cap does not do so by chance.
_BEYOND_CHANCE = 3
# A run sees an overload of a percent or so. Advice that only a run can judge keeps this far off.
_STABILITY_MARGIN = 0.03


class ProofContradicted(RuntimeWarning):
    """A simulation exceeded a bound that polopt had derived."""


def _named(system: System, where: Bools) -> list[str]:
    return [system.names[index] for index in np.flatnonzero(where & system.active)]


def _contradicted(system: System, column: str, bounds: Floats, run: Simulation) -> Bools:
    """Return where the run exceeds a bound, or is late although the bound meets the deadline.

    A queue that the run judged unstable has no measured figure but its longest wait.
    """
    on_completion = column == "completion_bound"
    stakes = system.stakes
    measured = run.longest_waits
    if on_completion:  # a lone customer's is its wait and the mean service, which a run only nears
        measured = np.where(run.stable & (system.batches > 1), run.columns["completion"], measured)
    slack = _ROUNDING * (bounds + system.services)
    exceeds_the_bound = measured > bounds + slack
    was_late = run.stable & (run.columns.get("late", 0.0) > 0)
    is_proven_on_time = (stakes.by_completion == on_completion) & (bounds + slack < stakes.deadline)
    return np.asarray(exceeds_the_bound | (was_late & is_proven_on_time))


def with_proofs(system: System, result: Result, run: Result | None = None) -> Result:
    """Return the result with its proven bounds, less any that a simulation contradicts.

    That simulation is the result itself if it is one, and otherwise `run`.
    """
    if isinstance(result, Simulation):
        run = result
    columns = bound_columns(system)
    withdrawn = np.zeros(len(system.names), dtype=bool)
    if isinstance(run, Simulation):
        for column, bounds in columns.items():
            withdrawn |= _contradicted(system, column, bounds, run)
    columns = {column: np.where(withdrawn, math.nan, bounds) for column, bounds in columns.items()}
    result = replace(result, columns={**result.columns, **columns})
    unsettled = _named(system, (result.wait == math.inf) & (columns["wait_bound"] < math.inf))
    if unsettled:
        result = result.warned(
            doubt(
                "run",
                f"The wait at {listed(unsettled)} has a proven bound, so it does not grow without "
                "end: the run was too short to see it settle. Simulate more customers.",
            )
        )
    if not withdrawn.any():
        return result
    sentence = (
        f"The simulation exceeds the bound derived for {listed(_named(system, withdrawn))}, so "
        "that bound is withdrawn. This is a fault in polopt, and not in the model."
    )
    warnings.warn(sentence, ProofContradicted, stacklevel=2)
    return result.warned(sentence)


def _unstable_in(system: System, result: Result) -> Iterator[Violation]:
    for name in _named(system, ~result.stable):
        yield Violation("stability", name, math.inf, math.inf)


def _unproven_in(system: System, result: Result) -> Iterator[Violation]:
    """Yield a violation for each queue that must never be late, but has no bound that holds."""
    stakes = system.stakes
    unknown = np.full(len(system.names), math.nan)
    on_completion = result.columns.get("completion_bound", unknown)
    bounds = np.where(stakes.by_completion, on_completion, result.columns["wait_bound"])
    for name in _named(system, stakes.never_late & np.isnan(bounds)):
        yield Violation("max_late", name, math.nan, 0.0, reason="no bound holds for it")


def _caps_broken_in(system: System, run: Result) -> Iterator[Violation]:
    """Yield a violation for each cap that the run breaks by more than chance would."""
    for key, queues in system.stakes.capped.items():
        figure = key.removeprefix("max_")
        caps = getattr(system.stakes, key)
        values = run.columns[figure]
        widths = run.columns[f"{figure}_ci"]
        for index in queues.tolist():
            if values[index] - _BEYOND_CHANCE * widths[index] > caps[index] * (1 + _ROUNDING):
                yield Violation(key, system.names[index], float(values[index]), float(caps[index]))


def all_violations(
    system: System, known: tuple[Violation, ...], result: Result, run: Result | None
) -> tuple[Violation, ...]:
    """Return the `known` violations, and those that only the result or the run shows.

    `result` has passed `with_proofs`. A design is feasible only if there are none, whatever
    figures the search went by.
    """
    violations = [*known, *_unstable_in(system, result)]
    if run is not None:
        violations += _unstable_in(system, run)
    violations += _unproven_in(system, result)
    if run is not None:
        violations += _caps_broken_in(system, run)
    return each_once(violations)


def checked_optimum(policy: PolicyFindings, violations: tuple[Violation, ...]) -> PolicyFindings:
    """Return the findings, with no claim of an optimum or a gap if a constraint is broken."""
    return replace(policy, optimal=False, gap=math.nan) if violations else policy


def table_bound_fault(bound: float, attained: float) -> str:
    """Return the warning that withdraws a bound on all tables, if one's exact waits do better."""
    if bound <= attained * (1 + _ROUNDING):
        return ""
    sentence = (
        "The advised table beats the bound derived for all tables, so that bound is withdrawn. "
        "This is a fault in polopt, and not in the model."
    )
    warnings.warn(sentence, ProofContradicted, stacklevel=2)
    return sentence


def _close_call(model: Model, key: str, name: str, value: float, width: float, cap: float) -> str:
    """Return the words for one cap that lies within a run's interval."""
    figure = key.removeprefix("max_")
    simulated = figure_text(value, figure, model.time_unit, width)
    allowed = figure_text(cap, figure, model.time_unit)
    return f"{model.CAP_NAMES.get(key, key)} holds at {name!r} ({simulated} against {allowed})"


def _simulated_caps(evidence: Evidence, result: Result) -> list[str]:
    """Return the kinds of cap that a run has to judge, since no exact formula does."""
    keys = list(evidence.system.stakes.capped)
    if not evidence.trusted:
        return keys
    has_simulated_tails = np.nan_to_num(result.columns.get("late_ci", 0.0)).any()
    return [key for key in keys if key == "max_late" and has_simulated_tails]


def close_calls(model: Model, evidence: Evidence, scorer: Scorer, result: Result) -> list[Caveat]:
    """Return a doubt if any cap lies within the interval of the run that judged it.

    Only the heaviest traffic at which caps must hold is looked at, since they bind there.
    """
    if not evidence.runs:
        return []
    system = evidence.system
    heaviest = len(scorer.capped_loads) - 1
    calls = []
    for key in _simulated_caps(evidence, result):
        figure = key.removeprefix("max_")
        caps = getattr(system.stakes, key)
        values = getattr(evidence.score.figures[heaviest], figure)
        widths = evidence.runs[heaviest].columns[f"{figure}_ci"]
        for index in system.stakes.capped[key]:
            # A cap of 0 is met by a proof, or broken by a single customer.
            if caps[index] > 0 and abs(values[index] - caps[index]) < widths[index]:
                name = system.names[index]
                calls.append(
                    _close_call(model, key, name, values[index], widths[index], caps[index])
                )
    if not calls:
        return []
    words = f"it is a close call whether {calls[0]}"
    if len(calls) > 1:
        words += f", as it is for {counted(len(calls) - 1, 'more cap')}"
    return [Caveat("doubt", words)]


def is_supported(caveats: Sequence[Caveat], *, was_compared: bool) -> bool | None:
    """Return whether measurements bear the advice out; None if none `was_compared` with it."""
    if any(caveat.kind == "misfit" for caveat in caveats):
        return False
    return True if was_compared else None


def clear_of_the_edge(scorer: Scorer, model: Model) -> Scorer:
    """Return the scorer, made to ask for stability with a little more traffic where that is wise.

    It is where the goal presses towards overload, and only a run can tell where that begins.
    """
    system = model.to_arrays()
    presses_by_decision = any(DECISIONS[name].overloads for name in model.decisions())
    presses = presses_by_decision or "rotation" in scorer.objectives
    if not (presses and needs_a_run(system)):
        return scorer
    load = 1 + _STABILITY_MARGIN
    # A constant schedule needs no margin, and the user's own may be wider already.
    if is_constant(system) or scorer.loads[-1] >= load:
        return scorer
    return replace(scorer, loads=(*scorer.loads, load), uncapped_loads=1)
