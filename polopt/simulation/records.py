"""The customers of a run, as the rows of a log."""

from __future__ import annotations

import heapq
from typing import TYPE_CHECKING

import numpy as np

from polopt.arrays.logs import as_dates
from polopt.arrays.system import System
from polopt.arrays.times import Floats, Ints
from polopt.runtime.units import ratio
from polopt.simulation.simulate import experiment_for

if TYPE_CHECKING:
    import pandas as pd


def _servers(starts: Floats, ends: Floats) -> list[int]:
    """Services in the order in which they start, each given to the first server that is free."""
    busy = list[tuple[float, int]]()
    free = list[int]()
    numbers = []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        while busy and busy[0][0] <= start:
            heapq.heappush(free, heapq.heappop(busy)[1])
        numbers.append(heapq.heappop(free) if free else len(busy) + 1)
        heapq.heappush(busy, (end, numbers[-1]))
    return numbers


def _served_before(lengths: Floats, queue: Ints, is_interrupted: np.ndarray) -> Floats:
    """For each service, the length of its earlier parts: its queue's interrupted ones before it."""
    before = np.zeros(len(queue))
    for index in np.unique(queue[is_interrupted]):
        own = queue == index
        so_far = np.cumsum(np.where(is_interrupted[own], lengths[own], 0.0))
        before[own & ~is_interrupted] = np.diff(so_far[~is_interrupted[own]], prepend=0)
    return before


def first_customers(system: System, count: int, seed: int) -> tuple[pd.DataFrame, bool]:
    """The first to come to the empty system; and whether none is missing for waiting too long."""
    import pandas as pd

    experiment = experiment_for(system)
    replay = system.sources.replay
    run, is_whole = experiment.traced(seed, count)
    start, end, places, entered = run.trace.T
    queue = places.astype(np.int64)
    served = ~np.isnan(end)
    server = pd.Series(pd.NA, index=range(len(queue)), dtype="Int64")
    wrap_up = experiment.clock.ticks(replay.wrap_up if replay else 0.0)
    server[served] = _servers(start[served], end[served] + wrap_up)
    before = _served_before(end - start, queue, np.isnan(entered))
    scale = experiment.clock.scale
    lead_in = system.lead_ins[queue] * served
    records = pd.DataFrame(
        {
            "arrival": entered / scale + (replay.start / replay.pace if replay else 0.0),
            "queue": np.array(system.names, dtype=object)[queue],
            "service": (end - start + before) / scale - lead_in,
            "wait": np.maximum(start - entered - before, 0) / scale + lead_in,
            "server": server,
        }
    )
    records = records.dropna(subset="arrival").sort_values("arrival", kind="stable").head(count)
    if replay and replay.is_dated and replay.day == ratio("d", "s"):
        records["arrival"] = as_dates(records["arrival"].to_numpy())
    return records.reset_index(drop=True), is_whole
