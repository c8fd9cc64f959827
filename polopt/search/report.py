"""What the search over discrete designs adds to an answer: its trials, warnings and findings."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polopt.advice.loop.report import Outcome, Report
from polopt.advice.policy import Form, PolicyFindings
from polopt.arrays.classes import Classes
from polopt.runtime.errors import listed
from polopt.runtime.remarks import Note, doubt
from polopt.search.parameters import SEARCH
from polopt.search.proposer import Hindrance, SearchProposer
from polopt.search.scheduler import SchedulerProposer
from polopt.search.spaces.space import KEEP, Candidate
from polopt.system.priority import PrioritySystem


def _why_cut_short(proposer: SearchProposer, outcome: Outcome[Candidate]) -> list[str]:
    """Return a warning if there was nothing to search, or if the search could not be thorough."""
    space = proposer.space
    exploration = proposer.exploration
    if not (space.variables or space.varies_order):
        if proposer.base.goal.vary == ("phases",):
            return [
                doubt("keys", "Phases matter only between timers, and no timer is free to move.")
            ]
        if outcome.has_sure_gains:
            return []
        return [
            doubt(
                "keys", "Every setting is pinned or has no effect, so there was nothing to search."
            )
        ]
    if outcome.options.time_limit and not exploration.is_done:
        return [
            doubt("run", f"The time limit ended the search at trial {len(exploration.trials)}.")
        ]
    if min(len(space.names), len(space.variables)) > SEARCH.many_queues:
        return [doubt("run", "With so many queues the search is cut short; try more trials.")]
    return []


def _hindrance_in_words(hindrance: Hindrance) -> str:
    """Return a note on a bound, or a warning if it may be why no design meets the caps."""
    if hindrance.gain == math.inf:
        effect = "meet every constraint"
    elif hindrance.is_feasible:
        effect = f"gain about {hindrance.gain / (1 + hindrance.gain):.0%} more"
    else:
        effect = "come nearer to meeting the constraints"
    place = f" at {listed(hindrance.queues)}" if hindrance.queues else ""
    verb = "doubling" if hindrance.is_budget else "lifting"
    words = f"The bound {hindrance.key} holds the advice back{place}: {verb} it would {effect}."
    if hindrance.is_feasible and hindrance.gain < math.inf:
        return Note(words)
    return doubt("overload", words)


def _splitting_notes(outcome: Outcome[Candidate]) -> list[str]:
    """Return a note that names the queues whose advised loss was found by splitting."""
    runs = outcome.evidence(outcome.chosen).runs
    if not runs or "split_losses" not in runs[0].details:
        return []
    names = listed(runs[0].details["split_losses"])
    return [f"The loss at {names} is too rare for a plain run, so it is simulated by splitting."]


def search_report(proposer: SearchProposer, outcome: Outcome[Candidate]) -> Report:
    """Return the study's trials, with warnings on how far the search went."""
    warnings = []
    if proposer.is_finished:
        warnings += _why_cut_short(proposer, outcome)
        if proposer.was_rescored:
            warnings.append(
                "The objective has changed since the study began. Its designs were scored afresh "
                "for this advice, but the Optuna study keeps their old values."
            )
        warnings += [_hindrance_in_words(hindrance) for hindrance in proposer.hindrances]
    settings = zip(proposer.space.variables, outcome.chosen.choices, strict=True)
    if any(choice == KEEP and not variable.may_stay for variable, choice in settings):
        warnings.append(
            doubt(
                "keys",
                "The present settings lie outside the bounds given for the search. They are kept, "
                "since nothing within those bounds does measurably better.",
            )
        )
    return Report(
        warnings,
        proposer.exploration.rows(),
        notes=_splitting_notes(outcome),
        alternatives=proposer.outside_changes,
    )


def _gap(proposer: SchedulerProposer, outcome: Outcome[Candidate]) -> float:
    """Return the share by which the objective lies above the best possible rule's, or NaN.

    A run's noise is often larger than that. So the best rule, whose waits are known, serves as a
    control: on the same random numbers, it shows how lucky they were for each class.
    """
    best = proposer.best_possible
    evidence = outcome.evidence(outcome.chosen)
    if best is None or math.isnan(best.bound) or not evidence.score.feasible:
        return math.nan
    classes = evidence.system
    assert isinstance(classes, Classes)
    control_waits = outcome.control(classes.under(best.rule), evidence).wait
    luck = np.ones(len(control_waits))
    np.divide(control_waits, best.waits, out=luck, where=control_waits > 0)
    today, *heavier = evidence.score.figures
    without_luck = today.with_waits(today.wait / luck)
    value = proposer.surrogate.scorer.score(classes, (without_luck, *heavier)).values[0]
    gap = value / best.bound - 1
    sees_lengths = classes.rule.quanta.any() and classes.service_scvs.any()
    return gap if sees_lengths else max(gap, 0.0)  # any other rule beats it only by chance


def scheduler_report(proposer: SchedulerProposer, outcome: Outcome[Candidate]) -> Report:
    """Return the search's report, with its settings measured against the best possible rule."""

    def form_of(design: Candidate) -> Form:
        model = proposer.model(design)
        assert isinstance(model, PrioritySystem)
        return Form.of(model, outcome.evidence(design))

    assert isinstance(outcome.original, PrioritySystem)
    advised = form_of(outcome.chosen)
    name = proposer.base.searched_form() or advised.model.policy
    searched = advised
    if name in outcome.alternatives:
        searched = form_of(outcome.alternatives[name])
    findings = PolicyFindings(
        form=name,
        optimal=False,
        gap=_gap(proposer, outcome),
        kept=proposer.keeps_the_rule(outcome.chosen),
        recommended=name,
        present=Form.of(outcome.original, outcome.original_evidence),
        advised=advised,
        searched=searched,
        best_possible=proposer.best_possible,
    )
    return replace(search_report(proposer, outcome), policy=findings)
