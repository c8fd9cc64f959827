"""Pictures of a simulation in detail: a stretch of its schedule, and its histogram of waits."""

from __future__ import annotations

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from polopt.advice.advice import Advice
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.report.axes import FAINT, add_legend, label, prepared
from polopt.runtime.digits import number
from polopt.runtime.errors import ModelError, unknown
from polopt.simulation.simulate import experiment_for
from polopt.simulation.statistics import Simulation

# More services than this merge into one smear.
_MOST_SERVICES = 1500
_PERIODS_SHOWN = 2
_COLOURS = colormaps["tab10"](np.arange(10))
_WAIT_BINS = 40
# The histogram ends where this share of a queue's waits is left.
_TAIL_SHOWN = 1e-3


def _time_shown(system: System) -> float:
    """Return two of the longest periods, or less where that would hold too many services."""
    sources = system.sources
    longest_period = float(sources.period[sources.timed].max())
    until_crowded = _MOST_SERVICES / 2 / float(system.rates[~sources.endless].sum())
    return min(_PERIODS_SHOWN * longest_period, until_crowded)


def _draw_services(ax: Axes, row: int, schedule: Floats) -> None:
    """Draw a bar for each service, in the colour of its queue."""
    starts, ends, queues = schedule.T
    colours = _COLOURS[queues.astype(int) % len(_COLOURS)]
    ax.barh(row, ends - starts, height=0.5, left=starts, color=colours, linewidth=0)


def _draw_firings(ax: Axes, row: int, system: System, duration: float) -> None:
    """Draw a triangle above the row for each firing of a timer whose phase is set."""
    sources = system.sources
    for index in np.flatnonzero(sources.timed & ~np.isnan(sources.phase)):
        period = sources.period[index]
        firings = np.arange(sources.phase[index] % period, duration, period)
        height = row - 0.33 - 0.05 * (index % 4)  # staggered, for timers that fire together
        colour = _COLOURS[index % len(_COLOURS)]
        ax.plot(firings, np.full(len(firings), height), "v", color=colour, markersize=4)


def plot_schedule(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot who is served when, now and as advised, from the start of the timers' clock."""
    ax = prepared(ax)
    systems = [advice.original.to_arrays(), advice.model.to_arrays()]
    duration = _time_shown(systems[0])
    schedules = [experiment_for(system).schedule(duration, _MOST_SERVICES) for system in systems]
    for schedule in schedules:
        if len(schedule) == _MOST_SERVICES:  # it was cut off, so the plot ends at its last start
            duration = min(duration, schedule[-1, 0])
    for row, system in enumerate(systems):
        _draw_services(ax, row, schedules[row])
        _draw_firings(ax, row, system, duration)

    ax.set_yticks(range(len(systems)), ["now", "advised"])
    ax.set(xlim=(-0.01 * duration, duration), ylim=(1.5, -0.6))
    ax.set_xlabel("time")
    unit = advice.model.time_unit
    ax.xaxis.set_major_formatter(lambda time, _: label(number(time, unit=unit)) if time else "0")
    ax.locator_params(axis="x", nbins=5)
    names = systems[1].names
    if len(names) <= len(_COLOURS):  # or a colour would stand for several queues
        _, _, queues = np.concatenate(schedules).T
        served = np.unique(queues).astype(int)
        keys = [Patch(color=_COLOURS[index], label=label(names[index], 14)) for index in served]
        add_legend(ax, 4, keys)
    return ax


def plot_histogram(result: Result, *names: str, ax: Axes | None = None) -> Axes:
    """Plot the share of each queue's customers in each range of waits, from a simulation.

    Parameters
    ----------
    result
        What `simulate` returned.
    *names
        The queues to draw, by default the first ten that are stable and have traffic.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> run = polopt.simulate(polopt.load("models/plant-floor.toml"), 50_000)
    >>> polopt.plot_histogram(run, "plc", "hmi").figure.savefig("waits.png")
    """
    if not isinstance(result, Simulation):
        raise ModelError("a histogram of waits needs the result of `simulate`")
    for name in names:
        if name not in result.names:
            raise ModelError(unknown("queue", name, result.names))
    if names:
        indices = [result.names.index(name) for name in names]
    else:
        indices = np.flatnonzero(result.wait < math.inf)[: len(_COLOURS)].tolist()
    histograms = {result.names[index]: result.histogram(index) for index in indices}

    # A simulation's bins are logarithmic. They are shared out among even ones, the same for all.
    ends = [
        float(np.interp(1 - _TAIL_SHOWN, histogram.shares_below, histogram.edges))
        for histogram in histograms.values()
    ]
    even_edges = np.linspace(0, max(ends, default=1.0), _WAIT_BINS + 1)
    ax = prepared(ax)
    for name, histogram in histograms.items():
        shares_below = np.interp(even_edges, histogram.edges, histogram.shares_below)
        ax.stairs(np.diff(shares_below), even_edges, label=label(name), linewidth=1.5)
    ax.set(xlabel="wait", ylabel="share of customers", yscale="log", ylim=(_TAIL_SHOWN / 10, 1))
    ax.grid(axis="y", color=FAINT, linewidth=0.4)
    add_legend(ax, 4)
    return ax
