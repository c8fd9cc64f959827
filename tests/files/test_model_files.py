import os
import shutil

import pytest
from helpers import MODELS, ROOT, ring, warns

import polopt

TEXT = """# Kühlhaus
name = "Kühlhaus"

[defaults]
switchover = 0.1   # measured
service_scv = 0.5

[[queue]]
name = "lüfter"   # the fans
count = 2
rate = 0.1
service = 1

# The slow one.
[[queue]]
name = "log"
rate = 0.2
service = 1.5
limit = 1   # as delivered
"""
EVERY_MODEL = [*MODELS.rglob("*.toml"), *(ROOT / "polopt/files/starters").glob("*.toml")]


@pytest.mark.parametrize("path", EVERY_MODEL, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_model_runs_and_survives_saving(path, tmp_path):
    model = polopt.load(path)
    # As it stands, this model's scan overruns its period: that is what its advice mends.
    overloaded = ["router/scan"] if path.stem == "router-scan" else []
    for result in (polopt.evaluate(model), polopt.simulate(model, 20_000)):
        assert result.queues.query("not stable")["name"].tolist() == overloaded
    for copy in (model, type(model)(**model.given())):
        polopt.save(copy, tmp_path / "copy.toml")
        assert polopt.load(tmp_path / "copy.toml") == model
    if not polopt.save(model, tmp_path / "copy.xlsx"):
        assert polopt.evaluate(polopt.load(tmp_path / "copy.xlsx")).wait == pytest.approx(
            polopt.evaluate(model).wait, nan_ok=True
        )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(write, encoding, newline):
    model = polopt.load(write(TEXT.replace("\n", newline).encode(encoding), "saved.toml"))
    assert model == polopt.load(write(TEXT))
    assert warns(polopt.evaluate(model), "Windows-1252") == (encoding == "cp1252")


def test_a_tuned_file_keeps_its_comments(write, tmp_path):
    tuned = (
        polopt.load(write(TEXT))
        .replace_queues({"lüfter-2": {"limit": 3}, "log": {"limit": 7}})
        .replace(order=["log", "lüfter-2", "lüfter-1"])
    )
    polopt.save(tuned, tmp_path / "best.toml")
    text = (tmp_path / "best.toml").read_text(encoding="utf-8")
    assert polopt.load(tmp_path / "best.toml") == tuned
    for comment in ("# Kühlhaus", "# measured", "# the fans", "# The slow one.", "# as delivered"):
        assert comment in text


def test_a_saved_model_holds_the_samples_that_it_named(write, tmp_path):
    samples = write("ms\n1\n1\n2.5\n", "times.csv")
    model = polopt.load(write(TEXT.replace("service = 1.5", 'service = "times.csv"')))
    assert model.queues[2].service_time.mean == 1.5
    polopt.save(model, tmp_path / "best.toml")
    samples.unlink()
    assert polopt.load(tmp_path / "best.toml") == model


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("# only a comment", "empty"),
        ("name = 'x'", "no queues"),
        ("format = 2\nnovelty = 1", "newer"),
        ("format = true\n" + TEXT, "'format'"),
        ("kind = 'poling'", "did you mean 'polling'"),
        ("nmae = 'x'\n" + TEXT, "did you mean 'name'"),
        ("max_rotation = 3\n" + TEXT, r"under \[optimize\]"),
        (TEXT.replace("switchover", "swichover"), r"\[defaults\].*did you mean 'switchover'"),
        (TEXT.replace("rate = 0.2", "rate = nan"), "queue 'log': key 'rate'"),
        (TEXT.replace("rate = 0.2", "rate = 0,2"), "decimals with a point"),
        (TEXT.replace("1.5", "'nowhere.csv'"), "queue 'log': key 'service'.*cannot be read"),
        (TEXT + "[optimize]\nobjectve = 'loss'", r"\[optimize\].*did you mean 'objective'"),
        ("[queue]\nrate = 1\nservice = 1", "must be a list"),
        ("queue = [1]", "table of keys"),
        ("\x00\x01\x02\x03\x00\x00\x00\x00x", "not a text file"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(write, text, words):
    with pytest.raises(polopt.ModelError, match=f"model.toml: .*{words}"):
        polopt.load(write(text))


def test_a_failed_write_leaves_the_old_file(write, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = write(TEXT)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(polopt.ModelError, match="No space"):
        polopt.save(ring({"rate": 0.1}), path)
    assert (path.read_text(encoding="utf-8"), list(tmp_path.iterdir())) == (TEXT, [path])


def test_a_format_1_model_and_study_folder_still_open(tmp_path):
    shutil.copytree(ROOT / "tests/files/format-1", tmp_path, dirs_exist_ok=True)
    model, best = (polopt.load(tmp_path / name) for name in ("model.toml", "study/best.toml"))
    journal = (tmp_path / "study/study.log").read_bytes()
    advice = polopt.optimize(model, 20, customers=50_000, out=tmp_path / "study")
    assert model.names == best.names == ("a", "b-1", "b-2")
    assert len(advice.trials) == 20
    assert (tmp_path / "study/study.log").read_bytes().removeprefix(journal).count(b"\n") == 8


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("baud = 38,400", "write 38400, with nothing between the thousands$"),
        ("baud = 115 200", "write 115200"),
        ("max_rotation = 1,250", "write 1250, .* or 1.250"),
        ("baud = 38.4k", "needs quotes"),
    ],
)
def test_a_number_that_is_not_toml_gets_its_own_hint(write, line, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.load(write(f'kind = "mstp"\n{line}\n[[station]]\naddress = 0'))


def test_a_value_may_state_its_unit(write):
    text = 'kind = "mstp"\nbaud = "38.4k"\n[[station]]\naddress = 0\ncount = 2\n'
    text += 'reply_delay = "0.02 s"\nrequests_per_s = "30/min"\n[optimize]\nmax_rotation = "2 s"'
    bus = polopt.load(write(text))
    assert (bus.baud, bus.goal.max_rotation) == (38400, 2000)
    assert (bus.stations[0].reply_delay, bus.stations[0].requests_per_s) == (20, 0.5)
    with pytest.raises(polopt.ModelError, match=r"queue 'q1': key 'service'.*set time_unit"):
        polopt.load(write('[[queue]]\nrate = 1\nservice = "5 ms"'))


@pytest.mark.parametrize(
    ("defaults", "own", "expected"),
    [
        ("period = 9\nphase = 1\njitter = 2", "rate = 0.1", {"rate": 0.1}),
        ("period = 9\nphase = 1", "interarrival = 5", {"interarrival": 5}),
        ("period = 9\nphase = 1", "period = 5", {"period": 5, "phase": 1}),
        ("rate = 0.1\narrival_scv = 2\njitter = 1", "period = 5", {"period": 5, "jitter": 1}),
        ("rate = 0.1\njitter = 1\nthink = 3", "", {"rate": 0.1}),
        ("think = 3", "window = 2", {"window": 2, "think": 3}),
    ],
)
def test_a_queues_own_source_displaces_the_defaults_for_another(write, defaults, own, expected):
    model = polopt.load(write(f"[defaults]\nservice = 1\n{defaults}\n[[queue]]\n{own}"))
    assert model.queues[0].given() == {"name": "q1", "service": 1, **expected}
