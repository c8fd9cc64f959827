"""Boxma and Meister's Tables 1 to 6: the paper, our (16) and (20), our default, our simulation.

Then the paper's purpose, end to end: the busy periods of a run, beside their exact moments (9),
give `estimate` each queue's wait from measurements alone.
"""

import functools

import numpy as np

import polopt
from studies.support.common import Study
from studies.support.published import (
    BOXMA_MEISTER,
    BOXMA_MEISTER_COLUMNS,
    KUEHN,
    boxma_meister_model,
)

study = Study.start(__doc__)


@functools.cache
def waits(table, load, limit):
    model = boxma_meister_model(table, load, limit)
    return {
        "formula": polopt.evaluate(model, "boxma-meister" if limit else "bux-truong-simple").wait,
        "refined": polopt.evaluate(model, "boxma-meister-capped" if limit else "bux-truong").wait,
        "default": polopt.evaluate(model).wait,
        "simulation": polopt.simulate(model, study.size(20_000_000, 20_000), control=False).wait,
    }


rows = [
    {
        "table": table,
        "queues": f"{first}-{last}",
        "service": "1-limited" if limit else "exhaustive",
        "load": load,
        "paper formula": formula,
        "paper exact or simulated": truth,
        **{key: each[first - 1 : last].mean() for key, each in waits(table, load, limit).items()},
    }
    for (table, first, last), cells in list(BOXMA_MEISTER.items())[: study.size(None, 3)]
    for (limit, load), truth, formula in zip(BOXMA_MEISTER_COLUMNS, *cells, strict=True)
]
study.agreement(
    study.table(rows), ["paper formula", "refined", "default", "paper exact or simulated"]
)

rows = []
for table, cells in KUEHN.items():
    for load, printed in zip((0.3, 0.5, 0.8), cells, strict=True):
        model = boxma_meister_model(table, load, 1)
        loads = [queue.rate * queue.service for queue in model.queues]
        ours = np.average(polopt.evaluate(model, "kuehn").wait, weights=loads)
        rows.append({"table": table, "load": load, "paper": printed, "kuehn": ours})
study.table(rows, "kuehn")

rows = []
for table in list(KUEHN)[: study.size(None, 1)]:
    model = boxma_meister_model(table, 0.5, None)
    law = polopt.busy_period_law(model)
    run = polopt.simulate(model, 20_000, busy_periods=study.size(500_000, 5_000))
    lengths, starters = (run.details["busy_periods"][key] for key in ("lengths", "starters"))
    loads = {queue.name: queue.rate * queue.service for queue in model.queues}
    estimated = polopt.estimate(loads, lengths, starters=starters)
    rows.append(
        {
            "table": table,
            "E[P]": law.mean,
            "E[P], simulated": np.mean(lengths),
            "E[P^2]": law.second_moment,
            "E[P^2], simulated": np.mean(np.square(lengths)),
            "transform at 1": law.transform(1.0),
            "transform, simulated": np.mean(np.exp(-np.asarray(lengths))),
            "first wait, estimated": estimated.wait[0],
            "first wait, exact": polopt.evaluate(model).wait[0],
        }
    )
study.table(rows, "busy-periods")
