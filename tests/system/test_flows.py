"""Flows, names, Community IDs, events and lists, on traffic that is made for each case."""
import collections
import json
import random
import struct

import pytest

from support.capture import Link, Recorder, make_volume, private_network
from support.cluster import Cluster
from support.conversations import (ACK, RST, START, SYN, Connection, client_hello, dns, ip_frame,
                                   split_messages, udp, write_capture)
from support.hyperion import Volume, make_traffic
from support.web import web_server

FILLER = ip_frame("10.9.9.9", "10.9.9.8", 17, udp(7, 7, b""))
CHUNK, SEGMENT = 500, 64000


def archive(folder, *captures):
    volume = Volume(folder / "volume").format("--size=128M")
    for number, frames in enumerate(captures):
        volume.run("import", write_capture(folder / f"{number}.pcap", frames, START + number))
    return volume


def visit(port, name, **options):
    """Eight frames."""
    connection = Connection(port, **options)
    return [*connection.open(), connection.send(client_hello(name, 10)),
            connection.send(b"\x17\3\3" + bytes(900), end=1), *connection.close()]


def lookup(port, name, alias="cdn.example.net"):
    return [ip_frame("192.0.2.1", "192.0.2.53", 17, udp(port, 53, dns(name))),
            ip_frame("192.0.2.53", "192.0.2.1", 17, udp(53, port, dns(name, alias)))]


@pytest.mark.parametrize("apart", ["nothing", "chunks", "segments"])
def test_a_name_is_found_however_its_message_is_cut_up(tmp_path, apart):
    messages = split_messages()
    early = [frame for frames in messages.values() for frame in frames[:len(frames) // 2]]
    late = [frame for frames in messages.values() for frame in frames[len(frames) // 2:]]
    before, between = {"nothing": (0, 0), "chunks": (CHUNK, 3 * CHUNK),
                       "segments": (SEGMENT - 4 * CHUNK, 8 * CHUNK)}[apart]
    volume = archive(tmp_path, [FILLER] * before + early + [FILLER] * between + late)
    listed = {name: flow for flow in volume.flows() for name in flow["names"]}
    assert set(listed) == {*messages, "q.test", "r.test"}
    for name, frames in messages.items():
        assert listed[name]["packets"] == len(frames), name
        found = volume.flows("name", name)
        assert [flow["community_id"] for flow in found] == [listed[name]["community_id"]], name
        if not name.startswith("fragments"):
            assert [data for *_, data in volume.packets("name", name)] == frames, name
    assert volume.ask("check", "--no-repair")["sound"]


def test_a_client_hello_may_be_split_between_two_imports(tmp_path):
    first, second = Connection(2000).pieces(client_hello("rotated.test"), 1000)
    volume = archive(tmp_path, [FILLER] * 600 + [first], [second] + [FILLER] * 600)
    assert volume.count("name rotated.test") == 2 and volume.count("name other.test") == 0


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """Ports 3000 and 4000 are each used twice, among 200,000 other packets."""
    folder = tmp_path_factory.mktemp("flows")
    refused, long = Connection(3002), Connection(3003)
    ping = [ip_frame("192.0.2.9", "192.0.2.1", 1, struct.pack(">BBHI", 8, 0, 0, 1)),
            ip_frame("192.0.2.1", "192.0.2.9", 1, struct.pack(">BBHI", 0, 0, 0, 1))]
    volume = archive(folder, [
        *lookup(4000, "www.Example.com"), *visit(3000, "www.example.com"),
        *visit(3001, "example.com"), refused.send(flags=SYN), refused.send(end=1, flags=RST | ACK),
        *long.open(), long.send(client_hello("a.b.c.d.e.example.org")), *ping, 10,
        *visit(3000, "notexample.com", sequence=9), 600, *lookup(4000, "other.org", "x.org"),
        long.send(b"late")])
    volume.run("import", make_traffic(folder / "noise.pcap", 200000, "--variety", "--snap=80"))
    return volume


def test_a_flow_has_its_ends_amounts_state_and_names(day):
    flows = day.flows("host 192.0.2.1")
    frames = visit(3000, "www.example.com")
    answered = sum(len(frames[i]) for i in (1, 4, 6))
    assert flows[1] == {
        "start": "2026-01-01T00:00:00.002Z", "end": "2026-01-01T00:00:00.009Z", "duration": 0.007,
        "protocol": "tcp", "source": "192.0.2.1", "source_port": 3000,
        "destination": "198.51.100.9", "destination_port": 443, "packets": 8,
        "bytes": sum(map(len, frames)), "source_packets": 5,
        "source_bytes": sum(map(len, frames)) - answered, "destination_packets": 3,
        "destination_bytes": answered, "state": "closed", "names": ["www.example.com"],
        "community_id": flows[6]["community_id"], "stream": "import"}
    assert [(each["source_port"], each["state"], each["packets"]) for each in flows] == [
        (4000, None, 2), (3000, "closed", 8), (3001, "closed", 8), (3002, "refused", 2),
        (3003, "established", 5), (None, None, 2), (3000, "closed", 8), (4000, None, 2)]
    assert (flows[5]["source"], flows[5]["icmp_type"]) == ("192.0.2.9", 8)
    assert "192.0.2.1:3001" in day.run("flows", "name example.com").stdout


def test_one_matching_packet_lists_the_whole_flow(day):
    for expression in ("dst port 3002", "src host 198.51.100.9 and tcp[tcpflags] & tcp-rst != 0"):
        assert [flow["packets"] for flow in day.flows(expression)] == [2]


@pytest.mark.parametrize("expression, packets", [
    ("name www.example.com", 10), ("name WWW.example.com.", 10), ("name example.com", 8),
    ("name *.example.com", 10), ("name *.com", 26), ("name cdn.example.net", 2),
    ("name *.b.c.d.e.example.org", 5), ("name *.x.c.d.e.example.org", 0),
    ("name example.com or other.org", 10), ("name *.com and udp", 2), ("name absent.org", 0),
    ("host 192.0.2.1 and not name *.com", 11),
    (f"name *.example.org and after {START + 300}", 1),
])
def test_a_name_selects_just_the_flows_that_carry_it(day, expression, packets):
    answer = day.ask("query", "--count", expression)
    assert answer["packets"] == day.count("--no-index", expression) == packets
    assert answer["report"]["packets_scanned"] < 5000 and not answer["report"]["warnings"]


@pytest.mark.parametrize("hours", [2, 30, 700])
def test_a_flow_that_was_named_long_before_the_span_is_found(tmp_path, hours):
    lasting, reused, silent, other = (Connection(port) for port in range(3000, 3004))
    frames = [*lasting.open(), *lasting.pieces(client_hello("old.test"), 900),
              *reused.open(), reused.send(client_hello("old.test", 10)), *reused.close(),
              silent.send(client_hello("old.test", 10)), other.send(client_hello("other.test", 10))]
    reused = Connection(3001, sequence=9)
    frames += reused.open()
    for _ in range(2 * hours):
        frames += [1800, lasting.send(b"a"), reused.send(b"b"), other.send(b"c")]
    volume = archive(tmp_path, [*frames, silent.send(b"d")])
    (tmp_path / "list").write_text("old.test\n")
    span = "--from", START + 3600 * hours - 600
    for query in (["name old.test"], ["--no-index", "name *.test and not name other.test"],
                  ["--list", tmp_path / "list"]):
        assert [data for *_, data in volume.packets(*span, *query)] == [frames[-3]]
        assert not volume.ask("query", "--count", *span, *query)["report"]["warnings"]


def test_the_search_for_older_names_is_bounded_and_says_how_far_it_got(tmp_path):
    lasting = Connection(3000)
    volume = Volume(tmp_path / "volume").format("--size=256M")
    volume.run("import", write_capture(tmp_path / "in.pcap", [
        lasting.send(client_hello("old.test", 10)),
        *[each for _ in range(40) for each in (1800, lasting.send(b"a"))]]))
    volume.run("import", make_traffic(tmp_path / "noise.pcap", 4500 * CHUNK, "--snap=14"))
    query = "query", "--count", "--from", START + 20 * 3600 - 600, "name old.test"
    indexed, scanned = volume.ask(*query), volume.ask(*query, "--no-index")
    assert indexed["packets"] == 1 and not indexed["report"]["warnings"]
    assert "only back to 2026-01-01" in scanned["report"]["warnings"][0]


def test_a_community_id_is_found_through_the_index(day):
    flows = day.flows()
    packets = collections.Counter()
    for flow in flows:
        packets[flow["community_id"]] += flow["packets"]
    assert packets.total() == day.count()
    small = [flow for flow in flows if flow["packets"] < 5]
    chosen = {flow["protocol"]: flow for flow in small}
    for flow in [*chosen.values(), *random.Random(1).sample(small, 10)]:
        answer = day.ask("query", "--count", "community-id", flow["community_id"])
        assert answer["packets"] == packets[flow["community_id"]]
        assert answer["report"]["packets_scanned"] < 30000


SURICATA = {"timestamp": "2026-01-01T01:00:10.030000+0100", "event_type": "alert", "proto": "TCP",
            "src_ip": "198.51.100.9", "src_port": 443, "dest_ip": "192.0.2.1", "dest_port": 3000,
            "alert": {"signature": "a (b) and \"c\""}}
ZEEK = {"ts": START + 0.002, "id.orig_h": "192.0.2.1", "id.orig_p": 3000,
        "id.resp_h": "198.51.100.9", "id.resp_p": 443}


@pytest.mark.parametrize("event, names, packets", [
    (SURICATA, ["notexample.com"], 8),
    ({**SURICATA, "community_id": "1:LQU9qZlK+B5F3KDmev6m5PMibrg="}, ["notexample.com"], 8),
    (ZEEK, ["www.example.com"], 8),
    ({**ZEEK, "id.orig_p": 3003, "proto": "tcp"}, ["a.b.c.d.e.example.org"], 5),
    ({"ts": "2026-01-01T00:00:00Z", "id.orig_h": "192.0.2.9", "id.orig_p": 8, "proto": "icmp",
      "id.resp_h": "192.0.2.1", "id.resp_p": 0}, [], 2),
])
def test_a_line_of_a_log_fetches_its_flow(day, event, names, packets):
    assert [flow["names"] for flow in day.flows(json.dumps(event))] == [names]
    assert len(day.packets(json.dumps(event))) == packets


def test_several_lines_and_bare_ids_fetch_all_their_flows(day):
    lines = f"{json.dumps(SURICATA)}\n{json.dumps({**ZEEK, 'id.orig_p': 3003})}\n"
    flows = day.flows(lines)
    assert sorted(flow["packets"] for flow in flows) == [5, 8]
    one, other = (flow["community_id"] for flow in flows)
    assert day.count(f"({one}) or {other}") == day.count(f"community-id {one} or {other}") == 21


@pytest.mark.parametrize("expression, cause", [
    ("name", "expected a name"), ("name www.*.com", "first labels"),
    ("name http://example.com/", "no scheme"), ("name a.com or tpc", "unknown word"),
    ("community-id 1:abc", "too short"), ("listed", "--list"),
    ('{"event_type": "stats"}', "names no flow"), ("{src_ip:", "single quotes"),
])
def test_a_bad_test_is_explained(day, expression, cause):
    assert cause in day.run("flows", expression, status=2).stderr


def test_sorting_and_limits(day):
    flows = day.flows()
    for order in ("bytes", "packets", "duration"):
        assert [flow[order] for flow in day.flows("--by", order, "-n", 50)] == sorted(
            (flow[order] for flow in flows), reverse=True)[:50]


def test_a_flood_does_not_cut_up_the_conversations_beside_it(tmp_path):
    connection = Connection(3000)
    flood = [Connection(port, client="203.0.113.1").send(flags=SYN) for port in range(1, 3001)]
    volume = archive(tmp_path, [*connection.open(), *flood, *connection.close()])
    assert "ended early" in volume.run("flows", "--open-flows=100").stderr
    assert volume.flows("--open-flows=100") == volume.flows()


@pytest.fixture(scope="module")
def indicators(tmp_path_factory):
    """100,000 entries, and the packets of those that are seen."""
    seen = {"192.0.2.9": 2, "192.0.2.52/30": 4, "Example.COM": 8, "*.example.org": 5}
    absent = [(f"10.{100 + i % 99}.{i >> 8 & 255}.{i & 255}", f"host-{i}.bad.example.net",
               f"2001:db8:1::{i:x}")[i % 3] for i in range(60000)]
    absent += [f"*.worse-{i}.example.net" for i in range(39990)]
    absent += [f"100.64.{i}.0/24" for i in range(6)]
    path = tmp_path_factory.mktemp("list") / "indicators.txt"
    path.write_text("# a feed\r\n\r\n" + " ; why\r\n".join([*absent, *seen, "192.0.2.9"]))
    return path, seen


def entries_seen(report):
    return {each["entry"]: each["packets"] for each in report["list"]["seen"]}


def test_a_list_is_one_query_that_says_what_was_seen(day, indicators):
    path, seen = indicators
    answer = day.ask("query", "--count", "--list", path)
    assert answer["packets"] == 19 and answer["report"]["list"]["entries"] == 100000
    assert entries_seen(answer["report"]) == seen
    assert day.count("--list", path, "host 192.0.2.1 and not listed") == 18
    assert "seen: *.example.org in 5 packets" in day.run("flows", "--list", path, "tcp").stderr
    path.with_name("bad").write_text("192.0.2.1\n192.0.2.300\n")
    assert "line 2" in day.run("query", "--list", path.with_name("bad"), status=2).stderr


def test_many_absent_hosts_read_the_index_at_most_once(day, tmp_path):
    hosts = [f"10.0.{100 + i % 150}.{i // 150}" for i in range(1000)]
    (tmp_path / "list").write_text("\n".join(hosts + [f"{i}.example.net" for i in range(1000)]))
    stream = day.streams()["import"]
    for query in (["--list", tmp_path / "list"], [" or ".join(hosts)]):
        report = day.ask("query", "--count", *query)["report"]
        chunks = report["chunks_read"] * CHUNK * 96
        assert report["bytes_read"] - chunks < 1.1 * stream["index_bytes"] + 2**16
        assert chunks < stream["data_bytes"] / 10


def test_a_long_list_of_absent_entries_reads_few_chunks(tmp_path):
    volume = Volume(tmp_path / "volume").format("--size=64M")
    volume.run("import", make_traffic(tmp_path / "in.pcap", 4 * SEGMENT, "--names", "--length=68"))
    (tmp_path / "list").write_text("".join(
        f"10.{1 + i // 256 % 9}.{i % 256}.{i // 2304}\nwww.other-{i}.example\n"
        for i in range(50000)))
    answer = volume.ask("query", "--count", "--list", tmp_path / "list")
    assert answer["packets"] == 0 and answer["report"]["chunks_read"] < 4 * SEGMENT / CHUNK / 10


def test_the_api_gives_the_same_flows_page_by_page(day, indicators):
    expected = day.flows("--by=bytes", "port 25")
    with web_server(day.devices[0]) as web:
        page, flows = {"next": ""}, []
        while page["next"] is not None:
            page = web.json("flows", q="port 25", by="bytes", limit=40, after=page["next"])
            flows += page["flows"]
        assert page["total"] == len(expected) > 40
        assert [{**flow, "position": 0} for flow in flows] == [
            {**flow, "position": 0} for flow in expected]
        answer = web.json("count", "POST", indicators[0].read_bytes())
        assert entries_seen(answer["report"]) == indicators[1]
        assert "line 1" in web.json("flows", "POST", b"a b", status=400)["error"]


def test_a_name_is_found_while_it_is_being_recorded(tmp_path):
    frames = split_messages()["reversed.test"]
    with private_network():
        link = Link("tap0")
        with Recorder(make_volume(tmp_path / "volume", "64M"), "-i", link.name) as recorder:
            link.send_frames([*frames, FILLER])
            recorder.wait_for(len(frames) + 1)
            assert [data for *_, data in recorder.packets("name reversed.test")] == frames


def test_a_cluster_asks_only_the_monitors_that_have_the_name(tmp_path, indicators):
    with Cluster(tmp_path) as cluster:
        long = Connection(3003)
        for name, captures in {
            "east": [visit(3000, "example.com")], "west": [visit(3001, "other.net")],
            "north": [[long.send(client_hello("a.example.org"))], [long.send(flags=RST)]],
        }.items():
            monitor = cluster.add(name)
            for number, frames in enumerate(captures):
                monitor.hyperion("import", write_capture(tmp_path / "in.pcap", frames,
                                                         START + 700 * number))
        cluster.start()
        past = ("--to", START + 3000)

        def flows(*query):
            listing = cluster.hyperion("flows", "--json", *past, *query).stdout.splitlines()
            return [json.loads(line) for line in listing]

        everything = flows("--by=bytes")
        assert [flow["monitor"] for flow in everything] == ["north", "east", "west"]
        assert flows("--by=bytes", "-n2") == everything[:2]
        assert cluster.route(*past, "name example.com")["asked"] == ["east"]
        assert cluster.route(*past, "community-id", everything[2]["community_id"])["asked"] == [
            "west"]
        late = cluster.count(*past, "--from", START + 650, "name *.org and len < 60")
        assert late["packets"] == 1
        report = cluster.count(*past, "--list", indicators[0])["report"]
        assert entries_seen(report) == {"Example.COM": 8, "*.example.org": 2}
        local = cluster.monitors["east"].hyperion("query", "--count", "--list", indicators[0])
        assert int(local.stdout) == 8


def test_a_cluster_asks_a_monitor_that_saw_the_name_hours_ago(tmp_path):
    lasting = Connection(3000)
    with Cluster(tmp_path) as cluster:
        monitor = cluster.add("east")
        for number, frame in enumerate([lasting.send(client_hello("old.test")),
                                        *(lasting.send(b"a") for _ in range(4))]):
            monitor.hyperion("import", write_capture(tmp_path / "in.pcap", [frame],
                                                     START + 3000 * number))
        cluster.start()
        span = "--from", START + 11000, "--to", START + 13000
        assert cluster.count(*span, "name old.test")["packets"] == 1
