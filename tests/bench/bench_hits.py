"""Read hits with a stock client, beside the last release and tgt's own back ends.

libiscsi's `iscsi-perf -r` reads a 256 MiB LUN at random over loopback, for one second in each of
nine rounds. It sends no class. The LUNs have tgt's default sectors of 512 bytes, and `iscsi-perf`
starts at any sector, so seven in eight 4 KiB reads touch two of the cache's blocks.

Each contender has its own tgtd and its own fully written files, all on one local disk. Both caches
have their default settings, with checksums and the journal on, and hold the whole LUN. For RAM
hits, `ram` holds it too. Each round checks from the counters that nothing missed, and that RAM hits
did not read the SSD. tgt's back end is `aio` beside SSD hits, and `rdwr` with the whole file in
the page cache beside RAM hits. CPU is tgtd's own, user and system, in all its threads, and
includes polling.
"""
import contextlib
import json
import re
from pathlib import Path

import release
from machine import MIB, cpu_seconds, written_file
from support.dss_bench import bench as drive
from support.environment import BUILD
from support.environment import run as command
from support.target import Target

# Where it is read from, KiB, depth, and the least ratio to the release.
LOADS = [("SSD", 4, 32, 1.2), ("SSD", 4, 1, 1.45), ("SSD", 256, 8, 1.25),
         ("RAM", 4, 32, None), ("RAM", 4, 1, 2.3), ("RAM", 256, 8, 1.8)]


def read_at_random(target, url, kib, depth):
    cpu = cpu_seconds(target.process)
    output = command("iscsi-perf", "-r", "-b", 2 * kib, "-m", depth, "-t", 1, url).stdout
    rate = int(re.findall(r"iops average (\d+)", output)[-1])
    return {"rate": rate, "cpu": 1e6 * (cpu_seconds(target.process) - cpu) / rate}


class Cached:
    """A LUN that one build of the plugin has wholly in its cache."""

    def __init__(self, stack, build, folder, span):
        folder.mkdir()
        self.build, self.span, self.in_ram = build, span, False
        self.disk = written_file(folder / "hdd", span)
        self.cache = written_file(folder / "ssd", 3 * span)
        self.dssadm("format")
        self.target = stack.enter_context(Target(library=build / "target/.libs/bs_dss.so"))
        self.url = self.target.add_lun(self.disk, cache=self.cache)
        self.dssadm("set", "ram=0")
        drive(self.url, "read,class=random1,depth=1,passes=1")

    def dssadm(self, verb, *arguments):
        return command(self.build / "bin/dssadm", verb, self.cache, *arguments).stdout

    def fill_ram(self):
        self.dssadm("set", f"ram={self.span * 5 // 4}")
        drive(self.url, "read,class=random1,block=32K,depth=8,passes=3")
        self.in_ram = True

    def slower_reads(self):
        stats = json.loads(self.dssadm("stats", "--json"))
        classes = stats["classes"].values()
        beyond_ram = sum(each["read_hits"] for each in classes) - stats["ram_hits"]
        return sum(each["read_misses"] for each in classes), self.in_ram and beyond_ram

    def measure(self, *load):
        before = self.slower_reads()
        figures = read_at_random(self.target, self.url, *load)
        assert self.slower_reads() == before
        return figures


def run_load(bench, caches, stock, peer, load):
    name, url = peer
    return bench.interleave({
        "dss": lambda: caches[0].measure(*load),
        release.NAME: lambda: caches[1].measure(*load),
        name: lambda: read_at_random(stock, url, *load)}, rounds=9)


def run_all(bench, stack):
    span = bench.size(256, 16) * MIB
    caches = [Cached(stack, build, bench.scratch / name, span)
              for name, build in (("now", BUILD), ("release", release.build()))]
    stock = stack.enter_context(Target(plugin=False))
    paged = written_file(bench.scratch / "paged", span)
    peers = {"SSD": ("aio", stock.add_lun(written_file(bench.scratch / "plain", span),
                                          backend="aio")),
             "RAM": ("rdwr, page cache", stock.add_lun(paged))}
    for tier, kib, depth, goal in LOADS:
        if tier == "RAM" and not caches[0].in_ram:
            for cache in caches:
                cache.fill_ram()
            paged.read_bytes()
        results = run_load(bench, caches, stock, peers[tier], (kib, depth))
        yield f"{tier}, {kib} KiB, depth {depth}", results, peers[tier][0], goal


def run(bench):
    rows, ratios = [], {}
    with contextlib.ExitStack() as stack:
        for title, results, peer, goal in run_all(bench, stack):
            ours = results["dss"]["rate"]
            if goal:
                bench.target(f"{title}, to {release.NAME}", ours / results[release.NAME]["rate"],
                             at_least=goal)
            ratios[title.replace(", ", ",\n")] = ours / results[peer]["rate"]
            rows += [[title * (name == "dss"), name, f"{each['rate']:,.0f}",
                      f"{each['rate'] / results[peer]['rate']:.2f}", f"{each['cpu'].median:.1f}"]
                     for name, each in results.items()]
    bench.table(["random read hits", "back end", "requests a second", "ratio to tgt's",
                 "tgtd's CPU, µs a request"], rows)
    algorithm = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    bench.text(f"TCP's congestion control was this machine's default, `{algorithm}`.")
    bench.plot_bars("ratios", "Read hits with iscsi-perf, with tgt's back end as 1", ratios,
                    "ratio")
