"""Import a CAN bus from a DBC file. cantools reads what `dbc_statements.py` keeps of it."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, cast

from polopt.arrays.results import Shown, jsonable, printable
from polopt.buses.can.dbc_statements import DATA_RATE, PERIOD, RATE, SWITCH, timing_statements
from polopt.files.contents import Certainty, FileStart
from polopt.files.keys import Keys
from polopt.files.model_writer import fresh_text
from polopt.files.text import decode, read_bytes
from polopt.protocols.can import frames
from polopt.protocols.can.bus import CanBus
from polopt.runtime.errors import ModelError, counted, listed, located
from polopt.system.model import Source, attach_source

if TYPE_CHECKING:
    from cantools.database.can import Database, Message

# A line that only a DBC file has.
_STATEMENT = re.compile(r"^[ \t]*(BO_[ \t]+\d+[ \t]+\S+[ \t]*:|(NS_|BS_|BU_)[ \t]*:)", re.M)
_HEADING = """\
# Imported from a DBC file. Times are in ms. A DBC file has no deadlines and no jitter, so each
# deadline is the period and each jitter 0 until you set them. pin = ["id"] keeps an identifier.
"""
# The warning for each assumption that a message may need.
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

Doubts = dict[str, list[str]]
"""For each key of `_DOUBTS`, the names of the messages that needed that assumption."""


@dataclass(frozen=True, repr=False)
class ImportedBus(Shown):
    """A DBC file's model, and the messages that took the default cycle time or have none."""

    model: CanBus
    default_period: tuple[str, ...]
    no_period: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        keys = ("name", "id", "size", "extended", "fd", "period")
        whole = {
            "bit_rate": self.model.bit_rate,
            "data_bit_rate": self.model.data_bit_rate,
            "bus_load": self.model.load,
            "messages": [
                {key: getattr(message, key) for key in keys} for message in self.model.messages
            ],
            "default_period": self.default_period,
            "no_period": self.no_period,
            "warnings": self.warnings,
        }
        return dict(jsonable(whole))


def recognise(start: FileStart) -> Certainty:
    """Say how sure it is that a file is a DBC file."""
    return Certainty.SYNTAX if _STATEMENT.search(start.text) else Certainty.NONE


def _parse(text: str) -> Database:
    """Return cantools' database of a tidy DBC text."""
    try:
        import cantools
    except ImportError:
        raise ModelError("reading a DBC file needs cantools: pip install 'polopt[can]'") from None
    # cantools would log repeated identifiers, of which the import has a warning of its own.
    logger = logging.getLogger("cantools")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        return cast("Database", cantools.database.load_string(text, "dbc", strict=False))
    except Exception as error:  # cantools lets its parser's and Python's own errors through
        # Its place is one in the tidy text, and would mean nothing to the user.
        cause = re.sub(r" at line \d+, column \d+", "", str(error))
        raise ModelError(f"an attribute that timing needs cannot be read: {cause}") from None
    finally:
        logger.setLevel(level)


def _stated_value(owner: Database | Message, name: str) -> float | None:
    """Return an attribute of the database or of a message, if the file states it for that one."""
    assert owner.dbc is not None
    attributes = owner.dbc.attributes
    if not attributes or name not in attributes:
        return None
    return float(attributes[name].value)


def _value(database: Database, owner: Database | Message, name: str) -> float | None:
    """Return an attribute of the database or of a message, or else its default, if it has one."""
    stated = _stated_value(owner, name)
    if stated is not None:
        return stated
    assert database.dbc is not None
    default = database.dbc.attribute_definitions[name].default_value
    return None if default is None else float(default)


def _without_twins(database: Database, names: Mapping[str, str], doubts: Doubts) -> list[Message]:
    """Return one message for each identifier: the longest, or of those the first."""
    by_rank: dict[int, Message] = {}
    for message in database.messages:
        rank = frames.rank(message.frame_id, message.is_extended_frame)
        if rank not in by_rank:
            by_rank[rank] = message
            continue
        left_out = message
        if message.length > by_rank[rank].length:
            left_out = by_rank[rank]
            by_rank[rank] = message
        doubts["twin"].append(names.get(left_out.name, left_out.name))
    return list(by_rank.values())


def _message_keys(database: Database, message: Message, name: str, doubts: Doubts) -> Keys:
    """Return a message's keys in a model, and add its name to the doubts that it raises."""
    size = message.length
    period = _value(database, message, PERIOD)
    if period is not None and period <= 0:  # which is how a file says that there is none
        period = None
    is_fd = message.is_fd or size > frames.MOST_CLASSICAL
    # Under J1939 a long message goes as many frames of a transport protocol.
    if size > frames.MOST_FD or (is_fd and message.protocol == "j1939"):
        doubts["split"].append(name)
        is_fd = message.is_fd
        size = frames.MOST_FD if is_fd else frames.MOST_CLASSICAL
        period = None
    if period and _stated_value(message, PERIOD) is None:
        doubts["default"].append(name)
    if period and message.send_type == "Event":
        doubts["events"].append(name)
    if is_fd and not message.is_fd:
        doubts["long"].append(name)
    return {
        "name": name,
        "id": frames.Identifier(message.frame_id),
        "size": size,
        "period": period,
        "fd": is_fd,
        "extended": message.is_extended_frame,
        "bit_rate_switch": not is_fd or _value(database, message, SWITCH) != 0,
    }


def _messages(database: Database, names: Mapping[str, str], doubts: Doubts) -> list[Keys]:
    """Return the keys of each message. `names` has the real name for each plain one."""
    by_name: dict[str, Keys] = {}
    for message in _without_twins(database, names, doubts):
        # cantools has already put any long name in the place of the plain one.
        name = names.get(message.name, message.name)
        if name in by_name:
            name = f"{name}_{frames.Identifier(message.frame_id)}"
            doubts["name"].append(name)
        by_name[name] = _message_keys(database, message, name, doubts)
    return list(by_name.values())


def _bit_rate(database: Database, baud: float | None, notes: list[str]) -> float:
    """Return the bus's bit rate: the user's, or else the file's."""
    in_file = _value(database, database, RATE)
    rate = baud or in_file
    if not rate:
        raise ModelError("it gives no bit rate in bit/s; say what it is, as in --baud 500000")
    if in_file and in_file != rate:
        notes.append(f"The file's bit rate is {in_file:.0f}, but --baud {rate:.0f} was used.")
    elif not baud and _stated_value(database, RATE) is None:
        notes.append(f"{frames.rate_text(rate)} is only the file's default; --baud sets another.")
    return rate


def _data_bit_rate(database: Database, bit_rate: float, notes: list[str]) -> float | None:
    """Return the rate of CAN FD's data phase, if the file gives one above the bus's own."""
    data_rate = _value(database, database, DATA_RATE)
    if not data_rate or data_rate <= bit_rate:
        notes.append(
            "The file gives no faster rate for CAN FD's data phase, so whole frames are taken at "
            f"{frames.rate_text(bit_rate)}. If the bus has one, set data_bit_rate in the model."
        )
        return None
    if _stated_value(database, DATA_RATE) is None:
        notes.append(
            f"{frames.rate_text(data_rate)} for CAN FD's data phase is only the file's default; "
            "check data_bit_rate in the model."
        )
    return data_rate


def import_dbc(path: Path, *, baud: float | None = None) -> ImportedBus:
    """Make a model from a DBC file. `baud` is the bit rate, in place of any that the file gives."""
    if baud is not None and not 0 < baud < math.inf:
        raise ModelError(f"the bit rate must be above 0, got {baud}")
    doubts: Doubts = {doubt: [] for doubt in _DOUBTS}
    notes: list[str] = []
    with located(path):
        # Only comments and units hold more than ASCII, so a guess at the encoding is no news.
        tidy = timing_statements(decode(read_bytes(path), path, []))
        database = _parse(tidy.text)
        messages = _messages(database, tidy.names, doubts)
        bit_rate = _bit_rate(database, baud, notes)
        keys: Keys = {"name": printable(path.name), "messages": messages, "bit_rate": bit_rate}
        if any(message["fd"] for message in messages):
            keys["data_bit_rate"] = _data_bit_rate(database, bit_rate, notes)
        bus = CanBus.build(keys)
    for doubt, names in doubts.items():
        if names:
            count = counted(len(names), "message")
            notes.append(_DOUBTS[doubt].format(count=count, names=listed(names, 3)))
    attach_source(bus, Source(path, _HEADING + fresh_text(bus)))
    return ImportedBus(
        model=bus,
        default_period=tuple(doubts["default"]),
        no_period=tuple(message.name for message in bus.messages if message.period is None),
        warnings=(*notes, *bus.doubts()),
    )
