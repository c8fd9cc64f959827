"""Random rings of exhaustive and gated queues, and random polling tables for them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import polopt
from polopt.analytic.polling import exact
from polopt.analytic.polling.table_bound import Tables
from polopt.analytic.polling.table_costs import WaitCost, least_cost

FAMILIES = ("plain", "batches", "random walks", "matrix", "everything")


def random_ring(rng, family):
    """Return a ring of 2 to 6 queues, with walks from a hundredth of a service to thirty."""
    size = int(rng.integers(2, 7))
    loads = rng.dirichlet(np.ones(size)) * rng.uniform(0.1, 0.95)
    walk = 10 ** rng.uniform(-2, 1.5)
    queues = []
    for load in loads:
        queue = {
            "service": 10 ** rng.uniform(-0.5, 0.5),
            "service_scv": rng.choice([0, 0.5, 1, 4]),
            "weight": 10 ** rng.uniform(-1, 1),
            "discipline": str(rng.choice(["exhaustive", "gated"])),
        }
        if family in ("batches", "everything"):
            queue["batch"] = int(rng.integers(1, 6))
            queue["batch_dist"] = str(rng.choice(["fixed", "geometric"]))
        if family in ("random walks", "everything"):
            queue["switchover_scv"] = rng.choice([0, 0.1, 1, 3])
        if family not in ("matrix", "everything"):
            queue["switchover"] = walk * rng.uniform(0.2, 2)
        queues.append(queue | {"rate": load / queue["service"] / queue.get("batch", 1)})
    if family not in ("matrix", "everything"):
        return polopt.PollingSystem(queues=queues)
    matrix = walk * rng.uniform(0.2, 2, (size, size)) * (rng.random((size, size)) > 0.05)
    if rng.random() < 0.7:
        np.fill_diagonal(matrix, 0.0)
    return polopt.PollingSystem(queues=queues, switchover_matrix=matrix.tolist())


def under_random_table(rng, ring):
    """Return a ring's arrays under a table, which may visit a queue twice in a row."""
    size = len(ring.names)
    further = rng.choice(size, rng.integers(0, 2 * size), p=rng.dirichlet(np.ones(size)))
    return replace(ring, table=rng.permutation(np.append(np.arange(size), further)))


def waits_of_tables(rng, ring, count):
    """Return the exact waits under random tables, of which the later ones mend the best so far."""
    best_table, best_cost = ring.table, np.inf
    rows = []
    for number in range(count):
        table = under_random_table(rng, ring).table
        if number >= count // 3:
            place = rng.integers(len(best_table))
            table = np.insert(best_table, place, rng.integers(len(ring.names)))
            dropped = rng.integers(len(table))
            if rng.random() < 0.6 and (table == table[dropped]).sum() > 1:
                table = np.delete(table, dropped)
        rows.append(exact.evaluate(replace(ring, table=table)).wait)
        if ring.stakes.shares @ rows[-1] < best_cost:
            best_table, best_cost = table, ring.stakes.shares @ rows[-1]
    return np.array(rows)


def bound_over_best(rng, ring, waits, shape, capped):
    """Return the bound as a share of the least cost among the tables that have these waits.

    If `capped`, one queue has a cap that only a fifth of them meet.
    """
    cost = WaitCost(shape, ring.stakes.weights * ring.rates)
    caps = np.full(len(ring.names), np.inf)
    if capped:
        queue = rng.integers(len(caps))
        caps[queue] = np.quantile(waits[:, queue], 0.2)
    least = min(cost.of(row) for row in waits if (row <= caps).all())
    return least_cost(Tables(ring), cost, caps) / least
