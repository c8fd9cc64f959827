"""Drawings of a system: a ring with its settings, and a priority queue's achievable region."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from polopt.advice.advice import Advice
from polopt.advice.scoring import evaluation
from polopt.arrays.classes import Classes
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Bools, Floats
from polopt.region.region import AchievableRegion
from polopt.report.axes import ADVISED, CAP, FAINT, NOW, add_legend, in_unit, label, prepared
from polopt.runtime.errors import ModelError
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

# A ring with more visits is crowded, and has only one name for each of a few stretches.
_MOST_LABELLED = 24
_STRETCHES = 12
# More names than this leave no room for a line of settings under each.
_MOST_WITH_SETTINGS = 16


def _settings_text(ring: Ring, index: int) -> str:
    """Return the settings that bound a queue's visits or its line."""
    queue = ring.queues[index]
    parts = []
    if queue["limit"] != UNLIMITED:
        parts.append(f"limit {queue['limit']}")
    if queue["hold_time"] < math.inf:
        parts.append(f"hold {queue['hold_time']:.3g}")
    if queue["quantum"] < math.inf:
        parts.append(f"quantum {queue['quantum']:.3g}")
    if queue["buffer"] != UNLIMITED:
        parts.append(f"buffer {queue['buffer']}")
    return ", ".join(parts)


def _changed_visits(subject: Advice | Model, ring: Ring) -> Bools:
    """Return the visits to queues whose settings the advice changes."""
    before = subject.original.to_arrays() if isinstance(subject, Advice) else None
    if not isinstance(before, Ring):
        return np.zeros(len(ring.table), dtype=bool)
    keys = ["limit", "hold_time", "buffer", "gated", "quantum"]
    return np.asarray(ring.queues[keys] != before.queues[keys])[ring.table]


def _line_loads(ring: Ring) -> Floats:
    """Return each line's load. That of a source that never runs dry must be evaluated."""
    loads = ring.loads
    if ring.sources.endless.any():
        throughput = evaluation.evaluate(ring).columns["throughput"]
        loads = np.where(ring.sources.endless, throughput * ring.services, loads)
    return ring.line_sums(loads)


def _named_visits(ring: Ring, loads: Floats) -> list[int]:
    """Return the visits to name: all, or on a crowded ring the busiest of each stretch."""
    visits = len(ring.table)
    if visits <= _MOST_LABELLED:
        return list(range(visits))
    named: list[int] = []
    spacing = visits / 16  # between two names, and before the top of the ring
    for stretch in np.array_split(np.arange(visits), _STRETCHES):
        busiest = int(stretch[np.argmax(loads[ring.table[stretch]])])
        is_clear_of_last = not named or busiest >= named[-1] + spacing
        if is_clear_of_last and busiest < visits - spacing:
            named.append(busiest)
    return named


def _write_outside(ax: Axes, angle: float, text: str) -> None:
    """Write a text just outside the ring, aligned so that it runs away from the ring."""
    x = math.cos(angle)
    y = math.sin(angle)
    across = "center"
    if abs(x) >= 0.2:
        across = "left" if x > 0 else "right"
    upright = "center"
    if abs(y) >= 0.9:
        upright = "bottom" if y > 0 else "top"
    ax.text(1.16 * x, 1.16 * y, text, ha=across, va=upright, fontsize=8)


def plot_ring(subject: Advice | Model, ax: Axes | None = None) -> Axes:
    """Draw a ring's visits in order, clockwise from the top. A dot's area follows its load.

    Parameters
    ----------
    subject
        A model, or what `optimize` returned.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> ax = polopt.plot_ring(polopt.load("models/plant-floor.toml"))
    """
    model = subject.model if isinstance(subject, Advice) else subject
    ring = model.to_arrays()
    if not isinstance(ring, Ring):
        raise ModelError("a priority model has no ring to draw; use plot_region")
    ax = prepared(ax)
    visits = len(ring.table)
    changed = _changed_visits(subject, ring)
    loads = _line_loads(ring)
    angles = math.pi / 2 - 2 * math.pi * np.arange(visits) / visits
    circle = np.linspace(0, 2 * math.pi, 200)
    ax.plot(np.cos(circle), np.sin(circle), color=FAINT, zorder=0)

    relative_loads = loads / (loads.max() or 1)
    areas = (0.04 + relative_loads)[ring.table] * min(420, 12_000 / visits)
    for chosen, colour, name in ((~changed, NOW, "unchanged"), (changed, ADVISED, "changed")):
        xs = np.cos(angles[chosen])
        ys = np.sin(angles[chosen])
        ax.scatter(xs, ys, areas[chosen], color=colour, linewidths=0)
        if changed.any() and chosen.any():
            ax.plot([], [], "o", color=colour, label=name)  # a key of the usual size

    named_visits = _named_visits(ring, loads)
    for place in named_visits:
        index = ring.table[place]
        lines = [label(ring.names[index], 16)]
        if len(named_visits) <= _MOST_WITH_SETTINGS:
            lines.append(_settings_text(ring, index))
        _write_outside(ax, angles[place], "\n".join(line for line in lines if line))

    summary = f"load {loads.sum():.0%}\n{visits} visits, clockwise"
    ax.text(0, 0, summary, ha="center", va="center", color=NOW)
    ax.set(xlim=(-2.1, 2.1), ylim=(-1.5, 1.5), aspect="equal")
    ax.set_axis_off()
    if changed.any():
        add_legend(ax)
    return ax


def _chosen_pair(classes: Classes, x: str | None, y: str | None) -> tuple[str, str]:
    """Return the two classes to draw, with any that is not given filled in.

    Classes with traffic come first, then those with a cap, then those that weigh most.
    """
    stakes = classes.stakes
    ranking = np.lexsort((-stakes.shares, stakes.max_wait == math.inf, ~classes.active))
    spare = [classes.names[index] for index in ranking if classes.names[index] not in (x, y)]
    x = x or spare.pop(0)
    y = y or spare.pop(0)
    return x, y


def _draw_caps(ax: Axes, caps: Floats, corners: Floats) -> None:
    """Draw the two classes' caps where they are near the region, with one key for both."""
    near_x, near_y = caps < 1.5 * corners.max(axis=0)
    if near_x:
        ax.axvline(caps[0], color=CAP, linewidth=1, label="cap")
    if near_y:
        ax.axhline(caps[1], color=CAP, linewidth=1, label=None if near_x else "cap")


def plot_region(
    subject: Advice | Model, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the pairs of waits that two classes can have, under any policy.

    With three classes this is the whole region, since the conservation law fixes the third wait.

    Parameters
    ----------
    subject
        A model, or what `optimize` returned.
    x, y
        The names of the two classes, by default those that matter most.
    ax
        The matplotlib axes to draw on, by default new ones. They are returned.

    Examples
    --------
    >>> ax = polopt.plot_region(polopt.load("models/switch-port.toml"))
    """
    model = subject.model if isinstance(subject, Advice) else subject
    if not isinstance(model, PrioritySystem):
        raise ModelError("only a priority model has an achievable region; use plot_ring")
    classes = model.to_arrays()
    region = AchievableRegion(model)
    if classes.active.sum() < 2:
        raise ModelError("a region needs two classes with traffic")
    x, y = _chosen_pair(classes, x, y)
    model.check_names([x, y])
    pair = model.indices([x, y])
    rest = [name for name in model.names if name not in (x, y)]
    # These strict orders give the corners of the region, in turn around its edge.
    orders = [
        [x, y, *rest],
        [x, *rest, y],
        [*rest, x, y],
        [*rest, y, x],
        [y, *rest, x],
        [y, x, *rest],
    ]
    corners = np.array([region.vertex(order)[pair] for order in orders])
    ax = prepared(ax)
    ax.fill(*corners.T, facecolor=ADVISED, edgecolor=ADVISED, alpha=0.15, label="achievable")
    ax.plot(*corners.T, "o", color=NOW, markersize=4, label="strict orders")
    _draw_caps(ax, classes.stakes.max_wait[pair], corners)
    if isinstance(subject, Advice):
        now = subject.before.wait[pair]
        ax.plot(*now, "s", markerfacecolor="none", color="black", markersize=9, label="now")
        ax.plot(*subject.after.wait[pair], "*", color=ADVISED, markersize=14, label="advised")
    else:
        waits = evaluation.evaluate(classes).wait[pair]
        ax.plot(*waits, "*", color=ADVISED, markersize=14, label="this policy")
    unit = model.time_unit
    ax.set(
        xlabel=in_unit(f"wait of {label(x)}", unit),
        ylabel=in_unit(f"wait of {label(y)}", unit),
        xlim=(0, None),
        ylim=(0, None),
    )
    add_legend(ax)
    return ax
