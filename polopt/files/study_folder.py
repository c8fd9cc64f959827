"""The folder that `optimize` writes, and Optuna's journal in it, which lets a study resume."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock, Timeout
from optuna.storages import InMemoryStorage, JournalStorage
from optuna.storages.journal import JournalFileBackend

from polopt.advice.advice import Advice
from polopt.files.kinds import FORMAT, file_keys
from polopt.files.model_writer import model_text
from polopt.files.models import build
from polopt.files.tables.grids import write_grid
from polopt.files.text import check_writable, file_errors, write_atomically
from polopt.runtime.errors import ModelError
from polopt.system.model import Model

STUDY_NAME = "polopt"
_RESULTS = ("best.toml", "result.json", "trials.csv", "report.html")


class _HeldAlready:
    """The journal's own lock outlives a killed process; the folder's does not, and suffices."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        """Nothing to let go of."""


def _drop_torn_line(journal: Path) -> None:
    """A line that a kill cut short would spoil the next one written."""
    data = journal.read_bytes()
    whole = data.rfind(b"\n") + 1
    if whole < len(data):
        if not b'{"op_code"'.startswith(data[:10]):
            raise ValueError("not a journal")
        with journal.open("r+b") as file:
            file.truncate(whole)


@contextmanager
def journal_in(folder: Path) -> Iterator[JournalStorage]:
    """The folder's journal, which no other run can use meanwhile."""
    journal = folder / "study.log"
    check_writable(journal)
    if not journal.exists() and (strays := [name for name in _RESULTS if (folder / name).exists()]):
        raise ModelError(
            f"{folder}: it holds a {strays[0]} that is no part of a study; choose another folder"
        )
    with file_errors(folder, "written"):
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock", blocking=False)
        try:
            lock.acquire()
        except Timeout:
            raise ModelError(f"{folder}: another polopt is running in this folder") from None
    try:
        try:
            with file_errors(journal, "written"):
                if journal.exists():
                    _drop_torn_line(journal)
                lock_obj: Any = _HeldAlready()
                storage = JournalStorage(JournalFileBackend(str(journal), lock_obj))
        except ModelError:
            raise
        except (ValueError, KeyError, TypeError, AssertionError):
            raise ModelError(
                f"{journal}: this is damaged, or not an Optuna journal; choose another folder"
            ) from None
        yield storage
    finally:
        lock.release()


def open_study(
    storage: Any, model: Model, aims: list[str], seed: int, place: str
) -> tuple[optuna.Study, list[str]]:
    """The study of this model and these objectives, new or begun before, and any warnings."""
    try:
        study = optuna.load_study(study_name=STUDY_NAME, storage=storage or InMemoryStorage())
    except KeyError:
        directions = [optuna.study.StudyDirection.MINIMIZE] * len(aims)
        study = optuna.create_study(storage=storage, study_name=STUDY_NAME, directions=directions)
    known = study.user_attrs.get("polopt")
    if known is None:
        identity = {"format": FORMAT, "model": file_keys(model), "objectives": aims, "seed": seed}
        study.set_user_attr("polopt", identity)
        return study, []
    if known["format"] > FORMAT:
        raise ModelError(f"{place}: a newer polopt wrote this study; upgrade, or choose another")
    begun = build(known["model"], Path(), [])
    # The form only picks which of a policy's three answers is written.
    begun = (
        begun.replace(goal=begun.goal.replace(form=model.goal.form))
        if begun.KIND == model.KIND
        else begun
    )
    if known["objectives"] != aims or begun != model:
        raise ModelError(
            f"{place}: it holds the study of a different model or goal; choose another"
        )
    if known["seed"] != seed:
        return study, [f"The study was begun with seed {known['seed']}, and its trials were kept."]
    return study, []


def json_text(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


def write_results(folder: Path, advice: Advice, report: str) -> None:
    rows = advice.trial_rows
    write_atomically(folder / "best.toml", model_text(advice.model))
    write_grid(
        folder / "trials.csv",
        [list(rows[0]), *(list(row.values()) for row in rows)] if rows else [["trial"]],
    )
    write_atomically(folder / "report.html", report)
    write_atomically(folder / "result.json", json_text(advice.to_dict()) + "\n")
