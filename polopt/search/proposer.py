"""Propose discrete designs: explore within the bounds, and look beyond any that bind."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

from polopt.advice.advice import TrialRow
from polopt.advice.loop.front import bound_between
from polopt.advice.loop.proposer import Effort, Proposer
from polopt.advice.opportunities import best_model
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE, RUNS, TIME
from polopt.advice.policy import PolicyFindings
from polopt.advice.scoring import evaluation
from polopt.advice.scoring.evidence import Evidence, compare
from polopt.advice.scoring.figures import is_covered
from polopt.advice.scoring.predictors import ByMethod, ByRuns, Predictor
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.arrays.system import System
from polopt.runtime.compiling import compiling_beside
from polopt.runtime.errors import ModelError, listed
from polopt.search.descent import Descent
from polopt.search.exploration import Exploration
from polopt.search.parameters import SEARCH
from polopt.search.simplicity import Simplifier, effort_of
from polopt.search.spaces.groups import GroupSpace
from polopt.search.spaces.ring import RingSpace
from polopt.search.spaces.space import KEEP, Bound, Candidate, Reach, Space
from polopt.simulation.runs import FEWEST_GROUPS, Plan
from polopt.simulation.simulate import short_run
from polopt.system.model import Model
from polopt.system.polling import RingModel
from polopt.system.priority import PrioritySystem

_MOST_WIDENINGS = 3


class SearchProposer(Proposer[Candidate]):
    """For rings, and for the groups, levels and timers of priority classes."""

    def __init__(self, model: Model, scorer: Scorer, options: Options) -> None:
        self.sure_gains = model.sure_gains(partial(best_model, scorer, options))
        self.remarks = []
        self._base = self.sure_gains[-1][1] if self.sure_gains else model
        self._scorer = scorer
        self._options = options
        self._polished = False
        space = self._space_for(Reach())
        self._size = max(len(space.names) / 16, 1) ** 0.5  # many queues need longer runs
        self.run_lengths = (0.75 * self._size, 4 * self._size)
        sizes = space.system(space.seeds[0]).sizes()
        for name, setting in (("rotation", "a limit or a hold time"), ("total_buffer", "a buffer")):
            if name in scorer.objectives and sizes[name] == math.inf:
                raise ModelError(
                    f"[optimize]: key 'objective': {name} needs {setting} at every queue, given "
                    "or varied"
                )
        self._adopt(space, Surrogate(space.system, scorer, self._predictor(space), options.workers))
        self._exploration = Exploration(space, self.surrogate, options)
        self._found: list[Candidate] = []

    def _scorer_for(self, reach: Reach) -> Scorer:
        """With a budget doubled, if that is what is lifted."""
        if cap := getattr(self._scorer, reach.lifted, None):
            return replace(self._scorer, **{reach.lifted: 2 * cap})
        return self._scorer

    def _space_for(self, reach: Reach) -> Space:
        if isinstance(self._base, RingModel):
            stop_at = self._options.stop_at(TIME.proposing / 2)
            return RingSpace(self._base, self._scorer_for(reach), reach, stop_at)
        assert isinstance(self._base, PrioritySystem)
        return GroupSpace(self._base, reach)

    def _adopt(self, space: Space, surrogate: Surrogate[Candidate]) -> None:
        self._space = space
        self.surrogate = surrogate
        self.present = space.current

    def _short_runs(self, system: System, customers: int, seed: int) -> ByRuns:
        """They are shorter if the user asks for short final runs."""
        asked = (self._options.customers or math.inf) / (20 * SEARCH.customers)
        return ByRuns.like(system, self._scorer.loads, customers * min(self._size, asked), seed)

    def _predictor(self, space: Space) -> Predictor:
        typical = [space.system(design) for design in (space.seeds[0], space.seeds[-1])]
        needs_runs = any(row.ranked_by == "runs" for row in space.decisions)
        if all(map(is_covered, typical)) and not (needs_runs or self._scorer.reads == "spread"):
            return ByMethod.like(typical[0], self._scorer)
        # The runs' length is a time, so it is set by the seed that is busiest but stable.
        busiest = max(
            map(space.system, space.seeds) if "period" in space.by_column else typical[:1],
            key=lambda each: each.loads.sum() * (each.loads.sum() < each.servers),
        )
        return self._short_runs(busiest, SEARCH.customers, self._options.seed)

    def _remarks_on_the_search(self) -> list[str]:
        space = self._space
        if not (space.variables or space.varies_order):
            if self._base.goal.vary == ("phases",):
                return ["Phases matter only between timers, and no timer is free to move."]
            remark = "Every setting is pinned or has no effect, so there was nothing to search."
            return [remark] * (not self.sure_gains)
        if self._options.time_limit and not self._exploration.is_done:
            return [f"The time limit ended the search at trial {len(self._exploration.trials)}."]
        if min(len(space.names), len(space.variables)) > SEARCH.many_queues:
            return ["With so many queues the search is cut short; try more trials."]
        return []

    def propose(self) -> None:
        space = self._space
        options = self._options
        stop_at = self._options.stop_at(TIME.proposing)
        # A function is known only by its name, so the study may have been begun with another.
        is_stale = any(map(callable, self._scorer.objectives)) and self._exploration.rescore()
        # The simulator compiles for the kind of system that it runs, however briefly it runs.
        trial_run = partial(
            short_run, space.system(space.seeds[0]), Plan(0, 0, 0, 1, FEWEST_GROUPS)
        )
        needed_later = options.confirm and not self.surrogate.simulates
        with compiling_beside(trial_run if needed_later else None, options.workers.report):
            self._exploration.run(stop_at)
        self._found, remarks = self._exploration.best_designs(), self._remarks_on_the_search()
        if is_stale:
            self._found.insert(0, Descent(space, self.surrogate, stop_at).run(self._found))
            remarks.append(
                "The objective has changed since the study began. Its designs were scored afresh "
                "for this advice, but the Optuna study keeps their old values."
            )
        self.remarks = [*remarks, *self._look_beyond_bounds()]

    def _aimed(self, surrogate: Surrogate[Candidate]) -> Surrogate[Candidate]:
        """Of a front, only the end that spends most can meet a bound."""
        is_front = len(self._scorer.objectives) == 2
        return surrogate.with_scorer(surrogate.scorer.holding(None)) if is_front else surrogate

    def _binding(self) -> tuple[Candidate, dict[Bound, list[str]]]:
        aimed = self._aimed(self.surrogate)
        found = self._found
        best = min(
            found[:1] if aimed is self.surrogate else found, key=lambda d: aimed.score(d).rank
        )
        return best, self._space.binding(best, aimed.score(best))

    def _probe(self, best: Candidate, reach: Reach) -> tuple[float, Space, Candidate]:
        """What a short descent in a wider space gains by leaving this one, and where it ends."""
        narrow = self._space
        space = self._space_for(reach)
        surrogate = self._aimed(self._surrogate_for(space, reach))
        start = space.repair(space.design_from(narrow.values(best), best.order))
        pairs = list(enumerate(zip(narrow.variables, best.choices, strict=True)))
        leaps = [(n, space.variables[n].top) for n, (v, at) in pairs if v.upper and at == v.top]
        doubled = [(n, space.variables[n].choice_for(2 * v.value(at))) for n, (v, at) in pairs]
        starts = [start, *(space.repair(start.after(steps)) for steps in (leaps, doubled))]
        descent = Descent(space, surrogate, self._options.stop_at(TIME.confirming), SEARCH.probe)
        found = descent.run(
            [*starts, *(space.repair(start._replace(order=t)) for t in space.tables())]
        )
        inside = narrow.repair(narrow.design_from(space.values(found), found.order))
        rivals = self._aimed(self.surrogate).scores([best, inside, self.present or best])
        return min(map(surrogate.score(found).gain_on, rivals)), space, found

    def _surrogate_for(self, space: Space, reach: Reach) -> Surrogate[Candidate]:
        predictor = self.surrogate.predictor
        workers = self._options.workers
        return Surrogate(space.system, self._scorer_for(reach), predictor, workers)

    def _beyond(self, last: Candidate, found: Candidate) -> list[Candidate]:
        """The best design in a space just widened. A front also gets some on the way to it."""
        scorer = self._scorer
        stop_at = self._options.stop_at(TIME.proposing)

        def descended(aim: Surrogate[Candidate], *starts: Candidate) -> Candidate:
            return Descent(self._space, aim, stop_at, 2 * SEARCH.probe).run(starts)

        designs = [descended(self._aimed(self.surrogate), found)]
        if len(scorer.objectives) == 2:
            ends = [self.surrogate.score(d).values[scorer.budgeted] for d in (last, designs[0])]
            for share in (0.25, 0.5, 0.75) if math.isfinite(sum(ends)) else ():
                aim = scorer.holding(bound_between(ends[0], ends[1], share))
                designs.append(descended(self.surrogate.with_scorer(aim), last, *designs))
        return designs

    def _look_beyond_bounds(self) -> list[str]:
        """A default gives way while that gains enough. Any other bound is told of."""
        reach = Reach()
        (best, binding) = self._binding()
        while reach.widenings < _MOST_WIDENINGS and any(bound.is_default for bound in binding):
            wider = Reach(reach.widenings + 1)
            narrow = self._space
            gain, space, found = self._probe(best, wider)
            if gain <= CHANGE.worth_telling:
                binding = {bound: names for bound, names in binding.items() if not bound.is_default}
                break
            reach = wider
            kept = [space.design_from(narrow.values(d), d.order) for d in self._found]
            self._adopt(space, self._surrogate_for(space, reach))
            last = space.design_from(narrow.values(best), best.order)
            self._found = [*self._beyond(last, found), *kept]
            best, binding = self._binding()
        remarks = []
        for key in dict.fromkeys(bound.key for bound in binding):
            names = [name for bound in binding if bound.key == key for name in binding[bound]]
            is_caution = key == "max_limit" and names and set(names) <= {*self._base.risky_rises()}
            if is_caution and self.surrogate.score(best).feasible:
                continue  # a higher limit is shown as a further change, with its risk
            gain = self._probe(best, replace(reach, lifted=key))[0]
            if gain > CHANGE.worth_telling:
                effect = f"gain about {gain / (1 + gain):.0%} more"
                if gain == math.inf or not self.surrogate.score(best).feasible:
                    effect = (
                        "meet every constraint"
                        if gain == math.inf
                        else "come nearer to meeting the constraints"
                    )
                place = f" at {listed(names)}" if names else ""
                verb = "doubling" if hasattr(self._scorer, key) else "lifting"
                remarks.append(
                    f"The bound {key} holds the advice back{place}: {verb} it would {effect}."
                )
        return remarks

    def proposals(self) -> list[Candidate]:
        return self._found or self._exploration.best_designs()

    def improve(
        self, guide: Surrogate[Candidate], start: Candidate, stop_at: float
    ) -> list[Candidate]:
        from_afar = not (self._polished if guide.simulates else len(self._space.names) > RUNS.large)
        seconds = SEARCH.first_polish if guide.simulates and from_afar else 0.0
        self._polished |= guide.simulates
        descent = Descent(self._space, guide, stop_at, seconds)
        descent.run([start], from_afar=from_afar)
        return descent.allowance.ranked(list(descent.allowance.tried))

    def simpler(
        self, guide: Surrogate[Candidate], design: Candidate, stop_at: float
    ) -> list[Candidate]:
        return Simplifier(self._space, guide, design, stop_at).candidates()

    def raised_less(
        self,
        guide: Surrogate[Candidate],
        design: Candidate,
        queues: Collection[str],
        most: float,
        stop_at: float,
    ) -> Candidate:
        return Simplifier(self._space, guide, design, stop_at).raised_less(queues, most)

    def effort(self, design: Candidate) -> Effort:
        return effort_of(self._space, design)

    def model(self, design: Candidate) -> Model:
        return self._space.model(design)

    def is_exact(self, system: System) -> bool:
        by_formula = all(row.ranked_by == "formula" for row in self._space.decisions)
        return (
            by_formula
            and not self.surrogate.simulates
            and evaluation.evaluate(system).quality == "exact"
        )

    def _formula_fails(
        self, favourite: Candidate, seen: dict[Candidate, Evidence], leader: Candidate
    ) -> bool:
        """It is known to fail under rotation timers, where it misses how stations take turns."""
        if "rotation timers" in seen[leader].system.features():
            return True
        if len(self._space.names) > RUNS.large:  # short runs could not try even one step of each
            return False
        lost = compare(seen[favourite], seen[leader], self._scorer)
        won = seen[leader].score.value
        if seen[favourite].score.feasible and lost.gain - lost.gain_ci > SEARCH.misranked * abs(
            won
        ):
            return True
        error = abs(self.surrogate.score(leader).value - won)
        return "loss" not in self._scorer.objectives and error > SEARCH.misjudged * won

    def better_predictor(
        self, favourite: Candidate, seen: dict[Candidate, Evidence]
    ) -> Predictor | None:
        leader = min(seen, key=lambda design: seen[design].score.rank)
        if self.surrogate.simulates or self._formula_fails(favourite, seen, leader):
            return self._short_runs(
                seen[leader].system, 5 * SEARCH.customers, self._options.seed + 1
            )
        return None

    def findings(
        self,
        chosen: Candidate,
        evidence: Callable[[Candidate], Evidence],
        now: tuple[Model, Evidence],
    ) -> tuple[PolicyFindings | None, list[str]]:
        pairs = zip(self._space.variables, chosen.choices, strict=True)
        remark = (
            "The present settings lie outside the bounds given for the search. They are kept, "
            "since nothing within those bounds does measurably better."
        )
        return None, [remark] * any(choice == KEEP and not each.may_stay for each, choice in pairs)

    def trial_rows(self) -> tuple[TrialRow, ...]:
        return self._exploration.rows()
