"""The bound on all polling tables, against the exact waits of random and of advised tables.

A ratio above 1 would refute the bound. Each ring gets one of the three costs, and half get a cap.
"""

import numpy as np

import polopt
from studies.support.common import Study
from studies.support.random_tables import FAMILIES, bound_over_best, random_ring, waits_of_tables
from studies.support.scoring import objective

study = Study.start(__doc__)
rings, tables, advised_rings = study.size((60, 60, 4), (2, 6, 0))
rows = []
for number, family in enumerate(FAMILIES):
    rng = np.random.default_rng(number)
    ratios = []
    advised = []
    for index in range(rings):
        model = random_ring(rng, family)
        ring = model.to_arrays()
        waits = waits_of_tables(rng, ring, tables)
        shape = ("sum", "largest", "squares")[index % 3]
        ratios.append(bound_over_best(rng, ring, waits, shape, capped=index % 2))
        if index < advised_rings:
            advice = polopt.optimize(model.replace(goal={"vary": "table"}), 4, confirm=False)
            advised.append(
                advice.gain.lower_bound / objective(model, polopt.evaluate(advice.model))
            )
    assert max(ratios + advised) <= 1
    rows.append(
        {
            "family": family,
            "tables": rings * tables,
            "bound / best, highest": max(ratios),
            "bound / advised, median": np.median(advised or np.nan),
            "lowest": min(advised, default=np.nan),
        }
    )
study.table(rows)
