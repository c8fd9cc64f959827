"""Anderson acceleration of a fixed-point iteration x = g(x).

x is the point, g(x) its image, and g(x) - x its residual. The next point is the combination of the
last few images whose residuals cancel best, by least squares. On a linear problem this is GMRES.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel

History = NDArray[np.float32]
"""Past differences need few digits, and they are most of the closure's memory."""

DEPTH = 8  # the number of past rounds that are combined
WORKSPACE_SHAPE = (2 * DEPTH + 1, 256)
_SHORTEST_LANE = 2
_LARGEST_JUMP = 2.0  # in any one coordinate: a factor of about 7 in a variance
_RIDGE = 1e-9  # keeps the least squares solvable when two differences are parallel


@inner_kernel
def _dot(left: History, right: History, lanes: Floats) -> float:
    """Return the dot product of two rows, using `lanes` for partial sums.

    The processor runs the lanes side by side, and the order of the additions never varies.
    """
    width = min(len(lanes), len(left) // _SHORTEST_LANE + 1)
    for lane in range(width):
        lanes[lane] = 0.0
    for start in range(0, len(left), width):
        left_block = left[start : start + width]
        right_block = right[start : start + width]
        for lane in range(len(left_block)):
            lanes[lane] += np.float64(left_block[lane]) * right_block[lane]
    total = 0.0
    for lane in range(width):
        total += lanes[lane]
    return total


@inner_kernel
def _diagonalise(equations: Floats, size: int) -> None:
    """Eliminate by Gauss and Jordan, in place. Column `size` is the right-hand side."""
    for pivot in range(size):
        for row in range(size):
            factor = 0.0
            if row != pivot:
                factor = equations[row, pivot] / equations[pivot, pivot]
            for column in range(size + 1):
                equations[row, column] -= factor * equations[pivot, column]


@inner_kernel
def accelerate(point: Floats, image: Floats, history: History, workspace: Floats, age: int) -> None:
    """Overwrite `point` with the next one to try. `age` counts the calls since a fresh start.

    `history[0]` holds differences of residuals, and `history[1]` those of images, each in a ring
    of `DEPTH` rows. The row after them holds the last residual, and the last point less the image
    before it. `workspace` holds the dot products of the differences, the normal equations made
    from them, and a row for sums.
    """
    residuals = history[0]
    images = history[1]
    products = workspace[:DEPTH]
    equations = workspace[DEPTH:]
    lanes = workspace[-1]
    newest = (age - 1) % DEPTH
    depth = min(age, DEPTH)

    # Record this round's differences. The point is then no longer needed, so its array gathers
    # the correction to the image.
    correction = point
    for index in range(len(point)):
        residual = image[index] - point[index]
        if age > 0:
            residuals[newest, index] = residual - residuals[DEPTH, index]
            images[newest, index] = residual + images[DEPTH, index]
        residuals[DEPTH, index] = residual
        correction[index] = 0.0

    # Find the weights with which the past differences cancel most of the residual. Only the
    # products with the newest difference have changed since the last call.
    for row in range(depth):
        product = _dot(residuals[row], residuals[newest], lanes)
        products[row, newest] = product
        products[newest, row] = product
    for row in range(depth):
        for column in range(depth):
            equations[row, column] = products[row, column]
        equations[row, row] = equations[row, row] * (1 + _RIDGE) + 1e-200
        equations[row, depth] = _dot(residuals[row], residuals[DEPTH], lanes)
    _diagonalise(equations, depth)
    for row in range(depth):
        weight = equations[row, depth] / equations[row, row]
        for index in range(len(point)):
            correction[index] -= weight * images[row, index]

    # The extrapolation is linear, so it is trusted only near the image.
    jump = _LARGEST_JUMP
    for index in range(len(point)):
        if abs(correction[index]) > jump:
            jump = abs(correction[index])
    shrink = _LARGEST_JUMP / jump
    for index in range(len(point)):
        shift = correction[index] * shrink
        images[DEPTH, index] = shift
        point[index] = image[index] + shift
