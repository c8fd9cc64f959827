"""The one layout of an answer, for a terminal, a notebook and the report.

A `Page` leads with the answer in words. Tables and notes follow, then the next steps, and warnings
come last. By default the text is cut to a screen; with `details` it is whole. Steps and warnings
are never cut.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

from polopt.arrays.results import Shown, printable
from polopt.runtime.remarks import beyond

WIDTH = 100
BARS = "\u2581\u2582\u2583\u2584\u2585\u2586\u2587\u2588"
_SCREEN = 36  # lines
# However full the screen is, the first table keeps this many lines, and any table these rows.
_FIRST_LINES = 24
_FEWEST_ROWS = 5
_NAME_WIDTH = 30  # that a column of words may claim before figures give way
_GAP = 2  # spaces between columns
# Cells that tell the reader nothing.
_BLANKS = {"", "-", "0%"}
NOISE = "\xb1 is only the simulation's noise (95%), not the model's own error."

Line = tuple[str, str]
"""A line of text, and its style in a terminal."""

_EMPTY_LINE: Line = ("", "")


@dataclass(frozen=True)
class Table:
    """A table of text, whose first `labels` columns hold words.

    The other columns hold figures, the most useful first. Where not all rows fit, those of the
    highest `urgency` stay, or else the first.
    """

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    urgency: Sequence[float] = ()

    @classmethod
    def of(
        cls,
        title: str,
        columns: Mapping[str, Sequence[str]],
        labels: int = 1,
        urgency: Sequence[float] = (),
    ) -> Table:
        """Return a table of these columns. Names with nothing beside them make no rows."""
        rows = []
        if len(columns) > 1:
            rows = list(zip(*columns.values(), strict=True))
        return cls(title, list(columns), rows, labels, urgency)

    def with_rows(self, kept: Sequence[int]) -> Table:
        rows = [self.rows[index] for index in kept]
        urgency = [self.urgency[index] for index in kept] if self.urgency else []
        return replace(self, rows=rows, urgency=urgency)

    def with_columns(self, kept: Sequence[int]) -> Table:
        headings = [self.headings[index] for index in kept]
        rows = [[row[index] for index in kept] for row in self.rows]
        labels = len([index for index in kept if index < self.labels])
        return replace(self, headings=headings, rows=rows, labels=labels)

    def figure_groups(self) -> list[list[int]]:
        """Return the numbers of the columns of figures, in groups that stand or fall together.

        A group is neighbours whose headings begin with the same word, as "loss now" and "loss
        advised" do.
        """

        def first_word(index: int) -> str:
            return self.headings[index].partition(" ")[0]

        figure_columns = range(self.labels, len(self.headings))
        return [list(group) for _, group in groupby(figure_columns, first_word)]

    def _says_anything(self, columns: Sequence[int]) -> bool:
        return any(row[index] not in _BLANKS for row in self.rows for index in columns)

    def tidied(self) -> Table | None:
        """Return the table without the rows and columns that say nothing, or None if all do."""
        kept_rows = []
        for index, row in enumerate(self.rows):
            figures = set(row[self.labels :])
            is_unknown = "-" in figures and figures <= _BLANKS
            if not is_unknown:
                kept_rows.append(index)
        table = self.with_rows(kept_rows)

        groups = table.figure_groups()
        labels = [index for index in range(self.labels) if table._says_anything([index])]
        figure_columns = []
        for group in groups:
            if table._says_anything(group):
                figure_columns += group
        # A table that was meant to have figures is of no use with its labels alone.
        essential_columns = figure_columns if groups else labels
        if not essential_columns:
            return None
        return table.with_columns(labels + figure_columns)

    def _merged(self) -> Table:
        """Return the table with one row for three or more neighbours that have the same figures."""
        # Only a table that has an `urgency` is in an order in which "first to last" names those
        # between.
        if not self.urgency or self.labels != 1:
            return self
        rows: list[Sequence[str]] = []
        for figures, neighbours in groupby(self.rows, lambda row: row[1:]):
            alike = list(neighbours)
            if len(alike) > 2:
                rows.append([f"{alike[0][0]} to {alike[-1][0]}", *figures])
            else:
                rows += alike
        if len(rows) == len(self.rows):
            return self
        return replace(self, rows=rows, urgency=())

    def is_over(self, most: int) -> bool:
        """Return whether it has too many rows. One more takes no more room than saying so would."""
        return len(self._merged().rows) > most + 1

    def cut(self, most: int) -> Table:
        """Return the `most` urgent rows in their own order, and one that counts the rest."""
        if not self.is_over(most):
            return self._merged()
        ranking = list(range(len(self.rows)))
        if self.urgency:
            urgency = [-math.inf if math.isnan(value) else value for value in self.urgency]
            ranking.sort(key=lambda index: -urgency[index])
        rows = [self.rows[index] for index in sorted(ranking[:most])]
        blanks = [""] * (len(self.headings) - 1)
        rows.append([f"and {len(self.rows) - most:,} more", *blanks])
        return replace(self, rows=rows)


def bars(values: Iterable[float], highest: float) -> str:
    """Return a bar chart as a line of text, with a dot for a value that is unknown."""
    heights = (value / highest * (len(BARS) - 1) for value in values)
    return "".join("." if math.isnan(height) else BARS[round(height)] for height in heights)


Part = Table | str
"""A part of a page: a table, or a note."""


def _wrapped(text: str, width: int, style: str = "", indent: str = "") -> list[Line]:
    """Return a text as lines that fit the width, with all but the first indented."""
    from rich.console import Console
    from rich.text import Text

    console = Console(file=io.StringIO())
    lines: list[Line] = []
    for line in Text(printable(text)).wrap(console, max(width - len(indent), 2)):
        prefix = indent if lines else ""
        lines.append((prefix + line.plain.rstrip(), style))
    return lines


def _needed_widths(table: Table) -> list[int]:
    """Return the width that each column needs, if its heading is wrapped."""
    from rich.cells import cell_len

    widths = []
    for index, heading in enumerate(table.headings):
        cells = [printable(row[index]) for row in table.rows]
        widths.append(max(map(cell_len, [*heading.split(), *cells])))
    return widths


def _split_to_fit(table: Table, width: int) -> list[Table]:
    """Return the table in pieces that fit the width, each with the labels."""
    widths = _needed_widths(table)
    for_labels = sum(min(size, _NAME_WIDTH) + _GAP for size in widths[: table.labels])
    room = width - for_labels + _GAP  # no gap follows the last column
    pieces: list[list[int]] = [[]]
    for group in table.figure_groups():
        needed = sum(widths[index] + _GAP for index in pieces[-1] + group)
        if pieces[-1] and needed > room:
            pieces.append([])
        pieces[-1] += group
    return [table.with_columns([*range(table.labels), *piece]) for piece in pieces]


def _fitted_widths(table: Table, width: int) -> list[int]:
    """Return each column's width in a table that must fit the `width`."""
    from rich.cells import cell_len

    widths = _needed_widths(table)
    room = width - _GAP * (len(table.headings) - 1)
    # Spare room saves headings a second line, the shortest headings first.
    for index, heading in sorted(enumerate(table.headings), key=lambda pair: len(pair[1])):
        extra = cell_len(heading) - widths[index]
        if 0 < extra <= room - sum(widths):
            widths[index] += extra
    # Where room is lacking, the widest column gives way.
    while sum(widths) > room and max(widths) > 2:
        widest = widths.index(max(widths))
        widths[widest] = min(widths[widest] - 1, width)
    return widths


def _table_lines(table: Table, width: int) -> list[Line]:
    """Return a table as lines, under its title."""
    import rich.table
    from rich.console import Console
    from rich.text import Text

    widths = _fitted_widths(table, width)
    grid = rich.table.Table(box=None, padding=(0, _GAP // 2), pad_edge=False)
    for index, heading in enumerate(table.headings):
        side: Literal["left", "right"] = "left" if index < table.labels else "right"
        title = Text(printable(heading))
        grid.add_column(title, justify=side, overflow="fold", width=widths[index])
    for row in table.rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    out = io.StringIO()
    Console(file=out, width=width, color_system=None, force_jupyter=False).print(grid)
    lines = [(line.rstrip(), "") for line in out.getvalue().splitlines() if line.strip()]
    return [*_wrapped(table.title, width, "bold"), *lines]


def _fewest_rows(tables: Sequence[Table], width: int) -> list[int]:
    """Return how many rows each table keeps, however full the screen is."""
    fewest = [_FEWEST_ROWS] * len(tables)
    if tables:
        # The first table keeps a number of lines, which is fewer rows where long names wrap.
        sample = tables[0].cut(_FIRST_LINES)
        rows_with_headings = len(sample.rows) + 2
        lines_a_row = max(round(len(_table_lines(sample, width)) / rows_with_headings), 1)
        fewest[0] = max(_FIRST_LINES // lines_a_row, _FEWEST_ROWS)
    return fewest


def _tidied_parts(parts: Sequence[Part]) -> list[Part]:
    """Return the parts that say anything, with their tables tidied."""
    tidied = [part.tidied() if isinstance(part, Table) else part for part in parts]
    return [part for part in tidied if part]


def _has_interval(part: Part) -> bool:
    if isinstance(part, Table):
        return any("\xb1" in cell for row in part.rows for cell in row)
    return "\xb1" in part


def _printable_unless_markup(value: object) -> object:
    if isinstance(value, str) and not hasattr(value, "__html__"):
        return printable(value)
    return value


@dataclass(frozen=True)
class Page:
    """An answer: a `lead` in words, its tables and notes, its `next_steps` and its warnings.

    `more` holds what only `details` and the report show. `is_good` sets the colour of the lead, and
    `noise` explains any interval.
    """

    lead: str
    parts: Sequence[Part] = ()
    more: Sequence[Part] = ()
    warnings: Sequence[str] = ()
    is_good: bool = True
    noise: str = NOISE
    next_steps: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", _tidied_parts(self.parts))
        object.__setattr__(self, "more", _tidied_parts(self.more))

    def with_remarks(self, answer: Shown) -> Page:
        """Return the page with an answer's notes and steps, and no warning that the lead gives."""
        return replace(
            self,
            parts=[*self.parts, *answer.notes],
            warnings=beyond(self.lead, self.warnings),
            next_steps=answer.next_steps,
        )

    def noise_note(self, parts: Sequence[Part]) -> list[str]:
        """Return the note that explains intervals, if any of these parts shows one."""
        if self.noise and any(map(_has_interval, parts)):
            return [self.noise]
        return []

    def _laid_out(self, parts: Sequence[Part], width: int, hint: str = "") -> list[Line]:
        """Return the lines of the lead, these parts' tables, their notes and the warnings."""
        tables = [part for part in parts if isinstance(part, Table)]
        notes = [part for part in parts if isinstance(part, str)]
        footnote = " ".join([*self.noise_note(parts), hint]).strip()
        if footnote:
            notes.append(footnote)

        lines = _wrapped(self.lead, width, "bold green" if self.is_good else "bold red")
        for table in tables:
            lines += [_EMPTY_LINE, *_table_lines(table, width)]
        if notes:
            lines.append(_EMPTY_LINE)
        for note in notes:
            lines += _wrapped(note, width)
        if self.next_steps:
            lines += [_EMPTY_LINE, ("What to do next", "bold")]
        for number, step in enumerate(self.next_steps, 1):
            lines += _wrapped(f"{number}. {step}", width, indent="   ")
        if self.warnings and (self.next_steps or not notes):
            lines.append(_EMPTY_LINE)
        for warning in self.warnings:
            lines += _wrapped(f"Warning: {warning}", width, "yellow", indent="  ")
        return lines

    def _all_parts(self, width: int) -> Iterator[Part]:
        """Yield every part, with each table in pieces that fit the width."""
        for part in (*self.parts, *self.more):
            if isinstance(part, Table):
                yield from _split_to_fit(part, width)
            else:
                yield part

    def lines(self, details: bool = False, width: int = WIDTH, hint: str = "") -> list[Line]:
        """Return the page as lines: whole with `details`, and otherwise cut to a screen.

        `hint` says how to see whatever is left out.
        """
        if details:
            return self._laid_out(list(self._all_parts(width)), width)
        return self._screen(width, hint)

    def _screen(self, width: int, hint: str) -> list[Line]:
        """Return the lines cut to a screen, as far as can be. The last tables lose rows first."""
        whole = list(self._all_parts(width))
        tables = [_split_to_fit(part, width)[0] for part in self.parts if isinstance(part, Table)]
        notes = [part for part in self.parts if isinstance(part, str)]
        fewest = _fewest_rows(tables, width)
        allowed = [_SCREEN] * len(tables)
        while True:
            cut_tables = [table.cut(most) for table, most in zip(tables, allowed, strict=True)]
            parts: list[Part] = [*cut_tables, *notes]
            is_whole = len(parts) == len(whole) and all(part in whole for part in parts)
            lines = self._laid_out(parts, width, "" if is_whole else hint)
            excess = len(lines) - _SCREEN
            if excess <= 0:
                return lines
            sizes = [min(allowed[index], len(table.rows)) for index, table in enumerate(tables)]
            can_shrink = [index for index, size in enumerate(sizes) if size > fewest[index]]
            if not can_shrink:
                break
            # A row may take several lines, so only half of the excess is cut at a time.
            last = can_shrink[-1]
            allowed[last] = max(sizes[last] - max(excess // 2, 1), fewest[last])

        # A later table of which only a stump is left waits for the details.
        stumps = [index for index in range(1, len(tables)) if tables[index].is_over(allowed[index])]
        if not stumps:
            return lines
        kept = [part for index, part in enumerate(parts) if index not in stumps]
        return self._laid_out(kept, width, hint)

    def text(self, details: bool = False) -> str:
        """Return the page as plain text, for use from Python."""
        lines = self.lines(details, hint="summary(details=True) shows more.")
        return "\n".join(line for line, _ in lines)

    def html(self, template: str = "answer.html", **values: object) -> str:
        """Return the page as a fragment for a notebook, unless another template is named."""
        import jinja2

        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("polopt.report", "."),
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
            undefined=jinja2.StrictUndefined,
            finalize=_printable_unless_markup,
        )
        return environment.get_template(template).render(page=self, **values)
