"""The compiled loop that follows a ring's rare paths towards a full buffer, by splitting them.

This is the method RESTART of Villen-Altamirano. A *path* is one history of the ring. Its *level*
says how near it is to filling the buffer of one queue, the *target*. Each time that a path rises a
level it is split in two, which then go their own ways at half the weight. The copy ends when it
falls well below the level of its birth, and the original takes its weight back. So the weighted
count of losses is unbiased whatever the levels are, and good levels only make it less noisy.

A buffer often fills during one very long service, so paths must also split within a service. A copy
therefore draws every time under way afresh, given how long that time has lasted so far. For a time
with the cumulative hazard H(t) = -ln P(T > t), that is the t at which H has grown by an exponential
variate. A table of H serves for any distribution.

A time that is drawn from samples may leap to a rare outlier, with nothing on the way to split at.
So it is settled as it begins, by tossing coins for whether it lies in the upper half of what is
left of its law. After the first few, each toss that it wins counts as a further level.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inline_kernel, inner_kernel, tight_kernel
from polopt.simulation.kernels.variates import fast_log, uniform

# The law of a time with a mean of 1. An exponential one needs no table, and has `last` = `first`.
LAW = np.dtype(
    [
        ("first", "i8"),
        ("last", "i8"),
        ("scv", "f8"),
        ("tosses", "f8"),  # that it takes to reach the largest sample; 0 if there are no samples
    ],
    align=True,
)
# The rows of the table of hazards, in which each law has the columns from `first` to `last`.
_TIMES = 0
_HAZARDS = 1
# Each queue has three laws in a row: those of its gaps, its services and its walks.
_LAWS_A_QUEUE = 3
_SERVICE_LAW = 1
_WALK_LAW = 2

# The settings of a queue. Counts are floats here, so that no limit is infinity.
SETTINGS = np.dtype(
    [
        ("gap", "f8"),  # the mean time between its events
        ("rate", "f8"),  # of customers
        ("batch", "f8"),
        ("service", "f8"),
        ("limit", "f8"),
        ("hold_time", "f8"),
        ("buffer", "f8"),
        ("full_visit", "f8"),  # about the most that a visit serves, by its limit and its hold time
        ("growth", "f8"),  # how many a visit serves for each that it finds, if nothing ends it
        ("foreseen", "f8"),  # scratch: how many of its customers `_peak` has had served
        ("geometric", "?"),
        ("gated", "?"),
    ],
    align=True,
)

# An entry of the polling table, with the share of an empty rotation that its walk completes.
STOP = np.dtype([("queue", "i8"), ("walk", "f8"), ("walked_share", "f8")], align=True)

# A path's state is one `PATH`, and one `WAITING` for each queue.
WAITING = np.dtype([("length", "f8"), ("last_event", "f8"), ("next_event", "f8")], align=True)
PATH = np.dtype(
    [
        ("now", "f8"),
        ("position", "i8"),  # in the polling table
        ("activity", "i8"),
        ("law", "i8"),  # of the activity's time
        ("mean_time", "f8"),
        ("began", "f8"),
        ("ends", "f8"),
        ("tosses", "i8"),  # won so far, while a time from samples is not yet settled
        ("visit_began", "f8"),
        ("allowed", "f8"),  # how many more the limit and the gate let this visit serve
        ("batch_queue", "i8"),
        ("batch_left", "f8"),  # infinite for a geometric batch, which may end after any customer
        ("level", "i8"),
        ("splits", "i8"),  # its weight is a half to this power
        ("born", "i8"),  # its `splits` when it was made
    ],
    align=True,
)
_WALKING = 0
_SERVING = 1
_RESTING = 2

TALLY = np.dtype(
    [
        ("counter", "u8"),  # of the random numbers
        ("target", "i8"),
        ("highest_level", "i8"),
        ("bins_a_place", "f8"),
        ("rests", "?"),  # empty rotations are too short to be worth walking
        ("steps", "i8"),  # of all the paths
        ("lost", "f8"),  # by weight, at the target
    ],
    align=True,
)

# A copy lives on until it is more than this many levels below its birth, since `_peak` wavers.
_GRACE = 1
# So many tosses are made at once and raise no level, since a plain run sees what they lead to.
_PLAIN_TOSSES = 5


@inline_kernel
def _across(hazards: Floats, law: np.record, row: int, value: float) -> float:
    """Return the hazard at a time, or the time at a hazard. `row` says which of them is given."""
    low = law.first
    high = law.last
    while high - low > 1:
        middle = (low + high) // 2
        if hazards[row, middle] <= value:
            low = middle
        else:
            high = middle
    share = (value - hazards[row, low]) / max(hazards[row, high] - hazards[row, low], 1e-300)
    other = 1 - row
    result: float = hazards[other, low] + share * (hazards[other, high] - hazards[other, low])
    return result


@inner_kernel
def _duration(tally: np.record, hazards: Floats, law: np.record, mean: float, age: float) -> float:
    """Draw the whole length of a time that has lasted `age` so far."""
    if law.scv == 0 or not 0 < mean < math.inf:
        return mean
    further_hazard = -fast_log(uniform(tally))
    if law.first == law.last:
        return age + mean * further_hazard
    hazard = 0.0
    if age > 0:
        hazard = _across(hazards, law, _TIMES, age / mean)
    return max(mean * _across(hazards, law, _HAZARDS, hazard + further_hazard), age)


@inner_kernel
def _toss(tally: np.record, path: np.record, hazards: Floats, law: np.record, tosses: int) -> None:
    """Toss so many coins for the activity's time, and settle it unless they are all won."""
    further = -fast_log(uniform(tally)) / math.log(2.0)
    if further > tosses and path.tosses + tosses < law.tosses:
        path.tosses += tosses
        path.ends = path.began + path.mean_time  # for `_peak` alone, until it is settled
        return
    hazard = (path.tosses + further) * math.log(2.0)
    path.ends = path.began + path.mean_time * _across(hazards, law, _HAZARDS, hazard)
    path.tosses = 0


@inline_kernel
def _time_left(path: np.record, law: np.record) -> float:
    """Return roughly what is left of the activity. With age it tends to the mean times the scv."""
    if path.activity == _RESTING:
        return 0.0
    if law.tosses:
        return float(path.ends - path.now)
    scv: float = law.scv
    age = path.now - path.began
    mean: float = path.mean_time
    if scv <= 1:
        return float(max(mean - age, mean * scv))
    return float(min(mean + age, mean * scv))


@inline_kernel
def _peak(
    path: np.record, lines: Records, queues: Records, stops: Records, laws: Records, target: int
) -> float:
    """Return the target's length after this activity or at its next visit, whichever is more.

    Every time ahead is taken at its mean. It reads nothing that a copy would draw afresh.
    """
    for index in range(len(queues)):
        queues[index].foreseen = 0.0
    ahead = _time_left(path, laws[path.law])
    length = lines[target].length
    after_activity = length + queues[target].rate * ahead
    position = path.position
    is_visiting = path.activity == _SERVING
    allowed = path.allowed
    while True:
        if is_visiting:
            queue = queues[stops[position].queue]
            come = lines[stops[position].queue].length + queue.rate * ahead
            found = min(come - queue.foreseen, queue.buffer)
            served = min(found * queue.growth, allowed, queue.full_visit)
            queue.foreseen += served
            ahead += served * queue.service + stops[position].walk
        position += 1
        if position == len(stops):
            position = 0
        if stops[position].queue == target:
            break
        is_visiting = True
        allowed = math.inf
    at_next_visit = length + queues[target].rate * ahead - queues[target].foreseen
    return float(max(after_activity, at_next_visit))


@inline_kernel
def _is_empty(lines: Records) -> bool:
    waiting = 0.0
    for index in range(len(lines)):
        waiting += lines[index].length
    return waiting == 0


@inline_kernel
def _begin_activity(
    tally: np.record,
    path: np.record,
    lines: Records,
    queues: Records,
    stops: Records,
    laws: Records,
    hazards: Floats,
) -> None:
    """End the server's service or walk, and begin its next."""
    path.now = path.ends
    path.began = path.now
    if path.activity == _WALKING:
        path.position += 1
        if path.position == len(stops):
            path.position = 0
    index = stops[path.position].queue
    queue = queues[index]
    line = lines[index]
    if path.activity == _WALKING:
        path.visit_began = path.now
        path.allowed = queue.limit
        if queue.gated:
            path.allowed = min(queue.limit, line.length)

    if line.length > 0 and path.allowed > 0 and path.now - path.visit_began <= queue.hold_time:
        line.length -= 1
        path.allowed -= 1
        path.activity = _SERVING
        path.law = _LAWS_A_QUEUE * index + _SERVICE_LAW
        path.mean_time = queue.service
    else:
        path.activity = _WALKING
        path.law = _LAWS_A_QUEUE * index + _WALK_LAW
        path.mean_time = stops[path.position].walk
        if tally.rests and _is_empty(lines):
            path.activity = _RESTING
            path.ends = math.inf
            return

    law = laws[path.law]
    if law.tosses:
        _toss(tally, path, hazards, law, _PLAIN_TOSSES)
    else:
        path.ends = path.now + _duration(tally, hazards, law, path.mean_time, 0.0)


@inline_kernel
def _wake(tally: np.record, path: np.record, stops: Records) -> None:
    """Put a resting server at the end of a walk, which is chosen by its share of a rotation."""
    share = uniform(tally)
    path.position = 0
    while path.position < len(stops) - 1 and share > stops[path.position].walked_share:
        path.position += 1
    path.activity = _WALKING
    path.began = path.now
    path.ends = path.now


@inline_kernel
def _step(
    tally: np.record,
    path: np.record,
    lines: Records,
    queues: Records,
    stops: Records,
    laws: Records,
    hazards: Floats,
) -> bool:
    """Move a path past one arrival, service or walk. Return whether the target lost a customer."""
    if path.tosses:
        _toss(tally, path, hazards, laws[path.law], 1)
        return False
    if path.batch_left == 0:
        first = 0
        for index in range(1, len(lines)):
            if lines[index].next_event < lines[first].next_event:
                first = index
        line = lines[first]
        if path.ends < line.next_event:
            _begin_activity(tally, path, lines, queues, stops, laws, hazards)
            return False
        path.now = line.next_event
        line.last_event = path.now
        law = laws[_LAWS_A_QUEUE * first]
        line.next_event += _duration(tally, hazards, law, queues[first].gap, 0.0)
        path.batch_queue = first
        path.batch_left = math.inf if queues[first].geometric else queues[first].batch
        if path.activity == _RESTING:
            _wake(tally, path, stops)
    elif path.batch_left == math.inf and uniform(tally) * queues[path.batch_queue].batch <= 1:
        path.batch_left = 0.0
        return False

    # A batch comes one customer a step, so that a path can split within a large one.
    path.batch_left -= 1
    line = lines[path.batch_queue]
    if line.length < queues[path.batch_queue].buffer:
        line.length += 1
        return False
    return bool(path.batch_queue == tally.target)


@inline_kernel
def _split(
    tally: np.record,
    paths: Records,
    all_lines: Records,
    top: int,
    queues: Records,
    laws: Records,
    hazards: Floats,
) -> None:
    """Halve the weight of path `top`, and put after it a copy with a future of its own."""
    paths[top].splits += 1
    paths[top + 1] = paths[top]
    copy = paths[top + 1]
    copy.born = copy.splits
    if copy.activity != _RESTING and not laws[copy.law].tosses:
        age = copy.now - copy.began
        copy.ends = copy.began + _duration(tally, hazards, laws[copy.law], copy.mean_time, age)
    for index in range(len(queues)):
        all_lines[top + 1, index] = all_lines[top, index]
        line = all_lines[top + 1, index]
        age = copy.now - line.last_event
        gap = _duration(tally, hazards, laws[_LAWS_A_QUEUE * index], queues[index].gap, age)
        line.next_event = line.last_event + gap


@tight_kernel
def follow_paths(
    tallies: Records,
    paths: Records,
    all_lines: Records,
    queues: Records,
    stops: Records,
    laws: Records,
    hazards: Floats,
    levels: Ints,
    occupancy: Floats,
    main_steps: int,
    most_steps: int,
) -> bool:
    """Take the main path on by `main_steps`, with all its copies. Return whether that was done.

    It gives up once the tally has `most_steps`. `paths` is a stack whose first is the main path.
    `levels` has the level of each bin of `_peak`. The two rows of `occupancy` count the steps that
    end in each bin, by weight and by number.
    """
    tally = tallies[0]
    top = 0
    while tally.steps < most_steps:
        path = paths[top]
        if path.splits < path.level:
            _split(tally, paths, all_lines, top, queues, laws, hazards)
            top += 1
            continue
        if top == 0:
            if main_steps == 0:
                return True
            main_steps -= 1

        lines = all_lines[top]
        weight = 1 / (1 << path.splits)
        tally.steps += 1
        if _step(tally, path, lines, queues, stops, laws, hazards):
            tally.lost += weight
        peak = _peak(path, lines, queues, stops, laws, tally.target)
        place = int(min(peak * tally.bins_a_place, len(levels) - 1))
        occupancy[0, place] += weight
        occupancy[1, place] += 1
        won_levels = max(path.tosses - _PLAIN_TOSSES, 0)
        path.level = min(levels[place] + won_levels, tally.highest_level)
        grace = min(_GRACE, path.level)  # at the lowest level every copy must end
        path.splits = min(path.splits, path.level + grace)
        if path.splits < path.born:
            top -= 1
    return False
