"""WAL keeps its range through what befalls a running server.

Only places matter here, so the cluster lies on a file as large as the LUN, and reads of the LUN
show which class those places have.
"""
import os
import re
import time

import pytest

from support.environment import run, wait_until
from support.libdss import Lun
from support.loop import file_system, loop_on
from support.postgres import Cluster
from support.target import Target, format_cache, make_disk, stats

BLOCK, SIZE = 4096, "1G"
MOST_LEASED = 65536


class Host:
    def __init__(self, target, cache, url, cluster):
        self.target, self.cache, self.url, self.cluster = target, cache, url, cluster
        self.session = cluster.connect()
        self.wal = cluster.data / "pg_wal"

    def current_segment(self):
        return self.wal / self.session.value("select pg_walfile_name(pg_current_wal_lsn())")

    def updates(self, place, reads=1, between=lambda: None):
        """How many of the reads arrive as `update`."""
        def count():
            return stats(self.cache)["luns"][0]["classes"].get("update", {}).get("read_requests", 0)

        before = count()
        with Lun(self.url) as lun:
            for _ in range(reads):
                between()
                lun.read(BLOCK, place)
        return count() - before


def place_of(path):
    listing = run("filefrag", "-se", f"-b{BLOCK}", path).stdout
    return BLOCK * int(re.search(r"^ *0: +0\.\. *\d+: +(\d+)\.\.", listing, re.M)[1])


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("ranges")
    with Target() as target, loop_on(make_disk(scratch / "image", SIZE)) as device, \
            file_system(device) as root, Cluster(data=root / "data") as cluster:
        cache = format_cache(scratch / "ssd", size="16M", policy="paper")
        url = target.add_lun(make_disk(scratch / "hdd", SIZE), cache=cache)
        # No renewal comes in time to put anything right.
        cluster.start({"pg_dss.luns": f"{root}={url}", "pg_dss.lease": "1h"})
        started = Host(target, cache, url, cluster)
        started.session.rows("create extension pg_dss")
        place = place_of(started.current_segment())
        wait_until(lambda: started.updates(place), "WAL's range")
        yield started


def test_a_segment_keeps_its_range_while_it_is_renamed(host):
    names = [host.wal / f"xlogtemp.{number}" for number in range(2)]
    names[0].write_bytes(bytes(1 << 20))
    os.chown(names[0], host.wal.stat().st_uid, -1)
    place = place_of(names[0])
    wait_until(lambda: host.updates(place), "the new segment's range")

    def rename():
        until = time.monotonic() + 0.001
        while time.monotonic() < until:
            names[0].rename(names[1])
            names.reverse()

    try:
        assert host.updates(place, 500, rename) == 500
    finally:
        names[0].unlink()
    wait_until(lambda: not host.updates(place), "the deleted segment's range to go")


def test_ranges_return_to_a_target_that_has_restarted(host):
    place = place_of(host.current_segment())
    host.target.restart()
    wait_until(lambda: host.updates(place), "WAL's range")


@pytest.mark.parametrize("setting", ["pg_dss.ranges", "pg_dss.enabled"])
def test_the_view_names_a_setting_that_switches_ranges_off(host, setting):
    def view():
        return host.session.rows("select ranges, ranges_detail from pg_dss_luns")[0]

    host.session.rows(f"alter system set {setting} = off")
    host.session.rows("select pg_reload_conf()")
    wait_until(lambda: view() == (False, f"{setting} is off"), "the setting to show")
    host.session.rows(f"alter system reset {setting}")
    host.session.rows("select pg_reload_conf()")
    wait_until(lambda: view()[0], "ranges to work again")


@pytest.mark.skipif(not os.environ.get("DSS_LONG"), reason="needs DSS_LONG=1")
def test_wal_keeps_its_range_when_tables_have_too_many(host):
    host.session.rows("create table combed as select 1 id")
    first = host.cluster.data / host.session.value("select pg_relation_filepath('combed')")
    # PostgreSQL looks at a second segment only once the first is full.
    second, holes = first.with_suffix(".1"), range(MOST_LEASED + 100)
    with open(second, "wb") as file:
        os.posix_fallocate(file.fileno(), 0, 2 * len(holes) * BLOCK)
    run("xfs_io", second, input="".join(f"fpunch {2 * n * BLOCK} {BLOCK}\n" for n in holes),
        timeout=300)
    scan = host.cluster.connect()
    scan.rows("begin; declare open cursor for table combed; fetch 1 open")
    try:
        wait_until(lambda: host.session.value("select pg_dss_luns::text ~ 'no room' "
                                              "from pg_dss_luns"), "the target to refuse")
        assert host.updates(place_of(host.current_segment()))
    finally:
        scan.close()
