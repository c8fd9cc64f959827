"""Choose the part of a capture to fit, and say what the rest holds."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from polopt.arrays.times import Bools
from polopt.protocols.mstp.frames import OUTAGE_MS, Frames, previous
from polopt.runtime.errors import ModelError
from polopt.runtime.remarks import Note
from polopt.runtime.units import MS_A_SECOND

# Stamps are judged if there are this many, and their spread within a second over this many ms.
_STAMPS_TO_JUDGE = 100
_TIME_TO_JUDGE = 3000
# Stamps may swap by a few ms. No more than this share of them step back by more.
_JITTER = 10.0
_MOST_STEPS_BACK = 0.1
_SHORTEST_FRAME = 0.08  # ms: a token at a million baud


def _stamp_faults(frames: Frames) -> Iterator[str]:
    """Yield what is wrong with the time stamps, each as words that follow "they" in a sentence."""
    length = float(np.ptp(frames.time))
    # Fractions that leave out so long a part of every second would pass for an outage in each.
    fractions = np.sort(frames.time % MS_A_SECOND)
    unused = np.diff(fractions, append=fractions[0] + MS_A_SECOND).max()
    if length >= _TIME_TO_JUDGE and round(unused) >= OUTAGE_MS:
        yield "all fall in the same small part of each second, so their fractions are wrong"
    backward_share = float((frames.elapsed < -_JITTER).mean())
    if backward_share > _MOST_STEPS_BACK:
        yield f"step back at {backward_share:.0%} of the frames"
    if length < _SHORTEST_FRAME * len(frames):
        yield f"put {len(frames):,} frames in {length:.3g} ms, which no trunk can send"


def check_stamps(frames: Frames) -> None:
    """Refuse a capture whose clock cannot be that of a trunk."""
    if len(frames) < _STAMPS_TO_JUDGE:
        return
    faults = list(_stamp_faults(frames))
    if faults:
        raise ModelError(
            f"its time stamps are broken: they {', and '.join(faults)}. The fault is in the tool "
            "that wrote the file, not in the trunk; capture again with another, such as mstpcap"
        )


def _has_new_successor(frames: Frames) -> Bools:
    """Mark the tokens taken by another station than the one that took their sender's last."""
    changed = np.zeros(len(frames), bool)
    for master in frames.masters():
        tokens = np.flatnonzero(frames.is_taken & (frames.source == master))
        successors = frames.destination[tokens]
        changed[tokens] = successors != previous(successors)
    return changed


def _steady_runs(frames: Frames) -> Iterator[tuple[frozenset[int], slice]]:
    """Yield the masters and the frames of each run of whole rotations on an unchanged ring."""
    breaks = frames.is_stalled | frames.after_jump | _has_new_successor(frames)
    run_numbers = np.cumsum(breaks)
    tokens = np.flatnonzero(frames.is_taken & ~breaks)
    run_starts = np.flatnonzero(np.diff(run_numbers[tokens])) + 1
    for run_tokens in np.split(tokens, run_starts):
        masters = np.intersect1d(frames.source[run_tokens], frames.destination[run_tokens])
        if not masters.size:
            continue
        # Rates and rotations then come from the same time, however many runs there are. The frame
        # after the last token shows it taken, and is kept unless it belongs to the next break.
        rotation_ends = run_tokens[frames.source[run_tokens] == masters[0]]
        stop = rotation_ends[-1] + 1
        if not breaks[stop]:
            stop += 1
        yield frozenset(masters.tolist()), slice(rotation_ends[0], stop)


def steady_stretches(frames: Frames) -> Frames:
    """Return all the steady runs of the set of masters that ran steadily for longest."""
    runs_by_masters: dict[frozenset[int], list[slice]] = defaultdict(list)
    for masters, run in _steady_runs(frames):
        runs_by_masters[masters].append(run)

    def total_time(runs: list[slice]) -> float:
        return sum(float(np.ptp(frames.time[run])) for run in runs)

    kept = np.zeros(len(frames), bool)
    for run in max(runs_by_masters.values(), key=total_time, default=[]):
        kept[run] = True
    return frames.stretches(kept)


def stretch_between(frames: Frames, start: float, end: float) -> Frames:
    """Return the frames from `start` to `end`, in seconds from the capture's first record."""
    if not 0 <= start < end:
        raise ModelError(
            f"between takes two times in seconds, from 0 and the earlier first; "
            f"got {start:g} {end:g}"
        )
    seconds = frames.time / MS_A_SECOND
    stretch = frames.only((start <= seconds) & (seconds <= end))
    if not len(stretch):
        raise ModelError(
            f"it has no frames between {start:g} s and {end:g} s; "
            f"the last is at {seconds.max(initial=0):.1f} s"
        )
    return stretch


def span(stretch: Frames) -> tuple[float, float]:
    """Return a stretch's first and last time in seconds, rounded outwards to the ms."""
    first = math.floor(stretch.time.min())
    last = math.ceil(stretch.time.max())
    return max(first, 0) / MS_A_SECOND, last / MS_A_SECOND


def stretch_warnings(capture: Frames, stretch: Frames) -> list[str]:
    """Return remarks on changes in the ring, and whether they lie inside the stretch."""
    warnings = []
    if capture.after_jump.any():
        warnings.append("The time stamps jump backwards, as in captures joined end to end.")
    if _has_new_successor(stretch).any():
        warnings.append(
            "The ring's membership changed within the stretch, and the model keeps every master "
            "in it throughout. Without --between, only steady stretches are fitted."
        )
    elif _has_new_successor(capture).any():
        warnings.append(Note("The ring's membership changed outside the stretch that was fitted."))
    absent = sorted(set(capture.masters()) - set(stretch.masters()))
    if absent:
        noun = "masters" if len(absent) > 1 else "master"
        warnings.append(
            Note(
                f"The {noun} at {', '.join(map(str, absent))} had the token only outside that "
                "stretch. No advice shuts out a master that is listed in absent_masters."
            )
        )
    return warnings
