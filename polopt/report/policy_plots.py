"""Each class's tail against its deadline."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from polopt.advice.advice import Advice
from polopt.analytic.priority import tails
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.times import Floats, Ints
from polopt.report.axes import NOW, add_legend, in_unit, label, prepared
from polopt.simulation.statistics import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

_MOST_CLASSES = 8  # more curves cannot be told apart
_POINTS = 24  # on each curve
_SPAN = 0.1, 3.0  # of a curve, in deadlines
_LEAST_SHARE = 1e-6  # an inversion's noise starts below this


def tailed_classes(advice: Advice) -> Ints:
    """The classes with a deadline, in file order; of many, those that are nearest to their caps."""
    system = advice.model.to_arrays()
    timed = np.flatnonzero(system.active & (system.stakes.deadline < math.inf))
    late = np.nan_to_num(advice.after.columns.get("late", np.zeros(len(system.names))))
    ranking = np.lexsort((-late[timed], -system.stakes.lateness(late)[timed]))
    return np.sort(timed[ranking[:_MOST_CLASSES]])


def _shares_beyond(system: Classes, run: Result | None, shown: Ints, times: Floats) -> Floats:
    """A row for each class: from the simulation if there is one to go by, and else by inversion."""
    on_completion = system.stakes.by_completion[shown]
    found = np.full(times.shape, math.nan)
    if isinstance(run, Simulation):
        served = 1 - run.loss
        gave_up = run.columns.get("loss_patience", 0)
        patient = (served / np.maximum(served + gave_up, _LEAST_SHARE))[shown]  # the rest are late
        for row in np.flatnonzero(~on_completion & run.stable[shown]):
            edges, counts = run.histogram(int(shown[row]))
            below = np.append(0, np.cumsum(counts)) / max(counts.sum(), 1)
            found[row] = 1 - patient[row] * np.interp(times[row], edges, below)
    elif tails.covers(system):
        rows = np.repeat(shown, times.shape[1])
        whole = np.repeat(on_completion, times.shape[1])
        found = tails.Tails(system).survival(rows, whole, times.ravel()).reshape(times.shape)
    return np.where(found >= _LEAST_SHARE, found, math.nan)


def plot_tails(advice: Advice, ax: Axes | None = None) -> Axes:
    """The share of each class that is not served within each time, now and as advised."""
    ax = prepared(ax)
    shown = tailed_classes(advice)
    now = advice.original.to_arrays()
    advised = advice.model.to_arrays()
    assert isinstance(now, Classes)
    assert isinstance(advised, Classes)
    deadlines = advised.stakes.deadline[shown]
    caps = advised.stakes.max_late[shown]
    times = np.outer(deadlines, np.union1d(np.geomspace(*_SPAN, _POINTS), [1.0]))
    by_formula = tails.covers(advised) and tails.is_quick(advised)
    source = advice.after if by_formula else advice.simulation or advice.after
    after = _shares_beyond(advised, source, shown, times)
    before = (
        _shares_beyond(now, advice.before, shown, times)
        if advice.changes and tails.is_quick(now)
        else None
    )
    for row, index in enumerate(shown):
        colour = f"C{row}"
        ax.plot(times[row], after[row], color=colour, label=label(advised.names[index], 14))
        if before is not None:
            ax.plot(times[row], before[row], color=colour, linestyle="--", linewidth=0.8)
        ax.axvline(deadlines[row], color=colour, linestyle=":", linewidth=0.8)
        if 0 < caps[row] < math.inf:
            ax.plot(deadlines[row], caps[row], "v", color=colour)
    if before is not None and not np.isnan(before).all():
        ax.plot([], [], color=NOW, linestyle="--", linewidth=0.8, label="now")
    lowest = np.nanmin(np.append(after[times == deadlines[:, None]], caps[caps > 0]), initial=0.1)
    ax.set(
        ylim=(max(lowest / 10, _LEAST_SHARE), 1), yscale="log", ylabel="share not served by then"
    )
    ax.set(xscale="log", xlabel=in_unit("time", advice.model.time_unit))
    if times.max() < 100 * times.min():  # or matplotlib's labels between decades would collide
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    add_legend(ax)
    return ax
