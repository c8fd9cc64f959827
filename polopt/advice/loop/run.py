"""One optimisation: take the sure gains, propose, confirm, choose, and answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

from polopt.advice.advice import Advice, Interrupted
from polopt.advice.loop.answer import Answer, Choice
from polopt.advice.loop.confirm import Confirmation
from polopt.advice.loop.front import front_of
from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.race import Race
from polopt.advice.loop.report import Outcome, Report, Reporter
from polopt.advice.loop.restraint import LimitProposer, restrained
from polopt.advice.loop.sure_gains import SureGain, sure_gains_of
from polopt.advice.loop.timeouts import TimeoutGuard
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import D
from polopt.simulation.runs import Plan
from polopt.system.model import Model

P = TypeVar("P", bound=Proposer[Any])


class Loop(Generic[D]):
    """Turns a proposer's designs into advice.

    Parameters
    ----------
    original
        The model as the user gave it, against which every gain is measured.
    reporter
        Adds to the answer what only this kind of search can tell.
    sure_gains
        The steps that lead from `original` to the proposer's present design.
    """

    def __init__(
        self,
        original: Model,
        proposer: Proposer[D],
        options: Options,
        reporter: Reporter[D] | None = None,
        sure_gains: Sequence[SureGain] = (),
    ) -> None:
        self.proposer = proposer
        self._original = original
        self._options = options
        self._reporter = reporter
        self._sure_gains = sure_gains
        self._confirmation = Confirmation(proposer, original.to_arrays(), options)

    def _allowed_loss(self, race: Race[D]) -> float:
        """Return the share of the objective that may be given up to change fewer settings.

        It grows with the gain already made: beside a large sure gain, small ones are even less
        worth a visit to each device.
        """
        if not self._sure_gains:
            return CHANGE.in_all
        before = race.assess(self._original).score.value
        after = race.score(race.leader).value
        if not 0 < after < before < math.inf:
            return CHANGE.in_all
        return max(CHANGE.of_sure_gains * (before / after - 1), CHANGE.in_all)

    @cached_property
    def choice(self) -> Choice[D]:
        """The design to advise. The first reading of this runs the search and the races."""
        proposer = self.proposer
        confirmation = self._confirmation
        proposer.propose()
        warnings = []
        if len(proposer.surrogate.scorer.objectives) == 2:
            on_a_front = front_of(proposer, confirmation)
            if on_a_front is not None:
                return on_a_front
            warnings = ["No front meets the caps, so this design serves the first objective alone."]
        confirmation.run(proposer.proposals())
        race = confirmation.race
        design = race.choose(self._allowed_loss(race))
        design = restrained(design, self._original.risky_rises(), proposer, confirmation)
        timeout = self._original.rotation_timeout()
        notes: list[str] = []
        if timeout and isinstance(proposer, LimitProposer):
            guard = TimeoutGuard(self._original, timeout, proposer, race)
            design, notes = guard.kept_within(design)
        return Choice(design, race, warnings, notes=notes)

    def _final_plans(self, choice: Choice[D]) -> tuple[Plan, ...]:
        """Return the plans of the runs that the answer shows.

        Where exact figures made the choice, a simulation is still shown beside them.
        """
        if choice.race.plans or not self._options.confirm:
            return choice.race.plans
        return self._confirmation.planner.plans(choice.design, self.proposer.run_lengths[-1])

    def _answer(self, choice: Choice[D], plans: Sequence[Plan], options: Options) -> Advice:
        """Return the advice. The proposer first names its alternatives, and searches no more."""
        stop_at = 0.0 if choice.interrupted else math.inf
        alternatives = self.proposer.alternatives(choice.design, stop_at)
        answer = Answer(self._original, self._sure_gains, self.proposer, choice, plans, options)
        report = self._reporter(answer.outcome(alternatives)) if self._reporter else Report()
        return answer.advice(report)

    def advice(self) -> Advice:
        """Return the advice. On Ctrl-C, raise `Interrupted` with the best design so far."""
        try:
            return self._answer(self.choice, self._final_plans(self.choice), self._options)
        except KeyboardInterrupt:
            raise self.interrupted() from None

    def interrupted(self) -> Interrupted:
        """Return the exception that holds the best design so far, judged by the surrogate alone."""
        proposer = self.proposer
        designs = self._confirmation.race.ranked() or proposer.proposals()
        race = Race(proposer)
        race.enter(designs[0])
        if proposer.present is not None:
            race.enter(proposer.present)
        note = "Interrupted: this is the best so far, and it has not been confirmed by simulation."
        choice = Choice(race.choose(), race, [note], interrupted=True)
        out_of_time = replace(self._options, time_limit=1e-9)
        return Interrupted(self._answer(choice, (), out_of_time))


def advise(
    model: Model,
    scorer: Scorer,
    proposer_for: Callable[[Model, Scorer, Options], P],
    reporter: Callable[[P, Outcome[Any]], Report] | None,
    options: Options,
) -> Advice:
    """Return the advice for a model: take its sure gains, and run the loop from where they end."""
    sure_gains = sure_gains_of(model, scorer, options)
    start = sure_gains[-1].model if sure_gains else model
    proposer = proposer_for(start, scorer, options)
    bound_reporter = partial(reporter, proposer) if reporter else None
    return Loop(model, proposer, options, bound_reporter, sure_gains).advice()
