"""The shortest tour through a matrix of changeovers, which may differ with the direction.

HiGHS picks one move out of and one into every queue. Where the moves fall into several cycles,
each cycle is forbidden and the program is solved again. Joining the cycles gives a tour at every
round, so there is a good one to return if the work allowed runs out.
"""

from __future__ import annotations

import math
import time

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.search.spaces.space import Order

# Up to this many queues the tour is proven, in a few seconds at most.
MOST_PROVEN = 64
_MOST_ROUNDS = 200
_LONGEST_STRETCH = 3  # of queues that are moved elsewhere together
_ROUNDING = 1e-9


def tour_length(matrix: Floats, tour: Order | Ints) -> float:
    return float(matrix[np.asarray(tour), np.roll(tour, -1)].sum())


def _cycles(after: Ints) -> list[list[int]]:
    """The cycles that form when queue i is followed by `after[i]`."""
    seen = set()
    cycles = []
    for start in range(len(after)):
        cycle = []
        queue = start
        while queue not in seen:
            seen.add(queue)
            cycle.append(queue)
            queue = int(after[queue])
        cycles += [cycle] * bool(cycle)
    return cycles


def _joined(matrix: Floats, after: Ints) -> Ints:
    """Splice each cycle into the rest, by the exchange of two moves that adds least."""
    after = after.copy()
    whole, *others = sorted(_cycles(after), key=len, reverse=True)
    while others:
        left = np.array(whole)[:, None]
        right = np.concatenate(others)[None, :]
        added = matrix[left, after[right]] + matrix[right, after[left]]
        added -= matrix[left, after[left]] + matrix[right, after[right]]
        row, column = np.unravel_index(np.argmin(added), added.shape)
        one = int(left[row, 0])
        other = int(right[0, column])
        after[one], after[other] = after[other], after[one]
        whole += others.pop(next(n for n, cycle in enumerate(others) if other in cycle))
    return np.array(_cycles(after)[0])


def _best_move(matrix: Floats, tour: Ints) -> Ints:
    """The best tour that reverses a stretch which begins at the second place, or moves it on."""
    following = np.roll(tour, -1)
    moves = matrix[tour, following]
    backwards = np.cumsum(matrix[following, tour] - moves)
    ends = np.arange(2, len(tour))
    gains = moves[0] + moves[ends] - matrix[tour[0], tour[ends]] - matrix[tour[1], following[ends]]
    gains -= backwards[ends - 1] - backwards[0]
    end = int(ends[np.argmax(gains)])
    best = np.concatenate([tour[:1], tour[end:0:-1], tour[end + 1 :]])
    gain = gains.max()
    for last in range(1, min(_LONGEST_STRETCH, len(tour) - 2) + 1):
        ends = np.arange(last + 1, len(tour))
        gains = moves[0] + moves[last] + moves[ends] - matrix[tour[0], tour[last + 1]]
        gains -= matrix[tour[ends], tour[1]] + matrix[tour[last], following[ends]]
        if gains.max() > gain:
            end = int(ends[np.argmax(gains)])
            gain = gains.max()
            parts = (tour[:1], tour[last + 1 : end + 1], tour[1 : last + 1], tour[end + 1 :])
            best = np.concatenate(parts)
    return best if gain > _ROUNDING else tour


def _polished(matrix: Floats, tour: Ints, stop_at: float) -> Ints:
    idle = 0
    while idle < len(tour) and time.monotonic() < stop_at:
        moved = _best_move(matrix, tour)
        tour, idle = (np.roll(tour, -1), idle + 1) if moved is tour else (moved, 0)
    return tour


def _successors(size: int, starts: Ints, ends: Ints) -> Ints:
    """Give a direction to edges that meet each queue twice."""
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        neighbours[start].append(end)
        neighbours[end].append(start)
    after = np.full(size, -1)
    for queue in range(size):
        while after[queue] < 0:
            after[queue] = following = neighbours[queue][0]
            neighbours[following].remove(queue)
            queue = following
    return after


def _proven(matrix: Floats, tour: Ints, stop_at: float) -> Ints:
    """A matrix that is the same both ways needs only one variable for each pair of queues."""
    from scipy import sparse
    from scipy.optimize import LinearConstraint, milp

    size = len(matrix)
    both_ways = bool((matrix == matrix.T).all())
    starts, ends = np.triu_indices(size, 1) if both_ways else np.nonzero(~np.eye(size, dtype=bool))
    leaves, enters = (np.arange(size)[:, None] == each for each in (starts, ends))
    degrees = leaves | enters if both_ways else np.vstack([leaves, enters])
    rules = [LinearConstraint(sparse.csr_array(degrees * 1.0), 1 + both_ways, 1 + both_ways)]
    for _ in range(_MOST_ROUNDS):
        options = {"mip_rel_gap": 0.0, "time_limit": max(stop_at - time.monotonic(), 0.0)}
        answer = milp(
            matrix[starts, ends], constraints=rules, integrality=1, bounds=(0, 1), options=options
        )
        if not answer.success:
            break
        used = answer.x > 0.5
        after = _successors(size, starts[used], ends[used]) if both_ways else ends[used]
        found = _polished(matrix, _joined(matrix, after), stop_at)
        tour = min(tour, found, key=lambda each: tour_length(matrix, each))
        if tour_length(matrix, tour) <= answer.fun + _ROUNDING:
            break
        cycles = _cycles(after)
        inner = np.array([np.isin(starts, cycle) & np.isin(ends, cycle) for cycle in cycles])
        most = [len(cycle) - 1 for cycle in cycles]
        rules.append(LinearConstraint(sparse.csr_array(inner * 1.0), ub=most))
    return tour


def shortest_tour(matrix: Floats, stop_at: float = math.inf) -> Order:
    """The shortest up to `MOST_PROVEN` queues, and beyond that a good one."""
    from scipy.optimize import linear_sum_assignment

    if len(matrix) < 3:
        return tuple(range(len(matrix)))
    staying = np.eye(len(matrix), dtype=bool)
    # The solver's tolerances are absolute, so a typical short move is made about 1.
    nearest = np.where(staying | (matrix == 0), math.inf, matrix).min(axis=1)
    unit = np.median(nearest[nearest < math.inf]) if (nearest < math.inf).any() else 1.0
    matrix = matrix / unit
    after = linear_sum_assignment(np.where(staying, math.inf, matrix))[1]
    tour = _polished(matrix, _joined(matrix, after), stop_at)
    if len(matrix) <= MOST_PROVEN:
        tour = _proven(matrix, tour, stop_at)
    return tuple(tour.tolist())
