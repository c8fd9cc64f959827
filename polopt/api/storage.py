"""Models to and from files."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from polopt.api.imports import kind_of_import
from polopt.api.kinds import WRITERS, WRITTEN_BACK, loaded, model_classes
from polopt.files import models
from polopt.files.contents import start_of
from polopt.files.kinds import queue_tables
from polopt.files.text import write_atomically, write_together
from polopt.runtime.errors import ModelError
from polopt.system.model import Model

if TYPE_CHECKING:
    from polopt.advice.advice import Advice


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from TOML, CSV or xlsx. Anything wrong with it raises `ModelError`.

    What had to be assumed or left out in reading comes with the warnings of each result, and what
    was taken from files of samples comes as its `read`.

    Parameters
    ----------
    path
        A model file, or a sheet with a row for each queue. Files that it names are looked for
        beside it.

    Examples
    --------
    >>> polopt.load("models/plant-floor.toml").names[:2]
    ('plc', 'drives')
    """
    return models.load(Path(path), model_classes())


def _save_toml(subject: Model | Advice, path: Path) -> list[str]:
    """Write a model file, with any tables that it names. It leaves nothing out."""
    from polopt.files.model_writer import model_files

    model = subject if isinstance(subject, Model) else subject.model
    files = model_files(model, path, model_classes())
    if len(files) > 1:
        write_together(files)
    else:
        write_atomically(path, files[path])
    return []


def _what_is_there(path: Path) -> str | None:
    """Return what a file is, in a user's words, unless it is a model or holds nothing to lose."""
    start = start_of(path)
    tables = "|".join(queue_tables(model_classes()))
    if re.search(rf"^\s*(\[\[\s*({tables})\s*]]|({tables})\s*=)", start.text, re.MULTILINE):
        return None  # a model, though it may have a mistake in it
    imported = kind_of_import(path)
    if imported:
        return f"a {imported}"
    if "\n" not in start.text.strip() and start.octets.isascii():
        return None  # one line is a placeholder, such as a new temporary file's
    try:
        load(path)
    except ModelError:
        return "no model"
    return None


def _check_replaceable(path: Path) -> None:
    """Refuse to write a model over a file that is not one."""
    if not path.is_file():
        return
    contents = _what_is_there(path)
    if contents:
        fault = f"this is {contents}, so a model is not written over it; choose another name"
        raise ModelError(fault).at(path)


def save(subject: Model | Advice, path: str | os.PathLike[str]) -> list[str]:
    """Write a model, or an advised one: a sheet if the name ends in .csv or .xlsx, or else TOML.

    TOML holds all of it, with the comments of the file that it came from, and a log or a long
    timetable is written beside it. A sheet of advice notes each change. Returns the names of
    whatever a sheet could not hold.

    For a CAN bus and a name that ends in .dbc, the DBC file that it came from is written with its
    identifiers, and any file that this replaces is kept as .bak. The names that are returned are
    then those of moved messages that the DBC file lacks.

    Parameters
    ----------
    subject
        A model, or the advice that `optimize` returned.
    path
        The file to write. An old model is replaced whole, or not at all.
        A model is not written over a file that is not one.

    Examples
    --------
    >>> model = polopt.load("models/plant-floor.toml").scaled(1.1)
    >>> polopt.save(model, "busier.csv")
    []
    >>> polopt.load("busier.csv").queues == model.queues
    True
    """
    path = Path(path)
    ending = path.suffix.lower()
    if ending not in WRITTEN_BACK:
        _check_replaceable(path)
    write = loaded(WRITERS.get(ending, _save_toml))
    return write(subject, path)
