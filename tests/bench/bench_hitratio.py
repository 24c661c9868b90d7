"""Hit ratios of the policies, beside ARC

`tests/bin/hitratio` drives the product's policy code, with default settings and from a cold cache,
without devices; so the figures do not depend on the machine or its load. Every 4 KiB block that a
request touches counts as one access, and nothing is read around a miss. ARC is a separate
implementation of the published algorithm.

`OLTP.lis` is from N. Megiddo and D. S. Modha, "ARC: A Self-Tuning, Low Overhead Replacement Cache",
FAST 2003, by way of moka-rs/cache-trace. `cloudPhysicsIO.csv` is from 1a1a11a/libCacheSim, whose
authors advise against ranking policies by it; it is here as a check on a load with many writes.
Both are read from `$DSS_PUBLIC_DATA/traces/`. The synthetic loads are in `tests/policy/workload.c`.
The few constants of `adaptive` were chosen with all these loads in view, so none is a held-out
test.

Modelled time charges 5.4 ms for a random disk access, 150 MB/s for a stream, and 270 and 205 MB/s
for reading and writing the SSD. It is the sum over both devices, so filling the cache is never
free. Cleaning is charged one seek for each 128 KiB.
"""
import json

from support.environment import TOOLS, public_data, run as run_program

POLICIES = ["lru", "paper", "arc", "adaptive"]


def simulate(*arguments):
    output = run_program(TOOLS / "hitratio", *arguments, timeout=1200).stdout
    return [json.loads(line) for line in output.splitlines()]


def percents(row, policies=POLICIES):
    return [f"{row[policy]['percent']:.2f}%" for policy in policies]


def lead_over_arc(row):
    return row["adaptive"]["percent"] - row["arc"]["percent"]


def time_over_best(row, policy="adaptive"):
    return row[policy]["seconds"] / min(row["lru"]["seconds"], row["paper"]["seconds"])


def report_trace(bench, name, sizes):
    path = public_data(f"traces/{name}")
    blind, detecting = simulate("blind", path, *sizes), simulate("detect", path, *sizes)
    bench.heading(f"{name}, no classes")
    bench.table(["cache, blocks", "lru", "ARC", "adaptive", "adaptive, detecting streams"],
                [[row["blocks"], *percents(row, ["lru", "arc", "adaptive"]),
                  *percents(other, ["adaptive"])] for row, other in zip(blind, detecting)])
    return blind, detecting


def run(bench):
    blind, detecting = report_trace(bench, "OLTP.lis.zst", bench.size(
        [250, 500, 1000, 2000, 5000, 10000, 15000, 30000, 60000], [1000]))
    bench.target("OLTP, 1,000 to 15,000 blocks: adaptive's least lead over ARC",
                 min(lead_over_arc(row) for row in blind + detecting
                     if 1000 <= row["blocks"] <= 15000), at_least=0, unit=" points")
    bench.text("This trace numbers its pages in order of first use, so detection takes every first "
               "use for part of a scan. `adaptive` has to learn that they are worth caching, and "
               "in the largest caches that costs it its lead.")
    bench.plot_lines("oltp", "OLTP.lis, no classes",
                     {policy: [(row["blocks"], row[policy]["percent"]) for row in blind]
                      for policy in ["adaptive", "arc", "lru"]},
                     "cache size, blocks", "hit ratio, %", log_x=True)
    report_trace(bench, "cloudPhysicsIO.csv", bench.size([4000, 16000, 64000, 128000], [4000]))

    blocks = bench.size(50000, 1000)
    rows = simulate("synthetic", blocks, 7)
    bench.heading(f"Synthetic loads without classes, {blocks:,} blocks of cache")
    bench.table(["load", "lru", "ARC", "adaptive", "SSD writes, adaptive / lru"],
                [[row["description"], *percents(row, ["lru", "arc", "adaptive"]),
                  f"{row['adaptive']['ssd_writes'] / row['lru']['ssd_writes']:.2f}"]
                 for row in rows if not row["classed"]])

    classed = [row for row in rows if row["classed"]]
    bench.heading(f"Synthetic database loads with classes, {blocks:,} blocks of cache")
    bench.text("Hit ratios, then modelled time over that of the better of `lru` and `paper`.")
    bench.table(["load", "lru", "paper", "ARC", "adaptive", "time, adaptive",
                 "time, `cache_scans=eager`"],
                [[row["description"], *percents(row), f"{time_over_best(row):.2f}",
                  f"{time_over_best(row, 'eager'):.2f}"] for row in classed])
    bench.target(f"classed loads, of {len(classed)}, within 3% of the better of lru and paper",
                 sum(time_over_best(row) <= 1.03 for row in classed), at_least=len(classed),
                 unit="", spec="d")
    bench.text("Where `adaptive` trails, `lru` is ideal and `adaptive` pays once for learning. It "
               "gives a scan's first pass only a quarter of the cache until it has seen scanned "
               "blocks being probed, and it cannot tell a class that has gone stale from one that "
               "pauses until it sees the newcomers reused. [placement](placement.md) has real "
               "queries.")
