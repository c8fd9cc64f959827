"""What is found in choosing a priority policy: its forms, and the caps that bind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NotRequired, TypedDict

from polopt.arrays.times import Floats
from polopt.system.design import Design
from polopt.system.priority import PrioritySystem


class BindingCap(TypedDict):
    """`price` is the fall in cost for each unit that the cap is eased; `cost`, if it is lifted."""

    queue: str
    max_wait: float
    price: float
    cost: NotRequired[float]


@dataclass(frozen=True, eq=False)
class Form:
    """One way to run the policy. `model` is ready to evaluate, simulate or save."""

    model: PrioritySystem
    value: float
    feasible: bool
    waits: Floats

    def settings(self) -> Mapping[str, object]:
        raise NotImplementedError

    def view(self) -> dict[str, object]:
        figures = {"value": self.value, "feasible": self.feasible, "waits": self.waits}
        return {**figures, **self.settings()}


@dataclass(frozen=True, eq=False)
class MixForm(Form):
    def settings(self) -> Mapping[str, object]:
        return {"orders": [dict(entry) for entry in self.model.mix]}


@dataclass(frozen=True, eq=False)
class SlopesForm(Form):
    def settings(self) -> Mapping[str, object]:
        return {
            "slopes": {queue.name: queue.slope for queue in self.model.queues},
            "tiers": {queue.name: queue.tier for queue in self.model.queues},
        }


@dataclass(frozen=True, eq=False)
class StrictForm(Form):
    """`gap` is how far the order's cost lies above the mix's, as a share of that."""

    found_by: str
    gap: float

    @property
    def order(self) -> tuple[str, ...]:
        return self.model.order or self.model.names

    def settings(self) -> Mapping[str, object]:
        return {"order": self.order, "found_by": self.found_by, "gap": self.gap}


@dataclass(frozen=True, eq=False)
class PolicyFindings:
    """`form` names the advised form, and `optimal` says that the mix is proven best."""

    form: str
    optimal: bool
    mix: MixForm
    accumulating: SlopesForm | None
    strict: StrictForm
    binding_caps: tuple[BindingCap, ...]

    @property
    def forms(self) -> dict[str, Form]:
        forms = {"mix": self.mix, "accumulating": self.accumulating, "strict": self.strict}
        return {name: form for name, form in forms.items() if form is not None}

    def design(self) -> Design:
        strict = self.strict
        return Design(
            order=list(strict.order),
            feasible=strict.feasible,
            value=strict.value,
            gap=strict.gap,
            found_by=strict.found_by,
        )

    def view(self) -> dict[str, object]:
        """The keys that these findings add to `Advice.details`."""
        return {
            "form": self.form,
            "optimal": self.optimal,
            "mix": self.mix.settings()["orders"],
            "forms": {name: form.view() for name, form in self.forms.items()},
            "binding_caps": list(self.binding_caps),
        }
