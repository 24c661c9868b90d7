"""The paper's experiment, derived from TPC-H, on modelled disks

The data has TPC-H's columns, cardinalities and row widths at scale factor 0.1, with the paper's
nine indexes. The queries have the shapes of Q1, 5, 9, 11, 18, 19 and 21, and of the refreshes. It
is derived from TPC-H, and not comparable with published TPC-H results. Memory and cache keep the
paper's proportions to the data: 8 and 32 to 46 for single queries and the sequence, and 2 and 4 to
16 for three query streams beside an update stream.

Each workload runs once, from cold, on PostgreSQL 15 with pg_dss and ext4, and every request is
recorded with its hint where it leaves the block layer. Temporary files have a file system of their
own, whose unhinted requests count as `temp`, as on a LUN with `class=temp`. WAL is on a local disk.
The same recording then goes to each contender through a real tgtd, one request at a time. The
concurrent workload differs from run to run, so it is recorded three times; the tables show the
first.

**All times are modelled**: they are the busy time of the busier device, and leave out the
database's CPU time. The disk has 15,000 rpm, a mean seek of 3.4 ms and 122 to 204 MB/s, and the
data covers the same share of it as in the paper. The SSD is that of the paper's Table 2.
`tests/model/timing.h` has both. The streams were interleaved at the speed of the local disk, and
stay so for every contender. Dirty data that is left at the end is not written back.
These disks answer at once, so `adaptive` measures far cheaper seeks than the model charges, and
reads around less than it would on such a disk. [placement](placement.md) lets it measure the model.

For the last table `hyperion-capture` records a veth to a second LUN of the same cache, for as long
as the replay lasts.
"""
import contextlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from harness import Samples
from support.capture import Link, Recorder, make_volume, private_network
from support.environment import require_root
from support.target import make_disk
from tpch import queries, record
from tpch.replay import CONTENDERS, replay

MIB = 1 << 20
SCANS = ["Q1", "Q5", "Q11", "Q19"]
JUDGED = ["HDD only", "lru", "paper", "adaptive"]


def replay_all(bench, recordings, contenders):
    def one(key):
        return replay(recordings[key[0]], CONTENDERS[key[1]], bench.scratch)

    keys = [(workload, name) for workload in recordings for name in contenders]
    bench.log(f"replaying {len(keys)} times")
    with ThreadPoolExecutor(2) as pool:
        return dict(zip(keys, pool.map(one, keys)))


def report_targets(bench, outcomes, rounds):
    def ratio(workload, name, other):
        return outcomes[workload, name].seconds / outcomes[workload, other].seconds

    def speedup(name, other):
        return Samples(ratio(workload, other, name) for workload in rounds)

    for name in "paper", "adaptive":
        bench.target(f"`{name}`: time of scans ({', '.join(SCANS)}) over HDD only, the worse",
                     max(ratio(query, name, "HDD only") for query in SCANS), at_most=1.01)
        bench.target(f"`{name}`: temporary reads of Q18 that hit",
                     outcomes["Q18", name].hit_percent("temp"), at_least=100, unit="%", spec=".1f")
        bench.target(f"`{name}`: concurrent throughput over `lru`", speedup(name, "lru"),
                     at_least=1.5 if name == "paper" else 2)
        bench.target(f"`{name}`: concurrent throughput over HDD only", speedup(name, "HDD only"),
                     at_least=3.3)
    behind = {query: max(ratio(query, "adaptive", other) for other in ("lru", "paper"))
              for query in queries.QUERIES}
    worst = max(behind, key=behind.get)
    bench.target(f"`adaptive`: time of a query over the better of `lru` and `paper`, at worst "
                 f"({worst})", behind[worst], at_most=1.03)


def report_times(bench, recordings, outcomes):
    bench.heading("Modelled seconds")
    bench.table(["workload", "requests", *CONTENDERS],
                [[workload, len(recording.requests),
                  *(outcomes[workload, name].seconds for name in CONTENDERS)]
                 for workload, recording in recordings.items()])
    bench.plot_bars("speed", "Modelled speed, with HDD only as 1", {
        workload: {name: outcomes[workload, "HDD only"].seconds / outcomes[workload, name].seconds
                   for name in [*JUDGED[1:], "SSD only"]} for workload in recordings}, "ratio")


def report_hits(bench, outcomes):
    bench.heading("Blocks read that hit, per cent")
    bench.table(["workload", "class", "lru", "paper", "adaptive"],
                [[workload, f"`{io_class}`",
                  *(f"{outcomes[workload, name].hit_percent(io_class):.1f}"
                    for name in ("lru", "paper", "adaptive"))]
                 for workload in ("Q9", "Q18", "Q21", "concurrent")
                 for io_class in ("random", "temp", "sequential")
                 if outcomes[workload, "paper"].blocks_read(io_class)])


def beside_a_capture(bench, recording, outcomes):
    captured = []

    @contextlib.contextmanager
    def capture(target, cache, folder):
        volume = make_volume(target.add_lun(make_disk(folder / "archive", "4G"), cache=cache))
        with Recorder(volume, "-i", link.name) as recorder:
            sender = link.start_sending(100_000_000, "--rate", 50_000)
            try:
                recorder.wait_for(10_000)
                yield
            finally:
                sender.terminate()
                sender.communicate()
            captured.append(recorder.stop()[0]["bytes"])

    rows = []
    with private_network():
        link = Link("tap0")
        for name in "lru", "paper", "adaptive":
            alone = outcomes["concurrent", name].hit_percent()
            beside = replay(recording, CONTENDERS[name], bench.scratch, capture).hit_percent()
            rows.append([f"`{name}`", f"{alone:.1f}", f"{beside:.1f}", captured[-1] // MIB])
            if name != "lru":
                bench.target(f"`{name}`: hit ratio lost to a capture", alone - beside, at_most=1,
                             unit=" points")
    bench.heading("The concurrent workload beside a capture")
    bench.text(f"The cache holds {recording.cache_bytes / MIB:.0f} MiB.")
    bench.table(["policy", "hits alone, %", "hits beside it, %", "captured, MiB"], rows)


def run(bench):
    require_root()
    with record.Host(bench.scratch, bench.size(0.1, 0.03)) as host:
        bench.text(f"The tables and indexes take {host.data_bytes / MIB:.0f} MiB.")
        recordings = record.record_all(host)
        repeats = {f"round {number}": host.record(record.TOGETHER,
                                                  partial(record.concurrently, earlier_runs=number))
                   for number in range(1, bench.size(3, 1))}
    outcomes = replay_all(bench, recordings, CONTENDERS) | replay_all(bench, repeats, JUDGED)
    report_targets(bench, outcomes, ["concurrent", *repeats])
    report_times(bench, recordings, outcomes)
    report_hits(bench, outcomes)
    beside_a_capture(bench, recordings["concurrent"], outcomes)
