"""The files of samples that a model's keys name, as distributions in the model's unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from polopt.arrays.results import ColumnRead
from polopt.arrays.times import Time
from polopt.files.keys import TIME_KEYS, Keys, names_samples, scale_of
from polopt.files.measured.samples import SampleFile, Samples, read_samples
from polopt.files.tables.units import time_unit
from polopt.files.text import beside
from polopt.runtime.errors import ModelError, located

_OPTIONS = {"file": (str,), "column": (str, int), "stamps": (bool,), "unit": (str,)}


@dataclass
class SampleReader:
    """Reads each column once. `read` says what was taken, and `notes` what had to be assumed."""

    model_unit: str
    notes: list[str]
    read: list[ColumnRead]
    _times: dict[tuple[SampleFile, str], Time] = field(default_factory=dict)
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
        options = value if isinstance(value, dict) else {"file": str(value)}
        if any(type(option) not in _OPTIONS.get(name, ()) for name, option in options.items()):
            raise ModelError(
                'samples are named as { file = "name.csv", column = "heading" }; the column may '
                'be a number, and unit = "ms" and stamps = true or false may follow'
            )
        path, unit = beside(folder, options["file"]), options.get("unit", "")
        stamps = bool(options["stamps"]) if "stamps" in options else None
        file = SampleFile(path, key, options.get("column"), stamps)
        if (file, unit) not in self._times:
            samples = read_samples(file, self.notes)
            with located(path):
                values = samples.measured.values * self._scale(file, samples, unit)
                time = self._times[file, unit] = Time.discrete(values)
            shown = (self.model_unit or samples.measured.unit or "") * (key in TIME_KEYS)
            self.read.append(
                ColumnRead(path.name, samples.column, len(values), time.mean, shown, samples.how)
            )
        return self._times[file, unit]

    def _scale(self, file: SampleFile, samples: Samples, given: str) -> float:
        """The factor from the file's unit to the model's."""
        unit, cell = samples.measured.unit, samples.measured.stated_in
        place = f"column {samples.column!r}"
        if given and unit not in (None, time_unit(given)):
            raise ModelError(f"{place} is in {unit}, which conflicts with unit = {given!r}")
        if samples.headed_unit and not (unit or given):
            try:
                return scale_of(file.key, samples.headed_unit, self.model_unit)
            except ModelError as error:
                self.notes.append(f"The {place} of {file.path.name} was read as it is: {error}.")
        if unit and file.key in TIME_KEYS and not (cell or given or time_unit(self.model_unit)):
            self._take_as_the_models(unit, f"{place} of {file.path.name}")
            return 1.0
        with located(cell or place):
            return scale_of(file.key, given.lower() or unit or "", self.model_unit)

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
