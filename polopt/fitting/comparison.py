"""A log's own waits and losses against those of its replay, for each class and over time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from polopt.arrays.logs import Log, Replay
from polopt.arrays.times import Bools, Floats, Ints
from polopt.fitting.duty import Activity
from polopt.fitting.parameters import MISFIT, REPLAYS
from polopt.simulation.kernels.histograms import Bins
from polopt.simulation.simulate import over_time
from polopt.system.logs import from_first_arrival
from polopt.system.replays import Replayable


class FitRow(TypedDict):
    """The replayed and the measured figures of a class. What the log does not show is NaN."""

    name: str
    customers: int
    wait: float
    wait_measured: float
    wait_p90: float
    wait_p90_measured: float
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


class Waits(NamedTuple):
    """The waits of those who were served: the log's one by one, and the replay's in histograms.

    `histograms` has an axis each for stretches of time, for classes and for the `bins`. It may have
    one stretch for the whole log.
    """

    measured: Floats
    queue: Ints
    stretch: Ints
    histograms: Floats
    bins: Bins

    def percentiles(self, axis: int | None) -> tuple[Floats, Floats]:
        """Return the modelled and measured 90th percentile of each class (axis 0), or of all."""
        histograms = self.histograms.sum(axis=0)
        if axis is None:
            histograms = histograms.sum(axis=0, keepdims=True)
            samples = [self.measured]
        else:
            samples = [self.measured[self.queue == queue] for queue in range(len(histograms))]
        measured = [np.quantile(waits, 0.9) if len(waits) else math.nan for waits in samples]
        return self.bins.percentile(histograms, 0.9), np.array(measured)

    def distance(self) -> float:
        """Return the mean over the stretches of how far the two distributions lie apart.

        It is Wasserstein's distance between the logarithms of the waits, so that a few very long
        ones do not decide it. A tenth of the mean wait is first added to each.
        """
        edges = self.bins.edges
        floor = float(self.measured.sum()) / max(len(self.measured), 1) / 10 or edges[1]
        widths = np.diff(np.log(edges + floor))
        places = np.searchsorted(edges[1:-1], self.measured, side="right")
        total = 0.0
        for stretch, modelled in enumerate(self.histograms.sum(axis=1)):
            measured = np.bincount(places[self.stretch == stretch], minlength=len(widths))
            shares = measured / max(measured.sum(), 1) - modelled / (modelled.sum() or 1)
            total += measured.sum() * (np.abs(np.cumsum(shares)) @ widths)
        return float(total / max(len(self.measured), 1))


@dataclass(frozen=True)
class LogComparison:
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
    waits: Waits

    @cached_property
    def queues(self) -> list[FitRow]:
        """A row for each class."""
        return self._rows(self.names, axis=0)

    @cached_property
    def total(self) -> FitRow:
        """One row for all the classes together."""
        return self._rows(("all",), axis=None)[0]

    @property
    def distance(self) -> float:
        """How far the replay is from the log, in its waits and losses. It needs `since`."""
        return self.waits.distance() + abs(
            float(self.modelled.loss(None) - self.measured.loss(None))
        )

    def _rows(self, names: tuple[str, ...], axis: int | None) -> list[FitRow]:
        measured = self.measured
        measured_loss = measured.loss(axis)
        if not measured.timed.any():  # a log with no waits does not show its losses either
            measured_loss = np.full_like(measured_loss, math.nan)
        columns = [
            (measured.served + measured.lost).sum(axis),
            self.modelled.wait(axis),
            measured.wait(axis),
            *self.waits.percentiles(axis),
            self.modelled.loss(axis),
            measured_loss,
        ]
        rows = []
        for name, figures in zip(names, np.column_stack(columns).tolist(), strict=True):
            customers, wait, wait_measured, p90, p90_measured, loss, loss_measured = figures
            row = FitRow(
                name=name,
                customers=int(customers),
                wait=wait,
                wait_measured=wait_measured,
                wait_p90=p90,
                wait_p90_measured=p90_measured,
                loss=loss,
                loss_measured=loss_measured,
            )
            rows.append(row)
        return rows


def _measured_counts(log: Log, stretch: Ints, stretches: int) -> Counts:
    """Return the log's own counts, given the stretch of time in which each row counts."""
    shape = (stretches, len(log.names))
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


def _judged_edges(arrival: Floats, since: float, span: float) -> Floats:
    """Return the bounds of a few stretches from `since` on, with equally many arrivals in each."""
    later = arrival[arrival >= since]
    stretches = min(len(later) // REPLAYS.fewest_in_a_stretch, REPLAYS.judged_stretches)
    inner = np.unique(later[np.arange(1, stretches) * len(later) // max(stretches, 1)])
    return np.array([since, *inner[inner > since], span])


def replayed_counts(model: Replayable, customers: int) -> Counts:
    """Return the counts of a replay in one stretch, with a column for each queue."""
    assert model.log is not None
    sums = over_time(model.to_arrays(), _passes(model.log, customers), np.zeros(0)).sums
    return Counts(sums["served"], sums["lost"] + sums["stranded"], sums["served"], sums["waited"])


def _passes(log: Log, customers: int) -> int:
    return min(customers // len(log) + 1, REPLAYS.most)


def compared(model: Replayable, customers: int, since: float | None = None) -> LogComparison:
    """Replay the model's log as often as makes about `customers`, and compare it with the log.

    They are compared in many equal stretches of time; or, given `since`, in a few that begin
    so long after the first arrival.
    """
    log = model.log
    assert log is not None
    system = model.to_arrays()
    replay = system.sources.replay
    assert replay is not None
    arrival = from_first_arrival(log, log.arrival, model.time_unit)
    edges = _even_edges(replay) if since is None else _judged_edges(arrival, since, replay.span)
    # What came before `since` is replayed in a stretch of its own, which is then dropped.
    cuts = edges[:-1] if since else edges[1:-1]

    passes = _passes(log, customers)
    sums, histograms, bins = over_time(system, passes, cuts, by_stretch=since is not None)
    name_in_model = {in_log: name for name, in_log in model.log_names().items()}
    names = tuple(name_in_model[name] for name in log.names)
    columns = model.indices(names)
    served = sums["served"][:, columns]
    lost = (sums["lost"] + sums["stranded"])[:, columns]
    modelled = Counts(served, lost, timed=served, waited=sums["waited"][:, columns])

    stretch = np.searchsorted(cuts, arrival + np.nan_to_num(log.wait), side="right")
    measured = _measured_counts(log, stretch, len(cuts) + 1)
    if since:
        measured = measured.without_first_stretch()
        modelled = modelled.without_first_stretch()
        histograms = histograms[1:]
        stretch = stretch - 1
    timed = log.served & ~np.isnan(log.wait) & (stretch >= 0)
    waits = Waits(log.wait[timed], log.queue[timed], stretch[timed], histograms[:, columns], bins)
    return LogComparison(names, edges, replay.day, measured, modelled, waits)


def far_out(row: FitRow, activity: Activity) -> list[str]:
    """Return which of "wait" and "loss" are too far from what was measured.

    A difference that is tiny beside a service still counts where it is beyond the waits' noise.
    """
    noise = 2 * activity.wait_deviation / math.sqrt(max(row["customers"], 1))
    least_wait = min(MISFIT.least_wait * activity.mean_service, max(noise, activity.tick))
    least_loss = MISFIT.least_lost / max(row["customers"], 1)
    figures = []
    if _is_far(row["wait"], row["wait_measured"], least_wait):
        figures.append("wait")
    if _is_far(row["loss"], row["loss_measured"], least_loss):
        figures.append("loss")
    return figures


def _is_far(modelled: float, measured: float, least_difference: float) -> bool:
    return abs(modelled - measured) > max(MISFIT.far_out * measured, least_difference)
