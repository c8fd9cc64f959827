"""What the loop guarantees to any proposer, shown with one that picks from a list.

A design is a tuple of service times, one for each class. With Poisson arrivals, exponential
services and one server, Cobham's formula gives every design's true waits.
"""

from dataclasses import dataclass

import optuna
import pytest
from helpers import assert_within_interval, classes, warns

import polopt
from polopt.advice.loop.confirm import Confirmation
from polopt.advice.loop.proposer import Effort, Proposer
from polopt.advice.loop.race import Race
from polopt.advice.loop.report import Report
from polopt.advice.loop.run import Loop
from polopt.advice.loop.sure_gains import SureGain
from polopt.advice.options import Options
from polopt.advice.scoring.evidence import plans_for
from polopt.advice.scoring.predictors import ByMethod
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.runtime.workers import Workers

RATE = 0.25
PRESENT = (1.0, 1.0)
FASTER = (0.5, 1.0)
SCORER = Scorer(("mean_wait",))
FORMULA = ByMethod((1.0,), seconds=1e-3)


def true_waits(design):
    first, second = design
    residual = RATE * (first**2 + second**2)
    free_of_first = 1 - RATE * first
    return [residual / free_of_first, residual / free_of_first / (free_of_first - RATE * second)]


def model_of(design, **keys_of_second):
    first, second = design
    return classes(
        {"rate": RATE, "service": first, "service_scv": 1},
        {"rate": RATE, "service": second, "service_scv": 1, **keys_of_second},
    )


@dataclass(frozen=True)
class Misjudging(ByMethod):
    """The formula, with the second class's wait multiplied by a factor."""

    factor: float = 1.0

    def predict(self, start, systems):
        return [
            (figures.with_waits(figures.wait * [1, self.factor]),)
            for (figures,) in super().predict(start, systems)
        ]


class ListProposer(Proposer):
    """Proposes its designs in the order given. It has only the methods that it must have."""

    def __init__(self, designs, predictor=FORMULA, present=PRESENT, **keys_of_second):
        self.designs = designs
        self.present = present
        self.keys = keys_of_second
        self.searches = 0
        self.surrogate = Surrogate(self.system, SCORER, predictor, Workers())

    def system(self, design):
        return self.model(design).to_arrays()

    def propose(self):
        self.searches += 1

    def proposals(self):
        return list(self.designs) if self.searches else [self.present]

    def model(self, design):
        return model_of(design, **self.keys)

    def effort(self, design):
        return Effort(changes=sum(new != now for new, now in zip(design, PRESENT, strict=True)))


class ExactProposer(ListProposer):
    def is_exact(self, system):
        return True


class Reconsidering(ListProposer):
    """Proposes one design, and offers the others only when it is asked again."""

    def proposals(self):
        return super().proposals()[:1]

    def improve(self, guide, start, stop_at):
        return sorted(self.designs, key=lambda design: guide.score(design).rank)


def options(progress=None, **keys):
    return Options(optuna.create_study(), Workers(progress=progress), customers=200_000, **keys)


def loop_of(proposer, reporter=None, **keys):
    return Loop(proposer.model(PRESENT), proposer, options(**keys), reporter)


def services(advice):
    return tuple(queue.service for queue in advice.model.queues)


def race_of(*designs, plans=()):
    race = Race(ListProposer(designs), plans)
    for design in designs:
        race.enter(design)
    return race


def plans():
    return plans_for([model_of(PRESENT).to_arrays()], SCORER, 1, 1.0, customers=200_000)


def confirmed(proposer, **keys):
    proposer.propose()
    confirmation = Confirmation(proposer, proposer.system(PRESENT), options(**keys))
    confirmation.run(proposer.proposals())
    return confirmation.race


def test_a_proposer_needs_four_methods():
    assert Proposer.__abstractmethods__ == {"propose", "proposals", "model", "effort"}


@pytest.mark.parametrize(
    ("both_changed", "is_worth_it"), [((0.5, 0.9995), False), ((0.5, 0.99), True)]
)
def test_a_further_change_is_chosen_only_if_it_gains_enough(both_changed, is_worth_it):
    gain = sum(true_waits(FASTER)) / sum(true_waits(both_changed)) - 1
    race = race_of(PRESENT, FASTER, both_changed)
    assert race.leader == both_changed
    assert race.behind(FASTER) == pytest.approx(gain)
    assert race.choose() == (both_changed if is_worth_it else FASTER)


def test_of_designs_that_ask_as_much_the_best_is_chosen():
    assert race_of(PRESENT, (0.5001, 1.0), FASTER).choose() == FASTER


def test_a_race_is_run_on_common_random_numbers():
    """A gain of 2% is lost in either design's own interval, and clear in that of the difference."""
    slightly_faster = (0.99, 0.99)
    race = race_of(PRESENT, slightly_faster, plans=plans())
    run = race.evidence[PRESENT].runs[0]
    assert_within_interval(run, true_waits(PRESENT))
    gain = sum(true_waits(PRESENT)) / sum(true_waits(slightly_faster)) - 1
    noise = race.noise(PRESENT, slightly_faster)
    assert noise < (run.columns["wait_ci"] / run.wait).min() / 5
    assert race.behind(PRESENT) == pytest.approx(gain, abs=2 * noise)


def test_screening_drops_a_clear_loser_and_keeps_a_winner():
    slower = (1.5, 1.0)
    race = race_of(PRESENT, plans=plans())
    race.enter(slower, screen=True)
    race.enter(FASTER, screen=True)
    assert slower in race
    assert race.ranked() == [FASTER, PRESENT]


def test_exact_figures_are_raced_without_a_run():
    race = confirmed(ExactProposer([FASTER]))
    assert race.ranked() == [FASTER, PRESENT]
    assert not any(evidence.runs for evidence in race.evidence.values())


@pytest.mark.parametrize("run_lengths", [(1.0,), (0.5, 1.0)])
def test_a_surrogate_that_hides_a_broken_cap_is_corrected_and_asked_again(run_lengths):
    """By the surrogate the first proposal meets the cap. In truth only the other one does."""
    favourite, safe = (0.9, 0.9), (0.1, 1.25)
    cap = 0.8
    assert true_waits(safe)[1] < 0.8 * cap < cap < 0.9 * true_waits(favourite)[1]
    proposer = Reconsidering([favourite, safe], Misjudging((1.0,), 1e-3, factor=0.5), max_wait=cap)
    proposer.run_lengths = run_lengths
    assert proposer.surrogate.score(favourite).feasible
    race = confirmed(proposer)
    assert race.choose() == safe
    assert race.score(safe).feasible


@pytest.mark.parametrize("keys", [{}, {"confirm": False}, {"time_limit": 1e-9}])
def test_the_present_design_competes_though_nobody_proposes_it(keys):
    advice = loop_of(ListProposer([(1.5, 1.0)]), **keys).advice()
    assert advice.changes == ()
    assert advice.verdict.startswith("Keep the present settings")


def test_a_present_design_that_the_goal_rules_out_is_only_compared_with():
    advice = loop_of(ListProposer([(1.5, 1.0)], present=None)).advice()
    assert services(advice) == (1.5, 1.0)
    assert advice.gain.gain < 0


def test_the_advice_has_the_simulated_figures_and_not_the_surrogates():
    advice = loop_of(ListProposer([FASTER], Misjudging((1.0,), 1e-3, factor=3))).advice()
    assert services(advice) == FASTER
    assert_within_interval(advice.before, true_waits(PRESENT))
    assert_within_interval(advice.after, true_waits(FASTER))
    assert advice.worth_changing


def test_a_cap_that_only_the_surrogate_meets_is_not_called_met():
    cap = 0.7 * true_waits(FASTER)[1]
    flattering = Misjudging((1.0,), 1e-3, factor=0.5)
    advice = loop_of(ListProposer([FASTER], flattering, max_wait=cap)).advice()
    assert [violation.key for violation in advice.violations] == ["max_wait"]


def test_advice_that_no_run_has_checked_says_so():
    advice = loop_of(ListProposer([FASTER]), confirm=False).advice()
    assert advice.simulation is None
    assert warns(advice, "unconfirmed")


@pytest.mark.parametrize("runs_before", [0, 1])
def test_an_interrupt_keeps_the_best_so_far_and_starts_no_search(runs_before):
    def press_ctrl_c(stage, done, total):
        if done > runs_before:
            raise KeyboardInterrupt

    proposer = ListProposer([FASTER, (0.9, 1.0)])
    with pytest.raises(polopt.Interrupted) as caught:
        loop_of(proposer, progress=press_ctrl_c).advice()
    assert services(caught.value.advice) == FASTER
    assert warns(caught.value.advice, "not been confirmed")
    assert proposer.searches == 1


def test_an_interrupt_before_any_proposal_keeps_the_present_design():
    class Stopped(ListProposer):
        def propose(self):
            raise KeyboardInterrupt

    with pytest.raises(polopt.Interrupted) as caught:
        loop_of(Stopped([FASTER])).advice()
    assert caught.value.advice.verdict == "Interrupted before any gain."


def test_a_reporter_gets_evidence_on_the_final_random_numbers():
    other = (0.9, 1.0)

    class WithAlternative(ListProposer):
        def alternatives(self, chosen, stop_at):
            return {"other": other}

    def reporter(outcome):
        evidence = outcome.evidence(outcome.alternatives["other"])
        assert evidence.plans == outcome.evidence(outcome.chosen).plans
        assert_within_interval(evidence.runs[0], true_waits(other))
        return Report(["Mind the gap."], ({"trial": 0},))

    proposer = WithAlternative([FASTER])
    advice = loop_of(proposer, reporter).advice()
    assert warns(advice, "Mind the gap.")
    assert advice.trial_rows == ({"trial": 0},)
    assert proposer.searches == 1


def test_sure_gains_are_measured_from_the_original_and_the_steps_add_up():
    original = model_of((1.2, 1.0))
    sure_gains = [SureGain("oiling", model_of(PRESENT))]
    advice = Loop(original, ListProposer([FASTER]), options(), None, sure_gains).advice()
    assert [step.label for step in advice.steps] == ["oiling", original.SEARCHED]
    assert all(step.gain.gain > 0 for step in advice.steps)
    assert sum(step.gain.gain for step in advice.steps) == pytest.approx(advice.gain.gain)
    assert_within_interval(advice.before, true_waits((1.2, 1.0)))
