"""Aborts, resets, lost connections and slow initiators, with I/O held by a stalled disk."""
import os

import pytest

from support.cached import BLOCK, MIB, contents, noise
from support.dss_bench import bench
from support.environment import wait_until
from support.iscsi import (ABORT_TASK, ABORT_TASK_SET, LUN_RESET, NO_TAG, ORDERED, READ, WRITE,
                           WRITE_SAME, cdb16)
from support.libdss import RANDOM1, SEQUENTIAL, UPDATE

ABORTED, NO_SUCH_TASK = 0x0B0000, 1


@pytest.fixture
def hdd(rig):
    disk = rig.model_disk("hdd", "256M")
    rig.serve(disk=disk.path).write(0, noise(BLOCK), UPDATE)
    return disk


def stall_reads(hdd, session, count=4):
    hdd.stall()
    tags = [session.submit(cdb16(READ, 4096 * (i + 1), 8, group=RANDOM1), read=BLOCK)
            for i in range(count)]
    wait_until(lambda: hdd.stats()["waiting"], "the reads to reach the disk")
    return tags


def descriptors(rig):
    return len(os.listdir(f"/proc/{rig.target.process.pid}/fd"))


def test_hits_and_dssadm_are_served_while_the_disk_hangs(rig, hdd):
    tags = stall_reads(hdd, rig.session, count=64)
    rig.session.write(8, noise(BLOCK, 2), UPDATE)
    assert rig.session.read(0, 16) == noise(BLOCK) + noise(BLOCK, 2)
    assert rig.lun_stats()["disk"]["in_flight"] > 0
    hdd.resume()
    assert {rig.session.wait(tag).data for tag in tags} == {bytes(BLOCK)}


def test_an_ordered_command_waits_for_earlier_ones_and_holds_later_ones(rig, hdd):
    session = rig.session
    tags = stall_reads(hdd, session, count=1)
    tags.append(session.submit(cdb16(WRITE, 64, 8), noise(BLOCK), attribute=ORDERED))
    tags.append(session.submit(cdb16(READ, 0, 8), read=BLOCK))
    session.clear_attentions()
    assert not set(tags) & set(session.finished)
    hdd.resume()
    assert [session.wait(tag).status for tag in tags] == [0, 0, 0]
    assert session.finished[-3:] == tags


@pytest.mark.parametrize("function", [ABORT_TASK, ABORT_TASK_SET, LUN_RESET])
def test_an_aborted_write_that_had_not_started_never_happens(rig, hdd, function):
    session = rig.session
    stall_reads(hdd, session)
    write = session.submit(cdb16(WRITE, 0, 8), noise(BLOCK, 2), attribute=ORDERED)
    abort = session.manage(function, write if function == ABORT_TASK else NO_TAG)
    session.clear_attentions()
    assert abort not in session.finished
    hdd.resume()
    session.wait(abort)
    assert session.wait(write).sense == ABORTED
    session.clear_attentions()
    assert session.read(0, 8) == noise(BLOCK)
    rig.target.remove_lun(1)


def test_several_aborts_and_resets_of_one_command_are_all_answered(rig, hdd):
    session, other = rig.session, rig.connect()
    [read] = stall_reads(hdd, session, count=1)
    requests = [session.manage(ABORT_TASK, read), session.manage(ABORT_TASK_SET),
                session.manage(LUN_RESET)]
    session.clear_attentions()
    reset = other.manage(LUN_RESET)
    other.clear_attentions()
    hdd.resume()
    assert [session.wait(tag).status for tag in requests] == [NO_SUCH_TASK, 0, 0]
    assert other.wait(reset).status == 0


def test_a_lost_connection_ends_its_long_write_and_leaks_nothing(rig, hdd):
    before = descriptors(rig)
    doomed = rig.connect()
    stall_reads(hdd, doomed)
    doomed.submit(cdb16(WRITE_SAME, 65536, 65536, group=SEQUENTIAL), noise(512))
    doomed.submit(cdb16(WRITE, 128, 2048), noise(MIB))  # whose data will never all come
    rig.session.clear_attentions()
    rig.target.drop_connections()
    rig.hang_up()
    refused = rig.target.tgtadm("--op", "delete", "--mode", "logicalunit", "--tid", 1, "--lun", 1,
                                status=None)
    assert "still active" in refused.stderr
    hdd.resume()
    session = rig.connect()
    wait_until(lambda: descriptors(rig) <= before, "the connections to be freed")
    assert contents(hdd.image, 63 * MIB, MIB) == bytes(MIB) == session.read(128, 2048)


@pytest.mark.parametrize("batching", ["on", "off"])
def test_a_deep_queue_of_long_transfers_arrives_intact(rig, batching):
    session = rig.serve(options=f"batching={batching}")
    writes = [session.submit(cdb16(WRITE, 600 * i, 599), noise(599 * 512, i)) for i in range(40)]
    assert {session.wait(tag).status for tag in writes} == {0}
    reads = [session.submit(cdb16(READ, 600 * i, 599), read=599 * 512) for i in range(40)]
    assert all(session.wait(tag).data == noise(599 * 512, i) for i, tag in enumerate(reads))


def test_an_initiator_that_stops_reading_holds_up_nobody_else(rig):
    slow, other = rig.serve(), rig.connect()
    slow.write(0, noise(4 * MIB), UPDATE)
    tags = [slow.submit(cdb16(READ, 0, 8192), read=4 * MIB) for _ in range(16)]
    wait_until(lambda: sum(counters["read_hits"] for counters in rig.stats()["classes"].values())
               == 16 * 1024, "the reads")
    assert other.read(0, 8) == noise(BLOCK)
    assert {slow.wait(tag).data for tag in tags} == {noise(4 * MIB)}


def test_digests_and_keep_alives_work_on_a_batched_connection(rig):
    rig.serve().close()
    for name, value in [("HeaderDigest", "CRC32C"), ("nop_interval", 1), ("nop_count", 20)]:
        rig.target.configure("update", "target", "--tid", 1, "--name", name, "--value", value)
    report = bench(rig.url, "randrw,block=512-300K,span=8M,depth=8,rate=200,count=500", blank=True)
    assert (report["verify"]["wrong_sectors"], report["reconnects"]) == (0, 0)
