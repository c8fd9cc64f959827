"""The one place where text files are decoded, and where any file is written."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from polopt.runtime.errors import ModelError

INVISIBLE = " \t\n\u00a0\u200b\u200e\u200f\u202f\ufeff"
"""What is trimmed from round a cell."""

_LARGEST_FILE = 128 * 2**20
_MAGIC_LENGTH = 16  # a binary file has a NUL byte among its first so many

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
        is_locked = isinstance(error, PermissionError) and path.suffix.lower() in (".csv", ".xlsx")
        hint = "; if it is open in Excel, close it" * is_locked
        raise ModelError(f"cannot be {doing}: {error.strerror or error}{hint}").at(path) from None


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or the zero bytes of unmarked UTF-16."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even = start[:4096:2]
    odd = start[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


@contextmanager
def memory_errors() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ModelError("there is not enough memory to read it; keep fewer rows") from None


def read_bytes(path: Path) -> bytes:
    """A file's contents, unpacked if it is gzip."""
    with file_errors(path, "read"), path.open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        try:
            data = source.read(_LARGEST_FILE + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise ModelError("the gzip file is damaged or cut off").at(path) from None
    if len(data) > _LARGEST_FILE:
        raise ModelError(f"the file is larger than {_LARGEST_FILE // 2**20} MB").at(path)
    return data


def _from_code_page(data: bytes) -> str:
    """Windows-1252; but in a file that is mostly UTF-8, only for the bytes that are not."""
    mixed = data.decode("utf-8", errors="surrogateescape")
    strays = re.compile("[\udc80-\udcff]")
    beyond_ascii = len(mixed) - len(mixed.encode("ascii", "ignore"))
    if beyond_ascii < 2 * (len(mixed) - len(data.decode("utf-8", "ignore"))):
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
                f"this is not a text file, or is {encoding} damaged at byte {error.start}"
            ).at(path) from None
        text = _from_code_page(data)
        word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
        notes.append(
            f"{path.name} is not UTF-8 and was read as Windows-1252. If {word and word[0]!r} "
            "looks wrong, save the file as UTF-8; numbers are not affected."
        )
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if (zero := text.find("\x00")) >= _MAGIC_LENGTH:
        line = len(text[: zero + 1].splitlines())
        raise ModelError(f"line {line} has a NUL byte, so it is damaged or not a text file").at(
            path
        )
    if zero >= 0:
        raise ModelError("this is not a text file. For a capture, use `polopt import`").at(path)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n")


def beside(folder: Path, name: str) -> Path:
    """A file named in a model, perhaps with Windows separators."""
    if "\x00" in name:
        raise ModelError(f"{name!r} is not a file name")
    return folder / name.replace("\\", "/")


def check_writable(path: Path) -> None:
    """Fail before long work, not after it."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ModelError("cannot be written: it is a folder, or its folder is not writable").at(
            path
        )


def _aside(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.{ending}")


def _write_draft(draft: Path, path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("xb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
    if path.exists():
        draft.chmod(path.stat().st_mode)


def _put_back(replaced: Sequence[Path], copies: Mapping[Path, Path]) -> None:
    for path in replaced:
        with suppress(OSError):
            copies[path].replace(path) if path in copies else path.unlink()


def write_together(contents: Mapping[Path, str | bytes]) -> None:
    """Replace all of these files, or none of them.

    Every new file is written in full beside its place first. If one then cannot take its place,
    as when Excel has the old one open, those that already did are put back.
    """
    places = {path.resolve(): content for path, content in contents.items()}
    shown = dict(zip(places, contents, strict=True))
    drafts = {path: _aside(path, "part") for path in places}
    copies = {path: _aside(path, "old") for path in list(places)[:-1] if path.is_file()}
    replaced: list[Path] = []
    try:
        for path, content in places.items():
            with file_errors(shown[path], "written"):
                _write_draft(drafts[path], path, content)
                if path in copies:
                    shutil.copy2(path, copies[path])
        for path, draft in drafts.items():
            with file_errors(shown[path], "written"):
                draft.replace(path)
            replaced.append(path)
    except BaseException:
        _put_back(replaced, copies)
        raise
    finally:
        for leftover in (*drafts.values(), *copies.values()):
            with suppress(OSError):
                leftover.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, whatever happens in between."""
    with file_errors(path, "written"):
        if path.exists() and not path.is_file():  # a pipe or a device cannot be swapped
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            write_together({path: content})
