"""Time and memory at ten times the usual queues, customers and trials, each as a whole process."""

import polopt
from studies.benchmarks.speed import command
from studies.support.common import Study
from studies.support.random_rings import budgeted

study = Study.start(__doc__)
queues, customers, trials = study.size((16, 20_000_000, 128), (3, 10_000, 2))
paths = {}
for size in (queues, 10 * queues):
    paths[size] = study.folder / f"scaling-{size}.toml"
    polopt.save(budgeted(size, 0), paths[size])
usual, large = paths.values()
CASES = {
    "evaluate, queues": (["evaluate", usual], ["evaluate", large]),
    "simulate, queues": [["simulate", path, "--customers", customers] for path in (usual, large)],
    "simulate, customers": [
        ["simulate", usual, "--customers", n] for n in (customers, 10 * customers)
    ],
    "optimize, queues": (["optimize", usual], ["optimize", large]),
    "optimize, trials": [["optimize", usual, "--trials", n] for n in (trials, 10 * trials)],
}
rows = []
for case, (small, big) in list(CASES.items())[: study.size(None, 1)]:
    (seconds, megabytes) = command(*small)
    (more_seconds, more_megabytes) = command(*big)
    rows.append(
        {
            "ten times the": case,
            "usual s": seconds,
            "time ratio": more_seconds / seconds,
            "usual MB": megabytes,
            "memory ratio": more_megabytes / megabytes,
        }
    )
study.table(rows)
