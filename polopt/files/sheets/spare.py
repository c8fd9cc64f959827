"""Columns of the user's own that happen to be headed like a key, such as `Phase` over L1 and L2.

The first release left out every heading that it did not know. So that its sheets stay readable, a
newer key's column is left out too if the model can be built without it, and with none of its cells.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import chain, combinations, islice

import numpy as np

from polopt.files.keys import clock_unit
from polopt.files.kinds import Kinds
from polopt.files.sheets.headings import NEARLY, columns_of, meanings_of
from polopt.files.tables.grids import Cells, is_filled
from polopt.files.tables.table import InputTable
from polopt.files.tables.vocabulary import Heading
from polopt.runtime.errors import ModelError

# This list is closed: every key that is added later is a newer one.
_FIRST_KEYS = """
    address admission arrival_scv async_max_wait async_per_s async_size async_weight batch
    batch_dist baud buffer burst burst_dist cost cost_power cost_scale cost_target count deadline
    discipline early_release form format frame_delay frame_overhead frame_size frames_per_s group
    hold_time interarrival kind levels limit load_margin max_buffer max_hold_time max_info_frames
    max_late max_limit max_loss max_master max_rotation max_visits max_wait mbit_per_s min_buffer
    min_hold_time min_limit name new_devices objective pin policy poll_rest poll_timeout position
    preemptive rate reply_delay reply_size request_size requests_per_s ring_length send_queue
    service service_scv slope station_delay station_delay_bits switchover switchover_scv
    sync_allocation sync_per_s sync_size target_rotation tier time_unit timer token_delay
    total_buffer unconfirmed_per_s unconfirmed_size vary weight within
"""
_NEWER_FOR_CLASSES = ("buffer", "max_loss")
# Each trial builds the model again.
_MOST_TRIALS = 100
_LONG_TABLE = 500  # in one of so many rows, columns are left out only one at a time
_CELLS_TRIED = 4
_NO_VALUE = ("-", "na", "n/a", "none")
_AFTER_TITLE = re.compile(r"\s*[:=]")

Problem = Callable[[InputTable], ModelError | None]
"""Why no model can be built from a table, if none can."""


def _is_nearly_one_of(heading: Heading, keys: list[str]) -> bool:
    return bool(difflib.get_close_matches(heading.stem, keys, cutoff=NEARLY))


def _may_be_spare(text: str, kinds: Kinds, are_classes: bool) -> bool:
    """Return whether a heading is only like a newer key, or is a newer word for an old one."""
    heading = Heading.of(text)
    old_keys = _FIRST_KEYS.split()
    if are_classes:
        old_keys = [key for key in old_keys if key not in _NEWER_FOR_CLASSES]
    meanings = meanings_of(text, kinds)
    if any(clock_unit(column.measures, column.unit) for column in meanings):
        return False  # with a fitting unit, it was meant as the key
    if meanings and not any(column.key in old_keys for column in meanings):
        return True
    if _is_nearly_one_of(heading, old_keys):
        return False
    if meanings:  # an alias of an old key, which is in doubt only as a bare word
        return len(heading.words) == 1 and not heading.unit
    return _is_nearly_one_of(heading, [key for kind in kinds for key in columns_of(kind)])


def _title(cells: list[str]) -> str:
    """Return what heads a row above the table: `Period` in `Period, March` or `Period: March`."""
    first_cell = next(cell for cell in cells if cell)
    return _AFTER_TITLE.split(first_cell)[0]


def _with_cells(table: InputTable, cells: Cells) -> InputTable:
    """Return the table with these cells, less any row that they leave empty."""
    return replace(table, cells=cells).only(np.asarray(is_filled(cells).any(axis=1)))


def _without(table: InputTable, texts: Collection[str]) -> InputTable:
    """Return the table with the columns that are headed so emptied, and less such rows above it."""
    cells = table.cells.copy()
    headings = list(table.headings)
    for place, heading in enumerate(table.headings):
        if heading.text in texts:
            cells[:, place] = ""
            headings[place] = Heading("", "")
    above = [(number, row) for number, row in table.above if _title(row) not in texts]
    return _with_cells(replace(table, headings=headings, above=above), cells)


def _fits_a_row(table: InputTable, text: str, kinds: Kinds, problem: Problem) -> bool:
    """Return whether some cell of a column can be its queue's key, so the others are mistakes."""
    if any(Heading.of(text).stem in kind.model_fields for kind in kinds):
        return False  # a key of the whole model
    places = [place for place, heading in enumerate(table.headings) if heading.text == text]
    for place in places:
        values, first_rows = np.unique(table.cells[:, place], return_index=True)
        for row in sorted(first_rows[values != ""])[:_CELLS_TRIED]:
            cell = table.cells[row, place]
            if cell.lower() in _NO_VALUE:
                continue
            cells = table.cells.copy()
            cells[:, place] = ""
            cells[row, place] = cell
            if problem(_with_cells(table, cells)) is None:
                return True
    return False


def _fewest_to_leave_out(table: InputTable, suspects: list[str], problem: Problem) -> list[str]:
    """Return the fewest suspects without which the table makes a model, if any are found."""
    sizes = range(1, len(suspects) + 1)
    choices = chain.from_iterable(combinations(suspects, size) for size in sizes)
    most_trials = _MOST_TRIALS if len(table.cells) < _LONG_TABLE else len(suspects)
    for choice in islice(choices, most_trials):
        if problem(_without(table, choice)) is None:
            return list(choice)
    return []


def without_spares(
    table: InputTable, kinds: Kinds, problem: Problem, are_classes: bool, notes: list[str]
) -> InputTable | None:
    """Return a table that makes no model less its spare columns, or None if that does not help."""
    texts = [heading.text for heading in table.headings]
    texts += [_title(cells) for _, cells in table.above]
    suspects = [text for text in dict.fromkeys(texts) if _may_be_spare(text, kinds, are_classes)]
    spares = _fewest_to_leave_out(table, suspects, problem)
    if not spares:
        return None
    # Each spare is judged in the table that has it and none of the others.
    tables = {spare: _without(table, set(spares) - {spare}) for spare in spares}
    if any(_fits_a_row(tables[spare], spare, kinds, problem) for spare in spares):
        return None
    for spare in spares:
        why = problem(tables[spare])
        notes.append(f"{spare!r} in {table.name} cannot be a key, and was left out ({why}).")
    return _without(table, spares)
