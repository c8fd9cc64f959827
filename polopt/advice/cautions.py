"""Warnings on advice: where a run belies the formula, and what the goal leaves unguarded."""

from __future__ import annotations

import math

import numpy as np

from polopt.advice.scoring.score import Scorer
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.runtime.digits import number, share
from polopt.runtime.errors import listed
from polopt.system.decisions import DECISIONS
from polopt.system.model import Model


def disagreements(formula: Result, run: Result) -> list[str]:
    """Where a run lies three intervals from the waits that decided, which is no chance."""
    with np.errstate(invalid="ignore"):
        apart = np.abs(run.wait - formula.wait) > 3 * run.columns["wait_ci"]
        apart &= (run.wait > formula.wait) | (formula.quality != "upper_bound")
    if not (names := listed([run.names[index] for index in np.flatnonzero(apart)])):
        return []
    if formula.quality == "exact":
        return [f"The simulation is too short to confirm the exact waits of {names}."]
    return [f"The simulation does not bear out the formula's waits of {names}."]


def unguarded(advised: Model, scorer: Scorer, before: Result, after: Result) -> list[str]:
    """What the goal leaves unguarded, and the advice may therefore have made worse."""
    system = advised.to_arrays()
    varied = advised.decisions()
    found = _rotation_cautions(scorer.max_rotation, after, advised.time_unit)
    if "loss" not in scorer.objectives:
        found += _loss_cautions(system, before, after, resized="buffers" in varied)
    pressed = [name for name in varied if DECISIONS[name].overloads]
    if advised.goal.load_margin or scorer.constraints:
        return found
    if "servers" in pressed or (pressed and scorer.objectives == ("period",)):
        capped = {index for queues in system.stakes.capped.values() for index in queues}
        longer = np.flatnonzero(system.active & ((after.wait > 2 * before.wait) | (not capped)))
        extreme = "servers are as few" if "servers" in pressed else "periods are as short"
        if names := [system.names[index] for index in longer if index not in capped]:
            found.append(
                f"Nothing caps the wait at {listed(names)}, and {extreme} as can be, so it can be "
                "very long; set a cap, or a load_margin."
            )
    return found


def _rotation_cautions(budget: float | None, after: Result, unit: str) -> list[str]:
    if budget is None or not budget * 1.005 < after.cycle.get("p99", 0) < math.inf:
        return []
    longest = number(after.cycle["p99"], unit=unit)
    return [
        f"One rotation in a hundred lasts over {longest}, which is more than "
        "max_rotation: that budget counts mean times, and no service that overruns a hold time."
    ]


def _loss_cautions(system: System, before: Result, after: Result, *, resized: bool) -> list[str]:
    """Dropping customers shortens the waits of the rest, so it must not go unremarked."""
    uncapped = system.active & (system.stakes.max_loss == math.inf)
    if names := [system.names[i] for i in np.flatnonzero(uncapped & system.lossy & resized)]:
        return [
            f"Buffers vary and nothing limits loss at {listed(names)}, so short waits may come "
            f"from dropping customers (up to {share(after.loss.max())} here); set max_loss."
        ]
    lossier = np.flatnonzero(uncapped & (after.loss > 1.1 * before.loss + 1e-3))
    if names := [system.names[index] for index in lossier]:
        return [f"The advised design loses more at {listed(names)}; set max_loss to limit that."]
    return []
