"""`import_capture`: an MS/TP model from what was seen on the wire."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from numbers import Real
from pathlib import Path

from polopt.arrays.results import Result, printable
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats
from polopt.buses.mstp.captures.reading import read_frames
from polopt.buses.mstp.imported import Imported, RequestRate, commented_text
from polopt.buses.mstp.pages import import_page
from polopt.protocols.mstp import health
from polopt.protocols.mstp.bus import MstpBus
from polopt.protocols.mstp.fit import Survey, survey
from polopt.protocols.mstp.frames import Frames, octet_time
from polopt.protocols.mstp.patterns import tested_fit
from polopt.protocols.mstp.stretches import check_stamps, span, steady_stretches, stretch_between
from polopt.protocols.stations import scan_name
from polopt.runtime.errors import ModelError, located, sentence
from polopt.runtime.remarks import caused_by
from polopt.runtime.units import MS_A_SECOND
from polopt.runtime.workers import working
from polopt.simulation.simulate import experiment_for, simulate
from polopt.system.description import LARGEST
from polopt.system.fit import Match, with_fit
from polopt.system.model import Source, attach_source

# A model whose mean rotation or rate of requests is further out than this is warned of.
_CLOSE_ENOUGH = 0.05


def _stretch_to_fit(frames: Frames, between: Sequence[float] | None) -> Frames:
    """Return the frames between two times, or by default those of the steady stretches."""
    if between is None:
        return steady_stretches(frames)
    times = list(between) if hasattr(between, "__len__") else []
    if len(times) != 2 or not all(isinstance(time, Real) for time in times):
        raise ModelError(f"between takes two times in seconds, got {between!r:.60}")
    return stretch_between(frames, *times)


def _simulated_schedule(ring: Ring, duration: float, services: int) -> Floats:
    """Simulate who is served when. The fit is handed this, since it may not import a simulator."""
    return experiment_for(ring).schedule(duration, services)


def _request_rates(traffic: Survey, model: MstpBus, run: Result) -> dict[str, RequestRate]:
    """Return each master's requests a second, as measured and in a run of the model."""
    carried = dict(zip(run.names, (MS_A_SECOND * run.columns["throughput"]).tolist(), strict=True))
    is_stable = dict(zip(run.names, run.stable, strict=True))
    rates = {}
    for master in model.stations:
        # A stable queue carries all that it is given, so its rate need not be read from the run.
        other_requests = master.requests_per_s
        if other_requests and not is_stable[master.name]:
            other_requests *= carried[master.name] / master.frames_per_s
        scan_requests = carried.get(scan_name(master.name), 0.0)
        measured_count = int(traffic.masters[master.address].visits.requests.sum())
        rates[master.name] = RequestRate(
            measured=measured_count * MS_A_SECOND / traffic.duration,
            simulated=other_requests + scan_requests,
        )
    return rates


def _rotation_match(traffic: Survey, run: Result) -> Match:
    """Return the mean rotation, as measured and as simulated."""
    return Match(
        name="rotation",
        # The model has no outages, so neither has the figure that it is held to.
        measured=traffic.measured["mean_without_outages"],
        modelled=min(run.cycle["mean"], LARGEST),
        tolerance=_CLOSE_ENOUGH,
    )


def _rate_misfits(rates: dict[str, RequestRate]) -> Iterator[str]:
    """Yield a clause for each station whose rate of requests the model misses."""
    for name, rate in rates.items():
        measured = rate["measured"]
        modelled = rate["simulated"]
        if abs(modelled - measured) > _CLOSE_ENOUGH * measured:
            yield (
                f"the model's rate of requests at {name!r} is over {_CLOSE_ENOUGH:.0%} from the "
                f"measured one: {modelled:.3g} a second, against {measured:.3g}"
            )


def _misfit_warnings(rotation: Match, run: Result) -> Iterator[str]:
    """Yield a warning for each way in which a run of the model falls short of the capture."""
    if not rotation.is_close:
        yield (
            f"The model's mean rotation is over {_CLOSE_ENOUGH:.0%} from the measured one: the "
            "traffic was not steady. --between can fit a part in which it was."
        )
    if not run.stable.all():
        yield "A station used all its frames throughout, so its true demand is higher."


def _postponed_replies(traffic: Survey, model: MstpBus) -> dict[str, int]:
    """Return the number of postponed replies to each master that had any."""
    counts = {
        master.name: traffic.masters[master.address].postponements.frames
        for master in model.stations
    }
    return {name: count for name, count in counts.items() if count}


def import_capture(
    path: str | os.PathLike[str],
    *,
    baud: float | None = None,
    between: Sequence[float] | None = None,
    interface: int | None = None,
) -> Imported:
    """Fit a model of a BACnet MS/TP trunk to a capture, and simulate it to show how well it fits.

    The result has the `model`, the stretch fitted as `between`, the rotation as `measured` and as
    `simulated`, the `request_rates` of the stations that scan, the number of replies to each
    station that were `postponed`, and `warnings`. The model keeps its `fit`, which advice repeats.

    Parameters
    ----------
    path
        A pcap or pcapng file, or tshark's export of its fields. Any of them may be gzipped.
    baud
        The trunk's baud rate, which a capture does not store. By default 38400, or the next rate
        that is fast enough for the frames.
    between
        The stretch to fit, as two times in seconds from the first record. By default, all those
        in which the usual masters ran with none joining or leaving, and the token never lost.
    interface
        The number of the interface to read, in a file that holds several trunks. By default, the
        one with the most frames.

    Examples
    --------
    Two masters pass the token to and fro, every 5 ms for five seconds:

    >>> rows = [f"{n * 0.005:.3f},0,{n % 2},{1 - n % 2},0" for n in range(1001)]
    >>> with open("trunk.csv", "w") as export:
    ...     print("frame.time_relative,mstp.frame_type,mstp.src,mstp.dst,mstp.len", file=export)
    ...     print(*rows, sep="\\n", file=export)
    >>> imported = polopt.import_capture("trunk.csv")
    >>> imported.model.names, imported.between, round(imported.simulated["mean"], 1)
    (('mac0', 'mac1'), (0.0, 4.995), 10.0)
    """
    if baud is not None and not 0 < baud < math.inf:
        raise ModelError(f"the baud rate must be above 0, got {baud}")
    path = Path(path)
    notes: list[str] = []
    with located(path):
        frames = read_frames(path, interface, notes)
        check_stamps(frames)
        traffic = survey(frames, _stretch_to_fit(frames, between), baud)
        fitted, differences = tested_fit(traffic, _simulated_schedule)
    # The file spells out what varies by default, so that the user sees where to add to it.
    goal = fitted.model.goal.replace(vary=fitted.model.varied)
    model = fitted.model.replace(name=printable(path.name), goal=goal)

    with working(None, None) as workers:
        run = simulate(fitted.as_captured.to_arrays(), None, 0, workers)
    rotation = _rotation_match(traffic, run)
    rates = _request_rates(traffic, model, run)
    # The doubts stay with the model, and every later answer repeats them.
    doubts = [*fitted.doubts, *_misfit_warnings(rotation, run), *differences]
    faults = list(health.faults(frames))
    misfits = list(_rate_misfits(rates))
    model = with_fit(model, "capture", [rotation], doubts, faults=faults, misfits=misfits)
    assert model.fit is not None
    timings = tuple(health.device_timings(frames, octet_time(model.baud)))
    model = model.replace(fit=model.fit.replace(devices=timings))

    remarks = (
        *caused_by("fault", [fault.in_words for fault in faults]),
        *caused_by("fit", [*map(sentence, misfits), *doubts]),
        *caused_by("reading", [*notes, *fitted.warnings]),
    )
    scanning = [master.name for master in model.stations if master.points]
    imported = Imported(
        model=model,
        measured=traffic.measured,
        simulated={"mean": run.cycle["mean"], "p99": run.cycle["p99"]},
        warnings=remarks,
        between=span(traffic.stretch),
        request_rates={name: rates[name] for name in scanning},
        baud_assumed=baud is None,
        postponed=_postponed_replies(traffic, model),
        lay_out=import_page,
    )
    attach_source(model, Source(path, commented_text(imported, fitted.notes)))
    return imported
