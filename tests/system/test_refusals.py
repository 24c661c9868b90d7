"""Bad input and operators' mistakes: each names its cause, changes nothing, and tgtd serves on."""
import hashlib
import json
import os
import re
import shutil
import socket
import stat
from pathlib import Path

import pytest

from support.cached import BLOCK, MIB, Rig, noise
from support.environment import require_root, run
from support.libdss import RANDOM1, UPDATE
from support.target import PLUGIN, TGTD, Target, dssadm, format_cache, make_disk, stats


def digests(*paths):
    return [hashlib.sha256(Path(path).read_bytes()).digest() for path in paths]


def test_a_bad_lun_is_refused_with_its_cause(rig, tmp_path):
    disk, blank = make_disk(tmp_path / "spare", "8M"), make_disk(tmp_path / "blank", "16M")
    foreign, good = make_disk(tmp_path / "foreign", "16M"), format_cache(tmp_path / "good", "16M")
    run("/sbin/mkfs.ext4", "-q", foreign)
    os.symlink(good, tmp_path / "alias")
    before = digests(disk, blank, foreign)
    for backing, options, extra, cause in [
        (disk, None, (), "add --bsopts cache=SSD"),
        (disk, str(good), (), "not KEY=VALUE"),
        (disk, f"cache={tmp_path}/missing", (), "missing: No such file"),
        (disk, f"cache={tmp_path}", (), str(tmp_path)),
        (disk, f"cache={blank}", (), "dssadm format"),
        (disk, f"cache={foreign}", (), "ext4"),
        (disk, f"cache={good}:colour=red", (), "unknown LUN option 'colour'"),
        (disk, f"cache={good}:class=hot", (), "'hot' is not a class"),
        (disk, f"cache={good}:cache={blank}", (), "twice"),
        (disk, f"cache={good}", ("--blocksize", 8192), "512 to 4096"),
        (disk, f"cache={good}", ("--device-type", "osd"), "is a disk"),
        (tmp_path / "alias", f"cache={good}", (), "same device"),
        (tmp_path / "gone", f"cache={good}", (), "gone: No such file"),
    ]:
        assert cause in rig.refusal(backing, options, *extra)
    assert digests(disk, blank, foreign) == before and stats(good)["luns"] == []
    session = rig.connect(rig.target.add_lun(disk, cache=good))
    assert "busy" in rig.refusal(disk, f"cache={good}")
    rig.target.tgtadm("--op", "new", "--mode", "logicalunit", "--tid", 1, "--lun", 2, "--bstype",
                      "dss", "--backing-store", blank, "--device-type", "cd")  # tgt's own business
    session.clear_attentions()
    session.write(0, noise(BLOCK))
    assert session.read(0, 8) == noise(BLOCK)


def test_a_cache_in_use_is_refused_to_another_tgtd_and_to_format(rig, tmp_path):
    session = rig.serve()
    session.write(0, noise(BLOCK), UPDATE)
    with Target() as other:
        log = Rig(tmp_path, other).refusal(make_disk(tmp_path / "spare", "8M"), f"cache={rig.ssd}")
    assert re.search("busy|in use", log)
    for path in (rig.ssd, rig.disk):
        assert re.search("busy|in use", dssadm("format", path, "--force", status=1).stderr)
    assert session.read(0, 8) == noise(BLOCK)


def test_format_needs_force_for_a_file_system_and_for_dirty_data(rig, tmp_path):
    file_system = make_disk(tmp_path / "ext4", "16M")
    run("/sbin/mkfs.ext4", "-q", file_system)
    rig.serve().write(0, noise(BLOCK), UPDATE)
    rig.target.stop()
    before = digests(file_system, rig.ssd)
    assert "ext4" in dssadm("format", file_system, status=1).stderr
    assert "dirty" in dssadm("format", rig.ssd, status=1).stderr
    assert digests(file_system, rig.ssd) == before
    dssadm("format", file_system, "--force")
    rig.admin("flush")
    dssadm("format", rig.ssd)


def test_a_path_with_colons_is_a_path(rig, tmp_path):
    rig.serve(ssd=tmp_path / "pci-0000:00:1f.2-ata-1", options="Class=TEMP;detect=off")
    assert rig.lun_stats()["settings"].items() >= {"class": "temp", "detect": "off"}.items()


def test_another_release_of_tgtd_does_not_load_the_plugin(tmp_path):
    version = run(TGTD, "--version").stdout.strip().encode()
    other = tmp_path / "tgtd"
    other.write_bytes(Path(TGTD).read_bytes().replace(version, b"9" + version[1:]))
    other.chmod(0o755)
    with Target(tgtd=other) as target:
        assert f"built for tgt {version.decode()}" in target.log()
        assert "dss" not in target.tgtadm("--op", "show", "--mode", "system").stdout
        target.add_lun(make_disk(tmp_path / "plain", "8M"))


@pytest.mark.parametrize("preloaded_too", [False, True])
def test_an_installed_plugin_serves_and_a_second_copy_does_no_harm(tmp_path, preloaded_too):
    require_root()
    (tmp_path / "lib/tgt/backing-store").mkdir(parents=True)
    shutil.copy(PLUGIN, tmp_path / "lib/tgt/backing-store")
    install = f'mount -t overlay none -o lowerdir={tmp_path}/lib:/usr/lib /usr/lib && exec "$@"'
    with Target(plugin=preloaded_too, prefix=("unshare", "-m", "sh", "-c", install, "-")) as target:
        assert target.tgtadm("--op", "show", "--mode", "system").stdout.split().count("dss") == 1
        Rig(tmp_path, target).serve().write(0, noise(BLOCK), UPDATE)
        target.stop()
    assert stats(tmp_path / "ssd")["dirty_blocks"] == 1


def stop_with_two_dirty_disks(rig):
    rig.serve(disk_size="64M").write(0, noise(MIB, "first"), UPDATE)
    second, url = rig.add_disk("second")
    rig.connect(url).write(0, noise(MIB, "second"), UPDATE)
    rig.hang_up()
    rig.target.remove_lun(1)
    rig.target.remove_lun(2)
    return rig.disk, second


def swap(left, right):
    left.rename(f"{left}.moving")
    right.rename(left)
    os.rename(f"{left}.moving", right)


def test_disks_that_swap_names_are_refused_until_they_swap_back(rig):
    first, second = stop_with_two_dirty_disks(rig)
    swap(first, second)
    assert "swapped names" in rig.refusal(first, f"cache={rig.ssd}", lun=1)
    assert "swapped names" in rig.admin("flush", status=1).stderr
    assert first.read_bytes() == second.read_bytes() == bytes(64 * MIB)
    swap(first, second)
    for lun, disk, seed in [(1, first, "first"), (2, second, "second")]:
        url = rig.target.add_lun(disk, cache=rig.ssd, lun=lun)
        assert rig.connect(url).read(0, 2048) == noise(MIB, seed)


def test_the_wrong_disk_at_the_right_path_is_refused_and_the_right_one_works_anywhere(rig):
    first, _ = stop_with_two_dirty_disks(rig)
    moved = first.rename(rig.folder / "moved")
    make_disk(first, "64M")
    assert "not the disk" in rig.refusal(first, f"cache={rig.ssd}", lun=1)
    assert "not the disk" in rig.admin("flush", first, status=1).stderr
    assert first.read_bytes() == bytes(64 * MIB)
    url = rig.target.add_lun(moved, cache=rig.ssd, lun=1)
    assert rig.connect(url).read(0, 2048) == noise(MIB, "first")


def test_a_removed_luns_blocks_never_appear_on_its_successor(rig):
    stop_with_two_dirty_disks(rig)
    _, url = rig.add_disk("successor", lun=1)
    assert rig.connect(url).read(0, 2048) == bytes(MIB)


def overwrite(path, data):
    with open(path, "r+b") as file:
        file.write(data)


def test_a_write_behind_the_caches_back_drops_clean_blocks(rig):
    rig.serve().read(0, 2048, RANDOM1)
    rig.target.stop()
    overwrite(rig.disk, noise(MIB))
    rig.target.start()
    assert rig.connect().read(0, 2048) == noise(MIB)


def test_a_write_behind_dirty_data_needs_the_operators_word(rig):
    first, _ = stop_with_two_dirty_disks(rig)
    overwrite(first, noise(2 * MIB))
    assert "written without its cache" in rig.refusal(first, f"cache={rig.ssd}", lun=1)
    rig.admin("attach", first, "--adopt")
    session = rig.connect(rig.target.add_lun(first, cache=rig.ssd, lun=1))
    assert session.read(0, 4096) == noise(MIB, "first") + noise(2 * MIB)[MIB:]


def control_socket(rig):
    status = rig.ssd.stat()
    return Path(os.environ["DSS_RUNTIME_DIR"]) / f"f{status.st_dev:x}-{status.st_ino:x}"


def test_the_control_socket_answers_nonsense_with_an_error(rig):
    session = rig.serve()
    with socket.socket(socket.AF_UNIX) as silent:
        silent.connect(str(control_socket(rig)))
        for message, cause in [(b"stats\n", "bad request"), (b"[" * 131072, "too long"),
                               (b'{"version":2,"command":"stats"}\n', "different releases"),
                               (b'{"version":1,"command":"detach"}\n', "path of a disk"),
                               (b'{"version":1,"command":"flush","force":1}\n', "force")]:
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(str(control_socket(rig)))
                client.sendall(message)
                assert cause in json.loads(client.makefile().readline())["error"]
        assert session.read(0, 8) == bytes(BLOCK) and rig.stats()["online"]


def test_the_control_socket_is_for_its_owner_only(rig):
    require_root()
    rig.serve()
    path = control_socket(rig)
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path.parent, path)] == [0o700, 0o600]
    # With the right to pass file modes, so that it is tgtd's own check that is tried.
    script = ("import socket, sys; s = socket.socket(socket.AF_UNIX); s.connect(sys.argv[1]); "
              "print(len(s.recv(1)))")
    assert run("setpriv", "--reuid", 65534, "--inh-caps", "+dac_override", "--ambient-caps",
               "+dac_override", "/usr/bin/python3", "-c", script, path).stdout == "0\n"


@pytest.mark.parametrize("arguments, status, cause", [
    (["format"], 2, "expected SSD"),
    (["format", "new", "--size", "ten"], 2, "'ten'"),
    (["format", "new", "--size", "1G", "--policy", "mru"], 2, "mru"),
    (["format", "new", "--size", "8K"], 1, "new"),
    (["format", "new"], 1, "new"),
    (["stats", "new"], 1, "No such file"),
    (["set", "ssd", "ram"], 2, "KEY=VALUE"),
    (["set", "ssd", "policy=lru", "colour=red"], 1, "colour"),
    (["set", "ssd", "policy=lru", "ram=lots"], 1, "lots"),
    (["set", "ssd", "class=temp"], 1, "--backing"),
    (["detach", "ssd", "new"], 1, "not a disk of this cache"),
    (["replace", "ssd", "./ssd"], 2, "itself"),
    (["replace", "ssd", "new"], 1, "No such file"),
    (["top", "ssd"], 1, "no tgtd"),
    (["trace", "ssd", "-w", "new"], 1, "no tgtd"),
    (["serve", "--cache", "ssd"], 2, "--backing"),
    (["serve", "--cache", "ssd", "--backing", "a,b"], 2, "comma"),
    (["serve", "--cache", "ssd", "--backing", "new", "--portal", "127.0.0.1:0"], 1, "No such file"),
], ids=lambda value: " ".join(value) if isinstance(value, list) else "")
def test_dssadm_refuses_and_changes_nothing(tmp_path, arguments, status, cause):
    ssd = format_cache(tmp_path / "ssd", blocks=256, policy="paper")
    before = stats(ssd)["settings"]
    result = dssadm(*arguments, status=status, cwd=tmp_path)
    assert cause in result.stderr and not result.stdout
    assert stats(ssd)["settings"] == before and os.listdir(tmp_path) == ["ssd"]
