"""Numerical inversion of Laplace transforms, by the Euler summation of Abate and Whitt."""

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
    """Nodes x and weights w such that f(t) is about the real part of sum(w F(x / t)) / t.

    A `stretch` costs that many times the terms, and runs that much nearer the imaginary axis.
    """
    averaged = int(terms * _AVERAGED_SHARE)
    binomial = np.array([math.comb(averaged, j) / 2**averaged for j in range(averaged + 1)])
    taper = np.repeat(np.append(np.ones(terms - averaged), np.cumsum(binomial)[::-1]), stretch)
    k = np.arange(len(taper))
    weights = taper * np.exp(1j * math.pi * k / stretch + _DAMPING / 2 / stretch) / stretch
    weights[0] /= 2
    return np.asarray((_DAMPING + 2j * math.pi * k) / (2 * stretch), dtype=complex), weights


def invert(transform: Callable[[Complexes], Complexes], times: Floats, stretch: int = 1) -> Floats:
    """f at `times`, from its transform. Any axes that the transform adds come first."""
    nodes, weights = euler_rule(_TERMS, stretch)
    return np.asarray((transform(nodes / times[:, None]) @ weights).real / times)
