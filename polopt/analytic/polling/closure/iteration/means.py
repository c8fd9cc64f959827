"""The closure's first moments: how many each visit serves, and how long each absence lasts."""

from __future__ import annotations

import math

from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.ring import Records
from polopt.runtime.kernels import inner_kernel

_FULL = 1 - 1e-9  # the share of its capacity at which a queue counts as saturated


@inner_kernel
def link_visits(nodes: Records, steps: Records) -> None:
    """Count each queue's visits, and chain them into a loop by `next` and `previous`."""
    for position in range(len(steps)):
        step = steps[position]
        node = nodes[step.queue]
        if node.visits == 0:
            node.first_visit = position
            step.previous = position
        # Insert this visit between the queue's last so far and its first.
        first = steps[node.first_visit]
        step.previous = first.previous
        step.next = node.first_visit
        steps[step.previous].next = position
        first.previous = position
        node.visits += 1


@inner_kernel
def _balanced_cycle(nodes: Records, fixed_time: float) -> float:
    """Solve C = fixed_time + sum of b min(a C, capacity), and mark the saturated queues.

    The sum is over the queues with no buffer limit, and the capacity is that of a whole cycle.
    """
    # From above: with every limited queue saturated at first, the cycle can only shrink.
    cycle = math.inf
    for _ in range(len(nodes) + 2):
        time = fixed_time
        spare = 1.0
        for node in nodes:
            if node.rate > 0 and not node.places:
                capacity = node.capacity * node.visits
                node.saturated = capacity < math.inf and node.rate * cycle >= capacity * _FULL
                if node.saturated:
                    time += capacity * node.service
                else:
                    spare -= node.rate * node.service
        if time / spare == cycle:
            break
        cycle = time / spare
    return cycle


@inner_kernel
def balance_flows(nodes: Records, steps: Records) -> float:
    """Make each queue with no buffer limit serve min(a C, its capacity) a cycle, and return C.

    Finite buffers keep what they serve. This is `arrays.capacity.balance`, inside the iteration.
    """
    for node in nodes:
        node.served = 0.0
    fixed_time = 0.0
    for step in steps:
        node = nodes[step.queue]
        step.served = min(step.served, node.capacity * _FULL)
        node.served += step.served
        if node.places:
            fixed_time += step.walk + step.served * node.service
        else:
            fixed_time += step.walk
    cycle = _balanced_cycle(nodes, fixed_time)

    for step in steps:
        node = nodes[step.queue]
        if node.places:
            continue
        arrivals = node.rate * cycle
        if node.saturated:
            step.served = node.capacity
        elif node.visits == 1 or node.rate == 0:
            step.served = arrivals
        elif arrivals <= node.served or node.capacity == math.inf:
            step.served *= arrivals / node.served
        else:
            # Scaling the visits up could take one past its limit, so scale their slack down.
            capacity = node.capacity * node.visits
            slack = (node.capacity - step.served) * (capacity - arrivals) / (capacity - node.served)
            step.served = node.capacity - slack
    return cycle


@inner_kernel
def time_absences(nodes: Records, steps: Records, cycle: float) -> None:
    """Set each step's mean absence, and the mean and variance of the part of it that is walking."""
    clock = 0.0
    walked = 0.0
    walked_variance = 0.0
    for step in steps:
        step.starts = clock
        step.walked = walked
        step.walked_variance = walked_variance
        clock += step.served * nodes[step.queue].service + step.walk
        walked += step.walk
        walked_variance += step.walk_variance
    for position in range(len(steps)):
        step = steps[position]
        next_visit = steps[step.next]
        ends = step.starts + step.served * nodes[step.queue].service
        away = next_visit.starts - ends
        step.least_away = next_visit.walked - step.walked
        step.least_variance = next_visit.walked_variance - step.walked_variance
        if step.next <= position:  # the next visit falls in the next cycle
            away += clock
            step.least_away += walked
            step.least_variance += walked_variance
        step.away = max(away, step.least_away, 1e-12 * cycle)


@inner_kernel
def share_visits(node: Record, steps: Records) -> None:
    """Take one Newton step on how a queue's customers divide between its visits.

    Each visit is taken as linear in the length that it finds. A first lap, from an empty queue,
    gives the length that a cycle reproduces. A second lap, from that length, sets the visits.
    """
    spare = 1 - node.rate * node.service
    length = 0.0
    for lap in range(2):
        position = node.first_visit
        for _ in range(node.visits):
            step = steps[position]
            served = step.served + step.time_slope / node.service * (length - step.found)
            length += node.rate * step.away - spare * served
            if lap == 1:
                # Go at most three quarters of the way to the limit, or to zero.
                if node.capacity < math.inf:
                    served = min(served, node.capacity - (node.capacity - step.served) / 4)
                step.served = max(served, step.served / 4)
            position = step.next
        length /= max(1 - node.persistence, 1e-12)
