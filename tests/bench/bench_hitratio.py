"""Hit ratios of the policies, beside ARC

`tests/bin/hitratio` drives the product's policy code, with default settings and from a cold cache,
without devices; so the figures do not depend on the machine or its load. Every 4 KiB block that a
request touches counts as one access. ARC is a separate implementation of the published algorithm.

`OLTP.lis` is from N. Megiddo and D. S. Modha, "ARC: A Self-Tuning, Low Overhead Replacement Cache",
FAST 2003, by way of moka-rs/cache-trace. `cloudPhysicsIO.csv` is from 1a1a11a/libCacheSim, whose
authors advise against ranking policies by it; it is here as a check on a load with many writes.
Both are read from `$DSS_PUBLIC_DATA/traces/`. The synthetic loads are in `tests/policy/workload.c`.
The few constants of `adaptive` were chosen with all these loads in view, so none is a held-out
test.

Modelled time charges 5.4 ms for a random disk access, 150 MB/s for a stream, and 270 and 205 MB/s
for reading and writing the SSD. Requests do not overlap, and cleaning is free.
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


def time_over_best(row):
    return row["adaptive"]["seconds"] / min(row["lru"]["seconds"], row["paper"]["seconds"])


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
    bench.target("OLTP: adaptive's least lead over ARC at any size",
                 min(map(lead_over_arc, blind + detecting)), at_least=0, unit=" points")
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
    bench.table(["load", "lru", "paper", "ARC", "adaptive",
                 "modelled time, adaptive / the better of lru and paper"],
                [[row["description"], *percents(row), f"{time_over_best(row):.2f}"]
                 for row in classed])
    for what, stale in [("a cold or steady cache", False), ("a cache full of stale data", True)]:
        bench.target(f"worst modelled time over the better of lru and paper, from {what}",
                     max(time_over_best(row) for row in classed
                         if row["name"].startswith("stale") == stale), at_most=1.03)
    bench.text("`lru` is ideal where one working set gives way to another for good. `adaptive` "
               "cannot tell that from a pause until it sees the new blocks reused, and pays for "
               "some of them twice, once for each such change.")
