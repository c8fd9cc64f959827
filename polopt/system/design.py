"""A model's settings as plain data: what the `design` key of an advice holds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TypedDict, cast

import numpy as np

from polopt.arrays.classes import Classes
from polopt.arrays.ring import Ring
from polopt.arrays.sources import Sources
from polopt.arrays.system import System
from polopt.arrays.times import Bools
from polopt.system.decisions import line_decisions, queue_decisions
from polopt.system.queues import Member


class GroupDesign(TypedDict):
    """A priority group's settings, and its classes from the highest down."""

    name: str
    admission: str
    within: str
    queues: list[str]


class Design(TypedDict, total=False):
    """The settings that an optimiser may change, mostly by the name of each queue.

    Every ring has the first five, and a protocol adds its own settings. None means no limit.
    """

    limits: dict[str, int | None]
    buffers: dict[str, int | None]
    hold_times: dict[str, float | None]
    disciplines: dict[str, str]
    order: list[str]
    send_queue: dict[str, int | None]
    quanta: dict[str, float]

    phases: dict[str, float | str]
    periods: dict[str, float]
    windows: dict[str, int]

    ids: dict[str, int]
    servers: int
    timetable: list[list[float]]
    slopes: dict[str, float]
    head_starts: dict[str, float]
    shares: dict[str, float]
    tiers: dict[str, int]
    max_servers: dict[str, int]
    mix: list[dict[str, object]]
    groups: list[GroupDesign]

    # Where a policy was chosen, `order` is the best strict one, and these describe it.
    feasible: bool
    value: float
    gap: float
    found_by: str


def design_of(system: System) -> Design:
    """Return the settings that the arrays hold."""
    design = _ring_design(system) if isinstance(system, Ring) else _classes_design(system)
    return cast(Design, design | source_design(system.names, system.sources))


def _by_name(
    names: Sequence[str], values: np.ndarray, where: Bools | None = None
) -> dict[str, float]:
    """Return each queue's value by its name, leaving out the queues at which `where` is false."""
    return {
        name: value
        for index, (name, value) in enumerate(zip(names, values.tolist(), strict=True))
        if where is None or where[index]
    }


def _ring_design(ring: Ring) -> dict[str, object]:
    design: dict[str, object] = {}
    for decision in line_decisions():
        values = _by_name(ring.names, ring.queues[decision.column], ring.visited)
        design[decision.name] = {name: decision.setting(value) for name, value in values.items()}
    design["order"] = [ring.names[index] for index in ring.table]

    # Unlike the other settings, quanta are listed only for the queues that have one.
    del design["quanta"]
    quanta = ring.queues["quantum"]
    has_quantum = quanta < math.inf
    if has_quantum.any():
        design["quanta"] = _by_name(ring.names, quanta, has_quantum)
    return design


def _classes_design(classes: Classes) -> dict[str, object]:
    """Return the settings of every form of policy, so that all designs have the same keys."""
    names = classes.names
    rule = classes.rule
    orders = [[names[index] for index in order] for order in rule.orders]
    # The rule lists its tiers by place in the order, and counts them from 0.
    tiers = rule.tiers[np.argsort(rule.orders[0])] + 1
    return {
        "slopes": _by_name(names, rule.slopes),
        "head_starts": _by_name(names, rule.head_starts),
        "shares": _by_name(names, rule.shares),
        "quanta": _by_name(names, rule.quanta),
        "tiers": _by_name(names, tiers),
        "max_servers": _by_name(names, np.minimum(classes.max_servers, classes.servers)),
        "mix": [
            {"order": order, "probability": probability}
            for order, probability in zip(orders, rule.probabilities.tolist(), strict=True)
        ],
        "order": orders[0],
        "servers": classes.servers,
    }


def source_design(names: tuple[str, ...], sources: Sources) -> Design:
    """Return the `phases` and `periods` of any timers, and any `windows`."""
    design = Design()
    for index in np.flatnonzero(sources.timed):
        phase = float(sources.phase[index])
        design.setdefault("phases", {})[names[index]] = "random" if math.isnan(phase) else phase
        design.setdefault("periods", {})[names[index]] = float(sources.period[index])
    for index in np.flatnonzero(sources.windowed):
        design.setdefault("windows", {})[names[index]] = int(sources.window[index])
    return design


def with_varied_keys(design: Design, queues: Sequence[Member], varied: Iterable[str]) -> Design:
    """Return the design with an entry for each varied key of the queues that it still lacks.

    So a new row of `DECISIONS` shows in a design with no code of its own. An entry lists the
    queues at which the key is a number.
    """
    completed: dict[str, object] = dict(design)
    for decision in queue_decisions(varied):
        # The keys of a scheduler's form mean nothing under another policy, so the model lists them.
        if decision.name in design or decision.form:
            continue
        values = {queue.name: getattr(queue, decision.key) for queue in queues}
        numbers = {name: value for name, value in values.items() if isinstance(value, int | float)}
        if numbers:
            completed[decision.name] = numbers
    return cast(Design, completed)
