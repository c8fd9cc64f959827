"""Whether a polling table would gain more than the limits that were asked for."""

from __future__ import annotations

import time

from polopt.advice.parameters import CHANGE, RUNS
from polopt.advice.scoring.surrogate import Surrogate
from polopt.search.descent import Descent
from polopt.search.parameters import SEARCH
from polopt.search.spaces.ring import RingSpace
from polopt.search.spaces.space import Candidate, Reach
from polopt.simulation.rare_losses import rare_caps
from polopt.system.model import Alternative, Model
from polopt.system.polling import PollingSystem


def _may_take_a_table(model: PollingSystem) -> bool:
    """Return whether the search set how long visits are, and the user is free to add visits."""
    varied = set(model.decisions())
    has_pinned_place = any("position" in queue.pin for queue in model.queues)
    is_small = 1 < len(model.ordered_names) <= SEARCH.many_queues
    sets_lengths = bool(varied & {"limits", "hold_times"})
    return sets_lengths and "table" not in varied and is_small and not has_pinned_place


def table_alternatives(
    advised: Model, surrogate: Surrogate[Candidate], stop_at: float
) -> list[Alternative]:
    """Return the advised ring under a table, if a brief search on the formula finds one that gains.

    A protocol gets none, since its token sets the order.
    """
    if not isinstance(advised, PollingSystem) or not _may_take_a_table(advised):
        return []
    scorer = surrogate.scorer
    is_a_front = len(scorer.objectives) == 2
    if surrogate.simulates or is_a_front or time.monotonic() > stop_at:
        return []
    if rare_caps(advised.to_arrays()).any():  # the formula alone cannot tell what meets those
        return []

    vary = [name for name in advised.decisions() if name != "order"] + ["table"]
    model = advised.replace(goal=advised.goal.replace(vary=vary))
    space = RingSpace(model, scorer, Reach(widenings=1), stop_at)
    in_tables = Surrogate(space.system, scorer, surrogate.predictor, surrogate.workers)
    # The formula's table is simulated only once, so it leaves room for the formula's error.
    guide = in_tables.with_margin(RUNS.widest_margin)
    present = space.current
    assert present is not None
    starts = [space.inside(present), *space.under_tables(present)]
    best = Descent(space, guide, stop_at, SEARCH.for_a_table).run(starts, from_afar=False)
    gain = in_tables.score(best).gain_on(in_tables.score(present))
    if best.order == present.order or gain <= CHANGE.worth_telling:
        return []
    names = ", ".join(f'"{name}"' for name in vary)
    action = f"Let a polling table set the visits too, with vary = [{names}] under [optimize]"
    return [Alternative(action, space.model(best))]
