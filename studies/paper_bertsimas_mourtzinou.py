"""Bertsimas and Mourtzinou's priority Tables 2, 3, 5 and 7 and polling Tables 8 and 12: the paper,
our `bertsimas-mourtzinou`, our default, and our simulation."""

from common import Study
from published import BERTSIMAS_MOURTZINOU, as_printed, bertsimas_mourtzinou_model

import polopt

study = Study.start(__doc__)
rows = []
for name, rates, scvs, formula, simulated in BERTSIMAS_MOURTZINOU[:: study.size(1, 7)]:
    model = bertsimas_mourtzinou_model(name, rates, scvs)
    results = {
        "formula": polopt.evaluate(model, "bertsimas-mourtzinou"),
        "default": polopt.evaluate(model),
        "simulation": polopt.simulate(model, study.size(20_000_000, 20_000)),
    }
    ours = {key: as_printed(model, result.wait, formula) for key, result in results.items()}
    for place in range(len(formula)):
        rows.append(
            {
                "model": name,
                "load": sum(queue.rate * queue.service for queue in model.queues),
                "class": place + 1 if len(formula) > 1 else "mean",
                "paper formula": formula[place],
                "paper simulation": simulated[place],
                **{key: waits[place] for key, waits in ours.items()},
            }
        )
study.agreement(study.table(rows), ["paper formula", "formula", "default", "paper simulation"])
