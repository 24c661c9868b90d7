"""A failed flush and a hung disk, as an initiator and an operator see them."""
from support.cached import BLOCK, MIB, noise
from support.environment import wait_until
from support.iscsi import SYNCHRONIZE, cdb16
from support.libdss import SEQUENTIAL, UPDATE

TARGET_FAILURE = 0x044400


def test_a_failed_flush_fails_every_sync_until_the_loss_is_accepted(rig):
    hdd = rig.model_disk("hdd", "64M")
    session = rig.serve(disk=hdd.path)
    session.write(2048, noise(BLOCK), SEQUENTIAL)
    session.good(cdb16(SYNCHRONIZE))
    session.write(8 * 2048, noise(MIB), SEQUENTIAL)
    hdd.fail("flush", times=1)
    assert [session.run(cdb16(SYNCHRONIZE)).sense for _ in range(3)] == [TARGET_FAILURE] * 3
    assert f"! {hdd.path} failed a flush" in rig.admin("stats").stdout
    assert "may have lost" in rig.admin("flush", status=1).stderr
    assert f"{MIB} bytes at byte {8 * MIB}" in rig.admin("check", status=1).stdout
    rig.admin("check", "--discard")
    session.good(cdb16(SYNCHRONIZE))
    assert rig.lun_stats()["doubtful_bytes"] == 0


def test_a_hung_disk_is_logged_and_flagged_while_another_lun_takes_writes(rig):
    hdd = rig.model_disk("hdd", "64M")
    session = rig.serve(disk=hdd.path)
    other = rig.connect(rig.add_disk("healthy")[1])
    session.write(8192, noise(4 * MIB), UPDATE)
    hdd.stall()
    for turn in range(10):
        other.write(turn * 8192, noise(4 * MIB, turn), UPDATE)
    wait_until(lambda: rig.lun_stats()["disk"]["hung"], "the hang to be noticed")
    assert f"! {hdd.path} is hung" in rig.admin("stats").stdout
    assert f"{hdd.path} is hung" in rig.target.log()
    metric = f'dss_device_hung{{cache="{rig.ssd}",device="{hdd.path}"}} 1'
    assert metric in rig.admin("stats", "--prometheus").stdout
    hdd.resume()
    rig.admin("flush")
    wait_until(lambda: not rig.lun_stats()["disk"]["hung"], "the disk to recover")
    assert session.read(8192, 8192) == noise(4 * MIB)
