"""Disks that cannot discard, turn read-only or shrink; full file systems; no io_uring."""
import contextlib
import errno
import os
import random
import struct
import sys

import pytest

from support.cached import BLOCK, MIB, Rig, contents, noise
from support.environment import BIN, require_root, run, wait_until
from support.iscsi import READ, SYNCHRONIZE, WRITE, WRITE_SAME, cdb16
from support.libdss import SEQUENTIAL, UPDATE
from support.loop import loop_on
from support.target import Target, dssadm, format_cache, make_disk
from system.test_scsi import PROTECTED, UNMAP_BIT, WRITES, mapped_extents, unmap

NO_SPACE, READ_ERROR, WRITE_ERROR, TARGET_FAILURE = 0x072707, 0x031100, 0x030C00, 0x044400


@pytest.fixture
def stack():
    """Ask for it before `rig`, so that tgtd lets go of the devices first."""
    with contextlib.ExitStack() as made:
        yield made


def mount(stack, folder, kind, options="defaults"):
    require_root()
    folder.mkdir()
    run("mount", "-t", kind, "-o", options, "none", folder)
    stack.callback(run, "umount", "--lazy", folder)
    return folder


def provisioning(session):
    """LBPME and LBPRZ from READ CAPACITY(16), then LBPRZ and the type from page B2h."""
    capacity = session.good(cdb16(0x9E, 0, 32, flags=0x10), read=32)
    page = session.good(bytes([0x12, 1, 0xB2, 0, 64, 0]), read=64)
    return capacity[14] >> 7, capacity[14] >> 6 & 1, page[5] >> 2 & 7, page[6] & 7


def is_write_protected(session):
    short = session.good(bytes([0x1A, 0, 0x08, 0, 255, 0]), read=255)[2] >> 7
    assert session.good(struct.pack(">BxB4xHx", 0x5A, 0x08, 255), read=255)[3] >> 7 == short
    return short


@pytest.mark.parametrize("kind", ["block device", "file", "model"])
def test_unmap_leaves_alone_a_disk_that_cannot_discard(stack, rig, tmp_path, kind):
    if kind == "model":
        disk = rig.model_disk("hdd", "16M", discards=False).path
    else:
        disk = make_disk(mount(stack, tmp_path / "ram", "ramfs") / "disk", "16M")
    if kind == "block device":
        disk = stack.enter_context(loop_on(disk))
    session, old, new = rig.serve(disk=disk), noise(MIB), noise(MIB, seed=2)
    session.write(0, old, SEQUENTIAL)
    session.write(0, new, UPDATE)
    session.read(4096, 64)
    before = rig.lun_stats()["disk"]

    assert unmap(session, (3, 32765)).status == 0
    session.good(cdb16(SYNCHRONIZE))
    after = rig.lun_stats()
    assert after["cached_blocks"] == 1
    assert [after["disk"][name]["bytes"] for name in ("write", "zero")] == [
        before[name]["bytes"] for name in ("write", "zero")]
    assert provisioning(session) == (1, 0, 0, 0)
    assert mapped_extents(session, 32768)[0][1] >= 2048

    expected = new[:BLOCK] + old[BLOCK:]
    assert session.read(0, 2048) == expected
    rig.target.restart()
    session = rig.connect()
    assert session.read(0, 2048) == expected
    session.good(cdb16(WRITE_SAME, 1, 2046, UNMAP_BIT), bytes(512))
    assert session.read(0, 2048) == new[:512] + bytes(2046 * 512) + old[-512:]


@pytest.mark.parametrize("kind", ["block device", "file", "model"])
def test_unmap_gives_zeros_and_space_back_where_the_disk_can_discard(stack, rig, tmp_path, kind):
    if kind == "model":
        model = rig.model_disk("hdd", "16M")
        image, disk = model.image, model.path
    else:
        image = disk = make_disk(tmp_path / "image", "16M")
    if kind == "block device":
        disk = stack.enter_context(loop_on(image))
    session = rig.serve(disk=disk)
    # What a FUSE file can do is known only from the first UNMAP on.
    assert provisioning(session) == ((1, 0, 0, 0) if kind == "model" else (1, 1, 1, 2))
    session.write(0, noise(MIB), SEQUENTIAL)
    session.good(cdb16(SYNCHRONIZE))
    assert unmap(session, (3, 32765)).status == 0
    assert session.read(0, 2048) == noise(MIB)[:1536] + bytes(MIB - 1536)
    assert provisioning(session) == (1, 1, 1, 2)
    assert image.stat().st_blocks * 512 < MIB // 4


def test_what_is_read_after_an_unmap_does_not_change_as_the_cleaner_ends(rig):
    disk = rig.model_disk("hdd", "16M", discards=False)
    session = rig.serve(disk=disk.path)
    unmap(session, (0, 8))
    session.write(4096, noise(BLOCK), UPDATE)
    disk.stall()
    rig.admin("set", "write_buffer=0")
    wait_until(lambda: disk.stats()["waiting"], "the cleaner")
    tags = [session.submit(struct.pack(">B6xHx", 0x42, 24),
                           struct.pack(">HH4xQI4x", 22, 16, 4096, 8)),
            session.submit(cdb16(READ, 4096, 8), read=BLOCK)]
    session.good(bytes(6))
    disk.resume()
    first = [session.wait(tag) for tag in tags][1].data
    rig.admin("flush")
    assert first == session.read(4096, 8) == contents(disk.image, 2 * MIB, BLOCK)


def test_write_same_with_the_unmap_bit_still_writes_its_pattern(rig):
    session = rig.serve()
    session.good(cdb16(WRITE_SAME, 3, 3000, UNMAP_BIT), noise(512))
    assert session.read(2, 3002) == bytes(512) + noise(512) * 3000 + bytes(512)
    for pattern in noise(512), bytes(512):
        session.good(struct.pack(">BBI4x", 0x41, UNMAP_BIT, 524280), pattern)
        assert session.read(524279, 9) == bytes(512) + pattern * 8


@pytest.mark.parametrize("when", ["at the start", "later"])
def test_a_read_only_disk_takes_no_write_until_it_is_writable_again(stack, rig, tmp_path, when):
    disk = stack.enter_context(loop_on(make_disk(tmp_path / "image", "16M")))
    stack.callback(run, "blockdev", "--setrw", disk)
    if when == "at the start":
        run("blockdev", "--setro", disk)
    session = rig.serve(disk=disk)
    if when == "later":
        session.write(8, noise(BLOCK), UPDATE)
        run("blockdev", "--setro", disk)
    assert {session.run(*command).sense for command in WRITES} == {PROTECTED}
    assert unmap(session, (0, 16)).sense == PROTECTED
    assert is_write_protected(session) and "is read-only" in rig.target.log()
    assert f"! {disk} is read-only" in rig.admin("stats", status=None).stdout
    assert session.read(0, 16) == bytes(BLOCK) + (noise(BLOCK) if when == "later" else bytes(BLOCK))

    run("blockdev", "--setrw", disk)
    wait_until(lambda: not rig.lun_stats()["read_only"], "the flag to go")
    assert not is_write_protected(session)
    session.write(0, noise(BLOCK), UPDATE)
    rig.admin("flush")
    assert contents(tmp_path / "image", 0, BLOCK) == noise(BLOCK)


def test_a_disk_that_refuses_the_cleaner_as_read_only_takes_no_more_writes(rig):
    disk = rig.model_disk("hdd", "16M")
    session = rig.serve(disk=disk.path)
    session.write(0, noise(BLOCK), UPDATE)
    disk.fail("write", errno.EROFS)
    rig.admin("flush", status=1)
    assert session.run(cdb16(WRITE, 8, 8, group=UPDATE), noise(BLOCK)).sense == PROTECTED
    disk.heal()
    wait_until(lambda: rig.admin("flush", status=None).returncode == 0, "the flush")
    session.write(8, noise(BLOCK), UPDATE)


@pytest.mark.parametrize("kind", ["block device", "file"])
def test_a_disk_that_shrank_takes_no_write_beyond_its_end(stack, rig, tmp_path, kind):
    image = make_disk(tmp_path / "image", "16M")
    disk = image if kind == "file" else stack.enter_context(loop_on(image))

    def resize(size):
        make_disk(image, size)
        if disk != image:
            run("losetup", "--set-capacity", disk)

    session = rig.serve(disk=disk)
    resize("8M")
    assert session.run(cdb16(WRITE, 16380, 8, group=UPDATE), noise(BLOCK)).sense == NO_SPACE
    session.write(16376, noise(BLOCK), UPDATE)
    assert "has shrunk" in rig.target.log() and rig.lun_stats()["missing_bytes"] == 8 * MIB
    resize("16M")
    session.write(16380, noise(BLOCK), UPDATE)


def test_disk_errors_have_the_documented_sense_codes(rig):
    disk = rig.model_disk("hdd", "16M")
    session = rig.serve(disk=disk.path)
    write = (cdb16(WRITE, 4096, 8, group=SEQUENTIAL), noise(BLOCK))
    disk.fail("read", offset=8 * MIB + BLOCK, length=BLOCK)
    reply = session.run(cdb16(READ, 16384, 16), read=2 * BLOCK)
    # Linux would take the sectors before the bad one for read, but for the residual.
    assert (reply.sense, reply.residual) == (READ_ERROR, 2 * BLOCK)
    for code, sense in (errno.EIO, WRITE_ERROR), (errno.ENOSPC, NO_SPACE):
        disk.fail("write", code, times=1)
        assert session.run(*write).sense == sense
    session.good(*write)
    disk.fail("flush")
    assert session.run(cdb16(SYNCHRONIZE)).sense == TARGET_FAILURE


def fill(folder):
    run("dd", "if=/dev/zero", f"of={folder}/filler", "bs=64k", "count=1024", status=1)
    return folder / "filler"


def scatter(session, seed):
    """Writes 300 blocks, and returns a check that they are there."""
    written = {8 * block: noise(BLOCK, f"{seed} {block}")
               for block in random.Random(1).sample(range(4096), 300)}
    for lba, data in written.items():
        session.write(lba, data, UPDATE)
    return lambda reader: all(reader.read(lba, 8) == data for lba, data in written.items())


def test_format_refuses_a_file_that_does_not_fit_and_leaves_nothing(stack, tmp_path):
    folder = mount(stack, tmp_path / "small", "tmpfs", "size=16M")
    assert "cannot reserve" in dssadm("format", folder / "new", "--size=32M", status=1).stderr
    assert not os.listdir(folder)
    sparse = make_disk(folder / "sparse", "32M")
    assert "--size" in dssadm("format", sparse, status=1).stderr
    assert sparse.stat().st_blocks == 0

    before = format_cache(folder / "old", size="8M").read_bytes()
    dssadm("format", folder / "old", "--size=32M", status=1)
    assert (folder / "old").read_bytes() == before


@pytest.mark.parametrize("origin", ["new file", "sparse file", "sparse copy"])
def test_a_file_system_that_fills_does_not_touch_the_cache(stack, rig, tmp_path, origin):
    folder = mount(stack, tmp_path / "small", "tmpfs", "size=16M")
    rig.ssd = folder / "ssd"
    if origin == "sparse copy":
        run("cp", "--sparse=always", format_cache(tmp_path / "original", size="12M"), rig.ssd)
    elif origin == "sparse file":
        format_cache(make_disk(rig.ssd, "12M"))
    else:
        format_cache(rig.ssd, size="12M")
    assert (rig.ssd.stat().st_blocks * 512 < 12 * MIB) == (origin == "sparse copy")
    session = rig.connect(rig.add_disk("disk")[1])
    fill(folder)
    assert scatter(session, 1)(session)
    assert rig.stats()["cached_blocks"] == 300 and not rig.stats()["failed"]


def test_a_sparse_cache_without_room_serves_and_caches_again_once_there_is(stack, rig, tmp_path):
    folder = mount(stack, tmp_path / "small", "tmpfs", "size=24M")
    is_there = scatter(rig.serve(ssd=folder / "ssd", disk_size="32M"), 1)
    rig.target.stop()
    run("fallocate", "--dig-holes", rig.ssd)
    run("fallocate", "--length=16M", folder / "filler")
    rig.target.start()
    session = rig.connect()
    assert "cannot reserve" in rig.target.log() and is_there(session)
    assert "! Nothing more is cached" in rig.admin("stats", status=None).stdout

    (folder / "filler").rename(folder / "first")
    filler = fill(folder)
    is_there = scatter(session, 2)
    assert is_there(session) and not rig.stats()["failed"] and not rig.stats()["cached_blocks"]
    filler.unlink()
    (folder / "first").unlink()
    wait_until(lambda: "has its space" in rig.target.log(), "the reservation")
    assert scatter(session, 3)(session) and rig.stats()["dirty_blocks"] == 300


# Runs a command under a seccomp filter that fails io_uring_setup(), as Docker's profile does.
WITHOUT_URING = """
import ctypes, os, struct, sys
LOAD, JUMP_IF_EQUAL, RETURN, IO_URING_SETUP, FAIL, ALLOW = 0x20, 0x15, 6, 425, 0x50000, 0x7FFF0000
NO_NEW_PRIVILEGES, SECCOMP, FILTER = 38, 22, 2
rules = ctypes.create_string_buffer(struct.pack(
    "HBBI" * 4, LOAD, 0, 0, 0, JUMP_IF_EQUAL, 1, 0, IO_URING_SETUP, RETURN, 0, 0, ALLOW,
    RETURN, 0, 0, FAIL | int(sys.argv[1])))
prctl = ctypes.CDLL(None).prctl
assert prctl(NO_NEW_PRIVILEGES, 1, 0, 0, 0) == 0
assert prctl(SECCOMP, FILTER, struct.pack("HP", 4, ctypes.addressof(rules)), 0, 0) == 0
os.execvp(sys.argv[2], sys.argv[2:])
"""


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOSYS])
def test_everything_works_where_io_uring_is_denied(tmp_path, code):
    denied = [sys.executable, "-c", WITHOUT_URING, str(code)]
    with contextlib.closing(Rig(tmp_path, Target(prefix=denied))) as rig:
        hung = rig.model_disk("hdd", "16M")
        session = rig.serve(disk_size="16M")
        other = rig.connect(rig.target.add_lun(hung.path, cache=rig.ssd))
        session.clear_attentions()
        assert "using threads" in rig.target.log()

        other.read(0, 8)
        hung.stall()
        waiting = [other.submit(cdb16(READ, 64 * i, 8), read=BLOCK) for i in range(1, 33)]
        is_there = scatter(session, 1)
        hung.resume()
        assert not any(other.wait(tag).status for tag in waiting)
        rig.target.restart()
        assert is_there(rig.connect())
        rig.target.stop()

        for command in "check", "flush":
            run(*denied, BIN / "dssadm", command, rig.ssd)
        assert rig.stats()["dirty_blocks"] == 0
        rig.target.start()
        assert is_there(rig.connect())
        run(*denied, BIN / "dssadm", "format", tmp_path / "new", "--size=4M")
