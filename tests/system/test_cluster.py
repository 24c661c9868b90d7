"""Twenty monitors in four groups, each with half an hour of traffic and a host of its own."""
import json
import re

import pytest

from support.cluster import PAST, Cluster
from support.environment import BIN, TOOLS, run, wait_until

MONITORS = 20
PACKETS = 3 * (15 * 1800 + 5 * 600) + 50
SHARED = "203.0.113.9"  # seen by every seventh monitor
NAMES = [f"tap{number:02}.example.org" for number in range(MONITORS)]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        for number, name in enumerate(NAMES):
            # The last group is quiet, which is where a group's summary can rule anything out.
            packets, hosts = (600, 20) if number >= 15 else (1800, 2000)
            shared = ("--needle", f"{SHARED},1") if number % 7 == 0 else ()
            cluster.add(name, group=f"site{number // 5}").load_intervals(
                3, packets, "--variety", "--hosts", hosts, "--flows", 50,
                "--needle", f"192.0.2.{number + 1}", *shared)
        cluster.monitors[NAMES[1]].load("-n", 50, "--start", "2026-01-01T09:00:00Z", stream="extra")
        cluster.start()
        yield cluster


def lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_a_selective_query_reaches_only_monitors_that_may_match(cluster):
    def answered():
        return {name: monitor.cluster_status()["queries"]["answered"]
                for name, monitor in cluster.monitors.items()}

    before, asked, needless = answered(), dict.fromkeys(NAMES, 0), 0
    holders = {f"192.0.2.{number + 1}": [name] for number, name in enumerate(NAMES)}
    for host, names in {**holders, SHARED: NAMES[::7]}.items():
        answer = cluster.count(*PAST, "host", host)
        route = answer["report"]["monitors"]
        assert answer["packets"] == (9 if host == SHARED else 6)
        assert set(names) <= set(route["asked"]) and route["known"] == MONITORS
        needless += len(route["asked"]) - len(names)
        for name in route["asked"]:
            asked[name] += 1
    chances = MONITORS * (MONITORS - 1) + MONITORS - 3
    assert needless / chances < 0.02
    # The monitors' own counters agree with what the client says it did.
    wait_until(lambda: answered() == {name: before[name] + asked[name] for name in NAMES},
               "the monitors to count just those queries")


@pytest.mark.parametrize("query", [
    (*PAST, "host 10.0.0.77"),
    ("--from", "2026-01-01T00:09:30Z", "--to", "2026-01-01T00:10:30Z"),
    (*PAST, "ip6 and not tcp or vlan 20 and port 22"),
    ("--bpf", "greater 1000", "net 10.0.1.0/24 and after 2026-01-01T00:20:00Z"),
], ids=["host", "minute", "mixed", "open"])
def test_answers_equal_the_union_of_local_scans(cluster, query):
    expected = [{**packet, "monitor": name} for name, monitor in cluster.monitors.items()
                for packet in lines(monitor.hyperion("query", "--json", "--no-index", *query))]
    expected.sort(key=lambda packet: re.sub(r"[.Z]", "", packet["time"]).ljust(28, "0"))
    assert len({packet["monitor"] for packet in expected}) > 1
    assert lines(cluster.hyperion("query", "--json", *query)) == expected
    assert cluster.count(*query)["packets"] == len(expected)


def test_top_and_timeline_equal_those_of_one_volume_with_everything(cluster, tmp_path):
    whole = ("--volume", tmp_path / "volume")
    cluster.hyperion("query", "-w", tmp_path / "all.pcap")
    cluster.run(BIN / "hyperion", "format", *whole, "--size", "64M")
    cluster.run(BIN / "hyperion", "import", *whole, tmp_path / "all.pcap")

    def both(*arguments):
        return [json.loads(result.stdout) for result in (
            cluster.hyperion(*arguments, "--json"),
            cluster.run(BIN / "hyperion", *arguments, *whole, "--json"))]

    ours, theirs = both("top", "-n", 3)
    assert ours["exact"] and all(ours[kind] == theirs[kind] for kind in ("hosts", "ports", "flows"))
    ours, theirs = both("timeline")
    assert sum(ours["series"][0]["packets"]) == PACKETS
    assert all(ours[key] == theirs[key] for key in ("from", "step_seconds", "series"))
    top = json.loads(cluster.hyperion("top", "--json", *PAST, "host", SHARED).stdout)
    assert len(top["report"]["monitors"]["asked"]) < 6 and top["flows"][0]["packets"] == 9


def test_a_capture_file_names_each_packet_s_monitor(cluster, tmp_path):
    cluster.hyperion("query", *PAST, "-w", tmp_path / "found", "host", SHARED)
    names = run("tshark", "-r", tmp_path / "found", "-T", "fields", "-e", "frame.interface_name")
    assert [name.split("/")[0] for name in names.stdout.split()] == NAMES[::7] * 3


def test_the_index_node_changes_with_the_interval(cluster):
    nodes = [frozenset(cluster.route("--from", f"2026-01-01T00:{tens}2:00Z", "--to",
                                     f"2026-01-01T00:{tens}3:00Z", "host", SHARED)["index_nodes"])
             for tens in range(3)]
    assert len(set(nodes)) == 3 and all(1 <= len(each) <= 5 for each in nodes)


def test_a_group_s_summary_rules_out_the_whole_group(cluster):
    wait_until(lambda: cluster.route(*PAST, "host 192.0.2.1")["reasons"]["ruled_out_by_group"] >= 5,
               "the groups' summaries")
    assert cluster.count(*PAST, "host 192.0.2.20")["packets"] == 6


def test_time_decides_who_is_asked(cluster):
    assert cluster.route("host", SHARED)["reasons"]["unsummarised"] == MONITORS
    assert cluster.route("--to", "2025-01-01")["reasons"]["no_packets"] == MONITORS
    assert cluster.route("--from", "2026-01-01T08:00:00Z", *PAST)["asked"] == [NAMES[1]]
    assert cluster.route(f"host {SHARED} and before 2026-01-02")["reasons"]["unsummarised"] == 0


def test_a_stream_need_not_be_on_every_monitor(cluster):
    assert cluster.count("--stream", "extra")["packets"] == 50
    assert cluster.count("--stream", "extra,tap")["packets"] == PACKETS
    assert cluster.count("--stream", "")["packets"] == PACKETS
    assert "has a stream among 'tpa'" in cluster.hyperion("query", "--stream", "tpa").stderr


def test_stopping_at_a_limit_is_no_failure(cluster):
    result = cluster.hyperion("query", "--limit", 3)
    assert len(result.stdout.splitlines()) == 3 and not result.stderr


def test_a_query_that_its_limit_ends_has_the_gaps_of_monitors_with_more_to_send(tmp_path):
    with Cluster(tmp_path) as cluster:
        for name in ("east", "west"):
            run(TOOLS / "traffic", "-w", tmp_path / "in", "-n", 20000, "--flows", 50)
            cluster.add(name).hyperion("import", "--flow-cutoff", "100K", tmp_path / "in")
        cluster.start()
        whole = cluster.count()["report"]["gaps"]
        for limit in (1, 3000):
            answer = cluster.hyperion("query", "--json", "-w", tmp_path / "out", "--limit", limit)
            report = json.loads(answer.stdout)["report"]
            assert len(whole) == 2 and (report["gaps"], report["warnings"]) == (whole, [])


@pytest.mark.parametrize("arguments", [("--volume", "v"), ("host",), ("--nats-timeout", "0"),
                                       ("--nats-key", "k")])
def test_misuse(cluster, arguments):
    assert not cluster.hyperion("query", *arguments, status=2).stdout


@pytest.mark.parametrize("traffic", [(), ("--mode", "flood")], ids=["flows", "flood"])
def test_summaries_of_110000_packets_a_second_take_under_102_kb(tmp_path, traffic):
    with Cluster(tmp_path) as cluster:
        east = cluster.add("east", "-n", 220_000, "--rate", 110_000, "--needle", "192.0.2.1",
                           *traffic)
        cluster.start()
        sent = wait_until(lambda: east.cluster_status()["summary_bytes_sent"], "the status")
        assert sent / 2 < 102_000 and cluster.count(*PAST, "host 192.0.2.1")["packets"] == 2
