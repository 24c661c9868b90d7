"""What goes into an archive and what stays: importing, holding, the cutoff and duplicates."""
import gzip

import pytest

from support.capture import Link, Recorder, ip_frame, private_network, write_pcap
from support.hyperion import Volume, make_traffic

START = 1767225600 * 10**9
SYN, ACK, FIN = 0x02, 0x10, 0x11
NEEDLE = "host 192.0.2.7"


@pytest.fixture
def volume(tmp_path):
    return Volume(tmp_path / "volume").format("--size", "16M", "--block-size", "64K")


def timed(frames, start=START, step=10**7):
    return [(start + index * step, len(frame), frame) for index, frame in enumerate(frames)]


def numbered(count):
    return timed(ip_frame(number) for number in range(count))


def flood(tmp_path, packets=20000):
    """More than the volume holds, and later than START."""
    frames = [ip_frame(0, ports=(5, 6), size=1000)] * packets
    return write_pcap(tmp_path / "flood", timed(frames, start=START + 10**12))


def test_a_folder_goes_in_by_time(volume, tmp_path):
    packets = numbered(12)
    folder = tmp_path / "captures"
    (folder / "older").mkdir(parents=True)
    for index, packet in enumerate(packets):
        write_pcap(folder / ("older/z" if index == 0 else f"cap{13 - index}"), [packet])
    (folder / "README").write_text("These are not packets, but words about them.")
    (folder / "loop").symlink_to(folder)
    assert "README is no capture file" in volume.run("import", folder).stderr
    assert volume.packets() == packets
    volume.run("import", "--stream", "given", "--keep-order", folder / "cap2", folder / "cap3")
    assert volume.packets("--stream", "given") == [packets[11], packets[10]]
    (tmp_path / "empty").mkdir()
    assert "no capture file" in volume.run("import", tmp_path / "empty", status=1).stderr
    (folder / "moved").symlink_to(tmp_path / "absent")
    assert "link to nothing" in volume.run("import", folder, status=1).stderr


def test_a_file_is_known_by_its_packets(volume, tmp_path):
    packets = numbered(3000)
    packets[700] = (START - 3600 * 10**9, *packets[700][1:])
    packets[2000] = packets[1999]
    first = write_pcap(tmp_path / "first", packets[:2000])
    (tmp_path / "copy.gz").write_bytes(gzip.compress(first.read_bytes()))
    assert "has it already" in volume.run("import", first, tmp_path / "copy.gz").stderr
    volume.run("import", write_pcap(tmp_path / "other", [(START, 142, ip_frame(9999))]))
    grown, = volume.ask("import", write_pcap(tmp_path / "grown", packets))["files"]
    assert (grown["known_packets"], grown["packets"]) == (2000, 1000)
    assert volume.ask("import", tmp_path / "grown")["packets"] == 0
    assert volume.packets() == [*packets[:2000], (START, 142, ip_frame(9999)), *packets[2000:]]
    assert volume.ask("import", "--again", first)["packets"] == 2000
    assert "stream 'import' has" in volume.run("import", "--stream", "second", first).stderr
    assert volume.count("--stream", "second") == 2000


def test_an_import_names_the_streams_that_it_overwrites(volume, tmp_path):
    volume.run("import", "--stream", "old", write_pcap(tmp_path / "old", numbered(1000)))
    assert "stream 'old' no longer holds" in volume.run("import", flood(tmp_path)).stderr
    answer = volume.ask("query", "--count", "--stream", "old", "--from", START // 10**9)
    gap, = answer["report"]["gaps"]
    assert (gap["cause"], gap["from"]) == ("expired", "2026-01-01T00:00:00Z")
    assert volume.count("--stream", "old", "--to", gap["to"]) == 0


def test_a_case_outlasts_the_volume_until_it_is_released(volume, tmp_path):
    packets = timed(ip_frame(number, ports=(1024, 7 + number % 3), size=500)
                    for number in range(6000))
    volume.run("import", write_pcap(tmp_path / "in", packets))
    unreserved = volume.ask("status")["volume"]["unreserved"]
    assert volume.ask("hold", "case-1", "port 7")["packets"] == 2000
    more = volume.ask("hold", "case-1", "port 7 or port 8")
    assert (more["packets"], more["known_packets"], volume.count()) == (2000, 2000, 6000)
    for _ in range(2):
        volume.run("stream", "reindex", "case-1")
        volume.run("import", "--again", flood(tmp_path))
    assert volume.packets("--stream", "case-1") == packets[0::3] + packets[1::3]
    assert "case 'case-1' holds packets" in volume.run("query", "port 7").stderr
    for refused in (["stream", "remove", "case-1"], ["stream", "set", "case-1", "--guarantee", "0"],
                    ["import", "--stream", "case-1", tmp_path / "in"],
                    ["hold", "--release", "import"], ["hold", "import", "port 5"],
                    ["hold", "nothing", "port 1"]):
        volume.run(*refused, status=1)
    for nameless in (["icmp"], ["not", "port", 7], ["host", "192.0.2.1"], ["--to=now", "udp"]):
        volume.run("hold", *nameless, status=2)
    volume.run("check")
    case, = volume.ask("hold", "--cases")
    assert (case["name"], case["packets"]) == ("case-1", 4000)
    assert volume.ask("hold", "--release", "case-1") == []
    assert volume.ask("status")["volume"]["unreserved"] == unreserved


def test_a_full_volumes_oldest_packets_can_be_held_and_too_many_change_nothing(volume, tmp_path):
    volume.run("import", flood(tmp_path))
    volume.run("stream", "add", "other", "--guarantee", "6M")
    stored = volume.packets()
    assert "unreserved" in volume.run("hold", "all", "port 5", status=1).stderr
    assert volume.packets() == stored and "all" not in volume.streams()
    volume.run("hold", "oldest", "--to", "{}.{:09}".format(*divmod(stored[4000][0], 10**9)))
    assert volume.packets("--stream", "oldest") == stored[:4000]


def test_importing_and_holding_go_through_a_running_recorder(volume, tmp_path):
    traffic = make_traffic(tmp_path / "traffic", 10000, "--length", 500)
    with private_network():
        link = Link("tap0")
        with Recorder(volume.devices[0], "-i", link.name) as recorder:
            link.send(1000, "--needle", "192.0.2.7")
            recorder.wait_for(1000)
            found = recorder.packets(NEEDLE)
            for index in range(10):
                recorder.hyperion("hold", f"case-{index}", NEEDLE)
            sender = link.start_sending(2000, "--rate", 5000, "--length", 100)
            assert "has it already" in recorder.hyperion("import", traffic, traffic).stderr
            sender.communicate()
            assert recorder.count("--stream", "import") == 10000
            assert "being recorded" in recorder.hyperion("import", "--stream", link.name, traffic,
                                                         status=1).stderr
            assert "'tap0' no longer holds" in recorder.hyperion("import", flood(tmp_path)).stderr
            totals = recorder.interface()
            assert (totals["packets"], sum(totals["dropped"].values())) == (3000, 0)
    assert found and volume.packets(NEEDLE) == []
    assert volume.packets("--stream", "case-0") == volume.packets("--stream", "case-9") == found


def thinning_example():
    """(frame, why it is left out or None), for a cutoff of 3000 bytes."""
    def bulk(number, flags=ACK, **options):
        return ip_frame(number, ports=(40000, 443), size=946, tcp_flags=flags, **options)

    routed = bytes(12) + ip_frame(1, ttl=63, tags=bytes.fromhex("81000007"))[12:] + bytes(4)
    return [(ip_frame(1), None), (ip_frame(1), "duplicate"), (routed, "duplicate"),
            (ip_frame(2), None), (bulk(0, SYN), None), (bulk(0, SYN), "duplicate"),
            (bulk(1, reply=True), None), (bulk(2), None), (bulk(3, reply=True), "cutoff"),
            (bulk(4), "cutoff"), (ip_frame(3), None), (bulk(5, FIN), None), (bulk(6, SYN), None),
            (bulk(7), None)]


def expect_thinned(volume):
    assert [frame for _, _, frame in volume.packets()] == [
        frame for frame, reason in thinning_example() if not reason]
    report = volume.ask("query", "--count", "port 443")["report"]
    assert {gap["cause"]: gap["packets"] for gap in report["gaps"]} == {"cutoff": 2, "duplicate": 3}
    assert "2 packets left out beyond the flow cutoff" in volume.run("query").stderr


def test_an_import_cuts_flows_and_drops_duplicates_only_if_asked(volume, tmp_path):
    path = write_pcap(tmp_path / "in", timed([frame for frame, _ in thinning_example()], step=1000))
    for counts in ([2, 3], [0, 0]):
        outcome = volume.ask("import", "--flow-cutoff", 3000, "--drop-duplicates", path)
        assert [outcome["cutoff_packets"], outcome["duplicate_packets"]] == counts
        expect_thinned(volume)
    volume.run("hold", "case", "port 443")
    assert "flow cutoff" in volume.run("query", "--stream", "case").stderr
    assert volume.ask("import", "--stream", "whole", path)["packets"] == len(thinning_example())


def test_a_case_keeps_the_gaps_of_each_hold_once(volume, tmp_path):
    def gaps():
        report = volume.ask("query", "--count", "--stream", "case")["report"]
        return [(gap["cause"], gap["packets"]) for gap in report["gaps"]]

    for port in (1, 2):
        frames = [ip_frame(number, ports=(port, 9), size=958) for number in range(10)]
        path = write_pcap(tmp_path / "in", timed(frames, start=START + port * 10**11))
        volume.run("import", "--flow-cutoff", 3000, path)
        for _ in range(2):
            volume.run("hold", "case", "port", port)
            assert gaps() == [("cutoff", 7 * port)]


def test_a_span_is_not_given_the_count_of_a_longer_time(volume, tmp_path):
    def gaps(*query):
        report = volume.ask("query", "--count", *query)["report"]
        return [(gap["packets"], gap["from"][14:], gap["to"][14:]) for gap in report["gaps"]]

    frames = [ip_frame(number, size=958) for number in range(10)]
    volume.run("import", "--flow-cutoff", 3000,
               write_pcap(tmp_path / "in", timed(frames, step=10**9)))
    second = START // 10**9
    assert gaps() == gaps("--from", second + 1) == [(7, "00:03Z", "00:09Z")]
    assert gaps("--from", second + 5) == [(None, "00:05Z", "00:09Z")]
    assert gaps("--to", second + 2) == []
    for _ in range(2):
        volume.run("hold", "case", "--to", second + 5, "udp")
        assert gaps("--stream", "case") == [(None, "00:03Z", "00:04.999999999Z")]


def test_an_alert_is_told_that_its_flow_is_overwritten(volume, tmp_path):
    volume.run("import", write_pcap(tmp_path / "in", numbered(3)))
    alert = f"community-id {volume.flows()[0]['community_id']} at {START // 10**9}"
    volume.run("import", flood(tmp_path))
    answer = volume.ask("query", "--count", alert)
    assert answer["packets"] == 0 and "overwritten" in answer["report"]["warnings"][0]
    assert [gap["cause"] for gap in answer["report"]["gaps"]] == ["expired"]


def test_repeats_beyond_the_window_and_flows_after_a_silence_are_kept(volume, tmp_path):
    frame = ip_frame(0, size=958)
    times = [0, 3 * 10**6, 10**9, 400 * 10**9]
    path = write_pcap(tmp_path / "in", [(START + time, 1000, frame) for time in times])
    volume.run("import", "--flow-cutoff", 2000, "--drop-duplicates", path)
    assert [stamp - START for stamp, _, _ in volume.packets()] == [0, 3 * 10**6, 400 * 10**9]


def test_a_recorder_cuts_flows_and_drops_duplicates(volume):
    with private_network():
        link = Link("tap0")
        with Recorder(volume.devices[0], "-i", link.name, "--flow-cutoff", 3000,
                      "--drop-duplicates", "-o", "duplicate_window=900ms") as recorder:
            link.send_frames([frame for frame, _ in thinning_example()])
            assert recorder.stop()[0]["left_out"] == {"cutoff": 2, "duplicate": 3}
    expect_thinned(volume)
