"""What both simulators count for each queue.

An event is what brings customers: the arrival of a batch, or the firing of a timer. Its completion
time runs from the event to the end of its last customer's service.
"""

from __future__ import annotations

import numpy as np

from polopt.arrays.ring import Records
from polopt.runtime.kernels import inline_kernel
from polopt.simulation.kernels.histograms import WAIT_PRECISION, bin_of

COUNTS = (
    "served",
    "waited",  # the sum of the waits
    "wait_squares",
    "late",  # customers or events past their deadline
    "lost",
    "events",  # those that have completed
    "completed",  # the sum of their completion times
    "visits",  # counted only for a server that rests
    "full_visits",  # visits that a limit or a time ended
    "pairs",  # the sum over visits of n (n - 1), where n were served
    "left_behind",  # the sum over visits of those still waiting; counted only under a hold time
)

# Only an extended kernel counts these.
LOSS_COUNTS = (
    "abandoned",  # the part of `lost` who ran out of patience
    "skipped",  # the part of `lost` that a timer passed over
    "waited_in_vain",  # the sum of the waits of those who abandoned
    "missed",  # events that never completed
)

# The fields that open a queue's record in either kernel.
COUNTED = [
    ("head", "f8"),  # when the next customer to be served arrived, or will arrive
    ("deadline", "f8"),  # on a wait; infinite if there is none
    ("longest_wait", "f8"),
    *((name, "f8") for name in COUNTS),
    ("event_deadline", "f8"),  # on a completion time; infinite if there is none
    ("single", "?"),  # every customer is an event of its own
    ("timing_events", "?"),  # completions do not follow from the waits, and must be measured
]


@inline_kernel
def count_wait(queue: np.record, wait: float, histogram: Records, first_bin: int) -> None:
    """Add one served customer to a queue's counts."""
    queue.served += 1
    queue.waited += wait
    queue.wait_squares += wait * wait
    # Who is late is hard to predict, so an `if` here makes a run with deadlines measurably slower.
    queue.late += wait > queue.deadline
    if wait > queue.longest_wait:
        queue.longest_wait = wait
    histogram[bin_of(wait, first_bin, WAIT_PRECISION)] += 1


@inline_kernel
def count_event(queue: np.record, completion: float) -> None:
    """Add one completed event to a queue's counts."""
    queue.events += 1
    queue.completed += completion
    if completion > queue.event_deadline:
        queue.late += 1


@inline_kernel
def count_if_last(queue: np.record, arrived: float, end: float) -> None:
    """Count an event if the customer who `arrived` then was the last of its batch.

    This is for a plain random stream whose `head` has just moved on. The customers of a batch
    arrive at one instant, so the batch is over if the new head comes later.
    """
    if queue.timing_events and (queue.single or queue.head > arrived):
        count_event(queue, end - arrived)
