"""Variables that set one key of each queue: shares, quanta, head starts, caps and windows.

A design is written into the model itself, and the arrays are made from that. So a decision needs
nothing here: its scale gives its grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from polopt.arrays.system import System
from polopt.runtime.errors import ModelError
from polopt.search.spaces.policy_numbers import PolicyNumbers
from polopt.search.spaces.scales import QueueKey, Scope, typical_wait
from polopt.search.spaces.space import Choices, Reach, Variable
from polopt.system.decisions import Decision
from polopt.system.model import Model

M = TypeVar("M", bound=Model)


class KeyVariables(Generic[M]):
    """The variables of the decisions that are written into the model's queues.

    `model_in_form` is the model under the scheduler's form that is searched, or else the model
    itself.

    Attributes
    ----------
    variables
        Those of a scheduler's policy come first. A tuple of `Choices` follows this order.
    policy
        The numbers of that policy, if one is searched and any class is free to change.
    home
        The choices that stand for the present values.
    system
        Returns the arrays of `model(choices, in_form)`, and remembers the latest.
    """

    def __init__(
        self, model: M, model_in_form: M, decisions: Sequence[Decision], reach: Reach
    ) -> None:
        self._model = model
        self._model_in_form = model_in_form
        system = model_in_form.to_arrays()
        self._scope = Scope(
            model_in_form.members, system, model.goal, reach, system.services, system.rates
        )
        self._none_at_top: set[str] = set()  # the variables whose last choice leaves the key out
        self._form_decision = next((decision for decision in decisions if decision.form), None)

        self.policy = self._policy_numbers()
        self.variables = list(self.policy.variables) if self.policy else []
        for decision in decisions:
            if not decision.form:
                self.variables += self._key_variables(decision)
        self.home = tuple(variable.home for variable in self.variables)
        self.system: Callable[[Choices, bool], System] = lru_cache(maxsize=64)(self._system)

    def _policy_numbers(self) -> PolicyNumbers | None:
        """Return the numbers of the searched form, with a variable for each class that is free."""
        decision = self._form_decision
        if decision is None:
            return None
        queues = self._model_in_form.members
        active = self._scope.system.active
        # Only a class that shares its tier with another makes use of the key.
        tiers = np.array([queue.tier for queue in queues])
        shares_tier = np.bincount(tiers, active)[tiers] > 1
        sharing = np.flatnonzero(active & shares_tier).tolist()
        pinned = [index for index in sharing if decision.key in queues[index].pin]
        free = [index for index in sharing if index not in pinned]
        if not free:
            return None

        key = QueueKey(decision, free[0], self._scope, peers=free, pinned=pinned)
        grid = key.grid()
        present = np.array(key.values_at(free))
        if decision.scale == "ratio" and not pinned:
            # Only their ratios matter, so they start in the middle of the grid, with room to move.
            middle = math.sqrt(present.min() * present.max())
            present = present / middle * math.sqrt(grid.values[-1])
        variables = [
            Variable(
                name=f"{decision.key}:{queues[index].name}",
                column=decision.key,
                queue=index,
                grid=grid.values,
                present=min(grid.values, key=lambda point: abs(point - value)),
                may_stay=False,
                strides=grid.strides,
                of_policy=True,
                upper=grid.upper,
            )
            for index, value in zip(free, present, strict=True)
        ]
        wait = typical_wait(self._scope.system)
        return PolicyNumbers(decision, variables, tiers[free], pinned, wait)

    def _queues_for(self, decision: Decision) -> list[int]:
        """Return the queues at which the decision can have an effect, and refuse if too few."""
        system = self._scope.system
        able = system.active
        fewest = 1
        need = "a queue with traffic"
        if decision.scale == "window":
            able = able & (system.sources.windowed | (system.batches > 1))
            need = "a queue with a 'window' or a 'batch'"
        elif decision.scale == "servers":
            fewest = 1 if self._form_decision else 2
            need = "two classes"
        if able.sum() < fewest:
            raise ModelError(f"[optimize]: key 'vary': {decision.name} needs {need}")
        return np.flatnonzero(able).tolist()

    def _key_variables(self, decision: Decision) -> list[Variable]:
        """Return a variable for each queue that can use the key and does not pin it."""
        queues = self._model.members
        variables = []
        for index in self._queues_for(decision):
            if decision.key in queues[index].pin:
                continue
            key = QueueKey(decision, index, self._scope)
            grid = key.grid()
            if not grid.values:
                continue
            present = math.inf if key.present is None else key.present
            if grid.top_is_none:
                present = min(present, grid.values[-1])
            variable = key.variable(grid, present)
            variables.append(variable)
            if grid.top_is_none:
                self._none_at_top.add(variable.name)
        return variables

    def model(self, choices: Choices, in_form: bool) -> M:
        """Return the model with these choices, under the searched form or under its own policy."""
        model = self._model_in_form if in_form else self._model
        changes: dict[str, dict[str, object]] = {}
        for variable, choice in zip(self.variables, choices, strict=True):
            # A policy is written whole or not at all. Another key is written only if it changes.
            is_written = in_form if variable.of_policy else choice != variable.home
            if not is_written:
                continue
            is_none = variable.name in self._none_at_top and choice == variable.top
            queue_changes = changes.setdefault(model.names[variable.queue], {})
            queue_changes[variable.column] = None if is_none else variable.grid[choice]
        if not changes:
            return model
        return model.replace_queues(changes)

    def _system(self, choices: Choices, in_form: bool) -> System:
        return self.model(choices, in_form).to_arrays()

    def seeds(self, rankings: Sequence[Sequence[int]] = ()) -> list[Choices]:
        """Return the present settings, and then a policy's seeds for these rankings of classes."""
        present = tuple(variable.nearest for variable in self.variables)
        if self.policy is None:
            return [present]
        policy_seeds = self.policy.seeds(present, rankings, len(self._scope.queues))
        return list(dict.fromkeys([present, *policy_seeds]))
