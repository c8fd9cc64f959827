"""Find few messages to move, such that a safe placement exists.

A late message can go up, or others can go down past it, and one that goes down may cure many. A
placement lifts whichever messages it must, so the search is for those to set loose beforehand. It
tries more and more of the likeliest, drops any that prove needless, and then tries single ones and
every small set. Its work is counted in proofs, so the answer is the same on any machine.
"""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

import numpy as np

from polopt.analytic.priority.bounds import wait_bounds
from polopt.buses.can.identifiers.parameters import IDS
from polopt.buses.can.identifiers.placement import Placer
from polopt.protocols.can.bus import CanBus


def _growing(most: int) -> Iterator[int]:
    size = 1
    while size < most:
        yield size
        size = math.ceil(1.5 * size)


class FewestMoves:
    """`ids` holds the best new identifiers so far, by message; None until any are found."""

    def __init__(self, placer: Placer, stop_at: float) -> None:
        self._placer = placer
        self._stop_at = stop_at
        self._most_work = max(IDS.least_proofs, IDS.proofs_a_message * len(placer.order))
        self._loose: frozenset[int] = frozenset()
        self.ids: dict[int, int] | None = None

    @property
    def _count(self) -> int:
        return len(self._placer.order) + 1 if self.ids is None else len(self.ids)

    @property
    def _may_go_on(self) -> bool:
        has_work = self._placer.checks.work < self._most_work
        return self._count > 1 and has_work and time.monotonic() < self._stop_at

    def _try(self, loose: Collection[int], *, or_as_many: bool = False) -> bool:
        if (lifts := self._count - len(loose) - (not or_as_many)) >= 0:
            ids, left = self._placer.place(frozenset(loose), lifts)
            if not left:
                self.ids = ids
                self._loose = frozenset(loose)
                return True
        return False

    def _by_relief(self) -> list[int]:
        """The movable messages, by how much of the others' lateness each would cure by going after
        them. It must be able to bear their response itself."""
        classes = self._placer.classes
        responses = wait_bounds(classes, classes.active)
        deadlines = classes.stakes.deadline
        late = np.flatnonzero(np.isfinite(responses) & (responses > deadlines))
        places = np.argsort(classes.rule.orders[0])
        frames = np.ceil(deadlines[late, None] / classes.sources.period)
        cured = np.minimum(frames * classes.services / (responses - deadlines)[late, None], 1)
        passes = (places < places[late, None]) & (deadlines >= responses[late, None])
        relief = (cured * passes).sum(axis=0)
        return sorted(self._placer.movable, key=lambda i: (-relief[i], -deadlines[i], places[i]))

    def _drop_needless(self, likeliest: Sequence[int]) -> None:
        size = len(self._loose)
        while size > 1:
            size = math.ceil(size / 2)
            loose = [index for index in reversed(likeliest) if index in self._loose]
            for start in range(0, len(loose), size):
                if self._may_go_on:
                    self._try(self._loose.difference(loose[start : start + size]), or_as_many=True)

    def run(self) -> None:
        placer = self._placer
        likeliest = self._by_relief()
        longest = sorted(likeliest, key=lambda index: -placer.classes.stakes.deadline[index])
        self._try(())
        if self.ids is None:
            # Identifiers ran out on the way up, so many must go down: all, and then fewer.
            self._try(longest)
            for size in reversed(list(_growing(len(longest)))):
                if not self._may_go_on or not self._try(longest[:size]):
                    break
        for ranked in (likeliest, longest):
            for size in _growing(len(ranked)):
                if self._may_go_on:
                    self._try(ranked[:size])
            self._drop_needless(likeliest)
        for index in likeliest:
            if self._may_go_on and index not in self._loose:
                self._try({*self._loose, index})
        self._drop_needless(likeliest)
        for size in range(1, len(likeliest) + 1):
            for loose in combinations(likeliest, size):
                if size >= self._count or not self._may_go_on:
                    return
                self._try(loose)


def with_most_room(bus: CanBus, load: float, ids: dict[int, int], stop_at: float) -> dict[int, int]:
    """A placement leaves each moved message only just safe. This places the same ones for as much
    more traffic as they can bear."""
    low = load
    high = 1 / bus.load
    for _ in range(IDS.halvings):
        if time.monotonic() < stop_at:
            middle = math.sqrt(low * high)
            found, left = Placer(bus, middle).place(ids.keys())
            low, high, ids = (low, middle, ids) if left else (middle, high, found)
    return ids
