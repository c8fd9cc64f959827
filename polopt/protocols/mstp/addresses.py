"""The unused addresses that masters poll, and the fewest moves that spare them most of it.

A master followed by G unused addresses polls one of them in each of G visits, and then rests for
R. So its gap costs G / (G + R) polls a rotation: closing a short gap gains most for each address,
and one long gap costs less than two halves.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from polopt.protocols.mstp.frames import TOP_ADDRESS
from polopt.protocols.mstp.master import Master

Addresses = Mapping[str, int]

# A renumbering with fewer moves is preferred if it has this share of the best one's gain.
_NEARLY_ALL = 0.95


def gaps(addresses: Addresses, max_masters: Addresses) -> dict[str, int]:
    """The unused addresses that each master polls. The top one's gap wraps at its Max_Master."""
    names = sorted(addresses, key=addresses.__getitem__)
    following = [addresses[name] for name in names[1:]]
    following.append(max_masters[names[-1]] + 1 + addresses[names[0]])
    return {name: then - addresses[name] - 1 for name, then in zip(names, following, strict=True)}


@dataclass(frozen=True)
class AddressPlan:
    """What a renumbering must respect.

    `reserved` addresses go to no master, Max_Master stays at `floor` or above, and `room`
    addresses stay open above the top master.
    """

    masters: Sequence[Master]
    octet: float
    reserved: frozenset[int]
    floor: int
    room: int
    varies_max_master: bool

    @property
    def present(self) -> Addresses:
        return {master.name: master.address for master in self.masters}

    def max_masters(self, addresses: Addresses) -> Addresses:
        """The top address and the room asked for, at each master where Max_Master may change."""
        top = max(addresses.values())
        free = [each for each in range(top + 1, TOP_ADDRESS + 1) if each not in self.reserved]
        reach = max([top, self.floor, *free[: self.room]])
        return {
            each.name: reach
            if self.varies_max_master and "max_master" not in each.pin
            else each.max_master
            for each in self.masters
        }

    def polling_time(self, addresses: Addresses, max_masters: Addresses | None = None) -> float:
        """The mean ms of a rotation that go to polls."""
        gap = gaps(addresses, max_masters or self.max_masters(addresses))
        return sum(
            each.poll_time(self.octet) * gap[each.name] / (gap[each.name] + each.poll_rest)
            for each in self.masters
        )

    def _gathered(self, low: int, high: int) -> Addresses | None:
        """Masters from `low` to `high` stay, and the others take the lowest free ones there."""
        stay = {m.name: m.address for m in self.masters if low <= m.address <= high}
        stay |= {m.name: m.address for m in self.masters if "address" in m.pin}
        moving = [m.name for m in self.masters if m.name not in stay]
        free = sorted(set(range(low, high + 1)) - self.reserved - set(stay.values()))
        if len(free) < len(moving):
            return None
        addresses = stay | dict(zip(moving, free, strict=False))
        highest = min(self.max_masters(addresses).values())
        return addresses if max(addresses.values()) <= highest else None

    def _renumberings(self) -> Iterator[Addresses]:
        """For each first address, the tightest block, and each that ends at a later master."""
        present = set(self.present.values())
        size = len(present)
        for low in sorted({0, *present, *(max(each - size + 1, 0) for each in present)}):
            tightest = True
            for high in range(low, TOP_ADDRESS + 1):
                if (tightest or high in present) and (addresses := self._gathered(low, high)):
                    tightest = False
                    yield addresses

    def renumbered(self) -> Addresses:
        """The addresses that get nearly all that renumbering can gain, in the fewest moves.

        Other things being equal, a master that sends requests stays: it is likely to be a router.
        """
        present = self.present
        now = self.polling_time(present)
        options = [
            (now - self.polling_time(each), each) for each in (present, *self._renumberings())
        ]
        enough = _NEARLY_ALL * max(gain for gain, _ in options)

        def effort(option: tuple[float, Addresses]) -> tuple[int, int, float]:
            gain, addresses = option
            moved = [each for each in self.masters if addresses[each.name] != each.address]
            return (
                len(moved),
                sum(bool(each.points or each.requests_per_s) for each in moved),
                -gain,
            )

        return min((option for option in options if option[0] >= enough), key=effort)[1]
