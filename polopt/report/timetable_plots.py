"""An advised timetable as a picture: the load, the servers and the capped figure by interval."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from polopt.advice.advice import Advice
from polopt.report.axes import ADVISED, CAP, FAINT, NOW, add_legend, in_unit, prepared
from polopt.system.intervals import Intervals

_FIGURE_NAMES = {
    "max_late": "late share",
    "max_loss": "loss",
    "max_wait": "mean wait",
    "max_completion": "mean completion",
}
_MOST_TICKS = 8


def _label_times(ax: Axes, intervals: Intervals) -> None:
    """Mark the start of each day, or of some intervals if there is only one day."""
    if intervals.days > 1:
        days = range(0, intervals.days, -(-intervals.days // _MOST_TICKS))
        ticks = [day * intervals.per_day for day in days]
        labels = [intervals.day_label(day) for day in days]
    else:
        ticks = list(range(0, intervals.size, -(-intervals.size // _MOST_TICKS)))
        labels = [intervals.time_label(tick) for tick in ticks]
    ax.set_xticks(ticks, labels, fontsize="small")
    ax.set_xlim(0, intervals.size)


def plot_timetable(advice: Advice, ax: Axes) -> None:
    """Draw the load and the servers in the upper part of the axes, and the figure in the lower."""
    findings = advice.timetable
    assert findings is not None
    edges = np.arange(findings.intervals.size + 1)
    ax.set_axis_off()
    upper = prepared(ax.inset_axes((0, 0.44, 1, 0.56)))
    lower = prepared(ax.inset_axes((0, 0, 1, 0.34)))

    upper.stairs(findings.load, edges, fill=True, color=FAINT, label="load")
    upper.stairs(findings.servers_before, edges, baseline=None, color=NOW, label="now")
    upper.stairs(
        findings.servers, edges, baseline=None, color=ADVISED, linewidth=1.5, label="advised"
    )
    upper.set_ylabel("servers")
    upper.yaxis.set_major_locator(MaxNLocator(5, integer=True))

    # An interval with no servers has only the few who come while it is closed.
    is_staffed = findings.servers > 0
    for figure, colour in ((findings.figure_before, NOW), (findings.figure, ADVISED)):
        lower.stairs(np.where(is_staffed, figure, np.nan), edges, baseline=None, color=colour)
    cap_line = lower.axhline(findings.cap, color=CAP, linestyle="--", linewidth=1, label="cap")
    name = _FIGURE_NAMES[findings.key]
    if findings.key in ("max_late", "max_loss"):
        lower.yaxis.set_major_formatter(PercentFormatter(1, decimals=None))
    else:
        name = in_unit(name, advice.model.time_unit)
    lower.set_ylabel(name)

    for part in (upper, lower):
        part.set_ylim(bottom=0)
        _label_times(part, findings.intervals)
    handles, _ = upper.get_legend_handles_labels()
    add_legend(upper, columns=4, keys=[*handles, cap_line])
