"""The folder that `optimize` writes, and Optuna's journal in it, which lets a study resume."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypedDict

import optuna
from filelock import FileLock, Timeout
from optuna.storages import BaseStorage, InMemoryStorage, JournalStorage
from optuna.storages.journal import BaseJournalBackend

from polopt.advice.advice import Advice
from polopt.files.kinds import FORMAT, Kinds, file_keys
from polopt.files.logs.keys import TABLE_KEYS, companions, tables_of
from polopt.files.model_writer import model_files
from polopt.files.models import build
from polopt.files.tables.writing import Rows, csv_bytes
from polopt.files.text import check_writable, file_errors, write_together
from polopt.runtime.errors import ModelError
from polopt.system.model import Model

STUDY_NAME = "polopt"
_RESULTS = ("best.toml", "result.json", "trials.csv", "report.html")
_TIMETABLE = "timetable.csv"


class _Identity(TypedDict):
    """What a study stores of itself, to tell whether a later run may resume it."""

    format: int
    model: dict[str, Any]
    objectives: list[str]
    seed: int


class Journal(BaseJournalBackend):
    """Optuna's journal, a line of JSON for each event. If the disk fills, it goes on in memory.

    Optuna's own file backend has a lock that outlives a killed process. The folder's lock does
    not, and suffices.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.failure: str | None = None
        with path.open("a+b") as file:
            file.seek(0)
            self._events = [json.loads(line) for line in file]

    def read_logs(self, log_number_from: int) -> list[dict[str, object]]:
        return self._events[log_number_from:]

    def append_logs(self, logs: list[dict[str, object]]) -> None:
        """Keep these events, and write them to disk unless a write has failed before."""
        lines = [json.dumps(event, separators=(",", ":")) + "\n" for event in logs]
        # They are kept as they would be read back, so that a resumed study sees the same.
        self._events += map(json.loads, lines)
        if self.failure is None:
            try:
                with file_errors(self.path, "written"), self.path.open("ab") as file:
                    file.write("".join(lines).encode())
                    file.flush()
                    os.fsync(file.fileno())
            except ModelError as error:
                self.failure = str(error)


def _drop_torn_line(journal: Path) -> None:
    """Remove a last line that a kill cut short, since it would spoil the next one written."""
    data = journal.read_bytes()
    end_of_whole_lines = data.rfind(b"\n") + 1
    if end_of_whole_lines == len(data):
        return
    if not b'{"op_code"'.startswith(data[:10]):  # some other file must not be cut
        raise ValueError("not a journal")
    with journal.open("r+b") as file:
        file.truncate(end_of_whole_lines)


def _refuse_stray_results(folder: Path, model: Model) -> None:
    """Raise a `ModelError` if a new study would overwrite a file that is already there."""
    names = list(_RESULTS)
    if "timetable" in model.decisions():
        names.append(_TIMETABLE)
    for name in names:
        if (folder / name).exists():
            raise ModelError(
                f"{folder}: it holds a {name} that is no part of a study; choose another folder"
            )


def _open_journal(path: Path) -> tuple[Journal, JournalStorage]:
    """Return the journal in this file, new or not, and Optuna's storage on it."""
    try:
        with file_errors(path, "written"):
            if path.exists():
                _drop_torn_line(path)
            journal = Journal(path)
            return journal, JournalStorage(journal)
    except ModelError:  # it is a ValueError too, but has its message already
        raise
    except (ValueError, KeyError, TypeError, AssertionError):
        raise ModelError(
            f"{path}: this is damaged, or not an Optuna journal; choose another folder"
        ) from None


@contextmanager
def journal_in(folder: Path, model: Model) -> Iterator[tuple[Journal, JournalStorage]]:
    """Open the journal of a model's study, and lock the folder against other runs meanwhile."""
    path = folder / "study.log"
    check_writable(path)
    if not path.exists():
        _refuse_stray_results(folder, model)
    with file_errors(folder, "written"):
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock", blocking=False)
        try:
            lock.acquire()
        except Timeout:
            raise ModelError(f"{folder}: another polopt is running in this folder") from None
    try:
        yield _open_journal(path)
    finally:
        lock.release()


def open_study(
    storage: str | BaseStorage | None,
    model: Model,
    objectives: list[str],
    seed: int,
    place: str,
    kinds: Kinds,
) -> tuple[optuna.Study, list[str]]:
    """Return the study of this model and these objectives, new or begun before, and any warnings.

    `place` is what an error calls the storage.
    """
    try:
        study = optuna.load_study(study_name=STUDY_NAME, storage=storage or InMemoryStorage())
    except KeyError:
        directions = [optuna.study.StudyDirection.MINIMIZE] * len(objectives)
        study = optuna.create_study(storage=storage, study_name=STUDY_NAME, directions=directions)

    stored: _Identity | None = study.user_attrs.get("polopt")
    if stored is None:
        keys = file_keys(model)
        identity = _Identity(format=FORMAT, model=keys, objectives=objectives, seed=seed)
        study.set_user_attr("polopt", identity)
        return study, []
    if stored["format"] > FORMAT:
        raise ModelError(f"{place}: a newer polopt wrote this study; upgrade, or choose another")
    stored_model = _stored_model(stored["model"], model, place, kinds)
    if not _is_same_problem(stored_model, model) or stored["objectives"] != objectives:
        raise ModelError(
            f"{place}: it holds the study of a different model or goal; choose another"
        )
    if stored["seed"] != seed:
        warning = f"The study was begun with seed {stored['seed']}, and its trials were kept."
        return study, [warning]
    return study, []


def _stored_model(stored_keys: dict[str, Any], model: Model, place: str, kinds: Kinds) -> Model:
    """Return the model that a study was begun with.

    A study stores a log or a long timetable only as the name of a file, which holds a digest of
    its contents. So those are taken from `model`, and must have the same names.
    """
    keys = file_keys(model)
    for key in TABLE_KEYS:
        file_name = stored_keys.get(key)
        if isinstance(file_name, str) and file_name != keys.get(key):
            raise ModelError(
                f"{place}: it holds the study of a different model: key {key!r} has changed since "
                f"{file_name} was copied there; choose another"
            )
    same_tables = {
        key: table for key, table in tables_of(model).items() if stored_keys.get(key) == keys[key]
    }
    return build(stored_keys | same_tables, kinds, Path(), [])


def _is_same_problem(stored: Model, model: Model) -> bool:
    """Return whether the trials of a study of `stored` hold for `model` too."""
    if stored.KIND != model.KIND or stored.decisions() != model.decisions():
        return False
    # Among a policy's three general answers, the form only picks the one that is written.
    return stored.replace(goal=stored.goal.replace(form=model.goal.form)) == model


def json_text(data: object) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


def write_results(
    folder: Path, advice: Advice, report: str, kinds: Kinds, further: Mapping[str, bytes]
) -> None:
    """Write all the results and any log that they need, or none, so two runs never mix."""
    rows = advice.trial_rows
    headings = list(rows[0]) if rows else ["trial"]
    trials: Rows = [headings, *(list(row.values()) for row in rows)]
    contents: dict[Path, str | bytes] = {
        folder / "trials.csv": csv_bytes(trials),  # first, as the likeliest to be open elsewhere
        **companions(advice.original, folder),
        **model_files(advice.model, folder / "best.toml", kinds),
        **{folder / name: content for name, content in further.items()},
        folder / "report.html": report,
        folder / "result.json": json_text(advice.to_dict()) + "\n",
    }
    if advice.timetable:
        intervals = advice.timetable.rows()
        timetable: Rows = [list(intervals[0]), *(list(row.values()) for row in intervals)]
        contents[folder / _TIMETABLE] = csv_bytes(timetable)
    write_together(contents)
