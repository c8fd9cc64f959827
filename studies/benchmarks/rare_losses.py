"""Losses by splitting, and the buffers advised on them, against an exact Markov chain."""

import itertools
import time

import numpy as np

import polopt
from polopt.runtime.workers import Workers
from polopt.simulation.rare_losses import rare_losses  # private; `optimize` runs it for rare caps
from studies.support import exact_chain
from studies.support.common import Study
from studies.support.scoring import with_each

study = Study.start(__doc__)
FAMILIES = {
    "limits": {},
    "exhaustive": {"limit": None},
    "gated": {"limit": None, "discipline": "gated"},
    "Erlang times": {"service_scv": 0.5, "switchover_scv": 0.5, "limit": 3},
    "hyperexponential services": {"service_scv": 3, "limit": 4},
    "batches": {"batch": 3, "limit": 6},
}


def estimates(family, seed):
    """Yield each queue's estimate on a ring of two, whose buffers lose about 1e-6 to 1e-9."""
    keys = FAMILIES[family]
    model = exact_chain.exponential_ring(np.random.default_rng(seed), 2, 10.0 ** -(6 + seed % 4))
    rates = [queue.rate / keys.get("batch", 1) for queue in model.queues]
    model = model.replace_queues({name: keys | {"buffer": 20} for name in model.names})
    model = with_each(model, "rate", rates)
    model = exact_chain.with_buffers(model, exact_chain.places_needed(model))
    losses = exact_chain.exact_losses(model)
    by_closure = polopt.evaluate(model).loss
    for estimate in rare_losses(model.to_arrays(), range(2), seed, Workers()):
        loss = losses[estimate.target]
        yield {
            "family": family,
            "loss": loss,
            "factor": max(estimate.loss / loss, loss / estimate.loss),
            "covered": abs(estimate.loss - loss) <= estimate.half_width,
            "half-width": estimate.half_width / estimate.loss,
            "closure's factor": np.exp(abs(np.log(by_closure[estimate.target] / loss + 1e-300))),
        }


def fewest_places(model):
    """Return the fewest places under any limits. Those that are far behind get one solution."""
    every = itertools.product(range(1, model.goal.max_limit + 1), repeat=len(model.names))
    designs = [with_each(model, "limit", limits) for limits in every]
    rough = np.array([exact_chain.places_needed(design).sum() for design in designs])
    nearest = [designs[index] for index in np.argsort(rough)[:4]]
    return min(exact_chain.fewest_places(design).sum() for design in nearest)


def advice_row(size, cap, seed):
    """Return the advice on a random ring. No chain of five queues is small enough to solve."""
    max_limit = 3 if size == 3 else 4
    model = exact_chain.exponential_ring(
        np.random.default_rng(seed), size, cap, max_limit=max_limit
    )
    start = time.process_time()
    advice = polopt.optimize(model, seed=seed)
    row = {"queues": size, "cap": cap, "CPU seconds": time.process_time() - start}
    row |= {"feasible": advice.feasible, "places": advice.gain.after}
    if size <= 3:
        row["fewest"] = fewest_places(advice.model)
        row["worst loss / cap"] = exact_chain.exact_losses(advice.model).max() / cap
    return row


families = study.size(list(FAMILIES), ["limits"])
cases = itertools.product(families, range(study.size(8, 1)))
rows = [row for family, seed in cases for row in estimates(family, seed)]
by_family = study.table(rows, "estimates", show=False).groupby("family", sort=False)
summary = by_family.agg(
    worst=("factor", "max"),
    covered=("covered", "mean"),
    half_width=("half-width", "median"),
    closure_worst=("closure's factor", "max"),
)
study.table(summary.reset_index())
if not study.quick:
    cases = [(2, 1e-9), (3, 1e-6), (3, 1e-6), (3, 1e-7), (3, 1e-8), (3, 1e-9), (5, 1e-6), (5, 1e-9)]
    study.table([advice_row(*case, seed) for seed, case in enumerate(cases)], "advice")
