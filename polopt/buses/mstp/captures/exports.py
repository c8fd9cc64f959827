"""MS/TP frames from tshark's export of fields, as it wrote them or as a spreadsheet saved them."""

from __future__ import annotations

import csv
import itertools
import math
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

from polopt.files.tables.numbers import NumberStyle
from polopt.protocols.mstp.frames import UNREADABLE, Record
from polopt.runtime.errors import ModelError

_TIME_FIELDS = ("frame.time_relative", "frame.time_epoch")
_HEADER_FIELDS = ("mstp.frame_type", "mstp.dst", "mstp.src", "mstp.len")
_CRC_FIELD = "mstp.hdr_crc"
_INTERFACE_FIELD = "frame.interface_id"
_HEADER = struct.Struct(">BBBHB")  # those four fields and the CRC, as they are on the wire
_COMMAND = (
    "tshark -r CAPTURE -T fields -E header=y -E separator=, -e frame.time_relative -e mstp.src "
    f"-e mstp.dst -e mstp.frame_type -e mstp.len -e {_CRC_FIELD} -e {_INTERFACE_FIELD}"
)
_LONGEST_LINE = 100_000
_LINES_BEFORE_THE_HEADINGS = 30


class _Headings(NamedTuple):
    """An export's line of headings, and the field among them that gives the time."""

    line_number: int
    delimiter: str
    fields: list[str]
    time_field: str


def _whole_number(cell: str) -> int:
    """Read 26, 0x1a, or a spreadsheet's 26.0 or 26,0."""
    if cell.lower().startswith("0x"):
        return int(cell, 16)
    number = float(cell.replace(",", "."))
    if not number.is_integer():
        raise ValueError
    return int(number)


def _seconds(cell: str) -> float:
    """Read a time. A single mark is the decimal one, since tshark groups no digits."""
    is_grouped = cell.count(",") + cell.count(".") > 1 or " " in cell or not cell.isascii()
    seconds = NumberStyle(None).read(cell) if is_grouped else float(cell.replace(",", "."))
    if not math.isfinite(seconds):
        raise ValueError
    return seconds


def _record(cells: list[str], headings: _Headings) -> Record:
    """Return a row's record. A bad row raises `ValueError`, `KeyError` or `struct.error`."""
    if any(cells[len(headings.fields) :]):
        raise ValueError
    row = dict(zip(headings.fields, cells, strict=False))
    interface = _whole_number(row.get(_INTERFACE_FIELD) or "0")
    seconds = _seconds(row[headings.time_field])
    header_cells = [row[field] for field in _HEADER_FIELDS]
    if not any(header_cells):  # a packet that is not MS/TP
        return Record(interface, seconds, None)
    if not all(header_cells):  # a frame too damaged to dissect
        return Record(interface, seconds, UNREADABLE)
    numbers = map(_whole_number, [*header_cells, row.get(_CRC_FIELD) or "0"])
    return Record(interface, seconds, _HEADER.pack(*numbers))


def _split_headings(line: str) -> tuple[str, list[str]]:
    """Return the delimiter and the field names. Spaces delimit only where nothing else does."""
    delimiter = max(",;\t|", key=line.count)
    if delimiter in line:
        cells = line.split(delimiter)
    else:
        delimiter = " "
        cells = line.split()
    return delimiter, [cell.strip("\ufeff\"' \t\r\n\xa0#").lower() for cell in cells]


def _read_headings(lines: Iterator[str]) -> _Headings:
    """Read up to the first line that names an MS/TP field, which must name all that are needed."""
    for line_number, line in enumerate(itertools.islice(lines, _LINES_BEFORE_THE_HEADINGS), 1):
        if "mstp." not in line.lower():
            continue
        delimiter, fields = _split_headings(line)
        time_fields = [field for field in _TIME_FIELDS if field in fields]
        if time_fields and set(_HEADER_FIELDS) <= set(fields):
            return _Headings(line_number, delimiter, fields, time_fields[0])
        break
    raise ModelError(
        "this is not a pcap or pcapng file, nor an export with the MS/TP fields (Wireshark's "
        f"own CSV hides the frame type). Import the capture itself, or run: {_COMMAND}"
    )


def exported_records(text: IO[str]) -> Iterator[Record]:
    """Yield a record for each row of an export.

    A bad row is refused, unless it is the last. Then the export was cut off: an `EOFError`.
    """
    lines = iter(lambda: text.readline(_LONGEST_LINE), "")
    headings = _read_headings(lines)
    reader = csv.reader(lines, delimiter=headings.delimiter, skipinitialspace=True)
    problem = ""  # with the row before, which is raised only once another follows
    record = None
    for row in reader:
        cells = [cell.strip() for cell in row]
        if not any(cells):
            continue
        if problem:
            raise ModelError(problem)
        try:
            record = _record(cells, headings)
        except (ValueError, KeyError, struct.error):
            place = f"row {headings.line_number + reader.line_num}"
            problem = f"{place}: not a time and the four numbers of a header: {row!r:.80}"
        else:
            yield record
    if problem or (record and record.header == UNREADABLE):
        raise EOFError
