"""Percentiles, variances, histograms and busy periods, against the M/M/1 queue."""

import numpy as np
import pytest
from helpers import MODELS, assert_within_interval, classes, ring, warns
from scipy import stats

import polopt

LOAD = 0.6
MM1 = classes({"rate": LOAD})


def test_any_percentile_has_an_interval_that_covers_the_truth():
    run = polopt.simulate(MM1, 3 * 10**6, percentiles=[90, 99.9])
    for percent in (90, 99.9):
        truth = np.log(LOAD / (1 - percent / 100)) / (1 - LOAD)
        assert_within_interval(run, [truth], f"wait_p{percent}")


def test_a_percentile_never_exceeds_the_longest_wait_and_admits_its_bin():
    model = classes({"period": 9, "batch": 2, "service": 1.003, "service_scv": 0})
    columns = polopt.simulate(model, 5000, percentiles=[60, 99.99]).columns
    assert columns["wait_p99.99"] <= columns["wait_max"] == pytest.approx(1.003)
    assert abs(columns["wait_p60"] - 1.003) <= columns["wait_p60_ci"] < 0.04


def test_the_variance_the_queue_length_and_the_histogram():
    run = polopt.simulate(MM1, 2 * 10**6, histogram=True)
    assert_within_interval(run, [LOAD * (2 - LOAD) / (1 - LOAD) ** 2], "wait_variance")
    assert_within_interval(run, [LOAD**2 / (1 - LOAD)], "mean_waiting")
    histogram = run.to_dict()["wait_histogram"]["q1"]
    edges, counts = np.array(histogram["edges"]), np.array(histogram["counts"])
    assert counts.sum() == run.details["customers"]
    beyond = 1 - np.cumsum(counts) / counts.sum()
    assert beyond == pytest.approx(LOAD * np.exp(-(1 - LOAD) * edges[1:]), abs=0.005)
    assert polopt.plot_histogram(run).patches


def test_served_pairs_of_a_gated_queue():
    """A lone gated queue serves a Poisson number for the last cycle: E[N (N - 1)] = a^2 E[C^2]."""
    run = polopt.simulate(ring({"rate": 0.5, "switchover": 2, "discipline": "gated"}), 10**6)
    square = run.cycle["mean"] ** 2 * (1 + run.cycle["cv"] ** 2)
    assert_within_interval(run, [0.25 * square], "served_pairs")


def test_busy_periods_go_from_simulate_to_estimate(polopt_command, write):
    path = write("queue = [{ rate = 0.3, service = 1 }, { rate = 0.1, service = 2 }]")
    assert (
        polopt_command("simulate", path, "--customers", 1000, "--busy-log", "log.csv").status == 0
    )
    estimated = polopt_command("estimate", "log.csv", "-u", "q1=0.3,q2=0.2", "--json").json
    exact = polopt.evaluate(polopt.load(path)).wait
    assert [row["wait"] for row in estimated["queues"]] == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize(
    "words", [["--percentiles", "0.9,100"], ["--percentiles", "x"], ["--busy-log", "a.csv"]]
)
def test_outputs_that_cannot_be_had_are_refused(polopt_command, words):
    assert polopt_command("simulate", MODELS / "plant-floor.toml", *words).status == 2


def test_a_run_that_cannot_have_seen_the_long_services_says_so():
    for shape, is_warned in ((2.1, True), (5, False)):
        run = polopt.simulate(classes({"rate": 0.2, "service": stats.pareto(shape)}), 50_000)
        assert warns(run, "too rare") == is_warned


@pytest.mark.parametrize("losses", [{}, {"buffer": 1}], ids=["all served", "some lost"])
def test_records_give_each_served_customer_a_server_that_is_free(losses):
    model = classes({"rate": 1.8, **losses}, servers=2)
    records = polopt.simulate(model, 1000, records=1000).records
    assert str(records["server"].dtype) == "Int64"
    assert records["server"].isna().equals(records["service"].isna())
    assert records["server"].isna().any() == bool(losses)
    assert set(records["server"].dropna()) == {1, 2}
    for _, rows in records.groupby("server"):
        starts = (rows["arrival"] + rows["wait"]).to_numpy()
        ends = starts + rows["service"].to_numpy()
        assert (starts[1:] >= ends[:-1] - 1e-9).all()
