"""A CAN bus as a model: its frames, its proof against other means, and its files."""

import numpy as np
import pytest
from helpers import MODELS, notes, warns

import polopt
from polopt.protocols.can import frames
from studies.support.random_buses import by_playing, by_prosa, random_bus


def bus(*messages, bit_rate=125_000, **keys):
    """Each frame takes 1 ms, unless it says otherwise."""
    full = [{"id": n, "size": 7, **each} for n, each in enumerate(messages, 1)]
    return polopt.CanBus(bit_rate=bit_rate, messages=full, **keys)


def responses(model):
    return polopt.evaluate(model).columns["completion_bound"]


@pytest.mark.parametrize("extended", [False, True])
def test_frames_are_their_fields_with_a_stuff_bit_in_four(extended):
    def stuffed(bits):
        return bits + (bits - 1) // 4

    for size in range(9):
        fields = (39 if extended else 19) + 8 * size + 15
        assert frames.frame_bits(size, extended, fd=False) == (stuffed(fields) + 13, 0)
    for size, padded in {0: 0, 8: 8, 9: 12, 16: 16, 17: 20, 33: 48, 64: 64}.items():
        fields = stuffed((41 if extended else 22) + 8 * padded) + (28 if padded <= 16 else 33)
        assert sum(frames.frame_bits(size, extended, fd=True)) == fields + 12


def test_only_a_switched_data_phase_is_fast():
    fd = {"fd": True, "size": 64}
    model = bus(fd, fd | {"bit_rate_switch": False}, {}, bit_rate=5e5, data_bit_rate=2e6)
    times = [model.frame_time(each) for each in model.messages]
    assert times == pytest.approx([34 / 500 + 678 / 2000, 712 / 500, 125 / 500])


def test_the_first_eleven_bits_decide_and_a_standard_frame_wins_a_tie():
    ids = [(0x101, False), (0x100 << 18, True), (0x100, False), (0x3FFFF, True)]
    model = bus(*({"id": n, "extended": long, "period": 50} for n, long in ids))
    assert model.to_arrays().rule.orders[0].tolist() == [3, 2, 1, 0]
    for long in (False, True):
        between = frames.ids_between(frames.rank(5, False), frames.rank(7, False), long)
        assert between == (range(5 << 18, 7 << 18) if long else range(6, 7))


def test_a_later_frame_of_a_busy_period_can_be_the_worst():
    late = {"period": 3.5, "deadline": 3.25}
    result = polopt.evaluate(bus({"period": 2.5}, late, late))
    assert (result.method, result.quality) == ("response-time", "upper_bound")
    assert result.columns["completion_bound"] == pytest.approx([2, 3, 3.5])
    assert result.columns["slack"] == pytest.approx([0.5, 0.25, -0.25])
    assert result.details["bus_load"] == pytest.approx(1 / 2.5 + 2 / 3.5)
    assert notes(result, "most urgent frame")


def test_a_frame_queued_within_a_bit_time_still_wins():
    for period, expected in ((2.004, 4), (2.008, 3)):
        model = bus({"period": period}, {"period": 50}, {"period": 50})
        assert responses(model)[1] == pytest.approx(expected)


def test_jitter_counts_and_a_silent_message_only_blocks():
    result = polopt.evaluate(bus({"size": 8}, {"period": 10, "jitter": 2}, {"size": 0}))
    assert result.columns["completion_bound"] == pytest.approx([np.nan, 4.08, np.nan], nan_ok=True)
    assert result.details["bus_load"] == pytest.approx(0.1)
    assert warns(result, "No period is given for 2 messages")


@pytest.mark.parametrize("seed", range(12))
def test_each_bound_is_reached_by_playing_its_worst_case(seed):
    model = random_bus(seed, 3 + seed, 0.6 + 0.03 * seed, mixed=True)
    assert responses(model) == pytest.approx(by_playing(model), nan_ok=True)


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_are_those_of_a_separate_implementation(seed):
    model = random_bus(seed, 4 + 2 * seed, 0.9)
    model = model.replace(bit_rate=1000 * np.ceil(model.bit_rate / 1000))
    assert responses(model) == pytest.approx(by_prosa(model))


def test_random_phases_come_near_the_bounds_and_never_pass_them():
    run = polopt.simulate(bus(*[{"period": p, "jitter": 0.4} for p in (3.1, 4.3, 5.9)]), 100_000)
    longest = run.columns["wait_max"] + 1 + 0.4
    assert (longest <= run.columns["completion_bound"] + 1e-9).all()
    assert (longest > 0.95 * run.columns["completion_bound"]).all()
    assert run.wait[2] < 1  # timers that fired together would make it wait 2 ms at times


def test_the_terminal_leads_with_the_least_slack(polopt_command):
    lines = polopt_command("evaluate", MODELS / "body-can.toml").out.splitlines()
    assert lines[0].startswith("3 of 12 messages can miss a deadline")
    slacks = [float(line.split()[-2]) for line in lines if " 0x" in line]
    assert len(slacks) == 12
    assert slacks == sorted(slacks)


def test_a_sweep_says_where_the_bus_is_safe(polopt_command):
    rates = "bit_rate=50000,125000,250000"
    out = polopt_command("sweep", MODELS / "body-can.toml", "--vary", rates, "-o", "all.csv").out
    assert "At 1 of 3 points, no message" in out
    assert "no bound" in out
    assert "-3.84 ms" in out
    assert "mean wait" not in out
    run = polopt_command(
        "sweep", MODELS / "body-can.toml", "--vary", "deadline=3,20", "-o", "d.csv"
    )
    assert "At 1 of 2 points" in run.out


def test_what_may_have_been_meant_otherwise_is_warned_of():
    result = polopt.evaluate(bus({"size": 15, "fd": True, "period": 10}, {"deadline": 1}))
    assert warns(result, "length codes")
    assert warns(result, "The deadline of 'q2' is not checked")


@pytest.mark.parametrize("suffix", [".toml", ".csv", ".xlsx"])
def test_files_keep_identifiers_in_hexadecimal(tmp_path, suffix):
    model, path = random_bus(0, 8, 0.5, mixed=True), tmp_path / f"bus{suffix}"
    assert polopt.save(model, path) == []
    assert responses(polopt.load(path)) == pytest.approx(responses(model), nan_ok=True)
    assert polopt.load(path).design() == model.design()
    assert suffix == ".xlsx" or "0x1FFFFFFF" in path.read_text(encoding="utf-8-sig")


def test_a_sheet_in_an_engineers_own_headings(write):
    text = "Bit rate;500 kbit/s\n\nMessage;ID (hex);DLC;Cycle time (s)\nA;1E3;8;0,01\nB;100;2;\n"
    messages = [{"name": "A", "id": 0x1E3, "size": 8, "period": 10}]
    messages.append({"name": "B", "id": 256, "size": 2})
    assert polopt.load(write(text, "bus.csv")) == polopt.CanBus(bit_rate=5e5, messages=messages)


def test_other_sheets_keep_their_own_id_and_size_columns(write):
    model = polopt.load(write("id,name,period,service,size\n7,a,10,1,64\n", "ring.csv"))
    assert model.KIND == "polling"


@pytest.mark.parametrize(
    ("message", "keys", "words"),
    [
        ({"id": 0x800}, {}, "message 'q2': key 'id': the highest is 0x7FF.*extended = true"),
        ({"id": "1A3"}, {}, "key 'id'.*0x before it"),
        ({"id": 1}, {}, "'q1' has 0x001 too"),
        ({"size": 9}, {}, "key 'size'.*fd = true"),
        ({"period": 1, "jitter": 2}, {}, "key 'jitter'"),
        ({"weight": 2}, {}, "key 'weight' does not apply"),
        ({}, {"bit_rate": 500}, "bits a second"),
        ({}, {"data_bit_rate": 1e4}, "below bit_rate"),
        ({}, {"goal": {"vary": "order"}}, "'ids'"),
        ({}, {"goal": {"objective": "mean_wait"}}, "key 'objective'"),
    ],
)
def test_bad_keys_are_explained(message, keys, words):
    with pytest.raises(polopt.ModelError, match=words):
        bus({}, message, **keys)
