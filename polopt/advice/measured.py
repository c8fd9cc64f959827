"""What was measured, beside what the model gives, for the figures on which advice turns.

A log stays with its model, so its figures are counted afresh from its rows, for whatever caps and
deadlines the model has by now. Of a capture or a trace there is only what its import recorded.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polopt.advice.parameters import SUPPORT
from polopt.advice.scoring.score import Scorer
from polopt.advice.terms import figure_clause, figure_text, objective_words
from polopt.arrays.logs import Log
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats
from polopt.runtime.digits import number, share
from polopt.system.decisions import STAFFING
from polopt.system.fit import Caveat, Match, fit_of
from polopt.system.model import Model
from polopt.system.replays import Replayable

_FIGURES = ("wait", "completion", "loss", "late")
_SHARES = ("loss", "late")
# A wait that equals its deadline is in time, whatever the floats' rounding has made of it.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Measurements:
    """The outcome of setting a model beside its measurements.

    Attributes
    ----------
    was_compared
        Whether any figure of this very model was compared.
    misfits
        The figures that the measurements contradict, the worst first.
    columns
        From a log, each queue's "wait", "completion", "loss" and "late"; NaN where it shows none.
    """

    was_compared: bool = False
    misfits: tuple[Caveat, ...] = ()
    columns: Mapping[str, Floats] = field(default_factory=dict)


class _Mean(NamedTuple):
    """The mean of a figure over a log's rows, and its standard error were they independent."""

    value: float = math.nan
    error: float = math.nan
    rows: int = 0

    @classmethod
    def of(cls, samples: Floats | Bools) -> _Mean:
        if not len(samples):
            return cls()
        return cls(float(samples.mean()), float(samples.std()) / len(samples) ** 0.5, len(samples))


class _Comparison(NamedTuple):
    """One figure as it was measured and as it is modelled.

    `in_the_log` is a clause that gives the first, and `in_the_model` is the second as text.
    `noise` is the most that the two may differ by chance, and `cap` is 0 where there is none.
    """

    in_the_log: str
    in_the_model: str
    measured: float
    modelled: float
    noise: float
    cap: float = 0.0

    @property
    def misfit(self) -> float:
        """The difference between the two over the most that is allowed, so above 1 if too large.

        Figures far below their cap may differ by more, since the advice does not turn on that. But
        a cap that is met in the model alone is allowed less.
        """
        tolerance = SUPPORT.tolerance
        if self.modelled <= self.cap < self.measured:
            tolerance = SUPPORT.across_a_cap
        allowed = max(tolerance * max(self.measured, self.cap), self.noise)
        return abs(self.modelled - self.measured) / allowed

    @property
    def words(self) -> str:
        """A clause that gives both figures."""
        link = "against" if self.misfit > 1 else "and"
        return f"in the log {self.in_the_log}, {link} {self.in_the_model} in the model"


def _class_means(
    log: Log, rows: Bools, system: System, index: int, *, has_buffer: bool
) -> dict[str, _Mean]:
    """Return one queue's figures from its rows of a log, each as the simulator defines it."""
    served = log.served[rows]
    wait = log.wait[rows]
    stay = wait + log.service[rows]
    is_timed = served & ~np.isnan(wait)
    if not is_timed.any():
        return dict.fromkeys(_FIGURES, _Mean())
    means = {
        "wait": _Mean.of(wait[is_timed]),
        "completion": _Mean.of(stay[is_timed]),
        "loss": _Mean.of(~served),
        "late": _Mean(),
    }
    deadline = system.stakes.deadline[index]
    if deadline < math.inf:
        # One who gave up is late. One whom a full buffer turned away never waited at all.
        by_completion = system.stakes.by_completion[index]
        is_late = ~served | ((stay if by_completion else wait) > deadline * (1 + _ROUNDING))
        is_counted = is_timed | ~served
        if has_buffer:
            is_counted &= served | (wait != 0)
        means["late"] = _Mean.of(is_late[is_counted])
    return means


def _log_means(model: Replayable, system: System) -> list[dict[str, _Mean]]:
    """Return each queue's figures from the model's log. Those that it does not feed have none."""
    log = model.log
    assert log is not None
    names_in_log = model.log_names()
    means = []
    for index, queue in enumerate(model.members):
        rows = np.zeros(len(log), dtype=bool)
        if queue.name in names_in_log:
            rows = log.queue == log.names.index(names_in_log[queue.name])
        means.append(_class_means(log, rows, system, index, has_buffer=bool(queue.buffer)))
    return means


def _noise(figure: str, mean: _Mean, service: float) -> float:
    """Return the most by which a replay may miss a log's figure through chance or rounding."""
    if figure in _SHARES:
        least = SUPPORT.fewest_customers / mean.rows
    else:
        least = SUPPORT.least_wait * service
    return max(SUPPORT.standard_errors * mean.error, least)


def _capped_comparisons(
    model: Model, system: System, means: list[dict[str, _Mean]], today: Result
) -> Iterator[_Comparison]:
    """Yield a comparison for each cap whose figure the log shows."""
    for key, queues in system.stakes.capped.items():
        figure = key.removeprefix("max_")
        for index in queues.tolist():
            mean = means[index][figure]
            if not mean.rows:
                continue
            # A class that the replay never serves has no wait, where the log has one.
            modelled = float(
                np.nan_to_num(today.columns[figure][index], nan=math.inf, posinf=math.inf)
            )
            yield _Comparison(
                in_the_log=figure_clause(mean.value, figure, system.names[index], model.time_unit),
                in_the_model=figure_text(modelled, figure, model.time_unit),
                measured=mean.value,
                modelled=modelled,
                noise=_noise(figure, mean, system.services[index]),
                cap=float(getattr(system.stakes, key)[index]),
            )


def _objective_comparisons(
    model: Model, system: System, means: list[dict[str, _Mean]], today: Result, scorer: Scorer
) -> Iterator[_Comparison]:
    """Yield the comparison of the mean that the objective rests on, if the advice turns on that.

    It does unless only the servers vary, and caps decide their number.
    """
    if set(model.decisions()) <= STAFFING and system.stakes.capped:
        return
    objective = "mean_wait"
    figure = "wait"
    if scorer.objectives[0] in ("loss", "completion"):
        objective = figure = str(scorer.objectives[0])
    shown = [index for index, by_figure in enumerate(means) if by_figure[figure].rows]
    weights = system.stakes.shares[shown]
    if not weights.any():
        return
    weights = weights / weights.sum()
    measured = float(weights @ [means[index][figure].value for index in shown])
    modelled = float(weights @ np.nan_to_num(today.columns[figure][shown], posinf=1e300))
    noises = [_noise(figure, means[index][figure], system.services[index]) for index in shown]
    subject = objective_words(objective, model)
    yield _Comparison(
        in_the_log=f"{subject} is {figure_text(measured, figure, model.time_unit)}",
        in_the_model=figure_text(modelled, figure, model.time_unit),
        measured=measured,
        modelled=modelled,
        noise=float(np.linalg.norm(weights * noises)),
    )


def _of_log(model: Replayable, today: Result, scorer: Scorer) -> Measurements:
    """Return what a log's own rows say of `today`, its replay under the present settings."""
    system = model.to_arrays()
    means = _log_means(model, system)
    comparisons = [
        *_capped_comparisons(model, system, means, today),
        *_objective_comparisons(model, system, means, today, scorer),
    ]
    comparisons.sort(key=lambda comparison: -comparison.misfit)
    clauses = [comparison.words for comparison in comparisons if comparison.misfit > 1]
    fit = fit_of(model)
    if clauses and fit and fit.edited:
        clauses[0] += ", which was edited after import"
    if not clauses and fit and fit.caveats:
        # The model lacks something, and the reader is still owed the figure that is furthest out.
        clauses = [comparison.words for comparison in comparisons[:1]]
    columns = {
        figure: np.array([by_figure[figure].value for by_figure in means]) for figure in _FIGURES
    }
    misfits = tuple(Caveat("misfit", words) for words in clauses)
    return Measurements(bool(comparisons), misfits, columns)


def _match_misfit(match: Match, time_unit: str) -> Caveat:
    """Return the caveat that sets a measured figure beside the model's."""

    def text(value: float) -> str:
        if match.unit == "%":
            return share(value)
        return number(value, unit=time_unit if match.unit is None else match.unit)

    figures = f"{text(match.measured)}, against {text(match.modelled)} in the model"
    return Caveat("misfit", f"the measured {match.name} is {figures}")


def _of_record(model: Model) -> Measurements:
    """Return what the figures that an import recorded say of the model."""
    fit = fit_of(model)
    if fit is None:
        return Measurements()
    missed = [match for match in fit.figures if not match.is_close]
    misfits = tuple(_match_misfit(match, model.time_unit) for match in missed)
    return Measurements(bool(fit.figures) and not fit.edited, misfits)


def measurements_of(model: Model, today: Result, scorer: Scorer) -> Measurements:
    """Return what any measurements say of a model, whose present settings give `today`."""
    if isinstance(model, Replayable) and model.log is not None and model.log.has_waits:
        return _of_log(model, today, scorer)
    return _of_record(model)
