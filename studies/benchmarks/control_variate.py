"""What the conservation law gains as a control variate, against the last release without it.

Each version simulates random rings with limits on many seeds, and gives advice for some. Those of
the family "limits" have loads from 0.3 to 0.9 and services up to 25 times apart. Those that are
"budgeted" have loads from 0.6 to 0.85 and unequal weights. Times are CPU times. Coverage is of the
waits of a run a hundred times as long. A quick run sets the present code beside itself.
"""

import json
import tempfile
from pathlib import Path

import numpy as np

import polopt
from polopt.simulation.statistics import half_width
from studies.support import random_rings
from studies.support.common import Study
from studies.support.versions import ROOT, Version, released

RELEASE = "d84d2ce"
# Each takes a model file, and returns something that JSON can hold.
MEASURES = """
import time, polopt

def runs(path, customers, seeds):
    model = polopt.load(path)
    shares = model.to_arrays().stakes.shares
    polopt.simulate(model, 1000)
    start = time.process_time()
    results = [polopt.simulate(model, customers, seed) for seed in range(seeds)]
    seconds = time.process_time() - start
    return {
        "seconds": seconds,
        "wait": [run.wait.tolist() for run in results],
        "wait_ci": [run.columns["wait_ci"].tolist() for run in results],
        "mean_left_out": [(run.left_out["wait"] @ shares).tolist() for run in results],
    }

def advice(path, trials, customers):
    model = polopt.load(path)
    polopt.optimize(model, 2, customers=1000)
    start = time.process_time()
    gain = polopt.optimize(model, trials, customers=customers).gain
    return {"seconds": time.process_time() - start, "value": gain.after, "width": gain.after_ci}
"""


def measure(version, name, path, *arguments):
    """Return one of the `MEASURES`. With no version, this process takes it."""
    call = f"{name}({str(path)!r}, *{arguments})"
    if version is None:
        names = {}
        exec(f"{MEASURES}\nanswer = {call}", names)
        return names["answer"]
    _, output = version.run("-c", f"{MEASURES}\nimport json\nprint(json.dumps({call}))")
    return json.loads(output)


def in_turns(versions, name, model, folder, *arguments):
    """Return each version's measure. They take turns, since a shared machine's pace drifts."""
    path = folder / "model.toml"
    polopt.save(model, path)
    return [measure(version, name, path, *arguments) for version in versions]


def simulation_rows(family, models, versions, folder, customers, seeds):
    for model in models:
        old, new = in_turns(versions, "runs", model, folder, customers, seeds)
        system = model.to_arrays()
        shares = system.stakes.shares
        truth = polopt.simulate(model, 100 * customers, seed=seeds).wait
        errors = np.array(new["wait"]) - truth
        mean_widths = half_width(np.transpose(new["mean_left_out"]))
        yield {
            "family": family,
            "load": system.loads.sum(),
            "variance falls by": np.var(old["wait"] @ shares) / np.var(errors @ shares),
            "of a queue": np.median(np.var(old["wait"], axis=0) / np.var(errors, axis=0)),
            "time ratio": new["seconds"] / old["seconds"],
            "mean covered": np.mean(np.abs(errors @ shares) <= mean_widths),
            "queues covered": np.mean(np.abs(errors) <= new["wait_ci"]),
        }


def advice_rows(models, versions, folder, trials, customers):
    for model in models:
        old, new = in_turns(versions, "advice", model, folder, trials, customers)
        yield {
            "queues": len(model.names),
            "time ratio": new["seconds"] / old["seconds"],
            "interval ratio": new["width"] / old["width"],
            "objective ratio": new["value"] / old["value"],
        }


def report(study, versions, folder):
    count = study.size(12, 1)
    families = {
        "limits": [random_rings.ring("limits", seed) for seed in range(count)],
        "budgeted": [random_rings.budgeted(3 + seed % 6, seed) for seed in range(count)],
    }
    size = study.size((200_000, 50), (10_000, 3))
    rows = []
    for family, models in families.items():
        rows += simulation_rows(family, models, versions, folder, *size)
    runs = study.table(rows)
    print(runs.groupby("family").median().to_string(), runs.median(numeric_only=True), sep="\n")

    effort = study.size((None, None), (2, 10_000))
    rows = advice_rows(families["budgeted"][:7], versions, folder, *effort)
    print(study.table(rows, "advice").median())


if __name__ == "__main__":
    study = Study.start(__doc__)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        versions = (None, None)
        if not study.quick:
            versions = (released(RELEASE, folder / RELEASE), Version("present", ROOT))
        report(study, versions, folder)
