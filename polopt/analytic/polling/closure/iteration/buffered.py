"""A queue with a finite buffer, as a Markov chain on its length at polling instants.

A visit is followed exactly, service by service (`buffer_tables.py`). The absence I that follows is
the walks plus the other queues' visits, each part a gamma. The second part is short or long, and
the more the visit left behind the likelier a long one: its chance is f(L) = L / (L + 1). The two
are set to match E[I], Var(I) and Cov(L, I), which the sweep supplies.

Here Y counts the absence's lost arrivals too, so the length found is the lesser of Y and the
buffer. A law is a row of probabilities, one for each length or count from zero.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.polling.closure.iteration.limited import count_law
from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel, kernel

# A buffer's tables are two square matrices and then these rows, the rewards. Each is a mean over
# one visit, as a function of the length found. V is the visit's time.
SERVED = 0  # N
TIME_SQUARED = 1  # V^2
TIME_LEFT = 2  # V L
LOST = 3
AREA = 4  # the integral of the length
PAIRS = 5  # N (N - 1)
LEFT = 6  # L
LEFT_SQUARED = 7  # L^2
REWARDS = 8

# The outcomes of an absence, each a mean as a function of the length L at its start.
_OVERFLOW = 0  # the customers lost
_ABSENCE_AREA = 1
_Y = 2
_Y_SQUARED = 3
_OUTCOMES = 4

_SCRATCH_ROWS = 6

# The share of the sweep's slope correction that suits a finite buffer, fitted like its exponent.
_BEND = 0.7


@inner_kernel
def _stationary(matrix: Floats, law: Floats) -> None:
    """Fill in a chain's stationary law, by Grassmann, Taksar and Heyman's elimination, in place.

    It subtracts nothing, so it stays accurate for hundreds of states and tiny probabilities.
    """
    size = len(matrix)
    # Remove the states from the last down, passing each one's moves on to those that lead to it.
    for last in range(size - 1, 0, -1):
        downward = 1e-150
        for column in range(last):
            downward += matrix[last, column]
        for row in range(last):
            factor = matrix[row, last] / downward
            matrix[row, last] = factor
            if factor > 1e-100:
                for column in range(last):
                    matrix[row, column] += factor * matrix[last, column]
    # Put them back one by one, scaling the law to a sum of 1 each time so that it cannot overflow.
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
def _multiply(law: Floats, matrix: Floats, result: Floats) -> None:
    """Set `result` to `law @ matrix`, skipping the rows that have next to no weight."""
    for column in range(len(result)):
        result[column] = 0.0
    for row in range(len(law)):
        if law[row] > 1e-100:
            for column in range(len(result)):
                result[column] += law[row] * matrix[row, column]


@inner_kernel
def _long_share(left: int) -> float:
    """Return f(L), the chance of a long absence after a visit that leaves L behind."""
    return left / (left + 1)


@inner_kernel
def _event_counts(
    mean: float, irregularity: float, time_variance: float, law: Floats
) -> tuple[float, float]:
    """Fill in the law of the events in a gamma time, and return P(any) and their variance.

    The time's mean and variance are given in mean gaps between events. `irregularity` is what
    renewal arrivals add to the count's variance for each event.
    """
    mean = max(mean, 1e-300)
    alpha, beta, log_chance = count_law(mean, mean * (1 + irregularity) + time_variance)
    any_event = -math.expm1(log_chance)
    for j in range(len(law)):
        law[j] = math.exp(log_chance)
        log_chance += math.log(max(alpha + beta * j, 1e-300) / (j + 1))
    return any_event, mean / (1 - beta)


@inner_kernel
def _split_absence(
    node: Record, step: Record, long_share: float, mean_busy: float
) -> tuple[float, float]:
    """Return the gap between the means of a long and a short absence, and the variance within them.

    `mean_busy` is the part of E[I] that is spent at other queues. The gap explains Cov(L, I), as
    far as it can while the short absence still holds its walks and both keep some variance. The
    rest goes into that variance.
    """
    choice_variance = long_share * (1 - long_share)
    gap = max(step.away_covariance, 0.0) / max(step.backlog_covariance, 1e-300)
    widest = min(mean_busy / long_share, math.sqrt(step.away_variance / choice_variance))
    widest = min(widest, 20 * step.away_variance / mean_busy + step.away)
    # A smooth minimum of the gap and 0.7 of the widest.
    gap = gap / (1 + (gap / (0.7 * widest + 1e-300)) ** 4) ** 0.25
    unmatched = 2 * (step.away_covariance - gap * step.backlog_covariance) / node.rate
    variance = max(step.away_variance - choice_variance * gap * gap + unmatched, 0.0)
    return gap, variance


@inner_kernel
def _tabulate_absence(
    node: Record, step: Record, batch_sums: Floats, table: Floats, scratch: Floats
) -> None:
    """Fill in the table of the absence that follows a visit.

    Row L is the law of the next length found after a visit that leaves L. The rows after those
    are the outcomes.
    """
    size = node.places + 1
    rate = node.event_rate
    walk_events = scratch[0]  # the law of the events during the walks
    busy_events = scratch[1]  # during the other queues' visits
    events = scratch[2]  # during both
    time_at_events = scratch[3]  # the mean time spent with so many events so far
    arrivals = scratch[4]  # the last two again, by customers in place of events
    time_at_arrivals = scratch[5]
    outcomes = table[size:]
    for row in range(len(table)):
        for column in range(size):
            table[row, column] = 0.0

    walk = step.least_away
    mean_busy = max(step.away - walk, 1e-12 * step.away)
    long_share = min(max(step.backlog, 1e-12), 1 - 1e-12)
    gap, variance = _split_absence(node, step, long_share, mean_busy)
    # Renewal arrivals move the variance of a whole cycle's count into the absence.
    cycle = step.away + step.served * node.service
    irregularity = (node.dispersion - node.batch_dispersion) / node.batch * cycle / step.away
    walk_variance = min(step.least_variance, variance)
    any_in_walks, walk_events_variance = _event_counts(
        rate * walk, irregularity, rate**2 * walk_variance, walk_events
    )

    for gaps_added in range(2):  # 0 for the short absence, and 1 for the long one
        busy = max(mean_busy + (gaps_added - long_share) * gap, 1e-12 * mean_busy)
        busy_variance = (variance - walk_variance) * busy / mean_busy
        any_in_busy, busy_events_variance = _event_counts(
            rate * busy, irregularity, rate**2 * busy_variance, busy_events
        )

        # Add the two counts. The time spent with j events so far is P(more than j) / rate.
        more_events = any_in_busy + busy_events[0] * any_in_walks
        for j in range(size):
            events[j] = 0.0
            for in_walks in range(j + 1):
                events[j] += walk_events[in_walks] * busy_events[j - in_walks]
            if j > 0:
                more_events = max(more_events - events[j], 0.0)
            time_at_events[j] = more_events / rate
        _multiply(events, batch_sums, arrivals)
        _multiply(time_at_events, batch_sums, time_at_arrivals)
        duration = walk + busy
        customers = rate * duration * node.batch
        customers_variance = customers * (node.batch_dispersion - node.batch)
        customers_variance += node.batch**2 * (walk_events_variance + busy_events_variance)

        # Go from a full buffer to an empty one, so that these sums grow with the free places.
        not_filled = 0.0  # the chance that fewer come than there are free places
        admitted = 0.0  # the mean number who get a place
        time_not_full = 0.0
        free_area = 0.0  # the integral of the free places over the absence
        for free in range(size):
            left = node.places - free
            weight = _long_share(left)
            if gaps_added == 0:
                weight = 1 - weight
            for added in range(free):
                table[left, left + added] += weight * arrivals[added]
            table[left, node.places] += weight * max(1 - not_filled, 0.0)
            outcomes[_OVERFLOW, left] += weight * max(customers - admitted, 0.0)
            outcomes[_ABSENCE_AREA, left] += weight * (node.places * duration - free_area)
            outcomes[_Y, left] += weight * (left + customers)
            outcomes[_Y_SQUARED, left] += weight * ((left + customers) ** 2 + customers_variance)
            not_filled += arrivals[free]
            if free == 0:  # P(any), without the subtraction that would lose its digits
                admitted += rate * time_at_arrivals[0]
            else:
                admitted += max(1 - not_filled, 0.0)
            time_not_full += time_at_arrivals[free]
            free_area += time_not_full


@inner_kernel
def _regress(
    node: Record,
    step: Record,
    found_law: Floats,
    rewards: Floats,
    outcomes: Floats,
    work_row: Floats,
) -> None:
    """Set the visit's regression on Y, from the law of the length found.

    `outcomes` are the means for the absence before the visit, and `work_row` is a row to work in.
    """
    y_mean = outcomes[_Y]
    y_variance = max(outcomes[_Y_SQUARED] - y_mean * y_mean, 1e-9 * y_mean)
    served = _dot(found_law, rewards[SERVED])
    step.found = served
    step.pairs = _dot(found_law, rewards[PAIRS])

    # The dot product of `y_weights` with a reward is that reward's covariance with Y.
    y_weights = work_row
    count_variance = -served * served
    for length in range(len(found_law)):
        y_weights[length] = found_law[length] * (length - y_mean)
        count_variance += found_law[length] * rewards[SERVED, length] * rewards[SERVED, length]
    # Y exceeds the length found only when that is the whole buffer.
    y_weights[node.places] += outcomes[_OVERFLOW]
    time_with_y = node.service * _dot(y_weights, rewards[SERVED])
    left_with_y = _dot(y_weights, rewards[LEFT])
    step.time_slope = time_with_y / y_variance
    step.left_slope = left_with_y / y_variance

    explained = step.time_slope * time_with_y / node.service**2
    tiny = 1e-8 * served
    explained_share = (explained + tiny) / (abs(count_variance) + tiny)
    step.linearity = 1 - _BEND * max(1 - explained_share, 0.0)

    # The noises are what the regression leaves unexplained.
    time = node.service * served
    left = _dot(found_law, rewards[LEFT])
    time_variance = _dot(found_law, rewards[TIME_SQUARED]) - time * time
    left_variance = _dot(found_law, rewards[LEFT_SQUARED]) - left * left
    time_with_left = _dot(found_law, rewards[TIME_LEFT]) - time * left
    step.time_noise = max(time_variance - step.time_slope * time_with_y, 0.0)
    step.left_noise = max(left_variance - step.left_slope * left_with_y, 0.0)
    step.shared_noise = time_with_left - step.time_slope * left_with_y


@inner_kernel
def _set_backlog(step: Record, left_law: Floats) -> None:
    """Set the step's E[f(L)] and Cov(L, f(L)), from the law of the length that it leaves."""
    backlog = 0.0
    backlog_times_left = 0.0
    mean_left = 0.0
    for length in range(len(left_law)):
        long_chance = left_law[length] * _long_share(length)
        backlog += long_chance
        backlog_times_left += long_chance * length
        mean_left += left_law[length] * length
    step.backlog = backlog
    step.backlog_covariance = backlog_times_left - backlog * mean_left


@kernel
def solve_chains(nodes: Records, steps: Records, tables: Floats) -> None:
    """Set each finite buffer's steps, area and loss from its chain's stationary law.

    `tables` holds each buffer's `buffer_tables.visit_tables`, end to end.
    """
    for node in nodes:
        if node.places == 0:
            continue
        size = node.places + 1
        height = 2 * size + REWARDS
        table = tables[node.chain : node.chain + height * size].reshape((height, size))
        visit_moves = table[:size]  # from the length found to the length left
        batch_sums = table[size : 2 * size]  # from a number of events to one of customers
        rewards = table[2 * size :]

        absences = np.empty((node.visits, size + _OUTCOMES, size))
        rows = np.empty((size + 3 + _SCRATCH_ROWS, size))
        cycle_moves = rows[:size]
        found_law = rows[size]
        left_law = rows[size + 1]
        work_row = rows[size + 2]
        scratch = rows[size + 3 :]

        # Multiply the moves of each visit and absence in turn, for those of a whole cycle.
        position = node.first_visit
        for visit in range(node.visits):
            _tabulate_absence(node, steps[position], batch_sums, absences[visit], scratch)
            absence_moves = absences[visit, :size]
            for row in range(size):
                after_visit = visit_moves[row]
                if visit > 0:
                    after_visit = work_row
                    _multiply(cycle_moves[row], visit_moves, after_visit)
                _multiply(after_visit, absence_moves, cycle_moves[row])
            position = steps[position].next
        _stationary(cycle_moves, found_law)

        # Carry that law round the cycle, through each absence and the visit that follows it.
        _multiply(found_law, visit_moves, left_law)
        outcomes = np.empty(_OUTCOMES)
        for visit in range(node.visits):
            _set_backlog(steps[position], left_law)
            for outcome in range(_OUTCOMES):
                outcomes[outcome] = _dot(left_law, absences[visit, size + outcome])
            _multiply(left_law, absences[visit, :size], found_law)
            _multiply(found_law, visit_moves, left_law)
            position = steps[position].next
            node.lost += outcomes[_OVERFLOW] + _dot(found_law, rewards[LOST])
            node.area += outcomes[_ABSENCE_AREA] + _dot(found_law, rewards[AREA])
            _regress(node, steps[position], found_law, rewards, outcomes, work_row)
