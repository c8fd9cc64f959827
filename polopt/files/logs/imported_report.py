"""An imported report of intervals, and its commented model file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypedDict

from polopt.arrays.results import Shown, jsonable, remarks_view
from polopt.files.model_writer import comment, fit_text, fresh_text
from polopt.system.priority import PrioritySystem

_HOW_TO_OPTIMIZE = """\
# To find servers for each hour, give each queue a deadline with max_late, or a max_wait, and take
# the marks off these lines. Times are in {unit}.
# [optimize]
# vary = ["timetable"]
"""


class ReportRow(TypedDict):
    """A queue's figures in a report, and in its model if the servers are known. Others are NaN."""

    name: str
    customers: float
    service: float
    wait_measured: float
    wait: float
    loss_measured: float
    loss: float


@dataclass(frozen=True, repr=False)
class ImportedReport(Shown):
    """A model whose profile follows a report's counts.

    Attributes
    ----------
    queues
        Each queue's figures.
    interval
        The length of the report's intervals, in the model's unit.
    columns, found
        The column that had each role, and how some keys were found.
    in_words
        What the report shows, in words.
    notes
        What is assumed of any such report.
    """

    model: PrioritySystem
    queues: list[ReportRow]
    interval: float
    columns: dict[str, str]
    found: dict[str, str]
    in_words: str
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        fields = {
            "time_unit": self.model.time_unit,
            "summary": self.in_words,
            "repeat": self.model.repeat,
            "interval": self.interval,
            "profile": list(self.model.profile or ()),
            "queues": self.queues,
            "columns": self.columns,
            "found": self.found,
            **remarks_view(self),
        }
        return dict(jsonable(fields))


def commented_text(imported: ImportedReport) -> str:
    """Return an imported report's model file, whose comments say how each key was found."""
    model = imported.model
    paragraphs = [f"Made from {model.name or 'a report'}. {imported.in_words}"]
    paragraphs += [f"Warning: {warning}" for warning in imported.warnings]
    opening = "\n#\n".join(map(comment, paragraphs))
    keys = fresh_text(model.replace(fit=None), imported.found)
    hint = _HOW_TO_OPTIMIZE.format(unit=model.time_unit)
    return "\n".join([opening, "", keys, hint, fit_text(model)])
