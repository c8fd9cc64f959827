"""Plots of waits: at each queue, and as traffic grows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from polopt.advice.advice import Advice
from polopt.advice.terms import failure_words
from polopt.arrays.results import Result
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

MOST_NAMED = 30


def plot_waits(result: Advice | Result, ax: Axes | None = None) -> Axes:
    """Each queue's wait with its interval; for advice, before and after, against the caps.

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
    series = (
        [(result.method, result, ADVISED, 0.0)]
        if isinstance(result, Result)
        else [("now", result.before, NOW, -0.14), ("advised", result.after, ADVISED, 0.14)]
    )
    shown = np.flatnonzero(~np.isnan(series[-1][1].wait))
    names = [series[0][1].names[index] for index in shown]
    places = np.arange(len(shown))
    named = len(shown) <= MOST_NAMED
    values = []

    def along(wait: Any, place: Any) -> tuple[Any, Any]:
        return (wait, place) if named else (place, wait)

    for name, each, colour, shift in series:
        wait = np.where(each.stable, each.wait, math.nan)[shown]
        widths: dict[str, Any] = {
            "xerr" if named else "yerr": np.nan_to_num(each.columns.get("wait_ci", 0 * each.loss))[
                shown
            ]
        }
        ax.errorbar(
            *along(wait, places + shift),
            **widths,
            fmt="o",
            color=colour,
            markersize=5 if named else 2.5,
            elinewidth=1,
            label=name,
        )
        if (unstable := ~each.stable[shown]).any():
            edge = ax.get_yaxis_transform() if named else ax.get_xaxis_transform()
            points = along(np.ones(unstable.sum()), places[unstable] + shift)
            ax.plot(
                *points,
                ">" if named else "^",
                color=colour,
                transform=edge,
                clip_on=False,
                label=f"unstable {name}",
            )
        values += wait.tolist()
    if isinstance(result, Advice):
        caps = result.model.to_arrays().stakes.max_wait[shown]
        if (capped := caps < math.inf).any():
            ax.plot(
                *along(caps[capped], places[capped]),
                "|" if named else "_",
                color=CAP,
                markersize=16 if named else 6,
                markeredgewidth=2,
                label="cap",
            )
    wait_axis = "x" if named else "y"
    heading = in_unit("mean wait", result.model.time_unit if isinstance(result, Advice) else "")
    ax.set(**{f"{wait_axis}label": heading, f"{wait_axis}scale": scale_for(values)})
    if scale_for(values) == "linear":
        ax.set(**{f"{wait_axis}lim": (0, None)})
    if named:
        ax.set_yticks(places, map(label, names))
        ax.set_ylim(len(shown) - 0.4, -0.6)
    else:
        ax.set_xlabel("queues with traffic, in file order")
    ax.grid(axis="y", color=FAINT, linewidth=0.4)
    add_legend(ax, 4)
    return ax


def plot_headroom(advice: Advice, ax: Axes | None = None) -> Axes:
    """The advised design's mean wait or loss as traffic grows, and where it first fails.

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
    key = (
        "loss"
        if advice.gain.objective == "loss" or (cause and cause["key"] == "max_loss")
        else "mean_wait"
    )
    heights = curve["loss"] if key == "loss" else curve["mean_wait"]
    values = np.where(np.isfinite(heights), heights, math.nan)
    ax.plot(curve["traffic"], values, color=ADVISED, label="advised")
    ax.axvline(1, color=NOW, linestyle=":", label="today")
    if cause:
        ax.axvline(
            1 + advice.headroom["growth"],
            color=CAP,
            label=label(failure_words(**cause, model=advice.model), 48),
        )
    ax.set(
        xlabel="traffic, as a share of today's",
        ylabel="share lost" if key == "loss" else objective_label("mean_wait", advice.model),
        yscale=scale_for(values.tolist()),
    )
    if ax.get_yscale() == "linear":  # or the noise of a flat curve would fill the plot
        ax.set_ylim(0, 1.1 * np.nanmax(values, initial=0) or None)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    add_legend(ax, 2)
    return ax
