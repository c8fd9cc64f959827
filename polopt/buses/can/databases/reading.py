"""Tell a database's format by its contents, and read it."""

from __future__ import annotations

import re
from pathlib import Path

from polopt.buses.can.channels import Interfaces
from polopt.buses.can.databases.dbc import read_dbc
from polopt.buses.can.databases.declared import Database, as_frames
from polopt.buses.can.databases.sym import read_sym
from polopt.buses.can.databases.xml_files import read_arxml, read_kcd
from polopt.files.contents import Certainty, FileStart
from polopt.files.text import decode, read_bytes
from polopt.runtime.errors import ModelError, located

# For each format, a line that only it has. Of several that match, the first is taken.
_SIGNS = {
    "KCD": r"\A\s*(?=<)[\s\S]*?<(\w+:)?NetworkDefinition\b",
    "ARXML": r"\A\s*(?=<)[\s\S]*?<(\w+:)?AUTOSAR\b",
    "LDF": r"^\s*LIN_description_file\s*;",
    "DBC": r"^[ \t]*(BO_[ \t]+\d+[ \t]+\S+[ \t]*:|(NS_|BS_|BU_)[ \t]*:)",
    "SYM": r"^FormatVersion[ \t]*=[ \t]*\d[\s\S]*^(Title[ \t]*=|\{[A-Z]+\})",
}
_JUDGED = 2**16  # characters


def format_of(text: str) -> str | None:
    """Return the name of a database's format, or None for any other text."""
    start = text[:_JUDGED].lstrip("\ufeff")
    for name, sign in _SIGNS.items():
        if re.search(sign, start, re.MULTILINE):
            return name
    return None


def recognise(start: FileStart) -> Certainty:
    """Say how sure it is that a file is a bus's database."""
    return Certainty.SYNTAX if format_of(start.text) else Certainty.NONE


def _declared_bus(text: str, interfaces: Interfaces) -> Database:
    """Return the bus that a database declares, by the reader of its format."""
    match format_of(text):
        case "KCD":
            return read_kcd(text, interfaces)
        case "ARXML":
            return read_arxml(text, interfaces)
        case "SYM":
            return read_sym(text)
        case "LDF":
            raise ModelError(
                "this is an LDF, which describes a LIN bus. There one master sends by a fixed "
                "schedule, so there are no priorities to choose; polopt reads CAN databases"
            )
    return read_dbc(text)


def read_database(path: Path, interfaces: Interfaces, notes: list[str]) -> Database:
    """Return the bus that a file declares. What had to be assumed is added to `notes`."""
    with located(path):
        # Only comments and units hold more than ASCII, so a guess at the encoding is no news.
        database = _declared_bus(decode(read_bytes(path), path, []), interfaces)
        if not database.messages:
            raise ModelError("it has no CAN messages")
    return as_frames(database, notes)
