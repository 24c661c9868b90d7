"""Public captures come back out of an archive unchanged, and queries agree with tshark."""
import json
import random

import pytest

from support.environment import public_data, run
from support.hyperion import Volume

FRAME = ["frame.md5_hash", "frame.encap_type", "frame.len", "frame.cap_len"]
WORDS = {
    "src host": ["ip.src", "ipv6.src", "arp.src.proto_ipv4"],
    "dst host": ["ip.dst", "ipv6.dst", "arp.dst.proto_ipv4"],
    "src port": ["tcp.srcport", "udp.srcport", "sctp.srcport"],
    "dst port": ["tcp.dstport", "udp.dstport", "sctp.dstport"],
}
PREFERENCES = ["frame.generate_md5_hash:TRUE", "ip.defragment:FALSE", "ipv6.defragment:FALSE",
               "tcp.desegment_tcp_streams:FALSE", "tcp.analyze_sequence_numbers:FALSE"]


def dissect(files, merged, fields, *options):
    """A dict of fields for each packet. One run for all files, since tshark starts slowly."""
    run("mergecap", "-a", "-w", merged, *files)
    listing = run("tshark", "-nr", merged, "-Yframe.encap_type", "-Tfields", *options,
                  *(f"-o{each}" for each in PREFERENCES), *(f"-e{each}" for each in fields)).stdout
    return [dict(zip(fields, line.split("\t"))) for line in listing.splitlines()]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A volume with a stream for each file, and what tshark sees in each."""
    folder = tmp_path_factory.mktemp("captures")
    files = sorted(public_data("captures").glob("*.pcap*"))
    volume = Volume(folder / "volume").format("--size=160M", "--block-size=512K")
    rows = dissect(files, folder / "all.pcapng", FRAME + sum(WORDS.values(), []))
    seen = {}
    for file in files:
        count = volume.ask("import", "--stream", file.name, file)["packets"]
        seen[file.name], rows = rows[:count], rows[count:]
    assert not rows and all(seen.values())
    return volume, seen


def test_every_file_exports_with_identical_bytes(archive, tmp_path):
    volume, seen = archive
    for name in seen:
        volume.run("query", "--stream", name, "-w", tmp_path / f"{name}.out")
    exported = dissect([tmp_path / f"{name}.out" for name in seen], tmp_path / "all.pcapng", FRAME,
                       "--disable-protocol=ip", "--disable-protocol=ipv6")
    assert exported == [{key: row[key] for key in FRAME} for rows in seen.values() for row in rows]
    assert volume.ask("check")["sound"]


def terms_of(row):
    terms = {f"{words} {value}" for words, fields in WORDS.items() for field in fields
             for value in row[field].split(",") if value}
    return terms | {term.split(" ", 1)[1] for term in terms}


def test_host_and_port_queries_agree_with_tshark(archive):
    volume, seen = archive
    terms = {name: [terms_of(row) for row in rows] for name, rows in seen.items()}
    chooser = random.Random(1)
    for name, packets in terms.items():
        known = sorted(set().union(*packets))
        for kind in ("host", "port"):
            candidates = [term for term in known if kind in term]
            if not candidates:
                continue
            term = chooser.choice(candidates)
            answer = volume.ask("timeline", "--split=stream", "--step=36500d", term)
            found = {series["name"]: sum(series["packets"]) for series in answer["series"]}
            expected = {other: sum(term in packet for packet in rows)
                        for other, rows in terms.items()}
            assert found == {key: count for key, count in expected.items() if count}, (name, term)


def test_mixed_link_types_are_written_as_pcapng_and_refused_as_pcap(archive, tmp_path):
    volume, seen = archive
    summary = json.loads(volume.run("query", "--json", "-w", tmp_path / "all.pcap").stdout)
    assert summary["packets"] == sum(map(len, seen.values()))
    assert (tmp_path / "all.pcap").read_bytes()[:4] == b"\n\r\r\n"
    refusal = volume.run("query", "--format=pcap", "-w", tmp_path / "all.pcap", status=1)
    assert "pcapng" in refusal.stderr
