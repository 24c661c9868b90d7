"""What pg_dss costs a database that is all in memory.

Two PostgreSQL 15 servers hold the same data in shared buffers. One loads pg_dss, with
`pg_dss.request_hints = on`; the other loads nothing. Servers and clients share one core. A round
restarts both servers, warms them, and times short runs on each in turn; its figure is the median
ratio of neighbouring runs. `pgbench -S` has one client and scale 2. The hash join reads 400,000
narrow rows. The nested loops probe two indexes for each of 20,000 rows, so the class changes three
times a row. JIT and parallel workers are off.
"""
import os
import re
import statistics
import time

from harness import Samples
from support.postgres import Cluster

SETTINGS = {"shared_buffers": "256MB", "work_mem": "64MB", "max_parallel_workers_per_gather": 0,
            "join_collapse_limit": 1, "enable_memoize": "off", "enable_mergejoin": "off"}
VARIANTS = [{"shared_preload_libraries": ""}, {"pg_dss.request_hints": "on"}]
SCHEMA = """
create table facts as select i id, i % 1000 + 1 kind from generate_series(1, 400000) i;
create table items as select i id, i % 1000 + 1 kind from generate_series(1, 20000) i;
create table kinds as select i id, i size from generate_series(1, 1000) i;
create index on facts (id);
create index on kinds (id)"""


def select_only(cluster, _):
    report = cluster.tool("pgbench", "-n", "-S", "-t", 3000, "postgres").stdout
    return 1 / float(re.search(r"tps = ([\d.]+)", report)[1])


def timed(sql):
    def measure(_, session):
        start = time.perf_counter()
        session.rows(sql)
        return time.perf_counter() - start

    return measure


WORKLOADS = {
    "`pgbench -S`": select_only,
    "hash join": timed("""set enable_hashjoin = on;
        select sum(size) from facts join kinds on kinds.id = kind"""),
    "nested loops": timed("""set enable_hashjoin = off;
        select sum(size) from items join facts using (id) join kinds on kinds.id = facts.kind"""),
}


def one_round(clusters, pairs):
    """Returns each workload's time without pg_dss, and the ratio with it."""
    for cluster, variant in zip(clusters, VARIANTS):
        cluster.start({**SETTINGS, **variant})
    sides = [(cluster, cluster.connect()) for cluster in clusters]
    figures = {}
    for name, measure in WORKLOADS.items():
        times = [[], []]
        for pair in range(pairs + 2):
            for side in pair % 2, 1 - pair % 2:
                times[side].append(measure(*sides[side]))
        without, loaded = (side[2:] for side in times)
        figures[name] = (statistics.median(without),
                         statistics.median(b / a for a, b in zip(without, loaded)))
    for cluster in clusters:
        cluster.stop()
    return figures


def run(bench):
    cores = os.sched_getaffinity(0)
    with Cluster() as without, Cluster() as loaded:
        for cluster in without, loaded:
            cluster.start(SETTINGS)
            cluster.tool("pgbench", "-i", "-s", 2, "postgres")
            session = cluster.connect()
            session.rows(SCHEMA)
            session.rows("vacuum (freeze, analyze)")
            cluster.stop()
        os.sched_setaffinity(0, {max(cores)})
        try:
            rounds = [one_round([without, loaded], bench.size(20, 4))
                      for _ in range(bench.size(11, 1))]
        finally:
            os.sched_setaffinity(0, cores)
    rows = []
    for name in WORKLOADS:
        cost = Samples(100 * (figures[name][1] - 1) for figures in rounds)
        bench.target(f"cost of pg_dss, {name}", cost, at_most=2, unit="%", spec=".1f")
        rows.append([name, Samples(1000 * figures[name][0] for figures in rounds)])
    bench.table(["workload", "ms without pg_dss"], rows)
