"""The keys `profile` and `service_profile`, and the log that is drawn from them.

Arrivals are made by a change of time (Cinlar, Introduction to Stochastic Processes, 1975, section
4.7). A queue's steady events come at times u. With F(t) the integral of the factor up to t, each
is moved to the t at which F(t) = u. A Poisson stream so becomes one whose rate at t is the queue's
`rate` times the factor, and any other keeps the scv of its gaps.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from polopt.arrays.logs import Log, Profile
from polopt.arrays.times import Floats, Time
from polopt.arrays.zones import FIRST_MONDAY
from polopt.runtime.errors import ModelError
from polopt.system.description import LARGEST
from polopt.system.logs import MOST_ROWS, seconds_in
from polopt.system.repeats import NAMED_REPEATS, filling, repeat_length, within_repeat, wrapped
from polopt.system.steps import Steps, steps_of
from polopt.system.traffic import Traffic

PROFILE_EXAMPLE = "a profile is a list of [time, factor], such as [[0, 0.5], [3600, 2]]"
DRAWN_CUSTOMERS = 400_000
"""About how many customers a drawn log has, unless more or fewer are asked for."""
DRAWN_KEYS = (
    *("rate", "interarrival", "arrival_scv", "batch", "batch_dist"),
    *("service", "service_scv"),
)
"""The keys of a queue that go into a drawn log."""

# The intervals come from blocks of whole repeats, and each repeat lays out a timetable anew.
_FEWEST_REPEATS = 8
_MOST_REPEATS = 10_000


def _dates_within(steps: Steps, length: float, unit: str) -> Steps:
    """Return steps at the dates of one repeat as times from its start, by the wall clock."""
    wall = steps.zone.wall(steps.times) if steps.zone else steps.times
    times = (wall - FIRST_MONDAY) / seconds_in(unit)
    if np.ptp(times) > length:
        raise ModelError(
            "its dates span more than one 'repeat'; `polopt import` averages a longer report"
        )
    return wrapped(times, steps.values, length)


def _profile(value: object, info: ValidationInfo) -> Profile | None:
    """Validate a profile: [time, factor] pairs, in a list or a DataFrame, within the `repeat`."""
    if value is None:
        return None
    repeat = info.data.get("repeat")
    unit = info.data.get("time_unit", "")
    if repeat is None:
        raise ModelError("it needs a 'repeat', after which it starts over, such as \"day\"")
    length = repeat_length(repeat, unit)
    if isinstance(value, Profile):
        is_by_the_clock = value.period is not None
        steps = filling(Steps(value.times, value.factors), value.period, length)
    else:
        steps = steps_of(value, PROFILE_EXAMPLE)
        is_by_the_clock = steps.clock in NAMED_REPEATS
    if steps.clock == "date":
        steps = _dates_within(steps, length, unit)
    steps = within_repeat(steps, repeat, unit)
    is_factor = (steps.values >= 0) & (steps.values <= LARGEST)
    if not is_factor.all():
        raise ModelError(f"a factor is a number from 0 up, got {steps.values[~is_factor][0]:g}")
    if not steps.values.any():
        raise ModelError("its factors must not all be 0")
    return Profile(steps.times, steps.values, length if is_by_the_clock else None)


ProfileValue = Annotated[Profile | None, PlainValidator(_profile)]


class Stream(NamedTuple):
    """What a queue's rows of a drawn log depend on. `number` is its place in the model."""

    number: int
    name: str
    gap: Time
    batch: float
    is_geometric: bool
    service: Time

    @classmethod
    def of(cls, number: int, queue: Traffic) -> Stream:
        is_geometric = queue.batch_dist == "geometric"
        return cls(
            number, queue.name, queue.arrival_time, queue.batch, is_geometric, queue.service_time
        )


def follows_profile(queue: Traffic) -> bool:
    """Return whether a queue's customers come at a rate. A timer keeps its own pace."""
    return bool(queue.rate) or queue.interarrival is not None


def _samples(time: Time, count: int, rng: np.random.Generator) -> Floats:
    """Draw from a distribution, in the family that `Time` describes."""
    if time.is_discrete:
        return rng.choice(time.values, count, p=time.weights / time.weights.sum())
    if time.scv == 0:
        return np.full(count, time.mean)
    if time.scv <= 1:
        return rng.gamma(1 / time.scv, time.mean * time.scv, count)
    is_fast = rng.random(count) < time.fast_share
    phase_shares = np.where(is_fast, time.fast_share, 1 - time.fast_share)
    return np.asarray(rng.exponential(time.mean / (2 * phase_shares)))


def _steady_events(gap: Time, until: float, rng: np.random.Generator) -> Floats:
    """Return the times of a renewal stream up to `until`. It starts somewhere within a gap."""
    block = math.ceil(1.05 * until / gap.mean) + 100
    times = np.cumsum(_samples(gap, block, rng))
    times -= rng.random() * times[0]
    while times[-1] < until:
        times = np.append(times, times[-1] + np.cumsum(_samples(gap, block, rng)))
    return np.asarray(times[times < until])


def _repeats_for(customers: float, customers_a_repeat: float) -> int:
    """Return how many repeats bring about so many customers."""
    if customers_a_repeat > MOST_ROWS:
        raise ModelError(
            f"key 'profile': one repeat brings {customers_a_repeat:.3g} customers, and at most "
            f"{MOST_ROWS:,} are replayed; is each 'rate' in the model's unit of time?"
        )
    repeats = max(math.ceil(customers / customers_a_repeat), _FEWEST_REPEATS)
    return min(repeats, math.floor(MOST_ROWS / customers_a_repeat), _MOST_REPEATS)


# Every design of a search replays the same log.
@lru_cache(maxsize=2)
def drawn_log(
    streams: tuple[Stream, ...],
    profile: Profile,
    service_profile: Profile | None,
    length: float,
    seed: int,
    customers: float,
) -> Log:
    """Draw whole repeats of this `length`, with about so many customers in all."""
    edges = np.union1d(profile.times, [0.0, length])
    factors = profile.at(edges[:-1])
    integral = np.append(0, np.cumsum(np.diff(edges) * factors))
    rate = sum(stream.batch / stream.gap.mean for stream in streams)
    repeats = _repeats_for(customers, rate * integral[-1])

    streams = tuple(sorted(streams, key=lambda stream: stream.name))
    arrivals = []
    services = []
    for stream in streams:
        # Each has random numbers of its own, so that a change to one leaves the others as they are.
        for_gaps, for_batches, for_services = np.random.default_rng([seed, stream.number]).spawn(3)
        events = _steady_events(stream.gap, repeats * integral[-1], for_gaps)
        sizes = np.full(len(events), round(stream.batch))
        if stream.is_geometric:
            sizes = for_batches.geometric(1 / stream.batch, len(events))
        repeat_numbers, remainders = np.divmod(np.repeat(events, sizes), integral[-1])
        steps = np.searchsorted(integral, remainders, side="right") - 1
        places = edges[steps] + (remainders - integral[steps]) / factors[steps]
        service = _samples(stream.service, len(places), for_services)
        if service_profile:
            service = service * service_profile.at(places)
        arrivals.append(repeat_numbers * length + places)
        services.append(service)

    arrival = np.concatenate(arrivals)
    if not len(arrival):
        raise ModelError(
            f"key 'profile': nobody comes in {repeats:,} repeats; is each 'rate' in the model's "
            "unit of time?"
        )
    order = np.argsort(arrival, kind="stable")
    queue = np.repeat(np.arange(len(streams)), [len(times) for times in arrivals])
    return Log(
        names=tuple(stream.name for stream in streams),
        queue=queue[order],
        arrival=arrival[order],
        service=np.concatenate(services)[order],
        wait=np.full(len(arrival), math.nan),
        server=np.full(len(arrival), -1),
        repeat=length,
    )
