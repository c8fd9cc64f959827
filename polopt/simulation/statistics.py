"""From the totals of a run to estimates with 95% intervals, for both simulators."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polopt.arrays.objectives import Stakes
from polopt.arrays.results import Result, wait_columns
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import listed
from polopt.simulation import histograms
from polopt.simulation.runs import GROUPS, T_QUANTILE, Experiment, Totals

_PERCENTILES = {"wait_p50": 0.5, "wait_p95": 0.95, "wait_p99": 0.99}
_FEW_CUSTOMERS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """A simulated result. `left_out` holds the estimates with each group left out in turn.

    They give the jackknife interval of any function of the result, or of the difference between
    two results that share a plan.
    """

    left_out: dict[str, Floats] = field(default_factory=dict)


def half_width(left_out: Floats) -> Any:
    """The jackknife's 95% half-width, from estimates that each leave one group out."""
    with np.errstate(invalid="ignore"):
        return T_QUANTILE * math.sqrt(GROUPS - 1) * np.std(left_out, axis=0)


def ratio(top: Floats, bottom: Floats) -> tuple[Any, Floats]:
    """sum(top) / sum(bottom) over the groups, and the same with each group left out."""
    with np.errstate(divide="ignore", invalid="ignore"):
        whole_top, whole_bottom = top.sum(axis=0), bottom.sum(axis=0)
        return whole_top / whole_bottom, (whole_top - top) / (whole_bottom - bottom)


def summarise(
    experiment: Experiment,
    totals: Totals,
    names: tuple[str, ...],
    stakes: Stakes,
    stable: Bools,
    first_bin: int,
) -> Simulation:
    """The columns and warnings that every simulation has."""
    sums, active = totals.sums, stakes.rates > 0
    wait, waits = ratio(sums["waited"], sums["served"])
    loss, losses = (np.nan_to_num(x) for x in ratio(sums["lost"], sums["offered"]))
    columns = wait_columns(np.where(stable, wait, math.inf), active, loss)
    columns["wait_ci"] = np.where(stable, half_width(waits), math.nan)
    columns["loss_ci"] = half_width(losses)
    for key, share in _PERCENTILES.items():
        counts = totals.histograms["waits"]
        value = histograms.percentile(counts, share, first_bin, histograms.WAIT_PRECISION)
        columns[key] = np.where(stable, value, math.inf)
    served = sums["served"].sum(axis=0)
    columns["throughput"] = served / sums["elapsed"].sum()
    columns["completion"] = columns["wait"] * math.nan
    timed = stakes.deadline < math.inf
    if timed.any():
        late, lates = ratio(sums["late"], sums["served"])
        columns["late"] = np.where(timed, np.where(stable, late, 1.0), math.nan)
        columns["late_ci"] = np.where(timed & stable, half_width(lates), math.nan)

    warnings = []
    if rare := [names[i] for i in np.flatnonzero(active & stable & (served < _FEW_CUSTOMERS))]:
        warnings.append(
            f"Fewer than {_FEW_CUSTOMERS} customers were served at {listed(rare)}, too few for a "
            "sound wait or interval; simulate more customers."
        )
    if (active & stable).any() and totals.plan.is_too_short_for(experiment):
        warnings.append(
            "The system is so near saturation that the run is too short for it to settle, so "
            "waits may be too low and intervals too narrow; simulate more customers."
        )
    tick = math.ulp(totals.plan.warm_up + totals.plan.length)
    if (tick > 1e-2 * wait[wait > 0]).any():
        warnings.append("The load is so light that the clock's rounding blurs the waits.")
    return Simulation(
        method="simulation",
        quality="simulated",
        names=names,
        columns=columns,
        warnings=tuple(warnings),
        details={"customers": int(served.sum() + sums["lost"].sum()), "seed": totals.plan.seed},
        left_out={
            "wait": np.where(stable, waits, math.inf),
            "loss": losses,
            "late": waits * 0,
            "completion": waits,
            "throughput": waits * 0,
            "cycle": waits[:, 0] * math.nan,
        },
    )
