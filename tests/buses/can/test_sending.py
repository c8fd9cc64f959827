"""The proof covers all that a database says can be sent. Frames take 1.08 ms at 125 kbit/s."""

import math

import pytest
from helpers import warns

import polopt

TYPES = """
BA_DEF_ BO_ "GenMsgSendType" ENUM "Cyclic","Event","Mixed","Zyx","NoMsgSendType";
BA_DEF_ SG_ "GenSigSendType" ENUM "Cyclic","OnChange","IfActive";
BA_DEF_DEF_ "GenMsgSendType" "Cyclic";
"""


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def knobs(write, *attributes, baud=125e3):
    """Three messages with these attributes, above one that has a period of 8 ms."""
    text = "".join(f"BO_ {n} Knob{n}: 8 A\n SG_ Turn : 0|8@1+\n" for n in (1, 2, 3))
    text += f'BO_ 300 Torque: 8 B\n{TYPES}BA_ "GenMsgCycleTime" BO_ 300 8;\n'
    for attribute in attributes:
        name, value = attribute.split()
        for number in (1, 2, 3):
            owner = f"SG_ {number} Turn" if name.startswith("Sig") else f"BO_ {number}"
            text += f'BA_ "Gen{name}" {owner} {value};\n'
    return polopt.import_file(write(text, "bus.dbc"), baud=baud)


@pytest.mark.parametrize(
    "attributes",
    [
        ("MsgSendType 2", "MsgDelayTime 3"),
        ("MsgSendType 3", "MsgDelayTime 3"),
        ("MsgSendType 4", "MsgDelayTime 3"),
        ("SigSendType 1", "MsgDelayTime 3"),
        ("SigSendType 2", "MsgCycleTimeFast 3"),
        ("SigCycleTimeActive 3",),
        ("MsgSendtype 2", "MsgDelaytime 3"),
    ],
)
def test_events_at_their_fastest_overload_the_bus(write, attributes):
    model = knobs(write, "MsgCycleTime 800", *attributes).model
    result = polopt.evaluate(model)
    assert result.details["bus_load"] == pytest.approx(1.215)
    assert math.isnan(result.columns["completion_bound"][-1])
    assert result.columns["deadline"][0] == 800
    advice = polopt.optimize(model, confirm=False)
    assert not advice.feasible
    for text in (" ".join(result.summary().split()), advice.verdict):
        assert "overload the bus" in text
        assert "at a load of 13.9%, every cyclic message is proven" in text


@pytest.mark.parametrize(
    ("lines", "gap"),
    [
        ('BA_ "GenSigCycleTime" SG_ 1 Turn 5;', 5),
        ('BA_DEF_DEF_ "GenSigCycleTime" 5;', 100),
        ('BA_ "SendType" BO_ 1 "Event";\nBA_DEF_DEF_ "GenMsgDelayTime" 5;', 5),
        ('BA_ "Site" "http://a"; BA_ "GenMsgCycleTimeFast" BO_ 1 5;', 5),
        ('// BA_ "GenMsgCycleTimeFast" BO_ 1 5;', 100),
        ('BA_ "GenMsgSendType" BO_ 1 "CyclicIfActive";\nBA_DEF_DEF_ "GenMsgCycleTimeFast" 5;', 5),
    ],
)
def test_other_ways_to_say_that_a_message_comes_faster(write, lines, gap):
    text = f'BO_ 1 Knob: 8 A\n SG_ Turn : 0|8@1+\nBA_ "GenMsgCycleTime" BO_ 1 100;\n{lines}\n'
    model = polopt.import_file(write(text, "bus.dbc"), baud=125e3).model
    assert model.load == pytest.approx(1.08 / gap)


def test_a_gap_means_nothing_to_a_message_that_is_only_cyclic(write):
    assert knobs(write, "MsgCycleTime 800", "MsgDelayTime 3").model.load < 0.14


def test_messages_with_only_a_gap_are_in_the_proof(write):
    model = knobs(write, "MsgSendType 1", "MsgDelayTime 3", baud=5e5).model
    advice = polopt.optimize(model, confirm=False)
    assert advice.after.columns["completion_bound"][-1] == pytest.approx(4 * 0.27)
    assert advice.details["lowest_bit_rate"] == 250_000
    assert "with events at their fastest" in advice.verdict


@pytest.mark.parametrize(
    "attributes",
    [
        (),
        ("MsgCycleTime 800", "MsgSendType 3"),
        ("MsgCycleTime 800", "MsgSendType 99"),
        ("MsgCycleTime 800", "SigSendType 1"),
    ],
)
def test_nothing_is_promised_while_traffic_is_left_out(write, attributes):
    polopt.save(knobs(write, *attributes, baud=5e5).model, "bus.toml")
    advice = polopt.optimize(polopt.load("bus.toml"), confirm=False)
    assert "the proof leaves out" in advice.verdict.split(". ")[0]
    assert advice.to_dict()["headroom"]["growth"] is None
    assert advice.details["lowest_bit_rate"] is None
    assert "Headroom" not in advice.summary()


def test_an_unknown_send_type_is_named(write):
    assert warns(knobs(write, "MsgSendType 3"), "does not know the send type 'Zyx'")


def test_the_cycle_of_multiplexed_pages_has_two_readings(write):
    pages = "".join(f" SG_ C{n} m{n} : 8|16@1+\n" for n in range(40))
    text = f'BO_ 40 Cells: 8 A\n SG_ Page M : 0|8@1+\n{pages}BA_ "GenMsgCycleTime" BO_ 40 120;'
    result = polopt.evaluate(polopt.import_file(write(text, "bus.dbc"), baud=25e4).model)
    assert result.details["bus_load"] == pytest.approx(0.54 * 40 / 120)
    assert warns(result, "two readings")


@pytest.mark.parametrize("name", ["bus.toml", "bus.csv", "bus.xlsx"])
def test_the_keys_survive_a_file_and_scale_with_the_traffic(name):
    message = {"id": 1, "size": 8, "period": 40, "min_gap": 5, "pages": 2, "jitter": 1}
    model = polopt.CanBus(
        bit_rate=125e3,
        protocol="canopen",
        reserved_ids=[[0x100, 0x1FF], [0x300, 0x300]],
        messages=[message, {"id": 2, "size": 1, "min_gap": 9, "unlimited_events": True}],
    )
    polopt.save(model, name)
    assert polopt.load(name) == model
    assert model.scaled(2).load == pytest.approx(2 * model.load)
