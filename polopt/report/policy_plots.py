"""Each class's tail against its deadline."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import LogLocator

from polopt.advice.advice import Advice
from polopt.analytic.priority import tails
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.times import Floats, Ints
from polopt.report.axes import NOW, add_legend, in_unit, label, prepared
from polopt.simulation.statistics import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLASSES = 8  # more curves cannot be told apart
_POINTS = 24  # on each curve
_SPAN = 0.1, 3.0  # of a curve, in deadlines
_LEAST_SHARE = 1e-6  # an inversion's noise starts below this


def tailed_classes(advice: Advice) -> Ints:
    """Return the classes with a deadline, in file order; of many, those nearest to their caps."""
    system = advice.model.to_arrays()
    with_deadline = np.flatnonzero(system.active & (system.stakes.deadline < math.inf))
    late = np.nan_to_num(advice.after.columns.get("late", np.zeros(len(system.names))))
    against_cap = system.stakes.lateness(late)
    ranking = np.lexsort((-late[with_deadline], -against_cap[with_deadline]))
    return np.sort(with_deadline[ranking[:_MOST_CLASSES]])


def _shares_beyond(system: Classes, result: Result | None, shown: Ints, times: Floats) -> Floats:
    """Return the share not served by each of the `times`, in a row for each class that is `shown`.

    It comes from the result if that is a simulation, and otherwise by inversion of a transform.
    It is NaN where it is unknown, or too small to trust.
    """
    on_completion = system.stakes.by_completion[shown]
    shares = np.full(times.shape, math.nan)
    if isinstance(result, Simulation):
        # A histogram holds only those who were served. Those who gave up are late for any time.
        served = 1 - result.loss
        gave_up = result.columns.get("loss_patience", 0)
        patient = (served / np.maximum(served + gave_up, _LEAST_SHARE))[shown]
        for row in np.flatnonzero(~on_completion & result.stable[shown]):
            histogram = result.histogram(int(shown[row]))
            within = np.interp(times[row], histogram.edges, histogram.shares_below)
            shares[row] = 1 - patient[row] * within
    elif tails.covers(system):
        points = times.shape[1]
        classes = np.repeat(shown, points)
        of_completion = np.repeat(on_completion, points)
        shares = tails.Tails(system).survival(classes, of_completion, times.ravel())
        shares = shares.reshape(times.shape)
    return np.where(shares >= _LEAST_SHARE, shares, math.nan)


def plot_tails(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot the share of each class that is not served within each time, now and as advised."""
    ax = prepared(ax)
    shown = tailed_classes(advice)
    now = advice.original.to_arrays()
    advised = advice.model.to_arrays()
    assert isinstance(now, Classes)
    assert isinstance(advised, Classes)
    deadlines = advised.stakes.deadline[shown]
    caps = advised.stakes.max_late[shown]
    multiples = np.union1d(np.geomspace(*_SPAN, _POINTS), [1.0])  # the deadline itself is a point
    times = np.outer(deadlines, multiples)

    source = advice.after
    by_formula = tails.covers(advised) and tails.is_quick(advised)
    if advice.simulation and not by_formula:
        source = advice.simulation
    after = _shares_beyond(advised, source, shown, times)
    before = None
    if advice.changes and tails.is_quick(now):
        before = _shares_beyond(now, advice.before, shown, times)

    for row, index in enumerate(shown):
        colour = f"C{row}"
        ax.plot(times[row], after[row], color=colour, label=label(advised.names[index], 14))
        if before is not None:
            ax.plot(times[row], before[row], color=colour, linestyle="--", linewidth=0.8)
        ax.axvline(deadlines[row], color=colour, linestyle=":", linewidth=0.8)
        if 0 < caps[row] < math.inf:
            ax.plot(deadlines[row], caps[row], "v", color=colour)
    if before is not None and not np.isnan(before).all():
        ax.plot([], [], color=NOW, linestyle="--", linewidth=0.8, label="now")  # a key for all

    # The axis reaches a decade below every cap, and below every share that misses a deadline.
    at_deadlines = after[times == deadlines[:, None]]
    lowest = np.nanmin(np.append(at_deadlines, caps[caps > 0]), initial=0.1)
    bottom = max(lowest / 10, _LEAST_SHARE)
    ax.set(ylim=(bottom, 1), yscale="log", ylabel="share not served by then")
    ax.set(xscale="log", xlabel=in_unit("time", advice.model.time_unit))
    if times.max() < 100 * times.min():  # or matplotlib's labels between decades would collide
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    add_legend(ax)
    return ax
