"""Anderson acceleration of a fixed-point iteration x = g(x).

The next point is the combination of the last few values of g whose residuals g(x) - x cancel
best, by least squares. On a linear problem this is GMRES.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.times import Floats
from polopt.runtime.kernels import kernel

DEPTH = 8
_LARGEST_JUMP = 2.0


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Summed in four lanes, which the processor can run side by side."""
    first = second = third = fourth = 0.0
    fours = len(left) // 4
    for at in range(fours):
        first += left[4 * at] * right[4 * at]
        second += left[4 * at + 1] * right[4 * at + 1]
        third += left[4 * at + 2] * right[4 * at + 2]
        fourth += left[4 * at + 3] * right[4 * at + 3]
    for index in range(4 * fours, len(left)):
        first += left[index] * right[index]
    return (first + second) + (third + fourth)


@kernel
def distance(left: Floats, right: Floats) -> float:
    total = 0.0
    for index in range(len(left)):
        total += (left[index] - right[index]) ** 2
    return math.sqrt(total)


@kernel
def accelerate(point: Floats, image: Floats, history: Floats, gram: Floats, age: int) -> None:
    """Overwrite `point` with the next one to try. `age` counts the calls since a fresh start.

    `history[0]` holds differences of residuals, `history[1]` those of images, each in a ring of
    `DEPTH` rows; the row after them holds the last residual and image themselves.
    """
    residuals, images = history[0], history[1]
    newest, depth = (age - 1) % DEPTH, min(age, DEPTH)
    for index in range(len(point)):
        residual = image[index] - point[index]
        residuals[newest, index] = residual - residuals[DEPTH, index]
        images[newest, index] = image[index] - images[DEPTH, index]
        residuals[DEPTH, index] = residual
        images[DEPTH, index] = point[index] = image[index]
    normal = np.empty((depth, depth + 1))
    for row in range(depth):
        gram[row, newest] = gram[newest, row] = dot(residuals[row], residuals[newest])
    for row in range(depth):
        for column in range(depth):
            normal[row, column] = gram[row, column]
        normal[row, row] = normal[row, row] * (1 + 1e-9) + 1e-200
        normal[row, depth] = dot(residuals[row], residuals[DEPTH])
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
        jump = max(jump, abs(point[index] - image[index]))
    if jump > _LARGEST_JUMP:
        for index in range(len(point)):
            point[index] = image[index] + (point[index] - image[index]) * _LARGEST_JUMP / jump
