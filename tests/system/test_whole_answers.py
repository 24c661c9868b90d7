"""An answer holds what was meant: whole datagrams, one layer of a tunnel, what was pasted."""
import random

import pytest

from support.capture import read_pcap
from support.conversations import (START, Connection, fragments, in_vxlan, ip_frame, udp,
                                   write_capture)
from support.environment import run
from support.hyperion import Volume

ENDS = [("192.0.2.53", "192.0.2.1"), ("2001:db8::53", "2001:db8::1")]


def archive(folder, frames):
    volume = Volume(folder / "volume").format("--size=64M")
    volume.run("import", write_capture(folder / "in.pcap", frames))
    return volume


def exported(volume, *query):
    return [frame for _, _, frame in volume.packets(*query)]


def datagram(ends, port, identifier, size=100):
    return fragments(*ends, 17, udp(port, 4000, bytes([port]) * size), 40, identifier)


def filler(count):
    return [ip_frame("10.0.0.1", "10.0.0.2", 17, udp(1, 2, b""))] * count


@pytest.mark.parametrize("spread", [0, 40, 4000])
def test_datagrams_are_whole_in_any_order(tmp_path, spread):
    chooser = random.Random(spread)
    placed, wanted = [], []
    for number in range(300):
        port = chooser.choice([53, 54])
        parts = datagram(chooser.choice(ENDS), port, number)
        wanted += parts * (port == 53)
        placed += [(number * 30 + chooser.uniform(0, spread + 1), part) for part in parts]
    frames = [frame for _, frame in sorted(placed + list(enumerate(filler(9000))))]
    volume = archive(tmp_path, frames)
    for options in ([], ["--no-index"]):
        packets = volume.packets(*options, "port 53")
        assert len({time for time, _, _ in packets}) == len(packets)
        assert sorted(frame for _, _, frame in packets) == sorted(wanted)
        assert volume.count(*options, "port 53") == len(wanted)
    assert sum(flow["packets"] for flow in volume.flows("port 53")) == len(wanted)
    if not spread:
        assert packets == sorted(packets)


def test_a_flow_counts_fragments_that_are_far_from_their_first(tmp_path):
    early, first, late = (datagram(ENDS[0], 53, 7)[number] for number in (1, 0, 2))
    volume = archive(tmp_path, [early, *filler(3000), first, *filler(3000), late])
    assert [flow["packets"] for flow in volume.flows("port 53")] == [3]


def test_an_identifier_that_is_used_again_brings_no_stranger(tmp_path):
    ours, theirs = datagram(ENDS[0], 53, 7), datagram(ENDS[0], 54, 7)
    volume = archive(tmp_path, [*theirs, *ours, *theirs, 100, *ours[::-1], *theirs[::-1], 100,
                                ours[0], 5, *theirs, 100, ours[0], 70, *theirs[1:]])
    assert exported(volume, "port 53") == [*ours, *ours[::-1], ours[0], ours[0]]


def test_fragments_around_and_inside_a_tunnel(tmp_path):
    def split(frame, identifier):
        return fragments("172.16.0.1", "172.16.0.2", 17, in_vxlan(frame)[34:], 400, identifier)

    inside = fragments(*ENDS[1], 17, udp(53, 4000, bytes(1000)), 600)
    parts = split(inside[0], 1) + split(inside[1], 2)
    mirrored = split(Connection(5000).send(bytes(1460)), 3)
    volume = archive(tmp_path, [parts[0], *filler(600), 20, *parts[:0:-1], *mirrored])
    assert exported(volume, "port 53") == [parts[0], *parts[:0:-1]]
    assert exported(volume, "host 198.51.100.9") == exported(volume, "inner not udp") == mirrored
    for expression in ("port 53", "tcp", "ip6", "vxlan", "udp", "not udp", "inner not udp"):
        assert volume.count(expression) == len(exported(volume, expression)), expression


def test_times_and_a_libpcap_filter_still_bound_an_export(tmp_path):
    first, *rest = datagram(ENDS[0], 53, 7)
    volume = archive(tmp_path, [first, 2, *rest])
    assert exported(volume, "--to", START + 1, "port 53") == [first]
    assert exported(volume, "--bpf", "port 53") == [first]
    assert volume.count("--to", START + 1, "port 53") == 1 and volume.count("port 53") == 3
    assert "fragments: 2 added" in volume.run("query", "--explain", "port 53").stderr


def test_fragments_that_were_never_captured_cost_little_and_are_admitted(tmp_path):
    volume = archive(tmp_path, [datagram(ENDS[0], 53, number)[0] for number in range(20000)])
    answer = volume.ask("query", "-w", tmp_path / "out.pcap", "port 53")
    assert answer["packets"] == 20000 and "cut short" in answer["report"]["warnings"][0]
    assert answer["report"]["chunks_read"] < 2048 + 8 * 20000 / 400


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    leaving = Connection(5000, 4444, "172.16.1.1", "203.0.113.9")
    staying = Connection(5001, 443, "172.16.1.1", "172.16.2.2")
    return archive(tmp_path_factory.mktemp("mirror"),
                   [in_vxlan(leaving.send()), in_vxlan(staying.send())] * 600)


def test_inner_and_outer_through_the_index(mirror):
    leaves = "src net 172.16.0.0/12 and not dst net 172.16.0.0/12"
    for query, count in {f"inner ({leaves})": 600, leaves: 0, "inner (not udp)": 1200,
                         "not inner udp": 1200, "outer tcp": 0, "inner (udp and port 443)": 0,
                         "outer host 203.0.113.9": 0, "not outer host 203.0.113.9": 1200,
                         "outer port 4789 and inner port 443": 600}.items():
        assert mirror.count(query) == len(mirror.packets(query)) == count, query
    assert [flow["destination_port"] for flow in mirror.flows(f"inner ({leaves})")] == [4444]
    assert "inner (...)" in mirror.run("query", "--count", leaves).stderr
    assert not mirror.run("query", "--count", "not port 443").stderr


def test_pasted_text_and_doubtful_numbers(mirror, tmp_path):
    (tmp_path / "list").write_text("\u00a0203[.]0[.]113[.]9\u200b\n“192.0.2.1”\nevil[.]test\n")
    assert mirror.count("--list", tmp_path / "list") == 600
    assert mirror.count("--from", "Jan  1, 2026 00:00:00.600000000 UTC",
                        "203.0.113[.]9:4444") == 300
    for words in (["--to", "20260102"], ["before 20260102"]):
        assert "1970-08-23" in mirror.run("query", "--count", *words).stderr
    assert "octal" in mirror.run("query", "--count", "port 053").stderr


def test_import_says_that_it_drops_secrets(tmp_path):
    volume = archive(tmp_path, filler(1))
    (tmp_path / "keys").write_text(f"CLIENT_RANDOM {1:064} {2:096}\n")
    run("editcap", "--inject-secrets", f"tls,{tmp_path}/keys", tmp_path / "in.pcap",
        tmp_path / "keyed.pcapng")
    assert "secrets" in volume.run("import", "--stream=keyed", tmp_path / "keyed.pcapng").stderr
    assert volume.packets("--stream=keyed") == read_pcap((tmp_path / "in.pcap").read_bytes())
