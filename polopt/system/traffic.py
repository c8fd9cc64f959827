"""The traffic of a polling queue or a priority class: its source, its service and its losses."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from polopt.arrays.logs import Replay
from polopt.arrays.objectives import Stakes
from polopt.arrays.sources import UNLIMITED, Sources
from polopt.arrays.times import Time, as_time
from polopt.runtime.errors import ModelError, listed
from polopt.system.description import Amount, Batch, Count, Positive, Scv, Share, TimeValue, key
from polopt.system.queues import SCV_KEYS, Member

# The simulator keeps a record for each place in a window or a buffer, and for each skipped point.
_MOST_WINDOW_PLACES = 10_000_000
MAX_TOTAL_BUFFER = 50_000_000
# Below this share of a service, the simulator would spend its time adding up credit.
_SMALLEST_QUANTUM = 1e-3
_RANDOM_KEYS = ("rate", "interarrival", "arrival_scv")
_TIMER_KEYS = ("period", "phase", "jitter", "overrun", "min_period", "max_period")
# For each key that means nothing alone, the key that it needs.
NEEDED_KEYS = {
    "think": "window",
    "patience_scv": "patience",
    "delay_scv": "delay",
    **dict.fromkeys(_TIMER_KEYS, "period"),
}


def _phase(value: object) -> object:
    """Let a time or the word "random" pass, and refuse any other text."""
    if isinstance(value, str) and value != "random":
        raise ModelError(f'must be a time or "random", got {value!r:.60}')
    return value


Phase = Annotated[Amount | Literal["random"], BeforeValidator(_phase)]


class Traffic(Member):
    """Customers who come at random, on a timer, as fast as they are answered, or as in a log."""

    rate: Amount | None = key(
        None, "Random arrival events for each unit of time. A queue with 0 has no traffic."
    )
    interarrival: TimeValue | None = key(
        None, "The time between events, in place of `rate`. It is useful for samples."
    )
    arrival_scv: Scv = key(1.0, "The scv of the time between events. 1 is Poisson.")
    service: TimeValue | None = key(
        None, "The mean service time, or samples of it. It is required, unless a `log` gives it."
    )
    service_scv: Scv = key(1.0, "The scv of the service time. 0 is constant.")
    batch: Batch = key(1.0, "The mean number of customers that each event brings.")
    batch_dist: Literal["fixed", "geometric"] = key(
        "fixed", 'The batch is `"fixed"`, or `"geometric"` on 1, 2, 3 and so on.'
    )
    period: Positive | None = key(
        None, "A timer, in place of `rate`: an event comes at `phase`, and each period after it."
    )
    phase: Phase = key(
        0.0,
        "When the timer first fires. All timers share one clock, so they fire together unless "
        'their phases differ. `"random"` means that the phase is unknown.',
    )
    jitter: Amount = key(
        0.0, "Each of the timer's events comes late by a uniform time up to this, at most a period."
    )
    overrun: Literal["queue", "skip"] = key(
        "queue",
        'With `"skip"`, each of the timer\'s `batch` is a point, and a point whose last request '
        "still waits is not queued again. That request counts as lost.",
    )
    window: Count | None = key(
        None,
        "At most this many of its customers are queued or in service, and the source holds back "
        "the rest. With neither `rate` nor `period`, the source never runs dry.",
    )
    think: Amount = key(0.0, "A place in the window opens this long after its service ends.")
    buffer: Count | None = key(
        None,
        "Waiting places, not counting those in service. What does not fit is lost, except that "
        "a source with a `window` holds its customer back until there is room.",
    )
    patience: TimeValue | None = key(
        None, "A customer who has waited this long leaves unserved: a mean, or samples."
    )
    patience_scv: Scv = key(1.0, "The scv of the patience. With 0 it is a timeout.")
    max_loss: Share | None = key(None, "A cap on the share who are never served, for any reason.")
    deadline_for: Literal["wait", "completion"] = key(
        "wait", 'With `"completion"` the deadline is on completion, and `max_late` counts events.'
    )
    max_completion: Positive | None = key(None, "A cap on the mean completion.")
    min_period: Positive | None = key(None, "The shortest period that the search may advise.")
    max_period: Positive | None = key(None, "The longest period that the search may advise.")

    @classmethod
    def displaced_by(cls, own_keys: Mapping[str, object]) -> set[str]:
        """Return the keys of `[defaults]` that belong to another source of traffic than its own."""
        given = {name for name, value in own_keys.items() if value is not None}
        displaced = set()
        for time_key, scv_key in SCV_KEYS.items():
            # Samples have an scv of their own.
            if isinstance(own_keys.get(time_key), Time | list | dict):
                displaced.add(scv_key)
        if given & {"rate", "interarrival"}:
            displaced |= {"rate", "interarrival", *_TIMER_KEYS}
        if "period" in given:
            displaced |= set(_RANDOM_KEYS)
        # A queue that takes the default window away has no place to think in.
        if "window" in own_keys and own_keys["window"] is None:
            displaced.add("think")
        return displaced

    @model_validator(mode="after")
    def _check_traffic(self) -> Self:
        """Refuse keys of the traffic that contradict each other."""
        given = self.given()
        self._check_source(given)
        self._check_times(given)
        if self.batch_dist == "fixed" and not self.batch.is_integer():
            raise ModelError(
                f"key 'batch': a fixed batch is a whole number, got {self.batch:g}; "
                'for a mean, set batch_dist = "geometric"'
            )
        if self.patience_time and self.patience_time.mean == 0:
            raise ModelError(
                "key 'patience': must be greater than 0; without it, all wait for ever"
            )
        if self.overrun == "skip" and self.batch_dist != "fixed":
            raise ModelError("keys 'overrun' and 'batch_dist': points to skip need a fixed 'batch'")
        self.check_bounds("period")
        return self

    def _check_source(self, given: Mapping[str, object]) -> None:
        """Refuse a second source of arrivals, and the keys of a source that is not there."""
        sources = [name for name in ("rate", "interarrival", "period") if name in given]
        if len(sources) > 1:
            raise ModelError(f"give {sources[0]!r} or {sources[1]!r}, not both")
        for name, needed in NEEDED_KEYS.items():
            if name in given and needed not in given:
                raise ModelError(f"key {name!r} needs a {needed!r}")
        # A queue with neither a source nor a service is left to a log, which the model checks.
        if self.service is None and (sources or self.window):
            raise ModelError("key 'service' is required")
        if self.service is not None and not sources and self.window is None:
            raise ModelError("key 'rate' is required, or else a 'period' or a 'window'")
        if "arrival_scv" in given and self.period is not None:
            raise ModelError("keys 'arrival_scv' and 'period' do not go together; use 'jitter'")
        if "arrival_scv" in given and not sources:
            raise ModelError("key 'arrival_scv' needs a 'rate'; a 'window' alone never runs dry")
        if self.jitter > (self.period or 0):
            raise ModelError(f"key 'jitter': {self.jitter:g} is above 'period' = {self.period:g}")

    def _check_times(self, given: Mapping[str, object]) -> None:
        """Refuse arrivals or services that take no time, and an scv beside samples."""
        if self.interarrival is not None and as_time(self.interarrival, 1).mean == 0:
            raise ModelError("key 'interarrival': must be greater than 0")
        if self.service_time.mean == 0 and (self.is_endless or self.event_rate > 0):
            raise ModelError("key 'service': must be greater than 0 where there is traffic")
        for name, scv in SCV_KEYS.items():
            if isinstance(given.get(name), Time) and scv in given:
                raise ModelError(f"key {scv!r}: the distribution in {name!r} has its own scv")

    def check_line(self, quantum: float | None, *, has_buffer: bool) -> None:
        """Refuse the settings of its line that do not go with this traffic."""
        if quantum and quantum < _SMALLEST_QUANTUM * self.service_time.mean:
            raise ModelError(
                f"key 'quantum': {quantum:g} is under a thousandth of its 'service'; "
                "a quantum is a time, in the same unit"
            )
        has_deadline = self.deadline_for == "completion" and self.deadline is not None
        batch_can_give_up = self.batch > 1 and self.gives_up_by is not None
        if has_deadline and batch_can_give_up and (has_buffer or self.is_endless):
            other = "a 'buffer', set or varied" if has_buffer else "a 'window' that never runs dry"
            raise ModelError(
                f"keys {self.gives_up_by!r} and 'deadline_for': a deadline on a batch's completion "
                f"does not go with both giving up and {other}; put it on the wait"
            )

    @property
    def gives_up_by(self) -> str | None:
        """The key by which its customers give up, if they do."""
        if self.patience is not None:
            return "patience"
        if self.overrun == "skip":
            return "overrun"
        return None

    def check_bounds(self, *settings: str) -> None:
        """Refuse a `min_` key that is above its `max_` key, for each of these settings."""
        for setting in settings:
            low = getattr(self, f"min_{setting}")
            high = getattr(self, f"max_{setting}")
            if low is not None and high is not None and low > high:
                raise ModelError(f"key 'min_{setting}': {low} is above max_{setting} = {high}")

    @property
    def is_endless(self) -> bool:
        """Whether it is a source that never runs dry: a window with no rate or timer."""
        is_open = self.rate is not None or self.interarrival is not None or self.period is not None
        return self.window is not None and not is_open

    @property
    def event_rate(self) -> float:
        """Its arrival events for each unit of time.

        A source that never runs dry has the rate that it would get from a server of its own.
        """
        if self.service is None:
            return 0.0
        if self.is_endless:
            service = self.service_time.mean
            window_rate = (self.window or 1) / (service + self.think)
            return min(window_rate, 1 / service) / self.batch
        if self.rate is not None:
            return self.rate
        return 1 / self.arrival_time.mean

    @property
    def arrival_time(self) -> Time:
        """The time between arrival events; a unit exponential where there is no such time."""
        if self.period is not None:
            return Time(self.period, 0.0)
        if self.interarrival is not None:
            return as_time(self.interarrival, self.arrival_scv)
        if self.rate:
            return Time(1 / self.rate, self.arrival_scv)
        return Time(1.0)

    @property
    def service_time(self) -> Time:
        """The distribution of its service; 0 where a log gives the services."""
        return as_time(self.service or 0.0, self.service_scv)

    @property
    def patience_time(self) -> Time | None:
        """The distribution of its patience; None if its customers wait for ever."""
        if self.patience is None:
            return None
        return as_time(self.patience, self.patience_scv)

    def scaled(self, factor: float) -> Self:
        """Return the same queue with `factor` times the traffic. A timer fires more often."""
        if self.period is not None:
            phase = self.phase if self.phase == "random" else self.phase / factor
            period = self.period / factor
            jitter = self.jitter / factor
            return self.replace(period=period, phase=phase, jitter=jitter)
        if self.interarrival is None:
            return super().scaled(factor)
        time = self.arrival_time.scaled(1 / factor)
        return self.replace(interarrival=time if time.is_discrete else time.mean)


def _phase_as_number(queue: Traffic) -> float:
    """Return a timer's phase as the arrays hold it, where NaN means a random one."""
    if queue.phase == "random":
        return math.nan
    return queue.phase


def sources_of(queues: Sequence[Traffic], replay: Replay | None = None) -> Sources:
    """Return the queues' timers, windows and patience as arrays, with the log that feeds them."""
    return Sources(
        period=np.array([queue.period or math.inf for queue in queues]),
        phase=np.array([_phase_as_number(queue) for queue in queues]),
        jitter=np.array([queue.jitter for queue in queues]),
        window=np.array([queue.window or UNLIMITED for queue in queues]),
        think=np.array([queue.think for queue in queues]),
        endless=np.array([queue.is_endless for queue in queues]),
        pause=np.zeros(len(queues)),
        patience=tuple(queue.patience_time for queue in queues),
        skips=np.array([queue.overrun == "skip" for queue in queues]),
        replay=replay,
    )


def stakes_of(queues: Sequence[Traffic]) -> Stakes:
    """Return the queues' weights and caps as arrays."""
    customer_rates = np.array([queue.event_rate * queue.batch for queue in queues])
    return Stakes.of(queues, customer_rates)


def check_places(queues: Sequence[Traffic]) -> None:
    """Refuse more windows, buffers or points to skip than the simulator has memory for."""
    window_places = sum(queue.window or 0 for queue in queues)
    buffer_places = sum(queue.buffer or 0 for queue in queues)
    skipped_points = sum(queue.batch for queue in queues if queue.overrun == "skip")
    for name, places, limit in (
        ("window", window_places, _MOST_WINDOW_PLACES),
        ("buffer", buffer_places, MAX_TOTAL_BUFFER),
        ("overrun", skipped_points, _MOST_WINDOW_PLACES),
    ):
        if places > limit:
            raise ModelError(f"key {name!r}: a model holds at most {limit} places")


def timer_changes(queues: Sequence[Traffic], sources: Sources) -> dict[str, dict[str, object]]:
    """Return the keys that give each queue with a timer the period and the phase in `sources`."""
    timers = zip(queues, sources.period.tolist(), sources.phase.tolist(), strict=True)
    return {
        queue.name: {"period": period, "phase": "random" if math.isnan(phase) else phase}
        for queue, period, phase in timers
        if queue.period is not None
    }


def regular_stream_remarks(names: Sequence[str]) -> tuple[str, ...]:
    """Return a warning if several streams have `arrival_scv = 0`, and so may be meant as timers."""
    if len(names) < 2:
        return ()
    return (
        f"{listed(names)} have arrival_scv = 0, so each is regular but starts at an unknown time "
        "of its own. If they are timers that fire together, give each a `period` in place of its "
        "rate: waits can then be many times longer.",
    )


def regular_streams(queues: Sequence[Traffic]) -> list[str]:
    """Return the names of the queues whose arrivals are evenly spaced, but on no timer."""
    return [queue.name for queue in queues if queue.arrival_scv == 0 and queue.event_rate > 0]
