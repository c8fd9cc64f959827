"""Tell a capture, a DBC file and a log apart by what they hold, whatever they are called."""

from __future__ import annotations

import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Literal, Protocol

from polopt.buses.mstp.captures.packets import MAGIC
from polopt.files.text import file_errors, marked_encoding
from polopt.system.model import Model

Contents = Literal["capture", "DBC file", "log"]

_GZIP = b"\x1f\x8b"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OCTETS_TO_SNIFF = 2**16
_NOT_TEXT = re.compile("[\x01-\x08\x0e-\x1f\ufffd]")
_STRAYS = 0.05  # the share of such characters that a damaged table may have
_DBC_STATEMENT = re.compile(r"^[ \t]*(BO_[ \t]+\d+[ \t]+\S+[ \t]*:|(NS_|BS_|BU_)[ \t]*:)", re.M)
# tshark's fields, or Wireshark's own packet list, which the capture's reader explains.
_CAPTURE_HEADINGS = re.compile(
    r"\bmstp\.(frame_type|src|dst|len)\b|\bframe\.time_\w|^[^\w\n]*No\.\W+Time\W+Source\b",
    re.M | re.I,
)


class Import(Protocol):
    """What every importer returns, beside findings of its own."""

    @property
    def model(self) -> Model: ...

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def to_dict(self) -> dict[str, object]: ...


def _start_of(path: Path) -> bytes:
    with file_errors(path, "read"), path.open("rb") as file:
        start = file.read(_OCTETS_TO_SNIFF)
        if start.startswith(_GZIP):
            file.seek(0)
            with suppress(EOFError, zlib.error, gzip.BadGzipFile):
                return gzip.GzipFile(fileobj=file).read1(_OCTETS_TO_SNIFF)
    return start


def contents_of(path: Path) -> Contents:
    """Any other table is a log. What is neither text nor a workbook can only be a capture."""
    start = _start_of(path)
    if start.startswith(_WORKBOOKS):
        return "log"
    if start.startswith((*MAGIC, _GZIP)):
        return "capture"
    text = start.decode(marked_encoding(start) or "utf-8", "replace").replace("\r", "\n")
    has_zeros = "\x00" in text.rstrip("\x00")
    text = text.replace("\x00", "")
    if _DBC_STATEMENT.search(text):
        return "DBC file"
    is_binary = has_zeros and len(_NOT_TEXT.findall(text)) > _STRAYS * len(text)
    return "capture" if is_binary or _CAPTURE_HEADINGS.search(text) else "log"
