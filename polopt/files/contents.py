"""What importers share: the start of a file, by which each recognises its own, and their result.

A file is known by what it holds, whatever it is called.
"""

from __future__ import annotations

import gzip
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, Protocol

from polopt.files.text import GZIP_SIGNATURE, file_errors, marked_encoding
from polopt.system.model import Model

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx and xls
_OCTETS_TO_SNIFF = 2**16
_NOT_TEXT = re.compile("[\x01-\x08\x0e-\x1f\ufffd]")
_STRAY_SHARE = 0.05  # the share of such characters that a damaged table may have


class Certainty(IntEnum):
    """How sure an importer is that a file is of its kind, from least to most."""

    NONE = 0
    LAST_RESORT = 1  # it takes what no other importer wants
    LIKELY = 2  # by a heading, or by its general look
    SYNTAX = 3  # it has a line that only this format has
    SIGNATURE = 4  # it begins with the format's own octets


@dataclass(frozen=True)
class FileStart:
    """The start of a file, unpacked if it was gzipped.

    `text` is those octets decoded, with plain line ends; it is empty for a workbook. A file
    `is_binary` if it is neither text nor a workbook.
    """

    path: Path
    octets: bytes
    text: str
    is_binary: bool


class Import(Protocol):
    """What every importer returns, beside findings of its own: a frozen dataclass and a `Shown`."""

    @property
    def model(self) -> Model: ...

    @property
    def warnings(self) -> tuple[str, ...]: ...

    @property
    def notes(self) -> tuple[str, ...]: ...

    @property
    def next_steps(self) -> tuple[str, ...]: ...

    @property
    def lay_out(self) -> Callable[[Any], object] | None: ...

    def to_dict(self) -> dict[str, object]: ...


def _first_octets(path: Path) -> bytes:
    with file_errors(path, "read"), path.open("rb") as file:
        octets = file.read(_OCTETS_TO_SNIFF)
        if octets.startswith(GZIP_SIGNATURE):
            file.seek(0)
            # A damaged archive stays packed, and its reader says what is wrong with it.
            with suppress(EOFError, zlib.error, gzip.BadGzipFile):
                return gzip.GzipFile(fileobj=file).read1(_OCTETS_TO_SNIFF)
    return octets


def start_of(path: Path) -> FileStart:
    """Read as much of a file as is needed to tell what it is."""
    octets = _first_octets(path)
    if octets.startswith(_WORKBOOK_SIGNATURES):
        return FileStart(path, octets, text="", is_binary=False)
    text = octets.decode(marked_encoding(octets) or "utf-8", "replace").replace("\r", "\n")
    # Zeros at the end may be only padding, and so are no sign of a binary file.
    has_zeros = "\x00" in text.rstrip("\x00")
    text = text.replace("\x00", "")
    has_many_strays = len(_NOT_TEXT.findall(text)) > _STRAY_SHARE * len(text)
    return FileStart(path, octets, text, is_binary=has_zeros and has_many_strays)


def recognise_anything(start: FileStart) -> Certainty:
    """Accept any file that no other importer wants."""
    return Certainty.LAST_RESORT
