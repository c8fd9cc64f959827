"""Random models on which the search is measured, one kind of decision or traffic each."""

import numpy as np

import polopt
from studies.support.random_rings import budgeted
from studies.support.scoring import with_each


def real_traffic(seed, size=8, vary=("limits",), windows=False):
    """Every other queue is a timer that fires a batch, or a client that waits for its replies."""
    rng = np.random.default_rng([size, seed, windows])
    loads = rng.dirichlet(np.full(size, 3.0)) * rng.uniform(0.55, 0.75)
    queues = []
    for number, load in enumerate(loads):
        service = round(rng.uniform(0.5, 2), 2)
        queue = {"service": service, "service_scv": 0.25, "switchover": 0.1, "limit": 3}
        if number % 2:
            queue["rate"] = load / service
        elif windows:
            window = int(rng.integers(2, 7))
            queue |= {"window": window, "think": window * service / load}
        else:
            period = float(rng.choice([100, 100, 200]))
            queue |= {"period": period, "batch": max(round(load * period / service), 1)}
        queues.append(queue | {"weight": rng.choice([1, 1, 3, 10])})
    return polopt.PollingSystem(queues=queues, goal={"vary": vary, "max_limit": 16})


def timed_token(seed, size=4):
    """An FDDI ring or a PROFIBUS bus, with urgent and bulk traffic at every station."""
    rng = np.random.default_rng([size, seed])
    fddi = seed % 2 == 0
    mbit, size_range = (100, (500, 4000)) if fddi else (1.5, (20, 120))
    loads = rng.dirichlet(np.full(2 * size, 3.0)).reshape(size, 2) * rng.uniform(0.5, 0.75)
    stations = []
    for urgent, bulk in loads:
        small, large = np.sort(rng.integers(*size_range, 2)).tolist()
        frames_a_second = mbit * 1e6 / (8 if fddi else 11) / (np.array([small, large]) + 40)
        stations.append(
            {
                "sync_per_s": urgent * frames_a_second[0],
                "sync_size": small,
                "async_per_s": bulk * frames_a_second[1],
                "async_size": large,
                "burst": rng.choice([1, 3, 8]),
                "weight": rng.choice([3, 10, 30]),
            }
        )
    timer = "fddi" if fddi else "profibus"
    return polopt.TimedTokenRing(
        stations=stations, timer=timer, mbit_per_s=mbit, target_rotation=50
    )


def unlimited(size, seed, goal):
    return with_each(budgeted(size, seed).replace(goal=goal), "limit", [None] * size)


def changeovers(size, seed, both_ways=False):
    """A matrix of random one-way changeovers, or of distances between random places."""
    rng = np.random.default_rng([size, seed])
    places = rng.random((size, 2))
    distances = np.linalg.norm(places - places[:, None], axis=2)
    matrix = distances if both_ways else rng.uniform(0.05, 1, (size, size))
    model = with_each(unlimited(size, seed, {"vary": "order"}), "switchover", [0] * size)
    return model.replace(switchover_matrix=matrix.round(3).tolist())


def tables(size, seed):
    """Unequal weights, and room for twice as many visits as queues."""
    return unlimited(size, seed, {"vary": "table"})


def limits_and_table(size, seed):
    model = budgeted(size, seed)
    rotation = 2 * model.goal.max_rotation
    return model.replace(goal={"vary": ["limits", "table"], "max_rotation": rotation})


def full_trunk(seed, size=127):
    """An MS/TP trunk with a master at every address, and a few busy ones among them."""
    rng = np.random.default_rng([size, seed])
    stations = [
        {"address": address, "requests_per_s": rng.uniform(0.02, 0.1), "max_info_frames": 1}
        for address in range(size)
    ]
    for station in stations[::20]:
        station |= {"requests_per_s": 1.0, "burst": 4, "weight": 5, "max_info_frames": 3}
    return polopt.MstpBus(baud=76800, stations=stations)


def priority_levels(size, seed):
    """Classes that must share four hardware levels."""
    rng = np.random.default_rng([size, seed])
    loads = 0.8 * rng.dirichlet(np.full(size, 2.0))
    services = rng.lognormal(0, 1, size)
    queues = [
        {"rate": load / service, "service": service, "weight": rng.uniform(1, 10)}
        for load, service in zip(loads, services, strict=True)
    ]
    goal = {"vary": "levels", "levels": 4, "objective": "squared_wait"}
    return polopt.PrioritySystem(queues=queues, policy="fcfs", goal=goal)
