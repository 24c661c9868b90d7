"""Volumes of format versions 1 and 2 open in every later release. Never make a fixture again.

The first is 2560K in blocks of 16K, made by `hyperion` from `traffic --variety`. Stream "kept"
has a guarantee and all keys. Stream "busy" had 40 imports, which wrapped the volume and folded its
catalog, and then one packet too large to store.

In the second, "named" has split messages that straddle two segments, "thin" was imported with a
cutoff and without duplicates, "mixed" is `traffic --variety`, and "case" is held. "v2-fragments"
has a TCP segment in a fragmented VXLAN datagram, and a case with a cutoff that has no count.
"""
import hashlib
import lzma

import pytest

from support.conversations import Connection, client_hello, write_capture
from support.environment import TOP
from support.hyperion import Volume, make_traffic

EXPORT_SHA256 = "eb91c6cf4c67919599ea622b94431ae4ab60acde5d6cc72f50f3b1c303d88c6c"
SECOND_EXPORT_SHA256 = "7ad6be9e9193a3533b8211e7944eb2fdb9f0027502bcb4fea08642609ec7e355"


def unpack(folder, version):
    packed = TOP / f"tests/fixtures/volume-v{version}.img.xz"
    (folder / "volume").write_bytes(lzma.decompress(packed.read_bytes()))
    return Volume(folder / "volume")


@pytest.fixture
def volume(tmp_path):
    return unpack(tmp_path, 1)


def test_it_holds_the_same_packets_and_its_index_still_serves(volume):
    export = volume.run("query", "-w", "-", text=False).stdout
    assert hashlib.sha256(export).hexdigest() == EXPORT_SHA256
    assert {name: (each["packets"], each["missed_packets"], each["guarantee"])
            for name, each in volume.streams().items()} == {
        "kept": (600, 0, 128 << 10), "busy": (6220, 1, 0)}
    findings = volume.ask("check", "--no-repair")
    assert [(each["index"], each["packets"]) for each in findings["streams"]] == [
        ("sound", 600), ("sound", 6220)]
    answer = volume.ask("query", "--count", "port 25")
    assert answer["packets"] == 109 and answer["report"]["packets_scanned"] < 3500
    for expression in ("host 10.0.0.9 and port 443", "vlan 20", "net fd00::/64", "icmp"):
        assert volume.packets(expression) == volume.packets("--no-index", expression) != []


def test_it_goes_on_recording(volume, tmp_path):
    kept = volume.packets("--stream=kept")
    more = make_traffic(tmp_path / "more.pcap", 5000, "--snap=68", "--needle=192.0.2.7")
    volume.run("import", "--stream=busy", more)
    assert volume.count("host 192.0.2.7") == 2 and volume.packets("--stream=kept") == kept
    assert volume.ask("check", "--no-repair")["sound"]


def test_it_answers_about_flows_by_scanning_and_says_so(volume, tmp_path):
    def ask(expression):
        answer = volume.ask("query", "--count", "--stream=kept", expression)
        return answer["packets"], sum("scanned" in each for each in answer["report"]["warnings"])

    flow = volume.flows("--stream=kept", "--by=packets", "-n1")[0]
    hello = Connection(2000).send(client_hello("new.test"))
    volume.run("import", "--stream=kept", write_capture(tmp_path / "new.pcap", [hello]))
    expressions = ("name new.test", f"community-id {flow['community_id']}")
    assert [ask(each) for each in expressions] == [(1, 1), (flow["packets"], 1)]
    volume.run("stream", "reindex", "kept")
    assert [ask(each) for each in expressions] == [(1, 0), (flow["packets"], 0)]


def test_version_2_holds_its_packets_names_flows_and_case(tmp_path):
    volume = unpack(tmp_path, 2)
    export = volume.run("query", "-w", "-", text=False).stdout
    assert hashlib.sha256(export).hexdigest() == SECOND_EXPORT_SHA256
    assert {name: (each["packets"], each["held"], each["cutoff_packets"], each["duplicate_packets"])
            for name, each in volume.streams().items()} == {
        "named": (45115, False, 0, 0), "thin": (15, False, 32, 47), "mixed": (2000, False, 0, 0),
        "case": (3, True, 0, 0)}
    assert volume.ask("check", "--no-repair")["sound"]
    for expression, packets in (("name split.test", 3), ("name quic.test", 2), ("name *.local", 1),
                                ("community-id 1:aXEjqv3JARDtimIcnUJ5Ylaaibk=", 3)):
        answer = volume.ask("query", "--count", "--stream=named", expression)
        assert answer["packets"] == packets and answer["report"]["packets_scanned"] < 10000
        assert not answer["report"]["warnings"]


def test_version_2_counts_a_tunnels_fragments_and_keeps_a_cutoff_without_a_count(tmp_path):
    volume = unpack(tmp_path, "2-fragments")
    assert volume.count("tcp") == len(volume.packets("tcp")) == 4
    answer = volume.ask("query", "--count", "--stream=case")
    assert answer["packets"] == 3
    gap, = answer["report"]["gaps"]
    assert (gap["cause"], gap["packets"]) == ("cutoff", None)
    assert volume.ask("check", "--no-repair")["sound"]
