"""MS/TP frames from tshark's export of fields, as it wrote them or as a spreadsheet saved them."""

from __future__ import annotations

import csv
import itertools
import math
import struct
from collections.abc import Iterator
from typing import IO

from polopt.files.tables.numbers import NumberStyle
from polopt.protocols.mstp.frames import UNREADABLE, Record
from polopt.runtime.errors import ModelError

_TIME_FIELDS = ("frame.time_relative", "frame.time_epoch")
_HEADER_FIELDS = ("mstp.frame_type", "mstp.dst", "mstp.src", "mstp.len")
_CRC_FIELD = "mstp.hdr_crc"
_INTERFACE_FIELD = "frame.interface_id"
_HEADER = struct.Struct(">BBBHB")
_COMMAND = (
    "tshark -r CAPTURE -T fields -E header=y -E separator=, -e frame.time_relative -e mstp.src "
    f"-e mstp.dst -e mstp.frame_type -e mstp.len -e {_CRC_FIELD} -e {_INTERFACE_FIELD}"
)
_LONGEST_LINE = 100_000
_LINES_BEFORE_THE_HEADINGS = 30


def _whole_number(cell: str) -> int:
    if cell.lower().startswith("0x"):
        return int(cell, 16)
    number = float(cell.replace(",", "."))
    if not number.is_integer():
        raise ValueError
    return int(number)


def _seconds(cell: str) -> float:
    """A single mark is the decimal one, since tshark groups no digits."""
    grouped = cell.count(",") + cell.count(".") > 1 or " " in cell or not cell.isascii()
    seconds = NumberStyle(None).read(cell) if grouped else float(cell.replace(",", "."))
    if not math.isfinite(seconds):
        raise ValueError
    return seconds


def _record(row: dict[str, str], time_field: str) -> Record:
    interface = _whole_number(row.get(_INTERFACE_FIELD) or "0")
    seconds = _seconds(row[time_field])
    cells = [row[field] for field in _HEADER_FIELDS]
    if not all(cells):  # a frame too damaged to dissect, or a packet that is not MS/TP
        return Record(interface, seconds, UNREADABLE if any(cells) else None)
    numbers = map(_whole_number, (*cells, row.get(_CRC_FIELD) or "0"))
    return Record(interface, seconds, _HEADER.pack(*numbers))


def _headings(line: str) -> tuple[str, list[str]]:
    """The delimiter and the field names. Spaces delimit only where nothing else does."""
    delimiter = max(",;\t|", key=line.count)
    delimiter = delimiter if delimiter in line else " "
    cells = line.split(None if delimiter == " " else delimiter)
    return delimiter, [cell.strip("\ufeff\"' \t\r\n\xa0#").lower() for cell in cells]


def exported_records(text: IO[str]) -> Iterator[Record]:
    """A bad row is refused, unless it is the last: then the export was cut off, an `EOFError`."""
    lines = enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1)
    top = itertools.islice(lines, _LINES_BEFORE_THE_HEADINGS)
    first, line = next(((number, line) for number, line in top if "mstp." in line.lower()), (0, ""))
    delimiter, names = _headings(line)
    time_field = next((name for name in _TIME_FIELDS if name in names), None)
    if time_field is None or not set(_HEADER_FIELDS) <= set(names):
        raise ModelError(
            "this is not a pcap or pcapng file, nor an export with the MS/TP fields (Wireshark's "
            f"own CSV hides the frame type). Import the capture itself, or run: {_COMMAND}"
        )
    problem = ""
    record = None
    reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if not any(cells):
            continue
        if problem:
            raise ModelError(problem)
        try:
            if any(cells[len(names) :]):
                raise ValueError
            record = _record(dict(zip(names, cells, strict=False)), time_field)
        except (ValueError, KeyError, struct.error):
            place = f"row {first + reader.line_num}"
            problem = f"{place}: not a time and the four numbers of a header: {row!r:.80}"
        else:
            yield record
    if problem or (record and record.header == UNREADABLE):
        raise EOFError
