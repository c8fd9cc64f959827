"""How the import and the replay of a log grow with its rows, beside a steady simulation.

The import is a whole `polopt import` process, on a call centre's log with dates, named agents,
shifts and callers who give up. It is imported again
from JSON Lines, with an identifier, three stamps and nested fields in each. Times are CPU seconds,
and medians where they are short.
"""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import polopt
from polopt.cli.main import app
from studies.support.common import Study
from studies.support.measured import run_measured

CALLS_A_DAY = 1000
MONTH = 30 * CALLS_A_DAY
NAMES = ("sales", "support", "billing")
HEADINGS = ["Call entered", "Type", "Talk time (s)", "Queue time (s)", "Agent"]
COMMAND = """
import sys
from polopt.cli.main import app
app(sys.argv[1:], standalone_mode=False)
"""


def call_log(rows):
    rng = np.random.default_rng(0)
    days = np.arange(rows // CALLS_A_DAY) * 86_400
    arrival = np.repeat(days, CALLS_A_DAY) + 3600 * rng.triangular(7, 11, 22, rows)
    log = {"arrival": arrival.round(), "service": rng.gamma(2, 90, rows).round() + 1}
    shifts = [[day + 3600 * hour, n] for day in days for hour, n in ((7, 3), (9, 7), (17, 3))]
    queues = [{"name": name, "patience": 400} for name in NAMES]
    log["queue"] = rng.choice(NAMES, rows)
    model = polopt.PrioritySystem(log=log, time_unit="s", servers=shifts, wrap_up=5, queues=queues)
    records = polopt.simulate(model, rows, records=rows).records.round()
    records["arrival"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(records["arrival"], "s")
    return records.set_axis(HEADINGS, axis="columns")


def write_json_lines(calls, path):
    arrival, kind, service, wait, agent = (calls[heading] for heading in HEADINGS)
    start = arrival + pd.to_timedelta(wait, "s")
    end = start + pd.to_timedelta(service.fillna(0), "s")
    records = pd.DataFrame(
        {
            "id": [f"call-{number:08}" for number in range(len(calls))],
            "created_at": arrival,
            "started_at": start.where(service.notna()),
            "completed_at": end,
            "queue": [{"name": name} for name in kind],
            "agent": [{"name": name} for name in agent],
            "status": np.where(service.notna(), "answered", "abandoned"),
        }
    )
    records.to_json(path, orient="records", lines=True, date_format="iso")


def command(*words):
    """Its CPU seconds and its peak memory in MB. A quick study stays in this process."""
    if study.quick:
        start = time.process_time()
        app(list(map(str, words)), standalone_mode=False)
        return time.process_time() - start, 0.0
    _, seconds, megabytes = run_measured(COMMAND, *words)
    return seconds, megabytes


def median_seconds(model, customers):
    times = []
    for _ in range(study.size(5, 1)):
        start = time.process_time()
        polopt.simulate(model, customers)
        times.append(time.process_time() - start)
    return statistics.median(times)


study = Study.start(__doc__)
results = []
with tempfile.TemporaryDirectory() as folder:
    file = Path(folder, "calls.csv")
    lines = Path(folder, "calls.jsonl")
    saved = Path(folder, "model.toml")
    for rows in study.size((MONTH, 100_000, 1_000_000), (1000,)):
        calls = call_log(rows)
        calls.to_csv(file, index=False)
        write_json_lines(calls, lines)
        json_seconds, json_memory = command("import", lines, "-o", saved)
        repeats = 3 if MONTH <= rows < 1_000_000 else 1
        runs = [command("import", file, "-o", saved) for _ in range(repeats)]
        model = polopt.load(saved)
        rate = rows / 3 / model.to_arrays().sources.replay.span
        queues = [each.replace(rate=rate, service=180) for each in model.queues]
        steady = model.replace(log=None, queues=queues, servers=3, wrap_up=0)
        replayed = median_seconds(model, rows)
        advice = float("nan")
        if rows == MONTH:
            targets = {name: {"deadline": 30, "max_late": 0.15} for name in NAMES}
            asking = model.replace_queues(targets).replace(goal={"vary": ["policy", "servers"]})
            polopt.save(asking, saved)
            advice = command("optimize", saved)[0]
        results.append(
            {
                "rows": rows,
                "import": statistics.median(seconds for seconds, _ in runs),
                "MB": max(memory for _, memory in runs),
                "JSON": json_seconds,
                "its MB": json_memory,
                "advice": advice,
                "replay": replayed,
                "speed over steady": median_seconds(steady, rows) / (replayed or 1),
            }
        )
study.table(results)
