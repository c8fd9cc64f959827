"""Which roles a column of a log could have, to judge by its heading and its kind of cells."""

from __future__ import annotations

import re
from collections.abc import Sequence

from polopt.files.logs.evidence import clock_of
from polopt.files.logs.options import LABELS
from polopt.files.measured.columns import Column
from polopt.files.tables import vocabulary
from polopt.files.tables.table import spread
from polopt.files.tables.units import stated_unit
from polopt.files.tables.vocabulary import LOG_WORDS
from polopt.system.logs import DURATIONS, STAMPS

_LONGEST_DAY = len("31 Jan 2024")
_RUN_ON_TIME = re.compile(r"(\w+?)(?:datetime|timestamp|time|date|at)")
# This order settles headings such as `wait duration`, `service start` and `agent group`.
_PRECEDENCE = ("wait", "end", "start", "arrival", "service", "queue", "server", "outcome")


def _is_run_on(role: str, column: Column) -> bool:
    """Return whether a heading is a role's word and `time` in one, as `starttime` is."""
    run_on = [_RUN_ON_TIME.fullmatch(word) for word in column.heading.words]
    # `queuedtime` may be either, and is told by its cells.
    is_of_kind = role in (STAMPS if column.is_stamps or column.epoch_unit else DURATIONS)
    return is_of_kind and any(word and word[1] in LOG_WORDS[role] for word in run_on)


def _is_headed_as_time(column: Column) -> bool:
    return bool(column.heading.unit) or column.heading.has_any(vocabulary.TIME_WORDS)


def _could_be_duration(column: Column) -> bool:
    """Return whether nothing in a column's heading or cells rules out a length of time."""
    heading = column.heading
    if column.has_dates or heading.has_any(vocabulary.MOMENT_WORDS):
        return False
    # `queue time` and `queue wait` are durations, but `queue` alone names a class.
    says_wait = heading.has_any(LOG_WORDS["wait"] - {vocabulary.QUEUE})
    return _is_headed_as_time(column) or says_wait or not heading.has_any(LOG_WORDS["queue"])


def _could_be_stamp(column: Column) -> bool:
    """Return whether a column's heading or cells allow it to hold instants."""
    words = column.heading.words
    if vocabulary.DURATION in words:
        return False
    is_clock = column.has_dates or column.has_clocks or column.is_ordered
    return is_clock or _is_headed_as_time(column) or len(words) == 1


def _could_be(role: str, column: Column) -> bool:
    """Return whether a column is of the right kind for a role: a label, a duration or a stamp."""
    if column.heading.has_any(vocabulary.FIGURE_WORDS) or not column.present.any():
        return False
    if role in LABELS:
        is_time = _is_headed_as_time(column) or column.has_dates
        return not (is_time and column.holds_values)
    if not column.holds_values or column.heading.has_any(vocabulary.IDENTIFIER_WORDS):
        return False
    if role in DURATIONS:
        return _could_be_duration(column)
    return _could_be_stamp(column)


def role_by_words(column: Column) -> str | None:
    """Return the first role that a word of the heading names and that the column could have."""
    heading = column.heading
    roles = list(_PRECEDENCE)
    if column.is_stamps and heading.has_any(LOG_WORDS["arrival"]):
        roles.remove("wait")  # stamps under `queued` are arrivals
    elif not column.is_stamps and heading.has_any(LOG_WORDS["service"]):
        roles.insert(1, "service")  # and durations under `request duration` are services
    for role in roles:
        if heading.has_any(LOG_WORDS[role]) and _could_be(role, column):
            return role
    return None


def _likeliest_stamps(columns: list[Column]) -> list[Column]:
    """Narrow down several columns that are headed as the same stamp."""
    clocks = [column for column in columns if column.has_dates or column.is_ordered]
    clocks = clocks or list(columns)
    if all(map(is_days, clocks)):
        clocks += [column for column in columns if is_time_of_day(column) and column not in clocks]
    # A column of days only goes with one of times of day.
    not_days = [column for column in clocks if not column.heading.has_any(vocabulary.DAY_WORDS)]
    return not_days or clocks


def _seems_a_service(column: Column) -> bool:
    return hints_at("service", column) and clock_of(column) == "numbers"


def candidates_for(role: str, free: Sequence[Column]) -> list[Column]:
    """Return the columns that show the surest sign of a role that any column shows.

    The role's own name is the surest sign, then one of its words, then a vague one, and then a
    word that runs on into `time`. Last, any dates may be the arrivals.
    """
    fitting = [column for column in free if _could_be(role, column)]
    unclaimed = [column for column in fitting if role_by_words(column) is None]
    vague_words = vocabulary.VAGUE_LOG_WORDS.get(role, frozenset())

    by_name = [column for column in fitting if column.heading.stem == role]
    by_word = [column for column in fitting if role_by_words(column) == role]
    by_vague_word = [column for column in unclaimed if column.heading.has_any(vague_words)]
    if role == "arrival":  # a `response time` is none, even where it grows from row to row
        by_vague_word = [column for column in by_vague_word if not _seems_a_service(column)]
    by_run_on_word = [column for column in unclaimed if _is_run_on(role, column)]
    candidates = by_name or by_word or by_vague_word or by_run_on_word
    if not candidates and role == "arrival":
        candidates = [column for column in unclaimed if column.has_dates]
    if role in STAMPS and len(candidates) > 1:
        return _likeliest_stamps(candidates)
    return candidates


def is_days(column: Column) -> bool:
    """Return whether a column holds dates with no time of day."""
    cells = (cell.removesuffix(" 00:00:00") for cell in spread(column.cells))
    has_clock = any(":" in cell or len(cell) > _LONGEST_DAY for cell in cells)
    return column.has_dates and not has_clock


def is_time_of_day(column: Column) -> bool:
    """Return whether a column holds clocks, under a heading that names no duration."""
    return column.has_clocks and column.is_time_of_day and role_by_words(column) not in DURATIONS


def is_plainly_duration(column: Column) -> bool:
    """Return whether more than one vague word makes a service of a column, as `run id` lacks."""
    heading = column.heading
    has_units = column.has_clocks or bool(stated_unit(column.first_value))
    says_length = _is_headed_as_time(column) or heading.has_any(vocabulary.LENGTH_OF_TIME_WORDS)
    return has_units or says_length or heading.words <= LOG_WORDS["service"]


def hints_at(role: str, column: Column) -> bool:
    """Return whether a heading has a word that makes a role worth proposing, and no more."""
    return column.heading.has_any(vocabulary.HINTING_LOG_WORDS[role])


def loose_stamps(free: Sequence[Column]) -> list[Column]:
    """Return the columns that are stamps by their cells, whatever they are called."""
    stamps = []
    for column in free:
        if not column.holds_values or column.heading.has_any(vocabulary.IDENTIFIER_WORDS):
            continue
        is_duration = role_by_words(column) in DURATIONS or is_identifier(column)
        is_clock = clock_of(column) != "numbers" or (
            _is_headed_as_time(column) and column.is_ordered
        )
        if is_clock and not is_days(column) and not is_duration:
            stamps.append(column)
    return stamps


def loose_durations(role: str, free: Sequence[Column]) -> list[Column]:
    """Return the columns of durations whose headings only hint at a role."""
    hinted = [column for column in free if hints_at(role, column) and _could_be(role, column)]
    return [column for column in hinted if not column.epoch_unit and not column.is_ordered]


def unread_times(free: Sequence[Column]) -> list[Column]:
    """Return the columns that are headed as times and have digits, which are no time to polopt."""
    words = frozenset().union(*(LOG_WORDS[role] for role in (*STAMPS, *DURATIONS)))
    unread = [column for column in free if not column.holds_values and not is_identifier(column)]
    return [
        column
        for column in unread
        if column.heading.has_any(words | vocabulary.TIME_WORDS)
        and re.search(r"\d\d", "".join(column.cells[column.present][:1]))
    ]


def is_identifier(column: Column) -> bool:
    """Return whether a column is headed as the name or number of something, such as `JobID`."""
    heading = column.heading
    is_headed_so = heading.has_any(vocabulary.ROW_NAME_WORDS) or re.search(
        vocabulary.RUN_ON_IDENTIFIER, heading.stem
    )
    return bool(is_headed_so) and not column.has_dates


def width_column(free: Sequence[Column]) -> Column | None:
    """Return the column of the servers that each job holds, if some job holds several."""
    for pattern in vocabulary.WIDTH_STEMS:
        for column in free:
            field = column.heading.text.rsplit(".")[-1]
            is_headed_so = re.fullmatch(pattern, re.sub(r"[\W_]", "", field.lower()))
            if is_headed_so and column.is_whole and column.first_numbers.max() > 1:
                return column
    return None
