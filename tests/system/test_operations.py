"""Restarts and online operations, under a load that verifies every read and reads all back."""
import os
import re
import signal
import struct
import subprocess
import time
from pathlib import Path

import pytest

from support.cached import BLOCK, MIB, contents, noise
from support.dss_bench import Bench, bench
from support.environment import BIN, TOP, require_root, run, wait_until
from support.iscsi import Session, cdb16
from support.libdss import RANDOM1, TEMP, UPDATE
from support.target import SANITIZE, dssadm, format_cache, make_disk, stats

LOADS = ["randrw,block=512-32K,depth=8,span=24M,unmaps=2,rate=1500",
         "randrw,class=temp,depth=4,offset=24M,span=4M,flush=50,rate=500",
         "randrw,class=sequential,block=4K-128K,depth=2,offset=28M,span=4M,rate=100"]


def under_load(rig, **options):
    return Bench(rig.url, *LOADS, blank=True, time="1h", reconnect="2m", timeout="2m", **options)


def assert_intact(report):
    assert report["verify"]["checked_sectors"] > 0 and report["verify"]["wrong_sectors"] == 0


def test_killing_tgtd_under_load_loses_no_acknowledged_write(rig, tmp_path):
    rig.serve(disk_size="32M", blocks=2048, policy="adaptive", write_buffer=10)
    with under_load(rig, ledger=tmp_path / "ledger") as load:
        for _ in range(5):
            wait_until(lambda: rig.stats()["classes"]["update"]["write_requests"] > 300, "writes")
            rig.target.restart()
        load.wait_for_traffic()
        assert_intact(load.stop())
    rig.target.kill()
    assert "Nothing is lost" in rig.admin("check").stdout
    rig.admin("detach", rig.disk)
    rig.target.history = [command for command in rig.target.history if "dss" not in command]
    rig.target.start()
    assert_intact(bench(rig.target.add_lun(rig.disk), ledger=tmp_path / "ledger", check=True))


def test_the_cache_is_warm_after_a_restart_and_clean_stays_clean(rig):
    session = rig.serve()
    session.read(0, 4096, RANDOM1)
    session.write(8192, noise(MIB), UPDATE)
    rig.target.restart(orderly=True)
    assert (rig.stats()["cached_blocks"], rig.stats()["dirty_blocks"]) == (768, 256)
    rig.target.restart()
    rig.connect().read(0, 4096, RANDOM1)
    assert rig.stats()["classes"]["random1"]["read_hits"] == 512
    assert rig.stats()["dirty_blocks"] == 256


def test_every_online_operation_under_load(rig, tmp_path):
    rig.serve(disk_size="32M", blocks=2048)
    new = format_cache(tmp_path / "new", blocks=1024)
    with under_load(rig) as load:
        for command in [("flush",), ("set", "mode=writethrough", "policy=lru", "ram=1M"),
                        ("set", "mode=writeback", "policy=adaptive", "class.temp.priority=6"),
                        ("check",), ("detach", rig.disk), ("attach", rig.disk),
                        ("set", "policy=paper", "threshold=4", "ram=0"), ("replace", new)]:
            rig.admin(*command)
            load.wait_for_traffic(600)
        rig.target.drop_connections()
        load.wait_for_traffic()
        assert_intact(load.stop())
    assert stats(new)["luns"][0]["cached_blocks"] > 0 and not rig.stats()["online"]


def test_a_detached_disk_is_whole_and_takes_writes_directly(rig):
    session = rig.serve()
    session.write(0, noise(MIB), UPDATE)
    rig.admin("detach", rig.disk)
    session.write(2048, noise(MIB, 2), UPDATE)
    assert contents(rig.disk, 0, 2 * MIB) == noise(MIB) + noise(MIB, 2)
    assert (rig.lun_stats()["state"], rig.stats()["cached_blocks"]) == ("uncached", 0)
    rig.admin("attach", rig.disk)
    session.write(0, noise(BLOCK, 3), UPDATE)
    assert rig.stats()["dirty_blocks"] == 1


def test_a_lun_grows_under_load_and_tells_its_initiators(rig):
    session = rig.serve(disk_size="32M")
    with under_load(rig) as load:
        os.truncate(rig.disk, 64 * MIB)
        rig.admin("grow", rig.disk)
        assert session.clear_attentions() == [0x062A09]
        capacity = session.good(cdb16(0x9E, 0, 32, flags=0x10), read=32)
        assert struct.unpack_from(">Q", capacity) == (131071,)
        session.write(131064, noise(BLOCK), UPDATE)
        load.wait_for_traffic()
        assert_intact(load.stop())
    rig.target.restart()
    assert rig.connect().read(131064, 8) == noise(BLOCK)


def test_replacing_carries_settings_over_and_retires_the_old_cache(rig, tmp_path):
    session = rig.serve(ram="1M")
    idle, url = rig.add_disk("idle")
    rig.connect(url).write(0, noise(MIB), UPDATE)
    rig.admin("set", "--backing", rig.disk, "class=temp")
    rig.admin("set", "--backing", idle, "class=random2", "cap=30%")
    rig.target.remove_lun(2)
    new = format_cache(tmp_path / "new", blocks=1024)
    rig.admin("replace", new)
    assert contents(idle, 0, MIB) == noise(MIB)
    session.clear_attentions()
    session.write(0, noise(BLOCK))
    rig.target.kill()

    moved = stats(new)
    luns = {lun["path"]: lun for lun in moved["luns"]}
    assert luns[str(rig.disk)]["settings"]["class"] == "temp"
    assert luns[str(idle)]["settings"]["class"] == "random2"
    assert moved["settings"][f"lun.{luns[str(idle)]['number']}.cap"] == "30%"
    assert (moved["settings"]["ram"], moved["classes"]["temp"]["dirty_blocks"]) == ("1M", 1)
    rig.target.history = [command for command in rig.target.history if "dss" not in command]
    rig.target.start()
    assert f"replaced by {new}" in rig.refusal(rig.disk, f"cache={rig.ssd}")
    assert "newly formatted" in dssadm("replace", rig.ssd, new, status=1).stderr


def test_luns_come_and_go_beside_one_that_is_busy(rig, tmp_path):
    rig.serve(disk_size="32M")
    other = format_cache(tmp_path / "other", blocks=1024)
    with under_load(rig) as load:
        for name, cache in [("beside", rig.ssd), ("apart", other)]:
            disk = make_disk(tmp_path / name, "8M")
            for turn in range(3):
                with Session(rig.target.add_lun(disk, cache=cache, lun=2)) as session:
                    assert session.read(0, 8) == (noise(BLOCK, turn - 1) if turn else bytes(BLOCK))
                    session.write(0, noise(BLOCK, turn), TEMP)
                rig.target.remove_lun(2)
        assert_intact(load.stop())


def test_writing_three_times_the_cache_to_a_slow_disk_never_stalls(rig):
    hdd = rig.model_disk("hdd", "64M", scale=0.1)
    rig.serve(disk=hdd.path, blocks=2048, write_buffer=10)
    load = "randwrite,class=update,block=16K,depth=16,count=1536"
    assert_intact(bench(rig.url, load, blank=True))
    assert rig.stats()["cleaned_blocks"] > 2048


def test_stopping_does_not_wait_for_a_flush(rig):
    hdd = rig.model_disk("hdd", "256M")
    session = rig.serve(disk=hdd.path)
    for block in range(1500):
        session.write(block * 320, noise(BLOCK), UPDATE)
    hdd.set_scale(10)
    with subprocess.Popen([BIN / "dssadm", "flush", rig.ssd], stderr=subprocess.PIPE) as flush:
        wait_until(lambda: hdd.stats()["write_requests"], "the flush to start")
        rig.target.stop()
        assert flush.wait(timeout=60) == 1
    assert rig.stats()["dirty_blocks"] > 500


def test_a_command_that_tgtd_never_took_is_carried_out_without_it(rig):
    rig.serve()
    rig.target.process.send_signal(signal.SIGSTOP)
    with subprocess.Popen([BIN / "dssadm", "set", rig.ssd, "max_dirty=40%"]) as command:
        waits_in = Path(f"/proc/{command.pid}/wchan")
        wait_until(lambda: "unix_stream" in waits_in.read_text(), "dssadm to wait for its answer")
        rig.target.kill()
    assert command.returncode == 0 and rig.stats()["settings"]["max_dirty"] == "40%"


def test_block_devices_serve_and_are_held_against_other_users(rig, tmp_path):
    require_root()
    devices = []
    try:
        for name, sector in [("ssd", 4096), ("disk", 512)]:
            devices.append(run("/sbin/losetup", "--find", "--show", "--sector-size", sector,
                               make_disk(tmp_path / name, "32M")).stdout.strip())
        rig.serve(ssd=devices[0], disk=devices[1])
        assert "in use" in run("/sbin/mkfs.ext4", "-n", devices[1], status=1).stderr
        with under_load(rig) as load:
            rig.target.restart()
            load.wait_for_traffic(1000)
            assert_intact(load.stop())
        rig.target.stop()
    finally:
        run("/sbin/losetup", "--detach", *devices, status=None)


def test_the_targets_conf_example_in_the_order_of_debians_unit(rig, tmp_path):
    target, ssd = rig.target, format_cache(tmp_path / "nvme-CACHE", size="32M", idle_clean="off")
    disks = [make_disk(tmp_path / name, "64M") for name in ("ata-DATABASE", "ata-SCRATCH")]
    example = (TOP / "target/examples/targets.conf").read_text()
    configuration = tmp_path / "targets.conf"
    configuration.write_text(example.replace("/dev/disk/by-id/", f"{tmp_path}/")
                             .replace("192.0.2.10", "127.0.0.1"))
    url = f"iscsi://{target.portal}/{re.search('<target (.*)>', example)[1]}"
    state = "tgtadm --op update --mode sys --name State -v"

    def unit(*commands):
        for command in commands:
            run(*command.split(), env=target.environment)

    def start():
        target.history = []
        target.start()
        unit(f"{state} offline", f"tgt-admin -e -c {configuration}", f"{state} ready")

    def read_back():
        for lun in (1, 2):
            assert rig.connect(f"{url}/{lun}").read(0, 512) == noise(256 << 10, lun)

    target.kill()
    start()
    for lun in (1, 2):
        rig.connect(f"{url}/{lun}").write(0, noise(256 << 10, lun))
    assert stats(ssd)["luns"][1]["classes"]["temp"]["dirty_blocks"] == 64
    unit(f"tgt-admin --update ALL -c {configuration}")  # which leaves a target in use alone
    rig.hang_up()
    wait_until(lambda: "Connection" not in target.tgtadm("--op", "show", "--mode", "target").stdout,
               "the sessions to end")
    unit(f"tgt-admin --update ALL -c {configuration}")
    read_back()
    unit(f"{state} offline", "tgt-admin --offline ALL", "tgt-admin --update ALL -c /dev/null -f",
         "tgtadm --op delete --mode system")
    assert target.process.wait(timeout=60) == 0
    assert stats(ssd)["dirty_blocks"] == 128 and contents(disks[0], 0, MIB) == bytes(MIB)
    start()
    read_back()


def footprint(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    descriptors = len(os.listdir(f"/proc/{process.pid}/fd"))
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1]), descriptors


@pytest.mark.timeout(900)
@pytest.mark.skipif(SANITIZE, reason="ASan holds on to freed memory")
def test_a_mixed_soak_keeps_memory_and_descriptors_flat(rig, tmp_path):
    """Ten minutes with DSS_LONG=1."""
    rig.serve(disk_size="32M", blocks=2048, policy="adaptive", write_buffer=10, ram="1M",
              read_ahead="128K")
    visitor, samples = make_disk(tmp_path / "visitor", "8M"), []
    end = time.monotonic() + (600 if os.environ.get("DSS_LONG") else 0)
    with under_load(rig) as load:
        while len(samples) < 12 or time.monotonic() < end:
            with Session(rig.target.add_lun(visitor, cache=rig.ssd, lun=2)) as session:
                session.write(0, noise(256 << 10), TEMP)
            rig.target.remove_lun(2)
            rig.admin("set", f"policy={('paper', 'lru', 'adaptive')[len(samples) % 3]}")
            rig.admin(("flush", "check", "stats")[len(samples) % 3])
            rig.admin("trace", "--count=100", text=False)
            load.wait_for_traffic(5000 if os.environ.get("DSS_LONG") else 200)
            samples.append(footprint(rig.target.process))
        assert_intact(load.stop())
    third = len(samples) // 3
    earlier, later = ([min(column) for column in zip(*part)]
                      for part in (samples[third:2 * third], samples[-third:]))
    print(f"{len(samples)} rounds; KiB and descriptors went from {earlier} to {later}")
    assert later[1] <= earlier[1] and later[0] <= earlier[0] + 2048, samples
