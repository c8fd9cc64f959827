"""Logs as people keep them, and the files that a model with a log is saved as."""

import gzip
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import warns

import polopt
from polopt.system import logs

# One server, first come first served: waits of 0, 20 and 10 s, and one who gave up after 15 s.
LOGS = {
    "own columns": "arrival,queue,service,wait\n0,a,30,0\n10,b,20,20\n20,a,,15\n40,a,5,10",
    "stamps": """Job,Priority,Submitted,Started,Finished
        1,a,2024-03-01 09:00:00,2024-03-01 09:00:00,2024-03-01 09:00:30
        2,b,2024-03-01 09:00:10,2024-03-01 09:00:30,2024-03-01 09:00:50
        3,a,2024-03-01 09:00:20,,2024-03-01 09:00:35
        4,a,2024-03-01 09:00:40,2024-03-01 09:00:50,2024-03-01 09:00:55""",
    "a telephone system": """# exported calls, newest first
        Date;Time;Skill;Wait time;Talk time;Agent;Abandoned
        25.03.2024;09:00:40;a;00:00:10;00:00:05;Kim;no
        25.03.2024;09:00:20;a;00:00:15;00:00:00;NO_AGENT;yes
        25.03.2024;09:00:10;b;00:00:20;00:00:20;Kim;no
        25.03.2024;09:00:00;a;00:00:00;00:00:30;Kim;no""",
    "mixed units": """request_id,created_at,request_type,queue_time_ms,duration_s
        7,1709283600,a,0,30\n8,1709283610,b,20000,20\n9,1709283620,a,15000,
        10,1709283640,a,10000,5""",
}


def assert_is_the_log(imported, names=("a", "b")):
    rows = [(row["name"], row["customers"], row["wait_measured"]) for row in imported.queues]
    assert rows == [(names[0], 3, 5), (names[1], 1, 20)]
    assert (imported.total["loss_measured"], imported.model.servers) == (0.25, 1)


@pytest.mark.parametrize("kind", LOGS)
def test_everyday_headings_are_recognised_and_the_model_survives_saving(kind, write, tmp_path):
    imported = polopt.import_file(write(LOGS[kind].replace("        ", ""), "log.csv"))
    assert_is_the_log(imported)
    polopt.save(imported.model, tmp_path / "saved/model.toml")
    assert polopt.load(tmp_path / "saved/model.toml") == imported.model
    assert "# Fitted to log.csv" in (tmp_path / "saved/model.toml").read_text()


def test_a_packed_cluster_trace_needs_only_column_numbers(write):
    rows = ["1 0 0 30 1 7", "2 10 20 20 1 8", "3 20 15 -1 1 7", "4 40 10 5 1 7", "5 50 -1 -1 1 7"]
    trace = write(gzip.compress("\n".join(["; Version: 2.2", ";", *rows]).encode()), "x.swf.gz")
    with pytest.raises(polopt.ModelError, match="--columns"):
        polopt.import_file(trace)
    imported = polopt.import_file(trace, columns="arrival=2,wait=3,service=4,queue=6")
    assert_is_the_log(imported, ("7", "8"))
    assert imported.left_out == {"neither a service nor a wait": 1}


def test_every_row_that_is_left_out_is_counted_and_explained(write):
    text = f"{LOGS['own columns']}\n,a,1,1\n50,a,-3,1\n60,a,soon,1"
    imported = polopt.import_file(write(text, "log.csv"))
    assert_is_the_log(imported)
    assert sum(imported.left_out.values()) == 3
    for row, why in ((6, "no time of arrival"), (7, "a negative service"), (8, "'service' cannot")):
        assert warns(imported, f"Row {row} of log.csv was left out: {why}")


def test_work_that_has_begun_and_not_ended_is_no_loss_but_a_refused_request_is():
    tickets = pd.DataFrame({"opened": [0, 1, 2], "started": [0, 4, 6], "closed": [4, 6, None]})
    imported = polopt.import_file(tickets)
    assert imported.left_out == {"served, but with no time of service": 1}
    requests = {"arrival": [0, 1, 2, 9], "wait": [0, 1, 1, 0], "duration": [5, 0, 0, 1]}
    requests["status"] = [200, 503, 504, 404]
    assert polopt.import_file(pd.DataFrame(requests)).total["loss_measured"] == 0.5


def test_a_job_that_never_started_waited_until_its_end():
    jobs = {"submit": [0, 1, 2], "start": [0, None, 4], "end": [4, 3, 5], "elapsed": [4, 0, 1]}
    imported = polopt.import_file(pd.DataFrame(jobs))
    assert imported.model.log.wait.tolist() == [0, 2, 2]
    assert imported.model.log.served.tolist() == [True, False, True]


def test_a_duration_that_includes_the_wait_is_pointed_out():
    jobs = pd.DataFrame({"submit": [0, 1], "start": [0, 4], "end": [4, 5], "duration": [4, 4]})
    assert warns(polopt.import_file(jobs, servers=1), "--columns service=none")
    assert polopt.import_file(jobs, columns="service=none").model.log.service.tolist() == [4, 1]


def test_a_log_with_a_nul_byte_is_a_damaged_log(write):
    with pytest.raises(polopt.ModelError, match="line 3 has a NUL byte"):
        polopt.import_file(write("arrival,service\n0,1\n2,\x001\n4,1", "log.csv"), servers=1)


def test_it_asks_where_two_columns_could_have_a_role():
    log = pd.DataFrame({"arrival": [0, 5], "talk time": [1, 2], "handle time": [3, 4]})
    with pytest.raises(polopt.ModelError, match="'talk time', 'handle time' could each be"):
        polopt.import_file(log, servers=1)
    model = polopt.import_file(log, columns={"service": "handle time"}, servers=1).model
    assert model.log.service.tolist() == [3, 4]


def test_of_two_starts_the_earlier_is_the_arrival():
    log = pd.DataFrame({"Start time": [0, 1], "Answer time": [0, 4], "End time": [4, 5]})
    imported = polopt.import_file(log)
    assert warns(imported, "'Start time' was taken as the arrival")
    assert imported.total["wait"] == 1.5


def test_a_column_that_may_give_the_classes_is_pointed_out():
    log = pd.DataFrame({"arrival": [0, 5, 7], "service": 1, "colour": ["red", "blue", "red"]})
    assert warns(polopt.import_file(log, servers=1), '--columns "queue=colour"')
    assert not warns(polopt.import_file(log, servers=1, columns="queue=none"), "colour")


def test_a_log_past_the_stated_size_is_refused_unread(write):
    path = write("arrival,service\n" + "?\n" * (logs.MOST_ROWS + 2000), "long.csv")
    with pytest.raises(polopt.ModelError, match="at most 2,000,000 rows"):
        polopt.import_file(path)


def test_a_model_file_names_its_log_and_its_timetable(write):
    write("When,Took (s)\n2024-03-01 09:00:00,120\n2024-03-01 09:01:00,60", "calls.csv")
    write("from,staff\n2024-03-01 09:03:00,1\n2024-03-01 09:04:00,2", "rota.csv")
    log = '{ file = "calls.csv", columns = "service=2" }'
    text = f'kind = "priority"\ntime_unit = "min"\nlog = {log}\nservers = "rota.csv"\n[[queue]]'
    assert polopt.evaluate(polopt.load(write(text))).wait.tolist() == [3]


def test_from_records_to_a_study_that_stands_alone_and_refuses_a_changed_log(
    polopt_command, write, tmp_path
):
    queues = '[[queue]]\nname = "=a"\nrate = 0.4\nservice = 1\n[[queue]]\nrate = 0.8\nservice = 0.5'
    write(f'kind = "priority"\n{queues}', "steady.toml")
    run = polopt_command("simulate", "steady.toml", "--customers", 2000, "--records", "made.csv")
    assert run.status == 0
    run = polopt_command("import", "made.csv", "-o", "model.toml")
    assert "the strict order =a > q2" in run.out
    assert max(map(len, run.out.splitlines())) <= 100
    assert re.search("wait modelled +[\u2581-\u2588]{30}", run.out)
    advice = polopt_command("optimize", "model.toml", "--out", "study", "--json").json
    assert (advice["design"]["order"], advice["fit"]["edited"]) == (["q2", "=a"], False)
    assert "How the model fits the log" in (tmp_path / "study/report.html").read_text()
    assert polopt_command("optimize", "model.toml", "--out", "study").status == 0

    (log,) = tmp_path.glob("log-*.csv")
    log.write_text("\n".join(log.read_text().splitlines()[:-1]))
    run = polopt_command("optimize", "model.toml", "--out", "study")
    assert run.status == 2
    assert "key 'log' has changed" in run.err
    moved = shutil.move(tmp_path / "study", tmp_path / "far/away")
    waits = [row["wait"] for row in json.loads((moved / "result.json").read_text())["queues"]]
    assert np.allclose(polopt.evaluate(polopt.load(moved / "best.toml")).wait, waits)


def test_no_time_is_offered_as_the_classes_and_no_day_is_said_to_follow_an_arrival():
    log = pd.DataFrame(
        {
            "date": ["2021-01-04", "2021-01-05", "2021-01-06"],
            "call_started": ["8:00:00 AM", "8:02:00 AM", "8:00:00 AM"],
            "call_answered": ["8:00:00 AM", "8:03:00 AM", "8:00:00 AM"],
            "call_ended": ["8:03:00 AM", "8:07:00 AM", "8:05:00 AM"],
            "wait_length": [0, 60, 0],
        }
    )
    imported = polopt.import_file(log, servers=1)
    assert warns(imported, "since it comes before 'call_answered'")
    assert not warns(imported, "gives the classes")
    assert imported.model.log.arrival[-1] - imported.model.log.arrival[0] == 2 * 86_400
    assert imported.total["wait_measured"] == 20
