"""A finished search is printed, and its folder stays whole, whatever cannot be written."""

import errno
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import COMMAND, ring

import polopt
from polopt.cli.running import interruptible
from polopt.runtime.workers import Workers

MODEL = ring(*({"rate": rate, "limit": 1, "switchover": 0.2} for rate in (0.4, 0.1)))
WORDS = ("optimize", "model.toml", "--customers", 2000, "--out", "out")


@pytest.fixture(autouse=True)
def _plain_report(monkeypatch):
    """Drawing the real one takes longer than these searches."""
    monkeypatch.setattr("polopt.api.report.report_html", lambda advice: advice.verdict)


def results(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "study.log"}


def lock(monkeypatch, name):
    """As on Windows, where a file that is open in Excel cannot be replaced."""
    replace = os.replace

    def unless_open(source, target):
        if Path(target).name == name:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_open)


def fill_disk(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)


@pytest.mark.parametrize("trouble", ["trials.csv", "result.json", "full disk"])
def test_the_advice_is_printed_and_the_folder_kept(polopt_command, tmp_path, monkeypatch, trouble):
    polopt.save(MODEL, "model.toml")
    polopt_command(*WORDS, "--trials", 2)
    before = results(tmp_path / "out")
    with monkeypatch.context() as patch:
        fill_disk(patch) if trouble == "full disk" else lock(patch, trouble)
        run = polopt_command(*WORDS, "--trials", 8, "--json")
    assert run.status == 2
    assert run.json["design"]["limits"]["q1"] > 1
    assert len(run.err.splitlines()) == 1
    assert ("No space" if trouble == "full disk" else trouble) in run.err
    assert results(tmp_path / "out") == before
    assert polopt_command(*WORDS, "--trials", 8, "--json").json == run.json
    assert results(tmp_path / "out")["trials.csv"] != before["trials.csv"]


def test_from_python_the_error_holds_the_advice(tmp_path, monkeypatch):
    lock(monkeypatch, "report.html")
    with pytest.raises(polopt.ModelError, match=r"report\.html") as caught:
        polopt.optimize(MODEL, 4, customers=2000, out=tmp_path)
    assert caught.value.advice.changes
    assert results(tmp_path).keys() <= {".lock"}


def test_a_sheet_or_a_sweep_that_is_open_costs_no_answer(polopt_command, write, monkeypatch):
    polopt.save(MODEL, "model.toml")
    sheet = write("mine", "a.csv")
    lock(monkeypatch, "a.csv")
    run = polopt_command(*WORDS, "--trials", 2, "--sheet", "a.csv", "--json")
    assert (run.status, run.json["feasible"]) == (2, True)
    assert "open in Excel" in run.err
    run = polopt_command("sweep", "model.toml", "--vary", "limit=2,3", "-o", "a.csv")
    assert (run.status, len(run.out.splitlines())) == (2, 5)
    assert [path.read_text() for path in sheet.parent.glob("a.csv*")] == ["mine"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_or_closed_output_gives_no_traceback():
    with open("/dev/full", "w") as full:
        run = subprocess.run([*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE)
    assert run.returncode == 1
    assert run.stderr == b"Error: the output cannot be written: No space left on device\n"
    reading, writing = os.pipe()
    os.close(reading)
    run = subprocess.run([*COMMAND, "--version"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (run.returncode, run.stderr) == (1, b"")


def test_no_wait_for_a_job_is_without_a_timeout(monkeypatch):
    """On Windows, Ctrl-C cannot end such a wait."""
    timeouts, wait, caller = [], threading.Condition.wait, threading.current_thread()

    wait_on = threading.Event.wait

    def recorded(condition, timeout=None):
        if threading.current_thread() is caller:
            timeouts.append(timeout)
        return wait(condition, timeout)

    def job(value=7):
        threading.Event().wait(0.05)
        return value

    monkeypatch.setattr(threading.Condition, "wait", recorded)
    # Starting a thread waits too, but only for an instant.
    monkeypatch.setattr(threading.Event, "wait", lambda event, timeout=5: wait_on(event, timeout))
    with ThreadPoolExecutor(1) as pool:
        assert list(Workers(pool).map(job, [1, 2])) == [1, 2]
    assert interruptible(job) == 7
    assert timeouts
    assert None not in timeouts
