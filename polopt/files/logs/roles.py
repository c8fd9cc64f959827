"""Which column of a log is which. A role goes to a column only if no other could have it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from polopt.files.measured.columns import Column, named_column
from polopt.files.tables import vocabulary
from polopt.files.tables.vocabulary import LOG_WORDS
from polopt.runtime.errors import ModelError, listed, located, unknown
from polopt.system.logs import DURATIONS, STAMPS, has_services

LABELS = ("queue", "server", "outcome")
ROLES = (*STAMPS, *DURATIONS, *LABELS)

Roles = dict[str, Column]
"""The column of each role that a log has."""
Named = Mapping[str, str | int | None]
"""The heading or number that the user gives for some roles. An empty one says there is none."""

# A stamp is needed only in place of a duration that the log does not give, and the other way round.
_DURATION_UNTIL = {"start": "wait", "end": "service"}
_STAMP_AFTER = {duration: stamp for stamp, duration in _DURATION_UNTIL.items()}
# This order settles headings such as `wait duration`, `service start` and `agent group`.
_PRECEDENCE = ("wait", "end", "start", "arrival", "service", "queue", "server", "outcome")


def _parse_pairs(text: str) -> dict[str, str]:
    """Return the heading of each role in a text such as `arrival=Opened,service=4`."""
    pairs: list[list[str]] = []
    for part in text.split(","):
        if "=" in part or not pairs:
            pairs.append(part.split("=", 1))
        else:  # a comma inside a heading
            pairs[-1][-1] += f",{part}"
    if any(len(pair) < 2 for pair in pairs):
        raise ModelError(f"columns are named as arrival=HEADING,service=4, got {text!r:.80}")
    headings = {role.strip().lower(): name.strip() for role, name in pairs}
    if len(headings) < len(pairs):
        raise ModelError("the columns name one role twice")
    return headings


def parsed_columns(columns: object) -> Named:
    """Check the columns that a user names, in a mapping or as `arrival=Opened,service=4`."""
    if isinstance(columns, str):
        columns = _parse_pairs(columns)
    if not isinstance(columns, Mapping):
        raise ModelError(f"columns must give a heading or a number for each role, got {columns!r}")
    for role, name in columns.items():
        if role not in ROLES:
            raise ModelError(unknown("role of a column,", role, ROLES))
        if isinstance(name, bool) or not isinstance(name, str | int | None):
            raise ModelError(f"the column of {role} is a heading or a number, got {name!r}")
    return columns


def _is_headed_as_time(column: Column) -> bool:
    return bool(column.heading.unit) or column.heading.has_any(vocabulary.TIME_WORDS)


def _could_be_duration(column: Column) -> bool:
    heading = column.heading
    if column.has_dates or heading.has_any(vocabulary.MOMENT_WORDS):
        return False
    # `queue time` and `queue wait` are durations, but `queue` alone names a class.
    says_wait = heading.has_any(LOG_WORDS["wait"] - {vocabulary.QUEUE})
    return _is_headed_as_time(column) or says_wait or not heading.has_any(LOG_WORDS["queue"])


def _could_be_stamp(column: Column) -> bool:
    words = column.heading.words
    if vocabulary.DURATION in words:
        return False
    is_clock = column.has_dates or column.has_clocks or column.is_ordered
    return is_clock or _is_headed_as_time(column) or len(words) == 1


def _could_be(role: str, column: Column) -> bool:
    """Return whether a column is of the right kind for a role: a label, a duration or a stamp."""
    if column.heading.has_any(vocabulary.FIGURE_WORDS):
        return False
    if role in LABELS:
        is_time = _is_headed_as_time(column) or column.has_dates
        return not (is_time and column.holds_values)
    if not column.holds_values or column.heading.has_any(vocabulary.IDENTIFIER_WORDS):
        return False
    if role in DURATIONS:
        return _could_be_duration(column)
    return _could_be_stamp(column)


def _role_by_words(column: Column) -> str | None:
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
    clocks = [column for column in columns if column.has_dates or column.is_ordered] or columns
    # A column of days only goes with one of times of day.
    not_days = [column for column in clocks if not column.heading.has_any(vocabulary.DAY_WORDS)]
    return not_days or clocks


def _candidates(role: str, free: Sequence[Column]) -> list[Column]:
    """Return the columns that show the surest sign of a role that any column shows.

    The role's own name is the surest sign, then one of its words, and then a vague one. Last, any
    dates may be the arrivals.
    """
    fitting = [column for column in free if _could_be(role, column)]
    unclaimed = [column for column in fitting if _role_by_words(column) is None]
    vague_words = vocabulary.VAGUE_LOG_WORDS.get(role, frozenset())

    by_name = [column for column in fitting if column.heading.stem == role]
    by_word = [column for column in fitting if _role_by_words(column) == role]
    by_vague_word = [column for column in unclaimed if column.heading.has_any(vague_words)]
    candidates = by_name or by_word or by_vague_word
    if not candidates and role == "arrival":
        candidates = [column for column in unclaimed if column.has_dates]
    if role in STAMPS and len(candidates) > 1:
        return _likeliest_stamps(candidates)
    return candidates


def _question(problem: str, answer: str, columns: Sequence[Column], in_file: str) -> ModelError:
    """Return an error that shows how to give an `answer`, as a flag or in a model file."""
    how = f'--columns "{answer}"'
    if in_file:
        how = f'log = {{ file = "{in_file}", columns = "{answer}" }}'
    labels = listed([column.label for column in columns], most=20)
    return ModelError(
        f"{problem}; say which, by heading or number: {how}. The columns are {labels}"
    )


def _named_roles(columns: Sequence[Column], named: Named) -> Roles:
    """Return the columns to which the user gave roles."""
    roles: Roles = {}
    for role, name in named.items():
        if name not in (None, "", "none"):
            with located(f"the column of {role}"):
                roles[role] = named_column(columns, name or "")
    if len({column.place for column in roles.values()}) < len(roles):
        raise ModelError("the columns give one of them two roles")
    return roles


def _check_complete(roles: Roles, columns: Sequence[Column], in_file: str) -> None:
    """Ask for the arrivals and the services, without which there is nothing to replay."""
    lacking = []
    if "arrival" not in roles:
        lacking.append("arrival")
    if not has_services(roles):
        lacking.append("service")
    if lacking:
        problem = f"no column is clearly the {' or the '.join(lacking)}"
        answer = ",".join(f"{role}=HEADING" for role in lacking)
        raise _question(problem, answer, columns, in_file)


def find_roles(columns: Sequence[Column], named: Named, in_file: str = "") -> Roles:
    """Return the column of each role that the log has.

    `in_file` is the log's name in a model file, if it has one, and changes how questions are put.
    """
    roles = _named_roles(columns, named)
    for role in ("arrival", *DURATIONS, "start", "end", *LABELS):
        if role in named or _STAMP_AFTER.get(role) in roles:
            continue
        taken = {column.place for column in roles.values()}
        candidates = _candidates(role, [column for column in columns if column.place not in taken])
        is_dispensable = role == "outcome" or _DURATION_UNTIL.get(role) in roles
        if len(candidates) == 1:
            roles[role] = candidates[0]
        elif candidates and not is_dispensable:
            # With no arrival yet, one of several starts is probably that.
            doubted = "arrival" if role == "start" and "arrival" not in roles else role
            labels = [column.label for column in candidates]
            problem = f"{listed(labels)} could each be the {doubted}"
            raise _question(problem, f"{doubted}={labels[0]}", columns, in_file)
    _check_complete(roles, columns, in_file)
    return roles
