"""A capture as a commented model file."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import tomlkit

from polopt.arrays.results import jsonable, printable
from polopt.files.kinds import FORMAT, plain
from polopt.protocols.mstp.bus import MstpBus
from polopt.protocols.mstp.fit import Fit

_CANNOT_SHOW = (
    "What a capture cannot show: it holds the frames that were sent, not when they were queued, "
    "so it has no waits, no send-queue sizes and no dropped frames. Rates are what got through, "
    "and bursts are inferred. A Max_Info_Frames is only the most that was seen in one visit. The "
    "baud rate is not stored, and only the top station's Max_Master shows. Check those settings "
    "on the devices."
)
_UNITS = {
    "requests_per_s": "frames that wait for a reply",
    "unconfirmed_per_s": "frames that do not",
    "burst": "frames queued together, on average",
    "arrival_scv": "0 is on a timer, 1 is at random",
    "request_size": "octets of payload",
    "reply_delay": "ms of silence before a reply",
    "token_delay": "ms of silence before it passes the token",
    "frame_delay": "ms of silence before each data frame",
    "poll_timeout": "ms waited on an empty address",
    "poll_rest": "visits between its runs of polls",
}


@dataclass(frozen=True)
class Imported:
    """A model fitted to a capture, with the rotation as measured and as simulated from it."""

    model: MstpBus
    measured: dict[str, float]
    simulated: dict[str, float]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        whole = {
            "baud": self.model.baud,
            "stations": [dict(station) for station in self.model.stations],
            "cycle": {"measured": self.measured, "simulated": self.simulated},
            "warnings": self.warnings,
        }
        return dict(jsonable(whole))


def _comment(text: str) -> str:
    return textwrap.fill(printable(text), 98, initial_indent="# ", subsequent_indent="# ")


def _line(key: str, value: Any, note: str = "") -> str:
    line = f"{key} = {tomlkit.item(plain(value)).as_string()}"
    return f"{line:<28} # {note}" if note else line


def commented_text(imported: Imported, fitted: Fit, baud_given: bool) -> str:
    model, measured, simulated = imported.model, imported.measured, imported.simulated
    lines = [
        _comment(f"Fitted to {model.name}: {measured['rotations']} rotations."),
        "#",
        "#   rotation, ms       mean      p99",
        f"#   measured       {measured['mean']:8.1f} {measured['p99']:8.0f}",
        *[f"#   without outages{measured['mean_without_outages']:8.1f}"]
        * (measured["mean_without_outages"] != measured["mean"]),
        f"#   this model     {simulated['mean']:8.1f} {simulated['p99']:8.0f}   (simulated)",
        "#",
        _comment(_CANNOT_SHOW),
        *(f"#\n{_comment(f'Warning: {warning}')}" for warning in imported.warnings),
        "",
        _line("format", FORMAT),
        _line("kind", model.KIND),
        _line("name", model.name),
        _line(
            "baud", model.baud, "" if baud_given else "assumed; the delays below take up the rest"
        ),
        "",
        "[defaults]",
        _line("max_master", model.stations[0].max_master),
    ]
    for station in model.stations:
        note = fitted.limit_notes[station.address]
        lines += ["", "[[station]]", _line("name", station.name), _line("address", station.address)]
        lines.append(_line("max_info_frames", station.max_info_frames, note))
        skipped = ("name", "address", "max_info_frames", "max_master")
        keys = {key: value for key, value in station.given().items() if key not in skipped}
        lines += [_line(key, value, _UNITS.get(key, "")) for key, value in keys.items()]
    lines += [
        "",
        "[optimize]",
        _line("vary", list(model.varied), 'add "addresses" to allow renumbering'),
        _line("new_devices", model.goal.new_devices, "addresses to keep open above the top one"),
        "# max_rotation = 2000        # ms, with every station using all its frames",
    ]
    return "\n".join(lines) + "\n"
