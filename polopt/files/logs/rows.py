"""One row for each customer: steps and repeats are dropped, and `--where` keeps some others."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from polopt.arrays.times import Bools, Ints
from polopt.files.logs.headings import is_identifier
from polopt.files.logs.options import Condition, label_key
from polopt.files.logs.roles import Roles
from polopt.files.logs.sources import LogTable
from polopt.files.measured.columns import Column, named_column
from polopt.files.tables import vocabulary
from polopt.files.tables.grids import Cells
from polopt.files.tables.table import spread
from polopt.runtime.errors import ModelError, counted, listed, located, unknown
from polopt.system.logs import DURATIONS, STAMPS

UNNAMED = "other"
"""The class of the rows that name none."""
ONLY_CLASS = "customers"
"""The name of the class, in a log or a report that names none at all."""

_STEP = re.compile(r"(?P<job>\d[\w+\[\]-]*)\.(?:\d+|[a-z]+\+?)")  # as 500.batch, 500_3.0
# Rows that are alike by chance, as when stamps are coarse, are seldom more than this.
_FEW_ALIKE = 10
_SHARE_ALIKE = 0.05
_FEW_CLASSES = 10


def _groups(columns: Sequence[Column]) -> Ints:
    """Return a number for each row, which it shares with those that are alike in these columns."""
    import pandas as pd

    groups = np.zeros(len(columns[0].cells), dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column.cells)
        groups, distinct = pd.factorize(groups * len(values) + codes)
        if len(distinct) == len(groups):
            break
    return groups


def _seen_before(groups: Ints) -> Bools:
    """Return which rows are not the first of their group."""
    seen = np.ones(len(groups), dtype=bool)
    seen[np.unique(groups, return_index=True)[1]] = False
    return seen


def _identifiers(columns: Sequence[Column], roles: Roles, declined: Sequence[str]) -> list[Column]:
    """Return the columns that together name a customer: the user's, or all that are headed so."""
    if "id" in roles:
        return [roles["id"]]
    if "id" in declined:
        return []
    free = [column for column in columns if column not in roles.values() and column.present.any()]
    return [column for column in free if is_identifier(column)]


def _steps(identifiers: Sequence[Column], height: int) -> Bools:
    """Return the rows whose identifier is that of another row, with a point and a step after it."""
    for column in identifiers:
        cells = column.cells.tolist()
        if vocabulary.NAME in column.heading.words or "." not in "".join(cells):
            continue
        jobs = set(cells)
        steps = map(_STEP.fullmatch, cells)
        is_step = np.fromiter((step is not None and step["job"] in jobs for step in steps), bool)
        if is_step.any():
            return is_step
    return np.zeros(height, dtype=bool)


def _in_an_earlier_file(source: LogTable) -> Bools:
    """Return the rows that an earlier file has too, cell for cell, as where exports overlap."""
    import pandas as pd

    row_numbers = source.columns[0].table.row_numbers
    if len(source.parts) == 1:
        return np.zeros(len(row_numbers), dtype=bool)
    # Each export numbers its own rows.
    columns = [column for column in source.columns if not vocabulary.is_index(column.heading.text)]
    rows = pd.DataFrame({"group": _groups(columns or source.columns)})
    # Rows that are alike within one file are so many customers.
    rows["turn"] = rows.groupby(["group", source.part_of(row_numbers)]).cumcount()
    return np.asarray(rows.duplicated())


def _names_customers(identifiers: Sequence[Column], arrival: Column) -> bool:
    """Return whether identifiers come with under two arrivals each, as a project's do not."""
    names = _groups(identifiers).max() + 1
    return bool(2 * names > _groups([*identifiers, arrival]).max() + 1)


def _repeats(identifiers: Sequence[Column], roles: Roles) -> Bools:
    """Return the rows of a customer who has another row: the same one, or a later, finished one.

    A customer is an identifier together with an arrival, since a caller may call again.
    """
    none = np.zeros(len(roles["arrival"].cells), dtype=bool)
    if not identifiers:
        return none
    if "id" not in roles and not _names_customers(identifiers, roles["arrival"]):
        return none
    customers = _groups([*identifiers, roles["arrival"]])
    is_finished = roles.get("end", roles.get("service", roles["arrival"])).present
    has_finished = np.bincount(customers, weights=is_finished) > 0
    is_outdated = ~is_finished & has_finished[customers]
    telling = [column for role, column in roles.items() if role != "outcome"]
    is_named = np.any([column.present for column in identifiers], axis=0)
    # The later of two copies is kept, since its outcome is the newer.
    has_later_copy = _seen_before(_groups([*identifiers, *telling])[::-1])[::-1]
    return np.asarray(is_named & (is_outdated | has_later_copy))


def surplus_rows(source: LogTable, roles: Roles, declined: Sequence[str]) -> dict[str, Bools]:
    """Return the rows that are no customers of their own, under each reason."""
    identifiers = _identifiers(source.columns, roles, declined)
    is_copy = _in_an_earlier_file(source)
    repeats = _repeats(identifiers, roles)
    if is_copy.any() and repeats.any():
        # Of a pair, one test keeps the first row and the other the last, so only one may decide.
        is_copy &= ~np.any([column.present for column in identifiers], axis=0)
    return {
        "a step of a job that has its own row": _steps(identifiers, len(repeats)),
        "a repeat of another row": repeats | is_copy,
    }


def split_customers_doubt(columns: Sequence[Column], roles: Roles) -> str | None:
    """Return a warning if rows that stay share their identifiers and their arrival."""
    identifiers = _identifiers(columns, roles, ())
    if not identifiers or not _names_customers(identifiers, roles["arrival"]):
        return None
    is_named = np.any([column.present for column in identifiers], axis=0)
    further = int((_seen_before(_groups([*identifiers, roles["arrival"]])) & is_named).sum())
    if not further:
        return None
    return (
        f"In {counted(further, 'row')}, {identifiers[0].label!r} and the arrival are those of "
        "another row, but the rest differs. Each counts as a customer; if they are parts of one, "
        "choose among them with --where."
    )


def alike_rows_doubt(columns: Sequence[Column], roles: Roles) -> str | None:
    """Return a warning if many rows that stay may be repeats: they are alike but for a number."""
    others = [column for column in columns if not vocabulary.is_index(column.heading.text)]
    identifiers = [column for column in others if is_identifier(column)]
    # A database may have numbered the repeats too, beside the customer's own identifier.
    shared = [column for column in identifiers if _seen_before(_groups([column])).any()]
    naming = [column for column in shared if _names_customers([column], roles["arrival"])]
    if naming:
        others = [column for column in others if column in shared or column not in identifiers]
    times = [roles[role] for role in (*STAMPS, *DURATIONS) if role in roles]
    alike = int(_seen_before(_groups([*times, *others])).sum())
    if alike < max(_FEW_ALIKE, _SHARE_ALIKE * len(times[0].cells)):
        return None
    identifier = naming[0] if naming else roles["arrival"]
    return (
        f"{counted(alike, 'row')} are the same as another, and no identifier says for sure that "
        "they are repeats, so each counts as a customer. If they are, add "
        f'--columns "id={identifier.label}".'
    )


def _value_key(value: str) -> str:
    return label_key(value).removesuffix(".0")


def _rows_with(column: Column, values: Sequence[str], is_queue: bool) -> Bools:
    """Return the rows that have one of some values. A value that no row has is refused."""
    import pandas as pd

    codes, labels = pd.factorize(column.cells)
    keys = [_value_key(label or UNNAMED if is_queue else label) for label in labels]
    known = set(keys)
    wanted = set()
    rest = list(values)
    while rest:
        # A value may have commas in it, so the longest run of parts that some row has is one.
        runs = {_value_key(",".join(rest[:count])): count for count in range(len(rest), 0, -1)}
        key = next((key for key in runs if key in known), None)
        if key is None:
            raise ModelError(unknown(f"value of {column.label!r},", rest[0], labels[:1000]))
        wanted.add(key)
        del rest[: runs[key]]
    return np.asarray(np.array([key in wanted for key in keys])[codes])


def selected_rows(columns: Sequence[Column], roles: Roles, where: Sequence[Condition]) -> Bools:
    """Return the rows that meet the conditions. Those on one column are alternatives."""
    by_column: dict[Column, Bools] = {}
    for condition in where:
        with located("where"):
            try:
                column = named_column(columns, condition.heading)
            except ModelError:
                if condition.heading not in roles:
                    raise
                column = roles[condition.heading]
            rows = _rows_with(column, condition.values, column is roles.get("queue"))
        by_column[column] = rows | by_column.get(column, False)
    return np.asarray(np.all([np.ones(len(columns[0].cells), bool), *by_column.values()], axis=0))


def merged_labels(column: Column, notes: list[str]) -> Cells:
    """Return a column's labels. Those that differ only by case or spaces get the commonest form."""
    import pandas as pd

    codes, labels = pd.factorize(column.cells)
    counts = Counter(dict(zip(labels, np.bincount(codes).tolist(), strict=True)))
    forms: dict[str, str] = {}
    for label, _ in counts.most_common():
        forms.setdefault(label_key(label), label)
    merged = [forms[label_key(label)] for label in labels]
    changed = [label for label, form in zip(labels, merged, strict=True) if label != form]
    if changed:
        notes.append(
            f"In column {column.label!r}, labels that differ only by case or spaces were taken as "
            f"one: {listed(changed)} joined the commoner spelling."
        )
    return np.asarray(np.array(merged, dtype=object)[codes])


def suggest_classes(columns: Sequence[Column], roles: Roles, notes: list[str]) -> None:
    """Add a note on the first unused column that has few enough values to give the classes."""
    for column in columns:
        is_wait = column.holds_values and column.heading.has_any(vocabulary.LOG_WORDS["wait"])
        if column.has_dates or column.has_clocks or is_wait:
            continue  # a time is no class, however few its values
        values = set(spread(column.cells)[spread(column.present)])
        if column not in roles.values() and 1 < len(values) <= _FEW_CLASSES:
            notes.append(
                f"All rows were taken as one class. If {column.label!r} gives the classes, add "
                f'--columns "queue={column.label}".'
            )
            return
