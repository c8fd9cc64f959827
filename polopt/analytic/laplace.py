"""Numerical inversion of Laplace transforms, by the Euler summation of Abate and Whitt."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from polopt.arrays.times import Floats

_DAMPING = 14.0  # the aliasing error is about exp(-_DAMPING)
_TERMS, _AVERAGED = 30, 12


def invert(transform: Callable[[Any], Any], times: Floats, stretch: int = 1) -> Floats:
    """f at `times`, from its transform. Any axes that the transform adds come first.

    A `stretch` costs that many times the terms, and runs that much nearer the imaginary axis.
    """
    binomial = np.array([math.comb(_AVERAGED, j) for j in range(_AVERAGED + 1)]) / 2**_AVERAGED
    taper = np.repeat(np.append(np.ones(_TERMS), np.cumsum(binomial[::-1])[::-1]), stretch)
    k = np.arange(len(taper))
    weights = taper * np.exp(1j * math.pi * k / stretch)
    weights[0] /= 2
    values = transform((_DAMPING + 2j * math.pi * k) / (2 * stretch * times[:, None]))
    return np.asarray(math.exp(_DAMPING / 2 / stretch) * (values @ weights).real / stretch / times)
