"""What an answer calls an objective, its value, and a cap that fails."""

from __future__ import annotations

from polopt.arrays.objectives import TIME_OBJECTIVES
from polopt.runtime.digits import number, share
from polopt.system.model import Model

# The braces take "weighted" where the weights differ.
_NAMES = {
    "mean_wait": "the {}mean wait",
    "worst_wait": "the worst {}mean wait",
    "squared_wait": "the {}sum of squared waits",
    "loss": "the {}loss",
    "completion": "the {}mean completion time",
    "period": "the {}mean period",
    "late": "the largest ratio of late share to max_late",
    "rotation": "the longest rotation",
    "mean_rotation": "the mean rotation",
    "total_buffer": "the total buffer",
    "cost": "the cost",
}
_FIGURE_CLAUSES = {
    "late": "{value} of {queue!r} are late",
    "loss": "{value} of {queue!r} are lost",
    "wait": "the mean wait at {queue!r} is {value}",
    "completion": "the mean completion at {queue!r} is {value}",
}


def objective_words(objective: str, model: Model) -> str:
    """Return what a sentence calls the objective, such as "the weighted mean wait"."""
    if objective not in _NAMES:
        is_named = objective.isidentifier() and objective != "objective"
        return f"the objective {objective}" if is_named else "the objective"
    stakes = model.to_arrays().stakes
    weights = set(stakes.weights[stakes.rates > 0].tolist())
    # Equal weights cancel in a mean, but they still scale the worst wait.
    is_plain = weights <= {1} or (len(weights) == 1 and "worst" not in objective)
    return _NAMES[objective].format("" if is_plain else "weighted ")


def objective_text(
    value: float, objective: str, model: Model, half_width: float = 0.0, digits: int = 3
) -> str:
    """Return a value of the objective as text, with its unit and any interval."""
    if objective == "loss":
        return share(value, digits)
    unit = model.time_unit if objective in TIME_OBJECTIVES else ""
    return number(value, half_width, unit, digits=digits)


def failure_words(key: str, queue: str | None, model: Model) -> str:
    """Return a clause that says what fails, such as "max_wait fails at 'hmi'"."""
    if key == "stability":
        return f"{queue!r} is overloaded"
    if key == "deadline":
        return f"{queue!r} can miss its deadline"
    if key == "loss":
        return f"{queue!r} loses more customers"
    if key == "constraints":
        return "a constraint given from Python fails"
    cap = model.CAP_NAMES.get(key, key)
    if queue is None:
        return f"{cap} fails"
    return f"{cap} fails at {queue!r}"


def figure_text(value: float, figure: str, unit: str, half_width: float = 0.0) -> str:
    """Return a queue's "wait", "completion", "loss" or "late" as text, with any interval."""
    if figure in ("loss", "late"):
        return f"{number(100 * value, 100 * half_width)}%"
    return number(value, half_width, unit, infinite="unbounded")


def figure_clause(value: float, figure: str, queue: str, unit: str) -> str:
    """Return a clause that gives one of those figures, such as "12% of 'calls' are late"."""
    return _FIGURE_CLAUSES[figure].format(value=figure_text(value, figure, unit), queue=queue)
