"""The frames of a trace as arrays, whichever logger wrote them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints
from polopt.runtime.errors import ModelError

MOST_FRAMES = 5_000_000


@dataclass(frozen=True, eq=False)
class Trace:
    """Data frames in the file's order. `times` are in ms, and `channels` index `channel_names`."""

    times: Floats
    ids: Ints
    extended: Bools
    sizes: Ints
    fd: Bools
    bit_rate_switch: Bools
    channels: Ints
    channel_names: Sequence[str]

    def only(self, rows: Bools | Ints) -> Trace:
        """Return the trace of these frames alone."""
        arrays = {
            name: values[rows]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        return replace(self, **arrays)  # type: ignore[arg-type]


def check_length(frame_count: float) -> None:
    """Refuse a trace with too many frames for memory."""
    if frame_count > MOST_FRAMES:
        raise ModelError(
            f"a trace holds at most {MOST_FRAMES:,} frames, and this has more; keep a part of it"
        )
