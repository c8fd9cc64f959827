"""Numerical inversion of Laplace transforms, by the Euler summation of Abate and Whitt.

With F the transform of f, and A the damping, the trapezoidal rule on Bromwich's integral gives

    f(t) = exp(A / 2) / t x the sum over k >= 0 of (-1)^k Re F((A + 2 pi i k) / (2 t)),

with the first term halved. The series alternates, so a binomial average of its last few partial
sums converges much faster than the sums themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Floats

Complexes = NDArray[np.complex128]

_DAMPING = 14.0  # the aliasing error is about exp(-_DAMPING)
_TERMS = 42  # enough for eight digits of a smooth function
_AVERAGED_SHARE = 0.3  # of the terms, the last of which are tapered by binomial weights


@cache
def euler_rule(terms: int = _TERMS, stretch: int = 1) -> tuple[Complexes, Complexes]:
    """Return nodes x and weights w such that f(t) is about the real part of sum(w F(x / t)) / t.

    A `stretch` costs that many times the terms, and runs that much nearer the imaginary axis.
    """
    averaged = int(terms * _AVERAGED_SHARE)
    binomial = np.array([math.comb(averaged, j) / 2**averaged for j in range(averaged + 1)])
    # Averaging the partial sums weighs each term by the share of those sums that hold it.
    taper = np.append(np.ones(terms - averaged), np.cumsum(binomial)[::-1])
    taper = np.repeat(taper, stretch)
    k = np.arange(len(taper))
    nodes = (_DAMPING + 2j * math.pi * k) / (2 * stretch)
    weights = taper * np.exp(1j * math.pi * k / stretch + _DAMPING / 2 / stretch) / stretch
    weights[0] /= 2
    return np.asarray(nodes, dtype=complex), weights


def invert(transform: Callable[[Complexes], Complexes], times: Floats, stretch: int = 1) -> Floats:
    """Return f at `times`, from its transform. Any axes that the transform adds come first."""
    nodes, weights = euler_rule(_TERMS, stretch)
    values = transform(nodes / times[:, None])
    return np.asarray((values @ weights).real / times)
