"""What is found in choosing a priority policy: its forms, and the caps that bind."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, NotRequired, Self, TypedDict

import numpy as np

from polopt.analytic.priority import tails
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats
from polopt.system.decisions import FORMS
from polopt.system.design import Design
from polopt.system.priority import PrioritySystem

if TYPE_CHECKING:
    from polopt.advice.scoring.evidence import Evidence

_SECONDS_FOR_TAILS = 0.2  # of each form; with more classes than that allows they are left out


class BindingCap(TypedDict):
    """A cap on a mean wait that holds the optimum back.

    `price` is the fall in cost for each unit that the cap is eased, and `cost` is the cost if it is
    lifted.
    """

    queue: str
    max_wait: float
    price: float
    cost: NotRequired[float]


def _tails(evidence: Evidence) -> tuple[Floats, Floats]:
    """Return the late shares and the 99th percentiles: simulated if a run decided, or exact."""
    system = evidence.system
    unknown = np.full(len(evidence.system.names), math.nan)
    assert isinstance(system, Classes)
    if evidence.runs and not (evidence.trusted and tails.covers(system)):
        columns = evidence.runs[0].columns
        return columns.get("late", unknown), columns["wait_p99"]
    if not (tails.covers(system) and tails.is_quick(system, 1, _SECONDS_FOR_TAILS)):
        return unknown, unknown
    has_deadline = system.active & (system.stakes.deadline < math.inf)
    late = np.where(has_deadline, evidence.score.figures[0].late, math.nan)
    if not tails.is_quick(system, tails.PERCENTILE_PASSES, _SECONDS_FOR_TAILS):
        return late, unknown
    return late, tails.percentiles(system, [0.99])[:, 0]


class BestPossible(NamedTuple):
    """The achievable region's optimum, as a rule and its mean waits.

    No rule has an objective under `bound`, which is NaN unless the region is exact. It
    `is_attained` by the `rule` if the region knows the whole goal.
    """

    rule: Rule
    waits: Floats
    bound: float
    is_attained: bool


@dataclass(frozen=True, eq=False)
class Form:
    """One way to run the policy. `model` is ready to evaluate, simulate or save.

    `late` and `wait_p99` give each class's tail, with NaN where it is not known.

    Examples
    --------
    >>> advice = polopt.optimize(polopt.load("models/switch-port.toml"), confirm=False)
    >>> advice.forms["accumulating"].model.policy
    'accumulating'
    """

    model: PrioritySystem
    value: float
    feasible: bool
    waits: Floats
    late: Floats
    wait_p99: Floats

    @classmethod
    def of(cls, model: PrioritySystem, evidence: Evidence, *more: Any) -> Self:
        """Return the form with the figures of this evidence. `more` has a subclass's fields."""
        score = evidence.score
        waits = score.figures[0].wait
        late, wait_p99 = _tails(evidence)
        return cls(model, score.values[0], score.feasible, waits, late, wait_p99, *more)

    def settings(self) -> Mapping[str, object]:
        """Return what has to be set to run the policy in this form."""
        design = self.model.design()
        return {key: value for key, value in design.items() if key in (*FORMS.values(), "tiers")}

    def view(self) -> dict[str, object]:
        figures = {"value": self.value, "feasible": self.feasible, "waits": self.waits}
        return {**figures, "late": self.late, "wait_p99": self.wait_p99, **self.settings()}


@dataclass(frozen=True, eq=False)
class MixForm(Form):
    """A policy that draws one of several strict orders at random."""

    def settings(self) -> Mapping[str, object]:
        return {"orders": [dict(entry) for entry in self.model.mix]}


@dataclass(frozen=True, eq=False)
class SlopesForm(Form):
    """A policy under which priority grows with the wait, at a slope for each class."""

    def settings(self) -> Mapping[str, object]:
        return {
            "slopes": {queue.name: queue.slope for queue in self.model.queues},
            "tiers": {queue.name: queue.tier for queue in self.model.queues},
        }


@dataclass(frozen=True, eq=False)
class StrictForm(Form):
    """A policy of one strict order.

    `gap` is how far the order's cost lies above the mix's, as a share of that.
    """

    found_by: str
    gap: float

    @property
    def order(self) -> tuple[str, ...]:
        return self.model.order or self.model.names

    def settings(self) -> Mapping[str, object]:
        return {"order": self.order, "found_by": self.found_by, "gap": self.gap}


@dataclass(frozen=True)
class Staffing:
    """The fewest servers that meet the caps, as advised and under FCFS; None if no number does.

    `obstacle` is then a clause that says what stands in the way.
    """

    now: int
    servers: int | None
    fcfs_servers: int | None
    obstacle: str = ""

    @property
    def saved(self) -> int | None:
        """How many servers the policy saves against FCFS."""
        if self.servers is None or self.fcfs_servers is None:
            return None
        return self.fcfs_servers - self.servers

    def view(self) -> dict[str, object]:
        view = {**asdict(self), "saved": self.saved}
        if not self.obstacle:
            del view["obstacle"]
        return view


@dataclass(frozen=True, eq=False)
class PolicyFindings:
    """What was found in choosing a priority policy.

    `form` names the advised form, unless the `present` policy is `kept`.

    `gap` is the most by which the advised policy's cost can lie above the least of any policy, as a
    share of it, or NaN if there is no such bound. `optimal` says that it is under 1e-5, on an exact
    region. `recommended` names the form that is best to run: slopes, where they match a mix.

    Where a scheduler's settings were searched, `searched` has the best of them, in place of the
    three general forms, and `best_possible` the rule that they are measured against. Quanta can
    beat that rule, with a `gap` below 0, since they see the length of each service.
    """

    form: str
    optimal: bool
    gap: float
    kept: bool
    recommended: str
    present: Form
    advised: Form
    mix: MixForm | None = None
    accumulating: SlopesForm | None = None
    strict: StrictForm | None = None
    binding_caps: tuple[BindingCap, ...] = ()
    staffing: Staffing | None = None
    searched: Form | None = None
    best_possible: BestPossible | None = None

    @property
    def forms(self) -> dict[str, Form]:
        """The forms that were found, by name."""
        if self.searched:
            return {self.form: self.searched}
        general = {"mix": self.mix, "accumulating": self.accumulating, "strict": self.strict}
        return {name: form for name, form in general.items() if form is not None}

    def design(self) -> Design:
        """Return the advised settings, but with the best strict order as `order`."""
        strict = self.strict
        design = self.advised.model.design()
        if strict is None:
            return design
        design.pop("mix", None)  # `details` has it
        return design | Design(
            order=list(strict.order),
            feasible=strict.feasible,
            value=strict.value,
            gap=strict.gap,
            found_by=strict.found_by,
        )

    def view(self) -> dict[str, object]:
        """Return the keys that these findings add to `Advice.details`."""
        forms = {name: form.view() for name, form in self.forms.items()}
        view: dict[str, object] = {
            "form": self.form,
            "optimal": self.optimal,
            "gap": self.gap,
            "kept": self.kept,
            "recommended": self.recommended,
        }
        if self.mix:
            view["mix"] = forms["mix"]["orders"]
        view["forms"] = forms
        view["binding_caps"] = list(self.binding_caps)
        if self.staffing:
            view["staffing"] = self.staffing.view()
        return view
