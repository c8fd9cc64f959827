"""What a heading says of the measurements under it: what they are, and their unit."""

from __future__ import annotations

import re
from typing import Literal

from polopt.files.tables.units import Heading, as_key
from polopt.runtime.units import time_unit

Role = Literal["gap", "duration", "wait", "stamp", "length", "size", "count", "counter", "label"]

_STARTS = "start started begin began beginn anfang début picked answered"
_ENDS = "end ended stop stopped finish finished until ende fin hung"
START_WORDS = {"from", *_STARTS.split()}
END_WORDS = {"to", *_ENDS.split()}
CLOCK_WORDS = {"arrival", "arrivals", "arrived", "time", "times", "t", "zeit"}
"""These head stamps and durations alike."""

_TIMED: dict[Role, str] = {
    "gap": "interarrival inter iat gap gaps interval delta dt between",
    "duration": "duration durations busy period periods dauer durée delay latency rtt service "
    "reply response switchover took elapsed talk handle",
    "wait": "wait waits waiting waited queued queueing wartezeit idle",
    "stamp": "timestamp stamp ts date datetime clock epoch at zeitstempel uhrzeit horodatage "
    f"{_STARTS} {_ENDS}",
}
_UNTIMED: dict[Role, str] = {
    "size": "size bytes octets len",
    "count": "count counts frequency weight weights probability anzahl häufigkeit",
    "counter": "index idx id no nr number row seq sequence run trial iteration unnamed",
    "label": "address port status code queue",
}
_ROLES = {word: role for role, words in (_TIMED | _UNTIMED).items() for word in words.split()}


def _head(heading: Heading) -> list[str]:
    """The words that say what is measured: `ms` in `ms per run`, and none of a metric's labels."""
    stem = re.split(r"_(?:per|of|since)_|\{", heading.stem)[0]
    return re.findall(r"[^\W\d_]+", stem)


def units_in(heading: Heading) -> tuple[str | None, str | None]:
    """The unit of time that a heading states, and one that it only seems to name.

    A unit is stated in brackets or as the last word. `min` there may be a minimum.
    """
    if heading.unit:
        parts = re.findall(r"[^\W\d]+", heading.unit)
        return time_unit(heading.unit), next(filter(None, map(time_unit, parts)), None)
    words = _head(heading)
    for place, word in reversed(list(enumerate(words, 1))):
        ends = (word.removeprefix(start) for start in ("time", *_ROLES) if word.startswith(start))
        spelled = next((end for end in ends if len(end) > 1 and time_unit(end)), word)
        is_adjective = word in ("second", "hour", "day", "jour") and not heading.stem.endswith(word)
        if (unit := time_unit(spelled)) and len(spelled) > 1 and not is_adjective:
            is_stated = place == len(words) and spelled not in ("min", "day", "hour", "jour")
            return (unit, None) if is_stated else (None, unit)
    return None, "min" if words[1:] and words[-1] == "m" else None


def role_of(heading: Heading) -> Role | None:
    """The last known word decides: `reply size` is a size, and `timestamp_delta` a gap."""
    words = _head(heading)
    roles = [_ROLES[word] for word in words if word in _ROLES]
    if units_in(heading)[0] or CLOCK_WORDS.intersection(words[-1:]):
        roles = ["wait"] if "queue" in words else [role for role in roles if role in _TIMED]
    if {"to", "from", "at"}.intersection(words[1:-1]):  # `end to end` and `time at desk` are spans
        roles = [role for role in roles if role != "stamp"] or ["duration"] * ("to" in words)
    if heading.text == "#" or as_key(heading.unit) in ("bytes", "octets"):
        return "size" if heading.unit else "counter"
    if roles:
        return "gap" if "gap" in roles and roles[-1] in _TIMED else roles[-1]
    return "length" if {"length", "lengths"}.intersection(words) else None
