"""Set a trace beside a database: the messages that cover both, and where the two disagree.

A declared message stays as it is unless the trace shows more: then the measured figure takes its
place. So the proof covers all that either of them says is sent.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from polopt.buses.can.databases.declared import Declared
from polopt.buses.can.traces.timing import Timing, Timings, is_extra_frame, lead
from polopt.files.keys import Keys
from polopt.protocols.can import frames
from polopt.protocols.can.bus import Message
from polopt.runtime.errors import counted, joined, listed

_DRIFT = 0.02  # a period this much shorter than declared is put down to the two clocks
_SLOWER = 1.25  # times the declared period
_CYCLES_TO_SHOW = 3  # a trace this many periods long should show a cyclic message


@dataclass(frozen=True)
class MeasuredMessage:
    """One identifier as the trace shows it, beside the period that is declared. Times are in ms."""

    id: int
    name: str
    count: int
    period: float | None
    jitter: float | None
    min_gap: float | None
    period_declared: float | None


@dataclass
class TraceComparison:
    """The keys of each message, what was measured, and the names of those that disagree.

    Of those `never_seen`, the `missed` should have come by their periods. The `silenced` had only
    the file's default period, which they have lost.
    """

    messages: list[Keys] = field(default_factory=list)
    measured: list[MeasuredMessage] = field(default_factory=list)
    faster: list[str] = field(default_factory=list)
    slower: list[str] = field(default_factory=list)
    longer: list[str] = field(default_factory=list)
    undeclared: list[str] = field(default_factory=list)
    never_seen: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)
    silenced: list[str] = field(default_factory=list)

    def misfit(self) -> str | None:
        """Return a clause on the traffic that the trace shows and the database does not."""
        faults = {
            "faster than declared": self.faster,
            "longer than declared": self.longer,
            "undeclared": self.undeclared,
        }
        parts = [f"{_some(names)} {fault}" for fault, names in faults.items() if names]
        if not parts:
            return None
        return f"the database understates the traffic, with {joined(parts)}"

    def warnings(self) -> Iterator[str]:
        """Yield a sentence for each way in which the trace shows less than is declared."""
        if self.silenced:
            yield (
                f"The trace never shows {_some(self.silenced)} with only the file's default cycle "
                "time, which the model therefore does not give them."
            )
        if self.missed:
            yield (
                f"The trace never shows {_some(self.missed)}, whose periods the model keeps. For "
                "a model of only what was seen, import the trace alone."
            )
        if self.slower:
            yield f"The trace shows {_some(self.slower)} slower than declared."


def _some(names: Sequence[str]) -> str:
    return f"{counted(len(names), 'message')} ({listed(names, 3)})"


def _frame_keys(timing: Timing) -> Keys:
    return {"size": timing.size, "fd": timing.fd, "bit_rate_switch": timing.bit_rate_switch}


def _timing_keys(timing: Timing) -> Keys:
    """Return the keys under which the proof covers every frame that was seen."""
    if timing.jitter is None:
        return {"period": timing.period, "min_gap": timing.min_gap}
    return {"period": timing.period, "jitter": timing.jitter}


def _outruns(timing: Timing, gap: float, resolution: float) -> bool:
    """Return whether frames came faster than one in each `gap`, beyond what jitter explains."""
    pace = (1 - _DRIFT) * gap
    if timing.period and timing.period + resolution / (len(timing.stamps) - 1) < pace:
        return True
    return is_extra_frame(lead(timing.stamps, pace, resolution), gap)


def _covering_keys(message: Message, timing: Timing, resolution: float) -> Keys:
    """Return the keys to change, so that a declared message covers every frame that was seen."""
    if message.gap is None:
        return _timing_keys(timing)
    if timing.period is None or timing.jitter is None:  # it came on events, or in bursts
        if timing.min_gap and _outruns(timing, message.gap, resolution):
            return {"min_gap": timing.min_gap, "unlimited_events": False}
        return {}

    # A steady cycle settles whether the cycle time is each page's or the frame's.
    frame_gap = message.replace(pages=1).gap
    assert frame_gap is not None
    if _outruns(timing, frame_gap, resolution):
        return _timing_keys(timing) | {"min_gap": None, "pages": 1, "deadline": message.due}
    if message.min_gap:  # the proof takes that pace, so only a lead on it counts
        jitter = lead(timing.stamps, frame_gap, resolution)
        return {"pages": 1, "jitter": min(round(jitter, 3), timing.jitter, frame_gap)}
    return {"pages": 1, "jitter": min(timing.jitter, frame_gap)}


def _keys_seen(
    declared: Declared, timing: Timing, resolution: float, comparison: TraceComparison
) -> Keys:
    """Return a declared message's keys, with whatever more the trace shows."""
    keys = declared.keys()
    message = Message.build(keys)
    if timing.size > message.size:
        comparison.longer.append(message.name)
        keys |= _frame_keys(timing)
    # Events that the file sets no limit to cannot come faster than it says.
    is_limited = not message.unlimited_events or timing.jitter is not None
    if message.gap and is_limited and _outruns(timing, message.gap, resolution):
        comparison.faster.append(message.name)
    elif message.period and timing.period and timing.period > _SLOWER * message.period:
        comparison.slower.append(message.name)
    return keys | _covering_keys(message, timing, resolution)


def _keys_unseen(declared: Declared, duration: float, comparison: TraceComparison) -> Keys:
    """Return the keys of a declared message that the trace never shows."""
    comparison.never_seen.append(declared.name)
    keys = declared.keys()
    period = declared.sending.period
    if period is None or _CYCLES_TO_SHOW * period > duration:
        return keys
    if not declared.sending.has_default_period:
        comparison.missed.append(declared.name)
        return keys
    comparison.silenced.append(declared.name)
    return keys | {"period": None, "pages": 1, "unlimited_events": False}


def _measured(timing: Timing, name: str, period_declared: float | None) -> MeasuredMessage:
    return MeasuredMessage(
        id=frames.Identifier(timing.id),
        name=name,
        count=len(timing.stamps),
        period=timing.period,
        jitter=timing.jitter,
        min_gap=timing.min_gap,
        period_declared=period_declared,
    )


def compare(database: Sequence[Declared], timings: Timings) -> TraceComparison:
    """Return the messages of a trace and of a database, which may have none."""
    comparison = TraceComparison()
    unmatched = {frames.rank(timing.id, timing.extended): timing for timing in timings.identifiers}
    for declared in database:
        timing = unmatched.pop(declared.rank, None)
        if timing is None:
            comparison.messages.append(_keys_unseen(declared, timings.duration, comparison))
            continue
        keys = _keys_seen(declared, timing, timings.resolution, comparison)
        comparison.messages.append(keys)
        comparison.measured.append(_measured(timing, declared.name, declared.sending.period))
    for timing in unmatched.values():
        name = f"0x{timing.id:08X}" if timing.extended else f"0x{timing.id:03X}"
        keys = {"name": name, "id": frames.Identifier(timing.id), "extended": timing.extended}
        comparison.messages.append(keys | _frame_keys(timing) | _timing_keys(timing))
        comparison.measured.append(_measured(timing, name, None))
        if database:
            comparison.undeclared.append(name)
    return comparison
