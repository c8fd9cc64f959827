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
    source = line.Source(model, "source")
    sink = line.Sink(model, "sink")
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

    env = simpy.Environment()
    rng = random.Random(1)
    queues = [deque() for _ in range(size)]
    waited = np.zeros(size)
    served = np.zeros(size)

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


class SimpyClasses:
    """A priority model's shares, turns, head starts, caps, buffers and patience, as one would first
    write them in SimPy: a process for each stream, each service and each customer's patience."""

    def __init__(self, model):
        import simpy

        self.env = simpy.Environment()
        self.rng = random.Random(1)
        self.policy = model.policy
        self.queues = model.queues
        self.idle = model.servers
        size = len(self.queues)
        self.lines = [deque() for _ in range(size)]
        self.turn = 0
        self.held, self.credit, self.waited, self.served = ([0] * size for _ in range(4))
        self.came = 0

    def time(self, mean, scv):
        if scv == 1:
            return self.rng.expovariate(1 / mean)
        return self.rng.gammavariate(1 / scv, mean * scv) if scv else mean

    def arrivals(self, i):
        queue = self.queues[i]
        line = self.lines[i]
        while True:
            yield self.env.timeout(self.rng.expovariate(queue.rate))
            self.came += 1
            if len(line) != queue.buffer:
                line.append(customer := (self.env.now, self.time(queue.service, queue.service_scv)))
                self.dispatch()
                if queue.patience and line:
                    self.env.process(self.patience(queue, line, customer))

    def patience(self, queue, line, customer):
        yield self.env.timeout(self.time(queue.patience, queue.patience_scv))
        if customer in line:
            line.remove(customer)

    def choice(self, ready):
        queues = self.queues
        lines = self.lines
        credit = self.credit
        if self.policy == "weighted":
            return self.rng.choices(ready, [queues[i].share for i in ready])[0]
        if self.policy == "accumulating":
            waited = {i: self.env.now - lines[i][0][0] + queues[i].head_start for i in ready}
            return max(ready, key=lambda i: queues[i].slope * waited[i])
        if queues[ready[0]].quantum is None:
            return ready[0]
        while self.turn not in ready or credit[self.turn] < lines[self.turn][0][1]:
            self.turn = (self.turn + 1) % len(queues)
            credit[self.turn] += queues[self.turn].quantum if self.turn in ready else 0
        credit[self.turn] -= lines[self.turn][0][1]
        return self.turn

    def dispatch(self):
        queues = self.queues
        lines = self.lines
        while self.idle:
            self.credit = [
                each if line else 0 for each, line in zip(self.credit, lines, strict=True)
            ]
            ready = [
                i for i, line in enumerate(lines) if line and self.held[i] != queues[i].max_servers
            ]
            if not ready:
                return
            top = min(queues[i].tier for i in ready)
            i = self.choice([i for i in ready if queues[i].tier == top])
            came, service = lines[i].popleft()
            self.idle, self.held[i] = self.idle - 1, self.held[i] + 1
            self.waited[i], self.served[i] = (
                self.waited[i] + self.env.now - came,
                self.served[i] + 1,
            )
            self.env.process(self.service(i, service))

    def service(self, i, time):
        yield self.env.timeout(time)
        self.idle, self.held[i] = self.idle + 1, self.held[i] - 1
        self.dispatch()


def simpy_classes(model, customers: int):
    run = SimpyClasses(model)
    for number in range(len(model.queues)):
        run.env.process(run.arrivals(number))
    run.env.run(until=customers / sum(queue.rate for queue in model.queues))
    return np.divide(run.waited, run.served), run.came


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
