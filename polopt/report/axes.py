"""What the plots share: colours, fresh axes, and labels that keep users' text as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from polopt.arrays.results import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

from polopt.advice.terms import objective_words
from polopt.arrays.objectives import TIME_OBJECTIVES
from polopt.system.model import Model

NOW = "#8a8f98"
ADVISED = "#0b6fb8"
CAP = "#c4421a"
FAINT = "#c9ced6"
_LONGEST_LABEL = 22


def prepared(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def objective_label(objective: str, model: Model) -> str:
    words = label(objective_words(objective, model).removeprefix("the "), 48)
    return in_unit(words, model.time_unit * (objective in TIME_OBJECTIVES))


def in_unit(heading: str, unit: str) -> str:
    return f"{heading} ({label(unit)})" if unit else heading


def label(text: object, longest: int = _LONGEST_LABEL) -> str:
    """A dollar sign would open mathtext, and a leading underscore hides a legend entry."""
    text = printable(str(text))
    text = text if len(text) <= longest else text[: longest - 1] + "\u2026"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def add_legend(ax: Axes, columns: int = 3, keys: Sequence[Artist] | None = None) -> None:
    """Above the axes, where it hides nothing."""
    ax.legend(
        handles=keys,
        frameon=False,
        ncols=columns,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        handletextpad=0.3,
        columnspacing=1.0,
    )


def scale_for(values: list[float]) -> str:
    """Logarithmic if the positive values span more than a factor of 30."""
    positive = [value for value in values if 0 < value < float("inf")]
    return "log" if positive and max(positive) > 30 * min(positive) else "linear"
