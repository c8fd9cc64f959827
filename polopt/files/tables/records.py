"""JSON and JSON Lines as columns of cells, with a row for each record.

A nested field is headed by its path, such as `runner.name`. A list of values is one cell, and a
list of records inside a record, such as a job's steps, is passed over.
"""

from __future__ import annotations

import codecs
import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from polopt.files.tables.clocks import is_date
from polopt.files.tables.numbers import Stored
from polopt.files.tables.sizes import MOST_SHARED, ROWS_AT_ONCE, check_size
from polopt.files.text import INVISIBLE, decode, marked_encoding, opened, read_bytes
from polopt.runtime.errors import ModelError

DEEPEST = 32
LARGEST_LINES = 512 * 2**20
"""The bytes of JSON Lines, which are read one by one and so may be more than another file's."""

_MOST_FIELDS = 5000
_LONGEST_FIRST_LINE = 2**20
_BYTES_AT_ONCE = 2**22
_GAP = r"(?:[\s\ufeff]|```\w*+|//.*+)*+"  # between values: spaces, a Markdown fence or a comment
_JSON_START = re.compile(_GAP + r'(\{\s*"|\[[\s\[]*[{"]|\[{32})')
_BETWEEN_VALUES = re.compile(_GAP)
_UNIX_TIME = re.compile(r"1\d{9}(\d{3})*(\.\d+)?")
_NOT_TEXT = re.compile("[\x00\ud800-\udfff]")  # what an escape can make, and no file can hold
_TOO_DEEP = f"JSON is read to a depth of {DEEPEST}, and this is nested deeper"

# Numbers keep their text, since an identifier may have more digits than a float holds.
_DECODER = json.JSONDecoder(parse_float=Stored, parse_int=str, parse_constant=str, strict=False)
_CONSTANTS = {None: "", True: "true", False: "false"}

Json = Any
Record = dict[str, Json]


def _first_line(path: Path) -> bytes:
    with opened(path) as file:
        return file.readline(_LONGEST_FIRST_LINE)


def is_json(path: Path) -> bool:
    """Return whether a file begins as JSON with records in it does, whatever it is called."""
    with opened(path) as file:
        start = file.read(4096)
    return bool(_JSON_START.match(start.decode(marked_encoding(start) or "utf-8", "replace")))


def is_json_lines(path: Path) -> bool:
    """Return whether a file's first line is a whole record, in UTF-8."""
    line = _first_line(path).removeprefix(codecs.BOM_UTF8)
    try:
        return line.endswith(b"\n") and isinstance(_DECODER.decode(line.decode()), dict)
    except (ValueError, RecursionError):
        return False


def count_json_lines(path: Path) -> int:
    """Return the number of lines, without keeping them. A file that is too large is refused."""
    lines = 0
    size = 0
    with opened(path) as file:
        while block := file.read(_BYTES_AT_ONCE):
            lines += block.count(b"\n")
            size += len(block)
            if size > LARGEST_LINES:
                raise ModelError(f"JSON Lines are read up to {LARGEST_LINES // 2**20} MB")
    return lines


def _values_of_lines(path: Path, notes: list[str]) -> Iterator[Json]:
    """Yield the JSON value on each line. A last line that is cut off is left out, with a note."""
    with opened(path) as file, io.TextIOWrapper(file, "utf-8-sig", "replace") as lines:
        for number, line in enumerate(lines, 1):
            if line.isspace():
                continue
            try:
                yield _DECODER.decode(line)
            except json.JSONDecodeError as error:
                if line.endswith("\n"):
                    raise ModelError(f"line {number} is not JSON: {error.msg}") from None
                notes.append(f"The last line of {path.name} is cut off, and was left out.")


def _values_of_text(text: str) -> Iterator[Json]:
    """Yield the values that follow each other in a text, or the items of those that are lists."""
    position = 0
    while True:
        gap = _BETWEEN_VALUES.match(text, position)
        assert gap  # it may be empty
        if gap.end() == len(text):
            return
        try:
            value, position = _DECODER.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            raise ModelError(f"line {error.lineno} is not JSON: {error.msg}") from None
        if isinstance(value, list) and value and isinstance(value[0], list):
            yield from _records_of_lists(value)
        elif isinstance(value, list):
            yield from value
        else:
            yield value


def _records_of_lists(rows: list[Json]) -> list[Json]:
    """Return the records in a list of lists: pages of records, or rows below their headings."""
    if not all(isinstance(row, list) for row in rows):
        return rows
    if all(isinstance(heading, str) for heading in rows[0]):
        return [dict(zip(rows[0], row, strict=False)) for row in rows[1:]]
    return list(chain.from_iterable(rows))


def _add_cells(cells: dict[str, str], record: Record, path: str = "", depth: int = 1) -> None:
    """Add a record's values to `cells`, each under its path."""
    if depth > DEEPEST:
        raise ModelError(_TOO_DEEP)
    for key, value in record.items():
        if isinstance(value, str):
            cells[path + key] = value
        elif isinstance(value, dict):
            _add_cells(cells, value, f"{path}{key}.", depth + 1)
        elif isinstance(value, list):
            cells[path + key] = ",".join(item for item in value if isinstance(item, str))
        else:
            cells[path + key] = _CONSTANTS[value]


def _cells_of(record: Json) -> dict[str, str]:
    """Return a JSON record as one row: its cells by their headings."""
    if not isinstance(record, dict):
        raise ModelError(f"a row in JSON is a record in braces, got {record!r:.40}")
    cells: dict[str, str] = {}
    _add_cells(cells, record)
    return cells


def _are_columns(values: list[Json]) -> bool:
    """Return whether lists, or mappings from row numbers as pandas writes, are of one length."""
    are_numbered = all(isinstance(value, list) or all(map(str.isdigit, value)) for value in values)
    return are_numbered and len(set(map(len, values))) == 1


def _tabulated(container: Record) -> list[Record]:
    """Return the records that a mapping holds as a table: by columns, or each under its name."""
    values = list(container.values())
    if isinstance(container.get("columns"), list) and isinstance(container.get("data"), list):
        return _records_of_lists([container["columns"], *container["data"]])
    if len(values) < 2 or not all(isinstance(value, dict | list) for value in values):
        return []
    if _are_columns(values):
        columns = [list(value.values()) if isinstance(value, dict) else value for value in values]
        return [dict(zip(container, row, strict=True)) for row in zip(*columns, strict=True)]
    are_alike = all(isinstance(value, dict) and value.keys() & values[0] for value in values)
    if isinstance(values[0], dict) and are_alike:
        return [{"id": name} | record for name, record in container.items()]
    return []


def _longest_list(container: Record, depth: int = 1) -> list[Record]:
    """Return the longest run of records in a mapping, or in the mappings that it holds."""
    if depth > DEEPEST:
        raise ModelError(_TOO_DEEP)
    runs = []
    for value in container.values():
        if isinstance(value, dict):
            runs.append(_longest_list(value, depth + 1))
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            runs.append(value)
    return max([*runs, _tabulated(container)], key=len)


def _is_page(value: Json) -> bool:
    """Return whether a value only wraps records: it has no stamp, and fewer fields than they."""
    if not isinstance(value, dict):
        return False
    lists = [item for item in value.values() if isinstance(item, list) and item]
    inner_fields = [len(items[0]) for items in lists if isinstance(items[0], dict)]
    cells = _cells_of(value).values()
    has_stamp = any(is_date(cell) or _UNIX_TIME.fullmatch(cell) for cell in cells)
    return not has_stamp and max(inner_fields, default=0) > len(value)


def _records(values: Iterator[Json]) -> Iterable[Json]:
    """Return the records among a file's values: those values, or what they wrap, as an API does."""
    first_two = list(islice(values, 2))
    if len(first_two) == 1 and isinstance(first_two[0], dict):
        return _longest_list(first_two[0]) or first_two
    every_value = chain(first_two, values)
    if first_two and _is_page(first_two[0]):
        pages = (value for value in every_value if isinstance(value, dict))
        return chain.from_iterable(map(_longest_list, pages))
    return every_value


def _cleaned(cells: list[str]) -> list[str]:
    """Return cells trimmed as those of other files are. A number stays the `Stored` that it is."""
    text = "\t".join(["", *cells, ""])
    if text.isascii() and not any(sign in text for sign in ("\t ", " \t", "\n", "\x00")):
        return cells
    return [
        cell if isinstance(cell, Stored) else _NOT_TEXT.sub("\ufffd", cell).strip(INVISIBLE)
        for cell in cells
    ]


def _columns(records: Iterator[Json], expected_rows: int) -> dict[str, list[str]]:
    """Return the cells under each heading. A record that lacks a field has an empty cell."""
    columns: dict[str, list[str]] = {}
    shared: dict[str, str] = {}  # equal cells are one string, which saves most of a log's memory
    height = 0
    while rows := [_cells_of(record) for record in islice(records, ROWS_AT_ONCE)]:
        headings = dict.fromkeys(chain(columns, *rows))
        if len(headings) > _MOST_FIELDS:
            raise ModelError(f"its records have over {_MOST_FIELDS:,} different fields")
        check_size(max(height + len(rows), expected_rows), len(headings))
        if len(shared) >= MOST_SHARED:
            shared = {}
        for heading in headings:
            if heading not in columns:
                columns[heading] = [""] * height
            cells = _cleaned([row.get(heading, "") for row in rows])
            columns[heading] += map(shared.setdefault, cells, cells)
        height += len(rows)
    return dict(zip(_cleaned(list(columns)), columns.values(), strict=True))


def json_columns(path: Path, notes: list[str], most_rows: int | None) -> dict[str, list[str]]:
    """Return the cells under each heading of a JSON file, for up to `most_rows` records."""
    expected_rows = 0
    if is_json_lines(path):
        expected_rows = min(count_json_lines(path), most_rows or LARGEST_LINES)
        values = _values_of_lines(path, notes)
    else:
        values = _values_of_text(decode(read_bytes(path), path, notes))
    try:
        return _columns(islice(_records(values), most_rows), expected_rows)
    except RecursionError:
        raise ModelError(_TOO_DEEP) from None
