"""Read a DBC file: its frames through cantools, and from its attributes how each is sent.

cantools refuses a whole file for one odd signal name or value table, and real files have many. So
it is given only the lines that begin messages.

The attributes are those of Vector's interaction layer. Each maker has words of its own for a send
type, so only the words listed here mean that a message is never sent between its cycles.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from polopt.buses.can.databases.dbc_statements import (
    Attributes,
    MessageLines,
    Owner,
    Value,
    messages_in,
    without_comments,
)
from polopt.buses.can.databases.declared import Database, Declared, Rate, Sending, parse
from polopt.protocols.can import frames
from polopt.protocols.can.allowed import Protocol

_PERIODS = ("GenMsgCycleTime",)
_LEAST_GAPS = ("GenMsgDelayTime", "GenMsgInhibitTime")
_FAST_CYCLES = ("GenMsgCycleTimeFast", "GenMsgCycleTimeActive")
_SEND_TYPES = ("GenMsgSendType", "SendType")
# A signal with a cycle of its own takes its whole message along.
_SIGNAL_PERIODS = ("GenSigCycleTime",)
_SIGNAL_FAST_CYCLES = ("GenSigCycleTimeActive",)
_FORMAT = "VFrameFormat"
_J1939_FORMAT = "J1939PG"
# The choices of a frame's format, by their numbers, for a file that does not declare them.
_FORMATS = (
    "StandardCAN",
    "ExtendedCAN",
    "",
    _J1939_FORMAT,
    *[""] * 10,
    "StandardCAN_FD",
    "ExtendedCAN_FD",
)

# Send types, in lower case and without spaces or underscores.
_UNSAID = {"", "none", "nomsgsendtype", "nosigsendtype", "vectorleerstring"}
_CYCLIC = {"cyclic", "cycle", "cyclicx", "periodic", "fixedperiodic", "enabledperiodic"}
_CYCLIC_IF_ACTIVE = "cyclicifactive"
_CYCLIC |= {_CYCLIC_IF_ACTIVE}
_WHEN_ACTIVE = {"ifactive", "ifactivewithrepetition", "cyclicifactivefast", "ca"}
_ON_EVENTS = re.compile("event|spontan|change|write|trigger|^mixed$|^ce$")


def _folded(send_type: str) -> str:
    return re.sub(r"[\s_]", "", send_type.lower())


def _times(attributes: Attributes, names: Sequence[str], *owners: Owner) -> list[Value]:
    """Return the times that the owners have by these names. A file says that one has none by 0."""
    values = [attributes.get(name, owner) for name in names for owner in owners]
    return [value for value in values if value and value.number() > 0]


def _least(times: Sequence[Value]) -> Value | None:
    return min(times, key=Value.number, default=None)


def _is_stated(value: Value | None) -> bool:
    """Return whether a value is given for its very message, and is not the file's default."""
    return value is not None and not value.is_default


def _sending(message: MessageLines, attributes: Attributes) -> Sending:
    """Return all that the attributes of a message and of its signals say of when it is sent."""
    owner = (message.number, "")
    signals = [(message.number, signal) for signal in message.signals]
    periods = _times(attributes, _PERIODS, owner)
    # Tools fill in a default for every signal, which must not outweigh the message's own cycle.
    periods += filter(_is_stated, _times(attributes, _SIGNAL_PERIODS, *signals))
    period = _least(periods)
    fast_cycles = _times(attributes, _FAST_CYCLES, owner)
    fast_cycles += _times(attributes, _SIGNAL_FAST_CYCLES, *signals)
    fast_cycle = _least(fast_cycles)
    least_gap = _least(_times(attributes, _LEAST_GAPS, owner))

    message_types = {attributes.word(name, owner) for name in _SEND_TYPES}
    send_types = message_types | {attributes.word("GenSigSendType", signal) for signal in signals}
    acyclic = {word for word in send_types if _folded(word) not in _UNSAID | _CYCLIC}
    when_active = {word for word in acyclic if _folded(word) in _WHEN_ACTIVE}
    on_events = acyclic - when_active
    unknown = [word for word in on_events if not _ON_EVENTS.search(_folded(word))]
    # Where no word says how it is sent, a gap of its own shows that someone expects events.
    has_telling_gap = set(map(_folded, message_types)) <= _UNSAID and _is_stated(least_gap)
    has_active_cycle = bool(fast_cycles) and _CYCLIC_IF_ACTIVE in map(_folded, message_types)
    return Sending(
        period=period.number() if period else None,
        has_default_period=period is not None and period.is_default,
        on_events=bool(on_events) or has_telling_gap,
        least_gap=least_gap.number() if least_gap else None,
        when_active=bool(when_active) or has_active_cycle or any(map(_is_stated, fast_cycles)),
        fast_cycle=fast_cycle.number() if fast_cycle else None,
        pages=max(len(message.pages), 1),
        unknown_types=tuple(sorted(unknown)),
    )


def _frame_format(message: MessageLines, attributes: Attributes) -> str:
    """Return the name of a message's frame format, or "" if the file gives none."""
    value = attributes.get(_FORMAT, (message.number, ""))
    if value is None:
        return ""
    if value.text.isdigit():
        raise value.error(f"has no choice {value.text:.40}")
    return value.text


def _declared(messages: Sequence[MessageLines], attributes: Attributes) -> list[Declared]:
    """Return each message, with its frame as cantools reads it from a tidy line."""
    lines = ['VERSION ""', "BS_:", "BU_:"]
    for index, message in enumerate(messages):
        lines.append(f"BO_ {message.number} m{index}: {message.size} Vector__XXX")
    database = parse("\n".join([*lines, ""]), "DBC", "its messages cannot be read")
    declared = []
    for message, frame in zip(messages, database.messages, strict=True):
        owner = (message.number, "")
        long_name = re.sub(r'["\\]', "", attributes.word("SystemMessageLongSymbol", owner))
        declared.append(
            replace(
                Declared.of(frame, _sending(message, attributes)),
                name=long_name or message.name,
                fd=_frame_format(message, attributes).endswith("FD"),
                bit_rate_switch=attributes.word("CANFD_BRS", owner).lower() not in ("0", "no"),
            )
        )
    return declared


def _rate(attributes: Attributes, name: str) -> Rate | None:
    """Return a bit rate. One that cannot be used is no error here: it is asked for later."""
    value = attributes.get(name)
    if value is None or not value.is_number or value.number() < frames.SLOWEST_RATE:
        return None
    return Rate(value.number(), value.is_default)


def _protocol(messages: Sequence[MessageLines], attributes: Attributes) -> Protocol | None:
    """Return the protocol above CAN that the file names or its frame formats show, if any."""
    named = attributes.word("ProtocolType").lower()
    if "canopen" in named:
        return "canopen"
    # ISOBUS and NMEA 2000 are built on J1939.
    if re.search("j1939|iso ?11783|isobus|nmea ?2000", named):
        return "j1939"
    if any(_frame_format(message, attributes) == _J1939_FORMAT for message in messages):
        return "j1939"
    return None


def read_dbc(text: str) -> Database:
    """Return the bus that a DBC file's text declares."""
    text = without_comments(text)
    messages = messages_in(text)
    attributes = Attributes(text, {_FORMAT: _FORMATS})
    return Database(
        format="DBC",
        messages=_declared(messages, attributes),
        bit_rate=_rate(attributes, "Baudrate"),
        data_bit_rate=_rate(attributes, "BaudrateCANFD"),
        protocol=_protocol(messages, attributes),
    )
