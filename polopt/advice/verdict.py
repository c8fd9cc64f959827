"""An advice's verdict: what to change, what that buys, and how far to trust it, in three
sentences at most."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import cast

from polopt.advice.advice import Advice
from polopt.advice.findings import (
    POLICY_KEYS,
    RULE_KEYS,
    Change,
    Front,
    Violation,
    saves_servers,
)
from polopt.advice.terms import failure_words, objective_text, objective_words
from polopt.arrays.logs import Timetable
from polopt.runtime.digits import digits_apart, number, share
from polopt.runtime.errors import clause, counted, joined, sentence
from polopt.simulation.statistics import Simulation
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

# Advice is on the edge of a cap if less growth in traffic than this breaks it.
_EDGE = 0.05


def _movement(advice: Advice) -> str:
    """What the advice does to the objective."""
    gain = advice.gain
    model = advice.model
    name = objective_words(gain.objective, model)
    digits = min(digits_apart(gain.before, gain.after), 4) if advice.worth_changing else 3
    old, new = (
        objective_text(x, gain.objective, model, 0, digits) for x in (gain.before, gain.after)
    )
    if old == new:
        return f"{name} {'stays at' if advice.changes else 'is'} {new}"
    if gain.before == math.inf:
        return f"{name} becomes {new}"
    if not gain.significant:
        return f"{name} goes from {old} to {new}, which is within the noise"
    part = gain.gain / abs(gain.before) if gain.before else 0.0
    size = f" ({share(part, 2)} less)" if 0 < part < 0.99 else ""
    return f"{name} {'falls' if gain.gain > 0 else 'rises'} from {old} to {new}{size}"


def _scan(advice: Advice) -> str:
    """How long the slowest scan takes, which is what its engineer came to learn."""
    if not advice.scans:
        return ""
    scan = max(advice.scans, key=lambda each: each.before.scan_time)
    old, new = (number(each.scan_time, unit="ms") for each in (scan.before, scan.after))
    station = advice.model.members[advice.model.names.index(scan.station)]
    points = dict(station).get("points")
    size = counted(points, "point") if points else counted(scan.requests, "slave")
    subject = f"a scan of {size} at {scan.station!r}"
    if scan.after.scan_time == math.inf:
        return f"{subject} cannot keep up"
    if old == new or scan.before.scan_time == math.inf:
        return f"{subject} {'can take' if old != new else 'takes'} {new}"
    verb = "can take" if scan.after.scan_time < scan.before.scan_time else "will take"
    return f"{subject} {verb} {new} instead of {old}"


def _servers_deed(advised: PrioritySystem, now: int) -> str:
    if not isinstance(advised.servers, Timetable):
        return f"use {counted(advised.servers, 'server')} in place of {now}"
    if (more := advised.peak_servers - now) > 0:
        return f"add {counted(more, 'server')} to every shift"
    return f"take {counted(-more, 'server')} off every shift (leaving at least one)"


def _deeds(advised: Model, changes: Sequence[Change]) -> Iterator[str]:
    """What to do, in a clause for each key. A value is named if it is the same everywhere."""
    noun = advised.MEMBER.NOUN
    by_key = dict[str, list[Change]]()
    for change in changes:
        by_key.setdefault(change.key, []).append(change)
    if isinstance(advised, PrioritySystem):
        for each in by_key.pop("servers", ()):
            yield _servers_deed(advised, cast(int, each.now))
        if by_key.keys() & POLICY_KEYS:
            yield f"run {advised.rule_in_words()}"
            by_key = {
                key: each for key, each in by_key.items() if key not in POLICY_KEYS + RULE_KEYS
            }
    for key, alike in by_key.items():
        name = advised.SETTING_NAMES.get(key, key)
        first = alike[0]
        place = f" at {counted(len(alike), noun)}" if len(alike) > 1 else f" at {first.queue!r}"
        place = f" at every {noun}" if len(alike) == len(advised.names) > 1 else place
        place = "" if first.queue is None or len(advised.names) == 1 else place
        if key == "address":
            yield f"renumber {counted(len(alike), noun)}"
        elif isinstance(first.advised, list) or any(e.advised != first.advised for e in alike):
            yield f"change {'the ' * name.islower()}{name}{place}"
        elif first.advised is None:
            yield f"remove the {name}{place}"
        else:
            yield f"set {name} to {first.texts(advised.time_unit)[1]}{place}"


def _action(advice: Advice) -> str:
    deeds = list(_deeds(advice.model, advice.changes))
    pairs = pairwise(["", *deeds])
    return joined([deed.removeprefix(f"{earlier.partition(' ')[0]} ") for earlier, deed in pairs])


def _outcome(advice: Advice, broken_now: Sequence[Violation]) -> str:
    """What to change, and what that buys."""
    broken = advice.violations
    scan = _scan(advice)
    effect = _movement(advice)
    tells_the_gain = " can take " in scan or not advice.changes
    if scan and advice.gain.objective == "completion" and tells_the_gain:
        effect = scan
    elif scan:
        effect = f"{effect}, and {scan}"
    if broken:
        more = f" (and {len(broken) - 1:,} more)" * (len(broken) > 1)
        nearest = f"In the nearest, {clause(str(broken[0]))}{more}."
        return f"No design was found that meets every constraint. {nearest}"
    if advice.front:
        deed = _action(advice) if advice.changes else "keep the present settings"
        return sentence(f"{deed}: {_front(advice.front, advice.model)}")
    if not advice.changes:
        return f"Keep the present settings, as nothing tried does measurably better: {effect}."
    if broken_now:
        fault = failure_words(broken_now[0].key, broken_now[0].queue, advice.model)
        more = f", and {len(broken_now) - 1:,} more" * (len(broken_now) > 1)
        effect = f"every constraint is then met (today {fault}{more}), and {effect}"
    elif saves_servers(advice.changes):
        effect = f"every constraint is still met, and {effect}"
    elif not advice.worth_changing:
        return f"The present settings will do: with the best within the bounds given, {effect}."
    elif effect == scan and not edge(advice):  # there is room for the scan to come first
        return f"{sentence(scan)} {sentence(_action(advice))}"
    return sentence(f"{_action(advice)}: {effect}")


def _front(front: Front, model: Model) -> str:
    one, other = (objective_words(name, model) for name in front.objectives)
    values = map(objective_text, front.knee.values, front.objectives, (model, model))
    return (
        f"of {counted(len(front.points), 'design')} that trade {one} against {other}, "
        f"this is the best compromise, with {' and '.join(values)}"
    )


def edge(advice: Advice) -> str:
    """A sentence if a little more traffic would break the advice, and no margin was asked for."""
    growth = advice.headroom["growth"]
    cause = advice.headroom["limited_by"]
    if not (advice.feasible and cause and growth < _EDGE) or advice.model.goal.load_margin:
        return ""
    more = "any more" if growth < 0.005 else f"about {growth:.0%} more"
    return (
        f"This is on the edge: with {more} traffic {failure_words(**cause, model=advice.model)}; "
        "load_margin = 0.1 under [optimize] asks for 10% to spare."
    )


def _trust(advice: Advice) -> str:
    """An imported model is as good as its fit, however exact the figures are."""
    is_rough = isinstance(advice.after, Simulation) and not advice.after.is_settled
    if is_rough:
        fit = f"; {clause(advice.fit.summary)}" if advice.fit else ""
        return f"The simulation was too short to settle, so the figures are rough{fit}."
    if advice.fit:
        return advice.fit.summary
    if advice.after.quality == "exact":
        is_best = advice.policy and advice.policy.optimal
        return f"The figures are exact for the model{', and no rule does better' * bool(is_best)}."
    if advice.simulation is None:
        return "The figures are estimates, which no long simulation has checked."
    if advice.after.quality != "simulated":
        return "The figures are a formula's estimates."
    gains = advice.gain.gain > 0 and advice.gain.significant
    if gains and advice.changes and advice.feasible and not advice.front:
        return "A simulation of the model confirms the gain."
    return "The figures are simulated."


def in_words(advice: Advice, broken_now: Sequence[Violation], *, interrupted: bool) -> str:
    """The advice's `verdict`. `broken_now` is what the present settings break."""
    words = _outcome(advice, broken_now)
    if interrupted:
        return f"Interrupted. So far: {words}" if advice.changes else "Interrupted before any gain."
    return " ".join(filter(None, (words, edge(advice), _trust(advice))))
