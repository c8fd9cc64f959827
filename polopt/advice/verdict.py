"""Put a result into words: what to change, whether it is worth it, and what to beware of."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from polopt.advice.findings import SETTING_NAMES, Front, Gain, Violation, changes_between
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.runtime.errors import counted, listed
from polopt.system.model import Model

_NAMES = {
    "mean_wait": "the weighted mean wait",
    "worst_wait": "the worst weighted wait",
    "loss": "the weighted loss",
}


def _movement(gain: Gain) -> str:
    name = _NAMES.get(gain.objective, gain.objective.replace("_", " "))
    if gain.before == math.inf:
        return f"{name} becomes {gain.after:.4g}"
    verb = "falls" if gain.gain >= 0 else "rises"
    share = f" ({abs(gain.gain / gain.before):.1%})" if gain.before else ""
    sentence = f"{name} {verb} from {gain.before:.4g} to {gain.after:.4g}{share}"
    if not gain.gain_ci > 0:
        return sentence
    size = "larger than" if gain.significant else "within"
    return f"{sentence}, which is {size} the noise (\u00b1{gain.gain_ci:.2g})"


def action_for(now: Model, advised: Model) -> str | None:
    """Which settings change, and at how many queues or stations."""
    changes, noun = changes_between(now, advised), now.MEMBER.NOUN
    if changes and now.KIND == "priority":
        return "Use these groups" if "groups" in advised.design() else "Use this order"
    counts = Counter(change.key for change in changes if change.queue is not None)
    parts = [f"the {change.key}" for change in changes if change.queue is None]
    parts += [f"{SETTING_NAMES.get(key, key)} at {counted(n, noun)}" for key, n in counts.items()]
    return f"Change {', '.join(parts)}" if parts else None


def is_worth_changing(gain: Gain, broken_now: Sequence[Violation]) -> bool:
    return bool(broken_now) or (gain.gain > 0 and gain.significant)


def verdict(
    action: str | None, gain: Gain, broken_now: Sequence[Violation], broken: Sequence[Violation]
) -> str:
    """`action` says what to do, and is None if the advised design is the present one."""
    if broken:
        more = f" In all, {len(broken)} fail." if len(broken) > 1 else ""
        return f"No design was found that meets every constraint. In the nearest: {broken[0]}{more}"
    if action is None:
        return "Keep the present settings: nothing that was tried does measurably better."
    if broken_now:
        return (
            f"{action}: every constraint is then met, and {_movement(gain)}. "
            f"As things stand: {broken_now[0]}"
        )
    if is_worth_changing(gain, broken_now):
        return f"{action}: {_movement(gain)}."
    return (
        "The present settings will do. With the best within the search's bounds, shown here, "
        f"{_movement(gain)}."
    )


def front_verdict(front: Front) -> str:
    pairs = zip(front.objectives, front.knee.values, strict=True)
    figures = " and ".join(f"{name.replace('_', ' ')} {value:.4g}" for name, value in pairs)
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
