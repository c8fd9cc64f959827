"""Open a capture of any form, and take the frames of one trunk from it."""

from __future__ import annotations

import csv
import gzip
import io
import itertools
import re
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from polopt.buses.mstp.captures.exports import exported_records
from polopt.buses.mstp.captures.links import mstp_records
from polopt.buses.mstp.captures.packets import MAGIC, DamageError, packets
from polopt.files.contents import Certainty, FileStart
from polopt.files.text import GZIP_SIGNATURE, file_errors, marked_encoding
from polopt.protocols.mstp.frames import HEADER, Frames, Record, sound_frames
from polopt.runtime.errors import ModelError
from polopt.runtime.units import MS_A_SECOND

_OCTETS_TO_SNIFF = 4096
# Many hours of a busy trunk, and a few hundred megabytes to analyse.
_MOST_RECORDS = 4_000_000
# tshark's fields, or Wireshark's own packet list, which the reader refuses with an explanation.
_EXPORT_HEADINGS = re.compile(
    r"\bmstp\.(frame_type|src|dst|len)\b|\bframe\.time_\w|^[^\w\n]*No\.\W+Time\W+Source\b",
    re.M | re.I,
)


@dataclass
class _Trunk:
    """The frames on one interface: their times, and their headers one after another."""

    seconds: array[float] = field(default_factory=lambda: array("d"))
    headers: bytearray = field(default_factory=bytearray)


def _peek(file: io.BufferedIOBase) -> bytes:
    """Return the first octets of a file, and go back to its start."""
    start = file.read1(_OCTETS_TO_SNIFF)
    file.seek(0)
    return start


def _records(file: io.BufferedReader) -> Iterator[Record]:
    """Yield the records of a capture or of an export, either of which may be gzipped."""
    plain: io.BufferedReader | gzip.GzipFile = file
    if _peek(file).startswith(GZIP_SIGNATURE):
        plain = gzip.GzipFile(fileobj=file)
    start = _peek(plain)
    if not start:
        raise ModelError("the file is empty")
    if start.startswith(MAGIC):
        yield from mstp_records(packets(plain, start))
        return
    with io.TextIOWrapper(plain, marked_encoding(start) or "utf-8", "replace") as text:
        try:
            yield from exported_records(text)
        except csv.Error as error:
            raise ModelError(f"the export cannot be read: {error}") from None


def _trunks(records: Iterable[Record], notes: list[str]) -> dict[int, _Trunk]:
    """Return each interface's frames, timed from the file's first record.

    Whatever comes before any damage is kept, and `notes` is told of the rest.
    """
    trunks: dict[int, _Trunk] = defaultdict(_Trunk)
    origin = None
    records = iter(records)
    try:
        for interface, seconds, header in itertools.islice(records, _MOST_RECORDS):
            if origin is None:
                origin = seconds
            if header is not None:
                trunks[interface].seconds.append(seconds - origin)
                trunks[interface].headers += header
        if next(records, None):
            notes.append(f"Only the capture's first {_MOST_RECORDS:,} records were read.")
    except EOFError:
        notes.append("The capture's last frame is cut off, and was left out.")
    except (DamageError, zlib.error, gzip.BadGzipFile):
        notes.append("The capture is damaged part of the way through; the rest was left out.")
    if not trunks:
        raise ModelError("it is damaged or cut off" if notes else "it holds no MS/TP frames")
    return trunks


def _choose_trunk(trunks: dict[int, _Trunk], interface: int | None, notes: list[str]) -> _Trunk:
    """Return the trunk on the interface that was asked for, or else the busiest."""
    counts = {number: len(trunk.seconds) for number, trunk in trunks.items()}
    sizes = ", ".join(f"{number} ({counts[number]:,} frames)" for number in sorted(counts))
    if interface is None:
        interface = max(counts, key=lambda number: counts[number])
        if len(trunks) > 1:
            notes.append(
                f"The capture holds MS/TP on {len(trunks)} interfaces: {sizes}. Each may be a "
                f"trunk of its own, so only interface {interface} was read; "
                "--interface picks another."
            )
    elif interface not in trunks:
        raise ModelError(f"interface {interface} has no MS/TP frames; these have: {sizes}")
    return trunks[interface]


def read_frames(path: Path, interface: int | None, notes: list[str]) -> Frames:
    """Read the sound frames on one interface, by default the busiest. `notes` gets any warnings."""
    with file_errors(path, "read"), path.open("rb") as file:
        trunks = _trunks(_records(file), notes)
        trunk = _choose_trunk(trunks, interface, notes)
    times = np.asarray(trunk.seconds) * MS_A_SECOND
    return sound_frames(times, np.frombuffer(trunk.headers, HEADER), notes)


def recognise(start: FileStart) -> Certainty:
    """Say how sure it is that a file is a capture, or an export of one."""
    if start.octets.startswith((*MAGIC, GZIP_SIGNATURE)):
        return Certainty.SIGNATURE
    if start.is_binary or _EXPORT_HEADINGS.search(start.text):
        return Certainty.LIKELY
    return Certainty.NONE
