"""Classes through multipath, LVM, encryption, partitions and RAID, counted at the target."""
import contextlib
import json
import os
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.environment import wait_until
from vm import link
from vm.hint_cases import MIB, READ
from vm.postgres_crash_cases import VERIFY
from vm.stacked_host import StackedDatabase, StackedHost

KERNEL = "6.12"
long = pytest.mark.skipif(not os.environ.get("DSS_LONG"), reason="runs with DSS_LONG=1")

WRITER = """
do $$ declare last int = 0; begin
    while not exists (select from stop) loop
        insert into ledger select i, repeat(md5(i::text), 20)
        from generate_series(last + 1, last + 20) i;
        last = last + 20;
        commit;
        perform pg_sleep(0.2);
    end loop;
    raise info 'committed %', last;
end $$"""
PROBE = """set enable_seqscan = off; set enable_bitmapscan = off;
           select sum(length(filler)) from probed{0} where id >= 0"""
SCAN = "select count(*) from scanned{0}"
PHASES, PAGE = 3, 8192


@pytest.fixture(scope="module")
def host(guest, tmp_path_factory):
    """Two LUNs in the volume group `vg`, set up before there is any volume, and by one path."""
    host = StackedHost(guest, tmp_path_factory.mktemp("stacked"), luns=2)
    guest.run(f"""paths=(/sys/block/$(basename $(realpath {host.maps[1]}))/slaves/*)
                  dss-hint setup {host.maps[0]}
                  dss-hint setup /dev/${{paths[0]##*/}}
                  vgcreate -qq -s 1M vg {' '.join(host.maps)}""")
    return host


def prepare(cluster):
    """Each phase reads tables of its own, which nothing has in memory."""
    session = cluster.connect()
    session.rows("""create extension amcheck; create table stop ();
                    create table ledger (id int primary key, note text)""")
    for phase in range(PHASES):
        session.rows(f"""create table probed{phase} as select i * 1031 % 350 id,
                             repeat('x', 1100) filler from generate_series(0, 349) i;
                         create table scanned{phase} as table probed{phase};
                         create index on probed{phase} (id)""")
    session.rows("vacuum (freeze, analyze)")


def check_classes(database, phase):
    seen, answer = database.arrivals(f"{SCAN.format(phase)}; {PROBE.format(phase)}")
    assert answer == ["350", str(350 * 1100)]
    assert seen["sequential", "read"] >= 50 * PAGE and seen["random1", "read"] >= 50 * PAGE, seen


def await_log_by_range(host, luns, writer):
    """Only WAL has a range here, so requests that a range classed are commits."""
    before = host.counters()
    wait_until(lambda: writer.done() or all(
        (host.counters() - before)[lun, "range"] >= 3 for lun in luns), "commits", timeout=120)
    assert not writer.done(), writer.result()


@contextlib.contextmanager
def committing(guest, database):
    """Commits all the while, and afterwards finds every row and no complaint."""
    database.rows("truncate stop, ledger")
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(guest.run, database.psql(WRITER))
        try:
            yield writer
        finally:
            database.rows("insert into stop default values")
    assert database.rows(VERIFY) == ["0", writer.result().stderr.split()[-1]]
    log = guest.run("cat /run/postgresql/log").stdout
    assert not any(word in log for word in ("WARNING", "ERROR", "FATAL", "PANIC")), log


@pytest.fixture(scope="module")
def database(guest, host):
    guest.run("lvcreate -qq -Zn -n db -L 64M --stripes 2 --stripesize 16k vg")
    with StackedDatabase(host, "/dev/vg/db", prepare) as started:
        started.start(**{"pg_dss.lease": "6s"})
        started.rows("select await_ranges(0)")
        yield started


@long
def test_postgres_on_lvm_keeps_its_classes_when_a_path_is_cut(guest, host, database):
    detail, = guest.run(database.psql("select * from pg_dss_luns")).stdout.splitlines()
    assert database.rows("select request_hints, ranges from pg_dss_luns") == ["t|t"], detail
    # The path to cut is the one that pg_dss sends its ranges on.
    used, = (address for address in link.HOSTS if f"//{address}:" in detail)
    before = host.counters()
    with committing(guest, database) as writer:
        await_log_by_range(host, (0, 1), writer)
        check_classes(database, 0)
        guest.link.cut(used)
        host.await_paths(failed=1)
        # Ranges from before the cut have lapsed by then.
        guest.run("sleep 6")
        await_log_by_range(host, (0, 1), writer)
        check_classes(database, 1)
        guest.link.restore(used)
        host.await_paths(failed=0)
        check_classes(database, 2)
    assert not (host.counters() - before)["sequential", "write"]
    assert database.rows("select failures from pg_dss_luns") == ["0"]


@long
def test_postgres_ranges_return_to_a_path_that_has_come_back(guest, host, database):
    with committing(guest, database) as writer:
        for address in link.HOSTS:
            guest.link.cut(address)
            host.await_paths(failed=1)
            status = host.status(database.mount, "postgres")
            assert [sorted(path["up"] for path in lun["paths"]) for lun in status["luns"]] == [
                [False, True]] * 2
            assert_proven(status)
            guest.run(f"dss-hint setup {database.mount}; sleep 6")
            await_log_by_range(host, (0, 1), writer)
            guest.link.restore(address)
            host.await_paths(failed=0)


@long
def test_postgres_ranges_follow_pvmove(guest, host, database):
    guest.load("dm_mirror")
    with committing(guest, database) as writer:
        for source, goal in (0, 1), (1, 0):
            guest.run(f"pvmove -qq -i 1 --alloc anywhere -n db {host.maps[source]} "
                      f"{host.maps[goal]}")
            wait_until(lambda: database.rows("select disk, ranges from pg_dss_luns") == [
                f"{host.maps[goal]}|t"], "pg_dss to see the move")
            await_log_by_range(host, (goal,), writer)


def assert_proven(status):
    for route in status["per_request"], status["ranges"]:
        assert route["works"] and route["reads_arrived"] == route["reads_sent"] > 0, route


@contextlib.contextmanager
def files_on(guest, device, make, remove):
    """Three files of 3 MiB, side by side in /mnt/files."""
    guest.run(f"""{make}
        mkfs.ext4 -qF -b 4096 -O ^has_journal -E nodiscard {device}
        mkdir -p /mnt/files; mount -o noatime,noinit_itable {device} /mnt/files
        head -c 3M /dev/zero | tee /mnt/files/{{a,b}} >/mnt/files/c; sync -f /mnt/files""")
    try:
        yield
    finally:
        guest.run(f"umount /mnt/files; udevadm settle; {remove}")


def check_ranges(host, user, luns, read_size="64k"):
    """Every byte of one file arrives in its class, and none of its neighbours'."""
    read = READ.replace("64k", read_size)
    seen = host.arrivals(f"""dss-hint file --class random4 /mnt/files/b
                             for name in a b c; do {read}/mnt/files/$name; done
                             dss-hint file --class none /mnt/files/b""", user=user)
    assert seen["random4", "read"] == 3 * MIB, seen
    assert not luns or {lun for lun in (0, 1) if seen[lun, ("random4", "read")]} == luns
    assert not host.arrivals(f"""dss-hint file --class random4 /mnt/files/b
                                 {read}/mnt/files/a; {read}/mnt/files/c
                                 dss-hint file --class none /mnt/files/b""", user=user
                             )["random4", "read"]
    assert_proven(host.status("/mnt/files", user))


def test_ranges_on_stripes_over_multipath_with_a_path_down(guest, host):
    make = "lvcreate -qq -Zn -n fast -L 16M --stripes 2 --stripesize 16k vg"
    with files_on(guest, "/dev/vg/fast", make, "lvremove -qqf vg/fast"):
        guest.link.cut(link.HOST)
        try:
            host.await_paths(failed=1)
            check_ranges(host, "nobody", {0, 1})
        finally:
            guest.link.restore(link.HOST)
            host.await_paths(failed=0)


@long
def test_ranges_through_a_partition_on_luks_on_stripes(guest, host):
    guest.load("dm_crypt", "xts")
    label = guest.shared / "label"  # an MBR with one partition
    label.write_bytes(struct.pack("<450xB3xII48xH", 0x83, 257, 8000, 0xAA55))
    make = f"""
        lvcreate -qq -Zn -n vault -L 48M --stripes 2 --stripesize 64k vg
        head -c 64 /dev/urandom >/run/key
        cryptsetup luksFormat -q --sector-size 4096 --pbkdf pbkdf2 --pbkdf-force-iterations 1000 \\
            --luks2-keyslots-size 256k --volume-key-file /run/key /dev/vg/vault /run/key
        cryptsetup open --disable-keyring -d /run/key /dev/vg/vault vault
        dd if={label} of=/dev/mapper/vault conv=fsync status=none
        kpartx -as -p -part /dev/mapper/vault"""
    remove = "dmsetup remove vault-part1 vault; lvremove -qqf vg/vault"
    with files_on(guest, "/dev/mapper/vault-part1", make, remove):
        for user in None, "nobody":
            check_ranges(host, user, {0, 1}, "4k" if user else "64k")
        key = guest.run("od -An -tx1 -N8 /run/key | tr -d ' '").stdout.strip()
        assert key in guest.run("dmsetup table --showkeys vault").stdout
        published = guest.run("cat /run/dss-hint/*", user="nobody").stdout
        assert " crypt " in published and key not in published


@long
def test_ranges_on_a_volume_that_spans_luns_with_a_snapshot_and_in_mid_move(guest, host):
    make = f"""lvcreate -qq -Zn -n wide -L 2M vg {host.maps[0]}
               for map in {' '.join(host.maps[::-1] * 3)}; do
                   lvextend -qq -L +2M vg/wide $map
               done"""
    guest.load("dm_mirror", "dm_snapshot")
    with files_on(guest, "/dev/vg/wide", make, "lvremove -qqf vg/wide"):
        check_ranges(host, "nobody", {0, 1})
        guest.run("lvcreate -qq -s -n copy -L 4M vg/wide")
        check_ranges(host, "nobody", {0, 1})
        # Nothing polls this move in time, so its mirror stays in place.
        guest.run(f"""lvremove -qqf vg/copy
                      pvmove -qqb --atomic -i +600 -n wide \\
                          {host.maps[1]} {host.maps[0]} &>/run/log""")
        assert " mirror " in guest.run("dmsetup table").stdout
        try:
            check_ranges(host, "nobody", None)
            report = guest.run("dss-hint file --class none --json /dev/vg/wide").stdout
            assert json.loads(report)["paths"][0]["bytes"] == (14 + 6) * MIB  # both places
        finally:
            guest.run("pvmove -qq --abort")


@long
def test_status_notices_a_table_that_is_out_of_date(guest, host):
    make = "lvcreate -qq -Zn -n old -L 16M vg"
    with files_on(guest, "/dev/vg/old", make, "lvremove -qqf vg/old"):
        copy = "/run/dss-hint/$(mountpoint -d /mnt/files)"
        guest.run(f"sed -i '2s/ [0-9]*$/ 700000/' {copy}")
        ranges = host.status("/mnt/files", "nobody")["ranges"]
        assert not ranges["works"] and ranges["reads_sent"] > ranges["reads_arrived"] == 0
        assert "for root only" in host.status("/mnt/files")["ranges"]["detail"]
        guest.run(f"rm {copy}")
        assert "for root only" in host.status("/mnt/files")["ranges"]["detail"]
        assert "dss-hint setup" in host.status("/mnt/files", "nobody")["ranges"]["detail"]
        guest.run("dss-hint setup /mnt/files")
        assert "for root only" not in host.status("/mnt/files")["ranges"]["detail"]
        assert_proven(host.status("/mnt/files", "nobody"))


@long
def test_thin_volumes_take_hints_and_refuse_ranges(guest, host):
    guest.load("dm_thin_pool")
    make = "lvcreate -qq -T vg/pool -L 32M -V 24M -n thin --poolmetadataspare n"
    with files_on(guest, "/dev/vg/thin", make, "lvremove -qqf vg/pool"):
        for user in None, "nobody":
            status = host.status("/mnt/files", user)
            assert status["per_request"]["works"] and status["per_request"]["reads_arrived"] == 16
            assert "is a thin volume" in status["ranges"]["detail"]
        assert "cannot be known" in guest.run("dss-hint file --class temp /mnt/files",
                                              status=1).stderr


@long
def test_status_says_what_raid_5_does_to_hints(guest, host):
    guest.load("raid456")
    make = """for n in 1 2 3; do lvcreate -qq -Zn -n leg$n -L 12M vg; done
              mdadm -q --create /dev/md0 --run -l 5 -n 3 -c 64 --assume-clean /dev/vg/leg?"""
    with files_on(guest, "/dev/md0", make, "mdadm -qS /dev/md0; lvremove -qqf /dev/vg/leg?"):
        status = host.status("/mnt/files", "nobody")
        assert not status["per_request"]["works"] and status["per_request"]["partly"]
        assert "RAID 5" in status["per_request"]["detail"] and status["per_request"]["reads_sent"]
        assert "md array" in status["ranges"]["detail"]
        seen = host.arrivals("dss-hint run --class random4 dd if=/dev/zero of=/mnt/files/a bs=1M "
                             "count=1 oflag=direct conv=notrunc")
        assert not seen["random4", "write"] and seen["update", "write"] >= MIB


@long
def test_setup_lasts_when_every_device_comes_anew(guest, host, database):
    """As at a boot: new sessions, disks and volumes, and nothing in /run."""
    database.stop()
    guest.run(f"""umount {database.mount}; vgchange -qq -an vg
                  multipathd shutdown; while multipathd show daemon; do sleep 0.2; done
                  dmsetup remove_all; iscsiadm -m node --logout; rm -r /run/dss-hint""")
    host.log_in()
    guest.run(f"vgchange -qq -ay vg; mount /dev/vg/db {database.mount}")
    status = host.status(database.mount, "postgres")
    assert_proven(status)
    assert all([path["per_request"] for path in lun["paths"]] == [True, True]
               for lun in status["luns"])
    undo = "".join(f"dss-hint setup --undo {name} >&2; " for name in host.maps)
    assert guest.run(f"{undo}cat /sys/block/sd*/device/cdl_enable; test ! -e /run/dss-hint"
                     ).stdout.split() == ["0"] * 4
