"""What a database declares, in the same terms for every format, and the model's keys for it."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from polopt.buses.can.libraries import using
from polopt.files.keys import Keys
from polopt.protocols.can import frames
from polopt.protocols.can.allowed import Protocol
from polopt.runtime.errors import ModelError, counted, listed

if TYPE_CHECKING:
    import cantools.database.can as parsed

# The warning for each assumption that a message may need.
_DOUBTS = {
    "long": "{count} with over 8 octets, and no mark of CAN FD, taken as CAN FD: {names}.",
    "split": "{count} too long for one frame, taken as single frames with no period: {names}. Add "
    "the frames that carry them, if they are sent.",
    "twin": "{count} left out, since a message at least as long has the same identifier: {names}.",
    "name": "{count} renamed, since another has the same name: {names}.",
}


@dataclass(frozen=True)
class Sending:
    """When a message is sent. Times are in ms, and None where the file gives none.

    Attributes
    ----------
    period, has_default_period
        Its cycle time, and whether that is only the file's default.
    on_events
        Whether events may send it, at any time.
    least_gap
        The least time between two of its frames.
    when_active, fast_cycle
        Whether it comes faster while some signal is active, and that cycle. Repetitions of an
        event come at that cycle too.
    pages
        How many multiplexed pages share its identifier.
    unknown_types
        Its send types that polopt does not know. They are taken for events.
    """

    period: float | None = None
    has_default_period: bool = False
    on_events: bool = False
    least_gap: float | None = None
    when_active: bool = False
    fast_cycle: float | None = None
    pages: int = 1
    unknown_types: tuple[str, ...] = ()

    def keys(self) -> Keys:
        """Return the model's keys that cover all of this."""
        gaps = []
        if self.on_events or self.when_active:
            gaps = [gap for gap in (self.least_gap, self.fast_cycle) if gap]
        min_gap = min(gaps, default=None)
        is_unlimited = (self.on_events and not self.least_gap) or (self.when_active and not gaps)
        if self.period and min_gap and min_gap >= self.period:
            min_gap = None
        return {
            "period": self.period,
            "min_gap": min_gap,
            "unlimited_events": is_unlimited and bool(self.period or min_gap),
            "pages": self.pages if self.period else 1,
        }


@dataclass(frozen=True)
class Declared:
    """One message of a database."""

    name: str
    id: int
    extended: bool
    size: int
    fd: bool
    sending: Sending
    bit_rate_switch: bool = True

    @classmethod
    def of(cls, message: parsed.Message, sending: Sending) -> Declared:
        """Return the message that cantools read, sent in this way."""
        return cls(
            name=message.name,
            id=message.frame_id,
            extended=message.is_extended_frame,
            size=message.length,
            fd=message.is_fd,
            sending=sending,
        )

    @property
    def rank(self) -> int:
        return frames.rank(self.id, self.extended)

    def keys(self) -> Keys:
        """Return its keys in a model."""
        frame: Keys = {
            "name": self.name,
            "id": frames.Identifier(self.id),
            "size": self.size,
            "fd": self.fd,
            "extended": self.extended,
            "bit_rate_switch": self.bit_rate_switch or not self.fd,
        }
        return frame | self.sending.keys()


@dataclass(frozen=True)
class Rate:
    """A bit rate that a file gives, if only as a default."""

    value: float
    is_default: bool = False


@dataclass(frozen=True)
class Database:
    """One bus as a file declares it. `format` is a word such as DBC."""

    format: str
    messages: Sequence[Declared]
    bit_rate: Rate | None = None
    data_bit_rate: Rate | None = None
    protocol: Protocol | None = None


def parse(text: str, format_name: str, fault: str) -> parsed.Database:
    """Return cantools' database of a text. An error begins with the words in `fault`."""
    with using("cantools", f"this {format_name} file"):
        import cantools

        try:
            database = cantools.database.load_string(text, format_name.lower(), strict=False)
        except Exception as error:  # cantools lets its parser's and Python's own errors through
            # The text may have been tidied, so a place in it would mean nothing to the user.
            cause = re.sub(r" at line \d+, column \d+", "", str(error))
            raise ModelError(f"{fault}: {cause:.200}") from None
    return cast("parsed.Database", database)


def _without_twins(messages: Sequence[Declared], doubts: dict[str, list[str]]) -> list[Declared]:
    """Return one message for each identifier: the longest, or of those the first."""
    by_rank: dict[int, Declared] = {}
    for message in messages:
        first = by_rank.setdefault(message.rank, message)
        if first is message:
            continue
        left_out = message
        if message.size > first.size:
            left_out = first
            by_rank[message.rank] = message
        doubts["twin"].append(left_out.name)
    return list(by_rank.values())


def _in_one_frame(message: Declared, is_j1939: bool, doubts: dict[str, list[str]]) -> Declared:
    """Return the message with a size that its kind of frame can hold."""
    most = frames.MOST_FD if message.fd else frames.MOST_CLASSICAL
    if message.size <= most:
        return message
    # Under J1939 a long message goes as many frames of a transport protocol.
    if message.size > frames.MOST_FD or is_j1939:
        doubts["split"].append(message.name)
        return replace(message, size=most, sending=Sending())
    doubts["long"].append(message.name)
    return replace(message, fd=True)


def _unknown_type_warnings(messages: Sequence[Declared]) -> Iterator[str]:
    """Yield one warning for all the messages whose send type is not known, if there are any."""
    unknown = [message for message in messages if message.sending.unknown_types]
    if unknown:
        words = sorted({word for message in unknown for word in message.sending.unknown_types})
        names = listed([message.name for message in unknown], 3)
        yield (
            f"polopt does not know the send type {listed(words)}, so it assumes that events may "
            f"send {counted(len(unknown), 'message')}: {names}."
        )


def as_frames(database: Database, notes: list[str]) -> Database:
    """Return the database with messages that a model can hold, and note what that took."""
    doubts: dict[str, list[str]] = defaultdict(list)
    by_name: dict[str, Declared] = {}
    for message in _without_twins(database.messages, doubts):
        if message.name in by_name:
            message = replace(message, name=f"{message.name}_{frames.Identifier(message.id)}")
            doubts["name"].append(message.name)
        by_name[message.name] = _in_one_frame(message, database.protocol == "j1939", doubts)
    messages = list(by_name.values())
    for doubt, names in doubts.items():
        count = counted(len(names), "message")
        notes.append(_DOUBTS[doubt].format(count=count, names=listed(names, 3)))
    notes += _unknown_type_warnings(messages)
    return replace(database, messages=messages)
