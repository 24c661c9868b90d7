"""libdss against a real tgtd."""
import contextlib
import errno
import os
import random
import re
import select
import signal
import socket
import time

import pytest

from support import libdss
from support.environment import BUILD, TOP, run, wait_until
from support.libdss import Lun
from support.target import Target, format_cache, make_disk, stats

MIB = 1 << 20
SOURCE = TOP / "initiator-tools/libdss"


@pytest.fixture
def target():
    with Target(plugin=False) as started:
        yield started


@pytest.fixture
def url(target, tmp_path):
    return target.add_lun(make_disk(tmp_path / "disk", "64M"))


@contextlib.contextmanager
def fails(code, words=""):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == code and words in caught.value.strerror, caught.value
    assert "sesame" not in caught.value.strerror


def freeze(target):
    target.process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, target.process.pid, os.WSTOPPED)


@pytest.mark.parametrize("sector", [512, 4096])
def test_every_kind_of_request(target, tmp_path, sector):
    disk = make_disk(tmp_path / "disk", "3G")
    data = random.Random(1).randbytes(17 * MIB + sector)  # three commands
    with Lun(target.add_lun(disk, sector_size=sector)) as lun:
        assert [lun.get(name) for name in ("size", "sector_size", "unmap", "classes")] == [
            3 << 30, sector, 1, 0]
        lun.write(data, sector, libdss.UPDATE | libdss.FUA)
        lun.flush()
        lun.call("prefetch", MIB, 0, libdss.RANDOM1, None, None)
        with open(disk, "rb") as file:
            assert file.read(sector + len(data))[sector:] == data
        assert lun.read(len(data), sector, 31) == data

        lun.write(data[:sector], (3 << 30) - sector)
        lun.unmap(3 << 30, 0)
        assert lun.read(MIB, 0) + lun.read(MIB, (3 << 30) - MIB) == bytes(2 * MIB)
        assert lun.command_in(bytes([0x12, 0, 0, 1, 0, 0]), 256)[8:11] == b"IET"
        assert lun.read(0, 0) == b""


def test_classes_and_compare_and_write_on_our_back_end(tmp_path):
    cache = format_cache(tmp_path / "ssd", size="16M")
    with Target() as target, Lun(target.add_lun(make_disk(tmp_path / "hdd", "8M"), cache)) as lun:
        assert lun.get("classes") and lun.get("compare_and_write") >= 512
        lun.write(b"a" * 4096, 0, libdss.TEMP)
        lun.read(4096, 0, libdss.RANDOM4)
        classes = stats(cache)["classes"]
        assert (classes["temp"]["write_requests"], classes["random4"]["read_hits"]) == (1, 1)
        lun.call("compare_and_write", b"a" * 512, b"b" * 512, 512, 512, 0, None, None)
        with fails(errno.EILSEQ, "MISCOMPARE"):
            lun.call("compare_and_write", b"a" * 512, b"c" * 512, 512, 512, 0, None, None)
        assert lun.read(1024, 0) == b"a" * 512 + b"b" * 512


def test_bad_requests_are_refused(target, url, tmp_path):
    with Lun() as lun, fails(errno.ENOTCONN):
        lun.flush()
    with Lun(url) as lun:
        for length, offset, flags in ((100, 0, 0), (512, 1, 0), (1024, 64 * MIB - 512, 0),
                                      (512, 2 ** 64 - 512, 0), (512, 0, 32)):
            with fails(errno.EINVAL, url):
                lun.read(length, offset, flags)
        with fails(errno.EOPNOTSUPP):
            lun.command_out(bytes([0xC7] + [0] * 15))
        with fails(errno.EISCONN):
            lun.call("connect", url.encode())
        with Lun(url) as other:
            other.command_out(bytes([0x16, 0, 0, 0, 0, 0]))  # RESERVE(6)
            with fails(errno.EBUSY, "reserved"):
                lun.read(512, 0)
            other.command_out(bytes([0x17, 0, 0, 0, 0, 0]))
        target.configure("update", "logicalunit", "--tid", 1, "--lun", 1, "--params=readonly=1")
        with fails(errno.EROFS, "write of 512 bytes at 0"):
            lun.write(bytes(512), 0)
    thick = target.add_lun(make_disk(tmp_path / "thick", "1M"), thin=False)
    with Lun(thick) as lun, fails(errno.EOPNOTSUPP, "not thin"):
        lun.unmap(4096, 0)


def test_failures_to_connect_name_their_cause(target, url):
    with fails(errno.ENXIO, "no such LUN"):
        Lun(target.url(lun=9))
    with fails(errno.ENOTBLK, "not a disk"):
        Lun(target.url(lun=0))
    with fails(errno.ENOENT, "no such target"):
        Lun(url.replace(":test", ":other"))
    with socket.socket() as other:
        other.bind(("127.0.0.1", 0))
        elsewhere = url.replace(target.portal, "me%%sesame@%s:%d" % other.getsockname())
        with fails(errno.ECONNREFUSED, "is the target running"):
            Lun(elsewhere)
        other.listen()
        with fails(errno.ETIMEDOUT, "does not answer"):
            Lun(elsewhere, timeout_ms=100)


def test_chap(target, url, monkeypatch):
    mine = url.replace("//", "//me%open-sesame-1@")
    with fails(errno.EACCES, "did not prove"):
        Lun(mine + "?target_user=it&target_password=open-sesame-2")
    target.require_chap("me", "open-sesame-1")
    target.require_chap("it", "open-sesame-2", outgoing=True)
    with fails(errno.EACCES, "CHAP"):
        Lun(url)
    with fails(errno.EACCES, "CHAP"):
        Lun(mine.replace("-1@", "-3@"))
    with fails(errno.EACCES, "did not prove"):
        Lun(mine + "?target_user=it&target_password=open-sesame-3")
    with fails(errno.EINVAL, "LIBISCSI_CHAP_PASSWORD"):
        Lun(url.replace("//", "//me@"))
    with Lun(mine + "?target_user=it&target_password=open-sesame-2") as lun:
        target.restart()
        assert lun.read(512, 0) == bytes(512)
        assert libdss.library().dss_name(lun.handle).decode() == url
    with Lun() as lun:
        lun.call("set_chap", b"me", b"open-sesame-1")
        lun.call("connect", mine.replace("-1@", "-3@").encode())
    monkeypatch.setenv("LIBISCSI_CHAP_PASSWORD", "open-sesame-1")
    Lun(url.replace("//", "//me@")).close()


def test_a_redirected_login_is_followed(target, tmp_path):
    # tgt does not redirect to the address that the initiator came from.
    with Target(plugin=False, address="127.0.0.2") as behind:
        behind.add_lun(make_disk(tmp_path / "disk", "8M"))
        for name, value in (("Address", behind.address), ("Port", behind.port),
                            ("Reason", "Temporary")):
            target.configure("update", "target", "--tid", 1, "--name", f"Redirect{name}",
                             "--value", value)
        with Lun(target.url()) as lun:
            assert lun.get("size") == 8 * MIB


def test_requests_in_flight_survive_a_restart(target, url):
    blocks = [bytes([number % 256]) * 65536 for number in range(300)]
    with Lun(url) as lun:
        freeze(target)
        lun.submit("compare_and_write", bytes(512), b"x" * 512, 512, 32 * MIB, 0)
        for number, block in enumerate(blocks):
            lun.submit("write", block, 65536, number * 65536, 0)
        assert lun.call("wait", 20) == 0
        target.restart()
        assert lun.drain() == [-errno.ECONNRESET] + [0] * len(blocks)
        assert lun.get("reconnects") == 1
        assert lun.read(len(blocks) * 65536, 0) == b"".join(blocks)


def test_without_resending_only_what_was_sent_fails(target, url):
    with Lun(url, resend=0) as lun:
        freeze(target)
        lun.submit("flush", then=lambda: lun.submit("flush"))
        lun.call("process")
        target.restart()
        assert lun.drain() == [-errno.ECONNRESET, 0]


def test_giving_up_and_trying_again(target, url):
    with Lun(url, reconnect_ms=200) as lun, Lun(url, reconnect_ms=0) as once:
        target.kill()
        with fails(errno.ETIMEDOUT, "refused"):
            lun.flush()
        for code in (errno.ECONNRESET, errno.ENOTCONN):
            with fails(code):
                once.flush()
        target.start()
        lun.call("set_option", 1, 30000)
        lun.flush()
        lun.call("set_option", 1, 200)
        lun.call("set_option", 2, 100)
        freeze(target)
        with fails(errno.ETIMEDOUT, "does not answer"):
            lun.flush()


def test_a_smaller_disk_is_refused_and_a_larger_one_taken(target, url, tmp_path):
    with Lun(url) as lun:
        make_disk(tmp_path / "disk", "32M")
        target.restart()
        with fails(errno.ESTALE, "smaller"):
            lun.write(b"x" * 512, 0)
        make_disk(tmp_path / "disk", "128M")
        target.restart()
        assert lun.read(512, 0) == bytes(512)
        assert lun.get("size") == 128 * MIB


def test_the_descriptor_drives_an_event_loop(target, url):
    with Lun(url) as lun:
        descriptor = lun.call("fd")

        def finish():
            while lun.get("pending"):
                assert select.select([descriptor], [], [], 60)[0]
                lun.call("process")
            return lun.drain()

        assert not select.select([descriptor], [], [], 0)[0]
        lun.submit("write", b"y" * MIB, MIB, 0, 0, then=lambda: lun.submit("flush"))
        assert finish() == [0, 0]
        lun.submit("unmap", 0, 0)
        assert finish() == [0]

        target.kill()
        lun.submit("flush")
        passes, until = 0, time.monotonic() + 0.3
        while time.monotonic() < until:
            passes += len(select.select([descriptor], [], [], 0.05)[0])
            lun.call("process")
        assert passes < 50, "the descriptor stays readable while there is nothing to do"
        target.start()
        assert finish() == [0]

        target.drop_connections()
        wait_until(lambda: lun.call("process") == 0 and lun.get("reconnects") == 2, "a new login")
        assert lun.call("fd") == descriptor


def test_freeing_cancels_and_leaks_no_descriptor(target, url):
    before = len(os.listdir("/proc/self/fd"))
    lun = Lun(url)
    lun.call("fd")
    freeze(target)
    for _ in range(200):
        lun.submit("write", bytes(MIB), MIB, 0, 0)
    lun.call("process")
    lun.close()
    assert lun.results == [-errno.ECANCELED] * 200
    assert len(os.listdir("/proc/self/fd")) == before


def test_exports_are_exactly_the_header():
    declared = re.findall(r"^(?!typedef)\w.*?\b(dss_\w+)\(", (SOURCE / "dss.h").read_text(), re.M)
    symbols = run("nm", "-D", "--defined-only", libdss.FOLDER / "libdss.so").stdout
    assert sorted(re.findall(r" T (\w+)@@LIBDSS_1", symbols)) == sorted(declared)
    assert len(symbols.splitlines()) == len(declared) + 1
    assert "[libdss.so.1]" in run("readelf", "-d", libdss.FOLDER / "libdss.so").stdout


def test_the_example_builds_with_pkg_config(url, tmp_path):
    flags = run("pkg-config", "--cflags", "--libs", f"--define-variable=includedir={SOURCE}",
                f"--define-variable=libdir={libdss.FOLDER}",
                BUILD / "initiator-tools/libdss/libdss.pc").stdout.split()
    run("cc", "-std=c99", "-Wall", "-Werror", SOURCE / "example.c", *flags, "-o", tmp_path / "a")
    result = run(tmp_path / "a", url, env={"LD_LIBRARY_PATH": str(libdss.FOLDER)})
    assert result.stdout == f"read 524288 bytes of {url}\n"
