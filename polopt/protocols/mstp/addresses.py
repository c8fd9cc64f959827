"""The unused addresses that masters poll, and the fewest moves that spare them most of it.

    G      is a master's gap: the number of unused addresses between it and the next master
    R      is its rest, in visits

A master polls one address of its gap in each of G visits, and then rests for R. So its gap costs
G / (G + R) polls a rotation: closing a short gap gains most for each address, and one long gap
costs less than two halves.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from polopt.protocols.mstp.frames import TOP_ADDRESS
from polopt.protocols.mstp.master import Master

Addresses = Mapping[str, int]  # by the master's name

# A renumbering with fewer moves is preferred if it has this share of the best one's gain.
_NEARLY_ALL = 0.95


def gaps(addresses: Addresses, max_masters: Addresses) -> dict[str, int]:
    """Return each master's gap G. The top one's runs to its Max_Master, and on from address 0."""
    names = sorted(addresses, key=lambda name: addresses[name])
    successors = [addresses[name] for name in names[1:]]
    # The lowest master follows the top one, so it is counted on from beyond Max_Master.
    successors.append(max_masters[names[-1]] + 1 + addresses[names[0]])
    return {
        name: successor - addresses[name] - 1
        for name, successor in zip(names, successors, strict=True)
    }


class _Renumbering(NamedTuple):
    """New addresses, and the ms of polling that they save in a rotation."""

    addresses: Addresses
    gain: float


@dataclass(frozen=True)
class AddressPlan:
    """A trunk's masters in token order, and what a renumbering of them must respect.

    `octet` is the ms that one octet takes. `reserved` addresses go to no master, Max_Master stays
    at `floor` or above, and `room` addresses stay open above the top master.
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
        """Return each master's Max_Master to go with these addresses.

        Where it may change, it is the lowest that covers the top master and the room asked for.
        """
        top = max(addresses.values())
        free_above = [
            address for address in range(top + 1, TOP_ADDRESS + 1) if address not in self.reserved
        ]
        reach = max([top, self.floor, *free_above[: self.room]])
        max_masters = {}
        for master in self.masters:
            may_change = self.varies_max_master and "max_master" not in master.pin
            max_masters[master.name] = reach if may_change else master.max_master
        return max_masters

    def polling_time(self, addresses: Addresses, max_masters: Addresses | None = None) -> float:
        """Return the mean ms of a rotation that go to polls: G / (G + R) polls for each master."""
        gap = gaps(addresses, max_masters or self.max_masters(addresses))
        return sum(
            master.poll_time(self.octet) * gap[master.name] / (gap[master.name] + master.poll_rest)
            for master in self.masters
        )

    def _gathered(self, low: int, high: int) -> Addresses | None:
        """Return addresses that gather the masters from `low` to `high`, or None if none can.

        Masters that are there already stay, as do pinned ones. The others take the lowest free
        addresses there.
        """
        inside = [master for master in self.masters if low <= master.address <= high]
        pinned = [master for master in self.masters if "address" in master.pin]
        staying = {master.name: master.address for master in inside + pinned}
        moving = [master.name for master in self.masters if master.name not in staying]
        free = sorted(set(range(low, high + 1)) - self.reserved - set(staying.values()))
        if len(free) < len(moving):
            return None
        addresses = staying | dict(zip(moving, free, strict=False))
        # A Max_Master that may not change must not cut anyone off.
        if max(addresses.values()) > min(self.max_masters(addresses).values()):
            return None
        return addresses

    def _renumberings(self) -> Iterator[Addresses]:
        """Yield the renumberings worth trying, each of which gathers the masters in one block.

        A block starts at 0, at a master, or so that a full block would end at one. For each start
        there is the tightest block, and every wider one that ends at a master.
        """
        in_use = set(self.present.values())
        starts_of_full_blocks = {max(address - len(in_use) + 1, 0) for address in in_use}
        for low in sorted({0} | in_use | starts_of_full_blocks):
            seeking_tightest = True
            for high in range(low, TOP_ADDRESS + 1):
                if not seeking_tightest and high not in in_use:
                    continue
                addresses = self._gathered(low, high)
                if addresses:
                    seeking_tightest = False
                    yield addresses

    def _effort(self, option: _Renumbering) -> tuple[int, int, float]:
        """Return a key that puts the renumbering that is least trouble first.

        Other things being equal, a master that sends requests stays: it is likely to be a router.
        """
        moved = [
            master for master in self.masters if option.addresses[master.name] != master.address
        ]
        likely_routers = [master for master in moved if master.points or master.requests_per_s]
        return len(moved), len(likely_routers), -option.gain

    def renumbered(self) -> Addresses:
        """Return the addresses that get nearly all that renumbering can gain, in fewest moves."""
        present_time = self.polling_time(self.present)
        options = [
            _Renumbering(addresses, gain=present_time - self.polling_time(addresses))
            for addresses in (self.present, *self._renumberings())
        ]
        enough = _NEARLY_ALL * max(option.gain for option in options)
        good_options = [option for option in options if option.gain >= enough]
        return min(good_options, key=self._effort).addresses
