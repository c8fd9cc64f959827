"""`save` replaces a model, and nothing else."""

import pytest

import polopt

MODEL = polopt.PrioritySystem(queues=[{"rate": 0.5, "service": 1}])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("bus.txt", "BO_ 1 A: 8 X\n"),
        ("bus.dbc", "BO_ 1 A: 8 X\n"),
        ("trace.log", "(1.000) can0 123#00\n"),
        ("calls.csv", "arrival,end\n1,2\n3,5\n"),
        ("pyproject.toml", '[project]\nname = "mine"\n'),
        ("notes.md", "To do:\n- buy milk\n"),
        ("picture.toml", b"\x89PNG\x00\x00\x01\x02"),
    ],
)
def test_another_file_is_not_written_over(write, name, text):
    path = write(text, name)
    before = path.read_bytes()
    with pytest.raises(polopt.ModelError, match=name):
        polopt.save(MODEL, path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["model.toml", "model.txt", "model", "model.csv", "model.xlsx"])
def test_a_model_is_replaced(tmp_path, name):
    path = tmp_path / name
    path.touch()
    polopt.save(MODEL, path)
    first = path.read_bytes()
    polopt.save(MODEL.scaled(0.5), path)
    assert path.read_bytes() != first


def test_a_model_with_a_mistake_is_replaced(write):
    path = write("[[queue]]\nrate = fast\n", "model.toml")
    polopt.save(MODEL, path)
    assert polopt.load(path) == MODEL
