"""One optimisation: propose, confirm, choose, and answer."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Generic

from polopt.advice.advice import Advice, Interrupted
from polopt.advice.loop.answer import Choice, advice_for
from polopt.advice.loop.confirm import Confirmation
from polopt.advice.loop.front import front_of
from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.race import Race
from polopt.advice.loop.restraint import restrained
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.surrogate import D
from polopt.system.model import Model


class Loop(Generic[D]):
    """`original` is the model as the user gave it, against which every gain is measured."""

    def __init__(self, original: Model, proposer: Proposer[D], options: Options) -> None:
        self._original = original
        self.proposer = proposer
        self._options = options
        self._confirmation: Confirmation[D] | None = None

    def _most_forgone(self, race: Race[D]) -> float:
        """Beside a large sure gain, small ones are even less worth a visit to each device."""
        if not self.proposer.sure_gains:
            return CHANGE.in_all
        before = race.assess(self._original).score.value
        after = race.score(race.leader).value
        gained = before / after - 1 if 0 < after < before < math.inf else 0.0
        return max(CHANGE.of_sure_gains * gained, CHANGE.in_all)

    @cached_property
    def choice(self) -> Choice[D]:
        proposer = self.proposer
        warnings = []
        proposer.propose()
        self._confirmation = Confirmation(proposer, self._original.to_arrays(), self._options)
        if len(proposer.surrogate.scorer.objectives) == 2:
            if found := front_of(proposer, self._confirmation):
                return Choice(found[0], self._confirmation.race, front=found[1])
            warnings = ["No front meets the caps, so this design serves the first objective alone."]
        self._confirmation.run(proposer.proposals())
        race = self._confirmation.race
        design = race.choose(self._most_forgone(race))
        risky = self._original.risky_rises()
        return Choice(restrained(design, risky, proposer, self._confirmation), race, warnings)

    def advice(self) -> Advice:
        try:
            choice = self.choice
            proposer = self.proposer
            assert self._confirmation is not None
            plans = choice.race.plans
            if self._options.confirm and not plans:
                plans = self._confirmation.plans(choice.design, proposer.run_lengths[-1])
            return advice_for(self._original, proposer, choice, plans, self._options)
        except KeyboardInterrupt:
            raise self.interrupted() from None

    def interrupted(self) -> Interrupted:
        """With the best design so far, by the surrogate alone."""
        proposer = self.proposer
        race = Race(self.proposer)
        raced = self._confirmation.race.ranked() if self._confirmation else []
        for design in filter(None, ((raced or proposer.proposals())[0], proposer.present)):
            race.enter(design)
        note = "Interrupted: this is the best so far, and it has not been confirmed by simulation."
        choice = Choice(race.choose(), race, [note], interrupted=True)
        options = replace(self._options, time_limit=1e-9)
        return Interrupted(advice_for(self._original, proposer, choice, (), options))
