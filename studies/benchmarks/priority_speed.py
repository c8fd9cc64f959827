"""The CPU time of the priority distributions and bounds, beside a simulation in the same run."""

import statistics
import time
from functools import partial

import numpy as np
from scipy import stats

import polopt
from polopt.analytic.priority import bounds, tails
from studies.support.common import Study

study = Study.start(__doc__)


def median_seconds(task):
    task()
    seconds = []
    for _ in range(study.size(9, 1)):
        start = time.process_time()
        task()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds)


def five(service, policy):
    queues = [{"rate": 0.09, "deadline": 5 + i, **service(1 + i / 3)} for i in range(5)]
    if policy == "accumulating":
        queues = [queue | {"slope": 1 / place} for place, queue in enumerate(queues, 1)]
    keys = {"preemptive": True} if policy == "preemptive" else {"policy": policy}
    return polopt.PrioritySystem(queues=queues, **keys)


def timers(count):
    """Timers in the worst order, with the slowest first."""
    hard = {"service_scv": 0, "max_late": 0}
    periods = np.geomspace(5000, 10, count)
    queues = [hard | {"period": p, "service": 0.8 * p / count, "deadline": p} for p in periods]
    return polopt.PrioritySystem(queues=queues, preemptive=True)


SERVICES = {
    "exponential": lambda mean: {"service": mean},
    "gamma": lambda mean: {"service": mean, "service_scv": 0.5},
    "constant": lambda mean: {"service": mean, "service_scv": 0},
    "lognormal": lambda mean: {"service": stats.lognorm(1, scale=0.6 * mean)},
}
plain = five(SERVICES["exponential"], "strict")
customers = study.size(1_000_000, 10_000)
tasks = {"a simulation of 5 classes": partial(polopt.simulate, plain, customers)}
for name in study.size(SERVICES, ["exponential"]):
    for policy in ("strict", "preemptive", "accumulating"):
        classes = five(SERVICES[name], policy).to_arrays()
        tasks[f"5 late shares, {name}, {policy}"] = partial(tails.late_shares, classes)
one = polopt.PrioritySystem(queues=[{"rate": 0.8, **SERVICES["lognormal"](1)}])
tasks["one lognormal percentile"] = partial(polopt.DistributionalLaws(one).wait_percentiles, 0.95)
count = study.size(200, 10)
tasks[f"a safe order of {count} timers"] = partial(bounds.safe_order, timers(count).to_arrays())

seconds = {name: median_seconds(task) for name, task in tasks.items()}
yardstick = max(seconds["a simulation of 5 classes"], 1e-9)
study.table(
    {"task": name, "ms": 1000 * each, "over the simulation": each / yardstick}
    for name, each in seconds.items()
)
