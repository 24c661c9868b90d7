"""tgtd dies under PostgreSQL, which learns nothing of it: open-iscsi just logs in again."""
from concurrent.futures import ThreadPoolExecutor

from support.environment import wait_until

WRITER = """
do $$ declare last int = 0; begin
    while not exists (select from ledger where id = 0) loop
        insert into ledger select i, repeat(md5(i::text), 20)
        from generate_series(last + 1, last + 20) i;
        last = last + 20;
        commit;
        if last % 200 = 0 then checkpoint; end if;
    end loop;
    raise info 'committed %', last;
end $$"""
VERIFY = """
select count(*) from verify_heapam('ledger');
select bt_index_parent_check('ledger_pkey', heapallindexed => true);
select count(*) from ledger where note = repeat(md5(id::text), 20)"""


def test_postgres_loses_nothing_when_tgtd_is_killed(guest, database):
    def write_a_while():
        goal = database.lun.counters()["update", "write"] + (1 << 20)
        wait_until(lambda: writer.done() or database.lun.counters()["update", "write"] > goal,
                   "PostgreSQL to write", timeout=240)

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(guest.run, database.psql(WRITER))
        try:
            write_a_while()
            guest.target.restart()
            write_a_while()
        finally:
            database.rows("insert into ledger values (0, 'stop')")
        committed = writer.result().stderr.split()[-1]

    # Mounting again leaves nothing of the file system in the guest's memory.
    database.stop()
    guest.run(f"umount {database.mount}; mount {database.lun.disk} {database.mount}")
    assert "Bad checksums:  0" in database.tool("pg_checksums", f"--check -D {database.data}")
    database.start()
    assert database.rows(VERIFY) == ["0", committed] and int(committed) >= 200
