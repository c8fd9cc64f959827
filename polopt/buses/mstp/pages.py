"""The pages of an imported capture and of advice for a trunk, in its engineer's terms."""

from __future__ import annotations

from typing import TYPE_CHECKING

from polopt.advice.advice import Advice
from polopt.buses.mstp.results import bus_time_table
from polopt.protocols.mstp.bus import device_timings_of
from polopt.report import advice_tables
from polopt.report.layout import Page, Part, Table
from polopt.runtime.digits import number, share
from polopt.runtime.errors import counted
from polopt.system.fit import fit_of
from polopt.system.model import Model

if TYPE_CHECKING:
    from polopt.buses.mstp.imported import Imported
    from polopt.protocols.mstp.master import Master


def _duration(ms: float) -> str:
    return number(ms, unit="ms", infinite="overloaded")


def _scan_words(master: Master) -> str:
    """Say how a master sends its scan's requests, such as "20 every 1 s, 4 at a time"."""
    window = f"{master.outstanding} at a time"
    if master.outstanding == master.points > 1:
        window = "all at once"
    if master.scan_pause:
        return f"{master.points} and a pause of {_duration(master.scan_pause)}, {window}"
    if master.scan_period is None:
        return f"without a pause, {window}"
    return f"{master.points} every {_duration(master.scan_period)}, {window}"


def _import_lead(imported: Imported) -> str:
    """Say who was on the trunk and when, and how well the model fits."""
    model = imported.model
    devices = counted(len(model.stations), "master")
    if model.slaves:
        devices += f" and {counted(len(model.slaves), 'slave')}"
    speed = f"{model.baud:g} baud"
    if imported.baud_assumed:
        speed += " (assumed)"
    start, end = imported.between
    fit = fit_of(model)
    summary = fit.summary if fit else ""
    return f"The capture shows {devices} at {speed}, from {start:.1f} s to {end:.1f} s. {summary}"


def _rotation_table(imported: Imported) -> Table:
    cycles = {"measured": imported.measured, "the model, simulated": imported.simulated}
    rows = [
        [side, _duration(cycle["mean"]), _duration(cycle["p99"])] for side, cycle in cycles.items()
    ]
    return Table("Rotation", ["", "mean", "99% within"], rows)


def _scans_table(imported: Imported) -> Table:
    rows = []
    for master in imported.model.stations:
        if master.name in imported.request_rates:
            rate = imported.request_rates[master.name]
            figures = [number(rate["measured"]), number(rate["simulated"])]
            rows.append([master.name, _scan_words(master), *figures])
    headings = ["station", "sends requests", "requests/s measured", "in the model"]
    return Table("Scans", headings, rows, labels=2)


def _masters_table(imported: Imported) -> Table:
    """Return each master's traffic and settings. A cut table keeps the busiest."""
    headings = {
        "address": "address",
        "requests_per_s": "other requests/s" if imported.request_rates else "requests/s",
        "unconfirmed_per_s": "unconfirmed/s",
        "max_info_frames": "most frames a visit",
        "token_delay": "token delay (ms)",
    }
    rows = []
    urgency = []
    for master in imported.model.stations:
        rows.append([master.name, *(number(getattr(master, key)) for key in headings)])
        frames_per_s = master.requests_per_s + master.unconfirmed_per_s
        if master.points:  # so that a master with only a scan does not count as idle
            frames_per_s += 1
        urgency.append(frames_per_s)
    return Table("Masters", ["station", *headings.values()], rows, urgency=urgency)


def _devices_table(bus: Model) -> Table:
    """Return each device's timing in the capture. A trunk that was not imported has no rows."""

    def delay(ms: float | None) -> str:
        return "" if ms is None else _duration(ms)

    rows = [
        [
            str(device.address),
            delay(device.token_delay),
            delay(device.reply_delay),
            str(device.retries),
            str(device.unanswered),
            str(device.outages),
            share(device.outage_share),
        ]
        for device in device_timings_of(bus)
    ]
    headings = [
        "address",
        "passes the token in",
        "replies in",
        "token retries",
        "unanswered",
        "outages",
        "share of time lost",
    ]
    return Table("Each device in the capture (measured)", headings, rows)


def import_page(imported: Imported) -> Page:
    """Lay out what a capture showed, beside what its model gives."""
    parts: list[Part] = [
        _rotation_table(imported),
        _scans_table(imported),
        _masters_table(imported),
    ]
    if imported.model.slaves:
        parts.append(f"Slaves answered at {', '.join(map(str, imported.model.slaves))}.")
    return Page(
        _import_lead(imported),
        parts,
        more=[_devices_table(imported.model)],
        warnings=imported.warnings,
    ).with_remarks(imported)


def advice_page(advice: Advice) -> Page:
    """Return the usual page, with the bus's time and each device's timing among its details."""
    shares = {
        "now": advice.details.get("bus_time_before"),
        "advised": advice.details.get("bus_time"),
    }
    details = [bus_time_table(shares), _devices_table(advice.original)]
    return advice_tables.page(advice, own_details=details)
