"""Freed slots are discarded on real devices. A loop device turns that into holes in its file."""
import contextlib
import struct

import pytest

from support.cached import BLOCK, MIB, noise
from support.environment import run, wait_until
from support.loop import loop_on
from support.target import dssadm, make_disk, stats

TEMP = 1


def allocated(path):
    run("sync", path)
    return path.stat().st_blocks * 512


def fill(rig):
    """Returns a session of a LUN with 32 MiB in the cache."""
    rig.admin("set", "policy=paper", "idle_clean=off")
    disk, url = rig.add_disk("disk")
    session = rig.connect(url)
    for at in range(32):
        session.write(at * MIB // 512, noise(MIB, at), group=TEMP)
    return disk, session


def unmap_all_but_the_last_mib(session):
    parameters = struct.pack(">HH4xQI4x", 22, 16, 0, 31 * MIB // 512)
    session.good(struct.pack(">B6xHx", 0x42, len(parameters)), parameters)


def assert_intact(rig, session):
    assert session.read(31 * MIB // 512, MIB // 512) == noise(MIB, 31)
    assert "Nothing is lost" in rig.admin("check").stdout


@pytest.mark.parametrize("members", [1, 2])
def test_unmapped_blocks_are_discarded_on_block_devices(rig, tmp_path, members):
    with contextlib.ExitStack() as stack:
        images = [make_disk(tmp_path / f"ssd{i}", "80M") for i in range(members)]
        devices = [stack.enter_context(loop_on(image)) for image in images]
        stack.callback(rig.target.kill)
        stack.callback(rig.hang_up)
        rig.ssd = devices[0]
        dssadm("format", rig.ssd, *(f"--mirror={it}" for it in devices[1:]))
        _, session = fill(rig)
        assert all(allocated(image) > 32 * MIB for image in images)
        unmap_all_but_the_last_mib(session)
        wait_until(lambda: all(allocated(image) < 8 * MIB for image in images), "the discards")
        assert rig.stats()["discarded_blocks"] * BLOCK > 24 * MIB
        assert "dss_cache_discarded_bytes_total" in rig.admin("stats", "--prometheus").stdout
        assert_intact(rig, session)


def test_a_file_loses_freed_data_and_keeps_its_space(rig, tmp_path):
    rig.ssd = tmp_path / "ssd"
    dssadm("format", rig.ssd, "--size=80M")
    _, session = fill(rig)
    freed = noise(MIB, 15)[:BLOCK]
    unmap_all_but_the_last_mib(session)
    assert freed in rig.ssd.read_bytes() and rig.stats()["discarded_blocks"] == 0
    rig.admin("set", "discard=on")
    wait_until(lambda: rig.stats()["discarded_blocks"] * BLOCK > 70 * MIB, "the discards")
    assert_intact(rig, session)
    rig.hang_up()
    rig.target.stop()
    assert freed not in rig.ssd.read_bytes() and allocated(rig.ssd) >= 80 * MIB


@pytest.mark.parametrize("options, setting", [([], "auto"), (["--no-discard"], "off")])
def test_format_discards_only_the_space_that_it_takes(tmp_path, options, setting):
    image = tmp_path / "image"
    image.write_bytes(b"\xff" * 24 * MIB)
    with loop_on(image) as device:
        dssadm("format", device, "--size=16M", *options)
        assert stats(device)["settings"]["discard"] == setting
    after = image.read_bytes()
    assert set(after[4 * MIB:12 * MIB]) == {0 if setting == "auto" else 0xff}
    assert set(after[16 * MIB:]) == {0xff}
