"""A CAN bus in its engineer's terms: identifiers, worst responses and deadlines."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from polopt.advice.advice import Advice
from polopt.arrays.results import Result
from polopt.buses.can.coverage import cyclic_finding, late_messages, lateness, left_out
from polopt.protocols.can.bus import CanBus, cyclic_load
from polopt.protocols.can.frames import rate_text
from polopt.report import sweeps
from polopt.report.advice_tables import headroom_note
from polopt.report.layout import Page, Part, Table
from polopt.report.results import cells
from polopt.runtime.digits import number, share
from polopt.runtime.errors import counted, listed

if TYPE_CHECKING:
    from polopt.buses.can.importer import ImportedBus, TraceFindings

_BY_SLACK = "Proven worst responses, least slack first"


def _time_cells(result: Result, column: str) -> list[str]:
    """Return a column of times as text. A worst response is rounded up, so that it stays a bound.

    Only a bus that is too full leaves a message with a deadline and no bound.
    """
    rounds_up = column == "completion_bound"
    return [
        "no bound" if math.isnan(time) else number(time, unit="ms", up=rounds_up)
        for time in result.columns[column]
    ]


def by_slack(result: Result) -> list[int]:
    """Return the messages that have a period, the least slack first."""
    slack = np.nan_to_num(result.columns["slack"], nan=-math.inf)
    timed = np.flatnonzero(~np.isnan(result.columns["deadline"]))
    return sorted(timed.tolist(), key=lambda index: slack[index])


def _load_sentence(bus: CanBus) -> str:
    rates = rate_text(bus.bit_rate)
    if bus.data_bit_rate:
        rates += f" and {rate_text(bus.data_bit_rate)} for data"
    return f"The bus load is {share(bus.load)} at {rates}, with worst stuffing."


def _message_table(
    title: str, bus: CanBus, columns: Mapping[str, Sequence[str]], rows: Sequence[int]
) -> Table:
    """Return a table of the messages in `rows`, by name and id. `columns` are in file order."""
    ids = [str(message.id) for message in bus.messages]
    all_columns = {"message": bus.names, "id": ids, **columns}
    shown = {heading: [texts[index] for index in rows] for heading, texts in all_columns.items()}
    return Table.of(title, shown)


def result_page(result: Result, bus: CanBus) -> Page:
    """Lay out each message's proven worst response, and beside it whatever was simulated."""
    lead = f"{lateness(result, bus)} {_load_sentence(bus)}"
    if late_messages(result):
        lead = f"{lead} {cyclic_finding(bus)}".rstrip()
    columns = {
        "deadline": _time_cells(result, "deadline"),
        "worst response": _time_cells(result, "completion_bound"),
        "slack": _time_cells(result, "slack"),
    }
    if result.quality == "simulated":
        longest = result.columns["wait_max"] + result.columns["frame_time"]
        columns["mean"] = cells(result, "completion", "ms")
        columns["longest seen"] = [number(time, unit="ms") for time in longest]
        columns["late"] = cells(result, "late", "ms")
        lead += f" Simulated with {result.details['customers']:,} frames, at random phases."
    responses = _message_table(_BY_SLACK, bus, columns, by_slack(result))
    parts: list[Part] = [responses, *map(str, result.read)]
    page = Page(lead, parts, warnings=result.warnings, is_good=not late_messages(result))
    return page.with_remarks(result)


def _lowest_rates(advice: Advice, bus: CanBus) -> str:
    """Say which standard bit rates would do, where that is news."""
    with_advised_ids = advice.details.get("lowest_bit_rate")
    with_present_ids = advice.details.get("lowest_bit_rate_before")
    sentences = []
    if with_advised_ids and with_advised_ids != bus.bit_rate:
        rate = rate_text(with_advised_ids)
        sentences.append(f"The lowest standard bit rate that would do is {rate}.")
    if with_present_ids and advice.changes:
        sentences.append(f"The present identifiers would need {rate_text(with_present_ids)}.")
    return " ".join(sentences)


def _advice_columns(advice: Advice, new_ids: Mapping[int, int]) -> dict[str, list[str]]:
    """Return the columns of the advice's tables. `new_ids` has those that change, by message."""
    columns = {
        "new id": [str(new_ids.get(index, "")) for index in range(len(advice.model.names))],
        "deadline": _time_cells(advice.after, "deadline"),
    }
    if new_ids:
        columns["worst now"] = _time_cells(advice.before, "completion_bound")
        columns["worst advised"] = _time_cells(advice.after, "completion_bound")
    else:
        columns["worst response"] = _time_cells(advice.after, "completion_bound")
    columns["slack"] = _time_cells(advice.after, "slack")
    return columns


def advice_page(advice: Advice) -> Page:
    """Lay out the identifiers to change, or with none to change, every worst response."""
    present = advice.original
    advised = advice.model
    assert isinstance(present, CanBus)
    assert isinstance(advised, CanBus)
    pairs = enumerate(zip(present.messages, advised.messages, strict=True))
    new_ids = {index: new.id for index, (old, new) in pairs if new.id != old.id}
    columns = _advice_columns(advice, new_ids)
    responses = _message_table(_BY_SLACK, present, columns, by_slack(advice.after))
    parts: list[Part] = []
    more: list[Part] = []
    if new_ids:
        moved = sorted(new_ids, key=lambda index: new_ids[index])
        parts.append(_message_table("What to change", present, columns, moved))
        more.append(responses)
    else:
        parts.append(responses)
    parts.append(_load_sentence(advised))
    if advice.feasible:
        if not left_out(advised):
            parts.append(headroom_note(advice))
        parts.append(_lowest_rates(advice, advised))
    parts += map(str, advice.read)
    is_good = advice.feasible and advice.is_assured
    return Page(advice.verdict, parts, more, advice.warnings, is_good).with_remarks(advice)


def _slacks(rows: Sequence[sweeps.Row]) -> dict[str, float]:
    """Return the slack of each message that has a period, at one point of a sweep."""
    slacks = {}
    for row in rows:
        slack = row.get("slack", math.nan)
        # A swept deadline replaces the rows' own, so only a wait tells who has a period.
        if row.get("wait", -1) >= 0 or math.isfinite(slack):
            # A message with no bound has the least slack of all.
            slacks[row["name"]] = -math.inf if math.isnan(slack) else slack
    return slacks


def _slack_cells(slacks: Mapping[str, float]) -> dict[str, str]:
    """Return one point's cells: how many messages can be late, and which has the least slack."""
    if not slacks:
        return {"can miss": "", "least slack": "", "at": ""}
    tightest = min(slacks, key=lambda name: slacks[name])
    least = slacks[tightest]
    late = [name for name, slack in slacks.items() if slack < 0]
    return {
        "can miss": str(len(late)),
        "least slack": "no bound" if least == -math.inf else number(least, unit="ms"),
        "at": tightest,
    }


def _sweep_summary(points: Sequence[Sequence[sweeps.Row]], is_optimised: bool) -> sweeps.Summary:
    """Return a sweep's first sentences and its columns, from the rows of each point."""
    table = [_slack_cells(_slacks(rows)) for rows in points]
    columns = {heading: [row[heading] for row in table] for heading in table[0]}
    safe_points = f"{columns['can miss'].count('0')} of {counted(len(points), 'point')}"
    lead = f"At {safe_points}, no message with a period can miss its deadline."
    if is_optimised:
        lead += " That is with the identifiers advised for each."
    return sweeps.Summary(lead, columns)


def sweep_page(rows: Sequence[sweeps.Row], keys: Sequence[str], bus: CanBus) -> Page:
    """Lay out a sweep by how many messages can be late at each point, and by the least slack."""
    return sweeps.page(rows, keys, bus, _sweep_summary)


def _ms(time: float | None) -> str:
    return "-" if time is None else number(time, unit="ms")


def _trace_page(imported: ImportedBus, trace: TraceFindings) -> Page:
    """Lay out each identifier of a trace, with those that contradict the database first."""
    comparison = trace.comparison
    bus = imported.model
    findings = {
        **dict.fromkeys(comparison.never_seen, "never seen"),
        **dict.fromkeys(comparison.slower, "slower"),
        **dict.fromkeys(comparison.longer, "longer"),
        **dict.fromkeys(comparison.undeclared, "undeclared"),
        **dict.fromkeys(comparison.faster, "faster"),
    }
    rows = []
    for row in sorted(comparison.measured, key=lambda row: row.name not in findings):
        times = (row.period_declared, row.period, row.jitter, row.min_gap)
        finding = findings.get(row.name, "")
        identifier = "" if row.name == str(row.id) else str(row.id)
        rows.append([row.name, identifier, finding, f"{row.count:,}", *map(_ms, times)])
    headings = [
        "message",
        "id",
        "finding",
        "frames",
        "declared",
        "period",
        "jitter",
        "shortest gap",
    ]
    parts: list[Part] = [Table("Measured in the trace", headings, rows, labels=3)]
    if comparison.never_seen:
        count = counted(len(comparison.never_seen), "declared message")
        parts.append(f"Never seen: {count} ({listed(comparison.never_seen)}).")
    parts.append(f"The stamps step by {_ms(trace.resolution)}, which the jitter allows for.")
    lead = (
        f"The trace has {counted(trace.frame_count, 'frame')} of "
        f"{counted(len(comparison.measured), 'identifier')} in "
        f"{number(trace.duration / 1e3, unit='s')}. Its measured load is {share(trace.load)}, and "
        f"the model's is {share(bus.load)}{_cyclic_share(bus)}, at {rate_text(bus.bit_rate)} with "
        "worst stuffing."
    )
    return Page(lead, parts, warnings=imported.warnings).with_remarks(imported)


def _cyclic_share(bus: CanBus) -> str:
    """Return the words that tell the cyclic load from the whole, if the two differ."""
    if math.isclose(bus.load, cyclic_load(bus)):
        return ""
    return f" at its fastest and {share(cyclic_load(bus))} for the cyclic traffic alone"


def import_page(imported: ImportedBus) -> Page:
    """Lay out a trace, or else how many messages of each sort a database had."""
    if imported.trace:
        return _trace_page(imported, imported.trace)
    bus = imported.model
    messages = bus.messages
    cyclic = [message for message in messages if message.period]
    with_default = len(imported.default_period)
    counts = {
        "with a cycle time of their own": len(cyclic) - with_default,
        "with the default cycle time": with_default,
        "with no cycle time": len(messages) - len(cyclic),
        "with a gap between events": len([message for message in messages if message.min_gap]),
        "in multiplexed pages": len([message for message in messages if message.pages > 1]),
        "with a 29-bit identifier": len([message for message in messages if message.extended]),
        "in CAN FD frames": len([message for message in messages if message.fd]),
    }
    rows = [[sort, f"{count:,}"] for sort, count in counts.items() if count]
    lead = f"The file has {counted(len(messages), 'message')}. {_load_sentence(bus)}"
    if _cyclic_share(bus):
        lead += f" That is at their fastest; the cyclic traffic takes {share(cyclic_load(bus))}."
    table = Table("Messages", ["kind", "how many"], rows)
    return Page(lead, [table], warnings=imported.warnings).with_remarks(imported)
