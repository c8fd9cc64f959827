"""polopt against LINE, SimPy and Ciw on the same work, in one run, with the answers compared.

Times are medians of CPU seconds, children included, except where a row says wall. A peer that is
not installed is left out: `pip install ".[peers]"` brings them.
"""

import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import polopt
from polopt.advice.scoring.predictors import ByMethod  # private: the search's inner loop
from polopt.advice.scoring.score import Scorer
from studies.support import peers
from studies.support.common import MODELS, Study
from studies.support.random_rings import budgeted


def cpu_clock() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(work, repeats=3, clock=cpu_clock):
    """The median time of a few, after a first call that imports and compiles, and the answer."""
    times = []
    answer = work() if repeats > 1 else None
    for _ in range(repeats):
        start = clock()
        answer = work()
        times.append(clock() - start)
    return np.median(times), answer


def simulated(model, customers, cores=1, clock=cpu_clock):
    """Customers a second, and the waits."""
    with ThreadPoolExecutor(cores) as executor:
        seconds, result = timed(
            lambda: polopt.simulate(model, customers, executor=executor), 3, clock
        )
    return result.details["customers"] / seconds, result.wait


def row(work, figure, unit, target="", apart=np.nan):
    return {"work": work, "figure": figure, "unit": unit, "target": target, "answers apart": apart}


def against(name, peer, customers, speed, waits, target):
    """`peer` takes a number of customers. Its start-up, timed on a tiny run, is taken off."""
    try:
        peer(2000)
    except ImportError as error:
        print(f"{name} is left out: {error}")
        return
    start_up = timed(lambda: peer(2000), 1)[0]
    seconds, (theirs, served) = timed(lambda: peer(customers), 1)
    rate = (served - 2000) / max(seconds - start_up, 1e-9)
    yield row(f"  {name}", rate / 1e6, "M customers/s")
    yield row(
        f"  polopt / {name}", speed / rate, "times", target, abs(theirs.mean() / waits.mean() - 1)
    )


def ring(load, switchover):
    queue = {"count": 10, "rate": load / 10, "service": 1, "limit": 1, "switchover": switchover}
    return polopt.PollingSystem(queues=[queue])


def simulators(study):
    customers = study.size(40_000_000, 200_000)
    scale = study.size(100, 1)
    speed, waits = simulated(ring(0.7, 0.1), customers)
    yield row("simulate 10 queues, load 0.7, one core", speed / 1e6, "M customers/s")
    yield from against(
        "LDES", lambda n: peers.ldes_ring(10, 0.07, 0.1, n), 50_000 * scale, speed, waits, ">= 15"
    )
    yield from against(
        "SimPy",
        lambda n: peers.simpy_ring(10, 0.07, 0.1, n),
        10_000 * scale,
        speed,
        waits,
        ">= 150",
    )
    one, two = (
        simulated(ring(0.7, 0.1), customers, cores, time.perf_counter)[0] for cores in (1, 2)
    )
    yield row("  two cores / one, wall", two / one, "times", ">= 1.7")
    light = simulated(ring(0.05, 0.001), customers // 2)[0]
    yield row("  cost a customer at load 0.05, switchover 0.001", speed / light, "times", "<= 5")
    classes = polopt.PrioritySystem(queues=[{"count": 3, "rate": 0.25, "service": 1}])
    speed, waits = simulated(classes, customers)
    yield row("simulate 3 priority classes, one core", speed / 1e6, "M customers/s")
    yield from against(
        "Ciw", lambda n: peers.ciw_priorities(3, 0.25, n), 5_000 * scale, speed, waits, ">= 200"
    )


def schedulers(study):
    jobs = polopt.load(MODELS / "job-queue.toml")
    early = {name: {"slope": 1, "head_start": 30 * (name == "urgent")} for name in jobs.names}
    models = {
        "shares and a cap": jobs.replace_queues({"reports": {"max_servers": 3}}),
        "head starts": jobs.with_policy(early, policy="accumulating"),
        "round robin with buffers": polopt.load(MODELS / "tiered-port.toml"),
        "patience": polopt.load(MODELS / "call-centre.toml"),
    }
    for name, model in models.items():
        speed, waits = simulated(model, study.size(20_000_000, 100_000))
        yield row(f"simulate {name}, one core", speed / 1e6, "M customers/s")
        peer = partial(peers.simpy_classes, model)
        yield from against("SimPy", peer, study.size(500_000, 4000), speed, waits, ">= 200")


def exhaustive(size):
    rng = np.random.default_rng(size)
    services = rng.uniform(0.5, 1.5, size)
    rates = 0.8 * rng.dirichlet(np.full(size, 2.0)) / services
    walk = {"switchover": 0.1, "switchover_scv": 1}
    queues = [{"rate": r, "service": b, **walk} for r, b in zip(rates, services, strict=True)]
    return polopt.PollingSystem(queues=queues), rates, services


def surrogates(study):
    size = study.size(64, 8)
    model, rates, services = exhaustive(size)
    seconds, result = timed(lambda: polopt.evaluate(model), 20)
    yield row(f"exact waits, {size} queues", seconds * 1e3, "ms")
    try:
        peers.line_exhaustive(rates[:2], services[:2], 0.1)
        slow, theirs = timed(lambda: peers.line_exhaustive(rates, services, 0.1), 1)
        yield row("  LINE", slow, "s")
        yield row(
            "  LINE / polopt",
            slow / seconds,
            "times",
            ">= 5000",
            np.abs(theirs / result.wait - 1).max(),
        )
    except ImportError as error:
        print(f"LINE is left out: {error}")
    large = exhaustive(study.size(1000, 100))[0]
    yield row(
        f"exact waits, {len(large.queues)} queues",
        timed(lambda: polopt.evaluate(large), 1)[0],
        "s",
        "<= 10",
    )
    rings = [budgeted(16, seed).to_arrays() for seed in range(study.size(50, 3))]
    predictor = ByMethod.like(rings[0], Scorer(("mean_wait",)))
    seconds = timed(lambda: predictor.predict((), rings), 50)[0]
    yield row(
        "one closure evaluation in the search, 16 queues",
        seconds / len(rings) * 1e3,
        "ms",
        "<= 0.25",
    )


def command(*arguments, repeats=1):
    """The median wall seconds and the peak megabytes of a whole process."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        words = [sys.executable, "-m", "polopt", *map(str, arguments)]
        process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, words)
        times.append(time.perf_counter() - start)
    return np.median(times), usage.ru_maxrss / 1024


def commands(study):
    repeats = study.size(5, 1)
    yield row("polopt --help, wall", command("--help", repeats=repeats)[0], "s", "<= 0.3")
    seconds = command("evaluate", MODELS / "plant-floor.toml", repeats=repeats)[0]
    yield row("polopt evaluate, wall", seconds, "s", "<= 1.5")
    for size, target in study.size([(16, 10), (64, 60)], []):
        path = study.folder / f"speed-{size}.toml"
        polopt.save(budgeted(size, 0), path)
        seconds, megabytes = command("optimize", path, repeats=3)
        yield row(f"polopt optimize, {size} queues, wall", seconds, "s", f"<= {target}")
        yield row("  peak memory", megabytes, "MB", "<= 1000")


if __name__ == "__main__":
    study = Study.start(__doc__)
    # The commands go first: a child process starts out as large as its parent.
    study.table([*commands(study), *simulators(study), *schedulers(study), *surrogates(study)])
