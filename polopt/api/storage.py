"""Models to and from files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from polopt.api.kinds import WRITERS, loaded, model_classes
from polopt.files import models
from polopt.files.text import write_atomically, write_together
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


def save(subject: Model | Advice, path: str | os.PathLike[str]) -> list[str]:
    """Write a model, or an advised one: a sheet if the name ends in .csv or .xlsx, or else TOML.

    TOML holds all of it, with the comments of the file that it came from, and a log or a long
    timetable is written beside it. A sheet of advice notes each change. Returns the names of
    whatever a sheet could not hold.

    Parameters
    ----------
    subject
        A model, or the advice that `optimize` returned.
    path
        The file to write. An old one is replaced whole, or not at all.

    Examples
    --------
    >>> model = polopt.load("models/plant-floor.toml").scaled(1.1)
    >>> polopt.save(model, "busier.csv")
    []
    >>> polopt.load("busier.csv").queues == model.queues
    True
    """
    path = Path(path)
    write = loaded(WRITERS.get(path.suffix.lower(), _save_toml))
    return write(subject, path)
