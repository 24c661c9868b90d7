"""hyperion-capture on a volume in a file: what it stores, its signals and its privileges."""
import os
import pwd
import re
import signal
import struct
import tempfile
import time
import urllib.request
from pathlib import Path

import pytest

from support.capture import CAPTURE, NO_DROPS, Link, Recorder, make_volume, private_network
from support.environment import BIN, TOP, run, wait_until
from support.ports import free_port
from support.promtool import promtool
from support.target import make_disk

ADDRESSES = bytes.fromhex("020000000001020000000002")
CAP_NET_RAW = 1 << 13


def udp_frame(number, port=9, size=100, tags=b""):
    payload = struct.pack("!Q", number).ljust(size, b"x")
    udp = struct.pack("!4H", 1024, port, 8 + size, 0) + payload
    ip = struct.pack("!BBHIBBH4s4s", 0x45, 0, 20 + len(udp), 0, 64, 17, 0, b"\x0a\0\0\1",
                     b"\x0a\0\0\2")
    return ADDRESSES + tags + b"\x08\x00" + ip + udp


def frames_of(packets):
    return [frame for _, _, frame in packets]


@pytest.fixture
def volume(tmp_path):
    return make_volume(tmp_path / "volume")


@pytest.fixture
def config():
    """A file that the recorder can still read once it is no longer root."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        path = Path(folder) / "capture.conf"
        path.touch()
        path.chmod(0o644)
        yield path


def test_interfaces_are_stored_exactly_with_tags_and_nanoseconds(link, volume):
    other = Link("tap1")
    vlan, outer = bytes.fromhex("8100a02a"), bytes.fromhex("88a80007")
    frames = [udp_frame(0), udp_frame(1, tags=vlan), udp_frame(2, tags=outer + vlan),
              udp_frame(3, tags=bytes.fromhex("81000000")), udp_frame(4, size=60000),
              ADDRESSES + b"\x12\x34not decodable"]
    with Recorder(volume, "-i", link.name, "-i", other.name) as recorder:
        before = time.time_ns()
        link.send_frames(frames)
        other.send(500)
        recorder.wait_for(506)
        stored = recorder.packets("--stream", link.name)
        assert frames_of(stored) == frames
        assert all(before <= stamp <= time.time_ns() for stamp, _, _ in stored)
        assert any(stamp % 1000 for stamp, _, _ in stored)
        assert recorder.count("vlan 42") == 2
        assert [(each["packets"], each["dropped"]) for each in recorder.stop()] == [
            (6, NO_DROPS), (500, NO_DROPS)]
        assert recorder.packets("--stream", link.name) == stored


@pytest.mark.parametrize("options, kept", [
    (["--snap-length", "60"], lambda frames: [frame[:60] for frame in frames]),
    (["--headers-only"], lambda frames: [frame[:42] for frame in frames]),
    (["--filter", "udp port 53"], lambda frames: frames[1:]),
], ids=["snap", "headers", "filter"])
def test_what_is_kept_of_the_traffic(link, volume, options, kept):
    frames = [udp_frame(0, size=1000), udp_frame(1, port=53, size=1000)]
    with Recorder(volume, "-i", link.name, *options) as recorder:
        link.send_frames(frames)
        recorder.stop()
        assert frames_of(recorder.packets()) == kept(frames)
        assert {length for _, length, _ in recorder.packets()} == {1042}


def test_a_lone_packet_is_found_before_any_commit(link, volume):
    with Recorder(volume, "-i", link.name, "--commit-interval", "10m") as recorder:
        link.send_frames([udp_frame(0, port=53)])
        wait_until(lambda: recorder.count("port 53") == 1, "the packet")


def test_committed_packets_survive_sigkill_and_recording_resumes(link, volume):
    with Recorder(volume, "-i", link.name) as recorder:
        link.send(3000)
        # Without the socket's folder, a query sees only what is committed.
        wait_until(lambda: run(BIN / "hyperion", "query", "--count", "--volume",
                               volume).stdout == "3000\n", "the commit")
    with Recorder(volume, "-i", link.name) as recorder:
        link.send(1000, "--needle", "192.0.2.7")
        recorder.stop()
        assert (recorder.count(), recorder.count("host 192.0.2.7")) == (4000, 2)
        recorder.hyperion("check")


def test_a_volume_striped_over_block_devices(link, tmp_path):
    devices = []
    try:
        for sector_size in (512, 4096):
            image = make_disk(tmp_path / str(sector_size), "64M")
            devices.append(run("losetup", "--find", "--show", "--sector-size", sector_size,
                               image).stdout.strip())
        both = ["--volume", devices[0], "--volume", devices[1]]
        run(BIN / "hyperion", "format", *both)
        with Recorder(devices[1], "--volume", devices[0], "-i", link.name) as recorder:
            link.send(10000, "--needle", "192.0.2.7", "--rate", 20000)
            assert "one writer" in run(CAPTURE, *both, "-i", link.name, status=1).stderr
            assert recorder.stop()[0]["dropped"] == NO_DROPS
        assert run(BIN / "hyperion", "query", "--count", *both, "host 192.0.2.7").stdout == "2\n"
        run(BIN / "hyperion", "check", *both)
    finally:
        for device in devices:
            run("losetup", "--detach", device)


def test_sigterm_stores_what_is_still_in_the_ring(link, volume):
    with Recorder(volume, "-i", link.name) as recorder:
        recorder.process.send_signal(signal.SIGSTOP)
        link.send(20000, "--length", 68)
        recorder.process.terminate()
        recorder.process.send_signal(signal.SIGCONT)
        assert recorder.stop()[0]["dropped"] == NO_DROPS
        assert recorder.count() == 20000


def test_ring_overflow_is_counted_and_recorded_as_a_gap(link, volume):
    with Recorder(volume, "-i", link.name, "--ring", "1M") as recorder:
        recorder.process.send_signal(signal.SIGSTOP)
        link.send(20000, "--length", 200)
        recorder.process.send_signal(signal.SIGCONT)
        totals = recorder.stop()[0]
        missed = 20000 - recorder.count()
        assert missed > 0 and totals["dropped"] == dict(NO_DROPS, kernel=missed)
        assert {gap["cause"] for gap in recorder.gaps()} == {"kernel"}
        assert sum(gap["packets"] for gap in recorder.gaps()) == missed


def test_packets_too_large_for_the_blocks_are_counted(link, tmp_path):
    volume = tmp_path / "volume"
    run(BIN / "hyperion", "format", "--volume", volume, "--size", "64M", "--block-size", "64K")
    with Recorder(volume, "-i", link.name) as recorder:
        run("ip", "link", "set", link.name, "mtu", 65535)
        run("ip", "link", "set", link.far_end, "mtu", 65535)
        link.send_frames([udp_frame(0, size=65400), udp_frame(1)])
        assert recorder.stop()[0]["dropped"] == {**NO_DROPS, "too-large": 1}
        assert [gap["cause"] for gap in recorder.gaps()] == ["too-large"]


@pytest.mark.parametrize("fate", ["down", "deleted"])
def test_an_interface_that_goes_away_leaves_a_gap_and_is_followed(link, volume, fate):
    with Recorder(volume, "-i", link.name) as recorder:
        link.send(100)
        recorder.wait_for(100)
        run("ip", "link", *(("set", link.name, "down") if fate == "down" else ("del", link.name)))
        wait_until(lambda: not recorder.interface()["up"], "the loss to be noticed")
        if fate == "down":
            run("ip", "link", "set", link.name, "up")
            link.wait_for_carrier()
        else:
            link = Link(link.name)
        wait_until(lambda: recorder.interface()["up"], "recording to resume")
        link.send(100)
        assert recorder.stop()[0]["packets"] == recorder.count() == 200
        assert {gap["cause"] for gap in recorder.gaps()} == {"interface"}


def test_reloads_under_load_lose_and_repeat_nothing(link, volume, config):
    config.write_text("interface = tap0\n")
    changes = ["filter = not port 1", "snap_length = 1000\nring = 48M", "stream = renamed",
               "guarantee = 20M", "[interface tap0]\npromiscuous = no"]
    with Recorder(volume, "--config", config) as recorder:
        sender = link.start_sending(10**7, "--rate", 20000, "--length", 68)
        try:
            for change in changes:
                config.write_text(f"interface = tap0\n{change}\n")
                assert recorder.reload()
        finally:
            sender.kill()
            sender.communicate()
        assert recorder.stop()[0]["dropped"] == NO_DROPS
        numbers = sorted(numbers_of(recorder.packets()))
        assert len(numbers) > 5000 and numbers == list(range(len(numbers)))
        streams = {each["name"]: each for each in recorder.status()["streams"]}
        assert streams["renamed"]["packets"] and streams["tap0"]["guarantee"] == 20 << 20


def numbers_of(packets):
    return [int.from_bytes(frame[54 if frame[23] == 6 else 42:][:8], "big")
            for frame in frames_of(packets)]


def test_threads_share_an_interface_and_answers_are_whole_and_in_order(link, volume):
    count = 60000
    with Recorder(volume, "-i", link.name, "--threads", 3, "--guarantee", "30M") as recorder:
        link.send(count, "--length", 68)
        link.send_frames([ADDRESSES + struct.pack("!H", 0x9000 + i) + bytes(50) for i in range(30)])
        assert recorder.wait_for(count + 30)[0]["dropped"] == NO_DROPS
        live = recorder.packets("--stream", "tap0", "ip")
        assert numbers_of(live) == list(range(count))
        assert [stamp for stamp, _, _ in live] == sorted(stamp for stamp, _, _ in live)
        assert recorder.stop()[0]["dropped"] == NO_DROPS
        assert recorder.packets("ip") == live and not recorder.gaps()
        streams = {each["name"]: each for each in recorder.status()["streams"]}
        assert sorted(streams) == ["tap0", "tap0~1", "tap0~2"]
        assert all(each["packets"] > count / 10 and each["guarantee"] == 10 << 20
                   for each in streams.values())
        assert recorder.count("--stream", "tap0~1") == streams["tap0~1"]["packets"]


def test_the_number_of_threads_changes_under_load_without_loss_or_gaps(link, volume, config):
    config.write_text("interface = tap0\n")
    with Recorder(volume, "--config", config) as recorder:
        sender = link.start_sending(10**7, "--rate", 20000, "--length", 68)
        try:
            for threads in (3, 2, 3, 1):
                config.write_text(f"interface = tap0\nthreads = {threads}\nguarantee = 60M\n")
                assert recorder.reload()
        finally:
            sender.kill()
            sender.communicate()
        assert recorder.stop()[0]["dropped"] == NO_DROPS
        packets = recorder.packets()
        assert len(packets) > 2000 and numbers_of(packets) == list(range(len(packets)))
        assert not recorder.gaps("--from", packets[0][0], "--to", packets[-1][0])
        assert {each["name"]: each["guarantee"] for each in recorder.status()["streams"]} == \
            {"tap0": 60 << 20, "tap0~1": 0, "tap0~2": 0}


def test_fewer_threads_after_a_crash_leave_no_lasting_gap(link, volume, tmp_path):
    def committed():
        """Where it finds no recorder to ask, a query reads the volume."""
        return run(BIN / "hyperion", "query", "--volume", volume, "--count", status=None,
                   env=dict(os.environ, HYPERION_RUNTIME_DIR=str(tmp_path))).stdout.strip()

    with Recorder(volume, "-i", link.name, "--threads", 4) as recorder:
        link.send(500)
        wait_until(lambda: committed() == "500", "a commit")
        recorder.process.kill()
        recorder.process.wait()
    down = time.time_ns()
    with Recorder(volume, "-i", link.name, "--threads", 2) as recorder:
        link.send(500)
        recorder.wait_for(500)
        packets = recorder.packets("--from", down)
        times = ("--from", packets[0][0], "--to", packets[-1][0])
        assert len(packets) == 500 and not recorder.gaps(*times)
        recorder.stop()
        assert not recorder.gaps(*times)
        assert {gap["stream"] for gap in recorder.gaps("--from", down - 1, "--to", down)} == \
            {"tap0", "tap0~1", "tap0~2", "tap0~3"}


def test_removing_a_stream_removes_its_parts(link, volume):
    with Recorder(volume, "-i", link.name, "--threads", 3) as recorder:
        link.send(500)
        recorder.hyperion("stream", "add", "tap00")
        assert "being recorded" in recorder.hyperion("stream", "remove", "tap0", status=1).stderr
        recorder.stop()

        def after_removing(name):
            recorder.hyperion("stream", "remove", name)
            return sorted(each["name"] for each in recorder.status()["streams"])

        assert after_removing("tap0~2") == ["tap0", "tap00", "tap0~1"]
        assert after_removing("tap0") == ["tap00"] and recorder.count() == 0


def test_threads_follow_an_interface_that_is_made_anew(link, volume):
    with Recorder(volume, "-i", link.name, "--threads", 2) as recorder:
        link.send(500)
        recorder.wait_for(500)
        run("ip", "link", "delete", link.name)
        wait_until(lambda: not recorder.interface()["up"], "the interface to be missed")
        link = Link("tap0")
        wait_until(lambda: recorder.interface()["up"], "the new interface")
        link.send(500)
        assert recorder.stop()[0]["packets"] == 1000
        assert {gap["cause"] for gap in recorder.gaps()} == {"interface"}


def test_a_reload_adds_and_removes_interfaces_and_a_bad_one_changes_nothing(link, volume, config):
    other = Link("tap1")
    config.write_text("interface = tap0\n")
    with Recorder(volume, "--config", config) as recorder:
        for bad, message in [("interface = tap0\nsnap = 1", "capture.conf:2: unknown key 'snap'"),
                             ("interface = tap1\nfilter = wlan type mgt", "cannot capture on tap1"),
                             ("interface = tap1\nguarantee = 1T", "does not fit")]:
            config.write_text(bad)
            assert not recorder.reload()
            recorder.wait_for_log(message)
        link.send(10)
        config.write_text("interface = tap1\nbuffer = 8M\n")
        assert recorder.reload()
        recorder.wait_for_log("wait for a restart")
        link.send(5)
        other.send(20)
        assert [each["name"] for each in recorder.stop()] == ["tap1"]
        assert [recorder.count("--stream", name) for name in ("tap0", "tap1")] == [10, 20]


def test_root_is_given_up_and_the_socket_is_private(link, volume):
    with Recorder(volume, "-i", link.name, "--user", "nobody") as recorder:
        link.send(1)
        recorder.wait_for(1)
        for task in Path(f"/proc/{recorder.process.pid}/task").iterdir():
            fields = dict(line.split(":", 1) for line in (task / "status").read_text().splitlines())
            if fields["Name"].strip().startswith("iou-wrk"):
                continue  # The kernel's own: it runs each request as the thread that sent it.
            assert set(fields["Uid"].split()) == {str(pwd.getpwnam("nobody").pw_uid)}
            assert int(fields["CapPrm"], 16) == CAP_NET_RAW * (task.name == task.parts[2])
            assert (fields["Groups"].split(), int(fields["NoNewPrivs"])) == ([], 1)
        (socket,) = Path(recorder.folder.name).glob("*.sock")
        assert (socket.stat().st_uid, socket.stat().st_mode & 0o777) == (0, 0o600)


def test_a_second_writer_is_refused_and_streams_change_through_the_first(link, volume):
    with Recorder(volume, "-i", link.name) as recorder:
        assert "one writer" in run(CAPTURE, "--volume", volume, "-i", link.name, status=1).stderr
        recorder.hyperion("stream", "set", link.name, "--guarantee", "10M")
        assert recorder.status()["streams"][0]["guarantee"] == 10 << 20


def test_metrics_count_packets_and_pass_promtool(volume):
    with private_network():
        link, port = Link("tap0"), free_port()
        with Recorder(volume, "-i", link.name, "--metrics", port) as recorder:
            link.send(123)
            recorder.wait_for(123)
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            text = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode()
    assert 'hyperion_packets_total{interface="tap0"} 123\n' in text
    assert 'hyperion_dropped_packets_total{interface="tap0",cause="kernel"} 0\n' in text
    alerts = (TOP / "capture/daemon/capture-alerts.yml").read_text()
    for name in re.findall(r"hyperion_\w+", alerts):
        assert f"# TYPE {name} " in text
    promtool("check", "metrics", input=text)


def test_memory_is_bounded_by_the_settings_while_the_volume_wraps(link, tmp_path):
    volume = make_volume(tmp_path / "volume", "64M")
    with Recorder(volume, "-i", link.name, "--ring", "8M", "--buffer", "8M") as recorder:
        sizes, descriptors = [], []
        for lap in range(1, 30 if os.environ.get("DSS_LONG") else 7):
            link.send(70000, "--length", 1000, "--rate", 40000, "--mode", "flood", "--seed", lap)
            recorder.wait_for(70000 * lap)
            sizes.append(int(recorder.process_status("VmRSS")) >> 10)
            descriptors.append(len(os.listdir(f"/proc/{recorder.process.pid}/fd")))
            recorder.count("host 240.1.2.3")
        assert max(sizes) < 8 + 8 + 80, sizes
        assert sizes[-1] - sizes[2] < 8, sizes
        assert descriptors[-1] <= descriptors[2] + 2, descriptors
        assert 0 < recorder.count() < 70000
