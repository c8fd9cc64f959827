"""What a replay says of a log that is too short to trust, or too long to play."""

import numpy as np
import pytest
from helpers import warns

import polopt


def single_server_log(load, rows, seed):
    rng = np.random.default_rng(seed)
    return {
        "arrival": rng.exponential(1 / load, rows).cumsum(),
        "service": rng.exponential(1, rows),
    }


@pytest.mark.parametrize(("load", "is_warned"), [(0.6, False), (0.9, True)])
def test_an_interval_covers_the_long_run_mean_unless_it_warns(load, is_warned):
    covered = []
    for seed in range(40):
        log = single_server_log(load, 5_000, seed)
        result = polopt.evaluate(polopt.PrioritySystem(log=log, queues=[{}]))
        assert warns(result, "The log is short") == is_warned
        covered.append(abs(result.wait[0] - load / (1 - load)) <= result.columns["wait_ci"][0])
    assert is_warned or np.mean(covered) >= 0.85


@pytest.mark.parametrize("model_class", [polopt.PrioritySystem, polopt.PollingSystem])
@pytest.mark.parametrize(("column", "row"), [("arrival", -1), ("service", 0)])
def test_a_stray_stamp_beside_other_traffic_is_refused_at_once(model_class, column, row):
    log = single_server_log(0.3, 50, seed=0)
    log[column][row] = 1.7e9
    model = model_class(log=log, queues=[{}, {"rate": 0.4, "service": 1}])
    with pytest.raises(polopt.ModelError, match="stray time stamp"):
        polopt.evaluate(model)
