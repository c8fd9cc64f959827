"""Warnings on advice: where a run belies the formula, and what the goal leaves unguarded."""

from __future__ import annotations

import math

import numpy as np

from polopt.advice.scoring.figures import is_covered
from polopt.advice.scoring.score import Scorer
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.arrays.times import Bools
from polopt.runtime.digits import number, share
from polopt.runtime.errors import listed
from polopt.simulation.rare_losses import untested_caps, why_not_split
from polopt.simulation.statistics import Simulation
from polopt.system.decisions import DECISIONS
from polopt.system.fit import Caveat
from polopt.system.model import Model


def _names_where(names: tuple[str, ...], where: Bools) -> list[str]:
    return [names[index] for index in np.flatnonzero(where)]


def disagreements(formula: Result, run: Simulation) -> list[str]:
    """Return a warning if a run lies too far from the waits that decided for that to be chance."""
    run = run.plain or run  # the formulas obey the conservation law, so it can confirm nothing
    with np.errstate(invalid="ignore"):
        is_apart = np.abs(run.wait - formula.wait) > 3 * run.columns["wait_ci"]
        if formula.quality == "upper_bound":  # a run below a bound agrees with it
            is_apart &= run.wait > formula.wait
    if not is_apart.any():
        return []
    names = listed(_names_where(run.names, is_apart))
    if formula.quality == "exact":
        return [f"The simulation is too short to confirm the exact waits of {names}."]
    return [f"The simulation does not bear out the formula's waits of {names}."]


def rare_loss_doubts(system: System, run: Result | None) -> list[Caveat]:
    """Return a doubt if neither the run nor splitting has tested a cap on a rare loss."""
    is_untested = untested_caps(system, run)
    if not is_untested.any():
        return []
    names = listed(_names_where(system.names, is_untested))
    basis = "a run that is too short to see such a loss"
    if is_covered(system):
        basis = "the closure alone, an estimate that can be hundreds of times out at so rare a loss"
    feature = why_not_split(system)
    reason = f" (splitting does not take {feature})" if feature else ""
    return [Caveat("doubt", f"max_loss at {names} rests on {basis}{reason}")]


def unguarded(advised: Model, scorer: Scorer, before: Result, after: Result) -> list[str]:
    """Return warnings on what the goal leaves unguarded, which the advice may have made worse."""
    system = advised.to_arrays()
    varied = advised.decisions()
    warnings = _rotation_cautions(scorer.max_rotation, after, advised.time_unit)
    if "loss" not in scorer.objectives:
        warnings += _loss_cautions(system, scorer, before, after, resized="buffers" in varied)
    if advised.goal.load_margin or scorer.constraints:
        return warnings
    # These decisions press the system towards overload, as far as the caps let them.
    pressing = [name for name in varied if DECISIONS[name].overloads]
    if "servers" in pressing:
        warnings += _wait_cautions(system, before, after, "servers are as few")
    elif pressing and scorer.objectives == ("period",):
        warnings += _wait_cautions(system, before, after, "periods are as short")
    return warnings


def _wait_cautions(system: System, before: Result, after: Result, extreme: str) -> list[str]:
    """Return a warning on queues with no cap: those whose wait doubles, or all if none has one."""
    is_capped = np.zeros(len(system.names), dtype=bool)
    for queues in system.stakes.capped.values():
        is_capped[queues] = True
    is_exposed = system.active & ~is_capped
    if is_capped.any():
        is_exposed &= after.wait > 2 * before.wait
    if not is_exposed.any():
        return []
    names = listed(_names_where(system.names, is_exposed))
    return [
        f"Nothing caps the wait at {names}, and {extreme} as can be, so it can be "
        "very long; set a cap, or a load_margin."
    ]


def _rotation_cautions(budget: float | None, after: Result, unit: str) -> list[str]:
    """Return a warning if the simulated rotations overrun the budget that the design keeps to."""
    if budget is None or not budget * 1.005 < after.cycle.get("p99", 0) < math.inf:
        return []
    longest = number(after.cycle["p99"], unit=unit)
    return [
        f"One rotation in a hundred lasts over {longest}, which is more than "
        "max_rotation: that budget counts mean times, and no service that overruns a hold time."
    ]


def _loss_cautions(
    system: System, scorer: Scorer, before: Result, after: Result, *, resized: bool
) -> list[str]:
    """Return a warning if the advice may drop more customers where no cap limits that.

    Dropping customers shortens the waits of the rest, so it must not go unremarked.
    """
    uncapped = system.active & (system.stakes.max_loss == math.inf)
    may_lose = uncapped & system.lossy
    if resized and may_lose.any():
        names = listed(_names_where(system.names, may_lose))
        return [
            f"Buffers vary and nothing limits loss at {names}, so short waits may come "
            f"from dropping customers (up to {share(after.loss.max())} here); set max_loss."
        ]
    loses_more = uncapped & (after.loss > 1.1 * before.loss + 1e-3)
    if scorer.most_loss:  # where loss is held to today's, any more is a violation already
        loses_more &= np.isinf(scorer.most_loss)
    if loses_more.any():
        names = listed(_names_where(system.names, loses_more))
        return [f"The advised design loses more at {names}; set max_loss to limit that."]
    return []
