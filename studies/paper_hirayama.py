"""Hirayama's two models against the load, as in his Figure 1: `hirayama`, and our simulation."""

from common import MODELS, Study
from published import with_services_scaled

import polopt

study = Study.start(__doc__)
rows = []
for number in (1, 2):
    for load in study.size((0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8), (0.4, 0.8)):
        model = with_services_scaled(polopt.load(MODELS / f"hirayama/model-{number}.toml"), load)
        exact = polopt.evaluate(model, "hirayama").queues
        run = polopt.simulate(model, study.size(20_000_000, 20_000)).queues
        kept = exact[["name", "wait_before_gate", "wait_behind_gate", "wait"]]
        joined = kept.assign(
            model=number, load=load, simulation=run["wait"], interval=run["wait_ci"]
        )
        rows += joined.to_dict("records")
table = study.table(rows)

axes = study.axes(2)
for ax, (number, curves) in zip(axes, table.groupby("model"), strict=True):
    for name, curve in curves.groupby("name"):
        colour, label = f"C{name[1]}", f"group {name[1]}" if name.endswith("c1") else None
        ax.plot(curve["load"], curve["wait"], color=colour, label=label)
        ax.plot(curve["load"], curve["simulation"], ".", color=colour)
    ax.set(title=f"Model {number}; dots are simulated", xlabel="load", ylabel="mean wait")
    ax.legend()
study.figure(ax)
