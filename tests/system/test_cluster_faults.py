"""Whatever dies or is lost, an answer is whole or says what it lacks, and capture goes on."""
import collections
import contextlib
import json
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.capture import NO_DROPS, Link, private_network
from support.cluster import PARTIAL, PAST, Cluster, NatsServer
from support.environment import BIN, wait_until
from support.ports import free_port

NAMES = ("east", "north", "west")
SUMMARIES = "HYPERION_SUMMARIES_default"
SMALL = (5, 600, "--flows", 20)  # more intervals than a beat lists
LARGE = 40_000  # more than a monitor may send ahead of a reader


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


@pytest.fixture
def small(cluster):
    for number, name in enumerate(NAMES):
        cluster.add(name).load_intervals(*SMALL, "--needle", f"192.0.2.{number + 1},1")
    cluster.start()
    return cluster


@pytest.fixture
def large(cluster):
    for name in NAMES:
        cluster.add(name, "-n", LARGE, "--snap", 100)
    cluster.start()
    return cluster


def missing(answer):
    return {each["monitor"]: each["reason"] for each in answer["report"]["monitors"]["missing"]}


def stalled_query(cluster, *options):
    """A query for everything, whose reader has taken one line."""
    query = subprocess.Popen([BIN / "hyperion", "query", *cluster.access, *PAST, *options],
                             stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
    query.first_line = query.stdout.readline()
    assert query.first_line
    return query


def finish(query):
    """Returns how many packets each monitor gave, and the diagnostics."""
    output, errors = query.communicate(timeout=120)
    lines = (query.first_line + output).decode().splitlines()
    return collections.Counter(name for line in lines for name in NAMES if name in line), \
        errors.decode()


def queries(monitor):
    return monitor.cluster_status()["queries"]


def test_a_slow_reader_holds_monitors_back_and_one_that_leaves_stops_them(large):
    for leave in (lambda query: query.stdout.close(), lambda query: query.kill()):
        before = [queries(monitor)["cancelled"] for monitor in large.monitors.values()]
        with stalled_query(large) as query:
            assert all(queries(monitor)["running"] == 1 for monitor in large.monitors.values())
            leave(query)
        for monitor, cancelled in zip(large.monitors.values(), before):
            wait_until(lambda: queries(monitor)["cancelled"] == cancelled + 1, "the cancel")
    query = stalled_query(large)
    assert finish(query) == (dict.fromkeys(NAMES, LARGE), "") and query.returncode == 0


def test_a_monitor_refuses_more_queries_than_it_has_threads(cluster):
    cluster.add("east", "-n", LARGE, "--snap", 100)
    cluster.start()
    stalled = [stalled_query(cluster) for _ in range(8)]
    try:
        assert "busy" in missing(cluster.count(status=PARTIAL))["east"]
    finally:
        for query in stalled:
            with query:
                query.kill()
    wait_until(lambda: not queries(cluster.monitors["east"])["running"], "the cancels")
    assert cluster.count()["packets"] == LARGE


@pytest.mark.parametrize("victim", ["monitor", "index node", "server"])
def test_a_kill_during_a_query(large, victim):
    index_node, = large.route(*PAST, "port 25")["index_nodes"]
    other = next(name for name in NAMES if name != index_node)
    lost = {"monitor": [other], "index node": [index_node], "server": NAMES}[victim]
    query = stalled_query(large)
    (large.server if victim == "server" else large.monitors[lost[0]]).kill()
    counts, errors = finish(query)
    assert query.returncode == PARTIAL
    for name in NAMES:
        assert (f"monitor {name} is missing from 2026" in errors) == (name in lost)
        assert (counts[name] < LARGE) == (name in lost)


def test_an_index_node_that_hangs_and_dies_hides_no_match(small):
    minute = ("--from", "2026-01-01T00:04:30Z", "--to", "2026-01-01T00:05:30Z")
    name = small.route(*minute, "port 4444")["index_nodes"][0]
    other = next(each for each in NAMES if each != name)
    query = ("--nats-timeout", "3s", *minute, f"host 192.0.2.{NAMES.index(other) + 1}")

    small.monitors[name].process.send_signal(signal.SIGSTOP)
    answer = small.count(*query, status=PARTIAL)
    assert answer["packets"] == 1 and "silent" in missing(answer)[name]
    small.monitors[name].kill()
    wait_until(lambda: small.route(*query, status=PARTIAL)["reasons"]["ruled_out"] == 1,
               "another index node to take over")
    answer = small.count(*query, status=PARTIAL)
    assert answer["packets"] == 1 and missing(answer) == {name: "it is not connected to NATS"}

    assert "is running" in small.hyperion("monitors", "--forget", other, status=1).stderr
    assert "no monitor" in small.hyperion("monitors", "--forget", "nobody", status=1).stderr
    small.hyperion("monitors", "--forget", name)
    assert small.route(*query)["asked"] == [other]
    assert not [subject for subject in small.server.subjects(SUMMARIES) if name in subject]


@pytest.mark.parametrize("victim", ["monitor", "index node", "server"])
def test_a_kill_during_capture(tmp_path, victim):
    with private_network(), Cluster(tmp_path) as cluster:
        links = {name: Link(name) for name in NAMES}
        for name in NAMES:
            cluster.add(name).start("-i", name, "--ring", "16M", "--snap-length", 64)
        cluster.wait_until_indexed()
        index_node, = (name for name, each in cluster.roster().items() if each["index_node"])
        other = next(name for name in NAMES if name != index_node)
        lost = {"monitor": [other], "index node": [index_node], "server": []}[victim]
        survivors = [cluster.monitors[name] for name in NAMES if name not in lost]

        # Enough for a summary, which is made while the victim is away.
        senders = [link.start_sending(70_000, "--rate", 35_000, "--length", 68, "--needle",
                                      f"192.0.2.{number},20")
                   for number, link in enumerate(links.values())]
        wait_until(lambda: survivors[0].status()["interfaces"][0]["packets"], "capture")
        process = cluster.monitors[lost[0]] if lost else cluster.server
        process.kill()
        for sender in senders:
            sender.communicate(timeout=120)
        for monitor in survivors:
            wait_until(lambda: monitor.status()["interfaces"][0]["packets"] == 70_000, "capture")
            assert monitor.status()["interfaces"][0]["dropped"] == NO_DROPS

        if lost:
            answer = cluster.count(status=PARTIAL)
            assert answer["packets"] == 140_000 and list(missing(answer)) == lost
        else:
            assert "cannot connect" in cluster.hyperion("query", status=1).stderr
        process.start()
        wait_until(lambda: all(monitor.cluster_status().get("summaries_sent")
                               for monitor in survivors), "summaries to catch up")
        cluster.wait_until_indexed()
        for number, monitor in enumerate(cluster.monitors.values()):
            needle = f"host 192.0.2.{number}"
            held = int(monitor.hyperion("query", "--count", "--no-index", needle).stdout)
            assert cluster.count(needle)["packets"] == held and (held == 20 or monitor is process)


def test_what_jetstream_loses_is_sent_again_and_the_dead_are_still_missed(small):
    stored = small.server.subjects(SUMMARIES)
    small.server.jetstream(f"STREAM.PURGE.{SUMMARIES}")
    assert small.count(*PAST, "host 192.0.2.1")["packets"] == 5
    wait_until(lambda: small.server.subjects(SUMMARIES) == stored, "the summaries")

    small.monitors["west"].kill()
    small.server.kill()
    shutil.rmtree(small.server.store)
    small.server.start()

    def settled():
        result = small.hyperion("query", "--count", "--json", *PAST, "host 192.0.2.1", status=None)
        assert result.returncode in (1, PARTIAL)
        route = result.stdout and json.loads(result.stdout)["report"]["monitors"]
        return route and not route["rebuilding"] and route["asked"] == ["east", "west"]

    wait_until(settled, "the roster and the index")
    answer = small.count(*PAST, "host 192.0.2.1", status=PARTIAL)
    assert answer["packets"] == 5 and list(missing(answer)) == ["west"]


def test_a_restart_resumes_and_sees_what_changed_on_the_volume(cluster, tmp_path):
    east = cluster.add("east").load_intervals(*SMALL)
    shutil.copy(east.volume, tmp_path / "snapshot")
    east.load("-n", 10, "--needle", "192.0.2.1")
    cluster.start()
    assert east.stop() == 0
    assert cluster.roster()["east"]["state"] == "stopped"
    assert list(missing(cluster.count(*PAST, "host 192.0.2.9", status=PARTIAL))) == ["east"]

    # As after a crash that took packets back: others now have their place in the stream.
    shutil.copy(tmp_path / "snapshot", east.volume)
    east.load("-n", 10, "--needle", "192.0.2.2")
    cluster.start()
    assert cluster.count(*PAST, "host 192.0.2.2")["packets"] == 2
    assert cluster.route(*PAST, "host 192.0.2.1")["asked"] == []
    assert wait_until(lambda: east.cluster_status()["summaries_sent"], "the status") == 1


def test_summaries_expire_with_their_packets(cluster):
    east = cluster.add("east", size="32M").load_intervals(*SMALL)
    cluster.start()
    old = set(cluster.server.subjects(SUMMARIES))
    wait_until(lambda: cluster.server.subjects("HYPERION_GROUPS"), "the group's summaries")
    east.stop()
    east.load("-n", 40_000, "--length", 1000, "--snap", 1000, "--start", "2026-01-01T12:00:00Z")
    cluster.start()
    wait_until(lambda: not old & set(cluster.server.subjects(SUMMARIES)), "expiry")
    wait_until(lambda: len(cluster.server.subjects("HYPERION_GROUPS")) <= 1, "the groups' expiry")
    assert "overwrote packets" in cluster.hyperion("query", "--to", "2026-01-01T01:00:00Z").stderr

    east.hyperion("stream", "remove", "tap")
    wait_until(lambda: not cluster.server.subjects(SUMMARIES), "the stream's summaries to go")


def test_an_index_node_without_room_costs_only_visits(cluster, tmp_path):
    east = cluster.add("east").load_intervals(*SMALL, "--needle", "192.0.2.1,1")
    for setting in ("index_size=1K", f"index_directory={tmp_path}/absent"):
        east.start(f"--set=cluster.{setting}")
        wait_until(lambda: "east" in cluster.roster() and cluster.roster()["east"]["summarised_to"]
                   and cluster.roster()["east"]["state"] == "running", "summaries")
        answer = cluster.count(*PAST, "host 192.0.2.1")
        assert answer["packets"] == 5
        assert answer["report"]["monitors"]["reasons"]["not_in_index"] == 1
        index = east.cluster_status()["index"]
        assert index["bytes"] <= 1024 and bool(index["problem"]) == ("absent" in setting)
        east.stop()


def test_a_second_monitor_cannot_take_a_name(cluster):
    cluster.add("east").load_intervals(*SMALL)
    cluster.start()
    twin = cluster.add("twin", "-n", 5)
    twin.start("--node", "east")
    twin.wait_for_problem("another monitor is called east")
    assert cluster.count()["packets"] == 3000


def test_messages_from_a_later_release_or_from_nobody_do_no_harm(small):
    later = b"HYCL\2\0" + bytes(40)
    assert b"older release" in small.server.request("hyperion.ask.default.east", later)
    assert len(small.server.request("hyperion.lookup.default.east", b"junk")) == 16
    small.server.request("hyperion.roster.beat.default.future", later)
    answer = small.count(*PAST, "host 192.0.2.1", status=PARTIAL)
    assert answer["packets"] == 5 and list(missing(answer)) == ["future"]


def test_a_full_jetstream_costs_only_visits(tmp_path):
    with Cluster(tmp_path, configuration="accounts { all { jetstream { max_file: 60K }, "
                 "users: [{user: u, password: p}] } }\nno_auth_user: u") as cluster:
        east = cluster.add("east", "-n", 300_000, "--needle", "192.0.2.1")
        east.start()
        east.wait_for_problem("cannot store")
        answer = cluster.count(*PAST, "host 192.0.2.1")
        assert answer["packets"] == 2 and answer["report"]["monitors"]["asked"] == ["east"]
        assert east.cluster_status()["connected"]


def test_three_servers_outlast_one(tmp_path):
    ports = [free_port() for _ in range(3)]
    routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports)
    with contextlib.ExitStack() as stack:
        first, *others = (f"server_name: s{port}\n"
                          f"cluster {{ name: c, listen: 127.0.0.1:{port}, routes: [{routes}] }}"
                          for port in ports)
        cluster = stack.enter_context(Cluster(tmp_path, configuration=first))
        servers = [cluster.server, *(NatsServer(tmp_path / f"nats{number}", configuration)
                                     for number, configuration in enumerate(others))]
        for server in servers[1:]:
            stack.callback(server.kill)
            server.start()
        wait_until(lambda: any("new metadata leader" in server.log.read_text()
                               for server in servers), "an election")
        cluster.access = ("--nats", ",".join(server.url for server in servers))
        for number, name in enumerate(NAMES):
            cluster.add(name, "-n", 600, "--needle", f"192.0.2.{number + 1}").start(
                "--set=cluster.replicas=3", url=cluster.access[1])
        cluster.wait_until_indexed()
        leader = cluster.server.jetstream("STREAM.INFO.HYPERION_ROSTER")["cluster"]["leader"]
        servers[ports.index(int(leader[1:]))].kill()
        cluster.wait_until_indexed()
        wait_until(lambda: cluster.hyperion("query", "--count", status=None).stdout == "1800\n",
                   "every monitor to find another server")


def test_answers_that_are_dropped_while_they_arrive_crash_nobody(tmp_path):
    """libnats 3.4 uses a subscription that another thread has just freed."""
    with Cluster(tmp_path) as cluster:
        cluster.environment["MALLOC_PERTURB_"] = "165"
        for number in range(4):
            cluster.add(f"tap{number}", "-n", 40_000)
        cluster.start()
        with ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(lambda _: cluster.hyperion("query", "--limit", 1), range(60)))
        assert {len(answer.stdout.splitlines()) for answer in answers} == {1}
        assert cluster.count()["packets"] == 160_000
