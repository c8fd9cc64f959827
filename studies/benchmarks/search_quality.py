"""The search against plain Optuna TPE and random search, on limits under a rotation budget.

Each rival gets 300 trials on the same surrogate. Every answer is then simulated on the same random
numbers. The best known design is the best of those answers and of every design one step or one
trade away from polopt's that the surrogate puts within 2% of it.
"""

import itertools
import time

import numpy as np
import optuna

import polopt
from studies.support.common import Study
from studies.support.random_rings import budgeted
from studies.support.scoring import objective, rotation, with_each

study = Study.start(__doc__)
optuna.logging.set_verbosity(optuna.logging.WARNING)


def plain(model, sampler):
    """Optuna alone, though with each limit's range cut to what is stable and affordable."""
    least = np.array([queue.limit for queue in model.queues])
    slack = model.goal.max_rotation - rotation(model)

    def score(trial):
        limits = [
            trial.suggest_int(
                queue.name, low, max(min(32, low + int(slack / queue.service)), low), log=True
            )
            for queue, low in zip(model.queues, least.astype(int).tolist(), strict=True)
        ]
        design = with_each(model, "limit", limits)
        trial.set_constraint("rotation", rotation(design) - model.goal.max_rotation)
        return objective(design, polopt.evaluate(design))

    search = optuna.create_study(sampler=sampler)
    search.optimize(score, n_trials=study.size(300, 12))
    feasible = [trial for trial in search.trials if trial.constraints["rotation"] <= 0]
    return feasible and with_each(
        model, "limit", min(feasible, key=lambda t: t.value).params.values()
    )


def close_rivals(model):
    limits = np.array([queue.limit for queue in model.queues])
    size = len(model.queues)
    steps = np.vstack([np.eye(size, dtype=int), np.zeros(size, dtype=int)])
    near = (limits + up - down for up, down in itertools.permutations(steps, 2))
    designs = (
        with_each(model, "limit", each) for each in near if each.min() >= 1 and each.max() <= 32
    )
    scored = [
        (objective(d, polopt.evaluate(d)), d)
        for d in designs
        if rotation(d) <= model.goal.max_rotation
    ]
    bar = 1.02 * objective(model, polopt.evaluate(model))
    return [design for value, design in sorted(scored, key=lambda pair: pair[0]) if value < bar][
        : study.size(12, 1)
    ]


rows = []
for size, seed in itertools.product(study.size((6, 10, 16, 24), (4,)), range(study.size(6, 1))):
    model = budgeted(size, seed, ("mean_wait", "worst_wait", "squared_wait")[seed % 3])
    searches = {
        "polopt": lambda m=model, s=seed: (
            polopt.optimize(m, study.size(None, 16), s, customers=study.size(None, 20_000)).model
        ),
        "TPE": lambda m=model, s=seed: plain(m, optuna.samplers.TPESampler(seed=s)),
        "random": lambda m=model, s=seed: plain(m, optuna.samplers.RandomSampler(seed=s)),
    }
    found = {}
    seconds = {}
    for name, search in searches.items():
        start = time.perf_counter()
        found[name] = search()
        seconds[name] = time.perf_counter() - start
    designs = dict.fromkeys([*filter(None, found.values()), *close_rivals(found["polopt"])])
    values = {
        d: objective(d, polopt.simulate(d, study.size(20_000_000, 20_000), 99)) for d in designs
    }
    for name, design in found.items():
        gap = 100 * (values[design] / min(values.values()) - 1) if design else np.nan
        rows.append(
            {"queues": size, "seed": seed, "search": name, "gap %": gap, "seconds": seconds[name]}
        )

runs = study.table(rows, "runs", show=False).groupby(["queues", "search"], sort=False)
summary = runs.agg(
    feasible=("gap %", "count"),
    median_gap=("gap %", "median"),
    worst_gap=("gap %", "max"),
    seconds=("seconds", "mean"),
)
table = study.table(summary.reset_index())
ax = table.pivot(index="queues", columns="search", values="median_gap").plot.bar(
    rot=0, ax=study.axes()
)
ax.set(ylabel="median gap to the best known, %")
study.figure(ax)
