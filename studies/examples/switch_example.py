"""A switch port on which a mix of orders beats every strict order, and its achievable region."""

import itertools

import polopt
from studies.support.common import MODELS, Study

study = Study.start(__doc__)
model = polopt.load(MODELS / "switch-port.toml")
region = polopt.AchievableRegion(model)
advice = polopt.optimize(model)


def row(policy, waits):
    pairs = list(zip(model.queues, waits, strict=True))
    return {
        "policy": policy,
        **dict(zip(model.names, waits, strict=True)),
        "squared wait": sum(queue.weight * wait**2 for queue, wait in pairs),
        "meets the caps": all(wait <= 1.000001 * (queue.max_wait or wait) for queue, wait in pairs),
    }


strict = [
    row(" > ".join(order), region.vertex(order)) for order in itertools.permutations(model.names)
]
study.table(
    [
        *strict,
        row("the best mix", advice.after.wait),
        row("the mix, simulated", polopt.simulate(advice.model, control=False).wait),
    ]
)
study.figure(polopt.plot_region(advice, "video", "voice", ax=study.axes()))
