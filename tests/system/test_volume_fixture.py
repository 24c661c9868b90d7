"""A volume of format version 1 opens in every later release. Never make the fixture again.

It is 2560K in blocks of 16K, made by `hyperion` from `traffic --variety`. Stream "kept" has a
guarantee and all keys. Stream "busy" had 40 imports, which wrapped the volume and folded its
catalog, and then one packet too large to store.
"""
import hashlib
import lzma

import pytest

from support.environment import TOP
from support.hyperion import Volume, make_traffic

EXPORT_SHA256 = "eb91c6cf4c67919599ea622b94431ae4ab60acde5d6cc72f50f3b1c303d88c6c"


@pytest.fixture
def volume(tmp_path):
    image = tmp_path / "volume"
    image.write_bytes(lzma.decompress((TOP / "tests/fixtures/volume-v1.img.xz").read_bytes()))
    return Volume(image)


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
