"""The keys of timers, windows and shared lines."""

import numpy as np
import pytest
from helpers import classes, ring, warns
from scipy import stats

import polopt


@pytest.mark.parametrize(
    ("queues", "words"),
    [
        ("{ period = 5, rate = 1 }", ["'period'", "'rate'"]),
        ("{ period = 5, interarrival = 1 }", ["'period'", "'interarrival'"]),
        ("{ period = 5, arrival_scv = 0 }", ["'period'", "'arrival_scv'"]),
        ("{ rate = 0.1, phase = 1 }", ["'phase'", "'period'"]),
        ("{ period = 5, phase = 'soon' }", ["'phase'", "random"]),
        ("{ period = 5, phase = -1 }", ["'phase'", "-1"]),
        ("{ period = 5, jitter = 6 }", ["'jitter'", "'period'"]),
        ("{ period = 5, min_period = 6, max_period = 4 }", ["'min_period'", "max_period"]),
        ("{ rate = 0.1, think = 1 }", ["'think'", "'window'"]),
        ("{ rate = 0.1, quantum = 1e-9 }", ["'quantum'", "'service'"]),
        ("{ rate = 0.1, joins = 'q1' }", ["'joins'", "circle"]),
        ("{ rate = 0.1, joins = 'q2' }, { rate = 0.1, joins = 'q1' }", ["'joins'", "circle", "q2"]),
        ("{ rate = 0.1, joins = 'q3' }, { rate = 0.1 }", ["'joins'", "q3"]),
        ("{ rate = 0.1, joins = 'q2', limit = 2 }, { rate = 0.1 }", ["'joins'", "'limit'"]),
    ],
)
def test_keys_that_contradict_each_other_are_both_named(polopt_command, write, queues, words):
    run = polopt_command("evaluate", write(f"queue = [{queues}]\n[defaults]\nservice = 1"))
    assert run.status == 2
    assert [word for word in ("model.toml", "q1", *words) if word not in run.err] == []


def test_several_servers_do_not_preempt():
    with pytest.raises(polopt.ModelError, match="'preemptive' and 'servers'"):
        classes({"rate": 0.1}, servers=2, preemptive=True)


def test_a_queue_that_joins_another_has_no_place_in_the_order_or_the_design():
    model = ring(
        {"rate": 0.1, "joins": "q3"}, {"period": 9, "joins": "q1"}, {"rate": 0, "limit": 2}
    )
    design = model.design()
    assert (design["order"], design["limits"], design["periods"]) == (["q3"], {"q3": 2}, {"q2": 9})
    with pytest.raises(polopt.ModelError, match="'order'"):
        model.replace(order=["q3", "q1"])


def test_regular_streams_are_told_what_period_is_for():
    regular = {"rate": 0.1, "arrival_scv": 0}
    for build in (ring, classes):
        assert warns(polopt.evaluate(build(regular, regular)), "`period`")
        assert not warns(polopt.evaluate(build(regular, {"rate": 0.1})), "`period`")


def test_more_traffic_makes_timers_fire_more_often():
    model = ring({"period": 10, "phase": 4, "jitter": 10}, {"window": 1, "think": 2}).scaled(2)
    timer, client = model.queues
    assert (timer.period, timer.phase, timer.jitter, client.think) == (5, 2, 5, 2)


@pytest.mark.parametrize(
    "law",
    [
        stats.pareto(2.05),
        stats.lognorm(2.5),
        stats.weibull_min(0.2),
        stats.fisk(2.2),
        stats.poisson(3),
        stats.uniform(1, 2),
        stats.rv_histogram(([1, 3], [0, 1, 2])),
    ],
)
def test_any_scipy_distribution_with_a_finite_variance_keeps_its_moments(law):
    rate = 0.5 / law.mean()
    wait = polopt.evaluate(classes({"rate": rate, "service": law})).wait[0]
    assert wait == pytest.approx(rate * (law.var() + law.mean() ** 2), rel=1e-6)


@pytest.mark.skipif(not hasattr(stats, "Uniform"), reason="scipy has them from 1.15")
def test_scipys_newer_random_variables_are_times_too():
    assert polopt.Queue(
        rate=0.1, service=stats.Uniform(a=1, b=3)
    ).service_time.scv == pytest.approx(1 / 12)


@pytest.mark.parametrize("setting", [{"quantum": 2}, {"limit": 1}, {"buffer": 2}, {"hold_time": 1}])
def test_a_lines_settings_count_though_all_its_traffic_joins_it(setting):
    line = {"switchover": 1, **setting}
    joined = polopt.evaluate(ring({"rate": 0, **line}, {"rate": 0.3, "joins": "q1"}))
    alone = polopt.evaluate(ring({"rate": 0.3, **line}))
    noise = sum(np.nansum(each.columns.get("wait_ci", 0)) for each in (joined, alone))
    assert joined.wait[1] == pytest.approx(alone.wait[0], abs=noise + 1e-9)
