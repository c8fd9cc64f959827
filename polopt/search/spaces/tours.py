"""The shortest tour through a matrix of changeovers, which may differ with the direction.

HiGHS picks one move out of and one into every queue. Where the moves fall into several cycles,
each cycle is forbidden and the program is solved again. Joining the cycles gives a tour at every
round, so there is a good one to return if the work allowed runs out.

A `tour` lists the queues in their order, and `successors[i]` is the queue that follows queue i.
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


def shortest_tour(matrix: Floats, stop_at: float = math.inf) -> Order:
    """Return the shortest tour of up to `MOST_PROVEN` queues, and of more a good one."""
    from scipy.optimize import linear_sum_assignment

    if len(matrix) < 3:
        return tuple(range(len(matrix)))
    # The solver's tolerances are absolute, so a typical short move is made about 1.
    matrix = matrix / _typical_short_move(matrix)
    staying = np.eye(len(matrix), dtype=bool)
    successors = linear_sum_assignment(np.where(staying, math.inf, matrix))[1]
    tour = _polished(matrix, _joined(matrix, successors), stop_at)
    if len(matrix) <= MOST_PROVEN:
        tour = _proven(matrix, tour, stop_at)
    return tuple(tour.tolist())


def tour_length(matrix: Floats, tour: Order | Ints) -> float:
    """Return the sum of the moves round a tour, with the one back to its start."""
    return float(matrix[np.asarray(tour), np.roll(tour, -1)].sum())


def _typical_short_move(matrix: Floats) -> float:
    """Return the median of each queue's shortest move that takes any time, or 1 if none does."""
    takes_no_time = np.eye(len(matrix), dtype=bool) | (matrix == 0)
    shortest = np.where(takes_no_time, math.inf, matrix).min(axis=1)
    shortest = shortest[shortest < math.inf]
    if len(shortest) == 0:
        return 1.0
    return float(np.median(shortest))


def _cycles(successors: Ints) -> list[list[int]]:
    """Return the cycles into which the queues fall."""
    seen = set()
    cycles = []
    for start in range(len(successors)):
        cycle = []
        queue = start
        while queue not in seen:
            seen.add(queue)
            cycle.append(queue)
            queue = int(successors[queue])
        if cycle:
            cycles.append(cycle)
    return cycles


def _joined(matrix: Floats, successors: Ints) -> Ints:
    """Return one tour, splicing each cycle into the longest by the exchange that adds least."""
    successors = successors.copy()
    joined, *others = sorted(_cycles(successors), key=len, reverse=True)
    while others:
        # What it adds if a queue inside the joined cycle and one outside exchange successors.
        inside = np.array(joined)[:, None]
        outside = np.concatenate(others)[None, :]
        added = matrix[inside, successors[outside]] + matrix[outside, successors[inside]]
        added -= matrix[inside, successors[inside]] + matrix[outside, successors[outside]]

        row, column = np.unravel_index(np.argmin(added), added.shape)
        insider = int(inside[row, 0])
        outsider = int(outside[0, column])
        successors[[insider, outsider]] = successors[[outsider, insider]]
        spliced = next(cycle for cycle in others if outsider in cycle)
        others.remove(spliced)
        joined += spliced
    return np.array(_cycles(successors)[0])


def _best_move(matrix: Floats, tour: Ints) -> Ints | None:
    """Return the best tour that reverses a stretch which begins at the second place, or moves it.

    These are the 2-opt and Or-opt moves. Return None if none of them shortens the tour.
    """
    following = np.roll(tour, -1)
    moves = matrix[tour, following]

    # Reverse the stretch from place 1 to each end. The moves within it then run backwards.
    backwards = np.cumsum(matrix[following, tour] - moves)
    ends = np.arange(2, len(tour))
    gains = moves[0] + moves[ends] - matrix[tour[0], tour[ends]] - matrix[tour[1], following[ends]]
    gains -= backwards[ends - 1] - backwards[0]
    end = int(ends[np.argmax(gains)])
    best_tour = np.concatenate([tour[:1], tour[end:0:-1], tour[end + 1 :]])
    best_gain = gains.max()

    # Move the stretch from place 1 to `last`, so that it follows each later place.
    for last in range(1, min(_LONGEST_STRETCH, len(tour) - 2) + 1):
        ends = np.arange(last + 1, len(tour))
        gains = moves[0] + moves[last] + moves[ends] - matrix[tour[0], tour[last + 1]]
        gains -= matrix[tour[ends], tour[1]] + matrix[tour[last], following[ends]]
        if gains.max() > best_gain:
            end = int(ends[np.argmax(gains)])
            parts = (tour[:1], tour[last + 1 : end + 1], tour[1 : last + 1], tour[end + 1 :])
            best_tour = np.concatenate(parts)
            best_gain = gains.max()
    return best_tour if best_gain > _ROUNDING else None


def _polished(matrix: Floats, tour: Ints, stop_at: float) -> Ints:
    """Return the tour after local moves, turning it until none gains from any starting place."""
    idle_turns = 0
    while idle_turns < len(tour) and time.monotonic() < stop_at:
        shorter = _best_move(matrix, tour)
        if shorter is None:
            tour = np.roll(tour, -1)
            idle_turns += 1
        else:
            tour = shorter
            idle_turns = 0
    return tour


def _directed(size: int, starts: Ints, ends: Ints) -> Ints:
    """Return the successors along edges that have no direction and meet each queue twice."""
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        neighbours[start].append(end)
        neighbours[end].append(start)
    successors = np.full(size, -1)
    for queue in range(size):
        while successors[queue] < 0:
            following = neighbours[queue][0]
            successors[queue] = following
            neighbours[following].remove(queue)
            queue = following
    return successors


def _proven(matrix: Floats, tour: Ints, stop_at: float) -> Ints:
    """Return the shortest tour, or the best one known when the rounds or the time run out."""
    from scipy import sparse
    from scipy.optimize import LinearConstraint, milp

    # A variable says whether the move from `starts[k]` to `ends[k]` is made. A matrix that is the
    # same both ways needs only one for each pair of queues.
    size = len(matrix)
    is_symmetric = bool((matrix == matrix.T).all())
    if is_symmetric:
        starts, ends = np.triu_indices(size, 1)
    else:
        starts, ends = np.nonzero(~np.eye(size, dtype=bool))
    leaves = np.arange(size)[:, None] == starts
    enters = np.arange(size)[:, None] == ends
    if is_symmetric:
        constraints = [LinearConstraint(sparse.csr_array((leaves | enters).astype(float)), 2, 2)]
    else:
        degrees = np.vstack([leaves, enters])
        constraints = [LinearConstraint(sparse.csr_array(degrees.astype(float)), 1, 1)]

    for _ in range(_MOST_ROUNDS):
        solution = milp(
            matrix[starts, ends],
            constraints=constraints,
            integrality=1,
            bounds=(0, 1),
            options={"mip_rel_gap": 0.0, "time_limit": max(stop_at - time.monotonic(), 0.0)},
        )
        if not solution.success:
            break
        used = solution.x > 0.5
        successors = _directed(size, starts[used], ends[used]) if is_symmetric else ends[used]
        rival = _polished(matrix, _joined(matrix, successors), stop_at)
        if tour_length(matrix, rival) < tour_length(matrix, tour):
            tour = rival
        if tour_length(matrix, tour) <= solution.fun + _ROUNDING:
            break  # no tour can be shorter than the program's optimum

        # Forbid each cycle: among its n queues, at most n - 1 moves may be made.
        cycles = _cycles(successors)
        inner = np.array([np.isin(starts, cycle) & np.isin(ends, cycle) for cycle in cycles])
        most_moves = [len(cycle) - 1 for cycle in cycles]
        constraints.append(LinearConstraint(sparse.csr_array(inner.astype(float)), ub=most_moves))
    return tour
