"""LUNs coming and going: what tgtadm waits for, and what a missing SSD or a refusal costs."""
import concurrent.futures
import os
import re
import shutil
import time
from pathlib import Path

import pytest

from support.cached import BLOCK, MIB, contents, noise
from support.environment import run, wait_until
from support.iscsi import READ, WRITE, cdb16
from support.libdss import RANDOM1, SEQUENTIAL, UPDATE
from support.target import dssadm, format_cache, make_disk, stats

NEEDS_OPERATOR = 0x020403
TEST_UNIT_READY = bytes(6)
OLD, NEW = noise(BLOCK, "old"), noise(BLOCK, "new")


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DSS_STATE_DIR", str(tmp_path / "state"))


@pytest.fixture
def background():
    with concurrent.futures.ThreadPoolExecutor() as pool:
        yield pool.submit


def end_tgtd(rig, orderly=True):
    rig.hang_up()
    (rig.target.stop if orderly else rig.target.kill)()


def start_empty(rig):
    rig.target.history = []
    rig.target.start()


def tgt_admin(rig, configuration):
    path = rig.folder / "targets.conf"
    path.write_text(configuration)
    return run("tgt-admin", "-e", "-c", path, env=rig.target.environment).stdout


def boot(rig):
    """Configures the rig's LUN and then an unrelated target, which must come up."""
    plain = make_disk(rig.folder / "plain", "8M")
    start_empty(rig)
    said = tgt_admin(rig, f"""
        <target {rig.target.iqn}>
            <backing-store {rig.disk}>
                lun 1
                bs-type dss
                bsopts cache={rig.ssd}
            </backing-store>
        </target>
        <target {rig.target.iqn}.other>
            backing-store {plain}
        </target>""")
    assert shown(rig, plain)["Online"] == "Yes"
    return said


def shown(rig, disk):
    """What `tgtadm show` says of the disk's LUN, or None."""
    listing = rig.target.tgtadm("--op", "show", "--mode", "target").stdout
    for lun in listing.split("LUN: ")[1:]:
        if f"path: {disk}\n" in lun:
            return dict(re.findall(r"(\w[\w ]*): (.*)", lun))
    return None


def new_lun(rig, disk, *arguments, lun=2):
    return rig.target.tgtadm("--op", "new", "--mode", "logicalunit", "--tid", 1, "--lun", lun,
                             "--backing-store", disk, *arguments, status=None)


def new_cached_lun(rig, disk, ssd, lun=2):
    return new_lun(rig, disk, "--bstype", "dss", "--bsopts", f"cache={ssd}", lun=lun)


def is_open(rig, path):
    return any(os.path.realpath(link) == str(path)
               for link in Path(f"/proc/{rig.target.process.pid}/fd").iterdir())


def assert_refused(rig, cause):
    session = rig.connect()
    assert session.run(TEST_UNIT_READY).sense == NEEDS_OPERATOR
    assert session.run(cdb16(READ, 0, 8), read=BLOCK).sense == NEEDS_OPERATOR
    assert "is refused" in rig.target.tgtadm("--op", "update", "--mode", "logicalunit", "--tid", 1,
                                             "--lun", 1, "--params", "online=1").stdout
    assert shown(rig, rig.disk)["Online"] == "No"
    assert rig.target.log().count(cause) == 1
    summary = rig.admin("stats").stdout
    assert re.search("^! .*/1 is refused: ", summary, re.MULTILINE) and cause in summary
    assert re.search(f'^dss_lun_refused{{.*disk="{rig.disk}".*}} 1$',
                     rig.admin("stats", "--prometheus").stdout, re.MULTILINE)


def assert_recovers(rig, data):
    wait_until(lambda: shown(rig, rig.disk)["Online"] == "Yes", "the LUN to be tried again")
    assert rig.connect().read(0, 8) == data and rig.stats()["refused_luns"] == []


@pytest.mark.parametrize("orderly", [True, False])
def test_a_lun_restarted_from_a_dump_has_its_cache_and_options_again(rig, orderly):
    rig.serve(options="detect=off").write(0, NEW, UPDATE)
    dump = run("tgt-admin", "--dump", env=rig.target.environment).stdout
    assert "dss" not in dump.replace(rig.target.iqn, "").replace(str(rig.disk), "")
    end_tgtd(rig, orderly)
    start_empty(rig)
    assert "needs its cache" in tgt_admin(rig, dump)
    assert rig.connect().read(0, 8) == NEW != contents(rig.disk, 0, BLOCK)
    assert rig.lun_stats()["settings"]["detect"] == "off"


@pytest.mark.parametrize("backend", ["rdwr", "aio"])
def test_no_stock_back_end_serves_a_dirty_disk_under_any_name(rig, tmp_path, backend):
    rig.serve().write(0, NEW, UPDATE)
    (tmp_path / "link").symlink_to(rig.disk)
    assert new_lun(rig, tmp_path / "link", "--bstype", backend).returncode
    rig.hang_up()
    rig.target.remove_lun(1)
    assert new_lun(rig, rig.disk, "--bstype", backend, "--device-type", "cd").returncode
    rig.target.add_lun(make_disk(tmp_path / "plain", "8M"), backend=backend)
    assert rig.target.tgtadm("--op", "update", "--mode", "logicalunit", "--tid", 1, "--lun", 2,
                             "--params", f"online=0,path={rig.disk}", status=None).returncode
    url = rig.target.add_lun(tmp_path / "link", backend=backend)
    assert rig.connect(url).read(0, 8) == NEW


def test_an_open_cache_guards_its_disks_without_the_hosts_records(rig, tmp_path):
    rig.serve().write(0, NEW, UPDATE)
    rig.add_disk("second")
    rig.target.remove_lun(1)
    shutil.rmtree(tmp_path / "state")
    assert rig.connect(rig.target.add_lun(rig.disk)).read(0, 8) == NEW


@pytest.mark.parametrize("leave", ["detach", "flush"])
def test_a_whole_disk_may_leave_for_a_stock_back_end_and_come_back(rig, leave):
    rig.serve().write(0, OLD, UPDATE)
    rig.admin(leave, rig.disk)
    rig.hang_up()
    rig.target.remove_lun(1)
    session = rig.connect(rig.target.add_lun(rig.disk, lun=1))
    assert shown(rig, rig.disk)["Backing store type"] == "rdwr" and session.read(0, 8) == OLD
    session.write(0, NEW)
    rig.hang_up()
    rig.target.remove_lun(1)
    assert rig.connect(rig.target.add_lun(rig.disk, cache=rig.ssd, lun=1)).read(0, 8) == NEW


@pytest.mark.parametrize("fate, orderly", [("missing", True), ("missing", False), ("dead", True)])
def test_a_clean_lun_starts_without_its_ssd_whose_copies_are_then_not_trusted(rig, fate, orderly):
    model = rig.model_disk("ssd", "32M") if fate == "dead" else None
    session = rig.serve(ssd=model and model.path, mode="writethrough")
    session.write(8 * 999, OLD, RANDOM1)
    assert rig.stats()["cached_blocks"] == 1
    end_tgtd(rig, orderly)
    model.fail() if model else rig.ssd.rename(rig.folder / "away")
    assert "served without its cache" in boot(rig)
    session = rig.connect()
    assert session.read(8 * 999, 8) == OLD
    session.write(8 * 999, NEW, UPDATE)
    assert contents(rig.disk, 999 * BLOCK, BLOCK) == NEW
    assert rig.stats()["failed"] and rig.lun_stats()["state"] == "uncached"
    assert "! The SSD cannot be opened" in rig.admin("stats").stdout
    rig.admin("flush", status=1)
    end_tgtd(rig, orderly=False)
    model.heal() if model else (rig.folder / "away").rename(rig.ssd)
    assert boot(rig) == ""
    assert rig.connect().read(8 * 999, 8) == NEW and rig.lun_stats()["state"] == "cached"


def test_a_missing_ssd_is_replaced_while_its_lun_serves(rig, tmp_path):
    rig.serve(mode="writethrough").write(0, OLD)
    end_tgtd(rig)
    rig.ssd.unlink()
    rig.target.start()
    session = rig.connect()
    rig.admin("replace", format_cache(tmp_path / "new", blocks=256))
    assert session.read(0, 8) == OLD and stats(tmp_path / "new")["luns"][0]["state"] == "cached"


def test_a_clean_lun_is_created_again_after_its_ssd_has_failed(rig):
    ssd = rig.model_disk("ssd", "32M")
    session = rig.serve(ssd=ssd.path, mode="writethrough")
    rig.add_disk("second")
    ssd.fail()
    session.write(0, NEW, RANDOM1)
    wait_until(lambda: rig.lun_stats()["state"] == "uncached", "the LUN to go on alone")
    rig.target.remove_lun(1)
    assert rig.connect(rig.target.add_lun(rig.disk, cache=rig.ssd, lun=1)).read(0, 8) == NEW


def test_a_dirty_lun_waits_offline_for_its_missing_ssd_and_stops_no_other(rig):
    rig.serve().write(0, NEW, UPDATE)
    end_tgtd(rig)
    away = rig.ssd.rename(rig.folder / "away")
    assert "stays offline" in boot(rig)
    assert_refused(rig, "No such file")
    assert new_cached_lun(rig, rig.disk, rig.ssd).returncode
    new = format_cache(rig.folder / "new", blocks=256)
    assert "does not move" in rig.admin("replace", new).stderr
    away.rename(rig.ssd)
    assert_recovers(rig, NEW)


def test_a_refused_disk_stops_no_other_and_is_served_on_the_operators_word(rig):
    rig.serve().write(0, NEW, UPDATE)
    end_tgtd(rig)
    with open(rig.disk, "r+b") as disk:
        disk.write(noise(MIB))
    assert "stays offline" in boot(rig)
    assert_refused(rig, "adopt")
    rig.admin("attach", rig.disk, "--adopt")
    assert_recovers(rig, NEW)


def test_a_slow_cache_loads_while_tgtd_serves_and_its_lun_waits(rig, tmp_path, background):
    session = rig.serve()
    slow = rig.model_disk("ssd", "32M")
    format_cache(slow.path)
    slow.stall()
    disk = make_disk(tmp_path / "late", "8M")
    creation = background(new_cached_lun, rig, disk, slow.path)
    wait_until(lambda: shown(rig, disk), "tgtd to take the request")
    late = rig.connect(rig.target.url(2))
    write = late.submit(cdb16(WRITE, 0, 8), NEW)
    session.clear_attentions()
    assert session.read(0, 8) == bytes(BLOCK) and not creation.done()
    slow.resume()
    assert creation.result().returncode == 0
    assert late.wait(write).status == 0 and late.read(0, 8) == NEW


def test_tgtadm_waits_for_a_late_refusal_while_other_luns_are_served(rig, tmp_path, background):
    session = rig.serve()
    blank = rig.model_disk("ssd", "32M")
    blank.stall()
    disk = make_disk(tmp_path / "late", "8M")
    creation = background(new_cached_lun, rig, disk, blank.path)
    wait_until(lambda: shown(rig, disk), "tgtd to take the request")
    session.clear_attentions()
    assert session.read(0, 8) == bytes(BLOCK) and not creation.done()
    blank.resume()
    assert creation.result().returncode and "dssadm format" in rig.target.log()
    assert not shown(rig, disk) and not is_open(rig, blank.path)


def test_each_of_many_callers_gets_its_own_answer(rig, tmp_path, background):
    rig.serve()
    ssd = rig.model_disk("ssd", "32M")
    format_cache(ssd.path)
    ssd.stall()
    disks = [make_disk(tmp_path / f"disk{n}", "8M") for n in range(2)]
    creations = [background(new_cached_lun, rig, disk, ssd.path, lun)
                 for lun, disk in enumerate([*disks, ssd.path], 2)]
    wait_until(lambda: all(shown(rig, disk) for disk in disks), "tgtd to take the requests")
    ssd.resume()
    assert [creation.result().returncode != 0 for creation in creations] == [False, False, True]


@pytest.mark.parametrize("seconds", [0, 17] if os.environ.get("DSS_LONG") else [0])
def test_deleting_a_lun_returns_once_its_disk_and_cache_are_closed(rig, background, seconds):
    """Other requests give up after 15 seconds."""
    hdd = rig.model_disk("hdd", "64M")
    rig.serve(disk=hdd.path).write(0, noise(MIB), SEQUENTIAL)
    hdd.stall()
    deletion = background(rig.target.remove_lun, 1)
    wait_until(lambda: not shown(rig, hdd.path), "tgtd to take the request")
    time.sleep(seconds)
    assert hdd.stats()["waiting"] and not deletion.done()
    hdd.resume()
    deletion.result()
    assert not is_open(rig, hdd.path) and not is_open(rig, rig.ssd)


@pytest.mark.skipif(not os.environ.get("DSS_LONG"), reason="waits 30 s; set DSS_LONG=1")
def test_any_number_of_hung_ssds_leave_time_to_start(rig, tmp_path):
    ssds = [rig.model_disk("ssd", "32M") for _ in range(8)]
    rig.target.tgtadm("--op", "update", "--mode", "sys", "--name", "State", "--value", "offline")
    started = time.monotonic()
    for lun, ssd in enumerate(ssds, 1):
        format_cache(ssd.path)
        ssd.stall()
        result = new_cached_lun(rig, make_disk(tmp_path / f"disk{lun}", "8M"), ssd.path, lun)
        assert result.returncode == 0 and "still starting" in result.stdout
    assert time.monotonic() - started < 60


def test_turning_to_write_through_says_what_is_still_dirty(rig):
    hdd = rig.model_disk("hdd", "64M")
    rig.serve(disk=hdd.path).write(0, noise(MIB), UPDATE)
    hdd.stall()
    assert "of dirty data is still on the SSD" in rig.admin("set", "mode=writethrough").stderr
    hdd.resume()
    rig.admin("flush")
    assert dssadm("set", rig.ssd, "mode=writethrough").stderr == ""
