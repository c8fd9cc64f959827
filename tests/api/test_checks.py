"""`evaluate --check`, for every kind of model."""

import math

import pytest

import polopt
from polopt.api.kinds import KINDS


def status(polopt_command, model):
    polopt.save(model, "model.toml")
    return polopt_command("evaluate", "model.toml", "--check").status


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"can"}))
def test_a_cap_on_the_wait(polopt_command, kind):
    model = polopt.load(KINDS[kind].starter)
    caps = {"max_wait", "max_loss", "max_late", "max_completion", "max_scan_time"}
    uncapped = dict.fromkeys(caps & model.MEMBER.model_fields.keys())
    model = model.replace_queues(dict.fromkeys(model.names, uncapped)).replace(goal={})
    wait = polopt.evaluate(model).wait[0]
    for factor, expected in ((1.1, 0), (0.9, 3)):
        capped = model.replace_queues({model.names[0]: {"max_wait": factor * wait}})
        assert status(polopt_command, capped) == expected


@pytest.mark.parametrize("kind", [polopt.PrioritySystem, polopt.PollingSystem])
def test_a_cap_on_the_late_share_of_an_mm1_queue(polopt_command, kind):
    late = 0.5 * math.exp(-0.5 * 2)
    ring_keys = {"switchover": 1e-4} if kind is polopt.PollingSystem else {}
    for factor, expected in ((1.2, 0), (0.8, 3)):
        queue = {"rate": 0.5, "service": 1, "deadline": 2, "max_late": factor * late}
        assert status(polopt_command, kind(queues=[queue | ring_keys])) == expected


def test_an_overload_fails_but_only_under_check(polopt_command):
    assert status(polopt_command, polopt.PrioritySystem(queues=[{"rate": 2, "service": 1}])) == 3
    assert polopt_command("evaluate", "model.toml").status == 0


def test_a_database_is_checked_directly(polopt_command, write):
    path = write('BO_ 1 A: 8 X\nBO_ 2 B: 8 X\nBA_DEF_DEF_ "GenMsgCycleTime" 2;', "bus.dbc")
    passed = polopt_command("evaluate", path, "--baud", "250k", "--check", "--json")
    assert (passed.status, passed.json["violations"]) == (0, [])
    assert any("default cycle time" in warning for warning in passed.json["warnings"])
    failed = polopt_command("evaluate", path, "--baud", "125k", "--check", "--json")
    assert failed.status == 3
    assert "deadline" in {violation["key"] for violation in failed.json["violations"]}
    assert "--baud" in polopt_command("evaluate", path, "--check").err


@pytest.mark.parametrize("keys", [{}, {"period": 50, "unlimited_events": True}])
def test_a_pass_says_what_it_leaves_out(polopt_command, keys):
    messages = [{"id": 2, "size": 8, "period": 10}, {"name": "door", "id": 1, "size": 8} | keys]
    assert status(polopt_command, polopt.CanBus(bit_rate=5e5, messages=messages)) == 0
    run = polopt_command("evaluate", "model.toml", "--check", "--json")
    assert run.json["left_out"] == ["door"]
    assert "passes only in part" in run.err


def test_what_is_not_proven_does_not_pass(polopt_command):
    timed = {"id": 2, "size": 8, "period": 10}
    silent = {"id": 1, "size": 8}
    with_deadline = polopt.CanBus(bit_rate=5e5, messages=[timed, silent | {"deadline": 5}])
    assert status(polopt_command, with_deadline) == 3
    assert status(polopt_command, polopt.CanBus(bit_rate=5e5, messages=[silent])) == 2
