"""What a capture showed, in its engineer's terms."""

from __future__ import annotations

from typing import TYPE_CHECKING

from polopt.advice.advice import Advice
from polopt.buses.mstp.results import bus_time_table
from polopt.report import advice_tables
from polopt.report.layout import Page, Table
from polopt.runtime.digits import number
from polopt.runtime.errors import counted
from polopt.system.fit import fit_of

if TYPE_CHECKING:
    from polopt.buses.mstp.imported import Imported
    from polopt.protocols.mstp.master import Master


def _duration(ms: float) -> str:
    return number(ms, unit="ms", infinite="overloaded")


def _scan_words(master: Master) -> str:
    window = "all at once" if master.outstanding == master.points > 1 else ""
    window = window or f"{master.outstanding} at a time"
    if master.scan_pause:
        return f"{master.points} and a pause of {_duration(master.scan_pause)}, {window}"
    if master.scan_period is None:
        return f"without a pause, {window}"
    return f"{master.points} every {_duration(master.scan_period)}, {window}"


def import_page(imported: Imported) -> Page:
    model = imported.model
    (start, end) = imported.between
    slaves = f" and {counted(len(model.slaves), 'slave')}" if model.slaves else ""
    fit = fit_of(model)
    lead = (
        f"The capture shows {counted(len(model.stations), 'master')}{slaves} at {model.baud:g} "
        f"baud{' (assumed)' * imported.baud_assumed}, from {start:.1f} s to {end:.1f} s. "
        f"{fit.summary if fit else ''}"
    )
    cycles = {"measured": imported.measured, "the model, simulated": imported.simulated}
    rows = [
        [side, _duration(each["mean"]), _duration(each["p99"])] for side, each in cycles.items()
    ]
    rotation = Table("Rotation", ["", "mean", "99% within"], rows)
    rows = [
        [each.name, _scan_words(each), number(rate["measured"]), number(rate["simulated"])]
        for each in model.stations
        if (rate := imported.request_rates.get(each.name))
    ]
    scans = Table(
        "Scans", ["station", "sends requests", "requests/s measured", "in the model"], rows, 2
    )
    keys = {
        "address": "address",
        "requests_per_s": "other requests/s" if imported.request_rates else "requests/s",
        "unconfirmed_per_s": "unconfirmed/s",
        "max_info_frames": "most frames a visit",
        "token_delay": "token delay (ms)",
    }
    rows = [[each.name, *(number(getattr(each, key)) for key in keys)] for each in model.stations]
    busy = [
        each.requests_per_s + each.unconfirmed_per_s + bool(each.points) for each in model.stations
    ]
    stations = Table("Masters", ["station", *keys.values()], rows, urgency=busy)
    answered = f"Slaves answered at {', '.join(map(str, model.slaves))}." * bool(model.slaves)
    return Page(lead, [rotation, scans, stations, answered], (), imported.warnings)


def advice_page(advice: Advice) -> Page:
    """Return the usual page, with where the bus's time goes among its details."""
    shares = {
        "now": advice.details.get("bus_time_before"),
        "advised": advice.details.get("bus_time"),
    }
    return advice_tables.page(advice, own_details=[bus_time_table(shares)])
