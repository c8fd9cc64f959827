"""What the plots share: colours, fresh axes, and labels that keep users' text as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from polopt.advice.terms import objective_words
from polopt.arrays.objectives import TIME_OBJECTIVES
from polopt.arrays.results import printable
from polopt.system.model import Model

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

NOW = "#8a8f98"
ADVISED = "#0b6fb8"
CAP = "#c4421a"
FAINT = "#c9ced6"
_LONGEST_LABEL = 22


def prepared(ax: Axes | None) -> Axes:
    """Return these axes, or else new ones, with no frame at the top or on the right."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def objective_label(objective: str, model: Model) -> str:
    """Return the label of an axis that shows an objective, with its unit if it is a time."""
    words = label(objective_words(objective, model).removeprefix("the "), 48)
    if objective in TIME_OBJECTIVES:
        return in_unit(words, model.time_unit)
    return words


def in_unit(heading: str, unit: str) -> str:
    """Return a heading with any unit in brackets."""
    return f"{heading} ({label(unit)})" if unit else heading


def label(text: object, longest: int = _LONGEST_LABEL) -> str:
    """Return a user's text cut to length, in a form that matplotlib shows as it is."""
    shown = printable(str(text))
    if len(shown) > longest:
        shown = shown[: longest - 1] + "\u2026"
    if shown.startswith("_"):  # which would hide a legend entry
        shown = " " + shown
    return shown.replace("$", r"\$")  # a dollar sign would open mathtext


def add_legend(ax: Axes, columns: int = 3, keys: Sequence[Artist] | None = None) -> None:
    """Put a legend above the axes, where it hides nothing."""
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
    """Return an axis's scale: logarithmic if the positive values span more than a factor of 30."""
    positive = [value for value in values if 0 < value < float("inf")]
    if positive and max(positive) > 30 * min(positive):
        return "log"
    return "linear"
