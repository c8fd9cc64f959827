"""Which surrogate guides the search, once the first simulations show how good its own one is."""

from __future__ import annotations

from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.race import Race
from polopt.advice.parameters import RUNS
from polopt.advice.scoring.evidence import compare
from polopt.advice.scoring.surrogate import D, Surrogate
from polopt.simulation.rare_losses import rare_caps


def _formula_fails(surrogate: Surrogate[D], race: Race[D], favourite: D, winner: D) -> bool:
    """Return whether the race shows that the formula ranks designs badly, or is far out."""
    won = race.evidence[winner]
    if "rotation timers" in won.system.features():  # it misses how stations take turns under these
        return True
    if len(won.system.names) > RUNS.large:  # short runs could not try even one step of each queue
        return False
    if rare_caps(won.system).any():  # short runs would see no loss at all
        return False
    shortfall = compare(race.evidence[favourite], won, surrogate.scorer)
    sure_shortfall = shortfall.gain - shortfall.gain_ci
    if race.score(favourite).feasible and sure_shortfall > RUNS.misranked * abs(won.score.value):
        return True
    # A small loss is seldom known to within a few percent.
    if "loss" in surrogate.scorer.objectives:
        return False
    error = abs(surrogate.score(winner).value - won.score.value)
    return error > RUNS.misjudged * won.score.value


def guide_after(race: Race[D], proposer: Proposer[D], favourite: D) -> Surrogate[D]:
    """Return the surrogate to search on after a first race. `favourite` was proposed first.

    The proposer's finer runs take over from a formula that fails, and from its own shorter runs.
    """
    surrogate = proposer.surrogate
    if proposer.finer_runs is None:
        return surrogate
    winner = race.ranked()[0]
    if not (surrogate.simulates or _formula_fails(surrogate, race, favourite, winner)):
        return surrogate
    predictor = proposer.finer_runs.predictor(race.evidence[winner].system, surrogate.scorer.loads)
    return surrogate.with_predictor(predictor)
