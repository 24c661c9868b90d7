"""Large caches and small writes: memory, load time, CPU and the SSD's bytes

**Large caches.** Each is a sparse file in front of a sparse disk four times its size. It is made
full by writing a journal that names a scattered block of zeros for every slot, and is then opened
by the real engine under the default policy, without tgtd. The load reads that journal with
O_DIRECT. A journal that was written under load also holds changes, so a load reads up to 1.9 times
as much and looks up each change in the map. The row "busy" is that worst case: every page is full
of rewrites of random blocks. The load's system time is mostly the kernel's first touch of the map's
memory, which in a virtual machine includes the host's work to supply it.

Then 200,000 random 4 KiB reads hit, and 200,000 more miss and evict, at depth 32. Their cost is the
process's user CPU time, which leaves out the kernel's I/O path. Resident memory is the growth of
RssAnon over all of this; counted memory is what `dssadm stats` reports.

**Small writes.** dss-bench writes random 4 KiB blocks through tgtd, over half of a cache of 256
MiB. The cache is on a loop device with sectors of 512 or 4,096 bytes, and the kernel counts the
bytes that reach it: data, drafts, the journal with its sweep and its copy, superblocks and
heartbeats. Each round has 10,000 writes at depth 1 or 40,000 at depth 32, and every page of the
journal carries its share of the sweep. A cache in a file is written like one on sectors of 4,096
bytes. With those, a lone write cannot cost less than 2x: its data fills one sector, and its address
needs another.
"""
import contextlib
import json
from pathlib import Path

from support import environment
from support.dss_bench import bench as drive
from support.loop import loop_on
from support.target import Target, format_cache, make_disk

GIB = 2**30
MIB = 2**20


def prepare(bench, gib, how):
    ssd, disk = bench.scratch / f"ssd-{gib}-{how}", bench.scratch / f"disk-{gib}-{how}"
    with open(disk, "wb") as file:
        file.truncate(4 * gib * GIB)
    bench.log(f"filling {gib} GiB")
    run_tool(how, ssd, disk, f"{gib}G")

    def measure():
        figures = json.loads(run_tool("measure", ssd, disk))
        assert figures["cached_blocks"] == gib * GIB // 4096 and not figures["damaged_blocks"]
        return figures
    return measure


def run_tool(*arguments):
    return environment.run(environment.TOOLS / "cache_scale", *arguments, timeout=1200).stdout


def large_caches(bench):
    sizes = bench.size((10, 100, 1024), (1, 2, 4))
    caches = {f"{gib:,} GiB": prepare(bench, gib, "fill") for gib in sizes}
    largest = list(caches)[-1]
    caches[f"{sizes[1]:,} GiB, busy"] = prepare(bench, sizes[1], "churn")
    results = bench.interleave(caches, rounds=3)
    rows = []
    for name, result in results.items():
        resident = result["resident_bytes"] / result["cached_blocks"]
        counted = result["counted_bytes"] / result["cached_blocks"]
        bench.target(f"resident RAM per cached block at {name}", resident, at_most=20, unit=" B")
        rows.append([name, f"{result['metadata_bytes'].median / MIB:,.0f} MiB",
                     f"{result['load_seconds']:.2f}",
                     f"{result['load_user_seconds'].median:.2f}",
                     f"{result['load_system_seconds'].median:.2f}",
                     f"{result['load_seconds'] / result['cached_blocks'] * 1e9:.0f}",
                     f"{counted.median:.1f}", f"{result['hit_us']:.2f}",
                     f"{result['miss_us']:.2f}"])
    bench.target(f"opening a full cache of {largest}", results[largest]["load_seconds"],
                 at_most=10, unit=" s")
    bench.heading("Large caches")
    bench.table(["cache", "metadata, both copies", "load, s", "its user CPU, s",
                 "its system CPU, s", "load, ns a block", "counted RAM, B a block", "hit, µs",
                 "miss, µs"], rows)


def bytes_written(device):
    return 512 * int((Path("/sys/block") / Path(device).name / "stat").read_text().split()[6])


def writer(bench, device, url, depth, fua):
    count = bench.size(10_000 if depth == 1 else 40_000, 500)
    load = f"randwrite,class=temp,span=128M,depth={depth},count={count}" + ",fua" * fua

    def measure():
        before = bytes_written(device)
        drive(url, load)
        return (bytes_written(device) - before) / (count * 4096)
    return measure


def small_writes(bench, sector):
    """Returns a row of the table."""
    with contextlib.ExitStack() as stack:
        file = make_disk(bench.scratch / f"ssd-{sector}-byte", "300M")
        device = stack.enter_context(loop_on(file, sector_size=sector))
        cache = format_cache(device, blocks=256 * MIB // 4096, idle_clean="off")
        disk = make_disk(bench.scratch / f"disk-{sector}-byte", "1G")
        url = stack.enter_context(Target()).add_lun(disk, cache=cache)
        results = bench.interleave({(depth, fua): writer(bench, device, url, depth, fua)
                                    for depth in (1, 32) for fua in (False, True)}, rounds=3)
    for depth, goal in ((1, 2), (32, 1.1)):
        bench.target(f"SSD bytes for a 4 KiB write at depth {depth}, {sector}-byte sectors",
                     results[depth, False], at_most=goal)
    return [f"{sector:,} bytes", *(f"{each:.2f}" for each in results.values())]


def run(bench):
    large_caches(bench)
    rows = [small_writes(bench, sector) for sector in (512, 4096)]
    bench.heading("The SSD's bytes for each byte of a 4 KiB write")
    bench.table(["sectors", "depth 1", "depth 1, FUA", "depth 32", "depth 32, FUA"], rows)
