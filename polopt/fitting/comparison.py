"""A log's own waits and losses against those of its replay, for each class and over time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np

from polopt.arrays.logs import Log, Replay
from polopt.arrays.times import Floats
from polopt.fitting.parameters import MISFIT, REPLAYS
from polopt.simulation.simulate import over_time
from polopt.system.replays import Replayable, from_first_arrival


class FitRow(TypedDict):
    """What the log does not show is NaN."""

    name: str
    customers: int
    wait: float
    wait_measured: float
    loss: float
    loss_measured: float


class Counts(NamedTuple):
    """Each has a row for each stretch of time, and a column for each class. `timed` counts those
    of the served whose wait is known."""

    served: Floats
    lost: Floats
    timed: Floats
    waited: Floats

    def wait(self, axis: int | None) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.waited.sum(axis) / self.timed.sum(axis))

    def loss(self, axis: int | None) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.lost.sum(axis) / (self.served + self.lost).sum(axis))


@dataclass(frozen=True)
class Comparison:
    """`edges` bound the stretches, from the first arrival. A customer counts in the one in which
    it stopped waiting. `day` is the length of one, or infinite if that is not known."""

    names: tuple[str, ...]
    edges: Floats
    day: float
    measured: Counts
    modelled: Counts

    def _rows(self, names: tuple[str, ...], axis: int | None) -> list[FitRow]:
        measured = self.measured
        modelled = self.modelled
        loss = measured.loss(axis) if measured.timed.any() else math.nan * measured.loss(axis)
        columns = [(measured.served + measured.lost).sum(axis), modelled.wait(axis)]
        columns += [measured.wait(axis), modelled.loss(axis), loss]
        return [
            FitRow(
                name=name,
                customers=int(row[0]),
                wait=row[1],
                wait_measured=row[2],
                loss=row[3],
                loss_measured=row[4],
            )
            for name, row in zip(names, np.column_stack(columns).tolist(), strict=True)
        ]

    @property
    def queues(self) -> list[FitRow]:
        return self._rows(self.names, 0)

    @property
    def total(self) -> FitRow:
        return self._rows(("all",), None)[0]


def _measured(log: Log, arrival: Floats, cuts: Floats) -> Counts:
    stretch = np.searchsorted(cuts, arrival + np.nan_to_num(log.wait), side="right")
    shape = (len(cuts) + 1, len(log.names))
    timed = log.served & ~np.isnan(log.wait)
    cell = stretch * shape[1] + log.queue
    weights = (log.served, ~log.served, timed, np.where(timed, log.wait, 0.0))
    sums = np.array([np.bincount(cell, each, math.prod(shape)) for each in weights])
    return Counts(*sums.reshape(-1, *shape))


def _even_edges(replay: Replay) -> Floats:
    """Of the stretches that a fit is drawn in, which are whole days if they are about that long."""
    length = replay.span / REPLAYS.stretches
    first = 0.0
    if length > replay.day / 3:
        length = math.ceil(length / replay.day) * replay.day
        first = -(replay.start % replay.day)
    inner = np.arange(first + length, replay.span * (1 - 1e-9), length)
    return np.array([first, *inner, first + length * (len(inner) + 1)])


def compared(model: Replayable, customers: int, since: float | None = None) -> Comparison:
    """Replay the model's log as often as makes about so many customers. It is compared over time,
    or else in one stretch `since` a time after the first arrival."""
    log = model.log
    assert log is not None
    passes = min(customers // len(log) + 1, REPLAYS.most)
    system = model.to_arrays()
    replay = system.sources.replay
    assert replay is not None
    edges = _even_edges(replay) if since is None else np.array([since, replay.span])
    is_cut = bool(since)  # what came before is replayed, but not counted
    cuts = edges[int(not is_cut) : -1]
    sums = over_time(system, passes, cuts)
    sums["lost"] += sums["stranded"]
    own = {theirs: name for name, theirs in model.log_names().items()}
    names = tuple(own[name] for name in log.names)
    served, lost, waited = (
        sums[key][int(is_cut) :, model.indices(names)] for key in ("served", "lost", "waited")
    )
    measured = _measured(log, from_first_arrival(log, log.arrival, model.time_unit), cuts)
    measured = Counts(*(each[int(is_cut) :] for each in measured))
    return Comparison(names, edges, replay.day, measured, Counts(served, lost, served, waited))


def far_out(row: FitRow, mean_service: float) -> list[str]:
    """Which of `wait` and `loss` are too far from what was measured."""
    errors = {
        "wait": (row["wait"], row["wait_measured"], MISFIT.least_wait * mean_service),
        "loss": (row["loss"], row["loss_measured"], MISFIT.least_lost / max(row["customers"], 1)),
    }
    return [
        figure
        for figure, (modelled, measured, least) in errors.items()
        if abs(modelled - measured) > max(MISFIT.far_out * measured, least)
    ]
