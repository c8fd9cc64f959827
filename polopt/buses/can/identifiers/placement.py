"""Given the messages that may move, find them free identifiers under which none is late.

This is Audsley's argument, with the other messages held in their order. The lowest open place goes
to any message that is safe there, since taking one from above the rest does them no harm. A message
that moves also needs an unused identifier between its new neighbours, which it may be given.
Under J1939 it has only eight, so a place goes to the safe message whose identifier is lowest in it.

A message is known by its index in the file. It is *loose* if it may take any place, and *kept* if
it keeps its identifier. To *lift* a kept message is to set it loose, so that it can go higher.
"""

from __future__ import annotations

import bisect
from collections import deque
from collections.abc import Collection, Container, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from polopt.analytic.priority.bounds import WorstCase
from polopt.arrays.times import Bools
from polopt.buses.can.identifiers.parameters import IDS
from polopt.protocols.can import frames
from polopt.protocols.can.bus import CanBus, allowed_ids

_BEFORE_ALL = -1  # a rank that wins against every frame


class Placement(NamedTuple):
    """The new `ids` by message, and the messages `left` without a safe place, highest first."""

    ids: dict[int, int]
    left: list[int]


class _Move(NamedTuple):
    """A loose message that is safe in the lowest open place, and a free identifier there."""

    message: int
    identifier: int | None


class _SafetyChecks:
    """Says whether a message is safe after some others, with as few proofs as it can.

    A message that is safe is also safe after fewer, and one that is unsafe is so after more. So
    recent answers settle most questions. `work` counts the proofs.
    """

    def __init__(self, worst: WorstCase) -> None:
        self._worst = worst
        self.work = 0.0
        self._answers = [
            deque[tuple[int, bool]](maxlen=IDS.remembered) for _ in worst.classes.names
        ]

    def is_safe(self, index: int, others: Bools, bits: int) -> bool:
        """Whether a message is safe after the `others`. `bits` is the same set, as a bit mask."""
        self.work += IDS.recalling
        for earlier_bits, was_safe in self._answers[index]:
            if was_safe and not bits & ~earlier_bits:  # no message has joined since
                return True
            if not was_safe and not earlier_bits & ~bits:  # none has left since
                return False
        self.work += 1
        is_safe = self._worst.is_safe(index, others)
        self._answers[index].appendleft((bits, is_safe))
        return is_safe


class Placer:
    """Places the messages of a bus that are not silent, with `load` times their traffic.

    `order` has those messages as they stand, highest first. The `movable` ones have no pin, and no
    identifier that their protocol prescribes.
    """

    def __init__(self, bus: CanBus, load: float = 1.0) -> None:
        self.classes = bus.to_arrays().scaled(load)
        self.worst = WorstCase(self.classes)
        self.checks = _SafetyChecks(self.worst)
        self.messages = bus.messages
        self.ranks = [message.rank for message in self.messages]
        self.taken_ids = {message.id for message in self.messages}
        by_rank: list[int] = self.classes.rule.orders[0].tolist()
        self.order = [index for index in by_rank if self.messages[index].gap]
        self.allowed = allowed_ids(bus)
        self.movable = frozenset(index for index in self.order if self._may_move(index))

    def _may_move(self, index: int) -> bool:
        message = self.messages[index]
        return not message.pin and not self.allowed.is_fixed(message.id, message.extended)

    def first_free(self, index: int, numbers: range, given: Container[int]) -> int | None:
        """Return the first of the `numbers` that a message may get, and that is not `given`."""
        message = self.messages[index]
        return self.allowed.first_free(numbers, message.id, message.extended, self.taken_ids, given)

    def finds_ids(self) -> bool:
        """Whether one of the two placements that every search begins with succeeds."""
        if not self.place((), lifts=len(self.order)).left:
            return True
        return not self.place(self.movable).left

    def tightness(self, index: int) -> float:
        """Return a key that sorts the message with the most time to spare first."""
        return self.messages[index].jitter - self.messages[index].due

    def place(
        self,
        moved: Collection[int],
        lifts: int = 0,
        *,
        among: Iterable[int] | None = None,
        needs_ids: bool = True,
    ) -> Placement:
        """Place the `moved` messages, each as low as is safe.

        Up to `lifts` others join them, where they would be late in their own place. Messages that
        are not `among` those named go after them all. Without `needs_ids`, only the order counts.
        """
        messages = list(self.order if among is None else among)
        attempt = _Placing(self, messages, moved, lifts, needs_ids)
        attempt.fill_places()
        left = [index for index in messages if attempt.is_unplaced[index]]
        return Placement(attempt.ids, left)

    def nearest(self, ids: dict[int, int]) -> dict[int, int]:
        """Return the same order, with each message that went down as near its old id as can be."""
        ids = dict(ids)

        def new_rank(index: int) -> int:
            message = self.messages[index]
            return frames.rank(ids.get(index, message.id), message.extended)

        rank_above = _BEFORE_ALL
        for index in sorted(self.order, key=new_rank):
            if index in ids:
                after = max(rank_above, self.ranks[index])
                nearer = frames.ids_between(after, new_rank(index), self.messages[index].extended)
                identifier = self.first_free(index, nearer, ids.values())
                if identifier is not None:
                    ids[index] = identifier
            rank_above = new_rank(index)
        return ids


class _Placing:
    """One placement under way. It fills the places from the lowest up."""

    def __init__(
        self,
        placer: Placer,
        messages: list[int],
        moved: Collection[int],
        lifts: int,
        needs_ids: bool,
    ) -> None:
        self._placer = placer
        self._lifts = lifts
        self._needs_ids = needs_ids
        self._kept = [index for index in messages if index not in moved]  # the lowest is last
        self._loose = sorted((index for index in messages if index in moved), key=placer.tightness)
        self.is_unplaced = np.isin(np.arange(len(placer.messages)), messages)
        self._unplaced_bits = sum(1 << index for index in messages)
        self._rank_below = frames.LAST_RANK  # that of the message placed last
        self._given_ids: set[int] = set()
        self.ids: dict[int, int] = {}

    def fill_places(self) -> None:
        """Go on until every message has a place, or none can take the lowest open one."""
        while self._kept or self._loose:
            # A loose message goes as low as it can, which leaves the kept ones the most room.
            move = self._find_move(IDS.tried_first)
            if move:
                self._make(move)
            elif self._kept and self._is_safe_here(self._kept[-1]):
                self._keep_lowest()
            elif not self._move_or_lift():
                return

    def _move_or_lift(self) -> bool:
        """Look further for a loose message, or else lift the kept one. False if neither works."""
        may_lift = bool(self._kept) and self._lifts > 0 and self._kept[-1] in self._placer.movable
        move = self._find_move(IDS.tried_before_a_lift if may_lift else None)
        if move:
            self._make(move)
            return True
        if may_lift:
            bisect.insort(self._loose, self._kept.pop(), key=self._placer.tightness)
            self._lifts -= 1
        return may_lift

    def _is_safe_here(self, index: int) -> bool:
        return self._placer.checks.is_safe(index, self.is_unplaced, self._unplaced_bits)

    def _free_identifier(self, index: int) -> int | None:
        """Return the last identifier in the lowest open place that a message may get, if any."""
        rank_above = self._placer.ranks[self._kept[-1]] if self._kept else _BEFORE_ALL
        extended = self._placer.messages[index].extended
        between = frames.ids_between(rank_above, self._rank_below, extended)
        return self._placer.first_free(index, between[::-1], self._given_ids)

    def _moves_by_spare_time(self) -> Iterator[_Move]:
        """Yield a move for each loose message that can have one, the most patient first."""
        free: dict[bool, int | None] = {}  # messages of one length all get the same
        for index in self._loose:
            extended = self._placer.messages[index].extended
            if extended not in free:
                free[extended] = self._free_identifier(index)
            if free[extended] is not None or not self._needs_ids:
                yield _Move(index, free[extended])

    def _moves_by_rank(self) -> list[_Move]:
        """Return a move for each loose message that can have one, the lowest first.

        Any other order would pass over identifiers that no other message can use.
        """
        ranked = []
        for index in self._loose:
            identifier = self._free_identifier(index)
            if identifier is not None:
                rank = frames.rank(identifier, self._placer.messages[index].extended)
                ranked.append((-rank, _Move(index, identifier)))
        return [move for _, move in sorted(ranked)]

    def _find_move(self, most_tried: int | None) -> _Move | None:
        """Return a loose message that is safe here, with an identifier for it."""
        moves: Iterable[_Move]
        if self._needs_ids and self._placer.allowed.protocol == "j1939":
            moves = self._moves_by_rank()
        else:
            moves = islice(self._moves_by_spare_time(), most_tried)
        return next((move for move in moves if self._is_safe_here(move.message)), None)

    def _make(self, move: _Move) -> None:
        index, identifier = move
        self._loose.remove(index)
        if self._needs_ids and identifier is not None:
            if identifier != self._placer.messages[index].id:
                self.ids[index] = identifier
            self._given_ids.add(identifier)
            self._rank_below = frames.rank(identifier, self._placer.messages[index].extended)
        self._mark_placed(index)

    def _keep_lowest(self) -> None:
        index = self._kept.pop()
        self._rank_below = self._placer.ranks[index]
        self._mark_placed(index)

    def _mark_placed(self, index: int) -> None:
        self.is_unplaced[index] = False
        self._unplaced_bits ^= 1 << index
