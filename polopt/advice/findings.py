"""The parts of an advice: changes, broken caps, gains, steps, fronts and headroom."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, NotRequired, TypedDict, cast

from polopt.arrays.logs import Timetable
from polopt.arrays.results import Cycle, Quality
from polopt.arrays.times import Floats
from polopt.runtime.digits import digits_apart, number, setting, share
from polopt.system.design import Design
from polopt.system.model import Model

if TYPE_CHECKING:
    import pandas as pd

# A change to any of these keys is told as a new rule, which also covers those of `RULE_KEYS`.
POLICY_KEYS = ("order", "policy", "mix", "groups", "group", "slope", "tier", "rejoin")
RULE_KEYS = ("tier", "slope", "head_start", "share", "quantum")
SERVER_HOURS = "server_hours"
"""The key of the one change that stands for a whole new timetable."""
_TIME_KEYS = (
    *("hold_time", "quantum", "phase", "period"),
    *("head_start", "target_rotation", "sync_allocation"),
)
_NOUNS = {
    "max_wait": "mean wait",
    "max_loss": "loss",
    "max_late": "late share",
    "max_completion": "mean completion",
    "max_scan_time": "mean scan time",
}


@dataclass(frozen=True)
class Change:
    """One setting to change; `queue` is None for a setting of the whole system."""

    queue: str | None
    key: str
    now: object
    advised: object

    def texts(self, unit: str) -> tuple[str, str]:
        """Return the present and the advised value as they are typed, a time with its unit."""

        def text(value: object) -> str:
            words = setting(value)
            if self.key in _TIME_KEYS and isinstance(value, int | float):
                words += f" {unit}"
            return words.rstrip()

        return text(self.now), text(self.advised)


@dataclass(frozen=True)
class Violation:
    """A cap or budget that a design breaks, with traffic at `load` times the model's.

    `reason` says why, where the figures alone do not. `unit` is the model's unit of time.
    """

    key: str
    queue: str | None
    value: float
    cap: float
    load: float = 1.0
    reason: str = ""
    unit: str = ""

    def __str__(self) -> str:
        when = f" with {self.load - 1:.0%} more traffic" if self.load != 1 else ""
        if self.key == "stability":
            return f"Queue {self.queue!r} is unstable{when}."
        if self.key == "constraints":
            return "The constraints given from Python are not met."
        if self.key == "loss":
            return (
                f"Queue {self.queue!r} loses {share(self.value)}, which is more than it does "
                "today, and no max_loss allows that."
            )
        cap = f"{self.key} = {setting(float(self.cap))}"
        if self.reason:
            return f"{cap} is not met at {self.queue!r}{when}: {self.reason}."
        digits = digits_apart(self.value, self.cap)
        if self.key in ("max_loss", "max_late"):
            size = share(self.value, digits)
        else:
            unit = "" if self.key == "total_buffer" else self.unit
            size = number(self.value, unit=unit, digits=digits, infinite="unbounded")
            cap = f"{cap} {unit}".rstrip()
        if self.queue is None:
            return f"{cap} is broken: the design needs {size}."
        return f"{cap} is broken at {self.queue!r}{when}: its {_NOUNS[self.key]} is {size}."


@dataclass(frozen=True)
class LeftOut:
    """The queues with traffic that a proof leaves out, in `words`, and their unproven deadlines."""

    names: tuple[str, ...] = ()
    words: str = ""
    violations: tuple[Violation, ...] = ()


def each_once(violations: Iterable[Violation]) -> tuple[Violation, ...]:
    """Return the first violation of each key at each queue."""
    first: dict[tuple[str, str | None], Violation] = {}
    for violation in violations:
        first.setdefault((violation.key, violation.queue), violation)
    return tuple(first.values())


@dataclass(frozen=True)
class Gain:
    """An objective before and after a change. Intervals are 95% half-widths, 0 if exact.

    `lower_bound` is what no order or polling table can beat, where that is proven.
    """

    objective: str
    before: float
    after: float
    before_ci: float = 0.0
    after_ci: float = 0.0
    gain_ci: float = 0.0
    lower_bound: float | None = None

    @property
    def gain(self) -> float:
        """How far the objective falls."""
        return self.before - self.after

    @property
    def significant(self) -> bool:
        """Whether the difference is larger than the noise."""
        noise = self.gain_ci if math.isfinite(self.gain_ci) else 0.0
        rounding = 1e-9 * min(abs(self.before), abs(self.after))
        return bool(abs(self.gain) > noise + rounding)

    def to_dict(self) -> dict[str, object]:
        return {**asdict(self), "gain": self.gain, "significant": self.significant}


@dataclass(frozen=True)
class StepGain:
    """One of several changes made in turn: its own gain, and the rotation after it."""

    label: str
    gain: Gain
    cycle: Cycle

    def view(self) -> dict[str, object]:
        return {"step": self.label, **self.gain.to_dict(), "cycle": self.cycle}


@dataclass(frozen=True)
class FrontPoint:
    """A simulated design, with the value and the 95% half-width of each objective."""

    model: Model
    design: Design
    values: tuple[float, ...]
    intervals: tuple[float, ...]
    advised: bool


@dataclass(frozen=True)
class Front:
    """The designs that no other beats in both objectives."""

    objectives: tuple[str, ...]
    points: tuple[FrontPoint, ...]
    quality: Quality = "simulated"

    @property
    def knee(self) -> FrontPoint:
        """The point that is advised: the nearest to the best of both objectives."""
        return next(point for point in self.points if point.advised)

    def _point_view(self, point: FrontPoint) -> dict[str, object]:
        view: dict[str, object] = {}
        for name, value, width in zip(self.objectives, point.values, point.intervals, strict=True):
            view |= {name: value, f"{name}_ci": width}
        return view | {"quality": self.quality, "design": point.design, "advised": point.advised}

    def view(self) -> dict[str, object]:
        points = [self._point_view(point) for point in self.points]
        return {"objectives": list(self.objectives), "front": points}

    def table(self) -> pd.DataFrame:
        """Return a row for each design: its objectives, and its settings such as `limits.plc`."""
        import pandas as pd

        points = [self._point_view(point) for point in self.points]
        return pd.json_normalize(points).rename(columns=lambda name: name.removeprefix("design."))


class Failure(TypedDict):
    """What fails first as traffic grows: the key of a cap or "stability", and where."""

    key: str
    queue: str | None


class Curve(TypedDict):
    """The mean wait and the loss at each multiple of today's traffic."""

    traffic: Floats
    mean_wait: list[float]
    loss: list[float]


class Headroom(TypedDict):
    """How far traffic can grow before something fails.

    `growth` is a share of today's traffic: negative if something already fails, and infinite if
    nothing ever does. It is NaN if the bus is already `filled_by` a station's scan.
    """

    growth: float
    limited_by: Failure | None
    quality: Quality
    curve: Curve
    filled_by: NotRequired[str]


def _system_setting(model: Model, key: str) -> object:
    """Return a setting of the whole system, in the plain form in which a change shows it."""
    value = getattr(model, key)
    if isinstance(value, Timetable):
        return value.peak
    if key == "order":
        return list(value or model.ordered_names)
    if key in ("mix", "groups"):
        return [dict(entry) for entry in value]
    return value


def changes_between(before: Model, after: Model) -> tuple[Change, ...]:
    """Return the settings in which two models differ: the whole system's, then each queue's."""
    settings = [
        Change(None, key, _system_setting(before, key), _system_setting(after, key))
        for key in type(after).model_fields
        if key != after.MEMBERS_KEY
    ]
    for old, new in zip(before.members, after.members, strict=True):
        if old.__dict__ != new.__dict__:  # most queues of a large model are as they were
            settings += [Change(new.name, key, getattr(old, key), value) for key, value in new]
    return tuple(change for change in settings if change.now != change.advised)


def saves_servers(changes: Sequence[Change]) -> bool:
    """Return whether the changes lower the number of servers, or a timetable's hours."""
    return any(
        change.key in ("servers", SERVER_HOURS)
        and cast(float, change.advised) < cast(float, change.now)
        for change in changes
    )


def _unstable_count(violations: Sequence[Violation]) -> int:
    return len([violation for violation in violations if violation.key == "stability"])


def is_worth_changing(
    changes: Sequence[Change],
    gain: Gain,
    broken_now: Sequence[Violation],
    broken: Sequence[Violation],
) -> bool:
    """Return whether there are changes, and they clearly gain, save a server or address a cap.

    `broken_now` is what the present design breaks, and `broken` what the advised one does.
    """
    if not changes:
        return False
    if gain.gain > 0 and gain.significant:
        return True
    if saves_servers(changes) and not broken:
        return True
    if not broken_now:
        return False
    # Coming nearer to the caps counts only if it leaves no queue unstable, or fewer than now.
    unstable = _unstable_count(broken)
    return unstable == 0 or unstable < _unstable_count(broken_now)
