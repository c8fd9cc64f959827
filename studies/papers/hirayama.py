"""Hirayama's two models against the load, as in his Figure 1: `hirayama`, and our simulation.

Further tables give the groups' mean waits, and the waits of an arrival who finds a given state.
"""

import polopt
from polopt.analytic.priority.conditional import ConditionalWaits
from studies.support.common import MODELS, Study
from studies.support.priority_paths import waits_from_state
from studies.support.published import with_services_scaled

study = Study.start(__doc__)
rows = []
groups = []
states = []
for number in (1, 2):
    for load in study.size((0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8), (0.4, 0.8)):
        model = with_services_scaled(polopt.load(MODELS / f"hirayama/model-{number}.toml"), load)
        exact = polopt.evaluate(model, "hirayama").queues
        run = polopt.simulate(model, study.size(20_000_000, 20_000), control=False).queues
        kept = exact[["name", "wait_before_gate", "wait_behind_gate", "wait"]]
        joined = kept.assign(
            model=number, load=load, simulation=run["wait"], interval=run["wait_ci"]
        )
        rows += joined.to_dict("records")
        means = ConditionalWaits(model).group_waits()
        groups.append({"model": number, "load": load, **means})

    # At the highest load: one of each class waits, and one gated class has two behind the gate.
    gated = next(group.name for group in model.groups if group.admission == "gated")
    admitted = next(queue.name for queue in model.queues if queue.group == gated)
    state = {"remaining": 2, "waiting": dict.fromkeys(model.names, 1), "behind_gate": {admitted: 2}}
    waits = ConditionalWaits(model)
    periods = waits.busy_periods(**state)
    given = waits.given(**state).wait
    for queue, wait in zip(model.queues, given, strict=True):
        seen = waits_from_state(model, queue.name, study.size(5000, 5), **state).sum(axis=1)
        states.append(
            {
                "model": number,
                "name": queue.name,
                "busy period": periods[queue.group],
                "wait": wait,
                "simulation": seen.mean(),
                "interval": 1.96 * seen.std() / len(seen) ** 0.5,
            }
        )
table = study.table(rows)
study.table(groups, "groups")
study.table(states, "given-state")

axes = study.axes(2)
for ax, (number, curves) in zip(axes, table.groupby("model"), strict=True):
    for name, curve in curves.groupby("name"):
        colour = f"C{name[1]}"
        label = f"group {name[1]}" if name.endswith("c1") else None
        ax.plot(curve["load"], curve["wait"], color=colour, label=label)
        ax.plot(curve["load"], curve["simulation"], ".", color=colour)
    ax.set(title=f"Model {number}; dots are simulated", xlabel="load", ylabel="mean wait")
    ax.legend()
study.figure(ax)
