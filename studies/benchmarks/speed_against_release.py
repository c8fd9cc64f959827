"""The present code against a release, on the same work, in one run.

The release comes from `git archive`. Each figure is the median of three whole processes, and the
two versions take turns. The advice is compared by the objective that each version's last simulation
gave it. A quick run times only the present code's simulator.
"""

import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from studies.support.common import MODELS, Study
from studies.support.versions import ROOT, Version, released

RELEASE = "d84d2ce"
EXAMPLE = MODELS / "real-trunk.toml"
SIMULATE = """
import sys, time, polopt
queues = [{"count": 10, "rate": 0.07, "service": 1, "limit": 1, "switchover": 0.1}]
ring = polopt.PollingSystem(queues=queues)
classes = polopt.PrioritySystem(queues=[{"count": 3, "rate": 0.25, "service": 1}])
for model in (ring, classes, *map(polopt.load, sys.argv[2:])):
    polopt.simulate(model, 1000)
    start = time.process_time()
    polopt.simulate(model, int(sys.argv[1]))
    print(time.process_time() - start)
"""
OPTIMIZE = """
import sys, time, polopt
model = polopt.load(sys.argv[1])
polopt.optimize(model, 2, customers=1000)
start = time.process_time()
advice = polopt.optimize(model)
print(time.process_time() - start, advice.gain.after)
"""
SCHEDULERS = (MODELS / "job-queue.toml", MODELS / "tiered-port.toml")


def simulate(version, customers):
    """Return the CPU seconds for a ring, for classes, and for each of the schedulers."""
    return list(map(float, version.run("-c", SIMULATE, customers, *SCHEDULERS)[1].split()))


def medians(versions, measure):
    return np.median([[measure(each) for each in versions] for _ in range(3)], axis=0)


def row(work, target, seconds):
    old, new = seconds
    return {"work": work, RELEASE: old, "present": new, "ratio": new / old, "target": target}


def search(versions, path, target):
    def measure(version):
        return list(map(float, version.run("-c", OPTIMIZE, path)[1].split()))

    seconds, (old, new) = medians(versions, measure).T
    timing = row(f"optimize {path.name}, CPU", target, seconds)
    return timing | {"advised objective, %": 100 * (new / old - 1)}


def first_answer(version, path):
    shutil.rmtree(version.folder / "kernels")
    return version.command("optimize", path)[0]


def evaluation(versions, path):
    seconds = medians(versions, lambda version: version.command("evaluate", path)[0])
    return row(f"evaluate {path.name}, wall", 1, seconds)


def compile_all(version):
    version.command("evaluate", MODELS / "plant-floor.toml")
    version.command("optimize", EXAMPLE)
    simulate(version, 1000)


def comparisons(versions):
    with ThreadPoolExecutor() as threads:
        list(threads.map(compile_all, versions))
    yield search(versions, SCHEDULERS[0], 0.6)
    yield search(versions, EXAMPLE, 1)
    yield evaluation(versions, MODELS / "plant-floor.toml")
    ring, classes, *schedulers = medians(versions, lambda version: simulate(version, 10_000_000)).T
    yield row("simulate 10 queues, CPU", 1.1, ring)
    yield row("simulate 3 priority classes, CPU", 1.1, classes)
    for path, seconds in zip(SCHEDULERS, schedulers, strict=True):
        yield row(f"simulate {path.name}, CPU", 0.5, seconds)
    for path in (EXAMPLE, SCHEDULERS[0]):
        seconds = medians(versions, partial(first_answer, path=path))
        yield row(f"optimize {path.name} with nothing compiled, wall", 1, seconds)


if __name__ == "__main__":
    study = Study.start(__doc__)
    if study.quick:
        study.table([{"CPU seconds": each} for each in simulate(Version("present", ROOT), 100_000)])
    else:
        with tempfile.TemporaryDirectory() as name:
            present = Version("present", ROOT, Path(name) / "present")
            study.table(comparisons((released(RELEASE, Path(name) / RELEASE), present)))
