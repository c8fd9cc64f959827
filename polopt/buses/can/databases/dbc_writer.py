"""Write a DBC file back with new identifiers, and every other byte as it was."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from polopt.buses.can.channels import Interfaces
from polopt.buses.can.databases.dbc import read_dbc
from polopt.buses.can.databases.dbc_statements import CLOSED_TEXT, EXTENDED, marked_number
from polopt.buses.can.databases.declared import Declared, as_frames
from polopt.buses.can.databases.reading import format_of, read_database
from polopt.files.contents import start_of
from polopt.files.text import (
    beside,
    decode,
    keeping_a_copy,
    marked_encoding,
    read_bytes,
    write_atomically,
)
from polopt.protocols.can import frames
from polopt.protocols.can.bus import CanBus
from polopt.runtime.errors import ModelError, listed, located
from polopt.system.model import Model, folder_of

if TYPE_CHECKING:
    from polopt.advice.advice import Advice

_ADVISED = "advised.dbc"

# Texts and remarks are matched only to be passed over. Every statement that refers to a message
# has its number right after one of these words.
_REFERENCE = re.compile(
    rf"""
      {CLOSED_TEXT} | "[^"\n]*" | //[^\r\n]*
    | (?P<words>
        \b (?: BO_ | SG_ | VAL_ | BO_TX_BU_ | SIG_GROUP_ | SIG_VALTYPE_ | SG_MUL_VAL_
             | SIG_TYPE_REF_ | SGTYPE_ | BU_BO_REL_ \s+ \w+ ) \s+
      )
      (?P<number> \d{{1,10}} ) \b
      (?! [ \t]* (?: M | m\d+M? )? [ \t]* : [ \t]* \d+ \| )   # not a signal named in digits
    """,
    re.ASCII | re.MULTILINE | re.VERBOSE,
)


def _exact_encoding(data: bytes) -> str:
    """Return an encoding under which the bytes come back as they were, with any mark."""
    encoding = marked_encoding(data)
    if encoding in ("utf-16", "utf-32"):
        is_little_endian = data.startswith(codecs.BOM_UTF16_LE)
        return f"{encoding}-le" if is_little_endian else f"{encoding}-be"
    if encoding in ("utf-16-le", "utf-16-be"):
        return encoding
    return "latin-1"  # it has a character for every byte, and the statements are ASCII


def _number(identifier: int, extended: bool) -> int:
    """Return the number by which a DBC file knows a message."""
    return identifier | EXTENDED if extended else int(identifier)


def _renumbered(data: bytes, new_numbers: Mapping[int, int]) -> bytes:
    """Return a DBC file's contents with a new number wherever it refers to one of these."""

    def renumber(match: re.Match[str]) -> str:
        """Return a reference to a message with its new number, if it has one."""
        if not match["number"]:
            return match[0]
        number = new_numbers.get(marked_number(match["number"]))
        if number is None:
            return match[0]
        # A file that does not mark its extended identifiers stays so, where that is clear.
        was_unmarked = int(match["number"]) < EXTENDED
        if was_unmarked and number & ~EXTENDED > frames.highest_id(extended=False):
            number &= ~EXTENDED
        return f"{match['words']}{number}"

    encoding = _exact_encoding(data)
    return _REFERENCE.sub(renumber, data.decode(encoding)).encode(encoding)


def _buses(subject: Model | Advice) -> tuple[CanBus, CanBus]:
    """Return the bus before and after any advice."""
    before = subject if isinstance(subject, Model) else subject.original
    after = subject if isinstance(subject, Model) else subject.model
    if not isinstance(before, CanBus) or not isinstance(after, CanBus):
        raise ModelError(
            f"only a CAN bus can be written as a DBC file, and not a {after.KIND} model"
        )
    return before, after


def _new_numbers(
    declared: list[Declared], before: CanBus, after: CanBus
) -> tuple[dict[int, int], list[str]]:
    """Return the new number for each old one, and the moved messages that the file lacks."""
    by_name = {message.name: message for message in declared}
    # A message that was renamed in the model is still known by its identifier.
    names = set(after.names)
    by_rank = {message.rank: message for message in declared if message.name not in names}
    new_numbers = {}
    lacking = []
    for old, new in zip(before.messages, after.messages, strict=True):
        in_file = by_name.get(old.name) or by_rank.get(old.rank)
        if in_file is None:
            if new.id != old.id:
                lacking.append(new.name)
        elif in_file.rank != new.rank:
            new_numbers[_number(in_file.id, in_file.extended)] = _number(new.id, new.extended)
    if names.isdisjoint(by_name) and by_rank.keys().isdisjoint(old.rank for old in before.messages):
        raise ModelError("it has none of the model's messages")
    return new_numbers, lacking


def _check_distinct(declared: list[Declared], new_numbers: Mapping[int, int]) -> None:
    """Refuse a new identifier that belongs to a message which the model left out."""
    owners: dict[int, str] = {}
    for message in declared:
        old = _number(message.id, message.extended)
        number = new_numbers.get(old, old)
        if owners.setdefault(number, message.name) != message.name:
            raise ModelError(
                f"{owners[number]!r} and {message.name!r} would both have "
                f"{frames.Identifier(number & ~EXTENDED)}; add it to reserved_ids and ask again"
            )


def _written_back(subject: Model | Advice, template: Path) -> tuple[bytes, list[str]]:
    """Return the template with the subject's identifiers, and the moved messages that it lacks."""
    before, after = _buses(subject)
    data = read_bytes(template)
    with located(template):
        if format_of(start_of(template).text) != "DBC":
            raise ModelError("this is not a DBC file, so it cannot be written back as one")
    declared = list(read_database(template, Interfaces(), []).messages)
    with located(template):
        new_numbers, lacking = _new_numbers(declared, before, after)
        _check_distinct(declared, new_numbers)
        contents = _renumbered(data, new_numbers)
        # An open quote could hide a reference, so the result is read as a user's file would be.
        reread = as_frames(read_dbc(decode(contents, template, [])), []).messages
        old_numbers = [_number(message.id, message.extended) for message in declared]
        expected = [new_numbers.get(number, number) for number in old_numbers]
        numbers = [_number(message.id, message.extended) for message in reread]
        sendings = [message.sending for message in reread]
        if numbers != expected or sendings != [message.sending for message in declared]:
            raise ModelError("its identifiers cannot all be changed safely; is a quote left open?")
    return contents, lacking


def save_dbc(subject: Model | Advice, path: Path) -> list[str]:
    """Write the model's DBC file with its identifiers, and return the moved messages not in it.

    A model that names no `database` is written into the DBC file that is already at `path`.
    """
    with located(path):
        _, bus = _buses(subject)
        if bus.database is None and not path.is_file():
            raise ModelError(
                "a DBC file is written by changing the one that the model came from; name that in "
                'the model, as in database = "bus.dbc"'
            )
    template = path if bus.database is None else beside(folder_of(bus), bus.database)
    contents, lacking = _written_back(subject, template)
    with keeping_a_copy(path):
        write_atomically(path, contents)
    return lacking


def study_files(advice: Advice, notes: list[str]) -> dict[str, bytes]:
    """Return advised.dbc for a study's folder, if the model came from a DBC file.

    The other results are worth more than this one, so a failure only adds to `notes`.
    """
    _, bus = _buses(advice)
    if bus.database is None:
        return {}
    try:
        contents, lacking = _written_back(advice, beside(folder_of(bus), bus.database))
    except ModelError as error:
        notes.append(f"{_ADVISED} was not written, and any that is there is out of date: {error}.")
        return {}
    if lacking:
        notes.append(f"{_ADVISED} lacks {listed(lacking)}, which the database does not declare.")
    return {_ADVISED: contents}
