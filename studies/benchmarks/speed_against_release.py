"""The present code against a release, on the same work, in one run.

The release comes from `git archive`. Each figure is the median of three whole processes, and the
two versions take turns. The advice is compared by the objective that each version's last simulation
gave it. A quick run times only the present code's simulator.
"""

import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from studies.support.common import MODELS, Study
from studies.support.versions import ROOT, Version, released

RELEASE = "dfabcd8"
EXAMPLE = MODELS / "real-trunk.toml"
SIMULATE = """
import sys, time, polopt
queues = [{"count": 10, "rate": 0.07, "service": 1, "limit": 1, "switchover": 0.1}]
ring = polopt.PollingSystem(queues=queues)
classes = polopt.PrioritySystem(queues=[{"count": 3, "rate": 0.25, "service": 1}])
for model in (ring, classes):
    polopt.simulate(model, 1000)
    start = time.process_time()
    polopt.simulate(model, int(sys.argv[1]))
    print(time.process_time() - start)
"""


def simulate(version, customers):
    """CPU seconds, for a ring and for classes."""
    return list(map(float, version.run("-c", SIMULATE, customers)[1].split()))


def medians(versions, measure):
    return np.median([[measure(each) for each in versions] for _ in range(3)], axis=0)


def row(work, target, seconds):
    old, new = seconds
    return {"work": work, RELEASE: old, "present": new, "ratio": new / old, "target": target}


def search(versions, path):
    answers = {}

    def measure(version):
        seconds, answers[version] = version.command("optimize", path, "--json")
        return seconds

    found = row(f"optimize {path.name}, wall", 0.5, medians(versions, measure))
    old, new = (json.loads(answer)["objective"]["after"] for answer in answers.values())
    return found | {"advised objective, %": 100 * (new / old - 1)}


def first_answer(version):
    shutil.rmtree(version.folder / "kernels")
    return version.command("optimize", EXAMPLE)[0]


def evaluation(versions, path):
    seconds = medians(versions, lambda version: version.command("evaluate", path)[0])
    return row(f"evaluate {path.name}, wall", 0.7, seconds)


def compile_all(version):
    version.command("evaluate", MODELS / "plant-floor.toml")
    version.command("optimize", EXAMPLE)
    simulate(version, 1000)


def comparisons(versions):
    with ThreadPoolExecutor() as threads:
        list(threads.map(compile_all, versions))
    yield search(versions, MODELS / "modbus-master.toml")
    yield search(versions, MODELS / "deficit-switch.toml")
    yield search(versions, EXAMPLE)
    yield evaluation(versions, MODELS / "plant-floor.toml")
    yield evaluation(versions, MODELS / "switch-port.toml")
    ring, classes = medians(versions, lambda version: simulate(version, 10_000_000)).T
    yield row("simulate 10 queues, CPU", 1, ring)
    yield row("simulate 3 priority classes, CPU", 1, classes)
    yield row("the example with nothing compiled, wall", 1, medians(versions, first_answer))


if __name__ == "__main__":
    study = Study.start(__doc__)
    if study.quick:
        study.table([{"CPU seconds": each} for each in simulate(Version("present", ROOT), 100_000)])
    else:
        with tempfile.TemporaryDirectory() as name:
            present = Version("present", ROOT, Path(name) / "present")
            study.table(comparisons((released(RELEASE, Path(name) / RELEASE), present)))
