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


def _stretch(system: System) -> float:
    """Two of the longest periods, or less where that would hold too many services."""
    sources = system.sources
    crowded = _MOST_SERVICES / 2 / float(system.rates[~sources.endless].sum())
    return min(_PERIODS_SHOWN * float(sources.period[sources.timed].max()), crowded)


def plot_schedule(advice: Advice, ax: Axes | None = None) -> Axes:
    """Who is served when, now and as advised, from the instant that the timers' clock starts."""
    ax = prepared(ax)
    names = advice.model.to_arrays().names
    sides = {"now": advice.original.to_arrays(), "advised": advice.model.to_arrays()}
    duration = _stretch(sides["now"])
    runs = [experiment_for(each).schedule(duration, _MOST_SERVICES) for each in sides.values()]
    duration = min([duration, *(run[-1, 0] for run in runs if len(run) == _MOST_SERVICES)])
    for row, (system, run) in enumerate(zip(sides.values(), runs, strict=True)):
        colours = _COLOURS[run[:, 2].astype(int) % len(_COLOURS)]
        ax.barh(row, run[:, 1] - run[:, 0], 0.5, run[:, 0], color=colours, linewidth=0)
        sources = system.sources
        for index in np.flatnonzero(sources.timed & ~np.isnan(sources.phase)):
            period = sources.period[index]
            firings = np.arange(sources.phase[index] % period, duration, period)
            height = row - 0.33 - 0.05 * (index % 4)
            colour = _COLOURS[index % len(_COLOURS)]
            ax.plot(firings, np.full(len(firings), height), "v", color=colour, markersize=4)
    ax.set_yticks(range(len(sides)), list(sides))
    ax.set(xlim=(-0.01 * duration, duration), ylim=(1.5, -0.6))
    ax.set_xlabel("time")
    unit = advice.model.time_unit
    ax.xaxis.set_major_formatter(lambda time, _: label(number(time, unit=unit)) if time else "0")
    ax.locator_params(axis="x", nbins=5)
    served = np.unique(np.concatenate(runs)[:, 2]).astype(int)
    if len(names) <= len(_COLOURS):
        keys = [Patch(color=_COLOURS[index], label=label(names[index], 14)) for index in served]
        add_legend(ax, 4, keys)
    return ax


def plot_histogram(result: Result, *names: str, ax: Axes | None = None) -> Axes:
    """The share of each queue's customers in each range of waits, from a simulation.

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
    for name in set(names) - set(result.names):
        raise ModelError(unknown("queue", name, result.names))
    measured = np.flatnonzero(result.wait < math.inf)[: len(_COLOURS)].tolist()
    laws = {}
    for index in [result.names.index(name) for name in names] or measured:
        edges, counts = result.histogram(index)
        laws[result.names[index]] = edges, np.append(0, np.cumsum(counts)) / max(counts.sum(), 1)
    ends = (float(np.interp(1 - _TAIL_SHOWN, law, edges)) for edges, law in laws.values())
    ax = prepared(ax)
    even = np.linspace(0, max(ends, default=1.0), _WAIT_BINS + 1)
    for name, (edges, law) in laws.items():
        ax.stairs(np.diff(np.interp(even, edges, law)), even, label=label(name), linewidth=1.5)
    ax.set(xlabel="wait", ylabel="share of customers", yscale="log", ylim=(_TAIL_SHOWN / 10, 1))
    ax.grid(axis="y", color=FAINT, linewidth=0.4)
    add_legend(ax, 4)
    return ax
