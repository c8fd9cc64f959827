"""The customers of a run, as the rows of a log."""

from __future__ import annotations

import heapq
from typing import TYPE_CHECKING

import numpy as np

from polopt.arrays.logs import as_dates
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats, Ints
from polopt.runtime.units import ratio
from polopt.simulation.simulate import experiment_for

if TYPE_CHECKING:
    import pandas as pd


def _server_numbers(starts: Floats, ends: Floats) -> Ints:
    """Return a server for each service: the free one with the lowest number, counted from 1.

    The services come in the order in which they start.
    """
    busy: list[tuple[float, int]] = []  # a heap of when each busy server is free, and its number
    free: list[int] = []
    numbers = []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        while busy and busy[0][0] <= start:
            _, number = heapq.heappop(busy)
            heapq.heappush(free, number)
        number = heapq.heappop(free) if free else len(busy) + 1
        heapq.heappush(busy, (end, number))
        numbers.append(number)
    return np.array(numbers, dtype=np.int64)


def _served_before(lengths: Floats, queues: Ints, is_interrupted: Bools) -> Floats:
    """Return the length of the earlier parts of each service that ends with its customer done.

    Those are the interrupted services of its queue since the last one that was not.
    """
    earlier_parts = np.zeros(len(queues))
    for index in np.unique(queues[is_interrupted]):
        in_queue = queues == index
        is_part = is_interrupted[in_queue]
        parts_so_far = np.cumsum(np.where(is_part, lengths[in_queue], 0.0))
        earlier_parts[in_queue & ~is_interrupted] = np.diff(parts_so_far[~is_part], prepend=0)
    return earlier_parts


def first_customers(system: System, count: int, seed: int) -> tuple[pd.DataFrame, bool]:
    """Return the first customers to come to the empty system, and whether none is missing.

    One is missing if it still waited when the run ended.
    """
    import pandas as pd

    experiment = experiment_for(system)
    run, is_whole = experiment.traced(seed, count)
    starts, ends, queue_numbers, arrivals = run.trace.T
    queues = queue_numbers.astype(np.int64)
    is_served = ~np.isnan(ends)
    is_interrupted = np.isnan(arrivals)

    replay = system.sources.replay
    wrap_up = experiment.clock.ticks(replay.wrap_up if replay else 0.0)
    servers = pd.Series(pd.NA, index=range(len(queues)), dtype="Int64")
    # The numbers must be an array: pandas 2 fails on a list where the mask selects every row.
    servers[is_served] = _server_numbers(starts[is_served], ends[is_served] + wrap_up)

    scale = experiment.clock.scale
    origin = replay.start / replay.pace if replay else 0.0
    earlier_parts = _served_before(ends - starts, queues, is_interrupted)
    lead_ins = np.where(is_served, system.lead_ins[queues], 0.0)  # these count as waiting
    records = pd.DataFrame(
        {
            "arrival": arrivals / scale + origin,
            "queue": np.array(system.names, dtype=object)[queues],
            "service": (ends - starts + earlier_parts) / scale - lead_ins,
            "wait": np.maximum(starts - arrivals - earlier_parts, 0) / scale + lead_ins,
            "server": servers,
        }
    )
    records = records.dropna(subset="arrival")  # the interrupted parts of services
    records = records.sort_values("arrival", kind="stable").head(count)
    if replay and replay.is_dated and replay.day == ratio("d", "s"):
        records["arrival"] = as_dates(records["arrival"].to_numpy())
    return records.reset_index(drop=True), is_whole
