"""What a goal asks of a timetable: its repeat and its intervals. What cannot be had is refused."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polopt.advice.scoring.score import Scorer
from polopt.arrays.logs import Timetable
from polopt.runtime.digits import number
from polopt.runtime.errors import ModelError, located
from polopt.runtime.units import ratio, time_unit
from polopt.search.timetables.demand import Demand, with_replay, with_rows
from polopt.search.timetables.parameters import TIMETABLE
from polopt.system.decisions import FORMS
from polopt.system.intervals import Intervals, is_multiple
from polopt.system.priority import PrioritySystem
from polopt.system.repeats import PlacedRepeat, repeat_length
from polopt.system.replays import log_of

_COMPANIONS = frozenset({"timetable", "order", "policy", *FORMS.values()})
_DAYS_FOR_A_WEEK = 14
# This share of the customers must come in intervals that the log covers twice.
_SEEN_TWICE = 0.9


def _check_goal(model: PrioritySystem, scorer: Scorer) -> None:
    """Refuse a goal that a timetable cannot answer."""
    strangers = sorted(set(model.decisions()) - _COMPANIONS)
    if strangers:
        raise ModelError(
            f"key 'vary': timetable goes with order and policy, and not with {strangers[0]}"
        )
    if len(scorer.objectives) > 1:
        raise ModelError("key 'objective': a timetable has the fewest server-hours, and no front")
    if model.goal.method:
        raise ModelError("key 'method': no formula covers a timetable")
    if model.goal.named_form == "mix":
        raise ModelError(
            "key 'form': a mix is not chosen with a timetable; slopes, which are "
            '"accumulating", do as much'
        )
    if not model.to_arrays().stakes.capped:
        raise ModelError(
            "key 'vary': a timetable needs a cap to meet; give a queue a max_wait, a max_loss, or "
            "a deadline with a max_late"
        )


def _hour(model: PrioritySystem) -> float | None:
    """Return the length of an hour in the model's unit, if that is known. No unit is a second."""
    unit = time_unit(model.time_unit or "s")
    return ratio("h", unit) if unit else None


def _intervals(model: PrioritySystem, repeat: str | float) -> Intervals:
    """Return the intervals into which the goal cuts a repeat, which are hours by default."""
    hour = _hour(model)
    interval = model.goal.interval or hour
    if interval is None or (hour is None and isinstance(repeat, str)):
        raise ModelError(
            'a timetable by the hour needs the model\'s time_unit, such as "s"; or else give '
            "'interval' and 'repeat' as lengths"
        )
    length = repeat_length(repeat, model.time_unit)
    whole = number(length, unit=model.time_unit)
    if not is_multiple(length, interval):
        part = number(interval, unit=model.time_unit)
        raise ModelError(f"key 'interval': {part} does not divide the repeat of {whole} evenly")
    size = round(length / interval)
    if size > TIMETABLE.most_intervals:
        raise ModelError(
            f"key 'interval': it cuts the repeat of {whole} into {size:,} intervals, and the most "
            f"is {TIMETABLE.most_intervals:,}; it counts in the model's unit of time"
        )
    return Intervals(repeat, length, size, hour)


def _folded(model: PrioritySystem, repeat: str | float) -> Demand:
    """Return the model's traffic and today's servers on the clock of this repeat."""
    intervals = _intervals(model, repeat)
    log = log_of(model)
    classes = model.to_arrays()
    replay = classes.sources.replay
    assert log is not None
    assert replay is not None
    placed = PlacedRepeat.of(log, repeat, model.time_unit)
    rows = np.arange(len(replay.arrival))
    moved = with_rows(replay, rows, placed.position(replay.arrival), replay.service)
    moved = replace(moved, start=replay.start + float(placed.instants(np.zeros(1))[0]))
    if replay.timetable:
        # An hour comes twice when the clocks go back, and its last row then holds.
        times = np.maximum.accumulate(placed.position(replay.timetable.times))
        is_last = np.append(np.diff(times) > 0, True)
        moved = replace(
            moved, timetable=Timetable(times[is_last], replay.timetable.counts[is_last])
        )
    return Demand(with_replay(classes, moved), intervals, is_declared=model.repeat is not None)


def _default_demand(model: PrioritySystem) -> Demand:
    """Return the demand by the week if the log has two, and otherwise by the day."""
    interval = model.goal.interval
    hour = _hour(model)
    if interval and hour and not is_multiple(24 * hour, interval):
        return _folded(model, "week")
    by_day = _folded(model, "day")
    if by_day.days_spanned < _DAYS_FOR_A_WEEK:
        return by_day
    by_week = _folded(model, "week")
    return by_week if by_week.share_seen(2) >= _SEEN_TWICE else by_day


def _check_length(demand: Demand, model: PrioritySystem) -> None:
    """Refuse a log that cannot tell a pattern from chance, or a repeat that the profile lacks."""
    intervals = demand.intervals
    if model.profile is not None and model.repeat is not None:
        if not is_multiple(repeat_length(model.repeat, model.time_unit), intervals.length):
            raise ModelError(
                "key 'repeat': it must be the repeat of the model's profile, or divide that evenly"
            )
    elif demand.share_seen(2) < _SEEN_TWICE:
        span = float(np.ptp(demand.replay.arrival))
        name = intervals.repeat_in_words
        shorter = 'repeat = "day"' if name == "week" else "a shorter repeat"
        raise ModelError(
            f"key 'repeat': the log is too short for a timetable by the {name}. It covers "
            f"{span / intervals.length:.2g} of a {name}, and it takes two to tell the pattern from "
            f'chance; give a longer log, or {shorter}, or vary "servers"'
        )
    if not demand.needs_a_server.any():
        raise ModelError("key 'vary': nobody comes while today's timetable has anyone on duty")


def demand_for(model: PrioritySystem, scorer: Scorer) -> Demand:
    """Return the model's traffic, folded onto the intervals that its goal asks for."""
    with located("[optimize]"):
        _check_goal(model, scorer)
        repeat = model.goal.repeat or model.repeat
        demand = _default_demand(model) if repeat is None else _folded(model, repeat)
        _check_length(demand, model)
    return demand
