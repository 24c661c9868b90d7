"""Damaged blocks, a failing SSD and a failing disk, as an initiator and an operator see them."""
import errno
import json
import mmap

import pytest

from support.cached import BLOCK, MIB, contents, noise
from support.environment import wait_until
from support.iscsi import READ, VERIFY, WRITE, cdb16
from support.libdss import RANDOM1, SEQUENTIAL, UPDATE
from support.target import dssadm, format_cache, stats

READ_ERROR, WRITE_ERROR, NO_SPACE, FUA = 0x031100, 0x030C00, 0x072707, 0x08


def damage(ssd, block):
    with open(ssd, "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        place = memory.find(block)
        assert place >= 0
        memory[place + 100] ^= 0xFF
        memory.flush()


def test_a_damaged_clean_block_is_read_from_the_disk(rig):
    session = rig.serve()
    session.write(0, noise(2 * BLOCK), UPDATE)
    rig.admin("flush")
    damage(rig.ssd, noise(2 * BLOCK)[BLOCK:])
    assert session.read(0, 16) == noise(2 * BLOCK)
    assert rig.stats()["damaged_clean_blocks"] == 1
    assert "Nothing is lost" in rig.admin("check").stdout


@pytest.mark.parametrize("online", [True, False])
def test_damaged_dirty_blocks_are_listed_and_unreadable_until_rewritten(rig, online):
    data = noise(8 * BLOCK)
    rig.serve().write(0, data, UPDATE)
    rig.target.restart(orderly=True)
    for block in (2, 3, 6):
        damage(rig.ssd, data[block * BLOCK:][:BLOCK])
    if not online:
        rig.target.stop()
    lost = json.loads(rig.admin("check", "--json", status=1).stdout)["lost"]
    assert lost == [{"disk": str(rig.disk), "offset": 2 * BLOCK, "length": 2 * BLOCK},
                    {"disk": str(rig.disk), "offset": 6 * BLOCK, "length": BLOCK}]
    assert "damaged" in rig.admin("flush", status=1).stderr
    assert "lost sectors" in rig.admin("stats").stdout
    if not online:
        rig.target.start()

    session = rig.connect()
    reply = session.run(cdb16(READ, 0, 64), read=len(data))
    assert (reply.sense, reply.information, reply.data) == (READ_ERROR, 16, b"")
    assert session.run(cdb16(VERIFY, 32, 32)).information == 48
    assert session.read(32, 16) == data[4 * BLOCK:6 * BLOCK]
    session.write(16, data[2 * BLOCK:][:15 * 512], UPDATE)
    assert session.read(0, 31) == data[:31 * 512]
    assert f"Lost: {rig.disk}, 512 bytes at byte {31 * 512}" in rig.admin("check", status=1).stdout
    assert rig.admin("check", "--discard").stdout.count("Given up") == 2
    assert session.read(48, 8) == bytes(BLOCK)
    rig.admin("flush")


def break_ssd(rig, ssd):
    ssd.fail()
    rig.session.run(cdb16(WRITE, 8192, 8, FUA, UPDATE), noise(BLOCK))
    wait_until(lambda: rig.stats()["failed"], "the failure to be noticed")


def test_a_clean_lun_outlives_its_ssd_whose_copy_is_never_trusted_again(rig):
    ssd = rig.model_disk("ssd", "32M")
    session = rig.serve(ssd=ssd.path, mode="writethrough")
    session.write(0, noise(MIB), RANDOM1)
    assert rig.stats()["cached_blocks"] == 256
    break_ssd(rig, ssd)
    assert session.read(0, 2048) == noise(MIB)
    session.write(800, noise(BLOCK, 2), RANDOM1)
    assert rig.lun_stats()["state"] == "uncached"
    assert 'dss_cache_failed{cache="%s"} 1' % ssd.path in rig.admin("stats", "--prometheus").stdout
    rig.target.kill()
    ssd.heal()
    rig.target.start()
    assert rig.connect().read(800, 8) == noise(BLOCK, 2)


def test_a_dirty_lun_serves_nothing_stale_until_the_operator_says_so(rig, tmp_path):
    ssd = rig.model_disk("ssd", "32M")
    session = rig.serve(ssd=ssd.path)
    clean = rig.connect(rig.add_disk("clean")[1])
    session.write(0, noise(MIB, "old"), SEQUENTIAL)
    session.write(0, noise(BLOCK, "new"), UPDATE)
    break_ssd(rig, ssd)
    assert session.run(cdb16(READ, 0, 8), read=BLOCK).sense == READ_ERROR
    assert session.run(cdb16(WRITE, 64, 8), noise(BLOCK)).status != 0
    clean.write(0, noise(BLOCK), UPDATE)
    assert "frozen" in rig.admin("stats").stdout
    new = format_cache(tmp_path / "new", blocks=4096)
    for command in [("flush",), ("detach", rig.disk), ("replace", new)]:
        assert str(rig.disk) in rig.admin(*command, status=1).stderr

    rig.admin("replace", new, "--discard")
    assert session.read(0, 2048) == noise(MIB, "old") and clean.read(0, 8) == noise(BLOCK)
    session.write(0, noise(BLOCK), UPDATE)
    assert [lun["state"] for lun in stats(new)["luns"]] == ["cached", "cached"]


@pytest.mark.parametrize("code, sense", [(errno.EIO, WRITE_ERROR), (errno.ENOSPC, NO_SPACE)])
def test_a_failing_disk_keeps_its_dirty_data_and_spares_the_other_luns(rig, code, sense):
    hdd = rig.model_disk("hdd", "64M")
    session = rig.serve(disk=hdd.path)
    healthy, url = rig.add_disk("healthy")
    other = rig.connect(url)
    session.write(0, noise(MIB), UPDATE)
    hdd.fail("write", code)
    assert session.run(cdb16(WRITE, 8192, 8, group=SEQUENTIAL), noise(BLOCK)).sense == sense
    for turn in range(12):
        other.write(turn * 8192, noise(4 * MIB, turn), UPDATE)
    assert "stay in the cache" in rig.admin("flush", status=1).stderr
    assert contents(healthy, 44 * MIB, 4 * MIB) == noise(4 * MIB, 11)
    assert rig.lun_stats()["disk_error"] and session.read(0, 2048) == noise(MIB)
    rig.admin("detach", hdd.path, status=1)
    hdd.heal()
    rig.admin("flush")
    assert contents(hdd.image, 0, MIB) == noise(MIB) and not rig.lun_stats()["disk_error"]


def test_a_disk_that_is_gone_is_forgotten_only_on_the_operators_word(rig):
    rig.serve().write(0, noise(BLOCK), UPDATE)
    rig.target.stop()
    rig.disk.unlink()
    assert "No such file" in dssadm("detach", rig.ssd, rig.disk, status=1).stderr
    assert rig.stats()["dirty_blocks"] == 1
    rig.admin("detach", rig.disk, "--discard")
    assert rig.stats()["luns"] == []
