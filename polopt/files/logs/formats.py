"""Logs in forms that polopt does not read, each named as what it is."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from polopt.files.contents import start_of
from polopt.files.logs.headings import loose_stamps
from polopt.files.measured.columns import Column
from polopt.files.tables import vocabulary
from polopt.runtime.errors import ModelError, listed

_RECIPE = (
    "polopt reads a table with a row for each customer, and the manual shows how to make one with "
    'pandas, under "A row for each event, and other formats" in docs/import-a-log.md'
)
_SIGNATURES = {
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"SQLite format 3": "an SQLite database",
}
_OPENINGS = {
    r"(<\?xml|<!--|<log\b)(?=.*<log\b|.*<trace\b)": "an XES log, with an entry for each event",
    r"<(!doctype[ ])?html": "a web page",
    r"<\?xml|<\w+[^<>]*>\s*<\w": "XML",
}
_LFS_POINTER = b"version https://git-lfs."
_PAIRS = re.compile(r"^[^,;|\t]*?(\b[\w.]+=[^\s=]*[ ]+){3}")
_CHARACTERS_JUDGED = 4000
_ROWS_JUDGED = 2000
_MOST_EVENTS = 40  # kinds of event
_ROWS_OF_A_CUSTOMER = 1.3  # on average, at least, since some have only one event so far
_OPENING_EVENT = re.compile(r"arriv|enter|queue|submit|creat|open|schedul|start|begin|connect")
_CLOSING_EVENT = re.compile(
    r"complet|finish|(?<![a-z])end|exit|clos|depart|done|abandon|stop|resolv"
)


def check_format(path: Path) -> None:
    """Refuse a file that is no table by its start, and say what it is."""
    start = start_of(path)
    if start.octets.startswith(_LFS_POINTER):
        raise ModelError("this is only Git LFS's pointer to the file; fetch it with `git lfs pull`")
    for signature, name in _SIGNATURES.items():
        if start.octets.startswith(signature):
            raise ModelError(f"this is {name}; {_RECIPE}")
    text = start.text.lstrip("\ufeff \t\n")[:_CHARACTERS_JUDGED]
    for opening, name in _OPENINGS.items():
        if re.match(opening, text, re.IGNORECASE | re.DOTALL):
            raise ModelError(f"this is {name}; {_RECIPE}")
    lines = text.splitlines()[:-1]  # the last may be cut off
    if len(lines) > 1 and all(map(_PAIRS.search, lines)):
        raise ModelError(f"this is a text with key=value pairs in each line; {_RECIPE}")


def _names_events(column: Column, *, has_one_stamp: bool) -> bool:
    """Return whether a column says what happened: by its heading, or by values that open and close.

    Beside several stamps, such values are rather the states in which customers were last seen.
    """
    values = set(column.cells[:_ROWS_JUDGED])
    if len(values) > _MOST_EVENTS or column.holds_values:
        return False
    if column.heading.has_any(vocabulary.TRANSITION_WORDS):
        return True
    closing = {value for value in values if _CLOSING_EVENT.search(value.lower())}
    opening = {value for value in values if _OPENING_EVENT.search(value.lower())} - closing
    is_headed_so = column.heading.has_any(vocabulary.HAPPENING_WORDS)
    return has_one_stamp and bool(is_headed_so or (opening and closing))


def _groups_events(customers: Column, events: Column) -> bool:
    """Return whether each of a column's values has several rows, mostly of different events."""
    names = customers.cells[:_ROWS_JUDGED].tolist()
    customer_count = len(set(names))
    pair_count = len(set(zip(names, events.cells[:_ROWS_JUDGED].tolist(), strict=True)))
    if events.heading.has_any(vocabulary.TRANSITION_WORDS):
        return len(names) >= _ROWS_OF_A_CUSTOMER * customer_count
    return pair_count >= _ROWS_OF_A_CUSTOMER * customer_count and 2 * pair_count > len(names)


def check_not_events(columns: Sequence[Column]) -> None:
    """Refuse a table that has a row for each event. Ask only of one that is no log as it is."""
    stamps = loose_stamps(columns)
    for column in columns:
        if not _names_events(column, has_one_stamp=len(stamps) < 2):
            continue
        others = [other for other in columns if other is not column and other not in stamps]
        if any(_groups_events(other, column) for other in others):
            events = list(dict.fromkeys(column.cells[:_ROWS_JUDGED]))
            raise ModelError(
                f"it has a row for each event, as column {column.label!r} shows with "
                f"{listed(events, most=4)}; {_RECIPE}"
            )
