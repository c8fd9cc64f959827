"""Propose discrete designs: explore within the bounds, and look beyond any that bind."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

from polopt.advice.loop.front import bound_between
from polopt.advice.loop.proposer import Effort, ShortRuns
from polopt.advice.loop.restraint import LimitProposer
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE, RUNS, TIME
from polopt.advice.scoring import evaluation
from polopt.advice.scoring.figures import is_covered
from polopt.advice.scoring.predictors import ByMethod, Predictor
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.arrays.system import System
from polopt.runtime.compiling import compiling_beside
from polopt.runtime.errors import ModelError
from polopt.search.descent import Descent
from polopt.search.exploration import Exploration
from polopt.search.parameters import RARE, SEARCH
from polopt.search.rare_buffers import BufferSearch, places_are_scarce, resized
from polopt.search.simplicity import Simplifier, effort_of
from polopt.search.spaces.groups import GroupSpace
from polopt.search.spaces.ring import RingSpace
from polopt.search.spaces.space import Bound, Candidate, Reach, Space
from polopt.search.tables import table_alternatives
from polopt.simulation.rare_losses import rare_caps
from polopt.simulation.runs import FEWEST_GROUPS, Plan
from polopt.simulation.simulate import short_run
from polopt.system.model import Alternative, Model
from polopt.system.polling import RingModel
from polopt.system.priority import PrioritySystem

_MOST_WIDENINGS = 3
# Beyond this many queues, runs grow with the square root of their number.
_QUEUES_OF_A_USUAL_RUN = 16
# The runs that polish a design are this many times as long as those that explore.
_POLISHING = 5
# If the user sets the length of the final runs, they stay this many times an exploring one.
_FINAL_OVER_EXPLORING = 20


class Hindrance(NamedTuple):
    """A bound that holds the best design back.

    `gain` is what lifting it would bring, or doubling it if it `is_budget`, as `Score.gain_on`
    gives that. `is_feasible` says whether the best design within the bound meets its caps.
    """

    key: str
    queues: list[str]
    gain: float
    is_budget: bool
    is_feasible: bool


class _Probe(NamedTuple):
    """Where a short descent in a wider `space` ends, and what it gains on the narrow one."""

    space: Space
    design: Candidate
    gain: float


def _carried(design: Candidate, source: Space, target: Space) -> Candidate:
    """Return the design of the target space that has the nearest settings."""
    return target.design_from(source.values(design), design.order)


def _stable_load(system: System) -> float:
    """Return the system's load, or 0 if that overloads it."""
    load = float(system.loads.sum())
    return load if load < system.servers else 0.0


class SearchProposer(LimitProposer[Candidate]):
    """Searches the settings of a ring, or the groups, levels and timers of priority classes.

    Attributes
    ----------
    base
        The model that the search starts from.
    space, surrogate, present
        These are replaced together whenever a default bound gives way.
    exploration
        The study's trials, which all lie within the first bounds.
    is_finished, was_rescored, hindrances
        Whether `propose` ran to its end, whether it found the study's values to be out of date,
        and the bounds that hold its best design back.
    outside_changes
        Changes outside `vary` that the surrogate expects to gain on the chosen design.
    """

    WORK: ClassVar[float] = 1.0
    """The share of the usual work that a search on short runs gets."""

    def __init__(self, model: Model, scorer: Scorer, options: Options) -> None:
        self.base = model
        self._scorer = scorer
        self._options = options
        self.space = self._space_for(Reach())
        self._check_objectives()
        self._run_scale = max(len(self.space.names) / _QUEUES_OF_A_USUAL_RUN, 1) ** 0.5
        self.run_lengths = (0.75 * self._run_scale, 4 * self._run_scale)
        self.finer_runs = self._short_runs(_POLISHING * SEARCH.customers, options.seed + 1)
        self.surrogate = Surrogate(self.space.system, scorer, self._predictor(), options.workers)
        self.present = self.space.current
        self.exploration = Exploration(self.space, self.surrogate, options)
        self.is_finished = False
        self.was_rescored = False
        self.hindrances: list[Hindrance] = []
        self.outside_changes: list[Alternative] = []
        self._best_designs: list[Candidate] = []
        self._has_polished = False

    def _check_objectives(self) -> None:
        """Refuse an objective that is infinite under every design."""
        sizes = self.space.system(self.space.seeds[0]).sizes()
        for name, setting in (("rotation", "a limit or a hold time"), ("total_buffer", "a buffer")):
            if name in self._scorer.objectives and sizes[name] == math.inf:
                raise ModelError(
                    f"[optimize]: key 'objective': {name} needs {setting} at every queue, given "
                    "or varied"
                )

    def _scorer_for(self, reach: Reach) -> Scorer:
        """Return the scorer, with a budget doubled if that is the bound that is lifted."""
        budget = getattr(self._scorer, reach.lifted, None)
        if budget:
            return replace(self._scorer, **{reach.lifted: 2 * budget})
        return self._scorer

    def _space_for(self, reach: Reach) -> Space:
        if isinstance(self.base, RingModel):
            stop_at = self._options.stop_at(TIME.proposing / 2)
            return RingSpace(self.base, self._scorer_for(reach), reach, stop_at)
        assert isinstance(self.base, PrioritySystem)
        return GroupSpace(self.base, reach)

    def _surrogate_for(self, space: Space, reach: Reach) -> Surrogate[Candidate]:
        predictor = self.surrogate.predictor
        return Surrogate(space.system, self._scorer_for(reach), predictor, self._options.workers)

    def _short_runs(self, customers: int, seed: int) -> ShortRuns:
        """Return runs of about this length: longer for many queues, shorter if the final are."""
        final_customers = self._options.customers or math.inf
        largest_scale = final_customers / (_FINAL_OVER_EXPLORING * SEARCH.customers)
        return ShortRuns(customers * min(self._run_scale, largest_scale), seed, self.WORK)

    def _predictor(self) -> Predictor:
        """Return the formula if it can rank these designs, and otherwise short runs."""
        space = self.space
        first = space.system(space.seeds[0])
        last = space.system(space.seeds[-1])
        needs_runs = any(decision.ranked_by == "runs" for decision in space.decisions)
        needs_runs = needs_runs or self._scorer.reads == "spread"
        if is_covered(first) and is_covered(last) and not needs_runs:
            return ByMethod.like(first, self._scorer)
        typical = first
        if "period" in space.by_column:
            # The runs' length is a time, so it is set by the seed that is busiest but stable.
            typical = max(map(space.system, space.seeds), key=_stable_load)
        runs = self._short_runs(SEARCH.customers, self._options.seed)
        return runs.predictor(typical, self._scorer.loads)

    def propose(self) -> None:
        """Run the study, and then look beyond the bounds that its best design touches."""
        stop_at = self._options.stop_at(TIME.proposing)
        # A function is known only by its name, so the study may have been begun with another.
        if any(callable(objective) for objective in self._scorer.objectives):
            self.was_rescored = self.exploration.rescore()
        self._explore(stop_at)
        self._best_designs = self.exploration.best_designs()
        if self.was_rescored:
            descended = Descent(self.space, self.surrogate, stop_at).run(self._best_designs)
            self._best_designs.insert(0, descended)
        self._look_beyond_bounds()
        if self._options.confirm and self._places_are_scarce:
            search = BufferSearch(self.space, self.surrogate, self._options, stop_at)
            self._best_designs = search.run([*self._best_designs[:2], *self.space.seeds[::-1]])
        self.is_finished = True

    @property
    def _places_are_scarce(self) -> bool:
        return places_are_scarce(self.space, self.surrogate, self.space.seeds[0])

    def _explore(self, stop_at: float) -> None:
        """Run the trials. If they have to compile, another process compiles the simulator."""
        compile_simulator = None
        if self._options.confirm and not self.surrogate.simulates:
            # The simulator compiles for the kind of system that it runs, however briefly it runs.
            system = self.space.system(self.space.seeds[0])
            compile_simulator = partial(short_run, system, Plan(0, 0, 0, 1, FEWEST_GROUPS))
        with compiling_beside(compile_simulator, self._options.workers.report):
            self.exploration.run(stop_at)

    @property
    def _is_front(self) -> bool:
        return len(self._scorer.objectives) == 2

    def _single_objective(self, surrogate: Surrogate[Candidate]) -> Surrogate[Candidate]:
        """With two objectives, return a surrogate for the end of the front that spends most.

        Only that end can reach a bound.
        """
        if self._is_front:
            return surrogate.with_scorer(surrogate.scorer.holding(None))
        return surrogate

    def _binding(self) -> tuple[Candidate, dict[Bound, list[str]]]:
        """Return the best design, and the bounds that it touches, each with its queues."""
        surrogate = self._single_objective(self.surrogate)
        best = self._best_designs[0]
        if self._is_front:
            best = min(self._best_designs, key=lambda design: surrogate.score(design).rank)
        return best, self.space.binding(best, surrogate.score(best))

    def _probe_starts(self, best: Candidate, wide: Space) -> list[Candidate]:
        """Return where to start in a wider space: at the best design, and well beyond it."""
        start = wide.repair(_carried(best, self.space, wide))
        to_the_top = []
        doubled = []
        for number, variable in enumerate(self.space.variables):
            choice = best.choices[number]
            widened = wide.variables[number]
            if variable.upper and choice == variable.top:
                to_the_top.append((number, widened.top))
            doubled.append((number, widened.choice_for(2 * variable.value(choice))))
        further = [start.after(to_the_top), start.after(doubled)]
        further += [start._replace(order=table) for table in wide.tables()]
        return [start, *map(wide.repair, further)]

    def _probe(self, best: Candidate, reach: Reach) -> _Probe:
        """Descend briefly in the space of this reach, from around the best design."""
        narrow = self.space
        wide = self._space_for(reach)
        surrogate = self._single_objective(self._surrogate_for(wide, reach))
        descent = Descent(wide, surrogate, self._options.stop_at(TIME.confirming), SEARCH.probe)
        design = descent.run(self._probe_starts(best, wide))
        # What the descent found that fits within the narrow bounds is no gain from leaving them.
        brought_back = narrow.repair(_carried(design, wide, narrow))
        rivals = [best, brought_back, self.present or best]
        rival_scores = self._single_objective(self.surrogate).scores(rivals)
        gain = min(surrogate.score(design).gain_on(score) for score in rival_scores)
        return _Probe(wide, design, gain)

    def _descended(self, surrogate: Surrogate[Candidate], starts: list[Candidate]) -> Candidate:
        stop_at = self._options.stop_at(TIME.proposing)
        return Descent(self.space, surrogate, stop_at, 2 * SEARCH.probe).run(starts)

    def _designs_beyond(self, old_best: Candidate, probed: Candidate) -> list[Candidate]:
        """Return the best design of a space just widened, and for a front some on the way to it."""
        designs = [self._descended(self._single_objective(self.surrogate), [probed])]
        if not self._is_front:
            return designs
        budgeted = self._scorer.budgeted
        old_spending = self.surrogate.score(old_best).values[budgeted]
        new_spending = self.surrogate.score(designs[0]).values[budgeted]
        if math.isfinite(old_spending + new_spending):
            for share in (0.25, 0.5, 0.75):
                scorer = self._scorer.holding(bound_between(old_spending, new_spending, share))
                surrogate = self.surrogate.with_scorer(scorer)
                designs.append(self._descended(surrogate, [old_best, *designs]))
        return designs

    def _widen(self, best: Candidate, probe: _Probe, reach: Reach) -> None:
        """Move to the probe's space, with the designs found so far, and search on there."""
        narrow = self.space
        self._best_designs = [_carried(each, narrow, probe.space) for each in self._best_designs]
        self.space = probe.space
        self.surrogate = self._surrogate_for(probe.space, reach)
        self.present = probe.space.current
        old_best = _carried(best, narrow, probe.space)
        self._best_designs = [*self._designs_beyond(old_best, probe.design), *self._best_designs]

    def _look_beyond_bounds(self) -> None:
        """Let the default bounds give way while that gains enough, and note any that still bind."""
        reach = Reach()
        best, binding = self._binding()
        while reach.widenings < _MOST_WIDENINGS and any(bound.is_default for bound in binding):
            wider = Reach(reach.widenings + 1)
            probe = self._probe(best, wider)
            if probe.gain <= CHANGE.worth_telling:
                binding = {bound: names for bound, names in binding.items() if not bound.is_default}
                break
            reach = wider
            self._widen(best, probe, reach)
            best, binding = self._binding()
        if self._needs_room_for_buffers(best):
            reach = Reach(reach.widenings + 1)
            self._widen(best, self._probe(best, reach), reach)
            best, binding = self._binding()
        self.hindrances = self._hindrances_among(binding, best, reach)

    def _needs_room_for_buffers(self, best: Candidate) -> bool:
        """Return whether a default bound is near a buffer that splitting may show to be short."""
        space = self.space
        is_rare = rare_caps(space.system(best))
        for number in space.by_column.get("buffer", ()):
            variable = space.variables[number]
            is_near = best.choices[number] > RARE.near_the_top * variable.top
            if is_near and is_rare[variable.queue] and variable.upper and variable.upper.is_default:
                return True
        return False

    def _hindrances_among(
        self, binding: dict[Bound, list[str]], best: Candidate, reach: Reach
    ) -> list[Hindrance]:
        """Return those of the bounds that it would pay to lift, each on its own."""
        queues_by_key: dict[str, list[str]] = {}
        for bound, names in binding.items():
            queues_by_key.setdefault(bound.key, []).extend(names)
        hindrances = []
        for key, queues in queues_by_key.items():
            is_feasible = self.surrogate.score(best).feasible
            are_all_risky = bool(queues) and set(queues) <= set(self.base.risky_rises())
            if key == "max_limit" and are_all_risky and is_feasible:
                continue  # a higher limit is shown as a further change, with its risk
            gain = self._probe(best, replace(reach, lifted=key)).gain
            if gain > CHANGE.worth_telling:
                is_budget = hasattr(self._scorer, key)
                hindrances.append(Hindrance(key, queues, gain, is_budget, is_feasible))
        return hindrances

    def proposals(self) -> list[Candidate]:
        return self._best_designs or self.exploration.best_designs()

    def model(self, design: Candidate) -> Model:
        return self.space.model(design)

    def effort(self, design: Candidate) -> Effort:
        return effort_of(self.space, design)

    def improve(
        self, guide: Surrogate[Candidate], start: Candidate, stop_at: float
    ) -> list[Candidate]:
        """Return every design that a descent from `start` tries, the best first."""
        if self._places_are_scarce and self._scorer.objectives == ("total_buffer",):
            # Splitting has chosen the other settings, and the formula would only mislead.
            return [resized(self.space, guide, start)]
        seconds = 0.0  # a descent's default
        if not guide.simulates:
            from_afar = len(self.space.names) <= RUNS.large
        else:
            # Runs are dear, so only the first descent on them is long and takes far steps.
            from_afar = not self._has_polished
            if from_afar:
                seconds = SEARCH.first_polish
            self._has_polished = True
        descent = Descent(self.space, guide, stop_at, seconds)
        descent.run([start], from_afar=from_afar)
        return descent.allowance.ranked(list(descent.allowance.tried))

    def simpler(
        self, guide: Surrogate[Candidate], design: Candidate, stop_at: float
    ) -> list[Candidate]:
        return Simplifier(self.space, guide, design, stop_at).candidates()

    def alternatives(self, chosen: Candidate, stop_at: float) -> dict[str, Candidate]:
        """Return none within the space, but look for a table outside it for `outside_changes`."""
        if self._options.confirm:
            stop_at = min(stop_at, self._options.stop_at(TIME.confirming))
            self.outside_changes = table_alternatives(self.model(chosen), self.surrogate, stop_at)
        return {}

    def raised_less(
        self,
        guide: Surrogate[Candidate],
        design: Candidate,
        queues: Collection[str],
        most: float,
        stop_at: float,
    ) -> Candidate:
        return Simplifier(self.space, guide, design, stop_at).raised_less(queues, most)

    def raised_at_most(self, design: Candidate, ceilings: Sequence[float]) -> Candidate:
        steps = []
        for number in self.space.by_column.get("limit", ()):
            variable = self.space.variables[number]
            ceiling = ceilings[variable.queue]
            if variable.value(design.choices[number]) <= max(ceiling, variable.present):
                continue
            if ceiling <= variable.present:
                steps.append((number, variable.home))
            else:
                steps.append((number, variable.choice_for(ceiling)))
        return design.after(steps)

    def is_exact(self, system: System) -> bool:
        by_formula = all(decision.ranked_by == "formula" for decision in self.space.decisions)
        if not by_formula or self.surrogate.simulates:
            return False
        return evaluation.evaluate(system).quality == "exact"
