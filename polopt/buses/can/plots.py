"""The picture of a CAN bus: worst responses against deadlines."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from polopt.advice.advice import Advice
from polopt.buses.can.pages import by_slack
from polopt.report.axes import ADVISED, CAP, FAINT, NOW, add_legend, label, prepared, scale_for
from polopt.report.page import Illustration, height_for_queues
from polopt.report.plots import MOST_NAMED


def plot_responses(advice: Advice, ax: Axes | None = None) -> Axes:
    """Each message's worst response, now and as advised, against its deadline."""
    ax = prepared(ax)
    deadlines = advice.after.columns["deadline"]
    before, after = (each.columns["completion_bound"] for each in (advice.before, advice.after))
    shown = sorted(by_slack(advice.after), key=lambda index: (deadlines[index], after[index]))
    places = np.arange(len(shown))
    named = len(shown) <= MOST_NAMED

    def draw(values: np.ndarray, style: str, **looks: object) -> None:
        ax.plot(*((values, places) if named else (places, values)), style, **looks)  # type: ignore[arg-type]

    size = 6 if named else 3
    draw(deadlines[shown], "|" if named else "-", color=CAP, ms=16, mew=2, label="deadline")
    draw(before[shown], "o", color=NOW, ms=size + 2, fillstyle="none", label="now")
    if advice.changes:
        draw(after[shown], "o", color=ADVISED, ms=size - 1, label="advised")
    if (endless := np.isnan(after[shown])).any():
        edge = ax.get_yaxis_transform() if named else ax.get_xaxis_transform()
        marks = np.where(endless, 1, math.nan)
        draw(marks, "x", color=CAP, transform=edge, clip_on=False, label="no bound")
    times = "x" if named else "y"
    scale = scale_for([*deadlines, *before, *after])
    ax.set(**{f"{times}label": "worst response (ms)", f"{times}scale": scale})
    if scale == "linear":
        ax.set(**{f"{times}lim": (0, None)})
    else:
        (ax.xaxis if named else ax.yaxis).set_major_formatter("{x:,g}")
    if named:
        ax.set_yticks(places, [label(advice.model.names[index]) for index in shown])
        ax.set_ylim(len(shown) - 0.4, -0.6)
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
