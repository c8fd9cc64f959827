"""The closure's first moments: how many each visit serves, and how long each absence lasts."""

from __future__ import annotations

import math

from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.ring import Records
from polopt.runtime.kernels import inner_kernel

_FULL = 1 - 1e-9


@inner_kernel
def link_visits(nodes: Records, steps: Records) -> None:
    """Chain each queue's visits into a loop."""
    for position in range(len(steps)):
        step = steps[position]
        node = nodes[steps[position].queue]
        if node.visits == 0:
            node.first_visit = step.previous = position
        first = steps[node.first_visit]
        step.previous = first.previous
        step.next = node.first_visit
        steps[step.previous].next = first.previous = position
        node.visits += 1


@inner_kernel
def balance_flows(nodes: Records, steps: Records) -> float:
    """Make each queue with no buffer limit serve min(a C, its capacity) a cycle. Returns C.

    Finite buffers keep what they serve. This is `arrays.capacity.balance`, inside the iteration.
    """
    fixed = 0.0
    for node in nodes:
        node.served = 0.0
    for step in steps:
        node = nodes[step.queue]
        step.served = min(step.served, node.capacity * _FULL)
        node.served += step.served
        fixed += step.walk + (step.served * node.service if node.places else 0.0)
    # From above: with every limited queue saturated at first, the cycle can only shrink.
    cycle = math.inf
    for _ in range(len(nodes) + 2):
        time = fixed
        spare = 1.0
        for node in nodes:
            if node.rate > 0 and not node.places:
                most = node.capacity * node.visits
                node.saturated = most < math.inf and node.rate * cycle >= most * _FULL
                time += most * node.service if node.saturated else 0.0
                spare -= 0.0 if node.saturated else node.rate * node.service
        if time / spare == cycle:
            break
        cycle = time / spare
    for step in steps:
        node = nodes[step.queue]
        wanted = node.rate * cycle
        if node.places:
            continue
        if node.saturated:
            step.served = node.capacity
        elif node.visits == 1 or node.rate == 0:
            step.served = wanted
        elif wanted <= node.served or node.capacity == math.inf:
            step.served *= wanted / node.served
        else:
            most = node.capacity * node.visits
            slack = (node.capacity - step.served) * (most - wanted) / (most - node.served)
            step.served = node.capacity - slack
    return cycle


@inner_kernel
def time_absences(nodes: Records, steps: Records, cycle: float) -> None:
    """Set each step's mean absence, and the part of it that is walking."""
    clock = walked = spread = 0.0
    for step in steps:
        step.starts = clock
        step.walked = walked
        step.walked_variance = spread
        clock += step.served * nodes[step.queue].service + step.walk
        walked += step.walk
        spread += step.walk_variance
    for position in range(len(steps)):
        step = steps[position]
        then = steps[step.next]
        wraps = step.next <= position
        ends = step.starts + step.served * nodes[step.queue].service
        step.least_away = then.walked - step.walked + wraps * walked
        step.least_variance = then.walked_variance - step.walked_variance + wraps * spread
        step.away = max(then.starts - ends + wraps * clock, step.least_away, 1e-12 * cycle)


@inner_kernel
def share_visits(node: Record, steps: Records) -> None:
    """One Newton step on how a queue's customers divide between its visits.

    With each visit linear in the length found, find the length that a cycle reproduces.
    """
    found = 0.0
    for final in range(2):
        position = node.first_visit
        for _ in range(node.visits):
            step = steps[position]
            served = step.served + step.time_slope / node.service * (found - step.found)
            found += node.rate * step.away - (1 - node.rate * node.service) * served
            if final:
                highest = node.capacity - (node.capacity - step.served) / 4
                served = min(served, highest) if node.capacity < math.inf else served
                step.served = max(served, step.served / 4)
            position = step.next
        found /= max(1 - node.persistence, 1e-12)
