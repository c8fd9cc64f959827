"""An imported log, and its commented model file."""

from __future__ import annotations

from dataclasses import dataclass

from polopt.arrays.results import Shown, jsonable
from polopt.files.model_writer import comment, fit_text, fresh_text
from polopt.fitting.comparison import Comparison, FitRow
from polopt.system.priority import PrioritySystem

_HOW_TO_OPTIMIZE = """\
# To find a rule and a number of servers, give each queue a cap, such as max_wait, or a deadline
# with max_late, and take the marks off these lines. Times are in {unit}.
# [optimize]
# vary = ["policy", "servers"]
"""


@dataclass(frozen=True, repr=False)
class ImportedLog(Shown):
    """A model that replays a log, and how well it fits.

    Attributes
    ----------
    comparison
        Measured and modelled waits and losses, as `queues` and `total` and over time.
    held_out
        The total for the second half of the log, with the model fitted to the first.
    columns, left_out
        The column that had each role, and how many rows each reason left out.
    found
        What was found for the servers, the wrap-up, patience and the rule, and how.
    in_words
        How well it fits, in words.
    """

    model: PrioritySystem
    comparison: Comparison
    held_out: FitRow | None
    columns: dict[str, str]
    left_out: dict[str, int]
    found: dict[str, str]
    in_words: str
    warnings: tuple[str, ...]

    @property
    def queues(self) -> list[FitRow]:
        return self.comparison.queues

    @property
    def total(self) -> FitRow:
        return self.comparison.total

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        fields = {
            "method": "simulation",
            "quality": "simulated",
            "time_unit": self.model.time_unit,
            "summary": self.in_words,
            "queues": self.queues,
            "total": self.total,
            "held_out": self.held_out,
            "columns": self.columns,
            "left_out": self.left_out,
            "found": self.found,
            "warnings": self.warnings,
        }
        return dict(jsonable(fields))


def commented_text(imported: ImportedLog) -> str:
    """Return an imported log's model file, whose comments say how each key was found."""
    model = imported.model
    paragraphs = [f"Fitted to {model.name or 'a log'}. {imported.in_words}"]
    paragraphs += [f"Warning: {warning}" for warning in imported.warnings]
    opening = "\n#\n".join(map(comment, paragraphs))

    remarks = dict(imported.found)
    for key in ("policy", "order"):  # either may hold the rule
        remarks[key] = imported.found.get("rule", "")
    remarks["log"] = "the rows that were kept, in a log's own columns; keep it beside this file"
    keys = fresh_text(model.replace(fit=None), remarks)

    hint = _HOW_TO_OPTIMIZE.format(unit=model.time_unit or "the log's unit")
    return "\n".join([opening, "", keys, hint, fit_text(model)])
