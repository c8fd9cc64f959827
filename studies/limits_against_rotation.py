"""What a longer rotation buys: the Pareto front of mean wait against the full rotation."""

from common import MODELS, Study

import polopt

study = Study.start(__doc__)
model = polopt.load(MODELS / "plant-floor.toml")
model = model.replace(goal={"objective": ["mean_wait", "rotation"], "max_limit": 12})
advice = polopt.optimize(model, trials=study.size(None, 32), customers=study.size(None, 50_000))
study.table(
    {key: point[key] for key in ("rotation", "mean_wait", "mean_wait_ci")}
    | point["design"]["limits"]
    for point in advice.details["front"]
)
study.figure(polopt.plot_front(advice, study.axes()))
