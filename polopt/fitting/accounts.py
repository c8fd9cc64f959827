"""The accounts that can be given of a log, and the model that replays it under each.

A plain account has a fixed count of servers, with any pause, caps and delays. The other kind has a
timetable in place of the count.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polopt.arrays.logs import Timetable
from polopt.arrays.times import Time
from polopt.fitting.comparison import replayed_counts
from polopt.fitting.delays import Delays, find_delays, nearly_all_wait
from polopt.fitting.duty import Activity
from polopt.fitting.losses import loss_keys
from polopt.fitting.parameters import DUTY, REPLAYS, RULE
from polopt.fitting.rule import FCFS, FoundRule, find_rule
from polopt.runtime.digits import significant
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
    delays
        The `delay` of some classes, likewise.
    """

    servers: int | None
    longest_gap: float = math.inf
    pause: float = 0.0
    is_pause_fitted: bool = False
    rule: FoundRule = FCFS
    losses: dict[str, dict[str, object]] = field(default_factory=dict)
    caps: dict[int, int] = field(default_factory=dict)
    delays: dict[int, Time] = field(default_factory=dict)


class Account(NamedTuple):
    """Findings, with the log as they see it.

    Attributes
    ----------
    activity
        The log's activity under the findings' pause and caps.
    queueing
        The same, but each customer arrives only when its delay is over.
    delays
        What the log shows of those delays, if it has any.
    is_settled
        Whether it leaves nothing that a timetable could explain.
    """

    findings: Findings
    activity: Activity
    queueing: Activity
    delays: Delays | None = None
    is_settled: bool = False

    @property
    def blur(self) -> float:
        """How far apart two rows of `queueing` can seem to arrive that really came together."""
        deviations = [time.mean * math.sqrt(time.scv) for time in self.findings.delays.values()]
        return self.activity.tick + 2 * max(deviations, default=0.0)

    @property
    def shows_queueing(self) -> bool:
        """Whether customers waited for a server, so that the log shows how many there were."""
        if self.delays is not None:
            return self.delays.has_queueing
        return self.activity.shows_waiting

    def with_findings(self, findings: Findings) -> Account:
        """Return the same log under other findings."""
        if (findings.pause, findings.caps) == (self.findings.pause, self.findings.caps):
            return self._replace(findings=findings)
        activity = self.activity.knowing(findings.pause, findings.caps)
        queueing = self.queueing.knowing(findings.pause, findings.caps)
        return self._replace(findings=findings, activity=activity, queueing=queueing)

    def model(self, unit: str) -> PrioritySystem:
        """Return the model that replays the log under the findings."""
        log = self.activity.log
        findings = self.findings
        servers: int | Timetable
        if findings.servers:
            servers = findings.servers
        else:
            servers = on_the_logs_clock(log, self.queueing.timetable(findings.longest_gap), unit)

        queues = []
        for place, name in enumerate(log.names):
            queue: dict[str, object] = {"name": name, "max_servers": findings.caps.get(place)}
            if place in findings.delays:
                queue |= _delay_keys(findings.delays[place])
            queue |= findings.losses.get(name, {})
            queue |= {key: values[place] for key, values in findings.rule.queue_keys.items()}
            queues.append(queue)

        keys: dict[str, object] = {}
        if len(queues) > 1:
            keys |= findings.rule.system_keys
        keys |= {"servers": servers, "wrap_up": findings.pause, "queues": queues}
        keys |= {"time_unit": unit, "log": log}
        return PrioritySystem.build(keys)


def _delay_keys(delay: Time) -> dict[str, object]:
    """Return the keys of a class with this delay. A constant one is written as a number."""
    if delay.scv == 0:
        return {"delay": delay.mean, "delay_scv": 0.0}
    return {"delay": delay}


def plain_account(activity: Activity, unit: str, servers: int | None) -> Account:
    """Return the best account with a fixed count of servers. `servers` is that, if it is known."""
    activity = _without_a_false_pause(activity)
    constant_servers = activity.constant_servers()
    if constant_servers is None and servers in (None, 1):
        preemptive = _find_preemptive_order(activity, unit)
        if preemptive is not None:
            return preemptive

    if constant_servers is None or nearly_all_wait(activity):
        delays = find_delays(activity, servers, in_shifts=False)
        if delays is not None:
            seen = delays.activity
            count = seen.most_busy() if delays.has_queueing else seen.servers_seen()
            account = _account(delays.activity, servers or count, delays)
            return account._replace(is_settled=delays.is_independent)

    if servers or constant_servers:
        return _account(activity, servers or constant_servers)._replace(is_settled=True)
    # A pause that varies is often shorter than its median, so it is left out of the count.
    account = _account(activity, activity.knowing(0.0, {}).most_busy())
    if not activity.pause or activity.fixed_pause():
        return account
    return _match_by_pause(account, unit) or account


def _without_a_false_pause(activity: Activity) -> Activity:
    """Return the activity with no pause but a fixed one, if caps then explain all the waiting.

    One who is held by a cap may go to a server that has long been idle, which looks like a pause.
    """
    if len(activity.log.names) == 1 or not activity.pause:
        return activity
    plainer = replace(activity, known_pause=activity.fixed_pause(), known_tick=activity.tick)
    if plainer.caps and plainer.constant_servers():
        return plainer
    return activity


def timetable_account(activity: Activity) -> Account:
    """Return the account with a timetable, in which no gap yet counts as time off duty."""
    delays = find_delays(activity, None, in_shifts=True)
    if delays is not None and delays.is_independent:
        return _account(delays.activity, None, delays)
    return _account(activity, None)


def _account(activity: Activity, servers: int | None, delays: Delays | None = None) -> Account:
    """Return the account with these servers and delays, and the losses and rule that then show."""
    log = activity.log
    losses = {}
    for place, name in enumerate(log.names):
        rows = log.queue == place
        losses[name] = loss_keys(activity.arrival[rows], log.wait[rows], ~log.served[rows])
    findings = Findings(servers, pause=activity.pause, caps=activity.caps, losses=losses)
    queueing = activity
    if delays is not None:
        findings = replace(findings, delays=delays.times)
        queueing = activity.after_delays(delays.parts)
    account = Account(findings, activity, queueing, delays)
    rule = find_rule(queueing.log, queueing.arrival, activity.tick, queueing.at_cap)
    # Only a strict order shows without knowing just when each hidden delay ended.
    if account.blur > activity.tick and "order" not in rule.system_keys:
        rule = find_rule(queueing.log, queueing.arrival, account.blur, queueing.at_cap)
    return account.with_findings(replace(findings, rule=rule))


def _find_preemptive_order(activity: Activity, unit: str) -> Account | None:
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
    account = Account(Findings(servers=1, rule=rule), activity, activity, is_settled=True)
    single_pass = replayed_counts(account.model(unit), customers=1)
    if np.allclose(single_pass.waited[0], total_waits, rtol=RULE.preempts, atol=0):
        return account
    return None


def _reaches_wait(account: Account, unit: str, gap: float, pause: float) -> bool:
    """Return whether the replay's mean wait reaches the log's, with this longest gap and pause."""
    # The timetable stays that of the measured pause, which spares finding it again for each trial.
    trial = account._replace(findings=replace(account.findings, longest_gap=gap, pause=pause))
    modelled = replayed_counts(trial.model(unit), REPLAYS.to_fit).wait(None)
    log = account.activity.log
    return bool(modelled >= (1 - DUTY.close_enough) * np.nanmean(log.wait[log.served]))


def _match_by_pause(account: Account, unit: str, gap: float = math.inf) -> Account | None:
    """Return the account with the pause under which the replay reaches the wait, if there is one.

    Pauses that vary have a mean above their median.
    """
    measured_pause = account.findings.pause
    longest_pause = DUTY.skew * measured_pause
    reaches_wait = partial(_reaches_wait, account, unit, gap)
    if not measured_pause or not reaches_wait(longest_pause) or reaches_wait(measured_pause):
        return None
    pause = _bisect(reaches_wait, good=longest_pause, bad=measured_pause)
    findings = replace(account.findings, longest_gap=gap, pause=pause, is_pause_fitted=True)
    return account.with_findings(findings)


def match_mean_wait(account: Account, unit: str) -> Account:
    """Return a timetable's account with the longest gap under which the replay reaches the wait.

    The shorter the gaps that count as time off, the fewer are on duty, and the longer the waits.
    """
    reaches_wait = partial(_reaches_wait, account, unit, pause=account.findings.pause)
    mean_service = account.activity.mean_service
    shortest = DUTY.shortest_gap * mean_service
    longest = account.queueing.longest_gap
    if longest <= shortest or reaches_wait(math.inf):
        return account
    # Short gaps would count as time off where they are only long pauses, so those are tried first.
    by_pause = _match_by_pause(account, unit, significant(DUTY.idle_gap * mean_service, 3))
    if by_pause is not None:
        return by_pause
    gap = _bisect(reaches_wait, good=shortest, bad=longest)
    return account.with_findings(replace(account.findings, longest_gap=gap))


def _bisect(holds: Callable[[float], bool], good: float, bad: float) -> float:
    """Return the value nearest to `bad` that still `holds`, by halving on a log scale."""
    for _ in range(DUTY.halvings):
        middle = significant(math.sqrt(good * bad), 3)
        if holds(middle):
            good = middle
        else:
            bad = middle
    return significant(good, 3)
