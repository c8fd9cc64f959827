"""Advised timetables for made-up centres, run on fresh days by a simulator of their own.

Each is designed on 28 days. It is set beside the best timetable that is found on 700 other days,
and beside pyworkforce's Erlang C for each hour of the same 28 days, which comes with the `peers`
extra. `extra hours` is in percent of the best timetable's. `overall` and `worst hour` are late
shares on 14,000 fresh days, as multiples of the cap. It takes that many, since the worst of a
week's 168 hours is otherwise mostly chance. Times are CPU seconds.
"""

import time

import numpy as np

import polopt
from studies.support.centres import HOUR, ONE_RUSH, Centre
from studies.support.common import Study

DAYS = 28
CENTRES = {
    "one rush": Centre(400, 200, shape=ONE_RUSH, deadline=20),
    "calls of 5 minutes": Centre(1000),
    "calls of 30 minutes": Centre(500, 1800),
    "busy days, and patience": Centre(1000, daily_spread=0.1, patience=400),
    "quiet weekends": Centre(1000, 180, 2.0, weekdays=(1.3, 1, 1, 1, 0.9, 0.4, 0.3)),
}


def by_pyworkforce(centre, log, hours):
    """Return its count for each hour of a repeat, or None if it is not installed."""
    try:
        from pyworkforce.queuing import ErlangC
    except ImportError:
        return None
    calls = np.bincount((log.arrival // HOUR).astype(int) % hours, minlength=hours)
    counts = np.zeros(hours, int)
    for hour in np.flatnonzero(calls):
        queue = ErlangC(
            transactions=calls[hour] * hours / (24 * DAYS),
            aht=log.service.mean(),
            asa=centre.deadline,
            interval=HOUR,
        )
        counts[hour] = queue.required_positions(1 - centre.max_late)["positions"]
    return counts


def by_polopt(model):
    advice = polopt.optimize(model, customers=study.size(None, 20_000))
    return np.array([count for _, count in advice.design["timetable"]])


def trials(name, centre):
    """Yield a row for each repeat and tool."""
    best = centre.best_counts(centre.days(study.size(700, 70), seed=1000)).mean()
    fresh = centre.days(study.size(14_000, 70), seed=1001)
    repeats = ("day", "week") if len(centre.weekdays) == 1 else ("week",)
    for repeat in study.size(repeats, repeats[:1]):
        model = centre.model(DAYS, seed=10, repeat=repeat)
        start = time.process_time()
        advised = by_polopt(model)
        seconds = time.process_time() - start
        peer = by_pyworkforce(centre, model.log, len(advised))
        for tool, counts in (("polopt", advised), ("pyworkforce", peer)):
            if counts is None:
                continue
            by_hour, overall = centre.late_shares(counts, fresh)
            yield {
                "centre": name,
                "repeat": repeat,
                "tool": tool,
                "extra hours": 100 * (counts.mean() / best - 1),
                "overall": overall / centre.max_late,
                "worst hour": by_hour.max() / centre.max_late,
                "seconds": seconds if tool == "polopt" else np.nan,
            }


study = Study.start(__doc__)
names = list(CENTRES)[: study.size(len(CENTRES), 1)]
study.table([row for name in names for row in trials(name, CENTRES[name])])
