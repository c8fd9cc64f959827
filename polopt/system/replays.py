"""A model whose queues may take their traffic from a log, which a profile may stand for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from pydantic import model_validator

from polopt.arrays.logs import Log, Profile, Replay, Timetable, elapsed
from polopt.arrays.times import Time
from polopt.runtime.errors import ModelError, listed, located, unknown
from polopt.runtime.units import ratio, time_unit
from polopt.system.description import key
from polopt.system.logs import LogValue, from_first_arrival, log_time_per_unit, seconds_in
from polopt.system.model import Model
from polopt.system.profiles import (
    DRAWN_CUSTOMERS,
    DRAWN_KEYS,
    PROFILE_EXAMPLE,
    ProfileValue,
    Stream,
    drawn_log,
    follows_profile,
)
from polopt.system.repeats import NAMED_REPEATS, PlacedRepeat, Repeat, repeat_length
from polopt.system.steps import holds_steps, steps_of
from polopt.system.timetables import (
    LOCAL_REMEDY,
    TIMETABLE_EXAMPLE,
    coverage_remarks,
    is_cyclic,
    replay_times,
)
from polopt.system.traffic import Traffic

Q = TypeVar("Q", bound=Traffic)
M = TypeVar("M", bound=Model)

# A log does not go with these keys.
_REFUSED = ("period", "window", "batch", "batch_dist")
# The keys that may hold [time, value] pairs, and how an error describes those.
_STEPPED = {
    "servers": TIMETABLE_EXAMPLE,
    "profile": PROFILE_EXAMPLE,
    "service_profile": PROFILE_EXAMPLE,
}


class _LossKeys(NamedTuple):
    """Which of a queue's keys account for the customers that the log shows as lost."""

    has_patience: bool
    has_buffer: bool


def on_the_logs_clock(log: Log, servers: Timetable, unit: str) -> Timetable:
    """Return a timetable that counts from the first arrival, with times like the log's own."""
    times = log.arrival[0] + servers.times * log_time_per_unit(log, unit)
    times = times.round(6) if log.is_dated else elapsed(0.0, times)
    # Rounding can make neighbouring times equal, and then the last of them holds.
    is_last = np.append(np.diff(times) > 0, True)
    return Timetable(times[is_last], servers.counts[is_last], log.is_dated, log.zone)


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
        "batch": 1.0,
        "batch_dist": "fixed",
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
        start=float(log.arrival[0]) / log_time_per_unit(log, unit),
        is_dated=log.is_dated,
        day=log.repeat or _day_length(log, unit),
        is_drawn=log.repeat is not None,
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

    repeat: Repeat | None = key(
        None,
        '`"day"`, `"week"` or a length, after which a timetable or a profile starts over. It '
        "counts from midnight, from Monday, or from 0 where times are numbers.",
    )
    profile: ProfileValue = key(
        None,
        "A factor on every `rate` over the `repeat`: `[[time, factor], ...]`, or a file with those "
        "columns. A log is drawn from it, and replayed.",
    )
    service_profile: ProfileValue = key(
        None, "With a `profile`, a factor on each service by the time at which its customer came."
    )

    @model_validator(mode="before")
    @classmethod
    def _read_steps(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """Read the times of a timetable and of profiles. Those of a day or week imply `repeat`."""
        keys = dict(keys)
        clocks = set()
        for name, example in _STEPPED.items():
            value = keys.get(name)
            if holds_steps(value) and not isinstance(value, Timetable | Profile):
                with located(f"key {name!r}"):
                    keys[name] = steps_of(value, example)
                clocks.add(keys[name].clock)
        implied = [name for name in NAMED_REPEATS if name in clocks]
        repeat = keys.get("repeat")
        if implied and repeat is None:
            keys["repeat"] = implied[-1]
        is_named = isinstance(repeat, str) and repeat in NAMED_REPEATS
        unit = keys.get("time_unit", "")
        if (is_named or implied) and unit and not time_unit(str(unit)):
            raise ModelError(
                f'key \'repeat\': days and weeks need a time_unit such as "s" or "min", and it '
                f"is {unit!r}"
            )
        return keys

    @model_validator(mode="after")
    def _check_profile(self) -> Self:
        """Refuse a profile beside a log, or beside keys that a drawn log cannot keep."""
        is_unit_known = self.time_unit or (self.log and not self.profile)
        if isinstance(self.repeat, str) and not is_unit_known:
            raise ModelError(f"key 'repeat': a {self.repeat} needs a time_unit, such as \"s\"")
        if self.profile is None:
            if self.service_profile:
                raise ModelError("key 'service_profile' needs a 'profile'")
            return self
        if self.log:
            raise ModelError("give 'log' or 'profile', not both: each says when customers come")
        if self.service_profile and not self.service_profile.factors.all():
            raise ModelError("key 'service_profile': its factors must be above 0")
        followers = [queue for queue in self.members if follows_profile(queue)]
        if not followers:
            raise ModelError("key 'profile': it is a factor on every 'rate', and no queue has one")
        for queue in followers:
            clashes = queue.given().keys() & {"window"}
            if queue.batch > 1:  # a log has no batches, only customers who come at once
                clashes |= queue.given().keys() & {"deadline_for", "max_completion"}
            if clashes:
                raise ModelError(
                    f"queue {queue.name!r}: key {min(clashes)!r} does not go with a 'profile', "
                    "whose customers are replayed one by one"
                )
        return self

    def log_names(self) -> dict[str, str]:
        """Return the name that the log has for each queue that takes traffic from it."""
        if self.profile:
            return {queue.name: queue.name for queue in self.members if follows_profile(queue)}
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
            if queue.name not in logged or self.profile:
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
        log = log_of(self)
        if log is None:
            return queues, None
        logged = self.log_names()
        names = tuple(logged.get(name) for name in self.names)
        loss_keys = tuple(
            _LossKeys(has_patience=queue.patience is not None, has_buffer=bool(queue.buffer))
            for queue in queues
        )
        replay, traffic = _replay(log, names, loss_keys, self.time_unit)
        fed = [queue.model_copy(update=keys) for queue, keys in zip(queues, traffic, strict=True)]
        return fed, replay

    def on_replay_clock(self, servers: Timetable) -> Timetable:
        """Return a timetable with its times counted from the log's first arrival."""
        log = log_of(self)
        assert log is not None
        unit = self.time_unit
        if self.repeat is None or not is_cyclic(servers, self.repeat, unit):
            return Timetable(replay_times(servers, log, unit), servers.counts)
        placed = PlacedRepeat.of(log, self.repeat, unit)
        # It must go on until any backlog is worked off, which takes at most the time for all work.
        capacity = np.diff(servers.times, append=servers.times[0] + placed.length) @ servers.counts
        last_arrival = float(from_first_arrival(log, log.arrival[-1:], unit)[0])
        return placed.unrolled(servers, last_arrival + placed.length * log.work / float(capacity))

    def scaled(self, factor: float) -> Self:
        """Return the model with `factor` times the traffic.

        A log goes by that much faster in its open hours. A profile keeps its times.
        """
        model = super().scaled(factor)
        if self.log is None or factor == 1:
            return model
        arrival = from_first_arrival(self.log, self.log.arrival, self.time_unit)
        undated = replace(self.log, is_dated=False, zone=None)
        servers = getattr(self, "servers", 1)  # a ring has no such key
        if not isinstance(servers, Timetable):
            return model.replace(log=replace(undated, arrival=arrival / factor))
        duty = self.on_replay_clock(servers)
        return model.replace(
            log=replace(undated, arrival=duty.paced(arrival, factor)),
            repeat=None,
            servers=Timetable(duty.paced(duty.times, factor), duty.counts),
        )

    def log_remarks(self) -> tuple[str, ...]:
        """Return warnings about queues whose keys and whose rows in the log do not match."""
        if self.log is None:
            return self._profile_remarks()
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
        return (*remarks, *self._timetable_remarks(self.log))

    def _timetable_remarks(self, log: Log) -> list[str]:
        """Return warnings about how a timetable lies beside the log."""
        servers = getattr(self, "servers", 1)
        if not isinstance(servers, Timetable):
            return []
        remarks = list(servers.assumed)
        if is_cyclic(servers, self.repeat, self.time_unit):
            if log.zone and log.zone.is_utc:
                remarks.append(
                    "The log is in UTC, so the timetable starts over by that clock. If it is in "
                    f"local time, {LOCAL_REMEDY}."
                )
            if isinstance(self.repeat, str) and not (self.time_unit or log.is_dated):
                remarks.append("With no `time_unit`, the log was taken to be in seconds.")
        elif self.repeat is not None:
            remarks.append("The timetable lies beyond one `repeat`, so it runs once, as written.")
        elif self.fit is None:  # a fitted timetable is made to cover its log
            remarks += coverage_remarks(servers, log, self.time_unit)
        return remarks

    def _profile_remarks(self) -> tuple[str, ...]:
        """Return a warning if some queue's traffic does not follow the profile."""
        steady = [queue.name for queue in self.members if queue.period or queue.is_endless]
        if not (self.profile and steady):
            return ()
        return (f"The profile does not apply to {listed(steady)}, since only rates follow it.",)


# These are functions, since every method of a model is public API.
def is_replayed(model: Model) -> bool:
    """Return whether a model's traffic comes from a log, its own or one drawn from a profile."""
    return isinstance(model, Replayable) and bool(model.log or model.profile)


def log_of(model: Model, seed: int = 0, customers: float | None = None) -> Log | None:
    """Return the log that a model replays, if any: its own, or one drawn from its profile."""
    if not isinstance(model, Replayable):
        return None
    if model.profile is None or model.repeat is None:
        return model.log
    streams = tuple(
        Stream.of(number, queue)
        for number, queue in enumerate(model.members)
        if follows_profile(queue)
    )
    length = repeat_length(model.repeat, model.time_unit)
    customers = customers or DRAWN_CUSTOMERS
    return drawn_log(streams, model.profile, model.service_profile, length, seed, customers)


def with_drawn_log(model: M, seed: int = 0, customers: float | None = None) -> M:
    """Return the model with a drawn log in place of its profile and its rates, if it has one."""
    if not isinstance(model, Replayable) or model.profile is None:
        return model
    queues = []
    for queue in model.members:
        keys = queue.given()
        if follows_profile(queue):
            keys = {name: value for name, value in keys.items() if name not in DRAWN_KEYS}
        queues.append(keys)
    log = log_of(model, seed, customers)
    return model.replace(log=log, profile=None, service_profile=None, queues=queues)
