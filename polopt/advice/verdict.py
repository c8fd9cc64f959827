"""An advice's verdict: any caveats, what to change, what that buys, and how far to trust it.

It has three sentences at most.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import cast

from polopt.advice.advice import Advice
from polopt.advice.findings import (
    POLICY_KEYS,
    RULE_KEYS,
    SERVER_HOURS,
    Change,
    Front,
    Violation,
    saves_servers,
)
from polopt.advice.opportunities import under_every_reading
from polopt.advice.terms import failure_words, objective_text, objective_words
from polopt.arrays.logs import Timetable
from polopt.runtime.digits import digits_apart, number, share
from polopt.runtime.errors import clause, counted, joined, sentence
from polopt.simulation.statistics import Simulation
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

# Advice is on the edge of a cap if less growth in traffic than this breaks it.
_EDGE = 0.05
# More caveats than this would make the first sentence unreadable. The warnings have them all.
_MOST_LEADING = 3
_KINDS_IN_ORDER = ("fault", "misfit", "doubt")


def _movement(advice: Advice) -> str:
    """Return a clause on what the advice does to the objective."""
    gain = advice.gain
    model = advice.model
    name = objective_words(gain.objective, model)
    # A small gain that is worth having gets a further digit, so that it shows.
    digits = min(digits_apart(gain.before, gain.after), 4) if advice.worth_changing else 3
    old = objective_text(gain.before, gain.objective, model, digits=digits)
    new = objective_text(gain.after, gain.objective, model, digits=digits)
    if old == new:
        verb = "stays at" if advice.changes else "is"
        return f"{name} {verb} {new}"
    if gain.before == math.inf:
        return f"{name} becomes {new}"
    if not gain.significant:
        return f"{name} goes from {old} to {new}, which is within the noise"
    verb = "falls" if gain.gain > 0 else "rises"
    words = f"{name} {verb} from {old} to {new}"
    part = gain.gain / abs(gain.before) if gain.before else 0.0
    if 0 < part < 0.99:
        words += f" ({share(part, 2)} less)"
    return words


def _slowest_scan(advice: Advice) -> str:
    """Return a clause on how long the slowest scan takes, or nothing if there is no scan."""
    if not advice.scans:
        return ""
    scan = max(advice.scans, key=lambda scan: scan.before.scan_time)
    old = number(scan.before.scan_time, unit="ms")
    new = number(scan.after.scan_time, unit="ms")
    station = advice.model.members[advice.model.names.index(scan.station)]
    points = dict(station).get("points")
    size = counted(points, "point") if points else counted(scan.requests, "slave")
    subject = f"a scan of {size} at {scan.station!r}"
    if scan.after.scan_time == math.inf:
        return f"{subject} cannot keep up"
    if old == new:
        return f"{subject} takes {new}"
    if scan.before.scan_time == math.inf:
        return f"{subject} can take {new}"
    verb = "can take" if scan.after.scan_time < scan.before.scan_time else "will take"
    return f"{subject} {verb} {new} instead of {old}"


def _effect(advice: Advice, scan: str) -> str:
    """Return a clause on what the advice buys. A scan's time is what its engineer came to learn."""
    movement = _movement(advice)
    if not scan:
        return movement
    scan_tells_the_gain = " can take " in scan or not advice.changes
    if advice.gain.objective == "completion" and scan_tells_the_gain:
        return scan
    return f"{movement}, and {scan}"


def _servers_instruction(advised: PrioritySystem, now: int) -> str:
    if not isinstance(advised.servers, Timetable):
        return f"use {counted(advised.servers, 'server')} in place of {now}"
    added = advised.peak_servers - now
    if added > 0:
        return f"add {counted(added, 'server')} to every shift"
    return f"take {counted(-added, 'server')} off every shift (leaving at least one)"


def _place(advised: Model, changes: Sequence[Change]) -> str:
    """Return where changes to one key are made, such as " at 3 stations", if that needs saying."""
    noun = advised.MEMBER.NOUN
    if changes[0].queue is None or len(advised.names) == 1:
        return ""
    if len(changes) == 1:
        return f" at {changes[0].queue!r}"
    if len(changes) == len(advised.names):
        return f" at every {noun}"
    return f" at {counted(len(changes), noun)}"


def _key_instruction(advised: Model, changes: Sequence[Change]) -> str:
    """Return what to do about one key. Its value is named if it is the same everywhere."""
    first = changes[0]
    if first.key == "address":
        return f"renumber {counted(len(changes), advised.MEMBER.NOUN)}"
    name = advised.SETTING_NAMES.get(first.key, first.key)
    place = _place(advised, changes)
    values_differ = any(change.advised != first.advised for change in changes)
    if isinstance(first.advised, list) or values_differ:
        article = "the " if name.islower() else ""  # a protocol's own name for a setting takes none
        return f"change {article}{name}{place}"
    if first.advised is None:
        return f"remove the {name}{place}"
    _, value = first.texts(advised.time_unit)
    return f"set {name} to {value}{place}"


def _instructions(advised: Model, changes: Sequence[Change]) -> Iterator[str]:
    """Yield what to do, in a clause for each key. A new priority rule is one clause."""
    by_key: dict[str, list[Change]] = {}
    for change in changes:
        by_key.setdefault(change.key, []).append(change)
    if isinstance(advised, PrioritySystem):
        for change in by_key.pop("servers", ()):
            yield _servers_instruction(advised, cast(int, change.now))
        if by_key.keys() & POLICY_KEYS:
            yield f"run {advised.rule_in_words()}"
            for key in POLICY_KEYS + RULE_KEYS:
                by_key.pop(key, None)
    for changes_to_key in by_key.values():
        yield _key_instruction(advised, changes_to_key)


def _action(advice: Advice) -> str:
    """Return all the instructions as one clause. A verb is not said twice in a row."""
    clauses = []
    if advice.timetable and advice.timetable.is_new:
        clauses.append(advice.timetable.instruction())
    changes = [change for change in advice.changes if change.key != SERVER_HOURS]
    last_verb = ""
    for instruction in _instructions(advice.model, changes):
        clauses.append(instruction.removeprefix(f"{last_verb} "))
        last_verb = instruction.partition(" ")[0]
    return joined(clauses)


def _infeasible(violations: Sequence[Violation], why_impossible: str) -> list[str]:
    """Return the sentences for where even the advised design breaks something."""
    nearest = clause(str(violations[0]))
    if len(violations) > 1:
        nearest += f" (and {len(violations) - 1:,} more)"
    failure = why_impossible or "No design was found that meets every constraint."
    return [failure, f"In the nearest, {nearest}."]


def _faults_today(broken_now: Sequence[Violation], model: Model) -> str:
    """Return a clause that names the first thing that fails today, and counts the rest."""
    faults = failure_words(broken_now[0].key, broken_now[0].queue, model)
    if len(broken_now) > 1:
        faults += f", and {len(broken_now) - 1:,} more"
    return faults


def _compromise(front: Front, model: Model) -> str:
    """Return a clause on the advised point of a front."""
    first, second = (objective_words(name, model) for name in front.objectives)
    values = [
        objective_text(value, name, model)
        for value, name in zip(front.knee.values, front.objectives, strict=True)
    ]
    return (
        f"of {counted(len(front.points), 'design')} that trade {first} against {second}, "
        f"this is the best compromise, with {' and '.join(values)}"
    )


def _outcome(advice: Advice, broken_now: Sequence[Violation], why_impossible: str) -> list[str]:
    """Return the sentences that say what to change, and what that buys."""
    if advice.violations:
        return _infeasible(advice.violations, why_impossible)
    if advice.front:
        action = _action(advice) if advice.changes else "keep the present settings"
        return [sentence(f"{action}: {_compromise(advice.front, advice.model)}")]
    scan = _slowest_scan(advice)
    effect = under_every_reading(_effect(advice, scan), advice.gain, advice.readings)
    if not advice.changes:
        return [f"Keep the present settings, as nothing tried does measurably better: {effect}."]
    action = _action(advice)
    if broken_now and advice.is_assured:
        faults = _faults_today(broken_now, advice.model)
        effect = f"every constraint is then met (today {faults}), and {effect}"
    elif broken_now:
        action += f", since today {_faults_today(broken_now, advice.model)}"
    elif saves_servers(advice.changes):
        if advice.is_assured:
            effect = f"every constraint is still met, and {effect}"
    elif not advice.worth_changing:
        return [f"The present settings will do: with the best within the bounds given, {effect}."]
    elif effect == scan and not (edge(advice) or advice.caveats):  # there is room for it alone
        return [sentence(scan), sentence(action)]
    return [sentence(f"{action}: {effect}")]


def edge(advice: Advice) -> str:
    """Return a sentence if a little more traffic breaks the advice, and no margin was asked for."""
    growth = advice.headroom["growth"]
    cause = advice.headroom["limited_by"]
    if not (advice.feasible and cause and growth < _EDGE) or advice.model.goal.load_margin:
        return ""
    if advice.caveats:  # they take its place in the verdict, and the headroom is told below it
        return ""
    more = "any more" if growth < 0.005 else f"about {growth:.0%} more"
    failure = failure_words(cause["key"], cause["queue"], advice.model)
    return (
        f"This is on the edge: with {more} traffic {failure}; "
        "load_margin = 0.1 under [optimize] asks for 10% to spare."
    )


def _trust(advice: Advice) -> str:
    """Return a sentence on how far the figures can be trusted."""
    is_rough = isinstance(advice.after, Simulation) and not advice.after.is_settled
    if is_rough:
        fit = f"; {clause(advice.fit.summary)}" if advice.fit else ""
        return f"The simulation was too short to settle, so the figures are rough{fit}."
    if advice.fit:  # an imported model is as good as its fit, however exact the figures are
        seems_to_fit = all(match.is_close for match in advice.fit.figures)
        if advice.supported is False and seems_to_fit:
            return ""  # a mean that matches would only blunt the first sentence
        return advice.fit.summary
    if advice.after.quality == "exact":
        if advice.policy and advice.policy.optimal:
            return "The figures are exact for the model, and no rule does better."
        return "The figures are exact for the model."
    if advice.simulation is None:
        return "The figures are estimates, which no long simulation has checked."
    if advice.after.quality != "simulated":
        return "The figures are a formula's estimates."
    gains = advice.gain.gain > 0 and advice.gain.significant
    if gains and advice.changes and advice.feasible and advice.is_assured and not advice.front:
        return "A simulation of the model confirms the gain."
    return "The figures are simulated."


def _leading_clauses(advice: Advice) -> list[str]:
    """Return the clauses of the weightiest caveats. The first misfit says what it comes to."""
    ranked = sorted(advice.caveats, key=lambda caveat: _KINDS_IN_ORDER.index(caveat.kind))
    if advice.supported is False:  # doubts about the model's figures then hardly matter
        ranked = [caveat for caveat in ranked if caveat.kind != "doubt"]
    leading = ranked[:_MOST_LEADING]
    clauses = [caveat.clause for caveat in leading]
    kinds = [caveat.kind for caveat in leading]
    if "misfit" in kinds:
        source = advice.fit.source if advice.fit else "log"
        first = kinds.index("misfit")
        clauses[first] = f"the {source} does not support this advice: {clauses[first]}"
    return clauses


def led(advice: Advice, first: str, *others: str) -> str:
    """Return a verdict of these sentences, with any caveats in the first that the user reads.

    Faults and misfits get a sentence of their own. Mere doubts end the `first` one.
    """
    caveats = "; ".join(_leading_clauses(advice))
    if advice.supported is False:
        first = f"By the model alone, {clause(first)}."
    if any(caveat.kind != "doubt" for caveat in advice.caveats):
        first = f"{sentence(caveats)} {first}"
    elif caveats:
        first = f"{first.removesuffix('.')}, but {caveats}."
    return " ".join(words for words in (first, *others) if words)


def in_words(
    advice: Advice, broken_now: Sequence[Violation], *, interrupted: bool, why_impossible: str = ""
) -> str:
    """Return the advice's `verdict`. `broken_now` is what the present settings break.

    `why_impossible` is the sentence for caps that are known to be out of reach.
    """
    if interrupted and not advice.changes:
        return "Interrupted before any gain."
    outcome = _outcome(advice, broken_now, why_impossible)
    if interrupted:
        return f"Interrupted. So far: {led(advice, *outcome)}"
    return led(advice, *outcome, edge(advice), _trust(advice))
