"""Tell a trace's format by its contents, and read the frames of one channel in order of time."""

from __future__ import annotations

from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from polopt.buses.can.channels import Interfaces, chosen
from polopt.buses.can.traces import logs, tables
from polopt.buses.can.traces.trace import Trace, check_length
from polopt.files.contents import Certainty, FileStart, start_of
from polopt.files.tables.answers import Answers
from polopt.files.tables.grids import read_grids
from polopt.files.text import memory_errors, unpacked_size
from polopt.protocols.can import frames
from polopt.runtime.errors import ModelError, located

_ROWS_JUDGED = 200
# A length that is judged from a file's start may be off by this factor. The count is checked later.
_ROUGHNESS = 1.25


def _is_workbook_of_frames(path: Path) -> bool:
    with suppress(ModelError):
        grids = read_grids(path, [], None, Answers(), _ROWS_JUDGED)
        return any(tables.are_headings_of_trace(grid.cells.tolist()) for grid in grids)
    return False


def recognise(start: FileStart) -> Certainty:
    """Say how sure it is that a file is a CAN trace."""
    if logs.BLF_SIGNATURE.match(start.octets):
        return Certainty.SIGNATURE
    if logs.log_format(start):
        return Certainty.SYNTAX
    is_workbook = bool(start.octets) and not start.text and not start.is_binary
    if _is_workbook_of_frames(start.path) if is_workbook else tables.looks_like_trace(start.text):
        return Certainty.LIKELY
    return Certainty.NONE


def _check_size(path: Path, start: FileStart) -> None:
    """Refuse at once a text that clearly has too many lines."""
    lines = [line for line in start.text.split("\n") if line]
    if lines and not logs.BLF_SIGNATURE.match(start.octets):
        check_length(len(lines) * unpacked_size(path) / len(start.octets) / _ROUGHNESS)


def _one_channel(trace: Trace, interfaces: Interfaces) -> Trace:
    """Return the trace with only the frames of the chosen channel."""
    numbers, frame_counts = np.unique(trace.channels, return_counts=True)
    names = [trace.channel_names[number] for number in numbers]
    name = chosen(dict(zip(names, frame_counts.tolist(), strict=True)), "frame", interfaces)
    if len(names) == 1:
        return trace
    return trace.only(trace.channels == numbers[names.index(name)])


def read_trace(
    path: Path, interfaces: Interfaces, answers: Answers, declared: Container[int], notes: list[str]
) -> Trace:
    """Return the data frames of one channel. `declared` are the identifiers of any database."""
    start = start_of(path)
    with located(path), memory_errors():
        _check_size(path, start)
        format_name = logs.log_format(start)
        if format_name is None:
            trace = tables.read_table(path, answers, declared, notes)
        elif answers != Answers():
            raise ModelError(f"--unit, --decimal and --dates do not apply to {format_name}")
        else:
            trace = logs.read_log(path, format_name, start, notes)
        trace = trace.only(np.isfinite(trace.times))
        if not len(trace.ids):
            raise ModelError("it has no CAN data frames")
        trace = _one_channel(trace, interfaces)
    # Not every logger marks these, but nothing else can hold such an identifier or so much data.
    extended = trace.extended | (trace.ids > frames.highest_id(extended=False))
    return replace(trace, extended=extended, fd=trace.fd | (trace.sizes > frames.MOST_CLASSICAL))
