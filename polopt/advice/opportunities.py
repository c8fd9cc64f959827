"""Changes that the search may not make, each simulated and ranked by what it would gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from polopt.advice.findings import Gain, changes_between
from polopt.advice.scoring.evidence import Evidence, compare, gather, plans_for
from polopt.advice.scoring.judging import Judge
from polopt.arrays.results import Cycle
from polopt.runtime.workers import Workers
from polopt.simulation.runs import Plan
from polopt.system.model import Model

# A change to the plant is worth a mention if it gains this share of the objective.
_WORTH_A_MENTION = 0.01
# This share of a default run is enough to see such a gain, on common random numbers.
_EFFORT = 0.15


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


def opportunities(
    advised: Model, evidence: Evidence, judge: Judge, plans: Sequence[Plan], workers: Workers
) -> tuple[Opportunity, ...]:
    """The alternatives that gain more than the noise. `evidence` and `plans` are those that
    confirmed the advice, and are used again unless a shorter run will do."""
    if not (alternatives := advised.alternatives()):
        return ()
    judge, plans = replace(judge, loads=judge.loads[:1]), plans[:1]
    (short,) = plans_for([evidence.system], judge, plans[0].seed, _EFFORT)
    if short.length * short.rounds < plans[0].length * plans[0].rounds:
        plans = [short]
        evidence = gather(evidence.system, judge, plans, workers)
    found = []
    for action, model in alternatives:
        changed = gather(model.to_arrays(), judge, plans, workers)
        gain = compare(evidence, changed, judge)
        if gain.after < (1 - _WORTH_A_MENTION) * gain.before and gain.significant:
            changes = changes_between(advised, model)
            moves = {each.queue: each.advised for each in changes if each.key == "address"}
            found.append(Opportunity(action, gain, model, changed.runs[0].cycle, moves))
    return tuple(sorted(found, key=lambda each: each.gain.after))
