"""The cache's speed beside tgt's own back ends.

dss-bench drives each contender over loopback iSCSI, one connection at a time, for one second a
round after a short warm-up. The stock back ends run in a tgtd without the plugin. Every "SSD" and
"HDD" is a fully written file on the same local disk, opened with O_DIRECT unless the row says page
cache; so the rows compare the software, not devices. Checksums and the journal are on, and the
policy is `adaptive` with `cache_scans=off`. The cache holds 768 MiB, and random requests range
over 256 MiB. Each round checks from the counters that hits were hits and bypasses were bypasses.
CPU is tgtd's own, user and system, in all its threads.

`batching=off` shows how much is owed to the plugin's batched socket calls and how much to the
engine. tgt's `aio` ignores FUA, so FUA writes are set beside `rdwr`.

For the last table the HDD is a modelled 15,000 rpm disk in real time. Hits arrive one at a time,
2,000 a second, alone or while 32 misses and 4 writes that bypass the cache queue for that disk.
"""
import contextlib

from machine import MIB, cpu_seconds, written_file
from support.dss_bench import bench as drive
from support.model import ModelDisk
from support.target import Target, dssadm, format_cache, make_disk, stats

WARM_UP = 0.2


def total(cache, counter):
    return sum(counters[counter] for counters in stats(cache)["classes"].values())


class Contest:
    def __init__(self, bench, stack):
        self.bench, self.stack = bench, stack
        self.span, self.seconds = bench.size((256 * MIB, 1), (16 * MIB, 0.3))
        self.stock = stack.enter_context(Target(plugin=False))
        self.ours = stack.enter_context(Target())
        self.cache = format_cache(self.file("ssd", 3), cache_scans="off", idle_clean="off")
        self.disk, plain = self.file("hdd", 2), self.file("plain", 2)
        self.dss = self.ours.add_lun(self.disk, cache=self.cache)
        self.aio = self.stock.add_lun(plain, backend="aio")  # always O_DIRECT
        self.rdwr = self.stock.add_lun(plain, direct=True)
        self.paged = self.stock.add_lun(self.file("paged", 1))
        self.rows, self.ratios = [], {}

    def file(self, name, spans):
        return written_file(self.bench.scratch / name, spans * self.span)

    def warm(self, url, passes=1):
        drive(url, f"read,class=random1,span={self.span},depth=4,passes={passes}")

    def contender(self, url, load, never=(), batching="on"):
        """`never` are the cache's counters that must stand still."""
        def measure():
            process = (self.ours if url == self.dss else self.stock).process
            if url == self.dss:
                dssadm("set", self.cache, "--backing", self.disk, f"batching={batching}")
            before = [total(self.cache, counter) for counter in never]
            cpu = cpu_seconds(process)
            rate = drive(url, load, time=self.seconds, warm_up=WARM_UP)["requests_per_second"]
            cpu = cpu_seconds(process) - cpu
            assert before == [total(self.cache, counter) for counter in never], (load, never)
            return {"rate": rate, "cpu": 1e6 * cpu / (rate * (self.seconds + WARM_UP))}

        return measure

    def race(self, title, load, peers, never, goal=None, **others):
        """The goal is a ratio to the first of `peers`."""
        contenders = {"dss": self.contender(self.dss, load, never), **others,
                      **{name: self.contender(url, load) for name, url in peers.items()}}
        results, peer = self.bench.interleave(contenders), next(iter(peers))
        for name, figures in results.items():
            ratio = figures["rate"] / results[peer]["rate"]
            self.rows.append([title * (name == "dss"), name, f"{figures['rate']:,.0f}",
                              f"{ratio:.2f}", f"{figures['cpu'].median:.1f}"])
            if name == "dss":
                self.ratios[title] = ratio
        if goal:
            self.bench.target(f"{title}, to {peer}", self.ratios[title], at_least=goal)

    def hits(self):
        load = f"randread,class=random1,span={self.span},depth=32"
        self.warm(self.dss)
        unbatched = self.contender(self.dss, load, ["read_misses"], batching="off")
        self.race("4 KiB SSD hits", load, {"aio": self.aio, "rdwr": self.rdwr}, ["read_misses"],
                  1.4, **{"dss, batching=off": unbatched})
        dssadm("set", self.cache, f"ram={self.span * 5 // 4}")
        self.warm(self.paged)
        drive(self.dss, f"read,class=random1,block=32K,span={self.span},depth=8,passes=3")
        self.race("4 KiB RAM hits", load, {"rdwr, page cache": self.paged}, ["read_misses"], 1.8)
        dssadm("set", self.cache, "ram=0")

    def writes(self):
        load = f"randwrite,class=temp,span={self.span}"
        self.race("4 KiB writes", f"{load},depth=32", {"aio": self.aio, "rdwr": self.rdwr},
                  ["bypasses"], 1.0)
        self.race("4 KiB FUA writes, depth 1", f"{load},depth=1,fua", {"rdwr": self.rdwr},
                  ["bypasses"], 1.1)
        dssadm("flush", self.cache)

    def bypasses(self):
        for pattern in ("read", "write"):
            load = f"{pattern},class=sequential,offset={self.span},span={self.span},depth=4"
            self.race(f"256 KiB bypass {pattern}s", load, {"aio": self.aio, "rdwr": self.rdwr},
                      [f"{pattern}_hits", f"{pattern}_allocations"], 0.97)

    def tail_latency(self):
        image = make_disk(self.bench.scratch / "platter", "64G")
        hdd = self.stack.enter_context(ModelDisk("hdd", image))
        url = self.ours.add_lun(hdd.path, cache=self.cache)
        self.stack.callback(self.ours.kill)
        span = self.span // 4
        drive(url, f"read,class=random2,span={span},passes=1")
        hdd.set_scale(1)

        def contender(*background):
            def measure():
                hdd.reset()
                misses = stats(self.cache)["classes"]["random2"]["read_misses"]
                report = drive(url, f"randread,class=random2,span={span},depth=1,rate=2000",
                               *background, time=2 * self.seconds, warm_up=WARM_UP)
                assert stats(self.cache)["classes"]["random2"]["read_misses"] == misses
                assert not background or hdd.stats()["busy_seconds"] > 2 * self.seconds
                return report["loads"][0]["read"]["latency_us"]

            return measure

        seeds = iter(range(1, 1000))
        results = self.bench.interleave({
            "idle": contender(),
            "saturated": lambda: contender(f"randread,class=random5,offset={next(seeds)}G,depth=32",
                                           "randwrite,class=sequential,offset=1G,depth=4")()})
        self.bench.target("p99 of hits with the HDD saturated, to idle",
                          results["saturated"]["p99"] / results["idle"]["p99"], at_most=2)
        self.bench.heading("Hits beside a busy disk")
        self.bench.table(["modelled HDD", "median, µs", "p99, µs"],
                         [[name, each["p50"], each["p99"]] for name, each in results.items()])


def run(bench):
    with contextlib.ExitStack() as stack:
        contest = Contest(bench, stack)
        contest.hits()
        contest.writes()
        contest.bypasses()
        bench.heading("Throughput")
        bench.text("Random requests are at depth 32 unless stated, and sequential ones at depth 4.")
        bench.table(["load", "back end", "requests a second", "ratio", "tgtd's CPU, µs a request"],
                    contest.rows)
        bench.plot_bars("ratios", "The cache's speed, with tgt's back end as 1",
                        {title.replace("KiB ", "KiB\n").replace(", ", ",\n"): ratio
                         for title, ratio in contest.ratios.items()}, "ratio")
        contest.tail_latency()
