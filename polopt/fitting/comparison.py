"""A log's own waits and losses against those of its replay, for each class and over time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np

from polopt.arrays.logs import Log, Replay
from polopt.arrays.times import Bools, Floats
from polopt.fitting.parameters import MISFIT, REPLAYS
from polopt.simulation.simulate import over_time
from polopt.system.logs import from_first_arrival
from polopt.system.replays import Replayable


class FitRow(TypedDict):
    """The replayed and the measured figures of a class. What the log does not show is NaN."""

    name: str
    customers: int
    wait: float
    wait_measured: float
    loss: float
    loss_measured: float


class Counts(NamedTuple):
    """Sums over customers, with a row for each stretch of time and a column for each class.

    `timed` counts those of the served whose wait is known, and `waited` is the sum of those waits.
    """

    served: Floats
    lost: Floats
    timed: Floats
    waited: Floats

    def wait(self, axis: int | None) -> Floats:
        """Return the mean wait of each class (axis 0), of each stretch (1), or of all (None)."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.waited.sum(axis) / self.timed.sum(axis))

    def loss(self, axis: int | None) -> Floats:
        """Return the share that was lost, with `axis` as for `wait`."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.lost.sum(axis) / (self.served + self.lost).sum(axis))

    def without_first_stretch(self) -> Counts:
        return Counts(self.served[1:], self.lost[1:], self.timed[1:], self.waited[1:])


@dataclass(frozen=True)
class Comparison:
    """The counts of a log beside those of its replay.

    Attributes
    ----------
    edges
        The bounds of the stretches of time, from the first arrival. A customer counts in the
        stretch in which it stopped waiting.
    day
        The length of a day; infinite if that is not known.
    """

    names: tuple[str, ...]
    edges: Floats
    day: float
    measured: Counts
    modelled: Counts

    @property
    def queues(self) -> list[FitRow]:
        """A row for each class."""
        return self._rows(self.names, axis=0)

    @property
    def total(self) -> FitRow:
        """One row for all the classes together."""
        return self._rows(("all",), axis=None)[0]

    def _rows(self, names: tuple[str, ...], axis: int | None) -> list[FitRow]:
        measured = self.measured
        measured_loss = measured.loss(axis)
        if not measured.timed.any():  # a log with no waits does not show its losses either
            measured_loss = np.full_like(measured_loss, math.nan)
        columns = [
            (measured.served + measured.lost).sum(axis),
            self.modelled.wait(axis),
            measured.wait(axis),
            self.modelled.loss(axis),
            measured_loss,
        ]
        rows = []
        for name, figures in zip(names, np.column_stack(columns).tolist(), strict=True):
            customers, wait, wait_measured, loss, loss_measured = figures
            row = FitRow(
                name=name,
                customers=int(customers),
                wait=wait,
                wait_measured=wait_measured,
                loss=loss,
                loss_measured=loss_measured,
            )
            rows.append(row)
        return rows


def _measured_counts(log: Log, arrival: Floats, cuts: Floats) -> Counts:
    """Return the log's own counts, in the stretches of time that `cuts` divide."""
    shape = (len(cuts) + 1, len(log.names))
    stretch = np.searchsorted(cuts, arrival + np.nan_to_num(log.wait), side="right")
    cell = stretch * len(log.names) + log.queue

    def sum_by_cell(values: Floats | Bools) -> Floats:
        sums = np.bincount(cell, values, math.prod(shape))
        return sums.astype(float).reshape(shape)

    timed = log.served & ~np.isnan(log.wait)
    return Counts(
        served=sum_by_cell(log.served),
        lost=sum_by_cell(~log.served),
        timed=sum_by_cell(timed),
        waited=sum_by_cell(np.where(timed, log.wait, 0.0)),
    )


def _even_edges(replay: Replay) -> Floats:
    """Return the bounds of the equal stretches in which a fit is drawn.

    Stretches that would be about a day long, or longer, are whole days from midnight.
    """
    length = replay.span / REPLAYS.stretches
    first = 0.0
    if length > replay.day / 3:
        length = math.ceil(length / replay.day) * replay.day
        first = -(replay.start % replay.day)
    inner = np.arange(first + length, replay.span * (1 - 1e-9), length)
    last = first + length * (len(inner) + 1)
    return np.array([first, *inner, last])


def compared(model: Replayable, customers: int, since: float | None = None) -> Comparison:
    """Replay the model's log as often as makes about `customers`, and compare it with the log.

    They are compared in many equal stretches of time; or, given `since`, in a single one that
    begins so long after the first arrival.
    """
    log = model.log
    assert log is not None
    system = model.to_arrays()
    replay = system.sources.replay
    assert replay is not None
    edges = _even_edges(replay) if since is None else np.array([since, replay.span])
    # What came before `since` is replayed in a stretch of its own, which is then dropped.
    cuts = edges[:-1] if since else edges[1:-1]

    passes = min(customers // len(log) + 1, REPLAYS.most)
    sums = over_time(system, passes, cuts)
    name_in_model = {in_log: name for name, in_log in model.log_names().items()}
    names = tuple(name_in_model[name] for name in log.names)
    columns = model.indices(names)
    served = sums["served"][:, columns]
    lost = (sums["lost"] + sums["stranded"])[:, columns]
    modelled = Counts(served, lost, timed=served, waited=sums["waited"][:, columns])

    arrival = from_first_arrival(log, log.arrival, model.time_unit)
    measured = _measured_counts(log, arrival, cuts)
    if since:
        measured = measured.without_first_stretch()
        modelled = modelled.without_first_stretch()
    return Comparison(names, edges, replay.day, measured, modelled)


def far_out(row: FitRow, mean_service: float) -> list[str]:
    """Return which of "wait" and "loss" are too far from what was measured."""
    least_wait = MISFIT.least_wait * mean_service
    least_loss = MISFIT.least_lost / max(row["customers"], 1)
    figures = []
    if _is_far(row["wait"], row["wait_measured"], least_wait):
        figures.append("wait")
    if _is_far(row["loss"], row["loss_measured"], least_loss):
        figures.append("loss")
    return figures


def _is_far(modelled: float, measured: float, least_difference: float) -> bool:
    return abs(modelled - measured) > max(MISFIT.far_out * measured, least_difference)
