"""An imported log, and its commented model file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypedDict

from polopt.arrays.results import Shown, jsonable, remarks_view
from polopt.files.model_writer import comment, fit_text, fresh_text
from polopt.fitting.causes import Causes
from polopt.fitting.comparison import FitRow, LogComparison
from polopt.system.priority import PrioritySystem

_HOW_TO_OPTIMIZE = """\
# To find a rule and a number of servers, give each queue a cap, such as max_wait, or a deadline
# with max_late, and take the marks off these lines. Times are in {unit}.
# [optimize]
# vary = ["policy", "servers"]
"""


class PoolRow(TypedDict):
    """A pool's number of servers, the classes that it serves, and the `where` that imports it."""

    servers: int
    queues: list[str]
    where: str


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
    lead
        Why customers waited and what would cure it, in words. It is empty if the log has no waits.
    waiting
        The time waited for each cause, in each stretch of the `comparison`.
    pools
        The groups of servers that never share work, if there are several.
    """

    model: PrioritySystem
    comparison: LogComparison
    held_out: FitRow | None
    columns: dict[str, str]
    left_out: dict[str, int]
    found: dict[str, str]
    in_words: str
    warnings: tuple[str, ...]
    lead: str = ""
    waiting: Causes | None = None
    pools: tuple[PoolRow, ...] = ()

    @property
    def causes(self) -> dict[str, float] | None:
        """Each cause's share of all the waiting; None if the log does not show its waits."""
        return self.waiting.shares if self.waiting else None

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
            "summary": f"{self.lead} {self.in_words}".strip(),
            "causes": self.causes,
            "pools": self.pools,
            "queues": self.queues,
            "total": self.total,
            "held_out": self.held_out,
            "columns": self.columns,
            "left_out": self.left_out,
            "found": self.found,
            **remarks_view(self),
        }
        return dict(jsonable(fields))


def commented_text(imported: ImportedLog) -> str:
    """Return an imported log's model file, whose comments say how each key was found."""
    model = imported.model
    paragraphs = [f"Fitted to {model.name or 'a log'}. {imported.in_words}"]
    if imported.lead:
        paragraphs.append(imported.lead)
    paragraphs += [f"Warning: {warning}" for warning in imported.warnings]
    opening = "\n#\n".join(map(comment, paragraphs))

    remarks = dict(imported.found)
    for key in ("policy", "order"):  # either may hold the rule
        remarks[key] = imported.found.get("rule", "")
    remarks["log"] = "the rows that were kept, in a log's own columns; keep it beside this file"
    keys = fresh_text(model.replace(fit=None), remarks)

    hint = _HOW_TO_OPTIMIZE.format(unit=model.time_unit or "the log's unit")
    return "\n".join([opening, "", keys, hint, fit_text(model)])
