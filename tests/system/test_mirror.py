"""A mirrored cache, through tgtd and dssadm. doc/availability.md says what is promised."""
import contextlib
import fcntl
import os
import shutil
import tarfile
import threading
import time

import pytest

from support.cached import BLOCK, KIB, MIB, contents, noise
from support.environment import TOP, wait_until
from support.loop import loop_on
from support.promtool import promtool
from support.target import dssadm, make_disk, stats
from system.test_cache_fixture import DISKS, expected

TEMP = 1
DATA = noise(256 * KIB)
SLOW = pytest.mark.skipif(not os.environ.get("DSS_LONG"), reason="waits 5 s; set DSS_LONG=1")


def serve(rig, first=None, second=None, options="", **settings):
    """Returns the members' paths. The LUN names the first, and has DATA dirty."""
    members = [first or rig.folder / "first", second or rig.folder / "second"]
    dssadm("format", members[0], "--mirror", members[1], "--blocks=1024", "--policy=paper")
    dssadm("set", members[0], "idle_clean=off", "write_buffer=50",
           *(f"{key}={value}" for key, value in settings.items()))
    rig.ssd, rig.disk = members[0], make_disk(rig.folder / "disk", "16M")
    rig.url = rig.target.add_lun(rig.disk, cache=rig.ssd, options=options)
    rig.connect().write(0, DATA, group=TEMP)
    assert rig.stats()["dirty_blocks"] == len(DATA) // BLOCK
    return members


def states(cache):
    return [member["state"] for member in stats(cache)["mirror"]["members"]]


def read(rig):
    return rig.connect().read(0, len(DATA) // 512, group=TEMP)


def kill(rig):
    rig.hang_up()
    rig.target.kill()


def hide(path):
    return path.rename(path.with_suffix(".away"))


def forget_mirrors(state_folder):
    """As on another server."""
    for path in [*state_folder.glob("*.mirror"), *state_folder.glob("*.stale-member")]:
        path.unlink()


@pytest.fixture
def state_folder(tmp_path, monkeypatch, rig):
    folder = tmp_path / "state"
    monkeypatch.setenv("DSS_STATE_DIR", str(folder))
    rig.target.environment["DSS_STATE_DIR"] = str(folder)
    rig.target.restart()
    return folder


def test_either_path_names_the_cache(rig):
    first, second = serve(rig)
    rig.target.add_lun(make_disk(rig.folder / "other", "4M"), cache=second)
    assert [len(stats(path)["luns"]) for path in (first, second)] == [2, 2]
    assert stats(second)["online"] and states(second) == ["current", "current"]
    kill(rig)
    dssadm("flush", second)
    assert contents(rig.disk, 0, len(DATA)) == DATA


@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.parametrize("fate", ["gone", "blank"])
def test_dirty_data_outlives_a_member_that_is_lost_at_the_start(rig, lost, fate):
    members = serve(rig)
    kill(rig)
    size = hide(members[lost]).stat().st_size
    if fate == "blank":
        make_disk(members[lost], size)
    rig.target.start()
    assert read(rig) == DATA
    assert "the mirror is degraded" in rig.target.log()
    assert "! The mirror is degraded" in rig.admin("stats").stdout
    wait_until(lambda: stats(members[1 - lost])["dirty_blocks"] == 0, "the cache to drain")
    assert contents(rig.disk, 0, len(DATA)) == DATA

    dssadm("mirror", "add", members[1 - lost], members[lost])
    assert states(members[lost]) == ["current", "current"]
    rig.connect().write(0, noise(BLOCK, 2), group=TEMP)
    assert rig.stats()["dirty_blocks"] == 1


def test_a_host_that_has_never_seen_the_mirror_is_told_both_paths(rig, state_folder):
    first, _ = serve(rig, options=f"mirror={rig.folder}/second")
    kill(rig)
    hide(first)
    forget_mirrors(state_folder)
    rig.target.start()
    assert read(rig) == DATA


@pytest.mark.parametrize("fault", ["fail", pytest.param("stall", marks=SLOW)])
def test_serving_goes_on_when_a_member_fails_or_hangs(rig, fault, tmp_path):
    model = rig.model_disk("ssd", "8M")
    _, second = serve(rig, first=model.path)
    getattr(model, fault)()
    session = rig.connect()
    session.write(MIB // 512, DATA, group=TEMP)
    assert session.read(MIB // 512, len(DATA) // 512) == DATA and read(rig) == DATA
    assert states(second) == ["failed", "current"]

    metrics = dssadm("stats", second, "--prometheus").stdout
    assert f'dss_mirror_degraded{{cache="{model.path}"}} 1' in metrics
    assert f'member="{model.path}",state="failed"}} 1' in metrics
    promtool("check", "metrics", input=metrics)

    dssadm("mirror", "add", second, tmp_path / "third")
    assert states(tmp_path / "third") == ["current", "current"]


@pytest.mark.parametrize("hung, skip", [(0, 0), *(pytest.param(*case, marks=SLOW) for case in [
    (1, 0), (0, 3), (1, 6), (0, 8), (0, 10), (1, 14), (0, 18), (1, 22), (0, 26), (1, 30)])])
def test_a_member_that_hangs_while_the_cache_opens_is_left_behind(rig, hung, skip):
    model = rig.model_disk("ssd", "8M")
    members = serve(rig, **{("first", "second")[hung]: model.path}, degraded="writeback")
    kill(rig)
    model.stall(skip)
    rig.target.start()
    assert read(rig) == DATA
    rig.connect().write(0, DATA[::-1], group=TEMP)
    assert states(members[1 - hung])[hung] == "failed"
    model.resume()
    kill(rig)
    rig.target.start()
    assert read(rig) == DATA[::-1]
    wait_until(lambda: states(members[0]) == ["current", "current"], "the member to be rebuilt")


@SLOW
def test_a_hung_member_is_left_behind_when_the_last_owner_had_other_devices(rig):
    """As after a reboot, the members are then read a second time."""
    model = rig.model_disk("ssd", "8M")
    first, _ = serve(rig, second=model.path)
    kill(rig)
    os.rename(shutil.copy(first, rig.folder / "restored"), first)
    model.stall()
    rig.target.start()
    assert read(rig) == DATA and states(first) == ["current", "failed"]


@SLOW
@pytest.mark.parametrize("other", ["stalls too", "is gone"])
def test_a_silent_member_is_waited_for_if_the_other_does_not_answer(rig, other):
    models = [rig.model_disk("ssd", "8M") for _ in range(1 + (other == "stalls too"))]
    first, second = serve(rig, *(model.path for model in models))
    kill(rig)
    if other == "is gone":
        hide(second)

    def resume():
        time.sleep(7)
        for model in models:
            model.resume()

    for model in models:
        model.stall()
    threading.Thread(target=resume).start()
    rig.target.start()
    assert read(rig) == DATA
    assert states(first) == ["current", "missing" if other == "is gone" else "current"]


def test_a_check_mends_both_members(rig):
    members = serve(rig)
    for index, member in enumerate(members):
        with open(member, "r+b") as file:
            file.seek(member.read_bytes().index(DATA[index * BLOCK:][:BLOCK]))
            file.write(b"rot")
    assert "Blocks mended from the other member: 2" in rig.admin("check").stdout
    assert all(DATA[:BLOCK] in member.read_bytes() for member in members)
    assert read(rig) == DATA


@pytest.mark.parametrize("command", ["check", "remove"])
@pytest.mark.parametrize("damage", ["blank", "rolled back"])
def test_a_member_that_was_checked_is_whole_by_itself(rig, damage, command):
    first, second = serve(rig)
    image = first.read_bytes()
    for _ in range(3):
        rig.connect().write(0, noise(len(DATA), 2), group=TEMP)
        rig.admin("flush")
    with open(first, "r+b") as file:
        file.write(bytes(len(image)) if damage == "blank" else image)
    rig.connect().write(0, DATA[:BLOCK], group=TEMP)
    dssadm(*(("check", second) if command == "check" else ("mirror", "remove", second, second)))
    kill(rig)
    hide(second)
    rig.target.start()
    assert read(rig) == DATA[:BLOCK] + noise(len(DATA), 2)[BLOCK:]


@pytest.mark.parametrize("fate", ["has been deleted", "has shrunk"])
def test_a_file_that_is_lost_while_it_is_served_is_expelled(rig, fate):
    first, second = serve(rig)
    if fate == "has shrunk":
        os.truncate(first, first.stat().st_size // 2)
    else:
        first.unlink()
    assert "the only member" in dssadm("mirror", "remove", second, second, status=1).stderr
    assert states(second) == ["failed", "current"] and f"{first} {fate}" in rig.target.log()
    assert read(rig) == DATA


@pytest.mark.parametrize("made", ["in place", "elsewhere"])
def test_another_cache_at_a_former_members_path_is_itself(rig, made):
    first, second = serve(rig)
    kill(rig)
    other = second if made == "in place" else rig.folder / "other"
    dssadm("format", other, "--blocks=512", "--force")
    other.rename(second)
    rig.target.start()
    assert stats(second)["capacity_blocks"] == 512
    rig.target.add_lun(make_disk(rig.folder / "its-disk", "1M"), cache=second)
    assert [len(stats(path)["luns"]) for path in (first, second)] == [1, 1]


@pytest.mark.parametrize("busy", [0, 1])
def test_only_a_busy_member_that_is_needed_keeps_the_other_from_opening(rig, busy):
    members = serve(rig, degraded="writeback")
    rig.target.remove_lun(1)
    with open(members[busy]) as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        assert "is busy" in rig.refusal(rig.disk, f"cache={members[0]}")
        away = hide(members[busy])
        dssadm("set", members[0], "ram=0")
        away.rename(members[busy])
        rig.target.add_lun(rig.disk, cache=members[0], lun=1)
        assert read(rig) == DATA


def test_the_mirror_option_says_when_there_is_no_mirror(rig):
    rig.serve(options=f"mirror={rig.folder}/second")
    assert "second has no effect" in rig.target.log()


def test_a_device_that_the_kernel_has_renamed_is_found(rig):
    files = [make_disk(rig.folder / name, "8M") for name in ("one", "two", "unrelated")]
    with loop_on(files[0]) as first:
        with loop_on(files[1]) as second:
            serve(rig, first, second)
            kill(rig)
        with contextlib.ExitStack() as loops:
            # Another disk takes the name, unless somebody else has been quicker.
            while not os.path.exists(f"/sys/block/{os.path.basename(second)}/loop"):
                loops.enter_context(loop_on(files[2]))
            renamed = loops.enter_context(loop_on(files[1]))
            assert renamed != second
            try:
                rig.target.start()
                assert [(member["path"], member["state"])
                        for member in stats(renamed)["mirror"]["members"]] == [
                            (first, "current"), (renamed, "current")]
                assert read(rig) == DATA
            finally:
                kill(rig)
    assert not any(files[2].read_bytes())


def miss_a_write(rig):
    """Leaves tgtd dead, and only the first member there, which has missed a write."""
    first, second = serve(rig, degraded="writeback")
    kill(rig)
    away = hide(first)
    rig.target.start()
    rig.connect().write(0, noise(len(DATA), 2), group=TEMP)
    kill(rig)
    away.rename(first)
    return first, second, hide(second)


def test_a_stale_member_is_not_served_alone(rig):
    first, second, away = miss_a_write(rig)
    before = first.read_bytes()
    assert "has missed writes" in dssadm("flush", first, status=1).stderr
    rig.target.history.pop()
    rig.target.start()
    assert "has missed writes" in rig.refusal(rig.disk, f"cache={first}")
    assert first.read_bytes() == before

    away.rename(second)
    rig.target.add_lun(rig.disk, cache=first, lun=1)
    assert read(rig) == noise(len(DATA), 2)
    wait_until(lambda: states(first) == ["current", "current"], "the member to be rebuilt")


def test_the_operator_may_choose_a_stale_member(rig):
    first, second, away = miss_a_write(rig)
    dssadm("mirror", "choose", first)
    away.rename(second)
    for path in (first, second):
        assert "each gone on alone" in dssadm("stats", path, status=1).stderr
    assert "member 2: " + str(second) + ", current" in dssadm("mirror", "choose", first).stdout
    assert "nothing to choose" in dssadm("mirror", "choose", second, status=1).stderr
    dssadm("attach", second, rig.disk, "--adopt")
    rig.target.start()
    assert read(rig) == DATA


def test_members_change_under_verified_writes(rig, tmp_path):
    first, second = serve(rig)
    third, fourth = tmp_path / "third", tmp_path / "fourth"
    session, image, done = rig.connect(), bytearray(DATA), threading.Event()

    def change():
        try:
            dssadm("mirror", "replace", first, first, third)
            dssadm("mirror", "remove", third, second)
            dssadm("mirror", "add", third, fourth)
        finally:
            done.set()

    threading.Thread(target=change).start()
    writes = 0
    while not done.is_set():
        writes += 1
        start = writes * 7 % 64 * BLOCK
        image[start:start + BLOCK] = noise(BLOCK, writes)
        session.write(start // 512, bytes(image[start:start + BLOCK]), group=TEMP)
        assert session.read(0, len(image) // 512, group=TEMP) == image
    assert [member["path"] for member in stats(fourth)["mirror"]["members"]] == [
        str(third), str(fourth)]

    # A former member is free for other uses, and the LUN's old name still leads to the cache.
    dssadm("format", second)
    assert not stats(second)["online"]
    kill(rig)
    hide(third)
    rig.target.start()
    assert read(rig) == image


def test_a_former_member_that_was_not_erased_leads_to_the_present_ones(rig, state_folder):
    first, second = serve(rig)
    image = first.read_bytes()
    dssadm("mirror", "replace", first, first, rig.folder / "third")
    kill(rig)
    first.write_bytes(image)
    forget_mirrors(state_folder)
    rig.target.start()
    dssadm("mirror", "remove", second, second)
    rig.connect().write(0, DATA[::-1], group=TEMP)
    kill(rig)
    rig.target.start()
    assert read(rig) == DATA[::-1]


def test_a_copy_of_a_member_leaves_the_originals_alone(rig, tmp_path):
    first, second = serve(rig)
    kill(rig)
    shutil.copy(first, tmp_path / "copy")
    before = second.read_bytes()
    for _ in range(2):
        dssadm("check", tmp_path / "copy")
    assert second.read_bytes() == before
    dssadm("mirror", "remove", tmp_path / "copy", "missing")
    assert states(tmp_path / "copy") == ["current"]
    hide(first)
    assert states(second) == ["missing", "current"]


def test_formatting_one_member_does_not_give_up_the_dirty_data(rig):
    first, second = serve(rig)
    kill(rig)
    dssadm("format", first, "--force")
    dssadm("mirror", "add", second, first)
    rig.target.start()
    assert read(rig) == DATA


def test_bad_members_are_refused_and_left_alone(rig, tmp_path):
    first, second = serve(rig)
    other = tmp_path / "other"
    dssadm("format", other, "--size=8M")
    dssadm("attach", other, make_disk(tmp_path / "its-disk", "1M"))
    for arguments, words in [
            (("add", first, tmp_path / "new"), "two members already"),
            (("replace", first, second, first), "member of"),
            (("replace", first, second, rig.disk, "--force"), "one of the disks"),
            (("replace", first, second, other), "another cache"),
            (("replace", first, second, tmp_path / "no/folder"), "cannot open"),
            (("remove", first, other), "not a member"),
            (("choose", first), "being served")]:
        assert words in dssadm("mirror", *arguments, status=1).stderr
    assert states(first) == ["current", "current"] and len(stats(other)["luns"]) == 1
    dssadm("mirror", "add", first, status=2)
    assert "same device" in dssadm("format", other, "--mirror", other, "--force", status=1).stderr
    kill(rig)
    assert "dirty blocks" in dssadm("format", other, "--mirror", second, status=1).stderr


def restore(rig, name):
    with tarfile.open(TOP / f"tests/fixtures/{name}.tar.xz") as archive:
        archive.extractall(rig.folder)
    rig.ssd = rig.folder / "ssd"


def adopt_disks(rig):
    for name in DISKS:
        assert (rig.folder / name).read_bytes() != expected(name)
        rig.admin("attach", rig.folder / name, "--adopt")


def assert_flushes_whole(rig):
    rig.admin("flush")
    for name in DISKS:
        assert (rig.folder / name).read_bytes() == expected(name)


@pytest.mark.parametrize("served", [False, True])
def test_a_version_1_cache_with_dirty_data_gains_a_member(rig, tmp_path, served):
    restore(rig, "cache-v1")
    if served:
        adopt_disks(rig)
        rig.target.add_lun(tmp_path / "tables", cache=rig.ssd)
    dssadm("mirror", "add", rig.ssd, tmp_path / "second")
    if not served:
        adopt_disks(rig)
    assert rig.stats()["dirty_blocks"] == 12
    kill(rig)
    rig.ssd.unlink()
    rig.ssd = tmp_path / "second"
    assert_flushes_whole(rig)


@pytest.mark.parametrize("kept", [("ssd", "ssd2"), ("ssd",), ("ssd2",)])
def test_the_fixture_of_a_mirror_opens(rig, state_folder, kept):
    """It is the version-1 fixture after `dssadm mirror add`. Never make it again."""
    restore(rig, "cache-v2-mirror")
    for name in {"ssd", "ssd2"} - set(kept):
        (rig.folder / name).unlink()
    rig.ssd = rig.folder / kept[-1]
    assert states(rig.ssd).count("current") == len(kept)
    rig.admin("set", "degraded=writeback")
    adopt_disks(rig)
    assert_flushes_whole(rig)
