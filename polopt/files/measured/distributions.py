"""The files of samples that a model's keys name, as distributions in the model's unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from polopt.arrays.results import ColumnRead
from polopt.arrays.rushes import unsteadiness
from polopt.arrays.times import Floats, Time
from polopt.files.keys import Keys, is_time, names_samples, scale_of
from polopt.files.tables.answers import Answers
from polopt.files.text import beside, memory_errors
from polopt.runtime.errors import ModelError, located
from polopt.runtime.units import ratio, time_unit
from polopt.system.queues import Member

if TYPE_CHECKING:
    from polopt.files.measured.columns import Column
    from polopt.files.measured.samples import Samples

# The options that may go with a file's name, and the types of each.
_OPTIONS: dict[str, tuple[type, ...]] = {
    "column": (str, int),
    "weights": (str, int, bool),
    "stamps": (bool,),
    **dict.fromkeys(("file", "only", "unit", "decimal", "dates", "zone"), (str,)),
}


@dataclass
class SampleReader:
    """Reads the files of samples that one model names, each column once.

    `read` collects what was taken, and `notes` what had to be assumed.
    """

    member: type[Member]
    model_unit: str
    notes: list[str]
    read: list[ColumnRead]
    _times: dict[tuple[Path, str, Answers], Time] = field(default_factory=dict)
    # The units that were taken for the model's own, each with the first column that is in it.
    _unconverted: dict[str, str] = field(default_factory=dict)

    def resolve(self, keys: Mapping[str, object], folder: Path) -> Keys:
        """Return the keys, with a distribution in the place of each file's name."""
        resolved = dict(keys)
        for key, value in keys.items():
            if names_samples(key, value, self.member):
                with located(f"key {key!r}"):
                    resolved[key] = self._time(key, value, folder)
        return resolved

    def _time(self, key: str, value: object, folder: Path) -> Time:
        """Return the distribution that a key names, by a file's name or by a table of options."""
        options: dict[str, Any] = dict(value) if isinstance(value, dict) else {"file": str(value)}
        if any(type(option) not in _OPTIONS.get(name, ()) for name, option in options.items()):
            raise ModelError(
                'samples are named as { file = "name.csv", column = "heading" }; the column may '
                "be a number, and weights, only, stamps, unit, decimal, dates and zone may follow"
            )
        name = options.pop("file")
        path = beside(folder, name)
        answers = Answers(**options, in_file=name)
        if (path, key, answers) not in self._times:
            self._times[path, key, answers] = self._read_file(key, path, answers)
        return self._times[path, key, answers]

    def _read_file(self, key: str, path: Path, answers: Answers) -> Time:
        """Read a key's samples in the model's unit, and record what was read."""
        from polopt.files.measured.columns import read_columns
        from polopt.files.measured.samples import GAPS

        with located(path), memory_errors():
            samples, values = self._samples(key, read_columns(path, self.notes, answers))
            time = Time.discrete(values, samples.weights)
            if samples.how == GAPS:
                self._check_steady(samples)
        unit = ""
        if is_time(key):
            unit = self.model_unit or samples.measured.unit or ""
        label = samples.column.label
        self.read.append(ColumnRead(path.name, label, len(values), time.mean, unit, samples.how))
        return time

    def _samples(self, key: str, columns: list[Column]) -> tuple[Samples, Floats]:
        """Return a key's samples, and their values in the model's unit.

        A question that earlier releases did not ask is only a warning, so that saved models open.
        """
        from polopt.files.measured.earlier import earlier_samples
        from polopt.files.measured.samples import read_samples

        notes_before = len(self.notes)
        try:
            samples = read_samples(key, columns)
            return samples, samples.measured.values * self._scale(key, samples)
        except ModelError as question:
            todays_notes = self.notes[notes_before:]
            del self.notes[notes_before:]
            try:
                samples = earlier_samples(key, columns)
                values = samples.measured.values * self._scale(key, samples)
            except ModelError:
                self.notes[notes_before:] = todays_notes
                raise question from None
            column = samples.column
            unit = self.model_unit or samples.measured.unit or ""
            mean = f"{values.mean():.4g} {unit if is_time(key) else ''}".strip()
            self.notes.append(
                f"Column {column.label!r} of {column.table.name} was read as earlier releases read "
                f"it, with a mean of {mean}, which may be wrong: {str(question).rstrip('.')}."
            )
            return samples, values

    def _check_steady(self, gaps: Samples) -> None:
        """Add a note if arrivals come in rushes, which a distribution of gaps cannot keep."""
        unit = gaps.measured.unit or time_unit(self.model_unit)
        hours_per_unit = ratio(unit, "h") if unit else None
        pattern = unsteadiness(gaps.measured.values, hours_per_unit)
        if pattern:
            self.notes.append(
                f"The arrivals in {gaps.column.table.name} show {pattern}, which gaps drawn "
                "independently do not, so real waits may be far longer than this model's. To "
                "replay them as they came, name the file as the model's `log`, or run `polopt "
                "import` on it."
            )

    def _scale(self, key: str, samples: Samples) -> float:
        """Return the factor from the file's unit to the model's."""
        column = samples.column
        column.check_given_unit(samples.measured)
        given_unit = column.answers.unit or ""
        unit = samples.measured.unit or given_unit.lower()
        stating_cell = samples.measured.stated_in
        place = f"column {column.label!r}"
        if is_time(key):
            column.check_unit(samples.measured, self.model_unit)
        if column.heading.unit and not unit:  # a unit that is none of time, such as octets
            try:
                return scale_of(key, column.heading.unit, self.model_unit)
            except ModelError as error:
                self.notes.append(f"The {place} of {column.table.name} was read as it is: {error}.")
        is_only_headed = unit and not (stating_cell or given_unit)
        if is_only_headed and is_time(key) and not time_unit(self.model_unit):
            self._take_as_the_models(unit, f"{place} of {column.table.name}")
            return 1.0
        with located(stating_cell or place):
            return scale_of(key, unit, self.model_unit)

    def _take_as_the_models(self, unit: str, place: str) -> None:
        """Take a heading's unit for that of a model that names none, unless another differs."""
        self._unconverted.setdefault(unit, place)
        if len(self._unconverted) > 1:
            both = " and ".join(
                f"{where} is in {its_unit}" for its_unit, where in self._unconverted.items()
            )
            raise ModelError(f"{both}; set time_unit, so that they can be converted")
        self.notes.append(
            f"The {place} is in {unit} and was not converted, so all the model's times must be in "
            f'{unit}. Set time_unit = "{unit}" if they are, or else name the unit that they are in.'
        )
