"""The default polling method against long simulations, on seeded random rings.

Each family of random_rings.py gives 60 rings. A figure's error is |analytic / simulated - 1|. The
closure's fitted constants and its warnings were drawn on seeds from 1000 up, which are not used
here. The `regular` family shows why timers are left to the simulator.
"""

import numpy as np

import polopt
from studies.support.common import Study
from studies.support.random_rings import FAMILIES, ring

study = Study.start(__doc__)
rows = []
for family in FAMILIES:
    for seed in range(study.size(60, 1)):
        model = ring(family, seed)
        result = polopt.evaluate(model)
        run = polopt.simulate(model, study.size(4_000_000, 20_000), precision=0.01)
        queues = run.queues[["name", "wait", "wait_ci", "loss", "completion"]].assign(
            family=family,
            seed=seed,
            fixed_batch=[queue.batch > 1 and queue.batch_dist == "fixed" for queue in model.queues],
            analytic=result.wait,
            analytic_loss=result.loss,
            analytic_completion=result.columns["completion"],
            warned=any("confirm with" in warning for warning in result.warnings),
        )
        rows += queues.to_dict("records")

queues = study.table(rows, "queues", show=False)
queues["error"] = (queues["analytic"] / queues["wait"] - 1).abs()


def summary(family, each):
    losses = each[each["loss"] > 1e-3]
    batches = each[each["fixed_batch"]]
    return {
        "family": family,
        "queues": len(each),
        "mean error %": 100 * each["error"].mean(),
        "95th percentile %": 100 * each["error"].quantile(0.95),
        "worst %": 100 * each["error"].max(),
        "worst with no warning %": 100 * each["error"][~each["warned"]].max(),
        "rings warned %": 100 * each.groupby("seed")["warned"].any().mean(),
        "mean interval %": 100 * (each["wait_ci"] / each["wait"]).mean(),
        "losses within 2x %": 100
        * (np.abs(np.log2(losses["analytic_loss"] / losses["loss"])) < 1).mean(),
        "completion of fixed batches, mean error %": 100
        * (batches["analytic_completion"] / batches["completion"] - 1).abs().mean(),
    }


study.table(summary(*group) for group in queues.groupby("family", sort=False))
study.error_curves(queues, 20, "queue", "queues")
