"""What must hold of every model, each checked against something independent.

Each check raises `AssertionError`, or returns whether it had anything to check. A tolerance of
`SIGMAS` 95% half-widths is six standard errors, so that thousands of models pass by right.
"""

import math
import sys
import warnings
from pathlib import Path

import numpy as np

import polopt
from studies.support.random_models import in_other_unit

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
import event_list

CUSTOMERS = 60_000
SIGMAS = 3


def is_settled(run):
    """Whether the run has no doubt of its own figures."""
    return run.stable.all() and not any("more customers" in each for each in run.warnings)


def no_bound_is_exceeded(model, run):
    """polopt withdraws a bound that its run exceeds, with a warning that is made an error here.
    Completions are checked by making each bound a deadline."""
    bounds = run.columns["wait_bound"]
    assert not (run.columns["wait_max"] > bounds * (1 + 1e-6) + 1e-6).any()
    if model.profile is not None or any(queue.gives_up_by for queue in model.queues):
        assert np.isnan(bounds).all(), "no proof covers giving up, or a profile"
        return False
    on_completion = {"deadline": 1, "deadline_for": "completion", "max_late": None}
    timed = model.replace_queues(dict.fromkeys(model.names, on_completion))
    longest = polopt.simulate(timed, 2000).columns["completion_bound"]
    proven = {
        name: {"deadline": 1.00001 * bound}
        for name, bound in zip(model.names, longest.tolist(), strict=True)
        if not math.isnan(bound)
    }
    if proven:
        again = polopt.simulate(timed.replace_queues(proven), CUSTOMERS // 2, 1)
        if any("has a proven bound" in each for each in again.warnings):  # it asks for a longer run
            again = polopt.simulate(timed.replace_queues(proven), 20 * CUSTOMERS, 1)
        late = again.columns["late"]
        assert not late[~np.isnan(longest)].any(), f"{late} are later than {longest}"
    return bool(proven) or not np.isnan(bounds).all()


def exact_figures_lie_in_the_interval(model, run):
    exact = [each for each in polopt.compare(model, 1000)[:-1] if each.quality == "exact"]
    if not exact or not is_settled(run):
        return False
    run = polopt.simulate(model, 10 * CUSTOMERS, control=False)
    for result in exact:
        for key in {"wait", "completion", "late", "loss"} & result.columns.keys():
            slack = SIGMAS * run.columns[f"{key}_ci"] + 1e-3
            apart = np.abs(result.columns[key] - run.columns[key])
            assert not (apart > slack).any(), f"{result.method}: {key} is {apart} off"
    return True


def the_event_list_agrees(model, run):
    if not event_list.covers(model) or not is_settled(run):
        return False
    length = 1200 / run.columns["throughput"].sum()
    if (
        np.nanmax(run.columns["completion"]) > length / 60
        or run.columns["throughput"].min() * length < 30
    ):
        return False
    plain = [event_list.simulate(model, length, length / 4, seed) for seed in range(8)]
    endless = model.to_arrays().sources.endless
    for key in {"wait", "throughput", "loss", "late"} & run.columns.keys():
        values = np.array([each[key] for each in plain])
        error = np.hypot(2.4 * values.std(axis=0) / math.sqrt(7), run.columns[f"{key}_ci"])
        apart = np.abs(values.mean(axis=0) - run.columns[key])
        slack = SIGMAS * error + 0.02 * run.columns[key] + 5e-3
        # The event list has no completion of its own for a source that never runs dry.
        compared = ~np.isnan(run.columns[key]) & ~(endless & (key == "late"))
        assert (apart <= slack)[compared].all(), f"{key}: {apart}"
    return True


def the_unit_changes_nothing(model, run):
    factor = (2.0**-10, 1e-3, 3600.0)[len(model.names) % 3]
    other = polopt.simulate(in_other_unit(model, factor), CUSTOMERS, control=False)
    if not (is_settled(run) and is_settled(other)):
        return False
    for key, scale in (("wait", factor), ("loss", 1), ("throughput", 1 / factor)):
        slack = SIGMAS * (run.columns[f"{key}_ci"] + other.columns[f"{key}_ci"] / scale)
        apart = np.abs(other.columns[key] / scale - run.columns[key])
        assert not (apart > slack + 2e-3 * run.columns[key] + 1e-6).any(), f"{key}: {apart}"
    bounds = other.columns["wait_bound"] / factor
    np.testing.assert_allclose(bounds, run.columns["wait_bound"], rtol=1e-6, atol=1e-9)
    return True


def feasible_advice_stays_feasible(model, run):
    advice = polopt.optimize(model, 3, customers=CUSTOMERS)
    if not advice.feasible:
        return False
    fresh = polopt.simulate(advice.model.scaled(1 + model.goal.load_margin), 4 * CUSTOMERS, 77)
    assert fresh.stable.all(), fresh.warnings
    for index, queue in enumerate(advice.model.queues):
        for key in ("wait", "completion", "late", "loss"):
            if (cap := getattr(queue, f"max_{key}", None)) is not None:
                # The advice rests on a run a quarter as long, whose interval is twice as wide.
                slack = 2 * SIGMAS * fresh.columns[f"{key}_ci"][index] * (cap > 0)
                value = fresh.columns[key][index]
                assert value <= cap * (1 + 1e-6) + slack, f"{queue.name}: {key} is {value}"
    return True


QUICK_CHECKS = (
    no_bound_is_exceeded,
    exact_figures_lie_in_the_interval,
    the_event_list_agrees,
    the_unit_changes_nothing,
)


def checked(model, checks):
    """The names of the checks that had something to check."""
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        run = polopt.simulate(model, CUSTOMERS, control=False)
        return [check.__name__ for check in checks if check(model, run)]
