"""Small systems, strategies for random ones, and comparison with a simulation's interval."""

import os
import sys
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import polopt

ROOT = Path(__file__).resolve().parent.parent
MODELS = ROOT / "models"
# Real files, which the project does not hold, in the folders captures, logs and can.
DATA = Path(os.environ.get("POLOPT_DATA", "absent"))
COMMAND = [sys.executable, "-m", "polopt"]
# Enough to exercise the whole path of an optimisation.
QUICK = {"trials": 24, "customers": 100_000}


def ring(*queues, **keys):
    return polopt.PollingSystem(queues=[{"service": 1, **queue} for queue in queues], **keys)


def classes(*queues, **keys):
    return polopt.PrioritySystem(queues=[{"service": 1, **queue} for queue in queues], **keys)


def assert_within_interval(run, expected, key="wait"):
    """Within twice the 95% half-width, which chance breaks about once in 3,000 times, and with
    an interval narrow enough for that to mean something."""
    values, widths = run.columns[key], run.columns[f"{key}_ci"]
    assert (widths <= 0.06 * values + 1e-12).all(), f"the run is too short: {values} +- {widths}"
    assert (np.abs(values - expected) <= 2 * widths + 1e-12).all(), (
        f"{values} +- {widths} is not {expected}"
    )


def warns(result, words):
    return any(words in warning for warning in result.warnings)


def notes(result, words):
    return any(words in note for note in result.notes)


def asks(result, words):
    return any(words in step for step in result.next_steps)


@st.composite
def rings(draw, limits=(None,), tables=False):
    """Stable rings with Poisson batches."""
    size, load = draw(st.integers(1, 5)), draw(st.floats(0.1, 0.85))
    shares = np.array(draw(st.lists(st.floats(0.2, 1), min_size=size, max_size=size)))
    walk = draw(st.sampled_from([0, 0.01, 0.02]))
    queues = []
    for share in shares * load / shares.sum():
        service, batch = draw(st.floats(0.5, 2)), draw(st.integers(1, 3))
        queues.append(
            {
                "rate": share / service / batch,
                "batch": batch,
                "batch_dist": draw(st.sampled_from(["fixed", "geometric"])),
                "service": service,
                "service_scv": draw(st.sampled_from([0, 0.5, 1, 3])),
                "switchover": walk * (1 if any(limits) else 30),
                "switchover_scv": draw(st.sampled_from([0, 1])),
                "discipline": draw(st.sampled_from(["exhaustive", "gated"])),
                "limit": draw(st.sampled_from(limits)),
            }
        )
    model = polopt.PollingSystem(queues=queues)
    extra = draw(st.lists(st.sampled_from(model.names), max_size=4)) if tables else []
    return model.replace(order=draw(st.permutations([*model.names, *extra])))


def random_classes(size, seed, load=0.8, **keys):
    rng = np.random.default_rng([size, seed])
    loads, services = load * rng.dirichlet(np.full(size, 2.0)), rng.uniform(0.5, 2, size)
    weights = rng.uniform(1, 10, size)
    queues = [
        {"rate": r / b, "service": b, "weight": w}
        for r, b, w in zip(loads, services, weights, strict=True)
    ]
    return polopt.PrioritySystem(queues=queues, **keys)
