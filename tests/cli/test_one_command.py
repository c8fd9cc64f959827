"""From a user's own file to an answer in one command."""

import heapq
import shlex
import zipfile

import numpy as np
import openpyxl
import pytest
from helpers import MODELS
from wire import BUS, frames_of, records_of, write_capture

import polopt

QUICK = ("--customers", 20_000)
TARGET = ("--set", "deadline=30", "--set", "max_late=0.2")


@pytest.fixture
def calls(write):
    """A log of two servers, first come, first served, and its waits."""
    rng = np.random.default_rng(3)
    free, rows, waits = [0.0, 0.0], ["arrival_s,wait_s,service_s"], []
    for arrival in np.cumsum(rng.exponential(40, 1500)).round(1):
        start, service = max(arrival, heapq.heappop(free)), round(rng.exponential(60), 1) + 0.1
        heapq.heappush(free, start + service)
        waits.append(start - arrival)
        rows.append(f"{arrival},{waits[-1]:.1f},{service:.1f}")
    write("\n".join(rows), "calls.csv")
    return np.array(waits)


@pytest.mark.parametrize("command", ["evaluate", "simulate"])
def test_a_log_is_taken_as_it_is_and_its_answer_has_the_fit(polopt_command, calls, command):
    answer = polopt_command(command, "calls.csv", "--set", "deadline=0.5 min", "--json").json
    (row,) = answer["queues"]
    assert (row["wait"], row["late"]) == pytest.approx((calls.mean(), (calls > 30).mean()), 0.01)
    assert not answer["fit"]["edited"]
    assert answer["imported"]["total"]["customers"] == len(calls)


def test_a_sweep_takes_a_log_with_imports_options(polopt_command, calls):
    run = polopt_command("sweep", "calls.csv", "--servers", 2, "--vary", "servers=2,9", "--json")
    waits = [row["wait"] for row in run.json["rows"]]
    assert waits == pytest.approx([calls.mean(), 0], rel=0.01, abs=0.01)


def test_advice_on_a_log_keeps_its_model_and_can_be_asked_again(polopt_command, calls, tmp_path):
    words = ("optimize", "calls.csv", *TARGET, "--set", "vary=servers", "--out", "out", "--json")
    advice = polopt_command(*words).json
    assert (advice["design"]["servers"], advice["supported"]) == (3, True)
    kept = polopt.load(tmp_path / "out/model.toml")
    assert (kept.servers, kept.queues[0].deadline, kept.goal.vary) == (2, 30, ("servers",))
    assert polopt_command(*words).json["design"] == advice["design"]


def test_a_log_with_no_target_is_described_with_a_command_that_sets_one(polopt_command, calls):
    run = polopt_command("optimize", "calls.csv")
    command = shlex.split(run.out.splitlines()[-1])
    assert (run.status, command[:3]) == (0, ["polopt", "optimize", "calls.csv"])
    assert polopt_command(*command[1:], "--json").json["feasible"]


def test_a_target_that_no_rule_meets_points_to_the_servers(polopt_command, calls):
    run = polopt_command("optimize", "calls.csv", "--set", "deadline=30", "--set", "max_late=20%")
    assert run.status == 3
    assert "max_late = 0.2 is broken" in " ".join(run.out.split())
    assert "--set vary=policy,servers" in run.err


def test_a_capture_is_advised_on_directly(polopt_command, tmp_path):
    write_capture(tmp_path / "bus.cap", records_of(frames_of(BUS, 30)))
    settings = ("--set", "vary=max_master", "--set", "new_devices=2", "--between", 5, 25)
    advice = polopt_command("optimize", "bus.cap", *settings, *QUICK, "--json").json
    assert set(advice["design"]["max_master"].values()) == {22}
    assert advice["fit"]["source"] == "capture"


def test_set_gives_the_keys_of_a_model_its_queues_and_its_goal(polopt_command, write):
    queues = 'queue = [{ name = "a" }, { name = "b" }]'
    write(f'kind = "priority"\n{queues}\n[defaults]\nservice = 1\nrate = 0.1')
    settings = ("order=b,a", "a.rate=0.3", "service_scv=0", 'objective="worst_wait"')
    words = [word for setting in settings for word in ("--set", setting)]
    rows = polopt_command("evaluate", "model.toml", *words, "--json").json["queues"]
    assert [row["wait"] for row in rows] == pytest.approx([0.2 / 0.9 / 0.6, 0.2 / 0.9])  # Cobham


def test_a_sheet_is_still_a_model_and_its_mistakes_are_still_a_sheets(polopt_command, write):
    assert (
        "imported"
        not in polopt_command(
            "evaluate", write("arrival rate,service\n0.2,1\n", "one.csv"), "--json"
        ).json
    )
    write("name,arrival rate,service\na,0.2,1\nb,-1,1\n", "sheet.csv")
    assert "key 'rate'" in polopt_command("evaluate", "sheet.csv").err


def test_a_sheet_takes_none_of_imports_options(polopt_command, write):
    run = polopt_command("evaluate", write("rate,service\n0.2,1\n", "one.csv"), "--unit", "ms")
    assert "this is a model, to which --unit does not apply" in run.err


def test_a_large_workbook_is_still_a_sheet(polopt_command, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["rate", "service"])
    book.active.append([0.5, 1])
    book.save(tmp_path / "plant.xlsx")
    with zipfile.ZipFile(tmp_path / "plant.xlsx", "a") as archive:
        archive.writestr("xl/media/plan.png", bytes(5 * 2**20))
    (row,) = polopt_command("evaluate", "plant.xlsx", "--json").json["queues"]
    assert row["wait"] == pytest.approx(1)  # M/M/1


def test_a_log_may_have_a_column_of_rates(polopt_command, write):
    rows = "".join(f"{3 * row},{3 * row},{3 * row + 2},9600\n" for row in range(40))
    log = write(f"arrived,started,ended,bit rate\n{rows}", "transfers.csv")
    assert polopt_command("evaluate", log, "--json").json["imported"]["total"]["customers"] == 40


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("deadline", "takes each key once"),
        ("dedline=3", "--set: unknown key 'dedline'"),
        ("limit=0", "key 'limit'"),
        ("nobody.limit=2", "nobody"),
        ("order=[1,", "no list"),
        ("vary=nothing", "key 'vary'"),
    ],
)
def test_a_bad_setting_is_refused_by_name(polopt_command, setting, words):
    run = polopt_command("optimize", MODELS / "plant-floor.toml", "--set", setting)
    assert run.status == 2
    assert words in run.err


def test_a_pointer_of_git_lfs_is_named_as_one(polopt_command, write):
    write("version https://git-lfs.github.com/spec/v1\noid sha256:72\nsize 9\n", "bus.pcap")
    assert "git lfs pull" in polopt_command("optimize", "bus.pcap").err


def test_what_the_import_found_is_not_said_twice(polopt_command, tmp_path):
    write_capture(tmp_path / "bus.cap", records_of(frames_of(BUS, 30)))
    run = polopt_command("optimize", "bus.cap", "--set", "vary=max_master", *QUICK)
    text = " ".join(run.out.split())
    assert "The capture shows" in text
    assert text.count("The model matches") == 1
