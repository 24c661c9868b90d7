"""Each block command on a cached LUN, with data that is dirty in the cache."""
import random
import struct

import pytest

from support.cached import BLOCK, GIB, KIB, MIB, contents, noise
from support.environment import wait_until
from support.iscsi import (COMPARE_AND_WRITE, ORWRITE, PREFETCH, READ, SYNCHRONIZE, VERIFY, WRITE,
                           WRITE_AND_VERIFY, WRITE_SAME, cdb16)
from support.libdss import RANDOM2, SEQUENTIAL, UPDATE

FUA = UNMAP_BIT = 0x08
COMPARE, COMPARE_EACH, IMMEDIATE, NO_DATA = 0x02, 0x06, 0x02, 0x01
MISCOMPARE, OUT_OF_RANGE, BAD_FIELD, PROTECTED = 0x0E1D00, 0x052100, 0x052400, 0x072700
CONFLICT = 0x18


def unmap(session, *extents):
    descriptors = b"".join(struct.pack(">QI4x", *extent) for extent in extents)
    data = struct.pack(">HH4x", len(descriptors) + 6, len(descriptors)) + descriptors
    return session.run(struct.pack(">B6xHx", 0x42, len(data)), data)


def mapped_extents(session, sectors):
    """As a copy tool finds them: (first, end) pairs, from as many GET LBA STATUS as it takes."""
    found, position = [], 0
    while position < sectors:
        reply = session.good(cdb16(0x9E, position, 8 + 16 * 3, flags=0x12), read=8 + 16 * 3)
        assert struct.unpack_from(">I", reply)[0] == len(reply) - 4
        for lba, count, state in struct.iter_unpack(">QIB3x", reply[8:]):
            assert lba == position and count
            if state == 0:
                first = found.pop()[0] if found and found[-1][1] == lba else lba
                found.append((first, lba + count))
            position += count
    assert position == sectors
    return found


@pytest.mark.parametrize("sector", [512, 4096])
def test_reads_and_writes_of_every_cdb_size_and_length_match_a_byte_array(rig, sector):
    session = rig.serve(disk_size="8M", sector_size=sector, blocks=256)
    model, chance = bytearray(8 * MIB), random.Random(sector)

    def cdb(write, lba, count):
        group = chance.randrange(12)
        forms = [cdb16(READ + 2 * write, lba, count, group=group),
                 struct.pack(">BxIIBx", 0xA8 + 2 * write, lba, count, group),
                 struct.pack(">BxIBHx", 0x28 + 2 * write, lba, group, count)]
        if 0 < count <= 256:
            forms.append(struct.pack(">IBx", (0x08 + 2 * write) << 24 | lba, count % 256))
        return chance.choice(forms)

    for _ in range(400):
        count = chance.choice([0, 1, 2, 7, 8, 9, 33, 256] + [3 * MIB // sector] * (_ % 20 == 0))
        lba = chance.randrange(len(model) // sector - count)
        place = slice(lba * sector, (lba + count) * sector)
        if chance.random() < 0.5:
            model[place] = chance.randbytes(count * sector)
            session.good(cdb(True, lba, count), bytes(model[place]))
        else:
            assert session.good(cdb(False, lba, count), read=count * sector) == model[place]
    rig.admin("flush")
    assert rig.disk.read_bytes() == model


def test_buffers_shorter_and_longer_than_the_command_give_residuals(rig):
    session = rig.serve()
    old, new = noise(1024), noise(1024, seed=2)
    session.write(0, old)
    assert session.run(cdb16(WRITE, 0, 2), new[:700]).residual == -324
    reply = session.run(cdb16(READ, 0, 2), read=900)
    assert (reply.data, reply.residual) == (new[:700] + old[700:900], -124)
    assert session.run(cdb16(WRITE, 0, 1), old).residual == 512
    reply = session.run(cdb16(READ, 1, 1), read=4096)
    assert (reply.data, reply.residual) == (new[512:700] + old[700:], 3584)


def set_mode_bit(session, page_code, index, mask, on):
    page = bytearray(session.good(bytes([0x1A, 0x08, page_code, 0, 255, 0]), read=255)[4:])
    page[index] = page[index] & ~mask | mask * on
    session.good(bytes([0x15, 0x10, 0, 0, 4 + len(page), 0]), bytes(4) + page)


def test_only_fua_synchronize_and_a_disabled_write_cache_flush_the_ssd(rig):
    session = rig.serve()

    def flushes_during(*command):
        before = rig.stats()["ssd"]["flush"]["requests"]
        for _ in range(20):
            session.write(0, noise(BLOCK))
            session.good(*command)
        return rig.stats()["ssd"]["flush"]["requests"] - before

    assert flushes_during(cdb16(WRITE, 8, 8), noise(BLOCK)) < 10
    assert flushes_during(cdb16(WRITE, 8, 8, FUA), noise(BLOCK)) >= 20
    assert flushes_during(cdb16(WRITE_AND_VERIFY, 8, 8, COMPARE), noise(BLOCK)) >= 20
    assert flushes_during(cdb16(SYNCHRONIZE)) >= 20
    set_mode_bit(session, 0x08, 2, 0x04, False)
    assert flushes_during(cdb16(WRITE, 8, 8), noise(BLOCK)) >= 40


def test_verify_compares_with_cached_data_and_says_where_it_differs(rig):
    session = rig.serve()
    data = bytearray(noise(3 * MIB))
    session.write(5, data, UPDATE)
    count = len(data) // 512
    session.good(cdb16(VERIFY, 5, count))
    session.good(cdb16(VERIFY, 5, count, COMPARE), data)
    data[2 * MIB + 77] ^= 1
    reply = session.run(cdb16(VERIFY, 5, count, COMPARE), data)
    assert (reply.sense, reply.information) == (MISCOMPARE, 2 * MIB + 77)
    session.good(cdb16(VERIFY, 0, 5, COMPARE_EACH), bytes(512))
    assert session.run(cdb16(VERIFY, 0, 6, COMPARE_EACH), bytes(512)).sense == MISCOMPARE


def test_compare_and_write_lets_exactly_one_of_many_racers_win(rig):
    sessions = [rig.serve(), rig.connect(), rig.connect()]
    value = bytes(512)
    for turn in range(20):
        offers = [(session, noise(512, f"{turn} {i}")) for i, session in enumerate(sessions * 3)]
        tags = [session.submit(cdb16(COMPARE_AND_WRITE, 3, 1), value + offer)
                for session, offer in offers]
        senses = [session.wait(tag).sense for (session, _), tag in zip(offers, tags)]
        assert sorted(senses) == [0] + [MISCOMPARE] * 8
        value = offers[senses.index(0)][1]
        assert sessions[0].read(3, 1) == value


def test_orwrites_in_flight_together_lose_no_bit(rig):
    session = rig.serve()
    tags = [session.submit(cdb16(ORWRITE, 7, 2), bytes([1 << bit]) * 1024) for bit in range(7)]
    assert [session.wait(tag).status for tag in tags] == [0] * 7
    assert session.read(6, 4) == bytes(512) + b"\x7f" * 1024 + bytes(512)


@pytest.mark.parametrize("pattern", [noise(512), bytes(512)], ids=["noise", "zeros"])
def test_write_same_repeats_its_pattern(rig, pattern):
    session = rig.serve()
    session.write(0, b"x" * 3 * MIB)
    session.good(cdb16(WRITE_SAME, 3, 5000), pattern)
    assert session.read(2, 5002) == b"x" * 512 + pattern * 5000 + b"x" * 512


@pytest.mark.parametrize("flags, data", [(UNMAP_BIT, bytes(512)), (UNMAP_BIT | NO_DATA, b"")])
@pytest.mark.parametrize("count", [0, 9 * GIB // 512])
def test_write_same_zeroes_more_than_four_gibibytes(rig, flags, data, count):
    session = rig.serve(disk_size="10G")
    places = [0, 8, 4 * GIB // 512, 9 * GIB // 512 - 8]
    for lba in places:
        session.write(lba, noise(BLOCK), UPDATE)
        session.write(lba + 16, noise(BLOCK), SEQUENTIAL)
    session.good(cdb16(WRITE_SAME, 1, count, flags), data)
    assert session.read(0, 24) == noise(512) + bytes(23 * 512)
    assert session.read(places[2], 24) == bytes(24 * 512)
    assert session.read(places[3], 24) == bytes(8192) + (noise(BLOCK) if count else bytes(BLOCK))


def test_unmap_frees_dirty_blocks_without_writing_them_back(rig):
    session = rig.serve()
    session.write(0, noise(MIB), UPDATE)
    assert rig.stats()["dirty_blocks"] == 256
    assert unmap(session, (1024, 1024), (0, 0), (0, 1024)).status == 0
    after = rig.stats()
    assert (after["cached_blocks"], after["luns"][0]["disk"]["write"]["bytes"]) == (0, 0)
    rig.target.restart()
    assert rig.connect().read(0, 2048) == bytes(MIB)


def test_an_unmap_with_one_bad_extent_changes_nothing(rig):
    session = rig.serve()
    session.write(0, noise(BLOCK))
    assert unmap(session, (0, 8), (2**64 - 4, 8)).sense == OUT_OF_RANGE
    assert session.read(0, 8) == noise(BLOCK)


def test_lba_status_counts_blocks_that_are_only_in_the_cache(rig):
    session = rig.serve(disk_size="16G")
    dirty = [(lba, lba + 16) for lba in (0, 64, 2048, 4096, 2**24)]
    for lba, _ in dirty:
        session.write(lba, noise(8 * KIB), UPDATE)
    session.write(8192, noise(64 * KIB), SEQUENTIAL)
    assert contents(rig.disk, 64 * 512, 8 * KIB) == bytes(8 * KIB)
    expected = sorted(dirty + [(8192, 8320)])
    assert mapped_extents(session, 2**25) == expected
    unmap(session, (2048, 16), (8192, 128))
    assert mapped_extents(session, 2**25) == [dirty[i] for i in (0, 1, 3, 4)]


@pytest.mark.parametrize("flags", [0, IMMEDIATE])
def test_prefetch_loads_at_its_class(rig, flags):
    session = rig.serve()
    session.good(cdb16(PREFETCH, 0, 6144, flags, group=RANDOM2))
    wait_until(lambda: rig.stats()["classes"]["random2"]["cached_blocks"] == 768, "the prefetch")
    session.read(0, 6144, RANDOM2)
    assert rig.stats()["classes"]["random2"]["read_hits"] == 768


WRITES = [(cdb16(WRITE, 0, 1), b"x" * 512), (cdb16(ORWRITE, 0, 1), b"x" * 512),
          (cdb16(WRITE_AND_VERIFY, 0, 1), b"x" * 512), (cdb16(WRITE_SAME, 0, 1), b"x" * 512),
          (cdb16(COMPARE_AND_WRITE, 0, 1), noise(512) + b"x" * 512)]


def test_a_write_protected_lun_refuses_every_kind_of_write(rig):
    session = rig.serve()
    session.write(0, noise(512))
    set_mode_bit(session, 0x0A, 4, 0x08, True)
    assert {session.run(*command).sense for command in WRITES} == {PROTECTED}
    assert unmap(session, (0, 8)).sense == PROTECTED
    assert session.read(0, 1) == noise(512)


def test_a_write_exclusive_reservation_stops_every_kind_of_write(rig):
    holder, other = rig.serve(), rig.connect()
    holder.write(0, noise(512))
    holder.good(struct.pack(">BB3xIx", 0x5F, 0, 24), struct.pack(">QQ8x", 0, 7))
    holder.good(struct.pack(">BBB2xIx", 0x5F, 1, 1, 24), struct.pack(">QQ8x", 7, 0))
    assert {other.run(*command).status for command in WRITES} == {CONFLICT}
    assert unmap(other, (0, 8)).status == CONFLICT
    assert other.read(0, 1) == noise(512)


def test_commands_whose_buffers_do_not_fit_are_refused(rig):
    session = rig.serve()
    for command in [(cdb16(ORWRITE, 0, 2), b"x" * 512), (cdb16(VERIFY, 0, 2, COMPARE), b"x" * 512),
                    (cdb16(COMPARE_AND_WRITE, 0, 1), bytes(512)),
                    (cdb16(ORWRITE, 0, 2), b"", 1024)]:
        assert session.run(*command).sense == BAD_FIELD
    assert session.run(cdb16(WRITE_SAME, 0, 8)).sense == 0x051A00
    assert session.run(cdb16(READ, 2**64 - 1, 2), read=1024).sense == OUT_OF_RANGE
    assert session.run(bytes([0x1A, 0, 0x3F, 0, 0, 0])).status == 0
    assert session.read(0, 8) == bytes(BLOCK)
