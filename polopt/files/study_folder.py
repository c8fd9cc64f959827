"""The folder that `optimize` writes, and Optuna's journal in it, which lets a study resume."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import optuna
from filelock import FileLock, Timeout
from optuna.storages import BaseStorage, InMemoryStorage, JournalStorage
from optuna.storages.journal import BaseJournalBackend

from polopt.advice.advice import Advice
from polopt.files.kinds import FORMAT, Kinds, file_keys
from polopt.files.logs.keys import companions, tables_of
from polopt.files.model_writer import model_files
from polopt.files.models import build
from polopt.files.tables.writing import Rows, csv_bytes
from polopt.files.text import check_writable, file_errors, write_together
from polopt.runtime.errors import ModelError
from polopt.system.model import Model

STUDY_NAME = "polopt"
_RESULTS = ("best.toml", "result.json", "trials.csv", "report.html")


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
        lines = [json.dumps(event, separators=(",", ":")) + "\n" for event in logs]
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
    """A line that a kill cut short would spoil the next one written."""
    data = journal.read_bytes()
    whole = data.rfind(b"\n") + 1
    if whole < len(data):
        if not b'{"op_code"'.startswith(data[:10]):
            raise ValueError("not a journal")
        with journal.open("r+b") as file:
            file.truncate(whole)


@contextmanager
def journal_in(folder: Path) -> Iterator[tuple[Journal, JournalStorage]]:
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
                backend = Journal(journal)
                storage = JournalStorage(backend)
        except ModelError:
            raise
        except (ValueError, KeyError, TypeError, AssertionError):
            raise ModelError(
                f"{journal}: this is damaged, or not an Optuna journal; choose another folder"
            ) from None
        yield backend, storage
    finally:
        lock.release()


def open_study(
    storage: str | BaseStorage | None,
    model: Model,
    aims: list[str],
    seed: int,
    place: str,
    kinds: Kinds,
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
    keys = file_keys(model)
    tables = tables_of(model)
    for key in ("log", "servers"):  # the name of its file holds a digest of its contents
        if isinstance(name := known["model"].get(key), str) and name != keys.get(key):
            raise ModelError(
                f"{place}: it holds the study of a different model: key {key!r} has changed since "
                f"{name} was copied there; choose another"
            )
    filed = {key: table for key, table in tables.items() if known["model"].get(key) == keys[key]}
    begun = build(known["model"] | filed, kinds, Path(), [])
    is_alike = begun.KIND == model.KIND and begun.decisions() == model.decisions()
    # Among a policy's three general answers, the form only picks the one that is written.
    begun = begun.replace(goal=begun.goal.replace(form=model.goal.form)) if is_alike else begun
    if known["objectives"] != aims or not is_alike or begun != model:
        raise ModelError(
            f"{place}: it holds the study of a different model or goal; choose another"
        )
    if known["seed"] != seed:
        return study, [f"The study was begun with seed {known['seed']}, and its trials were kept."]
    return study, []


def json_text(data: object) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


def write_results(folder: Path, advice: Advice, report: str, kinds: Kinds) -> None:
    """All four results and any log that they need, or none: the folder never mixes two runs."""
    rows = advice.trial_rows
    trials: Rows = [list(rows[0]) if rows else ["trial"], *(list(row.values()) for row in rows)]
    contents: dict[Path, str | bytes] = {
        folder / "trials.csv": csv_bytes(trials),  # first, as the likeliest to be open elsewhere
        **companions(advice.original, folder),
        **model_files(advice.model, folder / "best.toml", kinds),
        folder / "report.html": report,
        folder / "result.json": json_text(advice.to_dict()) + "\n",
    }
    write_together(contents)
