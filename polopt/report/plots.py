"""Plots of waits: at each queue, and as traffic grows."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from polopt.advice.advice import Advice
from polopt.advice.terms import failure_words
from polopt.arrays.results import Result
from polopt.arrays.times import Floats, Ints
from polopt.report.axes import (
    ADVISED,
    CAP,
    FAINT,
    NOW,
    add_legend,
    in_unit,
    label,
    objective_label,
    prepared,
    scale_for,
)

# Up to so many queues have a named row each. More are numbered along the horizontal axis.
MOST_NAMED = 30


class _Series(NamedTuple):
    """The waits of one result in a plot. `shift` keeps its marks apart from another's."""

    name: str
    result: Result
    colour: str
    shift: float


def _draw_series(ax: Axes, series: _Series, shown: Ints, in_rows: bool) -> Floats:
    """Draw the waits of the queues that are `shown`, and return them, with NaN for the unstable."""
    name, result, colour, shift = series
    places = np.arange(len(shown)) + shift
    waits = np.where(result.stable, result.wait, math.nan)[shown]
    widths = np.nan_to_num(result.columns.get("wait_ci", np.zeros(len(result.names))))[shown]
    draw_waits = partial(ax.errorbar, fmt="o", color=colour, elinewidth=1, label=name)
    if in_rows:
        draw_waits(waits, places, xerr=widths, markersize=5)
    else:
        draw_waits(places, waits, yerr=widths, markersize=2.5)

    # An unstable queue gets an arrow at the far edge of the axes.
    unstable = places[~result.stable[shown]]
    if unstable.size:
        edge = np.ones(len(unstable))
        draw_arrows = partial(ax.plot, color=colour, clip_on=False, label=f"unstable {name}")
        if in_rows:
            draw_arrows(edge, unstable, ">", transform=ax.get_yaxis_transform())
        else:
            draw_arrows(unstable, edge, "^", transform=ax.get_xaxis_transform())
    return waits


def _draw_caps(ax: Axes, caps: Floats, in_rows: bool) -> None:
    places = np.flatnonzero(caps < math.inf)
    if not places.size:
        return
    draw = partial(ax.plot, color=CAP, markeredgewidth=2, label="cap")
    if in_rows:
        draw(caps[places], places, "|", markersize=16)
    else:
        draw(places, caps[places], "_", markersize=6)


def plot_waits(result: Advice | Result, ax: Axes | None = None) -> Axes:
    """Plot each queue's wait with its interval; for advice, before and after, against the caps.

    Parameters
    ----------
    result
        What `evaluate`, `simulate` or `optimize` returned.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> result = polopt.evaluate(polopt.load("models/plant-floor.toml"))
    >>> polopt.plot_waits(result).figure.savefig("waits.png")
    """
    ax = prepared(ax)
    if isinstance(result, Result):
        all_series = [_Series(result.method, result, ADVISED, shift=0.0)]
    else:
        all_series = [
            _Series("now", result.before, NOW, shift=-0.14),
            _Series("advised", result.after, ADVISED, shift=0.14),
        ]
    shown = np.flatnonzero(~np.isnan(all_series[-1].result.wait))
    in_rows = len(shown) <= MOST_NAMED
    waits: list[float] = []
    for series in all_series:
        waits += _draw_series(ax, series, shown, in_rows).tolist()
    heading = "mean wait"
    if isinstance(result, Advice):
        _draw_caps(ax, result.model.to_arrays().stakes.max_wait[shown], in_rows)
        heading = in_unit(heading, result.model.time_unit)

    scale = scale_for(waits)
    if in_rows:
        ax.set(xlabel=heading, xscale=scale)
        if scale == "linear":
            ax.set_xlim(0, None)
        names = [label(all_series[0].result.names[index]) for index in shown]
        ax.set_yticks(np.arange(len(shown)), names)
        ax.set_ylim(len(shown) - 0.4, -0.6)  # the first queue is at the top
    else:
        ax.set(ylabel=heading, yscale=scale)
        if scale == "linear":
            ax.set_ylim(0, None)
        ax.set_xlabel("queues with traffic, in file order")
    ax.grid(axis="y", color=FAINT, linewidth=0.4)
    add_legend(ax, 4)
    return ax


def plot_headroom(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot the advised design's mean wait or loss as traffic grows, and where it first fails.

    Parameters
    ----------
    advice
        What `optimize` returned.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> advice = polopt.optimize(polopt.load("models/plant-floor.toml"), 4, customers=20_000)
    >>> ax = polopt.plot_headroom(advice)
    """
    ax = prepared(ax)
    curve = advice.headroom["curve"]
    cause = advice.headroom["limited_by"]
    fails_by_loss = cause and cause["key"] == "max_loss"
    if advice.gain.objective == "loss" or fails_by_loss:
        heights = curve["loss"]
        heading = "share lost"
    else:
        heights = curve["mean_wait"]
        heading = objective_label("mean_wait", advice.model)
    values = np.where(np.isfinite(heights), heights, math.nan)
    ax.plot(curve["traffic"], values, color=ADVISED, label="advised")
    ax.axvline(1, color=NOW, linestyle=":", label="today")
    if cause:
        failure = label(failure_words(**cause, model=advice.model), 48)
        ax.axvline(1 + advice.headroom["growth"], color=CAP, label=failure)
    ax.set(
        xlabel="traffic, as a share of today's", ylabel=heading, yscale=scale_for(values.tolist())
    )
    if ax.get_yscale() == "linear":  # or the noise of a flat curve would fill the plot
        ax.set_ylim(0, 1.1 * np.nanmax(values, initial=0) or None)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    add_legend(ax, 2)
    return ax
