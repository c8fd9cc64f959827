"""polopt's claims on 5,000 random models that combine all the keys; a tenth are optimised too."""

from collections import Counter

from studies.support.claim_checks import QUICK_CHECKS, checked, feasible_advice_stays_feasible
from studies.support.common import Study
from studies.support.random_models import random_model

study = Study.start(__doc__)
passed = Counter()
failed = []
for seed in range(study.size(5000, 2)):
    checks = (*QUICK_CHECKS, feasible_advice_stays_feasible)[: None if seed % 20 < 2 else -1]
    try:
        passed.update(checked(random_model(seed), checks))
    except Exception as error:
        failed.append(seed)
        print(f"random_model({seed}): {error!r}", flush=True)

study.table({"check": name, "models passed": count} for name, count in passed.items())
if failed:
    raise SystemExit(f"{len(failed)} models failed: {failed}")
