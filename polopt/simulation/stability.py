"""Which queues of a run are stable: by theory where there is any, and otherwise by the backlog."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.classes import Classes
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import listed
from polopt.simulation.runs import Totals

S = TypeVar("S", Ring, Classes)

# A backlog grows if its growth is this many standard errors, and more than rounding.
_SIGNIFICANT, _ROUNDING = 5, 1e-9
# It grows without end if it keeps this share of its pace in the warm-up, or of the clock's pace.
_OF_EARLY_PACE, _OF_THE_CLOCK = 0.6, 0.05
# ... or if its source catches up after fewer than this share of its events.
_HARDLY_EVER = 0.01
# Constant traffic that fills the server to within this share may still fit exactly.
_BRIM = 1e-6
_MOST_NAMED = 20


def _without_endless(system: S) -> S:
    rates = np.where(system.sources.endless, 0.0, system.rates)
    return replace(system, stakes=replace(system.stakes, rates=rates))


def _is_constant(system: System) -> bool:
    """Whether every customer comes on a timer, in a fixed batch, for a constant service."""
    constant = np.array([time.scv == 0 for time in system.service_times])
    fixed = system.batch_dispersion == system.batches
    return bool((system.sources.timed & constant & fixed)[system.active].all())


def _backlogs(system: System, totals: Totals) -> tuple[Bools, Bools]:
    """The queues whose backlog grew in the run, and those at which it grows without end."""
    sums, sources = totals.sums, system.sources
    growth, elapsed = sums["late_lag"] - sums["early_lag"], sums["elapsed"].sum()
    error = growth.std(axis=0) / math.sqrt(len(growth))
    pace = growth.sum(axis=0) / elapsed
    growing = system.active & (growth.mean(axis=0) > _SIGNIFICANT * error) & (pace > _ROUNDING)
    early_pace = sums["early_lag"].sum(axis=0) / sums["warmed"].sum()
    endlessly = pace > np.minimum(_OF_EARLY_PACE * early_pace, _OF_THE_CLOCK)

    # A timer's lag rises and falls with each firing and each visit, and that is no growth.
    rotations = sums["cycles"].sum() if "cycles" in sums else 0
    swing = sources.period + (elapsed / rotations if rotations else 0.0)
    beyond_swing = growth.sum(axis=0) > swing / 2 * totals.plan.rounds * totals.plan.groups
    events, completed = sums["events"].sum(axis=0), sums["completed"].sum(axis=0)
    behind = sums["caught_up"].sum(axis=0) < _HARDLY_EVER * events
    overrunning = sources.windowed & (completed > sources.period * np.maximum(events, 1))
    growing &= ~sources.timed | beyond_swing | overrunning
    return growing, growing & (endlessly | overrunning | (sources.timed & behind))


def _doubts(system: System, growing: Bools, unstable: Bools, *, judged: bool) -> list[str]:
    warnings = ["Stability was judged from the run: a backlog grew steadily."] * judged
    if names := [system.names[index] for index in np.flatnonzero(growing & ~unstable)]:
        warnings.append(
            f"The backlog at {listed(names)} was still growing when the run ended, so its wait is "
            "too low and it may be unstable; simulate more customers."
        )
    return warnings


def _by_backlog(
    system: System, totals: Totals, lossy: Bools, hope: Bools
) -> tuple[Bools, list[str]]:
    """`hope` is what theory says of the open traffic: it decides only where the server is full."""
    growing, unstable = _backlogs(system, totals)
    starved = totals.sums["served"].sum(axis=0) == 0
    unstable = (unstable & ~lossy) | (starved & (growing | system.sources.endless))
    judged = bool((unstable & growing).any())
    load = float(system.loads[~lossy & ~system.sources.endless].sum()) / system.servers
    if not unstable.any() and load >= (1 + _BRIM if _is_constant(system) else 1 - _ROUNDING):
        unstable = system.active & ~hope & ~lossy
    return ~unstable, _doubts(system, growing, unstable, judged=judged)


def _beside_losses(ring: Ring, totals: Totals, lossy: Bools) -> tuple[Bools, list[str]]:
    """For a ring of plain streams with finite buffers, delayed release or rotation timers."""
    growing, unstable = _backlogs(ring, totals)
    unstable &= ~lossy
    judged = bool(unstable.any())
    if ring.timer_rule:
        unstable |= growing & (totals.sums["served"].sum(axis=0) == 0)
    else:
        # What overloads a queue even with the finite buffers' traffic gone overloads it for sure.
        rates, walk = np.where(lossy, 0.0, ring.rates), float(ring.walk_moments()[0].sum())
        generous = capacity.capacities(ring) * np.where(ring.queues["finish_in_time"], 2, 1)
        alone = capacity.balance(rates, ring.services, generous, walk)
        unstable |= ring.active & (~alone.stable | (alone.cycle == math.inf))
    return ~unstable, _doubts(ring, growing, unstable, judged=judged)


def _period_warnings(system: System, stable: Bools, throughput: Floats) -> list[str]:
    """A timer that is always behind shows how fast it can go; and its load must fit the server."""
    sources, behind = system.sources, ~stable & system.sources.timed
    room = system.servers - float(system.loads[~behind & ~sources.endless].sum())
    stretch = float(system.loads[behind].sum()) / room if room > 0 else math.inf
    sentences = []
    for index in np.flatnonzero(behind)[:_MOST_NAMED]:
        period = float(sources.period[index])
        measured = system.batches[index] / throughput[index] if throughput[index] else 0.0
        needed = max(measured, period * stretch, period)
        remedy = "No period is long enough while the other traffic fills the server."
        if needed < math.inf and (measured or stretch > 1):
            unit = 10.0 ** (math.floor(math.log10(needed)) - 3)
            shortest = math.ceil(needed / unit - _BRIM) * unit
            remedy = f"The shortest period that would do is about {shortest:.10g}."
        sentences.append(
            f"What {system.names[index]!r} sends cannot be served within its period of {period:g}, "
            f"so it falls ever further behind. {remedy}"
        )
    return sentences


def _source_warnings(system: System, stable: Bools, totals: Totals) -> list[str]:
    sources = system.sources
    throughput = totals.sums["served"].sum(axis=0) / totals.sums["elapsed"].sum()

    def named(where: Bools) -> str:
        return listed([system.names[index] for index in np.flatnonzero(where)])

    sentences = _period_warnings(system, stable, throughput)
    if names := named(~stable & sources.windowed & ~sources.timed & ~sources.endless):
        sentences.append(
            f"At {names} fewer customers get through the window than arrive, so those held back "
            "grow without end."
        )
    if (names := named(~stable & (throughput == 0))) and sources.endless.any():
        sentences.append(
            f"Nobody is served at {names}, since {named(sources.endless & stable)} never runs dry "
            "and keeps the server; bound its share with a limit, a lower priority or `think`."
        )
    return sentences


def ring_stability(ring: Ring, totals: Totals, loss: Floats) -> tuple[Bools, list[str]]:
    """Which queues are stable, with a warning for each that is not, and for any doubt."""
    features, sources, opened = ring.features().keys(), ring.sources, _without_endless(ring)
    lossy = (ring.queues["buffer"][ring.queues["line"]] != UNLIMITED) & ~sources.windowed
    stable = capacity.lossless_balance(opened).stable
    visit_rules = features & {"limits", "hold times", "quanta"}
    beyond_theory = (
        features & {"windows", "resting server"}
        or ("quanta" in features and len(visit_rules) > 1)
        or (
            "shared lines" in features
            and (visit_rules - {"limits"} or lossy.any() or ring.timer_rule)
        )
        or (not stable.all() and _is_constant(ring) and _fits_brimful(ring))
    )
    doubts: list[str] = []
    if beyond_theory:
        stable, doubts = _by_backlog(ring, totals, lossy, stable)
    elif features & {"delayed token release", "rotation timers"} or (
        lossy.any() and not stable.all()
    ):
        stable, doubts = _beside_losses(ring, totals, lossy)
    overloads = capacity.overload_warnings(opened, stable | sources.windowed, loss)
    return stable, [*_source_warnings(ring, stable, totals), *overloads, *doubts]


def _fits_brimful(ring: Ring) -> bool:
    return bool(capacity.lossless_balance(ring.scaled(1 - _BRIM)).stable.all())


def class_stability(classes: Classes, totals: Totals) -> tuple[Bools, list[str]]:
    opened = _without_endless(classes)
    stable, warnings = opened.stable(), opened.overload_warnings()
    brimful = (
        not stable.all() and _is_constant(classes) and classes.scaled(1 - _BRIM).stable().all()
    )
    if brimful or classes.sources.windowed.any():
        stable, warnings = _by_backlog(classes, totals, np.zeros(len(stable), bool), stable)
        if names := [classes.names[i] for i in np.flatnonzero(~stable & ~classes.sources.windowed)]:
            warnings.insert(0, f"Waits grow without end at {listed(names)}.")
    return stable, [*_source_warnings(classes, stable, totals), *warnings]
