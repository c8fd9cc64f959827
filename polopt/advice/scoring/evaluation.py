"""A system's result by the best means there is: a method that covers it, or a short simulation."""

from __future__ import annotations

from polopt.analytic import methods
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.runtime.remarks import doubt
from polopt.runtime.workers import Workers

# Enough for intervals of a percent or two, in a fraction of a second.
_SHORT_EFFORT = 0.5


def evaluate(system: System, name: str | None = None) -> Result:
    """Return the result by the method named, or else by the first that covers the system.

    If no method covers it, the result is that of a short simulation.
    """
    method = methods.default_method(system) if name is None else methods.named_method(system, name)
    if method is None:
        return _by_short_simulation(system)
    return methods.evaluate_by(method, system)


def _by_short_simulation(system: System) -> Result:
    """Return the result of a short run, with a warning that says why no formula was used."""
    # The simulators are slow to import, and most evaluations never need them.
    from polopt.simulation.runs import Plan
    from polopt.simulation.simulate import experiment_for, simulate_plan

    experiment = experiment_for(system)
    plan = Plan.for_customers([experiment], None, seed=0, effort=_SHORT_EFFORT)
    result = simulate_plan(experiment, plan, Workers())
    if system.sources.replay:  # it has passed over the whole log, as any longer run would
        return result
    return result.warned(
        doubt(
            "run",
            "This is a short simulation, since the formulas assume "
            f"{methods.why_uncovered(system)}; `simulate` runs a longer one.",
        )
    )
