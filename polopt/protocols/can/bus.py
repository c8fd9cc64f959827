"""A CAN bus as priority classes.

Each message is a class on a timer of unknown phase, whose service is its longest frame and which
must never be late. The timer runs at the fastest pace that the message may come. The identifiers
give the strict order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import PlainValidator, field_validator, model_validator

from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.protocols.can import frames
from polopt.protocols.can.allowed import DIAGNOSTIC, AllowedIds, Protocol
from polopt.protocols.can.frames import Identifier, rate_text
from polopt.runtime.digits import share
from polopt.runtime.errors import ModelError, counted, listed, located
from polopt.runtime.remarks import Note, Step, caused_by, doubt
from polopt.runtime.units import MS_A_SECOND
from polopt.system.description import ONE_OR_MORE, Amount, Count, Name, Positive, Share, Whole, key
from polopt.system.design import Design
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem
from polopt.system.queues import Member, members

TRACE = "trace"
"""The `source` in the fit of a model that was imported with a trace."""

_LENGTH_CODES = {9, 10, 11, 13, 14, 15}  # of CAN FD, which are no frame's number of octets
_ROUNDING = 1e-9
_NOT_FOR_CAN = "Not for CAN, where a message has only its deadline."
_ASSUMED = Note(
    "The proof assumes that each node offers its most urgent frame first, that no frame is hit by "
    "an error, and that no message is sent more often than its period, gap and jitter allow."
)


def _spans(value: object) -> tuple[tuple[int, int], ...]:
    """Return ranges of identifiers. A sheet gives the pairs one after another in one list."""
    if not isinstance(value, list | tuple):
        raise ModelError(f"must be a list of [first, last] pairs, got {value!r:.60}")
    entries = value
    if not any(isinstance(entry, list | tuple) for entry in value):
        entries = [value[start : start + 2] for start in range(0, len(value), 2)]
    spans = []
    for entry in entries:
        if not isinstance(entry, list | tuple) or len(entry) != 2:
            raise ModelError(f"each range is a pair such as [0x700, 0x7FF], got {entry!r:.60}")
        first, last = map(frames.identifier, entry)
        if first > last:
            raise ModelError(f"a range is [first, last], but {first} is above {last}")
        spans.append((first, last))
    return tuple(spans)


class Message(Member):
    """One message on a CAN bus. Times are in milliseconds."""

    NOUN: ClassVar[str] = "message"

    id: Annotated[int, PlainValidator(frames.identifier)] = key(
        ..., "Its identifier, such as `0x1A3`. The lower wins. Copies by `count` take the next."
    )
    size: Whole = key(..., "Octets of data: up to 8, or 64 in a CAN FD frame.")
    extended: bool = key(False, "Whether the identifier has 29 bits, and not 11.")
    fd: bool = key(False, "Whether it is a CAN FD frame.")
    bit_rate_switch: bool = key(True, "Whether a CAN FD frame sends its data at `data_bit_rate`.")
    period: Positive | None = key(
        None,
        "Its cycle time in ms. With neither this nor `min_gap` it keeps its identifier, can block "
        "any other for one frame, and is otherwise taken as silent.",
    )
    min_gap: Positive | None = key(
        None,
        "The shortest time between two of its frames in ms, where events send it. The proof uses "
        "it, and the deadline stays the period.",
    )
    unlimited_events: bool = key(
        False, "Whether events can send it with no known shortest gap. The proof leaves those out."
    )
    pages: Count = key(
        1, "That many multiplexed pages take turns under its identifier, each once a period."
    )
    jitter: Amount = key(0.0, "The longest time from its event until it is queued, in ms.")
    deadline: Positive | None = key(
        None,
        "The longest time from its event to the end of its frame; by default its period, or with "
        "none its `min_gap`.",
    )
    pin: Annotated[tuple[Literal["id"], ...], ONE_OR_MORE] = key(
        (), 'With `["id"]`, advice leaves its identifier alone.'
    )
    weight: Amount = key(1.0, _NOT_FOR_CAN)
    max_wait: Positive | None = key(None, _NOT_FOR_CAN)
    max_late: Share | None = key(None, _NOT_FOR_CAN)

    @model_validator(mode="after")
    def _check_message(self) -> Self:
        inapplicable = self.given().keys() & {"weight", "max_wait", "max_late"}
        if inapplicable:
            name = min(inapplicable)
            raise ModelError(f"key {name!r} does not apply: a message must meet its 'deadline'")
        highest = frames.highest_id(self.extended)
        if self.id + self.count - 1 > highest:  # copies by `count` take the next identifiers
            remedy = "" if self.extended else "; for 29 bits, set extended = true"
            raise ModelError(f"key 'id': the highest is {highest}, got 0x{self.id:X}{remedy}")
        most = frames.MOST_FD if self.fd else frames.MOST_CLASSICAL
        if self.size > most:
            remedy = "" if self.fd else "; for CAN FD, set fd = true"
            raise ModelError(f"key 'size': a frame holds {most} octets, got {self.size}{remedy}")
        if self.period is not None and self.jitter > self.period:
            raise ModelError(f"key 'jitter': {self.jitter:g} is above 'period' = {self.period:g}")
        if self.gap is not None and self.jitter > self.gap:
            raise ModelError(
                f"key 'jitter': {self.jitter:g} is above its shortest gap, {self.gap:g}"
            )
        if self.pages > 1 and self.period is None:
            raise ModelError("key 'pages' needs a 'period'")
        return self

    @property
    def rank(self) -> int:
        """Its place in arbitration, among identifiers of both lengths. The lower wins."""
        return frames.rank(self.id, self.extended)

    @property
    def gap(self) -> float | None:
        """The time between its frames at their fastest; None if it is taken as silent."""
        if self.period is None:
            return self.min_gap
        return min(self.period / self.pages, self.min_gap or math.inf)

    @property
    def due(self) -> float:
        """The deadline that is proven; NaN for a message that is taken as silent."""
        if self.gap is None:
            return math.nan
        return self.deadline or self.period or self.gap

    def copy_number(self, number: int, name: str) -> Self:
        return self.model_copy(
            update={"name": name, "count": 1, "id": Identifier(self.id + number)}
        )

    def scaled(self, factor: float) -> Self:
        if self.gap is None:
            return self
        times = {name: getattr(self, name) for name in ("period", "min_gap", "jitter")}
        return self.replace(**{name: time / factor for name, time in times.items() if time})


class CanBus(Model):
    """A CAN or CAN FD bus. Times are in milliseconds.

    Examples
    --------
    Each of these frames takes 1 ms, and may have to wait for the other:

    >>> messages = [{"id": 0x10, "size": 7, "period": 5}, {"id": 0x20, "size": 7, "period": 10}]
    >>> result = polopt.evaluate(polopt.CanBus(bit_rate=125_000, messages=messages))
    >>> result.queues["completion_bound"].round(3).tolist(), round(result.details["bus_load"], 3)
    ([2.0, 2.0], 0.3)
    """

    KIND: ClassVar[str] = "can"
    MEMBER: ClassVar[type[Message]] = Message
    MEMBERS_KEY: ClassVar[str] = "messages"
    UNITS_A_SECOND: ClassVar[float] = MS_A_SECOND
    HEADINGS: ClassVar[dict[str, str]] = {
        "name": "message message_name msg msg_name frame frame_name",
        "id": "identifier can_id message_id msg_id frame_id arbitration_id",
        "size": "dlc length data_length bytes octets data_bytes payload",
        "period": "cycle_time interval",
        "min_gap": "minimum_gap shortest_gap delay_time inhibit_time",
        "fd": "can_fd",
        "bit_rate": "baud baud_rate",
    }
    TELLING_KEY: ClassVar[str] = "id"
    HEXADECIMAL_KEYS: ClassVar[tuple[str, ...]] = ("id",)
    FILE_KEYS: ClassVar[tuple[str, ...]] = ("database",)

    time_unit: Literal["ms"] = key("ms", "Always milliseconds.")
    bit_rate: Positive = key(..., "Bits a second.")
    data_bit_rate: Positive | None = key(
        None, "Bits a second in the data phase of a CAN FD frame; by default `bit_rate`."
    )
    protocol: Protocol | None = key(
        None,
        'With `"j1939"`, advice changes only the priority bits of a 29-bit identifier. With '
        '`"canopen"`, it neither gives nor moves a restricted one.',
    )
    reserved_ids: Annotated[tuple[tuple[int, int], ...], PlainValidator(_spans)] = key(
        DIAGNOSTIC,
        "`[[first, last], ...]`: identifiers that advice never gives. By default those of "
        "diagnostics, 0x7DF to 0x7EF and 0x18DA0000 to 0x18DBFFFF.",
    )
    database: Name | None = key(
        None, "The DBC file that the model came from, which advice can be written back into."
    )
    messages: tuple[Message, ...] = key(..., "One `[[message]]` table each, in any order.")

    @field_validator("messages", mode="plain")
    @classmethod
    def _expand(cls, entries: object) -> tuple[Message, ...]:
        return members(Message, entries)

    @model_validator(mode="after")
    def _check_bus(self) -> Self:
        for name in ("bit_rate", "data_bit_rate"):
            rate = getattr(self, name)
            if rate and rate < frames.SLOWEST_RATE:
                raise ModelError(
                    f"key {name!r}: it is in bits a second, such as 500000, got {rate:g}"
                )
        if self.data_bit_rate and self.data_bit_rate < self.bit_rate:
            raise ModelError(f"key 'data_bit_rate': it is below bit_rate = {self.bit_rate:.0f}")
        self._check_distinct_ids()
        with located("[optimize]"):
            if self.goal.objective:
                raise ModelError("key 'objective': CAN has none; advice meets every deadline")
            self.goal.check(self.KIND, (), self.decisions(), ())
        return self

    def _check_distinct_ids(self) -> None:
        """Refuse two messages with one identifier of the same length."""
        owners: dict[int, str] = {}
        for message in self.messages:
            owner = owners.setdefault(message.rank, message.name)
            if owner != message.name:
                raise ModelError(
                    f"message {message.name!r}: key 'id': {owner!r} has {message.id} too"
                )

    def frame_time(self, message: Message) -> float:
        """The longest that its frame holds the bus, in ms."""
        bus_bits, data_bits = frames.frame_bits(message.size, message.extended, message.fd)
        data_rate = self.bit_rate
        if message.bit_rate_switch and self.data_bit_rate:
            data_rate = self.data_bit_rate
        return MS_A_SECOND * (bus_bits / self.bit_rate + data_bits / data_rate)

    @property
    def load(self) -> float:
        """The share of the time that the bus is busy, with frames at their longest and fastest."""
        return sum(
            self.frame_time(message) / message.gap for message in self.messages if message.gap
        )

    def _class_keys(self, message: Message) -> dict[str, object]:
        """Return the keys of the priority class that stands for a message."""
        frame = {
            "name": message.name,
            "service": self.frame_time(message),
            "service_scv": 0,
            "deadline_for": "completion",
        }
        if message.gap is None:
            return frame | {"rate": 0}  # silent, though the bounds let one such frame block
        timer = {"period": message.gap, "phase": "random", "jitter": message.jitter}
        return frame | timer | {"deadline": message.due, "max_late": 0}

    def to_arrays(self) -> Classes:
        winners_first = sorted(self.messages, key=lambda message: message.rank)
        order = [message.name for message in winners_first]
        queues = tuple(self._class_keys(message) for message in self.messages)
        system = PrioritySystem(queues=queues, order=order)  # type: ignore[arg-type]
        return replace(system.to_arrays(), bit_time=MS_A_SECOND / self.bit_rate)

    def design(self) -> Design:
        return Design(ids={message.name: message.id for message in self.messages})

    def decisions(self) -> tuple[str, ...]:
        return ("ids",)

    def default_objective(self) -> str:
        return "worst_response"

    def annotate(self, result: Result) -> Result:
        """Add the bus load, and each message's identifier, frame, deadline and slack."""
        messages = self.messages
        columns = dict(result.columns)
        columns["id"] = np.array([message.id for message in messages])
        columns["frame_time"] = np.array([self.frame_time(message) for message in messages])
        deadlines = np.array([message.due for message in messages])
        columns["deadline"] = deadlines
        slack = deadlines - columns["completion_bound"]
        # A deadline that is met exactly must not look missed for a rounding error.
        columns["slack"] = np.where(np.abs(slack) <= _ROUNDING * deadlines, 0.0, slack)
        loads = {"bus_load": self.load, "bus_load_cyclic": cyclic_load(self)}
        result = replace(result, columns=columns, details={**result.details, **loads})
        if result.quality != "simulated" or not any(message.jitter for message in messages):
            return result
        return result.warned(
            Note(
                "Simulated times and late shares count from when a frame is queued, so they leave "
                "out its own jitter. The proven worst response includes it."
            )
        )

    def doubts(self) -> Iterator[str]:
        """Yield the remarks on this bus in particular."""
        yield from caused_by("fit", _traffic_doubts(self))
        sizes = {message.size for message in self.messages}
        if max(sizes) in _LENGTH_CODES:
            yield (
                f"The largest size, {max(sizes)}, is taken as octets. If sizes are CAN FD's length "
                "codes, write 12, 16, 20, 24, 32, 48 and 64 for 9 to 15."
            )
        if self.bit_rate > frames.STANDARD_RATES[-1]:
            yield (
                f"A bit_rate of {rate_text(self.bit_rate)} is more than CAN arbitrates at. If it "
                "is the rate of CAN FD's data phase, give it as data_bit_rate."
            )
        if self.data_bit_rate and not any(message.fd for message in self.messages):
            yield "No message has fd = true, so none is sent at data_bit_rate."

    def remarks(self) -> tuple[str, ...]:
        return (*self.doubts(), _ASSUMED)

    def change_remarks(self, before: Model) -> tuple[str, ...]:
        pairs = zip(before.members, self.messages, strict=True)
        moved = [new for old, new in pairs if old.id != new.id]
        remarks: list[str] = []
        if moved:
            remarks.append(
                Step("A new identifier must be set at its sender, and in every receiver's filter.")
            )
        extended = [message.name for message in moved if message.extended]
        if extended and self.protocol is None:
            remarks.append(
                doubt(
                    "keys",
                    f"The extended identifier of {listed(extended)} may carry meaning: under J1939 "
                    "it holds a priority, a parameter group and the sender's address. If so, set "
                    'protocol = "j1939" and ask again.',
                )
            )
        return tuple(remarks)


# These are functions, since every method of a model is public API.
def allowed_ids(bus: CanBus) -> AllowedIds:
    """Return the bus's rules for new identifiers."""
    return AllowedIds(bus.protocol, bus.reserved_ids)


def cyclic_load(bus: CanBus) -> float:
    """Return the load if each message that has a period is sent only once in it."""
    cyclic = [(message, message.period) for message in bus.messages if message.period]
    return sum(bus.frame_time(message) / period for message, period in cyclic)


def cyclic_alone(bus: CanBus) -> CanBus:
    """Return the bus without its events, and with one frame a period from each message."""
    return bus.replace_queues({name: {"min_gap": None, "pages": 1} for name in bus.names})


def silent_messages(bus: CanBus) -> list[str]:
    """Return the messages of which nothing says how often they come."""
    return [message.name for message in bus.messages if message.gap is None]


def with_unlimited_events(bus: CanBus) -> list[str]:
    """Return the messages that the proof has, though not as often as events may send them."""
    return [message.name for message in bus.messages if message.gap and message.unlimited_events]


def is_from_trace(bus: CanBus) -> bool:
    """Return whether some of the bus's figures were measured in a trace."""
    return bus.fit is not None and bus.fit.source == TRACE


def _traffic_doubts(bus: CanBus) -> Iterator[str]:
    """Yield the warnings about which traffic the proof covers."""
    silent = silent_messages(bus)
    if silent:
        yield (
            f"No period is given for {counted(len(silent), 'message')} ({listed(silent, 3)}). "
            "One such frame may block any other, but they are otherwise taken as silent, and "
            "nothing is proven of them. Give each that is sent a period or a min_gap."
        )
    unchecked = [message.name for message in bus.messages if message.deadline and not message.gap]
    if unchecked:
        yield f"The deadline of {listed(unchecked, 3)} is not checked, for want of a period."
    unlimited = with_unlimited_events(bus)
    if unlimited:
        yield (
            f"{counted(len(unlimited), 'message')} may also be sent on events with no shortest "
            f"gap, which the proof leaves out: {listed(unlimited, 3)}. Give each its min_gap in "
            "place of unlimited_events."
        )
    paged = [message.name for message in bus.messages if message.pages > 1]
    if paged:
        unpaged = bus.replace_queues({name: {"pages": 1} for name in paged})
        yield (
            f"The cycle time of a multiplexed message has two readings ({listed(paged, 3)}). The "
            f"proof takes it as each page's, for a load of {share(bus.load)}. If it is the "
            f"frame's, the load is {share(unpaged.load)}: then take out `pages`."
        )
    if bus.load >= 1 > cyclic_load(bus):
        yield (
            f"At their fastest the messages overload the bus, with {share(bus.load)}. The cyclic "
            f"traffic alone takes {share(cyclic_load(bus))}."
        )
    if is_from_trace(bus):
        yield Note("The proof holds only for traffic like that in the trace.")
