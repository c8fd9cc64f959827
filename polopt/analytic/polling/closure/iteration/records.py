"""The closure's working records, in the notation of this package's docstring.

There is one `NODE` for each queue, one `STEP` for each visit in the polling table, and one
`PROGRESS` for the iteration.
"""

from typing import Any, TypeAlias

import numpy as np

Record: TypeAlias = Any
"""One element of a record array. numba reads its fields as attributes, which no type expresses."""

NODE = np.dtype(
    [
        # The traffic.
        ("rate", "f8"),  # a, in customers
        ("event_rate", "f8"),  # in batches
        ("batch", "f8"),  # the mean batch
        ("batch_dispersion", "f8"),  # E[batch^2] / E[batch], which is d for Poisson events
        ("arrival_scv", "f8"),
        ("service", "f8"),  # b
        ("service_variance", "f8"),
        ("horizon", "f8"),  # added to its wait, the time over which its burstiness is read
        # The visits.
        ("gated", "?"),
        ("saturated", "?"),  # whether more come than its visits can serve
        ("visits", "i8"),  # in one cycle
        ("first_visit", "i8"),  # a position in the table
        ("capacity", "f8"),  # E[K]: the mean served in a visit if the queue never emptied
        ("most", "i8"),  # the largest value of K
        ("profile", "i8"),  # where its hold-time profile starts; -1 without a hold time
        # The cluster H: what a visit finds left of a batch.
        ("cluster_mean", "f8"),  # E[H]
        ("cluster_spread", "f8"),  # Var(H) / E[H]
        ("cluster_step", "i8"),  # the one value of H within a visit's limit; 0 if H is geometric
        ("cluster_share", "f8"),  # the probability of that value
        # A finite buffer.
        ("places", "i8"),  # 0 without a finite buffer
        ("chain", "i8"),  # where its tables start
        ("clock", "i8"),  # the variable of the covariance that times its absences
        # What the iteration works out.
        ("dispersion", "f8"),  # d, with the effective scv
        ("persistence", "f8"),  # the share of a deviation in its length that outlasts a cycle
        ("forgetting", "f8"),  # 1 - persistence, as the last pass left it
        ("served", "f8"),  # customers in a cycle
        ("area", "f8"),  # the integral of its length over a cycle
        ("lost", "f8"),  # customers in a cycle
        ("wait", "f8"),
        ("reach", "f8"),  # a length that it would exceed about once in a million times
    ],
    align=True,
)

STEP = np.dtype(
    [
        ("queue", "i8"),
        ("next", "i8"),  # the position of the same queue's next visit
        ("previous", "i8"),  # and of its last
        ("walk", "f8"),  # the mean switchover after this visit
        ("walk_variance", "f8"),
        ("served", "f8"),  # E[N]
        ("pairs", "f8"),  # E[N (N - 1)]
        # From the start of the cycle to the start of this visit.
        ("starts", "f8"),  # the mean time
        ("walked", "f8"),  # the part of it spent walking
        ("walked_variance", "f8"),  # the variance of that part
        # The absence that follows this visit.
        ("away", "f8"),  # E[I]
        ("least_away", "f8"),  # the part of it spent walking
        ("least_variance", "f8"),  # the variance of that part
        ("found", "f8"),  # E[Y]; for a finite buffer, the E[N] that its chain gives
        ("unlimited", "f8"),  # E[T]
        # The regression: the visit lasts time_slope Y + noise, and leaves left_slope Y + noise.
        ("time_slope", "f8"),
        ("left_slope", "f8"),
        ("time_noise", "f8"),  # the variance of the first noise
        ("left_noise", "f8"),  # the variance of the second
        ("shared_noise", "f8"),  # their covariance
        ("linearity", "f8"),  # the squared correlation of N with Y, or with T
        # Only for a finite buffer, where f(L) is the chance of a long absence.
        ("away_variance", "f8"),  # Var(I)
        ("away_covariance", "f8"),  # Cov(L, I)
        ("backlog", "f8"),  # E[f(L)]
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
        ("cycle", "f8"),  # C
        ("residual", "f8"),  # how far the last round moved the unknowns
        ("best", "f8"),  # the least residual of all
        ("recent", "f8"),  # the least residual since the last restart
        ("age", "i8"),  # accelerated steps since the last restart
        ("stalled", "i8"),  # rounds in a row in which the residual hardly fell
        ("damped_steps", "i8"),  # still to take
        ("restarts", "i8"),
    ],
    align=True,
)
