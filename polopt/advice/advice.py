"""What `optimize` returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from polopt.arrays.results import Result, Shown, jsonable
from polopt.system.model import Model

if TYPE_CHECKING:
    import optuna
    import pandas as pd

SETTING_NAMES = {"max_info_frames": "Max_Info_Frames", "max_master": "Max_Master"}
_NOUNS = {"max_wait": "mean wait", "max_loss": "loss", "max_late": "late share"}


@dataclass(frozen=True)
class Change:
    """One setting to change; `queue` is None for a setting of the whole system."""

    queue: str | None
    key: str
    now: Any
    advised: Any


@dataclass(frozen=True)
class Violation:
    """A cap or budget that a design breaks, with traffic at `load` times the model's."""

    key: str
    queue: str | None
    value: float
    cap: float
    load: float = 1.0

    def __str__(self) -> str:
        when = f" with {self.load - 1:.0%} more traffic" if self.load != 1 else ""
        if self.key == "stability":
            return f"Queue {self.queue!r} is unstable{when}."
        if self.key == "constraints":
            return "The constraints given from Python are not met."
        size = f"{self.value:.4g}" if self.value < math.inf else "unbounded"
        if self.cap > 0 and self.value < math.inf:
            size += f", {self.value / self.cap - 1:.1%} over"
        if self.queue is None:
            return f"{self.key} = {self.cap:g} is broken: the design needs {size}."
        place = f"at {self.queue!r}{when}"
        return f"{self.key} = {self.cap:g} is broken {place}: its {_NOUNS[self.key]} is {size}."


@dataclass(frozen=True)
class Gain:
    """An objective before and after a change. Intervals are 95% half-widths, 0 if exact."""

    objective: str
    before: float
    after: float
    before_ci: float = 0.0
    after_ci: float = 0.0
    gain_ci: float = 0.0

    @property
    def gain(self) -> float:
        return self.before - self.after

    @property
    def significant(self) -> bool:
        """Whether the difference is larger than the noise."""
        noise = self.gain_ci if math.isfinite(self.gain_ci) else 0.0
        return bool(abs(self.gain) > noise + 1e-9 * min(abs(self.before), abs(self.after)))

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "gain": self.gain, "significant": self.significant}


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Shown):
    """The design to use, as `model`, and the evidence for it.

    `before` and `after` are the results for the model as given and as advised, on the same
    random numbers where they are simulated. `surrogate` and `simulation` are the analytic and the
    simulated view of the advised design. `details` joins the top level of `to_dict()`.
    """

    original: Model
    model: Model
    design: Mapping[str, Any]
    changes: tuple[Change, ...]
    verdict: str
    gain: Gain
    violations: tuple[Violation, ...]
    before: Result
    after: Result
    surrogate: Result
    simulation: Result | None
    headroom: Mapping[str, Any]
    warnings: tuple[str, ...]
    details: Mapping[str, Any] = field(default_factory=dict)
    trial_rows: tuple[Mapping[str, Any], ...] = ()
    study: optuna.Study | None = None

    @property
    def feasible(self) -> bool:
        return not self.violations

    @property
    def further_warnings(self) -> tuple[str, ...]:
        """The warnings that the verdict does not already give."""
        return tuple(warning for warning in self.warnings if warning not in self.verdict)

    @property
    def headline(self) -> str:
        return self.verdict

    def rows(self) -> list[dict[str, Any]]:
        """Each queue under the advised design, with its figures before."""
        extra = {"wait_before": self.before.wait, "loss_before": self.before.loss}
        if "wait_ci" in self.before.columns:
            extra["wait_before_ci"] = self.before.columns["wait_ci"]
        if self.simulation is self.after:
            extra["wait_surrogate"] = self.surrogate.wait
        elif self.simulation is not None:
            extra["wait_simulated"] = self.simulation.wait
            extra["wait_simulated_ci"] = self.simulation.columns["wait_ci"]
        columns = {key: np.asarray(values).tolist() for key, values in extra.items()}
        return [
            row | {key: values[index] for key, values in columns.items()}
            for index, row in enumerate(self.after.rows())
        ]

    @property
    def queues(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows())

    @property
    def trials(self) -> pd.DataFrame:
        """One row for each design that the search recorded, with the surrogate's score."""
        import pandas as pd

        return pd.DataFrame(self.trial_rows)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        whole = {
            "feasible": self.feasible,
            "verdict": self.verdict,
            "design": self.design,
            "changes": [asdict(change) for change in self.changes],
            "objective": self.gain.to_dict(),
            "violations": [asdict(violation) for violation in self.violations],
            "method": self.after.method,
            "quality": self.after.quality,
            "queues": self.rows(),
            "cycle": self.after.cycle,
            "cycle_before": self.before.cycle,
            "headroom": self.headroom,
            **self.details,
            "warnings": self.warnings,
        }
        return dict(jsonable(whole))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `optimize`. `advice` holds the best design found so far."""

    def __init__(self, advice: Advice) -> None:
        super().__init__("the optimisation was interrupted")
        self.advice = advice
