"""A CAN bus from a DBC file, read by cantools.

cantools refuses a whole file for one odd signal name or value table, and real files have many. So
it is given only the statements that timing needs: the messages, and a few attributes.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polopt.arrays.results import Shown, jsonable, printable
from polopt.files.contents import Certainty, FileStart
from polopt.files.keys import Keys
from polopt.files.model_writer import fresh_text
from polopt.files.text import decode, read_bytes
from polopt.protocols.can import frames
from polopt.protocols.can.bus import CanBus
from polopt.runtime.errors import ModelError, counted, listed, located
from polopt.system.model import Source, attach_source

_EXTENDED = 1 << 31  # in a message's number
_NO_MESSAGE = "VECTOR__INDEPENDENT_SIG_MSG"
_PERIOD = "GenMsgCycleTime"
_RATE = "Baudrate"
_DATA_RATE = "BaudrateCANFD"
_SWITCH = "CANFD_BRS"
_FORMAT = "VFrameFormat"
_SEND_TYPE = "GenMsgSendType"
_LONG_NAME = "SystemMessageLongSymbol"
_FORMATS = (
    "StandardCAN",
    "ExtendedCAN",
    "",
    "J1939PG",
    *[""] * 10,
    "StandardCAN_FD",
    "ExtendedCAN_FD",
)
# Files often declare these wrongly or not at all, so they are declared afresh.
_DECLARATIONS = f"""\
BA_DEF_ BO_ "{_PERIOD}" FLOAT 0 0;
BA_DEF_ BO_ "{_SWITCH}" FLOAT 0 0;
BA_DEF_ "{_RATE}" FLOAT 0 0;
BA_DEF_ "{_DATA_RATE}" FLOAT 0 0;
BA_DEF_ BO_ "{_LONG_NAME}" STRING;
BA_DEF_ BO_ "{_FORMAT}" ENUM "StandardCAN","J1939PG","StandardCAN_FD";
BA_DEF_ BO_ "{_SEND_TYPE}" ENUM "Cyclic","Event";"""
_NAMES = "|".join((_PERIOD, _SWITCH, _RATE, _DATA_RATE, _LONG_NAME, _FORMAT, _SEND_TYPE))
_ON_EVENTS = re.compile("event|spontan|change|trigger", re.IGNORECASE)

_STATEMENT = re.compile(r"^[ \t]*(BO_[ \t]+\d+[ \t]+\S+[ \t]*:|(NS_|BS_|BU_)[ \t]*:)", re.M)
_MESSAGE = re.compile(r"BO_\s+(\d+)\s+([^:]+?)\s*:\s*(\d+)\b")
_ATTRIBUTE = re.compile(
    rf'\b(BA_|BA_DEF_|BA_DEF_DEF_)\s+(?:BO_\s+)?"({_NAMES})"(?!\s*(?:BU|SG|EV)_\s)\s*'
    r"(?:BO_\s+(\d+)\s+)?([^;\n]*(?:(?<=,)\s*\n[^;\n]*)*)"
)
# Only a properly closed comment hides further lines, so that no stray quote hides a message.
_COMMENT = re.compile(
    r'^[ \t]*CM_[ \t][^"\n]*(?:\n\s*)?"(?:[^"\\]|\\[\s\S])*"(?=\s*;|[ \t]*$)|//.*', re.MULTILINE
)
_HEADING = """\
# Imported from a DBC file. Times are in ms. A DBC file has no deadlines and no jitter, so each
# deadline is the period and each jitter 0 until you set them. pin = ["id"] keeps an identifier.
"""


@dataclass(frozen=True, repr=False)
class ImportedBus(Shown):
    """A DBC file's model, and the messages that took the default cycle time or have none."""

    model: CanBus
    default_period: tuple[str, ...]
    no_period: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, object]:
        """What `--json` prints."""
        keys = ("name", "id", "size", "extended", "fd", "period")
        whole = {
            "bit_rate": self.model.bit_rate,
            "data_bit_rate": self.model.data_bit_rate,
            "bus_load": self.model.load,
            "messages": [{key: getattr(each, key) for key in keys} for each in self.model.messages],
            "default_period": self.default_period,
            "no_period": self.no_period,
            "warnings": self.warnings,
        }
        return dict(jsonable(whole))


def recognise(start: FileStart) -> Certainty:
    """Say how sure it is that a file is a DBC file."""
    return Certainty.SYNTAX if _STATEMENT.search(start.text) else Certainty.NONE


def _marked(digits: str) -> int:
    """A message's number, marked as extended if it needs more than 11 bits."""
    return int(digits) | _EXTENDED * (int(digits) > frames.highest_id(extended=False))


def _tidy(name: str, value: str, choices: Sequence[str], is_default: bool) -> str:
    """An attribute's value as `_DECLARATIONS` has it. `choices` are the file's own, for an ENUM."""
    value = value.strip(' \t"')
    if name == _LONG_NAME:
        return '"{}"'.format(re.sub(r'["\\]', "", value))
    if name in (_FORMAT, _SEND_TYPE):
        value = dict(zip(map(str, range(len(choices))), choices, strict=True)).get(value, value)
        if name == _SEND_TYPE:
            index, choice = (1, "Event") if _ON_EVENTS.search(value) else (0, "Cyclic")
        elif value.isdigit():
            raise ModelError(f"{name} has no choice {value:.40}")
        elif value.endswith("FD"):
            index = 2
            choice = "StandardCAN_FD"
        else:
            index, choice = (1, value) if value == "J1939PG" else (0, "StandardCAN")
        return f'"{choice}"' if is_default else str(index)
    is_number = re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", value or "0")
    if name in (_RATE, _DATA_RATE):  # one that cannot be used is asked for, or warned of
        return value if is_number and float(value or 0) >= frames.SLOWEST_RATE else "0"
    if not is_number:
        raise ModelError(f"{name} must be a number, got {value!r:.40}")
    return value or "0"


def _timing_statements(text: str) -> tuple[str, dict[str, str]]:
    """A tidy DBC text, and each message's own name by the plain one that it has there."""
    text = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    names = dict[str, str]()
    numbers = set[int]()
    statements = list[str]()
    for row, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not re.match(r"BO_\s", line) or _NO_MESSAGE in line:
            continue
        if not (found := _MESSAGE.match(line)):
            raise ModelError(f"line {row}: a message is `BO_ number name: size`, got {line!r:.60}")
        if (number := _marked(found[1])) & ~_EXTENDED > frames.highest_id(extended=True):
            raise ModelError(f"line {row}: message {found[2]!r}: {found[1]} is no CAN identifier")
        numbers.add(number)
        names[f"line{row}"] = found[2]
        statements.append(f"BO_ {number} line{row}: {int(found[3])} Vector__XXX")
    if not statements:
        raise ModelError("it has no messages: no line begins with BO_")
    statements.append(_DECLARATIONS)
    attributes = list(_ATTRIBUTE.finditer(text))
    choices: dict[str, Sequence[str]] = {_FORMAT: _FORMATS} | {
        found[2]: re.findall(r'"([^"]*)"', found[4])
        for found in attributes
        if found[4].startswith("ENUM")
    }
    row = 1
    at = 0
    for found in attributes:
        row = row + text.count("\n", at, found.start())
        at = found.start()
        statement, name, owner, value = found.groups("")
        if statement != "BA_DEF_" and (not owner or _marked(owner) in numbers):
            with located(f"line {row}"):
                value = _tidy(name, value, choices.get(name, ()), statement != "BA_")
            whose = f"BO_ {_marked(owner)} " if owner else ""
            statements.append(f'{statement} "{name}" {whose}{value};')
    return "\n".join(['VERSION ""', "BS_:", "BU_:", *statements, ""]), names


def _database(text: str) -> Any:
    try:
        import cantools
    except ImportError:
        raise ModelError("reading a DBC file needs cantools: pip install 'polopt[can]'") from None
    logger = logging.getLogger("cantools")  # it logs repeated identifiers, which are told below
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        return cantools.database.load_string(text, "dbc", strict=False)
    except Exception as error:  # cantools lets its parser's and Python's own errors through
        cause = re.sub(r" at line \d+, column \d+", "", str(error))
        raise ModelError(f"an attribute that timing needs cannot be read: {cause}") from None
    finally:
        logger.setLevel(level)


def _own(owner: Any, name: str) -> Any:
    attribute = (owner.dbc.attributes or {}).get(name)
    return None if attribute is None else attribute.value


def _value(database: Any, owner: Any, name: str) -> float | None:
    """An attribute of the database or of a message, or else its default."""
    own = _own(owner, name)
    default = database.dbc.attribute_definitions[name].default_value
    return float(own) if own is not None else None if default is None else float(default)


_DOUBTS = {
    "default": "{count} took the file's default cycle time: {names}.",
    "events": "{count} may also be sent on events, which the proof leaves out: {names}. Give each "
    "its shortest gap as its period.",
    "long": "{count} with over 8 octets, and no mark of CAN FD, taken as CAN FD: {names}.",
    "split": "{count} too long for one frame, taken as single frames with no period: {names}. Add "
    "the frames that carry them, if they are sent.",
    "twin": "{count} left out, since a message at least as long has the same identifier: {names}.",
    "name": "{count} renamed, since another has the same name: {names}.",
}


def _messages(database: Any, names: dict[str, str], doubts: dict[str, list[str]]) -> list[Keys]:
    """The keys of each message. `doubts` is told the names of those that needed an assumption."""
    longest: dict[int, Any] = {}
    for each in database.messages:
        first = longest.setdefault(rank := frames.rank(each.frame_id, each.is_extended_frame), each)
        if first is not each:
            longest[rank], twin = (each, first) if each.length > first.length else (first, each)
            doubts["twin"].append(names.get(twin.name, twin.name))
    messages: dict[str, Keys] = {}
    for each in longest.values():
        name = names.get(each.name, each.name)
        number = frames.Identifier(each.frame_id)
        if name in messages:
            doubts["name"].append(name := f"{name}_{number}")
        size = each.length
        period = max(_value(database, each, _PERIOD) or 0, 0) or None
        fd = each.is_fd or size > frames.MOST_CLASSICAL
        if size > frames.MOST_FD or (fd and each.protocol == "j1939"):
            doubts["split"].append(name)
            size = frames.MOST_FD if each.is_fd else 8
            fd = each.is_fd
            period = None
        for doubt, applies in (
            ("default", period and _own(each, _PERIOD) is None),
            ("events", period and each.send_type == "Event"),
            ("long", fd and not each.is_fd),
        ):
            doubts[doubt] += [name] * bool(applies)
        messages[name] = {"name": name, "id": number, "size": size, "period": period, "fd": fd} | {
            "extended": each.is_extended_frame,
            "bit_rate_switch": not fd or _value(database, each, _SWITCH) != 0,
        }
    return list(messages.values())


def _rates(database: Any, baud: float | None, has_fd: bool, notes: list[str]) -> Keys:
    stated, data = (_value(database, database, name) for name in (_RATE, _DATA_RATE))
    if not (rate := baud or stated):
        raise ModelError("it gives no bit rate in bit/s; say what it is, as in --baud 500000")
    if stated and stated != rate:
        notes.append(f"The file's bit rate is {stated:.0f}, but --baud {rate:.0f} was used.")
    elif not baud and _own(database, _RATE) is None:
        notes.append(f"{frames.rate_text(rate)} is only the file's default; --baud sets another.")
    data = data if has_fd and data and data > rate else None
    if has_fd and not data:
        notes.append(
            "The file gives no faster rate for CAN FD's data phase, so whole frames are taken at "
            f"{frames.rate_text(rate)}. If the bus has one, set data_bit_rate in the model."
        )
    elif data and _own(database, _DATA_RATE) is None:
        notes.append(
            f"{frames.rate_text(data)} for CAN FD's data phase is only the file's default; "
            "check data_bit_rate in the model."
        )
    return {"bit_rate": rate, "data_bit_rate": data}


def import_dbc(path: Path, *, baud: float | None = None) -> ImportedBus:
    """`baud` is the bit rate, in place of any that the file gives."""
    if baud is not None and not 0 < baud < math.inf:
        raise ModelError(f"the bit rate must be above 0, got {baud}")
    doubts: dict[str, list[str]] = {doubt: [] for doubt in _DOUBTS}
    notes: list[str] = []
    with located(path):
        # Only comments and units hold more than ASCII, so a guess at the encoding is no news.
        text, names = _timing_statements(decode(read_bytes(path), path, []))
        database = _database(text)
        messages = _messages(database, names, doubts)
        rates = _rates(database, baud, any(each["fd"] for each in messages), notes)
        bus = CanBus.build({"name": printable(path.name), "messages": messages} | rates)
    notes += [
        _DOUBTS[doubt].format(count=counted(len(some), "message"), names=listed(some, 3))
        for doubt, some in doubts.items()
        if some
    ]
    attach_source(bus, Source(path, _HEADING + fresh_text(bus)))
    silent = tuple(each.name for each in bus.messages if each.period is None)
    return ImportedBus(bus, tuple(doubts["default"]), silent, (*notes, *bus.doubts()))
