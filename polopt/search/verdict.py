"""Put a result into words: what to change, and whether it is worth it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from polopt.system.advice import Change, Gain, Violation
from polopt.system.model import Model


def changes_between(before: Model, after: Model) -> tuple[Change, ...]:
    changes = []
    for key, value in after:
        if key not in (after.MEMBERS_KEY, "goal") and value != getattr(before, key):
            now = getattr(before, key) or before.names if key == "order" else getattr(before, key)
            if now != value:
                changes.append(Change(None, key, _plain(now), _plain(value)))
    for old, new in zip(before.members, after.members, strict=True):
        changes += [
            Change(new.name, key, getattr(old, key), value)
            for key, value in new
            if value != getattr(old, key)
        ]
    return tuple(changes)


def _plain(value: object) -> object:
    if isinstance(value, tuple):
        return [item if isinstance(item, str) else dict(item) for item in value]
    return value


def _movement(gain: Gain) -> str:
    name = gain.objective.replace("_", " ")
    if gain.before == math.inf:
        return f"{name} becomes {gain.after:.4g}"
    verb = "falls" if gain.gain >= 0 else "rises"
    share = f" ({abs(gain.gain / gain.before):.1%})" if gain.before else ""
    sentence = f"{name} {verb} from {gain.before:.4g} to {gain.after:.4g}{share}"
    if not gain.gain_ci > 0:
        return sentence
    size = "larger than" if gain.significant else "within"
    return f"{sentence}, which is {size} the simulation's noise of \u00b1{gain.gain_ci:.2g}"


def verdict(
    changes: Sequence[Change],
    gain: Gain,
    broken_now: Sequence[Violation],
    broken: Sequence[Violation],
    action: str = "",
) -> str:
    if broken:
        more = f" {len(broken) - 1} more fail too." if len(broken) > 1 else ""
        return f"No design was found that meets every constraint. In the nearest one: {broken[0]}{more}"
    if not changes:
        return "Keep the present settings: nothing that was tried does measurably better."
    action = action or f"Change {len(changes)} setting{'s' * (len(changes) > 1)}"
    if broken_now:
        return f"{action}. As things stand: {broken_now[0]} With this, every constraint is met, and {_movement(gain)}."
    if gain.gain <= 0 or not gain.significant:
        return f"The present settings are as good as the best within the search's bounds, where {_movement(gain)}."
    return f"{action}: {_movement(gain)}."
