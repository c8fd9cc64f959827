"""Advice on shares, quanta and head starts, for random models of 2 to 6 classes: its gap to the
best of a fine grid, and whether it meets caps that a hidden setting meets with 3% to spare."""

import time

import numpy as np

import polopt
from studies.support.common import Study

SPARE = 1.03
KEYS = {"weighted": "share", "round-robin": "quantum", "head-start": "head_start"}


def random_model(form, size, rng):
    """With every class treated alike."""
    servers = int(rng.choice([1, 1, 3]))
    loads = servers * rng.uniform(0.6, 0.85) * rng.dirichlet(np.full(size, 3.0))
    services = np.exp(rng.uniform(0, 2, size))
    queues = [
        {"rate": load / service, "service": service, "service_scv": rng.choice([0, 1]), "weight": w}
        for load, service, w in zip(loads, services, rng.uniform(1, 9, size), strict=True)
    ]
    model = polopt.PrioritySystem(queues=queues, servers=servers, policy="fcfs")
    return model.in_form(form).replace(goal={"form": form})


def grid(model, form):
    """Values 26% apart, over three powers of ten."""
    steps = np.geomspace(1, 1000, 31)
    return {"weighted": steps, "round-robin": steps / 3}.get(form, np.append(0, steps / 3))


def with_values(model, form, values):
    keys = zip(model.names, values, strict=True)
    return model.replace_queues({name: {KEYS[form]: float(value)} for name, value in keys})


def squared_wait(model, customers, seed):
    waits = polopt.simulate(model, customers, seed=seed).wait
    return float(np.array([queue.weight for queue in model.queues]) @ waits**2)


def best_on_the_grid(model, form, customers):
    """Every value of one class at a time, from equal settings, until none gains."""
    values = np.full(len(model.names), grid(model, form)[15])
    least = np.inf
    last = None
    while least != last:
        last = least
        for index in range(len(values)):
            for value in grid(model, form):
                tried = np.where(np.arange(len(values)) == index, value, values)
                found = squared_wait(with_values(model, form, tried), customers, 1)
                if found < least * (1 - 1e-3):
                    least = found
                    values = tried
    return with_values(model, form, values)


def with_hidden_caps(model, form, rng, customers):
    """Caps on mean waits, or for every other model on late shares."""
    hidden = with_values(model, form, rng.choice(grid(model, form)[5:20], len(model.names)))
    waits = polopt.simulate(hidden, customers, seed=2).wait
    if rng.random() < 0.5:
        caps = [{"max_wait": SPARE * wait} for wait in waits]
    else:
        timed = {
            name: {"deadline": 2 * wait} for name, wait in zip(model.names, waits, strict=True)
        }
        late = polopt.simulate(hidden.replace_queues(timed), customers, seed=2).columns["late"]
        caps = [own | {"max_late": SPARE * x} for own, x in zip(timed.values(), late, strict=True)]
    return model.replace_queues(dict(zip(model.names, caps, strict=True)))


def timed_advice(model, **keys):
    started = time.process_time()
    return polopt.optimize(model, **keys), time.process_time() - started


if __name__ == "__main__":
    study = Study.start(__doc__)
    long = study.size(10_000_000, 20_000)
    rows = []
    effort = study.size({}, {"customers": 10_000, "trials": 1})
    for number, form in enumerate(list(KEYS)[: study.size(3, 1)]):
        for size in range(2, study.size(7, 3)):
            rng = np.random.default_rng([number, size])
            model = random_model(form, size, rng)
            free, seconds = timed_advice(model, objective="squared_wait", **effort)
            rival = best_on_the_grid(model, form, study.size(200_000, 500))
            ours, its = (squared_wait(each, long, 3) for each in (free.model, rival))
            capped, more = timed_advice(with_hidden_caps(model, form, rng, long), **effort)
            rows.append(
                {
                    "form": form,
                    "classes": size,
                    "gap to the grid, %": 100 * (ours / its - 1),
                    "caps met": capped.feasible,
                    "most CPU seconds": max(seconds, more),
                }
            )
    study.table(rows)
