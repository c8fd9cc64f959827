"""The model that a command works on: from a model file or any file to import, with keys set."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from polopt.api.imports import import_with, kind_of_import
from polopt.api.kinds import model_classes
from polopt.files import models
from polopt.files.contents import Import, start_of
from polopt.files.keys import key_types, with_units_converted
from polopt.files.tables.vocabulary import LOG_WORDS, as_key
from polopt.runtime.errors import ModelError, located
from polopt.runtime.remarks import Note, Step, caused_by, sentences_of
from polopt.system.fit import fit_of
from polopt.system.logs import STAMPS
from polopt.system.model import Model, Source, attach_source, source_of

# A file this large is tried as a log first, since it would take long to fail as a sheet.
_LARGE = 4 * 2**20
_LINES_OF_HEADINGS = 5
# A sheet says how often customers come, where a log says when.
_SHEET_WORDS = {"rate", "interarrival"}
# A table with this many rows, and far more work than its servers can do, may be a log after all.
_MANY_QUEUES = 20
_OVERLOAD = 2.0
_TOML_LINE = re.compile(r"^\s*(\[\[?[\w. ]+]]?\s*$|\w+\s*=)", re.MULTILINE)


@dataclass(frozen=True)
class Opened:
    """A model, and the import that gave it, unless it came from a model file."""

    model: Model
    imported: Import | None = None


def _with_notes(model: Model, path: Path, notes: tuple[str, ...]) -> Model:
    """Return a copy of the model, all of whose results carry these further warnings."""
    source = source_of(model) or Source(path)
    copy = model.replace()
    attach_source(copy, replace(source, notes=(*source.notes, *notes)))
    return copy


def _imported(path: Path, options: Mapping[str, object]) -> Opened:
    """Import a file. Its warnings come with every result, as those in its fit do already."""
    imported = import_with(path, options)
    fit = fit_of(imported.model)
    repeated = sentences_of([*(fit.warnings if fit else ()), *imported.model.remarks()])
    further = [words for words in sentences_of(imported.warnings) if words not in repeated]
    # To whoever asks for more than the import, they all say that the model may not be the file's.
    notes = (
        *caused_by("fit", further),
        *map(Note, imported.notes),
        *map(Step, imported.next_steps),
    )
    return Opened(_with_notes(imported.model, path, notes), imported)


def _heading_words(text: str) -> set[str]:
    """Return the words in the first lines of a table, where its headings are."""
    headings = " ".join(text.split("\n")[:_LINES_OF_HEADINGS])
    return set(re.split(r"[\W_]+", as_key(re.sub(r"\W+", " ", headings))))


def _seems_a_sheet(words: set[str]) -> bool:
    """Return whether headings give rates. Beside an arrival, a start and an end, they are spare."""
    has_stamps = all(words & LOG_WORDS[role] for role in STAMPS)
    return bool(words & _SHEET_WORDS) and not has_stamps


def _imported_instead(path: Path, refusal: ModelError) -> Opened:
    """Import a file that did not open as a model, or raise the error that suits what it is."""
    if kind_of_import(path):
        return _imported(path, {})
    text = start_of(path).text
    words = _heading_words(text)
    if _seems_a_sheet(words) or _TOML_LINE.search(text):
        raise refusal
    try:
        return _imported(path, {})
    except ModelError as error:
        if words & LOG_WORDS["arrival"] or not models.is_sheet(path):
            raise
        # A workbook's headings are not seen here, so it may be either.
        if not text and str(error) != str(refusal):
            raise ModelError(f"{refusal}. Read as a log: {error}") from None
    raise refusal


def _seems_a_misread_log(model: Model, path: Path) -> bool:
    """Return whether a sheet's queues are in truth customers, whose arrivals were read as rates."""
    if len(model.names) < _MANY_QUEUES or not models.is_sheet(path):
        return False
    if _heading_words(start_of(path).text) & _SHEET_WORDS:
        return False
    # Only a plain ring is left to guess at: any other kind is told by keys that no log has.
    if model.KIND != "polling":
        return False
    return bool(model.to_arrays().loads.sum() > _OVERLOAD)


def _is_a_large_log(path: Path) -> bool:
    """Return whether a file is long and has no sheet's headings. A workbook may have pictures."""
    if path.stat().st_size <= _LARGE:
        return False
    text = start_of(path).text
    return bool(text) and not _seems_a_sheet(_heading_words(text))


def _imported_with_options(path: Path, options: Mapping[str, object]) -> Opened:
    """Import a file, or say that it is a model and so takes none of import's options."""
    if path.suffix.lower() != ".toml":
        try:
            return _imported(path, options)
        except ModelError:
            if not _is_a_sheet_of_queues(path):
                raise
    raise ModelError(f"this is a model, to which --{min(options)} does not apply").at(path)


def _is_a_sheet_of_queues(path: Path) -> bool:
    """Return whether a file opens as a model, and has no heading that could be a log's arrival."""
    if not path.is_file() or path.stat().st_size > _LARGE or kind_of_import(path):
        return False
    words = _heading_words(start_of(path).text)
    if words & LOG_WORDS["arrival"] and not _seems_a_sheet(words):
        return False
    try:
        return not _seems_a_misread_log(models.load(path, model_classes()), path)
    except ModelError:
        return False


def _opened(path: Path, options: Mapping[str, object]) -> Opened:
    """Open a file as a model if it is one and no option says otherwise, and else import it."""
    if options:
        return _imported_with_options(path, options)
    # A pipe can be read only once, so nothing may look into it.
    if path.suffix.lower() == ".toml" or not path.is_file():
        return Opened(models.load(path, model_classes()))
    if _is_a_large_log(path):
        return _imported(path, {})
    try:
        model = models.load(path, model_classes())
    except ModelError as refusal:
        return _imported_instead(path, refusal)
    if not _seems_a_misread_log(model, path):
        return Opened(model)
    try:
        return _imported(path, {})
    except ModelError as error:
        doubt = f"Each row was read as a queue, but this looks like a log. As one: {error}"
        return Opened(_with_notes(model, path, (doubt,)))


def _as_its_key_takes(model: Model, name: str, value: object) -> object:
    """Return a value as a model file's would be read: a list for "a,b", a number for "30 s"."""
    key = name.rpartition(".")[2]
    kind = type(model)
    if key in key_types(kind).lists and isinstance(value, str):
        return [word.strip() for word in value.split(",")]
    return with_units_converted({key: value}, kind, model.time_unit)[key]


def _with_settings(model: Model, path: Path, settings: Mapping[str, object]) -> Model:
    """Return the model with these keys set, as at one point of a sweep."""
    from polopt.api.sweep_points import model_at

    notes: list[str] = []
    with located(path), located("--set"):
        point = {name: _as_its_key_takes(model, name, value) for name, value in settings.items()}
        if "method" in point:  # in a sweep the bare name means the method of evaluation
            point["optimize.method"] = point.pop("method")
        changed = model_at(model, point, optimised=True, notes=notes)
    return _with_notes(changed, path, tuple(notes))


def open_model(path: Path, options: Mapping[str, object], settings: Mapping[str, object]) -> Opened:
    """Return the model that a file gives under import's `options`, with the keys in `settings`."""
    opened = _opened(path, options)
    if not settings:
        return opened
    return replace(opened, model=_with_settings(opened.model, path, settings))
