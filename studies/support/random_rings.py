"""Seeded random rings: the families of the accuracy study, also used by the tests."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import polopt

Keys = dict[str, Any]

_SERVICES = (0.2, 5.0)


def _traffic(
    rng: np.random.Generator,
    most_queues: int,
    loads: tuple[float, float],
    walks: tuple[float, float],
) -> list[Keys]:
    """Queues with mean services up to 25 times apart, batches up to 4, and service scv 0 to 2."""
    size = int(rng.integers(2, most_queues + 1))
    shares = rng.dirichlet(np.full(size, 2.0)) * rng.uniform(*loads)
    walk = math.exp(rng.uniform(*np.log(walks)))
    queues = []
    for number, load in enumerate(shares, 1):
        batch = int(rng.choice([1, 1, 1, 2, 3, 4]))
        service = math.exp(rng.uniform(*np.log(_SERVICES)))
        queues.append(
            {
                "name": f"q{number}",
                "rate": load / service / batch,
                "batch": batch,
                "batch_dist": str(rng.choice(["fixed", "geometric"])),
                "service": service,
                "service_scv": float(rng.choice([0, 0.25, 0.5, 1, 1, 2])),
                "switchover": float(np.clip(walk * rng.uniform(0.7, 1.3), *walks)),
                "switchover_scv": float(rng.choice([0, 0, 1])),
                "discipline": str(rng.choice(["exhaustive", "gated"])),
            }
        )
    return queues


def _served_a_visit(queues: list[Keys], order: list[str] | None = None) -> list[float]:
    visits = [order.count(queue["name"]) if order else 1 for queue in queues]
    walk = sum(queue["switchover"] * count for queue, count in zip(queues, visits, strict=True))
    load = sum(queue["rate"] * queue["batch"] * queue["service"] for queue in queues)
    cycle = walk / (1 - min(load, 0.9))
    return [q["rate"] * q["batch"] * cycle / n for q, n in zip(queues, visits, strict=True)]


def _add_limits(rng: np.random.Generator, queues: list[Keys], order: list[str] | None) -> None:
    """Limit five queues in six, each limit used up to 85%."""
    for queue, served in zip(queues, _served_a_visit(queues, order), strict=True):
        if rng.random() < 5 / 6:
            queue["limit"] = math.ceil(served / 0.85) + int(rng.choice([0, 0, 0, 1, 2, 4]))


def limits(rng: np.random.Generator) -> polopt.PollingSystem:
    queues = _traffic(rng, 16, (0.3, 0.9), (0.02, 1))
    _add_limits(rng, queues, None)
    return polopt.PollingSystem(queues=queues)


def renewal(rng: np.random.Generator) -> polopt.PollingSystem:
    ring = limits(rng)
    scvs = {name: {"arrival_scv": rng.choice([0.25, 0.5, 1, 2, 4])} for name in ring.names}
    return ring.replace_queues(scvs)


def few_renewal(rng: np.random.Generator) -> polopt.PollingSystem:
    """Two to four streams of single customers, where each one's regularity matters most."""
    queues = _traffic(rng, 4, (0.2, 0.85), (0.005, 0.5))
    for queue in queues:
        queue["rate"] = queue["rate"] * queue["batch"]
        queue["batch"] = 1
        queue["arrival_scv"] = float(rng.choice([0.25, 0.25, 0.5, 1, 2, 4]))
    if rng.random() < 0.5:
        _add_limits(rng, queues, None)
    return polopt.PollingSystem(queues=queues)


def buffers(rng: np.random.Generator) -> polopt.PollingSystem:
    """1 to 20 places, with up to half the load on queues that have no buffer limit."""
    queues = _traffic(rng, 10, (0.4, 1.1), (0.05, 0.5))
    unbuffered = 0.0
    for queue in queues:
        load = queue["rate"] * queue["batch"] * queue["service"]
        if queue is not queues[0] and rng.random() < 0.2 and unbuffered + load < 0.5:
            unbuffered += load
        else:
            queue["buffer"] = int(rng.integers(1, 21))
        if rng.random() < 0.75:
            queue["limit"] = int(rng.choice([1, 1, 2, 3, 4, 8]))
    # A queue with no buffer limit gets a service limit that is safe whatever the others lose.
    cycle = polopt.simulate(polopt.PollingSystem(queues=queues), 50_000).cycle["mean"]
    for queue in queues:
        if "buffer" not in queue and "limit" in queue:
            served = queue["rate"] * queue["batch"] * cycle
            queue["limit"] = max(queue["limit"], math.ceil(served / 0.5))
    return polopt.PollingSystem(queues=queues)


def tables(rng: np.random.Generator) -> polopt.PollingSystem:
    queues = _traffic(rng, 8, (0.3, 0.9), (0.02, 1))
    order = [queue["name"] for queue in queues]
    for name in rng.choice(order, rng.integers(1, len(order) + 1)):
        order.insert(int(rng.integers(len(order))), str(name))
    _add_limits(rng, queues, order)
    return polopt.PollingSystem(queues=queues, order=order)


def hold_times(rng: np.random.Generator) -> polopt.PollingSystem:
    """Hold times used up to about 85%, some with a limit as well."""
    queues = _traffic(rng, 12, (0.3, 0.9), (0.02, 1))
    for queue, served in zip(queues, _served_a_visit(queues), strict=True):
        if rng.random() < 5 / 6:
            queue["hold_time"] = queue["service"] * (served / 0.85 + rng.uniform(0, 3))
        if rng.random() < 1 / 5:
            queue["limit"] = math.ceil(served / 0.6) + int(rng.integers(1, 4))
    return polopt.PollingSystem(queues=queues)


def shared_lines(rng: np.random.Generator) -> polopt.PollingSystem:
    """Limits or hold times, with half the lines shared by two streams of unlike services."""
    queues = []
    for queue in (limits if rng.random() < 0.5 else hold_times)(rng).queues:
        if queues and rng.random() < 0.5:
            queues.append(queue)
            continue
        # The two streams bring as many customers as the one did, with the same mean service.
        share = rng.uniform(0.2, 0.8)
        shorter = rng.uniform(0.1, 1)
        rate = queue.rate * queue.batch
        longer = (1 - share * shorter) / (1 - share)
        queues.append(queue.replace(rate=rate * share, batch=1, service=queue.service * shorter))
        queues.append(
            {
                "name": f"{queue.name}b",
                "joins": queue.name,
                "rate": rate * (1 - share),
                "service": queue.service * longer,
                "service_scv": float(rng.choice([0, 1])),
            }
        )
    return polopt.PollingSystem(queues=queues)


def regular(rng: np.random.Generator) -> polopt.PollingSystem:
    """Timers of unknown phase, written as arrival_scv = 0, with batches of up to 30."""
    queues = _traffic(rng, 8, (0.2, 0.85), (0.02, 1))
    _add_limits(rng, queues, None)
    for queue in queues:
        if queue is queues[0] or rng.random() < 0.6:
            rate = queue.pop("rate") * queue["batch"]
            batch = int(rng.choice([1, 1, 2, 4, 10, 30]))
            queue.update(rate=rate / batch, arrival_scv=0, batch=batch, batch_dist="fixed")
            queue["service_scv"] *= rng.random() < 0.5
    return polopt.PollingSystem(queues=queues)


FAMILIES: dict[str, Callable[[np.random.Generator], polopt.PollingSystem]] = {
    "limits": limits,
    "renewal": renewal,
    "buffers": buffers,
    "tables": tables,
    "hold_times": hold_times,
    "few_renewal": few_renewal,
    "shared_lines": shared_lines,
    "regular": regular,
}


def ring(family: str, seed: int) -> polopt.PollingSystem:
    return FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family)]))


def budgeted(size: int, seed: int, objective: str = "mean_wait") -> polopt.PollingSystem:
    """A ring to tune: unequal weights, the least stable limits, and a rotation budget of 1.3 to 2.5
    times what those need."""
    rng = np.random.default_rng([size, seed])
    loads = rng.dirichlet(np.full(size, 2.0)) * rng.uniform(0.6, 0.85)
    services = rng.uniform(0.5, 2, size)
    batches = rng.choice([1, 1, 2, 4], size)
    walk = rng.uniform(0.05, 0.5)
    limits = np.floor(loads / services * walk * size / (1 - loads.sum()) / 0.95) + 1
    queues = [
        {
            "rate": load / service / batch,
            "batch": batch,
            "service": service,
            "switchover": walk,
            "limit": limit,
            "weight": rng.choice([1, 1, 3, 10]),
            "discipline": str(rng.choice(["exhaustive", "gated"])),
        }
        for load, service, batch, limit in zip(loads, services, batches, limits, strict=True)
    ]
    budget = (limits @ services + walk * size) * rng.uniform(1.3, 2.5)
    return polopt.PollingSystem(
        queues=queues, goal={"objective": objective, "max_rotation": budget}
    )
