"""PostgreSQL through open-iscsi: ext4 and per-request hints on 6.12, XFS and ranges on 6.1.

Each query has tables of its own and reads them whole, so the bytes of each class are known.
"""
import pytest

from support.environment import wait_until
from support.postgres_versions import TESTED
from support.target import stats
from vm.database import Database

PAGE = 8192
# Seven rows fill a page. Consecutive keys lie far apart, so probes set off no read-ahead.
TABLE = """
create table {name} as select i * 1031 % {rows} id, i other, repeat('x', 1100) filler
from generate_series(0, {rows} - 1) i;
create index on {name} (id)"""
ROWS = {"scanned": 1400, "near": 1050, "far": 700, "changed": 1400, "mapped": 2100}
# Tables that nobody has read since they were filled, for postgres_wal_cases.py.
UNREAD = ["vacuum", "insert", "select", "copy", "hints", "autovacuum", "segment", "restart"]
UNREAD_BYTES = 300 * PAGE
NESTED_LOOPS = """set enable_hashjoin = off; set enable_mergejoin = off; set enable_memoize = off;
                  set enable_bitmapscan = off; set join_collapse_limit = 1"""
JOIN = """select sum(s.other * n.other - f.other) from scanned s
          join near n on n.id = s.id % 1050 join far f on f.id = n.id % 700"""
SORT = "select other from (select i other, repeat('y', 500) filler " \
       "from generate_series(1, 4000) i order by -i, 2 offset 0) sorted"
SAMPLE = "select sum(other) from changed"
# Scattered rows, found by index: a checkpoint of a megabyte of neighbours is detected as a stream.
UPDATED = range(0, ROWS["changed"], 49)
UPDATE = f"""set enable_seqscan = off; set enable_bitmapscan = off;
             update changed set other = other + 1
             where id in {tuple(i * 1031 % ROWS["changed"] for i in UPDATED)}"""


def prepare(cluster):
    """Returns the sizes of the tables, and the answers of a server without the extension."""
    session = cluster.connect()
    for name, rows in ROWS.items():
        session.rows(TABLE.format(name=name, rows=rows))
    session.rows("""create extension amcheck; create table ledger (id int primary key, note text);
                    drop index scanned_id_idx""")
    session.rows("vacuum (freeze, analyze)")
    for name in UNREAD:
        session.rows(f"""create table unread_{name} as select repeat('x', 1100) filler
                         from generate_series(1, {UNREAD_BYTES // PAGE * 7})""")
    # Every segment is then a new file, which has no range until the worker has seen it.
    session.rows("alter system set wal_recycle = off")
    session.rows("select pg_reload_conf()")
    facts = {name: session.value("select pg_relation_size(%s)", name) for name in ROWS}
    cluster.stop()
    cluster.start({"shared_preload_libraries": ""})
    session = cluster.connect()
    facts["join"] = [str(session.value(JOIN))]
    facts["sort"] = [str(other) for other, in session.rows(SORT)]
    facts["update"] = [str(session.value(SAMPLE) + len(UPDATED))]
    return facts


@pytest.fixture(scope="module", params=TESTED)
def database(request, guest, tmp_path_factory):
    kind = "ext4" if guest.version == "6.12" else "xfs"
    with Database(guest, tmp_path_factory.mktemp("database"), kind, prepare,
                  version=request.param) as started:
        started.start()
        started.rows("select await_ranges(0)")
        yield started


def test_postgres_finds_the_routes_of_its_kernel(guest, database):
    assert database.rows("select request_hints, ranges from pg_dss_luns") == [
        "t|t" if guest.version == "6.12" else "f|t"]


# Before the join, whose four probed files linger and would be taken for this test's two.
def test_postgres_bitmap_scans_arrive_in_their_class(guest, database):
    wait = "" if guest.version == "6.12" else "and (select await_ranges(2))"
    seen, answer = database.arrivals(f"""set enable_seqscan = off; set enable_indexscan = off;
                                         select count(other) from mapped where id >= 0 {wait}""")
    assert answer == [str(ROWS["mapped"])]
    # PostgreSQL 16 leaves empty pages at the table's end, to which no index points.
    filled = ROWS["mapped"] // 7 * PAGE
    assert filled <= seen["random1", "read"] <= database.prepared["mapped"] + 12 * PAGE, seen


def test_postgres_scans_and_two_levels_of_probes_arrive_in_their_classes(guest, database):
    source, wait = (("duration_limit", "") if guest.version == "6.12"
                    else ("range", "where (select await_ranges(5))"))
    seen, answer = database.arrivals(f"{NESTED_LOOPS}; {JOIN} {wait}")
    assert answer == database.prepared["join"]
    for table, io_class in ("scanned", "sequential"), ("near", "random1"), ("far", "random2"):
        # Indexes and the file system's own blocks come on top.
        assert 0 <= seen[io_class, "read"] - database.prepared[table] <= 12 * PAGE, (table, seen)
    assert seen[source] > 50


def test_postgres_spills_arrive_as_temp_and_are_evicted_afterwards(database):
    # sync leaves the writing to the kernel's flusher, which has no hint.
    seen, answer = database.arrivals(f"""
        set work_mem = '1MB'; begin; declare sorted no scroll cursor for {SORT}; fetch 1 sorted;
        select await_ranges(1) \\gset
        \\! sleep 1; sync; for f in {database.data}/base/pgsql_tmp/*; do \
            dd if=$f iflag=nocache count=0 status=none; done
        fetch all sorted; commit""")
    assert answer == database.prepared["sort"]
    assert seen["temp", "write"] >= 4000 * 500 and seen["temp", "read"] >= 4000 * 500 / 2, seen
    assert not seen["sequential", "write"], seen

    def classes():
        return stats(database.lun.cache)["classes"]

    assert classes()["temp"]["read_misses"] == 0
    wait_until(lambda: classes()["evict"]["cached_blocks"] * 4096 >= 4000 * 500, "the eviction")


def test_postgres_updates_and_their_log_arrive_as_updates(database):
    # The end of a segment would be flushed in the middle of the probe, under its hint.
    database.rows("select pg_switch_wal(); checkpoint")
    pages = len(UPDATED)
    log, _ = database.arrivals(UPDATE)
    assert log["update", "write"] >= pages * PAGE / 2 and log["range"], log
    table, answer = database.arrivals(f"checkpoint; {SAMPLE}")
    assert table["update", "write"] >= pages * PAGE, table
    assert answer == database.prepared["update"]
    for seen in log, table:
        assert [key[0] for key in seen if key[1] == "write"] == ["update"], seen
