import csv
import json
import subprocess
import sys

import pytest
from helpers import MODELS, ring

import polopt
from polopt.api.kinds import KINDS

PLANT = MODELS / "plant-floor.toml"
QUICK = ("--trials", 16, "--customers", 50_000)


@pytest.mark.parametrize("kind", KINDS)
def test_a_starter_of_each_kind_runs_from_init_to_a_tuned_file(polopt_command, tmp_path, kind):
    assert polopt_command("init", "--kind", kind).status == 0
    run = polopt_command("optimize", "model.toml", *QUICK, "--out", "out", "--sheet", "advice.csv")
    assert run.status == 0
    assert "Headroom" in run.out or "on the edge" in " ".join(run.out.split())
    assert {"best.toml", "result.json", "trials.csv", "report.html", "study.log"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }
    assert (tmp_path / "model.toml").read_text().splitlines()[0] in (
        tmp_path / "out/best.toml"
    ).read_text()
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert polopt_command("optimize", "model.toml", *QUICK, "--json").json == result
    tuned = polopt_command("simulate", "out/best.toml", "--json").json
    figure = "wait_bound" if result["quality"] == "upper_bound" else "wait"
    waits = [[queue[figure] or 0 for queue in each["queues"]] for each in (tuned, result)]
    assert waits[0] == pytest.approx(waits[1], rel=0.25)
    assert polopt_command("evaluate", "advice.csv").status == 0


def test_json_is_the_result_with_its_fixed_keys(polopt_command):
    evaluated = polopt_command("evaluate", PLANT, "--json").json
    simulated = polopt_command("simulate", PLANT, "--customers", "1e5", "--seed", 4, "--json").json
    assert evaluated == polopt.evaluate(polopt.load(PLANT)).to_dict()
    assert simulated == polopt.simulate(polopt.load(PLANT), 100_000, 4).to_dict()
    assert {"method", "quality", "queues", "cycle", "warnings"} <= evaluated.keys()
    assert {"name", "wait", "wait_ci", "loss", "stable"} <= simulated["queues"][0].keys()
    assert {"mean", "p99"} <= simulated["cycle"].keys()


def test_compare_shows_every_method_that_applies(polopt_command):
    words = ("evaluate", MODELS / "boxma-meister/table-1.toml", "--compare", "--customers", 50_000)
    methods = [each["method"] for each in polopt_command(*words, "--json").json["compared"]]
    assert methods == [
        "exact",
        "closure",
        "bux-truong",
        "bux-truong-simple",
        "bertsimas-mourtzinou",
        "simulation",
    ]
    assert all(method in polopt_command(*words).out for method in methods)


def test_no_feasible_design_is_status_3(polopt_command):
    polopt.save(ring({"rate": 0.5, "max_wait": 0.1}), "model.toml")
    run = polopt_command("optimize", "model.toml", *QUICK, "--json")
    assert (run.status, run.json["feasible"]) == (3, False)


def test_the_form_flag_chooses_what_best_toml_holds(polopt_command):
    polopt_command(
        "optimize", MODELS / "switch-port.toml", "--form", "accumulating", "--out", "out"
    )
    assert polopt.load("out/best.toml").policy == "accumulating"


def test_sweep_prints_csv(polopt_command):
    run = polopt_command("sweep", PLANT, "--vary", "load=0.3:0.5:0.1", "--vary", "plc.limit=1,none")
    rows = list(csv.DictReader(run.out.splitlines()))
    assert len(rows) == 30
    assert {row["load"] for row in rows} == {"0.3", "0.4", "0.5"}


def test_estimate_reads_a_log_or_two_moments(polopt_command, write):
    write("length\n" + "1\n3\n" * 50, "log.csv")
    logged = polopt_command("estimate", "log.csv", "-u", "a=25%,b=0.25", "--json").json
    summed = polopt_command(
        "estimate", "--moments", 2, 5, "-u", "a=0.25", "-u", "b=0.25", "--json"
    ).json
    assert (
        [q["wait"] for q in logged["queues"]]
        == [q["wait"] for q in summed["queues"]]
        == [0.3125] * 2
    )


def test_import_keeps_a_copy_of_the_file_that_it_replaces(polopt_command, write, tmp_path):
    rows = "".join(f"{n * 0.01:.2f},{n % 2},{1 - n % 2},0,0\n" for n in range(600))
    write("frame.time_relative,mstp.src,mstp.dst,mstp.frame_type,mstp.len\n" + rows, "bus.csv")
    write("my edits", "bus.toml")
    assert polopt_command("import", "bus.csv", "-o", "bus.toml").status == 0
    assert polopt_command("simulate", "bus.toml", "--json").json["cycle"]["mean"] == pytest.approx(
        20, rel=1e-3
    )
    assert (tmp_path / "bus.toml.bak").read_text() == "my edits"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["evaluate", "missing.toml"], "missing.toml: cannot be read"),
        (["evaluate", "."], "cannot be read"),
        (
            ["evaluate", PLANT, "--method", "exact", "--json"],
            "plant-floor.toml: method 'exact' assumes no limits",
        ),
        (["simulate", PLANT, "--customers", 0], "customers"),
        (["simulate", PLANT, "--customers", "many"], "customers"),
        (["simulate", PLANT, "--seed", -1], "seed"),
        (["simulate", PLANT, "--precision", 5], "precision"),
        (["optimize", PLANT, "--trials", 0], "trials"),
        (["optimize", PLANT, "--out", PLANT], "cannot be written"),
        (["optimize", PLANT, "--form", "strict"], "does not apply"),
        (["sweep", PLANT, "--vary", "load=0.1:0.9"], "FIRST:LAST:STEP"),
        (["estimate", "-u", "half"], "NAME=0.3"),
        (["init", PLANT], "already exists"),
    ],
)
def test_bad_input_is_status_2_with_a_message(polopt_command, words, message):
    run = polopt_command(*words)
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_names_reach_the_terminal_as_text(polopt_command):
    polopt.save(ring({"name": "[bold]\x1b[2J[/x]", "rate": 2, "limit": 1}), "model.toml")
    out = polopt_command("evaluate", "model.toml").out
    assert r"[bold]\x1b[2J[/x]" in out
    assert "\x1b" not in out


def test_help_loads_no_heavy_library():
    code = "import sys, polopt.cli.main; print(list({'numpy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
