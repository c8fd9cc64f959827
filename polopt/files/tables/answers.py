"""What a user says where a file can be read in two ways, and the words in which to say it."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass

from polopt.files.tables.clocks import DATE_ORDERS, SHORT_CLOCKS
from polopt.runtime.errors import ModelError, unknown


@dataclass(frozen=True)
class Answers:
    """A user's answers about one table. None leaves a question to the file.

    They are the options of docs/sheets-and-samples.md.
    `in_file` is the name by which a model file knows the table. Without it, answers are flags.
    """

    column: str | int | None = None
    weights: str | int | bool | None = None
    only: str | None = None
    stamps: bool | None = None
    unit: str | None = None
    decimal: str | None = None
    dates: str | None = None
    zone: str | None = None
    in_file: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ModelError(unknown("decimal mark", self.decimal, ".,"))
        if self.dates not in (None, *DATE_ORDERS):
            raise ModelError(unknown("order of dates", self.dates, DATE_ORDERS))
        if self.weights is True:
            raise ModelError("weights names the column of counts, by its heading or its number")
        if ":" in (self.unit or "") and self.unit not in SHORT_CLOCKS:
            raise ModelError(unknown("unit", self.unit, SHORT_CLOCKS))

    def words(self, **more: object) -> str:
        """Return exactly what the user should write to give the answers in `more`.

        For a model file this is a whole inline table, which keeps the answers given so far.
        """
        if not self.in_file:
            return " ".join(f"--{key} {value}" for key, value in _spelled(more).items())
        options = {"file": self.in_file, **asdict(self), **more}
        del options["in_file"]
        pairs = ", ".join(f"{key} = {value}" for key, value in _spelled(options).items())
        return f"{{ {pairs} }}"


def _spelled(options: dict[str, object]) -> dict[str, str]:
    """Return the options that have a value, with each value as it is typed."""
    return {
        key: json.dumps(value, ensure_ascii=False)
        for key, value in options.items()
        if value is not None
    }
