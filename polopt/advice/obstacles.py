"""What stands in the way where no number of servers meets the caps.

The model is given servers in plenty, and each thing that could still hold its customers back is
lifted in turn. An obstacle is named only if lifting it is seen to help.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from polopt.advice.findings import Violation
from polopt.advice.scoring.predictors import ByMethod
from polopt.advice.scoring.score import Score, Scorer
from polopt.advice.terms import figure_clause
from polopt.arrays.logs import Timetable
from polopt.runtime.digits import number, share
from polopt.runtime.errors import clause, joined
from polopt.system.priority import PrioritySystem

# Lifting something helps if it takes away this share of how far the caps are missed.
_HELPS = 0.1
# A higher cap is sought by so many steps, each a tenth higher than the last and at least by 1.
_CAP_STEPS = 20


class _Trial:
    """Scores variations on a model, by a formula or a short run."""

    def __init__(self, model: PrioritySystem, scorer: Scorer) -> None:
        self.model = model
        self._scorer = replace(scorer, objectives=("mean_wait",), focus=0, bound=None)

    def score(self, model: PrioritySystem) -> Score:
        system = model.to_arrays()
        (figures,) = ByMethod.like(system, self._scorer).predict((), [system])
        return self._scorer.score(system, figures)

    def violations(self, model: PrioritySystem) -> tuple[Violation, ...]:
        return self._scorer.violations(model.to_arrays(), self.score(model).figures)

    def figure_words(self, model: PrioritySystem, violation: Violation) -> str:
        """Return a clause that gives the figure that a violation is about, under this model."""
        name = violation.queue or ""
        figure = violation.key.removeprefix("max_")
        if violation.key == "stability":
            figure = "wait"
        values = getattr(self.score(model).figures[0], figure)
        return figure_clause(values[model.names.index(name)], figure, name, model.time_unit)


class _Suspect(NamedTuple):
    """Something that may hold customers back: how to lift it, and how to speak of it."""

    lift: Callable[[PrioritySystem], PrioritySystem]
    describe: Callable[[_Trial, Violation], str]


def _without_caps(model: PrioritySystem) -> PrioritySystem:
    return model.replace_queues({name: {"max_servers": None} for name in model.names})


def _without_delays(model: PrioritySystem) -> PrioritySystem:
    delayed = [queue.name for queue in model.queues if queue.delay_time]
    return model.replace_queues({name: {"delay": None, "delay_scv": 1.0} for name in delayed})


def _keep_open(model: PrioritySystem) -> PrioritySystem:
    """Return the model with its most servers on duty at all times."""
    if isinstance(model.servers, Timetable):
        return model.replace(servers=model.peak_servers)
    return model


def _least_cap(trial: _Trial, violation: Violation, cap: int) -> PrioritySystem | None:
    """Return the model with about the least `max_servers` that mends a violation, if one does."""
    for _ in range(_CAP_STEPS):
        cap = max(cap + 1, round(1.1 * cap))
        model = trial.model.replace_queues({violation.queue or "": {"max_servers": cap}})
        if all(other.queue != violation.queue for other in trial.violations(model)):
            return model
    return None


def _describe_cap(trial: _Trial, violation: Violation) -> str:
    """Return a clause on a class's `max_servers`, with the least that would do."""
    index = trial.model.names.index(violation.queue or "")
    cap = trial.model.queues[index].max_servers
    if cap is None:
        return "other classes' caps in max_servers stand in its way"
    words = f"its cap of max_servers = {cap} keeps it from the others"
    raised = _least_cap(trial, violation, cap)
    if raised is None:
        return words
    figure = trial.figure_words(raised, violation)
    return f"{words} (with a cap of {raised.queues[index].max_servers}, {figure})"


def _describe_hours(trial: _Trial, violation: Violation) -> str:
    """Return a clause on how the hours of duty stand in the way of a cap."""
    replay = trial.model.to_arrays().sources.replay
    assert replay is not None
    if not replay.share_after_hours:
        return "the timetable has too few on duty at times"
    return f"{share(replay.share_after_hours)} come while nobody is on duty"


def _describe_delay(trial: _Trial, violation: Violation) -> str:
    """Return a clause on how a delay before service stands in the way of a cap."""
    model = trial.model
    delay = model.queues[model.names.index(violation.queue or "")].delay_time
    if delay is None:
        return "other classes have a delay before they can be served"
    mean = number(delay.mean, unit=model.time_unit)
    return f"each has a delay of {mean} on average before it can be served"


_SUSPECTS = (
    _Suspect(_without_delays, _describe_delay),
    _Suspect(_keep_open, _describe_hours),
    _Suspect(_without_caps, _describe_cap),
)


def _lifted(model: PrioritySystem, suspects: Sequence[_Suspect]) -> PrioritySystem:
    for suspect in suspects:
        model = suspect.lift(model)
    return model


def _culprits(trial: _Trial) -> list[_Suspect]:
    """Return the suspects that keep the model from its caps, even once the others are lifted."""
    model = trial.model
    present = [suspect for suspect in _SUSPECTS if suspect.lift(model) != model]
    if not present:
        return []
    least = trial.score(_lifted(model, present)).violation
    culprits = []
    for suspect in present:
        others = [other for other in present if other is not suspect]
        if (1 - _HELPS) * trial.score(_lifted(model, others)).violation > least:
            culprits.append(suspect)
    return culprits


def _inherent_cause(model: PrioritySystem, violation: Violation) -> str:
    """Return why a cap on a completion fails where nobody waits; nothing for any other cap."""
    index = model.names.index(violation.queue or "")
    system = model.to_arrays()
    is_late_by_completion = violation.key == "max_late" and system.stakes.by_completion[index]
    if violation.key != "max_completion" and not is_late_by_completion:
        return ""
    if system.sources.windowed[index]:
        return "its window lets only so many be served at once"
    return (
        f"its service alone takes {number(system.services[index], unit=model.time_unit)} on average"
    )


def obstacle(
    model: PrioritySystem, violations: Sequence[Violation], scorer: Scorer, most_servers: int
) -> str:
    """Return a clause on why even `most_servers` would not mend the `violations` of this model."""
    trial = _Trial(model.with_servers(max(most_servers, model.peak_servers)), scorer)
    violation = (trial.violations(trial.model) or violations)[0]
    if violation.queue is None or violation.reason:
        return clause(str(violation))
    causes = [suspect.describe(trial, violation) for suspect in _culprits(trial)]
    inherent_cause = _inherent_cause(model, violation)
    if inherent_cause and not causes:
        causes.append(inherent_cause)
    words = f"however many there are, {trial.figure_words(trial.model, violation)}"
    if causes:
        words += f", since {joined(causes)}"
    return words
