"""How a request gets its class at the target, and what the LUN says about that."""
import struct
import tarfile

import pytest

from support.cached import BLOCK, MIB, noise
from support.environment import TOP, wait_until
from support.iscsi import READ, WRITE, Session, cdb16
from support.libdss import EVICT, RANDOM1, RANDOM4, RANDOM5, SEQUENTIAL, TEMP, UPDATE
from support.target import make_disk

SET, REPLACE, EVICT_NOW = range(3)
PERMANENT = 0
LOG = 4


def set_ranges(session, *ranges, owner=5, lease_ms=600_000, action=SET, flags=0):
    data = struct.pack(">4sBB2xQII", b"DSSR", 1, action, owner, lease_ms, len(ranges))
    data += b"".join(struct.pack(">QQBB2x", *entry, flags) for entry in ranges)
    return session.run(cdb16(0xC1, 0, len(data)), data)


def vital_page(session, code):
    return session.run(struct.pack(">BBBHx", 0x12, 1, code, 4096), read=4096)


def class_of(rig, session, lba, group=0, limit=0):
    """Reads one block, and finds the class under which that was counted."""
    before = rig.stats()["classes"]
    session.good(cdb16(READ, lba, 8, limit >> 2, group | (limit & 3) << 6), read=BLOCK)
    [name] = [name for name, counters in rig.stats()["classes"].items()
              if counters["read_requests"] > before.get(name, {}).get("read_requests", 0)]
    return name


def test_the_first_source_that_gives_a_class_wins(rig):
    session = rig.serve()
    assert class_of(rig, session, 8000) == "random3"
    rig.admin("set", "--backing", rig.disk, "class=random5")
    assert class_of(rig, session, 8000) == "random5"
    assert set_ranges(session, (8000, 8, RANDOM4)).status == 0
    assert class_of(rig, session, 8000) == "random4"
    assert class_of(rig, session, 8000, limit=RANDOM1) == "random1"
    assert class_of(rig, session, 8000, limit=RANDOM1, group=TEMP) == "temp"
    assert set(rig.lun_stats()["class_sources"].values()) == {1}


def test_user_classes_count_as_none_until_they_have_a_priority(rig):
    session = rig.serve(options="class=temp")
    assert [class_of(rig, session, 0, group) for group in (12, 40)] == ["temp", "temp"]
    rig.admin("set", "class.12.priority=2")
    assert class_of(rig, session, 0, 12) == "user12"


@pytest.mark.parametrize("detect", ["on", "off"])
def test_detection_keeps_a_long_unclassified_scan_out(rig, detect):
    session = rig.serve(options=f"detect={detect}")
    for lba in range(0, 8 * 2048, 256):
        session.read(lba, 256)
    cached = rig.stats()["cached_blocks"] * BLOCK
    assert cached <= MIB if detect == "on" else cached == 8 * MIB


def limits_offered(session):
    """As Linux looks for them."""
    version = session.good(bytes([0x12, 0, 0, 0, 36, 0]), read=36)[2]
    usage = [session.good(struct.pack(">BBBBHI2x", 0xA3, 0x0C, 1, opcode, 0, 64), read=64)
             for opcode in (READ, WRITE)]
    return version, [(reply[0] & 1, reply[1] >> 3 & 3) for reply in usage]


def mode_page(session, code, subpage):
    return session.run(struct.pack(">BBBB3xHx", 0x5A, 0x08, code, subpage, 2048), read=2048)


def test_duration_limits_are_offered_until_switched_off(rig):
    session = rig.serve()
    assert limits_offered(session) == (7, [(1, 1), (1, 2)])
    for subpage in (7, 8):
        page = bytes([0x4A, subpage, 0, 228]) + bytes(228)
        assert mode_page(session, 0x0A, subpage).data[8:] == page
        assert page in mode_page(session, 0x3F, 0xFF).data
    short_form = session.good(bytes([0x1A, 0, 0x3F, 0, 255, 0]), read=255)
    assert short_form[0] + 1 == len(short_form)
    assert class_of(rig, session, 0, limit=7) == "sequential"

    rig.admin("set", "--backing", rig.disk, "duration_limits=off")
    assert session.clear_attentions() == [0x063F03]
    assert limits_offered(session) == (5, [(0, 0), (0, 0)])
    assert mode_page(session, 0x0A, 7).sense == 0x052400
    assert class_of(rig, session, 0, limit=7) == "random3"


def test_leased_ranges_lapse_and_permanent_ones_survive_a_kill(rig):
    session = rig.serve()
    assert set_ranges(session, (0, 64, TEMP), (128, 64, RANDOM5), owner=PERMANENT).status == 0
    assert set_ranges(session, (0, 8, RANDOM1), owner=9).status == 0
    assert set_ranges(session, (128, 8, RANDOM1), lease_ms=100).status == 0
    wait_until(lambda: rig.lun_stats()["ranges"] == 3, "the short lease to end")
    assert [class_of(rig, session, lba) for lba in (0, 128)] == ["random1", "random5"]
    rig.target.restart()
    session = rig.connect()
    assert [class_of(rig, session, lba) for lba in (0, 128)] == ["temp", "random5"]


def streams(rig, session, lba, data, limit):
    """Writes the data in pieces, and says whether any of them was `sequential`."""
    def count():
        return rig.stats()["classes"].get("sequential", {}).get("write_requests", 0)

    before = count()
    for at in range(0, len(data), 256 * 512):
        session.good(cdb16(WRITE, lba + at // 512, 256, limit >> 2, (limit & 3) << 6),
                     data[at:at + 256 * 512])
    return count() > before


@pytest.mark.parametrize("limit", [0, SEQUENTIAL])
def test_a_log_is_not_sequential_even_before_its_range_has_come(rig, limit):
    session, data = rig.serve(), noise(2 * MIB)
    assert streams(rig, session, 40_000, bytes(2 * MIB), limit)
    assert set_ranges(session, (0, 4096, UPDATE), flags=LOG).status == 0
    assert not streams(rig, session, 0, data, limit)
    assert not streams(rig, session, 10_000, bytes(2 * MIB), limit)
    assert not streams(rig, session, 10_000, data, limit)
    assert streams(rig, session, 20_000, data, limit)

    rig.target.restart()
    session = rig.connect()
    assert not streams(rig, session, 0, data, limit)
    assert set_ranges(session, (0, 4096, UPDATE), flags=LOG).status == 0
    assert streams(rig, session, 20_000, data, limit)


def test_the_fixture_of_a_lun_with_a_log_expects_it(rig, tmp_path):
    """It is the version-2 fixture after "scratch" was given a LOG range. Never make it again."""
    with tarfile.open(TOP / "tests/fixtures/cache-v2-log.tar.xz") as archive:
        archive.extractall(tmp_path)
    rig.ssd = tmp_path / "ssd"
    for name, expects_log in ("tables", False), ("scratch", True):
        rig.admin("attach", tmp_path / name, "--adopt")
        session = rig.connect(rig.target.add_lun(tmp_path / name, cache=rig.ssd))
        assert streams(rig, session, 0, noise(MIB), SEQUENTIAL) != expects_log


def test_bad_and_excessive_ranges_are_refused_whole(rig):
    session = rig.serve()
    assert set_ranges(session, (0, 8, TEMP), (2**40, 8, TEMP)).sense == 0x052100
    assert set_ranges(session, (0, 8, TEMP), (8, 8, 99)).sense == 0x052600
    assert session.run(cdb16(0xC1, 0, 44), bytes(24)).sense == 0x051A00
    assert session.run(cdb16(0xC1, 0, 25), bytes(25)).sense == 0x052400
    many = [(16 * i, 8, TEMP) for i in range(1500)]
    assert set_ranges(session, *many, owner=PERMANENT).sense >> 8 == 0x0555
    assert rig.lun_stats()["ranges"] == 0


def test_permanent_ranges_that_the_cache_cannot_store_do_not_take_effect(rig):
    rig.serve()
    many = [(2**33 + 16 * i, 8, TEMP) for i in range(1000)]
    sessions = [rig.connect(rig.add_disk(f"big{i}", "5T")[1]) for i in range(6)]
    senses = [set_ranges(session, *many, owner=PERMANENT).sense for session in sessions]
    assert senses[0] == 0 and senses[-1] == 0x055503
    assert [lun["ranges"] for lun in rig.stats()["luns"][1:]] == [1000 * (not s) for s in senses]


def test_evicting_a_range_demotes_what_is_cached_and_reads_nothing(rig):
    session = rig.serve()
    session.write(0, noise(MIB), TEMP)
    reads = rig.lun_stats()["disk"]["read"]["requests"]
    assert set_ranges(session, (1024, 400_000, EVICT), action=EVICT_NOW).status == 0
    lun = rig.lun_stats()
    assert [lun["classes"][name]["cached_blocks"] for name in ("temp", "evict")] == [128, 128]
    assert lun["disk"]["read"]["requests"] == reads
    assert session.read(0, 2048) == noise(MIB)


def test_an_initiator_reaches_neither_ranges_nor_counters_of_another_target(rig, tmp_path):
    ours = rig.serve()
    tid = rig.target.add_target("iqn.2026-01.org.tgt-dss:private", "iqn.2026-01.org.tgt-dss:owner")
    private = rig.target.add_lun(make_disk(tmp_path / "private", "64M"), cache=rig.ssd, tid=tid)
    with pytest.raises(ConnectionRefusedError):
        Session(private)
    page_before = vital_page(ours, 0xC1).data
    assert page_before[4:11] == b"TGT-DSS" and 0xC1 in vital_page(ours, 0).data[4:]
    with Session(private, "iqn.2026-01.org.tgt-dss:owner") as owner:
        owner.write(0, noise(MIB), TEMP)
        assert vital_page(owner, 0xC1).data != page_before
        assert vital_page(ours, 0xC1).data == page_before
        assert set_ranges(ours, (0, 4096, RANDOM5)).status == 0
        assert class_of(rig, owner, 2048) == "random3"
    absent = rig.connect(rig.target.url(lun=7))
    assert set_ranges(absent, (0, 8, TEMP)).status != 0
    assert b"TGT-DSS" not in vital_page(absent, 0xC1).data
