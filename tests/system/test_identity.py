"""Which disk is which, and what the host remembers when the SSD cannot say."""
import contextlib
import os
import re
import shutil

import pytest

from support.cached import BLOCK, MIB, Rig, contents, noise
from support.environment import require_root, run, wait_until
from support.iscsi import WRITE, cdb16
from support.libdss import RANDOM1, SEQUENTIAL, UPDATE
from support.loop import loop_on
from support.target import Target, dssadm, format_cache, make_disk, stats

FUA = 0x08
OLD, NEW = noise(BLOCK, "old"), noise(BLOCK, "new")


@pytest.fixture
def rig(tmp_path, monkeypatch):
    """With a state folder of its own."""
    monkeypatch.setenv("DSS_STATE_DIR", str(tmp_path / "state"))
    made = Rig(tmp_path, Target())
    yield made
    made.close()


def recorded_states(rig):
    return sorted(dict(line.split("=", 1) for line in path.read_text().splitlines())["state"]
                  for path in (rig.folder / "state").glob("*.disk"))


def unserve(rig, lun=1):
    rig.hang_up()
    rig.target.remove_lun(lun)


def leave_dirty(rig):
    rig.serve(disk_size="8M").write(0, NEW, UPDATE)
    unserve(rig)


def serve(rig, disk, cache=None, lun=1):
    return rig.connect(rig.target.add_lun(disk, cache=cache or rig.ssd, lun=lun))


def restart_empty(rig):
    rig.hang_up()
    rig.target.kill()
    rig.target.history = [command for command in rig.target.history if "dss" not in command]


def refusal(disk, cache):
    return dssadm("attach", cache, disk, status=1).stderr


def move(source, destination, copy=shutil.copy2):
    """As between file systems: the file gets another inode."""
    destination.parent.mkdir(exist_ok=True)
    copy(source, destination)
    source.unlink()
    return destination


@pytest.mark.parametrize("name, copy, lun", [("other", shutil.copy, 1), ("other", shutil.copy2, 5),
                                             ("far/disk", shutil.copy, 5)],
                         ids=["by its LUN", "by its time", "by its name"])
def test_a_moved_disk_is_not_served_without_its_dirty_data(rig, name, copy, lun):
    leave_dirty(rig)
    moved = move(rig.disk, rig.folder / name, copy)
    assert "--adopt" in rig.refusal(moved, f"cache={rig.ssd}", lun=lun)
    rig.admin("attach", moved, "--adopt")
    assert serve(rig, moved, lun=lun).read(0, 8) == NEW
    assert recorded_states(rig) == ["dirty"]


def test_a_copy_is_a_new_disk_while_the_original_is_in_its_place(rig):
    leave_dirty(rig)
    assert serve(rig, shutil.copy2(rig.disk, rig.folder / "copy")).read(0, 8) == bytes(BLOCK)
    assert f"are kept for {rig.disk}" in rig.target.log()
    assert serve(rig, rig.disk, lun=2).read(0, 8) == NEW


def serve_by_rdwr(rig, disk, lun=1):
    rig.target.tgtadm("--op", "new", "--mode", "logicalunit", "--tid", 1, "--lun", lun,
                      "--backing-store", disk, status=None)
    shown = rig.target.tgtadm("--op", "show", "--mode", "target").stdout
    return "Backing store type: rdwr" in shown


@pytest.mark.parametrize("copy, lun", [(shutil.copy, 1), (shutil.copy2, 5)], ids=["LUN", "time"])
def test_a_moved_disk_is_kept_from_other_caches_and_back_ends(rig, copy, lun):
    leave_dirty(rig)
    moved = move(rig.disk, rig.folder / "moved", copy)
    other = format_cache(rig.folder / "other", blocks=256)
    assert f"may be a copy of {rig.disk}" in rig.refusal(moved, f"cache={other}", lun=lun)
    assert not serve_by_rdwr(rig, moved, lun)
    rig.admin("attach", moved, "--adopt")
    rig.admin("flush")
    assert contents(moved, 0, BLOCK) == NEW


def test_a_copy_with_data_does_not_get_the_dirty_originals_lun(rig):
    disk = rig.folder / "disk"
    disk.write_bytes(OLD)
    leave_dirty(rig)
    copy = shutil.copy(disk, rig.folder / "copy")
    other = format_cache(rig.folder / "other", blocks=256)
    for cache in (rig.ssd, other):
        assert "may be a copy of" in rig.refusal(copy, f"cache={cache}", lun=1)
    assert not serve_by_rdwr(rig, copy)
    rig.admin("flush")
    assert serve(rig, copy).read(0, 8) == OLD and contents(disk, 0, BLOCK) == NEW


@pytest.mark.parametrize("keeps", ["path", "LUN"])
def test_a_clean_name_does_not_hide_a_dirty_disk_that_moves_to_it(rig, keeps):
    require_root()
    name = rig.folder / "vdb"
    with contextlib.ExitStack() as devices:
        former, copy = (devices.enter_context(loop_on(devices.enter_context(loop_on(
            make_disk(rig.folder / image, "8M"))))) for image in "ab")
        devices.callback(rig.target.kill)
        leave_dirty(rig)
        name.symlink_to(former)
        rig.admin("attach", name)
        name.unlink()
        old_path, lun = (name, 2) if keeps == "path" else (rig.disk, 1)
        rig.admin("attach", rig.disk.rename(old_path))
        old_path.unlink()
        name.symlink_to(copy)
        assert "--adopt --from" in rig.refusal(name, f"cache={rig.ssd}", lun=lun)
        rig.admin("attach", name, "--adopt", "--from", old_path)
        assert serve(rig, name, lun=lun).read(0, 8) == NEW


def test_dirty_data_is_not_written_to_a_file_that_was_replaced_while_served(rig):
    session = rig.serve(disk_size="8M")
    session.write(0, NEW, UPDATE)
    os.replace(shutil.copy(rig.disk, rig.folder / "copy"), rig.disk)
    assert "deleted or replaced" in rig.admin("flush", status=1).stderr
    assert session.run(cdb16(WRITE, 8, 8), OLD).status and session.read(0, 8) == NEW
    unserve(rig)
    rig.admin("attach", rig.disk, "--adopt")
    rig.admin("flush")
    assert contents(rig.disk, 0, BLOCK) == NEW


def test_a_disk_that_tgt_serves_itself_is_not_cached_too(rig):
    rig.serve(disk_size="8M")
    plain = make_disk(rig.folder / "plain", "8M")
    assert serve_by_rdwr(rig, plain, 2)
    assert "is busy" in rig.refusal(plain, f"cache={rig.ssd}")
    rig.target.tgtadm("--op", "delete", "--mode", "logicalunit", "--tid", 1, "--lun", 2)
    rig.admin("detach", rig.disk)
    assert not serve_by_rdwr(rig, rig.disk, 2)
    serve(rig, plain, lun=3)


def test_a_lun_that_forgets_its_cache_gets_the_replacement(rig):
    session = rig.serve(disk_size="8M", options="class=update")
    new = format_cache(rig.folder / "new", blocks=256)
    rig.admin("replace", new)
    session.write(0, NEW, UPDATE)
    unserve(rig)
    assert not serve_by_rdwr(rig, rig.disk)
    assert rig.connect().read(0, 8) == NEW
    assert stats(new)["luns"][0]["settings"]["class"] == "update"


@pytest.mark.parametrize("exchanged", [False, True])
def test_commands_do_not_call_a_disk_whole_on_the_word_of_the_wrong_ssd(rig, exchanged):
    rig.serve(disk_size="8M")
    unserve(rig)
    image = shutil.copy(rig.ssd, rig.folder / "image")
    serve(rig, rig.disk).write(0, NEW, UPDATE)
    unserve(rig)
    current = shutil.copy(rig.ssd, rig.folder / "current")
    shutil.copy(format_cache(rig.folder / "blank", blocks=256) if exchanged else image, rig.ssd)
    new = format_cache(rig.folder / "new", blocks=256)
    for command in [("flush",), ("flush", rig.disk), ("detach", rig.disk), ("replace", new)]:
        assert "exchanged, wiped or rolled back" in rig.admin(*command, status=1).stderr
    shutil.copy(current, rig.ssd)
    rig.admin("flush")
    assert contents(rig.disk, 0, BLOCK) == NEW


@pytest.mark.parametrize("disk_changed", [True, False])
def test_an_old_cache_does_not_lock_out_the_current_one(rig, disk_changed):
    leave_dirty(rig)
    shutil.rmtree(rig.folder / "state")
    current = format_cache(rig.folder / "current", blocks=256, policy="paper", write_buffer=50)
    session = serve(rig, rig.disk, current)
    if disk_changed:
        session.write(800, NEW, SEQUENTIAL)
    session.write(0, OLD, UPDATE)
    unserve(rig)
    assert "from the one that is out of date" in rig.admin("flush", status=1).stderr
    if not disk_changed:
        assert "both in" in refusal(rig.disk, current)
        rig.admin("detach", rig.disk, "--discard")
    assert serve(rig, rig.disk, current).read(0, 8) == OLD


def test_mistaken_commands_say_what_to_do_instead(rig):
    leave_dirty(rig)
    assert f"dirty data in the cache {rig.ssd}" in dssadm("format", rig.disk, status=1).stderr
    assert contents(rig.disk, 0, BLOCK) == bytes(BLOCK)
    assert "choose a smaller ram" in rig.admin("set", "ram=99999T", status=1).stderr
    rig.ssd.unlink()
    new = format_cache(rig.folder / "new", blocks=256)
    assert f"name {new} in tgt's configuration" in rig.admin("replace", new, status=1).stderr


def test_adopting_asks_which_disk_is_meant_when_it_cannot_tell(rig):
    leave_dirty(rig)
    second = make_disk(rig.folder / "second", "8M")
    serve(rig, second, lun=2).write(0, OLD, UPDATE)
    unserve(rig, 2)
    rig.disk.unlink()
    moved = move(second, rig.folder / "moved", shutil.copy)
    assert "--from" in rig.admin("attach", moved, "--adopt", status=1).stderr
    rig.admin("attach", moved, "--adopt", "--from", second)
    assert serve(rig, moved).read(0, 8) == OLD


@pytest.mark.parametrize("other_is_known", [False, True])
def test_a_disk_without_a_serial_number_is_recognised_under_another_name(rig, other_is_known):
    require_root()
    with contextlib.ExitStack() as devices:
        first, second = (devices.enter_context(loop_on(devices.enter_context(loop_on(
            make_disk(rig.folder / name, "8M"))))) for name in "ab")
        devices.callback(rig.target.kill)
        vdb, vdc = rig.folder / "vdb", rig.folder / "vdc"
        vdb.symlink_to(first)
        vdc.symlink_to(second)
        rig.serve(disk=vdb).write(0, NEW, UPDATE)
        unserve(rig)
        if other_is_known:
            rig.admin("attach", vdc)
        for name, device in [(vdb, second), (vdc, first)]:
            name.unlink()
            name.symlink_to(device)
        assert "no serial number" in refusal(vdb, rig.ssd)
        assert f"may be the disk that was {vdb}" in refusal(vdc, rig.ssd)
        if other_is_known:
            assert "--from" in rig.admin("attach", vdc, "--adopt", status=1).stderr
        rig.admin("attach", vdc, "--adopt", "--from", vdb)
        assert serve(rig, vdc).read(0, 8) == NEW
        assert serve(rig, vdb, lun=2).read(0, 8) == bytes(BLOCK)


def test_clean_disks_that_swap_names_keep_their_own_data(rig):
    rig.serve(disk_size="8M").write(0, NEW, UPDATE)
    second, url = rig.add_disk("second", "8M")
    rig.connect(url).write(0, OLD, UPDATE)
    rig.admin("flush")
    unserve(rig, 1)
    unserve(rig, 2)
    aside = rig.disk.rename(rig.folder / "aside")
    second.rename(rig.disk)
    aside.rename(second)
    assert serve(rig, rig.disk).read(0, 8) == OLD and serve(rig, second, lun=2).read(0, 8) == NEW


def test_giving_up_a_missing_disk_spares_the_one_that_took_its_path(rig):
    leave_dirty(rig)
    second = make_disk(rig.folder / "second", "8M")
    serve(rig, second, lun=2).write(0, OLD, UPDATE)
    unserve(rig, 2)
    second.rename(rig.disk)
    rig.admin("detach", rig.disk, "--discard")
    assert serve(rig, rig.disk).read(0, 8) == OLD


@pytest.mark.parametrize("size, same_inode", [("8M", False), ("4M", False), ("4M", True)])
def test_a_new_volume_at_a_clean_ones_path_is_a_new_disk(rig, size, same_inode):
    rig.serve(disk_size="8M").write(0, noise(MIB), UPDATE)
    rig.admin("flush")
    unserve(rig)
    if same_inode:
        os.truncate(rig.disk, 0)
    else:
        rig.disk.unlink()
    assert serve(rig, make_disk(rig.disk, size)).read(0, 2048) == bytes(MIB)
    assert len(rig.stats()["luns"]) == len(recorded_states(rig)) == 1


def test_the_host_knows_of_dirty_data_before_it_is_acknowledged(rig):
    session = rig.serve()
    session.read(0, 8, RANDOM1)
    session.write(800, OLD, SEQUENTIAL)
    for _ in range(2):
        assert recorded_states(rig) == ["clean"]
        session.write(0, NEW, UPDATE)
        assert recorded_states(rig) == ["dirty"]
        rig.admin("flush")
    rig.admin("detach", rig.disk)
    assert recorded_states(rig) == ["detached"]


def test_a_disk_that_has_been_cleaned_is_soon_recorded_as_clean(rig):
    rig.serve(idle_clean="1s").write(0, NEW, UPDATE)
    wait_until(lambda: recorded_states(rig) == ["clean"], "the record to follow")
    assert contents(rig.disk, 0, BLOCK) == NEW


def test_old_records_of_deleted_disks_go_unless_they_are_dirty(rig):
    leave_dirty(rig)
    for name in ("deleted", "kept"):
        rig.admin("attach", make_disk(rig.folder / name, "1M"))
    for path in (rig.folder / "state").glob("*.disk"):
        path.write_text(re.sub(r"written_at=\d+", "written_at=1", path.read_text()))
    rig.disk.unlink()
    (rig.folder / "deleted").unlink()
    rig.admin("attach", rig.folder / "kept")
    assert recorded_states(rig) == ["clean", "dirty"]


def test_a_disk_with_dirty_data_is_refused_to_another_cache(rig):
    leave_dirty(rig)
    other = format_cache(rig.folder / "other", blocks=256)
    assert f"in the cache {rig.ssd}" in rig.refusal(rig.disk, f"cache={other}")
    rig.admin("flush")
    session = serve(rig, rig.disk, other)
    assert session.read(0, 8) == NEW
    session.write(0, OLD, UPDATE)
    unserve(rig)
    assert f"in the cache {other}" in refusal(rig.disk, rig.ssd)
    assert f"in the cache {other}" in rig.admin("flush", rig.disk, status=1).stderr
    dssadm("flush", other)
    assert serve(rig, rig.disk).read(0, 8) == OLD


@pytest.mark.parametrize("formatted_first", [False, True])
def test_a_disk_whose_ssd_is_lost_goes_on_only_at_the_operators_word(rig, formatted_first):
    leave_dirty(rig)
    lost = rig.ssd.rename(rig.folder / "lost")
    if formatted_first:
        format_cache(rig.ssd, blocks=256)
        assert "detach --discard" in refusal(rig.disk, rig.ssd)
    rig.admin("detach", rig.disk, "--discard")
    if not formatted_first:
        format_cache(rig.ssd, blocks=256)
    assert serve(rig, rig.disk).read(0, 8) == bytes(BLOCK)
    unserve(rig)
    assert serve(rig, rig.disk, lost).read(0, 8) == bytes(BLOCK)


def test_formatting_by_force_is_the_operators_word_too(rig):
    leave_dirty(rig)
    rig.admin("format", "--force")
    assert serve(rig, rig.disk).read(0, 8) == bytes(BLOCK)


def test_a_cache_that_lost_both_superblocks_is_refused_until_it_is_formatted_by_force(rig):
    leave_dirty(rig)
    image = bytearray(rig.ssd.read_bytes())
    copies = [match.start() for match in re.finditer(re.escape(image[:8]), image)]
    assert len(copies) == 2
    for start in copies:
        image[start + 100] ^= 1
    rig.ssd.write_bytes(image)
    assert "damaged" in refusal(rig.disk, rig.ssd)
    assert "--force" in rig.admin("format", status=1).stderr
    rig.admin("format", "--force")
    assert serve(rig, rig.disk).read(0, 8) == bytes(BLOCK)


@pytest.mark.parametrize("flushed", [False, True])
def test_an_old_image_of_the_cache_is_refused(rig, flushed):
    session = rig.serve(disk_size="8M")
    session.write(0, OLD, UPDATE)
    image = shutil.copy(rig.ssd, rig.folder / "image")
    rig.admin("flush")
    session.write(0, NEW, UPDATE)
    if flushed:
        rig.admin("flush")
    restart_empty(rig)
    rig.admin("check")
    current = shutil.copy(rig.ssd, rig.folder / "current")
    shutil.copy(image, rig.ssd)
    for _ in range(5):
        assert ("old image" if flushed else "rolled back") in refusal(rig.disk, rig.ssd)
    shutil.copy(current, rig.ssd)
    rig.admin("flush")
    assert contents(rig.disk, 0, BLOCK) == NEW


def test_a_replaced_ssd_is_refused_when_it_comes_back_to_life(rig):
    ssd = rig.model_disk("ssd", "32M")
    session = rig.serve(ssd=ssd.path)
    rig.add_disk("idle")
    rig.target.remove_lun(2)
    session.clear_attentions()
    ssd.fail()
    session.run(cdb16(WRITE, 0, 8, FUA, UPDATE), OLD)
    wait_until(lambda: rig.lun_stats()["state"] == "uncached", "the LUN to go on alone")
    new = format_cache(rig.folder / "new", blocks=256)
    rig.admin("replace", new)
    restart_empty(rig)
    ssd.heal()
    assert f"replaced by {new}" in refusal(rig.disk, ssd.path)


def test_replace_leaves_deleted_clean_disks_behind(rig):
    rig.serve()
    deleted, _ = rig.add_disk("deleted")
    unserve(rig, 2)
    deleted.unlink()
    new = format_cache(rig.folder / "new", blocks=256)
    rig.admin("replace", new)
    assert [lun["path"] for lun in stats(new)["luns"]] == [str(rig.disk)]


def test_the_ssd_alone_is_enough_and_restores_the_hosts_record(rig):
    leave_dirty(rig)
    shutil.rmtree(rig.folder / "state")
    rig.admin("check")
    assert recorded_states(rig) == ["dirty"]
    shutil.rmtree(rig.folder / "state")
    (rig.folder / "state").write_text("not a folder")
    session = serve(rig, rig.disk)
    session.write(8, OLD, UPDATE)
    assert session.read(0, 16) == NEW + OLD and rig.stats()["dirty_blocks"] == 2
    assert "cannot keep a record" in rig.target.log()


def test_nothing_gets_dirty_while_the_record_is_stuck_at_clean(rig):
    require_root()
    state = rig.folder / "state"
    state.mkdir()
    run("mount", "-t", "tmpfs", "none", state)
    try:
        session = rig.serve()
        session.read(0, 8, RANDOM1)
        run("mount", "-o", "remount,ro", state)
        session.write(0, NEW + OLD, UPDATE)
        assert session.read(0, 16) == contents(rig.disk, 0, 2 * BLOCK) == NEW + OLD
        assert rig.stats()["dirty_blocks"] == 0 and "cannot update" in rig.target.log()
    finally:
        run("umount", "-l", state)
