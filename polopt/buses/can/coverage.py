"""Who can be late on a bus, and which traffic that finding covers, in words."""

from __future__ import annotations

import math

import numpy as np

from polopt.advice.claims import with_proofs
from polopt.advice.findings import LeftOut, Violation
from polopt.advice.scoring.evaluation import evaluate
from polopt.arrays.results import Result
from polopt.protocols.can.bus import (
    CanBus,
    cyclic_alone,
    cyclic_load,
    is_from_trace,
    silent_messages,
    with_unlimited_events,
)
from polopt.runtime.digits import digits_apart, number, share
from polopt.runtime.errors import ModelError, clause, counted, joined, sentence


def late_messages(result: Result) -> list[int]:
    """Return the messages that are not proven to meet their deadlines, the worst first."""
    deadlines = result.columns["deadline"]
    # A message with no bound has NaN for its response and its slack. It counts as the latest.
    is_proven = result.columns["slack"] >= 0
    overrun = np.nan_to_num(result.columns["completion_bound"] / deadlines, nan=math.inf)
    late = np.flatnonzero(~np.isnan(deadlines) & ~is_proven)
    return sorted(late.tolist(), key=lambda index: -overrun[index])


def response_text(response: float, deadline: float) -> str:
    """Return a worst response, rounded up, with enough digits to tell it from its deadline."""
    return number(response, unit="ms", digits=digits_apart(response, deadline), up=True)


def left_out(bus: CanBus) -> str:
    """Return the words for the traffic that the proof leaves out; empty if there is none."""
    silent = silent_messages(bus)
    unlimited = with_unlimited_events(bus)
    parts = []
    if silent:
        parts.append(f"{counted(len(silent), 'message')} with no period")
    if unlimited:
        parts.append(f"the events of {counted(len(unlimited), 'message')}")
    return " and ".join(parts)


def unchecked(bus: CanBus) -> LeftOut:
    """Return what `--check` cannot judge, and refuse a bus of which it could judge nothing."""
    silent = silent_messages(bus)
    if len(silent) == len(bus.messages):
        raise ModelError("no message has a period or a min_gap, so there is nothing to check")
    reason = "it has no period or min_gap, so nothing is proven of it"
    violations = tuple(
        Violation("deadline", message.name, math.nan, message.deadline, reason=reason, unit="ms")
        for message in bus.messages
        if message.deadline and message.gap is None
    )
    return LeftOut((*silent, *with_unlimited_events(bus)), left_out(bus), violations)


def _fastest(bus: CanBus) -> str:
    """Return the words for whatever makes frames come more than once a period; or else ""."""
    causes = []
    if any(message.min_gap and message.min_gap == message.gap for message in bus.messages):
        causes.append("events")
    if any(message.pages > 1 for message in bus.messages):
        causes.append("multiplexed pages")
    return f"{joined(causes)} at their fastest" if causes else ""


def conditions(bus: CanBus) -> str:
    """Return a phrase to end a claim, such as ", with events at their fastest"; or else ""."""
    words = ""
    if _fastest(bus):
        words += f", with {_fastest(bus)}"
    if is_from_trace(bus):
        words += ", for traffic like that in the trace"
    return words


def all_safe(bus: CanBus, with_margin: str = "") -> str:
    """Return the clause that says that no message is late, and what that covers."""
    who = "every message with a period" if silent_messages(bus) else "every message"
    words = f"{who} is proven to meet its deadline{with_margin}{conditions(bus)}"
    if left_out(bus):
        words += f", but the proof leaves out {left_out(bus)}"
    return words


def lateness(result: Result, bus: CanBus) -> str:
    """Return one sentence on who can miss a deadline."""
    deadlines = result.columns["deadline"]
    timed_count = int((~np.isnan(deadlines)).sum())
    if not timed_count:
        return "No message has a period, so nothing is proven."
    late = late_messages(result)
    if not late:
        return sentence(all_safe(bus))
    worst = late[0]
    response = result.columns["completion_bound"][worst]
    fate = "wait for ever"
    if response < math.inf:
        fate = f"take {response_text(response, deadlines[worst])}"
    return (
        f"{len(late)} of {counted(timed_count, 'message')} can miss a deadline{conditions(bus)}: "
        f"{result.names[worst]!r} can {fate}, and has {deadlines[worst]:g} ms."
    )


def cyclic_finding(bus: CanBus) -> str:
    """Return sentences on any overload by events, and on what holds for the cyclic traffic alone.

    They are for a bus on which some message can be late, and are empty if all traffic is cyclic.
    """
    if not _fastest(bus):
        return ""
    sentences = []
    if bus.load >= 1 > cyclic_load(bus):
        sentences.append(sentence(f"{_fastest(bus)} overload the bus"))
    if cyclic_load(bus):
        cyclic = cyclic_alone(bus).replace(fit=None)
        classes = cyclic.to_arrays()
        result = cyclic.annotate(with_proofs(classes, evaluate(classes)))
        finding = "every cyclic message is proven to meet its deadline"
        if late_messages(result):
            finding = clause(lateness(result, cyclic))
        load = share(cyclic.load)
        sentences.append(f"For the cyclic traffic alone, at a load of {load}, {finding}.")
    return " ".join(sentences)
