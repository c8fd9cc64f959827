"""A sheet's cells as the values of keys, in the model's units."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from polopt.files.keys import (
    BIT_RATE_KEYS,
    Keys,
    clock_unit,
    is_time,
    key_types,
    names_samples,
    rounded,
    scale_of,
    scaled,
)
from polopt.files.sheets.headings import KeyColumn
from polopt.files.tables.durations import duration_seconds
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.files.tables.table import MISSING
from polopt.files.tables.units import is_value, read_quantity, stated_unit
from polopt.runtime.errors import ModelError, listed, located
from polopt.runtime.units import folded
from polopt.system.description import LARGEST
from polopt.system.model import Model

# Unlike a blank, these override a default.
_NONE = re.compile(r"none|null|unlimited|inf(inity)?|\u221e", re.IGNORECASE)
_DECIMAL_OR_MARKED_HEXADECIMAL = re.compile(r"\d+(\.0)?|\w+[hH]")
_BETWEEN_ITEMS = re.compile(r"[\s,;]+")

Entry = Mapping[KeyColumn, str]
"""The cells of one row that hold anything."""


def is_blank(kind: type[Model], key: str, cell: str, names: frozenset[str]) -> bool:
    """Return whether a cell says nothing. A queue may be named `NA` or `-`, and referred to so."""
    if not cell:
        return True
    is_name = key == "name" or cell in names
    return cell in MISSING and not (is_name and key in key_types(kind).texts)


def _is_traffic(key: str) -> bool:
    """Return whether a key with no value means none at all, and not an unlimited amount."""
    return key in ("rate", "service", "switchover") or key.endswith("_per_s")


def _needs_unit(key: str, cell: str) -> bool:
    """Return whether a cell is a time or a rate as a plain number. Zero is the same in any unit."""
    return (is_time(key) or key == "rate") and is_number(cell) and bool(cell.strip("0.,"))


def implied_unit(entries: Iterable[Entry], name: str, notes: list[str]) -> str:
    """Return the unit of time that a sheet states, if it is safe for a model that names none.

    It is safe if every time and rate states its unit, or if those that do are headings and agree.
    """
    in_headings: dict[KeyColumn, str] = {}
    in_cells: dict[KeyColumn, str] = {}
    unitless: dict[str, str] = {}  # the key under each heading that has plain numbers
    for entry in entries:
        for column, cell in entry.items():
            key = column.measures
            if unit := clock_unit(key, column.unit):
                in_headings[column] = unit
            elif unit := clock_unit(key, stated_unit(cell)):
                in_cells.setdefault(column, unit)
            elif _needs_unit(key, cell):
                unitless[column.heading] = key

    stated = in_headings | in_cells
    only_headings_that_agree = not in_cells and len(set(in_headings.values())) == 1
    if not stated or (unitless and not only_headings_that_agree):
        return ""
    services = [column for column in stated if column.measures == "service"]
    source = next(iter(services or stated))
    unit = stated[source]
    if unitless:
        rates = f": rates are per {unit}" if "rate" in unitless.values() else ""
        notes.append(
            f"{name} gives no time_unit, so the {unit} of {source.heading!r} was taken for "
            f"{listed(list(unitless))} too{rates}. State each column's unit, or add a time_unit."
        )
    return unit


@dataclass(frozen=True)
class CellReader:
    """Reads cells by their columns' decimal marks, into a model's unit of time."""

    kind: type[Model]
    styles: Mapping[KeyColumn, NumberStyle]
    model_unit: str

    def check_unit(self, column: KeyColumn) -> None:
        """Refuse a unit in a heading that its key cannot have."""
        with located(f"column {column.heading!r}"):
            if column.unit and column.form == "variance":
                raise ModelError("give a standard deviation with its unit, or an scv")
            if column.key in key_types(self.kind).numbers and column.unit != "hex":
                scale_of(column.measures, column.unit, self.model_unit)

    def _style(self, column: KeyColumn, cell: str) -> NumberStyle:
        """Return the decimal mark by which to read a cell."""
        if column.measures not in BIT_RATE_KEYS or not is_number(cell):
            return self.styles.get(column, NumberStyle("."))
        # No trunk runs at 38.4 baud, so in 38.400 and 38,400 either mark groups thousands.
        if "." in cell and not column.unit:
            return NumberStyle(",")
        return NumberStyle(".")

    def _number(self, column: KeyColumn, cell: str) -> float:
        """Return a cell's number, converted from its own unit or its heading's to the model's."""
        key = column.measures
        has_hexadecimal_mark = key in self.kind.HEXADECIMAL_KEYS and cell.lower().endswith("h")
        if column.unit == "hex" or has_hexadecimal_mark:
            digits = cell.lower().removeprefix("0x").removesuffix("h")
            return self.styles.get(column, NumberStyle(".")).read(f"0x{digits}")

        number, unit = read_quantity(cell, self._style(column, cell))
        heading_scale = scale_of(key, column.unit, self.model_unit)
        if not unit:
            if cell.endswith("%"):  # it is a share already, even under a heading in percent
                return number
            return scaled(number, heading_scale)
        with located(repr(cell)):
            cell_scale = scale_of(key, unit, self.model_unit)
        # `38.4k` under `baud`, and `0:01:30` under any unit of time, are no conflicts.
        may_differ = (unit == "k" and heading_scale == 1) or duration_seconds(cell) is not None
        if column.unit and cell_scale != heading_scale and not may_differ:
            raise ModelError(f"{cell!r} conflicts with its heading, {column.heading!r}")
        return scaled(number, cell_scale)

    def _numeric_value(self, column: KeyColumn, cell: str) -> float:
        """Return the number in a cell, or its reciprocal where a rate stands for a time."""
        number = self._number(column, cell)
        if column.form == "plain":
            return _int_if_whole(number)
        is_rate = column.form == "rate"
        is_allowed = number > 0 if is_rate else number >= 0  # a spread may be 0
        if not is_allowed:
            raise ModelError(f"{column.heading!r} must be above 0, got {cell!r}")
        return _int_if_whole(1 / number if is_rate else number)

    def _value(self, column: KeyColumn, cell: str) -> object:
        """Return a cell as a model file would hold it: text, None, a word, a list or a number."""
        key = column.key
        types = key_types(self.kind)
        if key in types.texts or key == "position":
            return str(cell)  # a plain `str`, even of a workbook's `Stored` number
        may_be_hexadecimal = key in types.hexadecimal and column.unit != "hex"
        if may_be_hexadecimal and not _DECIMAL_OR_MARKED_HEXADECIMAL.fullmatch(cell):
            return str(cell)  # such as 1A3 or 1E3, which the model reads or explains
        if _NONE.fullmatch(cell):
            means_unlimited = cell.lower() not in ("none", "null")
            if means_unlimited and _is_traffic(key):
                raise ModelError(f"must be a finite number, got {cell!r}")
            return None
        if names_samples(key, cell, self.kind.MEMBER) and column.form == "plain":
            return cell
        if key in types.words and not (key in types.numbers and is_value(cell)):
            return folded(cell)
        if key in types.lists:
            items = _BETWEEN_ITEMS.split(cell)
            return [_int_if_whole(NumberStyle(".").read(item)) for item in items]
        return self._numeric_value(column, cell)

    def read(self, entry: Entry) -> Keys:
        """Return the keys of one row."""
        keys: Keys = {}
        for column, cell in entry.items():
            with located(f"key {column.key!r}"):
                keys[column.key] = self._value(column, cell)
        # Spreads come second, since they may need the row's mean.
        for column in entry:
            spread = keys[column.key]
            if column.key.endswith("_scv") and isinstance(spread, int | float):
                keys[column.key] = _scv(column, min(spread, LARGEST), keys)
        return keys


def _int_if_whole(number: float) -> float:
    """Return a whole number as an `int`, which keys that count something require."""
    if number.is_integer() and abs(number) < LARGEST:
        return int(number)
    return number


def _scv(column: KeyColumn, spread: float, keys: Keys) -> float:
    """Return the squared coefficient of variation, from the measure of spread that is given."""
    if column.form == "plain":
        return spread
    if column.form == "cv":
        return rounded(spread * spread)
    mean = keys.get(column.measures)
    rate = keys.get("rate")
    if column.measures == "interarrival" and isinstance(rate, int | float) and rate > 0:
        mean = 1 / rate
    if not isinstance(mean, int | float) or not mean > 1 / LARGEST:
        raise ModelError(f"column {column.heading!r} needs a mean {column.measures!r} in its row")
    variance = spread if column.form == "variance" else spread * spread
    return rounded(variance / (mean * mean))
