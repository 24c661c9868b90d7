"""dss-bench against stock tgt, whose backing file the tests can inspect and damage."""
import os
import struct
from pathlib import Path

import pytest

from support.dss_bench import Bench, bench
from support.environment import BIN, run
from support.target import Target, make_disk

MIB = 1 << 20
STRESS = "randrw,block=512-32K,unmaps=5%,depth=16,flush=500,span=2M"


@pytest.fixture
def target():
    with Target(plugin=False) as started:
        yield started


@pytest.fixture
def disk(tmp_path):
    return make_disk(tmp_path / "disk", "16M")


@pytest.fixture
def url(target, disk):
    return target.add_lun(disk)


def patch(disk, offset, data):
    with open(disk, "r+b") as file:
        os.pwrite(file.fileno(), data, offset)


def test_loads_keep_to_their_keys(url, disk):
    report = bench(url, "write,offset=1M,span=2M,block=384K,passes=2,flush=4,fua,name=log",
                   "randrw,offset=8M,span=1M,writes=25%,depth=8,count=2000,class=temp", "randread")
    log, mixed, background = report["loads"]
    assert (log["name"], log["write"]["bytes"], log["flush"]["requests"]) == ("log", 4 * MIB, 3)
    assert mixed["requests"] == 2000 and 400 < mixed["write"]["requests"] < 600
    assert background["read"]["requests"] > 0
    assert report["requests"] == sum(load["requests"] for load in report["loads"])
    latency = mixed["read"]["latency_us"]
    assert 0 < latency["p50"] <= latency["p90"] <= latency["p99"] <= latency["max"]
    data = disk.read_bytes()
    assert [i for i in range(16) if data[i * MIB:(i + 1) * MIB] != bytes(MIB)] == [1, 2, 8]


def test_rate_and_time(url):
    report = bench(url, "randread,depth=4,rate=100", time="300ms", warm_up="100ms")
    assert report["seconds"] >= 0.3 and report["requests"] <= 100 * report["seconds"] + 15
    assert "randread     read" in run(BIN / "dss-bench", url, "--time=200ms").stdout


@pytest.mark.parametrize("sector", [512, 4096])
def test_overlapping_loads_verify(target, disk, sector):
    load = STRESS.replace("512", str(sector)) + ",count=1500"
    report = bench(target.add_lun(disk, sector_size=sector), load, load, blank=True)
    verify = report["verify"]
    assert verify["checked_sectors"] > 5000
    assert (verify["wrong_sectors"], verify["unknown_sectors"], verify["read_backs"]) == (0, 0, 1)


def test_every_kind_of_wrong_data_is_found(url, disk, tmp_path):
    ledger = tmp_path / "ledger"
    bench(url, "write,span=1M,passes=1", ledger=ledger)
    old = disk.read_bytes()
    bench(url, "write,span=1M,passes=1", ledger=ledger)
    new = disk.read_bytes()
    assert bench(url, ledger=ledger, check=True)["verify"]["checked_sectors"] == 2048
    flipped = new[4096:4607] + bytes([new[4607] ^ 1])
    for data, words in ((old[4096:4608], "older or damaged"), (flipped, "older or damaged"),
                        (new[512:1024], "written at byte 512"), (bytes(512), "zeros"),
                        (b"x" * 512, "did not write")):
        patch(disk, 4096, data)
        report = bench(url, ledger=ledger, check=True, status=1)
        assert report["verify"]["wrong_sectors"] == 1
        assert "byte 4096" in report["messages"] and words in report["messages"]
    assert "wrong data" in bench(url, "read,passes=1", blank=True, status=1)["messages"]


def test_a_version_1_ledger_still_opens(target, tmp_path):
    disk, ledger = tmp_path / "disk", tmp_path / "ledger"
    disk.write_bytes(b"a" * 512 + b"b" * 512)
    header = b"DSSBENCH" + struct.pack("<IIQ", 1, 512, 1024)
    ledger.write_bytes(header.ljust(4096, b"\0") + bytes.fromhex("b18dcca9 aac08d11 01"))
    verify = bench(target.add_lun(disk), ledger=ledger, check=True)["verify"]
    assert (verify["checked_sectors"], verify["wrong_sectors"]) == (2, 0)


def test_restarts_lose_nothing(target, url):
    with Bench(url, STRESS, "write,offset=8M,block=2M,depth=4", blank=True, time="1h") as running:
        for _ in range(3):
            target.restart()
            running.wait_for_traffic()
        report = running.stop()
    assert report["reconnects"] == 3 and report["errors"] == 0
    assert report["verify"]["read_backs"] >= 2 and report["verify"]["wrong_sectors"] == 0


def test_a_lost_write_is_found_before_it_is_overwritten(target, url, disk):
    with Bench(url, "randwrite,span=256K", verify=True, time="1h") as running:
        target.kill()
        patch(disk, 0, bytes(MIB))
        target.start()
        assert running.wait(status=1)["verify"]["wrong_sectors"] > 0


def test_a_target_that_stays_away_ends_the_run(target, url):
    with Bench(url, "randread", time="1h", reconnect="100ms", keep_going=True) as running:
        target.kill()
        assert "gave up reconnecting" in running.wait(status=1)["messages"]


def test_replay(url, disk, tmp_path):
    trace = tmp_path / "trace"
    trace.write_text("R 0 4096\nW 1000 100 temp\nW 8192 8192 9\nS 0 0\nU 8192 4096\nR 0 65536 7\n")
    refused = run(BIN / "dss-bench", url, "--replay", trace, status=1)
    assert "--overwrite" in refused.stderr and disk.read_bytes() == bytes(16 * MIB)
    load = bench(url, replay=trace, depth=4, blank=True)["loads"][0]
    assert [load[kind]["requests"] for kind in ("read", "write", "unmap", "flush")] == [2, 2, 1, 1]
    assert load["write"]["bytes"] == 1024 + 8192

    trace.write_text(f"R 0 512 none 1\nR {17 * MIB} 4096 none 2\n")
    assert "--volume" in bench(url, replay=trace, status=1)["messages"]
    assert "--wrap" in bench(url, replay=trace, volume=2, status=1)["messages"]
    assert bench(url, replay=trace, volume=2, wrap=True)["bytes"] == 4096


def test_the_password_is_not_shown(target, url):
    target.require_chap("me", "open-sesame-1")
    secret = url.replace("//", "//me%open-sesame-1@")
    with Bench(secret, "randread", time="1h") as running:
        assert b"sesame" not in Path(f"/proc/{running.process.pid}/cmdline").read_bytes()
        assert "sesame" not in str(running.stop())
    assert "sesame" not in run(BIN / "dss-bench", secret, secret, status=2).stderr


def test_bad_input_changes_nothing(url, disk, tmp_path):
    precious = tmp_path / "precious"
    precious.write_text("not a ledger")
    for arguments, status, words in (
            ("--load=randwrite", 2, "--overwrite"), ("--load=read,unmaps=1", 2, "--overwrite"),
            ("--load=fast", 2, "not a pattern"), ("--load=read,dept=1", 2, "no such key"),
            ("--load=read,class=32", 2, "not a class"), ("--load=read,depth=0", 2, "depth"),
            ("--load=read,block=8K-4K", 2, "block"), ("--depth=4", 2, "--replay"),
            ("--check", 2, "--ledger"), ("--load=read,span=1G", 1, "beyond"),
            ("--load=read,block=100", 1, "whole sectors"), ("--replay=/nonexistent", 1, "No such"),
            (f"--ledger={precious}", 1, "not a ledger")):
        assert words in run(BIN / "dss-bench", url, arguments, status=status).stderr
    assert precious.read_text() == "not a ledger" and disk.read_bytes() == bytes(16 * MIB)


@pytest.mark.parametrize("load", ["write,block=1M,depth=16", "randrw,block=512-300K,depth=8"])
def test_keep_alives_among_long_writes_cost_no_connection(target, url, load):
    for name, value in [("nop_interval", 1), ("nop_count", 20)]:
        target.configure("update", "target", "--tid", 1, "--name", name, "--value", value)
    report = bench(url, load, blank=True, time="3s")
    assert (report["verify"]["wrong_sectors"], report["reconnects"]) == (0, 0)
