"""What each source of trials contributes, for each kind of decision.

Every search runs to a fixed number of trials, on its surrogate alone. Gaps are to the best trial of
the whole search, in percent. For a front they are to the area that the whole search dominates.
"""

import numpy as np

import polopt
from studies.support.common import Study
from studies.support.random_rings import budgeted
from studies.support.scoring import with_each
from studies.support.search_models import (
    changeovers,
    limits_and_table,
    priority_levels,
    real_traffic,
    tables,
)

study = Study.start(__doc__)
BATCH = 16
TRIALS = study.size(128, 20)


def buffers(seed):
    goal = {"vary": "buffers", "objective": "loss", "total_buffer": 30}
    return with_each(budgeted(6, seed).replace(goal=goal), "buffer", [5] * 6)


def front(seed):
    return budgeted(6, seed).replace(goal={"objective": ["mean_wait", "rotation"]})


KINDS = {
    "limits": lambda seed: budgeted(study.size(12, 3), seed),
    "limits, worst wait": lambda seed: budgeted(12, seed, "worst_wait"),
    "buffers": buffers,
    "order": lambda seed: changeovers(12, seed),
    "table": lambda seed: tables(10, seed),
    "limits and table": lambda seed: limits_and_table(8, seed),
    "levels": lambda seed: priority_levels(12, seed),
    "phases": lambda seed: real_traffic(seed, 12, ("phases",)),
    "front": front,
}


def gap(trials, some, aims):
    """How far the best of `some` feasible trials falls short of the best of all."""
    every, some = (each.loc[each["feasible"], aims].to_numpy() for each in (trials, some))
    if not len(some):
        return np.inf
    if len(aims) == 1:
        return 100 * (some.min() / every.min() - 1)
    every = every[np.isfinite(every).all(axis=1)]
    axes = (np.geomspace(column.min(), column.max(), 200) for column in every.T)
    grid = np.stack(np.meshgrid(*axes), axis=-1)[:, :, None]
    areas = [(each <= grid).all(axis=-1).any(axis=-1).sum() for each in (some, every)]
    return 100 * (1 - areas[0] / areas[1])


def contributions(model, seed):
    advice = polopt.optimize(model, TRIALS, seed, confirm=False)
    trials = advice.trials
    aims = list(model.goal.objective or ["mean_wait"])
    origins = [trial.user_attrs["origin"] for trial in advice.study.trials]
    root = np.array([trials["source"][n if at is None else at] for n, at in enumerate(origins)])
    parts = {
        "seeds": trials[trials["source"] == "seed"],
        "sampled trials": trials[trials["source"] == "sampler"],
        "first batch": trials[:BATCH],
        "without the sampler": trials[root != "sampler"],
        "two batches": trials[: 2 * BATCH],
        "five batches": trials[: 5 * BATCH],
    }
    return {name: gap(trials, some, aims) for name, some in parts.items()}


rows = [
    {"decision": kind, "seed": seed, **contributions(make(seed), seed)}
    for kind, make in list(KINDS.items())[: study.size(None, 1)]
    for seed in range(study.size(3, 1))
]
runs = study.table(rows, "runs", show=False).drop(columns="seed")
study.table(runs.groupby("decision", sort=False).max().reset_index())
