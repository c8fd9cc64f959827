"""The decisions that `vary` can name, one row each.

The checks of a goal, the search's variables, the advised model, its `design` and the labels of a
front are all made from this table.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from polopt.arrays.ring import QUEUE
from polopt.arrays.sources import UNLIMITED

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
        The key that it sets at each queue; empty if it concerns the whole system. A queue can
        `pin` that key, and bound it with `min_` and `max_` before it.
    scale
        How its values are laid out: in `search/spaces/variables.py` for a ring's lines, and else
        in `keys.py`. It is None where the decision has code of its own, as an order has.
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
    """

    name: str
    kinds: tuple[str, ...]
    key: str = ""
    scale: (
        Literal["count", "switch", "hold", "quantum", "ratio", "lead", "servers", "window"] | None
    ) = None
    goal_keys: tuple[str, ...] = ()
    ranked_by: Literal["formula", "approximation", "runs"] = "formula"
    budgets: tuple[str, ...] = ()
    is_rough: bool = False
    overloads: bool = False
    form: str = ""

    @property
    def column(self) -> str:
        """What the arrays, and a study's trials, call it."""
        return "gated" if self.key == "discipline" else self.key or self.name

    def setting(self, value: float) -> float | str | None:
        """A value of its column, as a model file has it."""
        if self.key == "discipline":
            return "gated" if value else "exhaustive"
        return None if value >= UNLIMITED else value


_LIMIT = ("max_limit",)
_PERIOD = ("max_period", "min_period")
_ROTATION = ("max_rotation",)
_ALLOCATION = ("max_rotation", "target_rotation")

DECISIONS = {
    row.name: row
    for row in (
        Decision("limits", _RINGS, "limit", "count", _LIMIT, "approximation", _ROTATION),
        Decision(
            "buffers",
            _RINGS,
            "buffer",
            "count",
            ("max_buffer",),
            "approximation",
            ("total_buffer",),
        ),
        Decision("hold_times", _RINGS, "hold_time", "hold", _LIMIT, "approximation", _ALLOCATION),
        Decision("disciplines", _RINGS, "discipline", "switch"),
        Decision(
            "quanta", _BOTH, "quantum", "quantum", _LIMIT, "runs", _ROTATION, form="round-robin"
        ),
        Decision("shares", _CLASSES, "share", "ratio", ("max_share",), "runs", form="weighted"),
        Decision("head_starts", _CLASSES, "head_start", "lead", (), "runs", form="head-start"),
        Decision("max_servers", _CLASSES, "max_servers", "servers", (), "runs"),
        Decision("windows", _BOTH, "window", "window", (), "runs"),
        Decision("target_rotation", (), ranked_by="approximation", budgets=_ROTATION),
        Decision("policy", _CLASSES),
        Decision("order", _BOTH, is_rough=True),
        Decision("table", _RINGS, goal_keys=("max_visits",), is_rough=True),
        Decision("groups", _CLASSES, is_rough=True),
        Decision("levels", _CLASSES, is_rough=True),
        Decision("ids", ("can",), "id"),
        Decision("servers", _CLASSES, overloads=True),
        Decision("phases", _BOTH, "phase", ranked_by="runs", is_rough=True),
        Decision("periods", _BOTH, "period", None, _PERIOD, "runs", is_rough=True, overloads=True),
    )
}


FORMS = {row.form: row.name for row in DECISIONS.values() if row.form}
"""The decision for each form that a scheduler offers."""


def decisions_of(kind: str) -> tuple[str, ...]:
    """The names that a kind of model takes in `vary`."""
    return tuple(name for name, row in DECISIONS.items() if kind in row.kinds)


def line_decisions() -> list[Decision]:
    """Those that set a column of a ring's lines."""
    return [
        row for row in queue_decisions(decisions_of("polling")) if row.column in (QUEUE.names or ())
    ]


def queue_decisions(names: Iterable[str]) -> list[Decision]:
    """Those of the named decisions that set a key of each queue, in the table's order."""
    wanted = set(names)
    return [row for name, row in DECISIONS.items() if row.scale and name in wanted]


def unread_keys(names: Iterable[str], given: Iterable[str]) -> list[str]:
    """Those of a goal's keys that belong to other decisions than the named ones."""
    read = {key for name in names for key in DECISIONS[name].goal_keys}
    owned = {key for row in DECISIONS.values() for key in row.goal_keys}
    return [key for key in given if key in owned - read]
