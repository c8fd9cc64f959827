"""CAN: the proven responses against other means, and the advice's changes and time.

The real vehicle's row needs its DBC file in $POLOPT_DATA/can.
"""

import math
import os
import time
from pathlib import Path

import numpy as np

import polopt
from studies.support.common import Study
from studies.support.random_buses import by_playing, by_prosa, fewest_changes, random_bus

study = Study.start(__doc__)


def responses(bus):
    return polopt.evaluate(bus).columns["completion_bound"]


def agreement(against, ratios):
    every = np.concatenate(ratios)
    every = every[~np.isnan(every)]
    return {"against": against, "messages": len(every), "least": every.min(), "most": every.max()}


played = []
prosa = []
simulated = []
for seed in range(study.size(200, 1)):
    size = 3 + seed % 28
    load = 0.5 + 0.05 * (seed % 10)
    bus = random_bus(seed, size, load, mixed=True)
    played.append(by_playing(bus) / responses(bus))
    bus = random_bus(seed, size, load)
    bus = bus.replace(bit_rate=1000 * math.ceil(bus.bit_rate / 1000))  # periods in whole bits
    prosa.append(by_prosa(bus) / responses(bus))
    run = polopt.simulate(bus, study.size(50_000, 2000), seed).columns
    simulated.append((run["wait_max"] + run["frame_time"]) / run["completion_bound"])
checks = {"the worst case, played": played, "PROSA": prosa, "random phases": simulated}
study.table([agreement(*each) for each in checks.items()], "bounds")

rows = []
for seed in range(study.size(400, 1)):
    bus = random_bus(seed, 7, 0.55 + 0.1 * (seed % 4), mixed=seed % 3 == 0, disorder=5)
    advice = polopt.optimize(bus, confirm=False)
    found = len(advice.changes) if advice.feasible else None
    rows.append({"fewest": str(fewest_changes(bus)), "advised": str(found)})
print(study.table(rows, "fewest", show=False).value_counts().to_string())

buses = {
    f"{size} at load {load}, disorder {disorder}": random_bus(0, size, load, disorder=disorder)
    for size, load, disorder in study.size(
        [(150, 0.8, 1), (1000, 0.7, 1), (1000, 0.8, 5), (1000, 1.2, 1)], [(12, 0.8, 5)]
    )
}
if folder := os.environ.get("POLOPT_DATA"):
    real = polopt.import_file(Path(folder, "can", "ford_lincoln_base_pt.dbc"), baud=500_000).model
    timed = [each.replace(fd=False, min_gap=None) for each in real.messages if each.period]
    buses["a real vehicle, as classical frames"] = real.replace(messages=timed)
rows = []
for name, bus in buses.items():
    seconds = []
    for _ in range(study.size(3, 1)):
        start = time.process_time()
        advice = polopt.optimize(bus)
        seconds.append(time.process_time() - start)
    late = int((~(advice.before.columns["slack"] >= 0)).sum())
    row = {"bus": name, "load": bus.load, "late": late, "safe": advice.feasible}
    rows.append(row | {"changes": len(advice.changes), "cpu_seconds": np.median(seconds)})
study.table(rows)
