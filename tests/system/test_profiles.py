import heapq

import numpy as np
import pytest

import polopt
from polopt.system.replays import log_of, with_drawn_log

RUSH = [[0, 0.5], [6, 3], [9, 0], [12, 1]]


def by_the_hour(*queues, **keys):
    keys = {"time_unit": "h", "repeat": "day", "profile": RUSH} | keys
    return polopt.PrioritySystem(queues=queues or [{"rate": 10, "service": 0.5}], **keys)


def factor_at(hours):
    times, factors = np.array(RUSH).T
    return factors[np.searchsorted(times, hours % 24, side="right") - 1]


@pytest.mark.parametrize(
    ("keys", "survival"),
    [
        ({}, lambda age: np.exp(-2 * age)),
        ({"service_scv": 0}, lambda age: age < 0.5),
        ({"service_scv": 0.5, "arrival_scv": 0.3}, lambda age: np.exp(-4 * age) * (1 + 4 * age)),
        ({"service": [0.1, 2]}, lambda age: (age < 0.1) / 2 + (age < 2) / 2),
        ({"rate": 4, "batch": 2.5, "batch_dist": "geometric"}, lambda age: np.exp(-2 * age)),
    ],
)
def test_with_servers_to_spare_the_number_in_service_is_that_of_mt_g_infinity(keys, survival):
    """m(t) is the integral of rate(t - u) P(S > u): Eick, Massey and Whitt (1993), theorem 1."""
    model = by_the_hour({"rate": 10, "service": 0.5} | keys, servers=200)
    rows = polopt.simulate(model, 100_000, records=10**6).records
    starts = np.sort(rows.arrival + rows.wait)
    ends = np.sort(rows.arrival + rows.wait + rows.service)
    ages = np.arange(0.0005, 12, 0.001)
    for hour in (3, 6.25, 8.9, 9.4, 12.5):
        instants = np.arange(24 + hour, starts[-1], 24)
        busy = np.searchsorted(starts, instants) - np.searchsorted(ends, instants)
        expected = 10 * 0.001 * factor_at(hour - ages) @ survival(ages)
        assert busy.mean() == pytest.approx(expected, abs=4 * busy.std() / len(busy) ** 0.5)


def plain_event_list(days, on_duty, patience):
    """Thinned Poisson arrivals on a daily timetable, first come first served."""
    rng = np.random.default_rng(5)
    arrivals = np.sort(rng.uniform(0, 24 * days, rng.poisson(30 * 24 * days)))
    arrivals = arrivals[3 * rng.random(len(arrivals)) < factor_at(arrivals)]
    ends, waits, last_start = [], [], 0.0
    for arrival in arrivals:
        now, busy = max(arrival, last_start), list(ends)
        while True:
            while busy and busy[0] <= now:
                heapq.heappop(busy)
            if len(busy) < on_duty[int(now) % 24]:
                break
            now = min([*busy[:1], int(now) + 1])
        if now - arrival < rng.exponential(patience):
            ends, last_start = busy, now
            heapq.heappush(ends, now + rng.exponential(0.5))
            waits.append(now - arrival)
    return np.mean(waits), 1 - len(waits) / len(arrivals)


def test_a_timetable_and_patience_under_a_profile_match_a_plain_event_list():
    on_duty = [2] * 6 + [12] * 3 + [0] * 2 + [6] * 13
    servers = [["00:00", 2], ["06:00", 12], ["09:00", 0], ["11:00", 6]]
    result = polopt.evaluate(
        by_the_hour({"rate": 10, "service": 0.5, "patience": 1}, servers=servers)
    )
    wait, loss = plain_event_list(400, on_duty, patience=1)
    assert (result.wait[0], result.loss[0]) == pytest.approx((wait, loss), rel=0.05)
    assert result.queues.wait_ci[0] < 0.03 * wait


def test_a_flat_profile_gives_the_steady_waits_of_classes_and_of_a_ring():
    queues = [
        {"rate": 0.2, "service": 1, "service_scv": 3},
        {"rate": 0.1, "service": 2, "batch": 2},
    ]
    ring = polopt.PollingSystem(queues=[queue | {"switchover": 0.2} for queue in queues])
    for steady in (polopt.PrioritySystem(queues=queues), ring):
        flat = steady.scaled(0.5).replace(profile=[[0, 2]], repeat=1000)
        run = polopt.evaluate(flat).queues
        assert (abs(run.wait - polopt.evaluate(steady).wait) < 2 * run.wait_ci).all()


def test_the_seed_draws_the_log_and_more_traffic_keeps_the_hours():
    model = by_the_hour(servers=16)
    first, again, other = (polopt.simulate(model, 5000, seed).wait[0] for seed in (1, 1, 2))
    assert first == again != other
    busier = log_of(model.scaled(2), customers=50_000)
    hours = busier.arrival % 24
    assert not ((hours >= 9) & (hours < 12)).any()
    assert len(busier) / np.ceil(busier.arrival[-1] / 24) == pytest.approx(2 * 240, rel=0.02)
    table = polopt.sweep(model, {"servers": [14, 18]}, simulate=True, customers=5000)
    assert table.wait[0] > table.wait[1]


def test_a_service_profile_stretches_the_services_of_those_who_come_then():
    model = by_the_hour(service_profile=[["06:00", 2], ["09:00", 1]])
    log = with_drawn_log(model, customers=50_000).log
    in_rush = (log.arrival % 24 >= 6) & (log.arrival % 24 < 9)
    means = [log.service[in_rush].mean(), log.service[~in_rush].mean()]
    assert means == pytest.approx([1, 0.5], rel=0.03)


def test_office_hours_need_far_more_servers_than_their_mean_load():
    jobs = {"rate": 0.01327, "batch": 23, "service": 12.2, "service_scv": 1.56, "deadline": 5}
    days = ("Mon", "Tue", "Wed", "Thu", "Fri")
    hours = [
        [f"{day} {time}", factor] for day in days for time, factor in (("8:00", 3.36), ("18:00", 0))
    ]
    model = polopt.PrioritySystem(
        time_unit="min", profile=hours, servers=23, queues=[jobs | {"max_late": 0.05}]
    )
    assert model.replace(repeat=2 * 7 * 1440).profile.times[-1] == (11 * 24 + 18) * 60
    advice = polopt.optimize(
        model.replace(servers=35, goal={"vary": ["servers"]}), customers=150_000
    )
    assert polopt.evaluate(model).queues.late[0] == pytest.approx(0.32, abs=0.015)
    assert advice.model.servers in (36, 37)
    assert (advice.model.profile, advice.model.log) == (model.profile, None)


@pytest.mark.parametrize("steps", [4, 48])
def test_it_is_saved_as_a_profile_with_its_comments(write, tmp_path, steps):
    rows = [f"{n * 24 // steps}:{n * 1440 // steps % 60:02},{1 + n / 7}" for n in range(steps)]
    write("\n".join(["from,factor", *rows]), "day.csv")
    text = '# ours\nkind = "priority"\ntime_unit = "min"\nprofile = "day.csv"\n'
    model = polopt.load(write(text + "[[queue]]\nrate = 0.1\nservice = 1"))
    assert (model.repeat, list(model.profile)[1]) == ("day", (1440 / steps, 1 + 1 / 7))
    copy = tmp_path / "elsewhere" / "copy.toml"
    polopt.save(model, copy)
    assert polopt.load(copy) == model
    assert copy.read_text().startswith("# ours")
    assert not list(copy.parent.glob("log*"))
    assert polopt.save(model, tmp_path / "sheet.csv") == ["profile"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"repeat": None}, "'profile': it needs a 'repeat'"),
        ({"repeat": "month"}, '"day", "week" or a length'),
        ({"time_unit": ""}, "a day needs a time_unit"),
        ({"time_unit": "slots"}, "need a time_unit such as"),
        ({"profile": [[0, 1], [25, 2]]}, "within the 'repeat', from 0 to 24 h, got 25"),
        ({"profile": [[0, -1]]}, "a factor is a number from 0 up"),
        ({"profile": [[0, 0]]}, "must not all be 0"),
        ({"profile": [1, 2]}, r"a list of \[time, factor\]"),
        ({"profile": []}, r"a list of \[time, factor\]"),
        ({"profile": 3}, r"a list of \[time, factor\]"),
        ({"profile": [["08:00", 1], ["Mon 09:00", 2]]}, r"a list of \[time, factor\]"),
        ({"profile": [[0, 1e6]]}, "one repeat brings"),
        ({"profile": None, "service_profile": RUSH}, "needs a 'profile'"),
        ({"log": {"arrival": [0], "service": [1]}}, "'log' or 'profile', not both"),
        ({"servers": [[0, 1], [30, 2]]}, "'servers': its times must lie within the 'repeat'"),
    ],
)
def test_what_makes_no_profile_is_refused(keys, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.evaluate(by_the_hour(**keys))


def test_what_a_drawn_log_cannot_keep_is_refused_or_told():
    with pytest.raises(polopt.ModelError, match="'window' does not go with a 'profile'"):
        by_the_hour({"rate": 1, "service": 0.1, "window": 2})
    model = by_the_hour({"rate": 1, "service": 0.1}, {"name": "timer", "period": 1, "service": 0.1})
    assert "does not apply to 'timer'" in " ".join(polopt.simulate(model, 2000).warnings)


def test_a_profile_with_more_work_than_its_servers_can_do_is_unstable_from_the_last_class():
    model = by_the_hour({"rate": 1, "service": 0.2}, {"rate": 10, "service": 0.5}, servers=4)
    result = polopt.simulate(model, 20_000)
    assert result.stable.tolist() == [True, False]
    assert "waits grow without end" in " ".join(result.warnings)
