"""Read a logger's table, such as SavvyCAN's, with columns of time, identifier and length.

The cells come from the one reader of tables, a part at a time, since a trace may have millions of
rows of which only a few columns matter.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints
from polopt.buses.can.traces.trace import Trace, check_length
from polopt.files.measured.columns import Column, Measured
from polopt.files.measured.stamps import read_stamps
from polopt.files.tables.answers import Answers
from polopt.files.tables.grids import Cells, Grid
from polopt.files.tables.parts import grids_in_parts
from polopt.files.tables.table import InputTable, left_out
from polopt.files.tables.vocabulary import Heading
from polopt.protocols.can import frames
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio

# The headings of each column, without spaces or underscores. Of two in one table, the first wins.
_HEADINGS = {
    "time": "timestamp timestampepoch time abstime timeoffset timescale systemtime reltime ts t",
    "id": "canid arbitrationid frameid messageid msgid identifier arbid id",
    "length": "datalength length len size datalen dlc",
    "extended": "extended isextended isextendedid ide ext xtd frameformat idtype",
    "fd": "edl fdf fd isfd canfd",
    "brs": "brs bitrateswitch",
    "channel": "buschannel channel bus ch chn interface",
    "remote": "remote isremoteframe rtr frametype",
    "error": "error iserrorframe",
}
_NEEDED = ("time", "id", "length")
# A log of customers may have a time, an id and a length too, but not these.
_ONLY_OF_CAN = re.compile(
    r"dlc|canid|arbitrationid|arbid|extended|ide|rtr|d[01]|(data)?byte[01]|data(bytes|0|1|hex)?"
)
# A row without headings: a time, perhaps a channel and flags, an identifier, a length and data.
_BARE_ROW = re.compile(
    r"^[ \t]*\d+([.,]\d+)?[ \t,;]+(\w+[ \t,;]+){0,2}?(0x)?[0-9A-F]{2,8}[ \t,;]+8"
    r"([ \t,;]+[0-9A-F]{1,2}\b){8}",
    re.IGNORECASE | re.MULTILINE,
)
_HEXADECIMAL = re.compile(r"(0x|\$)?(?P<digits>[0-9a-f]{1,8})(?P<mark>[hx]?)", re.IGNORECASE)
_YES = re.compile(r"true|wahr|vrai|yes|1|x|ext.*|xtd|remote.*|rtr", re.IGNORECASE)
_LENGTHS = frozenset("012345678")
_CLOCK_WITH_COLON = re.compile(r"^(\d\d?:\d\d:\d\d):(?=\d+$)")  # 21:11:45:171
_UNIX_SECONDS = (1e9, 4e9)  # from 2001 to 2096
_TOP_ROWS = 60
_SHORTEST_TYPICAL_GAP = 2.0  # ms. Units differ by 1,000, so one puts a gap between this and 2 s
_ENOUGH_TO_SHOW_A_LETTER = 10  # distinct identifiers


def _word(text: str) -> str:
    """Return a heading as `_HEADINGS` spells it."""
    return re.sub(r"(hex|dec)$", "", Heading.of(text).stem.replace("_", ""))


def _is_heading(text: str) -> bool:
    return any(_word(text) in words.split() for words in _HEADINGS.values())


def _places(row: Sequence[str]) -> dict[str, int]:
    """Return the place of each column that a row of headings names."""
    words = [_word(text) for text in row]
    places = {}
    for role, headings in _HEADINGS.items():
        present = [words.index(heading) for heading in headings.split() if heading in words]
        if present:
            places[role] = present[0]
    return places


def _has_repeated_identifiers(cells: Sequence[str]) -> bool:
    """Return whether the cells look like identifiers.

    A customer's number does not come again, and that of a class has only a digit or two.
    """
    if not all(map(_HEXADECIMAL.fullmatch, cells)):
        return False
    return any(len(cell) > 2 for cell in cells) and 2 * len(set(cells)) <= len(cells)


def are_headings_of_trace(rows: Sequence[Sequence[str]]) -> bool:
    """Return whether some of a table's first rows heads the columns of a trace."""
    for number, row in enumerate(rows[:_TOP_ROWS]):
        places = _places(row)
        if not places.keys() >= set(_NEEDED):
            continue
        if any(_ONLY_OF_CAN.fullmatch(_word(text)) for text in row):
            return True
        below = [cells for cells in rows[number + 1 : -1] if len(cells) == len(row)]
        lengths = {cells[places["length"]] for cells in below}
        are_sizes = all(cell.isdecimal() and int(cell) in frames.FD_SIZES for cell in lengths)
        return are_sizes and _has_repeated_identifiers([cells[places["id"]] for cells in below])
    return False


def looks_like_trace(text: str) -> bool:
    """Return whether the start of a text is that of a logger's table."""
    lines = [line for line in text.split("\n") if line.strip()]
    for separator in (",", ";", "\t", r"\|", " {2,}", " +"):
        rows = [re.split(separator, line.strip(" ")) for line in lines[:1000]]
        if are_headings_of_trace([[cell.strip(' "') for cell in row] for row in rows]):
            return True
    has_hex_letters = re.search(r"[ \t,;][0-9]?[A-Fa-f][0-9A-Fa-f]?[ \t,;]", "\n".join(lines[9:]))
    return bool(has_hex_letters) and 2 * len(_BARE_ROW.findall(text)) > len(lines)


@dataclass(frozen=True)
class _Layout:
    """Where a table's columns are, with their headings, and the row at which its frames begin."""

    places: dict[str, int]
    headings: Sequence[str]
    first_row: int

    def heading(self, role: str) -> str:
        return self.headings[self.places[role]]


def _layout(grid: Grid) -> _Layout:
    """Return the layout by the headings, or with none by the look of the cells."""
    for number, row in enumerate(grid.cells[:_TOP_ROWS].tolist()):
        places = _places(row)
        if places.keys() >= set(_NEEDED):
            return _Layout(places, row, number + 1)
    sample = grid.cells[len(grid.cells) // 2 :][:1000]
    for place in range(2, sample.shape[1] - 1):
        frame_rows = [
            (identifier, length)
            for identifier, length in sample[:, place - 1 : place + 1].tolist()
            if len(identifier) > 1 and _HEXADECIMAL.fullmatch(identifier) and length in _LENGTHS
        ]
        is_full = any(length == "8" for _, length in frame_rows)
        if is_full and 2 * len(frame_rows) > len(sample):
            places = {"time": 0, "id": place - 1, "length": place}
            return _Layout(places, [""] * sample.shape[1], 0)
    raise ModelError(
        "this is no CAN trace that polopt knows. It reads candump, ASC, BLF and TRC, and tables "
        "with columns headed time, id and length"
    )


class _CodedColumn:
    """A column of few distinct cells, kept as a number for each row."""

    def __init__(self) -> None:
        self.cells: dict[str, int] = {}
        self._parts: list[Ints] = []

    def extend(self, cells: Cells) -> None:
        texts = cells.tolist()
        for text in dict.fromkeys(texts):
            self.cells.setdefault(text, len(self.cells))
        self._parts.append(np.fromiter(map(self.cells.__getitem__, texts), np.int32, len(texts)))

    def codes(self) -> Ints:
        return np.concatenate(self._parts)

    def read(self, meaning: Callable[[str], int]) -> Ints:
        """Return each row's meaning, which is worked out once for each distinct cell."""
        return np.array([meaning(cell) for cell in self.cells], dtype=np.int64)[self.codes()]


def _identifier_base(
    cells: Sequence[str], layout: _Layout, declared: Container[int], notes: list[str]
) -> int:
    """Return 16 or 10: by the cells, the heading, or the identifiers that a database declares."""
    identifiers = [cell for cell in cells if cell.isdecimal() or _HEXADECIMAL.fullmatch(cell)]
    heading = layout.heading("id").lower()
    if "dec" in heading:
        return 10
    shows_hex = any(not cell.isdecimal() or re.match(r"0\d", cell) for cell in identifiers)
    if shows_hex or "hex" in heading or _is_savvycan(layout):
        return 16
    matches = {base: sum(int(cell, base) in declared for cell in identifiers) for base in (16, 10)}
    if matches[16] != matches[10]:
        return max(matches, key=lambda base: matches[base])
    highest = max(identifiers, key=int, default="0")
    fits_only_as_decimal = len(highest) > 8 or int(highest) <= 0x7FF < int(highest, 16)
    if fits_only_as_decimal or len(identifiers) >= _ENOUGH_TO_SHOW_A_LETTER:
        return 10
    notes.append(
        f"Identifiers such as {highest} were read as hexadecimal, which none of them proves. If "
        "they are decimal, head their column `id (dec)`."
    )
    return 16


def _identifier(cell: str, base: int) -> int:
    """Return a cell's identifier, or -1 if it holds none."""
    match = _HEXADECIMAL.fullmatch(cell)
    if base == 10 and cell.isdecimal() and len(cell) <= 10:
        number = int(cell)
    elif base == 16 and match:
        number = int(match["digits"], 16)
    else:
        return -1
    number &= ~(1 << 31)  # some loggers mark an extended frame there
    return number if number <= frames.highest_id(extended=True) else -1


def _sizes(lengths: _CodedColumn, layout: _Layout) -> Ints:
    """Return each frame's octets, or -1. Under `DLC`, 9 to 15 are CAN FD's length codes."""

    def length(cell: str) -> int:
        digits = re.fullmatch(r"\[?(\d\d?)([.,]0+)?\]?", cell)
        return int(digits[1]) if digits else -1

    sizes = lengths.read(length)
    sizes[sizes > frames.MOST_FD] = -1
    if _word(layout.heading("length")) == "dlc" and sizes.max() < len(frames.FD_SIZES):
        return np.where(sizes < 0, -1, np.array(frames.FD_SIZES)[sizes])
    return sizes


def _is_savvycan(layout: _Layout) -> bool:
    return [_word(text) for text in layout.headings[:3]] == ["timestamp", "id", "extended"]


def _typical_gap(stamps: Floats, ids: Ints) -> float:
    """Return the usual gap of the faster identifiers: the lower quartile of their median gaps."""
    order = np.lexsort((stamps, ids))
    medians = []
    for times in np.split(stamps[order], np.flatnonzero(np.diff(ids[order])) + 1):
        gaps = np.diff(np.unique(times))
        if gaps.size:
            medians.append(np.median(gaps))
    return float(np.quantile(medians, 0.25, method="higher")) if medians else 1.0


def _stamps(table: InputTable, answers: Answers, notes: list[str]) -> Measured:
    """Return the times in a table of one column."""
    if _CLOCK_WITH_COLON.match(table.cells[0, 0]):
        clocks = [[_CLOCK_WITH_COLON.sub(r"\1.", cell)] for cell in table.cells[:, 0]]
        table = replace(table, cells=np.array(clocks, dtype=object))
    column = Column(table, 0, answers, notes, is_lenient=True)
    if column.has_dates or column.has_clocks:
        (stamps,) = read_stamps([column])
        return stamps
    # A logger's count of milliseconds can look like Unix time, so a number's size proves no unit.
    return column.measured


def _guessed_unit(stamps: Floats, ids: Ints, layout: _Layout, notes: list[str]) -> str:
    """Return the unit under which messages come at a usual pace, and note that it is a guess."""
    gap = _typical_gap(stamps, ids)
    # SavvyCAN writes microseconds, but other loggers that copy its headings write milliseconds.
    if _is_savvycan(layout) and gap >= 1000:
        return "us"
    if _UNIX_SECONDS[0] < stamps[0] < _UNIX_SECONDS[1] and (stamps % 1).any():
        return "s"
    # The finest unit in which the gap is long enough is taken, or else the second.
    for unit in ("ns", "us", "ms", "s"):
        if gap * ratio(unit, "ms") >= _SHORTEST_TYPICAL_GAP:
            break
    notes.append(
        f"The trace's times state no unit, and were taken as {unit}, by which a message typically "
        f"comes every {gap * ratio(unit, 'ms'):.3g} ms. If that is wrong, give --unit."
    )
    return unit


def _gathered(
    path: Path, answers: Answers, notes: list[str]
) -> tuple[_Layout, InputTable, dict[str, _CodedColumn]]:
    """Return the layout, the column of times as a table of its own, and the other columns."""
    layout = None
    times = []
    row_numbers = []
    columns: dict[str, _CodedColumn] = {}
    for grid in grids_in_parts(path, notes, _is_heading, answers):
        first_row = 0
        if layout is None:
            layout = _layout(grid)
            first_row = layout.first_row
            columns = {role: _CodedColumn() for role in layout.places if role != "time"}
        # A part with only short rows may be narrower than the headings.
        missing = max(*layout.places.values(), 0) + 1 - grid.cells.shape[1]
        cells = np.pad(grid.cells[first_row:], ((0, 0), (0, max(missing, 0))), constant_values="")
        times.append(cells[:, [layout.places["time"]]])
        row_numbers.append(grid.row_numbers[first_row:])
        for role, column in columns.items():
            column.extend(cells[:, layout.places[role]])
        check_length(sum(map(len, times)))
    assert layout is not None
    if not sum(map(len, times)):
        raise ModelError("it has no frames")
    heading = Heading.of(layout.heading("time") or "time")
    numbers = np.concatenate(row_numbers)
    table = InputTable(path.name, [heading], np.vstack(times), numbers, separator=grid.separator)
    return layout, table, columns


def read_table(path: Path, answers: Answers, declared: Container[int], notes: list[str]) -> Trace:
    """Return the data frames of a logger's table. `declared` are the identifiers of a database."""
    layout, time_table, columns = _gathered(path, answers, notes)
    row_count = len(time_table.cells)

    def flag(role: str, default: bool = False) -> Bools:
        if role not in columns:
            return np.full(row_count, default)
        return columns[role].read(lambda cell: bool(_YES.fullmatch(cell))) > 0

    sizes = _sizes(columns["length"], layout)
    id_column = columns["id"]
    in_frames = np.unique(id_column.codes()[sizes >= 0]).tolist()
    spellings = list(id_column.cells)
    base = _identifier_base([spellings[code] for code in in_frames], layout, declared, notes)
    ids = id_column.read(lambda cell: _identifier(cell, base))
    is_frame = (ids >= 0) & (sizes >= 0)
    if not is_frame.any():
        raise ModelError("no row has both an identifier and a length")
    measured = _stamps(time_table.only(is_frame), answers, notes)
    stamps = np.full(row_count, np.nan)
    stamps[is_frame] = measured.values
    is_frame &= np.isfinite(stamps)
    if not is_frame.any():
        raise ModelError("no row has a time that can be read")
    unit = measured.unit or _guessed_unit(stamps[is_frame], ids[is_frame], layout, notes)

    is_data = is_frame & ~flag("remote") & ~flag("error")
    if not is_data.all():
        why = "no data frame could be read there"
        notes.append(left_out(time_table.row_numbers[~is_data].tolist(), path.name, why))
    is_marked = id_column.read(lambda cell: cell.lower().endswith("x")) > 0
    channels = columns.get("channel")
    trace = Trace(
        times=(stamps - stamps[is_frame][0]) * ratio(unit, "ms"),
        ids=ids,
        extended=flag("extended") | is_marked,
        sizes=sizes,
        fd=flag("fd"),
        bit_rate_switch=flag("brs", default=True),
        channels=channels.codes() if channels else np.zeros(row_count, dtype=np.int64),
        channel_names=list(channels.cells) if channels else [""],
    )
    return trace.only(is_data)
