"""The packets of a pcap or pcapng file, each with its own interface, link type and clock.

dpkt's reader takes the first interface of a pcapng file for all of them, so the two containers
are read here.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from io import BufferedIOBase
from typing import NamedTuple

from polopt.runtime.errors import ModelError

# A pcap file's first four octets give its byte order, and the seconds in one tick of its clock.
_PCAP = {
    bytes.fromhex("a1b2c3d4"): (">", 1e-6),
    bytes.fromhex("d4c3b2a1"): ("<", 1e-6),
    bytes.fromhex("a1b23c4d"): (">", 1e-9),
    bytes.fromhex("4d3cb2a1"): ("<", 1e-9),
}
_PCAP_HEADER_OCTETS = 24
_LINK_TYPE_BITS = 0xFFFF  # the rest of that field describes a frame check sequence

# A pcapng file is a run of blocks. One of this type begins each section, and gives its byte order.
_SECTION = bytes.fromhex("0a0d0d0a")
_BYTE_ORDERS = {bytes.fromhex("1a2b3c4d"): ">", bytes.fromhex("4d3c2b1a"): "<"}
_INTERFACE_BLOCK = 1
# The layouts of the old and the enhanced packet block: interface, time, and octets captured.
_PACKET_BLOCKS = {2: "H2xIII4x", 6: "IIII4x"}
_SMALLEST_BLOCK = 12  # a type, and the length twice
_OPTIONS_START = 8  # in an interface's block, after its link type and its longest packet
_RESOLUTION_OPTION = 9
_OFFSET_OPTION = 14
_POWER_OF_TWO = 0x80  # marks a resolution that is no power of ten
_DEFAULT_TICK = 1e-6

# A longer record means that its length is damaged.
_LONGEST_RECORD = 2**24

MAGIC = (*_PCAP, _SECTION)
"""The octets with which a capture can begin."""


class Packet(NamedTuple):
    """One captured packet. `link` is its link type, which says what the octets begin with."""

    interface: int
    link: int
    seconds: float
    octets: bytes


class _Interface(NamedTuple):
    """An interface of a pcapng file. A stamp is `offset` seconds, and so many times `tick`."""

    number: int
    link: int
    tick: float
    offset: float


class DamageError(Exception):
    """The file's own structure is broken, so that nothing beyond can be found."""


def _read(file: BufferedIOBase, size: int, *, may_end: bool = False) -> bytes:
    """Read exactly `size` octets, or none if the file `may_end` here and does.

    A file that is cut off raises `EOFError`.
    """
    if not 0 <= size <= _LONGEST_RECORD:
        raise DamageError
    octets = file.read(size)
    has_ended = may_end and not octets
    if len(octets) < size and not has_ended:
        raise EOFError
    return octets


def _pcap_packets(file: BufferedIOBase, magic: bytes) -> Iterator[Packet]:
    """Yield the packets of a pcap file, which has one interface."""
    byte_order, tick = _PCAP[magic]
    try:
        header = _read(file, _PCAP_HEADER_OCTETS)
    except EOFError:
        raise ModelError("the capture's header is damaged or cut off") from None
    link = struct.unpack(f"{byte_order}20xI", header)[0] & _LINK_TYPE_BITS
    record_head = struct.Struct(f"{byte_order}III4x")
    while head := _read(file, record_head.size, may_end=True):
        seconds, ticks, size = record_head.unpack(head)
        yield Packet(0, link, seconds + ticks * tick, _read(file, size))


def _tick(resolution: int) -> float:
    """Return the seconds in a tick, from the octet that gives an interface's resolution."""
    if resolution & _POWER_OF_TWO:
        return 2.0 ** -(resolution - _POWER_OF_TWO)
    return 10.0**-resolution


def _interface(number: int, body: bytes, byte_order: str) -> _Interface:
    """Read the body of an interface's block."""
    (link,) = struct.unpack_from(f"{byte_order}H", body)
    tick = _DEFAULT_TICK
    offset = 0
    position = _OPTIONS_START
    # An option is a code and a size, of two octets each, and a value that is padded to fours.
    while position + 4 <= len(body):
        code, size = struct.unpack_from(f"{byte_order}HH", body, position)
        position += 4
        if code == _RESOLUTION_OPTION:
            (resolution,) = struct.unpack_from("B", body, position)
            tick = _tick(resolution)
        elif code == _OFFSET_OPTION:
            (offset,) = struct.unpack_from(f"{byte_order}q", body, position)
        padding = -size % 4
        position += size + padding
    return _Interface(number, link, tick, offset)


def _packet(body: bytes, layout: str, interfaces: list[_Interface]) -> Packet:
    """Read the body of a packet's block. Its stamp comes in two halves."""
    index, high, low, size = struct.unpack_from(layout, body)
    interface = interfaces[index]
    seconds = interface.offset + (high << 32 | low) * interface.tick
    start = struct.calcsize(layout)
    return Packet(interface.number, interface.link, seconds, body[start : start + size])


def _read_block(file: BufferedIOBase, head: bytes, byte_order: str) -> tuple[int, bytes]:
    """Read the rest of the block that begins with `head`, and return its type and its body."""
    block_type, size = struct.unpack_from(f"{byte_order}II", head)
    block = head + _read(file, size - _SMALLEST_BLOCK)
    if block[-4:] != head[4:8]:  # a block ends with its length again
        raise DamageError
    return block_type, block[8:-4]


def _pcapng_packets(file: BufferedIOBase) -> Iterator[Packet]:
    """Yield the packets of a pcapng file.

    Each section has its own interfaces. They are numbered on from those of the one before.
    """
    byte_order = "<"
    first_number = 0
    interfaces: list[_Interface] = []
    while head := _read(file, _SMALLEST_BLOCK, may_end=True):
        try:
            if head.startswith(_SECTION):
                byte_order = _BYTE_ORDERS[head[8:]]
                first_number += len(interfaces)
                interfaces = []
            block_type, body = _read_block(file, head, byte_order)
            if block_type == _INTERFACE_BLOCK:
                interfaces.append(_interface(first_number + len(interfaces), body, byte_order))
            elif block_type in _PACKET_BLOCKS:
                yield _packet(body, byte_order + _PACKET_BLOCKS[block_type], interfaces)
        except (LookupError, struct.error):
            raise DamageError from None


def packets(file: BufferedIOBase, start: bytes) -> Iterator[Packet]:
    """Return the packets of a file that begins with `start`, which begins with one of `MAGIC`."""
    if start.startswith(_SECTION):
        return _pcapng_packets(file)
    return _pcap_packets(file, magic=start[:4])
