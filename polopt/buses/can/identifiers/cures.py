"""What a bus needs beyond identifiers: the lowest bit rate, and cures where no order is safe.

Each cure is the least on a grid of round numbers, no more than 2.5% apart, for which identifiers
are then found.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from polopt.analytic.priority.bounds import first_late
from polopt.buses.can.identifiers.parameters import IDS
from polopt.buses.can.identifiers.placement import Placer
from polopt.buses.can.verdict import Conflict, Cure
from polopt.protocols.can import frames
from polopt.protocols.can.bus import CanBus, Message

# From 1 up to 10, in hundredths.
_ROUND_NUMBERS = (*range(100, 200, 2), *range(200, 500, 5), *range(500, 1000, 10))
_MOST_FOR_ONE = 10  # times as long as a message's period is now
_MOST_FOR_ALL = 100


class _CureTest(NamedTuple):
    """Whether a changed bus has a safe order, which is quick to tell; and whether it is cured."""

    has_order: Callable[[CanBus], bool]
    is_cured: Callable[[CanBus], bool]


def _least_cure(
    values: Sequence[float], bus_with: Callable[[float], CanBus], test: _CureTest
) -> float | None:
    """Return the first value whose bus is cured, by bisection. That very bus has been checked."""

    def first_passing(candidates: Sequence[float], passes: Callable[[CanBus], bool]) -> int | None:
        def key(value: float) -> bool:
            return passes(bus_with(value))

        if not candidates or not key(candidates[-1]):
            return None
        return bisect.bisect_left(candidates, True, hi=len(candidates) - 1, key=key)

    least = first_passing(values, test.has_order)
    if least is None:
        return None
    if test.is_cured(bus_with(values[least])):
        return values[least]
    larger = values[least + 1 :]
    least = first_passing(larger, test.is_cured)
    return None if least is None else larger[least]


def _at_rate(bus: CanBus, rate: float) -> CanBus:
    """Return the bus at another bit rate. The data phase is never the slower of the two."""
    if bus.data_bit_rate is None:
        return bus.replace(bit_rate=rate)
    return bus.replace(bit_rate=rate, data_bit_rate=max(bus.data_bit_rate, rate))


def _with_time(bus: CanBus, name: str, key: str, time: float) -> CanBus:
    return bus.replace_queues({name: {key: time}})


def _is_safe(bus: CanBus, load: float) -> bool:
    """Whether no message can be late with the present identifiers, at `load` times the traffic."""
    return bus.load * load < 1 and first_late(bus.to_arrays().scaled(load)) is None


def lowest_bit_rate(bus: CanBus, load: float) -> float | None:
    """Return the lowest standard rate at which the identifiers are safe as they are, if any."""
    for rate in frames.STANDARD_RATES:
        if _is_safe(_at_rate(bus, rate), load):
            return rate
    return None


def _round_numbers(above: float, most: float) -> list[float]:
    """Return the round numbers in a range, in rising order."""
    powers = range(math.floor(math.log10(above)), math.floor(math.log10(most)) + 1)
    # By way of text, so that 1.2 times 100 is exactly 120.
    numbers = [float(f"{digits}e{power - 2}") for power in powers for digits in _ROUND_NUMBERS]
    return [number for number in numbers if above < number <= most]


def _rate_cures(bus: CanBus, test: _CureTest) -> Iterator[Cure]:
    """Yield the lowest standard bit rate that cures, and the lowest rate of the data phase."""
    faster = [rate for rate in frames.STANDARD_RATES if rate > bus.bit_rate]
    bit_rate = _least_cure(faster, partial(_at_rate, bus), test)
    if bit_rate:
        yield Cure("bit_rate", (), bit_rate)
    if not any(message.fd and message.bit_rate_switch for message in bus.messages):
        return
    faster = [rate for rate in frames.DATA_RATES if rate > (bus.data_bit_rate or bus.bit_rate)]
    data_rate = _least_cure(faster, lambda rate: bus.replace(data_bit_rate=rate), test)
    if data_rate:
        yield Cure("data_bit_rate", (), data_rate)


def _governing_time(message: Message) -> tuple[Literal["period", "min_gap"], float]:
    """Return the key that sets how fast a message comes, and its value."""
    if message.min_gap and message.min_gap == message.gap:
        return "min_gap", message.min_gap
    assert message.period is not None
    return "period", message.period


def _one_message_cure(
    bus: CanBus, suspects: Sequence[int], test: _CureTest
) -> tuple[Cure | None, float]:
    """Return the cure that slows one suspect by the least factor, if any does, and that factor."""
    cure = None
    least_factor = math.inf
    for index in suspects:
        message = bus.messages[index]
        key, present = _governing_time(message)
        longer = _round_numbers(present, min(least_factor, _MOST_FOR_ONE) * present)
        time = _least_cure(longer, partial(_with_time, bus, message.name, key), test)
        if time and time / present < least_factor:
            cure = Cure(key, (message.name,), time)
            least_factor = time / present
    return cure, least_factor


def _all_messages_cure(
    bus: CanBus, indices: Sequence[int], below: float, test: _CureTest
) -> Cure | None:
    """Return any cure that slows all these messages alike, by a factor `below` this."""
    messages = [bus.messages[index] for index in indices]

    def slowed(factor: float) -> CanBus:
        changes = {}
        for message in messages:
            times = {"period": message.period, "min_gap": message.min_gap}
            changes[message.name] = {key: factor * time for key, time in times.items() if time}
        return bus.replace_queues(changes)

    factors = [factor for factor in _round_numbers(1, _MOST_FOR_ALL) if factor < below]
    factor = _least_cure(factors, slowed, test)
    if factor is None:
        return None
    return Cure("period_factor", tuple(message.name for message in messages), factor)


def _responses_in_last_place(
    placer: Placer, stuck: Sequence[int], lacks_ids: bool
) -> dict[int, float]:
    """Return the worst response after all the stuck messages, of some that could go there."""
    fixed = [index for index in stuck if lacks_ids or index not in placer.movable]
    # Messages that cannot move keep their order, so only the lowest of them can be last.
    may_be_last = [index for index in stuck if index not in fixed[:-1]]
    # The proof is slow near full load, so it is made only for the likeliest to bear the place.
    may_be_last.sort(key=lambda index: -placer.classes.stakes.deadline[index])
    is_stuck = np.isin(np.arange(len(placer.messages)), stuck)
    return {index: placer.worst.under(index, is_stuck) for index in may_be_last[: IDS.suspects]}


def _pins_in_the_way(bus: CanBus, load: float, stuck: Sequence[int]) -> list[str]:
    """Return the stuck messages that are pinned, if identifiers are found without those pins."""
    pinned = [bus.names[index] for index in stuck if bus.messages[index].pin]
    if not pinned:
        return []
    unpinned = bus.replace_queues({name: {"pin": ()} for name in pinned})
    return pinned if _is_cured(unpinned, load) else []


def _is_cured(bus: CanBus, load: float) -> bool:
    """Whether advice for the bus would find identifiers under which no message is late."""
    return bus.load * load < 1 and Placer(bus, load).finds_ids()


def _blocker(placer: Placer, stuck: Sequence[int]) -> str | None:
    """Return the name of the message with the longest frame, of those below the stuck ones."""
    below = np.setdiff1d(np.arange(len(placer.messages)), stuck)
    if not below.size:
        return None
    longest = int(below[placer.classes.services[below].argmax()])
    return placer.messages[longest].name


def conflict_in(bus: CanBus, placer: Placer, load: float) -> Conflict:
    """Return why the search found no identifiers, and the changes that are proven to allow some."""
    stuck = placer.place(placer.movable, needs_ids=False).left
    lacks_ids = not stuck  # some order is safe, so only the identifiers for it are missing
    if lacks_ids:
        stuck = placer.place(()).left

    def has_order(changed: CanBus) -> bool:
        if changed.load * load >= 1:
            return False
        return not Placer(changed, load).place(placer.movable, among=stuck, needs_ids=False).left

    test = _CureTest(has_order, partial(_is_cured, load=load))
    deadlines = placer.classes.stakes.deadline
    responses = _responses_in_last_place(placer, stuck, lacks_ids)
    by_lateness = sorted(responses, key=lambda index: responses[index] / deadlines[index])
    by_load = sorted(stuck, key=lambda index: -placer.classes.loads[index])
    least_late = by_lateness[0]
    suspects = list(dict.fromkeys([least_late, *by_load]))[: IDS.suspects]

    one_message_cure, factor = _one_message_cure(bus, suspects, test)
    # Slowing many is worth telling only where each is then slowed by less.
    all_messages_cure = _all_messages_cure(bus, stuck, factor, test)
    cures = [*_rate_cures(bus, test), one_message_cure, all_messages_cure]
    return Conflict(
        messages=tuple(bus.names[index] for index in dict.fromkeys([*by_lateness, *by_load])),
        pinned=tuple(_pins_in_the_way(bus, load, stuck)),
        blocker=_blocker(placer, stuck),
        response=responses[least_late],
        deadline=bus.messages[least_late].due,
        lacks_ids=lacks_ids,
        cures=tuple(cure for cure in cures if cure),
    )
