"""A model's settings as plain data: what the `design` key of an advice holds."""

from __future__ import annotations

import math
from typing import TypedDict, cast

import numpy as np

from polopt.arrays.ring import Ring
from polopt.arrays.sources import Sources
from polopt.arrays.system import System
from polopt.arrays.times import Bools
from polopt.system.decisions import line_decisions

_OF_A_RULE = ("slopes", "head_starts", "shares", "quanta")


class GroupDesign(TypedDict):
    name: str
    admission: str
    within: str
    queues: list[str]


class Design(TypedDict, total=False):
    """A ring has the first five, and a protocol adds its own settings. None means no limit."""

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
    """The settings that the arrays hold. Classes have those of every form of policy, so that the
    keys are the same for all the designs of a search."""
    names = np.array(system.names, dtype=object)
    sources = system.sources

    def by_name(values: np.ndarray, where: Bools | slice = slice(None)) -> dict[str, object]:
        return dict(zip(names[where], values[where].tolist(), strict=True))

    design: dict[str, object] = {}
    if isinstance(system, Ring):
        for row in line_decisions():
            own = by_name(system.queues[row.column], system.visited)
            design[row.name] = {name: row.setting(cast(float, own[name])) for name in own}
        design["order"] = names[system.table].tolist()
        del design["quanta"]  # it names only the queues that have one
        if quanta := by_name(system.queues["quantum"], system.queues["quantum"] < math.inf):
            design["quanta"] = quanta
    else:
        rule = system.rule
        orders = names[system.rule.orders].tolist()
        design = {key: by_name(getattr(rule, key)) for key in _OF_A_RULE}
        design["tiers"] = by_name(rule.tiers[np.argsort(rule.orders[0])] + 1)
        design["max_servers"] = by_name(np.minimum(system.max_servers, system.servers))
        chances = zip(orders, rule.probabilities.tolist(), strict=True)
        design["mix"] = [{"order": order, "probability": chance} for order, chance in chances]
        design |= {"order": orders[0], "servers": system.servers}
    return cast(Design, design | source_design(system.names, sources))


def source_design(names: tuple[str, ...], sources: Sources) -> Design:
    """The `phases` and `periods` of any timers, and any `windows`."""
    design = Design()
    for index in np.flatnonzero(sources.timed):
        phase = float(sources.phase[index])
        design.setdefault("phases", {})[names[index]] = "random" if math.isnan(phase) else phase
        design.setdefault("periods", {})[names[index]] = float(sources.period[index])
    for index in np.flatnonzero(sources.windowed):
        design.setdefault("windows", {})[names[index]] = int(sources.window[index])
    return design
