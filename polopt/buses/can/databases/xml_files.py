"""Read KCD and ARXML files through cantools. Each may describe several buses.

cantools keeps one cycle time for a message, and nothing of its events. Those are looked up in the
XML itself: KCD's `triggered`, and the timing of each PDU that an AUTOSAR frame carries.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from polopt.buses.can.channels import Interfaces, chosen
from polopt.buses.can.databases.declared import Database, Declared, Rate, Sending, parse
from polopt.files.keys import rounded
from polopt.runtime.errors import ModelError
from polopt.runtime.units import MS_A_SECOND

if TYPE_CHECKING:
    import cantools.database.can as parsed

_CYCLES = ("TIME-PERIOD", "REPEATING-TIME")  # as AUTOSAR 4 and 3 name a cycle time


def _root(text: str) -> Element:
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ModelError(f"it is not valid XML: {error}") from None


def _one_bus(
    database: parsed.Database, interfaces: Interfaces
) -> tuple[parsed.Bus | None, list[parsed.Message]]:
    """Return the bus that the user chose, or the only one that has messages, with its messages."""
    by_bus: dict[str, list[parsed.Message]] = {}
    for message in database.messages:
        by_bus.setdefault(message.bus_name or "", []).append(message)
    if not by_bus:
        raise ModelError("it has no CAN messages")
    counts = {name: len(messages) for name, messages in by_bus.items()}
    name = chosen(counts, "message", interfaces)
    buses = {bus.name: bus for bus in database.buses}
    return buses.get(name), by_bus[name]


def _kcd_sending(message: parsed.Message, element: Element | None) -> Sending:
    pages = {page for signal in message.signals for page in signal.multiplexer_ids or ()}
    is_triggered = element is not None and element.get("triggered") in ("true", "1")
    period = message.cycle_time or None
    return Sending(period=period, on_events=is_triggered, pages=max(len(pages), 1))


def read_kcd(text: str, interfaces: Interfaces) -> Database:
    """Return one bus of a KCD file's text."""
    root = _root(text)
    bus, messages = _one_bus(parse(text, "KCD", "cantools cannot read it"), interfaces)
    assert bus is not None
    assert bus.baudrate is not None
    bus_element = next(node for node in root.iterfind("{*}Bus") if node.get("name") == bus.name)
    elements = {node.get("name"): node for node in bus_element.iterfind("{*}Message")}
    declared = [
        Declared.of(message, _kcd_sending(message, elements.get(message.name)))
        for message in messages
    ]
    return Database("KCD", declared, Rate(bus.baudrate, "baudrate" not in bus_element.attrib))


def _named_elements(root: Element) -> Iterator[tuple[str, Element]]:
    """Yield each element that has a name, with the path by which AUTOSAR refers to it."""
    unvisited = [("", root)]
    while unvisited:
        path, element = unvisited.pop()
        name = element.findtext("{*}SHORT-NAME")
        if name:
            path = f"{path}/{name.strip()}"
            yield path, element
        unvisited += [(path, child) for child in element if len(child)]


def _least_time(pdu: Element, *tags: str) -> float | None:
    """Return the least time above 0 under any of these tags, in ms. The file has seconds."""
    times = []
    for tag in tags:
        for node in pdu.iterfind(f".//{{*}}{tag}"):
            text = node.findtext("{*}VALUE") or node.text or ""
            try:
                times.append(rounded(MS_A_SECOND * float(text.strip() or 0)))
            except ValueError:
                raise ModelError(f"{tag} must be a number, got {text!r:.40}") from None
    return min((time for time in times if time > 0), default=None)


def _arxml_sending(message: parsed.Message, pdus: Sequence[Element]) -> Sending:
    """Return how a frame is sent, if each of its PDUs can send it, in the faster of its modes."""
    periods = [time for pdu in pdus if (time := _least_time(pdu, *_CYCLES))]
    triggered = [pdu for pdu in pdus if pdu.find(".//{*}EVENT-CONTROLLED-TIMING") is not None]
    delays = [_least_time(pdu, "MINIMUM-DELAY") or 0.0 for pdu in triggered]
    repeats = [time for pdu in triggered if (time := _least_time(pdu, "REPETITION-PERIOD"))]
    least_gap = None
    if delays and min(delays) > 0:
        least_gap = min(delays) / max(len(delays), len(periods))  # each PDU keeps its own delay
    return Sending(
        period=min(periods, default=message.cycle_time or None),
        on_events=bool(triggered),
        least_gap=least_gap,
        fast_cycle=min(repeats, default=None),
        pages=max(len(periods), 1),
    )


def read_arxml(text: str, interfaces: Interfaces) -> Database:
    """Return one CAN cluster of an ARXML file's text."""
    by_path = dict(_named_elements(_root(text)))
    bus, messages = _one_bus(parse(text, "ARXML", "cantools cannot read it"), interfaces)
    declared = []
    for message in messages:
        paths = dict.fromkeys(message.autosar.pdu_paths if message.autosar else ())
        pdus = [by_path[path] for path in paths if path in by_path]
        declared.append(Declared.of(message, _arxml_sending(message, pdus)))
    bit_rate = Rate(bus.baudrate) if bus and bus.baudrate else None
    data_bit_rate = Rate(bus.fd_baudrate) if bus and bus.fd_baudrate else None
    return Database("ARXML", declared, bit_rate, data_bit_rate)
