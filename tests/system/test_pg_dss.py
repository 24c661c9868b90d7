"""pg_dss in a real server, without a target.

A filter that calls seen() runs inside its plan node, and asks the kernel which hint a read by that
node would carry.
"""
import collections
import os
import shutil
import signal

import psycopg2
import pytest

from support.environment import require, wait_until
from support.postgres import Cluster
from support.postgres_versions import TESTED

SCHEMA = """
create extension pg_dss;
create table scanned as select i id, i % 50 + 1 other from generate_series(1, 20000) i;
create table near as select * from scanned;
create table far as select * from scanned;
create table changed as select * from scanned;
create index on near (id);
create index on far (id);
create index on changed (id);
create table parts (id int, other int) partition by range (id);
create table part1 partition of parts for values from (1) to (10001);
create table part2 partition of parts for values from (10001) to (20001);
insert into parts select * from scanned;
create index on parts (id);
create role reader login;
-- The second argument ties the call to one node. The cost puts it after that node's other filters.
create function seen(label text, int) returns boolean immutable parallel safe cost 10 as $$
begin
    raise notice '%=%', label, public.pg_dss_process_class();
    return true;
end $$ language plpgsql;
"""
SETTINGS = {"pg_dss.request_hints": "on", "pg_dss.max_relations": 16, "join_collapse_limit": 1,
            "max_parallel_workers_per_gather": 0, "enable_memoize": "off"}
NESTED_LOOPS = "set enable_hashjoin = off; set enable_mergejoin = off; set enable_bitmapscan = off"
TWO_LEVELS = """
    select from scanned s join near n on n.id = s.id join far f on f.id = n.other
    where s.other = 7 and s.id < 500 and seen('scan', s.other) and seen('near', n.other)
        and seen('far', f.other)"""
# Holds `far` on level 0 until advisory lock 1 is free.
WAITING_PROBE = "select pg_advisory_xact_lock(1) from far where id = 1"


@pytest.fixture(scope="module", params=TESTED)
def server(request):
    require(tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 5), "needs Linux 6.5")
    with Cluster(version=request.param) as cluster:
        cluster.start(SETTINGS)
        session = cluster.connect()
        session.rows(SCHEMA)
        session.rows("vacuum analyze")
        yield cluster


@pytest.fixture
def cluster(server):
    yield server
    server.disconnect()
    observer = server.connect()
    wait_until(lambda: not activity(observer), "the registry to empty")


@pytest.fixture
def session(cluster):
    return cluster.connect()


def classes(session, sql):
    """The classes that seen() reported, by label."""
    session.connection.notices = collections.deque()
    session.rows(sql)
    found = collections.defaultdict(set)
    for notice in session.connection.notices:
        label, io_class = notice.split()[1].split("=")
        found[label].add(io_class)
    return {label: " ".join(sorted(names)) for label, names in found.items()}


def activity(session):
    return session.rows("""select relation::text, access, level, class from pg_dss_activity
                           where relid >= 16384 order by 1, 2, 3""")


def explain(session, sql):
    return session.rows("""select trim(node), relation::text, level, class
                           from pg_dss_explain(%s) where class is not null""", sql)


def hold(cluster, sql=WAITING_PROBE):
    """Returns a session that is in the middle of `sql`, and the one that keeps it there."""
    holder, held = cluster.connect(), cluster.connect()
    holder.rows("select pg_advisory_lock(1)")
    held.begin(sql)
    wait_until(lambda: holder.value("select count(*) from pg_locks where not granted"),
               "the statement to wait")
    return held, holder


def test_a_scan_and_two_levels_of_probes_each_have_their_class(session):
    session.rows(NESTED_LOOPS)
    assert classes(session, TWO_LEVELS) == {
        "scan": "sequential", "near": "random1", "far": "random2"}
    assert explain(session, TWO_LEVELS) == [
        ("Seq Scan", "scanned", 0, "sequential"), ("Index Scan", "near", 0, "random1"),
        ("Index Scan", "far", 1, "random2")]
    assert session.value("select pg_dss_process_class()") == "none"


def test_explain_analyze_has_the_same_classes_and_true_row_counts(session):
    session.rows(NESTED_LOOPS)
    assert classes(session, "explain analyze " + TWO_LEVELS) == classes(session, TWO_LEVELS)
    plan = session.value("explain (analyze, format json) select from scanned where other = 1")
    assert plan[0]["Plan"]["Actual Rows"] == 400


def test_a_table_probed_on_two_levels_takes_the_lower(session):
    session.rows(NESTED_LOOPS)
    assert classes(session, TWO_LEVELS.replace("join far", "join near")) == {
        "scan": "sequential", "near": "random1", "far": "random1"}


def test_a_blocking_operator_starts_the_levels_again(session):
    session.rows(NESTED_LOOPS)
    plan = explain(session, """
        select from (select n.other from scanned s join near n using (id) where s.other = 7
                     and s.id < 500 order by 1) sorted join far on far.id = sorted.other""")
    assert {row[1]: row[3] for row in plan} == {
        None: "temp", "scanned": "sequential", "near": "random1", "far": "random1"}


@pytest.mark.parametrize("node, sql", [
    ("Index Only Scan", "select id from near where id < 9 and seen('x', id)"),
    ("Bitmap Heap Scan", "select * from near where (id = 1 or id > 19998) and seen('x', other)"),
    ("Tid Scan", "select * from near where ctid = '(0,1)' and seen('x', id)"),
])
def test_every_kind_of_probe_is_random(session, node, sql):
    assert explain(session, sql) == [(node, "near", 0, "random1")]
    assert classes(session, sql) == {"x": "random1"}


@pytest.mark.parametrize("inner", [
    "(select other from near where id = s.id and seen('inner', other))",
    "(select other from near where id = 7 and seen('inner', other))",
    "(with c as materialized (select * from near where id = 7 and seen('inner', other))"
    " select other from c)",
    "probe(s.id)",
], ids=["subplan", "initplan", "cte", "nested statement"])
def test_a_scan_gets_its_class_back_after_a_subquery(session, inner):
    session.rows("""create or replace function probe(int) returns int stable as $$ begin
        return (select other from near where id = $1 and seen('inner', other));
        end $$ language plpgsql""")
    assert classes(session, f"""select from scanned s
        where case when id < 4 then seen('outer', {inner} + id) end""") == {
        "inner": "random1", "outer": "sequential"}


def test_each_partition_has_the_class_of_its_own_scan(session):
    sql = """select from parts where id > 9995 and
             case when id in (9999, 10001) then seen(tableoid::regclass::text, other) end"""
    assert classes(session, sql) == {"part1": "random1", "part2": "sequential"}


def test_parallel_workers_take_the_leaders_classes(session):
    session.rows(NESTED_LOOPS + """; set max_parallel_workers_per_gather = 2;
        set parallel_setup_cost = 0; set parallel_tuple_cost = 0;
        set min_parallel_table_scan_size = 0; set parallel_leader_participation = off""")
    plan = [line.strip() for line, in session.rows("explain analyze " + TWO_LEVELS)]
    assert "Workers Launched: 2" in plan
    # The workers run the first join. The Gather above it is one more level.
    assert classes(session, TWO_LEVELS) == {
        "scan": "sequential", "near": "random1", "far": "random3"}


def test_prepared_statements_keep_their_classes_with_a_generic_plan(session):
    session.rows("prepare p(int) as select from near where id = $1 and seen('x', other)")
    assert [classes(session, f"execute p({i})") for i in range(1, 9)] == [{"x": "random1"}] * 8


def test_cursors_keep_their_classes_and_stay_registered_until_closed(cluster, session):
    observer = cluster.connect()
    session.rows("""begin;
        declare a scroll cursor for select from scanned where seen('x', id);
        declare b cursor for select from near where id < 50 and seen('x', other)""")
    for _ in range(2):
        assert classes(session, "fetch 2 a") == {"x": "sequential"}
        assert classes(session, "fetch 2 b") == {"x": "random1"}
        assert observer.value("select pg_dss_process_class(%s)", session.pid) == "none"
    assert [row[0] for row in activity(observer)] == ["near", "near_id_idx", "scanned"]
    session.rows("close b; move absolute 0 a")
    assert activity(observer) == [("scanned", "sequential", None, "sequential")]
    session.rows("rollback")
    assert activity(observer) == []


@pytest.mark.parametrize("sql", [
    "select * from scanned order by other, id",
    "select id, count(*) other from scanned group by id",
    "select a.id, b.other from scanned a join scanned b using (id)",
    "select i id, i other from generate_series(1, 20000) i",
], ids=["sort", "hash aggregate", "hash join", "function scan"])
def test_spills_are_read_back_as_temp(session, sql):
    session.rows("set work_mem = '64kB'; set enable_mergejoin = off; set enable_sort = off")
    hints = session.value(f"select array_agg(pg_dss_process_class()) from ({sql} offset 0) s")
    assert hints[-1] == "temp"


def test_temporary_tables_are_temp(session):
    session.rows("create temp table scratch as select 1 id")
    assert classes(session, "select from scratch where seen('x', id)") == {"x": "temp"}


def test_changing_rows_reads_at_random_even_after_a_scan(session):
    for sql in ("{}", "with c as ({}) select"):
        assert classes(session, sql.format("""
            update changed set other = other where other = 3 and id + 0 < 200
            and seen('find', other) returning seen('change', id)""")) == {
            "find": "sequential", "change": "random1"}


@pytest.mark.parametrize("command", [
    "create index on bulk (seen('x', id))", "reindex table bulk", "vacuum full bulk",
    "analyze bulk", "copy bulk from program 'echo 1'", "alter table bulk add check (seen('x', id))",
])
def test_bulk_commands_are_sequential(session, command):
    session.rows("""drop table if exists bulk; create table bulk as select 1 id;
                    create index on bulk (seen('x', id))""")
    assert classes(session, command) == {"x": "sequential"}
    assert session.value("select pg_dss_process_class()") == "none"


def test_autovacuum_is_sequential(cluster, session):
    session.rows("""create table neglected (id int) with (autovacuum_analyze_threshold = 0);
        create function report(int) returns int immutable as $$ begin
            raise log 'process %: %', current_setting('application_name'),
                public.pg_dss_process_class(); return $1; end $$ language plpgsql;
        create index on neglected (report(id)); set application_name = 'test';
        insert into neglected values (1), (2); select pg_stat_force_next_flush()""")
    cluster.configure({**SETTINGS, "autovacuum": "on", "autovacuum_naptime": 1})
    session.rows("select pg_reload_conf()")
    try:
        wait_until(lambda: "process : " in cluster.log(), "autovacuum")
    finally:
        cluster.configure(SETTINGS)
        session.rows("select pg_reload_conf()")
    assert "process : sequential" in cluster.log()


def test_a_standby_replays_at_the_first_random_class(cluster):
    with Cluster(version=cluster.version) as standby:
        shutil.rmtree(standby.data)
        cluster.tool("pg_basebackup", "--write-recovery-conf", "--checkpoint=fast", "--no-sync",
                     "-D", standby.data)
        standby.start(SETTINGS)
        session = standby.connect()
        wait_until(lambda: session.rows("""select pg_dss_process_class(pid) from pg_stat_activity
                                           where backend_type = 'startup'""") == [("random1",)],
                   "the worker")


def test_a_concurrent_query_raises_a_tables_class(cluster, session):
    session.rows(NESTED_LOOPS)
    held, holder = hold(cluster)
    assert activity(session) == [("far", "random", 0, "random1"),
                                 ("far_id_idx", "random", 0, "random1")]
    assert classes(session, TWO_LEVELS)["far"] == "random1"
    assert session.rows("""select class, class_now from pg_dss_explain(%s)
                           where relation = 'far'::regclass""", TWO_LEVELS) == [
        ("random2", "random1")]
    holder.close()
    held.finish()
    assert classes(session, TWO_LEVELS)["far"] == "random2"


@pytest.mark.parametrize("ending", ["pg_cancel_backend", "pg_terminate_backend"])
def test_an_interrupted_statement_leaves_the_registry(cluster, session, ending):
    held, _ = hold(cluster)
    assert activity(session)
    session.rows(f"select {ending}(%s)", held.pid)
    assert isinstance(held.finish(), psycopg2.Error)
    wait_until(lambda: not activity(session), "the registry to empty")


@pytest.mark.parametrize("before", ["", "begin;", "begin; savepoint s;"])
def test_a_failed_statement_leaves_the_registry_and_drops_its_hint(cluster, session, before):
    with pytest.raises(psycopg2.errors.DivisionByZero):
        session.rows(before + "select 1 / (other - 2) from near where id = 1")
    observer = cluster.connect()
    assert activity(observer) == []
    assert observer.value("select pg_dss_process_class(%s)", session.pid) == "none"


def test_a_caught_error_restores_the_callers_class(session):
    session.rows("""create function fails(int) returns int stable as $$ begin
        return (select 1 / (other - other) from near where id = $1);
        exception when division_by_zero then return 0; end $$ language plpgsql""")
    assert classes(session, """select from scanned
        where case when id < 4 then seen('x', fails(id)) end""") == {"x": "sequential"}


def test_a_killed_back_end_leaves_nothing_behind(cluster):
    held, holder = hold(cluster)
    os.kill(held.pid, signal.SIGKILL)
    held.finish()
    wait_until(lambda: "reinitializing" in cluster.log(), "the server to start again")
    cluster.wait_until_ready()
    assert activity(cluster.connect()) == []


def test_more_relations_than_the_registry_holds_still_get_hints(cluster, session):
    many = " union all ".join(f"select id from near where id = {i} and seen('x', other)"
                              for i in range(1, 41))
    assert classes(session, many) == {"x": "random1"}
    hold(cluster, f"select pg_advisory_xact_lock(1) from ({many}) s")
    assert len(activity(session)) == 16


def test_a_join_in_memory_stops_changing_its_hint(session):
    session.rows(NESTED_LOOPS)
    join = """select array_agg(pg_dss_process_class()) from scanned s,
              lateral (select from near where id = s.id offset 0) n"""
    session.rows(join)
    hints = session.value(join)
    assert (hints[0], hints[-1]) == ("random1", "none")
    assert hints.count("random1") < 2000


def test_overrides_apply_at_once_and_pass_to_partitions(cluster, session):
    owner, sql = cluster.connect(), "select from parts where id + 0 = 1 and seen('x', other)"
    assert classes(session, sql) == {"x": "sequential"}
    owner.rows("security label for pg_dss on table parts is 'random3'")
    assert owner.rows("select relation::text, class from pg_dss_overrides") == [
        ("parts", "random3")]
    assert classes(session, sql) == {"x": "random3"}
    owner.rows("security label for pg_dss on table part1 is 'temp'")
    assert classes(session, sql) == {"x": "temp"}
    owner.rows("""security label for pg_dss on table part1 is null;
                  security label for pg_dss on table parts is null""")
    assert classes(session, sql) == {"x": "sequential"}


def test_the_off_switch(cluster, session):
    session.rows("set pg_dss.enabled = off;" + NESTED_LOOPS)
    assert set(classes(session, TWO_LEVELS).values()) == {"none"}
    session.rows("begin; declare c cursor for select from near; fetch c")
    assert activity(cluster.connect()) == []


def test_a_local_disk_gets_one_notice_and_a_reason(cluster, session):
    luns = wait_until(lambda: session.rows("""select folder, request_hints, ranges, ranges_detail
                                              from pg_dss_luns"""), "the worker")
    assert [lun[:3] for lun in luns] == [(str(cluster.data), False, False)]
    assert luns[0][3] in cluster.log()
    assert cluster.log().count("pg_dss: classes") == cluster.log().count("ready to accept")


@pytest.mark.parametrize("user, sql, message", [
    ("postgres", "security label for pg_dss on table near is 'fast'", "not a storage class"),
    ("postgres", "security label for pg_dss on table near is 'evict'", "not a storage class"),
    ("postgres", "security label for pg_dss on column near.id is 'temp'", "only a table"),
    ("postgres", "select pg_dss_explain('vacuum')", "takes SELECT"),
    ("postgres", "select pg_dss_explain('select; select')", "exactly one"),
    ("postgres", "select pg_dss_explain('selec')", "syntax error"),
    ("postgres", "alter system set pg_dss.luns = 'iscsi://host/iqn/1'", "/FOLDER="),
    ("reader", "select pg_dss_explain('select from near')", "permission denied"),
    ("reader", "security label for pg_dss on table near is 'temp'", "must be owner"),
    ("reader", "select from pg_dss_activity", "permission denied"),
    ("reader", "show pg_dss.luns", "must be superuser|permission denied"),
])
def test_misuse_is_refused(cluster, user, sql, message):
    with pytest.raises(psycopg2.Error, match=message):
        cluster.connect(user).rows(sql)


def test_explaining_a_change_does_not_make_it(session):
    assert explain(session, "delete from changed where id = 1") == [
        ("Modify Table", "changed", 1, "random1"), ("Index Scan", "changed", 0, "random1")]
    assert session.value("select count(*) from changed") == 20000
