"""Reassembled conversations: against what was sent, and against tshark's follow."""
import base64
import collections
import ipaddress
import json
import os
import random
import re
import struct

from support.conversations import (ACK, FIN, RST, START, Connection, fragments, in_vxlan,
                                   ip_frame, udp, write_capture)
from support.environment import BIN, public_data, run
from support.hyperion import Volume
from support.web import web_server

CLIENT, SERVER = "192.0.2.1", "198.51.100.9"
QUICK = re.compile("fragment|vxlan|qinq")  # the captures that are compared without DSS_LONG


def archive(folder, frames):
    volume = Volume(folder / "volume").format("--size=64M")
    volume.run("import", write_capture(folder / "in.pcap", frames))
    return volume


def follow(volume, *arguments):
    """A list of (flow, its pieces)."""
    flows = []
    for line in map(json.loads, volume.run("follow", "--json", *arguments).stdout.splitlines()):
        if "flow" in line:
            flows.append((line["flow"], []))
        else:
            flows[-1][1].append(line)
    return flows


def turns(pieces):
    """What an end sent in a row as bytes, and a hole as its length."""
    joined, offsets = [], collections.Counter()
    for piece in pieces:
        end = int(piece["from"] == "destination")
        data = base64.b64decode(piece["data"]) if "data" in piece else piece["length"]
        assert piece["offset"] == offsets[end]
        offsets[end] += piece["length"]
        if joined and joined[-1][0] == end and type(joined[-1][1]) is type(data):
            data = joined.pop()[1] + data
        joined.append((end, data))
    return joined


def said_by_each_end(flows):
    """For each protocol, sender and receiver: data as bytes, and holes as their lengths."""
    said = collections.defaultdict(list)
    for flow, pieces in flows:
        ends = [(ipaddress.ip_address(flow[end]), flow[f"{end}_port"])
                for end in ("source", "destination")]
        for end, data in turns(pieces) if flow["protocol"] in ("tcp", "udp") else []:
            said[flow["protocol"], ends[end], ends[1 - end]].append(data)
    return said


def streams_in_tshark(path):
    """Those that are no tunnel, and the layers of each frame."""
    streams, tunnels, frames = {}, set(), [None]
    for line in run("tshark", "-nr", path, "-Tfields", "-eframe.protocols", "-etcp.stream",
                    "-eudp.stream").stdout.splitlines():
        layers, *numbers = line.split("\t")
        found = [(protocol, number) for protocol, each in zip(("tcp", "udp"), numbers)
                 for number in each.split(",") if number]
        frames.append(layers)
        if "icmp" not in layers:
            streams.update(dict.fromkeys(found))
            if re.search(r":udp:.*:(ip|ipv6|eth)\b", layers):
                tunnels.add(next(stream for stream in found if stream[0] == "udp"))
    return [stream for stream in streams if stream not in tunnels], frames


def said_in_tshark(path):
    """The same from its follow, without the datagrams that ICMP errors quote."""
    streams, frames = streams_in_tshark(path)
    options = [f"-zfollow,{protocol},yaml,{number}" for protocol, number in streams]
    text = run("tshark", "-qnr", path, *options).stdout if streams else ""
    said = collections.defaultdict(list)
    for (protocol, _), part in zip(streams, reversed(text.split("peers:\n"))):
        ends = [(ipaddress.ip_address(host), int(port))
                for host, port in re.findall(r"host: (\S+)\n +port: (\d+)", part)]
        records = re.findall(
            r"packet: (\d+)\n +peer: (\d)\n(?:.*\n)*? +data: !!binary \|\n((?: {6}.*\n)*)", part)
        if protocol == "udp":  # inside UDP it gives the tunnel's data too, which is longer
            records = sorted(records, key=lambda record: (int(record[0]), -len(record[2])))
            records = {record[0]: record for record in records}.values()
        for number, end, data in records:
            layers, data = frames[int(number)], base64.b64decode(data)
            hole = re.fullmatch(rb"\[(\d+) bytes missing in capture file\]\0", data)
            if "icmp" not in layers:
                said[protocol, ends[int(end)], ends[1 - int(end)]].append(
                    int(hole[1]) if hole else data)
    return said


def data_of(said):
    return b"".join(part for part in said if isinstance(part, bytes))


def by_offset(said):
    placed, offset = {}, 0
    for part in said:
        if isinstance(part, bytes):
            placed.update(enumerate(part, offset))
        offset += len(part) if isinstance(part, bytes) else part
    return placed


def test_public_captures_read_as_in_tshark(tmp_path):
    volume = Volume(tmp_path / "volume").format("--size=160M", "--block-size=512K")
    files = sorted(public_data("captures").glob("*.pcap*"))
    outcomes = collections.Counter()
    for file in files if os.environ.get("DSS_LONG") else filter(QUICK.search, map(str, files)):
        name = os.path.basename(file)
        volume.run("import", "--stream", name, file)
        ours, theirs = said_by_each_end(follow(volume, "--stream", name)), said_in_tshark(file)
        for key in {*ours, *theirs}:
            same = data_of(ours[key]) == data_of(theirs[key])
            outcomes[same] += 1
            # Around a hole, tshark leaves out bytes that were captured. All others must agree.
            assert same or (any(isinstance(part, int) for part in ours[key])
                            and by_offset(theirs[key]).items() < by_offset(ours[key]).items()), (
                name, key)
    print(f"{outcomes[True]} directions are the same, and {outcomes[False]} have more bytes")
    assert outcomes[True] > 20


def cut_up(frame, size, identifier):
    """An IPv4 or IPv6 frame as fragments."""
    ipv6 = frame[12] == 0x86
    start, length = (22, 16) if ipv6 else (26, 4)
    ends = [str(ipaddress.ip_address(frame[at:at + length])) for at in (start, start + length)]
    return fragments(*ends, frame[20 if ipv6 else 23], frame[start + 2 * length:], size, identifier)


def rough_connection(rng, port):
    """Returns what each end sent, and frames that repeat, overlap, overtake and are cut up."""
    hosts = rng.choice([(CLIENT, SERVER), ("2001:db8::1", "2001:db8::9")])
    connection = Connection(port, 7777, *hosts, sequence=rng.choice([1000, 2**32 - 700]))
    frames, sent = connection.open(), [b"", b""]
    for end in (0, 1, 0, 1):
        data, start, turn = rng.randbytes(rng.randint(1, 3000)), connection.next[end], []
        cuts = sorted({0, len(data), *rng.choices(range(len(data)), k=4)})
        spans = [*zip(cuts, cuts[1:]), *(sorted(rng.sample(range(len(data) + 1), 2)) for _ in "ab")]
        for first, last in rng.sample(spans, len(spans)):
            connection.next[end] = (start + first) % 2**32
            turn.append(connection.send(data[first:last], end))
        connection.next[end] = (start + len(data)) % 2**32
        frames += turn
        sent[end] += data
    frames += connection.close()
    for step in rng.choice([[], ["cut"], ["wrap"], ["wrap", "cut"], ["cut", "wrap", "cut"]]):
        groups = [[in_vxlan(frame)] if step == "wrap" else [frame] if len(frame) < 400
                  else cut_up(frame, 256, rng.getrandbits(16)) for frame in frames]
        frames = [frame for group in groups for frame in rng.sample(group, len(group))]
    return sent, frames


def test_disorder_of_every_kind_changes_nothing(tmp_path):
    rng = random.Random(1)
    made = [rough_connection(rng, 2000 + number % 25) for number in range(40)]
    volume = archive(tmp_path, [frame for _, frames in made for frame in frames])
    flows = follow(volume, "tcp port 7777")
    assert len(flows) == len(made)
    for (sent, _), (_, pieces) in zip(made, flows):
        assert [end for end, _ in turns(pieces)] == [0, 1, 0, 1]
        assert [b"".join(data for _, data in turns(pieces)[end::2]) for end in (0, 1)] == sent


def test_overlaps_that_disagree_read_as_in_tshark(tmp_path):
    rng, frames = random.Random(2), []
    for port in range(2000, 2030):
        connection = Connection(port, 7777, sequence=2**32 - 20)
        frames += connection.open()
        spans = [(0, 10), (10, 20), (20, 30), (30, 40), (5, 25), (15, 35), (10, 40), (0, 10)]
        for letter, (first, last) in zip(b"abcdefgh", rng.sample(spans, len(spans))):
            connection.next[0] = (first - 19) % 2**32
            frames.append(connection.send(bytes([letter]) * (last - first)))
    ours = said_by_each_end(follow(archive(tmp_path, frames)))
    theirs = said_in_tshark(tmp_path / "in.pcap")
    assert len(ours) == 30 and all(data_of(ours[key]) == data_of(theirs[key]) for key in ours)


def test_holes_are_marked_and_late_bytes_fill_them(tmp_path):
    lossy, late, middle, ended, reset = (Connection(port, 7777) for port in range(2000, 2005))
    frames = [*lossy.open(), lossy.send(b"one"), lossy.send(b"lost")][:-1]
    frames += [lossy.send(b"two"), lossy.send(b"reply", 1), lossy.send(b"gone!", 1)][:-1]
    frames += [lossy.send()]
    opening, first, second = late.open(), late.send(b"first "), late.send(b"second")
    frames += [*opening, second, late.send(end=1), 5, first]
    frames += [middle.send(b"mid"), middle.send(b"stream")][::-1]
    frames += [*ended.open(), ended.send(b"x")][:-1] + [ended.send(flags=FIN | ACK)]
    frames += [*reset.open(), reset.send(b"hi")]
    reset.next[0] += 99999
    frames += [reset.send(flags=RST)]
    big = udp(5000, 5001, bytes(range(200)))
    frames += fragments(CLIENT, SERVER, 17, big, 64)[:-1]
    volume = archive(tmp_path, frames)
    assert [turns(pieces) for _, pieces in follow(volume)] == [
        [(0, b"one"), (0, 4), (0, b"two"), (1, b"reply"), (1, 5)], [(0, b"first second")],
        [(0, b"midstream")], [(0, 1)], [(0, b"hi")], [(0, bytes(range(184))), (0, 16)]]
    raw = volume.run("follow", "--format=raw", "--side=source", "port 2000")
    assert raw.stdout == "onetwo" and "lacks 4 bytes" in raw.stderr


def test_packets_that_were_cut_short(tmp_path):
    connection = Connection(2000, 7777)
    whole = write_capture(tmp_path / "whole.pcap", [
        *connection.open(), connection.send(b"0123456789"), connection.send(b"abcdefghij", 1),
        ip_frame(CLIENT, SERVER, 17, udp(1, 2, bytes(30)))])
    volume = Volume(tmp_path / "volume").format("--size=64M")
    for length, tcp, datagram in [
            (58, [(0, b"0123"), (0, 6), (1, b"abcd"), (1, 6)], [(0, bytes(16)), (0, 14)]),
            (54, [(0, 10), (1, 10)], [(0, bytes(12)), (0, 18)])]:
        run("editcap", "-s", length, whole, tmp_path / "cut")
        volume.run("import", "--stream", f"cut{length}", tmp_path / "cut")
        flows = follow(volume, f"--stream=cut{length}")
        assert [turns(pieces) for _, pieces in flows] == [tcp, datagram]


def test_text_and_hex_cannot_steer_a_terminal(tmp_path):
    connection = Connection(2000, 80)
    frames = [*connection.open(), connection.send(b"GET /\r"), connection.send(b"\n\x1b[2J\r\x9b"),
              connection.send(b"lost", 1), connection.send(b"ok\n", 1)]
    del frames[-2]
    ping = ip_frame(CLIENT, SERVER, 1, struct.pack(">B7x4s", 8, b"ping"))
    volume = archive(tmp_path, [*frames, ping])
    lines = volume.run("follow").stdout.splitlines()
    assert lines[0].endswith(f" tcp {CLIENT}:2000 > {SERVER}:80") and lines[-1] == "> ping"
    assert lines[1:5] == ["> GET /", "> .[2J..", "<[4 bytes not captured]", "< ok"]
    dump = volume.run("follow", "-n1", "--format=hex", "--side=destination").stdout
    assert dump.split()[-6:] == ["<", "00000004", "6f", "6b", "0a", "ok."]
    assert "no flow matches" in volume.run("follow", "port 9").stderr


def test_memory_does_not_grow_behind_a_hole(tmp_path):
    connection, block = Connection(2000, 7777), bytes(60000)
    frames = [*connection.open(), connection.send(b"lost")][:-1]
    volume = Volume(tmp_path / "volume").format("--size=256M")
    volume.run("import", write_capture(tmp_path / "in", frames + [
        connection.send(block) for _ in range(2500)]))
    result = run("bash", "-c", 'command time -f %M "$@" | wc -c', "-", BIN / "hyperion", "follow",
                 *volume.options, "--format=raw")
    assert int(result.stdout) == 2500 * len(block) and int(result.stderr.split()[-1]) < 100_000


def test_over_http(tmp_path):
    connection = Connection(2000, 80)
    frames = [*connection.open(), connection.send(b"question"), connection.send(b"answer", 1)]
    volume = Volume(tmp_path / "volume").format("--size=64M")
    volume.run("import", "--drop-duplicates",
               write_capture(tmp_path / "in", [*map(in_vxlan, frames), in_vxlan(frames[-1])]))
    with web_server(volume.devices[0]) as web:
        answer = web.json("follow", q="port 80")
        assert turns(answer["pieces"]) == [(0, b"question"), (1, b"answer")]
        assert answer["flow"]["source_port"] == 2000 and not answer["limited"]
        for limit, limited in [(10, True), (14, False)]:
            answer = web.json("follow", limit=limit)
            assert sum(piece["length"] for piece in answer["pieces"]) == limit
            assert answer["limited"] == limited
        assert web.json("follow", q="port 81")["flow"] is None
        assert web.json("follow", q="pört", status=400)["parameter"] == "q"

        packet = web.json("headers", number=2)["packet"]
        assert base64.b64decode(packet["data"]) == in_vxlan(frames[1])
        assert [(header["name"], header["offset"]) for header in packet["headers"]] == [
            ("ether", 0), ("ip", 14), ("udp", 34), ("ether", 50), ("ip", 64), ("tcp", 84)]
        assert packet["headers"][-1]["fields"].items() >= {
            "flags": "SYN ACK", "sequence number": 5000, "header length": 20}.items()
        assert web.json("headers", number=6)["packet"] is None

        for query, causes in [("port 80", ["duplicate"]), (f"after {START + 60}", [])]:
            with web.open("packets", q=query) as response:
                gaps = [json.loads(gap) for gap in response.headers.get_all("Hyperion-Gap", [])]
                assert int(response.headers["Hyperion-Gaps"]) == len(gaps)
            assert [gap["cause"] for gap in gaps] == causes
            assert gaps == web.json("count", q=query)["report"]["gaps"]
