"""Plots of a search: its trials, its front, and its formula against the simulation."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from polopt.advice.advice import Advice
from polopt.report.axes import (
    ADVISED,
    CAP,
    FAINT,
    NOW,
    add_legend,
    in_unit,
    objective_label,
    prepared,
    scale_for,
)
from polopt.runtime.errors import ModelError


def plot_front(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot the Pareto front, over the feasible trials as the surrogate scored them.

    Parameters
    ----------
    advice
        What `optimize` returned for two objectives.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> ring = polopt.PollingSystem(queues=[{"rate": 0.3, "service": 1, "switchover": 1}])
    >>> advice = polopt.optimize(ring, 4, objective=["mean_wait", "rotation"], customers=20_000)
    >>> ax = polopt.plot_front(advice)
    """
    if advice.front is None:
        raise ModelError("there is no front: it needs two objectives and a feasible design")
    ax = prepared(ax)
    points = advice.front.points
    y, x = advice.front.objectives  # the first objective runs up the page
    ys, xs = np.array([point.values for point in points]).T.tolist()
    trials = np.array([[row[x], row[y]] for row in advice.trial_rows if row["feasible"]])
    # Trials far from the front would squeeze it into a corner.
    near = trials[(trials <= [1.5 * max(xs), 1.5 * max(ys)]).all(axis=1)]
    ax.plot(*near.T, ".", color=FAINT, label="trials")
    y_widths, x_widths = np.nan_to_num([point.intervals for point in points]).T
    ax.errorbar(
        xs,
        ys,
        y_widths,
        x_widths,
        fmt="o-",
        color=ADVISED,
        markersize=4,
        label=f"front, {advice.front.quality}",
    )
    knee_y, knee_x = advice.front.knee.values
    ax.plot(knee_x, knee_y, "o", markersize=12, markerfacecolor="none", color=CAP, label="advised")
    ax.set(
        xlabel=objective_label(x, advice.model),
        ylabel=objective_label(y, advice.model),
        xscale=scale_for(xs),
        yscale=scale_for(ys),
    )
    add_legend(ax)
    return ax


def plot_progress(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot each trial's score on the surrogate, and the best feasible one so far.

    Parameters
    ----------
    advice
        What `optimize` returned.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> advice = polopt.optimize(polopt.load("models/plant-floor.toml"), 4, customers=20_000)
    >>> ax = polopt.plot_progress(advice)
    """
    ax = prepared(ax)
    objective = advice.gain.objective
    rows = advice.trial_rows
    values = np.array([row[objective] for row in rows], dtype=float)
    values[np.isinf(values)] = math.nan
    feasible = np.array([row["feasible"] for row in rows], dtype=bool)
    descents = np.array([row["source"] == "descent" for row in rows], dtype=bool)
    for name, chosen, marker, colour in (
        ("trial", feasible & ~descents, ".", NOW),
        ("breaks a cap", ~feasible, "x", FAINT),
        ("refined", feasible & descents, "o", ADVISED),
    ):
        numbers = np.flatnonzero(chosen)
        if numbers.size:
            ax.plot(numbers, values[numbers], marker, color=colour, markersize=4, label=name)
    best_so_far = np.fmin.accumulate(np.where(feasible, values, math.nan))
    ax.plot(best_so_far, drawstyle="steps-post", color=ADVISED, label="best")
    ax.set(
        xlabel="trial",
        ylabel=objective_label(objective, advice.model),
        yscale=scale_for(values.tolist()),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(ax, 4)
    return ax


def plot_agreement(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot the analytic wait of each queue against the simulated one, for the advised design.

    Parameters
    ----------
    advice
        What `optimize` returned.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> advice = polopt.optimize(polopt.load("models/plant-floor.toml"), 4, customers=20_000)
    >>> ax = polopt.plot_agreement(advice)
    """
    if advice.simulation is None:
        raise ModelError("this advice was not simulated")
    ax = prepared(ax)
    predicted = advice.surrogate.wait
    simulated = advice.simulation.wait
    known = np.isfinite(predicted) & np.isfinite(simulated)
    values = [*predicted[known], *simulated[known]] or [1.0]
    # On the diagonal between these ends, formula and simulation agree.
    ends = np.array([0.85 * min(values), 1.15 * max(values)])
    ax.fill_between(
        ends, 0.9 * ends, 1.1 * ends, color=FAINT, alpha=0.4, linewidth=0, label="within 10%"
    )
    ax.plot(ends, ends, color=NOW, linewidth=0.8)
    widths = np.nan_to_num(advice.simulation.columns["wait_ci"][known])
    ax.errorbar(
        simulated[known],
        predicted[known],
        xerr=widths,
        fmt="o",
        color=ADVISED,
        markersize=4,
        elinewidth=1,
        label="a queue",
    )
    scale = scale_for(values)
    unit = advice.model.time_unit
    ax.set(
        xlabel=in_unit("simulated wait", unit),
        ylabel=in_unit(f"wait by formula ({advice.surrogate.method})", unit),
        xscale=scale,
        yscale=scale,
    )
    add_legend(ax)
    return ax
