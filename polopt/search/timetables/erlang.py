"""Erlang C for each interval alone, as planners use it: the start of the search, and its yardstick.

With c servers, a load of a and a mean service s, a customer waits with Erlang's chance C(c, a), and
then for an exponential time of mean s / (c - a). All classes stand in one line. The formula has no
losses, so a class is taken to lose its mean wait over its mean patience, and those who would find
more waiting than its buffer holds.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.priority.servers import erlang_c
from polopt.arrays.classes import Classes
from polopt.arrays.times import Bools, Ints
from polopt.search.timetables.demand import Demand
from polopt.system.logs import MOST_SERVERS

# Once so few wait, more servers cannot meet a cap that is still broken.
_HARDLY_ANY = 1e-4


def _meets_caps(classes: Classes, comes: Bools, servers: int, load: float, service: float) -> bool:
    """Return whether the formula meets the caps of the classes of which anyone `comes`."""
    stakes = classes.stakes
    delayed = erlang_c(servers, load)
    if delayed < _HARDLY_ANY:
        return True
    drain = (servers - load) / service
    wait = delayed / drain
    time_to_wait = stakes.deadline - np.where(stakes.by_completion, classes.services, 0.0)
    late = delayed * np.exp(-drain * np.maximum(time_to_wait, 0))
    loss = wait / classes.sources.mean_patience + delayed * (load / servers) ** classes.buffers
    is_met = (
        (wait <= stakes.max_wait)
        & (late <= stakes.max_late)
        & (loss <= stakes.max_loss)
        & (wait + classes.services <= stakes.max_completion)
    )
    return bool(is_met[comes].all())


def erlang_counts(demand: Demand, growth: float) -> Ints:
    """Return the fewest servers in each open interval, with `growth` times the log's traffic."""
    counts = demand.needs_a_server.astype(np.int64)
    for index in np.flatnonzero(demand.is_open & (demand.load > 0)).tolist():
        rates = demand.rates[:, index]
        load = growth * demand.load[index]
        service = demand.load[index] / rates.sum()
        servers = math.floor(load) + 1
        while not _meets_caps(demand.classes, rates > 0, servers, load, service):
            servers += 1
        counts[index] = min(servers, MOST_SERVERS)
    return counts
