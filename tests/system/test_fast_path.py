"""What makes hits quick must not change what they return, nor cost an idle server anything."""
import random
from pathlib import Path

import pytest

from support.cached import MIB, noise
from support.dss_bench import bench
from support.environment import wait_until
from support.iscsi import READ, WRITE, Session, cdb16
from support.libdss import RANDOM1

SECTORS = 8 * MIB // 512


@pytest.mark.parametrize("ram", ["0", "2M", "16M"])
def test_reads_from_any_sector_see_the_writes_before_them_and_none_after(rig, ram):
    session, chance = rig.serve(ram=ram), random.Random(1)
    model = bytearray(noise(8 * MIB))
    session.write(0, bytes(model), RANDOM1)
    for batch in range(12):
        expected = {}
        for _ in range(40):
            count = chance.randint(1, chance.choice([16, 600, 2100]))
            first = chance.randrange(SECTORS - count)
            length = count * 512 - chance.choice([0, 0, 0, 100])
            tag = session.submit(cdb16(READ, first, count, group=RANDOM1), read=length)
            expected[tag] = bytes(model[first * 512:][:length])
            if chance.random() < 0.2:
                model[first * 512:(first + 1) * 512] = data = noise(512, tag)
                expected[session.submit(cdb16(WRITE, first, 1, group=RANDOM1), data)] = b""
        for tag, data in expected.items():
            reply = session.wait(tag)
            assert (reply.status, reply.data == data) == (0, True), batch
    assert bool(rig.stats()["ram_hits"]) == (ram != "0")


@pytest.mark.parametrize("sector_size", [512, 4096])
def test_data_digests_cover_what_is_sent_from_ram(rig, sector_size):
    rig.serve(ram="4M", sector_size=sector_size)
    rig.target.configure("update", "target", "--tid", 1, "--name", "DataDigest",
                         "--value", "CRC32C")
    data, sectors = noise(320 << 10), (320 << 10) // sector_size
    with Session(rig.url, data_digests=True) as session:
        session.good(cdb16(WRITE, 0, sectors, group=RANDOM1), data)
        for first, count in [(0, sectors), (1, sectors - 2), (3, sectors // 4), (5, 1)]:
            length = count * sector_size
            assert session.good(cdb16(READ, first, count, group=RANDOM1), read=length) == \
                data[first * sector_size:][:length]
    assert rig.stats()["ram_hits"] >= 80  # the second read, at least


def test_an_idle_target_sleeps_however_long_it_may_poll(rig):
    rig.serve(options="busy_poll=10ms")
    bench(rig.url, "randread,class=random1,span=1M,depth=1,count=2000")
    place = Path(f"/proc/{rig.target.process.pid}/wchan")
    wait_until(lambda: all("poll" in place.read_text() for _ in range(1000)), "tgtd to sleep")


@pytest.mark.parametrize("value", ["100", "11ms", "on", "-1us"])
def test_a_polling_time_that_would_waste_a_core_is_refused(rig, value):
    rig.serve()
    refusal = rig.admin("set", "--backing", rig.disk, f"busy_poll={value}", status=1)
    assert "busy_poll" in refusal.stderr and "250us" in refusal.stderr
    assert rig.lun_stats()["settings"]["busy_poll"] == "250us"


def test_reads_that_wait_for_a_slow_initiator_keep_the_data_that_they_saw(rig):
    slow, other = rig.serve(ram="4M"), rig.connect()
    slow.write(0, noise(MIB), RANDOM1)
    slow.read(0, 2048, RANDOM1)
    tags = [slow.submit(cdb16(READ, 1, 2047, group=RANDOM1), read=MIB - 512) for _ in range(24)]
    wait_until(lambda: rig.stats()["ram_hits"] >= 24 * 256, "the reads")
    other.write(0, noise(MIB, 2), RANDOM1)
    rig.admin("set", "ram=0")
    assert {slow.wait(tag).data for tag in tags} == {noise(MIB)[512:]}
