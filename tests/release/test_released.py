"""What was released keeps working: additions pass these tests, and removals fail them."""

import json
import shutil
from pathlib import Path

import pytest
import saved_tables
import surface

import polopt
from polopt.api.arguments import remarks_on
from polopt.system.fit import fit_of

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
each_saved_kind = pytest.mark.parametrize(
    ("release", "kind"),
    [
        pytest.param(release, kind, id=f"{release.name} {kind}")
        for release in RELEASES
        for kind in surface.kinds_in(release)
    ],
)


def pinned(release, part):
    return set(json.loads((release / "surface.json").read_text())[part])


@each_release
def test_every_python_name_and_parameter_is_kept(release):
    assert pinned(release, "python") - set(surface.python_names()) == set()


@each_release
def test_every_flag_is_kept(release):
    assert pinned(release, "flags") - set(surface.flags()) == set()


@pytest.mark.parametrize(
    ("release", "name", "words"),
    [
        pytest.param(release, name, words, id=f"{release.name} {name}")
        for release in RELEASES
        for name, words in surface.commands(release)
    ],
)
def test_every_json_key_is_kept(release, name, words):
    assert pinned(release, name) - set(surface.key_paths(surface.run(release, words))) == set()


@each_saved_kind
def test_a_saved_study_opens_and_resumes(release, kind, tmp_path):
    shutil.copytree(release / kind, tmp_path, dirs_exist_ok=True)
    model, study = polopt.load(tmp_path / "model.toml"), tmp_path / "study"
    assert polopt.load(study / "best.toml").names == model.names
    journal = (study / "study.log").read_bytes()
    advice = polopt.optimize(model, 12, customers=30_000, out=study)
    assert (study / "study.log").read_bytes().startswith(journal)
    if kind != "can":  # identifiers are placed by an algorithm that has no trials
        assert len(advice.study.trials) >= (3 if kind == "priority" else 12)
    assert polopt.load(study / "best.toml") == advice.model


@each_saved_kind
@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
def test_a_saved_sheet_opens_whole(release, kind, name):
    sheet, best = (polopt.load(release / kind / each) for each in (name, "study/best.toml"))
    assert (sheet.members, sheet.goal) == (best.members, best.goal)


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("*/replay")), ids=lambda path: path.parent.name
)
def test_a_saved_log_and_its_timetable_replay_as_they_did(folder):
    saved = json.loads((folder / "figures.json").read_text())
    model = polopt.load(folder / "model.toml")
    assert not fit_of(model).edited
    result = polopt.evaluate(model)
    assert result.names == tuple(row["name"] for row in saved)
    assert result.wait == pytest.approx([row["wait"] for row in saved], rel=0.02)
    assert result.loss == pytest.approx([row["loss"] for row in saved], abs=0.005)


def test_tables_that_a_release_read_right_still_are_and_none_is_misread_in_silence(tmp_path):
    records = [(release / "tables.txt").read_text().strip() for release in RELEASES]
    assert {len(record) for record in records} == {saved_tables.COUNT}
    for number, outcomes in enumerate(zip(*records, strict=True)):
        table = saved_tables.saved_table(number)
        try:
            is_right, got = table.read(tmp_path)
        except polopt.ModelError as error:
            assert "1" not in outcomes, (table, str(error))  # noqa: PT017
            continue
        said = " ".join(got.warnings if table.use == "log" else remarks_on(got))
        assert is_right or ("1" not in outcomes and "table.csv" in said), table
