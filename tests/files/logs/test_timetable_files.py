"""A timetable in any spelling must give the waits of the same one written out in plain numbers."""

import numpy as np
import pandas as pd
import pytest

import polopt

START = pd.Timestamp("2024-03-13")  # a Wednesday
RNG = np.random.default_rng(0)
SECONDS = np.sort(RNG.integers(30, 3 * 86_400, 900))
SERVICES = RNG.integers(1, 1200, len(SECONDS))
SHIFTS = [(24 * day + hour, n) for day in range(4) for hour, n in ((0, 2), (8, 5), (16, 3))]


def waits_under(shifts):
    log = {"arrival": SECONDS, "service": SERVICES}
    servers = [[3600 * hour, count] for hour, count in shifts]
    return polopt.evaluate(polopt.PrioritySystem(log=log, servers=servers, queues=[{}])).wait[0]


def local(seconds):
    return START + pd.Timedelta(seconds=seconds)


def unix(seconds):
    return int(local(seconds).timestamp())


@pytest.fixture
def load(write):
    def with_timetable(timetable, stamp=local, keys=""):
        rows = [f"{stamp(at)},{service}" for at, service in zip(SECONDS, SERVICES, strict=True)]
        write("\n".join(["timestamp,service (s)", *rows]), "log.csv")
        write(timetable, "rota.csv")
        files = 'log = "log.csv"\nservers = "rota.csv"'
        return polopt.load(write(f'kind = "priority"\ntime_unit = "s"\n{files}\n{keys}\n[[queue]]'))

    return with_timetable


def spelled(heading, spell, shifts=SHIFTS):
    return "\n".join([heading, *(f"{spell(3600 * hour)},{count}" for hour, count in shifts)])


DAILY = "time,servers\n00:00:00,2\n08:00:00,5\n16:00:00,3"


@pytest.mark.parametrize(
    ("timetable", "stamp"),
    [
        (spelled("time,servers", local), local),
        (spelled("From,Full time staff", local), local),
        (spelled("time,servers", local, SHIFTS[::-1]), local),
        (spelled(",time,servers", lambda at: f"{at // 28_800},{local(at)}"), local),
        (spelled("date,time,agents", lambda at: f"{local(at):%Y-%m-%d,%H:%M}"), local),
        (spelled("date,hour,agents", lambda at: f"{local(at):%d.%m.%Y},{local(at).hour}"), local),
        (spelled("time,servers", lambda at: f"{45364 + at / 86_400:.10f}"), local),
        (spelled("time,servers", unix), local),
        (spelled("time,servers", lambda at: 1000 * unix(at)), lambda at: 1000 * unix(at)),
        (spelled("time,servers", lambda at: 1000 * unix(at)), unix),
        (spelled("time,servers", local), unix),
        (spelled("time,servers", local), lambda at: f"{local(at)}-04:00"),
        (spelled("time,servers", lambda at: f"{local(at)}+05:30"), local),
        (
            spelled("time,servers", lambda at: f"{local(at + 14_400)}Z"),
            lambda at: f"{local(at)} EDT",
        ),
        (spelled("time,servers", lambda at: f"{local(at):%a %H:%M}"), local),
        (spelled("day,from,agents", lambda at: f"{local(at):%A,%I:%M %p}"), local),
        (DAILY, local),
        (DAILY, int),
        (DAILY, unix),
        (DAILY, lambda at: f"{local(at)}+11:00"),
        ("staff,from\n5,8:00\n3,16:00\n2,24:00", local),
        ("start,end,agents,cost\n00:00,24:00,2,7\n08:00,16:00,2,9\n08:00,00:00,1,4", local),
        ("shift,agents\n16:00-08:00,2\n08:00-16:00,5\n4:00 pm - 12:00 am,1", local),
    ],
)
def test_a_timetable_is_put_on_its_logs_clock_and_stays_so_when_saved(
    load, tmp_path, timetable, stamp
):
    model = load(timetable, stamp)
    expected = waits_under(SHIFTS)
    assert expected > 30
    assert polopt.evaluate(model).wait[0] == pytest.approx(expected)
    polopt.save(model, tmp_path / "copy" / "model.toml")
    assert polopt.evaluate(polopt.load(tmp_path / "copy/model.toml")).wait[0] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("timetable", "keys"),
    [
        ("time,servers\n0,2\n28800,5\n57600,3", 'repeat = "day"'),
        ("hour,servers\n0,2\n8,5\n16,3", 'repeat = "24 h"'),
        (spelled("time,servers", lambda at: local(at - 40 * 86_400), SHIFTS[:3]), 'repeat = "day"'),
        (DAILY, 'repeat = "week"'),
    ],
)
def test_a_timetable_repeats_from_midnight(load, timetable, keys):
    assert polopt.evaluate(load(timetable, keys=keys)).wait[0] == pytest.approx(waits_under(SHIFTS))


def test_a_week_counts_from_monday_and_its_last_count_holds_until_its_first(load):
    model = load("hour,servers\n72,5\n96,3", keys='repeat = "week"')
    assert polopt.evaluate(model).wait[0] == pytest.approx(waits_under([(0, 3), (24, 5), (48, 3)]))


def test_a_backlog_is_worked_off_on_later_days_and_more_traffic_keeps_the_shifts():
    log = {"arrival": [0, 0, 0, 1], "service": [2, 2, 2, 2]}
    model = polopt.PrioritySystem(log=log, servers=[[8, 1], [10, 0]], repeat=24, queues=[{}])
    assert polopt.evaluate(model).wait[0] == (8 + 32 + 56 + 79) / 4
    assert polopt.evaluate(model.scaled(2)).wait[0] == (8 + 31 + 54 + 76) / 4


@pytest.mark.parametrize(
    ("timetable", "words"),
    [
        (
            spelled("time,servers", lambda at: local(at - 366 * 86_400)),
            "not meet the log.*2023-03-13",
        ),
        (spelled("time,servers", lambda at: local(at + 365 * 86_400)), "does not meet the log"),
        (spelled("time,servers", lambda at: unix(at - 366 * 86_400)), "does not meet the log"),
        ("time,servers\n08:00,2\n08:00,3", "row 3: an earlier row gives another value"),
        ("time,servers\n08:00,2\n09:00,", "row 3: a time or a value is missing"),
        ("time,early,late\n08:00,2,4\n16:00,5,1", 'column = "early"'),
        ("time,servers\n08:00,2\n09:00,3\nnoon,3", "row 4: 'noon' is no time"),
    ],
)
def test_a_timetable_that_cannot_be_placed_is_refused_with_the_cause(load, timetable, words):
    with pytest.raises(polopt.ModelError, match=f"key 'servers': .*{words}"):
        load(timetable)


def test_what_was_read_rightly_before_still_is_and_a_gap_is_told(load):
    grown = load("time,servers\n2023-01-01 00:00,2\n2023-06-01 00:00,4")
    assert polopt.evaluate(grown).wait[0] == pytest.approx(waits_under([(0, 4)]))
    from_first_arrival = load("time,servers\n0,2\n28800,5")
    first = SECONDS[0] / 3600
    result = polopt.evaluate(from_first_arrival)
    assert result.wait[0] == pytest.approx(waits_under([(first, 2), (first + 8, 5)]))
    assert "If it starts over, set `repeat`" in " ".join(result.warnings)


def test_times_of_day_stay_daily_when_the_repeat_becomes_a_week(load):
    weekly = load(DAILY).replace(repeat="week")
    assert len(weekly.servers) == 21
    assert polopt.evaluate(weekly).wait[0] == pytest.approx(waits_under(SHIFTS))
