"""Random streams, one for each queue and purpose, so that designs share their random numbers.

A stream is a counter whose start is hashed from the seed, the replication and the stream's number,
so thousands of streams cost nothing to create. Variates are made a block at a time, in loops that
the compiler can vectorise. Both kernels draw from them. A stream can also give the recorded values
of a log, and then draws only those that the log lacks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Bools, Floats, Ints, Time
from polopt.runtime.kernels import inline_kernel, rare_kernel, tight_kernel
from polopt.simulation.kernels.variates import (
    COUNTER_STEP,
    fast_log,
    float_bits,
    gamma,
    uniform,
    uniform_at,
)

BLOCK = 64

# Each queue has so many streams in a row, so those of station i start at RING_STREAMS x i.
RING_STREAMS = 3
CLASS_STREAMS = 2
# A queue's first stream gives the gaps between its arrivals, and these follow it.
SERVICES = 1
SWITCHOVERS = 2

# A time whose squared coefficient of variation is below this is taken as constant.
CONSTANT_SCV = 1e-20

# The families of distributions.
_CONSTANT = 0
_GAMMA = 1
_EXPONENTIAL = 2
_HYPEREXPONENTIAL = 3
_DISCRETE = 4
_ERLANG = 5  # a gamma whose shape is a small whole number

_MOST_PHASES = 8

# The rows of the table of points, which holds all discrete times and recorded values.
_VALUES = 0
_CUMULATIVE_SHARES = 1

_STREAM = np.dtype(
    [
        ("counter", "u8"),
        ("family", "i8"),
        ("mean_time", "f8"),
        ("shape_parameter", "f8"),  # of the gamma, or the hyperexponential's fast share
        ("first", "i8"),  # a discrete time's first column in the table of points
        ("last", "i8"),  # and its last
        ("batch", "f8"),  # the mean number of customers who arrive together
        ("geometric", "?"),  # that number is random
        ("batch_left", "i8"),  # how many of the present batch are still to come
        ("recorded", "i8"),  # the column of its next recorded value in the table of points
        ("recorded_end", "i8"),  # the end of those columns, or 0 if it has none
    ],
    align=True,
)


class OpenStreams(NamedTuple):
    """Streams that can be drawn from.

    Outside a kernel's loop, the first three arrays have a row for each replication.
    """

    records: Records
    blocks: Floats  # a block of variates for each stream
    cursors: Ints  # the place reached in each block
    points: Floats


@inline_kernel
def _discrete_variate(stream: np.record, points: Floats) -> float:
    """Return a value of a discrete time, by a binary search of its cumulative shares."""
    share = uniform(stream)
    low = stream.first
    size = stream.last - stream.first + 1
    while size > 1:
        half = size >> 1
        # The sign bit makes a mask of ones if the share lies in the upper half. It takes the place
        # of a branch that could not be predicted.
        in_upper_half = float_bits(points[_CUMULATIVE_SHARES, low + half - 1] - share) >> 63
        low += half & in_upper_half
        size -= half
    value: float = points[_VALUES, low]
    return value


@inline_kernel
def _unit_variate(stream: np.record, points: Floats) -> float:
    """Return one variate of a stream's family, with a mean of 1."""
    shape: float = stream.shape_parameter
    if stream.family == _CONSTANT:
        return 1.0
    if stream.family in (_GAMMA, _ERLANG):
        return gamma(stream, shape) / shape
    if stream.family == _DISCRETE:
        return _discrete_variate(stream, points)
    time = -fast_log(uniform(stream))
    if stream.family == _HYPEREXPONENTIAL:
        # Each of the two phases gives half of the mean.
        phase_share = shape if uniform(stream) < shape else 1 - shape
        time /= 2 * phase_share
    return time


@rare_kernel
def _refill(stream: np.record, block: Floats, points: Floats) -> None:
    """Fill a block with a stream's next values."""
    mean = stream.mean_time

    # A log gives its own values, and infinity after them. NaN marks one that it lacks.
    if stream.recorded_end:
        for place in range(len(block)):
            column = stream.recorded + place
            value = points[_VALUES, column] if column < stream.recorded_end else math.inf
            if math.isnan(value):
                value = mean * _unit_variate(stream, points)
            block[place] = value
        stream.recorded += len(block)
        return

    # The commonest case has a loop of its own, with no branch, so that it is vectorised.
    if stream.family == _EXPONENTIAL and stream.batch == 1:
        counter = stream.counter
        for place in range(len(block)):
            counter += COUNTER_STEP
            block[place] = -mean * fast_log(uniform_at(counter))
        stream.counter = counter
        return

    # A sum of exponentials is the logarithm of a product of uniforms, which needs no branch either.
    if stream.family == _ERLANG and stream.batch == 1:
        counter = stream.counter
        for place in range(len(block)):
            block[place] = 1.0
        for _ in range(round(stream.shape_parameter)):
            for place in range(len(block)):
                counter += COUNTER_STEP
                block[place] *= uniform_at(counter)
        phase_mean = mean / stream.shape_parameter
        for place in range(len(block)):
            block[place] = -phase_mean * fast_log(block[place])
        stream.counter = counter
        return

    is_constant = stream.family == _CONSTANT
    batch_left = stream.batch_left
    for place in range(len(block)):
        if batch_left > 0:  # the customers of a batch after its first arrive with gaps of zero
            batch_left -= 1
            block[place] = 0.0
            continue
        block[place] = mean if is_constant else mean * _unit_variate(stream, points)
        if stream.geometric:
            batch_left = int(fast_log(uniform(stream)) / math.log1p(-1 / stream.batch))
        else:
            batch_left = int(stream.batch) - 1
    stream.batch_left = batch_left


@inline_kernel
def peek(streams: OpenStreams, number: int) -> float:
    """Return the next variate of a stream, without using it up."""
    records, blocks, cursors, points = streams
    row = np.uint64(number)  # unsigned indices spare numba its check for negative ones
    if cursors[row] >= BLOCK:
        _refill(records[row], blocks[row], points)
        cursors[row] -= BLOCK  # not 0, since `skip_first` may have put the cursor one further
    variate: float = blocks[row, np.uint64(cursors[row])]
    return variate


@inline_kernel
def draw(streams: OpenStreams, number: int) -> float:
    """Return the next variate of a stream, and move past it."""
    variate = peek(streams, number)
    streams.cursors[np.uint64(number)] += 1
    return variate


@inline_kernel
def choice_stream(streams: OpenStreams) -> np.record:
    """Return the stream for the server's own random choices, which belongs to no queue."""
    stream: np.record = streams.records[-1]
    return stream


@inline_kernel
def streams_of(streams: OpenStreams, replication: int) -> OpenStreams:
    """Return the streams of one replication."""
    records, blocks, cursors, points = streams
    return OpenStreams(records[replication], blocks[replication], cursors[replication], points)


@tight_kernel
def _draw_into(variates: Floats, all_streams: OpenStreams, numbers: Ints) -> None:
    for replication in range(len(variates)):
        streams = streams_of(all_streams, replication)
        for place in range(len(numbers)):
            variates[replication, place] = draw(streams, numbers[place])


def skip_first(streams: OpenStreams, numbers: Ints) -> None:
    """Make these streams, which nothing has drawn from yet, pass over their first variate."""
    streams.cursors[:, numbers] += 1


def first_recorded(streams: OpenStreams, numbers: Ints) -> Floats:
    """Return the first recorded value of each of these streams, which nothing has drawn from."""
    return np.asarray(streams.points[_VALUES, streams.records["recorded"][:, numbers]])


def first_variates(streams: OpenStreams, numbers: Ints) -> Floats:
    """Draw a variate from each of these streams, in a row for each replication."""
    variates = np.empty((len(streams.records), len(numbers)))
    _draw_into(variates, streams, np.ascontiguousarray(numbers))
    return variates


def _gamma_family(shape: float) -> int:
    """Return the quickest family that draws a gamma time of this shape, which is at least 1."""
    if shape == 1:
        return _EXPONENTIAL
    if shape <= _MOST_PHASES and shape.is_integer():
        return _ERLANG
    return _GAMMA


@dataclass(frozen=True, eq=False)
class Streams:
    """The distributions of a set of streams, ready to be opened for any replication."""

    records: Records
    points: Floats

    @classmethod
    def of(cls, times: Sequence[Time], means: Floats) -> Streams:
        """Return streams with the shapes of `times` and these means, and then a `choice_stream`."""
        records = np.zeros(len(times) + 1, _STREAM)
        records["mean_time"][:-1] = means
        records["batch"] = 1
        first_columns: dict[Time, int] = {}  # equal discrete times share their points
        tables = [np.ones((2, 1))]
        columns = 1
        for record, time in zip(records, times, strict=False):
            if time.scv < CONSTANT_SCV:
                record["family"] = _CONSTANT
            elif time.is_discrete:
                if time not in first_columns:
                    first_columns[time] = columns
                    shares = np.cumsum(time.weights) / time.weights.sum()
                    tables.append(np.array([time.values / time.mean, shares]))
                    columns += len(shares)
                record["family"] = _DISCRETE
                record["first"] = first_columns[time]
                record["last"] = first_columns[time] + len(time.values) - 1
            elif time.scv <= 1:
                record["family"] = _gamma_family(float(1 / time.scv))
                record["shape_parameter"] = 1 / time.scv
            else:
                record["family"] = _HYPEREXPONENTIAL
                record["shape_parameter"] = time.fast_share
        return cls(records, np.hstack(tables))

    def set_batches(self, streams_a_queue: int, batches: Floats, geometric: Bools) -> None:
        """Make each queue's first stream, its gaps, bring its customers in batches."""
        gaps = self.records[: streams_a_queue * len(batches) : streams_a_queue]
        gaps["batch"] = batches
        gaps["geometric"] = geometric & (batches > 1)

    def with_recorded(self, values: Mapping[int, Floats]) -> Streams:
        """Return a copy where the streams of these numbers give their values, and then infinity."""
        numbers = list(values)
        sizes = [len(series) for series in values.values()]
        used_columns = self.points.shape[1]
        ends = used_columns + np.cumsum(sizes)
        records = self.records.copy()
        records["recorded"][numbers] = ends - sizes
        records["recorded_end"][numbers] = ends
        points = np.zeros((2, ends[-1]))
        points[:, :used_columns] = self.points
        np.concatenate(list(values.values()), out=points[_VALUES, used_columns:])
        return Streams(records, points)

    def open(self, counters: Records) -> OpenStreams:
        """Return the streams as they start, given a row of first counters for each replication."""
        records = self.records[None].repeat(len(counters), axis=0)
        records["counter"] = counters
        blocks = np.empty((*counters.shape, BLOCK))
        # A cursor at the end of its block makes the first draw fill that block.
        cursors = np.full(counters.shape, BLOCK, np.int64)
        return OpenStreams(records, blocks, cursors, self.points)
