"""MS/TP frames, one at a time, from pcap, pcapng, or tshark's export of fields."""

from __future__ import annotations

import csv
import io
import itertools
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from polopt.files.tables.numbers import NumberStyle
from polopt.files.text import file_errors, marked_encoding
from polopt.protocols.mstp.traffic import Frame
from polopt.protocols.stations import MS_A_SECOND
from polopt.runtime.errors import ModelError

_MSTP_LINK, _ETHERNET_LINK = 165, 1
_PREAMBLE = b"\x55\xff"
# LLC and SNAP with the OUI and protocol of Cimetrics' wrapper; three vendor octets follow.
_SNAP = bytes.fromhex("aaaa030010900001")
_SNAP_AT, _SNAP_HEADER_AT = 14, 25
_HEADER = struct.Struct(">BBBH")
_PCAP_MAGIC = tuple(
    bytes.fromhex(magic)[::step]
    for magic in ("a1b2c3d4", "a1b23c4d", "0a0d0d0a")
    for step in (1, -1)
)
_FIELDS = ("mstp.frame_type", "mstp.src", "mstp.dst", "mstp.len")
_TIME_FIELDS = ("frame.time_relative", "frame.time_epoch")
_EXPORT = (
    "tshark -r CAPTURE -T fields -E header=y -E separator=, -e frame.time_relative -e mstp.src "
    "-e mstp.dst -e mstp.frame_type -e mstp.len"
)
_CUT_OFF = "The capture's last frame is cut off, and was left out."


class _WatchedFile:
    """Notices a read that the end of the file cuts short, which dpkt lets pass."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.cut_short = file, False

    def read(self, size: int) -> bytes:
        data = self.file.read(min(max(size, 0), 2**24))
        self.cut_short |= 0 < len(data) < size or (not data and size not in (0, 8, 16))
        return data

    def __getattr__(self, name: str) -> Any:
        return getattr(self.file, name)


def _packet_frames(file: IO[bytes], notes: list[str]) -> Iterator[Frame]:
    import dpkt

    watched, damage = _WatchedFile(file), (dpkt.Error, ValueError, struct.error)
    try:
        reader = dpkt.pcap.UniversalReader(watched)
    except damage:
        raise ModelError("the capture's header is damaged or cut off") from None
    link, unreadable = reader.datalink(), 0
    if link not in (_MSTP_LINK, _ETHERNET_LINK):
        raise ModelError(f"its link type is {link}, not MS/TP (165) or MS/TP in Ethernet (1)")
    at, marker, header_at = (
        (0, _PREAMBLE, 2) if link == _MSTP_LINK else (_SNAP_AT, _SNAP, _SNAP_HEADER_AT)
    )
    try:
        for stamp, packet in reader:
            if watched.cut_short:
                break
            if packet.startswith(marker, at) and len(packet) >= header_at + _HEADER.size:
                kind, destination, source, length = _HEADER.unpack_from(packet, header_at)
                yield Frame(float(stamp) * MS_A_SECOND, kind, source, destination, length)
            else:
                unreadable += link == _MSTP_LINK
    except damage:
        if not watched.cut_short:
            notes.append("The capture is damaged part of the way through; the rest was left out.")
    if watched.cut_short:
        notes.append(_CUT_OFF)
    if unreadable:
        notes.append(f"{unreadable} damaged frame(s) were left out.")


def _whole_number(cell: str) -> int:
    cell = cell.strip()
    return int(cell, 16) if cell.lower().startswith("0x") else int(cell.partition(".")[0])


def _exported_frames(text: IO[str], notes: list[str]) -> Iterator[Frame]:
    lines = enumerate(iter(lambda: text.readline(100_000), ""), 1)
    first, header = next(
        ((number, line) for number, line in itertools.islice(lines, 30) if "mstp." in line.lower()),
        (0, ""),
    )
    delimiter = max(
        ",;\t| ", key=lambda mark: header.count(mark) - (mark == " ") * header.count(" ") * 0.9
    )
    names = [name.strip("\ufeff\"' \r\n\xa0#").lower() for name in header.split(delimiter)]
    timed = [name for name in _TIME_FIELDS if name in names]
    if not timed or not set(_FIELDS) <= set(names):
        raise ModelError(
            "this is not a pcap or pcapng file, nor an export with the MS/TP fields (Wireshark's "
            f"own CSV hides the frame type). Import the capture itself, or run: {_EXPORT}"
        )
    places = [names.index(name) for name in (timed[0], *_FIELDS)]
    problem, style = "", NumberStyle(None)
    reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [row[place].strip() for place in places if place < len(row)]
        if not any(cell.strip() for cell in row) or (
            len(cells) == len(places) and not any(cells[1:])
        ):
            continue  # an empty row, or a packet that is not MS/TP
        if problem:
            raise ModelError(problem)
        try:
            time = (
                float(cells[0].replace(",", "."))
                if cells[0].count(",") + cells[0].count(".") < 2
                else style.read(cells[0])
            )
            if not math.isfinite(time) or (len(row) > len(names) and any(row[len(names) :])):
                raise ValueError
            yield Frame(time * MS_A_SECOND, *map(_whole_number, cells[1:]))
        except (ValueError, TypeError, IndexError):
            problem = (
                f"row {first + reader.line_num}: not a time and four whole numbers: {row!r:.80}"
            )
    if problem:
        notes.append(_CUT_OFF)


def read_frames(path: Path, notes: list[str]) -> Iterator[Frame]:
    with file_errors(path, "read"), path.open("rb") as file:
        start = file.read(4096)
        file.seek(0)
        if not start:
            raise ModelError("the file is empty")
        if start.startswith(b"\x1f\x8b"):
            raise ModelError("the capture is compressed; unpack it first")
        if start.startswith(_PCAP_MAGIC):
            yield from _packet_frames(file, notes)
            return
        encoding = marked_encoding(start) or "utf-8"
        try:
            yield from _exported_frames(io.TextIOWrapper(file, encoding, "replace"), notes)
        except csv.Error as error:
            raise ModelError(f"the export cannot be read: {error}") from None
