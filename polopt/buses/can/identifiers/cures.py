"""What a bus needs beyond identifiers: the lowest bit rate, and cures where no order is safe."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from polopt.analytic.priority.bounds import first_late
from polopt.buses.can.identifiers.parameters import IDS
from polopt.buses.can.identifiers.placement import Placer
from polopt.buses.can.verdict import Conflict, Cure
from polopt.protocols.can import frames
from polopt.protocols.can.bus import CanBus

_ROUND_NUMBERS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
_STRETCHES = (1.1, 1.2, 1.5, 2, 3, 5, 10, 100)  # factors on the periods of several messages

CureTest = Callable[[CanBus], bool]
"""Whether a changed bus is rid of the conflict."""


def _least_cure(
    values: Sequence[float], bus_with: Callable[[float], CanBus], is_cured: CureTest
) -> float | None:
    """Return the first value whose bus is cured, by bisection: all after it must cure too."""

    def cures(value: float) -> bool:
        return is_cured(bus_with(value))

    if not values or not cures(values[-1]):
        return None
    return values[bisect.bisect_left(values, True, hi=len(values) - 1, key=cures)]


def _at_rate(bus: CanBus, rate: float) -> CanBus:
    """Return the bus at another bit rate. The data phase is never the slower of the two."""
    if bus.data_bit_rate is None:
        return bus.replace(bit_rate=rate)
    return bus.replace(bit_rate=rate, data_bit_rate=max(bus.data_bit_rate, rate))


def _with_period(bus: CanBus, name: str, period: float) -> CanBus:
    return bus.replace_queues({name: {"period": period}})


def _is_safe(bus: CanBus, load: float) -> bool:
    """Whether no message can be late with the present identifiers, at `load` times the traffic."""
    return bus.load * load < 1 and first_late(bus.to_arrays().scaled(load)) is None


def lowest_bit_rate(bus: CanBus, load: float) -> float | None:
    """Return the lowest standard rate at which the identifiers are safe as they are, if any."""
    for rate in frames.STANDARD_RATES:
        if _is_safe(_at_rate(bus, rate), load):
            return rate
    return None


def _round_periods(period: float) -> list[float]:
    """Return the round numbers above a period, up to ten times as long."""
    power = math.floor(math.log10(period))
    # By way of text, so that 1.2 times 100 is exactly 120.
    numbers = [
        float(f"{digits}e{exponent}")
        for exponent in (power, power + 1)
        for digits in _ROUND_NUMBERS
    ]
    return [number for number in numbers if period < number <= 10 * period]


def _rate_cures(bus: CanBus, is_cured: CureTest) -> Iterator[Cure]:
    """Yield the lowest standard bit rate that cures, and the lowest rate of the data phase."""
    faster = [rate for rate in frames.STANDARD_RATES if rate > bus.bit_rate]
    bit_rate = _least_cure(faster, partial(_at_rate, bus), is_cured)
    if bit_rate:
        yield Cure("bit_rate", (), bit_rate)
    if not any(message.fd and message.bit_rate_switch for message in bus.messages):
        return
    faster = [rate for rate in frames.DATA_RATES if rate > (bus.data_bit_rate or bus.bit_rate)]
    data_rate = _least_cure(faster, lambda rate: bus.replace(data_bit_rate=rate), is_cured)
    if data_rate:
        yield Cure("data_bit_rate", (), data_rate)


def _one_period_cure(bus: CanBus, suspects: Sequence[int], is_cured: CureTest) -> Cure | None:
    """Return the cure that stretches one suspect's period by the least factor, if any does."""
    cure = None
    least_factor = math.inf
    for index in suspects:
        message = bus.messages[index]
        present = message.period or math.inf
        longer = [period for period in _round_periods(present) if period / present < least_factor]
        period = _least_cure(longer, partial(_with_period, bus, message.name), is_cured)
        if period:
            cure = Cure("period", (message.name,), period)
            least_factor = period / present
    return cure


def _all_periods_cure(bus: CanBus, messages: Sequence[int], is_cured: CureTest) -> Cure | None:
    """Return the cure that stretches the periods of all these messages alike, if any does."""
    periods = {bus.names[index]: bus.messages[index].period or 0.0 for index in messages}

    def stretched(factor: float) -> CanBus:
        changes = {name: {"period": factor * period} for name, period in periods.items()}
        return bus.replace_queues(changes)

    factor = _least_cure(_STRETCHES, stretched, is_cured)
    if factor is None:
        return None
    return Cure("period_factor", tuple(periods), factor)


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


def _pins_in_the_way(placer: Placer, stuck: Sequence[int], lacks_ids: bool) -> list[int]:
    """Return the stuck messages that are pinned, unless no order is safe even without pins."""
    pinned = [index for index in stuck if index not in placer.movable]
    if pinned and not lacks_ids and placer.place(stuck, among=stuck, needs_ids=False).left:
        return []
    return pinned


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

    def is_cured(changed: CanBus) -> bool:
        if lacks_ids or changed.load * load >= 1:
            return _is_safe(changed, load)
        return not Placer(changed, load).place(placer.movable, among=stuck, needs_ids=False).left

    deadlines = placer.classes.stakes.deadline
    responses = _responses_in_last_place(placer, stuck, lacks_ids)
    by_lateness = sorted(responses, key=lambda index: responses[index] / deadlines[index])
    by_load = sorted(stuck, key=lambda index: -placer.classes.loads[index])
    least_late = by_lateness[0]
    suspects = list(dict.fromkeys([least_late, *by_load]))[: IDS.suspects]

    cures = list(_rate_cures(bus, is_cured))
    period_cure = _one_period_cure(bus, suspects, is_cured)
    period_cure = period_cure or _all_periods_cure(bus, stuck, is_cured)
    if period_cure:
        cures.append(period_cure)
    return Conflict(
        messages=tuple(bus.names[index] for index in dict.fromkeys([*by_lateness, *by_load])),
        pinned=tuple(bus.names[index] for index in _pins_in_the_way(placer, stuck, lacks_ids)),
        blocker=_blocker(placer, stuck),
        response=responses[least_late],
        deadline=bus.messages[least_late].due,
        lacks_ids=lacks_ids,
        cures=tuple(cures),
    )
