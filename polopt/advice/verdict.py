"""Put a result into words: what to change, whether it is worth it, and what to beware of."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from polopt.advice.findings import (
    POLICY_KEYS,
    SETTING_NAMES,
    Front,
    Gain,
    Violation,
    changes_between,
)
from polopt.advice.opportunities import Opportunity
from polopt.advice.scans import ScanAdvice
from polopt.arrays.objectives import TIME_OBJECTIVES
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.runtime.errors import counted, listed
from polopt.system.model import Model

_NAMES = {
    "mean_wait": "the weighted mean wait",
    "worst_wait": "the worst weighted wait",
    "loss": "the weighted loss",
    "completion": "the weighted mean completion",
    "period": "the weighted mean period",
    "late": "the largest late share over its cap",
    "mean_rotation": "the mean rotation",
}
# Figures that agree to this many digits are the same for every practical purpose.
_MOST_DIGITS = 6


def _figure(value: float, objective: str, unit: str, digits: int = 4) -> str:
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return f"{text} {unit}" if unit and objective in TIME_OBJECTIVES else text


def _movement(gain: Gain, unit: str) -> str:
    """With as many digits as tell the two figures apart."""
    name = _NAMES.get(gain.objective, gain.objective.replace("_", " "))
    for digits in range(4, _MOST_DIGITS + 1):
        old, new = (_figure(x, gain.objective, unit, digits) for x in (gain.before, gain.after))
        if old != new:
            break
    else:
        return f"{name} stays at {_figure(gain.after, gain.objective, unit)}"
    if gain.before == math.inf:
        return f"{name} becomes {new}"
    verb = "falls" if gain.gain >= 0 else "rises"
    part = abs(gain.gain / gain.before) if gain.before else 0.0
    share = f" ({part:.1%})" if part >= 5e-4 else ""
    sentence = f"{name} {verb} from {old} to {new}{share}"
    if not gain.gain_ci > 1e-9 * abs(gain.before):
        return sentence
    size = "larger than" if gain.significant else "within"
    noise = _figure(gain.gain_ci, gain.objective, unit, 2)
    return f"{sentence}, which is {size} the noise (\u00b1{noise})"


def action_for(now: Model, advised: Model) -> str | None:
    """Which settings change, and at how many queues or stations."""
    changes, noun, actions = changes_between(now, advised), now.MEMBER.NOUN, []
    if now.KIND == "priority" and any(each.key in POLICY_KEYS for each in changes):
        actions.append("use these groups" if "groups" in advised.design() else "use this order")
        changes = tuple(each for each in changes if each.key not in POLICY_KEYS)
    counts = Counter(change.key for change in changes if change.queue is not None)
    parts = [f"the {change.key}" for change in changes if change.queue is None]
    parts += [f"{SETTING_NAMES.get(key, key)} at {counted(n, noun)}" for key, n in counts.items()]
    if parts:
        actions.append(f"change {', '.join(parts)}")
    sentence = ", and ".join(actions)
    return sentence[0].upper() + sentence[1:] if actions else None


def is_worth_changing(gain: Gain, broken_now: Sequence[Violation]) -> bool:
    return bool(broken_now) or (gain.gain > 0 and gain.significant)


def verdict(
    action: str | None,
    gain: Gain,
    broken_now: Sequence[Violation],
    broken: Sequence[Violation],
    unit: str,
) -> str:
    """`action` says what to do, and is None if the advised design is the present one."""
    if broken:
        more = f" In all, {len(broken)} fail." if len(broken) > 1 else ""
        return f"No design was found that meets every constraint. In the nearest: {broken[0]}{more}"
    if action is None:
        return "Keep the present settings: nothing that was tried does measurably better."
    if broken_now:
        return (
            f"{action}: every constraint is then met, and {_movement(gain, unit)}. "
            f"As things stand: {broken_now[0]}"
        )
    if is_worth_changing(gain, broken_now):
        return f"{action}: {_movement(gain, unit)}."
    return (
        "The present settings will do. With the best within the search's bounds, shown here, "
        f"{_movement(gain, unit)}."
    )


def scan_sentences(scans: Sequence[ScanAdvice]) -> list[str]:
    """How long the slowest scan takes, which is what its engineer came to learn."""
    if not scans:
        return []
    scan = max(scans, key=lambda each: each.before.scan_time)
    old, new = (f"{each.scan_time / 1000:.3g} s" for each in (scan.before, scan.after))
    if scan.after.scan_time == math.inf:
        return [f"The scan at {scan.station!r} cannot keep up."]
    change = "" if old == new or scan.before.scan_time == math.inf else f", not {old}"
    return [f"The scan at {scan.station!r} takes {new}{change}."]


def opportunity_sentences(opportunities: Sequence[Opportunity]) -> list[str]:
    if not opportunities:
        return []
    gain, action = opportunities[0].gain, opportunities[0].action.rstrip(".")
    size = f"{gain.gain / gain.before:.0%} more" if gain.before < math.inf else "most"
    return [f"A change outside `vary` would gain {size}: {action[0].lower()}{action[1:]}."]


def front_verdict(front: Front, unit: str) -> str:
    pairs = zip(front.objectives, front.knee.values, strict=True)
    figures = " and ".join(
        f"{name.replace('_', ' ')} {_figure(value, name, unit)}" for name, value in pairs
    )
    size = counted(len(front.points), "design")
    return f"The front has {size}. Its knee is shown, with {figures}."


def rotation_cautions(budget: float | None, after: Result) -> list[str]:
    if budget is None or not budget * 1.005 < after.cycle.get("p99", 0) < math.inf:
        return []
    return [
        f"One rotation in a hundred lasts over {after.cycle['p99']:.4g}, which is more than "
        "max_rotation: that budget counts mean times, and no service that overruns a hold time."
    ]


def loss_cautions(
    system: System, resized: Sequence[int], before: Result, after: Result
) -> list[str]:
    """Dropping customers shortens the waits of the rest, so it must not go unremarked."""
    uncapped = system.active & (system.stakes.max_loss == math.inf)
    if unguarded := [system.names[index] for index in resized if uncapped[index]]:
        return [
            f"Buffers vary and nothing limits loss at {listed(unguarded)}, so short waits may come "
            f"from dropping customers (up to {after.loss.max():.1%} here); set max_loss."
        ]
    lossier = np.flatnonzero(uncapped & (after.loss > 1.1 * before.loss + 1e-3))
    if names := [system.names[index] for index in lossier]:
        return [f"The advised design loses more at {listed(names)}; set max_loss to limit that."]
    return []
