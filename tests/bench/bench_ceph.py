"""A cached Ceph image beside tgt-rbd

A real Ceph of one monitor and one OSD, with BlueStore on a file and one replica, runs on this
machine. So it is nearer than any real cluster, and it competes with the targets for their cores.
The cache is a file on the same disk as the OSD's. Each target has an image of its own, written in
full. `tgt-rbd` has its default settings, under which librbd may acknowledge a write from RAM.

Reads are by libiscsi's `iscsi-perf`, and writes by `dss-bench`. For hits, the cache holds the whole
image and takes the writes. For misses, a third LUN has `class=sequential` and a cache that takes in
nothing, so every request goes to Ceph. A write with FUA is durable when it is acknowledged.
"""
import contextlib
import re
from pathlib import Path

from support.ceph import Ceph
from support.dss_bench import bench as drive
from support.environment import require, run as run_program
from support.target import Target, format_cache, stats

MIB = 1 << 20


def reader(url, seconds, depth, sectors, random):
    def measure():
        report = run_program("iscsi-perf", "-t", seconds, "-m", depth, "-b", sectors,
                             *["-r"] * random, url).stdout
        return int(re.findall(r"iops average (\d+)", report)[-1])

    return measure


def writer(url, seconds, load):
    return lambda: drive(url, load, time=seconds, warm_up=0.2)["requests_per_second"]


def run(bench):
    require(Path("/usr/lib/tgt/backing-store/bs_rbd.so").exists(), "needs tgt-rbd")
    size, seconds = bench.size((256 * MIB, 2), (32 * MIB, 1))
    with contextlib.ExitStack() as stack:
        ceph = stack.enter_context(Ceph(scratch=bench.scratch))
        stock, ours = stack.enter_context(Target(plugin=False)), stack.enter_context(Target())
        images = [ceph.create_image(name, f"{size // MIB}M", "--thick-provision")
                  for name in ("stock", "cached", "missed")]
        cache = format_cache(bench.scratch / "ssd", size=3 * size)
        empty = format_cache(bench.scratch / "empty", size="32M", cache_scans="off", read_ahead=0)
        peer = stock.add_lun(images[0].removeprefix("rbd:"), backend="rbd")
        cached = ours.add_lun(images[1], cache=cache, options="detect=off")
        missed = ours.add_lun(images[2], cache=empty, options="class=sequential")
        drive(cached, f"read,class=random1,span={size},depth=4,passes=1")
        loads = {
            "4 KiB random reads, depth 32": lambda url: reader(url, seconds, 32, 8, True),
            "4 KiB random reads, depth 1": lambda url: reader(url, seconds, 1, 8, True),
            "256 KiB sequential reads, depth 8": lambda url: reader(url, seconds, 8, 512, False),
            "4 KiB random writes with FUA, depth 32":
                lambda url: writer(url, seconds, "randwrite,fua,depth=32"),
        }
        rows = []
        for name, load in loads.items():
            bench.log(name)
            rates = bench.interleave({"peer": load(peer), "cached": load(cached),
                                      "missed": load(missed)}, rounds=3)
            rows.append([name, f"{rates['peer']:,.0f}",
                         *(f"{rates[each] / rates['peer']:.2f}" for each in ("cached", "missed"))])
        assert stats(empty)["cached_blocks"] == 0
    bench.table(["load", "`tgt-rbd`, requests a second", "dss with hits, over that",
                 "dss with misses, over that"], rows)
