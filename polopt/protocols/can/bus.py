"""A CAN bus as priority classes.

Each message is a class on a timer of unknown phase, whose service is its longest frame and which
must never be late. The identifiers give the strict order.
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
from polopt.protocols.can.frames import Identifier, rate_text
from polopt.runtime.errors import ModelError, counted, listed, located
from polopt.system.description import ONE_OR_MORE, Amount, Positive, Share, Whole, key
from polopt.system.design import Design
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem
from polopt.system.queues import Member, members

_MS_A_SECOND = 1e3
_LENGTH_CODES = {9, 10, 11, 13, 14, 15}  # of CAN FD, which are no frame's number of octets
_ROUNDING = 1e-9
_NOT_FOR_CAN = "Not for CAN, where a message has only its deadline."
_ASSUMED = (
    "The proof assumes that each node offers its most urgent frame first, that no frame is hit by "
    "an error, and that no message is sent more often than its period and jitter allow."
)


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
        "Its cycle time in ms; for an event message, its shortest gap. With none it keeps its "
        "identifier, can block any other for one frame, and is otherwise taken as silent.",
    )
    jitter: Amount = key(0.0, "The longest time from its event until it is queued, in ms.")
    deadline: Positive | None = key(
        None, "The longest time from its event to the end of its frame; by default its period."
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
            name = next(iter(inapplicable))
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
        return self

    @property
    def rank(self) -> int:
        """Its place in arbitration, among identifiers of both lengths. The lower wins."""
        return frames.rank(self.id, self.extended)

    @property
    def due(self) -> float:
        """The deadline that is proven; NaN for a message with no period."""
        if self.period is None:
            return math.nan
        return self.deadline or self.period

    def copy_number(self, number: int, name: str) -> Self:
        return self.model_copy(
            update={"name": name, "count": 1, "id": Identifier(self.id + number)}
        )

    def scaled(self, factor: float) -> Self:
        if self.period is None:
            return self
        return self.replace(period=self.period / factor, jitter=self.jitter / factor)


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
    UNITS_A_SECOND: ClassVar[float] = _MS_A_SECOND
    HEADINGS: ClassVar[dict[str, str]] = {
        "name": "message message_name msg msg_name frame frame_name",
        "id": "identifier can_id message_id msg_id frame_id arbitration_id",
        "size": "dlc length data_length bytes octets data_bytes payload",
        "period": "cycle_time interval",
        "fd": "can_fd",
        "bit_rate": "baud baud_rate",
    }
    TELLING_KEY: ClassVar[str] = "id"
    HEXADECIMAL_KEYS: ClassVar[tuple[str, ...]] = ("id",)

    time_unit: Literal["ms"] = key("ms", "Always milliseconds.")
    bit_rate: Positive = key(..., "Bits a second.")
    data_bit_rate: Positive | None = key(
        None, "Bits a second in the data phase of a CAN FD frame; by default `bit_rate`."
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
        return _MS_A_SECOND * (bus_bits / self.bit_rate + data_bits / data_rate)

    @property
    def load(self) -> float:
        """The share of the time for which the bus is busy, if every frame is its longest."""
        return sum(
            self.frame_time(message) / message.period for message in self.messages if message.period
        )

    def _class_keys(self, message: Message) -> dict[str, object]:
        """Return the keys of the priority class that stands for a message."""
        frame = {
            "name": message.name,
            "service": self.frame_time(message),
            "service_scv": 0,
            "deadline_for": "completion",
        }
        if message.period is None:
            return frame | {"rate": 0}  # silent, though the bounds let one such frame block
        timer = {"period": message.period, "phase": "random", "jitter": message.jitter}
        return frame | timer | {"deadline": message.due, "max_late": 0}

    def to_arrays(self) -> Classes:
        winners_first = sorted(self.messages, key=lambda message: message.rank)
        order = [message.name for message in winners_first]
        queues = tuple(self._class_keys(message) for message in self.messages)
        system = PrioritySystem(queues=queues, order=order)  # type: ignore[arg-type]
        return replace(system.to_arrays(), bit_time=_MS_A_SECOND / self.bit_rate)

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
        result = replace(result, columns=columns, details={**result.details, "bus_load": self.load})
        if result.quality != "simulated" or not any(message.jitter for message in messages):
            return result
        return result.warned(
            "Simulated times and late shares count from when a frame is queued, so they leave out "
            "its own jitter. The proven worst response includes it."
        )

    def doubts(self) -> Iterator[str]:
        """Warnings about this bus in particular."""
        silent = [message.name for message in self.messages if message.period is None]
        if silent:
            yield (
                f"No period is given for {counted(len(silent), 'message')} ({listed(silent, 3)}). "
                "One such frame may block any other, but they are otherwise taken as silent, and "
                "nothing is proven of them. Give each that is sent its shortest gap as a period."
            )
        unchecked = [
            message.name for message in self.messages if message.deadline and not message.period
        ]
        if unchecked:
            yield f"The deadline of {listed(unchecked, 3)} is not checked, for want of a period."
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
        remarks = []
        if moved:
            remarks.append(
                "A new identifier must be set at its sender, and in every receiver's filter."
            )
        extended = [message.name for message in moved if message.extended]
        if extended:
            remarks.append(
                f"The extended identifier of {listed(extended)} may carry meaning: under J1939 it "
                "holds a priority, a parameter group and the sender's address. If so, change only "
                'the priority bits, or set pin = ["id"] and ask again.'
            )
        return tuple(remarks)
