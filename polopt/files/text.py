"""The one place where text files are decoded, and where any file is written."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, cast

from polopt.runtime.errors import ModelError

INVISIBLE = " \t\n\u00a0\u200b\u200e\u200f\u202f\ufeff"
"""What is trimmed from round a cell."""

GZIP_SIGNATURE = b"\x1f\x8b"

_LARGEST_FILE = 128 * 2**20
_MOST_PACKED = 100  # times smaller than its contents, for a log
_OCTETS_OF_A_MARK = 4096  # by which an encoding is told
_MAGIC_LENGTH = 16  # a binary file has a NUL byte among its first so many
# What `surrogateescape` makes of the bytes that are not UTF-8.
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")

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
    """Turn an `OSError` raised inside into a `ModelError`. `doing` is "read" or "written"."""
    try:
        yield
    except OSError as error:
        message = f"cannot be {doing}: {error.strerror or error}"
        if isinstance(error, PermissionError) and path.suffix.lower() in (".csv", ".xlsx"):
            message += "; if it is open in Excel, close it"
        raise ModelError(message).at(path) from None


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that the start of a file shows, if it has a mark or is UTF-16."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # In UTF-16 with no mark, every other byte of Latin text is zero.
    even_bytes = start[:_OCTETS_OF_A_MARK:2]
    odd_bytes = start[1:_OCTETS_OF_A_MARK:2]
    if odd_bytes.count(0) > len(odd_bytes) / 2 > even_bytes.count(0):
        return "utf-16-le"
    if even_bytes.count(0) > len(even_bytes) / 2 > odd_bytes.count(0):
        return "utf-16-be"
    return None


@contextmanager
def memory_errors() -> Iterator[None]:
    """Turn a `MemoryError` raised while a file is read into a `ModelError`."""
    try:
        yield
    except MemoryError:
        raise ModelError("there is not enough memory to read it; keep fewer rows") from None


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Open a file to read its bytes, unpacked if it is gzip."""
    with file_errors(path, "read"), path.open("rb") as file:
        is_gzip = file.peek(2).startswith(GZIP_SIGNATURE)
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if is_gzip else file
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise ModelError("the gzip file is damaged or cut off").at(path) from None


@contextmanager
def opened_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """Open a text that may be too large to hold, and in which only ASCII matters."""
    with opened(path) as file:
        encoding = marked_encoding(file.read(_OCTETS_OF_A_MARK)) or "utf-8"
        file.seek(0)
        yield io.TextIOWrapper(file, encoding, errors="replace")


def unpacked_size(path: Path) -> int:
    """Return a file's size. For gzip it is the size that the file states for its contents."""
    with file_errors(path, "read"), path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size < 4 or not file.peek(2).startswith(GZIP_SIGNATURE):
            return size
        file.seek(-4, os.SEEK_END)
        stated = int.from_bytes(file.read(), "little")
    # The end of an archive that was cut off is no size.
    return max(stated, size) if stated < _MOST_PACKED * size else size


def read_bytes(path: Path) -> bytes:
    """Return a file's contents, unpacked if it is gzip."""
    with opened(path) as file:
        data = file.read(_LARGEST_FILE + 1)
    if len(data) > _LARGEST_FILE:
        raise ModelError(f"the file is larger than {_LARGEST_FILE // 2**20} MB").at(path)
    return data


def _from_code_page(data: bytes) -> str:
    """Decode as Windows-1252; but in a file that is mostly UTF-8, only the bytes that are not."""
    escaped = data.decode("utf-8", errors="surrogateescape")
    beyond_ascii = len(escaped) - len(escaped.encode("ascii", "ignore"))
    stray_bytes = len(escaped) - len(data.decode("utf-8", "ignore"))
    if beyond_ascii < 2 * stray_bytes:
        return data.decode("cp1252", errors="replace")

    def decode_stray(match: re.Match[str]) -> str:
        byte = ord(match[0]) & 0xFF
        return bytes([byte]).decode("cp1252", "replace")

    return _ESCAPED_BYTE.sub(decode_stray, escaped)


def decode(data: bytes, path: Path, notes: list[str]) -> str:
    """Return a file's text with plain newlines. If a code page is guessed, add that to `notes`."""
    encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            message = f"this is not a text file, or is {encoding} damaged at byte {error.start}"
            raise ModelError(message).at(path) from None
        text = _from_code_page(data)
        match = re.search(r"\w*[^\x00-\x7f]+\w*", text)
        word_beyond_ascii = match[0] if match else None
        notes.append(
            f"{path.name} is not UTF-8 and was read as Windows-1252. If {word_beyond_ascii!r} "
            "looks wrong, save the file as UTF-8; numbers are not affected."
        )
    # A second mark may lead the text, and padding or DOS's end-of-file byte may follow it.
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    _refuse_nul(text, path)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n")


def _refuse_nul(text: str, path: Path) -> None:
    """Raise a `ModelError` if the text has a NUL, which shows a binary file or a damaged one."""
    position = text.find("\x00")
    if position < 0:
        return
    if position < _MAGIC_LENGTH:
        raise ModelError("this is not a text file. For a capture, use `polopt import`").at(path)
    line = len(text[: position + 1].splitlines())
    raise ModelError(f"line {line} has a NUL byte, so it is damaged or not a text file").at(path)


def beside(folder: Path, name: str) -> Path:
    """Return the path of a file that a model in `folder` names, perhaps with Windows separators."""
    if "\x00" in name:
        raise ModelError(f"{name!r} is not a file name")
    return folder / name.replace("\\", "/")


def check_writable(path: Path) -> None:
    """Raise a `ModelError` if a file cannot be written, so that long work is not done in vain."""
    nearest_folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not nearest_folder.is_dir() or not os.access(nearest_folder, os.W_OK):
        message = "cannot be written: it is a folder, or its folder is not writable"
        raise ModelError(message).at(path)


def _hidden_sibling(path: Path, ending: str) -> Path:
    """Return a new name in the file's own folder, from where a rename is atomic."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.{ending}")


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def _write_draft(draft: Path, path: Path, content: str | bytes) -> None:
    """Write the content to disk as `draft`, with the permissions of the `path` it will replace."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("xb") as file:
        file.write(_as_bytes(content))
        file.flush()
        os.fsync(file.fileno())
    if path.exists():
        draft.chmod(path.stat().st_mode)


def _put_back(replaced: Sequence[Path], backups: Mapping[Path, Path]) -> None:
    """Restore each of these files from its backup, or delete it if it is new."""
    for path in replaced:
        with suppress(OSError):
            if path in backups:
                backups[path].replace(path)
            else:
                path.unlink()


def write_together(contents: Mapping[Path, str | bytes]) -> None:
    """Replace all of these files, or none of them.

    Every new file is written in full beside its place first. If one then cannot take its place,
    as when Excel has the old one open, those that already did are put back.
    """
    # A link is written through, but an error names the path as the user gave it.
    resolved = {path.resolve(): content for path, content in contents.items()}
    as_given = dict(zip(resolved, contents, strict=True))
    drafts = {path: _hidden_sibling(path, "part") for path in resolved}
    # The last file needs no backup, since nothing can fail after it.
    backups = {path: _hidden_sibling(path, "old") for path in list(resolved)[:-1] if path.is_file()}
    replaced: list[Path] = []
    try:
        for path, content in resolved.items():
            with file_errors(as_given[path], "written"):
                _write_draft(drafts[path], path, content)
                if path in backups:
                    shutil.copy2(path, backups[path])
        for path, draft in drafts.items():
            with file_errors(as_given[path], "written"):
                draft.replace(path)
            replaced.append(path)
    except BaseException:
        _put_back(replaced, backups)
        raise
    finally:
        for leftover in (*drafts.values(), *backups.values()):
            with suppress(OSError):
                leftover.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that readers see the old one or the whole new one, whatever happens."""
    with file_errors(path, "written"):
        if path.exists() and not path.is_file():  # a pipe or a device cannot be swapped
            path.write_bytes(_as_bytes(content))
        else:
            write_together({path: content})


def _free_backup_name(path: Path) -> Path:
    """Return the first of NAME.bak, NAME.bak1, NAME.bak2, ... that does not exist."""
    backup = path.with_name(f"{path.name}.bak")
    number = 0
    while backup.exists():
        number += 1
        backup = path.with_name(f"{path.name}.bak{number}")
    return backup


@contextmanager
def keeping_a_copy(path: Path, tell: Callable[[Path], None] | None = None) -> Iterator[None]:
    """Keep the old file beside the new as .bak, if the work inside changes it.

    `tell` is then given the copy's name.
    """
    if not path.is_file() or path.stat().st_size == 0:
        yield
        return
    copy = _free_backup_name(path)
    with file_errors(path, "read"):
        earlier = path.read_bytes()
    write_atomically(copy, earlier)
    shutil.copymode(path, copy)
    try:
        yield
    except ModelError:  # writes are atomic, so the file is as it was
        copy.unlink()
        raise
    if path.read_bytes() == earlier:
        copy.unlink()
    elif tell:
        tell(copy)
