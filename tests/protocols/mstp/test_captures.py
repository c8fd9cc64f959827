import struct

import dpkt
import numpy as np
import pytest
from helpers import ROOT, warns

import polopt

CAPTURES = ROOT.parent / "shared" / "captures"
real = pytest.mark.skipif(
    not CAPTURES.is_dir(), reason="the public captures are not beside the checkout"
)

BUS = polopt.MstpBus(
    baud=38400,
    stations=[
        {
            "address": 1,
            "max_master": 40,
            "requests_per_s": 3,
            "burst": 3,
            "max_info_frames": 4,
            "reply_delay": 25,
            "token_delay": 3,
        },
        {
            "address": 2,
            "max_master": 40,
            "unconfirmed_per_s": 1,
            "unconfirmed_size": 90,
            "token_delay": 12,
        },
        {"address": 20, "max_master": 40, "token_delay": 6, "poll_timeout": 50},
    ],
)


def frames_of(bus, seconds):
    """Play the bus frame by frame: (seconds at its end, type, source, destination, length)."""
    rng, now, masters = np.random.default_rng(0), 0.0, bus.stations
    queued, upcoming, frames = [0] * len(masters), [0.0] * len(masters), []

    def send(silence, kind, source, destination, length=0):
        nonlocal now
        now += silence + (length + 10 if kind > 2 else 8) * 10_000 / bus.baud
        frames.append((now / 1000, kind, source, destination, int(length)))

    visit = 0
    while now < 1000 * seconds:
        for i, master in enumerate(masters):
            following, sent = masters[(i + 1) % len(masters)].address, 0
            while sent < master.max_info_frames and master.frames_per_s:
                while upcoming[i] <= now:
                    queued[i] += rng.geometric(1 / master.burst)
                    upcoming[i] += rng.exponential(1000 * master.burst / master.frames_per_s)
                if not queued[i]:
                    break
                queued[i], sent = queued[i] - 1, sent + 1
                if master.requests_per_s:
                    send(master.token_delay, 5, master.address, following, master.request_size)
                    send(master.reply_delay, 6, following, master.address, master.reply_size)
                else:
                    send(master.token_delay, 6, master.address, 255, master.unconfirmed_size)
            gap, silence = (
                (following - master.address - 1) % (master.max_master + 1),
                master.token_delay,
            )
            if (step := visit % (gap + 50)) < gap:
                send(
                    silence,
                    1,
                    master.address,
                    (master.address + 1 + step) % (master.max_master + 1),
                )
                silence = master.poll_timeout
            send(silence, 0, master.address, following)
        visit += 1
    return frames


def write_capture(path, frames, form="pcap"):
    if form == "csv":
        rows = (
            f"{time:.6f},{source},{to},{kind},{length}\n"
            for time, kind, source, to, length in frames
        )
        path.write_text(
            "frame.time_relative,mstp.src,mstp.dst,mstp.frame_type,mstp.len\n" + "".join(rows)
        )
        return path
    lead = bytes(14) + bytes.fromhex("aaaa030010900001000080") if form == "snap" else b"\x55\xff"
    with path.open("wb") as file:
        writer = (dpkt.pcapng if form == "pcapng" else dpkt.pcap).Writer(
            file, linktype=1 if form == "snap" else 165
        )
        for time, kind, source, to, length in frames:
            writer.writepkt(
                lead + struct.pack(">BBBHB", kind, to, source, length, 0) + bytes(length),
                1e9 + time,
            )
    return path


@pytest.fixture(scope="module")
def frames():
    return frames_of(BUS, 900)


@pytest.mark.parametrize("form", ["pcap", "pcapng", "snap", "csv"])
def test_a_model_survives_a_trip_through_a_capture(tmp_path, frames, form):
    imported = polopt.import_capture(write_capture(tmp_path / "bus", frames, form))
    polopt.save(imported.model, tmp_path / "bus.toml")
    model = polopt.load(tmp_path / "bus.toml")
    assert (model, imported.warnings) == (imported.model, ())
    assert "cannot show" in (tmp_path / "bus.toml").read_text()
    for was, now in zip(BUS.stations, model.stations, strict=True):
        for key in (
            "address",
            "max_master",
            "max_info_frames",
            "token_delay",
            "poll_timeout",
            "poll_rest",
            "reply_delay",
            "unconfirmed_size",
        ):
            assert getattr(now, key) == pytest.approx(getattr(was, key), rel=1e-3), key
        for key in ("requests_per_s", "unconfirmed_per_s", "burst"):
            assert getattr(now, key) == pytest.approx(getattr(was, key), rel=0.12), key
    assert polopt.simulate(BUS).cycle["mean"] == pytest.approx(imported.measured["mean"], rel=0.02)
    assert imported.simulated["p99"] == pytest.approx(imported.measured["p99"], rel=0.1)


@pytest.mark.parametrize("form", ["pcap", "pcapng", "csv"])
@pytest.mark.parametrize("cut", [3, 9])
def test_a_cut_off_last_frame_is_warned_of(tmp_path, frames, form, cut):
    path = write_capture(tmp_path / "bus", frames[:3000], form)
    path.write_bytes(path.read_bytes()[:-cut])
    assert warns(polopt.import_capture(path), "cut off")


def test_an_outage_is_warned_of_and_left_out(tmp_path, frames):
    broken = [
        (time + 5 * (number >= 4000), *rest) for number, (time, *rest) in enumerate(frames[:8000])
    ]
    imported = polopt.import_capture(write_capture(tmp_path / "bus", broken))
    assert warns(imported, "5.0 s")
    assert imported.simulated["mean"] == pytest.approx(
        imported.measured["mean_without_outages"], rel=0.02
    )


def test_a_station_that_joins_late_is_warned_of_and_kept(tmp_path):
    early = frames_of(BUS.replace(stations=BUS.stations[:2]), 30)
    late = [(time + early[-1][0], *rest) for time, *rest in frames_of(BUS, 30)]
    imported = polopt.import_capture(write_capture(tmp_path / "bus", early + late))
    assert warns(imported, "membership")
    assert [station.address for station in imported.model.stations] == [1, 2, 20]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"No.,Time,Source,Info\n1,0,3,Token\n", "tshark"),
        (b"\xd4\xc3\xb2\xa1\x02", "damaged"),
        (bytes(range(256)), "not a pcap"),
    ],
)
def test_other_files_are_refused(write, content, words):
    with pytest.raises(polopt.ModelError, match=f"bus.cap.*{words}"):
        polopt.import_capture(write(content, "bus.cap"))


@real
@pytest.mark.parametrize(
    ("name", "addresses", "mean", "p99"),
    [
        ("mstp_20090304105820.cap", [0, 15, 27], 133.2, 242),
        ("mstp_20091013122053.cap", [0, 7, 15, 88], 100.2, 203),
    ],
)
def test_the_steady_captures(name, addresses, mean, p99):
    imported = polopt.import_capture(CAPTURES / name)
    assert [station.address for station in imported.model.stations] == addresses
    assert (imported.measured["mean"], imported.measured["p99"]) == pytest.approx(
        (mean, p99), abs=0.05
    )
    assert imported.simulated["mean"] == pytest.approx(mean, rel=0.03)
    assert imported.simulated["p99"] == pytest.approx(p99, rel=0.25)


@real
def test_the_other_captures():
    busy, exported = (
        polopt.import_capture(CAPTURES / f"mstp_20090227094623.{end}")
        for end in ("cap", "fields.csv")
    )
    assert busy.model.stations == exported.model.stations
    assert busy.model.stations[0].max_info_frames == 20
    unsteady = polopt.import_capture(CAPTURES / "mstp_20140225214217.cap")
    assert warns(unsteady, "outage")
    assert warns(unsteady, "membership")
    assert polopt.import_capture(CAPTURES / "cimetrics_mstp.pcap").model.names == ("mac1", "mac99")
