"""From a log to a model that replays it, checked on a half of the log that it was not fitted to."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polopt.arrays.logs import Log
from polopt.fitting.comparison import Comparison, FitRow, compared
from polopt.fitting.duty import Activity
from polopt.fitting.losses import loss_keys
from polopt.fitting.parameters import DUTY, MISFIT, REPLAYS, RULE
from polopt.fitting.rule import FCFS, FoundRule, find_rule
from polopt.runtime.errors import ModelError
from polopt.system.priority import PrioritySystem
from polopt.system.replays import from_first_arrival, on_the_logs_clock


@dataclass(frozen=True)
class Findings:
    """What a log shows of its system.

    `servers` is None where their number changes. Each is then off duty in any gap longer than
    `longest_gap`. `losses` has each class's `buffer` and `patience`, and `caps` the `max_servers`
    of some, by their places in the log.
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
    """`activity` is None if the log has no waits, and `held_out` if it is too short to halve.
    `idle` is the share of all waiting that was done beside an idle server."""

    model: PrioritySystem
    findings: Findings
    comparison: Comparison
    activity: Activity | None = None
    held_out: FitRow | None = None
    idle: float = 0.0


def _activity(
    log: Log, unit: str, pause: float | None = None, caps: dict[int, int] | None = None
) -> Activity:
    return Activity(log, from_first_arrival(log, log.arrival, unit), pause, caps)


def _model(activity: Activity, unit: str, found: Findings) -> PrioritySystem:
    log = activity.log
    rule = found.rule
    servers = found.servers or on_the_logs_clock(log, activity.timetable(found.longest_gap), unit)
    queues = [
        {"name": name, "max_servers": found.caps.get(place), **found.losses.get(name, {})}
        | {key: values[place] for key, values in rule.queues.items()}
        for place, name in enumerate(log.names)
    ]
    keys = rule.system if len(queues) > 1 else {}
    keys = keys | {"servers": servers, "wrap_up": found.pause, "queues": queues}
    return PrioritySystem.build(keys | {"time_unit": unit, "log": log})


def _matched(activity: Activity, unit: str, found: Findings) -> Findings:
    """With the longest gap under which the replay's waits reach the measured ones.

    Pauses that vary have a mean above their median. If only short gaps would make up for that,
    they would count as time off, so a longer pause is tried first.
    """

    def reaches(gap: float, pause: float = found.pause) -> bool:
        model = _model(activity, unit, replace(found, longest_gap=gap, pause=pause))
        total = compared(model, REPLAYS.to_fit, since=0).total
        return total["wait"] >= (1 - DUTY.close_enough) * total["wait_measured"]

    def last_that(holds: Callable[[float], bool], good: float, bad: float) -> float:
        for _ in range(DUTY.halvings):
            middle = float(f"{math.sqrt(good * bad):.3g}")
            good, bad = (middle, bad) if holds(middle) else (good, middle)
        return float(f"{good:.3g}")

    shortest = DUTY.shortest_gap * activity.mean_service
    longest = activity.longest_gap
    if longest <= shortest or reaches(math.inf):
        return found
    idle = float(f"{DUTY.idle_gap * activity.mean_service:.3g}")
    if (most := DUTY.skew * found.pause) and not reaches(idle) and reaches(idle, most):
        pause = last_that(partial(reaches, idle), most, found.pause)
        return replace(found, longest_gap=idle, pause=pause, is_pause_fitted=True)
    return replace(found, longest_gap=last_that(reaches, shortest, longest))


def _preempting(activity: Activity, unit: str) -> Findings | None:
    """Interrupted services seem to overlap. One server explains that if it gives the waits, when
    it takes the classes in the order of those."""
    log = activity.log
    if len(log.names) == 1 or not (log.served & (log.wait >= 0)).all():
        return None
    waits = np.bincount(log.queue, log.wait, len(log.names))
    means = waits / np.maximum(np.bincount(log.queue, minlength=len(waits)), 1)
    order = [log.names[place] for place in np.argsort(means)]
    words = f"the preemptive order {' > '.join(order)}"
    keys = {"order": order, "preemptive": True}
    found = Findings(1, rule=FoundRule(words, keys, choices=int((log.wait > 0).sum()), errors=None))
    replayed = compared(_model(activity, unit, found), 1, since=0).modelled.waited[0]
    return found if np.allclose(replayed, waits, rtol=RULE.preempts, atol=0) else None


def _findings(log: Log, unit: str, servers: int | None) -> tuple[Findings, Activity]:
    activity = _activity(log, unit)
    constant = activity.constant_servers()
    if constant is None and (servers or 1) == 1 and (found := _preempting(activity, unit)):
        return found, activity
    each = {name: log.queue == place for place, name in enumerate(log.names)}
    found = Findings(
        servers or constant,
        pause=activity.pause,
        rule=find_rule(log, activity.arrival, activity.tick, activity.at_cap),
        caps=activity.caps,
        losses={
            name: loss_keys(activity.arrival[own], log.wait[own], ~log.served[own])
            for name, own in each.items()
        },
    )
    if found.servers is None:
        found = _matched(activity, unit, found)
    if found.is_pause_fitted:
        activity = _activity(log, unit, found.pause, found.caps)
    return found, activity


def _held_out(log: Log, unit: str, servers: int | None) -> FitRow | None:
    """Fit the first half alone, and compare the second. Only who was on duty comes from that.

    The whole log is replayed, since the second half begins with those whom the first left waiting.
    """
    first = log.rows(slice(len(log) // 2))
    second = log.rows(slice(len(log) // 2, None))
    if len(log) < MISFIT.fewest_to_hold_out or not all(
        ((half.service > 0) & (half.wait >= 0)).any() for half in (first, second)
    ):
        return None
    found = _findings(first, unit, servers)[0]
    activity = _activity(log, unit, found.pause, found.caps)
    middle = float(activity.arrival[len(first)])
    return compared(_model(activity, unit, found), REPLAYS.to_show, since=middle).total


def fit_log(log: Log, unit: str, servers: int | None) -> Fitted:
    """`servers` is their number, where the user gives it."""
    if (unknown := np.isnan(log.wait[log.served]).mean()) > MISFIT.unknown_waits:
        if servers is None:
            who = f"{unknown:.0%} of those served" if log.has_waits else "customers"
            raise ModelError(
                f"it does not say how long {who} waited, so the number of servers cannot be "
                "found; give it with --servers N, or name the column with --columns wait=HEADING"
            )
        found = Findings(servers)
        model = _model(_activity(log, unit), unit, found)
        return Fitted(model, found, compared(model, REPLAYS.to_show))
    held_out = _held_out(log, unit, servers)
    found, activity = _findings(log, unit, servers)
    model = _model(activity, unit, found)
    about = max(found.longest_gap, DUTY.idle_gap * activity.mean_service)
    idle = (
        0 if model.preemptive else activity.idle_share(found.servers or activity.timetable(about))
    )
    return Fitted(model, found, compared(model, REPLAYS.to_show), activity, held_out, idle)
