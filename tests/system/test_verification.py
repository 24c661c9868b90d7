"""Disks that change while no LUN has them: what proves they did not, and what shows they did."""
import contextlib
import fcntl
import os
import random
import struct
import time
from pathlib import Path

import pytest

from support.cached import BLOCK, MIB, Rig, noise
from support.environment import run, wait_until
from support.iscsi import COMPARE_AND_WRITE, PREFETCH, SYNCHRONIZE, cdb16
from support.libdss import RANDOM1, SEQUENTIAL, UPDATE
from support.loop import file_system, loop_on
from support.target import Target, make_disk

EXT4_SHUTDOWN, WITHOUT_LOG_FLUSH = 0x8004587D, 2
CACHED_AT, CACHED_BLOCKS = 2 * MIB, 256  # clear of every witness of a 64 MiB disk


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


@pytest.fixture
def devices(rig):
    """Holds loop devices and mounts, which must outlast the tgtd."""
    with contextlib.ExitStack() as stack:
        yield stack
        rig.hang_up()
        rig.target.kill()


def new_disk(kind, rig, devices):
    if kind == "unproven":
        return rig.model_disk("ssd", "64M").path
    image = make_disk(rig.folder / "image", "64M")
    if kind == "file":
        return image
    return devices.enter_context(loop_on(image, offset=MIB if kind == "part" else 0))


def cache_clean_blocks(rig, disk, **settings):
    overwrite(disk, CACHED_AT, noise(CACHED_BLOCKS * BLOCK))
    rig.serve(disk=disk, **settings).read(CACHED_AT // 512, CACHED_BLOCKS * 8, RANDOM1)


def unserve(rig):
    rig.hang_up()
    rig.target.remove_lun(1)


def serve_again(rig):
    return rig.connect(rig.target.add_lun(rig.disk, cache=rig.ssd, lun=1))


def blocks_read_from_disk(rig, session):
    """Reads the cached blocks, and returns how many the disk was asked for since the start."""
    assert session.read(CACHED_AT // 512, CACHED_BLOCKS * 8, RANDOM1) == \
        noise(CACHED_BLOCKS * BLOCK)
    assert rig.stats()["classes"]["random1"]["read_misses"] == 0
    return rig.lun_stats()["disk"]["read"]["bytes"] // BLOCK


def ssd_generation(rig):
    """Counts the superblock's saves."""
    with open(rig.ssd, "rb") as ssd:
        return struct.unpack_from("<Q", os.pread(ssd.fileno(), 48, 0), 40)[0]


@pytest.mark.parametrize("kind", ["file", "loop", "part"])
@pytest.mark.parametrize("orderly", [True, False])
def test_a_restart_is_warm_at_once(rig, devices, kind, orderly):
    cache_clean_blocks(rig, new_disk(kind, rig, devices))
    before = ssd_generation(rig)
    rig.session.write(0, noise(BLOCK), SEQUENTIAL)
    if not orderly:
        wait_until(lambda: ssd_generation(rig) >= before + 2, "a new stamp")
    rig.hang_up()
    rig.target.restart(orderly)
    assert blocks_read_from_disk(rig, rig.connect()) == 0


@pytest.mark.parametrize("verify", ["on", "off"])
def test_without_proof_blocks_are_kept_and_verified_unless_that_is_off(rig, devices, verify):
    cache_clean_blocks(rig, new_disk("file", rig, devices), verify=verify)
    unserve(rig)
    os.chmod(rig.disk, 0o640)
    assert (blocks_read_from_disk(rig, serve_again(rig)) >= CACHED_BLOCKS) == (verify == "on")
    lun = rig.lun_stats()
    assert (lun["cached_blocks"], lun["unverified_blocks"], lun["stale_blocks"]) == \
        (CACHED_BLOCKS, 0, 0)


@pytest.mark.parametrize("kind, verify", [("file", "off"), ("loop", "on"), ("part", "on"),
                                          ("unproven", "on")])
def test_a_small_change_is_never_hidden_by_the_cache(rig, devices, kind, verify):
    cache_clean_blocks(rig, new_disk(kind, rig, devices), verify=verify)
    unserve(rig)
    changed = random.Random(1).sample(range(CACHED_BLOCKS), 5)
    offsets = [CACHED_AT + block * BLOCK for block in changed]
    for offset in offsets:
        overwrite(rig.disk, offset, b"N" * BLOCK)
    session = serve_again(rig)
    read, partial, compared, prefetched, untouched = (offset // 512 for offset in offsets)
    assert session.read(read, 8) == b"N" * BLOCK
    session.write(partial, b"W" * 512, UPDATE)
    assert session.read(partial, 8) == b"W" * 512 + b"N" * (BLOCK - 512)
    session.good(cdb16(COMPARE_AND_WRITE, compared, 1), b"N" * 512 + b"C" * 512)
    session.good(cdb16(PREFETCH, prefetched, 8))
    assert session.read(prefetched, 8) == b"N" * BLOCK
    wait_until(lambda: not rig.lun_stats()["unverified_blocks"], "the background pass")
    assert rig.lun_stats()["stale_blocks"] == len(changed)
    assert rig.lun_stats()["cached_blocks"] >= CACHED_BLOCKS - len(changed)
    assert session.read(untouched, 8) == b"N" * BLOCK
    assert "was written without its cache" in rig.target.log()
    assert "dss_lun_stale_bytes_total" in rig.admin("stats", "--prometheus").stdout


def test_a_write_that_hides_its_time_is_noticed(rig, devices):
    cache_clean_blocks(rig, new_disk("file", rig, devices))
    unserve(rig)
    before = os.stat(rig.disk)
    overwrite(rig.disk, CACHED_AT + 101 * BLOCK, b"N" * BLOCK)
    os.utime(rig.disk, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert serve_again(rig).read(CACHED_AT // 512 + 101 * 8, 8) == b"N" * BLOCK


def test_a_write_beside_a_quiet_lun_is_noticed_at_the_next_start(rig, devices):
    cache_clean_blocks(rig, new_disk("file", rig, devices))
    overwrite(rig.disk, CACHED_AT + 101 * BLOCK, b"N" * BLOCK)
    unserve(rig)
    assert serve_again(rig).read(CACHED_AT // 512 + 101 * 8, 8) == b"N" * BLOCK


def test_what_a_served_disk_lost_by_shrinking_is_not_served_from_the_cache(rig, devices):
    cache_clean_blocks(rig, new_disk("file", rig, devices))
    os.truncate(rig.disk, CACHED_AT + BLOCK)
    wait_until(lambda: "has shrunk" in rig.target.log(), "the cache to notice")
    os.truncate(rig.disk, 64 * MIB)
    assert rig.session.read(CACHED_AT // 512, 16) == \
        noise(CACHED_BLOCKS * BLOCK)[:BLOCK] + bytes(BLOCK)


def kill_with_dirty_data(rig, disk, busy):
    session = rig.serve(disk=disk)
    session.write(0, noise(16 * BLOCK), UPDATE)
    session.good(cdb16(SYNCHRONIZE))
    if busy:
        session.write(MIB // 512, noise(BLOCK), SEQUENTIAL)
    rig.hang_up()
    rig.target.kill()


def start_without_luns(rig):
    rig.target.history = [command for command in rig.target.history
                          if "logicalunit" not in command]
    rig.target.start()


@pytest.mark.parametrize("kind, busy", [("unproven", False), ("loop", True)])
def test_a_reformat_under_dirty_data_is_refused_after_a_kill(rig, devices, kind, busy):
    kill_with_dirty_data(rig, new_disk(kind, rig, devices), busy)
    start_without_luns(rig)
    run("/sbin/mkfs.ext4", "-qF", "-E", "nodiscard", rig.disk)
    assert "written without its cache" in rig.refusal(rig.disk, f"cache={rig.ssd}", lun=1)


@pytest.mark.parametrize("kind", ["file", "part"])
def test_any_write_under_dirty_data_is_refused_if_the_disk_was_quiet(rig, devices, kind):
    kill_with_dirty_data(rig, new_disk(kind, rig, devices), busy=False)
    start_without_luns(rig)
    overwrite(rig.disk, CACHED_AT, b"N" * BLOCK)
    assert "written without its cache" in rig.refusal(rig.disk, f"cache={rig.ssd}", lun=1)


def test_the_caches_own_writes_do_not_look_foreign_after_a_kill(rig, devices):
    kill_with_dirty_data(rig, new_disk("file", rig, devices), busy=True)
    rig.target.start()
    assert rig.connect().read(0, 16 * 8) == noise(16 * BLOCK)


@pytest.mark.parametrize("orderly", [True, False])
def test_a_power_cut_that_sets_a_files_time_back_refuses_nothing(rig, devices, orderly):
    device = devices.enter_context(loop_on(make_disk(rig.folder / "image", "64M")))
    folder = devices.enter_context(file_system(device, options="commit=600"))
    disk = folder / folder.name  # a file of an earlier name would pass for that one, moved
    run("dd", "if=/dev/zero", f"of={disk}", "bs=1M", "count=8", "conv=fsync")
    time.sleep(0.02)
    session = rig.serve(disk=disk)
    before = ssd_generation(rig)
    session.write(0, noise(BLOCK), UPDATE)
    session.write(4096, noise(MIB), SEQUENTIAL)
    session.good(cdb16(SYNCHRONIZE))
    rig.hang_up()
    if orderly:
        rig.target.stop()
    else:
        wait_until(lambda: ssd_generation(rig) >= before + 2, "a new stamp")
        rig.target.kill()
    descriptor = os.open(folder, os.O_RDONLY)
    fcntl.ioctl(descriptor, EXT4_SHUTDOWN, struct.pack("I", WITHOUT_LOG_FLUSH))
    os.close(descriptor)
    wait_until(lambda: not run("umount", folder, status=None).returncode, "the disk to be closed")
    run("mount", device, folder)
    rig.target.start()
    assert rig.connect().read(0, 8) == noise(BLOCK)
    rig.hang_up()
    rig.target.stop()


def describe_device(folder, number, written=0, **files):
    """The folder that sysfs has for a block device."""
    files |= {"dev": number, "diskseq": "1", "queue/iostats": "1",
              "stat": f"0 0 0 0 0 0 {written} 0 0 0 0 0 0 0 0 0 0"}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")


@pytest.mark.parametrize("member, written, proven", [
    ({"device/vendor": "ATA     "}, 0, True),
    ({"device/transport": "pcie"}, 0, True),
    ({"device/vendor": "ATA     "}, 8, False),
    ({"device/vendor": "SEAGATE "}, 0, False),
    ({"device/transport": "tcp"}, 0, False),
])
def test_a_logical_volume_is_proven_by_the_disks_beneath(tmp_path, member, written, proven):
    """This tgtd sees a sysfs in which its loop device is a logical volume on one disk."""
    with loop_on(make_disk(tmp_path / "image", "64M")) as device:
        number = Path("/sys/block", Path(device).name, "dev").read_text().strip()
        volume = tmp_path / "sysfs" / number
        describe_device(volume, number, **{"dm/uuid": "LVM-volume"})
        describe_device(volume / "slaves/disk", "8:0", **member)
        prefix = ("unshare", "--mount", "sh", "-c", 'mount --bind "$0" /sys/dev/block && exec "$@"',
                  str(volume.parent))
        with contextlib.closing(Rig(tmp_path, Target(prefix=prefix))) as rig:
            cache_clean_blocks(rig, device)
            rig.hang_up()
            rig.target.stop()
            describe_device(volume / "slaves/disk", "8:0", written, **member)
            rig.target.start()
            assert (blocks_read_from_disk(rig, rig.connect()) == 0) == proven
