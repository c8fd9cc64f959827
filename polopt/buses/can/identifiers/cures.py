"""What a bus needs beyond identifiers: the lowest bit rate, and cures where no order is safe."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from polopt.analytic.priority.bounds import first_late
from polopt.buses.can.identifiers.parameters import IDS
from polopt.buses.can.identifiers.placement import Placer
from polopt.buses.can.verdict import Conflict, Cure
from polopt.protocols.can import frames
from polopt.protocols.can.bus import CanBus

T = TypeVar("T")

_ROUND_NUMBERS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
_STRETCHES = (1.1, 1.2, 1.5, 2, 3, 5, 10, 100)


def _least(values: Sequence[T], cures: Callable[[T], bool]) -> T | None:
    """The first of the values that cures, where all after it do too."""
    if not values or not cures(values[-1]):
        return None
    return values[bisect.bisect_left(values, True, hi=len(values) - 1, key=cures)]


def _at_rate(bus: CanBus, rate: float) -> CanBus:
    return bus.replace(
        bit_rate=rate, data_bit_rate=bus.data_bit_rate and max(bus.data_bit_rate, rate)
    )


def _is_safe(bus: CanBus, load: float) -> bool:
    return bus.load * load < 1 and first_late(bus.to_arrays().scaled(load)) is None


def lowest_bit_rate(bus: CanBus, load: float) -> float | None:
    """The lowest standard rate at which the identifiers are safe as they are, if any."""
    return next((r for r in frames.STANDARD_RATES if _is_safe(_at_rate(bus, r), load)), None)


def _round_periods(period: float) -> list[float]:
    """The round numbers above a period, up to ten times as long."""
    first = math.floor(math.log10(period))
    numbers = (float(f"{each}e{power}") for power in (first, first + 1) for each in _ROUND_NUMBERS)
    return [number for number in numbers if period < number <= 10 * period]


def _rate_cures(bus: CanBus, cures: Callable[[CanBus], bool]) -> Iterator[Cure]:
    faster = [rate for rate in frames.STANDARD_RATES if rate > bus.bit_rate]
    if rate := _least(faster, lambda rate: cures(_at_rate(bus, rate))):
        yield Cure("bit_rate", (), rate)
    if any(each.fd and each.bit_rate_switch for each in bus.messages):
        faster = [rate for rate in frames.DATA_RATES if rate > (bus.data_bit_rate or bus.bit_rate)]
        if rate := _least(faster, lambda rate: cures(bus.replace(data_bit_rate=rate))):
            yield Cure("data_bit_rate", (), rate)


def _period_cure(
    bus: CanBus, suspects: Sequence[int], everyone: Sequence[int], cures: Callable[[CanBus], bool]
) -> Cure | None:
    """The least stretch of one suspect's period that cures; or else one of everyone's."""
    found: Cure | None = None
    least = math.inf
    for message in (bus.messages[index] for index in suspects):
        name = message.name
        now = message.period or math.inf
        period = _least(
            [period for period in _round_periods(now) if period / now < least],
            lambda period, name=name: cures(bus.replace_queues({name: {"period": period}})),  # type: ignore[misc]
        )
        if period:
            found = Cure("period", (name,), period)
            least = period / now
    if found:
        return found
    periods = {bus.names[index]: bus.messages[index].period or 0.0 for index in everyone}

    def stretched(factor: float) -> CanBus:
        return bus.replace_queues({name: {"period": factor * now} for name, now in periods.items()})

    factor = _least(_STRETCHES, lambda factor: cures(stretched(factor)))
    return Cure("period_factor", tuple(periods), factor) if factor else None


def conflict_in(bus: CanBus, placer: Placer, load: float) -> Conflict:
    """Why the search found no identifiers, and the changes that are proven to allow some."""
    left = placer.place(placer.movable, needs_ids=False).left
    if lacks_ids := not left:
        left = placer.place(()).left

    def cures(changed: CanBus) -> bool:
        if lacks_ids or changed.load * load >= 1:
            return _is_safe(changed, load)
        return not Placer(changed, load).place(placer.movable, among=left, needs_ids=False).left

    classes = placer.classes
    held = [index for index in left if lacks_ids or index not in placer.movable]
    may_be_last = [index for index in left if index not in held[:-1]]
    # The proof is slow near full load, so it is made only for the likeliest to bear the place.
    may_be_last.sort(key=lambda index: -classes.stakes.deadline[index])
    others = np.isin(np.arange(len(bus.names)), left)
    responses = {index: placer.worst.under(index, others) for index in may_be_last[: IDS.suspects]}
    nearest = sorted(responses, key=lambda index: responses[index] / classes.stakes.deadline[index])
    heaviest = sorted(left, key=lambda index: -classes.loads[index])
    suspects = list(dict.fromkeys([nearest[0], *heaviest]))[: IDS.suspects]
    period = _period_cure(bus, suspects, left, cures)
    pinned = [index for index in left if index not in placer.movable]
    if pinned and not lacks_ids and placer.place(left, among=left, needs_ids=False).left:
        pinned = []
    below = np.flatnonzero(~others)
    return Conflict(
        messages=tuple(bus.names[index] for index in dict.fromkeys([*nearest, *heaviest])),
        pinned=tuple(bus.names[index] for index in pinned),
        blocker=bus.names[below[classes.services[below].argmax()]] if below.size else None,
        response=responses[nearest[0]],
        deadline=bus.messages[nearest[0]].due,
        lacks_ids=lacks_ids,
        cures=(*_rate_cures(bus, cures), *filter(None, [period])),
    )
