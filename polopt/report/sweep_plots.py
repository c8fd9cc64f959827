"""A sweep's table as lines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from polopt.report.axes import (
    label,
    prepared,
    scale_for,
)
from polopt.runtime.errors import ModelError, unknown

if TYPE_CHECKING:
    import pandas as pd


def plot_sweep(
    table: pd.DataFrame, x: str | None = None, y: str = "wait", ax: Axes | None = None
) -> Axes:
    """A sweep as lines, one for each queue and each value of the other keys.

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
    swept = list(table.columns[: table.columns.get_loc("name")])
    x = x or swept[0]
    for column in (x, y):
        if column not in table:
            raise ModelError(unknown("column", column, table.columns))
    ax = prepared(ax)
    others = [key for key in swept if key != x]
    if (table.groupby(swept, dropna=False)[y].nunique() <= 1).all():  # one figure for all queues
        table = table.drop_duplicates(swept).assign(name="all queues")
    if table[x].isna().any():  # such as a limit of none
        words = table[x].astype(str).str.removesuffix(".0").where(table[x].notna(), "none")
        table = table.assign(**{x: words})
    lines = table.groupby(["name", *others], sort=False, dropna=False)
    for (name, *values), rows in lines:
        text = ", ".join(
            [
                label(name),
                *(label(f"{key} {value}") for key, value in zip(others, values, strict=True)),
            ]
        )
        heights = rows[y].where(np.isfinite(rows[y]))
        (line,) = ax.plot(rows[x], heights, ".-", label=text)
        if f"{y}_ci" in rows:
            ax.fill_between(
                rows[x],
                heights - rows[f"{y}_ci"],
                heights + rows[f"{y}_ci"],
                color=line.get_color(),
                alpha=0.2,
                linewidth=0,
            )
    ax.set(xlabel=label(x), ylabel=label(y), yscale=scale_for(table[y].tolist()))
    if len(lines) <= 12:
        ax.legend(frameon=False)
    return ax
