"""The reader and the decoders see in each packet what tshark sees."""
import calendar
import ipaddress
import json
import time

from support.environment import TOOLS, public_data, run

FIELDS = {
    "source": ["ip.src", "ipv6.src", "arp.src.proto_ipv4"],
    "destination": ["ip.dst", "ipv6.dst", "arp.dst.proto_ipv4"],
    "source_port": ["tcp.srcport", "udp.srcport", "sctp.srcport", "dccp.srcport"],
    "destination_port": ["tcp.dstport", "udp.dstport", "sctp.dstport", "dccp.dstport"],
    "vlan": ["vlan.id"],
    "mpls": ["mpls.label"],
    "vxlan": ["vxlan.vni"],
}
FRAME = ["frame.time_epoch", "frame.len", "frame.cap_len"]
LAST_TIME = 2**63 - 2
# Each packet is decoded alone.
PREFERENCES = ["ip.defragment:FALSE", "ipv6.defragment:FALSE", "tcp.desegment_tcp_streams:FALSE",
               "tcp.analyze_sequence_numbers:FALSE"]


def canonical(value):
    """tshark and inet_ntop() spell some IPv6 addresses differently."""
    if ":" not in str(value):
        return str(value)
    address = ipaddress.ip_address(value)
    return str(address.ipv4_mapped or address)


def seen_by_tshark(path):
    names = FRAME + sum(FIELDS.values(), [])
    options = [f"-o{each}" for each in PREFERENCES] + [f"-e{n}" for n in names]
    # tshark also lists pcapng's custom blocks, which have no link type.
    listing = run("tshark", "-nr", path, "-Yframe.encap_type", "-Tfields", *options).stdout
    for line in listing.splitlines():
        row = dict(zip(names, line.split("\t")))
        yield {
            "time": int(row["frame.time_epoch"].replace(".", "") or -1),
            "lengths": (int(row["frame.len"]), int(row["frame.cap_len"])),
            **{key: {canonical(value) for name in group for value in row[name].split(",") if value}
               for key, group in FIELDS.items()},
        }


def seen_by_us(*paths):
    for line in run(TOOLS / "describe-packets", *paths).stdout.splitlines():
        packet = json.loads(line)
        parts = [packet, *packet.get("outer", []), *packet.get("quoted", []),
                 *({tag["type"]: tag["id"]} for tag in packet.get("tags", []))]
        whole, fraction = packet["time"].rstrip("Z").split(".")
        seconds = calendar.timegm(time.strptime(whole, "%Y-%m-%dT%H:%M:%S"))
        yield packet["stream"], {
            "time": seconds * 10**9 + int(fraction),
            "lengths": (packet["length"], packet["captured_length"]),
            **{key: {canonical(part[key]) for part in parts if key in part} for key in FIELDS},
        }


def test_public_captures_decode_as_in_tshark(tmp_path):
    files = sorted(public_data("captures").glob("*.pcap*"))
    run("mergecap", "-a", "-w", tmp_path / "all.pcapng", *files)
    ours = list(seen_by_us(*files))
    assert {name for name, _ in ours} == set(map(str, files))
    for (name, found), expected in zip(ours, seen_by_tshark(tmp_path / "all.pcapng"), strict=True):
        # A packet with no time takes that of the one before, and none is later than 2262.
        if expected["time"] <= 0 or found["time"] == LAST_TIME:
            expected["time"] = found["time"]
        assert found == expected, name


def test_generated_traffic_is_well_formed_and_repeats(tmp_path):
    path = tmp_path / "traffic.pcap"
    command = [TOOLS / "traffic", "-n", 2000, "--flows", 50, "--variety", "--needle", "192.0.2.7,3"]
    run(*command, "-w", path)
    assert run(*command, "-w", "-", text=False).stdout == path.read_bytes()
    ours = [packet for _, packet in seen_by_us(path)]
    assert ours == list(seen_by_tshark(path))
    assert [n for n, packet in enumerate(ours) if "192.0.2.7" in packet["source"]] == [
        333, 1000, 1666]
    assert any(packet["vlan"] for packet in ours) and any(packet["vxlan"] for packet in ours)
    checked = run("tcpdump", "-vvnr", path).stdout
    assert "(correct)" in checked and "incorrect" not in checked and "cksum 0x0000" not in checked


def test_a_flood_never_repeats_its_source(tmp_path):
    run(TOOLS / "traffic", "-n", 5000, "--mode", "flood", "-w", tmp_path / "flood.pcap")
    assert len({min(packet["source"]) for _, packet in seen_by_us(tmp_path / "flood.pcap")}) == 5000
