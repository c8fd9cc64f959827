"""Limits or a polling table? Both side by side, with the bound that no table can beat.

A master polls two busy stations and three quiet ones. Limits keep the quiet ones from holding the
server, and a table spares it most of the walks to them. So the longer the walks, the more a table
gains, and the bound shows how little is then left. The bound is not proven under limits.
"""

import polopt
from studies.support.common import Study

study = Study.start(__doc__)
QUEUES = [
    {"name": "drive", "rate": 0.5, "service": 0.6, "weight": 3},
    {"name": "robot", "rate": 0.4, "service": 0.6},
    {"name": "meter", "count": 3, "rate": 0.04, "service": 1.8, "service_scv": 2},
]


def advice_on(walk, decision):
    queues = [queue | {"switchover": walk} for queue in QUEUES]
    model = polopt.PollingSystem(queues=queues, goal={"vary": decision})
    return polopt.optimize(model, study.size(None, 4), customers=study.size(None, 20_000))


rows = []
for walk in study.size((0.02, 0.05, 0.1, 0.2, 0.5, 1, 2), (0.5,)):
    limits = advice_on(walk, "limits")
    table = advice_on(walk, "table")
    rows.append(
        {
            "walk": walk,
            "one visit each": limits.gain.before,
            "limits": limits.gain.after,
            "table": table.gain.after,
            "bound on tables": table.gain.lower_bound,
            "visits": len(table.design["order"]),
            "limits point to a table": bool(limits.opportunities),
        }
    )
waits = study.table(rows).set_index("walk")
print(*table.notes)
designs = ["one visit each", "limits", "table"]
ax = waits[designs].div(waits["bound on tables"], axis=0).plot(marker="o", ax=study.axes())
ax.axhline(1, color="black", linestyle="--", label="bound on tables")
ax.set(xscale="log", xlabel="walk after each visit", ylabel="weighted mean wait / bound")
ax.legend()
study.figure(ax)
