"""Read the formats that python-can knows: candump, Vector's ASC and BLF, and PEAK's TRC.

python-can goes by a file's ending, and stops at the first line that it cannot read. Here the
contents choose its reader, which is handed the lines and started again after a damaged one.
"""

from __future__ import annotations

import re
import struct
import zlib
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polopt.buses.can.libraries import using
from polopt.buses.can.traces.trace import MOST_FRAMES, Trace, check_length
from polopt.files.contents import FileStart
from polopt.files.text import opened, opened_text
from polopt.protocols.can import frames
from polopt.runtime.errors import ModelError, counted

if TYPE_CHECKING:
    import can

BLF_SIGNATURE = re.compile(rb"LOGG..\x00\x00", re.DOTALL)  # then comes the size of its header

# What candump prints without -L, which some serial loggers copy: "(12.5) can0 1A3 [2] 00 FF".
_PRINTED = re.compile(
    r"[ \t]*(?:\((?P<time>[\d.: -]+)\))?[ \t]+(?P<channel>[A-Za-z]\w*)[ \t]+(?:[RT]X[ BE-]+? )?"
    r"[ \t]*(?P<id>[0-9A-Fa-f]{1,8})[ \t]+\[(?P<size>\d\d?)\](?P<rest>[ \t].*|\r?$)"
)
# For each format, a line that only it has. Of several that match, the first is taken.
_SIGNS = {
    "TRC": r"^;\$FILEVERSION=|\A;[\s\S]*^[ \t]*\d+\)[ \t]+[\d.]+[ \t]+[0-9A-F]{4,8}[ \t]+\d ",
    "ASC": r"^base[ \t]+(hex|dec)\b|^[ \t]*\d+\.\d+ +(\d+ +\w+ +[RT]x +[dr]\b|CANFD +\d+ +[RT]x)",
    "candump": r"^[ \t]*\(\d+\.\d+\)[ \t]+\S+[ \t]+[0-9A-Fa-f]{3,8}#",
    "printed candump": f"^{_PRINTED.pattern}",
}
_ASC_STAMP = re.compile(r"[ \t]*(\d+\.\d+)(?=\s)")
_ERROR_FLAG = re.compile(r"\s[23][0-9A-Fa-f]{7}#")  # bit 29 of candump's identifier
_EXTENDED = 1
_FD = 2
_SWITCHED = 4


def log_format(start: FileStart) -> str | None:
    """Return the name of a trace's format, or None if it is none of python-can's."""
    if BLF_SIGNATURE.match(start.octets):
        return "BLF"
    for name, sign in _SIGNS.items():
        if re.search(sign, start.text, re.MULTILINE):
            return name
    return None


class _Lines:
    """Lines as the open file that python-can asks for. Those in `preamble` come first."""

    read = None  # python-can knows a file by these two
    write = None

    def __init__(self, lines: Iterator[str], preamble: Iterable[str] = ()) -> None:
        self._lines = lines
        self._preamble = iter(preamble)

    def __iter__(self) -> Iterator[str]:
        yield from self._preamble
        # `yield from` would close the lines when a reader is dropped, and the next one needs them.
        for line in self._lines:  # noqa: UP028
            yield line

    def close(self) -> None:
        """Leave the file to whoever opened it."""


def _candump_lines(lines: Iterable[str], skipped: Counter[str]) -> Iterator[str]:
    """Yield the lines less the error frames, of which python-can knows only one class."""
    for line in lines:
        if _ERROR_FLAG.search(line):
            skipped["error frame"] += 1
        elif not line.startswith("#"):
            yield line


def _printed_lines(lines: Iterable[str], skipped: Counter[str]) -> Iterator[str]:
    """Yield each frame that candump printed, as it would have logged it."""
    for line in lines:
        frame = _PRINTED.match(line)
        if frame is None:
            if line.strip():
                skipped["unreadable line"] += 1
            continue
        stamp = frame["time"]
        if stamp is None:
            raise ModelError("this trace has no times; record it again with `candump -L`")
        try:
            if ":" in stamp:
                stamp = str(datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp())
        except ValueError:
            skipped["unreadable line"] += 1
            continue
        data = "R" if "remote" in frame["rest"] else "00" * int(frame["size"])
        # candump gives the size of a CAN FD frame, and of no other, in two digits.
        flags = "#1" if len(frame["size"]) == 2 else ""
        yield f"({stamp.strip()}) {frame['channel']} {frame['id']}#{flags}{data}"


def _asc_lines(lines: Iterable[str], is_relative: bool) -> Iterator[str]:
    """Yield the lines with times from the start, less the requests to send, which are no frames."""
    clock = 0.0
    for line in lines:
        stamp = _ASC_STAMP.match(line) if is_relative else None
        if stamp:
            clock += float(stamp[1])
            line = f"{clock:.6f}{line[stamp.end() :]}"
        if "TxRq" not in line:
            yield line


def _text_messages(
    path: Path, format_name: str, start: FileStart, skipped: Counter[str]
) -> Iterator[can.Message]:
    """Yield the messages of a text file, and count the lines that cannot be read."""
    import can

    with opened_text(path) as file:
        lines: Iterator[str] = file
        preamble = []
        reader: can.ASCReader | can.TRCReader | can.CanutilsLogReader
        if format_name == "ASC":
            base = re.search(r"^base[ \t]+(hex|dec)\b.*", start.text, re.MULTILINE)
            lines = _asc_lines(file, is_relative=bool(base and "relative" in base[0]))
            preamble = [base[0] if base else "base hex", "no internal events logged"]
            reader = can.ASCReader(_Lines(lines))  # type: ignore[arg-type]
        elif format_name == "TRC":
            reader = can.TRCReader(_Lines(lines))  # type: ignore[arg-type]
        else:
            if format_name != "candump":
                lines = _printed_lines(lines, skipped)
            lines = _candump_lines(lines, skipped)
            reader = can.CanutilsLogReader(_Lines(lines))  # type: ignore[arg-type]
        for _ in range(MOST_FRAMES):
            reader.file = _Lines(lines, preamble)  # type: ignore[assignment]
            try:
                yield from reader
                return
            except ModelError:
                raise
            except (ValueError, IndexError, KeyError, OverflowError):
                skipped["unreadable line"] += 1


def _blf_messages(path: Path, notes: list[str]) -> Iterator[can.Message]:
    """Yield the messages of a BLF file, as far as it is sound."""
    from can.io.blf import BLFParseError, BLFReader

    with opened(path) as file:
        try:
            reader = BLFReader(file)
            check_length(reader.object_count)
            yield from reader
        except ModelError:
            raise
        except (BLFParseError, struct.error, zlib.error, ValueError):
            notes.append(f"{path.name} is damaged or cut off, and was read only up to that place.")


def _collected(messages: Iterable[can.Message], first_channel: int, skipped: Counter[str]) -> Trace:
    """Return the data frames among the messages. `first_channel` is the number of channel 0."""
    seconds = array("d")
    ids = array("q")
    sizes = array("B")
    flags = array("B")
    channels = array("q")
    channel_numbers: dict[object, int] = {}
    for message in messages:
        if message.is_error_frame or message.is_remote_frame:
            skipped["error frame" if message.is_error_frame else "remote frame"] += 1
            continue
        size = len(message.data)
        if size > frames.MOST_FD or message.arbitration_id >> 29:
            skipped["unreadable line"] += 1
            continue
        kind = _EXTENDED if message.is_extended_id else 0
        if message.is_fd:
            kind |= _FD | _SWITCHED if message.bitrate_switch else _FD
        seconds.append(message.timestamp)
        ids.append(message.arbitration_id)
        sizes.append(size)
        flags.append(kind)
        channels.append(channel_numbers.setdefault(message.channel, len(channel_numbers)))
        if len(ids) > MOST_FRAMES:
            check_length(len(ids))
    kinds = np.array(flags)
    stamps = np.array(seconds)
    return Trace(
        times=1e3 * (stamps - stamps[:1].sum()),
        ids=np.array(ids),
        extended=kinds & _EXTENDED > 0,
        sizes=np.array(sizes, dtype=np.int64),
        fd=kinds & _FD > 0,
        bit_rate_switch=kinds & _SWITCHED > 0,
        channels=np.array(channels),
        channel_names=[
            str(name + first_channel if isinstance(name, int) else name) for name in channel_numbers
        ],
    )


def read_log(path: Path, format_name: str, start: FileStart, notes: list[str]) -> Trace:
    """Return the data frames in one of python-can's formats, and note what is left out."""
    skipped: Counter[str] = Counter()
    with using("can", "this trace"):
        if format_name == "BLF":
            messages = _blf_messages(path, notes)
        else:
            messages = _text_messages(path, format_name, start, skipped)
        # Vector counts channels from 1, which python-can turns into 0.
        first_channel = 1 if format_name in ("ASC", "BLF") else 0
        trace = _collected(messages, first_channel, skipped)
    for noun, count in sorted(skipped.items()):
        notes.append(f"{path.name} has {counted(count, noun)}, which the model leaves out.")
    return trace
