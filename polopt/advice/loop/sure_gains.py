"""The steps that need no search, such as lowering Max_Master. A proposer starts after them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE, RUNS, TIME
from polopt.advice.scoring.evidence import compare, gather, plans_for
from polopt.advice.scoring.score import Scorer
from polopt.system.model import Model


class SureGain(NamedTuple):
    """A step that needs no search, and the model after it and all the steps before it."""

    label: str
    model: Model


def _best_model(scorer: Scorer, options: Options, models: Sequence[Model]) -> int:
    """Return the index of the model that brief runs rank best, if it gains enough on the first."""
    if len(models) == 1:
        return 0
    if len(scorer.objectives) == 2:
        scorer = scorer.holding(None)
    systems = [model.to_arrays() for model in models]
    seconds = (options.time_limit or math.inf) * TIME.sure_gains / len(models)
    plans = plans_for(systems, scorer, options.seed, RUNS.brief, seconds=seconds)
    evidence = [gather(system, scorer, plans, options.workers, None) for system in systems]
    best = min(range(len(models)), key=lambda index: evidence[index].score.rank)
    if not evidence[0].score.feasible:
        return best
    gain = compare(evidence[0], evidence[best], scorer)
    if gain.significant and gain.gain > CHANGE.beyond_noise * abs(gain.before):
        return best
    return 0


def sure_gains_of(model: Model, scorer: Scorer, options: Options) -> list[SureGain]:
    """Return the steps that the model offers, in turn. Brief runs settle any choice among them."""
    steps = model.sure_gains(partial(_best_model, scorer, options))
    return [SureGain(label, changed) for label, changed in steps]
