"""Propose identifiers to the loop, and put its answer in a CAN engineer's terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from polopt.advice.advice import Advice, Interrupted
from polopt.advice.loop.proposer import Effort, Proposer
from polopt.advice.loop.run import Loop
from polopt.advice.options import Options
from polopt.advice.parameters import TIME
from polopt.advice.scoring.predictors import ByMethod
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.arrays.system import System
from polopt.buses.can.coverage import left_out
from polopt.buses.can.identifiers.cures import conflict_in, lowest_bit_rate
from polopt.buses.can.identifiers.fewest import FewestMoves, with_most_room
from polopt.buses.can.identifiers.parameters import IDS
from polopt.buses.can.identifiers.placement import Placer
from polopt.buses.can.verdict import BusFindings, Conflict, in_bus_terms, with_deadlines
from polopt.protocols.can.bus import CanBus, cyclic_load
from polopt.runtime.errors import ModelError

Ids = tuple[int, ...]
"""Each message's identifier, in file order."""


class IdProposer(Proposer[Ids]):
    """Finds identifiers under which every deadline is proven, and moves as few as it can.

    Its figures are proven bounds, so a simulation only checks the design that is chosen. If no
    order is safe, `conflict` says why.
    """

    trusts_formulas = True
    run_lengths = (IDS.run_length,)
    present: Ids

    def __init__(self, bus: CanBus, scorer: Scorer, options: Options) -> None:
        self._bus = bus
        self._options = options
        self._load = scorer.loads[-1]
        self.present = tuple(message.id for message in bus.messages)
        self._best = self.present
        self.conflict: Conflict | None = None
        system = cache(lambda ids: self.model(ids).to_arrays())
        predictor = ByMethod.like(system(self.present), scorer)
        self.surrogate = Surrogate(system, scorer, predictor, options.workers)

    def _keep(self, ids: dict[int, int]) -> None:
        """Note the best design so far. `ids` has the new identifiers, by the message's index."""
        self._best = tuple(ids.get(index, now) for index, now in enumerate(self.present))

    def propose(self) -> None:
        self._options.workers.report("Choosing identifiers", 0, 1)
        if self.surrogate.score(self.present).feasible:
            return
        placer = Placer(self._bus, self._load)
        stop_at = self._options.stop_at(TIME.proposing)
        search = FewestMoves(placer, stop_at)
        try:
            has_a_safe_order = not placer.place(placer.movable, needs_ids=False).left
            if has_a_safe_order:
                search.run()
        finally:  # Ctrl-C keeps what has been found
            self._keep(search.ids or {})
        if search.ids is None:
            self.conflict = conflict_in(self._bus, placer, self._load)
        else:
            roomiest = with_most_room(self._bus, self._load, search.ids, stop_at)
            self._keep(placer.nearest(roomiest))

    def proposals(self) -> list[Ids]:
        return [self._best]

    def _changes(self, design: Ids) -> dict[str, dict[str, int]]:
        """Return the new identifier of each message that moves, as its keys."""
        triples = zip(self._bus.names, self.present, design, strict=True)
        return {name: {"id": new} for name, now, new in triples if new != now}

    def effort(self, design: Ids) -> Effort:
        return Effort(changes=len(self._changes(design)))

    def model(self, design: Ids) -> CanBus:
        return self._bus.replace_queues(self._changes(design))

    def is_exact(self, system: System) -> bool:
        return True


def _lowest_rate(bus: CanBus, load: float) -> float | None:
    """Return the lowest standard rate that would do. While traffic is left out, none is lower."""
    rate = lowest_bit_rate(bus, load)
    if rate and rate <= bus.bit_rate and left_out(bus):
        return None
    return rate


def id_optimiser(bus: CanBus, scorer: Scorer) -> Callable[[Options], Advice]:
    """Return the function that advises on a bus's identifiers, if there is anything to advise."""
    if scorer.objectives != (bus.default_objective(),):
        raise ModelError("objective: CAN has none; advice meets every deadline")
    if not bus.load:
        raise ModelError("no message has a 'period', so there is no deadline to meet; give some")

    def advise(options: Options) -> Advice:
        proposer = IdProposer(bus, scorer, options)
        load = scorer.loads[-1]
        try:
            advice = Loop(bus, proposer, options).advice()
        except Interrupted as stop:
            raise Interrupted(with_deadlines(stop.advice)) from None
        assert isinstance(advice.model, CanBus)
        before = _lowest_rate(bus, load)
        after = _lowest_rate(advice.model, load) if advice.changes else before
        findings = BusFindings(bus.load, cyclic_load(bus), after, before, proposer.conflict)
        return in_bus_terms(advice, findings)

    return advise
