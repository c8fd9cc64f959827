"""`optimize`: one entry for every kind of model and decision."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import optuna

from polopt.advice.advice import Advice, Interrupted
from polopt.advice.claims import clear_of_the_edge
from polopt.advice.losses import held_to_todays_loss
from polopt.advice.options import Options
from polopt.advice.scoring.objective import Objective, objective_name, what_is_read
from polopt.advice.scoring.score import Scorer
from polopt.api.arguments import about, check_between, check_run, check_whole, remarks_on, shown
from polopt.api.kinds import advice_page, model_classes, study_files
from polopt.api.routing import optimiser_for
from polopt.files.study_folder import Journal, journal_in, open_study, write_results
from polopt.runtime.errors import ModelError
from polopt.runtime.remarks import caused_by
from polopt.runtime.workers import Progress, working
from polopt.system.decisions import unread_keys
from polopt.system.model import Model

_MOST_QUEUES = 1000
_MOST_TRIALS = 1e7


class NotSaved(ModelError):
    """The search ended, but its folder could not be written. `advice` is its answer."""

    def __init__(self, message: str, advice: Advice) -> None:
        super().__init__(message)
        self.advice = advice


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    """Keep Optuna from logging a line for every trial and every batch."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(max(verbosity, optuna.logging.WARNING))
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)


def _check_objectives(model: Model, objectives: Sequence[Objective]) -> None:
    """Refuse an objective for which the model has nothing to measure."""
    system = model.to_arrays()
    if "late" in objectives and not system.stakes.has_soft_deadlines:
        raise ModelError("[optimize]: key 'objective': late needs a queue with a max_late above 0")
    if "period" in objectives and not system.sources.timed.any():
        raise ModelError("[optimize]: key 'objective': period needs a queue with a 'period'")


def _with_goal_keys(model: Model, form: str | None, method: str | None) -> Model:
    """Return the model with those arguments that were given in the place of its goal's keys."""
    arguments = {"form": form, "method": method}
    overrides = {key: value for key, value in arguments.items() if value is not None}
    if not overrides:
        return model
    return model.replace(goal=model.goal.given() | overrides)


def _objectives(
    model: Model, objective: Objective | Sequence[Objective] | None
) -> tuple[Objective, ...]:
    """Return what is minimised: the argument, or else the goal's objective, or the default."""
    if objective is None:
        return model.goal.objective or (model.default_objective(),)
    objectives: tuple[Objective, ...]
    if isinstance(objective, str) or callable(objective):
        objectives = (objective,)
    else:
        objectives = tuple(objective)
    if len(objectives) not in (1, 2):
        raise ModelError("objective: give one name or function, or two for a front")
    names = [name for name in objectives if not callable(name)]
    if names:
        # The copy is made only for its checks, which refuse a name that this kind does not know.
        model.replace(goal=model.goal.replace(objective=names))
    return objectives


def _unused_key_warnings(model: Model, objectives: Sequence[Objective]) -> list[str]:
    """Return a warning for each key that has no effect on this optimisation."""
    warnings = []
    if model.to_arrays().stakes.has_costs and "cost" not in objectives:
        warnings.append('The classes have cost keys, but only objective = "cost" uses them.')
    for name in unread_keys(model.decisions(), model.goal.given()):
        warnings.append(
            f"{name} has no effect, since `vary` leaves out the setting that it bounds."
        )
    return warnings


def _scorer(model: Model, objectives: tuple[Objective, ...], seed: int) -> Scorer:
    """Return what ranks the designs: by these objectives, under the goal's caps and budgets."""
    _check_objectives(model, objectives)
    goal = model.goal
    loads = (1.0, 1 + goal.load_margin) if goal.load_margin else (1.0,)
    scorer = Scorer(objectives, loads, goal.max_rotation, goal.total_buffer)
    scorer = replace(scorer, reads=what_is_read(objectives, model.to_arrays()))
    scorer = clear_of_the_edge(scorer, model)
    return held_to_todays_loss(scorer, model, seed)


def _check_search(
    trials: int | None, time_limit: float | None, sampler: object, storage: object
) -> None:
    """Refuse bad values of the arguments that steer the search."""
    check_whole("trials", trials, 1, _MOST_TRIALS)
    check_between("the time limit", time_limit, math.inf, "a number of seconds above 0")
    if not isinstance(sampler, optuna.samplers.BaseSampler | None):
        raise ModelError(f"sampler must be one of optuna.samplers, got {sampler!r}")
    if isinstance(storage, str) and "://" not in storage:
        raise ModelError(f"storage must be a database URL, such as sqlite:///{storage}")


def _shown(advice: Advice) -> Advice:
    """Return the advice and its results, made to print."""
    # Results that were one object must stay so: that is how a page knows not to show one twice.
    results = (advice.after, advice.surrogate, advice.simulation)
    printing = {result: shown(result, advice.model) for result in results if result is not None}
    return replace(
        advice,
        before=shown(advice.before, advice.original),
        after=printing[advice.after],
        surrogate=printing[advice.surrogate],
        simulation=None if advice.simulation is None else printing[advice.simulation],
        lay_out=advice_page,
    )


def _run(advise: Callable[[Options], Advice], options: Options) -> tuple[Advice, bool]:
    """Return the advice, or after Ctrl-C the best so far, and whether it was interrupted."""
    try:
        return advise(options), False
    except Interrupted as interruption:
        return interruption.advice, True


def _save(journal: Journal, advice: Advice, files: Mapping[str, bytes], interrupted: bool) -> None:
    """Write the folder's results. Whatever stops that, the caller still gets the advice."""
    folder = journal.path.parent
    try:
        # The report needs matplotlib, which is slow to import.
        from polopt.api.report import report_html

        # A design from a broken run does not replace the results of one that finished.
        if not (interrupted and (folder / "result.json").exists()):
            write_results(folder, advice, report_html(advice), model_classes(), files)
    except KeyboardInterrupt:
        raise Interrupted(advice) from None
    except (ModelError, OSError, MemoryError) as error:
        cause = str(error) or "out of memory"
        raise NotSaved(f"{cause}. The results in {folder} were not changed.", advice) from None
    if journal.failure:
        raise NotSaved(f"{journal.failure}. It lacks the last trials of this run.", advice)


def optimize(
    model: Model,
    trials: int | None = None,
    seed: int = 0,
    *,
    objective: Objective | Sequence[Objective] | None = None,
    cost: Callable[[Any], Any] | None = None,
    constraints: Callable[[Any], Sequence[Any]] | None = None,
    form: str | None = None,
    method: str | None = None,
    confirm: bool = True,
    customers: int | None = None,
    time_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    sampler: optuna.samplers.BaseSampler | None = None,
    storage: str | optuna.storages.BaseStorage | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Advice:
    """Find the best design for the model's goal, confirmed by simulation.

    Parameters
    ----------
    model
        The system as it is set now. Its `goal` says what to vary and what to minimise.
    trials
        How many trials the study holds in the end. The default grows with the problem.
    seed
        The seed of the search and of the simulations.
    objective
        In place of the goal's: a name, a function of a `Result`, or two of these for a front.
        That result also has the `design`, and the percentiles and variance of the waits.
    cost
        For a priority policy: a function from a cvxpy vector of the waits to a convex expression.
    constraints
        For a priority policy: a function from that vector to a list of cvxpy constraints.
    form
        For a priority policy: the form to advise. It is "mix", "accumulating", "strict",
        "weighted", "round-robin" or "head-start".
    method
        For a priority policy: "bertsimas-mourtzinou" chooses on that paper's heavy-traffic region,
        its (38) to (40).
    confirm
        With False, the final simulation is skipped, and the advice says that it is unconfirmed.
    customers
        About how many customers each of the final simulations serves.
    time_limit
        Give the best answer found in about this many seconds.
    out
        A folder for the results and for Optuna's journal. Called again, the study resumes.
    sampler
        An Optuna sampler, in place of the default.
    storage
        An Optuna storage or its URL, in place of `out`. A study in it resumes too.
    executor
        Where the work runs, such as a Dask cluster's executor. By default, a thread for each core.
    progress
        Called with the stage of the work, the steps done and the steps in all.

    Raises
    ------
    Interrupted
        On Ctrl-C. Its `advice` is the best design so far.
    ModelError
        For bad input. If the search ended but `out` could not be written, the error has the
        answer as its `advice`, and the folder's results are as they were.

    Examples
    --------
    >>> model = polopt.load("models/plant-floor.toml")
    >>> advice = polopt.optimize(model, trials=8, customers=20_000)
    >>> advice.gain.after < advice.gain.before
    True
    >>> polopt.save(advice, "tuned.toml")
    []
    """
    check_run(customers, seed)
    _check_search(trials, time_limit, sampler, storage)
    if out is not None and storage is not None:
        raise ModelError("give `out` or `storage`, not both: a folder keeps its own journal")
    if cost is not None and objective is not None:
        raise ModelError("give `cost` or `objective`, not both: each says what to minimise")
    with about(model):
        if len(model.names) > _MOST_QUEUES:
            raise ModelError(
                f"optimize takes at most {_MOST_QUEUES} queues, not {len(model.names)}"
            )
        model = _with_goal_keys(model, form, method)
        objectives = _objectives(model, objective)
        unused_keys = _unused_key_warnings(model, objectives)
        scorer = _scorer(model, objectives, int(seed))
        advise = optimiser_for(model, scorer, cost, constraints)

    # Only a goal that has passed every check gets a folder or a study.
    folder = None if out is None else Path(out)
    with ExitStack() as stack:
        stack.enter_context(_quiet_optuna())
        journal = None
        if folder is not None:
            journal, storage = stack.enter_context(journal_in(folder, model))
        minimised = (cost,) if cost else scorer.objectives
        objective_names = list(map(objective_name, minimised))
        place = str(folder or "storage")
        study, study_warnings = open_study(
            storage, model, objective_names, int(seed), place, model_classes()
        )
        options = Options(
            study=study,
            workers=stack.enter_context(working(executor, progress)),
            seed=int(seed),
            trials=None if trials is None else int(trials),
            customers=customers,
            time_limit=time_limit,
            sampler=sampler,
            confirm=confirm,
        )
        with about(model):
            advice, interrupted = _run(advise, options)
        file_warnings: list[str] = []
        files = {} if journal is None else study_files(advice, file_warnings)
        warnings = (
            *advice.warnings,
            *file_warnings,
            *caused_by("keys", unused_keys),
            *study_warnings,
            *remarks_on(advice.model),
            *caused_by("keys", model.remarks_on_today()),
        )
        advice = _shown(replace(advice, warnings=warnings))
        if journal is not None:
            _save(journal, advice, files, interrupted)
    if interrupted:
        raise Interrupted(advice)
    return advice
