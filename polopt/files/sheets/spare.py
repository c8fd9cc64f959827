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
from polopt.files.sheets.headings import NEARLY, columns_of, key_column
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
_CELLS_TRIED = 4

Problem = Callable[[InputTable], ModelError | None]
"""Why no model can be built from a table, if none can."""


def _may_be_spare(text: str, kinds: Kinds, are_classes: bool) -> bool:
    """Whether a heading is like a newer key, or a newer word for an old one, and like no more."""
    heading = Heading.of(text)
    older = [key for key in _FIRST_KEYS.split() if not (are_classes and key in _NEWER_FOR_CLASSES)]
    meanings = list(filter(None, (key_column(text, kind) for kind in kinds)))
    if any(clock_unit(column.measures, column.unit) for column in meanings):
        return False
    if meanings and not any(column.key in older for column in meanings):
        return True
    if difflib.get_close_matches(heading.stem, older, cutoff=NEARLY):
        return False
    if meanings:
        return len(heading.words) == 1 and not heading.unit
    keys = chain.from_iterable(map(columns_of, kinds))
    return bool(difflib.get_close_matches(heading.stem, list(keys), cutoff=NEARLY))


def _without(table: InputTable, texts: Collection[str]) -> InputTable:
    """The table less the columns, and the rows above it, that are headed so."""
    cells = table.cells.copy()
    cells[:, [heading.text in texts for heading in table.headings]] = ""
    headings = [Heading("", "") if each.text in texts else each for each in table.headings]
    above = [row for row in table.above if _title(row[1]) not in texts]
    return replace(table, headings=headings, cells=cells, above=above).only(
        cells.astype(bool).sum(axis=1) > 0
    )


def _title(cells: list[str]) -> str:
    return re.split(r"\s*[:=]", next(filter(None, cells)))[0]


def _fits_a_row(table: InputTable, text: str, kinds: Kinds, problem: Problem) -> bool:
    """Whether some cell of a column can be its queue's key, so that the others are mistakes."""
    if any(Heading.of(text).stem in kind.model_fields for kind in kinds):
        return False
    for place in (n for n, heading in enumerate(table.headings) if heading.text == text):
        values, rows = np.unique(table.cells[:, place], return_index=True)
        for row in sorted(rows[values != ""])[:_CELLS_TRIED]:
            cells = table.cells.copy()
            cells[np.arange(len(cells)) != row, place] = ""
            is_blank = table.cells[row, place].lower() in ("-", "na", "n/a", "none")
            if not is_blank and problem(replace(table, cells=cells)) is None:
                return True
    return False


def without_spares(
    table: InputTable, kinds: Kinds, problem: Problem, are_classes: bool, notes: list[str]
) -> InputTable | None:
    """A table that makes no model, less the fewest spare columns; None if that does not help."""
    texts = [*(each.text for each in table.headings), *(_title(row) for _, row in table.above)]
    doubted = [text for text in dict.fromkeys(texts) if _may_be_spare(text, kinds, are_classes)]
    choices = chain.from_iterable(combinations(doubted, n + 1) for n in range(len(doubted)))
    trials = islice(choices, _MOST_TRIALS if len(table.cells) < 500 else len(doubted))
    spare = next((set(each) for each in trials if not problem(_without(table, each))), set())
    alone = {text: _without(table, spare - {text}) for text in doubted if text in spare}
    if not spare or any(_fits_a_row(each, text, kinds, problem) for text, each in alone.items()):
        return None
    for text, each in alone.items():
        notes.append(
            f"{text!r} in {table.name} cannot be a key, and was left out ({problem(each)})."
        )
    return _without(table, spare)
