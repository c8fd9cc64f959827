"""Reading a capture in each of its forms, sound or damaged."""

import gzip
import struct

import dpkt
import numpy as np
import pytest
from helpers import warns
from wire import BUS, damaged, frames_of, header, records_of, write_capture

import polopt
from polopt.buses.mstp.captures.reading import read_frames
from polopt.protocols.mstp.frames import header_crc

pytestmark = pytest.mark.usefixtures("short_checks")


@pytest.fixture(scope="module")
def records():
    return records_of(frames_of(BUS, 60))


@pytest.fixture(scope="module")
def clean(records, tmp_path_factory):
    return read_frames(write_capture(tmp_path_factory.mktemp("bus") / "bus", records), None, [])


def assert_same(frames, expected):
    assert frames.time == pytest.approx(expected.time, abs=0.01)
    for key in ("kind", "source", "destination", "length"):
        assert getattr(frames, key).tolist() == getattr(expected, key).tolist()


def test_the_crc_is_that_of_real_devices():
    for seen in ("0000580000c7", "000700000040", "016658000047"):
        octets = bytes.fromhex(seen)
        assert header_crc(np.array([list(octets[:5])], np.uint8)) == octets[5]
        assert header(octets[0], octets[2], octets[1], 0) == octets


@pytest.mark.parametrize("form", ["pcap", "pcapng", "snap", "csv"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_form_gives_the_same_frames(tmp_path, records, clean, form, pack):
    path, notes = write_capture(tmp_path / "bus", records, form), []
    path.write_bytes(pack(path.read_bytes()))
    assert_same(read_frames(path, None, notes), clean)
    assert (len(clean), notes) == (len(records), [])


@pytest.mark.parametrize("form", ["pcap", "pcapng", "csv"])
@pytest.mark.parametrize(("pack", "cut"), [(bytes, 3), (bytes, 9), (gzip.compress, 200)])
def test_a_cut_off_capture_is_read_with_a_warning(tmp_path, records, form, pack, cut):
    path, notes = write_capture(tmp_path / "bus", records, form), []
    path.write_bytes(pack(path.read_bytes())[:-cut])
    assert 0.9 * len(records) < len(read_frames(path, None, notes)) < len(records)
    assert "cut off" in notes[0]


@pytest.mark.parametrize(("form", "share"), [("pcap", 0.001), ("pcap", 0.02), ("csv", 0.003)])
@pytest.mark.parametrize("seed", range(4))
def test_damage_invents_nothing_with_or_without_a_crc(tmp_path, records, form, share, seed):
    path = write_capture(tmp_path / "bus", damaged(records, share, seed), form)
    imported = polopt.import_capture(path)
    settings = [(each.address, each.max_master) for each in imported.model.stations]
    assert settings == [(1, 40), (2, 40), (20, 40)]
    assert imported.model.stations[0].max_info_frames == 4
    assert imported.model.slaves == imported.model.absent_masters == ()
    assert imported.between[1] > imported.between[0] + 59
    assert imported.simulated["mean"] == pytest.approx(imported.measured["mean"], rel=0.03)


def pcapng(interfaces, packets, order="<"):
    """`interfaces` are (link type, power of ten of a tick); `packets` (interface, time, octets)."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    blocks = [block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    for link, power in interfaces:
        blocks.append(block(1, struct.pack(f"{order}HHIHHB7x", link, 0, 0, 9, 1, power)))
    for number, time, octets in sorted(packets, key=lambda packet: packet[1]):
        ticks = divmod(round(time * 10 ** interfaces[number][1]), 2**32)
        head = struct.pack(f"{order}5I", number, *ticks, len(octets), len(octets))
        blocks.append(block(6, head + octets))
    return b"".join(blocks)


def on(interface, records):
    return [(interface, time, b"\x55\xff" + octets) for time, octets in records]


@pytest.mark.parametrize("order", "<>")
def test_each_interface_has_its_own_link_type_and_clock(write, records, clean, order):
    other = [(0, records[0][0], bytes(60)), (0, 5.0, bytes(60))]
    path = write(pcapng([(1, 6), (165, 9)], other + on(1, records), order), "bus.pcapng")
    assert_same(read_frames(path, None, []), clean)


def test_a_second_interface_whose_crcs_were_left_as_zero_is_imported(write):
    tokens = [(n * 0.005, bytes([0, 1 - n % 2, n % 2, 0, 0, 0])) for n in range(120)]
    imported = polopt.import_capture(write(pcapng([(1, 6), (165, 6)], on(1, tokens)), "b.pcapng"))
    assert imported.model.names == ("mac0", "mac1")
    assert imported.simulated["mean"] == pytest.approx(10, rel=1e-3)


def test_two_trunks_are_never_merged(write, records):
    stations = [{"address": 7, "count": 2, "token_delay": 15}]
    other = records_of(frames_of(polopt.MstpBus(baud=38400, stations=stations), 60))
    path = write(pcapng([(165, 6), (165, 6)], on(0, other) + on(1, records)), "two.pcapng")
    busier = polopt.import_capture(path)
    assert busier.model.names == BUS.names
    assert warns(busier, "only interface 1")
    assert polopt.import_capture(path, interface=0).model.names == ("mac7", "mac8")
    with pytest.raises(polopt.ModelError, match="interface 2 has no MS/TP frames"):
        polopt.import_capture(path, interface=2)
    with pytest.raises(polopt.ModelError, match="two trunks merged"):
        polopt.import_capture(write(pcapng([(165, 6)], on(0, other + records)), "one.pcapng"))


@pytest.mark.parametrize("baud", [9600, 115200])
def test_extended_frames_of_full_size_keep_their_time(tmp_path, baud):
    now, frames = 0.0, []
    for visit in range(1500):
        for kind, length in [(33, 1506)] * (visit % 50 == 10) + [(0, 0)]:
            now += 0.002 + (length + (10 if kind else 8)) * 10 / baud
            frames.append((now, kind, visit % 2, 255 if kind else 1 - visit % 2, length))
    imported = polopt.import_capture(write_capture(tmp_path / "bus", records_of(frames)))
    assert imported.model.stations[0].unconfirmed_size == 1497
    assert imported.simulated["mean"] == pytest.approx(now * 1000 / 750, rel=0.03)


def bacnet_ip():
    udp = dpkt.udp.UDP(sport=47808, dport=47808, data=bytes.fromhex("810b000801001008"))
    return bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=17, data=udp)))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"No.,Time,Source,Info\n1,0,3,Token\n", "tshark"),
        (b"\xd4\xc3\xb2\xa1\x02", "damaged"),
        (b"\x1f\x8b" + bytes(40), "damaged"),
        (bytes(range(256)), "not a pcap"),
        (pcapng([(1, 6)], [(0, 0, bacnet_ip())]), "is a BACnet/IP capture"),
        (pcapng([(1, 6)], [(0, 0, bytes(60))]), "Ethernet traffic, but no MS/TP"),
        (pcapng([(105, 6)], [(0, 0, bytes(60))]), "link type is 105"),
        (pcapng([(165, 6)], []), "no MS/TP frames"),
        (pcapng([(165, 6)], [(0, 0, b"noise")]), "do not show the token"),
        (pcapng([(165, 6)], on(0, [(0, header(0, 1, 2, 0))])), "do not show the token"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused(write, content, words):
    with pytest.raises(polopt.ModelError, match=f"bus.cap.*{words}"):
        polopt.import_capture(write(content, "bus.cap"))
