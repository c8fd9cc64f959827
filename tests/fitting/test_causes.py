"""Import says why customers waited, fits the plainest account, and tells what no model has."""

import numpy as np
import pandas as pd
import pytest
from helpers import warns
from matplotlib.figure import Figure
from true_logs import true_log

import polopt


def jobs(load, **keys):
    return {"rate": load / 100, "service": 100, **keys}


def uniform(low, high):
    return lambda rng: rng.uniform(low, high)


def late_share(model, deadline):
    model = model.replace_queues({name: {"deadline": deadline} for name in model.names})
    return polopt.simulate(model, 20_000).columns["late"]


def misfits(log):
    return " ".join(polopt.import_file(log).model.fit.misfits)


def test_the_causes_of_a_small_log_by_hand():
    """One server works from 0 to 30 and from 1,000 on. Three wait for it to open."""
    arrival = [0, 5, 15, 900, 950, 990]
    start = np.array([0, 10, 20, 1000, 1010, 1020])
    log = pd.DataFrame({"arrival": arrival, "wait": start - arrival, "service": 10})
    imported = polopt.import_file(log)
    expected = {"busy": 40, "off_duty": 160, "held": 0, "delay": 0, "unexplained": 0}
    assert imported.to_dict()["causes"] == pytest.approx(
        {cause: time / 200 for cause, time in expected.items()}, abs=1e-3
    )
    assert str(imported).startswith("80% of the waiting was done with nobody on duty")
    assert "no number of servers in the same hours can remove 80%" in imported.lead
    assert imported.total["wait_p90_measured"] == 80


def test_a_delay_on_idle_servers_leads_the_answer_and_no_server_removes_it():
    log = true_log({"job": jobs(1, delay=uniform(20, 60))}, 40, rows=1500, digits=0)
    imported = polopt.import_file(log.drop(columns="server"))
    assert imported.causes["delay"] == pytest.approx(1, abs=0.01)
    assert imported.lead.startswith("More servers will not help.")
    assert "a delay of 20 to 60" in imported.lead
    assert imported.model.wrap_up == 0
    assert imported.model.fit.misfits == ()
    late = (log.wait > 30).mean()
    assert late_share(imported.model.with_servers(99), 30) == pytest.approx(late, abs=0.02)
    total = imported.total
    assert total["wait_p90_measured"] == log.wait.quantile(0.9)
    assert total["wait_p90"] == pytest.approx(total["wait_p90_measured"], rel=0.03)


def test_cold_starts_of_one_class_keep_their_late_share_beside_very_long_services():
    def cold_or_warm(rng):
        return 45 if rng.random() < 0.45 else 2

    classes = {
        "long": {"rate": 0.003, "service": 20_000, "delay": cold_or_warm},
        "short": jobs(0.3),
    }
    log = true_log(classes, 120, rows=1500, digits=0)
    model = polopt.import_file(log).model
    late = (log.wait > 30).groupby(log.queue).mean()
    assert late_share(model, 30) == pytest.approx(late.to_numpy(), abs=0.02)
    assert model.queues[1].delay is None


@pytest.mark.parametrize("with_names", [True, False])
def test_a_delay_is_told_from_queueing_a_pause_a_cap_and_patience(with_names):
    def exponential(rng):
        return rng.exponential(40)

    classes = {
        "a": jobs(1.5, delay=exponential, cap=2, patience=600),
        "b": jobs(2, delay=exponential),
    }
    keys = {"pause": 10, "by_priority": True, "digits": 1}
    log = true_log(classes, 5, **keys)
    imported = polopt.import_file(log if with_names else log.drop(columns="server"))
    model = imported.model
    assert model.servers == 5
    assert model.wrap_up == pytest.approx(10)
    assert [queue.max_servers for queue in model.queues] == [2, None]
    assert [queue.delay.mean for queue in model.queues] == pytest.approx([40, 40], rel=0.1)
    assert sum(imported.causes.values()) == pytest.approx(1)
    assert imported.causes["delay"] == pytest.approx(40 / log.wait.mean(), rel=0.1)
    assert imported.causes["unexplained"] < 0.01
    with_seven = true_log(classes, 7, **keys).dropna().groupby("queue").wait.mean()
    predicted = polopt.simulate(model.with_servers(7), 20_000).wait
    assert predicted == pytest.approx(with_seven.to_numpy(), rel=0.15)


@pytest.mark.parametrize("counts", [[4, 2, 4], [4, 4, 0]])
def test_shifts_are_no_delay(counts):
    log = true_log({"a": jobs(1.8)}, 4, on_duty=counts, rows=1500).drop(columns="server")
    imported = polopt.import_file(log)
    assert imported.model.queues[0].delay is None
    assert imported.model.servers.peak == 4
    assert imported.model.fit.misfits == ()
    assert (imported.causes["off_duty"] > 0.3) == (0 in counts)


def test_a_delay_is_found_beside_shifts():
    log = true_log({"a": jobs(1.8, delay=uniform(20, 40))}, 4, on_duty=[4, 2, 4], rows=2000)
    model = polopt.import_file(log).model
    assert model.servers.peak == 4
    assert model.queues[0].delay.mean == pytest.approx(30, rel=0.1)


def test_a_delay_is_found_beside_shifts_that_hide_most_of_it_in_a_queue():
    log = true_log({"a": jobs(2.4, delay=uniform(5, 20))}, 4, on_duty=[4, 2, 3], rows=3000)
    imported = polopt.import_file(log)
    assert imported.causes["delay"] == pytest.approx(12.5 / log.wait.mean(), rel=0.1)


@pytest.mark.parametrize("digits", [1, 2])
def test_durations_that_were_each_rounded_show_no_extra_server(digits):
    """One service then seems to overlap the next by up to two digits."""
    log = true_log({"a": jobs(4, delay=uniform(10, 40))}, 5).drop(columns="server")
    model = polopt.import_file(log.round(digits)).model
    assert model.servers == 5
    assert model.wrap_up == 0
    assert model.queues[0].delay.mean == pytest.approx(25, rel=0.1)


def test_those_who_give_up_during_a_delay_do_not_shorten_it():
    log = true_log({"a": jobs(1, delay=uniform(30, 30), patience=100)}, 9, rows=600)
    assert "a delay of 30 that" in polopt.import_file(log).lead


def test_a_cap_is_named_as_the_cause():
    classes = {"batch": jobs(0.8, cap=1), "web": jobs(0.8)}
    imported = polopt.import_file(true_log(classes, 8, rows=1000))
    assert imported.causes["held"] > 0.95
    assert "the cap on 'batch'" in imported.lead
    assert imported.pools == ()
    axes = polopt.plot_causes(imported, Figure().add_subplot())
    area = sum(
        (patch.get_data().values - patch.get_data().baseline) @ np.diff(patch.get_data().edges)
        for patch in axes.patches
    )
    assert area == pytest.approx(imported.model.log.wait.sum())


def test_the_idle_servers_that_a_capped_class_goes_to_show_no_pause_and_no_pools():
    classes = {"batch": jobs(2.6, cap=3), "web": jobs(1)}
    log = true_log(classes, 8, rows=1500, digits=0)
    # Each job goes to the server that has been idle for longest.
    free_at = np.zeros(8)
    starts = log.arrival + log.wait
    for row in starts.sort_values(kind="stable").index:
        server = free_at.argmin()
        free_at[server] = starts[row] + log.service[row]
        log.loc[row, "server"] = f"s{server}"
    imported = polopt.import_file(log)
    assert [queue.max_servers for queue in imported.model.queues] == [3, None]
    assert imported.model.wrap_up == 0
    assert imported.pools == ()


def pooled_log():
    classes = {"arm": jobs(0.7), "linux": jobs(1.2), "docs": jobs(1.1)}
    return true_log(classes, 4, pools=[["arm"], *[["linux", "docs"]] * 3], rows=1500)


@pytest.mark.parametrize("with_names", [True, False])
def test_pools_are_found_by_names_or_by_waits_and_each_imports_alone(with_names):
    log = pooled_log() if with_names else pooled_log().drop(columns="server")
    imported = polopt.import_file(log)
    assert imported.to_dict()["pools"] == [
        {"servers": 3, "queues": ["docs", "linux"], "where": "queue=docs,linux"},
        {"servers": 1, "queues": ["arm"], "where": "queue=arm"},
    ]
    assert imported.causes["held"] + imported.causes["busy"] > 0.99
    assert "pools of 3 and 1" in imported.model.fit.misfits[0]
    for pool in imported.pools:
        alone = polopt.import_file(log, where=pool["where"])
        assert alone.model.servers == pool["servers"]
        assert alone.causes["busy"] == pytest.approx(1)
        assert alone.model.fit.misfits == ()


def test_pools_show_in_a_log_with_no_classes():
    imported = polopt.import_file(pooled_log().drop(columns="queue"))
    servers = [set(pool["where"].removeprefix("server=").split(",")) for pool in imported.pools]
    assert servers == [{"s1", "s2", "s3"}, {"s0"}]


def test_jobs_that_hold_several_servers_are_noticed_and_advice_is_not_supported():
    classes = {"small": jobs(3), "wide": jobs(0.8, width=8)}
    log = true_log(classes, 16, rows=1500).drop(columns="server")
    widths = log.pop("queue").map({"small": 1, "wide": 8})
    assert "seem to hold several servers" in misfits(log)
    model = polopt.import_file(log.assign(AllocCPUS=widths)).model
    assert "1 or 8 by the column 'AllocCPUS'" in model.fit.misfits[0]
    model = model.replace_queues({"customers": {"deadline": 60, "max_late": 0.1}})
    advice = polopt.optimize(model.replace(goal={"vary": "servers"}))
    assert advice.supported is False
    assert "several servers" in advice.verdict.split(". ")[0]


def test_widths_do_not_matter_where_a_count_of_jobs_explains_the_waits():
    log = true_log({"a": jobs(2.4)}, 3, rows=600)
    assert misfits(log.assign(AllocCPUS=1 + log.index % 4)) == ""


def test_unequal_speeds_and_retries_are_noticed_only_where_they_are():
    classes = {"a": jobs(4, patience=100)}
    assert misfits(true_log(classes, 4)) == ""
    assert "differ in speed" in misfits(true_log(classes, 4, speeds=[1.4, 0.7, 1.4, 0.7]))
    assert "try again" in misfits(true_log(classes, 4, retry=(0.6, 60)))


def test_a_rush_is_no_retry():
    rng = np.random.default_rng(0)
    gaps = rng.exponential(np.repeat(rng.choice([12.0, 60.0], 100), 60))
    traffic = {"arrival": np.cumsum(gaps), "service": rng.exponential(100, len(gaps))}
    model = polopt.PrioritySystem(log=traffic, servers=4, queues=[{"patience": 100}])
    assert misfits(polopt.simulate(model, 1000, records=len(gaps)).records) == ""


def test_a_wait_that_is_tiny_beside_the_services_is_still_warned_of_if_far_out():
    """Jobs take turns of a day on one server, and each comes 600 s before its turn."""
    starts = 86_400.0 * np.arange(30)
    log = pd.DataFrame({"arrival": np.maximum(starts - 600, 0), "start": starts})
    imported = polopt.import_file(log.assign(end=starts + 86_400), servers=3)
    assert warns(imported, "is over 25% out")
    assert "cannot explain" in imported.model.fit.misfits[0]
