"""Advice gives only identifiers that may be used, and its cures work."""

import itertools

import numpy as np
import pytest

import polopt
from studies.support.random_buses import random_bus


def advice_for(*messages, **keys):
    full = [{"size": 8, "period": 1000, **message} for message in messages]
    return polopt.optimize(polopt.CanBus(bit_rate=125_000, messages=full, **keys), confirm=False)


def is_safe(model):
    return bool((polopt.evaluate(model).columns["slack"] >= 0).all())


def test_reserved_identifiers_are_never_given():
    messages = [{"id": 0x100, "count": 2}, {"id": 0x7DE, "period": 2.5, "pin": "id"}]
    assert {change.advised for change in advice_for(*messages).changes} == {0x7F0, 0x7F1}
    advice = advice_for(*messages, reserved_ids=[[0x700, 0x7FD]])
    assert {change.advised for change in advice.changes} == {0x7FE, 0x7FF}
    assert not advice_for(*messages, reserved_ids=[[0, 0x1FFFFFFF]]).feasible


def test_canopen_neither_gives_nor_moves_a_restricted_identifier():
    pdos = {"id": 0x181, "count": 3, "pin": "id"}
    advice = advice_for(pdos, {"id": 0x201, "period": 2.5}, protocol="canopen")
    assert [change.advised for change in advice.changes] == [0x100]
    assert not advice_for(pdos, {"id": 0x701, "period": 2.5}, protocol="canopen").feasible


def test_under_j1939_only_the_priority_changes(write):
    numbers = [0x18FF1021, 0x18FF1121, 0x18FF1221, 0x18FF1321, 0x18FF6047]
    text = 'BA_ "ProtocolType" "J1939";\nBA_DEF_DEF_ "GenMsgCycleTime" 50;\n'
    text += "".join(f"BO_ {number | 1 << 31} M{number:X}: 8 A\n" for number in numbers)
    text += f'BA_ "GenMsgCycleTime" BO_ {numbers[-1] | 1 << 31} 3;'
    advice = polopt.optimize(polopt.import_file(write(text, "a.dbc"), baud=25e4).model)
    assert [change.advised for change in advice.changes] == [0x14FF6047]
    assert advice.after.columns["completion_bound"][-1] == pytest.approx(1.28)


@pytest.mark.parametrize("seed", range(12))
def test_j1939_finds_priorities_wherever_some_are_safe(seed):
    """Four messages that may take three priorities, against trying them all."""
    rng = np.random.default_rng(seed)
    groups = rng.choice(2**20, 4, replace=False).tolist()
    deadlines = rng.permutation([2.6, 3.9, 5.2, 5.2]).tolist()
    messages = [
        {"id": int(rng.integers(3)) << 26 | group, "extended": True, "deadline": deadline}
        for group, deadline in zip(groups, deadlines, strict=True)
    ]
    advice = advice_for(*messages, protocol="j1939", reserved_ids=[[3 << 26, 0x1FFFFFFF]])
    fewest = None
    for priorities in itertools.product(range(3), repeat=4):
        ids = [priority << 26 | group for priority, group in zip(priorities, groups, strict=True)]
        if [deadlines[index] for index in np.argsort(ids)] == sorted(deadlines):
            changes = sum(new != old["id"] for new, old in zip(ids, messages, strict=True))
            fewest = changes if fewest is None else min(fewest, changes)
    assert (len(advice.changes) if advice.feasible else None) == fewest
    assert [message.id % 2**26 for message in advice.model.messages] == groups


def test_a_cure_is_nearly_the_mildest():
    advice = advice_for({"id": 1, "count": 15, "period": 8})  # a load of 2.025
    factors = [cure["value"] for cure in advice.details["conflict"]["cures"] if cure["messages"]]
    assert factors == [2.05]


def cured(model, key, messages, value):
    if not messages:
        return model.replace(**{key: value})
    if key != "period_factor":
        return model.replace_queues({messages[0]: {key: value}})
    periods = {message.name: message.period for message in model.messages}
    return model.replace_queues({name: {"period": value * periods[name]} for name in messages})


@pytest.mark.parametrize("seed", range(6))
def test_each_cure_finds_identifiers_even_where_they_are_scarce(seed):
    model = random_bus(seed, 7, 0.97, disorder=5)
    ranked = sorted(model.messages, key=lambda message: message.id)
    packed = [message.replace(id=number) for number, message in enumerate(ranked)]
    packed[0] = packed[0].replace(pin=["id"])
    model = model.replace(messages=packed, reserved_ids=[[9, 0x7FF]], goal={"load_margin": 0.1})
    cures = polopt.optimize(model, confirm=False).details["conflict"]["cures"]
    assert cures
    for cure in cures:
        advice = polopt.optimize(cured(model, **cure), confirm=False)
        assert advice.feasible
        assert is_safe(advice.model.scaled(1.1))
