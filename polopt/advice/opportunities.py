"""What lies outside the search, simulated: changes that it cannot weigh or may not make, and other
readings of what was measured."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from polopt.advice.findings import Gain, changes_between
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.evidence import Evidence, compare, gather, plans_for
from polopt.advice.scoring.score import Scorer
from polopt.arrays.results import Cycle
from polopt.runtime.workers import Workers
from polopt.simulation.runs import Plan
from polopt.system.model import Model, Reading

# This share of a default run is enough to see such a gain, on common random numbers.
_EFFORT = 0.15
# A choice between models before the search may take this share of a time limit.
_OF_THE_TIME = 0.25


@dataclass(frozen=True)
class Opportunity:
    """`gain` is measured from the advised design, and `model` is that design with the change."""

    action: str
    gain: Gain
    model: Model
    cycle: Cycle
    moves: dict[str | None, object]  # the new address of each station that it renumbers

    def view(self) -> dict[str, object]:
        return {
            "action": self.action,
            **self.gain.to_dict(),
            "cycle": self.cycle,
            "moves": self.moves,
        }


def _share(gain: Gain) -> str:
    if gain.before == math.inf:
        return "an end to the overload" if gain.after < math.inf else "nothing"
    share = gain.gain / gain.before if gain.before else 0.0
    return f"{share:.0%}" if share >= CHANGE.worth_telling else "nothing"


@dataclass(frozen=True)
class ReadingGain:
    """The gain under another reading; None if it was not simulated."""

    reading: Reading
    gain: Gain | None

    def warning(self, advised: Gain) -> str:
        """How much of the `advised` gain depends on the reading, and how to tell which is right."""
        doubt, check, _, _, further = self.reading
        if further:
            size = f"gain {_share(self.gain)} more" if self.gain else "gain more"
            effect = f"No advised gain depends on that, but if so, {further} would {size}."
        elif self.gain is None:
            effect = "The gain from its higher limit depends on that."
        elif _share(self.gain) == _share(advised):
            effect = "The gain hardly depends on that."
        else:
            effect = f"If so, the advice gains {_share(self.gain)}, not {_share(advised)}."
        return f"{doubt} {effect} {check}"

    def view(self) -> dict[str, object]:
        words = {name: getattr(self.reading, name) for name in ("doubt", "check", "further")}
        return words | (self.gain.to_dict() if self.gain else {})


def _at_todays_load(scorer: Scorer) -> Scorer:
    return replace(scorer, loads=scorer.loads[:1], uncapped_loads=0)


def best_model(scorer: Scorer, options: Options, models: Sequence[Model]) -> int:
    """The index of the model that short runs rank best; 0 unless it gains enough on the first."""
    if len(models) == 1:
        return 0
    scorer = scorer.holding(None) if len(scorer.objectives) == 2 else scorer
    systems = [model.to_arrays() for model in models]
    seconds = (options.time_limit or math.inf) * _OF_THE_TIME / len(models)
    plans = plans_for(systems, scorer, options.seed, _EFFORT, seconds=seconds)
    found = [gather(each, scorer, plans, options.workers, None) for each in systems]
    best = min(range(len(found)), key=lambda index: found[index].score.rank)
    if not found[0].score.feasible:
        return best
    gain = compare(found[0], found[best], scorer)
    return best * (gain.significant and gain.gain > CHANGE.beyond_noise * abs(gain.before))


def reading_gains(
    original: Model, advised: Model, scorer: Scorer, plans: Sequence[Plan], workers: Workers
) -> tuple[ReadingGain, ...]:
    """`plans` are those that confirmed the advice. With none, nothing is simulated."""
    found = []
    scorer = _at_todays_load(scorer)
    for reading in advised.other_readings(original):
        gain = None
        if plans:
            systems = [reading.before.to_arrays(), reading.after.to_arrays()]
            short = plans_for(systems, scorer, plans[0].seed, _EFFORT)
            before, after = (gather(each, scorer, short, workers, None) for each in systems)
            gain = compare(before, after, scorer)
        found.append(ReadingGain(reading, gain))
    return tuple(found)


def opportunities(
    advised: Model, evidence: Evidence, scorer: Scorer, plans: Sequence[Plan], workers: Workers
) -> tuple[Opportunity, ...]:
    """The alternatives that gain more than the noise and break no cap that was met. `evidence` and
    `plans` confirmed the advice, and are used again unless a shorter run will do."""
    if not (alternatives := advised.alternatives()):
        return ()
    scorer = _at_todays_load(scorer)
    plans = plans[:1]
    (short,) = plans_for([evidence.system], scorer, plans[0].seed, _EFFORT)
    if short.length * short.rounds < plans[0].length * plans[0].rounds:
        plans = [short]
        evidence = gather(evidence.system, scorer, plans, workers, None)
    found = []
    for action, model in alternatives:
        changed = gather(model.to_arrays(), scorer, plans, workers, None)
        gain = compare(evidence, changed, scorer)
        if evidence.score.feasible and not changed.score.feasible:
            continue
        if gain.after < (1 - CHANGE.worth_telling) * gain.before and gain.significant:
            changes = changes_between(advised, model)
            moves = {each.queue: each.advised for each in changes if each.key == "address"}
            found.append(Opportunity(action, gain, model, changed.runs[0].cycle, moves))
    return tuple(sorted(found, key=lambda each: each.gain.after))
