"""A model whose queues may take their traffic from a log."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Self, TypeVar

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


def from_first_arrival(log: Log, times: Floats, unit: str) -> Floats:
    """Times or dates like the log's arrivals, on the clock of its replay."""
    return elapsed(log.arrival[0], times) / (seconds_in(unit) if log.is_dated else 1.0)


def on_the_logs_clock(log: Log, servers: Timetable, unit: str) -> Timetable:
    """A timetable that counts from the first arrival, with times like the log's own."""
    times = log.arrival[0] + servers.times * (seconds_in(unit) if log.is_dated else 1.0)
    times = times.round(6) if log.is_dated else elapsed(0.0, times)
    kept = np.append(np.diff(times) > 0, True)
    return Timetable(times[kept], servers.counts[kept], log.is_dated)


def _means(replay: Replay, queue: int) -> dict[str, object]:
    """A logged queue's traffic as keys. Where some gave up, a service is drawn from the others',
    or from the whole log's if the queue has none above 0."""
    rows = replay.rows_of(queue)
    own = replay.service[rows]
    limits = replay.patience[rows]
    pool = own if (own > 0).any() else replay.service
    pool = pool[~np.isnan(pool)]
    mean = float(pool.mean())
    service = Time.discrete(pool) if np.isnan(own).any() else Time(mean, pool.var() / mean**2)
    keys = {"rate": len(own) / replay.span, "interarrival": None, "arrival_scv": 1.0}
    if len(limits := limits[limits < math.inf]):
        return keys | {"service": service, "patience": Time(float(limits.mean()) or mean)}
    return keys | {"service": service}


@lru_cache(maxsize=2)
def _replay(
    log: Log, names: tuple[str | None, ...], losses: tuple[tuple[bool, bool], ...], unit: str
) -> tuple[Replay, list[dict[str, object]]]:
    """With each queue's `_means`. `names` has the log's own name for each queue, or None, and
    `losses` says whether it has a patience and a buffer, which explain those lost at once."""
    places = np.array([names.index(name) for name in log.names])[log.queue]
    order = np.argsort(places, kind="stable")
    has_patience, has_buffer = np.array(losses)[places].T
    patience = np.where(log.served | (has_buffer & (log.wait == 0)), math.inf, log.wait)
    known = time_unit(unit or "s" * log.is_dated)
    replay = Replay(
        first=np.append(0, np.cumsum(np.bincount(places, minlength=len(names)))),
        arrival=from_first_arrival(log, log.arrival, unit)[order],
        service=log.service[order],
        patience=np.where(has_patience, math.nan, patience)[order],
        start=float(log.arrival[0]) / (seconds_in(unit) if log.is_dated else 1.0),
        is_dated=log.is_dated,
        day=ratio("d", known) if known else math.inf,
    )
    return replay, [_means(replay, n) if size else {} for n, size in enumerate(replay.sizes)]


class Replayable(Model):
    """A ring or a set of classes, with any log that feeds it."""

    log: LogValue = key(
        None,
        "A table with a row for each customer, which is replayed: a file, or from Python a "
        "DataFrame. The queues that it names need no `rate` or `service`.",
    )

    def log_names(self) -> dict[str, str]:
        """The name that the log has for each queue that takes traffic from it."""
        if self.log is None or any(self.log.names):
            return {name: name for name in (self.log.names if self.log else ())}
        bare = [queue.name for queue in self.members if queue.service is None] or self.names
        if len(bare) != 1:
            raise ModelError(
                "key 'log': it has no column `queue`, so just one queue must be without traffic "
                "of its own"
            )
        return {bare[0]: ""}

    @model_validator(mode="after")
    def _check_log(self) -> Self:
        """Each queue has a source, and each of the log's rows a queue."""
        logged = self.log_names()
        if strays := logged.keys() - set(self.names):
            raise ModelError(f"key 'log': it has an {unknown('queue', min(strays), self.names)}")
        for queue in self.members:
            if self.log is None and queue.service is None:
                raise ModelError(
                    f"queue {queue.name!r}: key 'service' is required, with a 'rate', unless a "
                    "'log' gives its traffic"
                )
            if queue.name in logged and (clash := queue.given().keys() & set(_REFUSED)):
                raise ModelError(
                    f"queue {queue.name!r}: key {min(clash)!r}: the log says when they come"
                )
        if self.log and self.log.is_dated:
            with located("key 'log'"):
                seconds_in(self.time_unit)
        return self

    def replayed(self, queues: Sequence[Q]) -> tuple[Sequence[Q], Replay | None]:
        """The queues, each logged one with its mean rate and service; and the replay."""
        if self.log is None:
            return queues, None
        names = tuple(map(self.log_names().get, self.names))
        losses = tuple((queue.patience is not None, bool(queue.buffer)) for queue in queues)
        replay, means = _replay(self.log, names, losses, self.time_unit)
        return [
            each.model_copy(update=own) for each, own in zip(queues, means, strict=True)
        ], replay

    def on_replay_clock(self, servers: Timetable) -> Timetable:
        """From the first arrival. Beside a log of dates, plain times count from there already."""
        assert self.log is not None
        if servers.is_dated != self.log.is_dated:
            return servers
        return Timetable(
            from_first_arrival(self.log, servers.times, self.time_unit), servers.counts
        )

    def scaled(self, factor: float) -> Self:
        """With `factor` times the traffic. A log goes by that much faster in its open hours."""
        model = super().scaled(factor)
        if self.log is None or factor == 1:
            return model
        arrival = from_first_arrival(self.log, self.log.arrival, self.time_unit)
        if not isinstance(servers := getattr(self, "servers", 1), Timetable):
            return model.replace(log=replace(self.log, arrival=arrival / factor, is_dated=False))
        duty = self.on_replay_clock(servers)
        return model.replace(
            log=replace(self.log, arrival=duty.paced(arrival, factor), is_dated=False),
            servers=Timetable(duty.paced(duty.times, factor), duty.counts),
        )

    def log_remarks(self) -> tuple[str, ...]:
        if self.log is None:
            return ()
        logged = self.log_names()
        queues = self.members
        found = {
            "The log has no row of {}, so nobody comes there.": [
                each for each in queues if each.service is None and each.name not in logged
            ],
            "The log gives the traffic of {}, in place of `rate` and `service`.": [
                each for each in queues if each.service is not None and each.name in logged
            ],
            "With no `patience` at {}, those who gave up in the log leave after the same wait, and "
            "the rest never do. `polopt import` fits a patience.": [
                each
                for each, replayed in zip(queues, self.replayed(queues)[0], strict=True)
                if each.patience != replayed.patience
            ],
        }
        return tuple(
            words.format(listed([each.name for each in some]))
            for words, some in found.items()
            if some
        )
