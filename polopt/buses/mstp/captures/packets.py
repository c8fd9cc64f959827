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
    bytes.fromhex(magic)[::step]: (order, tick)
    for magic, tick in (("a1b2c3d4", 1e-6), ("a1b23c4d", 1e-9))
    for order, step in ((">", 1), ("<", -1))
}
_PCAP_HEADER_OCTETS = 24
_LINK_TYPE_BITS = 0xFFFF  # the rest of that field describes a frame check sequence

_SECTION = bytes.fromhex("0a0d0d0a")
_BYTE_ORDERS = {bytes.fromhex("1a2b3c4d"): ">", bytes.fromhex("4d3c2b1a"): "<"}
_INTERFACE_BLOCK = 1
# The layouts of the old and the enhanced packet block: interface, time, and octets captured.
_PACKET_BLOCKS = {2: "H2xIII4x", 6: "IIII4x"}
_SMALLEST_BLOCK = 12  # a type, and the length twice
_RESOLUTION_OPTION = 9
_OFFSET_OPTION = 14
_POWER_OF_TWO = 0x80
_DEFAULT_TICK = 1e-6

# A longer record means that its length is damaged.
_LONGEST_RECORD = 2**24

MAGIC = (*_PCAP, _SECTION)


class Packet(NamedTuple):
    interface: int
    link: int
    seconds: float
    octets: bytes


class _Interface(NamedTuple):
    number: int
    link: int
    tick: float
    offset: float


class DamageError(Exception):
    """The file's own structure is broken, so that nothing beyond can be found."""


def _read(file: BufferedIOBase, size: int, *, may_end: bool = False) -> bytes:
    """Exactly `size` octets; `EOFError` if the file is cut off."""
    if not 0 <= size <= _LONGEST_RECORD:
        raise DamageError
    octets = file.read(size)
    if len(octets) < size and (octets or not may_end):
        raise EOFError
    return octets


def _pcap_packets(file: BufferedIOBase, magic: bytes) -> Iterator[Packet]:
    order, tick = _PCAP[magic]
    try:
        header = _read(file, _PCAP_HEADER_OCTETS)
    except EOFError:
        raise ModelError("the capture's header is damaged or cut off") from None
    link = struct.unpack(f"{order}20xI", header)[0] & _LINK_TYPE_BITS
    record = struct.Struct(f"{order}III4x")
    while head := _read(file, record.size, may_end=True):
        seconds, ticks, size = record.unpack(head)
        yield Packet(0, link, seconds + ticks * tick, _read(file, size))


def _interface(number: int, body: bytes, order: str) -> _Interface:
    link = struct.unpack_from(f"{order}H", body)[0]
    tick = _DEFAULT_TICK
    offset = 0
    at = 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        if code == _RESOLUTION_OPTION:
            (power,) = struct.unpack_from("B", body, at + 4)
            tick = 2.0 ** -(power - _POWER_OF_TWO) if power & _POWER_OF_TWO else 10.0**-power
        elif code == _OFFSET_OPTION:
            (offset,) = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(number, link, tick, offset)


def _pcapng_packets(file: BufferedIOBase) -> Iterator[Packet]:
    """Each section has its own interfaces. They are numbered on from those of the one before."""
    order = "<"
    earlier = 0
    interfaces: list[_Interface] = []
    while head := _read(file, _SMALLEST_BLOCK, may_end=True):
        try:
            if head.startswith(_SECTION):
                order = _BYTE_ORDERS[head[8:]]
                earlier = earlier + len(interfaces)
                interfaces = []
            kind, size = struct.unpack_from(f"{order}II", head)
            block = head + _read(file, size - _SMALLEST_BLOCK)
            if block[-4:] != head[4:8]:
                raise DamageError
            body = block[8:-4]
            if kind == _INTERFACE_BLOCK:
                interfaces.append(_interface(earlier + len(interfaces), body, order))
            elif kind in _PACKET_BLOCKS:
                layout = order + _PACKET_BLOCKS[kind]
                index, high, low, captured = struct.unpack_from(layout, body)
                number, link, tick, offset = interfaces[index]
                octets = body[struct.calcsize(layout) :][:captured]
                yield Packet(number, link, offset + (high << 32 | low) * tick, octets)
        except (LookupError, struct.error):
            raise DamageError from None


def packets(file: BufferedIOBase, start: bytes) -> Iterator[Packet]:
    """The packets of a file that begins with `start`, which begins with one of `MAGIC`."""
    return _pcapng_packets(file) if start.startswith(_SECTION) else _pcap_packets(file, start[:4])
