"""Find the MS/TP header in a packet, or say what the packets are instead."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from polopt.buses.mstp.captures.packets import Packet
from polopt.protocols.mstp.frames import HEADER, UNREADABLE, Record
from polopt.runtime.errors import ModelError

_MSTP_LINK = 165
_ETHERNET_LINK = 1
_PREAMBLE = b"\x55\xff"
# LLC and SNAP with the OUI and protocol of Cimetrics' wrapper. It follows Ethernet's header, or
# that and a VLAN tag, and is followed by three vendor octets.
_SNAP = bytes.fromhex("aaaa030010900001")
_SNAP_PLACES = (14, 18)
_VENDOR_OCTETS = 3
# A UDP payload is BACnet/IP if it starts with the type for IPv4 or IPv6, a function and its length.
_BACNET_IP_TYPES = (b"\x81", b"\x82")
_PACKETS_TO_INSPECT = 20_000


def _after_preamble(packet: Packet) -> bytes | None:
    """Return a packet's MS/TP frame from its header on; None if the packet is something else."""
    octets = packet.octets
    if packet.link == _MSTP_LINK:
        return octets[len(_PREAMBLE) :] if octets.startswith(_PREAMBLE) else b""
    if packet.link == _ETHERNET_LINK:
        for place in _SNAP_PLACES:
            if octets.startswith(_SNAP, place):
                return octets[place + len(_SNAP) + _VENDOR_OCTETS :]
    return None


def _header(packet: Packet) -> bytes | None:
    """Return a packet's MS/TP header, `UNREADABLE` if that is cut short, or None if it has none."""
    frame = _after_preamble(packet)
    if frame is None:
        return None
    if len(frame) < HEADER.itemsize:
        return UNREADABLE
    return frame[: HEADER.itemsize]


def _is_bacnet_ip(packet: Packet) -> bool:
    """Whether a packet is BACnet over UDP, which people often capture in place of the trunk."""
    import dpkt

    outer_layers = {  # by pcap's link type
        0: dpkt.loopback.Loopback,
        _ETHERNET_LINK: dpkt.ethernet.Ethernet,
        101: dpkt.ip.IP,
        113: dpkt.sll.SLL,
        228: dpkt.ip.IP,
        276: dpkt.sll2.SLL2,
    }
    try:
        layer = outer_layers[packet.link](packet.octets)
    except (dpkt.Error, LookupError, AttributeError, RecursionError):
        return False
    while isinstance(layer, dpkt.Packet) and not isinstance(layer, dpkt.udp.UDP):
        layer = layer.data
    if not isinstance(layer, dpkt.udp.UDP):
        return False
    payload = bytes(layer.data)
    return payload.startswith(_BACNET_IP_TYPES) and int.from_bytes(payload[2:4]) == len(payload)


def _refusal(others: list[Packet]) -> str:
    """Say what a capture holds in place of MS/TP, from its first packets."""
    if any(map(_is_bacnet_ip, others)):
        return (
            "this is a BACnet/IP capture, which shows no token and none of the trunk's timing. "
            "Capture the MS/TP trunk itself, with an RS-485 adapter and bacnet-stack's mstpcap"
        )
    links = {packet.link for packet in others}
    if _ETHERNET_LINK in links:
        return "it holds Ethernet traffic, but no MS/TP frames"
    return f"its link type is {min(links)}, not MS/TP (165) or MS/TP in Ethernet (1)"


def mstp_records(packets: Iterable[Packet]) -> Iterator[Record]:
    """Yield a record for every packet. A capture with no MS/TP among them is refused."""
    others: list[Packet] = []
    has_mstp = False
    for packet in packets:
        header = _header(packet)
        if header is not None:
            has_mstp = True
        if not has_mstp and len(others) < _PACKETS_TO_INSPECT:
            others.append(packet)
        yield Record(packet.interface, packet.seconds, header)
    if others and not has_mstp:
        raise ModelError(_refusal(others))
