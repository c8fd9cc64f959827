"""The default polling method against long simulations, on seeded random rings.

Each bed of random_rings.py gives 120 rings. A queue's error is |analytic / simulated - 1|. The
closure's two fitted constants were chosen on seeds from 1000 up, which are not used here.
"""

import numpy as np
from common import Study
from random_rings import BEDS, ring

import polopt

study = Study.start(__doc__)
rows = []
for bed in BEDS:
    for seed in range(study.size(120, 2)):
        model = ring(bed, seed)
        result = polopt.evaluate(model)
        run = polopt.simulate(model, study.size(30_000_000, 20_000), precision=0.005)
        queues = run.queues[["name", "wait", "wait_ci", "loss"]].assign(
            bed=bed,
            seed=seed,
            load=sum(queue.rate * queue.batch * queue.service for queue in model.queues),
            analytic=result.wait,
            analytic_loss=result.loss,
            warned=any("confirm with" in warning for warning in result.warnings),
        )
        rows += queues.to_dict("records")

queues = study.table(rows, "queues", show=False)
queues["error"] = (queues["analytic"] / queues["wait"] - 1).abs()


def summary(bed, each):
    losses = each[each["loss"] > 1e-3]
    return {
        "bed": bed,
        "queues": len(each),
        "mean error %": 100 * each["error"].mean(),
        "95th percentile %": 100 * each["error"].quantile(0.95),
        "worst %": 100 * each["error"].max(),
        "mean interval %": 100 * (each["wait_ci"] / each["wait"]).mean(),
        "losses within 2x %": 100
        * (np.abs(np.log2(losses["analytic_loss"] / losses["loss"])) < 1).mean(),
        "warned %": 100 * each["warned"].mean(),
        "worst with no warning %": 100 * each["error"][~each["warned"]].max(),
    }


study.table(summary(*group) for group in queues.groupby("bed", sort=False))
ax = study.axes()
for bed, each in queues.groupby("bed", sort=False):
    ax.plot(np.sort(100 * each["error"]), np.linspace(0, 1, len(each)), label=bed)
ax.set(xlim=(0, 20), xlabel="error in a queue's wait, %", ylabel="share of queues within it")
ax.legend()
study.figure(ax)
