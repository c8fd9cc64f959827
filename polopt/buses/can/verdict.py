"""What is found in choosing CAN identifiers, and the advice in a CAN engineer's words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np

from polopt.advice.advice import Advice
from polopt.advice.findings import Violation
from polopt.advice.verdict import edge, led
from polopt.arrays.results import Result
from polopt.protocols.can.frames import rate_text
from polopt.runtime.digits import digits_apart, number
from polopt.runtime.errors import counted, listed, sentence


@dataclass(frozen=True)
class Cure:
    """One change that allows a safe order: a rate, a message's period, or a factor on several."""

    key: Literal["bit_rate", "data_bit_rate", "period", "period_factor"]
    messages: tuple[str, ...]
    value: float

    def __str__(self) -> str:
        if self.key == "period":
            return f"a period of {self.value:g} ms for {self.messages[0]!r}"
        if self.key == "period_factor":
            return f"periods {self.value:g} times as long for all of them"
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
    Each is None if there is no such rate. There is a `conflict` only if no safe order was found.
    """

    bus_load: float
    lowest_bit_rate: float | None
    lowest_bit_rate_before: float | None
    conflict: Conflict | None


def _all_safe(result: Result) -> str:
    """Return the clause that says that no message is late."""
    if np.isnan(result.columns["deadline"]).any():
        return "every message with a period is proven to meet its deadline"
    return "every message is proven to meet its deadline"


def late_messages(result: Result) -> list[int]:
    """Return the messages that are not proven to meet their deadlines, the worst first."""
    deadlines = result.columns["deadline"]
    # A message with no bound has NaN for its response and its slack. It counts as the latest.
    is_proven = result.columns["slack"] >= 0
    overrun = np.nan_to_num(result.columns["completion_bound"] / deadlines, nan=math.inf)
    late = np.flatnonzero(~np.isnan(deadlines) & ~is_proven)
    return sorted(late.tolist(), key=lambda index: -overrun[index])


def _response_text(response: float, deadline: float) -> str:
    """Return a worst response, rounded up, with enough digits to tell it from its deadline."""
    return number(response, unit="ms", digits=digits_apart(response, deadline), up=True)


def lateness(result: Result) -> str:
    """Return one sentence on who can miss a deadline."""
    deadlines = result.columns["deadline"]
    timed_count = int((~np.isnan(deadlines)).sum())
    if not timed_count:
        return "No message has a period, so nothing is proven."
    late = late_messages(result)
    if not late:
        return f"{_all_safe(result).capitalize()}."
    worst = late[0]
    response = result.columns["completion_bound"][worst]
    fate = "wait for ever"
    if response < math.inf:
        fate = f"take {_response_text(response, deadlines[worst])}"
    return (
        f"{len(late)} of {counted(timed_count, 'message')} can miss a deadline: "
        f"{result.names[worst]!r} can {fate}, and has {deadlines[worst]:g} ms."
    )


def _cause_sentences(conflict: Conflict, bus_load: float) -> Iterator[str]:
    """Yield the sentences that say why no identifiers were found."""
    names = listed(conflict.messages)
    nearest = repr(conflict.messages[0])
    can_take = (
        f"can take {_response_text(conflict.response, conflict.deadline)}, "
        f"against a deadline of {conflict.deadline:g} ms"
    )
    if conflict.blocker:
        can_take += f", if a frame of {conflict.blocker!r} has just begun"
    if conflict.lacks_ids:
        yield f"A safe order exists, but no free identifiers were found for it among {names}."
    elif conflict.response == math.inf:
        yield f"No order is safe: {names} need {bus_load:.1%} of the bus."
    elif len(conflict.messages) == 1:
        yield f"No order is safe: even in first place, {nearest} {can_take}."
    else:
        with_pins = " with these pins" if conflict.pinned else ""
        yield f"No order is safe{with_pins}: {names} conflict."
        yield f"One must go after the rest, and at best {nearest} then {can_take}."


def _remedy_sentences(conflict: Conflict) -> Iterator[str]:
    """Yield the sentences that say what would end a conflict."""
    remedies = [str(cure) for cure in conflict.cures]
    unpinning = [f"unpinning {listed(conflict.pinned)}"] if conflict.pinned else []
    if conflict.lacks_ids:
        # Here unpinning is not proven to help, so it is only something to try.
        yield f"Try {' or '.join([*unpinning, 'freeing some identifiers between these'])}."
        effect = "cure it"
    else:
        remedies += unpinning
        effect = "allow a safe order"
    if not remedies:
        nearest = conflict.messages[0]
        yield f"No standard bit rate or longer period cures it, so {nearest!r} needs more time."
    elif len(remedies) == 1:
        yield sentence(f"{remedies[0]} would {effect}")
    else:
        yield sentence(f"{', or '.join(remedies)}, would {effect}")


def _verdict_sentences(advice: Advice, findings: BusFindings) -> Iterator[str]:
    margin = advice.model.goal.load_margin
    with_margin = f" with {margin:.0%} more traffic" if margin else ""
    if findings.conflict:
        yield from _cause_sentences(findings.conflict, findings.bus_load * (1 + margin))
        yield from _remedy_sentences(findings.conflict)
        if margin:
            yield f"All that is{with_margin}, as load_margin asks."
        return
    if advice.changes:
        moved = counted(len(advice.changes), "message")
        yield f"Give {moved} a new identifier, and {_all_safe(advice.after)}{with_margin}."
        if late_messages(advice.before):
            yield f"As things stand, {lateness(advice.before)}"
    else:
        yield f"Keep the present identifiers: {_all_safe(advice.after)}{with_margin}."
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
    violation_texts = {str(violation) for violation in advice.violations}
    return replace(
        advice,
        violations=tuple(_as_deadline(violation, advice.after) for violation in advice.violations),
        warnings=tuple(warning for warning in advice.warnings if warning not in violation_texts),
    )


def in_bus_terms(advice: Advice, findings: BusFindings) -> Advice:
    """Return the loop's advice with a CAN engineer's verdict, and the findings as details."""
    verdict = advice.verdict
    if advice.feasible or findings.conflict:
        verdict = led(advice, *_verdict_sentences(advice, findings))
    details = {**advice.details, **asdict(findings)}
    return replace(with_deadlines(advice), verdict=verdict, details=details)
