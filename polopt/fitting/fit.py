"""From a log to a model that replays it, checked on a half of the log that it was not fitted to."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polopt.arrays.logs import Log, Timetable
from polopt.fitting.comparison import Comparison, FitRow, compared
from polopt.fitting.duty import Activity
from polopt.fitting.losses import loss_keys
from polopt.fitting.parameters import DUTY, MISFIT, REPLAYS, RULE
from polopt.fitting.rule import FCFS, FoundRule, find_rule
from polopt.runtime.errors import ModelError
from polopt.system.logs import from_first_arrival
from polopt.system.priority import PrioritySystem
from polopt.system.replays import on_the_logs_clock


@dataclass(frozen=True)
class Findings:
    """What a log shows of its system.

    Attributes
    ----------
    servers
        Their number, or None where it changes.
    longest_gap
        Where it changes, a server is off duty in any longer gap between two of its services.
    pause, is_pause_fitted
        How long a server rests after a service; and whether that was fitted to match the mean
        wait, and not measured.
    losses
        The keys `buffer` and `patience` of each class, by its name.
    caps
        The `max_servers` of some classes, by their places in the log.
    """

    servers: int | None
    longest_gap: float = math.inf
    pause: float = 0.0
    is_pause_fitted: bool = False
    rule: FoundRule = FCFS
    losses: dict[str, dict[str, object]] = field(default_factory=dict)
    caps: dict[int, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Fitted:
    """A model that was fitted to a log, with the evidence of how well it fits.

    Attributes
    ----------
    activity
        What the log shows of its servers; None if it has too few waits.
    held_out
        The second half of the log against a fit to the first; None if it is too short to halve.
    idle_share
        The share of all waiting that was done beside an idle server.
    """

    model: PrioritySystem
    findings: Findings
    comparison: Comparison
    activity: Activity | None = None
    held_out: FitRow | None = None
    idle_share: float = 0.0


def fit_log(log: Log, unit: str, servers: int | None) -> Fitted:
    """Fit a model to a log whose times are in `unit`. `servers` is their number, if it is known."""
    unknown_share = np.isnan(log.wait[log.served]).mean()
    if unknown_share > MISFIT.unknown_waits:
        return _fit_without_waits(log, unit, servers, unknown_share)
    held_out = _compare_held_out_half(log, unit, servers)
    findings, activity = _examine(log, unit, servers)
    model = _build_model(activity, unit, findings)
    idle_share = 0.0 if model.preemptive else _idle_share(activity, findings)
    comparison = compared(model, REPLAYS.to_show)
    return Fitted(model, findings, comparison, activity, held_out, idle_share)


def _fit_without_waits(log: Log, unit: str, servers: int | None, unknown_share: float) -> Fitted:
    """Return a model with the given servers and nothing fitted, since too few waits are known."""
    if servers is None:
        who = f"{unknown_share:.0%} of those served" if log.has_waits else "customers"
        raise ModelError(
            f"it does not say how long {who} waited, so the number of servers cannot be "
            "found; give it with --servers N, or name the column with --columns wait=HEADING"
        )
    findings = Findings(servers)
    model = _build_model(_activity_of(log, unit), unit, findings)
    return Fitted(model, findings, compared(model, REPLAYS.to_show))


def _idle_share(activity: Activity, findings: Findings) -> float:
    """Return the share of all waiting that was done beside a server that was on duty and idle."""
    if findings.servers:
        return activity.idle_share(findings.servers)
    # A timetable that takes short gaps as time off would hide the idleness in them.
    longest_gap = max(findings.longest_gap, DUTY.idle_gap * activity.mean_service)
    return activity.idle_share(activity.timetable(longest_gap))


def _activity_of(
    log: Log, unit: str, pause: float | None = None, caps: dict[int, int] | None = None
) -> Activity:
    return Activity(log, from_first_arrival(log, log.arrival, unit), pause, caps)


def _build_model(activity: Activity, unit: str, findings: Findings) -> PrioritySystem:
    """Return the model that replays the activity's log under these findings."""
    log = activity.log
    servers: int | Timetable
    if findings.servers:
        servers = findings.servers
    else:
        servers = on_the_logs_clock(log, activity.timetable(findings.longest_gap), unit)

    queues = []
    for place, name in enumerate(log.names):
        queue: dict[str, object] = {"name": name, "max_servers": findings.caps.get(place)}
        queue |= findings.losses.get(name, {})
        queue |= {key: values[place] for key, values in findings.rule.queue_keys.items()}
        queues.append(queue)

    keys: dict[str, object] = {}
    if len(queues) > 1:
        keys |= findings.rule.system_keys
    keys |= {"servers": servers, "wrap_up": findings.pause, "queues": queues}
    keys |= {"time_unit": unit, "log": log}
    return PrioritySystem.build(keys)


def _examine(log: Log, unit: str, servers: int | None) -> tuple[Findings, Activity]:
    """Return all that a log shows of its system, and its activity under those findings."""
    activity = _activity_of(log, unit)
    constant_servers = activity.constant_servers()
    may_have_one_server = not servers or servers == 1
    if constant_servers is None and may_have_one_server:
        preemptive = _find_preemptive_order(activity, unit)
        if preemptive is not None:
            return preemptive, activity

    losses = {}
    for place, name in enumerate(log.names):
        rows = log.queue == place
        losses[name] = loss_keys(activity.arrival[rows], log.wait[rows], ~log.served[rows])
    findings = Findings(
        servers or constant_servers,
        pause=activity.pause,
        rule=find_rule(log, activity.arrival, activity.tick, activity.at_cap),
        caps=activity.caps,
        losses=losses,
    )
    if findings.servers is None:
        findings = _match_mean_wait(activity, unit, findings)
    if findings.is_pause_fitted:
        activity = _activity_of(log, unit, findings.pause, findings.caps)
    return findings, activity


def _find_preemptive_order(activity: Activity, unit: str) -> Findings | None:
    """Return one server under a preemptive order, if that gives the log's waits.

    Interrupted services seem to overlap, as if there were several servers. The order that is tried
    is that of the classes' mean waits.
    """
    log = activity.log
    has_every_wait = (log.served & (log.wait >= 0)).all()
    if len(log.names) == 1 or not has_every_wait:
        return None
    total_waits = np.bincount(log.queue, log.wait, len(log.names))
    customers = np.bincount(log.queue, minlength=len(log.names))
    mean_waits = total_waits / np.maximum(customers, 1)
    order = [log.names[place] for place in np.argsort(mean_waits)]
    rule = FoundRule(
        description=f"the preemptive order {' > '.join(order)}",
        system_keys={"order": order, "preemptive": True},
        choices=int((log.wait > 0).sum()),
        errors=None,
    )
    findings = Findings(servers=1, rule=rule)
    single_pass = compared(_build_model(activity, unit, findings), customers=1, since=0)
    if np.allclose(single_pass.modelled.waited[0], total_waits, rtol=RULE.preempts, atol=0):
        return findings
    return None


def _match_mean_wait(activity: Activity, unit: str, findings: Findings) -> Findings:
    """Return the findings with the longest gap under which the replay reaches the measured wait.

    The shorter the gaps that count as time off, the fewer are on duty, and the longer the waits.
    """

    def reaches_wait(gap: float, pause: float = findings.pause) -> bool:
        model = _build_model(activity, unit, replace(findings, longest_gap=gap, pause=pause))
        total = compared(model, REPLAYS.to_fit, since=0).total
        return total["wait"] >= (1 - DUTY.close_enough) * total["wait_measured"]

    shortest = DUTY.shortest_gap * activity.mean_service
    longest = activity.longest_gap
    if longest <= shortest or reaches_wait(math.inf):
        return findings

    # Pauses that vary have a mean above their median. If only short gaps would make up for that,
    # they would count as time off, so a longer pause is tried first.
    idle_gap = _three_digits(DUTY.idle_gap * activity.mean_service)
    longest_pause = DUTY.skew * findings.pause
    if longest_pause and not reaches_wait(idle_gap) and reaches_wait(idle_gap, longest_pause):
        pause = _bisect(partial(reaches_wait, idle_gap), good=longest_pause, bad=findings.pause)
        return replace(findings, longest_gap=idle_gap, pause=pause, is_pause_fitted=True)
    return replace(findings, longest_gap=_bisect(reaches_wait, good=shortest, bad=longest))


def _bisect(holds: Callable[[float], bool], good: float, bad: float) -> float:
    """Return the value nearest to `bad` that still `holds`, by halving on a log scale."""
    for _ in range(DUTY.halvings):
        middle = _three_digits(math.sqrt(good * bad))
        if holds(middle):
            good = middle
        else:
            bad = middle
    return _three_digits(good)


def _three_digits(value: float) -> float:
    return float(f"{value:.3g}")


def _compare_held_out_half(log: Log, unit: str, servers: int | None) -> FitRow | None:
    """Fit the first half of the log alone, and return how the second compares with its replay.

    Only who was on duty comes from the second half. The whole log is replayed, since the second
    half begins with those whom the first left waiting.
    """
    if len(log) < MISFIT.fewest_to_hold_out:
        return None
    middle = len(log) // 2
    first_half = log.rows(slice(middle))
    second_half = log.rows(slice(middle, None))
    if not (_has_timed_service(first_half) and _has_timed_service(second_half)):
        return None
    findings, _ = _examine(first_half, unit, servers)
    activity = _activity_of(log, unit, findings.pause, findings.caps)
    model = _build_model(activity, unit, findings)
    return compared(model, REPLAYS.to_show, since=float(activity.arrival[middle])).total


def _has_timed_service(log: Log) -> bool:
    """Return whether any row has both a service of some length and a known wait."""
    return bool(((log.service > 0) & (log.wait >= 0)).any())
