"""The picture of a CAN bus: worst responses against deadlines."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from polopt.advice.advice import Advice
from polopt.arrays.times import Floats
from polopt.buses.can.pages import by_slack
from polopt.report.axes import ADVISED, CAP, FAINT, NOW, add_legend, label, prepared, scale_for
from polopt.report.page import Illustration, height_for_queues
from polopt.report.plots import MOST_NAMED


def _draw(ax: Axes, times: Floats, is_named: bool, style: str, **looks: Any) -> None:
    """Draw a time for each message. Named messages run down the side, and others along the foot."""
    places = np.arange(len(times))
    if is_named:
        ax.plot(times, places, style, **looks)
    else:
        ax.plot(places, times, style, **looks)


def _mark_unbounded(ax: Axes, responses: Floats, is_named: bool) -> None:
    """Put a cross at the far edge of the plot for each message whose response has no bound."""
    is_unbounded = np.isnan(responses)
    if not is_unbounded.any():
        return
    # Under this transform a time of 1 is the edge, whatever the scale.
    edge = ax.get_yaxis_transform() if is_named else ax.get_xaxis_transform()
    marks = np.where(is_unbounded, 1, math.nan)
    _draw(ax, marks, is_named, "x", color=CAP, transform=edge, clip_on=False, label="no bound")


def _set_time_axis(ax: Axes, times: list[float], is_named: bool) -> None:
    letter = "x" if is_named else "y"
    scale = scale_for(times)
    ax.set(**{f"{letter}label": "worst response (ms)", f"{letter}scale": scale})
    if scale == "linear":
        ax.set(**{f"{letter}lim": (0, None)})
    else:
        axis = ax.xaxis if is_named else ax.yaxis
        axis.set_major_formatter("{x:,g}")


def plot_responses(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot each message's worst response, now and as advised, against its deadline."""
    ax = prepared(ax)
    deadlines = advice.after.columns["deadline"]
    before = advice.before.columns["completion_bound"]
    after = advice.after.columns["completion_bound"]
    shown = sorted(by_slack(advice.after), key=lambda index: (deadlines[index], after[index]))
    is_named = len(shown) <= MOST_NAMED
    size = 6 if is_named else 3
    deadline_style = "|" if is_named else "-"

    _draw(ax, deadlines[shown], is_named, deadline_style, color=CAP, ms=16, mew=2, label="deadline")
    _draw(ax, before[shown], is_named, "o", color=NOW, ms=size + 2, fillstyle="none", label="now")
    if advice.changes:
        _draw(ax, after[shown], is_named, "o", color=ADVISED, ms=size - 1, label="advised")
    _mark_unbounded(ax, after[shown], is_named)

    _set_time_axis(ax, [*deadlines, *before, *after], is_named)
    if is_named:
        names = [label(advice.model.names[index]) for index in shown]
        ax.set_yticks(np.arange(len(shown)), names)
        ax.set_ylim(len(shown) - 0.4, -0.6)  # the first message at the top
    else:
        ax.set_xlabel("messages, by deadline")
    ax.grid(axis="y", color=FAINT, linewidth=0.4)
    add_legend(ax, 4)
    return ax


def figures(advice: Advice) -> list[Illustration]:
    """Return the figures of a CAN bus's report. The usual ones are about mean waits."""
    title = "Worst responses and deadlines"
    caption = "A message is never late if its proven worst response is within its deadline."
    return [Illustration(title, caption, plot_responses, height_for_queues(advice))]
