"""Find the bursts that a log has only once, which say nothing about their hour.

A slot of one day has a burst if far more came in it than in that slot of any like day. Counts are
compared by sqrt(count + 3/8), whose variance is a quarter of their dispersion whatever their mean
(Anscombe, The transformation of Poisson, binomial and negative-binomial data, 1948).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.search.timetables.parameters import TIMETABLE

_ANSCOMBE = 3 / 8


class Burst(NamedTuple):
    """So many `arrivals` in one `slot` of one `day`, where no like day has more than `usual`."""

    day: int
    slot: int
    arrivals: int
    usual: int


def bursts_in(counts: Floats, weekdays: Ints, dispersion: float) -> list[Burst]:
    """Return the bursts in the arrivals by day and slot, the largest first.

    Days are alike if they have the same entry in `weekdays`. A day that is busy throughout has no
    burst, so the quieter days are first scaled up to it.
    """
    least_gap = TIMETABLE.burst * math.sqrt(dispersion / 2)
    totals = counts.sum(axis=1)
    bursts = []
    for weekday in np.unique(weekdays):
        days = np.flatnonzero(weekdays == weekday)
        if len(days) == 1:
            continue
        for slot, day in enumerate(days[counts[days].argmax(axis=0)].tolist()):
            others = days[days != day]
            arrivals = counts[day, slot]
            rest_of_others = np.maximum(totals[others] - counts[others, slot], 1)
            scales = np.maximum((totals[day] - arrivals) / rest_of_others, 1)
            usual = (scales * counts[others, slot]).max()
            if math.sqrt(arrivals + _ANSCOMBE) - math.sqrt(usual + _ANSCOMBE) > least_gap:
                bursts.append(Burst(day, slot, int(arrivals), max(round(usual), 1)))
    return sorted(bursts, key=lambda burst: burst.usual - burst.arrivals)
