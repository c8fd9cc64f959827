"""The closure's working records: one `NODE` for each queue, one `STEP` for each visit, and
one `PROGRESS` for the iteration."""

from typing import Any, TypeAlias

import numpy as np

Record: TypeAlias = Any
"""One element of a record array, whose fields numba reads as attributes."""

NODE = np.dtype(
    [
        ("rate", "f8"),
        ("event_rate", "f8"),
        ("batch", "f8"),
        ("batch_dispersion", "f8"),
        ("arrival_scv", "f8"),
        ("service", "f8"),
        ("service_variance", "f8"),
        ("horizon", "f8"),  # added to its wait, the time over which its burstiness is read
        ("gated", "?"),
        ("saturated", "?"),
        ("visits", "i8"),
        ("first_visit", "i8"),
        ("capacity", "f8"),  # mean served in a visit if the queue never emptied
        ("most", "i8"),  # most served in a visit
        ("profile", "i8"),  # where its hold-time profile starts; -1 without a hold time
        ("cluster_mean", "f8"),  # E[H], with H what a visit finds left of a batch
        ("cluster_spread", "f8"),  # Var(H) / E[H]
        ("cluster_step", "i8"),  # the one value of H within a visit's limit; 0 if H is geometric
        ("cluster_share", "f8"),  # and its probability
        ("places", "i8"),  # of a finite buffer; 0 without one
        ("chain", "i8"),  # where its buffer's tables start
        ("clock", "i8"),  # the variable that times its absences; -1 without a finite buffer
        ("dispersion", "f8"),  # d, with the effective scv
        ("persistence", "f8"),  # the share of a deviation in its length that outlasts a cycle
        ("forgetting", "f8"),  # 1 - persistence, as the last pass left it
        ("served", "f8"),
        ("area", "f8"),  # the integral of its length over a cycle
        ("lost", "f8"),
        ("wait", "f8"),
        ("reach", "f8"),  # a length that it would exceed about once in a million times
    ],
    align=True,
)

STEP = np.dtype(
    [
        ("queue", "i8"),
        ("next", "i8"),  # the same queue's next visit, and its last
        ("previous", "i8"),
        ("walk", "f8"),
        ("walk_variance", "f8"),
        ("served", "f8"),  # E[N]
        ("pairs", "f8"),  # E[N (N - 1)]
        ("starts", "f8"),  # mean time into the cycle, and the part of it spent walking
        ("walked", "f8"),
        ("walked_variance", "f8"),
        ("away", "f8"),  # mean time from the end of this visit to the queue's next,
        ("least_away", "f8"),  # and the part of it spent walking, with that part's variance
        ("least_variance", "f8"),
        ("found", "f8"),  # E[Y]
        ("unlimited", "f8"),  # E[T]
        # The visit lasts time_slope Y + noise, and leaves left_slope Y + noise.
        ("time_slope", "f8"),
        ("left_slope", "f8"),
        ("time_noise", "f8"),
        ("left_noise", "f8"),
        ("shared_noise", "f8"),
        ("linearity", "f8"),  # the squared correlation of the number served with Y, or with T
        # Finite buffers: the absence I that follows this visit, and the length L that it leaves.
        ("away_variance", "f8"),
        ("away_covariance", "f8"),  # Cov(L, I)
        ("backlog", "f8"),  # E[f(L)], with f the chance of a long absence
        ("backlog_covariance", "f8"),  # Cov(L, f(L))
    ],
    align=True,
)

PROGRESS = np.dtype(
    [
        ("tolerance", "f8"),
        ("pauses", "?"),  # whether each round waits for the finite buffers' chains
        ("last", "?"),  # whether this round only reads the waits at the best point found
        ("rounds", "i8"),  # begun so far
        ("plain_rounds", "i8"),  # taken before any acceleration
        ("cycle", "f8"),
        ("residual", "f8"),
        ("best", "f8"),  # the least residual of all, and the least since the last restart
        ("recent", "f8"),
        ("age", "i8"),  # accelerated steps since the last restart
        ("stalled", "i8"),
        ("damped_steps", "i8"),  # still to take
        ("restarts", "i8"),
    ],
    align=True,
)
