"""Advice on a log, run on the system that wrote the log."""

import math
from dataclasses import replace

import pytest

from studies.benchmarks.true_advice import WITHIN, trial
from studies.support.true_systems import Kind, TrueSystem, run

CUSTOMERS = 12_000
TWO_SERVERS = TrueSystem("plain", (Kind("a", rate=1, service=1, service_scv=1),), on_duty=(2,))


def test_the_true_simulator_gives_erlangs_wait():
    assert run(TWO_SERVERS, CUSTOMERS, seed=0).wait.mean() == pytest.approx(1 / 3, rel=0.15)


def test_a_true_job_that_holds_both_servers_waits_as_on_one():
    (kind,) = TWO_SERVERS.kinds
    wide = replace(TWO_SERVERS, kinds=(replace(kind, rate=0.5, widths=(2,)),))
    assert run(wide, CUSTOMERS, seed=0).wait.mean() == pytest.approx(1, rel=0.15)


def test_those_as_patient_as_a_service_is_long_leave_a_poisson_number_present():
    (kind,) = TWO_SERVERS.kinds
    rows = run(replace(TWO_SERVERS, kinds=(replace(kind, patience=1),)), CUSTOMERS, seed=0)
    mean_waiting = 3 / math.e - 1  # E[(N - 2)+], which is also the rate of giving up
    assert rows.service.isna().mean() == pytest.approx(mean_waiting, rel=0.1)


@pytest.mark.parametrize(("seed", "feature"), [(8, "wrap-up"), (10, "shifts"), (14, "patience")])
def test_supported_advice_keeps_the_true_system_near_its_caps(seed, feature):
    outcome = trial(seed, CUSTOMERS)
    assert outcome["feature"] == feature
    assert outcome["supported"]
    assert outcome["advised"] != outcome["servers"]
    assert outcome["ratio"] <= WITHIN


@pytest.mark.parametrize(("seed", "feature"), [(1, "pools"), (11, "wide jobs")])
def test_advice_on_what_polopt_does_not_model_is_not_supported(seed, feature):
    outcome = trial(seed, 100)
    assert outcome["feature"] == feature
    assert outcome["supported"] is False
