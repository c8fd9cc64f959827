"""The keys that reach a model's arrays, or that no figure depends on.

A key that is declared but listed nowhere here would be ignored, and the result still called exact.
So a model that uses one is refused.
"""

from __future__ import annotations

from polopt.runtime.errors import ModelError
from polopt.system.model import Model

_WITHOUT_EFFECT = """name count time_unit goal fit queues pin min_limit max_limit min_buffer
    max_buffer min_hold_time max_hold_time min_quantum max_quantum max_visits min_period
    max_period"""
_OF_THE_GOAL = """weight max_wait max_loss deadline deadline_for max_late max_completion cost
    cost_power cost_scale cost_target"""
# Every method either handles these, or has an assumption that it does not.
_CLASSIC = """rate service service_scv switchover switchover_scv switchover_matrix discipline order
    policy preemptive mix slope tier groups group"""
# Each of these shows in `features()`, and only what lists the feature gives figures for it.
_OF_FEATURES = """interarrival arrival_scv batch batch_dist period phase jitter window think limit
    hold_time buffer quantum joins idle servers patience patience_scv overrun share head_start
    rejoin max_servers log repeat profile service_profile wrap_up delay delay_scv"""
_CARRIED = frozenset(f"{_WITHOUT_EFFECT} {_OF_THE_GOAL} {_CLASSIC} {_OF_FEATURES}".split())


def check_carried(model: Model) -> None:
    """Refuse a model that uses a key which is listed nowhere above."""
    for part in (model, *model.members):
        # Every design of a search passes here, and this test is far quicker than `given`.
        if vars(part).keys() <= _CARRIED:
            continue
        ignored = part.given().keys() - _CARRIED
        if ignored:
            raise ModelError(f"key {min(ignored)!r}: no method or simulator takes it into account")
