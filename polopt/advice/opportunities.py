"""What lies outside the search, simulated: changes that it cannot weigh or may not make, and other
readings of what was measured."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from polopt.advice.findings import Gain, changes_between
from polopt.advice.parameters import CHANGE, RUNS
from polopt.advice.scoring.evidence import Evidence, compare, gather, plans_for
from polopt.advice.scoring.score import Scorer
from polopt.arrays.results import Cycle
from polopt.runtime.remarks import Step, doubt
from polopt.runtime.workers import Workers
from polopt.simulation.runs import Plan
from polopt.system.model import Alternative, Model, Reading


@dataclass(frozen=True)
class Opportunity:
    """A change outside `vary` that would gain more.

    `gain` is measured from the advised design, and `model` is that design with the change.
    """

    action: str
    gain: Gain
    model: Model
    cycle: Cycle
    moves: dict[str | None, object]  # the new address of each station that it renumbers
    fault: str = ""  # the slow part that it replaces, as a clause

    def view(self) -> dict[str, object]:
        return {
            "action": self.action,
            **self.gain.to_dict(),
            "cycle": self.cycle,
            "moves": self.moves,
        }


def gained_share(gain: Gain) -> float:
    """Return the share of the objective that is gained. To end an overload is to gain it all."""
    if gain.before == math.inf:
        return 1.0 if gain.after < math.inf else 0.0
    return gain.gain / gain.before if gain.before else 0.0


def _gain_in_words(gain: Gain) -> str:
    """Return what follows "it gains": a percentage, "nothing" or an end to the overload."""
    if gain.before == math.inf:
        return "an end to the overload" if gain.after < math.inf else "nothing"
    share = gained_share(gain)
    return f"{share:.0%}" if share >= CHANGE.worth_telling else "nothing"


@dataclass(frozen=True)
class ReadingGain:
    """The gain under another reading of what was measured; None if it was not simulated."""

    reading: Reading
    gain: Gain | None

    def _effect(self, advised: Gain) -> str:
        """Return the sentence that says how much of the advised gain depends on the reading."""
        further = self.reading.further
        if further:
            size = f"gain {_gain_in_words(self.gain)} more" if self.gain else "gain more"
            return f"No advised gain depends on that, but if so, {further} would {size}."
        if self.gain is None:
            return "The gain from its higher limit depends on that."
        under_reading = _gain_in_words(self.gain)
        as_advised = _gain_in_words(advised)
        if under_reading == as_advised:
            return "The gain hardly depends on that."
        return f"If so, the advice gains {under_reading}, not {as_advised}."

    def remarks(self, advised: Gain) -> tuple[str, ...]:
        """Return the doubt, what it means for the `advised` gain, and how to tell what is right."""
        warning = doubt("devices", f"{self.reading.doubt} {self._effect(advised)}")
        return (warning, Step(self.reading.check))

    def view(self) -> dict[str, object]:
        reading = self.reading
        words = {"doubt": reading.doubt, "check": reading.check, "further": reading.further}
        figures = self.gain.to_dict() if self.gain else {}
        return {**words, **figures}


def under_every_reading(effect: str, advised: Gain, readings: Sequence[ReadingGain]) -> str:
    """Return the advice's `effect` as far as it holds under every reading, and how to get more."""
    # Each reading is filed under what the advice gains there, or what a further change would.
    shares: dict[float, Reading] = {}
    further: dict[float, Reading] = {}
    for other in readings:
        if other.gain is None:
            continue
        if other.reading.further:
            further[gained_share(other.gain)] = other.reading
        else:
            shares[gained_share(other.gain)] = other.reading
    least = min(shares, default=math.inf)
    if least < gained_share(advised) - CHANGE.worth_telling:
        condition = shares[least].condition
        if least < CHANGE.worth_telling:
            return f"that gains something only if {condition}"
        return f"that gains at least {least:.0%}, and more only if {condition}"
    most = max(further, default=0.0)
    if most >= CHANGE.worth_telling:
        reading = further[most]
        return f"{effect}; {reading.further} would gain more if {reading.condition}"
    return effect


def _at_todays_load(scorer: Scorer) -> Scorer:
    return replace(scorer, loads=scorer.loads[:1], uncapped_loads=0)


def _simulated_gain(reading: Reading, scorer: Scorer, seed: int, workers: Workers) -> Gain:
    old = reading.before.to_arrays()
    new = reading.after.to_arrays()
    plans = plans_for([old, new], scorer, seed, RUNS.brief)
    before = gather(old, scorer, plans, workers, None)
    after = gather(new, scorer, plans, workers, None)
    return compare(before, after, scorer)


def reading_gains(
    original: Model, advised: Model, scorer: Scorer, plans: Sequence[Plan], workers: Workers
) -> tuple[ReadingGain, ...]:
    """Return the advice's gain under each other reading of what was measured.

    `plans` are those that confirmed the advice. With none, nothing is simulated.
    """
    scorer = _at_todays_load(scorer)
    gains = []
    for reading in advised.other_readings(original):
        gain = _simulated_gain(reading, scorer, plans[0].seed, workers) if plans else None
        gains.append(ReadingGain(reading, gain))
    return tuple(gains)


def _outlasts_timeout(model: Model, changed: Cycle, advised: Cycle) -> bool:
    """Return whether a change takes the long rotations past both a timeout and the advised ones."""
    timeout = model.rotation_timeout()
    if timeout is None:
        return False
    return changed.get("p99", 0.0) > max(timeout.length, advised.get("p99", 0.0))


def opportunities(
    advised: Model,
    alternatives: Sequence[Alternative],
    evidence: Evidence,
    scorer: Scorer,
    plans: Sequence[Plan],
    workers: Workers,
) -> tuple[Opportunity, ...]:
    """Return the alternatives that gain more than the noise and break no cap that was met.

    The best comes first. `evidence` and `plans` confirmed the advice, and are used again unless a
    shorter run will do.
    """
    if not alternatives:
        return ()
    scorer = _at_todays_load(scorer)
    plan = plans[0]
    (brief,) = plans_for([evidence.system], scorer, plan.seed, RUNS.brief)
    if brief.length * brief.rounds < plan.length * plan.rounds:
        plan = brief
        evidence = gather(evidence.system, scorer, [plan], workers, None)
    worthwhile = []
    for action, model, fault in alternatives:
        changed = gather(model.to_arrays(), scorer, [plan], workers, None)
        gain = compare(evidence, changed, scorer)
        if evidence.score.feasible and not changed.score.feasible:
            continue
        if _outlasts_timeout(model, changed.runs[0].cycle, evidence.runs[0].cycle):
            continue
        if gain.after < (1 - CHANGE.worth_telling) * gain.before and gain.significant:
            changes = changes_between(advised, model)
            moves = {change.queue: change.advised for change in changes if change.key == "address"}
            worthwhile.append(Opportunity(action, gain, model, changed.runs[0].cycle, moves, fault))
    return tuple(sorted(worthwhile, key=lambda opportunity: opportunity.gain.after))
