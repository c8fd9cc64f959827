"""Baba's Tables 1 to 4: the paper, our `baba`, our default, and our simulation."""

from common import Study
from published import BABA, BABA_LIMITS, baba_model

import polopt

study = Study.start(__doc__)
rows = []
for (table, load), cells in list(BABA.items())[:: study.size(1, 6)]:
    for limit, formula, simulated in zip(BABA_LIMITS, *cells, strict=True):
        model = baba_model(table, load, limit)
        rows.append(
            {
                "table": table,
                "load": load,
                "limit": limit or "none",
                "paper formula": formula,
                "baba": polopt.evaluate(model, "baba").wait.mean(),
                "default": polopt.evaluate(model).wait.mean(),
                "paper simulation": simulated,
                "simulation": polopt.simulate(model, study.size(20_000_000, 20_000)).wait.mean(),
            }
        )
study.agreement(study.table(rows), ["paper formula", "baba", "default", "paper simulation"])
