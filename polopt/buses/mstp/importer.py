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
from polopt.protocols.mstp.bus import MstpBus
from polopt.protocols.mstp.fit import Survey, survey
from polopt.protocols.mstp.frames import Frames
from polopt.protocols.mstp.patterns import tested_fit
from polopt.protocols.mstp.stretches import check_stamps, span, steady_stretch, stretch_between
from polopt.protocols.stations import MS_A_SECOND, scan_name
from polopt.runtime.errors import ModelError, located
from polopt.runtime.workers import working
from polopt.simulation.simulate import experiment_for, simulate
from polopt.system.description import LARGEST
from polopt.system.fit import Match, with_fit
from polopt.system.model import Source, attach_source

# A model whose mean rotation or rate of requests is further out than this is warned of.
_CLOSE_ENOUGH = 0.05


def _stretch(frames: Frames, between: Sequence[float] | None) -> Frames:
    if between is None:
        return steady_stretch(frames)
    times = list(between) if hasattr(between, "__len__") else []
    if len(times) != 2 or not all(isinstance(time, Real) for time in times):
        raise ModelError(f"between takes two times in seconds, got {between!r:.60}")
    return stretch_between(frames, *times)


def _schedule(ring: Ring, duration: float, services: int) -> Floats:
    return experiment_for(ring).schedule(duration, services)


def _request_rates(seen: Survey, model: MstpBus, run: Result) -> dict[str, RequestRate]:
    """A stable queue carries all that it is given, so only a scan's rate is read from the run."""
    carried = dict(zip(run.names, (MS_A_SECOND * run.columns["throughput"]).tolist(), strict=True))
    stable = dict(zip(run.names, run.stable, strict=True))
    rates = {}
    for master in model.stations:
        name = master.name
        others = master.requests_per_s
        requests = int(seen.masters[master.address].visits.requests.sum())
        if others and not stable[name]:
            others *= carried[name] / master.frames_per_s
        rates[name] = RequestRate(
            measured=requests * MS_A_SECOND / seen.duration,
            simulated=others + carried.get(scan_name(name), 0.0),
        )
    return rates


def _rotation(seen: Survey, run: Result) -> Match:
    """The model has no outages, so neither has the figure that it is held to."""
    measured = seen.measured["mean_without_outages"]
    modelled = run.cycle["mean"]
    return Match(
        name="rotation", measured=measured, modelled=min(modelled, LARGEST), tolerance=_CLOSE_ENOUGH
    )


def _doubts(rotation: Match, rates: dict[str, RequestRate], run: Result) -> Iterator[str]:
    if not rotation.is_close:
        yield (
            f"The model's mean rotation is over {_CLOSE_ENOUGH:.0%} from the measured one: the "
            "traffic was not steady. --between can fit a part in which it was."
        )
    for name, rate in rates.items():
        measured = rate["measured"]
        modelled = rate["simulated"]
        if abs(modelled - measured) > _CLOSE_ENOUGH * measured:
            yield (
                f"The model's rate of requests at {name!r} is over {_CLOSE_ENOUGH:.0%} from the "
                f"measured one: {modelled:.3g} a second, against {measured:.3g}."
            )
    if not run.stable.all():
        yield "A station used all its frames throughout, so its true demand is higher."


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
        The stretch to fit, as two times in seconds from the first record. By default, the longest
        in which no master joins or leaves and the token is never lost.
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
    (('mac0', 'mac1'), (0.0, 5.0), 10.0)
    """
    if baud is not None and not 0 < baud < math.inf:
        raise ModelError(f"the baud rate must be above 0, got {baud}")
    path = Path(path)
    notes: list[str] = []
    with located(path):
        frames = read_frames(path, interface, notes)
        check_stamps(frames)
        seen = survey(frames, _stretch(frames, between), baud)
        fitted, differences = tested_fit(seen, _schedule)
    goal = fitted.model.goal.replace(vary=fitted.model.varied)
    model = fitted.model.replace(name=printable(path.name), goal=goal)
    with working(None, None) as workers:
        run = simulate(model.to_arrays(), None, 0, workers)
    rotation = _rotation(seen, run)
    rates = _request_rates(seen, model, run)
    doubts = [*fitted.doubts, *_doubts(rotation, rates, run), *differences]
    model = with_fit(model, "capture", [rotation], doubts)
    postponed = {m.name: seen.masters[m.address].postponements.frames for m in model.stations}
    imported = Imported(
        model,
        seen.measured,
        {"mean": run.cycle["mean"], "p99": run.cycle["p99"]},
        (*notes, *fitted.warnings, *doubts),
        span(seen.stretch),
        {master.name: rates[master.name] for master in model.stations if master.points},
        baud_assumed=baud is None,
        lay_out=import_page,
        postponed={name: count for name, count in postponed.items() if count},
    )
    attach_source(model, Source(path, commented_text(imported, fitted.notes)))
    return imported
