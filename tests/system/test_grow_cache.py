"""`dssadm grow SSD`, on files and loop devices, with a real tgtd before and after."""
import contextlib
import json
import os
import tarfile

import pytest

from support.cached import BLOCK, MIB, noise
from support.environment import TOP, run
from support.loop import file_system, loop_on
from support.target import dssadm, make_disk, stats
from test_cache_fixture import DISKS, expected

TEMP, RANDOM, SEQUENTIAL = 1, 2, 7


def write(session, offset, data, group=TEMP):
    for at in range(0, len(data), MIB):
        session.write((offset + at) // 512, data[at:at + MIB], group=group)


def read(session, offset, length, group=SEQUENTIAL):
    return b"".join(session.read((offset + at) // 512, MIB // 512, group=group)
                    for at in range(0, length, MIB))


def contents_of(found):
    return (found["uuid"], found["settings"], found["cached_blocks"], found["dirty_blocks"],
            [(lun["path"], lun["settings"], lun["dirty_blocks"]) for lun in found["luns"]])


@pytest.mark.parametrize("members", [1, 2])
def test_enlarged_devices_keep_everything_and_hold_more(rig, tmp_path, members):
    with contextlib.ExitStack() as stack:
        images = [make_disk(tmp_path / f"ssd{i}", "24M") for i in range(members)]
        devices = [stack.enter_context(loop_on(image)) for image in images]
        stack.callback(rig.target.kill)
        rig.ssd = devices[0]
        dssadm("format", rig.ssd, "--policy=paper", *(f"--mirror={it}" for it in devices[1:]))
        rig.admin("set", "idle_clean=off", "write_buffer=50")
        disk, url = rig.add_disk("disk", "128M")
        rig.admin("set", "--backing", disk, "class=temp")
        session = rig.connect(url)
        write(session, 0, noise(8 * MIB))
        read(session, 8 * MIB, 4 * MIB, group=RANDOM)
        assert "stop tgt" in rig.admin("grow", status=1).stderr
        rig.hang_up()
        rig.target.kill()

        for image, device in zip(images, devices):
            assert f"{device} has no room to grow" in rig.admin("grow", status=1).stderr
            with open(image, "ab") as file:
                file.write(b"\xff" * 72 * MIB)
            run("losetup", "--set-capacity", device)
        before = rig.stats()
        assert before["dirty_blocks"] == 2048
        after = json.loads(dssadm("grow", devices[-1], "--json").stdout)
        assert contents_of(after) == contents_of(before)
        assert after["capacity_blocks"] * BLOCK > 85 * MIB
        assert all(image.stat().st_blocks * 512 < 32 * MIB for image in images), "not discarded"

        rig.target.start()
        session = rig.connect(url)
        write(session, 16 * MIB, noise(48 * MIB, 2))
        rig.hang_up()
        rig.target.kill()
        if members == 2:
            run("blkdiscard", "--force", devices[0])
        rig.target.start()
        session = rig.connect(url)
        assert read(session, 0, 8 * MIB) == noise(8 * MIB)
        assert read(session, 16 * MIB, 48 * MIB) == noise(48 * MIB, 2)
        assert rig.stats()["cached_blocks"] * BLOCK >= 56 * MIB
        assert "Nothing is lost" in rig.admin("check").stdout
        rig.hang_up()


def restore(rig, name):
    with tarfile.open(TOP / f"tests/fixtures/{name}.tar.xz") as archive:
        archive.extractall(rig.folder)
    rig.ssd = rig.folder / "ssd"


def assert_serves_the_fixture(rig):
    assert "Nothing is lost" in (report := rig.admin("check").stdout) and "mended" not in report
    for name, size in DISKS.items():
        rig.admin("attach", rig.folder / name, "--adopt")
        session = rig.connect(rig.target.add_lun(rig.folder / name, cache=rig.ssd))
        assert read(session, 0, size) == expected(name)
    found = rig.stats()
    assert (found["dirty_blocks"], found["settings"]["policy"]) == (12, "paper")
    assert found["capacity_blocks"] * BLOCK > 12 * MIB
    assert found["luns"][0]["permanent_ranges"] == 1


@pytest.mark.parametrize("name", ["cache-v1", "cache-v2", "cache-v2-mirror"])
def test_a_fixture_grows(rig, name):
    restore(rig, name)
    assert "Grew" in rig.admin("grow", "--size", "16M").stdout
    for member in rig.folder.glob("ssd*"):
        assert member.stat().st_blocks * 512 >= member.stat().st_size == 16 * MIB
    assert_serves_the_fixture(rig)


def test_the_fixture_of_an_interrupted_growth_opens(rig):
    """Version 1, whose growth to 16M was killed once the superblock had the new size. Its claim
    is blanked. Never make it again."""
    restore(rig, "cache-v2-growing")
    assert rig.stats()["dirty_blocks"] == 12
    assert_serves_the_fixture(rig)


@pytest.mark.parametrize("arguments, status, words", [
    ([], 1, "or give --size"),
    (["--size", "2M"], 1, "cannot shrink"),
    pytest.param(["--size", "15T"], 1, "RAM", marks=pytest.mark.skipif(
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") > 64 << 30,
        reason="this machine may have the RAM for the largest cache")),
    (["--size", "0"], 2, "cannot be empty"),
    (["tables", "--size", "1G"], 2, "is for the cache"),
    (["1G"], 2, "write --size 1G"),
])
def test_a_refusal_leaves_version_1_as_it_was(rig, arguments, status, words):
    restore(rig, "cache-v1")
    before = rig.ssd.read_bytes()
    assert words in rig.admin("grow", *arguments, status=status).stderr
    after = rig.ssd.read_bytes()
    claim = slice(256 << 10, 264 << 10)
    assert (after[:claim.start], after[claim.stop:]) == (before[:claim.start], before[claim.stop:])


def test_naming_a_disk_for_the_ssd_brings_no_advice_to_format_it(tmp_path):
    disk = make_disk(tmp_path / "disk", "16M")
    refusal = dssadm("grow", disk, status=1).stderr
    assert "name the SSD" in refusal and f"format {disk}" not in refusal


def test_a_file_system_without_room_leaves_the_file_as_it_was(tmp_path):
    with loop_on(make_disk(tmp_path / "image", "48M")) as device, file_system(device) as folder:
        ssd = folder / "ssd"
        dssadm("format", ssd, "--size", "8M")
        before = stats(ssd)["capacity_blocks"]
        assert "make room" in dssadm("grow", ssd, "--size", "100M", status=1).stderr
        assert (ssd.stat().st_size, stats(ssd)["capacity_blocks"]) == (8 * MIB, before)
