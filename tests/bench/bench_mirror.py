"""A mirrored cache's speed beside a single SSD's.

dss-bench drives each cache over loopback iSCSI, for one second a round after a short warm-up. The
cache holds 96 MiB, random requests range over 32 MiB, and each round checks from the counters that
no request went to the disk.

In the first table each SSD is a modelled device of its own, in real time, so the members do not
limit each other. The model runs ten times slower than the SSD that it describes; at full speed, the
processes that play the devices would compete with tgtd for the processors.

In the second table the SSDs are files on one local disk, opened with O_DIRECT. There the members
share a device, so it shows what the mirror costs in CPU, and not how fast two SSDs would be.
"""
import contextlib

from bench_cache import MIB, WARM_UP, cpu_seconds, total, written_file
from support.dss_bench import bench as drive
from support.model import ModelDisk
from support.target import Target, dssadm, make_disk

SLOWDOWN = 10
SPAN = 32 * MIB
LOADS = {
    "4 KiB writes, depth 32": ("randwrite,depth=32", 0.75),
    "4 KiB FUA writes, depth 1": ("randwrite,depth=1,fua", 0.75),
    "256 KiB writes, depth 4": ("randwrite,block=256K,depth=4", 0.75),
    "4 KiB hits, depth 32": ("randread,depth=32", 1),
    "4 KiB hits, depth 1": ("randread,depth=1", 0.97),
}


class Cache:
    def __init__(self, bench, target, name, members):
        self.bench, self.target, self.path = bench, target, members[0]
        dssadm("format", self.path, *(f"--mirror={path}" for path in members[1:]), "--force")
        dssadm("set", self.path, "idle_clean=off")
        self.url = target.add_lun(make_disk(bench.scratch / f"{name}.disk", SPAN), cache=self.path)
        drive(self.url, f"write,class=temp,span={SPAN},depth=4,passes=1")

    def contender(self, load):
        def measure():
            seconds = self.bench.size(1, 0.3)
            cpu = cpu_seconds(self.target.process)
            rate = drive(self.url, f"{load},class=temp,span={SPAN}", time=seconds,
                         warm_up=WARM_UP)["requests_per_second"]
            cpu = cpu_seconds(self.target.process) - cpu
            assert not total(self.path, "bypasses") + total(self.path, "read_misses")
            return {"rate": rate, "cpu": 1e6 * cpu / (rate * (seconds + WARM_UP))}

        return measure


def race(bench, caches, load):
    return bench.interleave({name: cache.contender(load) for name, cache in caches.items()},
                            rounds=3)


def make_caches(bench, target, kind, paths):
    return {"single": Cache(bench, target, f"{kind}-single", paths[:1]),
            "mirror": Cache(bench, target, f"{kind}-mirror", paths[1:])}


def modelled(bench):
    with contextlib.ExitStack() as stack:
        models = [stack.enter_context(ModelDisk("ssd", make_disk(bench.scratch / f"model{i}",
                                                                 3 * SPAN))) for i in range(3)]
        caches = make_caches(bench, stack.enter_context(Target()), "model",
                             [model.path for model in models])
        for model in models:
            model.set_scale(SLOWDOWN)
        rows = []
        for title, (load, goal) in LOADS.items():
            single, mirror = (each["rate"] for each in race(bench, caches, load).values())
            rows.append([title, f"{single:,.0f}", f"{mirror:,.0f}", f"{mirror / single:.2f}"])
            bench.target(f"{title}, to a single modelled SSD", mirror / single, at_least=goal)
    bench.heading("On modelled SSDs")
    bench.table(["load", "single, requests a second", "mirror", "ratio"], rows)


def on_files(bench):
    with Target() as target:
        caches = make_caches(bench, target, "file", [
            written_file(bench.scratch / f"file{i}", 3 * SPAN) for i in range(3)])
        rows = []
        for title in ("4 KiB writes, depth 32", "4 KiB hits, depth 32"):
            single, mirror = race(bench, caches, LOADS[title][0]).values()
            rows.append([title, f"{single['cpu']:.1f}", f"{mirror['cpu']:.1f}",
                         f"{mirror['rate'] / single['rate']:.2f}"])
    bench.heading("On files that share a disk")
    bench.table(["load", "single, tgtd's CPU in µs a request", "mirror", "ratio of the rates"],
                rows)


def run(bench):
    modelled(bench)
    on_files(bench)
