"""Bertsimas and Mourtzinou's priority Tables 2, 3, 5 and 7 and polling Tables 8 and 12: the paper,
our `bertsimas-mourtzinou`, our default, and our simulation.

One further table sets the laws of Theorems 1, 2, 4 and 5, and the sojourn transform, beside a long
run of Table 3's queue. Another follows section 4.3: it minimises the sum of squared waits over the
region of the paper's b(A), and over ours.
"""

import numpy as np

import polopt
from studies.support.common import Study
from studies.support.priority_paths import FcfsPath
from studies.support.published import BERTSIMAS_MOURTZINOU, as_printed, bertsimas_mourtzinou_model

study = Study.start(__doc__)
rows = []
for name, rates, scvs, formula, simulated in BERTSIMAS_MOURTZINOU[:: study.size(1, 7)]:
    model = bertsimas_mourtzinou_model(name, rates, scvs)
    results = {
        "formula": polopt.evaluate(model, "bertsimas-mourtzinou"),
        "default": polopt.evaluate(model),
        "simulation": polopt.simulate(model, study.size(20_000_000, 20_000), control=False),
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

rows = []
for rates in study.size([(0.1, 0.1, 0.3), (0.2, 0.2, 0.3), (0.3, 0.3, 0.3)], [(0.3, 0.3, 0.3)]):
    model = bertsimas_mourtzinou_model("table-3", rates, None)
    laws = polopt.DistributionalLaws(model)
    path = FcfsPath(model, study.size(4_000_000, 5000))
    sojourns = path.ends[0] - path.arrivals[0]
    for z, theorems in (((0.5, 1, 1), (1, 5)), ((0.5, 0.5, 0.5), (2, 5))):
        rows.append(
            {
                "load": sum(rates),
                "quantity": f"E[z^Q] at z = {z}",
                "simulation": path.transform(z),
                "heavy traffic": float(laws.joint_transform(z).real),
                **{
                    f"theorem {n}": laws.transform_from_waits(z, path.waits, theorem=n)
                    for n in theorems
                },
            }
        )
    rows.append(
        {
            "load": sum(rates),
            "quantity": "E[exp(-S / 5)] of class 1",
            "simulation": np.exp(-sojourns / 5).mean(),
            "heavy traffic": laws.sojourn_transform(1 / 5)[0].real,
        }
    )
study.table(rows, "laws")

rows = []
for name in study.size(["table-7-a", "table-7-b"], ["table-7-a"]):
    model = bertsimas_mourtzinou_model(name, None, None)
    for method in ("bertsimas-mourtzinou", None):
        goal = {"objective": "squared_wait", "method": method}
        customers = study.size(20_000_000, 20_000)
        advice = polopt.optimize(model.replace(goal=goal), customers=customers)
        run = polopt.simulate(advice.model, customers, control=False)
        rows.append(
            {
                "model": name,
                "set function": method or "default",
                "predicted cost": (polopt.evaluate(advice.model, method).wait ** 2).sum(),
                "simulated cost": (run.wait**2).sum(),
            }
        )
study.table(rows, "optimum")
