"""Make the model of a CAN bus from a database, a trace, or both."""

from __future__ import annotations

import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from polopt.arrays.results import Shown, jsonable, printable, remarks_view
from polopt.buses.can.channels import Interfaces
from polopt.buses.can.comparison import TraceComparison, compare
from polopt.buses.can.databases.declared import Database, Rate
from polopt.buses.can.databases.reading import read_database
from polopt.buses.can.traces.reading import read_trace
from polopt.buses.can.traces.timing import Timings, measure
from polopt.files.keys import Keys
from polopt.files.model_writer import fresh_text
from polopt.files.tables.answers import Answers
from polopt.protocols.can import allowed, frames
from polopt.protocols.can.bus import TRACE, CanBus, Message, cyclic_load
from polopt.runtime.digits import share
from polopt.runtime.errors import ModelError, counted, listed, located, sentence
from polopt.runtime.remarks import caused_by
from polopt.system.fit import Match, with_fit
from polopt.system.model import Source, attach_source

_FROM_DATABASE = """\
# Imported from a {format} file. Times are in ms. It has no deadlines and no jitter, so each
# deadline is the period and each jitter 0 until you set them. pin = ["id"] keeps an identifier.
"""
_FROM_TRACE = """\
# Imported with a trace. Times are in ms. Each deadline is the period until you set it, or with no
# period the shortest gap. pin = ["id"] keeps an identifier.
"""
_MESSAGE_KEYS = ("name", "id", "size", "extended", "fd", "period", "min_gap", "jitter", "pages")
_LOAD_TOLERANCE = 0.1


@dataclass(frozen=True)
class TraceFindings:
    """What a trace showed. `load` counts each frame with worst stuffing, as a model's does."""

    frame_count: int
    duration: float  # ms
    resolution: float  # ms
    load: float
    comparison: TraceComparison


@dataclass(frozen=True, repr=False)
class ImportedBus(Shown):
    """A bus's model, its messages that took the default cycle time or have none, and any trace."""

    model: CanBus
    default_period: tuple[str, ...]
    no_period: tuple[str, ...]
    warnings: tuple[str, ...]
    trace: TraceFindings | None = None

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        bus = self.model
        whole: dict[str, object] = {
            "bit_rate": bus.bit_rate,
            "data_bit_rate": bus.data_bit_rate,
            "protocol": bus.protocol,
            "bus_load": bus.load,
            "bus_load_cyclic": cyclic_load(bus),
            "messages": [
                {key: getattr(message, key) for key in _MESSAGE_KEYS} for message in bus.messages
            ],
            "default_period": self.default_period,
            "no_period": self.no_period,
        }
        if self.trace:
            comparison = self.trace.comparison
            whole |= {
                "frames": self.trace.frame_count,
                "duration": self.trace.duration,
                "resolution": self.trace.resolution,
                "bus_load_measured": self.trace.load,
                "measured": [asdict(row) for row in comparison.measured],
                "faster": comparison.faster,
                "slower": comparison.slower,
                "longer": comparison.longer,
                "undeclared": comparison.undeclared,
                "never_seen": comparison.never_seen,
            }
        return dict(jsonable(whole | remarks_view(self)))


def _bit_rate(in_file: Rate | None, baud: float | None, notes: list[str]) -> float:
    """Return the bus's bit rate: the user's, or else the file's."""
    if baud is None:
        if in_file is None:
            raise ModelError("it gives no bit rate in bit/s; say what it is, as in --baud 500000")
        if in_file.is_default:
            rate = frames.rate_text(in_file.value)
            notes.append(f"{rate} is only the file's default; --baud sets another.")
        return in_file.value
    if not 0 < baud < math.inf:
        raise ModelError(f"the bit rate must be above 0, got {baud}")
    if in_file and in_file.value != baud:
        notes.insert(
            0, f"The file's bit rate is {in_file.value:.0f}, but --baud {baud:.0f} was used."
        )
    return baud


def _data_bit_rate(in_file: Rate | None, bit_rate: float, notes: list[str]) -> float | None:
    """Return the rate of CAN FD's data phase, if the file gives one above the bus's own."""
    if in_file is None or in_file.value <= bit_rate:
        notes.append(
            "The file gives no faster rate for CAN FD's data phase, so whole frames are taken at "
            f"{frames.rate_text(bit_rate)}. If the bus has one, set data_bit_rate in the model."
        )
        return None
    if in_file.is_default:
        notes.append(
            f"{frames.rate_text(in_file.value)} for CAN FD's data phase is only the file's "
            "default; check data_bit_rate in the model."
        )
    return in_file.value


def _pinned_if_diagnostic(keys: Keys) -> Keys:
    """Return a message's keys, with a pin if testers expect it at its very identifier."""
    identifier = keys["id"]
    assert isinstance(identifier, int)
    if allowed.span_of(identifier, allowed.DIAGNOSTIC):
        return keys | {"pin": ("id",)}
    return keys


def _bus(
    path: Path, database: Database, messages: list[Keys], bit_rate: float, notes: list[str]
) -> CanBus:
    """Return the model of a bus with these messages, and with what the database says of it."""
    keys: Keys = {
        "name": printable(path.name),
        "messages": [_pinned_if_diagnostic(message) for message in messages],
        "bit_rate": bit_rate,
        "protocol": database.protocol,
    }
    if database.format == "DBC":
        keys["database"] = path.name
    if any(message["fd"] for message in messages):
        keys["data_bit_rate"] = _data_bit_rate(database.data_bit_rate, bit_rate, notes)
    return CanBus.build(keys)


def _measured_load(bus: CanBus, timings: Timings) -> float:
    """Return the share of the trace's time that its frames fill, each at its longest."""
    busy = 0.0
    for timing in timings.identifiers:
        frame = Message(
            id=timing.id,
            size=timing.size,
            extended=timing.extended,
            fd=timing.fd,
            bit_rate_switch=timing.bit_rate_switch,
        )
        busy += len(timing.stamps) * bus.frame_time(frame)
    return busy / timings.duration


def _cyclic_match(bus: CanBus, comparison: TraceComparison) -> Match:
    """Return the load of the cyclic messages, as measured while each was sent and as modelled.

    A message that is too slow to show in the trace counts in neither.
    """
    measured_rows = {row.name: row for row in comparison.measured}
    missed = set(comparison.missed)
    measured = 0.0
    modelled = 0.0
    for message in bus.messages:
        row = measured_rows.get(message.name)
        if message.period is None or not (message.name in missed or (row and row.period)):
            continue
        modelled += bus.frame_time(message) / message.period
        if row and row.period:
            measured += bus.frame_time(message) / row.period
    return Match(
        name="cyclic load",
        measured=measured,
        modelled=modelled,
        tolerance=_LOAD_TOLERANCE,
        unit="%",
    )


def _with_trace_fit(bus: CanBus, trace: TraceFindings) -> CanBus:
    """Return the bus with the record of how well the trace bears it out."""
    comparison = trace.comparison
    misfits = []
    if trace.load > 1.25:  # stuffing adds at most a quarter to a frame
        misfits.append(
            f"the frames would fill {share(trace.load)} of the time, so a bit rate or the unit of "
            "the times is wrong"
        )
    contradiction = comparison.misfit()
    if contradiction:
        misfits.append(contradiction)
    figures = [_cyclic_match(bus, comparison)]
    return with_fit(bus, TRACE, figures, misfits=misfits)


def _imported(
    path: Path, database: Database, bus: CanBus, trace: TraceFindings | None, notes: list[str]
) -> ImportedBus:
    """Return the import of a finished model, with all its warnings."""
    periods = {message.name: message.period for message in bus.messages}
    default_period = tuple(
        message.name
        for message in database.messages
        if message.sending.has_default_period and periods[message.name] == message.sending.period
    )
    if default_period:
        count = counted(len(default_period), "message")
        notes.append(f"{count} took the file's default cycle time: {listed(default_period, 3)}.")
    if trace:
        assert bus.fit is not None
        notes += caused_by("fit", [*map(sentence, bus.fit.misfits), *trace.comparison.warnings()])
    heading = _FROM_TRACE if trace else _FROM_DATABASE.format(format=database.format)
    attach_source(bus, Source(path, heading + fresh_text(bus)))
    return ImportedBus(
        model=bus,
        default_period=default_period,
        no_period=tuple(message.name for message in bus.messages if message.gap is None),
        warnings=tuple(caused_by("reading", [*notes, *bus.doubts()])),
        trace=trace,
    )


def _import(
    path: Path,
    database: Database,
    trace_path: Path | None,
    baud: float | None,
    interfaces: Interfaces,
    answers: Answers,
    notes: list[str],
) -> ImportedBus:
    """Return the import of a database, which may be empty, and of any trace."""
    with located(path):
        bit_rate = _bit_rate(database.bit_rate, baud, notes)
    if trace_path is None:
        with located(path):
            interfaces.check_heeded()
            if answers != Answers():
                raise ModelError("--unit, --decimal and --dates apply only to a trace's table")
            messages = [message.keys() for message in database.messages]
            bus = _bus(path, database, messages, bit_rate, notes)
        return _imported(path, database, bus, None, notes)

    declared_ids = {message.id for message in database.messages}
    trace = read_trace(trace_path, interfaces, answers, declared_ids, notes)
    with located(trace_path):
        interfaces.check_heeded()
        timings = measure(trace, bit_rate, notes)
        comparison = compare(database.messages, timings)
        bus = _bus(path, database, comparison.messages, bit_rate, notes)
    load = _measured_load(bus, timings)
    findings = TraceFindings(len(trace.ids), timings.duration, timings.resolution, load, comparison)
    return _imported(path, database, _with_trace_fit(bus, findings), findings, notes)


def import_database(
    path: Path,
    *,
    baud: float | None = None,
    trace: str | os.PathLike[str] | None = None,
    interface: int | str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> ImportedBus:
    """Make a model from a database, and from any `trace` of the same bus."""
    if not isinstance(trace, str | os.PathLike | None):
        raise ModelError(f"trace is the name of a file, got {trace!r:.60}")
    notes: list[str] = []
    interfaces = Interfaces.of(interface)
    database = read_database(path, interfaces, notes)
    trace_path = None if trace is None else Path(trace)
    answers = Answers(unit=unit, decimal=decimal, dates=dates)
    return _import(path, database, trace_path, baud, interfaces, answers, notes)


def import_trace(
    path: Path,
    *,
    baud: float | None = None,
    interface: int | str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> ImportedBus:
    """Make a model from a trace alone."""
    answers = Answers(unit=unit, decimal=decimal, dates=dates)
    return _import(path, Database(TRACE, []), path, baud, Interfaces.of(interface), answers, [])
