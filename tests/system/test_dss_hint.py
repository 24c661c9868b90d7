"""dss-hint on the loop route, and where hints cannot travel. tests/vm has the kernel's routes."""
import json
import os

import pytest

from support.environment import BIN, run, wait_until
from support.libdss import Lun
from support.loop import file_system, loop_device
from support.target import Target, format_cache, make_disk, stats

OFFSET = 1 << 20


def hint(*arguments, **options):
    return run(BIN / "dss-hint", *arguments, **options)


class Host:
    def __init__(self, target, cache, url, device, folder):
        self.target, self.cache, self.url = target, cache, url
        self.device, self.folder, self.offsets = device, folder, {}

    def classify(self, *arguments, **options):
        return hint("file", "--url", self.url, *arguments, **options)

    def status(self):
        return json.loads(hint("status", "--json", "--url", self.url, self.folder).stdout)

    def create(self, name):
        """A one-block file whose data is still in the page cache."""
        (self.folder / name).write_bytes(f"the file {name}".encode().ljust(4096))
        return self.folder / name

    def class_of(self, path):
        """Finds the file's block by its contents, reads it, and says which range class applied."""
        run("sync", path)
        with Lun(self.url) as lun:
            if path not in self.offsets:
                self.offsets[path] = lun.read(lun.get("size"), 0, 7).index(path.read_bytes())
            before = stats(self.cache)["luns"][0]
            assert lun.read(4096, self.offsets[path]) == path.read_bytes()
        after = stats(self.cache)["luns"][0]
        if after["class_sources"]["range"] > before["class_sources"]["range"]:
            return next(name for name, fields in after["classes"].items() if fields["read_requests"]
                        > before["classes"].get(name, {}).get("read_requests", 0))
        return None


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("hint")
    with Target() as target:
        cache = format_cache(scratch / "ssd", size="16M", policy="paper")
        url = target.add_lun(make_disk(scratch / "hdd", "40M"), cache=cache)
        with loop_device(url, OFFSET) as device, file_system(device) as folder:
            yield Host(target, cache, url, device, folder)


def test_leases_end_and_permanent_ranges_stay(host):
    one, other = host.create("one"), host.create("other")
    assert "is random2 until cleared" in host.classify("--class=random2", "--permanent", one).stdout
    assert (host.class_of(one), host.class_of(other)) == ("random2", None)
    host.classify("--class=temp", one, other)
    assert (host.class_of(one), host.class_of(other)) == ("temp", "temp")
    host.classify("--class=temp", "--lease=1s", one)
    wait_until(lambda: not host.status()["target"]["leased_ranges"], "the lease to end")
    assert (host.class_of(one), host.class_of(other)) == ("random2", None)
    host.classify("--class=none", host.device)
    assert host.class_of(one) is None


def test_more_extents_than_fit_in_one_command(host):
    path = host.folder / "combed"
    with open(path, "wb") as file:
        os.posix_fallocate(file.fileno(), 0, 2 * 2100 * 4096)
    holes = "".join(f"fpunch {block * 8192} 4096\n" for block in range(2100))
    run("xfs_io", path, input=holes)
    report = json.loads(host.classify("--class=update", "--json", path).stdout)["paths"][0]
    assert report["bytes"] == 2100 * 4096 and report["ranges"] > 2048
    assert host.status()["target"]["leased_ranges"] == report["ranges"]
    assert "no room" in host.classify("--class=temp", "--permanent", path, status=1).stderr
    assert host.status()["target"]["permanent_ranges"] == 0
    host.classify("--class=none", host.folder)
    assert host.status()["target"]["leased_ranges"] == 0


def test_it_does_not_guess(host, tmp_path):
    path = host.create("lost")
    assert "give that LUN's URL" in hint("file", "--class=temp", path, status=1).stderr
    other = host.target.add_lun(make_disk(tmp_path / "other", "41M"), cache=host.cache)
    assert "41" in hint("file", "--class=temp", "--url", other, path, status=1).stderr
    assert "cannot be known" in hint("file", "--class=temp", "/dev/shm", status=1).stderr
    assert "No such file" in host.classify("--class=temp", host.folder / "no", status=1).stderr
    assert "loop device" in hint("status", "--url", host.url, path).stdout


def test_another_target_gets_one_notice(host, tmp_path):
    stock = host.target.add_lun(make_disk(tmp_path / "stock", "40M"))
    result = hint("file", "--class=temp", "--url", stock, host.folder, host.create("any"))
    assert result.stderr == f"dss-hint: hints skipped: {stock} is not a LUN of tgt-dss\n"


def test_run_keeps_the_commands_status():
    result = hint("run", "--class", "sequential", "sh", "-c", "echo $0; exit 5", "--help", status=5)
    assert result.stdout == "--help\n" and len(result.stderr.splitlines()) <= 1
    hint("run", "--class=none", "/nonexistent", status=127)


@pytest.mark.parametrize("arguments, words", [
    ("run true", "--class"), ("run --class=update true", "dss-hint file"),
    ("file --class=hot .", "not a class"), ("file --class=temp --lease=8d .", "7 days"),
    ("file --class=temp --lease=1h --permanent .", "not both"), ("setup", "DEVICE"),
    ("status iscsi://me%sesame@host/iqn/1", "not a URL"),
    ("status --uri=iscsi://me%sesame@host/iqn/1 .", "--uri")])
def test_misuse(arguments, words):
    message = hint(*arguments.split(), status=2).stderr
    assert words in message and "sesame" not in message
