"""Traces whose timing is known, in each format, alone and beside a database."""

import gzip

import numpy as np
import pytest
from helpers import warns

import polopt
from studies.support.random_traces import TEXT_FORMATS, candump, savvycan, timer_frames, write_blf

PERIODS = {0x0A1: 10, 0x123: 20, 0x18FEF100: 100}
FRAMES = timer_frames(PERIODS, 3000)
LOAD = 0.27 / 10 + 0.27 / 20 + 0.32 / 100  # at 500 kbit/s


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def imported(write, lines, **options):
    return polopt.import_file(write("".join(lines), "trace.dat"), baud=5e5, **options)


def measured(result, key="period"):
    return {row["id"]: row[key] for row in result.to_dict()["measured"]}


def database(write, periods, more=""):
    lines = [f"BO_ {number} M{number:X}: 8 X" for number in periods]
    for number, period in periods.items():
        if period:
            lines.append(f'BA_ "GenMsgCycleTime" BO_ {number} {period};')
    return write("\n".join([*lines, 'BA_ "Baudrate" 500000;', more]), "bus.dbc")


def beside(write, periods, frames, more=""):
    trace = write("".join(candump(frames)), "trace.log")
    return polopt.import_file(database(write, periods, more), trace=trace)


@pytest.mark.parametrize("name", [*TEXT_FORMATS, "BLF", "gzip"])
def test_each_format_is_known_by_its_contents(name, tmp_path):
    path = tmp_path / "trace.trc"
    if name == "BLF":
        write_blf(FRAMES, path)
    elif name == "gzip":
        path.write_bytes(gzip.compress("".join(candump(FRAMES)).encode()))
    else:
        path.write_text("".join(TEXT_FORMATS[name](FRAMES)))
    result = polopt.import_file(path, baud=5e5)
    assert measured(result) == pytest.approx(PERIODS, rel=1e-3)
    assert sum(measured(result, "count").values()) == len(FRAMES)
    assert result.to_dict()["bus_load_measured"] == pytest.approx(LOAD, rel=0.01)
    assert [message.extended for message in result.model.messages] == [False, False, True]


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Time (ms);CAN ID;DLC", lambda t, n: f"{t:.4f};0x{n:X};8".replace(".", ",")),
        ("timestamp,arbitration_id,dlc", lambda t, n: f"{1.7e9 + t / 1e3:.6f},{n:#x},8"),
        ("Ch\tTime\tID (dec)\tLen\tData", lambda t, n: f"0\t{1.1e9 + t:.0f}\t{n}\t8\t00 01"),
        (
            "No  Time Scale  Frame ID  Length  Data",
            lambda t, n: f"1  21:11:{t // 1000:02.0f}:{t % 1000 // 1:03.0f}  {n:08x}  8  a0 6d",
        ),
        ("", lambda t, n: f"{t:.0f}  {n:X}  8  A8 16 65 9 0 0 0 0"),
        ("", lambda t, n: f" ({t / 1e3:.6f})  can0  {n:03X}   [8]  00 04 C2 62 00 00 03 B6"),
    ],
)
def test_other_loggers_are_read(write, heading, row):
    result = imported(write, [f"{heading}\n", *(f"{row(*frame)}\n" for frame in FRAMES)])
    assert measured(result) == pytest.approx(PERIODS, rel=2e-3)


def test_a_unit_that_is_guessed_is_told_and_can_be_given(write):
    lines = ["time,id,dlc\n", *(f"{time:.0f},{number:X},8\n" for time, number in FRAMES)]
    assert warns(imported(write, lines), "taken as ms")
    assert measured(imported(write, lines, unit="s"))[0x123] == pytest.approx(20_000, rel=2e-3)


def test_an_unknown_format_is_not_called_a_log(write):
    lines = [f"{1.6e9 + time / 1e3:.6f} 1R11 {number:X} 00 aa\n" for time, number in FRAMES]
    with pytest.raises(polopt.ModelError, match="CAN trace, and this is none in a format"):
        imported(write, ["1600000000.0 CXX OVMS CRTD\n", *lines])


def test_a_log_of_customers_and_a_sheet_are_no_traces(write):
    for distinct_ids in (500, 2):
        rows = "".join(f"{3 * number},{number % distinct_ids},2\n" for number in range(200))
        with pytest.raises(polopt.ModelError, match="--baud does not apply"):
            imported(write, ["time,id,length\n", rows])
    with pytest.raises(polopt.ModelError, match="--baud does not apply"):
        imported(write, ["name,id,dlc,cycle time\na,0x10,8,10\n"])


@pytest.mark.parametrize("tick", [0.001, 1, 10, 15.625])
def test_coarse_stamps_are_not_taken_for_jitter_or_events(write, tick):
    periods = {1: 10, 2: 25, 3: 100}
    frames = [(time // tick * tick, number) for time, number in timer_frames(periods, 20_000)]
    result = imported(write, candump(frames))
    assert measured(result) == pytest.approx(periods, rel=2e-3)
    assert max(measured(result, "jitter").values()) < 0.3
    assert measured(result, "min_gap") == pytest.approx(periods, rel=0.03)
    assert not beside(write, periods, frames).to_dict()["faster"]


def test_jitter_is_found_despite_a_pause_and_lost_frames(write):
    frames = timer_frames({1: 10, 2: 50}, 60_000, jitter=3)
    kept = np.random.default_rng(0).random(len(frames)) > 0.05
    frames = [frame for frame, is_kept in zip(frames, kept, strict=True) if is_kept]
    result = imported(write, candump(f for f in frames if not 20_000 < f[0] < 35_000))
    assert measured(result) == pytest.approx({1: 10, 2: 50}, rel=5e-3)
    assert measured(result, "jitter") == pytest.approx({1: 3, 2: 3}, rel=0.15)


def test_jitter_of_whole_milliseconds_is_not_put_down_to_the_stamps(write):
    frames = [(10.0 * cycle + 2 * (cycle % 2), 1) for cycle in range(200)]
    (row,) = imported(write, candump(frames)).to_dict()["measured"]
    assert (row["period"], row["jitter"], row["min_gap"]) == pytest.approx((10, 2, 8), rel=0.01)


def test_rows_in_no_order_and_a_clock_that_starts_again(write):
    lines = list(candump(FRAMES))
    for reordered in (np.random.default_rng(0).permutation(lines), lines[::-1], lines + lines):
        assert measured(imported(write, reordered)) == pytest.approx(PERIODS, rel=1e-3)


def test_events_and_bursts_give_a_shortest_gap(write):
    events = np.cumsum(5 + np.random.default_rng(1).exponential(60, 80))
    frames = [(time, 1) for time in events]
    frames += [(100.0 * cycle, 2) for cycle in range(50)] + [(1204.0, 2), (3350.0, 2)]
    frames += [(500.0 * cycle + 2 * page + 1, 3) for cycle in range(10) for page in range(6)]
    result = imported(write, candump(sorted(frames)))
    assert measured(result) == {1: None, 2: 100, 3: 500}
    gaps = {1: np.diff(events).min(), 2: 4, 3: 2}
    assert {m.id: m.min_gap for m in result.model.messages} == pytest.approx(gaps, rel=1e-3)


def test_several_channels_are_asked_about(write, polopt_command):
    lines = sorted([*candump(FRAMES), *candump(timer_frames({7: 50}, 3000), "can1")])
    with pytest.raises(polopt.ModelError, match=r"can1 \(60 frames\).*--interface can0"):
        imported(write, lines)
    assert measured(imported(write, lines, interface="can1")) == {7: 50}
    words = ("import", "trace.dat", "-o", "bus.toml", "--baud", "500k", "--interface", "1")
    assert len(polopt_command(*words, "--json").json["measured"]) == 1


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_a_damaged_line_costs_only_itself(write, name):
    lines = list(TEXT_FORMATS[name](FRAMES))
    lines[50] = lines[50].replace("0A1", "0Z1").replace("A1 ", "Z1 ").replace("123", "1Z3")
    result = imported(write, lines)
    assert sum(measured(result, "count").values()) == len(FRAMES) - 1
    assert warns(result, "out")


def test_relative_stamps_and_error_frames(write):
    lines = ["base hex  timestamps relative\n"]
    lines += ["0.004 1  ErrorFrame\n", "0.006 1  123  Rx d 1 00\n"] * 20
    result = imported(write, lines)
    assert measured(result) == {0x123: 10}
    assert warns(result, "20 error frames")


def test_what_cannot_be_measured_is_refused(write, monkeypatch):
    with pytest.raises(polopt.ModelError, match="no times"):
        imported(write, ["  can0  120   [1]  00\n"] * 9)
    with pytest.raises(polopt.ModelError, match="--baud"):
        polopt.import_file(write("".join(candump(FRAMES)), "trace.log"))
    monkeypatch.setattr("polopt.buses.can.traces.trace.MOST_FRAMES", 100)
    with pytest.raises(polopt.ModelError, match="at most 100 frames"):
        imported(write, savvycan(FRAMES))


def test_a_table_is_the_same_in_parts(write, monkeypatch):
    whole = imported(write, savvycan(FRAMES)).to_dict()
    monkeypatch.setattr("polopt.files.tables.parts._PART", 3000)
    assert imported(write, savvycan(FRAMES)).to_dict() == whole


def test_a_trace_that_bears_the_database_out_supplies_its_missing_periods(write):
    result = beside(write, {1: 10, 2: None}, timer_frames({1: 10, 2: 40}, 3000))
    assert [message.period for message in result.model.messages] == [10, 40]
    assert measured(result, "period_declared") == {1: 10, 2: None}
    polopt.save(result.model, "bus.toml")
    advice = polopt.optimize(polopt.load("bus.toml"), confirm=False)
    assert advice.supported is True
    assert "for traffic like that in the trace" in advice.verdict.split(". ")[0]


def test_contradictions_are_listed_and_the_proof_covers_both(write):
    frames = timer_frames({1: 10, 2: 5, 9: 50}, 3000)
    result = beside(write, {1: 10, 2: 100, 3: 20}, frames)
    lists = [result.to_dict()[key] for key in ("faster", "undeclared", "never_seen")]
    assert lists == [["M2"], ["0x009"], ["M3"]]
    assert result.model.load == pytest.approx(0.27 * (1 / 10 + 1 / 5 + 1 / 20 + 1 / 50))
    advice = polopt.optimize(result.model, confirm=False)
    assert advice.supported is False
    assert "'M2'" in advice.verdict.split(". ")[0]


def test_a_default_period_that_the_trace_refutes_is_dropped(write):
    default = 'BA_DEF_DEF_ "GenMsgCycleTime" 10;'
    result = beside(write, {1: 20, 2: None}, timer_frames({1: 20}, 1000), default)
    assert result.no_period == ("M2",)


@pytest.mark.parametrize("period", [100, 50])
def test_a_trace_settles_the_reading_of_multiplexed_pages(write, period):
    more = 'BO_ 5 Cells: 8 X\n SG_ A m0 : 8|8\n SG_ B m1 : 8|8\nBA_ "GenMsgCycleTime" BO_ 5 100;'
    result = beside(write, {}, timer_frames({5: period}, 3000), more)
    assert result.model.load == pytest.approx(0.27 / period)
    assert not result.to_dict()["faster"]
    assert not warns(result, "two readings")
