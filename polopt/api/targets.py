"""A target to suggest for a log or a report that was given with none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polopt.arrays.logs import Timetable
from polopt.runtime.digits import number
from polopt.system.model import Model

# The usual service level of a call centre, which is as good a start as any.
_LATE_SHARE = 0.2
# Where hardly anyone waited, the deadline is this share of a mean service.
_OF_A_SERVICE = 0.1


class Target(NamedTuple):
    """The keys that state a target, and the same in words."""

    settings: dict[str, str]
    in_words: str


def _likely_deadline(model: Model) -> float:
    """Return a round time within which most were served, or else a small part of a service."""
    system = model.to_arrays()
    deadline = _OF_A_SERVICE * float(system.loads.sum() / system.rates.sum())
    log = getattr(model, "log", None)
    if log is not None and not np.isnan(log.wait).all():
        deadline = max(deadline, float(np.nanquantile(log.wait, 1 - _LATE_SHARE)))
    return float(f"{deadline:.1g}")


def likely_target(model: Model) -> Target:
    """Return a deadline near what the model's log achieves, with the servers to be varied."""
    deadline = _likely_deadline(model)
    by_the_hour = getattr(model, "profile", None) or isinstance(dict(model)["servers"], Timetable)
    # A timetable by the hour needs a clock, which a log of bare numbers lacks.
    varies_timetable = bool(by_the_hour and model.time_unit)
    settings = {
        "deadline": np.format_float_positional(deadline, trim="-"),
        "max_late": f"{_LATE_SHARE:g}",
        "vary": "timetable" if varies_timetable else "servers",
    }
    fewest = "server-hours" if varies_timetable else "servers"
    within = number(deadline, unit=model.time_unit)
    return Target(settings, f"the fewest {fewest} that serve {1 - _LATE_SHARE:.0%} within {within}")
