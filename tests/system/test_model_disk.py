"""The modelled drives give their data sheets' figures, and fail when told to."""
import errno
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.dss_bench import bench
from support.environment import wait_until
from support.model import HDD_MEAN_BYTES_PER_SECOND, ModelDisk
from support.target import Target, format_cache, make_disk, stats

MIB = 1 << 20


def mean_seconds(drive, kind, offsets, length):
    drive.reset()
    with open(drive.path, "r+b", buffering=0) as file:
        for offset in offsets:
            file.seek(offset)
            file.read(length) if kind == "read" else file.write(bytes(length))
    stats = drive.stats()
    assert stats[f"{kind}_bytes"] == length * len(offsets)
    return stats["busy_seconds"] / len(offsets)


def scattered(size):
    return [block * 4096 for block in random.Random(1).sample(range(size // 4096), 1000)]


def test_the_disk(tmp_path):
    with ModelDisk("hdd", make_disk(tmp_path / "large", "16G")) as hdd:
        for kind, seek in (("read", 3.4e-3), ("write", 3.9e-3)):
            assert mean_seconds(hdd, kind, scattered(16 << 30), 4096) == pytest.approx(
                seek + 2e-3, rel=0.03)
    with ModelDisk("hdd", make_disk(tmp_path / "small", "32M")) as hdd:
        seconds = mean_seconds(hdd, "read", range(0, 32 * MIB, MIB), MIB)
        assert MIB / seconds == pytest.approx(HDD_MEAN_BYTES_PER_SECOND, rel=0.02)
        assert hdd.stats()["seeks"] == 0


def test_the_ssd(tmp_path):
    with ModelDisk("ssd", make_disk(tmp_path / "image", "1G")) as ssd:
        for kind, rate, requests in (("read", 270e6, 39500), ("write", 205e6, 23000)):
            seconds = mean_seconds(ssd, kind, range(0, 8 * MIB, MIB), MIB)
            assert MIB / seconds == pytest.approx(rate, rel=0.01)
            seconds = mean_seconds(ssd, kind, scattered(1 << 30), 4096)
            assert 1 / seconds == pytest.approx(requests, rel=0.01)


def test_a_scale_makes_requests_wait(tmp_path):
    with ModelDisk("hdd", make_disk(tmp_path / "image", "1G"), scale=2) as hdd:
        started = time.monotonic()
        seconds = mean_seconds(hdd, "read", scattered(1 << 30)[:20], 4096)
        assert time.monotonic() - started >= 2 * 20 * seconds


def test_faults(tmp_path):
    with ModelDisk("ssd", make_disk(tmp_path / "image", "1M")) as ssd, \
            open(ssd.path, "r+b", buffering=0) as file, ThreadPoolExecutor() as pool:
        ssd.fail("write", errno.ENOSPC, offset=4096, length=512, skip=1, times=1)
        os.pwrite(file.fileno(), b"a", 0)
        os.pwrite(file.fileno(), b"b", 4096)
        with pytest.raises(OSError, match="No space"):
            os.pwrite(file.fileno(), b"c", 4096)
        assert ssd.image.read_bytes()[4096:4097] == b"b"
        os.pwrite(file.fileno(), b"d", 4096)

        ssd.fail("flush")
        with pytest.raises(OSError, match="Input/output"):
            os.fsync(file.fileno())
        ssd.heal()
        os.fsync(file.fileno())

        ssd.stall()
        reading = pool.submit(os.pread, file.fileno(), 1, 4096)
        wait_until(lambda: ssd.stats()["waiting"], "the read to arrive")
        assert not reading.done()
        ssd.resume()
        assert reading.result() == b"d" and ssd.stats()["failed"] == 2


def test_it_keeps_data_under_a_target(tmp_path):
    with ModelDisk("hdd", make_disk(tmp_path / "image", "8M"), scale=0.02) as hdd, \
            Target(plugin=False) as target:
        url = target.add_lun(hdd.path)
        bench(url, "randrw,block=512-64K,unmaps=10,flush=50,depth=16,count=500", blank=True)
        assert all(hdd.stats()[f"{kind}_requests"] for kind in ("read", "write", "flush", "trim"))
        hdd.fail("read")
        assert "MEDIUM ERROR" in bench(url, "read,count=1", status=1)["messages"]


def test_a_cache_does_not_take_instant_answers_for_cheap_seeks(tmp_path):
    cache = format_cache(tmp_path / "cache", blocks=1024)
    with ModelDisk("hdd", make_disk(tmp_path / "image", "1G")) as hdd, Target() as target:
        bench(target.add_lun(hdd.path, cache=cache), "randread,depth=1,count=40")
        assert stats(cache)["luns"][0]["seek_ns"] == 5_000_000
