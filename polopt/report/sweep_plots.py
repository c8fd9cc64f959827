"""A sweep's table as lines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from polopt.report.axes import label, prepared, scale_for
from polopt.runtime.errors import ModelError, unknown

if TYPE_CHECKING:
    import pandas as pd

_MOST_IN_A_LEGEND = 12


def _draw_line(ax: Axes, rows: pd.DataFrame, x: str, y: str, name: str) -> None:
    """Draw one line, with a band for any interval and a gap wherever it is infinite."""
    heights = rows[y].where(np.isfinite(rows[y]))
    (line,) = ax.plot(rows[x], heights, ".-", label=name)
    if f"{y}_ci" in rows:
        low = heights - rows[f"{y}_ci"]
        high = heights + rows[f"{y}_ci"]
        ax.fill_between(rows[x], low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def plot_sweep(
    table: pd.DataFrame, x: str | None = None, y: str = "wait", ax: Axes | None = None
) -> Axes:
    """Plot a sweep as lines, one for each queue and each value of the other keys.

    Parameters
    ----------
    table
        What `sweep` returned.
    x
        The swept key to run along, by default the first.
    y
        The column to draw. It gets a band where it has an interval.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> table = polopt.sweep(polopt.load("models/plant-floor.toml"), {"load": [0.3, 0.4, 0.5]})
    >>> ax = polopt.plot_sweep(table, "load", "wait")
    """
    # The swept keys are the columns before the queue's name.
    swept = list(table.columns[: table.columns.get_loc("name")])
    x = x or swept[0]
    for column in (x, y):
        if column not in table:
            raise ModelError(unknown("column", column, table.columns))
    ax = prepared(ax)
    others = [key for key in swept if key != x]
    if (table.groupby(swept, dropna=False)[y].nunique() <= 1).all():  # one figure for all queues
        table = table.drop_duplicates(swept).assign(name="all queues")
    if table[x].isna().any():  # such as a limit of none, which has no place on a numeric axis
        words = table[x].astype(str).str.removesuffix(".0")
        words = words.where(table[x].notna(), "none")
        table = table.assign(**{x: words})
    lines = table.groupby(["name", *others], sort=False, dropna=False)
    for (name, *values), rows in lines:
        settings = [label(f"{key} {value}") for key, value in zip(others, values, strict=True)]
        _draw_line(ax, rows, x, y, ", ".join([label(name), *settings]))
    ax.set(xlabel=label(x), ylabel=label(y), yscale=scale_for(table[y].tolist()))
    if len(lines) <= _MOST_IN_A_LEGEND:
        ax.legend(frameon=False)
    return ax
