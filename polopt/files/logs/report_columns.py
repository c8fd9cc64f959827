"""Which column of an interval report is which, and whether a table is such a report at all."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from polopt.files.contents import Certainty, FileStart
from polopt.files.logs.periods import holds_clock_times
from polopt.files.measured.columns import Column, named_column
from polopt.files.tables import vocabulary
from polopt.files.tables.answers import Answers
from polopt.files.tables.reading import frame_table, read_table
from polopt.files.tables.separators import LINES_WITH_HEADINGS
from polopt.files.tables.table import InputTable
from polopt.files.tables.vocabulary import REPORT_WORDS, as_key
from polopt.runtime.errors import ModelError, listed, located, unknown

if TYPE_CHECKING:
    import pandas as pd

ROLES = ("count", "answered", "abandoned", "service", "wrap_up", "hold", "wait", "servers", "queue")

_ROWS_JUDGED = 200
_LARGEST_COUNT = 1e8  # larger numbers are stamps
_ROUND_TIME = re.compile(r"(?<![\d:])\d\d?:(00|15|30|45)(:00)?(?![\d:])")

Words = set[str]


def words_of(text: str) -> Words:
    """Return all the words of a heading, those in brackets too, and `%` or `<` if it has them."""
    return set(re.findall(r"[^\W\d_]+|[%<>]", as_key(text)))


def _has(words: Words, *lists: str) -> bool:
    """Return whether a heading has a word of each of these lists of `REPORT_WORDS`."""
    return all(words & REPORT_WORDS[name] for name in lists)


def _is_count(words: Words) -> bool:
    return not (_has(words, "not a count") or _has(words, "mean") or _has(words, "time"))


def _is_plain_count(words: Words) -> bool:
    others = ("answered", "abandoned", "servers", "wait")
    return _is_count(words) and not any(_has(words, name) for name in others)


def _is_time_of(words: Words, what: str) -> bool:
    """Return whether a heading gives a time of this kind for each customer, or their total."""
    if _has(words, "not a time") or (what != "wait" and _has(words, "wait")):
        return False
    return _has(words, what) and not _has(words, "abandoned") and not _is_count_of_them(words)


def _is_count_of_them(words: Words) -> bool:
    """Return whether a heading such as `Calls handled` counts customers, and times nothing."""
    return _is_count(words) and (_has(words, "customers") or _has(words, "answered"))


def is_total(text: str) -> bool:
    """Return whether a heading says that its times are the sum for an interval, and no mean."""
    words = words_of(text)
    return _has(words, "total") and not _has(words, "mean")


# For each role, the signs of its heading. The first that any column shows decides.
_SIGNS: dict[str, tuple[Callable[[Words], bool], ...]] = {
    "count": (
        lambda words: _is_plain_count(words) and _has(words, "offered"),
        lambda words: _is_plain_count(words) and _has(words, "customers") and "acd" not in words,
    ),
    "answered": (lambda words: _is_count(words) and _has(words, "answered") and len(words) < 4,),
    "abandoned": (lambda words: _is_count(words) and _has(words, "abandoned"),),
    "service": (
        lambda words: _is_time_of(words, "handling") and _has(words, "mean"),
        lambda words: _is_time_of(words, "talk") and _has(words, "mean"),
        lambda words: _is_time_of(words, "handling"),
        lambda words: _is_time_of(words, "talk"),
    ),
    "wrap_up": (lambda words: _is_time_of(words, "wrap_up") and _has(words, "mean"),),
    "hold": (lambda words: _is_time_of(words, "hold") and _has(words, "mean"),),
    "wait": (lambda words: _is_time_of(words, "wait") and _has(words, "mean"),),
    "servers": (
        lambda words: (
            _has(words, "servers") and not _has(words, "not servers") and not _has(words, "time")
        ),
    ),
    "queue": (lambda words: _has(words, "queue") and not words & vocabulary.DAY_WORDS,),
}


def _fits(role: str, column: Column) -> bool:
    """Return whether a column's cells are of the kind that a role takes."""
    if role == "queue":
        words = words_of(column.heading.text)
        is_figure = _has(words, "time") or _has(words, "mean") or _has(words, "offered")
        return not column.holds_values or not (is_figure or _has(words, "customers"))
    if role in ("service", "wrap_up", "hold", "wait"):
        return column.holds_values and not column.has_dates
    numbers = column.first_numbers
    is_number = column.holds_values and not (column.has_dates or column.has_clocks)
    return is_number and bool((numbers < _LARGEST_COUNT).all())


def _candidates(role: str, columns: Sequence[Column]) -> list[Column]:
    """Return the columns with the surest sign of a role, those with the fewest words first."""
    for sign in _SIGNS[role]:
        signed = [column for column in columns if sign(words_of(column.heading.text))]
        fitting = [column for column in signed if _fits(role, column)]
        if fitting:
            return sorted(fitting, key=lambda column: len(words_of(column.heading.text)))
    return []


def _named_columns(columns: Sequence[Column], named: Mapping[str, object]) -> dict[str, Column]:
    """Return the column that the user names for each role. A role named "none" gets no column."""
    roles = {}
    for role, name in named.items():
        if role not in ROLES:
            raise ModelError(unknown("role of a report's column,", role, ROLES))
        if name not in (None, "", "none"):
            with located(f"the column of {role}"):
                roles[role] = named_column(columns, name if isinstance(name, int) else str(name))
    return roles


def find_report_roles(columns: Sequence[Column], named: Mapping[str, object]) -> dict[str, Column]:
    """Return the column of each role that a report has. `named` has those that the user gives."""
    roles = _named_columns(columns, named)
    for role in ROLES:
        if role in named:
            continue
        candidates = _candidates(role, [other for other in columns if other not in roles.values()])
        if role in ("count", "service") and len(candidates) > 1:
            labels = [column.label for column in candidates]
            raise ModelError(
                f"{listed(labels)} could each be the {role}; say which: "
                f'--columns "{role}={labels[0]}"'
            )
        if candidates:
            roles[role] = candidates[0]
    if "service" not in roles or not roles.keys() & {"count", "answered"}:
        labels = [column.label for column in columns]
        raise ModelError(
            "a report needs a count and a mean service for each interval; say which, by heading or "
            f'number: --columns "count=HEADING,service=HEADING". The columns are '
            f"{listed(labels, 20)}"
        )
    # Work after a call, and its time on hold, are part of a handling time already.
    if not _has(words_of(roles["service"].heading.text), "talk"):
        for role in {"wrap_up", "hold"} - named.keys():
            roles.pop(role, None)
    return roles


def _says_when(column: Column) -> bool:
    """Return whether a column holds dates, times of day, hours or Unix times."""
    subject = words_of(column.heading.text) - {"of", "day", "start"}
    is_headed = len(subject) == 1 and subject <= vocabulary.HOUR_WORDS | {"interval"}
    return column.has_dates or holds_clock_times(column) or is_headed or bool(column.epoch_unit)


def _is_report(table: InputTable) -> bool:
    """Return whether a table counts customers and times their service, for whole intervals."""
    columns = [Column(table, place) for place in range(len(table.headings))]
    counts = _candidates("count", columns) or _candidates("answered", columns)
    services = _candidates("service", [column for column in columns if column not in counts])
    if not (counts and services):
        return False
    others = [column for column in columns if column not in (counts[0], services[0])]
    times = [column for column in others if _says_when(column)]
    if not times or counts[0].first_numbers.max(initial=0) <= 1:
        return False  # a sheet of queues, or a log whose rows each count one
    words = words_of(services[0].heading.text)
    if _has(words, "mean") or _has(words, "total"):
        return True
    # With no word for a mean, it is a report only if its rows are headed or timed as intervals.
    has_interval = any(_has(words_of(column.heading.text), "interval") for column in times)
    return has_interval or all(map(_ROUND_TIME.search, times[-1].cells.tolist()))


def _may_head_a_report(line: str) -> bool:
    words = words_of(line)
    counts = any(_has(words, name) for name in ("offered", "customers", "answered"))
    return counts and (_has(words, "handling") or _has(words, "talk"))


def recognise(start: FileStart) -> Certainty:
    """Say whether a file is an interval report, by its headings and its first rows."""
    if start.is_binary:
        return Certainty.NONE
    # Most text needs no closer look. A workbook has no text to go by.
    top = " ".join(start.text.split("\n")[:LINES_WITH_HEADINGS])
    if top and not _may_head_a_report(top):
        return Certainty.NONE
    try:
        table = read_table(start.path, [], Answers(), most_rows=_ROWS_JUDGED)
    except ModelError:  # another importer will say what is wrong
        return Certainty.NONE
    return Certainty.LIKELY if _is_report(table) else Certainty.NONE


def is_report_frame(frame: pd.DataFrame) -> bool:
    """Return whether a DataFrame is an interval report."""
    headings = " ".join(map(str, frame.columns))
    return _may_head_a_report(headings) and _is_report(frame_table(frame.head(_ROWS_JUDGED)))
