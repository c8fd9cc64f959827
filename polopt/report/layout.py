"""The one layout of an answer, for a terminal, a notebook and the report.

A `Page` leads with the answer in words. Tables and notes follow, and warnings come last. By default
the text is cut to a screen; with `details` it is whole. Warnings are never cut.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from polopt.arrays.results import printable

WIDTH = 100
BARS = "\u2581\u2582\u2583\u2584\u2585\u2586\u2587\u2588"
_SCREEN = 36  # lines
# However full the screen is, the first table keeps this many lines, and any table these rows.
_FIRST_LINES = 24
_FEWEST_ROWS = 5
_NAME_WIDTH = 30  # that a column of words may claim before figures give way
_GAP = 2
_BLANKS = {"", "-", "0%"}
NOISE = "\xb1 is only the simulation's noise (95%), not the model's own error."

Line = tuple[str, str]
"""A line of text, and its style in a terminal."""


@dataclass(frozen=True)
class Table:
    """The first `labels` columns hold words, and the rest figures, the most useful first.

    Where not all rows fit, those of the highest `urgency` stay, or else the first.
    """

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    urgency: Sequence[float] = ()

    @classmethod
    def of(cls, title: str, columns: Mapping[str, Sequence[str]], **keys: Any) -> Table:
        """From its columns. Names with nothing beside them make no rows."""
        rows = list(zip(*columns.values(), strict=True)) if len(columns) > 1 else []
        return cls(title, list(columns), rows, **keys)

    def with_rows(self, kept: Sequence[int]) -> Table:
        urgency = [self.urgency[index] for index in kept if self.urgency]
        return replace(self, rows=[self.rows[index] for index in kept], urgency=urgency)

    def with_columns(self, kept: Sequence[int]) -> Table:
        rows = [[row[index] for index in kept] for row in self.rows]
        labels = sum(index < self.labels for index in kept)
        return replace(self, headings=[self.headings[i] for i in kept], rows=rows, labels=labels)

    def figures(self) -> list[list[int]]:
        """The columns of figures, in groups. Neighbours whose headings begin with the same word,
        as "loss now" and "loss advised" do, stand or fall together."""
        groups: list[list[int]] = []
        words = [heading.partition(" ")[0] for heading in self.headings]
        for index in range(self.labels, len(words)):
            if not groups or words[index] != words[index - 1]:
                groups.append([])
            groups[-1].append(index)
        return groups

    def tidied(self) -> Table | None:
        """Without the rows and columns that say nothing; None if nothing is left."""
        cells = (set(row[self.labels :]) for row in self.rows)
        table = self.with_rows(
            [n for n, row in enumerate(cells) if "-" not in row or row - _BLANKS]
        )

        def says(group: list[int]) -> bool:
            return any(row[index] not in _BLANKS for row in table.rows for index in group)

        labels = [index for index in range(self.labels) if says([index])]
        figures = [index for group in self.figures() if says(group) for index in group]
        is_telling = figures if self.figures() else labels
        return table.with_columns(labels + figures) if is_telling else None

    def _merged(self) -> Table:
        """With one row for three or more neighbours that have the same figures. Only a table that
        has an `urgency` is in an order in which "first to last" names those between."""
        if not self.urgency or self.labels != 1:
            return self
        rows: list[Sequence[str]] = []
        for figures, run in groupby(self.rows, lambda row: row[1:]):
            alike = list(run)
            rows += [[f"{alike[0][0]} to {alike[-1][0]}", *figures]] if len(alike) > 2 else alike
        return replace(self, rows=rows, urgency=()) if len(rows) < len(self.rows) else self

    def is_over(self, most: int) -> bool:
        """Whether it has too many rows. One more takes no more room than saying so would."""
        return len(self._merged().rows) > most + 1

    def cut(self, most: int) -> Table:
        if not self.is_over(most):
            return self._merged()
        urgency = [-math.inf if math.isnan(each) else each for each in self.urgency]
        ranked = sorted(range(len(self.rows)), key=lambda i: -urgency[i] if urgency else i)
        more = [f"and {len(self.rows) - most:,} more", *[""] * (len(self.headings) - 1)]
        return replace(self, rows=[*(self.rows[i] for i in sorted(ranked[:most])), more])


Part = Table | str


def _wrapped(text: str, width: int, style: str = "", indent: str = "") -> list[Line]:
    from rich.console import Console
    from rich.text import Text

    lines = Text(printable(text)).wrap(Console(file=io.StringIO()), max(width - len(indent), 2))
    return [(indent * bool(n) + line.plain.rstrip(), style) for n, line in enumerate(lines)]


def _widths(table: Table) -> list[int]:
    """What each column needs, if its heading is wrapped."""
    from rich.cells import cell_len

    return [
        max(map(cell_len, [*heading.split(), *(printable(row[index]) for row in table.rows)]))
        for index, heading in enumerate(table.headings)
    ]


def _side_by_side(table: Table, width: int) -> list[Table]:
    """The table in pieces that fit the width, each with the labels."""
    widths = _widths(table)
    room = width - sum(min(each, _NAME_WIDTH) + _GAP for each in widths[: table.labels]) + _GAP
    pieces: list[list[int]] = [[]]
    for group in table.figures():
        if pieces[-1] and sum(widths[index] + _GAP for index in pieces[-1] + group) > room:
            pieces.append([])
        pieces[-1] += group
    return [table.with_columns([*range(table.labels), *piece]) for piece in pieces]


def _table_lines(table: Table, width: int) -> list[Line]:
    import rich.table
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    widths = _widths(table)
    room = width - _GAP * (len(table.headings) - 1)
    for index, heading in sorted(enumerate(table.headings), key=lambda each: len(each[1])):
        if 0 < (extra := cell_len(heading) - widths[index]) <= room - sum(widths):
            widths[index] += extra  # so the heading needs no second line
    while sum(widths) > room and max(widths) > 2:
        longest = widths.index(max(widths))
        widths[longest] -= max(1, widths[longest] - width)
    grid = rich.table.Table(box=None, padding=(0, _GAP // 2), pad_edge=False)
    for index, (heading, size) in enumerate(zip(table.headings, widths, strict=True)):
        side: Any = "left" if index < table.labels else "right"
        grid.add_column(Text(printable(heading)), justify=side, overflow="fold", width=size)
    for row in table.rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    out = io.StringIO()
    Console(file=out, width=width, color_system=None, force_jupyter=False).print(grid)
    lines = [(line.rstrip(), "") for line in out.getvalue().splitlines() if line.strip()]
    return [*_wrapped(table.title, width, "bold"), *lines]


def _rows_kept(first: Table, width: int) -> int:
    """Fewer where long names wrap."""
    sample = first.cut(_FIRST_LINES)
    lines_a_row = max(round(len(_table_lines(sample, width)) / (len(sample.rows) + 2)), 1)
    return max(_FIRST_LINES // lines_a_row, _FEWEST_ROWS)


@dataclass(frozen=True)
class Page:
    """`more` holds what only `details` and the report show. `noise` explains any interval."""

    lead: str
    parts: Sequence[Part] = ()
    more: Sequence[Part] = ()
    warnings: Sequence[str] = ()
    is_good: bool = True
    noise: str = NOISE

    def __post_init__(self) -> None:
        for name in ("parts", "more"):
            parts = (p.tidied() if isinstance(p, Table) else p for p in getattr(self, name))
            object.__setattr__(self, name, list(filter(None, parts)))

    def noise_note(self, parts: Sequence[Part]) -> list[str]:
        rows = (
            row for part in parts for row in (part.rows if isinstance(part, Table) else [[part]])
        )
        return [self.noise] if self.noise and any("\xb1" in "".join(row) for row in rows) else []

    def _laid_out(self, parts: Sequence[Part], width: int, hint: str = "") -> list[Line]:
        lines = _wrapped(self.lead, width, "bold green" if self.is_good else "bold red")
        tables = [part for part in parts if isinstance(part, Table)]
        last = " ".join([*self.noise_note(parts), hint]).strip()
        notes = [part for part in parts if isinstance(part, str)] + [last] * bool(last)
        for table in tables:
            lines += [("", ""), *_table_lines(table, width)]
        lines += [("", "")] * bool(notes or self.warnings)
        lines += [line for note in notes for line in _wrapped(note, width)]
        for warning in self.warnings:
            lines += _wrapped(f"Warning: {warning}", width, "yellow", "  ")
        return lines

    def _whole(self, width: int) -> Iterator[Part]:
        for part in (*self.parts, *self.more):
            yield from _side_by_side(part, width) if isinstance(part, Table) else [part]

    def lines(self, details: bool = False, width: int = WIDTH, hint: str = "") -> list[Line]:
        """Where the screen is full, the last tables give up rows first. `hint` says how to see
        whatever is left out."""
        whole = list(self._whole(width))
        if details:
            return self._laid_out(whole, width)
        tables = [_side_by_side(p, width)[0] for p in self.parts if isinstance(p, Table)]
        notes = [p for p in self.parts if isinstance(p, str)]
        rows = [_SCREEN] * len(tables)
        least = [_FEWEST_ROWS if n else _rows_kept(each, width) for n, each in enumerate(tables)]
        while True:
            parts: list[Part] = [*map(Table.cut, tables, rows), *notes]
            is_whole = len(parts) == len(whole) and all(part in whole for part in parts)
            lines = self._laid_out(parts, width, "" if is_whole else hint)
            sizes = [min(most, len(table.rows)) for table, most in zip(tables, rows, strict=True)]
            long = [index for index, size in enumerate(sizes) if size > least[index]]
            if len(lines) <= _SCREEN:
                return lines
            if not long:  # a later table of which only a stump is left waits for the details
                stumps = [n for n, table in enumerate(tables) if n and table.is_over(rows[n])]
                kept = [part for index, part in enumerate(parts) if index not in stumps]
                return self._laid_out(kept, width, hint) if stumps else lines
            fewer = sizes[long[-1]] - max((len(lines) - _SCREEN) // 2, 1)
            rows[long[-1]] = max(fewer, least[long[-1]])

    def text(self, details: bool = False) -> str:
        lines = self.lines(details, hint="summary(details=True) shows more.")
        return "\n".join(line for line, _ in lines)

    def html(self, template: str = "answer.html", **values: object) -> str:
        """A fragment for a notebook, unless another template is named."""
        import jinja2

        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("polopt.report", "."),
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
            undefined=jinja2.StrictUndefined,
            finalize=lambda value: printable(value) if type(value) is str else value,
        )
        return environment.get_template(template).render(page=self, **values)
