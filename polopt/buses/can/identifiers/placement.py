"""Given the messages that may move, find them free identifiers under which none is late.

This is Audsley's argument, with the other messages held in their order. The lowest open place goes
to any message that is safe there, since taking one from above the rest does them no harm. A message
that moves also needs an unused identifier between its new neighbours.
"""

from __future__ import annotations

import bisect
from collections import deque
from collections.abc import Collection, Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from polopt.analytic.priority.bounds import WorstCase
from polopt.arrays.times import Bools
from polopt.buses.can.identifiers.parameters import IDS
from polopt.protocols.can import frames
from polopt.protocols.can.bus import CanBus


class Placement(NamedTuple):
    """The new `ids` by message, and the messages `left` without a safe place, highest first."""

    ids: dict[int, int]
    left: list[int]


class _Checks:
    """Whether a message is safe after some others. It is also safe after fewer, and unsafe after
    more, so recent answers settle most questions. `work` counts proofs."""

    def __init__(self, worst: WorstCase) -> None:
        size = len(worst.classes.names)
        self._worst = worst
        self.work = 0.0
        self._known = [deque[tuple[int, bool]](maxlen=IDS.remembered) for _ in range(size)]

    def is_safe(self, index: int, others: Bools, bits: int) -> bool:
        """`bits` is the same set as `others`."""
        self.work += IDS.recalling
        for known, safe in self._known[index]:
            if not (bits & ~known if safe else known & ~bits):
                return safe
        self.work += 1
        safe = self._worst.is_safe(index, others)
        self._known[index].appendleft((bits, safe))
        return safe


class Placer:
    """The messages of a bus that have a period, with `load` times their traffic."""

    def __init__(self, bus: CanBus, load: float = 1.0) -> None:
        self.classes = bus.to_arrays().scaled(load)
        self.worst = WorstCase(self.classes)
        self.checks = _Checks(self.worst)
        self._messages = messages = bus.messages
        self._ranks = [each.rank for each in messages]
        self._taken = {each.id for each in messages}
        self.order: list[int] = [
            index for index in self.classes.rule.orders[0].tolist() if messages[index].period
        ]
        self.movable = frozenset(index for index in self.order if not messages[index].pin)

    def _tightness(self, index: int) -> float:
        return self._messages[index].jitter - self._messages[index].due

    def place(
        self,
        moved: Collection[int],
        lifts: int = 0,
        *,
        among: Iterable[int] | None = None,
        needs_ids: bool = True,
    ) -> Placement:
        """Place the `moved` messages, each as low as is safe. Up to `lifts` others join them, where
        they would be late in their own place. Those not `among` the messages go after them all."""
        left = list(self.order if among is None else among)
        kept = [index for index in left if index not in moved]
        loose = sorted((index for index in left if index in moved), key=self._tightness)
        others = np.isin(np.arange(len(self._messages)), left)
        bits = sum(1 << index for index in left)
        ceiling = frames.LAST_RANK
        ids: dict[int, int] = {}
        given: set[int] = set()

        def lowest_loose(most: int | None) -> tuple[int, int | None] | None:
            """Of the `most` with the longest deadlines, one that is safe here, with its number."""
            floor = self._ranks[kept[-1]] if kept else -1
            free = [
                frames.first_free(
                    frames.ids_between(floor, ceiling, long)[::-1], self._taken, given
                )
                for long in (False, True)
            ]
            fitting = ((index, free[self._messages[index].extended]) for index in loose)
            tried = islice((each for each in fitting if each[1] is not None or not needs_ids), most)
            return next((e for e in tried if self.checks.is_safe(e[0], others, bits)), None)

        while kept or loose:
            found = lowest_loose(IDS.tried_first) if loose else None
            if not found and kept and self.checks.is_safe(kept[-1], others, bits):
                index = kept.pop()
                ceiling = self._ranks[index]
            else:
                may_lift = bool(kept) and lifts > 0 and kept[-1] in self.movable
                found = found or lowest_loose(IDS.tried_before_a_lift if may_lift else None)
                if not found and not may_lift:
                    break
                if not found:
                    bisect.insort(loose, kept.pop(), key=self._tightness)
                    lifts -= 1
                    continue
                index, number = found
                loose.remove(index)
                if needs_ids and number is not None:
                    ids[index] = number
                    given.add(number)
                    ceiling = frames.rank(number, self._messages[index].extended)
            others[index] = False
            bits = bits ^ 1 << index
        return Placement(ids, [index for index in left if others[index]])

    def nearest(self, ids: dict[int, int]) -> dict[int, int]:
        """The same order, with each message that went down as near to its old number as can be."""
        messages = self._messages
        ids = dict(ids)

        def rank(index: int) -> int:
            return frames.rank(ids.get(index, messages[index].id), messages[index].extended)

        floor = -1
        for index in sorted(self.order, key=rank):
            if index in ids:
                after = max(floor, self._ranks[index])
                nearer = frames.ids_between(after, rank(index), messages[index].extended)
                number = frames.first_free(nearer, self._taken, ids.values())
                ids[index] = ids[index] if number is None else number
            floor = rank(index)
        return ids
