"""A model whose queues may take their traffic from a log."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self, TypeVar

import numpy as np
from pydantic import model_validator

from polopt.arrays.logs import Log, Replay, Timetable, elapsed
from polopt.arrays.times import Floats, Time
from polopt.runtime.errors import ModelError, listed, located, unknown
from polopt.runtime.units import ratio, time_unit
from polopt.system.description import key
from polopt.system.logs import LogValue, seconds_in
from polopt.system.model import Model
from polopt.system.traffic import Traffic

Q = TypeVar("Q", bound=Traffic)

# A log does not go with these keys.
_REFUSED = ("period", "window", "batch", "batch_dist")


class _LossKeys(NamedTuple):
    """Which of a queue's keys account for the customers that the log shows as lost."""

    has_patience: bool
    has_buffer: bool


def _log_time_per_unit(log: Log, unit: str) -> float:
    """Return the length of the model's unit on the log's clock, which counts dates in seconds."""
    return seconds_in(unit) if log.is_dated else 1.0


def from_first_arrival(log: Log, times: Floats, unit: str) -> Floats:
    """Return times or dates like the log's arrivals on the clock of its replay."""
    return elapsed(log.arrival[0], times) / _log_time_per_unit(log, unit)


def on_the_logs_clock(log: Log, servers: Timetable, unit: str) -> Timetable:
    """Return a timetable that counts from the first arrival, with times like the log's own."""
    times = log.arrival[0] + servers.times * _log_time_per_unit(log, unit)
    times = times.round(6) if log.is_dated else elapsed(0.0, times)
    # Rounding can make neighbouring times equal, and then the last of them holds.
    is_last = np.append(np.diff(times) > 0, True)
    return Timetable(times[is_last], servers.counts[is_last], log.is_dated)


def _mean_traffic(replay: Replay, queue: int) -> dict[str, object]:
    """Return the keys of steady traffic with a logged queue's mean rate, service and patience."""
    rows = replay.rows_of(queue)
    services = replay.service[rows]
    # A queue with no service above 0 borrows those of the whole log.
    samples = services if (services > 0).any() else replay.service
    samples = samples[~np.isnan(samples)]
    mean = float(samples.mean())
    if np.isnan(services).any():
        # Those who gave up may be served in a replay, with a service drawn from the others'.
        service = Time.discrete(samples)
    else:
        service = Time(mean, samples.var() / mean**2)
    keys: dict[str, object] = {
        "rate": len(services) / replay.span,
        "interarrival": None,
        "arrival_scv": 1.0,
        "service": service,
    }
    patience = replay.patience[rows]
    patience = patience[patience < math.inf]
    if len(patience):
        keys["patience"] = Time(float(patience.mean()) or mean)
    return keys


def _day_length(log: Log, unit: str) -> float:
    """Return the length of a day in the model's unit, or infinity if that unit is unknown."""
    if not unit and log.is_dated:
        unit = "s"
    known_unit = time_unit(unit)
    return ratio("d", known_unit) if known_unit else math.inf


# Every design of a search replays the same log, and sorting it takes longer than a short run.
@lru_cache(maxsize=2)
def _replay(
    log: Log, names: tuple[str | None, ...], loss_keys: tuple[_LossKeys, ...], unit: str
) -> tuple[Replay, list[dict[str, object]]]:
    """Return the log's rows grouped by queue, and each queue's `_mean_traffic`.

    `names` has the log's own name for each queue, or None for a queue that it does not feed.
    """
    queue_of_row = np.array([names.index(name) for name in log.names])[log.queue]
    order = np.argsort(queue_of_row, kind="stable")
    has_patience, has_buffer = np.array(loss_keys)[queue_of_row].T
    # A customer who gave up does so again after the same wait. One who was lost at once is put
    # down to the buffer if there is one, and NaN means a draw from the queue's own patience.
    never_gives_up = log.served | (has_buffer & (log.wait == 0))
    patience = np.where(never_gives_up, math.inf, log.wait)
    patience = np.where(has_patience, math.nan, patience)
    sizes = np.bincount(queue_of_row, minlength=len(names))
    replay = Replay(
        first=np.append(0, np.cumsum(sizes)),
        arrival=from_first_arrival(log, log.arrival, unit)[order],
        service=log.service[order],
        patience=patience[order],
        start=float(log.arrival[0]) / _log_time_per_unit(log, unit),
        is_dated=log.is_dated,
        day=_day_length(log, unit),
    )
    traffic = [_mean_traffic(replay, queue) if size else {} for queue, size in enumerate(sizes)]
    return replay, traffic


class Replayable(Model):
    """A ring or a set of classes, with any log that feeds it."""

    log: LogValue = key(
        None,
        "A table with a row for each customer, which is replayed: a file, or from Python a "
        "DataFrame. The queues that it names need no `rate` or `service`.",
    )

    def log_names(self) -> dict[str, str]:
        """Return the name that the log has for each queue that takes traffic from it."""
        if self.log is None:
            return {}
        if any(self.log.names):
            return {name: name for name in self.log.names}
        # A log with no classes feeds the one queue that has no traffic of its own.
        bare = [queue.name for queue in self.members if queue.service is None] or self.names
        if len(bare) != 1:
            raise ModelError(
                "key 'log': it has no column `queue`, so just one queue must be without traffic "
                "of its own"
            )
        return {bare[0]: ""}

    @model_validator(mode="after")
    def _check_log(self) -> Self:
        """Refuse a queue that has no source, and a row of the log that has no queue."""
        logged = self.log_names()
        strays = logged.keys() - set(self.names)
        if strays:
            raise ModelError(f"key 'log': it has an {unknown('queue', min(strays), self.names)}")
        for queue in self.members:
            if self.log is None and queue.service is None:
                raise ModelError(
                    f"queue {queue.name!r}: key 'service' is required, with a 'rate', unless a "
                    "'log' gives its traffic"
                )
            if queue.name not in logged:
                continue
            clash = queue.given().keys() & set(_REFUSED)
            if clash:
                raise ModelError(
                    f"queue {queue.name!r}: key {min(clash)!r}: the log says when they come"
                )
        if self.log and self.log.is_dated:
            with located("key 'log'"):
                seconds_in(self.time_unit)  # refuses a unit in which dates cannot be counted
        return self

    def replayed(self, queues: Sequence[Q]) -> tuple[Sequence[Q], Replay | None]:
        """Return the queues, each logged one with its mean rate and service, and the replay."""
        if self.log is None:
            return queues, None
        logged = self.log_names()
        names = tuple(logged.get(name) for name in self.names)
        loss_keys = tuple(
            _LossKeys(has_patience=queue.patience is not None, has_buffer=bool(queue.buffer))
            for queue in queues
        )
        replay, traffic = _replay(self.log, names, loss_keys, self.time_unit)
        fed = [queue.model_copy(update=keys) for queue, keys in zip(queues, traffic, strict=True)]
        return fed, replay

    def on_replay_clock(self, servers: Timetable) -> Timetable:
        """Return a timetable with its times counted from the log's first arrival."""
        assert self.log is not None
        # Beside a log of dates, plain times count from there already.
        if servers.is_dated != self.log.is_dated:
            return servers
        times = from_first_arrival(self.log, servers.times, self.time_unit)
        return Timetable(times, servers.counts)

    def scaled(self, factor: float) -> Self:
        """Return the model with `factor` times the traffic.

        A log goes by that much faster in its open hours.
        """
        model = super().scaled(factor)
        if self.log is None or factor == 1:
            return model
        arrival = from_first_arrival(self.log, self.log.arrival, self.time_unit)
        servers = getattr(self, "servers", 1)  # a ring has no such key
        if not isinstance(servers, Timetable):
            return model.replace(log=replace(self.log, arrival=arrival / factor, is_dated=False))
        duty = self.on_replay_clock(servers)
        return model.replace(
            log=replace(self.log, arrival=duty.paced(arrival, factor), is_dated=False),
            servers=Timetable(duty.paced(duty.times, factor), duty.counts),
        )

    def log_remarks(self) -> tuple[str, ...]:
        """Return warnings about queues whose keys and whose rows in the log do not match."""
        if self.log is None:
            return ()
        logged = self.log_names()
        fed_queues, _ = self.replayed(self.members)
        without_rows = []
        overridden = []
        without_patience = []
        for queue, fed in zip(self.members, fed_queues, strict=True):
            if queue.service is None and queue.name not in logged:
                without_rows.append(queue.name)
            if queue.service is not None and queue.name in logged:
                overridden.append(queue.name)
            if queue.patience != fed.patience:
                without_patience.append(queue.name)
        remarks = []
        if without_rows:
            remarks.append(f"The log has no row of {listed(without_rows)}, so nobody comes there.")
        if overridden:
            remarks.append(
                f"The log gives the traffic of {listed(overridden)}, in place of `rate` and "
                "`service`."
            )
        if without_patience:
            remarks.append(
                f"With no `patience` at {listed(without_patience)}, those who gave up in the log "
                "leave after the same wait, and the rest never do. `polopt import` fits a patience."
            )
        return tuple(remarks)
