"""Names and Community IDs agree with tshark's, and each finds its flows through the index."""
import collections
import re
import struct

import pytest

from support.conversations import ip_frame, split_messages, udp, write_capture
from support.environment import public_data, run
from support.hyperion import Volume

NAMES = ["dns.qry.name", "dns.resp.name", "dns.cname", "tls.handshake.extensions_server_name",
         "dtls.handshake.extensions_server_name", "http.host"]
# These count only in the answer section, which tshark's fields do not tell from the others.
TARGETS = ["dns.ptr.domain_name", "dns.ns", "dns.mx.mail_exchange", "dns.srv.target", "dns.dname"]
FIELDS = ["communityid", "frame.protocols", "ip.fragment.count", "ipv6.fragment.count",
          *NAMES, *TARGETS]


def unusual_frames():
    """Every type of ICMP both ways, protocols without ports, and equal addresses."""
    quoted = ip_frame("192.0.2.7", "192.0.2.8", 17, udp(1, 2, b""))[14:]
    frames = [ip_frame("192.0.2.1", "192.0.2.1", 17, udp(port, 16 - port, b"")) for port in (7, 9)]
    types6 = [1, 3, *range(128, 138), 139, 140, 144]
    for ends, icmp, types in ((("192.0.2.2", "192.0.2.1"), 1, range(19)),
                              (("2001:db8::2", "2001:db8::1"), 58, types6)):
        for hosts in (ends, ends[::-1]):
            frames += [ip_frame(*hosts, icmp, struct.pack(">BB6x", kind, 1)
                                + (quoted if icmp == 1 else bytes(40))) for kind in types]
            frames.append(ip_frame(*hosts, 132, struct.pack(">HH8x", 9, 7) + b"\x0b\0\0\4"))
    return frames + [ip_frame("192.0.2.2", "192.0.2.1", number, bytes(16)) for number in (2, 50)]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A volume with a stream for each file, and tshark's rows for each."""
    folder = tmp_path_factory.mktemp("captures")
    # tshark does not join these, or takes the pieces for something else.
    beyond = {"reversed.test", "tunnel.test", "http.test", "bytes.test", "resent.test",
              "proxy2.test", "retry.test"}
    made = [frame for name, frames in split_messages().items() if name not in beyond
            for frame in frames]
    files = [*sorted(public_data("captures").glob("*.pcap*")),
             write_capture(folder / "made.pcap", made + unusual_frames())]
    volume = Volume(folder / "volume").format("--size=160M", "--block-size=512K")
    run("mergecap", "-a", "-w", folder / "all.pcapng", *files)
    listing = run("tshark", "-nr", folder / "all.pcapng", "-Yframe.encap_type", "-Tfields",
                  "--enable-protocol=communityid", *(f"-e{each}" for each in FIELDS)).stdout
    rows, seen = [dict(zip(FIELDS, line.split("\t"))) for line in listing.splitlines()], {}
    for file in files:
        count = volume.ask("import", "--stream", file.name, file)["packets"]
        seen[file.name], rows = rows[:count], rows[count:]
    return volume, seen


def names_in(rows, fields):
    def host(text):
        return re.sub(r"^\[(.*)\].*|:\d+$", r"\1", text.strip()).lower()

    return {(row["communityid"], host(name)) for row in rows for field in fields
            for name in row[field].split(",") if name not in ("", "<Root>")}


def test_flows_have_the_same_ids_and_names(archive):
    volume, seen = archive
    for stream, rows in seen.items():
        flows = volume.flows("--stream", stream)
        ours = collections.Counter()
        for flow in flows:
            # tshark gives no ID to IPv6 without ports or ICMP.
            if ":" not in flow["source"] or flow["source_port"] is not None or "icmp_type" in flow:
                ours[flow["community_id"]] += flow["packets"]
        theirs, unjoined = collections.Counter(), 0
        for row in rows:
            # It gives a datagram's ID only to the fragment that completes it.
            if re.search(r"(ip|fraghdr):data$", row["frame.protocols"]):
                unjoined += 1
            elif row["communityid"]:
                packets = int(row["ip.fragment.count"] or row["ipv6.fragment.count"] or 1)
                theirs[row["communityid"]] += packets
                unjoined -= packets - 1
        assert set(ours) == set(theirs) and theirs <= ours, stream
        # Fragments of datagrams that never complete still count in our flows.
        assert (ours - theirs).total() == unjoined, stream
        names = {(flow["community_id"], name) for flow in flows for name in flow["names"]}
        assert names_in(rows, NAMES) - names == set(), stream
        assert names - names_in(rows, NAMES + TARGETS) == set(), stream


def test_every_name_finds_the_flows_that_list_it(archive, tmp_path):
    volume, _ = archive
    for stream in ("ndpi-1kxun.pcap", "pcpp-tls2.pcap", "ndpi-dns_fragmented.pcap"):
        named = [flow for flow in volume.flows("--stream", stream) if flow["names"]]
        names = {name for flow in named for name in flow["names"]}
        expression = " or ".join(f'name "{name}"' for name in names)
        assert volume.flows("--stream", stream, expression) == named
