"""A small call centre's log, whose figures pandas gives."""

import numpy as np
import pandas as pd
import pytest

from polopt.files.logs.options import Named, parsed_where
from polopt.files.logs.reading import read_log
from polopt.files.tables.answers import Answers


@pytest.fixture
def log_of():
    """Read a log as an import does, but without the fit, which takes longer than the reading."""

    def read(source, where=None, **answers):
        return read_log(source, Named(), Answers(**answers), [], where=parsed_where(where)).log

    return read


@pytest.fixture
def calls():
    """Two agents take 300 calls in order of arrival, and a caller gives up after two minutes."""
    rng = np.random.default_rng(1)
    free = [0, 0]
    rows = []
    for number, arrival in enumerate(np.cumsum(rng.integers(1, 150, 300))):
        agent = int(np.argmin(free))
        start = max(arrival, free[agent])
        kind = "urgent" if number % 3 == 0 else "normal"
        if start - arrival > 120:
            rows.append((number, arrival, None, arrival + 120, kind, ""))
        else:
            free[agent] = start + rng.integers(10, 290)
            rows.append((number, arrival, start, free[agent], kind, f"agent{agent}"))
    log = pd.DataFrame(rows, columns=["Call ID", "Arrived", "Started", "Ended", "Type", "Agent"])
    for stamp in ("Arrived", "Started", "Ended"):
        log[stamp] = pd.Timestamp("2024-02-28 21:00") + pd.to_timedelta(log[stamp], "s")
    return log


@pytest.fixture
def assert_is_calls(calls):
    """Check an import against the rows, the mean wait and the loss of `calls`."""
    wait = (calls["Started"] - calls["Arrived"]).dt.total_seconds()
    assert 0.05 < wait.isna().mean() < 0.2

    def check(imported):
        assert (imported.total["customers"], imported.model.time_unit) == (len(wait), "s")
        assert imported.total["wait_measured"] == pytest.approx(wait.mean())
        assert imported.total["loss_measured"] == pytest.approx(wait.isna().mean())
        assert imported.model.servers == 2

    return check
