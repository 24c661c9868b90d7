"""A cache of each format version opens in every later release. Never make a fixture again.

`dssadm format` made version 1 with 256 blocks, and tgtd served two disks through it until it was
killed. Disk "tables" has clean, dirty and partly written blocks, a discarded one and a permanent
range. Disk "scratch" has temporary data. The journal has wrapped. Version 2 is that cache after it
adopted both disks, served them, and was stopped in good order. "2-drafts" is that one
after a further write, which tgtd was killed too soon to put in more than a draft of the journal.
"""
import tarfile

import pytest

from support.cached import BLOCK, KIB, MIB, noise
from support.environment import TOP
from support.target import stats

DISKS = {"tables": MIB, "scratch": 2 * MIB}


def expected(name):
    data = bytearray(DISKS[name])
    if name == "scratch":
        data[MIB:MIB + 16 * KIB] = noise(16 * KIB, "temp")
    else:
        data[:32 * KIB] = noise(32 * KIB, "clean")
        data[BLOCK + 512:BLOCK + 1536] = noise(1024, "part")
        data[64 * KIB:96 * KIB] = noise(32 * KIB, "dirty")
        data[72 * KIB:76 * KIB] = bytes(BLOCK)
    return data


def restore(rig, tmp_path, version):
    with tarfile.open(TOP / f"tests/fixtures/cache-v{version}.tar.xz") as archive:
        archive.extractall(tmp_path)
    rig.ssd = tmp_path / "ssd"
    for name in DISKS:
        assert (tmp_path / name).read_bytes() != expected(name)
        rig.admin("attach", tmp_path / name, "--adopt")
    return rig


@pytest.fixture(params=[1, 2])
def restored(request, rig, tmp_path):
    return restore(rig, tmp_path, request.param)


def test_it_serves_its_dirty_data_with_its_settings(restored, tmp_path):
    assert "Nothing is lost" in restored.admin("check").stdout
    for name, size in DISKS.items():
        session = restored.connect(restored.target.add_lun(tmp_path / name, cache=restored.ssd))
        assert session.read(0, size // 512, group=7) == expected(name)
    found = stats(restored.ssd)
    tables, scratch = found["luns"]
    assert (found["capacity_blocks"], found["settings"]["policy"]) == (256, "paper")
    assert [lun["dirty_blocks"] for lun in (tables, scratch)] == [8, 4]
    assert (tables["permanent_ranges"], scratch["settings"]["class"]) == (1, "temp")
    assert found["classes"]["temp"]["cached_blocks"] == 4


def test_a_write_that_is_only_in_a_draft_is_there(rig, tmp_path):
    restore(rig, tmp_path, "2-drafts")
    rig.admin("flush")
    found = (tmp_path / "scratch").read_bytes()
    assert found == noise(BLOCK, "draft") + expected("scratch")[BLOCK:]


def test_a_flush_makes_its_disks_whole(restored, tmp_path):
    restored.admin("flush")
    for name in DISKS:
        assert (tmp_path / name).read_bytes() == expected(name)
