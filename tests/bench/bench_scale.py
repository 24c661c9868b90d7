"""Large caches: memory, load time and cost per request

Each cache is a sparse file in front of a sparse disk four times its size. It is made full by
writing a journal that names a scattered block of zeros for every slot, and is then opened by the
real engine under the default policy, without tgtd. The load reads that journal with O_DIRECT.
A journal that was written under heavy load is the worst case, and is not measured here: its pages
also hold changes, so a load reads up to 1.9 times as much and looks up each change in the map.

Then 200,000 random 4 KiB reads hit, and 200,000 more miss and evict, at depth 32. Their cost is the
process's user CPU time, which leaves out the kernel's I/O path. Resident memory is the growth of
RssAnon over all of this; counted memory is what `dssadm stats` reports.
"""
import json

from support import environment

GIB = 2**30


def prepare(bench, gib):
    ssd, disk = bench.scratch / f"ssd-{gib}", bench.scratch / f"disk-{gib}"
    with open(disk, "wb") as file:
        file.truncate(4 * gib * GIB)
    bench.log(f"filling {gib} GiB")
    run_tool("fill", ssd, disk, f"{gib}G")

    def measure():
        figures = json.loads(run_tool("measure", ssd, disk))
        assert figures["cached_blocks"] == gib * GIB // 4096 and not figures["damaged_blocks"]
        return figures
    return measure


def run_tool(*arguments):
    return environment.run(environment.TOOLS / "cache_scale", *arguments, timeout=1200).stdout


def run(bench):
    sizes = bench.size((10, 100, 1024), (1, 2, 4))
    results = bench.interleave({gib: prepare(bench, gib) for gib in sizes}, rounds=3)
    rows = []
    for gib, result in results.items():
        resident = result["resident_bytes"] / result["cached_blocks"]
        counted = result["counted_bytes"] / result["cached_blocks"]
        bench.target(f"resident RAM per cached block at {gib} GiB", resident, at_most=20, unit=" B")
        rows.append([f"{gib:,} GiB", f"{result['metadata_bytes'].median / 2**20:,.0f} MiB",
                     f"{result['load_seconds']:.2f}",
                     f"{result['load_seconds'] / result['cached_blocks'] * 1e9:.0f}",
                     f"{counted.median:.1f}", f"{result['hit_us']:.2f}",
                     f"{result['miss_us']:.2f}"])
    bench.table(["cache", "metadata, both copies", "load, s", "load, ns a block",
                 "counted RAM, B a block", "hit, µs", "miss, µs"], rows)
