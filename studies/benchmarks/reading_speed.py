"""How long a million samples take to load, beside bare parsing by numpy, or by pandas for dates."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import polopt
from studies.support.common import Study


def cpu_seconds(work, *arguments, **options):
    """The median of a few runs."""
    times = []
    for _ in range(study.size(3, 1)):
        start = time.process_time()
        work(*arguments, **options)
        times.append(time.process_time() - start)
    return statistics.median(times)


study = Study.start(__doc__)
samples = pd.Series(np.random.default_rng(0).exponential(10, study.size(10**6, 10**3)), name="ms")
rows = []
with tempfile.TemporaryDirectory() as folder:
    model = Path(folder, "model.toml")
    file = Path(folder, "times.csv")
    model.write_text('time_unit = "ms"\n[[queue]]\nrate = 0.01\nservice = "times.csv"')
    for layout, index in (("one column", False), ("with an index", True)):
        samples.to_csv(file, index=index)
        bare = cpu_seconds(np.loadtxt, file, delimiter=",", skiprows=1)
        load = cpu_seconds(polopt.load, model)
        rows.append({"layout": layout, "load": load, "bare": bare, "ratio": load / (bare or 1)})
    model.write_text('time_unit = "ms"\n[[queue]]\ninterarrival = "times.csv"\nservice = 1')
    stamps = pd.Timestamp("2024-03-13") + pd.to_timedelta(100 * samples.cumsum(), unit="ms")
    for layout, spelling in (
        ("ISO dates", "%Y-%m-%d %H:%M:%S.%f"),
        ("US dates", "%m/%d/%Y %I:%M:%S %p"),
    ):
        stamps.rename("timestamp").to_csv(file, index=False, date_format=spelling)
        bare = cpu_seconds(pd.read_csv, file, parse_dates=[0], date_format=spelling)
        load = cpu_seconds(polopt.load, model)
        rows.append({"layout": layout, "load": load, "bare": bare, "ratio": load / (bare or 1)})
study.table(rows)
