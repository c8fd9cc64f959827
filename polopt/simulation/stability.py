"""Which queues of a run are stable: by theory where there is any, and otherwise by the backlog."""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.classes import Classes
from polopt.arrays.ring import Ring
from polopt.arrays.system import System, with_rates
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import listed
from polopt.simulation.runs import Totals

S = TypeVar("S", Ring, Classes)

# A backlog grows if its growth is this many standard errors, and more than rounding.
_SIGNIFICANT = 5
_ROUNDING = 1e-9

# Constant traffic that fills the server to within this share may still fit exactly.
_BRIM = 1e-6
_MOST_NAMED = 20
# A queue is starved if this many came and none was served.
_TURNED_AWAY = 100


def _without_endless(system: S) -> S:
    return with_rates(system, np.where(system.sources.endless, 0.0, system.rates))


def _random(system: System) -> Bools:
    """The queues whose customers do not all come on a timer, in a fixed batch, for a fixed time."""
    constant = np.array([time.scv == 0 for time in system.service_times])
    fixed = system.batch_dispersion == system.batches
    return np.asarray(system.active & ~(system.sources.timed & constant & fixed))


def is_constant(system: System) -> bool:
    return not _random(system).any()


def _surely_behind(system: System, totals: Totals) -> Bools:
    """What the model shows, however short the run: a window or a cap too small for its traffic, and
    a queue that was never served behind a source that never lets the server go."""
    sources = system.sources
    unserved = totals.sums["served"].sum(axis=0) == 0
    in_window = system.rates * (system.services + sources.think)
    hogs = sources.endless & (sources.think == 0) & (sources.window >= system.servers)
    if isinstance(system, Ring):
        hogs &= system.unbroken_batches() & ~system.queues["gated"][system.queues["line"]]
        starved = system.held_up_by(hogs) & ~np.isin(
            system.queues["line"], system.queues["line"][hogs]
        )
    else:
        starved = system.held_up_by(hogs) & ~system.unbroken_batches() & ~system.rule.gated.any()
    too_small = in_window > sources.window * (1 + _ROUNDING)
    if isinstance(system, Classes):
        fills = system.max_servers * np.where(_random(system), 1 - _ROUNDING, 1 + _ROUNDING)
        too_small |= system.capped & ~system.lossy & (system.loads > fills)
    too_small &= ~sources.endless & ~sources.gives_up
    return np.asarray(too_small | (unserved & (starved | sources.endless)))


_BY_THE_RUN = (
    "Stability was judged from the run: a backlog was still growing when it ended. A system that "
    "is only just stable can do that too, and more customers would tell."
)


def _growing(system: System, totals: Totals) -> Bools:
    """The queues whose backlog was still growing when the run ended."""
    sums = totals.sums
    sources = system.sources
    growth = sums["late_lag"] - sums["early_lag"]
    elapsed = sums["elapsed"].sum()
    error = growth.std(axis=0) / math.sqrt(len(growth) - 1)
    needed = _SIGNIFICANT * error
    growing = (growth.mean(axis=0) > needed) & (growth.sum(axis=0) > _ROUNDING * elapsed)
    # A lag rises and falls with each firing and each visit, and that is no growth.
    replications = totals.plan.rounds * totals.plan.groups
    swing = np.where(sources.timed, sources.period, 0.0)
    swing += min(totals.longest[-1], elapsed / replications / 100) * sources.timed.any()
    beyond_swing = growth.sum(axis=0) > swing / 2 * replications
    events = sums["events"].sum(axis=0)
    completed = sums["completed"].sum(axis=0)
    overrunning = sources.windowed & (completed > sources.period * np.maximum(events, 1))
    return np.asarray(system.active & ~system.lossy & growing & (beyond_swing | overrunning))


def _by_backlog(system: System, totals: Totals, hope: Bools) -> tuple[Bools, list[str]]:
    """`hope` is what theory says of the open traffic: it decides only where the server is full."""
    growing = _growing(system, totals)
    endless = system.sources.endless
    behind = _surely_behind(system, totals)
    unstable = growing | behind
    load = float(system.loads[~system.lossy & ~endless & ~system.sources.gives_up].sum())
    load /= system.servers
    if load >= (1 + _BRIM if is_constant(system) else 1 - _ROUNDING):
        return ~(
            unstable if growing.any() else behind | (system.active & ~hope & ~system.lossy)
        ), []
    return ~unstable, [_BY_THE_RUN] * bool((growing & ~behind).any())


def _beside_losses(ring: Ring, totals: Totals) -> tuple[Bools, list[str]]:
    """For a ring of plain streams with finite buffers, delayed release or rotation timers."""
    unstable = growing = _growing(ring, totals)
    if not ring.timer_rule:
        # What overloads a queue even with the finite buffers' traffic gone overloads it for sure.
        rates = np.where(ring.lossy, 0.0, ring.rates)
        walk = float(ring.walk_moments()[0].sum())
        generous = capacity.capacities(ring) * np.where(ring.queues["finish_in_time"], 2, 1)
        alone = capacity.balance(rates, ring.services, generous, walk)
        unstable = growing | (ring.active & (~alone.stable | (alone.cycle == math.inf)))
    return ~unstable, [_BY_THE_RUN] * bool(growing.any())


def _held_up(system: System, totals: Totals, stable: Bools) -> Bools:
    """Those who share the verdict of an overloaded queue. One that is starved holds nobody up."""
    if stable.all():
        return ~stable
    served = totals.sums["served"].sum(axis=0) > 0
    overloaded = ~stable & served & ~system.sources.windowed & ~system.lossy
    return system.held_up_by(overloaded) & ~system.sources.impatient


def starved(system: System, totals: Totals) -> Bools:
    """Where many came, and all were lost."""
    came = system.rates * totals.sums["elapsed"].sum()
    unserved = totals.sums["served"].sum(axis=0) == 0
    return np.asarray(system.lossy & unserved & (came >= _TURNED_AWAY))


def _final(system: System, totals: Totals, stable: Bools) -> Bools:
    """Patience bounds every wait, whatever else goes on. A buffer or a skipping timer bounds only
    the number who wait, so such a queue is unstable if it is held up or starved."""
    stable = stable & ~_held_up(system, totals, stable) & ~starved(system, totals)
    return np.asarray(stable | (system.sources.impatient & system.lossy))


def endless_waits(system: System, totals: Totals, stable: Bools) -> Bools:
    """Where waits grow without end. A window keeps its queue short however far its source falls
    behind, so its waits grow only if it is starved, or held up by an overloaded queue."""
    windowed = system.sources.windowed
    unserved = totals.sums["served"].sum(axis=0) == 0
    return np.asarray(~stable & (~windowed | unserved | _held_up(system, totals, stable)))


def _period_warnings(system: System, stable: Bools, throughput: Floats) -> list[str]:
    """A timer that is always behind shows how fast it can go; and its load must fit the server."""
    sources = system.sources
    behind = ~stable & system.sources.timed & ~system.sources.skips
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
    if stable.all() and not system.lossy.any():
        return []
    sources = system.sources
    throughput = totals.sums["served"].sum(axis=0) / totals.sums["elapsed"].sum()

    def named(where: Bools) -> str:
        return listed([system.names[index] for index in np.flatnonzero(where)])

    sentences = _period_warnings(system, stable, throughput)
    own_fault = ~stable & ~_held_up(system, totals, stable)
    if names := named(own_fault & sources.windowed & ~sources.timed & ~sources.endless):
        sentences.append(
            f"At {names} fewer customers get through the window than arrive, so those held back "
            "grow without end."
        )
    hogs = named(sources.endless & stable)
    if (names := named(~stable & (throughput == 0))) and hogs:
        sentences.append(
            f"Nobody is served at {names}, since {hogs} never runs dry "
            "and keeps the server; bound its share with a limit, a lower priority or `think`."
        )
    elif system.lossy.any() and (
        names := named(starved(system, totals) | (~stable & (throughput == 0)))
    ):
        sentences.append(
            f"Nobody is served at {names}, since other traffic keeps the server; bound that "
            "traffic's share with a limit, or by another rule."
        )
    return sentences


def needs_a_run(system: System) -> bool:
    """Whether the system has a feature under which no formula says which queues are stable."""
    features = system.features().keys()
    if isinstance(system, Classes):
        is_mixed = system.lossy.any() and (system.active & ~system.lossy).any()
        is_full = system.loads.sum() >= system.servers * (1 - _ROUNDING)
        return bool(features & {"windows", "caps on servers"} or (is_mixed and is_full))
    visit_rules = features & {"limits", "hold times", "quanta"}
    return bool(
        features & {"windows", "resting server"}
        or ("quanta" in features and len(visit_rules) > 1)
        or (
            "shared lines" in features
            and (visit_rules - {"limits"} or system.lossy.any() or system.timer_rule)
        )
    )


def ring_stability(ring: Ring, totals: Totals, loss: Floats) -> tuple[Bools, list[str]]:
    """Which queues are stable, with a warning for each that is not, and for any doubt."""
    sources = ring.sources
    opened = _without_endless(ring)
    doubts = list[str]()
    stable = capacity.lossless_balance(opened).stable
    if needs_a_run(ring) or (not stable.all() and is_constant(ring) and _fits_brimful(ring)):
        stable, doubts = _by_backlog(ring, totals, stable)
    elif ring.features().keys() & {"delayed token release", "rotation timers"} or (
        ring.lossy.any() and not stable.all()
    ):
        stable, doubts = _beside_losses(ring, totals)
    stable = _final(ring, totals, stable)
    loss = np.where(sources.gives_up, 1.0, loss)  # under a limit, they would make room
    overloads = capacity.overload_warnings(opened, stable | sources.windowed, loss)
    return stable, [*_source_warnings(ring, stable, totals), *overloads, *doubts]


def _fits_brimful(ring: Ring) -> bool:
    return bool(capacity.lossless_balance(ring.scaled(1 - _BRIM)).stable.all())


def class_stability(classes: Classes, totals: Totals) -> tuple[Bools, list[str]]:
    opened = _without_endless(classes)
    stable = opened.stable()
    warnings = opened.overload_warnings()
    # Constant traffic may fill the server exactly, unless random traffic goes before it.
    brimful = opened.scaled(1 - _BRIM).stable() & ~stable & ~classes.held_up_by(_random(classes))
    by_theory = stable
    if is_run := brimful.any() or needs_a_run(classes):
        stable, doubts = _by_backlog(classes, totals, stable | brimful)
    stable = _final(classes, totals, stable)
    if (stable != by_theory).any() or (is_run and not classes.capped.any()):
        warnings = doubts if is_run else []
        if names := [classes.names[i] for i in np.flatnonzero(~stable & ~classes.sources.windowed)]:
            are = "is" if len(names) == 1 else "are"
            warnings.insert(0, f"{listed(names)} {are} overloaded. Waits grow without end there.")
    return stable, [*_source_warnings(classes, stable, totals), *warnings]
