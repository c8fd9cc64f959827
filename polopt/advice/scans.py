"""How fast a station can read its points: each scan's time, and what goes with it, simulated.

It serves every `TokenProtocol` whose stations scan, and knows none of them by name.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

import numpy as np

from polopt.advice.findings import Headroom
from polopt.arrays.results import Result
from polopt.protocols.stations import Station, TokenProtocol, scan_name
from polopt.runtime.units import MS_A_SECOND
from polopt.runtime.workers import Workers
from polopt.simulation.runs import Plan
from polopt.simulation.simulate import experiment_for, simulate_plan
from polopt.system.model import Model

# The share of a default run for each of these figures, which is enough for two or three digits.
_EFFORT = 0.1
# A station with no other traffic is given one write for this many of its scan's requests: too
# few to change the scan, and enough to time.
_REQUESTS_A_WRITE = 100
# Where scans without a pause overload another station, periods up to this many times longer are
# tried, and the range is halved this often, which leaves it within 4%.
_LONGEST_STRETCH = 100.0
_HALVINGS = 7
# The shortest period takes simulations of its own, so it is found for this many stations.
_MOST_PERIODS = 8
# A client that never stops fills the bus, unless it idles for more than this share of its time.
_MOSTLY_IDLE = 0.5


@dataclass(frozen=True)
class ScanFigures:
    """The times of one station's scan, in ms.

    `write_wait` is that of the station's other frames, which queue behind the scan's.
    `shortest_period` is infinite if no period leaves every station stable, and NaN if it was not
    sought.
    """

    scan_time: float
    scan_time_ci: float
    write_wait: float
    write_wait_p99: float
    shortest_period: float


@dataclass(frozen=True)
class ScanAdvice:
    """One station's scan, with the settings as they are and as advised."""

    station: str
    requests: int
    period: float | None
    before: ScanFigures
    after: ScanFigures

    def view(self) -> dict[str, object]:
        earlier = {f"{key}_before": value for key, value in asdict(self.before).items()}
        scan = {"station": self.station, "requests": self.requests, "scan_period": self.period}
        return {**scan, **asdict(self.after), **earlier, "quality": "simulated"}


def _figure(result: Result, column: str, queue: str) -> float:
    """Return one queue's figure, or NaN if the result has no such column."""
    values = result.columns.get(column)
    return math.nan if values is None else float(values[result.names.index(queue)])


@dataclass(frozen=True)
class _ScanRuns:
    """A model, its simulated result, and the means to simulate variations on it."""

    model: TokenProtocol
    result: Result
    seed: int
    workers: Workers

    @property
    def scanning(self) -> list[Station]:
        """The stations that have a scan."""
        return [station for station in self.model.members if station.scan_requests]

    def _simulate(self, model: TokenProtocol) -> Result:
        experiment = experiment_for(model.to_arrays())
        plan = Plan.for_customers([experiment], None, self.seed, _EFFORT)
        return simulate_plan(experiment, plan, self.workers.quiet())

    def _with_writes(self) -> Result:
        """Return a result in which every scanning station has some writes to time."""
        stations = list(self.model.members)
        for station in self.scanning:
            requests = MS_A_SECOND * _figure(self.result, "throughput", scan_name(station.name))
            stations[stations.index(station)] = station.with_writes(requests / _REQUESTS_A_WRITE)
        model = self.model.replace(stations=stations)
        return self.result if model == self.model else self._simulate(model)

    def _shortest_period(self, name: str) -> float:
        """Return the time of a scan when they follow without a pause, or more if others need it."""
        no_pause = {"scan_pause": 0} if "scan_pause" in self.scanning[0].SCAN_KEYS else {}

        def run_at(period: float | None) -> Result:
            keys = no_pause | {"scan_period": period}
            return self._simulate(self.model.replace_queues({name: keys}))

        flat_out = run_at(None)
        low = _figure(flat_out, "completion", scan_name(name))
        if flat_out.stable.all():
            return low
        high = _LONGEST_STRETCH * low
        if not math.isfinite(high) or not run_at(high).stable.all():
            return math.inf
        for _ in range(_HALVINGS):
            middle = math.sqrt(low * high)
            if run_at(middle).stable.all():
                high = middle
            else:
                low = middle
        return high

    def figures(self) -> list[ScanFigures]:
        """Return the figures of each scanning station."""
        writes = self._with_writes()
        figures = []
        for place, station in enumerate(self.scanning):
            scan = scan_name(station.name)
            period = self._shortest_period(station.name) if place < _MOST_PERIODS else math.nan
            figures.append(
                ScanFigures(
                    scan_time=_figure(self.result, "completion", scan),
                    scan_time_ci=_figure(self.result, "completion_ci", scan),
                    write_wait=_figure(writes, "wait", station.write_queue),
                    write_wait_p99=_figure(writes, "wait_p99", station.write_queue),
                    shortest_period=period,
                )
            )
        return figures


def scan_advice(
    models: tuple[Model, Model], results: tuple[Result, Result], seed: int, workers: Workers
) -> tuple[ScanAdvice, ...]:
    """Return each station's scan, before and after.

    `models` has the model as it is and as advised, and `results` their results. There is nothing
    to return unless those are simulated.
    """
    given, tuned = models
    if not isinstance(given, TokenProtocol) or not isinstance(tuned, TokenProtocol):
        return ()
    now = _ScanRuns(given, results[0], seed, workers)
    if not now.scanning or any(result.quality != "simulated" for result in results):
        return ()
    before = now.figures()
    after = before if tuned == given else _ScanRuns(tuned, results[1], seed, workers).figures()
    return tuple(
        ScanAdvice(station.name, station.scan_requests, dict(station)["scan_period"], old, new)
        for station, old, new in zip(now.scanning, before, after, strict=True)
    )


def beside_scans(room: Headroom, model: Model, result: Result) -> Headroom:
    """Return the headroom, or no figure for it if a station's scan already fills the bus.

    A scan that never stops takes all the time that is left, and gives way to other traffic. So the
    growth at which that overloads the bus is no room to spare. A cap's figure still holds.
    """
    cause = room["limited_by"]
    if (
        not isinstance(model, TokenProtocol)
        or room["growth"] < 0
        or "throughput" not in result.columns
    ):
        return room
    if cause and cause["key"] != "stability":
        return room
    ring = model.to_arrays()
    sources = ring.sources
    idle_a_request = sources.think / sources.window + sources.pause / ring.batches
    idle_share = result.columns["throughput"] * idle_a_request
    fills = sources.endless & (idle_share <= _MOSTLY_IDLE)
    filling_scans = {ring.names[index] for index in np.flatnonzero(fills)}
    for name in model.names:
        if scan_name(name) in filling_scans:
            return {**room, "growth": math.nan, "limited_by": None, "filled_by": name}
    return room
