"""Deadline targets that a known policy meets with 2% to spare: how often `optimize` finds a policy
that meets them, and in how much CPU time."""

import time

import numpy as np

import polopt
from studies.support.common import Study

SPARE = 1.02
HIDDEN = ("slopes", "tiers", "order", "mix", "preemptive mix", "servers")


def hidden_policy(model, kind, rng):
    names = model.names
    size = len(model.names)
    if kind in ("slopes", "tiers", "servers"):
        tiers = rng.integers(1, 4 if kind == "tiers" else 2, size).tolist()
        keys = zip(names, np.exp(rng.normal(0, 1.2, size)).tolist(), tiers, strict=True)
        return model.with_policy(
            {name: {"slope": slope, "tier": tier} for name, slope, tier in keys},
            policy="accumulating",
        )
    shares = rng.dirichlet(np.ones(1 if kind == "order" else 3)).tolist()
    mix = [{"order": rng.permutation(names).tolist(), "probability": each} for each in shares]
    return model.with_policy(policy="mix", mix=mix)


def targets(kind, seed):
    """A model under FCFS, whose caps are 2% above the late shares of a hidden policy."""
    rng = np.random.default_rng([HIDDEN.index(kind), seed])
    size = (8, 5, 8, 3, 7, 2)[seed % 6]
    servers = int(rng.integers(2, 9)) if kind == "servers" else 1
    loads = servers * rng.uniform(0.5, 0.95) * rng.dirichlet(np.full(size, 2.0))
    services = np.exp(rng.uniform(-1.6, 1.6, size))
    scvs = rng.choice([0, 0.5, 1, 3], size)
    if kind == "servers":
        services = np.ones(size)
        scvs = np.ones(size)
    queues = [
        {"rate": load / service, "service": service, "service_scv": scv, "weight": weight}
        for load, service, scv, weight in zip(
            loads, services, scvs, rng.uniform(1, 9, size), strict=True
        )
    ]
    keys = {"servers": servers, "preemptive": kind == "preemptive mix", "policy": "fcfs"}
    model = polopt.PrioritySystem(queues=queues, **keys)
    deadlines = polopt.evaluate(hidden := hidden_policy(model, kind, rng)).wait * rng.uniform(
        0.5, 4, size
    )
    timed = {name: {"deadline": each} for name, each in zip(model.names, deadlines, strict=True)}
    late = polopt.evaluate(hidden.replace_queues(timed)).columns["late"]
    for name, share in zip(model.names, late, strict=True):
        timed[name]["max_late"] = SPARE * share
    return model.replace_queues(timed)


if __name__ == "__main__":
    study = Study.start(__doc__)
    rows = []
    for kind in HIDDEN[:: study.size(1, 3)]:
        met = []
        seconds = []
        for seed in range(6) if study.size(True, False) else [5]:
            model = targets(kind, seed)
            started = time.process_time()
            advice = polopt.optimize(model, confirm=False)
            seconds.append(time.process_time() - started)
            late = polopt.evaluate(advice.model).columns["late"]
            met.append((late <= [queue.max_late for queue in model.queues]).all())
        rows.append(
            {
                "hidden policy": kind,
                "models": len(met),
                "caps met": sum(met),
                "median CPU seconds": np.median(seconds),
                "most CPU seconds": max(seconds),
            }
        )
    study.table(rows)
