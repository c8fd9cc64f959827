"""A warning means that the answer may be wrong. Notes and next steps are kept apart from those."""

import json
import pickle

import pytest
from helpers import MODELS, asks, classes, notes, warns

import polopt
from polopt.runtime.remarks import Note, Step, beyond, doubt, sorted_remarks
from polopt.system.fit import Fault, with_fit

EXAMPLES = sorted(path.stem for path in MODELS.glob("*.toml"))
# The examples whose advice has most to say. A search for each of the others would be slow.
WORDIEST = {"office-trunk", "router-scan", "body-can", "buffer-budget", "call-centre", "triage"}


def flat(answer):
    return " ".join(str(answer).split())


def test_warnings_with_one_cause_are_joined_and_none_is_lost_or_repeated():
    short = doubt("run", "It is short.")
    remarks = [short, Step("Go."), "Alone.", Note("Fine."), doubt("run", "It is noisy."), short]
    first = sorted_remarks(remarks)
    assert first == (("It is short. It is noisy.", "Alone."), ("Fine.",), ("Go.",))
    # A worker process sends its results back by pickle, and they may still be added to.
    later = [*pickle.loads(pickle.dumps(first.warnings)), doubt("run", "It is cut.")]
    assert sorted_remarks(later).warnings == ("It is short. It is noisy. It is cut.", "Alone.")
    assert beyond("Use 5, but it is short.", first.warnings) == ("It is noisy.", "Alone.")


@pytest.mark.parametrize("name", EXAMPLES)
def test_no_example_has_more_than_three_warnings(name):
    model = polopt.load(MODELS / f"{name}.toml")
    answers = [polopt.evaluate(model), polopt.simulate(model, 5000)]
    if name in WORDIEST:
        answers.append(polopt.optimize(model, trials=1, confirm=False))
    for answer in answers:
        assert len(answer.to_dict()["warnings"]) <= 3
        assert str(answer).count("Warning:") <= 3


def test_a_trunks_steps_are_numbered_in_their_order_and_are_no_warnings():
    advice = polopt.optimize(polopt.load(MODELS / "real-trunk.toml"), 2, customers=20_000)
    steps = json.loads(json.dumps(advice.to_dict()))["next_steps"]
    assert [step.split()[0] for step in steps] == ["Before", "Set", "After"]
    assert f"What to do next 1. {steps[0]} 2. {steps[1]} 3. {steps[2]}" in flat(advice)
    assert "<ol><li>Before you renumber" in advice._repr_html_()
    assert notes(advice, "will not get the token")
    assert not warns(advice, "Max_Master")


def test_what_every_proof_assumes_is_a_note_and_what_this_one_omits_is_a_warning():
    bus = polopt.load(MODELS / "body-can.toml")
    advice = polopt.optimize(bus)
    assert asks(advice, "receiver's filter")
    for answer in (polopt.evaluate(bus), advice):
        assert notes(answer, "The proof assumes")
        assert "The proof assumes" in flat(answer)
        assert [warning.split(" (")[0] for warning in answer.warnings] == [
            "No period is given for 1 message"
        ]


def test_an_imported_models_doubts_are_one_warning_without_what_the_verdict_has_said():
    doubts = [f"Class {number} is far out." for number in range(5)]
    model = with_fit(
        classes({"rate": 0.5}, {"rate": 0.2}),
        "log",
        [],
        doubts,
        faults=[Fault(clause="a cable is loose")],
        misfits=["jobs are wide"],
        notes=["It is \x1b[34mblue."],
    )
    advice = polopt.optimize(model, confirm=False)
    for answer in (polopt.evaluate(model), advice):
        assert " ".join(["Jobs are wide.", *doubts]) in answer.warnings
        assert warns(answer, "A cable is loose.")
        assert notes(answer, "blue")
        assert "\x1b" not in str(answer) + answer._repr_html_()
    assert flat(advice).lower().count("jobs are wide") == 1
    assert f"Warning: {' '.join(doubts)}" in flat(advice)
