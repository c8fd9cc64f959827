"""Baba's Tables 1 to 4: the paper, our `baba`, our default, and our simulation.

For the Poisson tables, his (13) and (14) are then used as equalities with the simulated
E[N (N - 1)], and the simulated work is divided as in his Theorem 1.
"""

import polopt
from studies.support.common import Study
from studies.support.published import BABA, BABA_LIMITS, baba_model

study = Study.start(__doc__)
rows = []
laws = []
for (table, load), cells in list(BABA.items())[:: study.size(1, 6)]:
    for limit, formula, simulated in zip(BABA_LIMITS, *cells, strict=True):
        model = baba_model(table, load, limit)
        default = polopt.evaluate(model)
        run = polopt.simulate(model, study.size(20_000_000, 20_000), control=False)
        cell = {"table": table, "load": load, "limit": limit or "none"}
        rows.append(
            {
                **cell,
                "paper formula": formula,
                "baba": polopt.evaluate(model, "baba").wait.mean(),
                "default": default.wait.mean(),
                "paper simulation": simulated,
                "simulation": run.wait.mean(),
            }
        )
        law = polopt.conservation_law(model, run)
        if law.quality != "approximate":
            laws.append(
                {
                    **cell,
                    "pairs, default": default.columns["served_pairs"].mean(),
                    "pairs, simulated": run.columns["served_pairs"].mean(),
                    "wait by the equality": law.total / law.coefficients.sum(),
                    "wait, simulated": run.wait.mean(),
                    "work of one queue": law.single_queue_work,
                    "work in walks": law.work_in_walks(run.wait),
                    "work, simulated": law.work(run.wait),
                }
            )
study.agreement(study.table(rows), ["paper formula", "baba", "default", "paper simulation"])
study.table(laws, "equalities")
