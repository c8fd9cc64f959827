"""The fit of a model to its log, as a picture."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from polopt.arrays.times import Floats
from polopt.fitting.causes import CAUSES
from polopt.fitting.comparison import LogComparison, compared
from polopt.fitting.parameters import REPLAYS
from polopt.report.axes import ADVISED, CAP, NOW, add_legend, in_unit, prepared
from polopt.runtime.errors import ModelError, unknown
from polopt.system.model import Model
from polopt.system.replays import Replayable

if TYPE_CHECKING:
    from polopt.files.logs.imported import ImportedLog

_FIGURES = ("wait", "loss")
_CAUSE_COLOURS = {
    "busy": ADVISED,
    "off_duty": "#3b2f6b",
    "held": CAP,
    "delay": "#e0a526",
    "unexplained": NOW,
}


def can_compare(model: Model) -> TypeGuard[Replayable]:
    """Return whether the model has a log with waits to compare its own with."""
    return isinstance(model, Replayable) and model.log is not None and model.log.has_waits


def _time_axis(comparison: LogComparison, model: Model, ax: Axes) -> Floats:
    """Label the axis of time, and return the edges of the stretches on it."""
    edges = comparison.edges
    time_unit = model.time_unit
    if edges[-1] > 3 * comparison.day:
        edges = edges / comparison.day
        time_unit = "days"
    ax.set_xlabel(in_unit("time from the first arrival", time_unit))
    return edges


def _draw(comparison: LogComparison, model: Model, figure: str, ax: Axes) -> None:
    """Draw the measured and the modelled figure as steps over time."""
    edges = _time_axis(comparison, model, ax)
    for side, counts, colour in (
        ("measured", comparison.measured, NOW),
        ("modelled", comparison.modelled, ADVISED),
    ):
        values = getattr(counts, figure)(1)
        ax.stairs(values, edges, baseline=None, color=colour, linewidth=1.8, label=side)
    ax.set_ylim(bottom=0)
    if figure == "wait":
        ax.set_ylabel(in_unit("mean wait", model.time_unit))
    else:
        ax.set_ylabel("loss")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(ax)


def plot_fit(model: Model, figure: str = "wait", ax: Axes | None = None) -> Axes:
    """Plot the waits or losses in a model's log, and those of its replay, over time.

    Parameters
    ----------
    model
        A model whose `log` has waits.
    figure
        "wait" or "loss".
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> model = polopt.PrioritySystem(queues=[{"rate": 0.8, "service": 1}])
    >>> log = polopt.simulate(model, 5000, records=5000).records
    >>> polopt.plot_fit(polopt.import_file(log).model).get_ylabel()
    'mean wait'
    """
    if not can_compare(model):
        raise ModelError("plot_fit needs a model whose `log` has waits")
    if figure not in _FIGURES:
        raise ModelError(unknown("figure", figure, _FIGURES))
    ax = prepared(ax)
    _draw(compared(model, REPLAYS.to_show), model, figure, ax)
    return ax


def plot_causes(imported: ImportedLog, ax: Axes | None = None) -> Axes:
    """Plot how many of a log's customers were waiting over time, stacked by why they waited.

    Parameters
    ----------
    imported
        What `import_file` returned for a log with waits.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> model = polopt.PrioritySystem(queues=[{"rate": 0.8, "service": 1}])
    >>> log = polopt.simulate(model, 5000, records=5000).records
    >>> polopt.plot_causes(polopt.import_file(log)).get_ylabel()
    'mean number waiting'
    """
    waiting = getattr(imported, "waiting", None)
    if waiting is None:
        raise ModelError("plot_causes needs what `import_file` returned for a log with waits")
    ax = prepared(ax)
    edges = _time_axis(imported.comparison, imported.model, ax)
    lengths = np.diff(imported.comparison.edges)
    below = np.zeros(len(lengths))
    for cause, share in waiting.shares.items():
        if share > 0:
            above = below + waiting.waited[cause] / lengths
            label = f"{CAUSES[cause]} ({share:.0%})"
            colour = _CAUSE_COLOURS[cause]
            ax.stairs(above, edges, baseline=below, fill=True, color=colour, label=label)
            below = above
    ax.set_ylabel("mean number waiting")
    ax.set_ylim(bottom=0)
    if waiting.total:
        add_legend(ax, columns=2)
    return ax
