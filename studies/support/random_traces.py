"""CAN traces with known timing, written as loggers write them."""

from __future__ import annotations

import numpy as np

SAVVYCAN = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8"


def timer_frames(periods: dict[int, float], duration: float, jitter: float = 0.0, seed: int = 0):
    """Return (time in ms, identifier) pairs in order of time, from timers of random phase."""
    rng = np.random.default_rng(seed)
    frames = []
    for identifier, period in periods.items():
        times = np.arange(rng.uniform(0, period), duration, period)
        times += rng.uniform(0, jitter, len(times))
        frames += [(time, identifier) for time in times.tolist()]
    return sorted(frames)


def _hex_id(identifier: int, standard_digits: int) -> str:
    digits = 8 if identifier > 0x7FF else standard_digits
    return f"{identifier:0{digits}X}"


def candump(frames, channel="can0"):
    for time, identifier in frames:
        yield f"({1.7e9 + time / 1e3:.6f}) {channel} {_hex_id(identifier, 3)}#0102030405060708\n"


def asc(frames):
    yield "date Mon Jan 1 10:00:00.000 am 2024\nbase hex  timestamps absolute\n"
    for time, identifier in frames:
        mark = "x" if identifier > 0x7FF else ""
        yield f"{time / 1e3:11.6f} 1  {identifier:X}{mark}  Rx   d 8 01 02 03 04 05 06 07 08\n"


def trc(frames):
    yield ";$FILEVERSION=1.1\n;$STARTTIME=45000.5\n"
    for number, (time, identifier) in enumerate(frames, 1):
        yield f"{number:6}) {time:11.1f} Rx {_hex_id(identifier, 4)}  8  01 02 03 04 05 06 07 08\n"


def savvycan(frames):
    yield f"{SAVVYCAN}\n"
    for time, identifier in frames:
        extended = str(identifier > 0x7FF).lower()
        yield f"{time * 1e3:.0f},{identifier:08X},{extended},Rx,0,8,01,02,03,04,05,0A,0B,0C,\n"


TEXT_FORMATS = {"candump": candump, "ASC": asc, "TRC": trc, "SavvyCAN": savvycan}


def write_blf(frames, path) -> None:
    import can

    with can.BLFWriter(path) as writer:
        for time, identifier in frames:
            keys = {"arbitration_id": identifier, "is_extended_id": identifier > 0x7FF}
            writer(can.Message(timestamp=1.7e9 + time / 1e3, data=bytes(8), channel=0, **keys))
