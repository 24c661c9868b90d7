"""The cost and the reach of the distributed index

Monitors are `hyperion-capture` processes that share one `nats-server` on loopback. Their traffic
comes from `tests/bin/traffic`, stamped at 110,000 packets a second and imported; one monitor also
captures it live from a veth. Network figures are TCP payload bytes on each monitor's connection,
from `ss`, with 1 KB as 1,000 bytes. For imported traffic a rate is the bytes sent in catching up,
over the traffic's duration, plus what the idle monitor sends each second.

A selective query names one of the rarer client addresses. A false positive is a monitor that was
asked and had no such packet; the rate is their share of all monitors that had none. Every answer is
checked against a scan of all monitors that uses no index. Only the query times depend on the
machine's load, and they include starting the client.
"""
import json
import random
import re
import time

from support.capture import Link, private_network
from support.cluster import PAST, Cluster
from support import environment
from support.environment import wait_until

RATE = 110_000
PAPER_KB = 102
START = 1767225600  # of traffic's files
TRAFFIC = {
    "20,000 clients, 2,000 flows at a time": (),
    "2 million clients, 50,000 flows at a time": ("--hosts", 2_000_000, "--flows", 50_000),
    "a flood, each packet from a new address": ("--mode", "flood"),
}


def socket_bytes(cluster):
    """{monitor: (sent, received)} so far."""
    listing = environment.run("ss", "-tinHO", "state", "established", "dport",
                              f":{cluster.server.port}").stdout
    counts = {int(re.search(r":(\d+)", line)[1]):
              tuple(int(re.search(rf"{key}:(\d+)", line)[1]) for key in ("bytes_acked",
                                                                         "bytes_received"))
              for line in listing.splitlines()}
    return {each["name"]: counts[each["port"]]
            for each in cluster.server.statistics("connz")["connections"]
            if each["name"] in cluster.monitors}


def bytes_during(cluster, work):
    """Returns the seconds that it took, and {monitor: (sent, received)} in that time."""
    before, started = socket_bytes(cluster), time.monotonic()
    work()
    return time.monotonic() - started, {name: (sent - before[name][0], received - before[name][1])
                                        for name, (sent, received) in socket_bytes(cluster).items()}


def steady_rates(bench, cluster, duration):
    """Starts the monitors. Returns KB/s: [(sent, received)] for each, and what the idlest gets."""
    cluster.start()
    time.sleep(4)  # for the group's summary
    caught_up = socket_bytes(cluster)
    seconds, idle = bytes_during(cluster, lambda: time.sleep(bench.size(6, 2)))
    return [[(caught_up[name][way] / duration + idle[name][way] / seconds) / 1000 for way in (0, 1)]
            for name in caught_up], min(each[1] for each in idle.values()) / seconds / 1000


def false_positives(cluster, hosts, seconds):
    span = ("--from", START, "--to", START + seconds)
    scan = cluster.hyperion("query", "--json", "--no-index", *span,
                            " or ".join(f"host {host}" for host in hosts))
    packets = [json.loads(line) for line in scan.stdout.splitlines()]
    needless = chances = 0
    for host in hosts:
        found = [each for each in packets if host in (each["source"], each["destination"])]
        holders = {each["monitor"] for each in found}
        answer = cluster.count(*span, "host", host)
        asked = set(answer["report"]["monitors"]["asked"])
        assert answer["packets"] == len(found) and holders <= asked
        needless += len(asked - holders)
        chances += len(cluster.monitors) - len(holders)
    return needless, chances


def rare_clients(count):
    """Some are in the traffic. The rest are like them, so no range rules them out."""
    numbers = random.Random(1).sample(range(16_000, 26_000), count)
    return [f"10.0.{number >> 8}.{number & 255}" for number in numbers]


def folder(bench, name):
    (bench.scratch / name).mkdir()
    return bench.scratch / name


def live_rate(bench):
    packets = bench.size(15, 2) * RATE
    with private_network(), Cluster(folder(bench, "live")) as cluster:
        link, monitor = Link("tap0"), cluster.add("live", size="256M")
        monitor.start("-i", link.name, "--headers-only", "--ring", "256M")
        cluster.wait_until_indexed()
        idle_seconds, idle = bytes_during(cluster, lambda: time.sleep(4))

        def capture():
            link.send(packets, "--rate", RATE, "--length", 68)
            wait_until(lambda: cluster.roster()["live"]["summaries"] >= packets // 64_000,
                       "the summaries")

        seconds, traffic = bytes_during(cluster, capture)
        idle_rate = idle["live"][0] / idle_seconds
        return ((traffic["live"][0] - idle_rate * seconds) * RATE / packets + idle_rate) / 1000


def measure_traffic(bench):
    duration, rows = bench.size(10, 2), []
    for number, (name, options) in enumerate(TRAFFIC.items()):
        bench.log(name)
        with Cluster(folder(bench, f"traffic{number}")) as cluster:
            cluster.add("one", "-n", duration * RATE, *options, size="256M")
            ((sent, _),), _ = steady_rates(bench, cluster, duration)
            first_octet = 240 if "flood" in options else 10
            absent = [f"{first_octet}.31.{number >> 8}.{number & 255}"
                      for number in range(bench.size(200, 10))]
            needless, chances = false_positives(cluster, absent, duration)
        rows.append([name, f"{sent:.1f}", f"{needless / chances:.1%}"])
        bench.target(f"summary traffic: {name}", sent, at_most=PAPER_KB, unit=" KB/s", spec=".1f")
    bench.target("summary traffic: 20,000 clients, captured live", live_rate(bench),
                 at_most=PAPER_KB, unit=" KB/s", spec=".1f")
    bench.heading("One monitor")
    bench.table(["traffic", "sent, KB/s", f"false positives over {duration} s"], rows)


def measure_size(bench, cluster, duration):
    rates, overheard = steady_rates(bench, cluster, duration)

    def query(*span):
        started = time.monotonic()
        cluster.count(*span, "host 10.0.99.99")
        return (time.monotonic() - started) * 1000

    times = bench.interleave({"index": lambda: query(*PAST), "all": query}, rounds=9)
    return {"sent": sum(sent for sent, _ in rates) / len(rates), "overheard": overheard,
            "index node": max(received for _, received in rates), **times}


def measure_growth(bench):
    duration, sizes, figures = bench.size(6, 1), bench.size((2, 5, 10, 20), (2, 5)), {}
    with Cluster(folder(bench, "growth")) as cluster:
        for size in sizes:
            bench.log(f"{size} monitors")
            cluster.start_afresh()
            while len(cluster.monitors) < size:
                cluster.add(f"tap{len(cluster.monitors)}", "-n", duration * RATE, size="128M")
            figures[size] = measure_size(bench, cluster, duration)
        needless, chances = false_positives(cluster, rare_clients(bench.size(400, 10)), duration)
        beat = len(cluster.server.jetstream(
            "STREAM.MSG.GET.HYPERION_ROSTER",
            last_by_subj="hyperion.roster.beat.default.tap0")["message"]["data"]) * 3 // 4

    bench.heading(f"From {sizes[0]} to {sizes[-1]} monitors in one group")
    bench.table(["monitors", "each sends, KB/s", "each overhears, KB/s",
                 "the index node receives, KB/s", "query through the index, ms",
                 "query to all, ms"],
                [[size, *(f"{each[key]:.1f}" for key in ("sent", "overheard", "index node")),
                  f"{each['index']:.0f}", f"{each['all']:.0f}"] for size, each in figures.items()])
    each_second = 1 - (1 - needless / chances) ** (1 / duration)
    bench.text(f"With {sizes[-1]} monitors, selective queries over {duration} s reached "
               f"**{needless / chances:.2%}** of the monitors that had no match ({needless} of "
               f"{chances:,}), and every monitor that had one. Modelled from that, a query over a "
               "minute reaches {:.1%} of them, over ten minutes {:.0%}, and over an hour {:.0%}."
               .format(*(1 - (1 - each_second) ** span for span in (60, 600, 3600))))
    return sizes[-1], figures[sizes[-1]], beat, each_second


def model_thousand(bench, group, figures, beat, each_second):
    sent, groups = figures["sent"], 1000 // group
    bench.heading("1,000 monitors, modelled")
    bench.text(f"In {groups} groups of {group}, a monitor's and an index node's loads stay as "
               "above. What grows in proportion is the servers' load and what a client reads.")
    bench.table(["what", "modelled"], [
        ["summaries into JetStream, and as much out to index nodes", f"{sent:.0f} MB/s"],
        ["JetStream storage for each day of retention, before replicas",
         f"{sent * 86400 / 1e6:.1f} TB"],
        ["beats into the roster, which is one stream", "500 a second"],
        ["beats that a client reads for each query", f"{beat + 2 * 64:,} KB"],
        ["ledgers that it reads to reach back over half an hour, for each day of retention",
         f"{144 * 64 / 1000:.1f} MB"],
        ["index nodes consulted for each ten minutes of a query", f"at most {groups + 1}"],
        ["monitors reached needlessly by a query over one minute",
         f"{1000 * (1 - (1 - each_second) ** 60):.0f}"]])


def run(bench):
    measure_traffic(bench)
    model_thousand(bench, *measure_growth(bench))
