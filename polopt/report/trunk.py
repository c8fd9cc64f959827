"""A bus in its engineer's terms: what a capture showed, and where the time goes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from polopt.advice.advice import Advice
from polopt.report.tables import Table, bus_time_table, number

if TYPE_CHECKING:
    from polopt.files.imported import Imported


def import_tables(imported: Imported) -> Iterator[Table]:
    stations = [
        [
            s.name,
            *map(
                number,
                (
                    s.address,
                    s.requests_per_s,
                    s.unconfirmed_per_s,
                    s.max_info_frames,
                    s.token_delay,
                ),
            ),
        ]
        for s in imported.model.stations
    ]
    headings = [
        "station",
        "address",
        "requests/s",
        "unconfirmed/s",
        "most frames a visit",
        "token delay (ms)",
    ]
    yield Table(f"{len(stations)} masters", headings, stations)
    cycles = {"measured": imported.measured, "the model, simulated": imported.simulated}
    rows = [[label, number(cycle["mean"]), number(cycle["p99"])] for label, cycle in cycles.items()]
    yield Table("Rotation (ms)", ["", "mean", "99th percentile"], rows)


def trunk_tables(advice: Advice) -> Iterator[Table]:
    if "bus_time" in advice.details:
        yield bus_time_table(
            {"now": advice.details["bus_time_before"], "advised": advice.details["bus_time"]}
        )
