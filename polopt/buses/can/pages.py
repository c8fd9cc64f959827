"""A CAN bus in its engineer's terms: identifiers, worst responses and deadlines."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from polopt.advice.advice import Advice
from polopt.arrays.results import Result
from polopt.buses.can.verdict import late_messages, lateness
from polopt.protocols.can.bus import CanBus
from polopt.protocols.can.frames import rate_text
from polopt.report import sweeps
from polopt.report.advice_tables import headroom_note
from polopt.report.layout import Page, Part, Table
from polopt.report.results import cells
from polopt.runtime.digits import number, share
from polopt.runtime.errors import counted

if TYPE_CHECKING:
    from polopt.buses.can.dbc import ImportedBus

_BY_SLACK = "Proven worst responses, least slack first"


def _times(result: Result, key: str) -> list[str]:
    """Only a bus that is too full leaves a message with a deadline and no bound."""
    up = key == "completion_bound"
    return [
        "no bound" if math.isnan(value) else number(value, unit="ms", up=up)
        for value in result.columns[key]
    ]


def by_slack(result: Result) -> list[int]:
    """The messages that have a period, the least slack first."""
    slack = np.nan_to_num(result.columns["slack"], nan=-math.inf)
    timed = np.flatnonzero(~np.isnan(result.columns["deadline"]))
    return sorted(timed.tolist(), key=lambda index: slack[index])


def _load(bus: CanBus) -> str:
    data = f" and {rate_text(bus.data_bit_rate)} for data" if bus.data_bit_rate else ""
    rates = rate_text(bus.bit_rate) + data
    return f"The bus load is {share(bus.load)} at {rates}, with worst stuffing."


def _table(
    title: str, bus: CanBus, columns: Mapping[str, Sequence[str]], shown: Sequence[int]
) -> Table:
    whole = {"message": bus.names, "id": [str(each.id) for each in bus.messages], **columns}
    return Table.of(title, {key: [texts[i] for i in shown] for key, texts in whole.items()})


def result_page(result: Result, bus: CanBus) -> Page:
    figures = {"deadline": "deadline", "completion_bound": "worst response", "slack": "slack"}
    columns = {name: _times(result, key) for key, name in figures.items()}
    lead = f"{lateness(result)} {_load(bus)}"
    if result.quality == "simulated":
        longest = result.columns["wait_max"] + result.columns["frame_time"]
        columns["mean"] = cells(result, "completion", "ms")
        columns["longest seen"] = [number(each, unit="ms") for each in longest]
        columns["late"] = cells(result, "late", "ms")
        lead += f" Simulated with {result.details['customers']:,} frames, at random phases."
    parts: list[Part] = [_table(_BY_SLACK, bus, columns, by_slack(result)), *map(str, result.read)]
    return Page(lead, parts, (), result.warnings, not late_messages(result))


def _lowest_rates(advice: Advice, bus: CanBus) -> str:
    """The lowest standard bit rates that would do, where they are not the bus's own."""
    advised, now = (advice.details.get(f"lowest_bit_rate{side}") for side in ("", "_before"))
    sentences = []
    if advised and advised != bus.bit_rate:
        sentences.append(f"The lowest standard bit rate that would do is {rate_text(advised)}.")
    if now and advice.changes:
        sentences.append(f"The present identifiers would need {rate_text(now)}.")
    return " ".join(sentences)


def advice_page(advice: Advice) -> Page:
    now = advice.original
    advised = advice.model
    after = advice.after
    assert isinstance(now, CanBus)
    assert isinstance(advised, CanBus)
    pairs = list(zip(now.messages, advised.messages, strict=True))
    moved = [index for index, (old, new) in enumerate(pairs) if old.id != new.id]
    sides = {"now": advice.before, "advised": after} if moved else {"response": after}
    columns = {
        "new id": [str(new.id) * (new.id != old.id) for old, new in pairs],
        "deadline": _times(after, "deadline"),
        **{f"worst {side}": _times(each, "completion_bound") for side, each in sides.items()},
        "slack": _times(after, "slack"),
    }
    changes = _table("What to change", now, columns, sorted(moved, key=lambda i: pairs[i][1].id))
    responses = _table(_BY_SLACK, now, columns, by_slack(after))
    parts: list[Part] = [changes if moved else responses, _load(advised)]
    if advice.feasible:
        parts += [headroom_note(advice), _lowest_rates(advice, advised)]
    parts += map(str, advice.read)
    more = [responses] * bool(moved)
    return Page(advice.verdict, parts, more, advice.further_warnings, advice.feasible)


def _over_points(points: Sequence[Sequence[sweeps.Row]], is_optimised: bool) -> sweeps.Summary:
    """A sweep's first sentence and its columns, from the rows of each point."""
    columns: dict[str, list[str]] = {"can miss": [], "least slack": [], "at": []}
    for rows in points:
        # A swept deadline replaces the rows' own, so only a wait tells who has a period.
        timed = (
            r for r in rows if r.get("wait", -1) >= 0 or math.isfinite(r.get("slack", math.nan))
        )
        # max() turns the NaN of a message with no bound into the least slack of all.
        slacks = {row["name"]: max(-math.inf, row["slack"]) for row in timed}
        name = min(slacks, key=slacks.__getitem__, default="")
        least = number(slacks[name], unit="ms") if name else ""
        columns["can miss"].append(str(sum(each < 0 for each in slacks.values())) * bool(name))
        columns["least slack"].append("no bound" if slacks.get(name) == -math.inf else least)
        columns["at"].append(name)
    safe = f"{columns['can miss'].count('0')} of {counted(len(points), 'point')}"
    lead = f"At {safe}, no message with a period can miss its deadline."
    if is_optimised:
        lead += " That is with the identifiers advised for each."
    return sweeps.Summary(lead, columns)


def sweep_page(rows: Sequence[sweeps.Row], keys: Sequence[str], bus: CanBus) -> Page:
    """Lay out a sweep by how many messages can be late at each point, and by the least slack."""
    return sweeps.page(rows, keys, bus, _over_points)


def import_page(imported: ImportedBus) -> Page:
    bus = imported.model
    default = len(imported.default_period)
    without = len(imported.no_period)
    counts = {
        "with a cycle time of their own": len(bus.messages) - default - without,
        "with the default cycle time": default,
        "with no cycle time": without,
        "with a 29-bit identifier": sum(each.extended for each in bus.messages),
        "in CAN FD frames": sum(each.fd for each in bus.messages),
    }
    rows = [[kind, f"{count:,}"] for kind, count in counts.items() if count]
    lead = f"The file has {counted(len(bus.messages), 'message')}. {_load(bus)}"
    return Page(lead, [Table("Messages", ["kind", "how many"], rows)], (), imported.warnings)
