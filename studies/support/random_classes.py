"""Seeded random priority systems, in families, for measuring the approximate methods.

A system has 2 to 8 classes at a load of 0.3 to 0.9 a server, with mean services up to 25 times
apart, under any of the policies.
"""

import numpy as np

import polopt

FAMILIES = ("renewal", "renewal batches", "servers")
POLICIES = ("strict", "strict", "preemptive", "fcfs", "accumulating", "groups")
ARRIVAL_SCVS = (0.25, 0.5, 1, 2, 4)
SERVICE_SCVS = (0, 0.25, 0.5, 1, 2, 4)
SERVICE_SPREAD = 25


def _with_policy(policy, queues, rng):
    """The model's top-level keys. Slopes and groups go into `queues`."""
    if policy == "accumulating":
        for queue in queues:
            queue["slope"] = 10 ** rng.uniform(-1, 0)
    if policy == "groups":
        for queue in queues:
            queue["group"] = f"g{rng.integers(3)}"
        admissions = ("one", "gated", "gated")
        withins = ("fcfs", "priority")
        return {
            "groups": [
                {"name": name, "admission": str(rng.choice(admissions)), "within": withins[side]}
                for name, side in zip(("g0", "g1", "g2"), rng.integers(2, size=3), strict=True)
                if any(queue["group"] == name for queue in queues)
            ]
        }
    return {"preemptive": True} if policy == "preemptive" else {"policy": policy}


def classes(family, seed):
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    size = rng.integers(2, 9)
    load = rng.uniform(0.3, 0.9)
    servers = int(rng.choice([2, 3, 5, 10])) if "servers" in family else 1
    queues = []
    for share in rng.dirichlet(np.full(size, 2.0)):
        service = SERVICE_SPREAD ** rng.random()
        queue = {"service": service, "service_scv": rng.choice(SERVICE_SCVS)}
        if "renewal" in family:
            queue["arrival_scv"] = rng.choice(ARRIVAL_SCVS)
        if "batches" in family:
            queue["batch"] = int(rng.integers(1, 5))
            queue["batch_dist"] = str(rng.choice(["fixed", "geometric"]))
        queues.append(queue | {"rate": servers * load * share / service / queue.get("batch", 1)})
    policy = POLICIES[seed % len(POLICIES)]
    keys = _with_policy("strict" if servers > 1 and policy == "preemptive" else policy, queues, rng)
    return polopt.PrioritySystem(
        queues=queues, **keys, **({"servers": servers} if servers > 1 else {})
    )
