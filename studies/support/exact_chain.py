"""A ring's losses from its whole Markov chain, which shares no code with polopt's methods.

It takes Poisson arrivals in fixed batches, limits, gates, tables and finite buffers. Services and
walks are exponential, Erlang (an scv of 1 / k) or hyperexponential (an scv above 1). A state is
the queues' lengths, the place in the table, the services that the visit has left, and a phase.
"""

from __future__ import annotations

import math

import numba
import numpy as np
from scipy import sparse

import polopt

WALKING = -1  # in place of the services that a visit has left
NO_LIMIT = 10**6


def phases(mean, scv):
    """Return each phase's chance of being the first, its rate, and the next phase or None."""
    if scv <= 1:
        count = round(1 / scv)
        assert math.isclose(count * scv, 1)
        following = [*range(1, count), None]
        return [(float(k == 0), count / mean, following[k]) for k in range(count)]
    fast = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
    return [(share, 2 * share / mean, None) for share in (fast, 1 - fast)]


@numba.njit(cache=True)
def _gauss_seidel(starts, sources, rates, outflow, law):
    """Balance each state's flows in turn, until even the rarest state has all but stopped."""
    for _ in range(100_000):
        change = 0.0
        for state in range(len(law)):
            inflow = 0.0
            for entry in range(starts[state], starts[state + 1]):
                inflow += rates[entry] * law[sources[entry]]
            value = inflow / outflow[state]
            if value > 1e-200:
                change = max(change, abs(value - law[state]) / value)
            law[state] = value
        if change < 1e-6:
            return True
    return False


class Chain:
    """The moves of a `PollingSystem`'s chain, gathered for all the queues' lengths at once."""

    def __init__(self, model):
        self.queues = model.queues
        self.table = [model.names.index(name) for name in model.order or model.names]
        shape = [queue.buffer + 1 for queue in self.queues]
        self.lengths = np.indices(shape).reshape(len(shape), -1)
        self.cells = np.arange(self.lengths.shape[1])
        self.strides = [math.prod(shape[index + 1 :]) for index in range(len(shape))]
        self.servers = {}  # the number of each state of the server
        self.unexplored = []
        self.moves = []
        self.states((0, WALKING, 0), self.cells)
        while self.unexplored:
            self.explore(self.unexplored.pop())

    def states(self, server, cells):
        if server not in self.servers:
            self.servers[server] = len(self.servers)
            self.unexplored.append(server)
        return self.servers[server] * len(self.cells) + cells

    def phases_of(self, position, left):
        queue = self.queues[self.table[position]]
        if left == WALKING:
            return phases(queue.switchover, queue.switchover_scv)
        return phases(queue.service, queue.service_scv)

    def move(self, server, cells, new_server, new_cells, rate):
        if len(cells) and rate:
            ends = (self.states(server, cells), self.states(new_server, new_cells))
            self.moves.append((*ends, np.full(len(cells), rate)))

    def go_on(self, server, rate, position, allowed):
        """Add the moves into a service at `position` if one is `allowed`, or else into a walk."""
        index = self.table[position]
        allowed = np.where(self.lengths[index] > 0, allowed, 0)
        for count in np.unique(allowed).tolist():
            cells = self.cells[allowed == count]
            left = count if count == NO_LIMIT else count - 1
            new_cells = cells if left == WALKING else cells - self.strides[index]
            for phase, (chance, _, _) in enumerate(self.phases_of(position, left)):
                self.move(server, cells, (position, left, phase), new_cells, rate * chance)

    def explore(self, server):
        for index, queue in enumerate(self.queues):
            admitted = np.minimum(queue.buffer - self.lengths[index], round(queue.batch))
            cells = self.cells[admitted > 0]
            new_cells = cells + admitted[cells] * self.strides[index]
            self.move(server, cells, server, new_cells, queue.event_rate)
        position, left, phase = server
        _, rate, following = self.phases_of(position, left)[phase]
        if following is not None:
            self.move(server, self.cells, (position, left, following), self.cells, rate)
        elif left != WALKING:
            self.go_on(server, rate, position, left)
        else:
            position = (position + 1) % len(self.table)
            queue = self.queues[self.table[position]]
            allowed = queue.limit or NO_LIMIT
            if queue.discipline == "gated":
                allowed = np.minimum(self.lengths[self.table[position]], allowed)
            self.go_on(server, rate, position, allowed)

    def law(self):
        """Return the chance of each cell of the queues' lengths."""
        sources, targets, rates = map(np.concatenate, zip(*self.moves, strict=True))
        size = len(self.servers) * len(self.cells)
        inflows = sparse.csr_matrix((rates, (targets, sources)), shape=(size, size))
        law = np.tile(0.5 ** self.lengths.sum(axis=0), len(self.servers))
        outflow = np.bincount(sources, rates, size)
        assert _gauss_seidel(inflows.indptr, inflows.indices, inflows.data, outflow, law)
        return law.reshape(len(self.servers), -1).sum(axis=0) / law.sum()


def exact_losses(model):
    """Return each queue's loss. Poisson arrivals see the chain's own law."""
    chain = Chain(model)
    law = chain.law()
    losses = []
    for queue, lengths in zip(model.queues, chain.lengths, strict=True):
        losses.append(law @ np.maximum(lengths + queue.batch - queue.buffer, 0) / queue.batch)
    return np.array(losses)


def with_buffers(model, buffers):
    sizes = zip(model.names, buffers, strict=True)
    return model.replace_queues({name: {"buffer": int(size)} for name, size in sizes})


def places_needed(model):
    """Return roughly the buffers that meet the caps, as if losses fell geometrically from 1."""
    buffers = np.array([queue.buffer for queue in model.queues])
    caps = np.array([queue.max_loss for queue in model.queues])
    return buffers * np.log(caps) / np.log(exact_losses(model))


def fewest_places(model):
    """Return the smallest buffers that meet the caps under the model's other settings."""
    caps = np.array([queue.max_loss for queue in model.queues])
    buffers = np.ceil(places_needed(model))
    while (fails := exact_losses(with_buffers(model, buffers)) > caps).any():
        buffers += fails
    # The buffers hardly affect each other's losses, so all try a place fewer at once.
    while (passes := exact_losses(with_buffers(model, buffers - 1)) <= caps).any():
        buffers -= passes
    return buffers


def exponential_ring(rng, size, cap, **goal):
    """Return a random ring with exponential times, and a goal of the fewest places under a cap."""
    loads = rng.dirichlet(np.full(size, 4.0)) * rng.uniform(0.4, 0.6)
    services = rng.uniform(0.6, 2.4, size)
    line = {"switchover": 0.3, "switchover_scv": 1, "limit": 2, "buffer": 10, "max_loss": cap}
    queues = [
        line | {"rate": load / service, "service": service}
        for load, service in zip(loads, services, strict=True)
    ]
    goal = {"vary": ["limits", "buffers"], "objective": "total_buffer"} | goal
    return polopt.PollingSystem(queues=queues, goal=goal)
