"""Models to and from files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from polopt.files import models
from polopt.files.sheets import write_sheet
from polopt.files.text import write_atomically
from polopt.system.model import Model
from polopt.system.workers import working

if TYPE_CHECKING:
    from polopt.files.imported import Imported


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from TOML, CSV or xlsx. Anything wrong with it raises `ModelError`."""
    return models.load(Path(path))


def save(model: Model, path: str | os.PathLike[str]) -> list[str]:
    """Write a model: as a sheet if the name ends in .csv or .xlsx, and otherwise as TOML.

    TOML holds all of it, with the comments of the file that it came from. Returns the names of
    whatever a sheet could not hold.
    """
    from polopt.files.model_writer import model_text

    path = Path(path)
    if path.suffix.lower() in (".csv", ".xlsx"):
        return write_sheet(model, path)
    write_atomically(path, model_text(model))
    return []


def import_capture(path: str | os.PathLike[str], *, baud: float | None = None) -> Imported:
    """Fit an MS/TP model to a pcap or pcapng file, or to tshark's export of its fields."""
    from polopt.files import imported

    with working(None, None) as workers:
        return imported.import_capture(Path(path), baud, workers)
