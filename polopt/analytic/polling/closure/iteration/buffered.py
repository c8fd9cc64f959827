"""A queue with a finite buffer, as a Markov chain on its length at polling instants.

A visit is followed exactly, service by service (`buffer_tables.py`). The absence I that follows is
the walks plus the other queues' visits, each part a gamma. The second is short or long, and the
more the visit left behind the likelier a long one. The two are set to match E[I], Var(I) and
Cov(L, I), which the sweep supplies.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.polling.closure.iteration.limited import count_law
from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel, kernel

# A buffer's tables: two square matrices, then these rows, each a function of the length found.
SERVED, TIME_SQUARED, TIME_LEFT, LOST, AREA, PAIRS, LEFT, LEFT_SQUARED = range(8)
REWARDS = 8
_OUTCOMES = 4  # of an absence: its loss, its area, E[Y] and E[Y^2]
_SCRATCH_ROWS = 6

# The share of the sweep's slope correction that suits a finite buffer, fitted like its exponent.
_BEND = 0.7


@inner_kernel
def _stationary(matrix: Floats, law: Floats) -> None:
    """Fill in a chain's stationary law, by Grassmann, Taksar and Heyman's elimination, in place.

    It subtracts nothing, so it stays accurate for hundreds of states and tiny probabilities.
    """
    size = len(matrix)
    for last in range(size - 1, 0, -1):
        downward = 1e-150
        for column in range(last):
            downward += matrix[last, column]
        for row in range(last):
            factor = matrix[row, last] = matrix[row, last] / downward
            if factor > 1e-100:
                for column in range(last):
                    matrix[row, column] += factor * matrix[last, column]
    law[0] = 1.0
    for last in range(1, size):
        law[last] = 0.0
        for row in range(last):
            law[last] += law[row] * matrix[row, last]
        shrink = 1 / (1 + law[last])
        for row in range(last + 1):
            law[row] *= shrink


@inner_kernel
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@inner_kernel
def _through(law: Floats, matrix: Floats, result: Floats) -> None:
    for column in range(len(result)):
        result[column] = 0.0
    for row in range(len(law)):
        if law[row] > 1e-100:
            for column in range(len(result)):
                result[column] += law[row] * matrix[row, column]


@inner_kernel
def _long_share(left: int) -> float:
    """f(L): the chance of a long absence after a visit that leaves L behind."""
    return left / (left + 1)


@inner_kernel
def _event_counts(mean: float, irregular: float, mixing: float, law: Floats) -> tuple[float, float]:
    """Fill in the law of the events in a gamma time. Returns P(any), and their variance."""
    mean = max(mean, 1e-300)
    alpha, beta, log_chance = count_law(mean, mean * (1 + irregular) + mixing)
    any_event = -math.expm1(log_chance)
    for j in range(len(law)):
        law[j] = math.exp(log_chance)
        log_chance += math.log(max(alpha + beta * j, 1e-300) / (j + 1))
    return any_event, mean / (1 - beta)


@inner_kernel
def _absence(
    node: Record, step: Record, batch_sums: Floats, moves: Floats, scratch: Floats
) -> None:
    """Fill, for each L, the law of the next length found, and in the rows below it the outcomes."""
    size = node.places + 1
    rate = node.event_rate
    least = step.least_away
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
    walking = scratch[0]
    serving = scratch[1]
    events = scratch[2]
    seconds = scratch[3]
    arrivals = scratch[4]
    spent = scratch[5]
    least_variance = min(step.least_variance, variance)
    any_walking, walk_spread = _event_counts(
        rate * least, irregular, rate**2 * least_variance, walking
    )
    outcomes = moves[size:]
    for row in range(len(moves)):
        for column in range(size):
            moves[row, column] = 0.0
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


@inner_kernel
def _regress(
    node: Record, step: Record, found: Floats, rewards: Floats, y: Floats, weights: Floats
) -> None:
    """Set the visit's regression on Y, given its overflow, mean and variance in `y`."""
    overflow = y[0]
    y_mean = y[2]
    y_variance = max(y[3] - y[2] * y[2], 1e-9 * y[2])
    step.found = _dot(found, rewards[SERVED])
    step.pairs = _dot(found, rewards[PAIRS])
    count_variance = -step.found * step.found
    for length in range(len(found)):
        weights[length] = found[length] * (length - y_mean)
        count_variance += found[length] * rewards[SERVED, length] * rewards[SERVED, length]
    # Y exceeds the length found only when that is the whole buffer.
    weights[node.places] += overflow
    time = node.service * step.found
    behind = _dot(found, rewards[LEFT])
    time_with_y = node.service * _dot(weights, rewards[SERVED])
    left_with_y = _dot(weights, rewards[LEFT])
    step.time_slope = time_with_y / y_variance
    step.left_slope = left_with_y / y_variance
    explained = step.time_slope * time_with_y / node.service**2
    tiny = 1e-8 * step.found
    step.linearity = 1 - _BEND * max(1 - (explained + tiny) / (abs(count_variance) + tiny), 0.0)
    time_variance = _dot(found, rewards[TIME_SQUARED]) - time * time
    left_variance = _dot(found, rewards[LEFT_SQUARED]) - behind * behind
    step.time_noise = max(time_variance - step.time_slope * time_with_y, 0.0)
    step.left_noise = max(left_variance - step.left_slope * left_with_y, 0.0)
    shared = _dot(found, rewards[TIME_LEFT]) - time * behind
    step.shared_noise = shared - step.time_slope * left_with_y


@kernel
def solve_chains(nodes: Records, steps: Records, tables: Floats) -> None:
    """Set each finite buffer's steps, area and loss from its chain's stationary law."""
    for node in nodes:
        if node.places == 0:
            continue
        size = node.places + 1
        height = 2 * size + REWARDS
        own = tables[node.chain : node.chain + height * size].reshape((height, size))
        leaves = own[:size]
        batch_sums = own[size : 2 * size]
        rewards = own[2 * size :]
        # For each visit, the moves in the absence after it and then their four outcomes.
        absences = np.empty((node.visits, size + _OUTCOMES, size))
        rows = np.empty((size + 3 + _SCRATCH_ROWS, size))
        cycle = rows[:size]
        scratch = rows[size + 3 :]
        found = rows[size]
        left = rows[size + 1]
        passing = rows[size + 2]
        position = node.first_visit
        for visit in range(node.visits):
            moves = absences[visit, :size]
            _absence(node, steps[position], batch_sums, absences[visit], scratch)
            for row in range(size):
                if visit:
                    _through(cycle[row], leaves, passing)
                _through(passing if visit else leaves[row], moves, cycle[row])
            position = steps[position].next
        _stationary(cycle, found)

        _through(found, leaves, left)
        for visit in range(node.visits):
            step = steps[position]
            y = np.empty(_OUTCOMES)
            step.backlog = with_length = mean_left = 0.0
            for length in range(size):
                step.backlog += left[length] * _long_share(length)
                with_length += left[length] * _long_share(length) * length
                mean_left += left[length] * length
            step.backlog_covariance = with_length - step.backlog * mean_left
            for outcome in range(_OUTCOMES):
                y[outcome] = _dot(left, absences[visit, size + outcome])
            _through(left, absences[visit, :size], found)
            _through(found, leaves, left)
            position = step.next
            node.lost += y[0] + _dot(found, rewards[LOST])
            node.area += y[1] + _dot(found, rewards[AREA])
            _regress(node, steps[position], found, rewards, y, passing)
