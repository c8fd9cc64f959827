"""The files of samples that a model's keys name, as distributions in the model's unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from polopt.arrays.results import ColumnRead
from polopt.arrays.rushes import unsteadiness
from polopt.arrays.times import Time
from polopt.files.keys import TIME_KEYS, Keys, names_samples, scale_of
from polopt.files.tables.answers import Answers
from polopt.files.text import beside, memory_errors
from polopt.runtime.errors import ModelError, located
from polopt.runtime.units import ratio, time_unit

if TYPE_CHECKING:
    from polopt.files.measured.samples import Samples
_OPTIONS: dict[str, tuple[type, ...]] = {
    "column": (str, int),
    "weights": (str, int, bool),
    "stamps": (bool,),
    **dict.fromkeys(("file", "only", "unit", "decimal", "dates"), (str,)),
}


@dataclass
class SampleReader:
    """Reads each column once. `read` says what was taken, and `notes` what had to be assumed."""

    model_unit: str
    notes: list[str]
    read: list[ColumnRead]
    _times: dict[tuple[Path, str, Answers], Time] = field(default_factory=dict)
    _unconverted: dict[str, str] = field(default_factory=dict)

    def resolve(self, keys: Mapping[str, object], folder: Path) -> Keys:
        """The keys, with a distribution in the place of each file's name."""
        resolved = dict(keys)
        for key, value in keys.items():
            if names_samples(key, value):
                with located(f"key {key!r}"):
                    resolved[key] = self._time(key, value, folder)
        return resolved

    def _time(self, key: str, value: object, folder: Path) -> Time:
        from polopt.files.measured.columns import read_columns
        from polopt.files.measured.samples import GAPS, read_samples

        options = value if isinstance(value, dict) else {"file": str(value)}
        if any(type(option) not in _OPTIONS.get(name, ()) for name, option in options.items()):
            raise ModelError(
                'samples are named as { file = "name.csv", column = "heading" }; the column may '
                "be a number, and weights, only, stamps, unit, decimal and dates may follow"
            )
        given: dict[str, Any] = {name: option for name, option in options.items() if name != "file"}
        path = beside(folder, options["file"])
        answers = Answers(**given, in_file=options["file"])
        if (path, key, answers) not in self._times:
            with located(path), memory_errors():
                samples = read_samples(key, read_columns(path, self.notes, answers))
                values = samples.measured.values * self._scale(key, samples)
                time = self._times[path, key, answers] = Time.discrete(values, samples.weights)
                if samples.how == GAPS:
                    self._check_steady(samples)
            shown = (self.model_unit or samples.measured.unit or "") * (key in TIME_KEYS)
            label = samples.column.label
            self.read.append(
                ColumnRead(path.name, label, len(values), time.mean, shown, samples.how)
            )
        return self._times[path, key, answers]

    def _check_steady(self, gaps: Samples) -> None:
        unit = gaps.measured.unit or time_unit(self.model_unit)
        if shown := unsteadiness(gaps.measured.values, ratio(unit, "h") if unit else None):
            self.notes.append(
                f"The arrivals in {gaps.column.table.name} show {shown}, which gaps drawn "
                "independently do not, so real waits may be far longer than this model's. To "
                "replay them as they came, name the file as the model's `log`, or run `polopt "
                "import` on it."
            )

    def _scale(self, key: str, samples: Samples) -> float:
        """The factor from the file's unit to the model's."""
        column = samples.column
        unit = samples.measured.unit
        cell = samples.measured.stated_in
        place = f"column {column.label!r}"
        given = column.answers.unit or ""
        column.check_given_unit(samples.measured)
        unit = unit or given.lower()
        if key in TIME_KEYS:
            column.check_unit(samples.measured, self.model_unit)
        if column.heading.unit and not unit:
            try:
                return scale_of(key, column.heading.unit, self.model_unit)
            except ModelError as error:
                self.notes.append(f"The {place} of {column.table.name} was read as it is: {error}.")
        if unit and key in TIME_KEYS and not (cell or given or time_unit(self.model_unit)):
            self._take_as_the_models(unit, f"{place} of {column.table.name}")
            return 1.0
        with located(cell or place):
            return scale_of(key, unit or "", self.model_unit)

    def _take_as_the_models(self, unit: str, place: str) -> None:
        """A heading's unit can be the model's own, if the model names none and no other differs."""
        self._unconverted.setdefault(unit, place)
        if len(self._unconverted) > 1:
            both = " and ".join(
                f"{where} is in {each}" for each, where in self._unconverted.items()
            )
            raise ModelError(f"{both}; set time_unit, so that they can be converted")
        self.notes.append(
            f"The {place} is in {unit} and was not converted, so all the model's times must be in "
            f'{unit}. Set time_unit = "{unit}" if they are, or else name the unit that they are in.'
        )
