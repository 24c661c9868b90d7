"""hyperion-capture through iSCSI: speed, classes, and a target that dies."""
import json
import os

import pytest

from support.capture import CAPTURE, NO_DROPS, Recorder, make_volume
from support.environment import BIN, run, wait_until
from support.target import Target, format_cache, make_disk, stats


@pytest.fixture
def target(link):
    with Target() as running:
        yield running


@pytest.fixture
def stock_lun(target, tmp_path):
    return make_volume(target.add_lun(make_disk(tmp_path / "disk", "512M")))


@pytest.fixture
def cached_lun(target, tmp_path):
    ssd = format_cache(tmp_path / "ssd", size="128M")
    return make_volume(target.add_lun(make_disk(tmp_path / "disk", "4G"), cache=ssd))


def wait_for_volume(recorder, online):
    recorder.wait_for_log("the volume is back" if online else "trying again")


@pytest.mark.alone
def test_200000_packets_a_second_with_none_lost_while_queries_run(link, cached_lun, tmp_path):
    count = 20_000_000 if os.environ.get("DSS_LONG") else 1_260_000
    with Recorder(cached_lun, "-i", link.name) as recorder:
        sender = link.start_sending(count, "--rate", 210000, "--length", 68, "--needle",
                                    "192.0.2.7,10")
        needles = []
        while sender.poll() is None:
            needles.append(recorder.count("host 192.0.2.7"))
            recorder.hyperion("top")
        sent = json.loads(sender.communicate()[0])
        assert recorder.stop()[0]["dropped"] == NO_DROPS
        assert (recorder.count(), recorder.count("host 192.0.2.7")) == (count, 10)
        assert len(needles) > 1 and needles == sorted(needles)
        assert sent["packets"] / sent["seconds"] >= 200000, "the sender itself was too slow"
    classes = stats(tmp_path / "ssd")["classes"]
    assert classes["sequential"]["bypasses"] * 4096 > count * 68
    assert classes["sequential"]["write_allocations"] == 0
    assert classes["random1"]["cached_blocks"] and classes["random2"]["cached_blocks"]
    assert classes["none"]["write_requests"] == 0


@pytest.mark.parametrize("lun", ["stock_lun", "cached_lun"])
def test_tgtd_is_killed_under_a_live_capture(link, target, lun, request):
    with Recorder(request.getfixturevalue(lun), "-i", link.name) as recorder:
        sender = link.start_sending(100000, "--rate", 20000, "--length", 200)
        recorder.wait_for(10000)
        target.kill()
        wait_for_volume(recorder, online=False)
        target.start()
        wait_for_volume(recorder, online=True)
        sender.communicate()
        assert recorder.stop()[0]["dropped"] == NO_DROPS
        assert (recorder.count(), recorder.gaps()) == (100000, [])
        recorder.hyperion("check")


def test_a_long_outage_fills_the_buffer_and_leaves_a_gap(link, target, stock_lun):
    with Recorder(stock_lun, "-i", link.name, "--buffer", "8M") as recorder:
        target.kill()
        wait_for_volume(recorder, online=False)
        link.send(20000, "--length", 1000, "--rate", 20000)
        recorder.wait_for_log("packets were dropped")
        target.start()
        wait_for_volume(recorder, online=True)
        link.send(100, "--needle", "192.0.2.7")
        dropped = recorder.stop()[0]["dropped"]
        kept = recorder.count() - 100
        assert 7000 < kept < 11000 and dropped == dict(NO_DROPS, buffer=20000 - kept)
        assert {gap["cause"] for gap in recorder.gaps()} == {"buffer"}
        assert sum(gap["packets"] for gap in recorder.gaps()) == 20000 - kept
        assert recorder.count("host 192.0.2.7") == 2


def test_sigterm_during_an_outage_waits_for_the_target(link, target, stock_lun):
    with Recorder(stock_lun, "-i", link.name) as recorder:
        target.kill()
        link.send(1000)
        wait_for_volume(recorder, online=False)
        recorder.process.terminate()
        recorder.wait_for_log("waiting for the volume")
        target.start()
        recorder.stop()
        assert recorder.count() == 1000


def test_a_writer_that_shares_nothing_but_the_lun_is_refused(link, stock_lun):
    """In a PID namespace it cannot see the first writer's process, as on another host."""
    with Recorder(stock_lun, "-i", link.name) as recorder:
        for apart in ([], ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]):
            refusal = run(*apart, CAPTURE, "--volume", stock_lun, "-i", link.name, status=1).stderr
            assert f"already has a writer, process {recorder.process.pid}" in refusal
        run(BIN / "hyperion", "format", "--force", "--volume", stock_lun, status=1)
        link.send(10)
        wait_until(lambda: recorder.count() == 10, "the packets")
    with Recorder(stock_lun, "-i", link.name) as successor:
        successor.stop()


def test_a_password_stays_out_of_ps_and_the_log(link, target, stock_lun):
    target.require_chap("monitor", "correct-horse")
    url = stock_lun.replace("://", "://monitor%correct-horse@")
    with Recorder(url, "-i", link.name) as recorder:
        with open(f"/proc/{recorder.process.pid}/cmdline") as arguments:
            assert "correct-horse" not in arguments.read()
        target.kill()
        wait_for_volume(recorder, online=False)
        target.start()
        wait_for_volume(recorder, online=True)
        assert "correct-horse" not in recorder.log() + json.dumps(recorder.status())
