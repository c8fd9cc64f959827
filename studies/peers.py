"""The same work in other tools, for speed.py. Each returns its mean waits and the customers served.

They come with the `peers` extra. Nothing here lets LINE download anything.
"""

from __future__ import annotations

import random
from collections import deque

import numpy as np


def ldes_ring(size: int, rate: float, switchover: float, customers: int):
    """A symmetric 1-limited ring with unit exponential service, in LINE's bundled simulator."""
    import line_solver as line

    if line.SolverLDES._get_ldes_native_path() is None:
        raise ImportError("line-solver has no bundled LDES for this platform")
    model = line.Network("ring")
    source, sink = line.Source(model, "source"), line.Sink(model, "sink")
    server = line.Queue(model, "server", line.SchedStrategy.POLLING)
    classes = [line.OpenClass(model, f"c{number}") for number in range(size)]
    routing = model.init_routing_matrix()
    for each in classes:
        source.set_arrival(each, line.Exp(rate))
        server.set_service(each, line.Exp(1.0))
        routing.set(each, each, source, server, 1.0)
        routing.set(each, each, server, sink, 1.0)
    server.set_polling_type(line.PollingType.KLIMITED, 1)
    for each in classes:
        server.set_switchover(each, line.Det(switchover))
    model.link(routing)
    stays = np.asarray(line.SolverLDES(model, samples=customers, seed=1).getAvgRespT())
    return stays[-1] - 1.0, customers


def line_exhaustive(rates, services, switchover: float):
    """Exact waits with exponential services and switchovers."""
    from line_solver.api.polling import polling_qsys_exhaustive

    def exponentials(speeds):
        return [(np.array([[-speed]]), np.array([[speed]])) for speed in speeds]

    walks = exponentials([1 / switchover] * len(rates))
    return np.ravel(polling_qsys_exhaustive(exponentials(rates), exponentials(1 / services), walks))


def simpy_ring(size: int, rate: float, switchover: float, customers: int):
    """The ring of `ldes_ring`, as one would first write it in SimPy."""
    import simpy

    env, rng = simpy.Environment(), random.Random(1)
    queues, waited, served = [deque() for _ in range(size)], np.zeros(size), np.zeros(size)

    def arrivals(queue):
        while True:
            yield env.timeout(rng.expovariate(rate))
            queue.append(env.now)

    def server():
        while True:
            for number, queue in enumerate(queues):
                if queue:
                    waited[number] += env.now - queue.popleft()
                    served[number] += 1
                    yield env.timeout(rng.expovariate(1.0))
                yield env.timeout(switchover)

    for queue in queues:
        env.process(arrivals(queue))
    env.process(server())
    env.run(until=customers / (size * rate))
    return waited / served, served.sum()


def ciw_priorities(size: int, rate: float, customers: int):
    """Non-preemptive priority classes with unit exponential service."""
    import ciw

    names = [f"Class {number}" for number in range(size)]
    network = ciw.create_network(
        arrival_distributions={name: [ciw.dists.Exponential(rate)] for name in names},
        service_distributions={name: [ciw.dists.Exponential(1.0)] for name in names},
        priority_classes={name: rank for rank, name in enumerate(names)},
        number_of_servers=[1],
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(customers / (size * rate))
    records = simulation.get_all_records()
    waits = [
        np.mean([r.waiting_time for r in records if r.customer_class == name]) for name in names
    ]
    return np.array(waits), len(records)
