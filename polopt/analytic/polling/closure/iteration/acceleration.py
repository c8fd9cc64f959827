"""Anderson acceleration of a fixed-point iteration x = g(x).

The next point is the combination of the last few values of g whose residuals g(x) - x cancel
best, by least squares. On a linear problem this is GMRES.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel

History = NDArray[np.float32]
"""Past differences need few digits, and they are most of the closure's memory."""

DEPTH = 8
ROOM = (2 * DEPTH + 1, 256)
_SHORTEST_LANE = 2
_LARGEST_JUMP = 2.0  # in any one coordinate: a factor of about 7 in a variance
_RIDGE = 1e-9  # keeps the least squares solvable when two differences are parallel


@inner_kernel
def _dot(left: History, right: History, lanes: Floats) -> float:
    """Summed in lanes, which the processor runs side by side, in an order that never varies."""
    width = min(len(lanes), len(left) // _SHORTEST_LANE + 1)
    for lane in range(width):
        lanes[lane] = 0.0
    for start in range(0, len(left), width):
        these = left[start : start + width]
        those = right[start : start + width]
        for lane in range(len(these)):
            lanes[lane] += np.float64(these[lane]) * those[lane]
    total = 0.0
    for lane in range(width):
        total += lanes[lane]
    return total


@inner_kernel
def accelerate(point: Floats, image: Floats, history: History, room: Floats, age: int) -> None:
    """Overwrite `point` with the next one to try. `age` counts the calls since a fresh start.

    `history[0]` holds differences of residuals, and `history[1]` those of images, each in a ring
    of `DEPTH` rows; the row after them holds the last residual, and the last point less the image
    before it. `room` holds the normal equations, a copy to solve, and a row for sums.
    """
    residuals = history[0]
    images = history[1]
    gram = room[:DEPTH]
    normal = room[DEPTH:]
    lanes = room[-1]
    newest = (age - 1) % DEPTH
    depth = min(age, DEPTH)
    for index in range(len(point)):
        residual = image[index] - point[index]
        if age:
            residuals[newest, index] = residual - residuals[DEPTH, index]
            images[newest, index] = residual + images[DEPTH, index]
        residuals[DEPTH, index] = residual
        point[index] = 0.0
    for row in range(depth):
        gram[row, newest] = gram[newest, row] = _dot(residuals[row], residuals[newest], lanes)
    for row in range(depth):
        for column in range(depth):
            normal[row, column] = gram[row, column]
        normal[row, row] = normal[row, row] * (1 + _RIDGE) + 1e-200
        normal[row, depth] = _dot(residuals[row], residuals[DEPTH], lanes)
    for pivot in range(depth):
        for row in range(depth):
            factor = 0.0 if row == pivot else normal[row, pivot] / normal[pivot, pivot]
            for column in range(depth + 1):
                normal[row, column] -= factor * normal[pivot, column]
    for row in range(depth):
        weight = normal[row, depth] / normal[row, row]
        for index in range(len(point)):
            point[index] -= weight * images[row, index]
    jump = _LARGEST_JUMP
    for index in range(len(point)):
        if abs(point[index]) > jump:
            jump = abs(point[index])
    shrink = _LARGEST_JUMP / jump
    for index in range(len(point)):
        images[DEPTH, index] = point[index] * shrink
        point[index] = image[index] + point[index] * shrink
