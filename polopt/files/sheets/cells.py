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
from polopt.files.tables.clocks import DURATION
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.files.tables.table import MISSING
from polopt.files.tables.units import is_value, read_quantity, stated_unit
from polopt.runtime.errors import ModelError, listed, located
from polopt.runtime.units import folded
from polopt.system.description import LARGEST
from polopt.system.model import Model

# Unlike a blank, these override a default.
_NONE = re.compile(r"none|null|unlimited|inf(inity)?|\u221e", re.IGNORECASE)

Entry = Mapping[KeyColumn, str]
"""The cells of one row that hold anything."""


def is_blank(kind: type[Model], key: str, cell: str, names: frozenset[str]) -> bool:
    """A name may be `NA` or `-`, and so may a cell that refers to it."""
    is_name = key == "name" or cell in names
    return not cell or (cell in MISSING and not (key in key_types(kind).texts and is_name))


def _is_traffic(key: str) -> bool:
    """Where no value means none at all, and so is the opposite of an unlimited one."""
    return key in ("rate", "service", "switchover") or key.endswith("_per_s")


def implied_unit(entries: Iterable[Entry], name: str, notes: list[str]) -> str:
    """The unit of time for a model that names none: the one that its sheet states, if that is safe.

    It is safe if every time and rate states its unit, or if those that do are headings and agree.
    """
    headed: dict[KeyColumn, str] = {}
    in_cells: dict[KeyColumn, str] = {}
    bare: dict[str, str] = {}
    for column, cell in (pair for entry in entries for pair in entry.items()):
        key = column.measures
        if unit := clock_unit(key, column.unit):
            headed[column] = unit
        elif unit := clock_unit(key, stated_unit(cell)):
            in_cells.setdefault(column, unit)
        elif (is_time(key) or key == "rate") and is_number(cell) and cell.strip("0.,"):
            bare[column.heading] = key
    stated = sorted((headed | in_cells).items(), key=lambda pair: pair[0].measures != "service")
    if not stated or (bare and (in_cells or len(set(headed.values())) > 1)):
        return ""
    column, unit = stated[0]
    if bare:
        rates = f": rates are per {unit}" * ("rate" in bare.values())
        notes.append(
            f"{name} gives no time_unit, so the {unit} of {column.heading!r} was taken for "
            f"{listed(list(bare))} too{rates}. State each column's unit, or add a time_unit."
        )
    return unit


@dataclass(frozen=True)
class CellReader:
    """Reads cells by their columns' decimal marks, into a model's unit of time."""

    kind: type[Model]
    styles: Mapping[KeyColumn, NumberStyle]
    model_unit: str

    def check_unit(self, column: KeyColumn) -> None:
        with located(f"column {column.heading!r}"):
            if column.unit and column.form == "variance":
                raise ModelError("give a standard deviation with its unit, or an scv")
            if column.key in key_types(self.kind).numbers and column.unit != "hex":
                scale_of(column.measures, column.unit, self.model_unit)

    def _number(self, column: KeyColumn, cell: str) -> float:
        key = column.measures
        style = self.styles.get(column, NumberStyle("."))
        if column.unit == "hex" or (
            key in self.kind.HEXADECIMAL_KEYS and cell.lower().endswith("h")
        ):
            return style.read(f"0x{cell.lower().removeprefix('0x').removesuffix('h')}")
        if key in BIT_RATE_KEYS and is_number(cell):  # no trunk runs at 38.4 baud
            style = NumberStyle("," if "." in cell and not column.unit else ".")
        number, unit = read_quantity(cell, style)
        headed = scale_of(key, column.unit, self.model_unit)
        if not unit:
            return number if cell.endswith("%") else scaled(number, headed)
        with located(repr(cell)):
            scale = scale_of(key, unit, self.model_unit)
        is_prefix = unit == "k" and headed == 1
        if column.unit and scale != headed and not is_prefix and not DURATION.fullmatch(cell):
            raise ModelError(f"{cell!r} conflicts with its heading, {column.heading!r}")
        return scaled(number, scale)

    def _value(self, column: KeyColumn, cell: str) -> object:
        key = column.key
        types = key_types(self.kind)
        if key in types.texts or key == "position":
            return str(cell)
        may_be_hexadecimal = key in types.hexadecimal and column.unit != "hex"
        if may_be_hexadecimal and not re.fullmatch(r"\d+(\.0)?|\w+[hH]", cell):
            return str(cell)  # such as 1A3 or 1E3, which the model reads or explains
        if _NONE.fullmatch(cell):
            if cell.lower() not in ("none", "null") and _is_traffic(key):
                raise ModelError(f"must be a finite number, got {cell!r}")
            return None
        if names_samples(key, cell, self.kind.MEMBER) and column.form == "plain":
            return cell
        if key in types.words and not (key in types.numbers and is_value(cell)):
            return folded(cell)
        if key in types.lists:
            return [_whole(NumberStyle(".").read(word)) for word in re.split(r"[\s,;]+", cell)]
        number = self._number(column, cell)
        if column.form != "plain" and not (number > 0 or (number == 0 and column.form != "rate")):
            raise ModelError(f"{column.heading!r} must be above 0, got {cell!r}")
        return _whole(1 / number if column.form == "rate" else number)

    def read(self, entry: Entry) -> Keys:
        """The keys of one row."""
        keys: Keys = {}
        for column, cell in entry.items():
            with located(f"key {column.key!r}"):
                keys[column.key] = self._value(column, cell)
        for column in entry:
            if isinstance(spread := keys[column.key], int | float) and column.key.endswith("_scv"):
                keys[column.key] = _scv(column, min(spread, LARGEST), keys)
        return keys


def _whole(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) < LARGEST else number


def _scv(column: KeyColumn, spread: float, keys: Keys) -> float:
    """The squared coefficient of variation, from whichever measure of spread a column gives."""
    if column.form in ("plain", "cv"):
        return spread if column.form == "plain" else rounded(spread * spread)
    mean = keys.get(column.measures)
    rate = keys.get("rate")
    if column.measures == "interarrival" and isinstance(rate, int | float) and rate > 0:
        mean = 1 / rate
    if not isinstance(mean, int | float) or not mean > 1 / LARGEST:
        raise ModelError(f"column {column.heading!r} needs a mean {column.measures!r} in its row")
    return rounded((spread if column.form == "variance" else spread * spread) / (mean * mean))
