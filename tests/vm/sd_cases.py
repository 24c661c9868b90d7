"""What Linux's disk driver makes of our sense codes and of a disk that cannot discard."""
import errno

import pytest

from support.cached import MIB, contents
from support.model import ModelDisk
from support.target import format_cache, make_disk

WRITE = "dd if=/dev/urandom bs=4k count=1 seek=1024 oflag=direct of="
READ = "dd of=/dev/null bs=4k count=1 skip=2048 iflag=direct if="


@pytest.fixture
def hard_disk(guest, tmp_path):
    """The model, and its name in the guest. Nothing is cached, so every request reaches it."""
    with ModelDisk("hdd", make_disk(tmp_path / "hdd", "32M"), discards=False) as model:
        cache = format_cache(tmp_path / "ssd", size="8M", policy="paper")
        url = guest.target.add_lun(model.path, cache=cache, options="class=sequential")
        disk = guest.attach(url)
        yield model, disk
        model.heal()
        guest.detach(disk)
        guest.target.remove_lun(int(url.split("/")[-1]))


def test_linux_repeats_only_what_is_safe_to_repeat(guest, hard_disk):
    model, disk = hard_disk

    def attempts(command, complaint):
        counter = f"/sys/block/{disk.split('/')[-1]}/device/ioerr_cnt"
        result = guest.run(f"cat {counter}; ! {command}{disk}; cat {counter}")
        assert complaint in result.stderr
        model.heal()
        before, after = (int(word, 16) for word in result.stdout.split())
        return after - before

    model.fail("read", offset=8 * MIB, length=4096)
    assert attempts(READ, "No data available") == 1
    model.fail("write")
    assert attempts(WRITE, "Input/output error") == 6
    model.fail("write", errno.ENOSPC)
    assert attempts(WRITE, "No space left") == 1
    model.fail("write", times=1)
    guest.run(WRITE + disk)
    model.fail("flush", times=1)
    assert attempts("sync ", "error") == 1


def test_linux_discards_for_nothing_and_still_gets_zeros_when_it_asks(guest, hard_disk):
    model, disk = hard_disk
    guest.run(WRITE + disk)
    model.reset()
    guest.run(f"blkdiscard --force {disk}")
    assert model.stats()["write_bytes"] == 0 and any(contents(model.image, 4 * MIB, 4096))
    guest.run(f"blkdiscard --force --zeroout --offset 4M --length 1M {disk}")
    assert contents(model.image, 4 * MIB, 4096) == bytes(4096)
