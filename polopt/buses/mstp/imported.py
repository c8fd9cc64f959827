"""An imported capture, and its commented model file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypedDict

import tomlkit

from polopt.arrays.results import Shown, jsonable, remarks_view
from polopt.files.kinds import FORMAT, plain
from polopt.files.model_writer import comment, fit_text
from polopt.protocols.mstp.bus import MstpBus, device_timings_of
from polopt.protocols.mstp.master import Master

_CANNOT_SHOW = (
    "What a capture cannot show: it holds the frames that were sent, not when they were queued, "
    "so it has no waits, no send-queue sizes and no dropped frames. Rates are what got through, "
    "and bursts and scans are inferred, with one point to a request. A Max_Info_Frames is only the "
    "most that was seen in one visit. The baud rate is not stored, only the top station's "
    "Max_Master shows, and only the slaves that were asked something. Check those on the devices."
)
# The keys of a station in the order in which they are written, each with its usual note.
_NOTES = {
    "name": "",
    "address": "",
    "max_info_frames": "",
    "points": "requests in one scan",
    "scan_period": "ms from one scan's start to the next",
    "scan_pause": "ms from one scan's end to the next one's start",
    "phase": "when its timer fires, against the others'",
    "outstanding": "requests that it queues at a time",
    "think": "ms after a reply before it queues the next",
    "guessed": "a waiting client and a full queue look alike; delete this once you know",
    "requests_per_s": "frames that wait for a reply, beside any scan",
    "unconfirmed_per_s": "frames that need no reply",
    "burst": "frames queued together, on average",
    "burst_dist": "",
    "arrival_scv": "0 is on a timer, 1 is at random",
    "request_size": "octets of payload",
    "reply_size": "",
    "unconfirmed_size": "",
    "reply_delay": "ms of silence before a reply",
    "postponed_share": "of its requests, those that got Reply Postponed",
    "postponed_delay": "ms of silence before that",
    "postponed_at": "the limit at which that was seen; the share is taken to grow with it",
    "token_delay": "ms of silence before it passes the token",
    "frame_delay": "ms of silence before each data frame",
    "poll_timeout": "ms waited on an empty address",
    "poll_rest": "visits between its runs of polls",
}


class RequestRate(TypedDict):
    """A station's requests a second, in the capture and in its model."""

    measured: float
    simulated: float


@dataclass(frozen=True, repr=False)
class Imported(Shown):
    """A model fitted to a capture, with the rotation as measured and as simulated from it.

    `between` is the stretch that was fitted, in seconds from the capture's first record.
    `request_rates` has an entry for each station that scans, and `postponed` counts the postponed
    replies to each station that had any.
    """

    model: MstpBus
    measured: dict[str, float]
    simulated: dict[str, float]
    warnings: tuple[str, ...]
    between: tuple[float, float]
    request_rates: dict[str, RequestRate]
    baud_assumed: bool
    postponed: dict[str, int] = field(default_factory=dict)

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        whole = {
            "baud": self.model.baud,
            "between": self.between,
            "stations": [dict(station) for station in self.model.stations],
            "slaves": self.model.slaves,
            "absent_masters": self.model.absent_masters,
            "cycle": {"measured": self.measured, "simulated": self.simulated},
            "requests_per_s": self.request_rates,
            "postponed_replies": self.postponed,
            "devices": [dict(device) for device in device_timings_of(self.model)],
            **remarks_view(self),
        }
        return dict(jsonable(whole))


def _line(key: str, value: object, note: str = "") -> str:
    """Return a line of TOML, with any note in a column of comments."""
    line = f"{key} = {tomlkit.item(plain(value)).as_string()}"
    return f"{line:<28} # {note}" if note else line


def _heading(imported: Imported) -> Iterator[str]:
    """Yield the comments that open the file: how well it fits, and what to doubt."""
    measured = imported.measured
    simulated = imported.simulated
    start, end = imported.between
    yield comment(
        f"Fitted to {imported.model.name}, from {start:.1f} s to {end:.1f} s: "
        f"{measured['rotations']} rotations."
    )
    yield "#\n#   rotation, ms       mean      p99"
    yield f"#   measured       {measured['mean']:8.1f} {measured['p99']:8.0f}"
    if measured["mean_without_outages"] != measured["mean"]:
        yield f"#   without outages{measured['mean_without_outages']:8.1f}"
    yield f"#   this model     {simulated['mean']:8.1f} {simulated['p99']:8.0f}   (simulated)"
    warnings = [f"Warning: {warning}" for warning in imported.warnings]
    for paragraph in (_CANNOT_SHOW, *imported.notes, *warnings, *imported.next_steps):
        yield f"#\n{comment(paragraph)}"


def _station(master: Master, notes: Mapping[str, str]) -> Iterator[str]:
    """Yield the lines of a master's table."""
    # Two keys are spelled out even at their defaults, since the user should check them.
    shown = {"max_info_frames", *master.given()}
    if master.points:
        shown.add("outstanding")
    yield "\n[[station]]"
    for key, usual_note in _NOTES.items():
        if key in shown:
            yield _line(key, getattr(master, key), notes.get(key, usual_note))


def commented_text(imported: Imported, notes: Mapping[int, Mapping[str, str]]) -> str:
    """Return the text of the model's file, with a comment on each key that needs one.

    `notes` replace the usual note on a key, at the master with a given address.
    """
    model = imported.model
    baud_note = "assumed; the delays below take up the rest" if imported.baud_assumed else ""
    lines = [
        *_heading(imported),
        "",
        _line("format", FORMAT),
        _line("kind", model.KIND),
        _line("name", model.name),
        _line("baud", model.baud, baud_note),
        _line("slaves", list(model.slaves), "those that answered; add any that were not asked"),
    ]
    if model.absent_masters:
        note = "in the ring only outside the stretch"
        lines.append(_line("absent_masters", list(model.absent_masters), note))
    lines += ["", "[defaults]", _line("max_master", model.stations[0].max_master)]
    for master in model.stations:
        lines += _station(master, notes[master.address])
    lines += [
        "",
        "[optimize]",
        _line("vary", list(model.varied), 'add "addresses" to allow renumbering'),
        _line("new_devices", model.goal.new_devices, "addresses to keep open above the top one"),
        "# max_rotation = 2000        # ms, with every station using all its frames",
    ]
    return "\n".join([*lines, "", fit_text(model)])
