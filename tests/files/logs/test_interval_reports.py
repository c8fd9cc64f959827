import numpy as np
import pandas as pd
import pytest
from helpers import warns

import polopt

STARTS = pd.date_range("2024-03-13 08:00", periods=8, freq="30min")
COUNTS = [30, 60, 90, 90, 0, 60, 30, 15]


def report(heading, row):
    rows = [row(start, count) for start, count in zip(STARTS, COUNTS, strict=True)]
    return "\n".join([heading, *rows])


def by_slot(model, times):
    """The rate, and the work that comes in each unit of time."""
    rates = model.profile.at(times) * sum(queue.rate for queue in model.queues)
    factors = model.service_profile.at(times) if model.service_profile else 1
    return rates, rates * factors * model.queues[0].service


HALF_HOUR = pd.Timedelta("30min")


@pytest.mark.parametrize(
    "content",
    [
        report("Interval,Calls Offered,AHT (s)", lambda t, n: f"{t:%H:%M},{n},240"),
        report("start,count,mean_service_s", lambda t, n: f"{t},{n},240"),
        report("Interval End;Volume;AHT", lambda t, n: f"{t + HALF_HOUR:%H:%M};{n};0:04:00"),
        report("Date,Interval,Contacts,AHT (sec)", lambda t, n: f"{t:%m/%d/%Y,%H%M},{n},240"),
        report("Date,Time,Calls,AHT (s)", lambda t, n: f"45364,{t:%H:%M},{n},240"),
        report("Time,Skill,Calls,AHT (s)", lambda t, n: f"{t:%H:%M},{'aA'[n > 50]},{n},240"),
        report("time,calls,handle time (s)", lambda t, n: f"{t:%I:%M %p},{n},240" if n else ""),
        report(
            "Time,ACD Calls,Aban Calls,Avg ACD Time,Avg ACW Time",
            lambda t, n: f"{t:%I:%M}- {t + HALF_HOUR:%I:%M%p},{n},0,0:03:00,0:01:00",
        ),
        report(
            "StartInterval,EndInterval,Contacts queued,Contacts handled,Total handle time (s)",
            lambda t, n: f"{t}-05:00,{t + HALF_HOUR}-05:00,{n},{n},{240 * n}",
        ),
        "Calls by half hour\n\n"
        + report("Interval,Offered,Avg handle time (s)", lambda t, n: f"{t:%H:%M},{n},240")
        + "\nTotal,375,240",
    ],
)
def test_a_day_in_any_spelling_gives_its_own_rates(write, content):
    imported = polopt.import_file(write(content, "report.csv"))
    model = imported.model
    (queue,) = model.queues
    assert (model.repeat, model.log, queue.service) == ("day", None, 240)
    rates, _ = by_slot(model, 1800 * np.arange(15, 25) + 1.0)
    assert 1800 * rates == pytest.approx([0, *COUNTS, 0], rel=1e-5)
    assert warns(imported, "gives no servers")


def month(seed, busy_days=0.0, slow_afternoons=1.0):
    rng = np.random.default_rng(seed)
    starts = pd.date_range("2024-03-06", periods=28 * 24, freq="h")
    starts = starts[(starts.hour >= 8) & (starts.hour < 18) & (starts.day_of_week < 5)]
    days = np.exp(busy_days * rng.standard_normal(366))[starts.day_of_year]
    counts = rng.poisson(np.where(starts.day_of_week == 0, 200, 100) * days)
    means = np.where(starts.hour >= 13, 3 * slow_afternoons, 3)
    services = rng.gamma(counts, means / counts)
    return pd.DataFrame({"Interval start": starts, "Calls": counts, "AHT (min)": services})


def test_weeks_are_averaged_and_only_what_is_no_chance_is_kept_or_told(tmp_path):
    monday_wednesday_sunday = 60.0 * np.array([9, 57, 153])
    imported = polopt.import_file(month(1), servers=16)
    assert (imported.model.repeat, imported.model.service_profile) == ("week", None)
    assert 60 * by_slot(imported.model, monday_wednesday_sunday)[0] == pytest.approx(
        [200, 100, 0], rel=0.15
    )
    assert imported.warnings == ()

    table = month(2, busy_days=0.2, slow_afternoons=2)
    table.to_excel(tmp_path / "report.xlsx", index=False)
    imported = polopt.import_file(tmp_path / "report.xlsx")
    assert warns(imported, "Like days differ")
    starts = table["Interval start"]
    at_three = table[(starts.dt.day_of_week == 1) & (starts.dt.hour == 15)]
    _, work = by_slot(imported.model, np.array([39 * 60.0]))
    assert 60 * work[0] == pytest.approx(
        (at_three["Calls"] * at_three["AHT (min)"]).mean(), rel=1e-4
    )


def test_the_report_of_a_simulated_centre_gives_back_its_patience_and_its_waits():
    centre = polopt.PrioritySystem(
        time_unit="min",
        profile=[["00:00", 1], ["09:00", 2], ["15:00", 1]],
        servers=[["00:00", 5], ["09:00", 9], ["15:00", 5]],
        queues=[{"rate": 1, "service": 4, "patience": 10}],
    )
    calls = polopt.simulate(centre, 30_000, records=10**6).records
    calls["start"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(calls.arrival // 60, "h")
    calls["wait"] = calls.wait.where(calls.service.notna())
    table = calls.groupby("start").agg(
        offered=("arrival", "size"), answered=("service", "count"),
        aht_minutes=("service", "mean"), asa_minutes=("wait", "mean"),
    )  # fmt: skip
    table["abandoned"] = table.offered - table.answered
    table["agents"] = np.where((table.index.hour >= 9) & (table.index.hour < 15), 9, 5)
    imported = polopt.import_file(table)
    (row,) = imported.queues
    assert imported.model.queues[0].patience == pytest.approx(10, rel=0.15)
    assert row["wait"] == pytest.approx(row["wait_measured"], rel=0.2)
    assert row["loss"] == pytest.approx(row["loss_measured"], rel=0.25)
    unstaffed = polopt.import_file(table.drop(columns="agents")).model
    assert unstaffed.queues[0].max_loss == pytest.approx(row["loss_measured"], rel=1e-5)
    assert list(imported.model.servers)[:3] == [(0, 5), (540, 9), (900, 5)]


def test_queues_share_a_profile_and_where_keeps_one(write, polopt_command):
    rows = [
        f"{t:%H:%M},sales,{10 * n},200\n{t:%H:%M},help,{1000 - 10 * n},100"
        for t, n in zip(STARTS, COUNTS, strict=True)
    ]
    write("\n".join(["Interval,Skill,Anrufe,Dauer (s)", *rows]), "report.csv")
    options = ("report.csv", "-o", "model.toml", "--columns", "count=Anrufe,service=4", "--json")
    both = polopt_command("import", *options).json
    assert [(row["name"], row["service"]) for row in both["queues"]] == [
        ("help", 100),
        ("sales", 200),
    ]
    assert "all follow one profile" in " ".join(both["warnings"])
    one = polopt_command("import", *options, "--where", "Skill=sales").json
    assert [row["customers"] for row in one["queues"]] == [10 * sum(COUNTS)]
    assert polopt_command("evaluate", "model.toml").status == 0


def test_a_sheet_and_a_log_are_no_reports(write, polopt_command):
    write("name,count,rate,mean service\na,3,0.1,1\nb,2,0.1,1", "sheet.csv")
    assert len(polopt_command("evaluate", "sheet.csv", "--json").json["queues"]) == 5
    rows = [f"2024-03-13 08:{n:02}:07,{n % 3 + 1},{20 + n}" for n in range(30)]
    log = write("\n".join(["arrival,requests,duration (s)", *rows]), "log.csv")
    assert len(polopt.import_file(log, servers=1).model.log) == 30


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("date,calls,AHT (s)\n2024-03-13,500,200\n2024-03-14,600,210", "whole days"),
        ("time,calls,AHT (s)\n08:00,50,200\n08:07,60,200\n08:14,9,200", "not even intervals"),
        ("time,calls,AHT\n08:00,50,3.5\n08:30,60,4", '--unit "min"'),
        ("time,calls,AHT (s)\n08:00,50,200\n08:30,-6,200", "row 3: 'calls' cannot be -6"),
        ("time,calls,AHT (s)\n08:00,50,0\n08:30,60,", "no row has both"),
        ("time,calls,AHT (s)\n08:00,50,200\n08:30,60,200\n08:00,40,210", "column of dates"),
    ],
)
def test_a_report_that_shows_no_load_by_the_hour_is_refused(write, content, words):
    with pytest.raises(polopt.ModelError, match=f"report.csv: .*{words}"):
        polopt.import_file(write(content, "report.csv"))
