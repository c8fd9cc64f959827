import heapq

import numpy as np
import pandas as pd
import pytest

import polopt
from polopt.api.arguments import remarks_on


def calls(start, zone):
    """Twenty hours on 3 servers, as local stamps, with the true waits."""
    rng = np.random.default_rng(2)
    arrivals = np.sort(rng.choice(20 * 3600, 1300, replace=False))
    services = np.ceil(rng.exponential(130, len(arrivals)))
    free, starts = [0.0] * 3, []
    for arrival, service in zip(arrivals, services, strict=True):
        starts.append(max(arrival, heapq.heappop(free)))
        heapq.heappush(free, starts[-1] + service)
    seconds = {"arrival": arrivals, "start": np.array(starts), "end": starts + services}
    origin = pd.Timestamp(start, tz=zone)
    stamps = pd.DataFrame({key: origin + pd.to_timedelta(at, "s") for key, at in seconds.items()})
    return stamps, starts - arrivals


def written(write, stamps, form="%Y-%m-%d %H:%M:%S"):
    return write(stamps.to_csv(index=False, date_format=form), "calls.csv")


@pytest.mark.parametrize(
    ("start", "zone", "change"),
    [
        ("2024-10-26 12:00", "Europe/Berlin", "back on 2024-10-27"),
        ("2024-03-30 12:00", "Europe/Berlin", "forward on 2024-03-31"),
        ("2023-11-04 12:00", "America/Chicago", "back on 2023-11-05"),
        ("2024-10-05 12:00", "Australia/Sydney", "forward on 2024-10-06"),
    ],
)
@pytest.mark.parametrize("order", ["by arrival", "newest end first"])
def test_a_change_of_the_clocks_is_asked_about_and_the_zone_resolves_it(
    write, start, zone, change, order
):
    stamps, waits = calls(start, zone)
    if order != "by arrival":
        stamps = stamps.sort_values("end", ascending=False)
    path = written(write, stamps)
    with pytest.raises(polopt.ModelError, match=f"clocks seem to go {change}.*--zone"):
        polopt.import_file(path)
    imported = polopt.import_file(path, zone=zone)
    assert imported.model.log.wait.tolist() == waits.tolist()
    assert (imported.total["wait"], imported.warnings) == (pytest.approx(waits.mean()), ())


def test_with_no_order_to_go_by_the_hour_is_shared_and_a_model_file_only_warns(write):
    stamps, _ = calls("2024-10-26 12:00", "Europe/Berlin")
    table = pd.DataFrame({"arrival": stamps.arrival, "service": 100}).sample(frac=1, random_state=0)
    written(write, table)
    model = polopt.load(write('time_unit = "s"\nlog = "calls.csv"\n[[queue]]'))
    assert 'zone = "Europe/Berlin"' in " ".join(remarks_on(model))
    log = '{ file = "calls.csv", zone = "Europe/Berlin" }'
    model = polopt.load(write(f'time_unit = "s"\nlog = {log}\n[[queue]]'))
    assert "shared between the two" in " ".join(remarks_on(model))
    assert np.diff(model.log.arrival).max() < 900


def test_steady_clocks_raise_no_question_and_a_wrong_zone_is_told(write):
    stamps, waits = calls("2024-10-26 12:00", "UTC")
    imported = polopt.import_file(written(write, stamps))
    assert (imported.total["wait"], imported.warnings) == (pytest.approx(waits.mean()), ())
    path = written(write, calls("2024-03-30 12:00", "UTC")[0])
    assert "skipped that hour" in " ".join(polopt.import_file(path, zone="berlin").warnings)
    with pytest.raises(polopt.ModelError, match="did you mean 'Europe/Berlin'"):
        polopt.import_file(path, zone="Europe/Berln")


def test_stamps_may_name_their_zone(write, log_of):
    form = "%Y-%m-%d %H:%M:%S %Z"
    stamps, waits = calls("2024-04-06 12:00", "Australia/Sydney")
    assert log_of(written(write, stamps, form)).wait.tolist() == waits.tolist()
    path = written(write, calls("2024-04-06 12:00", "Asia/Kolkata")[0], form)
    assert log_of(path).wait.tolist() == waits.tolist()
    path = written(write, calls("2024-10-26 12:00", "Europe/Dublin")[0], form)
    with pytest.raises(polopt.ModelError, match=r"'IST' is unknown.*--zone"):
        polopt.import_file(path)
    assert log_of(path, zone="Europe/Dublin").wait.tolist() == waits.tolist()


@pytest.mark.parametrize("first_day", ["2024-03-29", "2024-10-25"])
def test_a_daily_timetable_follows_the_wall_clock_through_a_change(write, tmp_path, first_day):
    """One call comes at 07:00 each day, and waits an hour for the shift."""
    days = pd.date_range(f"{first_day} 07:00", periods=5).tz_localize("Europe/Berlin")
    keys = {"servers": [["08:00", 1], ["17:00", 0]], "queues": [{}], "time_unit": "min"}
    model = polopt.PrioritySystem(log=pd.DataFrame({"arrival": days, "service": 5}), **keys)
    assert polopt.evaluate(model).wait[0] == pytest.approx(60)
    polopt.save(model, tmp_path / "saved.toml")
    assert polopt.evaluate(polopt.load(tmp_path / "saved.toml")).wait[0] == pytest.approx(60)

    write("arrival,service\n" + "".join(f"{day.timestamp():.0f},5\n" for day in days), "unix.csv")
    text = 'kind = "priority"\ntime_unit = "min"\nservers = [[08:00:00, 1], [17:00:00, 0]]\n'
    log = 'log = { file = "unix.csv", zone = "Europe/Berlin" }\n[[queue]]'
    assert polopt.evaluate(polopt.load(write(text + log))).wait[0] == pytest.approx(60)
