"""What a host can rely on from its session: its replies, and which disk it is talking to."""
import errno
import os
import shutil
import socket
import struct
from unittest import mock

import pytest

from support.cached import BLOCK, MIB, contents, noise
from support.environment import wait_until
from support.iscsi import READ, Session, cdb16
from support.libdss import SEQUENTIAL, UPDATE, Lun
from support.target import format_cache, make_disk

LOGIN, LOGOUT, LOGOUT_RESPONSE = 0x43, 0x46, 0x26


def connect_narrowly(address, timeout):
    """Small segments keep the target's send buffer small too, so that it is nearly always full."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 512)
    connection.settimeout(timeout)
    connection.connect(address)
    return connection


class SlowHost(Session):
    def __init__(self, url):
        with mock.patch("socket.create_connection", connect_narrowly):
            super().__init__(url)

    def _send(self, opcode, flags, address, tag, fields, data=b""):
        if opcode == LOGIN:
            data = data.replace(b"=262144", b"=8192")
        super()._send(opcode, flags, address, tag, fields, data)

    def log_out(self):
        self._send(LOGOUT, 0x80, bytes(8), self.tag + 1, struct.pack(">4xI", self.number))

    def read_to_the_end(self):
        """Takes replies up to the logout's, and returns whether the target then hangs up."""
        while (pdu := self._receive())[0][0] & 0x3F != LOGOUT_RESPONSE:
            self._handle(*pdu)
        return self.stream.read() == b""


def open_files(rig):
    return len(os.listdir(f"/proc/{rig.target.process.pid}/fd"))


def fill_socket(rig, host, sectors):
    """Asks for that much, and returns the tags once the target has it all to send."""
    tags = [host.submit(cdb16(READ, 0, min(2048, sectors - done)),
                        read=512 * min(2048, sectors - done)) for done in range(0, sectors, 2048)]
    # These follow the reads through the same cache, one pass of tgtd's loop each at least.
    for _ in range(4):
        rig.session.read(0, 2048)
    return tags


def test_a_logout_behind_unsent_replies_loses_none_of_them(rig):
    rig.serve(ram="4M").write(0, noise(MIB), UPDATE)
    before = open_files(rig)
    for sectors in range(1024, 2048, 48):
        with SlowHost(rig.url) as host:
            tags = fill_socket(rig, host, sectors)
            host.log_out()
            assert host.read_to_the_end()
            assert sum(len(host.replies[tag].data) for tag in tags) == 512 * sectors
            assert all(host.replies[tag].status == 0 for tag in tags)
    wait_until(lambda: open_files(rig) <= before, "the sockets to close")


def test_a_host_that_leaves_without_its_replies_leaves_no_socket_behind(rig):
    rig.serve().write(0, noise(MIB), UPDATE)
    before = open_files(rig)
    with SlowHost(rig.url) as host:
        fill_socket(rig, host, 8192)
        host.socket.shutdown(socket.SHUT_WR)
        assert rig.session.read(0, 8) == noise(MIB)[:BLOCK]
    wait_until(lambda: open_files(rig) <= before, "the socket to close")


def serve_instead(rig, disk, cache, restart=True):
    rig.hang_up()
    rig.target.remove_lun(1)
    if restart:
        rig.target.restart(orderly=True)
    rig.target.add_lun(disk, cache=cache, lun=1)


@pytest.mark.parametrize("how", ["same cache", "other cache", "no cache", "connected", "same path"])
def test_libdss_sends_nothing_to_another_disk_behind_its_url(rig, tmp_path, how):
    rig.serve(disk_size="16M")
    with Lun(rig.url) as lun:
        lun.write(noise(BLOCK), 0, SEQUENTIAL)
        other = make_disk(tmp_path / "other", "16M")
        if how == "same path":
            rig.admin("detach", rig.disk)
            other = other.rename(rig.disk)
        cache = {"other cache": format_cache(tmp_path / "second", size="8M"), "no cache": None}
        serve_instead(rig, other, cache.get(how, rig.ssd), restart=how != "connected")
        with pytest.raises(OSError, match="another disk") as refusal:
            lun.write(noise(BLOCK), 0, SEQUENTIAL)
        assert refusal.value.errno == errno.ESTALE
        assert contents(other, 0, BLOCK) == bytes(BLOCK)
        if how != "same path":
            serve_instead(rig, rig.disk, rig.ssd)
            assert lun.read(BLOCK, 0) == noise(BLOCK)


def test_libdss_follows_its_disk_through_restarts_new_caches_and_adoption(rig, tmp_path):
    rig.serve(disk_size="16M")
    with Lun(rig.url) as lun:
        lun.write(noise(BLOCK), 0, UPDATE)
        rig.target.restart()
        assert lun.read(BLOCK, 0) == noise(BLOCK)

        second = format_cache(tmp_path / "second", size="8M")
        rig.admin("replace", second)
        rig.ssd = second
        rig.target.remove_lun(1)
        copy = shutil.copy(rig.disk, tmp_path / "copy")
        rig.disk.unlink()
        rig.admin("attach", copy, "--adopt")
        rig.target.add_lun(copy, cache=second, lun=1)
        assert lun.read(BLOCK, 0) == noise(BLOCK)

        rig.admin("detach", copy)
        serve_instead(rig, copy, format_cache(tmp_path / "third", size="8M"))
        assert lun.read(BLOCK, 0) == noise(BLOCK)


def test_libdss_knows_its_disk_without_the_ssd(rig):
    rig.serve(disk_size="16M")
    with Lun(rig.url) as lun:
        lun.write(noise(BLOCK), 0, SEQUENTIAL)
        rig.target.stop()
        rig.ssd.unlink()
        rig.target.start()
        assert lun.read(BLOCK, 0) == noise(BLOCK)


@pytest.mark.skipif(not os.environ.get("DSS_LONG"), reason="takes 15 s; set DSS_LONG=1")
def test_libdss_waits_for_a_starting_lun_to_name_its_disk(rig, tmp_path):
    ssd = rig.model_disk("ssd", "32M")
    rig.serve(ssd=ssd.path, disk_size="16M")
    other = make_disk(tmp_path / "other", "16M")
    with Lun(rig.url) as lun:
        rig.target.remove_lun(1)
        rig.target.stop()
        ssd.stall()
        rig.target.start()
        rig.target.add_lun(other, cache=ssd.path, lun=1)
        lun.submit("write", noise(BLOCK), BLOCK, 0, SEQUENTIAL)
        lun.call("wait", 300)
        assert not lun.results
        ssd.resume()
        assert lun.drain() == [-errno.ESTALE]
    assert contents(other, 0, BLOCK) == bytes(BLOCK)
