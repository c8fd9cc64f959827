"""Which identifiers advice may give to a message.

reserved   never given out. By default they are those of diagnostics: 0x7DF to 0x7EF, and the
           29-bit 0x18DAxxxx and 0x18DBxxxx
CANopen    restricts more of the 11-bit ones, as CANopenNode's CO_IS_RESTRICTED_CAN_ID lists
J1939      lets only the priority change, which is bits 26 to 28. The rest of a 29-bit
           identifier says which message it is and who sends it (Linux's j1939.rst)
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from polopt.protocols.can import frames

Protocol = Literal["j1939", "canopen"]
Spans = Sequence[tuple[int, int]]
"""Ranges of identifiers, each as its first and its last."""

DIAGNOSTIC = ((0x7DF, 0x7EF), (0x18DA0000, 0x18DBFFFF))
_RESTRICTED_BY_CANOPEN = (
    (0x000, 0x07F),
    (0x101, 0x180),
    (0x581, 0x5FF),
    (0x601, 0x67F),
    (0x6E0, 0x6FF),
    (0x701, 0x7FF),
)
_PRIORITY_STEP = 1 << 26  # from one J1939 priority to the next


def span_of(number: int, spans: Spans) -> tuple[int, int] | None:
    """Return the first of the spans that holds an identifier, if any does."""
    for first, last in spans:
        if first <= number <= last:
            return first, last
    return None


def _outside(numbers: range, spans: Spans) -> Iterator[int]:
    """Yield the numbers that are in no span. A span is skipped whole, as it may hold millions."""
    while numbers:
        span = span_of(numbers[0], spans)
        if span is None:
            yield numbers[0]
            numbers = numbers[1:]
            continue
        first, last = span
        beyond = last + 1 if numbers.step > 0 else first - 1
        numbers = range(beyond, numbers.stop, numbers.step)


@dataclass(frozen=True)
class AllowedIds:
    """The rules of one bus for new identifiers."""

    protocol: Protocol | None
    reserved: Spans

    def is_fixed(self, number: int, extended: bool) -> bool:
        """Return whether the protocol prescribes this identifier, as it does a heartbeat's."""
        if self.protocol != "canopen" or extended:
            return False
        return span_of(number, _RESTRICTED_BY_CANOPEN) is not None

    def has_only_priorities(self, extended: bool) -> bool:
        """Return whether a message of this length may change only J1939's priority bits."""
        return self.protocol == "j1939" and extended

    def first_free(
        self, numbers: range, present: int, extended: bool, *taken: Container[int]
    ) -> int | None:
        """Return the first of the `numbers` that a message may get, and that is not `taken`.

        `present` is its identifier now. With only priorities to choose from, it may keep that.
        """
        if self.has_only_priorities(extended):
            return self._first_priority(numbers, present, taken)
        spans = list(self.reserved)
        if self.protocol == "canopen" and not extended:
            spans += _RESTRICTED_BY_CANOPEN
        for number in _outside(numbers, spans):
            if not any(number in group for group in taken):
                return number
        return None

    def _first_priority(
        self, numbers: range, present: int, taken: Sequence[Container[int]]
    ) -> int | None:
        variants = range(present % _PRIORITY_STEP, frames.highest_id(True) + 1, _PRIORITY_STEP)
        for number in variants[:: numbers.step]:
            if number not in numbers:
                continue
            is_taken = any(number in group for group in taken)
            if number == present or not (is_taken or span_of(number, self.reserved)):
                return number
        return None
