"""What is found in choosing CAN identifiers, and the advice in a CAN engineer's words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np

from polopt.advice.advice import Advice
from polopt.advice.findings import Violation
from polopt.advice.verdict import edge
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
    """The lowest standard rates are those at which the advised and the present identifiers are
    safe; None if there is none."""

    bus_load: float
    lowest_bit_rate: float | None
    lowest_bit_rate_before: float | None
    conflict: Conflict | None


def _all_safe(result: Result) -> str:
    timed = ~np.isnan(result.columns["deadline"])
    who = "every message" if timed.all() else "every message with a period"
    return f"{who} is proven to meet its deadline"


def late_messages(result: Result) -> list[int]:
    """The messages that are not proven to meet their deadlines, the worst first."""
    columns = result.columns
    shares = np.nan_to_num(columns["completion_bound"] / columns["deadline"], nan=math.inf)
    late = np.flatnonzero(~np.isnan(columns["deadline"]) & ~(columns["slack"] >= 0))
    return sorted(late.tolist(), key=lambda index: -shares[index])


def _longest(response: float, deadline: float) -> str:
    return number(response, unit="ms", digits=digits_apart(response, deadline), up=True)


def lateness(result: Result) -> str:
    """One sentence on who can miss a deadline."""
    columns = result.columns
    late = late_messages(result)
    timed = int((~np.isnan(columns["deadline"])).sum())
    if not timed:
        return "No message has a period, so nothing is proven."
    if not late:
        return f"{_all_safe(result).capitalize()}."
    response, deadline = (columns[key][late[0]] for key in ("completion_bound", "deadline"))
    fate = f"take {_longest(response, deadline)}" if response < math.inf else "wait for ever"
    return (
        f"{len(late)} of {counted(timed, 'message')} can miss a deadline: "
        f"{result.names[late[0]]!r} can {fate}, and has {deadline:g} ms."
    )


def _conflict_sentences(conflict: Conflict, load: float) -> Iterator[str]:
    names = listed(conflict.messages)
    nearest = repr(conflict.messages[0])
    can_take = (
        f"can take {_longest(conflict.response, conflict.deadline)}, "
        f"against a deadline of {conflict.deadline:g} ms"
    )
    if conflict.blocker:
        can_take += f", if a frame of {conflict.blocker!r} has just begun"
    if conflict.lacks_ids:
        yield f"A safe order exists, but no free identifiers were found for it among {names}."
    elif conflict.response == math.inf:
        yield f"No order is safe: {names} need {load:.1%} of the bus."
    elif len(conflict.messages) == 1:
        yield f"No order is safe: even in first place, {nearest} {can_take}."
    else:
        yield f"No order is safe{' with these pins' * bool(conflict.pinned)}: {names} conflict."
        yield f"One must go after the rest, and at best {nearest} then {can_take}."
    remedies = [f"unpinning {listed(conflict.pinned)}"] * bool(conflict.pinned)
    if conflict.lacks_ids:
        yield f"Try {' or '.join([*remedies, 'freeing some identifiers between these'])}."
        remedies = []
    if remedies := [*map(str, conflict.cures), *remedies]:
        cures = ", or ".join(remedies) + "," * (len(remedies) > 1)
        effect = "cure it" if conflict.lacks_ids else "allow a safe order"
        yield sentence(f"{cures} would {effect}")
    else:
        yield f"No standard bit rate or longer period cures it, so {nearest} needs more time."


def _sentences(advice: Advice, found: BusFindings) -> Iterator[str]:
    margin = advice.model.goal.load_margin
    spare = f" with {margin:.0%} more traffic" if margin else ""
    if found.conflict:
        yield from _conflict_sentences(found.conflict, found.bus_load * (1 + margin))
        if margin:
            yield f"All that is{spare}, as load_margin asks."
        return
    if not advice.feasible:
        yield advice.verdict
        return
    if advice.changes:
        moved = counted(len(advice.changes), "message")
        yield f"Give {moved} a new identifier, and {_all_safe(advice.after)}{spare}."
        if late_messages(advice.before):
            yield f"As things stand, {lateness(advice.before)}"
    else:
        yield f"Keep the present identifiers: {_all_safe(advice.after)}{spare}."
    yield edge(advice)


def _as_deadline(violation: Violation, result: Result) -> Violation:
    """A message has a deadline, where its class has a cap on being late."""
    if violation.key != "max_late" or violation.queue is None:
        return violation
    index = result.names.index(violation.queue)
    response, deadline = (result.columns[key][index] for key in ("completion_bound", "deadline"))
    reason = "its worst response is not proven to be within it"
    return Violation(
        "deadline", violation.queue, float(response), float(deadline), violation.load, reason
    )


def with_deadlines(advice: Advice) -> Advice:
    """A table shows whatever is late, so the warnings do not list it again."""
    listed_again = set(map(str, advice.violations))
    return replace(
        advice,
        violations=tuple(_as_deadline(each, advice.after) for each in advice.violations),
        warnings=tuple(each for each in advice.warnings if each not in listed_again),
    )


def in_bus_terms(advice: Advice, found: BusFindings) -> Advice:
    verdict = " ".join(_sentences(advice, found)).strip()
    details = {**advice.details, **asdict(found)}
    return replace(with_deadlines(advice), verdict=verdict, details=details)
