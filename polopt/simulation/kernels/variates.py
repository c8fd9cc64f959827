"""Uniform and gamma variates from a counter, and a fast logarithm to make others from them.

The generator is SplitMix64: a counter goes up by a fixed step, and each count is scrambled into 64
random bits. No variate depends on the one before, so a loop over them can be vectorised.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from polopt.runtime.kernels import inline_kernel, inner_kernel

MANTISSA_BITS = 52

COUNTER_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)
# The bits of the floats 1 and sqrt(2) / 2.
_ONE_BITS = 0x3FF0000000000000
_HALF_ROOT_2_BITS = 0x3FE6A09E667F3BCD


def _bit_cast(source: types.Type, target: types.Type) -> tuple[object, object]:
    """Return the signature and the code of an intrinsic that reads one type's bits as another's."""

    def generate(context: Any, builder: Any, _: object, arguments: tuple[object, ...]) -> object:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), generate


@intrinsic  # type: ignore[untyped-decorator]
def _as_bits(_: object, number: types.Type) -> tuple[object, object]:
    return _bit_cast(types.float64, types.int64)


@intrinsic  # type: ignore[untyped-decorator]
def _as_float(_: object, bits: types.Type) -> tuple[object, object]:
    return _bit_cast(types.int64, types.float64)


@inline_kernel
def float_bits(number: float) -> int:
    """Return the bits of a float. They ascend with a positive one, and are negative if it is."""
    bits: int = _as_bits(number)
    return bits


@inline_kernel
def _scramble(bits: np.uint64) -> np.uint64:
    """Return SplitMix64's hash of a counter."""
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))


@inline_kernel
def uniform_at(counter: np.uint64) -> float:
    """Return the uniform variate in (0, 1] that belongs to a count."""
    mantissa = np.int64(_scramble(counter) >> np.uint64(64 - MANTISSA_BITS))
    from_one_to_two: float = _as_float(mantissa | _ONE_BITS)
    return 2.0 - from_one_to_two


@inline_kernel
def uniform(stream: np.record) -> float:
    """Return a stream's next uniform variate in (0, 1]."""
    stream.counter += COUNTER_STEP
    return uniform_at(stream.counter)


@inline_kernel
def fast_log(x: float) -> float:
    """Return ln x to within 1e-12. Unlike the C library's logarithm, this one vectorises.

    With x = m 2^e and m within a factor of sqrt(2) of 1, ln x = e ln 2 + 2 artanh s, where
    s = (m - 1) / (m + 1). The series of artanh s is s (1 + s^2 / 3 + s^4 / 5 + ...).
    """
    exponent = (_as_bits(x) - _HALF_ROOT_2_BITS) >> MANTISSA_BITS
    mantissa = _as_float(_as_bits(x) - (exponent << MANTISSA_BITS))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    series = 1 / 7 + square * (1 / 9 + square * (1 / 11 + square * (1 / 13)))
    series = 1 + square * (1 / 3 + square * (1 / 5 + square * series))
    logarithm: float = np.int32(exponent) * math.log(2.0) + 2 * s * series
    return logarithm


@inner_kernel
def gamma(stream: np.record, shape: float) -> float:
    """Return a gamma variate of unit scale, by Marsaglia and Tsang's rejection method.

    The letters are those of their paper, "A simple method for generating gamma variables" (2000).
    """
    # The method needs a shape of at least 1. A smaller one is raised, and the result scaled down.
    if shape < 1:
        shrinking: float = uniform(stream) ** (1 / shape)
        d = shape + 1 - 1 / 3
    else:
        shrinking = 1.0
        d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        # The polar method makes x a normal variate.
        x = 2 * uniform(stream) - 1
        y = 2 * uniform(stream) - 1
        radius = x * x + y * y
        if not 0 < radius < 1:
            continue
        x *= math.sqrt(-2 * fast_log(radius) / radius)
        v = (1 + c * x) ** 3
        u = uniform(stream)
        if v <= 0:
            continue
        # The first test accepts most candidates, and spares their logarithms.
        if u < 1 - 0.0331 * x**4 or fast_log(u) < x * x / 2 + d * (1 - v + fast_log(v)):
            return d * v * shrinking
