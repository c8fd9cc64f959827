"""Advice on identifiers, checked by playing the worst cases and by trying every order."""

import numpy as np
import pytest
from helpers import DATA, MODELS, warns

import polopt
from polopt.buses.can.plots import plot_responses
from polopt.protocols.can.frames import STANDARD_RATES
from studies.support.random_buses import by_playing, fewest_changes, random_bus


def bus(*messages, **keys):
    """Each frame takes 1 ms."""
    full = [{"size": 7, "period": 100, **each} for each in messages]
    return polopt.CanBus(bit_rate=125_000, messages=full, **keys)


def is_safe(model):
    if model.load >= 1:
        return False
    return not (np.array(by_playing(model)) > [each.due + 1e-9 for each in model.messages]).any()


def checked_advice(model):
    """Whatever it changes is safe, on identifiers that were free, and keeps all else."""
    advice = polopt.optimize(model, confirm=False)
    assert advice.feasible == is_safe(advice.model)
    assert advice.feasible or not advice.changes
    for old, new in zip(model.messages, advice.model.messages, strict=True):
        assert new.replace(id=old.id) == old
        if new.id != old.id:
            assert old.period
            assert not old.pin
            assert new.id not in {each.id for each in model.messages}
    return advice


@pytest.mark.parametrize("seed", range(24))
def test_no_order_of_a_small_bus_needs_fewer_changes(seed):
    model = random_bus(seed, 6, 0.65, mixed=seed % 3 == 0, disorder=5)
    advice = checked_advice(model)
    assert (len(advice.changes) if advice.feasible else None) == fewest_changes(model)


@pytest.mark.parametrize("seed", range(4))
def test_pins_are_kept_and_packed_identifiers_are_no_obstacle(seed):
    model = random_bus(seed, 20, 0.7, disorder=5)
    ranked = sorted(model.messages, key=lambda each: each.id)
    packed = [each.replace(id=n, pin=["id"] * (n == 0)) for n, each in enumerate(ranked)]
    advice = checked_advice(model.replace(messages=packed))
    assert advice.feasible
    assert len(advice.changes) < len(packed) - 1


def test_one_message_goes_down_rather_than_three_up():
    advice = checked_advice(bus({"id": 1}, {"id": 0x10, "count": 3, "period": 20, "deadline": 3.5}))
    assert not advice.feasible  # the last of the three waits for the two and a blocker
    urgent = [{"id": 0x10 + n, "deadline": 2.5 + n} for n in range(3)]
    advice = checked_advice(bus({"id": 1}, *urgent))
    assert [(each.queue, each.advised) for each in advice.changes] == [("q1", 0x13)]


def test_a_safe_bus_is_kept_with_its_headroom_and_its_lowest_bit_rate():
    model = random_bus(1, 12, 0.5).replace(bit_rate=500_000)
    advice = checked_advice(model)
    assert advice.verdict.startswith("Keep")
    assert advice.model == model
    safe = [rate for rate in STANDARD_RATES if is_safe(model.replace(bit_rate=rate))]
    assert advice.to_dict()["lowest_bit_rate"] == safe[0] < 500_000
    most = 1 + advice.headroom["growth"]
    assert is_safe(model.scaled(most))
    assert not is_safe(model.scaled(1.01 * most))


def test_a_load_margin_is_left():
    model = bus({"id": 1}, {"id": 5}, {"id": 9, "period": 3.2})
    assert not polopt.optimize(model, confirm=False).changes
    advice = polopt.optimize(model.replace(goal={"load_margin": 0.2}), confirm=False)
    assert len(advice.changes) == 1
    assert is_safe(advice.model.scaled(1.2))


def test_a_moved_extended_identifier_is_warned_of():
    late = {"id": 0x18FEF100, "extended": True, "deadline": 2.5}
    advice = checked_advice(bus({"id": 0x100, "count": 3}, late))
    assert advice.model.messages[-1].extended
    assert warns(advice, "J1939")


@pytest.mark.parametrize(
    ("messages", "conflict"),
    [
        (
            [{"id": 1, "period": 2.5}, {"id": 2, "count": 2, "period": 3.5, "deadline": 3.25}],
            {"q1", "q2-1", "q2-2"},
        ),
        ([{"id": 1, "count": 2, "deadline": 2.5}, {"id": 9}], {"q1-1", "q1-2"}),
        ([{"id": 1, "count": 3, "period": 2}], {"q1-1", "q1-2", "q1-3"}),
        (
            [{"id": 1, "pin": "id"}, {"id": 5, "deadline": 2.5, "pin": "id"}, {"id": 9}],
            {"q1", "q2"},
        ),
    ],
)
def test_a_conflict_is_named_and_each_cure_works(messages, conflict):
    advice = checked_advice(model := bus(*messages))
    found = advice.to_dict()["conflict"]
    assert set(found["messages"]) == conflict
    assert {each.key for each in advice.violations} <= {"deadline", "stability"}
    assert found["cures"][0] == {"key": "bit_rate", "messages": [], "value": 250_000}
    assert "250 kbit/s" in advice.verdict
    periods = {each.name: each.period for each in model.messages}
    for key, names, value in (cure.values() for cure in found["cures"]):
        longer = {n: {"period": value if key == "period" else value * periods[n]} for n in names}
        cured = model.replace_queues(longer) if names else model.replace(bit_rate=value)
        assert checked_advice(cured).feasible


def test_pins_are_blamed_only_where_they_are_in_the_way():
    first, second = {"id": 1, "pin": "id"}, {"id": 5, "deadline": 2.5, "pin": "id"}
    advice = checked_advice(bus(first, second, {"id": 9}))
    assert "unpinning 'q1', 'q2'" in advice.verdict
    advice = checked_advice(bus(first | {"deadline": 2.5}, second, {"id": 9}))
    assert "pin" not in advice.verdict


def test_a_long_frame_that_blocks_is_named():
    long = {"id": 9, "name": "flash", "size": 64, "fd": True, "period": None}
    advice = checked_advice(bus({"id": 1, "deadline": 3}, {"id": 5}, long))
    assert "a frame of 'flash'" in advice.verdict


def test_the_objective_is_the_largest_response_over_its_deadline():
    advice = checked_advice(bus({"id": 1}, {"id": 5, "deadline": 2.5}, {"id": 9}))
    objective = advice.to_dict()["objective"]
    assert (objective["before"], objective["after"]) == pytest.approx((3 / 2.5, 2 / 2.5))


def test_a_full_bus_is_not_called_safe():
    advice = checked_advice(bus({"id": 1, "count": 2, "period": 2, "deadline": 9}))
    assert "need 100.0% of the bus" in advice.verdict


def test_a_lack_of_free_identifiers_is_not_called_a_conflict():
    pinned = {"id": 0, "count": 2, "pin": "id"}
    advice = checked_advice(bus(pinned, {"id": 2, "deadline": 2.5}))
    assert "no free identifiers" in advice.verdict


def test_the_example_is_confirmed_saved_and_drawn(tmp_path):
    advice = polopt.optimize(polopt.load(MODELS / "body-can.toml"), out=tmp_path)
    assert advice.feasible
    assert np.nansum(advice.simulation.columns["late"]) == 0
    assert polopt.load(tmp_path / "best.toml") == advice.model
    assert f"id = {advice.changes[0].advised}" in (tmp_path / "best.toml").read_text()
    assert "Worst responses and deadlines" in (tmp_path / "report.html").read_text("utf-8")
    drawn = {line.get_label(): line.get_xdata() for line in plot_responses(advice).lines}
    assert (drawn["now"] > drawn["deadline"]).sum() == 3
    assert (drawn["advised"] <= drawn["deadline"]).all()


@pytest.mark.skipif(not (DATA / "can").is_dir(), reason="POLOPT_DATA holds no DBC file")
def test_a_real_vehicles_messages_need_few_changes():
    path = DATA / "can" / "ford_lincoln_base_pt.dbc"
    model = polopt.import_file(path, baud=500_000).model
    timed = [each.replace(fd=False, min_gap=None) for each in model.messages if each.period]
    assert (len(model.messages), len(timed)) == (331, 150)
    advice = checked_advice(model.replace(messages=timed))
    assert (advice.before.columns["slack"] < 0).sum() == 12
    assert advice.feasible
    assert len(advice.changes) <= 15
