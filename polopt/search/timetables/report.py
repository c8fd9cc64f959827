"""What the search for a timetable adds to an answer: its findings, doubts and notes."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from polopt.advice.findings import Violation, each_once
from polopt.advice.loop.report import Outcome, Report
from polopt.advice.obstacles import obstacle
from polopt.advice.timetable import HeldOut, TimetableFindings, hours_text
from polopt.arrays.times import Bools, Floats, Ints
from polopt.runtime.digits import number, share
from polopt.runtime.errors import counted, listed
from polopt.runtime.remarks import Note, doubt
from polopt.search.timetables.caps import Customers, loss_caps
from polopt.search.timetables.demand import Demand
from polopt.search.timetables.proposer import Staffed, TimetableProposer
from polopt.search.timetables.trials import CapTally, TrialLog
from polopt.system.fit import Caveat
from polopt.system.intervals import Intervals

# The kind of cap whose figure is shown for each interval is the first of these that the model has.
_SHOWN_KEYS = ("max_late", "max_wait", "max_loss", "max_completion")
# With this share of today's server-hours in hours without customers, a saving may be mostly those.
_MUCH_UNSEEN = 0.25


def _figure_text(key: str, value: float, unit: str) -> str:
    return share(value) if key in ("max_late", "max_loss") else number(value, unit=unit)


def _is_over(trial: TrialLog, tally: CapTally) -> Bools:
    """Return where each of the model's own caps is broken, with a column for each interval."""
    is_stated = np.array([cap.is_stated for cap in trial.caps])
    is_over = trial.figures(tally).windows > trial.limits[:, None]
    return np.asarray(is_over & is_stated[:, None])


def _violations(trial: TrialLog, tally: CapTally, unit: str) -> tuple[Violation, ...]:
    """Return a violation for each cap that any interval breaks, which names the worst."""
    intervals = trial.demand.intervals
    figures = trial.figures(tally).windows
    is_over = _is_over(trial, tally)
    violations = []
    for row in np.flatnonzero(is_over.any(axis=1)).tolist():
        cap = trial.caps[row]
        worst = int(figures[row].argmax())
        value = float(figures[row, worst])
        places = counted(int(is_over[row].sum()), intervals.interval_in_words)
        reason = (
            f"it is broken in {places}, and most from {intervals.label(worst)}, with "
            f"{_figure_text(cap.key, value, unit)}"
        )
        if trial.least_figures.windows[row, worst] > cap.limit:
            reason += ", which no number of servers cures"
        name = trial.demand.classes.names[cap.queue]
        violations.append(Violation(cap.key, name, value, cap.limit, reason=reason, unit=unit))
    return each_once(violations)


def _pooled(trial: TrialLog, tally: CapTally, key: str) -> Floats:
    """Return each interval's figure over all the classes that have this kind of cap."""
    rows = [row for row, cap in enumerate(trial.caps) if cap.key == key and cap.is_stated]
    customers = tally.customers[rows].sum(axis=0)
    return np.asarray(tally.amounts[rows].sum(axis=0) / np.where(customers, customers, math.nan))


def _as_today(trial: TrialLog) -> CapTally:
    """Return the tally under today's servers and rule."""
    demand = trial.demand
    classes = trial.classes(demand.replay.timetable, demand.classes.rule)
    return trial.tally_of(Customers.replayed(classes, trial.seed))


def _held_out(proposer: TimetableProposer, chosen: Staffed) -> HeldOut | None:
    """Return how a timetable for the log's first half does on its second, at the tightest cap."""
    if proposer.held_out is None:
        return None
    counts, trial = proposer.held_out
    tally = trial.tally(counts, chosen.rule)
    overall = trial.figures(tally).overall
    stated = [row for row, cap in enumerate(trial.caps) if cap.is_stated]
    ratios = overall / np.maximum(trial.limits, 1e-9)
    nearest = stated[int(ratios[stated].argmax())]
    cap = trial.caps[nearest]
    return HeldOut(
        server_hours=trial.demand.intervals.hours(counts),
        key=cap.key,
        queue=trial.demand.classes.names[cap.queue],
        value=float(overall[nearest]),
        cap=cap.limit,
        intervals=int(trial.is_judged[stated].any(axis=0).sum()),
        intervals_over=int(_is_over(trial, tally).any(axis=0).sum()),
    )


def _fcfs_hours(proposer: TimetableProposer, chosen: Staffed) -> float | None:
    """Return the server-hours under first come, first served, if it can meet the caps."""
    fcfs = proposer.fcfs
    if fcfs is None:
        return None
    if fcfs.rule == chosen.rule:
        fcfs = chosen
    elif not proposer.surrogate.score(fcfs).feasible:
        return None
    return proposer.demand.intervals.hours(fcfs.servers)


def _closing_notes(customers: Customers, counts: Ints, intervals: Intervals) -> Iterator[str]:
    """Yield a note on those who came in open hours, and waited through a closed spell."""
    came = intervals.numbers(customers.arrival)
    began = intervals.numbers(customers.start)
    is_closed = counts[np.arange(began.max() + 1) % intervals.size] == 0
    closed_so_far = np.cumsum(is_closed)
    was_left = ~is_closed[came] & (closed_so_far[began] > closed_so_far[came])
    is_served = ~np.isnan(customers.end)
    was_left &= is_served
    if was_left.any():
        waits = customers.start - customers.arrival
        of_waiting = share(float(waits[was_left].sum() / waits[is_served].sum()), 2)
        yield (
            f"In the replay, {share(float(was_left.mean()), 2)} still wait at closing time, and "
            f"count as waiting until it opens again. That makes {of_waiting} of the advised mean "
            "wait, so have someone stay to clear the line."
        )


def _held_out_note(held_out: HeldOut, intervals: Intervals, unit: str) -> str:
    figure = _figure_text(held_out.key, held_out.value, unit)
    cap = _figure_text(held_out.key, held_out.cap, unit)
    return (
        f"Designed on the log's first half alone, it has {hours_text(held_out.server_hours)} "
        f"{intervals.hours_in_words}. On the second half that gives {figure} against the "
        f"{held_out.key} of {cap} at {held_out.queue!r}, and {held_out.intervals_over} of "
        f"{counted(held_out.intervals, intervals.interval_in_words)} are over a cap."
    )


def _burst_note(proposer: TimetableProposer, findings: TimetableFindings) -> str:
    """Return a note on the bursts that came only once, which names the largest."""
    bursts = proposer.pattern.bursts
    index = proposer.pattern.interval_of(bursts[0])
    intervals = findings.intervals
    figure = _figure_text(findings.key, findings.figure[index], proposer.base.time_unit)
    return (
        f"The log has {counted(len(bursts), 'burst')} that no like day has. A burst may come at "
        "any hour, so it counts only overall. The largest is in the "
        f"{intervals.interval_in_words} from {intervals.label(index)}, where the replay with it "
        f"gives {figure} against the {findings.key}."
    )


def _notes(proposer: TimetableProposer, findings: TimetableFindings) -> Iterator[str]:
    """Yield how the timetable does on days that it has not seen, and what it takes as given."""
    demand = proposer.demand
    intervals = demand.intervals
    if findings.held_out:
        yield _held_out_note(findings.held_out, intervals, proposer.base.time_unit)
    if proposer.base.log is not None:
        margin = float(np.average(proposer.pattern.margins, weights=demand.load))
        yield f"It allows for {share(margin, 2)} more traffic, as the log's own spread calls for."
        if proposer.pattern.bursts:
            yield _burst_note(proposer, findings)
    losers = [cap.queue for cap in loss_caps(demand.classes, proposer.surrogate.scorer)]
    if losers:
        names = listed([demand.classes.names[queue] for queue in losers])
        yield f"The loss at {names} is held to today's. A max_loss there may allow fewer hours."
    if demand.empty_days and intervals.has_days:
        days = counted(demand.empty_days, "day")
        yield f"Nobody came on {days} of the log. The hours, today's too, are for the other days."
    if demand.replay.timetable is None and not demand.needs_a_server.all():
        yield "Today's servers are counted only for the hours in which anyone comes."
    after_hours = float(demand.arrivals[~demand.is_open].sum() / demand.arrivals.sum())
    if after_hours:
        yield (
            f"Hours that are closed today stay closed. The {share(after_hours, 2)} who come then "
            "count only in the overall figures."
        )


def _obstacle(proposer: TimetableProposer, outcome: Outcome[Staffed]) -> str:
    """Return a clause on what stands in the way, if no number of servers meets the caps overall."""
    if outcome.evidence(outcome.chosen).score.meets_the_goal:
        return ""
    surrogate = proposer.surrogate
    plenty = proposer.with_plenty(outcome.chosen.rule)
    score = surrogate.score(plenty)
    if score.meets_the_goal:
        return ""
    violations = surrogate.scorer.violations(surrogate.system(plenty), score.figures)
    return obstacle(proposer.model(plenty), violations, surrogate.scorer, max(plenty.counts))


def _doubts(proposer: TimetableProposer, findings: TimetableFindings) -> Iterator[Caveat]:
    """Yield a doubt if the log's first half was a poor guide to its second."""
    held_out = findings.held_out
    seems_enough = not (findings.violations or findings.obstacle)
    if seems_enough and held_out and held_out.value > held_out.cap:
        unit = proposer.base.time_unit
        figure = _figure_text(held_out.key, held_out.value, unit)
        cap = _figure_text(held_out.key, held_out.cap, unit)
        yield Caveat(
            "doubt",
            f"a timetable for the log's first half breaks {held_out.key} at {held_out.queue!r} in "
            f"its second, with {figure} against {cap}, so next month may need more too "
            "(load_margin allows for growth)",
        )


def _unseen_hours(demand: Demand) -> Iterator[Caveat]:
    """Yield a doubt if a fitted timetable has many of its hours where the log shows nobody."""
    if demand.replay.timetable is None or demand.is_declared:
        return
    intervals = demand.intervals
    unseen = intervals.hours(demand.servers_today[~demand.rates.any(axis=0)])
    if unseen > _MUCH_UNSEEN * intervals.hours(demand.servers_today):
        yield Caveat(
            "doubt",
            f"{hours_text(unseen)} of today's {intervals.hours_in_words} are a guess for "
            "times at which the log shows nobody, so any saving may not be real",
        )


def _warnings(proposer: TimetableProposer, outcome: Outcome[Staffed]) -> Iterator[str]:
    """Yield remarks on options that were not used, a search cut short, and classes with no log."""
    demand = proposer.demand
    if outcome.options.trials or outcome.options.sampler:
        yield Note("A timetable is solved for and not sampled, so it takes no `trials`.")
    if proposer.is_cut_short:
        yield doubt("run", "The time limit ended the search, so fewer server-hours may do.")
    is_unlogged = demand.classes.active & ~demand.classes.sources.logged
    if is_unlogged.any():
        names = [demand.classes.names[index] for index in np.flatnonzero(is_unlogged)]
        yield doubt(
            "keys",
            f"The log does not feed {listed(names)}, whose traffic is the same at every hour.",
        )


def timetable_report(proposer: TimetableProposer, outcome: Outcome[Staffed]) -> Report:
    """Return the chosen timetable beside today's and Erlang C's, interval by interval."""
    chosen = outcome.chosen
    demand = proposer.demand
    trial = proposer.log_trial
    unit = proposer.base.time_unit
    stakes = demand.classes.stakes
    customers = trial.customers(chosen.servers, chosen.rule)
    advised = trial.tally_of(customers)
    by_interval = proposer.trials[0]
    key = next(key for key in _SHOWN_KEYS if key in stakes.capped)
    findings = TimetableFindings(
        intervals=demand.intervals,
        servers=chosen.servers,
        servers_before=demand.servers_today,
        is_new=not proposer.keeps_the_servers(chosen),
        erlang_c_servers=proposer.erlang_counts,
        load=demand.load,
        key=key,
        figure=_pooled(trial, advised, key),
        figure_before=_pooled(trial, _as_today(trial), key),
        cap=float(getattr(stakes, key)[stakes.capped[key]].min()),
        violations=_violations(by_interval, by_interval.tally(chosen.servers, chosen.rule), unit),
        violations_before=_violations(by_interval, _as_today(by_interval), unit),
        shrinkage=proposer.base.goal.shrinkage,
        fcfs_hours=_fcfs_hours(proposer, chosen),
        held_out=_held_out(proposer, chosen),
        obstacle=_obstacle(proposer, outcome),
    )
    closing_notes = _closing_notes(customers, chosen.servers, demand.intervals)
    return Report(
        warnings=list(_warnings(proposer, outcome)),
        notes=[*_notes(proposer, findings), *closing_notes],
        caveats=[*_doubts(proposer, findings), *_unseen_hours(demand)],
        timetable=findings,
    )
