"""Persistent reservations as clustered hosts use them, and the identity by which they know a LUN.

test_conformance.py has libiscsi's tests of the six types.
"""
import struct

import pytest

from support.cached import BLOCK, MIB, contents, noise
from support.environment import wait_until
from support.iscsi import READ, WRITE, WRITE_SAME, Session, cdb16
from support.reservations import (ALL_REGISTRANTS_WRITE, CLEAR, CONFLICT, EXCLUSIVE_ACCESS, MOVE,
                                  PREEMPT, PREEMPT_AND_ABORT, REGISTER, REGISTRANTS_WRITE, RELEASE,
                                  RESERVE, keys, register, reservation, reserve_in, reserve_out)
from support.target import dssadm, format_cache, make_disk

SEQUENTIAL = 7
A_WRITE, A_READ = (cdb16(WRITE, 0, 8), noise(BLOCK)), (cdb16(READ, 0, 8), b"", BLOCK)


def host(rig, name, isid=1):
    rig.sessions.append(Session(rig.url, name=f"iqn.2026-01.org.tgt-dss:{name}", isid=isid))
    return rig.sessions[-1]


def fence_b(rig):
    a, b = host(rig, "a"), host(rig, "b")
    register(a, 0xA)
    register(b, 0xB)
    b.good(*reserve_out(RESERVE, 0xB, kind=REGISTRANTS_WRITE))
    a.good(*reserve_out(PREEMPT_AND_ABORT, 0xA, 0xB, REGISTRANTS_WRITE))
    assert b.clear_attentions() == [0x062A05]


def assert_b_is_fenced(rig):
    a, b = host(rig, "a"), host(rig, "b")
    assert (keys(b), reservation(b)) == ([0xA], (0xA, REGISTRANTS_WRITE))
    assert [session.run(*A_WRITE).status for session in (a, b)] == [0, CONFLICT]
    assert b.run(*A_READ).status == 0


def restart(rig):
    rig.hang_up()
    rig.target.restart()


@pytest.mark.parametrize("in_file", [False, True])
def test_a_fenced_host_stays_fenced_after_a_crash(rig, in_file):
    rig.serve(options=f"reservations={make_disk(rig.folder / 'keys', '256K')}" * in_file)
    fence_b(rig)
    restart(rig)
    assert_b_is_fenced(rig)
    assert host(rig, "a", isid=2).run(*A_WRITE).status == CONFLICT
    assert reserve_in(host(rig, "b"), 2)[3] & 1

    register(host(rig, "a"), 0xA, persist=False)
    restart(rig)
    assert keys(host(rig, "a")) == [] and host(rig, "b").run(*A_WRITE).status == 0


def test_reservations_go_along_to_a_new_ssd(rig):
    rig.serve()
    fence_b(rig)
    new = format_cache(rig.folder / "new", blocks=4096)
    dssadm("replace", rig.ssd, new)
    assert_b_is_fenced(rig)
    rig.hang_up()
    rig.target.remove_lun(1)
    rig.target.add_lun(rig.disk, cache=new, lun=1)
    assert_b_is_fenced(rig)


def test_preempt_and_abort_returns_only_when_no_write_of_the_victim_can_land(rig):
    disk = rig.model_disk("hdd", "64M")
    rig.serve(disk=disk.path)
    a, b = host(rig, "a"), host(rig, "b")
    register(a, 0xA)
    register(b, 0xB)
    a.good(*reserve_out(RESERVE, 0xA, kind=REGISTRANTS_WRITE))
    disk.stall()
    long_write = b.submit(cdb16(WRITE_SAME, 0, 32 * MIB // 512, group=SEQUENTIAL), b"b" * 512)
    assert keys(b) == [0xA, 0xB]  # so the write has begun
    fencing = a.submit(*reserve_out(PREEMPT_AND_ABORT, 0xA, 0xB, REGISTRANTS_WRITE))
    wait_until(lambda: keys(a) == [0xA], "the key to go")
    rig.admin("set", "idle_clean=off")  # whose save ends after that of the reservations
    assert keys(a) == [0xA] and fencing not in a.finished
    disk.resume()
    assert a.wait(fencing).status == 0
    assert b.wait(long_write).sense == 0x0B0000
    assert a.read(8 * MIB // 512, 8) == bytes(BLOCK)


def test_keys_types_and_attentions_follow_the_standard(rig):
    rig.serve()
    a, b, c = (host(rig, name) for name in "abc")
    assert a.run(*reserve_out(RESERVE, 0, kind=EXCLUSIVE_ACCESS)).status == CONFLICT
    assert a.run(*reserve_out(REGISTER, 5, 6)).status == CONFLICT
    for session, key in (a, 1), (b, 2), (c, 3):
        register(session, key)
    assert a.run(*reserve_out(RESERVE, 1, kind=2)).sense == 0x052400
    assert a.run(reserve_out(CLEAR, 1)[0], bytes(8)).sense == 0x051A00
    assert a.run(bytes([0x16, 0, 0, 0, 0, 0])).status == CONFLICT
    a.good(*reserve_out(RESERVE, 1, kind=ALL_REGISTRANTS_WRITE))
    assert a.run(*reserve_out(RELEASE, 1, kind=EXCLUSIVE_ACCESS)).sense == 0x052604
    assert a.run(*reserve_out(PREEMPT, 1, 9)).status == CONFLICT
    b.good(*reserve_out(RELEASE, 2, kind=ALL_REGISTRANTS_WRITE))
    assert [each.clear_attentions() for each in (a, b, c)] == [[0x062A04], [], [0x062A04]]

    a.good(*reserve_out(RESERVE, 1, kind=EXCLUSIVE_ACCESS))
    assert b.run(bytes([0x1A, 0, 0x3F, 0, 255, 0]), read=255).status == CONFLICT
    port = b"iqn.2026-01.org.tgt-dss:b,i,0x400000000001\0\0"
    port = struct.pack(">BxH", 0x45, len(port)) + port
    a.good(struct.pack(">BB3xIx", 0x5F, MOVE, 24 + len(port)),
           struct.pack(">QQxBHI", 1, 2, 2, 1, len(port)) + port)
    assert (keys(c), reservation(c)) == ([2, 3], (2, EXCLUSIVE_ACCESS))
    assert reserve_in(c, 3)[8:].startswith(
        struct.pack(">Q4xBB4xHI", 2, 1, EXCLUSIVE_ACCESS, 1, len(port)) + port)
    c.good(*reserve_out(CLEAR, 3))
    assert b.clear_attentions() == [0x062A03] and (keys(a), reservation(a)) == ([], None)


def test_a_reservations_file_is_mended_and_never_taken_from_another_use(rig):
    file = make_disk(rig.folder / "keys", "256K")
    rig.serve(options=f"reservations={file}")
    fence_b(rig)
    whole = file.read_bytes()
    for offset in 0, 128 * 1024:
        with open(file, "r+b") as damaged:
            damaged.seek(offset + 512)
            damaged.write(b"torn")
        restart(rig)
        assert_b_is_fenced(rig)
        assert file.read_bytes() == whole

    other, data = make_disk(rig.folder / "other", "8M"), rig.folder / "data"
    data.write_bytes(noise(MIB))
    for path, cause in [(file, "give each LUN its own"), (data, "holds something else"),
                        (rig.folder / "absent", "No such file"),
                        (make_disk(rig.folder / "small", "4K"), "too small")]:
        assert cause in rig.refusal(other, f"cache={rig.ssd}:reservations={path}")
    assert contents(data, 0, MIB) == noise(MIB) and file.read_bytes() == whole


def identity(url):
    with Session(url) as session:
        return [session.good(bytes([0x12, 1, page, 0, 255, 0]), read=255) for page in (0x80, 0x83)]


def test_a_unique_identity_is_given_only_to_a_lun_that_asks(rig):
    rig.serve()
    usual = identity(rig.url)
    rig.hang_up()
    rig.target.remove_lun(1)
    assert identity(rig.target.add_lun(make_disk(rig.folder / "plain", "8M"), lun=1)) == usual
    rig.target.remove_lun(1)

    unique = identity(rig.target.add_lun(rig.disk, cache=rig.ssd, options="id=auto", lun=1))
    assert unique[0][4:] == b"7ffdccec45df864cad1b475da2b64354"  # XXH3-128 of the name
    assert unique[1][4:16].hex() == "010300083ffdccec45df864c"
    assert identity(rig.add_disk("second", options="id=auto")[1]) != unique
    rig.target.remove_lun(1)

    # Under another target's name and number, and with what Pacemaker's agent sets.
    tid = rig.target.add_target("iqn.2026-01.org.tgt-dss:renamed")
    url = rig.target.add_lun(rig.disk, cache=rig.ssd, options=f"id={rig.target.iqn}/1", tid=tid)
    rig.target.configure("update", "logicalunit", "--tid", tid, "--lun", 1,
                         "--params=scsi_id=lun,scsi_sn=1")
    assert identity(url) == unique
