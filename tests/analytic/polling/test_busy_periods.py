import numpy as np
import pytest
from helpers import assert_within_interval, ring, warns

import polopt
from polopt.simulation.polling import busy_periods

MODEL = ring(
    {"rate": 0.15, "service": 2, "service_scv": 0.25},
    {"rate": 0.2, "service_scv": 2},
    {"rate": 0.2, "service": 0.5},
)
LOADS = {"q1": 0.3, "q2": 0.2, "q3": 0.1}


def log(count):
    logged = polopt.simulate(MODEL, 1000, busy_periods=count).details["busy_periods"]
    return logged["lengths"], logged["starters"]


def test_lengths_alone_give_the_simple_formulas():
    lengths, _ = log(400_000)
    limited = MODEL.replace_queues({name: {"limit": 1} for name in MODEL.names})
    for discipline, model, method in (
        ("exhaustive", MODEL, "bux-truong-simple"),
        ("1-limited", limited, "boxma-meister"),
    ):
        result = polopt.estimate(LOADS, lengths, discipline=discipline)
        assert result.method == method
        assert (
            np.abs(result.wait - polopt.evaluate(model, method).wait)
            < 2 * result.columns["wait_ci"]
        ).all()


def test_starters_recover_the_service_moments():
    lengths, starters = log(1_000_000)
    result = polopt.estimate(LOADS, lengths, starters=starters)
    assert result.method == "bux-truong"
    assert result.columns["service"] == pytest.approx([2, 1, 0.5], rel=0.02)
    assert_within_interval(result, polopt.evaluate(MODEL, "bux-truong").wait)


def test_the_intervals_cover_at_about_the_stated_rate():
    truth = polopt.evaluate(MODEL, "bux-truong-simple").wait[0]
    lengths, _ = busy_periods(MODEL.to_arrays(), 200 * 30_000, 0)
    results = [polopt.estimate(LOADS, part) for part in np.array_split(lengths, 200)]
    assert (
        0.89
        <= np.mean([abs(r.wait[0] - truth) <= r.columns["wait_ci"][0] for r in results])
        <= 0.99
    )


def test_two_moments_give_the_m_m_1_wait():
    result = polopt.estimate([0.25, 0.25], moments=(2, 16))
    assert result.wait == pytest.approx([1, 1])
    assert warns(result, "needs the number")
    assert (
        polopt.estimate([0.25, 0.25], moments=(2, 16), count=10_000).columns["wait_ci"] > 0
    ).all()


@pytest.mark.parametrize(
    ("arguments", "keys", "words"),
    [
        (([0.6, 0.5], [1, 2]), {}, "add up"),
        (([0.5], [1, -2]), {}, "above 0"),
        (([0.5],), {}, "either"),
        (([0.5],), {"moments": (2, 3)}, "mean square"),
        (([0.5], [1, 2]), {"starters": ["q1", "x"]}, "unknown queue 'x'"),
    ],
)
def test_bad_measurements_are_refused(arguments, keys, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.estimate(*arguments, **keys)
