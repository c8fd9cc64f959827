"""The decisions that `vary` can name, one row each.

The checks of a goal, the search's variables, the advised model, its `design` and the labels of a
front are all made from this table.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from polopt.arrays.sources import UNLIMITED

Scale = Literal["count", "switch", "hold", "time", "ratio", "lead", "servers", "window"]
"""How a decision's values are laid out. `search/spaces/scales.py` has the grid of each."""

_RINGS = ("polling",)
_CLASSES = ("priority",)
_BOTH = ("polling", "priority")


@dataclass(frozen=True)
class Decision:
    """One thing that an optimisation may change.

    Attributes
    ----------
    name
        Its name in `vary`, and in a `design`.
    kinds
        The kinds of model that have it. A protocol gives such decisions names of its own.
    key
        The key that it sets at each queue; empty if it concerns the whole system. A queue may be
        able to `pin` that key, and to bound it with `min_` and `max_` before it.
    scale
        How its values are laid out. It is None where the decision has code of its own, as an
        order has.
    goal_keys
        The keys of `[optimize]` that only it reads. The first is its upper bound by default.
    ranked_by
        What can tell its values apart: a `formula` where that is exact, an `approximation` that a
        simulation must confirm, or only `runs`.
    budgets
        The budgets that it spends.
    is_rough
        Whether descents from different starts tend to end at different designs.
    overloads
        Whether its objective pushes the system towards overload, unless a cap holds it back.
    form
        The form of a priority policy that it sets, for which `policy` in `vary` then stands.
    of_lines
        Whether, in a ring, it sets one column of the lines and nothing else. The search then
        writes it straight into the arrays, which is quicker than building a model for each design.
    """

    name: str
    kinds: tuple[str, ...]
    key: str = ""
    scale: Scale | None = None
    goal_keys: tuple[str, ...] = ()
    ranked_by: Literal["formula", "approximation", "runs"] = "formula"
    budgets: tuple[str, ...] = ()
    is_rough: bool = False
    overloads: bool = False
    form: str = ""
    of_lines: bool = False

    @property
    def column(self) -> str:
        """The name that the arrays, and a study's trials, give it."""
        if self.key == "discipline":
            return "gated"
        return self.key or self.name

    def setting(self, value: float) -> float | str | None:
        """Return a value of its column as a model file has it, where None means no limit."""
        if self.key == "discipline":
            return "gated" if value else "exhaustive"
        if value >= UNLIMITED:
            return None
        return value


_ROWS = (
    # A key of each queue, with a scale.
    Decision(
        "limits",
        _RINGS,
        key="limit",
        scale="count",
        goal_keys=("max_limit",),
        ranked_by="approximation",
        budgets=("max_rotation",),
        of_lines=True,
    ),
    Decision(
        "buffers",
        _RINGS,
        key="buffer",
        scale="count",
        goal_keys=("max_buffer",),
        ranked_by="approximation",
        budgets=("total_buffer",),
        of_lines=True,
    ),
    Decision(
        "hold_times",
        _RINGS,
        key="hold_time",
        scale="hold",
        goal_keys=("max_limit",),
        ranked_by="approximation",
        budgets=("max_rotation", "target_rotation"),
        of_lines=True,
    ),
    Decision("disciplines", _RINGS, key="discipline", scale="switch", of_lines=True),
    Decision(
        "quanta",
        _BOTH,
        key="quantum",
        scale="time",
        goal_keys=("max_limit",),
        ranked_by="runs",
        budgets=("max_rotation",),
        form="round-robin",
        of_lines=True,
    ),
    Decision(
        "shares",
        _CLASSES,
        key="share",
        scale="ratio",
        goal_keys=("max_share",),
        ranked_by="runs",
        form="weighted",
    ),
    Decision(
        "head_starts", _CLASSES, key="head_start", scale="lead", ranked_by="runs", form="head-start"
    ),
    Decision("max_servers", _CLASSES, key="max_servers", scale="servers", ranked_by="runs"),
    Decision("windows", _BOTH, key="window", scale="window", ranked_by="runs"),
    # Decisions with code of their own. Only protocols offer the first.
    Decision("target_rotation", (), ranked_by="approximation", budgets=("max_rotation",)),
    Decision("policy", _CLASSES),
    Decision("order", _BOTH, is_rough=True),
    Decision("table", _RINGS, goal_keys=("max_visits",), is_rough=True),
    Decision("groups", _CLASSES, is_rough=True),
    Decision("levels", _CLASSES, is_rough=True),
    Decision("ids", (), key="id"),
    Decision("servers", _CLASSES, overloads=True),
    Decision(
        "timetable", _CLASSES, goal_keys=("interval", "repeat", "shrinkage"), ranked_by="runs"
    ),
    Decision("phases", _BOTH, key="phase", ranked_by="runs", is_rough=True),
    Decision(
        "periods",
        _BOTH,
        key="period",
        goal_keys=("max_period", "min_period"),
        ranked_by="runs",
        is_rough=True,
        overloads=True,
    ),
)

DECISIONS = {row.name: row for row in _ROWS}

FORMS = {row.form: row.name for row in _ROWS if row.form}
"""The decision for each form that a scheduler offers."""


def decisions_of(kind: str) -> tuple[str, ...]:
    """Return the names that a kind of model takes in `vary`."""
    return tuple(name for name, row in DECISIONS.items() if kind in row.kinds)


def line_decisions() -> list[Decision]:
    """Return the decisions that set a column of a ring's lines."""
    return [row for row in DECISIONS.values() if row.of_lines]


def queue_decisions(names: Iterable[str]) -> list[Decision]:
    """Return those of the named decisions that have a scale, in the table's order."""
    wanted = set(names)
    return [row for name, row in DECISIONS.items() if row.scale and name in wanted]


def unread_keys(names: Iterable[str], given: Iterable[str]) -> list[str]:
    """Return those of a goal's `given` keys that only other decisions than the named ones read."""
    keys_read = {key for name in names for key in DECISIONS[name].goal_keys}
    keys_of_any = {key for row in DECISIONS.values() for key in row.goal_keys}
    return [key for key in given if key in keys_of_any - keys_read]


STAFFING = frozenset({"servers", "timetable"})
"""The decisions that say how many serve. The caps decide those, and not the objective."""
