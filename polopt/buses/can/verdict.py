"""What is found in choosing CAN identifiers, and the advice in a CAN engineer's words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Literal

from polopt.advice.advice import Advice
from polopt.advice.findings import Failure, Violation
from polopt.advice.verdict import edge, led
from polopt.arrays.results import Result
from polopt.buses.can.coverage import (
    all_safe,
    conditions,
    cyclic_finding,
    late_messages,
    lateness,
    response_text,
)
from polopt.protocols.can.bus import CanBus, silent_messages, with_unlimited_events
from polopt.protocols.can.frames import rate_text
from polopt.runtime.errors import counted, listed, sentence
from polopt.runtime.remarks import beyond


@dataclass(frozen=True)
class Cure:
    """One change that allows a safe order: a rate, one message's time, or a factor on several.

    That factor is on both the period and the `min_gap` of each.
    """

    key: Literal["bit_rate", "data_bit_rate", "period", "min_gap", "period_factor"]
    messages: tuple[str, ...]
    value: float

    def words(self, bus: CanBus) -> str:
        """Return the change in words."""
        if self.key in ("period", "min_gap"):
            return f"a {self.key} of {self.value:g} ms for {self.messages[0]!r}"
        if self.key == "period_factor":
            has_gaps = any(message.min_gap for message in bus.messages)
            times = "periods and gaps" if has_gaps else "periods"
            return f"{times} {self.value:g} times as long for all of them"
        return f"a {self.key.replace('_', ' ')} of {rate_text(self.value)}"


@dataclass(frozen=True)
class Conflict:
    """Messages of which one must go after the rest, and none can.

    The first comes nearest, with this `response` against its `deadline`, after a frame of the
    `blocker`. The pins of those `pinned` stand in the way. If the bus only `lacks_ids`, a safe
    order exists, but no free identifiers were found for one.
    """

    messages: tuple[str, ...]
    pinned: tuple[str, ...]
    blocker: str | None
    response: float
    deadline: float
    lacks_ids: bool
    cures: tuple[Cure, ...]


@dataclass(frozen=True)
class BusFindings:
    """What advice for a bus adds to its `details`.

    The lowest standard rates are those at which the advised and the present identifiers are safe.
    Each is None if there is no such rate, or if it would be a saving while traffic is left out.
    There is a `conflict` only if no safe order was found.
    """

    bus_load: float
    bus_load_cyclic: float
    lowest_bit_rate: float | None
    lowest_bit_rate_before: float | None
    conflict: Conflict | None


def _cause_sentences(conflict: Conflict, bus: CanBus) -> Iterator[str]:
    """Yield the sentences that say why no identifiers were found."""
    names = listed(conflict.messages)
    nearest = repr(conflict.messages[0])
    no_order = f"No order is safe{conditions(bus)}"
    can_take = (
        f"can take {response_text(conflict.response, conflict.deadline)}, "
        f"against a deadline of {conflict.deadline:g} ms"
    )
    if conflict.blocker:
        can_take += f", if a frame of {conflict.blocker!r} has just begun"
    if conflict.lacks_ids:
        under = " by J1939's priority bits alone" if bus.protocol == "j1939" else ""
        yield (
            f"A safe order exists{conditions(bus)}, but no free identifiers were found for it"
            f"{under} among {names}."
        )
    elif conflict.response == math.inf:
        yield f"{no_order}: {names} need {bus.load * (1 + bus.goal.load_margin):.1%} of the bus."
    elif len(conflict.messages) == 1:
        yield f"{no_order}: even in first place, {nearest} {can_take}."
    else:
        with_pins = " with these pins" if conflict.pinned else ""
        yield f"No order is safe{with_pins}{conditions(bus)}: {names} conflict."
        yield f"One must go after the rest, and at best {nearest} then {can_take}."


def _remedy_sentences(conflict: Conflict, bus: CanBus) -> Iterator[str]:
    """Yield the sentences that say what would end a conflict."""
    remedies = [cure.words(bus) for cure in conflict.cures]
    if conflict.pinned:
        remedies.append(f"unpinning {listed(conflict.pinned)}")
    effect = "cure it" if conflict.lacks_ids else "allow a safe order"
    if not remedies:
        nearest = conflict.messages[0]
        yield f"No standard bit rate or longer period cures it, so {nearest!r} needs more time."
    elif len(remedies) == 1:
        yield sentence(f"{remedies[0]} would {effect}")
    else:
        yield sentence(f"{', or '.join(remedies)}, would {effect}")


def _verdict_sentences(advice: Advice, findings: BusFindings) -> Iterator[str]:
    bus = advice.model
    assert isinstance(bus, CanBus)
    margin = bus.goal.load_margin
    with_margin = f" with {margin:.0%} more traffic" if margin else ""
    if findings.conflict:
        yield from _cause_sentences(findings.conflict, bus)
        yield from _remedy_sentences(findings.conflict, bus)
        if margin:
            yield f"All that is{with_margin}, as load_margin asks."
        yield cyclic_finding(bus)
        return
    if advice.changes:
        moved = counted(len(advice.changes), "message")
        yield f"Give {moved} a new identifier, and {all_safe(bus, with_margin)}."
        if late_messages(advice.before):
            yield f"As things stand, {lateness(advice.before, bus)}"
    else:
        yield f"Keep the present identifiers: {all_safe(bus, with_margin)}."
    yield edge(advice)


def _as_deadline(violation: Violation, result: Result) -> Violation:
    """Restate a broken cap on being late, which a class has, as its message's missed deadline."""
    if violation.key != "max_late" or violation.queue is None:
        return violation
    index = result.names.index(violation.queue)
    response = float(result.columns["completion_bound"][index])
    deadline = float(result.columns["deadline"][index])
    reason = "its worst response is not proven to be within it"
    return Violation("deadline", violation.queue, response, deadline, violation.load, reason)


def with_deadlines(advice: Advice) -> Advice:
    """Return the advice with its violations stated as deadlines.

    They leave the warnings, since a table shows whatever is late.
    """
    violation_texts = " ".join(map(str, advice.violations))
    return replace(
        advice,
        violations=tuple(_as_deadline(violation, advice.after) for violation in advice.violations),
        warnings=beyond(violation_texts, advice.warnings),
    )


def _without_unfounded_headroom(advice: Advice) -> Advice:
    """Return the advice with no headroom if traffic is left out, since that may fill it."""
    bus = advice.model
    assert isinstance(bus, CanBus)
    names = [*silent_messages(bus), *with_unlimited_events(bus)]
    if not names:
        return advice
    headroom = advice.headroom.copy()
    headroom["growth"] = math.nan
    headroom["limited_by"] = Failure(key="min_gap", queue=names[0])
    return replace(advice, headroom=headroom)


def in_bus_terms(advice: Advice, findings: BusFindings) -> Advice:
    """Return the loop's advice with a CAN engineer's verdict, and the findings as details."""
    advice = _without_unfounded_headroom(advice)
    verdict = advice.verdict
    if advice.feasible or findings.conflict:
        verdict = led(advice, *_verdict_sentences(advice, findings))
    details = {**advice.details, **asdict(findings)}
    return replace(with_deadlines(advice), verdict=verdict, details=details)
