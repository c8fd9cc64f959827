"""The search where no formula serves: timers, windows and rotation timers.

The rival is a plain search by simulation, one setting at a time over a list of values, started both
from polopt's answer and from the present settings. Every answer is then simulated at length.
"""

import time

import numpy as np

import polopt
from studies.support.common import Study
from studies.support.search_models import real_traffic, timed_token

study = Study.start(__doc__)
SHORT, LONG = study.size((200_000, 10_000_000), (2_000, 10_000))
SIZE = study.size(8, 2)


def mean_wait(model, customers):
    """The weighted mean wait, or infinity if the model is unstable or breaks FDDI's rule."""
    if any("FDDI forbids" in remark for remark in model.remarks()):
        return np.inf
    run = polopt.simulate(model, customers, seed=99)
    shares = run.columns["throughput"] * [queue.weight for queue in model.to_polling().queues]
    return shares @ run.wait / shares.sum() if run.stable.all() else np.inf


def choices(model):
    """For each setting, its queue or None, its key, and the values to try."""
    if isinstance(model, polopt.TimedTokenRing):
        yield None, "target_rotation", np.geomspace(*model.to_arrays().target_range, 14)
        for station in model.stations if model.timer == "fddi" else ():
            frame = (station.sync_size + 28) * 8e-3 / model.mbit_per_s
            yield station.name, "sync_allocation", 1.001 * frame * np.array([1, 2, 4, 8, 16, 48])
        return
    for queue in model.queues:
        if "limits" in model.goal.vary:
            yield queue.name, "limit", study.size([1, 2, 3, 5, 8, 16], [1, 16])
        if "phases" in model.goal.vary and queue.period:
            yield queue.name, "phase", np.arange(0, queue.period, queue.period / 20)


def one_at_a_time(model):
    best = model
    value = mean_wait(model, SHORT)
    for name, key, values in list(choices(model)) * 2:
        for each in values:
            other = (
                best.replace_queues({name: {key: each}}) if name else best.replace(**{key: each})
            )
            if (found := mean_wait(other, SHORT)) < value:
                best = other
                value = found
    return best


CASES = {
    "limits, with timers": lambda seed: real_traffic(seed, SIZE),
    "limits, with windows": lambda seed: real_traffic(seed, SIZE, windows=True),
    "phases": lambda seed: real_traffic(seed, SIZE, ("phases",)),
    "FDDI": lambda seed: timed_token(2 * seed),
    "PROFIBUS": lambda seed: timed_token(2 * seed + 1),
}

rows = []
for case, make in list(CASES.items())[: study.size(None, 1)]:
    for seed in range(study.size(2, 1)):
        model = make(seed)
        polopt.simulate(model, 1000)  # so that compiling is not timed
        cpu = time.process_time()
        wall = time.perf_counter()
        advice = polopt.optimize(model, study.size(None, 4), customers=study.size(None, LONG))
        seconds = {"CPU seconds": time.process_time() - cpu, "wall": time.perf_counter() - wall}
        designs = (advice.model, one_at_a_time(advice.model), one_at_a_time(model))
        values = {design: mean_wait(design, LONG) for design in dict.fromkeys(designs)}
        gap = 100 * (values[advice.model] / min(values.values()) - 1)
        gain = 100 * advice.gain.gain / advice.gain.before
        rows.append({"case": case, "seed": seed, "gain %": gain, "gap %": gap, **seconds})
study.table(rows)
