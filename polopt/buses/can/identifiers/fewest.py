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


def _growing_sizes(limit: int) -> Iterator[int]:
    """Yield 1, 2, 3, 5, 8 and so on, each half as large again, while below the limit."""
    size = 1
    while size < limit:
        yield size
        size = math.ceil(1.5 * size)


class FewestMoves:
    """The search for the fewest new identifiers.

    `ids` holds the best so far, by message, even if `run` is interrupted. It is None until any
    are found. `stop_at` is a time on the monotonic clock.
    """

    def __init__(self, placer: Placer, stop_at: float) -> None:
        self._placer = placer
        self._stop_at = stop_at
        self._most_work = max(IDS.least_proofs, IDS.proofs_a_message * len(placer.order))
        self._loose: frozenset[int] = frozenset()  # those set loose for the best placement
        self.ids: dict[int, int] | None = None

    def run(self) -> None:
        """Search until no fewer moves can do, or the work or the time is spent."""
        deadlines = self._placer.classes.stakes.deadline
        likeliest = self._by_relief()
        most_patient = sorted(likeliest, key=lambda index: -deadlines[index])
        self._try(())  # with lifts alone
        if self.ids is None:
            self._send_many_down(most_patient)
        for ranking in (likeliest, most_patient):
            self._try_leading_sets(ranking)
            self._drop_needless(likeliest)
        self._try_one_more(likeliest)
        self._drop_needless(likeliest)
        self._try_every_small_set(likeliest)

    @property
    def _moves_to_beat(self) -> int:
        if self.ids is None:
            return len(self._placer.order) + 1
        return len(self.ids)

    @property
    def _may_go_on(self) -> bool:
        has_work_left = self._placer.checks.work < self._most_work
        return self._moves_to_beat > 1 and has_work_left and time.monotonic() < self._stop_at

    def _try(self, loose: Collection[int], *, or_as_many: bool = False) -> bool:
        """Keep the placement with these messages loose, if it is safe and has fewer moves."""
        most_moves = self._moves_to_beat if or_as_many else self._moves_to_beat - 1
        lifts = most_moves - len(loose)
        if lifts < 0:
            return False
        placement = self._placer.place(frozenset(loose), lifts)
        if placement.left:
            return False
        self.ids = placement.ids
        self._loose = frozenset(loose)
        return True

    def _by_relief(self) -> list[int]:
        """Return the movable messages, by how much lateness each would cure by going down.

        A message helps a late one by going after it, and must be able to bear its response itself.
        """
        classes = self._placer.classes
        responses = wait_bounds(classes, classes.active)
        deadlines = classes.stakes.deadline
        late = np.flatnonzero(np.isfinite(responses) & (responses > deadlines))
        places = np.argsort(classes.rule.orders[0])
        # These have a row for each late message, and a column for each that might go after it.
        frames_in_the_way = np.ceil(deadlines[late, None] / classes.sources.period)
        excess = (responses - deadlines)[late, None]
        share_cured = np.minimum(frames_in_the_way * classes.services / excess, 1)
        can_go_after = (places < places[late, None]) & (deadlines >= responses[late, None])
        relief = (share_cured * can_go_after).sum(axis=0)
        return sorted(
            self._placer.movable,
            key=lambda index: (-relief[index], -deadlines[index], places[index]),
        )

    def _send_many_down(self, ranking: Sequence[int]) -> None:
        """Set all loose, and then fewer. This is for where identifiers ran out on the way up."""
        self._try(ranking)
        for size in reversed(list(_growing_sizes(len(ranking)))):
            if not self._may_go_on or not self._try(ranking[:size]):
                break

    def _try_leading_sets(self, ranking: Sequence[int]) -> None:
        for size in _growing_sizes(len(ranking)):
            if self._may_go_on:
                self._try(ranking[:size])

    def _drop_needless(self, likeliest: Sequence[int]) -> None:
        """Try to do without half of the loose messages, then a quarter, and so down to one."""
        size = len(self._loose)
        while size > 1:
            size = math.ceil(size / 2)
            unlikeliest_first = [index for index in reversed(likeliest) if index in self._loose]
            for start in range(0, len(unlikeliest_first), size):
                if self._may_go_on:
                    dropped = unlikeliest_first[start : start + size]
                    self._try(self._loose.difference(dropped), or_as_many=True)

    def _try_one_more(self, likeliest: Sequence[int]) -> None:
        """Set each further message loose in turn, since one that goes down may spare many lifts."""
        for index in likeliest:
            if self._may_go_on and index not in self._loose:
                self._try({*self._loose, index})

    def _try_every_small_set(self, likeliest: Sequence[int]) -> None:
        for size in range(1, len(likeliest) + 1):
            for loose in combinations(likeliest, size):
                if size >= self._moves_to_beat or not self._may_go_on:
                    return
                self._try(loose)


def with_most_room(bus: CanBus, load: float, ids: dict[int, int], stop_at: float) -> dict[int, int]:
    """Return identifiers for the same messages that bear as much more traffic as can be.

    A placement leaves each moved message only just safe, so this bisects on the traffic.
    """
    safe_load = load
    unsafe_load = 1 / bus.load  # which fills the bus
    for _ in range(IDS.halvings):
        if time.monotonic() >= stop_at:
            break
        middle = math.sqrt(safe_load * unsafe_load)
        placement = Placer(bus, middle).place(ids.keys())
        if placement.left:
            unsafe_load = middle
        else:
            safe_load = middle
            ids = placement.ids
    return ids
