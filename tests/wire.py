"""A trunk played frame by frame, apart from polopt's simulator, and captures written from it."""

import math
import os
import struct
from collections import deque
from pathlib import Path

import dpkt
import numpy as np
import pytest
from helpers import DATA

import polopt

CAPTURES = Path(os.environ.get("POLOPT_CAPTURES", DATA / "captures"))
public = pytest.mark.skipif(not CAPTURES.is_dir(), reason="POLOPT_DATA holds no captures")
TOKEN, POLL, REQUEST, DATA, POSTPONED = 0, 1, 5, 6, 7

_ROUTER = {"requests_per_s": 3, "burst": 3, "max_info_frames": 4, "reply_delay": 25}
_SENSOR = {"unconfirmed_per_s": 1, "unconfirmed_size": 90}
BUS = polopt.MstpBus(
    baud=38400,
    stations=[
        {"address": 1, "max_master": 40, "token_delay": 3, **_ROUTER},
        {"address": 2, "max_master": 40, "token_delay": 12, **_SENSOR},
        {"address": 20, "max_master": 40, "token_delay": 6, "poll_timeout": 50},
    ],
)


class Device:
    """A master's send queue, with the times at which its frames were queued."""

    def __init__(self, master, rng):
        self.master, self.rng, self.queued = master, rng, deque()
        self.upcoming = self.gap() if master.frames_per_s else math.inf
        self.places = deque([0.0] * master.outstanding)
        self.scanned, self.waits, self.scan_times, self.resumes = 0, [], [], 0.0

    def gap(self):
        return self.rng.exponential(1000 * self.master.burst / self.master.frames_per_s)

    def scan_start(self):
        if self.master.scan_pause:
            return self.resumes
        return self.scanned // self.master.points * (self.master.scan_period or 0)

    def catch_up(self, now):
        while self.upcoming <= now:
            self.queued += [self.upcoming] * self.rng.geometric(1 / self.master.burst)
            self.upcoming += self.gap()

    def postpones(self, now):
        """It finds a reply only at the head of its queue, and sends any other in its own turn."""
        self.catch_up(now)
        self.queued += [now] * bool(self.queued)
        return bool(self.queued)

    def take(self, now):
        """The oldest frame, as "scan" or the time at which it was queued; None if there is none."""
        self.catch_up(now)
        due = max(self.places[0], self.scan_start()) if self.master.points else math.inf
        if self.queued and self.queued[0] < due:
            return self.queued.popleft()
        return "scan" if due <= now else None

    def answered(self, now):
        self.places.popleft()
        self.places.append(now + self.master.think)
        if (self.scanned + 1) % self.master.points == 0:
            self.scan_times.append(now - self.scan_start())
            self.resumes = now + self.master.scan_pause
        self.scanned += 1


def play(bus, seconds, seed=0, head_only=False):
    """The frames, each (seconds at its end, type, source, destination, length), and the devices.

    With `head_only`, a scan asks the masters after the first in turn, and they may postpone.
    """
    rng, now, frames = np.random.default_rng(seed), 0.0, []
    devices = [Device(master, rng) for master in bus.stations]

    def send(silence, kind, source, destination, length=0):
        nonlocal now
        now += silence + (length + 10 if kind in (REQUEST, DATA) else 8) * 10_000 / bus.baud
        frames.append((now / 1000, kind, source, destination, int(length)))

    def visit(device, following, number):
        master, asked = device.master, (*bus.slaves, following)[0]
        for _ in range(master.max_info_frames):
            if (frame := device.take(now)) is None:
                break
            if frame != "scan":
                device.waits.append(now + master.token_delay - frame)
            if frame == "scan" or rng.random() * master.frames_per_s < master.requests_per_s:
                other = devices[1 + device.scanned % (len(devices) - 1)]
                asked = other.master.address if head_only else asked
                send(master.token_delay, REQUEST, master.address, asked, master.request_size)
                if head_only and other.postpones(now):
                    send(245, POSTPONED, asked, master.address)
                else:
                    send(master.reply_delay, DATA, asked, master.address, master.reply_size)
            else:
                send(master.token_delay, DATA, master.address, 255, master.unconfirmed_size)
            if frame == "scan":
                device.answered(now)
        addresses, silence = master.max_master + 1, master.token_delay
        gap = (following - master.address - 1) % addresses
        if (step := number % (gap + master.poll_rest)) < gap:
            send(silence, POLL, master.address, (master.address + 1 + step) % addresses)
            silence = master.poll_timeout
        send(silence, TOKEN, master.address, following)

    rotation = 0
    while now < 1000 * seconds:
        for device, following in zip(devices, [*devices[1:], devices[0]], strict=True):
            visit(device, following.master.address, rotation)
        rotation += 1
    return frames, devices


def frames_of(bus, seconds, seed=0):
    return play(bus, seconds, seed)[0]


def with_outages(frames, times, seconds):
    """The frames over and over, with a silence after the last token that the first master got."""
    first = frames[0][2]
    last = max(n for n, frame in enumerate(frames) if frame[1] == TOKEN and frame[3] == first)
    length = frames[last][0] + seconds
    return [(t + n * length, *rest) for n in range(times + 1) for t, *rest in frames[: last + 1]]


def header(kind, source, destination, length):
    """With its CRC, found by long division by x^8 + x^7 + 1, each octet's lowest bit first."""
    octets, register = struct.pack(">BBBH", kind, destination, source, length), 0xFF
    for bit in (octet >> place & 1 for octet in octets for place in range(8)):
        register = register >> 1 ^ (0x81 if register & 1 != bit else 0)
    return octets + bytes([register ^ 0xFF])


def records_of(frames):
    """Each frame's time and header."""
    headers = {frame[1:]: header(*frame[1:]) for frame in {(0, *each[1:]) for each in frames}}
    return [(frame[0], headers[frame[1:]]) for frame in frames]


def damaged(records, share, seed):
    """The records, with one octet of the header spoilt in a share of them."""
    rng, records = np.random.default_rng(seed), list(records)
    for index in np.flatnonzero(rng.random(len(records)) < share):
        time, octets = records[index][0], bytearray(records[index][1])
        octets[rng.integers(5)] ^= (
            rng.integers(1, 256) if rng.random() < 0.5 else 1 << rng.integers(8)
        )
        records[index] = time, bytes(octets)
    return records


def write_capture(path, records, form="pcap"):
    if form == "csv":
        rows = [
            "{0:.6f},{3},{2},{1},{4}\n".format(time, *struct.unpack(">BBBHx", octets))
            for time, octets in records
        ]
        headings = "frame.time_relative,mstp.src,mstp.dst,mstp.frame_type,mstp.len\n"
        path.write_text(headings + "".join(rows))
        return path
    lead = bytes(14) + bytes.fromhex("aaaa030010900001000080") if form == "snap" else b"\x55\xff"
    with path.open("wb") as file:
        module = dpkt.pcapng if form == "pcapng" else dpkt.pcap
        writer = module.Writer(file, linktype=1 if form == "snap" else 165)
        for time, octets in records:
            writer.writepkt(lead + octets, 1e9 + time)
    return path
