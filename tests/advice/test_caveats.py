"""What opens a verdict, and when measurements support advice."""

import pytest
from helpers import classes

import polopt
from polopt.system.fit import Match, with_fit

CLOSE = Match(name="rotation", measured=10, modelled=10.2)
FAR = Match(name="load", measured=0.5, modelled=0.25, unit="%")


def advice_after_import(figures, edit=None, **findings):
    """One server is too few for the cap, and two will do."""
    model = classes({"rate": 0.8, "max_wait": 1}, goal={"vary": "servers"})
    model = with_fit(model, "trace", figures, **findings).replace(**edit or {})
    return polopt.optimize(model, confirm=False)


def first_sentence(advice):
    return advice.verdict.split(". ")[0]


@pytest.mark.parametrize(
    ("figures", "edit", "supported"),
    [([], None, None), ([CLOSE], None, True), ([CLOSE], {"servers": 3}, None)],
)
def test_only_a_measurement_of_this_very_model_supports_it(figures, edit, supported):
    advice = advice_after_import(figures, edit)
    assert advice.to_dict()["supported"] is supported
    assert first_sentence(advice).startswith("Use 2 servers")
    assert " met" in advice.verdict


def test_a_figure_that_is_missed_opens_the_verdict_and_no_cap_is_called_met():
    advice = advice_after_import([CLOSE, FAR])
    assert advice.supported is False
    assert "load is 50%, against 25% in the model" in first_sentence(advice)
    assert "use 2 servers" in advice.verdict
    assert " met" not in advice.verdict
    assert "Warning: The measured" not in str(advice)


def test_a_fault_comes_first_and_leaves_the_advice_supported():
    advice = advice_after_import([CLOSE], faults=["the cable is loose"], notes=["It is blue."])
    assert advice.verdict.startswith("The cable is loose. Use 2 servers")
    assert advice.supported
    assert advice.to_dict()["notes"] == ["It is blue."]
    assert "It is blue." in str(advice)
    assert "It is blue." not in advice.warnings


def test_what_the_model_lacks_is_saved_with_it_and_told_by_every_answer(tmp_path):
    advice = advice_after_import([CLOSE], faults=["a is loose"], misfits=["jobs are wide"])
    lead = "A is loose; the trace does not support this advice: jobs are wide"
    assert first_sentence(advice) == lead
    polopt.save(advice.original, tmp_path / "model.toml")
    model = polopt.load(tmp_path / "model.toml")
    assert "Jobs are wide." in polopt.evaluate(model).warnings
    assert polopt.optimize(model, confirm=False).supported is False
