"""Which parts of a query's span were not heard, whatever becomes of recorders and interfaces."""
import os
import time
from datetime import datetime

import pytest

from support.capture import NO_DROPS, Link, Recorder, ip_frame, make_volume
from support.cluster import Cluster
from support.environment import run, wait_until
from support.hyperion import Volume


@pytest.fixture
def volume(tmp_path):
    return make_volume(tmp_path / "volume", "64M")


def span(start, end):
    return "--from", f"{start:.6f}", "--to", f"{end:.6f}"


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def covers(gaps, cause, start, end):
    """Whether the gaps are one, of this cause, over just this time."""
    return [(gap["cause"], seconds(gap["from"]), seconds(gap["to"])) for gap in gaps] == [
        (cause, pytest.approx(start, abs=1e-4), pytest.approx(end, abs=1e-4))]


def committed_gaps(volume, *arguments):
    return Volume(volume).ask("query", "--count", *arguments)["report"]["gaps"]


def wait_until_heard(volume):
    """Returns a time up to which the volume calls the stream heard."""
    now = time.time()

    def heard():
        until = Volume(volume).streams().get("tap0", {}).get("heard_until")
        return until and seconds(until) > now

    wait_until(heard, "a commit")
    return now


def set_link(name, *words):
    run("ip", "link", "set", "dev", name, *words)


@pytest.mark.parametrize("ending", ["killed", "stopped"])
def test_time_without_a_recorder_is_a_gap_and_a_quiet_link_is_not(link, volume, ending):
    before = time.time()
    with Recorder(volume, "-i", link.name) as recorder:
        started = time.time()
        heard = wait_until_heard(volume)
        if ending == "stopped":
            recorder.stop()
    down = time.time()
    assert committed_gaps(volume, *span(started, heard)) == []
    earlier = before - 60, before
    assert covers(committed_gaps(volume, *span(*earlier)), "not-recorded", *earlier)
    still_down = time.time()
    downtime = span(down, still_down)
    assert covers(committed_gaps(volume, *downtime), "not-recorded", down, still_down)
    with Recorder(volume, "-i", link.name) as recorder:
        assert covers(recorder.gaps(*downtime), "not-recorded", down, still_down)
        assert recorder.gaps("--from", f"{time.time():.6f}") == []
        recorder.stop()
    for options in ([], ["--no-index"], ["host 192.0.2.1"]):
        assert covers(committed_gaps(volume, *downtime, *options), "not-recorded", down, still_down)
    assert "not recorded" in Volume(volume).run("top", *downtime).stderr
    Volume(volume).run("check")


def test_a_lost_carrier_is_a_gap_while_it_lasts_and_afterwards_however_short(link, volume):
    with Recorder(volume, "-i", link.name) as recorder:
        set_link(link.far_end, "down")
        start = time.time()
        wait_until(lambda: not recorder.interface()["up"], "the loss to be noticed")
        end = time.time()
        assert covers(recorder.gaps(*span(start, end)), "interface", start, end)
        wait_until(lambda: covers(committed_gaps(volume, *span(start, end)), "interface", start,
                                  end), "the gap to be committed")
        set_link(link.far_end, "up")
        wait_until(lambda: recorder.interface()["up"], "the carrier")
        assert "tap0 has no carrier" in recorder.log()
        set_link(link.far_end, "down")
        flap = time.time()
        set_link(link.far_end, "up")
        recorder.stop()
        assert covers(recorder.gaps(*span(start, end)), "interface", start, end)
        assert covers(recorder.gaps(*span(flap, flap + 1e-5)), "interface", flap, flap)


def test_interfaces_that_are_down_or_missing_at_the_start_are_waited_for(link, volume):
    down = Link("down0")
    set_link(down.name, "down")
    with Recorder(volume, "-i", link.name, "-i", down.name, "-i", "late0") as recorder:
        start = time.time()
        link.send(10)
        assert [each["up"] for each in recorder.wait_for(10)] == [True, False, False]
        away = span(start, time.time())
        set_link(down.name, "up")
        down.wait_for_carrier()
        late = Link("late0")
        wait_until(lambda: recorder.interface(1)["up"] and recorder.interface(2)["up"], "both")
        down.send(20)
        late.send(30)
        assert [each["packets"] for each in recorder.stop()] == [10, 20, 30]
        assert sorted((gap["stream"], gap["cause"]) for gap in recorder.gaps(*away)) == [
            ("down0", "interface"), ("late0", "interface")]


def test_a_renamed_interface_is_recorded_until_another_takes_its_name(link, volume):
    with Recorder(volume, "-i", link.name) as recorder:
        set_link(link.name, "down")
        wait_until(lambda: not recorder.interface()["up"], "the loss to be noticed")
        set_link(link.name, "name", "wan0", "up")
        link.wait_for_carrier()
        wait_until(lambda: recorder.interface()["up"], "recording to resume")
        link.send(10)
        recorder.wait_for(10)
        recorder.wait_for_log("tap0 is now called wan0")
        set_link(link.far_end, "down")
        set_link(link.far_end, "name", "wan0-far")
        wait_until(lambda: not recorder.interface()["up"], "its carrier to be watched still")
        successor = Link("tap0")
        wait_until(lambda: recorder.interface()["up"], "the new interface")
        successor.send(5)
        assert recorder.stop()[0]["packets"] == 15


def test_a_query_that_its_limit_ends_still_has_its_gaps(link, volume):
    with Recorder(volume, "-i", link.name) as recorder:
        link.send(20000, "--length", 1000)
        recorder.wait_for(20000)
        assert "not recorded" in recorder.hyperion("query", "--from", "1h ago", "--limit", 1).stderr


def alert_at(when):
    return f"community-id 1:LQU9qZlK+B5F3KDmev6m5PMibrg= at {when:.6f}"


def test_an_alert_has_the_gaps_of_the_minutes_around_it(link, volume):
    with Recorder(volume, "-i", link.name):
        earlier = wait_until_heard(volume) - 3600
    gaps = committed_gaps(volume, alert_at(earlier))
    assert covers(gaps, "not-recorded", earlier - 300, earlier + 300)


def test_a_cluster_tells_of_time_that_its_monitors_did_not_hear(link, tmp_path):
    with Cluster(tmp_path) as cluster:
        before = time.time()
        monitor = cluster.add("east")
        monitor.start("-i", link.name)
        earlier = span(before - 60, before)
        cluster.wait_until_indexed(earlier)
        gaps = cluster.count(*earlier)["report"]["gaps"]
        assert covers(gaps, "not-recorded", before - 60, before)
        gaps = cluster.count(alert_at(before - 3600))["report"]["gaps"]
        assert covers(gaps, "not-recorded", before - 3900, before - 3300)
        set_link(link.far_end, "down")
        start = time.time()
        wait_until(lambda: not monitor.status()["interfaces"][0]["up"], "the loss to be noticed")
        end = time.time()
        # Long enough for a quiet monitor to be passed over.
        while time.time() < end + (8 if os.environ.get("DSS_LONG") else 0.1):
            gaps = cluster.count(*span(start, end), "host 192.0.2.1")["report"]["gaps"]
            assert covers(gaps, "interface", start, end) and gaps[0]["monitor"] == "east"


def test_a_filter_that_only_the_kernel_can_run_loses_nothing(link, volume):
    with Recorder(volume, "-i", link.name, "-i", link.far_end, "--filter", "inbound") as recorder:
        link.send(100)
        assert [each["packets"] for each in recorder.stop()] == [100, 0]


def test_each_of_a_cards_counters_is_read_without_promiscuous_mode(link, volume, tmp_path):
    counters = tmp_path / "net" / link.name / "statistics"
    counters.mkdir(parents=True)
    names = {"rx_missed_errors": 1, "rx_fifo_errors": 20, "rx_dropped": 300}
    for name in names:
        (counters / name).write_text("7\n")
    mock = ["unshare", "-m", "sh", "-c",
            f'mount --bind {tmp_path}/net /sys/class/net && exec "$@"', "-"]
    with Recorder(volume, "-i", link.name, "-p", prefix=mock) as recorder:
        for name, rise in names.items():
            (counters / "new").write_text(f"{7 + rise}\n")
            (counters / "new").rename(counters / name)
        assert recorder.stop()[0]["dropped"] == dict(NO_DROPS, interface=321)
        assert sum(gap["packets"] for gap in recorder.gaps()) == 321


def test_stored_frames_that_the_kernel_has_no_use_for_are_not_drops(link, volume):
    own_sys = ["unshare", "-m", "sh", "-c", 'mount -t sysfs sysfs /sys && exec "$@"', "-"]
    with Recorder(volume, "-i", link.name, prefix=own_sys) as recorder:
        link.send_frames([ip_frame(0)[:12] + bytes.fromhex("8100002a88cc") + bytes(50)] * 50)
        assert [(each["packets"], each["dropped"]) for each in recorder.stop()] == [(50, NO_DROPS)]


def test_any_finds_hosts_under_two_tags_and_says_that_it_is_not_promiscuous(link, volume):
    with Recorder(volume, "-i", "any") as recorder:
        link.send_frames([ip_frame(0, tags=bytes.fromhex(tags))
                          for tags in ("", "81000064", "88a800c88100012c", "810000c88100452c")])
        recorder.stop()
        assert recorder.count("--bpf", "inbound", "host 10.0.0.1 and port 9") == 4
        assert recorder.count("--bpf", "inbound", "vlan 300") == 1
        assert "promiscuous" in recorder.log()
