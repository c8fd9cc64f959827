"""Drawings of a system: a ring with its settings, and a priority queue's achievable region."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from polopt.advice.advice import Advice
from polopt.advice.scoring import evaluation
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.region.region import AchievableRegion
from polopt.report.axes import ADVISED, CAP, FAINT, NOW, add_legend, in_unit, label, prepared
from polopt.runtime.errors import ModelError
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

_MOST_LABELLED = 24


def _setting(ring: Ring, index: int) -> str:
    queue = ring.queues[index]
    parts = [f"limit {queue['limit']}"] * int(queue["limit"] != UNLIMITED)
    parts += [f"hold {queue['hold_time']:.3g}"] * int(queue["hold_time"] < math.inf)
    parts += [f"quantum {queue['quantum']:.3g}"] * int(queue["quantum"] < math.inf)
    parts += [f"buffer {queue['buffer']}"] * int(queue["buffer"] != UNLIMITED)
    return ", ".join(parts)


def plot_ring(subject: Advice | Model, ax: Axes | None = None) -> Axes:
    """The visits in order, clockwise from the top. A dot's area follows its line's load.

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
    changed = np.zeros(visits, dtype=bool)
    if isinstance(subject, Advice) and isinstance(before := subject.original.to_arrays(), Ring):
        keys = ["limit", "hold_time", "buffer", "gated", "quantum"]
        changed = (ring.queues[keys] != before.queues[keys])[ring.table]
    angles = math.pi / 2 - 2 * math.pi * np.arange(visits) / visits
    around = np.linspace(0, 2 * math.pi, 200)
    ax.plot(np.cos(around), np.sin(around), color=FAINT, zorder=0)
    loads = ring.loads
    if ring.sources.endless.any():
        run = evaluation.evaluate(ring)
        loads = np.where(ring.sources.endless, run.columns["throughput"] * ring.services, loads)
    loads = ring.line_sums(loads)
    areas = (0.04 + loads / (loads.max() or 1))[ring.table] * min(420, 12_000 / visits)
    for where, colour, text in ((~changed, NOW, "unchanged"), (changed, ADVISED, "changed")):
        ax.scatter(
            np.cos(angles[where]), np.sin(angles[where]), areas[where], color=colour, linewidths=0
        )
        if changed.any() and where.any():
            ax.plot([], [], "o", color=colour, label=text)
    # On a crowded ring only the busiest queue of each stretch is named.
    stretches = np.array_split(np.arange(visits), visits if visits <= _MOST_LABELLED else 12)
    last = -math.inf
    for stretch in stretches:
        place = stretch[np.argmax(loads[ring.table[stretch]])]
        if visits > _MOST_LABELLED and not last + visits / 16 <= place < visits * 15 / 16:
            continue
        x = math.cos(angles[place])
        y = math.sin(angles[place])
        index = ring.table[place]
        last = place
        text = "\n".join(
            filter(
                None,
                [
                    label(ring.names[index], 16),
                    _setting(ring, index) if len(stretches) <= 16 else "",
                ],
            )
        )
        across = "center" if abs(x) < 0.2 else "left" if x > 0 else "right"
        upright = "center" if abs(y) < 0.9 else "bottom" if y > 0 else "top"
        ax.text(1.16 * x, 1.16 * y, text, ha=across, va=upright, fontsize=8)
    ax.text(
        0,
        0,
        f"load {loads.sum():.0%}\n{visits} visits, clockwise",
        ha="center",
        va="center",
        color=NOW,
    )
    ax.set(xlim=(-2.1, 2.1), ylim=(-1.5, 1.5), aspect="equal")
    ax.set_axis_off()
    if changed.any():
        add_legend(ax)
    return ax


def plot_region(
    subject: Advice | Model, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """The pairs of waits that two classes can have, under any policy.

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
    ranking = np.lexsort(
        (-classes.stakes.shares, classes.stakes.max_wait == math.inf, ~classes.active)
    )
    spare = [model.names[index] for index in ranking if model.names[index] not in (x, y)]
    x = x or spare.pop(0)
    y = y or spare.pop(0)
    model.check_names([x, y])
    pair = model.indices([x, y])
    rest = [name for name in model.names if name not in (x, y)]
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
    caps = classes.stakes.max_wait[pair]
    for number, (cap, draw) in enumerate(zip(caps, (ax.axvline, ax.axhline), strict=True)):
        if cap < 1.5 * corners[:, number].max():
            draw(
                cap,
                color=CAP,
                linewidth=1,
                label="cap" if number == 0 or not caps[0] < 1.5 * corners[:, 0].max() else None,
            )
    if isinstance(subject, Advice):
        ax.plot(
            *subject.before.wait[pair],
            "s",
            markerfacecolor="none",
            color="black",
            markersize=9,
            label="now",
        )
        ax.plot(*subject.after.wait[pair], "*", color=ADVISED, markersize=14, label="advised")
    else:
        ax.plot(
            *evaluation.evaluate(classes).wait[pair],
            "*",
            color=ADVISED,
            markersize=14,
            label="this policy",
        )
    unit = model.time_unit
    ax.set(
        xlabel=in_unit(f"wait of {label(x)}", unit),
        ylabel=in_unit(f"wait of {label(y)}", unit),
        xlim=(0, None),
        ylim=(0, None),
    )
    add_legend(ax)
    return ax
