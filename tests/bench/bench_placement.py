"""Disk time on TPC-H's 22 queries and on workstations' traces

Each trace is sent one request at a time, to a cold cache with default settings. The disk and the
SSD are those of `tests/model/timing.h`. **All times are modelled**: they are the busy time of the
busier device, and leave out the host's CPU time. Dirty data that is left at the end is not written
back. Beside each time is what the SSD was written, its journal included.

*Through tgtd*, `tests/bench/tpch/replay.py` sends the requests over iSCSI, and the devices are
files on FUSE that answer at once and only add up their time. The cache cannot measure such a disk,
so it [presumes a hard disk](../policies.md#disk-time). Its timers run in real time, so these
figures vary a little from run to run. They are the README's headline.

All other figures are *in process*: `tests/bin/model-replay` runs the engine and the devices on one
virtual clock. There the engine measures the model's seeks, and the figures do not depend on the
machine.

`tpch-22-queries.trace` has PostgreSQL 15 with pg_dss running all 22 queries in three streams, with
data and queries from the benchmark's own generators at scale 0.1: 145 MiB with indexes. It is not
comparable with published TPC-H results. `P2.lis` and `P6.lis` are from N. Megiddo and D. S. Modha,
"ARC: A Self-Tuning, Low Overhead Replacement Cache", FAST 2003; their first 240,000 requests go to
a disk just large enough, with a tenth of their blocks cached. All three are read from
`$DSS_PUBLIC_DATA/traces/`. Our own seven queries are recorded afresh, as for [tpch](tpch.md).

The constants of `adaptive` were chosen with the default rows in view, so those are no held-out
test. A row with `seeks` has a disk whose positioning takes that share of the time. In the row with
1 MiB scans, each scan's requests are merged into the first of them, as if the host read that far
ahead. Our own concurrent queries are also recorded with the kernel's read-ahead at 1 MiB.

Read-ahead buffers serve each byte once, and only to the stream that it was read for. Even so, the
last column gives `lru` as much more cache as `adaptive` ever had in buffers.
"""
import json
import os
import tempfile
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from support.environment import TOOLS, public_data, require_root, run as run_program
from tpch import queries, record, replay as served
from tpch.replay import BLOCK, write_trace

MIB = 1 << 20
SEQUENTIAL = 7
QUERIES_DISK_BYTES, QUERIES_STROKE = 679477248, 2859494400
SPEED_TARGETS = {9308: 1.6, 26000: 2}
SERVED = ["lru", "adaptive"]
CONTENDERS = {"lru": ["policy=lru"], "paper": ["policy=paper"],
              "adaptive, hints off": ["hints=off"], "adaptive": []}
ENLARGED = "lru, with the buffers as cache"

Load = namedtuple("Load", "trace disk_bytes stroke blocks options", defaults=[()])
Outcome = namedtuple("Outcome", "seconds disk_seconds ssd_bytes buffer_bytes")


def replay(load, *options):
    with tempfile.TemporaryDirectory(dir=load.trace.parent) as state:
        report = json.loads(run_program(
            TOOLS / "model-replay", *load[:4], *load.options, *options, timeout=600,
            env=os.environ | {"DSS_STATE_DIR": state}).stdout)
    disk, ssd = report["disk"], report["ssd"]
    return Outcome(max(disk["busy_seconds"], ssd["busy_seconds"]), disk["busy_seconds"],
                   ssd["write_bytes"], report["buffer_bytes"])


def compare(load):
    outcomes = {name: replay(load, *options) for name, options in CONTENDERS.items()}
    blocks = load.blocks + outcomes["adaptive"].buffer_bytes // BLOCK
    return outcomes | {ENLARGED: replay(load._replace(blocks=blocks), "policy=lru")}


def public_lines(name, count=None):
    text = run_program("zstd", "-dc", public_data(f"traces/{name}.zst")).stdout
    return [line.split() for line in text.splitlines()[:count]]


def with_longer_scans(requests, longest=MIB):
    merged, growing = [], {}
    for operation, offset, length, io_class in requests:
        scans = operation == "R" and io_class == SEQUENTIAL
        first = growing.pop(offset, None) if scans else None
        if first and first[2] + length <= longest:
            first[2] += length
        else:
            first = [operation, offset, length, io_class]
            merged.append(first)
        if scans:
            growing[offset + length] = first
    return merged


def query_requests(bench):
    return [(operation, *map(int, numbers)) for operation, *numbers
            in public_lines("tpch-22-queries.trace", bench.size(None, 10_000))]


def through_tgtd(bench, blocks, name):
    recording = record.Recording(query_requests(bench), QUERIES_DISK_BYTES, QUERIES_STROKE,
                                 blocks * BLOCK, 0)
    outcome = served.replay(recording, served.CONTENDERS[name], bench.scratch)
    return Outcome(outcome.seconds, outcome.hdd, outcome.ssd_bytes, None)


def all_queries(bench):
    requests = query_requests(bench)
    load = partial(Load, write_trace(bench.scratch / "22", requests, True), QUERIES_DISK_BYTES,
                   QUERIES_STROKE)
    longer = write_trace(bench.scratch / "22-longer", with_longer_scans(requests), True)
    return {**{f"22 queries, {blocks:,} blocks": load(blocks)
               for blocks in (4000, 9308, 17000, 26000)},
            "22 queries, 26,000 blocks, 1 MiB scans": load(26000)._replace(trace=longer),
            "22 queries, 26,000 blocks, `seeks=0.05`": load(26000, ["seeks=0.05"])}


def workstation(bench, name):
    requests = [("R", int(sector) * 512, int(count) * 512, 0) for sector, count, *_
                in public_lines(f"{name}.lis", bench.size(240_000, 10_000))]
    blocks = {block for _, offset, length, _ in requests
              for block in range(offset // BLOCK, (offset + length - 1) // BLOCK + 1)}
    size = (max(blocks) + 1) * BLOCK
    return Load(write_trace(bench.scratch / name, requests, False), size, size, len(blocks) // 10)


def own_queries(bench):
    with record.Host(bench.scratch, bench.size(0.1, 0.03)) as host:
        recordings = record.record_all(host)
        host.set_read_ahead(1024)
        recordings["concurrent, host reads 1 MiB ahead"] = host.record(
            record.TOGETHER, partial(record.concurrently, earlier_runs=1))
    return {name: Load(write_trace(bench.scratch / f"own-{number}", each.requests, True),
                       each.disk_bytes, each.platter_bytes, each.cache_bytes // BLOCK)
            for number, (name, each) in enumerate(recordings.items())}


def report_targets(bench, results, over_iscsi):
    def ratio(load, name, other):
        return results[load][name].seconds / results[load][other].seconds

    for blocks, target in SPEED_TARGETS.items():
        what = f"the 22 queries with {blocks:,} blocks"
        bench.target(f"{what}, through tgtd: speed over `lru`",
                     over_iscsi[blocks, "lru"].seconds / over_iscsi[blocks, "adaptive"].seconds,
                     at_least=target)
        bench.target(f"{what}, in process: speed over `lru`",
                     ratio(f"22 queries, {blocks:,} blocks", "lru", "adaptive"), at_least=target)
    for name in "P2", "P6":
        bench.target(f"{name}, no classes: disk time over `lru`'s",
                     results[name]["adaptive"].disk_seconds / results[name]["lru"].disk_seconds,
                     at_most=0.6)
    behind = {query: max(ratio(query, "adaptive", other) for other in ("lru", "paper"))
              for query in queries.QUERIES}
    worst = max(behind, key=behind.get)
    bench.target(f"one of our seven queries: time over the better of `lru` and `paper`, at worst "
                 f"({worst})", behind[worst], at_most=1.05)
    hinted = {load: ratio(load, "adaptive", "adaptive, hints off") for load in results
              if not load.startswith("P")}
    worst = max(hinted, key=hinted.get)
    bench.target(f"time with hints over without, at worst ({worst})", hinted[worst], at_most=1)
    bench.target("our concurrent queries: speed over `lru`", ratio("concurrent", "lru", "adaptive"),
                 at_least=2.07)


def run(bench):
    require_root()
    loads = all_queries(bench) | {name: workstation(bench, name) for name in ("P2", "P6")}
    loads["P2, `seeks=0.05`"] = loads["P2"]._replace(options=["seeks=0.05"])
    loads |= own_queries(bench)
    bench.log(f"replaying {len(loads)} loads")
    with ThreadPoolExecutor(6) as pool:
        started = {(blocks, name): pool.submit(through_tgtd, bench, blocks, name)
                   for blocks in SPEED_TARGETS for name in SERVED}
        results = dict(zip(loads, pool.map(compare, loads.values())))
    over_iscsi = {key: future.result() for key, future in started.items()}
    report_targets(bench, results, over_iscsi)
    bench.text("[hitratio](hitratio.md) has the hit ratio on OLTP, and [queue](queue.md) how long "
               "a missed probe waits beside scans.")
    bench.heading("Through tgtd: modelled seconds, and MiB written to the SSD")
    bench.table(["load", *SERVED],
                [[f"22 queries, {blocks:,} blocks",
                  *(cell(over_iscsi[blocks, name]) for name in SERVED)]
                 for blocks in SPEED_TARGETS])
    bench.heading("In process: modelled seconds, and MiB written to the SSD")
    bench.table(["load", *CONTENDERS, "its buffers, MiB", ENLARGED],
                [[load, *(cell(outcomes[name]) for name in CONTENDERS),
                  f"{outcomes['adaptive'].buffer_bytes / MIB:.0f}", cell(outcomes[ENLARGED])]
                 for load, outcomes in results.items()])


def cell(outcome):
    return f"{outcome.seconds:.3g} s, {outcome.ssd_bytes // MIB:,}"
