"""What opens a verdict, and when measurements support advice."""

import pytest
from helpers import classes

import polopt
from polopt.system.fit import Fault, Match, with_fit

CLOSE = Match(name="rotation", measured=10, modelled=10.2)
FAR = Match(name="load", measured=0.5, modelled=0.25, unit="%")
LOOSE = Fault(clause="the cable is loose")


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
    advice = advice_after_import([CLOSE], faults=[LOOSE], notes=["It is blue."])
    assert advice.verdict.startswith("The cable is loose. Use 2 servers")
    assert advice.supported
    assert advice.to_dict()["notes"] == ["It is blue."]
    assert "It is blue." in str(advice)
    assert "It is blue." not in advice.warnings


def test_what_the_model_lacks_is_saved_with_it_and_told_by_every_answer(tmp_path):
    advice = advice_after_import([CLOSE], faults=[LOOSE], misfits=["jobs are wide"])
    lead = "The cable is loose; the trace does not support this advice: jobs are wide"
    assert first_sentence(advice) == lead
    polopt.save(advice.original, tmp_path / "model.toml")
    model = polopt.load(tmp_path / "model.toml")
    assert "Jobs are wide." in polopt.evaluate(model).warnings
    assert polopt.optimize(model, confirm=False).supported is False


@pytest.mark.parametrize(("cap", "is_close"), [(1.0, True), (2.0, False)])
def test_a_close_call_is_called_one_in_the_first_sentence(cap, is_close):
    # The cap on its servers makes it an M/M/1 queue, whose wait is 1, which only a run can tell.
    queue = {"rate": 0.5, "max_servers": 1, "max_wait": cap}
    model = classes({"rate": 0.01}, queue, servers=9, goal={"vary": "order"})
    advice = polopt.optimize(model, customers=20_000)
    assert ("close call whether max_wait holds at 'q2'" in first_sentence(advice)) == is_close
    assert advice.is_assured != is_close
    assert advice.supported is None


def test_a_bound_that_ignores_a_cap_is_not_given_as_a_wait_that_can_happen():
    timer = {"period": 10, "service_scv": 0}
    urgent = timer | {"deadline": 0.5, "max_late": 0}
    rival = timer | {"service": 3, "batch": 3, "max_servers": 1}
    model = classes(urgent, rival, servers=2, goal={"vary": "order"})
    advice = polopt.optimize(model, customers=2_000)
    assert advice.after.columns["wait_max"][0] == 0
    assert "no proof covers caps on servers" in advice.verdict
    assert "can wait" not in str(advice)
