"""WAL is never `sequential`, whoever writes it and whichever routes there are.

A trace at the target says which class each write had, and FIEMAP says which writes were WAL.
"""
import os
import re
import signal
import struct
import subprocess
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest

from support.environment import BIN, wait_until
from vm.postgres_cases import PAGE, UNREAD_BYTES

CLASSES = ["none", "temp", *(f"random{n}" for n in range(1, 6)), "sequential", "evict", "update"]
WRITE, LOST = 1, 4
WORK = {
    "vacuum": "vacuum (freeze) {}",
    "insert": "insert into {0} select * from {0}",
    # With checksums, setting a page's hint bits logs the page. No row ever leaves this scan.
    "select": "select count(*) from {} where length(filler) = 0",
    "copy": "copy {} from program 'yes $(printf %01100d 0) | head -n 2100'",
}
AUTOVACUUM = """
alter system set autovacuum = on; alter system set autovacuum_naptime = 1; select pg_reload_conf();
do $$ begin
    while pg_stat_get_autovacuum_count('unread_autovacuum'::regclass) = 0 loop
        perform pg_sleep(0.1), pg_stat_clear_snapshot();
    end loop;
end $$;
alter system reset autovacuum; select pg_reload_conf()"""
PROCESS_CLASSES = """select pg_dss_process_class(pid) from pg_stat_activity where backend_type in
    ('background writer', 'checkpointer', 'walwriter') order by backend_type"""
SWITCH = "select pg_switch_wal(); select pg_logical_emit_message(true, '', '')"
IN_LAST_SEGMENT = "select max(name) = pg_walfile_name(pg_current_wal_lsn()) from pg_ls_waldir()"
LONG = bool(os.environ.get("DSS_LONG"))


def traced(database, script):
    """The script's arrivals, and its requests as (offset, length, operation, class)."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace"
        with subprocess.Popen([BIN / "dssadm", "trace", database.lun.cache, "-w", path]) as tracer:
            try:
                wait_until(lambda: path.exists() and path.stat().st_size, "the trace to start")
                seen, _ = database.arrivals(script)
            finally:
                tracer.send_signal(signal.SIGINT)
        return seen, list(struct.iter_unpack("<8xQQBB6x", path.read_bytes()[32:]))


def wal_of(database, script):
    """Runs the script on cold tables. Returns bytes of WAL by class, and all arrivals."""
    database.guest.run(f"""cd {database.data}; find base -type f -size +2M \\
                               -exec dd if={{}} iflag=nocache count=0 status=none ';'""")
    # The message's commit flushes what is left.
    seen, requests = traced(database, f"{script}; select pg_logical_emit_message(true, '', '')")
    listing = database.guest.run(f"filefrag -e -b512 {database.data}/pg_wal/0*").stdout
    extents = [range(int(first) * 512, (int(last) + 1) * 512) for first, last in
               re.findall(r"^ *\d+: +\d+\.\. *\d+: +(\d+)\.\. *(\d+):", listing, re.M)]
    wal = Counter()
    for offset, length, operation, io_class in requests:
        assert operation != LOST
        if operation == WRITE and any(offset in extent for extent in extents):
            wal[CLASSES[io_class]] += length
    assert sum(wal.values()) >= UNREAD_BYTES * 0.9, (wal, seen)
    return wal, seen


@pytest.mark.parametrize("work", WORK if LONG else ["vacuum", "select"])
def test_postgres_bulk_wal_arrives_as_updates(database, work):
    wal, seen = wal_of(database, WORK[work].format(f"unread_{work}"))
    # An insert has its table's class, for reads of indexes and free space, and flushes under it.
    assert set(wal) <= ({"update", "random1"} if work == "insert" else {"update"}), wal
    # The scan keeps its hint throughout, so even its first flush was made under that.
    # An insert looks for room in the last page before the scan gets there.
    if work != "copy":
        assert seen["sequential", "read"] >= UNREAD_BYTES - PAGE * (work == "insert"), seen


@contextmanager
def stalled_worker(database):
    """As on a host so busy that no range is sent in time."""
    database.rows("select await_ranges(0)")
    pid = database.guest.run("grep -ls '^postgres: pg_dss worker' /proc/[0-9]*/cmdline",
                             status=None).stdout.split("/")[2]
    database.guest.run(f"kill -STOP {pid}")
    try:
        yield
    finally:
        database.guest.run(f"kill -CONT {pid}")
        database.rows("select await_ranges(0)")


def test_postgres_wal_in_a_segment_that_has_no_range_yet_arrives_as_updates(database):
    while database.rows(IN_LAST_SEGMENT) != ["t"]:
        database.rows(SWITCH)
    with stalled_worker(database):
        wal, _ = wal_of(database, f"{SWITCH}; {WORK['vacuum'].format('unread_segment')}")
    # Each byte was written twice, first as a zero.
    assert set(wal) == {"update"} and wal["update"] >= 2 * UNREAD_BYTES, wal


def test_postgres_wal_arrives_as_updates_at_a_target_that_has_lost_its_ranges(guest, database):
    with stalled_worker(database):
        guest.target.restart()
        wal, seen = wal_of(database, WORK["vacuum"].format("unread_restart"))
    assert set(wal) == {"update"} and not seen["range"], (wal, seen)


def test_postgres_wal_takes_a_hint_where_there_are_no_ranges(database):
    def use_ranges(value, classes):
        database.rows(f"alter system set pg_dss.ranges = {value}; select pg_reload_conf()")
        wait_until(lambda: database.rows(PROCESS_CLASSES) == classes, "the worker")

    use_ranges("off", ["random3", "random3", "random1"])
    try:
        assert database.rows("select ranges, ranges_detail from pg_dss_luns") == [
            "f|pg_dss.ranges", "is", "off"]
        wal, _ = wal_of(database, WORK["vacuum"].format("unread_hints"))
        assert set(wal) <= {"random1", "random3", "random5"}, wal
    finally:
        use_ranges("on", ["none"] * 3)
        database.rows("select await_ranges(0)")


@pytest.mark.skipif(not LONG, reason="needs DSS_LONG=1")
def test_postgres_wal_of_autovacuum_is_not_sequential(database):
    wal, seen = wal_of(database, AUTOVACUUM)
    assert "sequential" not in wal and seen["sequential", "read"] >= UNREAD_BYTES, (wal, seen)
