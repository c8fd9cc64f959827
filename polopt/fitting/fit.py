"""From a log to the plainest model that replays it, checked on a half that it was not fitted to.

A fitted timetable can match almost any mean wait. So a plain account comes first, and gives way
only to a timetable that predicts the unfitted half better.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.times import Floats
from polopt.fitting.accounts import (
    Account,
    Findings,
    match_mean_wait,
    plain_account,
    timetable_account,
)
from polopt.fitting.causes import CAUSES, Causes, Limit, split_waiting, time_in_stretches
from polopt.fitting.comparison import FitRow, LogComparison, compared, far_out
from polopt.fitting.counts import always
from polopt.fitting.duty import Activity
from polopt.fitting.parameters import DUTY, MISFIT, REPLAYS
from polopt.fitting.pools import SeparatePool, find_pools
from polopt.fitting.unmodelled import Speeds, unequal_speeds
from polopt.runtime.errors import ModelError
from polopt.system.logs import from_first_arrival
from polopt.system.priority import PrioritySystem


@dataclass(frozen=True)
class Fitted:
    """A model that was fitted to a log, with the evidence of how well it fits.

    Attributes
    ----------
    causes
        Why customers waited, in the stretches of the `comparison`; None if too few waits are known.
    held_out
        The second half of the log against a fit to the first; None if it is too short to halve.
    pools, speeds
        The servers' pools, if there are several; and their speeds, if those differ.
    """

    model: PrioritySystem
    account: Account
    comparison: LogComparison
    causes: Causes | None = None
    held_out: FitRow | None = None
    pools: tuple[SeparatePool, ...] = ()
    speeds: Speeds | None = None

    @property
    def findings(self) -> Findings:
        return self.account.findings

    @property
    def activity(self) -> Activity:
        return self.account.activity


def fit_log(log: Log, unit: str, servers: int | None) -> Fitted:
    """Fit a model to a log whose times are in `unit`. `servers` is their number, if it is known."""
    activity = _activity_of(log, unit)
    unknown_share = np.isnan(log.wait[log.served]).mean()
    if unknown_share > MISFIT.unknown_waits:
        return _fit_without_waits(activity, unit, servers, unknown_share)
    account, held_out = _choose_account(activity, unit, servers)
    model = account.model(unit)
    comparison = compared(model, REPLAYS.to_show)
    is_explained = account.is_settled and servers is None
    pools = tuple(find_pools(account.queueing, is_explained=is_explained))
    causes = _causes(account, pools, comparison.edges, is_preemptive=model.preemptive)
    return Fitted(model, account, comparison, causes, held_out, pools, unequal_speeds(activity))


def _activity_of(log: Log, unit: str) -> Activity:
    return Activity(log, from_first_arrival(log, log.arrival, unit))


def _fit_without_waits(
    activity: Activity, unit: str, servers: int | None, unknown_share: float
) -> Fitted:
    """Return a model with the given servers and nothing fitted, since too few waits are known."""
    if servers is None:
        who = f"{unknown_share:.0%} of those served" if activity.log.has_waits else "customers"
        raise ModelError(
            f"it does not say how long {who} waited, so the number of servers cannot be "
            "found; give it with --servers N, or name the column with --columns wait=HEADING"
        )
    account = Account(Findings(servers), activity, activity)
    model = account.model(unit)
    return Fitted(model, account, compared(model, REPLAYS.to_show))


def _choose_account(
    activity: Activity, unit: str, servers: int | None
) -> tuple[Account, FitRow | None]:
    """Return the plainest account that will do, and how it does on the half not fitted.

    A log that is too short to halve is judged whole.
    """
    half = _first_half(activity, unit)
    since = float(activity.arrival[len(half.log)]) if half else 0.0

    def judged(whole: Account, fitted: Account) -> LogComparison:
        """Compare the later part of the log with its replay under what was `fitted`.

        Only who was on duty comes from that part. The whole log is replayed, since its second half
        begins with those whom the first left waiting.
        """
        return compared(whole.with_findings(fitted.findings).model(unit), REPLAYS.to_show, since)

    account = plain_account(activity, unit, servers)
    fitted = plain_account(half, unit, servers) if half else account
    if not fitted.shows_queueing:  # its count is then only the least that there can have been
        fitted = fitted.with_findings(replace(fitted.findings, servers=account.findings.servers))
    comparison = judged(account, fitted)
    is_settled = account.is_settled
    if is_settled and account.delays:  # unlike a bare count, it is only an estimate
        is_settled = not far_out(compared(account.model(unit), REPLAYS.to_fit).total, activity)
    if servers is None and not is_settled:
        shifts = timetable_account(activity)
        fitted = match_mean_wait(timetable_account(half) if half else shifts, unit)
        with_shifts = judged(shifts, fitted)
        if with_shifts.distance < MISFIT.better * comparison.distance:
            account = match_mean_wait(shifts, unit) if half else fitted
            comparison = with_shifts
    return account, comparison.total if half else None


def _first_half(activity: Activity, unit: str) -> Activity | None:
    """Return the activity of the log's first half, unless either half shows too little."""
    log = activity.log
    if len(log) < MISFIT.fewest_to_hold_out:
        return None
    middle = len(log) // 2
    is_timed = (log.service > 0) & (log.wait >= 0)
    if not (is_timed[:middle].any() and is_timed[middle:].any()):
        return None
    return _activity_of(log.rows(slice(middle)), unit)


def _on_duty(account: Account) -> Timetable:
    """Return the servers against which the waiting is judged."""
    findings = account.findings
    if findings.servers:
        return always(findings.servers)
    # A timetable that takes short gaps as time off would hide the idleness in them.
    longest_gap = max(findings.longest_gap, DUTY.idle_gap * account.activity.mean_service)
    return account.queueing.timetable(longest_gap)


def _causes(
    account: Account, pools: tuple[SeparatePool, ...], edges: Floats, *, is_preemptive: bool
) -> Causes:
    """Return why the log's customers waited, in the stretches between these edges."""
    activity = account.activity
    if is_preemptive:  # the log does not show when a service ran, but the one server never rests
        waited = {cause: np.zeros(len(edges) - 1) for cause in CAUSES}
        waited["busy"] = time_in_stretches(activity.arrival, activity.log.wait, edges)
        return Causes(waited)

    log = account.queueing.log
    limits = [Limit(log.queue == queue, cap) for queue, cap in account.findings.caps.items()]
    if pools:
        limits = [Limit(pool.rows(log), pool.servers) for pool in pools]
    waited = split_waiting(account.queueing, _on_duty(account), limits, edges)
    if account.delays:
        waited["delay"] = time_in_stretches(activity.arrival, account.delays.parts, edges)
    return Causes(waited)
