"""The search against trying every design: limits, orders, polling tables and buffers.

Orders and tables are judged by their exact waits. Limits are all simulated, and the best dozen
again at length. Of the 118,755 ways to share 30 places, a descent by simulation finds the best.
"""

import itertools

import numpy as np

import polopt
from studies.support.common import Study
from studies.support.random_rings import budgeted
from studies.support.scoring import objective, rotation, with_each

study = Study.start(__doc__)
SHORT, LONG = study.size((300_000, 20_000_000), (5_000, 20_000))


def simulated(design, customers=LONG):
    return objective(design, polopt.simulate(design, customers, seed=99))


def exact(design):
    return objective(design, polopt.evaluate(design))


def limits(seed):
    model = budgeted(study.size(4, 2), seed, ("mean_wait", "worst_wait", "squared_wait")[seed % 3])
    most = max(queue.limit for queue in model.queues) + study.size(5, 2)
    model = model.replace(goal=model.goal.replace(max_limit=most))
    every = itertools.product(*(range(queue.limit, most + 1) for queue in model.queues))
    designs = [with_each(model, "limit", each) for each in every]
    designs = [each for each in designs if rotation(each) <= model.goal.max_rotation]
    finalists = sorted(designs, key=lambda each: simulated(each, SHORT))[:12]
    return model, len(designs), simulated, min(map(simulated, finalists))


def unlimited(size, seed, goal):
    model = budgeted(size, seed).replace(goal=goal)
    return with_each(model, "limit", [None] * size)


def orders(seed):
    size = study.size(9, 4)
    model = unlimited(size, seed, {"vary": "order"})
    if seed % 3:
        matrix = np.random.default_rng(seed).lognormal(-1, 1, (size, size))
        model = with_each(model, "switchover", [0] * size).replace(
            switchover_matrix=matrix.tolist()
        )
    first, *others = model.names
    values = [exact(model.replace(order=[first, *rest])) for rest in itertools.permutations(others)]
    return model, len(values), exact, min(values)


def tables(seed):
    visits = study.size(8, 5)
    model = unlimited(4, seed, {"vary": "table", "max_visits": visits})
    every = (t for n in range(4, visits + 1) for t in itertools.product(model.names, repeat=n))
    distinct = {min(t[at:] + t[:at] for at in range(len(t))) for t in every if len(set(t)) == 4}
    return model, len(distinct), exact, min(exact(model.replace(order=t)) for t in distinct)


def buffers(seed):
    size = study.size(6, 2)
    model = budgeted(size, seed).replace(
        goal={"vary": "buffers", "objective": "loss", "total_buffer": 5 * size}
    )
    model = with_each(with_each(model, "buffer", [5] * size), "limit", [1 + seed % 3] * size)
    best = (5,) * size
    tried = {}
    while True:
        steps = itertools.permutations(np.eye(size, dtype=int), 2)
        for each in {best, *(tuple(best + up - down) for up, down in steps)} - tried.keys():
            if min(each) >= 1:
                tried[each] = simulated(with_each(model, "buffer", each), 5 * SHORT)
        if min(tried, key=tried.get) == best:
            return model, len(tried), simulated, simulated(with_each(model, "buffer", best))
        best = min(tried, key=tried.get)


rows = []
for case, seed in itertools.product((limits, orders, tables, buffers), range(study.size(6, 1))):
    model, count, score, best = case(seed)
    advice = polopt.optimize(model, study.size(None, 16), seed, customers=study.size(None, LONG))
    rows.append(
        {
            "vary": case.__name__,
            "seed": seed,
            "designs tried": count,
            "gap %": 100 * (score(advice.model) / best - 1),
        }
    )
ax = study.table(rows).plot.scatter("vary", "gap %", ax=study.axes())
study.figure(ax)
