"""Find the character that separates a text file's cells, where a comma may be a decimal mark."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from polopt.files.tables.answers import Answers
from polopt.files.tables.clocks import is_date
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.files.tables.units import is_value
from polopt.files.tables.vocabulary import as_key
from polopt.runtime.errors import ModelError

# In the order in which they win a tie. The empty one stands for a single column.
_SEPARATORS = ("", "\t", ";", "|", ",", " ")
# Lines taken from the top, and again from all over the file. Every row is checked later.
_LINES_JUDGED = 100
_LONGEST_JUDGED = 2000
LINES_WITH_HEADINGS = 30  # the top lines, among which headings are looked for
_MOST_DIGITS_OF_A_COUNT = 18
_CELL_AFTER_DATE = re.compile(
    r"""
      [\t;|]
    | ^[\d/.-]+ ( ,\S | [ ]\d+\.?\d*$ )      # after a day
    | :\d\d [^,]* , (?! (\d{3}){1,2}$ )      # after a clock and a comma, unless milliseconds
    | :\d\d \S* [ ] (?! 20\d\d$ ) [\d.]+$    # after a clock and a space, unless a year
    """,
    re.VERBOSE,
)
_SPACE_AFTER_SEPARATOR = re.compile(r"[,;|\t] ")
_START_OF_NUMBER = re.compile(r"[+-]?[\d.]")
_LEADING_ZERO = re.compile(r"0\d")

IsKey = Callable[[str], bool]
"""Whether a cell is a heading that the caller knows."""


class _SeparatorFit(NamedTuple):
    """How well a separator fits. Larger is better, and known headings count first."""

    known_headings: int
    points: int  # one for each line that splits like the others, and one for each with a value


def _judged_lines(text: str) -> list[str]:
    """Return the first lines of a text, and as many from all over the rest. None is blank."""
    lines = text.split("\n", _LINES_JUDGED)
    if len(lines) > _LINES_JUDGED:
        rest = lines.pop()
        step = max(len(rest) // _LINES_JUDGED, 1)
        starts = {rest.find("\n", offset) + 1 for offset in range(0, len(rest), step)}
        for start in sorted(starts):
            line, _, _ = rest[start : start + _LONGEST_JUDGED].partition("\n")
            lines.append(line)
    return [line[:_LONGEST_JUDGED].strip(" ") for line in lines if line.strip()]


def _split(line: str, separator: str) -> list[str]:
    """Return a line's cells, or the line as one cell if it is no CSV."""
    try:
        # csv needs a delimiter even for one column, so it is given one that no text has.
        cells = next(csv.reader([line], delimiter=separator or "\x00", skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _is_one_value(line: str) -> bool:
    cell = line.strip().strip('"')
    if is_date(cell) and _CELL_AFTER_DATE.search(cell):
        return False
    return is_value(cell)


def _fit(lines: Sequence[str], separator: str, is_key: IsKey | None) -> _SeparatorFit:
    """Return how much the lines look like a table when they are split at a separator."""
    rows = [_split(line, separator) for line in lines]
    known_headings = 0
    if is_key:
        top_rows = rows[:LINES_WITH_HEADINGS]
        known_headings = max((sum(map(is_key, row)) for row in top_rows), default=0)
    if not separator:  # a line that is one value earns both points
        return _SeparatorFit(known_headings, 2 * sum(map(_is_one_value, lines)))

    split_rows = [row for row in rows if len(row) > 1 and not row[0].startswith("#")]
    of_usual_width = max(Counter(map(len, split_rows)).values(), default=0)
    with_value = sum(any(map(is_value, row)) for row in split_rows)
    if separator != " ":
        return _SeparatorFit(known_headings, of_usual_width + with_value)

    # Spaces also split titles and names, so they count only where they set values apart.
    is_padding = any(map(_SPACE_AFTER_SEPARATOR.search, lines[-2:]))
    if is_padding or not 2 * with_value >= len(split_rows) > 0:
        known_headings = 0
    return _SeparatorFit(known_headings, min(of_usual_width, with_value) + with_value)


def counts_rows(cells: Sequence[str]) -> bool:
    """Return whether these are whole numbers that go up in ones."""
    if len(cells) == 0 or not cells[0].isdecimal() or len(cells[0]) > _MOST_DIGITS_OF_A_COUNT:
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


def _could_be_columns(rows: Sequence[list[str]]) -> bool:
    """Return whether numbers, split at a mark, give a table that someone might have written."""
    has_leading_zero = any(_LEADING_ZERO.match(cell) for row in rows for cell in row[1:])
    is_ragged = len({len(row) for row in rows}) > 1
    are_fractions = {row[0] for row in rows} == {"0"}
    return not (has_leading_zero or is_ragged or are_fractions)


def _one_column_or_two(numbers: Sequence[str], mark: str, answers: Answers) -> ModelError:
    """Return the question that shows a few numbers under both readings."""
    whole = ", ".join(f"{NumberStyle(',').read(number):g}" for number in numbers)
    left = ", ".join(number.split(mark)[0] for number in numbers)
    right = ", ".join(number.split(mark)[1] for number in numbers)
    return ModelError(
        f"it can be read as one column ({whole}) or as two ({left} beside {right}). For one, "
        f"write {answers.words(decimal=',')}; for the second of two, {answers.words(column=2)}"
    )


@dataclass(frozen=True)
class _MarkedNumbers:
    """Lines such as `1,15`, which are one number each or are split into cells by the `mark`.

    `heading` is the line above them and `footer` the last line; each is empty if there is none.
    """

    numbers: list[str]
    mark: str
    heading: str
    footer: str

    @classmethod
    def among(cls, lines: Sequence[str], mark: str) -> _MarkedNumbers:
        numbers = [line for line in lines if is_number(line)]
        first = lines.index(numbers[0])
        heading = lines[first - 1].lstrip("# ") if first > 0 else ""
        footer = "" if is_number(lines[-1]) else lines[-1]
        return cls(numbers, mark, heading, footer)

    @property
    def rows(self) -> list[list[str]]:
        return [number.split(self.mark) for number in self.numbers]

    @property
    def names(self) -> list[str]:
        """The heading, split at the mark. A comma before a space, as in `time, ms`, is no mark."""
        if not self.heading:
            return []
        return _split(self.heading.replace(", ", " "), self.mark)

    @property
    def is_headed_as_csv(self) -> bool:
        """Whether a comma splits the heading too. pandas heads a series `,0`."""
        return self.mark == "," and (len(self.names) > 1 or self.numbers[0] == ",0")

    @property
    def has_index(self) -> bool:
        """Whether the parts before the mark count the rows."""
        first_cells = [row[0] for row in self.rows[: _LINES_JUDGED // 2]]
        return len(first_cells) > 2 and counts_rows(first_cells)

    @property
    def has_all_names(self) -> bool:
        return len(self.names) == len(self.rows[0])

    @property
    def has_whole_footer(self) -> bool:
        """Whether the last line, such as `total,12`, has a cell for each part."""
        return bool(self.footer) and len(_split(self.footer, self.mark)) == len(self.rows[0])

    def is_headed_as_one(self, column: str | int | None) -> bool:
        """Return whether the heading is of one column, by its form or as the user's `column`."""
        if not self.names:
            return False
        is_asked_for = as_key(str(column)) in ("1", as_key(self.heading))
        return is_asked_for or not (self.has_all_names or self.has_index)


def _splits_numbers(lines: Sequence[str], mark: str, answers: Answers, notes: list[str]) -> bool:
    """Return whether `mark` separates columns, in lines such as `1,15` that are also numbers."""
    if answers.decimal and answers.column is None:
        return answers.decimal == "." and mark == ","

    marked = _MarkedNumbers.among(lines, mark)
    if marked.is_headed_as_csv:
        return True
    if not _could_be_columns(marked.rows) or marked.is_headed_as_one(answers.column):
        return False
    is_indexed_table = marked.has_index and (marked.has_all_names or marked.has_whole_footer)
    if is_indexed_table or answers.column is not None:
        return True
    if mark == " " or marked.has_index:
        raise _one_column_or_two(marked.numbers[:3], mark, answers)
    two = answers.words(column=2)
    first = marked.numbers[0]
    notes.append(f"{first!r} was read as one number. If it is two columns, write {two}.")
    return False


def _splits_like_headings(lines: Sequence[str], mark: str) -> bool:
    """Return whether a line of words splits at a mark into as many cells as all lines below it."""
    rows = [_split(line, mark) for line in lines]
    width = len(rows[-1])
    for place, row in enumerate(rows[:LINES_WITH_HEADINGS]):
        if len(row) == width > 1 and not any(map(is_value, row)):
            # A comma before a space is part of one heading, such as `time, ms`.
            return f"{mark} " not in lines[place] and {*map(len, rows[place:])} == {width}
    return False


def separator_of(text: str, is_key: IsKey | None, answers: Answers, notes: list[str]) -> str:
    """Return the separator that fits the table best, or the empty string if it has one column."""
    lines = _judged_lines(text)
    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines)]
    best = max(present, key=lambda separator: _fit(lines, separator, is_key), default="")
    if best == " " and not is_key:
        # Spaces split stamps and titles too, and so can win by a line or two.
        marks = [mark for mark in present if mark.strip(" ")]
        best = next((mark for mark in marks if _splits_like_headings(lines, mark)), best)
    if is_key or best not in ("", ",", " "):
        return best

    # A comma or a space may also stand inside a number: 1,15 or 1 150.
    data = [line for line in lines if _START_OF_NUMBER.match(line)]
    for mark in (",", " "):
        marked = [line for line in data if mark in line]
        if marked and all(map(is_number, marked)) and best in (mark, ""):
            if _splits_numbers(lines, mark, answers, notes):
                return mark
            best = ""
    return best
