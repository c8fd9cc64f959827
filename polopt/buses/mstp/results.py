"""The page of a trunk's result. It stands apart so that `evaluate` loads none of the optimiser."""

from __future__ import annotations

from collections.abc import Mapping

from polopt.arrays.results import Result
from polopt.protocols.mstp.bus import MstpBus
from polopt.report import results
from polopt.report.layout import Page, Table
from polopt.runtime.digits import share


def bus_time_table(shares_by_side: Mapping[str, Mapping[str, float] | None]) -> Table:
    """Return the share of the bus's time that each use takes, in a column for each side.

    A side is such as "now" or "advised". One whose rotation never ends has no shares or column.
    """
    known = {side: shares for side, shares in shares_by_side.items() if shares}
    uses = list(next(iter(known.values()), ()))
    columns = {"use": [use.replace("_", " ") for use in uses]}
    for side, shares in known.items():
        columns[f"share {side}"] = [share(shares[use]) for use in uses]
    return Table.of("Where the bus's time goes", columns)


def result_page(result: Result, bus: MstpBus) -> Page:
    """Return the usual page, with where the bus's time goes among its details."""
    bus_time = bus_time_table({"of the time": result.details.get("bus_time")})
    return results.page(result, bus, own_details=[bus_time])
