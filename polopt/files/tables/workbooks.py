"""The cells of an xlsx workbook as text, streamed so that reading can stop early."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import TYPE_CHECKING

from polopt.files.tables.numbers import DayFraction, Stored
from polopt.files.text import INVISIBLE
from polopt.runtime.errors import ModelError

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_LARGEST_UNPACKED = 400 * 2**20
_DATE_IN_FORMAT = re.compile("yy|mmm", re.IGNORECASE)
_LAST_YEAR_OF_DURATIONS = 1905  # workbooks count their days from 1900 or from 1904
# openpyxl's streaming reader reports neither of these, so they are found in the sheet's XML.
_MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCOMPUTED_FORMULA = re.compile(
    rb"""
    <c[ ]r="(?P<cell>[A-Z]+\d+)" (?![^>]*t="str") [^>]*>   # a cell whose result is no text,
    <f[^>]*? (?: /> | >[^<]*</f> )                         # with a formula,
    (?: <v[ ]?/> | <v></v> )? </c>                         # and with no value
    """,
    re.VERBOSE,
)

NumberedRows = list[tuple[int, list[str]]]
"""Rows, each with its number as the user sees it."""


def _is_long_duration(value: datetime, number_format: str) -> bool:
    """Return whether a date is a time of over a day, which Excel counts from its first date."""
    shows_no_date = not _DATE_IN_FORMAT.search(number_format)
    return shows_no_date and value.year <= _LAST_YEAR_OF_DURATIONS


def _text_of(cell: ReadOnlyCell) -> str:
    """Return a cell as text. The type of the text tells a stored number from a typed one."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float) and 0 < value < 0.5 and cell.number_format == "0":
        return DayFraction(repr(value))
    if isinstance(value, datetime) and _is_long_duration(value, cell.number_format):
        from openpyxl.utils.datetime import to_excel

        value = timedelta(days=to_excel(value, cell.parent.parent.epoch))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value).removesuffix(".0"))
    return str(value).strip(INVISIBLE)


def _fill_merged(rows: NumberedRows, xml: bytes) -> None:
    """Copy the value of each cell that is merged downwards into all the rows that it covers."""
    from openpyxl.utils import range_boundaries

    by_number = dict(rows)
    for merged in _MERGED_RANGE.findall(xml):
        column, top, _, bottom = range_boundaries(merged.decode())
        top_cells = by_number.get(top, [])
        if len(top_cells) < column:
            continue
        last_number, _ = rows[-1]
        for number in range(top + 1, min(bottom, last_number) + 1):
            cells = by_number.get(number, [])
            cells += [""] * (column - len(cells))
            cells[column - 1] = top_cells[column - 1]


def _filled_rows(sheet: ReadOnlyWorksheet) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that holds anything, up to its last filled cell."""
    sheet.reset_dimensions()  # formatting alone can stretch a sheet to a million rows
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = list(map(_text_of, row))
        if any(cells):
            while not cells[-1]:
                cells.pop()
            yield number, cells


def _read_worksheet(sheet: ReadOnlyWorksheet, most_rows: int | None) -> NumberedRows:
    with sheet._get_source() as source:
        xml = source.read()
    # The test for `<f` spares most sheets the slower search.
    if b"<f" in xml and (formula := _UNCOMPUTED_FORMULA.search(xml)):
        raise ModelError(
            f"cell {formula['cell'].decode()} has a formula with no stored result; open the "
            "workbook in a spreadsheet program and save it"
        )
    rows = list(islice(_filled_rows(sheet), most_rows))
    _fill_merged(rows, xml)
    return rows


def worksheets(data: bytes, most_rows: int | None) -> list[tuple[str, NumberedRows]]:
    """Return each visible worksheet's title, and up to `most_rows` of its filled rows."""
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(part.file_size for part in parts) > _LARGEST_UNPACKED:
            raise ModelError("the workbook unpacks to over 400 MB; save the table alone, as CSV")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return [(sheet.title, _read_worksheet(sheet, most_rows)) for sheet in visible]
    except (ModelError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise ModelError(f"this is not a readable xlsx workbook ({error})") from None
