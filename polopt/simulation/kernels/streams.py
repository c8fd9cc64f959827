"""Random streams, one for each queue and purpose, so that designs share their random numbers.

A stream is a SplitMix64 counter whose start is hashed from the seed, the replication and the
stream's number. Variates are made a block at a time, in loops that the compiler can vectorise,
and thousands of streams cost nothing to create. Both kernels draw from them. A stream can also
give the recorded values of a log, and then draws only those that the log lacks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from polopt.arrays.ring import Records
from polopt.arrays.times import Bools, Floats, Ints, Time
from polopt.runtime.kernels import inline_kernel, inner_kernel, rare_kernel, tight_kernel

BLOCK = 64

OpenStreams = tuple[Records, Floats, Ints, Floats]
"""The streams' records, their blocks of variates, the place reached in each, and the points.
Outside a kernel's loop, the first three have a row for each replication."""

_CONSTANT, _GAMMA, _EXPONENTIAL, _HYPEREXPONENTIAL, _DISCRETE = range(5)

_STREAM = np.dtype(
    [
        ("counter", "u8"),
        ("family", "i8"),
        ("mean", "f8"),
        ("shape", "f8"),  # of the gamma, or the hyperexponential's fast share
        ("first", "i8"),  # a discrete time's columns in the table of points
        ("last", "i8"),
        ("batch", "f8"),
        ("geometric", "?"),
        ("batch_left", "i8"),
        (
            "recorded",
            "i8",
        ),  # the column of its next recorded value in the table of points,
        ("recorded_end", "i8"),  # and their end, which is 0 if it has none
    ],
    align=True,
)

_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)
_ONE_BITS = 0x3FF0000000000000
_HALF_ROOT_2_BITS = 0x3FE6A09E667F3BCD


def _bit_cast(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), generate


@intrinsic  # type: ignore[untyped-decorator]
def _bits(_: Any, number: Any) -> Any:
    return _bit_cast(types.float64, types.int64)


@intrinsic  # type: ignore[untyped-decorator]
def _number(_: Any, bits: Any) -> Any:
    return _bit_cast(types.int64, types.float64)


@inline_kernel
def float_bits(number: float) -> int:
    """The bits of a float, which ascend with it: a cheap logarithm for histograms."""
    return _bits(number)  # type: ignore[no-any-return]


@inline_kernel
def _scramble(z: Any) -> Any:
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return z ^ (z >> np.uint64(31))


@inline_kernel
def _uniform_at(counter: Any) -> Any:
    """A uniform variate in (0, 1]."""
    return 2.0 - _number(np.int64(_scramble(counter) >> np.uint64(12)) | _ONE_BITS)


@inline_kernel
def _log(x: float) -> Any:
    """ln x to 1e-12 by the series of 2 artanh((m - 1) / (m + 1)); unlike libm's, it vectorises."""
    exponent = (_bits(x) - _HALF_ROOT_2_BITS) >> 52
    mantissa = _number(_bits(x) - (exponent << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    series = 1 / 7 + z * (1 / 9 + z * (1 / 11 + z * (1 / 13)))
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * series))
    return np.int32(exponent) * math.log(2.0) + 2 * s * series


@inline_kernel
def uniform(stream: Any) -> Any:
    stream.counter += _STEP
    return _uniform_at(stream.counter)


@inner_kernel
def gamma(stream: Any, shape: float) -> Any:
    """A gamma variate of unit scale, by Marsaglia and Tsang's rejection method."""
    boost = uniform(stream) ** (1 / shape) if shape < 1 else 1.0
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = 2 * uniform(stream) - 1
        y = 2 * uniform(stream) - 1
        radius = x * x + y * y
        if not 0 < radius < 1:
            continue
        x *= math.sqrt(-2 * _log(radius) / radius)
        v = (1 + c * x) ** 3
        u = uniform(stream)
        if v > 0 and (u < 1 - 0.0331 * x**4 or _log(u) < x * x / 2 + d * (1 - v + _log(v))):
            return d * v * boost


@inline_kernel
def _variate(stream: Any, points: Floats) -> Any:
    """One variate of unit mean."""
    if stream.family == _CONSTANT:
        return 1.0
    if stream.family == _GAMMA:
        return gamma(stream, stream.shape) / stream.shape
    if stream.family == _DISCRETE:
        u = uniform(stream)
        low = stream.first
        size = stream.last - stream.first + 1
        while size > 1:  # the mask takes the place of a branch that could not be predicted
            half = size >> 1
            low += half & (_bits(points[1, low + half - 1] - u) >> 63)
            size -= half
        return points[0, low]
    time = -_log(uniform(stream))
    if stream.family == _HYPEREXPONENTIAL:
        time /= 2 * (stream.shape if uniform(stream) < stream.shape else 1 - stream.shape)
    return time


@rare_kernel
def _refill(stream: Any, block: Floats, points: Floats) -> None:
    """Fill a block. The customers of a batch after its first arrive with gaps of zero."""
    mean = stream.mean
    if stream.recorded_end:
        for place in range(len(block)):
            at = stream.recorded + place
            value = points[0, at] if at < stream.recorded_end else math.inf
            block[place] = mean * _variate(stream, points) if math.isnan(value) else value
        stream.recorded += len(block)
        return
    if stream.family == _EXPONENTIAL and stream.batch == 1:
        counter = stream.counter
        for place in range(len(block)):
            counter += _STEP
            block[place] = -mean * _log(_uniform_at(counter))
        stream.counter = counter
        return
    is_constant = stream.family == _CONSTANT
    left = stream.batch_left
    for place in range(len(block)):
        if left > 0:
            left -= 1
            block[place] = 0.0
            continue
        block[place] = mean if is_constant else mean * _variate(stream, points)
        if stream.geometric:
            left = int(_log(uniform(stream)) / math.log1p(-1 / stream.batch))
        else:
            left = int(stream.batch) - 1
    stream.batch_left = left


@inline_kernel
def peek(streams: OpenStreams, number: int) -> Any:
    """The next variate of a stream, which stays next."""
    records, blocks, cursors, points = streams
    row = np.uint64(number)  # unsigned indices spare numba its check for negative ones
    if cursors[row] >= BLOCK:
        _refill(records[row], blocks[row], points)
        cursors[row] -= BLOCK
    return blocks[row, np.uint64(cursors[row])]


@inline_kernel
def draw(streams: OpenStreams, number: int) -> Any:
    variate = peek(streams, number)
    streams[2][np.uint64(number)] += 1
    return variate


@inline_kernel
def streams_of(streams: OpenStreams, replication: int) -> OpenStreams:
    return streams[0][replication], streams[1][replication], streams[2][replication], streams[3]


@tight_kernel
def _draw_into(variates: Floats, streams: OpenStreams, numbers: Ints) -> None:
    for replication in range(len(variates)):
        own = streams_of(streams, replication)
        for place in range(len(numbers)):
            variates[replication, place] = draw(own, numbers[place])


def skip_first(streams: OpenStreams, numbers: Ints) -> None:
    """Make these streams, which nothing has drawn from yet, pass over their first variate."""
    streams[2][:, numbers] += 1


def first_variates(streams: OpenStreams, numbers: Ints) -> Floats:
    """A variate from each of these streams, in a row for each replication."""
    variates = np.empty((len(streams[0]), len(numbers)))
    _draw_into(variates, streams, np.ascontiguousarray(numbers))
    return variates


@dataclass(frozen=True, eq=False)
class Streams:
    """The distributions of a set of streams, ready to be opened for any replication."""

    records: Records
    points: Floats

    @classmethod
    def of(cls, times: Sequence[Time], means: Floats) -> Streams:
        """Streams with the shapes of `times` and these means, and a last one for other choices."""
        records = np.zeros(len(times) + 1, _STREAM)
        records["mean"][:-1] = means
        records["batch"] = 1
        starts: dict[Time, int] = {}
        tables = [np.ones((2, 1))]
        columns = 1
        for record, time in zip(records, times, strict=False):
            if time.scv < 1e-20:
                record["family"] = _CONSTANT
            elif time.is_discrete:
                if time not in starts:
                    starts[time] = columns
                    shares = np.cumsum(time.weights) / time.weights.sum()
                    tables.append(np.array([time.values / time.mean, shares]))
                    columns += len(shares)
                record["family"] = _DISCRETE
                record["first"] = starts[time]
                record["last"] = starts[time] + len(time.values) - 1
            elif time.scv <= 1:
                record["family"] = _GAMMA if time.scv < 1 else _EXPONENTIAL
                record["shape"] = 1 / time.scv
            else:
                record["family"] = _HYPEREXPONENTIAL
                record["shape"] = time.fast_share
        return cls(records, np.hstack(tables))

    def batch(self, stride: int, batches: Floats, geometric: Bools) -> None:
        """Make each queue's first stream, its gaps, bring its customers in batches."""
        gaps = self.records[: stride * len(batches) : stride]
        gaps["batch"] = batches
        gaps["geometric"] = geometric & (batches > 1)

    def with_recorded(self, values: Mapping[int, Floats]) -> Streams:
        """The streams of these numbers give their values in turn, and after them infinity."""
        records = self.records.copy()
        sizes = [len(each) for each in values.values()]
        numbers = list(values)
        known = self.points.shape[1]
        ends = known + np.cumsum(sizes)
        records["recorded"][numbers] = ends - sizes
        records["recorded_end"][numbers] = ends
        points = np.zeros((2, ends[-1]))
        points[:, :known] = self.points
        np.concatenate(list(values.values()), out=points[0, known:])
        return Streams(records, points)

    def open(self, counters: Records) -> OpenStreams:
        """With a row of first counters for each replication."""
        records = self.records[None].repeat(len(counters), axis=0)
        shape = counters.shape
        records["counter"] = counters
        return records, np.empty((*shape, BLOCK)), np.full(shape, BLOCK, np.int64), self.points
