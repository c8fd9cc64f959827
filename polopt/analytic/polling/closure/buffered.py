"""A queue with a finite buffer, as a Markov chain on its length at polling instants.

A visit is followed exactly, service by service (`buffer_tables.py`). The absence I that follows is
the walks plus the other queues' visits, each part a gamma. The second is short or long, and the
more the visit left behind the likelier a long one. The two are set to match E[I], Var(I) and
Cov(L, I), which the sweep supplies.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.analytic.polling.closure.acceleration import dot
from polopt.analytic.polling.closure.limited import count_law
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import kernel

# A buffer's tables: two square matrices, then these rows, each a function of the length found.
SERVED, TIME_SQUARED, TIME_LEFT, LOST, AREA = range(5)
REWARDS = 5

# The share of the sweep's slope correction that suits a finite buffer, fitted like its exponent.
_BEND = 0.7


@kernel
def _stationary(matrix: Floats) -> Floats:
    """The stationary law of a chain, by Grassmann, Taksar and Heyman's elimination, in place.

    It subtracts nothing, so it stays accurate for hundreds of states and tiny probabilities.
    """
    size = len(matrix)
    for last in range(size - 1, 0, -1):
        downward = max(matrix[last, :last].sum(), 1e-150)
        for row in range(last):
            factor = matrix[row, last] = matrix[row, last] / downward
            if factor > 1e-100:
                for column in range(last):
                    matrix[row, column] += factor * matrix[last, column]
    law = np.zeros(size)
    law[0] = 1.0
    for last in range(1, size):
        for row in range(last):
            law[last] += law[row] * matrix[row, last]
        if law[last] > 1:
            law /= law[last]
    law /= law.sum()
    return law


@kernel
def _through(law: Floats, matrix: Floats, result: Floats) -> None:
    result[:] = 0.0
    for row in range(len(law)):
        if law[row] > 1e-100:
            for column in range(len(result)):
                result[column] += law[row] * matrix[row, column]


@kernel
def _long_share(left: int) -> float:
    """f(L): the chance of a long absence after a visit that leaves L behind."""
    return left / (left + 1)


@kernel
def _event_counts(mean: float, irregular: float, mixing: float, law: Floats) -> tuple[float, float]:
    """Fill in the law of the events in a gamma time. Returns P(any), and their variance."""
    mean = max(mean, 1e-300)
    alpha, beta, log_chance = count_law(mean, mean * (1 + irregular) + mixing)
    any_event = -math.expm1(log_chance)
    for j in range(len(law)):
        law[j] = math.exp(log_chance)
        log_chance += math.log(max(alpha + beta * j, 1e-300) / (j + 1))
    return any_event, mean / (1 - beta)


@kernel
def _absence(node: Any, step: Any, batch_sums: Floats, moves: Floats, outcomes: Floats) -> None:
    """Fill, for each L, the law of the next length found and its loss, area, E[Y] and E[Y^2]."""
    size, rate, least = node.places + 1, node.event_rate, step.least_away
    share = min(max(step.backlog, 1e-12), 1 - 1e-12)
    above_least = max(step.away - least, 1e-12 * step.away)
    # The gap between the two means explains Cov(L, I), as far as it can while the short one
    # still holds its walks and both keep some variance. The rest goes into that variance.
    gap = max(step.away_covariance, 0.0) / max(step.backlog_covariance, 1e-300)
    widest = min(above_least / share, math.sqrt(step.away_variance / (share * (1 - share))))
    widest = min(widest, 20 * step.away_variance / above_least + step.away)
    gap = gap / (1 + (gap / (0.7 * widest + 1e-300)) ** 4) ** 0.25
    unmatched = 2 * (step.away_covariance - gap * step.backlog_covariance) / node.rate
    variance = max(step.away_variance - share * (1 - share) * gap * gap + unmatched, 0.0)
    # Renewal arrivals move the variance of a whole cycle's count into the absence.
    cycle = step.away + step.served * node.service
    irregular = (node.dispersion - node.batch_dispersion) / node.batch * cycle / step.away
    walking, serving, events = np.empty(size), np.empty(size), np.empty(size)
    seconds, arrivals, spent = np.empty(size), np.empty(size), np.empty(size)
    least_variance = min(step.least_variance, variance)
    any_walking, walk_spread = _event_counts(
        rate * least, irregular, rate**2 * least_variance, walking
    )
    moves[:], outcomes[:] = 0.0, 0.0
    for is_long in range(2):
        busy = max(above_least + (is_long - share) * gap, 1e-12 * above_least)
        busy_variance = (variance - least_variance) * busy / above_least
        any_event, busy_spread = _event_counts(
            rate * busy, irregular, rate**2 * busy_variance, serving
        )
        tail = any_event + serving[0] * any_walking
        for j in range(size):
            events[j] = 0.0
            for first in range(j + 1):
                events[j] += walking[first] * serving[j - first]
            tail = max(tail - events[j], 0.0) if j else tail
            seconds[j] = tail / rate
        _through(events, batch_sums, arrivals)
        _through(seconds, batch_sums, spent)
        mean = least + busy
        customers = rate * mean * node.batch
        spread = customers * (node.batch_dispersion - node.batch)
        spread += node.batch**2 * (walk_spread + busy_spread)
        below = kept = time_below = shortfall = 0.0
        for room in range(size):
            left = node.places - room
            weight = _long_share(left) if is_long else 1 - _long_share(left)
            for added in range(room):
                moves[left, left + added] += weight * arrivals[added]
            moves[left, node.places] += weight * max(1 - below, 0.0)
            outcomes[0, left] += weight * max(customers - kept, 0.0)
            outcomes[1, left] += weight * (node.places * mean - shortfall)
            outcomes[2, left] += weight * (left + customers)
            outcomes[3, left] += weight * ((left + customers) ** 2 + spread)
            below += arrivals[room]
            kept += max(1 - below, 0.0) if room else rate * spent[0]
            time_below += spent[room]
            shortfall += time_below


@kernel
def solve_chain(node: Any, steps: Records, tables: Floats) -> None:
    """Set each of the queue's steps, and its area and loss, from the chain's stationary law."""
    size = node.places + 1
    own = tables[node.chain : node.chain + (2 * size + REWARDS) * size].reshape((-1, size))
    leaves, batch_sums, rewards = own[:size], own[size : 2 * size], own[2 * size :]
    moves, outcomes = np.empty((node.visits, size, size)), np.empty((node.visits, 4, size))
    cycle, scratch = leaves.copy(), np.empty(size)
    position = node.first_visit
    for visit in range(node.visits):
        step = steps[position]
        _absence(node, step, batch_sums, moves[visit], outcomes[visit])
        for row in range(size):
            _through(cycle[row], moves[visit], scratch)
            if visit < node.visits - 1:
                _through(scratch, leaves, cycle[row])
            else:
                cycle[row] = scratch
        position = step.next
    found = _stationary(cycle)

    lengths = np.arange(size) * 1.0
    shares = np.array([_long_share(left) for left in range(size)])
    left_mean, left_square, left = np.zeros(size), np.zeros(size), np.empty(size)
    for row in range(size):
        for column in range(size):
            left_mean[row] += leaves[row, column] * column
            left_square[row] += leaves[row, column] * column * column
    _through(found, leaves, left)
    for visit in range(node.visits):
        step = steps[position]
        step.backlog = dot(left, shares)
        step.backlog_covariance = dot(left, shares * lengths) - step.backlog * dot(left, lengths)
        overflow = dot(left, outcomes[visit, 0])
        y_mean = dot(left, outcomes[visit, 2])
        y_variance = max(dot(left, outcomes[visit, 3]) - y_mean**2, 1e-9 * y_mean)
        node.area += dot(left, outcomes[visit, 1])
        _through(left, moves[visit], found)
        _through(found, leaves, left)

        position = step.next
        step = steps[position]
        step.found = dot(found, rewards[SERVED])
        node.lost += overflow + dot(found, rewards[LOST])
        node.area += dot(found, rewards[AREA])
        # Y exceeds the length found only when that is the whole buffer.
        y_weights = found * (lengths - y_mean)
        y_weights[-1] += overflow
        time, behind = node.service * step.found, dot(found, left_mean)
        time_with_y = node.service * dot(y_weights, rewards[SERVED])
        left_with_y = dot(y_weights, left_mean)
        step.time_slope, step.left_slope = time_with_y / y_variance, left_with_y / y_variance
        count_variance = dot(found, rewards[SERVED] ** 2) - step.found**2
        explained = step.time_slope * time_with_y / node.service**2
        tiny = 1e-8 * step.found
        step.linearity = 1 - _BEND * max(1 - (explained + tiny) / (abs(count_variance) + tiny), 0.0)
        time_variance = dot(found, rewards[TIME_SQUARED]) - time * time
        left_variance = dot(found, left_square) - behind * behind
        step.time_noise = max(time_variance - step.time_slope * time_with_y, 0.0)
        step.left_noise = max(left_variance - step.left_slope * left_with_y, 0.0)
        shared = dot(found, rewards[TIME_LEFT]) - time * behind
        step.shared_noise = shared - step.time_slope * left_with_y
