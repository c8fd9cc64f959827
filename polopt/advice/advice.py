"""What `optimize` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from polopt.advice.findings import Change, Front, Gain, Headroom, StepGain, Violation
from polopt.advice.policy import Form, PolicyFindings
from polopt.advice.timetable import TimetableFindings
from polopt.arrays.results import ColumnRead, Result, Shown, jsonable, remarks_view
from polopt.arrays.times import Floats
from polopt.runtime.remarks import beyond
from polopt.system.design import Design
from polopt.system.fit import Caveat, FitFindings, fit_of
from polopt.system.model import Model

if TYPE_CHECKING:
    import optuna
    import pandas as pd

    from polopt.advice.opportunities import Opportunity, ReadingGain
    from polopt.advice.scans import ScanAdvice

TrialRow = Mapping[str, float | str]
"""A row of `Advice.trials`."""


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Shown):
    """What `optimize` returns: the design to use, as `model`, and the evidence for it.

    Attributes
    ----------
    original, model
        The model as given, and as advised.
    design, changes
        The advised settings by name, and those that differ from the present ones.
    verdict, worth_changing
        The advice in words, and whether it mends a cap or gains more than the noise.
    supported
        For a model of something measured: False if the measurements contradict a figure on which
        the advice turns, and True if they bear all of them out. None if nothing was measured.
    measured
        For a log with waits: each queue's own "wait", "completion", "loss" and "late" in it.
    caveats
        What the verdict leads with, since it matters more than the advice or could overturn it.
    gain
        The objective before and after, with intervals.
    violations
        The caps that the advised design breaks. With none it is `feasible`, in the model.
    before, after
        The results for the two models, on the same random numbers where they are simulated.
    surrogate, simulation
        The advised design as `evaluate` sees it, and as the simulator does.
    headroom
        How far traffic can grow before a cap or stability fails.
    warnings, notes, next_steps, read, lay_out
        As in a `Result`.
    scans
        For each station that reads points: its scan time, a write's wait, and its shortest period.
    policy, front, steps, opportunities
        The forms of a priority policy, a Pareto front, the gain of each step in turn, and changes
        outside `vary` that would gain more. Each is empty where it does not apply.
    timetable
        Where one was chosen: its servers and hours beside today's, and its `rows()`.
    fit, readings
        For an imported model: how well it matched its file, and the gain under each other reading
        of that file.
    details
        Those findings as plain mappings, which join the top level of `to_dict()`.
    trial_rows, study
        The rows of the DataFrame `trials`, and the `optuna.Study`.

    Examples
    --------
    >>> model = polopt.load("models/plant-floor.toml")
    >>> advice = polopt.optimize(model, trials=8, customers=50_000)
    >>> advice.feasible, advice.gain.after < advice.gain.before
    (True, True)
    >>> advice.design["limits"]["plc"] == advice.model.queues[0].limit
    True
    """

    original: Model
    model: Model
    design: Design
    changes: tuple[Change, ...]
    verdict: str
    gain: Gain
    violations: tuple[Violation, ...]
    before: Result
    after: Result
    surrogate: Result
    simulation: Result | None
    headroom: Headroom
    warnings: tuple[str, ...]
    details: Mapping[str, Any] = field(default_factory=dict)
    trial_rows: tuple[TrialRow, ...] = ()
    study: optuna.Study | None = None
    worth_changing: bool = False
    policy: PolicyFindings | None = None
    front: Front | None = None
    steps: tuple[StepGain, ...] = ()
    opportunities: tuple[Opportunity, ...] = ()
    read: tuple[ColumnRead, ...] = ()
    scans: tuple[ScanAdvice, ...] = ()
    readings: tuple[ReadingGain, ...] = ()
    supported: bool | None = None
    measured: Mapping[str, Floats] = field(default_factory=dict)
    caveats: tuple[Caveat, ...] = ()
    timetable: TimetableFindings | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # The class is frozen, so the field is set past its guard.
        object.__setattr__(self, "details", {**self.details, **self._views()})

    def _views(self) -> dict[str, object]:
        """Return the typed findings as the mappings of `details`."""
        views = self.front.view() if self.front else {}
        if self.steps:
            views["steps"] = [step.view() for step in self.steps]
        for key in self.model.COMPARED_DETAILS:
            if key in self.after.details:
                views[key] = self.after.details[key]
                views[f"{key}_before"] = self.before.details.get(key)
        if self.scans:
            views["scans"] = [scan.view() for scan in self.scans]
        fit = self.fit
        if fit:
            views["fit"] = fit.view()
        if self.readings:
            views["readings"] = [reading.view() for reading in self.readings]
        views["worth_changing"] = self.worth_changing
        views["opportunities"] = [change.view() for change in self.opportunities]
        if self.policy:
            views |= self.policy.view()
        if self.timetable:
            views |= self.timetable.view()
        return views

    @property
    def fit(self) -> FitFindings | None:
        """How well an imported model matched its file; None for any other model."""
        return fit_of(self.original)

    @property
    def forms(self) -> dict[str, Form]:
        """Each form of a chosen priority policy, with its own ready `model`."""
        return self.policy.forms if self.policy else {}

    @property
    def feasible(self) -> bool:
        """Whether the advised design is stable, and meets every cap and constraint."""
        return not self.violations

    @property
    def is_assured(self) -> bool:
        """Whether nothing measured and no doubt stands against what the model says of it."""
        return all(caveat.kind == "fault" for caveat in self.caveats)

    @property
    def further_warnings(self) -> tuple[str, ...]:
        """The warnings, without what the verdict already gives."""
        return beyond(self.verdict, self.warnings)

    @property
    def headline(self) -> str:
        return self.verdict

    def _columns_before(self) -> dict[str, Floats]:
        """Return the figures of the present design, under the names that `rows` gives them."""
        before = self.before
        columns = {"wait_before": before.wait, "loss_before": before.loss}
        if "wait_ci" in before.columns or self.simulation is not None:
            no_interval = np.zeros(len(self.after.names))
            columns["wait_before_ci"] = before.columns.get("wait_ci", no_interval)
        for key in ("completion", "completion_bound", "late"):
            if key in before.columns:
                columns[f"{key}_before"] = before.columns[key]
        return columns

    def _columns_simulated(self, simulation: Result) -> dict[str, Floats]:
        """Return the columns that only the simulation has, and its waits beside the surrogate's."""
        columns = {}
        for key, values in simulation.columns.items():
            if key in self.after.columns:
                continue
            is_a_formulas_interval = key.removesuffix("_ci") in self.after.columns
            columns[key] = np.zeros(len(self.after.names)) if is_a_formulas_interval else values
        columns["wait_surrogate"] = self.surrogate.wait
        columns["wait_simulated"] = simulation.wait
        columns["wait_simulated_ci"] = simulation.columns["wait_ci"]
        return columns

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each queue under the advised design, with its figures before.

        A formula's figures have an interval of 0, and the simulation supplies any that it lacks.
        """
        extra = self._columns_before()
        extra |= {f"{figure}_measured": values for figure, values in self.measured.items()}
        if self.simulation is not None:
            extra |= self._columns_simulated(self.simulation)
        columns = {key: np.asarray(values).tolist() for key, values in extra.items()}
        return [
            row | {key: values[index] for key, values in columns.items()}
            for index, row in enumerate(self.after.rows())
        ]

    @property
    def queues(self) -> pd.DataFrame:
        """The `rows`, as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.rows())

    @property
    def trials(self) -> pd.DataFrame:
        """One row for each design that the search recorded, with the surrogate's score."""
        import pandas as pd

        return pd.DataFrame(self.trial_rows)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        whole = {
            "feasible": self.feasible,
            "supported": self.supported,
            "verdict": self.verdict,
            "design": self.design,
            "changes": [asdict(change) for change in self.changes],
            "objective": self.gain.to_dict(),
            "violations": [asdict(violation) for violation in self.violations],
            "method": self.after.method,
            "quality": self.after.quality,
            "control": self.simulation and self.simulation.details.get("control"),
            "queues": self.rows(),
            "cycle": self.after.cycle,
            "cycle_before": self.before.cycle,
            "headroom": self.headroom,
            **self.details,
            "read": [asdict(column) for column in self.read],
            **remarks_view(self),
        }
        return dict(jsonable(whole))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `optimize`.

    Parameters
    ----------
    advice
        The best design found so far.

    Examples
    --------
    >>> def press_ctrl_c(stage, done, total):
    ...     raise KeyboardInterrupt
    >>> try:
    ...     polopt.optimize(polopt.load("models/plant-floor.toml"), progress=press_ctrl_c)
    ... except polopt.Interrupted as stopped:
    ...     print(stopped.advice.verdict[:11])
    Interrupted
    """

    def __init__(self, advice: Advice) -> None:
        super().__init__("the optimisation was interrupted")
        self.advice = advice
