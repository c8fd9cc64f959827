"""Which queues of a run are stable: by theory where there is any, and otherwise by the backlog.

`ring_stability` and `class_stability` give the verdicts, with their warnings. Theory speaks only of
the open traffic, which is that of all sources but those that never run dry.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.classes import Classes
from polopt.arrays.ring import Ring
from polopt.arrays.system import S, System, with_rates
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import joined, listed
from polopt.simulation.runs import Totals

# A backlog grows if its growth is this many standard errors, and more than rounding.
_SIGNIFICANT = 5
_ROUNDING = 1e-9

# Constant traffic that fills the server to within this share may still fit exactly.
_BRIM = 1e-6
_MOST_NAMED = 20
# A queue is starved if this many came and none was served.
_TURNED_AWAY = 100

_BY_THE_RUN = (
    "Stability was judged from the run: a backlog was still growing when it ended. A system that "
    "is only just stable can do that too, and more customers would tell."
)


def names_where(system: System, chosen: Bools) -> list[str]:
    """Return the names of the chosen queues."""
    return [system.names[index] for index in np.flatnonzero(chosen)]


def _open_traffic(system: S) -> S:
    """Return the system without the sources that never run dry."""
    return with_rates(system, np.where(system.sources.endless, 0.0, system.rates))


def _random_queues(system: System) -> Bools:
    """Return where customers do not all come on a timer, in a fixed batch, for a fixed time."""
    has_fixed_service = np.array([time.scv == 0 for time in system.service_times])
    has_fixed_batch = system.batch_dispersion == system.batches
    return np.asarray(system.active & ~(system.sources.timed & has_fixed_service & has_fixed_batch))


def is_constant(system: System) -> bool:
    """Return whether all traffic comes on timers, in fixed batches, for fixed times."""
    return not _random_queues(system).any()


def _shut_out(system: System) -> Bools:
    """Return the queues that stand behind a source that need never let the server go."""
    sources = system.sources
    hogs = sources.endless & (sources.think == 0) & (sources.window >= system.servers)
    if isinstance(system, Ring):
        lines = system.queues["line"]
        hogs &= system.unbroken_batches() & ~system.queues["gated"][lines]
        in_a_hogs_line = np.isin(lines, lines[hogs])
        return system.held_up_by(hogs) & ~in_a_hogs_line
    if system.rule.gated.any():
        return np.zeros(len(hogs), bool)
    return system.held_up_by(hogs) & ~system.unbroken_batches()


def _too_narrow(system: System) -> Bools:
    """Return the queues whose window or cap on servers is too small for their traffic."""
    sources = system.sources
    places_needed = system.rates * (system.services + sources.think)  # by Little's law
    too_narrow = places_needed > sources.window * (1 + _ROUNDING)
    if isinstance(system, Classes):
        # Constant traffic may fill its cap exactly, and random traffic may not.
        margins = np.where(_random_queues(system), 1 - _ROUNDING, 1 + _ROUNDING)
        too_narrow |= system.capped & ~system.lossy & (system.loads > system.max_servers * margins)
    return np.asarray(too_narrow & ~sources.endless & ~sources.gives_up)


def _surely_behind(system: System, totals: Totals) -> Bools:
    """Return the queues that the model shows to be unstable, however short the run."""
    unserved = totals.served == 0
    never_reached = unserved & (_shut_out(system) | system.sources.endless)
    return np.asarray(_too_narrow(system) | never_reached)


def _growing(system: System, totals: Totals) -> Bools:
    """Return the queues whose backlog was still growing when the run ended."""
    sums = totals.sums
    sources = system.sources
    growth = sums["late_lag"] - sums["early_lag"]
    total_growth = growth.sum(axis=0)
    elapsed = sums["elapsed"].sum()
    standard_error = growth.std(axis=0) / math.sqrt(len(growth) - 1)
    is_significant = growth.mean(axis=0) > _SIGNIFICANT * standard_error
    growing = is_significant & (total_growth > _ROUNDING * elapsed)

    # A lag rises and falls with each firing and each visit, and that is no growth.
    replications = totals.plan.rounds * totals.plan.groups
    swing = np.where(sources.timed, sources.period, 0.0)
    if sources.timed.any():
        swing += min(totals.longest_cycle, elapsed / replications / 100)
    beyond_swing = total_growth > swing / 2 * replications

    # Behind a window, a smaller growth counts too if events take longer than their period.
    events = sums["events"].sum(axis=0)
    completed = sums["completed"].sum(axis=0)
    overrunning = sources.windowed & (completed > sources.period * np.maximum(events, 1))
    return np.asarray(system.active & ~system.lossy & growing & (beyond_swing | overrunning))


def _is_full(system: System) -> bool:
    """Return whether the traffic that must all be served is too much for the servers."""
    sources = system.sources
    must_be_served = ~system.lossy & ~sources.endless & ~sources.gives_up
    load = float(system.loads[must_be_served].sum()) / system.servers
    if is_constant(system):
        return load >= 1 + _BRIM
    return load >= 1 - _ROUNDING


def _by_backlog(system: System, totals: Totals, by_theory: Bools) -> tuple[Bools, list[str]]:
    """Return which queues are stable by the growth of their backlogs, and any doubt of that.

    `by_theory` is what theory says of the open traffic. It decides only where the server is full
    and the run does not show who falls behind.
    """
    growing = _growing(system, totals)
    behind = _surely_behind(system, totals)
    unstable = growing | behind
    doubts = []
    if _is_full(system):
        if not growing.any():
            unstable = behind | (system.active & ~by_theory & ~system.lossy)
    elif (growing & ~behind).any():
        doubts.append(_BY_THE_RUN)
    return ~unstable, doubts


def _beside_losses(ring: Ring, totals: Totals) -> tuple[Bools, list[str]]:
    """Return which queues are stable, and any doubt of that, in a ring of plain streams.

    This is for a ring with finite buffers, delayed release or rotation timers.
    """
    growing = _growing(ring, totals)
    unstable = growing
    if not ring.timer_rule:
        # What overloads a queue even with the finite buffers' traffic gone overloads it for sure.
        rates = np.where(ring.lossy, 0.0, ring.rates)
        walk = float(ring.walk_moments()[0].sum())
        generous = capacity.capacities(ring) * np.where(ring.queues["finish_in_time"], 2, 1)
        at_best = capacity.balance(rates, ring.services, generous, walk)
        unstable = growing | (ring.active & (~at_best.stable | (at_best.cycle == math.inf)))
    doubts = [_BY_THE_RUN] if growing.any() else []
    return ~unstable, doubts


def _held_up(system: System, totals: Totals, stable: Bools) -> Bools:
    """Return the queues that share the verdict of an overloaded one."""
    if stable.all():
        return ~stable
    was_served = totals.served > 0  # a queue that is starved holds nobody up
    overloaded = ~stable & was_served & ~system.sources.windowed & ~system.lossy
    return system.held_up_by(overloaded) & ~system.sources.impatient


def starved(system: System, totals: Totals) -> Bools:
    """Return the queues to which many came, and all were lost."""
    arrivals = system.rates * totals.sums["elapsed"].sum()
    return np.asarray(system.lossy & (totals.served == 0) & (arrivals >= _TURNED_AWAY))


def _final_verdicts(system: System, totals: Totals, stable: Bools) -> Bools:
    """Return the verdicts corrected for queues that are held up, starved or impatient.

    Patience bounds every wait, whatever else goes on. A buffer or a skipping timer bounds only the
    number who wait, so such a queue is unstable if it is held up or starved.
    """
    stable = stable & ~_held_up(system, totals, stable) & ~starved(system, totals)
    return np.asarray(stable | (system.sources.impatient & system.lossy))


def endless_waits(system: System, totals: Totals, stable: Bools) -> Bools:
    """Return the queues whose waits grow without end.

    A window keeps its queue short however far its source falls behind, so its waits grow only if
    it is starved, or held up by an overloaded queue.
    """
    windowed = system.sources.windowed
    unserved = totals.served == 0
    return np.asarray(~stable & (~windowed | unserved | _held_up(system, totals, stable)))


def _round_up(period: float) -> float:
    """Return a period rounded up to four significant digits."""
    unit = 10.0 ** (math.floor(math.log10(period)) - 3)
    return math.ceil(period / unit - _BRIM) * unit


def _period_warnings(system: System, stable: Bools, throughput: Floats) -> list[str]:
    """Return warnings that name the timers that fall behind, with the periods that would do.

    Such a timer shows how fast it can go, and its load must also fit the server.
    """
    sources = system.sources
    behind = ~stable & sources.timed & ~sources.skips
    room = system.servers - float(system.loads[~behind & ~sources.endless].sum())
    # The periods of all who are behind must grow by this factor for their load to fit.
    stretch = float(system.loads[behind].sum()) / room if room > 0 else math.inf
    warnings: list[str] = []
    others = []
    for index in np.flatnonzero(behind)[:_MOST_NAMED]:
        name = system.names[index]
        period = float(sources.period[index])
        measured = system.batches[index] / throughput[index] if throughput[index] else 0.0
        needed = max(measured, period * stretch, period)
        if needed < math.inf and (measured or stretch > 1):
            enough = f"about {_round_up(needed):.10g}"
            remedy = f"The shortest period that would do is {enough}."
        else:
            enough = "no period"
            remedy = "No period is long enough while the other traffic fills the server."
        if warnings:
            others.append(f"{name!r} ({enough} would do)")
        else:
            warnings.append(
                f"What {name!r} sends cannot be served within its period of {period:g}, "
                f"so it falls ever further behind. {remedy}"
            )
    if others:
        warnings.append(f"The same holds for {joined(others)}.")
    return warnings


def _source_warnings(system: System, stable: Bools, totals: Totals) -> list[str]:
    """Return warnings for timers and windows that fall behind, and for queues never served."""
    if stable.all() and not system.lossy.any():
        return []
    sources = system.sources
    throughput = totals.served / totals.sums["elapsed"].sum()
    warnings = []

    def named(chosen: Bools) -> str:
        return listed(names_where(system, chosen))

    own_fault = ~stable & ~_held_up(system, totals, stable)
    throttled = own_fault & sources.windowed & ~sources.timed & ~sources.endless
    if throttled.any():
        warnings.append(
            f"At {named(throttled)} fewer customers get through the window than arrive, so those "
            "held back grow without end."
        )

    hogs = sources.endless & stable
    unserved = ~stable & (throughput == 0)
    if unserved.any() and hogs.any():
        warnings.append(
            f"Nobody is served at {named(unserved)}, since {named(hogs)} never runs dry "
            "and keeps the server; bound its share with a limit, a lower priority or `think`."
        )
    elif system.lossy.any():
        unserved |= starved(system, totals)
        if unserved.any():
            warnings.append(
                f"Nobody is served at {named(unserved)}, since other traffic keeps the server; "
                "bound that traffic's share with a limit, or by another rule."
            )
    return [*warnings, *_period_warnings(system, stable, throughput)]


def needs_a_run(system: System) -> bool:
    """Return whether the system has a feature under which no formula says who is stable."""
    features = system.features().keys()
    if isinstance(system, Classes):
        if features & {"windows", "caps on servers"}:
            return True
        only_some_lose = system.lossy.any() and (system.active & ~system.lossy).any()
        is_full = system.loads.sum() >= system.servers * (1 - _ROUNDING)
        return bool(only_some_lose and is_full)

    if features & {"windows", "resting server"}:
        return True
    if "quanta" in features and features & {"limits", "hold times"}:
        return True
    if "shared lines" in features:
        has_timed_visits = features & {"hold times", "quanta"}
        return bool(has_timed_visits or system.lossy.any() or system.timer_rule)
    return False


def _fits_brimful(ring: Ring) -> bool:
    """Return whether a ring's traffic is constant, and would be stable if it were a hair less."""
    if not is_constant(ring):
        return False
    return bool(capacity.lossless_balance(ring.scaled(1 - _BRIM)).stable.all())


def ring_stability(ring: Ring, totals: Totals, loss: Floats) -> tuple[Bools, list[str]]:
    """Return which queues are stable, with a warning for each that is not, and for any doubt."""
    sources = ring.sources
    open_ring = _open_traffic(ring)
    stable = capacity.lossless_balance(open_ring).stable
    seems_overloaded = not stable.all()
    has_token_rules = ring.features().keys() & {"delayed token release", "rotation timers"}
    doubts: list[str] = []
    if needs_a_run(ring) or (seems_overloaded and _fits_brimful(ring)):
        stable, doubts = _by_backlog(ring, totals, stable)
    elif has_token_rules or (seems_overloaded and ring.lossy.any()):
        stable, doubts = _beside_losses(ring, totals)
    stable = _final_verdicts(ring, totals, stable)
    loss = np.where(sources.gives_up, 1.0, loss)  # under a limit, they would make room
    overloads = capacity.overload_warnings(open_ring, stable | sources.windowed, loss)
    # These make one warning, which ends with a source's remedy.
    return stable, [*overloads, *doubts, *_source_warnings(ring, stable, totals)]


def _overload_warnings(classes: Classes, stable: Bools) -> list[str]:
    """Return a warning that names the overloaded classes, if any. A window has its own warning."""
    names = names_where(classes, ~stable & ~classes.sources.windowed)
    if not names:
        return []
    verb = "is" if len(names) == 1 else "are"
    return [f"{listed(names)} {verb} overloaded. Waits grow without end there."]


def class_stability(classes: Classes, totals: Totals) -> tuple[Bools, list[str]]:
    """Return which classes are stable, with a warning for each that is not, and for any doubt."""
    open_classes = _open_traffic(classes)
    by_theory = open_classes.stable()
    # Constant traffic may fill the server exactly, unless random traffic goes before it.
    behind_random = classes.held_up_by(_random_queues(classes))
    brimful = open_classes.scaled(1 - _BRIM).stable() & ~by_theory & ~behind_random

    stable = by_theory
    doubts: list[str] = []
    is_judged_by_run = brimful.any() or needs_a_run(classes)
    if is_judged_by_run:
        stable, doubts = _by_backlog(classes, totals, by_theory | brimful)
    stable = _final_verdicts(classes, totals, stable)

    # Theory's own warnings say more, but they hold only where its verdicts stand.
    if (stable != by_theory).any() or (is_judged_by_run and not classes.capped.any()):
        warnings = [*_overload_warnings(classes, stable), *doubts]
    else:
        warnings = open_classes.overload_warnings()
    return stable, [*warnings, *_source_warnings(classes, stable, totals)]
