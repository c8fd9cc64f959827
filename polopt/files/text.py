"""The one place where text files are decoded, and where any file is written."""

from __future__ import annotations

import codecs
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from polopt.runtime.errors import ModelError

_LARGEST_FILE = 256 * 2**20

# UTF-32's marks come first, since one of them begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def file_errors(path: Path, doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(f"{path}: cannot be {doing}: {error.strerror or error}") from None


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or the zero bytes of unmarked UTF-16."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:4096:2], start[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def read_bytes(path: Path) -> bytes:
    with file_errors(path, "read"), path.open("rb") as file:
        data = file.read(_LARGEST_FILE + 1)
    if len(data) > _LARGEST_FILE:
        raise ModelError(f"{path}: the file is larger than {_LARGEST_FILE // 2**20} MB")
    return data


def _from_code_page(data: bytes) -> str:
    """Windows-1252; but in a file that is mostly UTF-8, only for the bytes that are not."""
    mixed = data.decode("utf-8", errors="surrogateescape")
    strays = re.compile("[\udc80-\udcff]")
    if len(re.findall(r"[^\x00-\x7f]", mixed)) < 2 * len(strays.findall(mixed)):
        return data.decode("cp1252", errors="replace")
    return strays.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), mixed)


def decode(data: bytes, path: Path, notes: list[str]) -> str:
    """The text, with plain newlines. A code page has to be guessed, so `notes` is told of it."""
    encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ModelError(
                f"{path}: this is not a text file, or is {encoding} damaged at byte {error.start}"
            ) from None
        text = _from_code_page(data)
        word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
        notes.append(
            f"{path.name} is not UTF-8 and was read as Windows-1252. If {word and word[0]!r} "
            "looks wrong, save the file as UTF-8; numbers are not affected."
        )
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ModelError(f"{path}: this is not a text file. For a capture, use `polopt import`")
    return re.sub(r"\r+\n|\r", "\n", text)


def check_writable(path: Path) -> None:
    """Fail before long work, not after it."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ModelError(
            f"{path}: cannot be written: it is a folder, or its folder is not writable"
        )


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, whatever happens in between."""
    data = content.encode() if isinstance(content, str) else content
    with file_errors(path, "written"):
        if path.exists() and not path.is_file():  # a pipe or a device cannot be swapped
            path.write_bytes(data)
            return
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                draft.chmod(path.stat().st_mode)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
