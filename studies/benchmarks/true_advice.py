"""Advice, tried on the system that made the log.

Each random system writes a log, in a simulator that shares no code with polopt. polopt imports the
log, is given the system's caps, and advises a number of servers, and for half of the systems an
order too. The system is then run as advised, on fresh traffic.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

import polopt
from studies.support import true_systems
from studies.support.common import Study
from studies.support.true_systems import TrueSystem

# The study reports on these seeds. Those below them are for trying out changes.
FIRST_SEED = 2_000
WITHIN = 1.25
FRESH_CUSTOMERS = 30_000


def advice_for(system: TrueSystem, seed: int) -> polopt.Advice:
    """Return polopt's advice on a log of 3,000 to 12,000 of the system's customers."""
    rng = np.random.default_rng([seed, 1])
    rows = true_systems.run(system, int(3_000 * 4 ** rng.random()), seed)
    model = polopt.import_file(true_systems.exported(system, rows)).model
    model = model.replace_queues({kind.name: kind.targets for kind in system.kinds})
    vary = ["servers", "order"] if rng.random() < 0.5 else ["servers"]
    return polopt.optimize(model.replace(goal={"vary": vary}), customers=50_000)


def as_advised(system: TrueSystem, advice: polopt.Advice) -> TrueSystem:
    """Return the system after its owner has done what the verdict says."""
    for change in advice.changes:
        if change.key == "servers":
            # A count is "use N servers", and a timetable "add N to every shift".
            is_a_count = isinstance(advice.model.servers, int)
            now = max(system.on_duty) if is_a_count else change.now
            system = system.with_more_servers(change.advised - now)
        if change.key in ("order", "policy"):
            system = replace(system, order=tuple(advice.model.design()["order"]))
    return system


def trial(seed: int, fresh_customers: int = FRESH_CUSTOMERS) -> dict:
    """Return what polopt claimed of one system, and the worst true figure over its cap."""
    system = true_systems.random_system(seed)
    advice = advice_for(system, seed)
    advised = as_advised(system, advice)
    ratio = math.nan
    if advice.supported and advice.feasible:
        fresh = true_systems.run(advised, fresh_customers, seed + 1_000_000)
        ratio = true_systems.worst_ratio(advised, fresh)
    return {
        "seed": seed,
        "feature": system.feature,
        "modelled": system.feature in true_systems.MODELLED,
        "supported": advice.supported,
        "feasible": advice.feasible,
        "assured": advice.is_assured,
        "servers": max(system.on_duty),
        "advised": max(advised.on_duty),
        "ratio": ratio,
        "verdict": advice.verdict,
    }


def tally(name: str, trials: pd.DataFrame) -> dict:
    """Return how many are supported, and how many of those that claim the caps then keep them."""
    claimed = trials[trials.supported & trials.feasible]
    assured = claimed[claimed.assured]
    return {
        "systems": name,
        "count": len(trials),
        "supported": trials.supported.sum(),
        "supported and feasible": len(claimed),
        "within": (claimed.ratio <= WITHIN).sum(),
        "no close call": len(assured),
        "those within": (assured.ratio <= WITHIN).sum(),
    }


def main() -> None:
    study = Study.start(__doc__)
    seeds = range(FIRST_SEED, FIRST_SEED + study.size(200, 2))
    fresh_customers = study.size(FRESH_CUSTOMERS, 2_000)
    trials = study.table([trial(seed, fresh_customers) for seed in seeds], "trials", show=False)
    rows = [tally(str(feature), group) for feature, group in trials.groupby("feature", sort=False)]
    rows.append(tally("all that polopt models", trials[trials.modelled]))
    rows.append(tally("all", trials))
    study.table(rows)


if __name__ == "__main__":
    main()
