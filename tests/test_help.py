"""`help()` teaches: every public name documents its arguments, with an example that runs."""

import doctest
import inspect
import pydoc
import re
import shutil

import pytest
import reference
from helpers import MODELS
from matplotlib import pyplot

import polopt


@pytest.mark.parametrize("name", polopt.__all__)
def test_a_public_name_documents_its_arguments_and_its_example_runs(name, tmp_path, monkeypatch):
    thing = getattr(polopt, name)
    text = inspect.getdoc(thing)
    assert ">>>" in text
    headed = re.findall(r"^\*{0,2}(\w[\w, ]*?)(?: :.*)?\n    \S", text, re.MULTILINE)
    if thing is not polopt.ModelError:
        assert set(inspect.signature(thing).parameters) <= set(", ".join(headed).split(", "))
    shutil.copytree(MODELS, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(thing, name, globs={"polopt": polopt}):
        runner.run(example)
    pyplot.close("all")
    assert (runner.failures, runner.tries > 0) == (0, True)


def test_the_examples_of_a_models_own_methods_run(monkeypatch):
    monkeypatch.chdir(MODELS.parent)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(reference.Model, globs={"polopt": polopt}):
        runner.run(example)
    assert (runner.failures, runner.tries > 0) == (0, True)


@pytest.mark.parametrize("kind", reference.TABLED, ids=lambda kind: kind.__name__)
def test_every_key_is_described_on_its_field_and_has_a_table_in_the_manual(kind):
    assert [name for name, field in kind.model_fields.items() if not field.description] == []
    assert f"<!-- keys of {kind.__name__} -->" in reference.PAGE.read_text(encoding="utf-8")


def test_the_manuals_tables_of_keys_are_up_to_date():
    text = reference.PAGE.read_text(encoding="utf-8")
    assert reference.updated(text) == text, "run: python tests/reference.py"


def test_help_opens_with_the_keys():
    polopt.Queue(rate=1, service=1)  # pydantic signs a class when it is first used
    opening = pydoc.render_doc(polopt.Queue).partition("Method resolution order")[0]
    assert "The most customers served in one visit." in opening
    assert not re.search("pydantic|Annotated|FieldInfo", opening)
