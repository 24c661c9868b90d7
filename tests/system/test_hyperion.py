"""The hyperion command as its users meet it."""
import gzip
import json
import re
import signal
import struct
import subprocess

import pytest

from support.capture import read_pcap
from support.environment import BIN, TOP, run, wait_until
from support.hyperion import Volume, make_traffic
from support.target import Target, format_cache, make_disk, stats

START = 1767225600
SECOND = 10**9


@pytest.fixture
def volume(tmp_path):
    return Volume(tmp_path / "volume").format("--size=64M")


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    """Three segments and 150 seconds of packets."""
    return make_traffic(tmp_path_factory.mktemp("traffic") / "traffic.pcap", 150000, "--snap", 68,
                        "--rate", 1000, "--needle", "10.200.0.7")


@pytest.fixture(scope="module")
def filled(tmp_path_factory, traffic):
    volume = Volume(tmp_path_factory.mktemp("filled") / "volume").format("--size=64M")
    volume.run("import", traffic)
    return volume


def pcap(packets):
    """Of (nanoseconds, length, bytes), as raw IP."""
    return struct.pack("<IHHiIII", 0xa1b23c4d, 2, 4, 0, 0, 262144, 101) + b"".join(
        struct.pack("<4I", *divmod(time, SECOND), len(data), length) + data
        for time, length, data in packets)


def test_an_export_equals_the_import_and_a_filter_equals_tcpdump(filled, traffic):
    assert filled.packets() == read_pcap(traffic.read_bytes())
    expression = "src net 10.0.1.0/24 and (tcp port 25 or udp) and not less 70"
    expected = read_pcap(run("tcpdump", "--time-stamp-precision=nano", "-r", traffic, "-w", "-",
                             expression, text=False).stdout)
    assert expected and filled.packets(*expression.split()) == expected
    assert filled.packets("--bpf", expression) == expected


def test_a_two_packet_query_reads_little_and_the_index_is_small(filled):
    result = filled.run("query", "--explain", "host 10.200.0.7")
    assert result.stdout.count("10.200.0.7:31337") == 2
    assert "signatures: host(10.200.0.7)" in result.stderr
    assert int(re.search(r"bytes read: (\d+)", result.stderr)[1]) < 300000
    stream = filled.streams()["import"]
    assert stream["packets"] == 150000 and stream["index_bytes"] <= 2.5 * 150000


def test_times_as_people_type_them(filled):
    assert filled.count("--from", START + 60, "--to", "2026-01-01T00:02:00Z") == 60000
    assert filled.count("--from", "2026-01-01 01:01+01:00", f"before {START + 61}") == 1000
    assert filled.count("--to", "15m ago", "--from", "0") == 150000


def test_bounds_are_exact_when_the_clock_steps(volume):
    times = [5 * SECOND, 9 * SECOND + 1, 2 * SECOND, 4_000_000_000 * SECOND, 0, 9 * SECOND]
    packets = [(time, 70000, bytes([number]) * number) for number, time in enumerate(times)]
    volume.run("import", "-", input=pcap(packets), text=False)
    assert volume.packets() == packets
    assert volume.packets("--from=2", "--to=9.000000001") == [packets[0], packets[2], packets[5]]
    assert volume.packets("--from=9.000000001") == [packets[1], packets[3]]


def test_streams_merge_by_time_across_stripes(tmp_path):
    volume = Volume(tmp_path / "a", tmp_path / "b").format("--size=32M")
    packets = [(number * SECOND, 1, b"x") for number in range(9)]
    for first, name in enumerate("abc"):
        volume.run("import", "--stream", name, "-", input=gzip.compress(pcap(packets[first::3])),
                   text=False)
    assert Volume(*reversed(volume.devices)).packets() == packets
    lines = volume.run("query", "--json", "--limit=4", "--stream=c", "--stream=a").stdout
    assert [json.loads(line)["stream"] for line in lines.splitlines()] == list("acac")


def test_top_and_timeline(filled):
    exact = filled.ask("top", "--by=packets")
    rough = filled.ask("top", "--by=packets", "--method=summaries")
    host, port, flow = (exact[key][0] for key in ("hosts", "ports", "flows"))
    assert exact["exact"] and not rough["exact"] and rough["hosts"][0] == host
    assert host["packets"] == filled.count(f"host {host['host']}")
    assert port["packets"] == filled.count(f"port {port['port']}")
    assert flow["packets"] == filled.count(
        "host {source} and port {source_port} and host {destination}".format(**flow))
    assert "Figures are exact" in filled.run("top", "port 25").stdout
    timeline = filled.ask("timeline", "--step=1m")
    assert timeline["series"][0]["packets"] == [60000, 60000, 30000]
    assert timeline["report"]["packets_scanned"] == 0


def test_bad_files_give_their_whole_packets_and_the_rest_are_imported(volume, tmp_path):
    whole = pcap([(number, 20, bytes(20)) for number in range(10)])
    for name, data in {"cut": whole[:-5], "text": b"not a capture" * 9, "whole": whole}.items():
        (tmp_path / name).write_bytes(data)
    result = volume.run("import", "--json", "--again", "cut", "text", "absent", "whole",
                        cwd=tmp_path, status=1)
    assert [(file["packets"], file["whole"]) for file in json.loads(result.stdout)["files"]] == [
        (9, False), (0, False), (0, False), (10, True)]
    assert [line.split(":")[1].split()[0] for line in result.stderr.splitlines()][:2] == [
        "cut", "text"]
    assert volume.count() == 19


def test_a_packet_larger_than_a_block_leaves_a_gap(tmp_path):
    volume = Volume(tmp_path / "volume").format("--size=8M", "--block-size=16K")
    packets = [(1, 9, bytes(9)), (2, 99999, bytes(99999)), (3, 9, bytes(9))]
    result = volume.run("import", "-", input=pcap(packets), text=False, status=1)
    assert b"--block-size" in result.stderr and volume.packets() == packets[::2]
    gap, = volume.ask("query", "--count")["report"]["gaps"]
    assert (gap["cause"], gap["packets"]) == ("too-large", 1)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_packets_from_a_quiet_pipe_are_stored_and_outlast_the_import(volume, ending):
    with subprocess.Popen([BIN / "hyperion", "import", *volume.options, "-"],
                          stdin=subprocess.PIPE) as importer:
        importer.stdin.write(pcap([(1, 1, b"x")] * 3))
        importer.stdin.flush()
        wait_until(lambda: volume.count() == 3, "the packets")
        assert "writ" in volume.run("import", "-", input="", status=1).stderr
        importer.send_signal(ending)
        assert importer.wait() == (1 if ending == signal.SIGINT else -ending)
    findings = volume.ask("check")
    assert findings["streams"][0]["index"] == ("sound" if ending == signal.SIGINT else "completed")
    assert volume.count() == 3 and volume.streams()["import"]["unindexed_chunks"] == 0


def test_streams_are_added_changed_and_removed(volume, traffic):
    volume.run("stream", "add", "uplink", "--guarantee=8M", "--keys=none")
    assert "already" in volume.run("stream", "add", "uplink", status=1).stderr
    assert "at most" in volume.run("stream", "set", "uplink", "--guarantee=1T", status=1).stderr
    assert "cannot name" in volume.run("stream", "add", "a,b", status=1).stderr
    volume.run("import", "--stream=uplink", traffic)

    def scanned():
        answer = volume.ask("query", "--count", "host 10.200.0.7")
        assert answer["packets"] == 2
        return answer["report"]["packets_scanned"]

    assert scanned() == 150000
    stream, = volume.ask("stream", "reindex", "uplink", "--keys=port,host")
    assert (stream["guarantee"], stream["keys"]) == (8 << 20, "host,port") and scanned() < 5000
    assert volume.ask("stream", "remove", "uplink") == [] and volume.count() == 0
    assert "no stream" in volume.run("query", "--stream=uplink", status=1).stderr


def test_check_says_exactly_what_damage_has_taken(volume, tmp_path):
    packets = [(number * SECOND, 8, b"<%06d>" % number) for number in range(1500)]
    volume.run("import", "-", input=pcap(packets), text=False)
    with open(volume.devices[0], "r+b") as device:
        device.seek(device.read().index(b"<000700>"))
        device.write(b"!")
    loss, = volume.ask("check", status=1)["lost"]
    assert loss == {"stream": "import", "packets": 500,
                    "from": "1970-01-01T00:08:20Z", "to": "1970-01-01T00:16:39Z"}
    assert volume.packets(status=1) == packets[:500] + packets[1000:]
    assert "500 packets lost to damage" in volume.run("query", status=1).stderr
    assert volume.packets("--from=1000") == packets[1000:]


def test_our_target_keeps_the_index_on_the_ssd_and_not_the_packets(tmp_path, traffic):
    with Target() as target:
        ssd = format_cache(tmp_path / "ssd", size="64M")
        volume = Volume(target.add_lun(make_disk(tmp_path / "disk", "256M"), cache=ssd)).format()
        volume.run("import", traffic)
        assert volume.count("host 10.200.0.7") == 2
        index, data = (stats(ssd)["classes"][name] for name in ("random2", "sequential"))
    assert index["read_hits"] and not index["read_misses"]
    assert data["read_misses"] and not data["cached_blocks"]


def test_a_reader_that_leaves_is_no_error_and_a_full_disk_is(filled):
    result = run("bash", "-o", "pipefail", "-c", '"$@" | head -n 1', "-", BIN / "hyperion", "query",
                 *filled.options)
    assert result.stdout.count("\n") == 1 and not result.stderr
    assert "No space" in filled.run("query", "-w", "/dev/full", status=1).stderr


@pytest.mark.parametrize("arguments, message", [
    (["query", "host 10.0.0.1 and port x!"], "^"),
    (["query", "(" * 5000 + "tcp"], "100"),
    (["query", "--bpf", "nonsense here"], "filter"),
    (["query", "--from=9", "--to=8"], "later than"),
    (["query", "--from=teatime"], "teatime"),
    (["query", "--count", "-w", "x"], "--count"),
    (["top", "--by=weight"], "bytes or packets"),
    (["stream", "set", "import", "--keys=colour"], "colour"),
    (["stream", "rename", "import"], "rename"),
    (["format", "--block-size=3M"], "power of two"),
    (["import"], "FILE"),
])
def test_misuse(filled, arguments, message):
    result = filled.run(*arguments, status=2)
    assert message in result.stderr and not result.stdout


def test_a_volume_is_not_overwritten_by_accident(filled, traffic):
    assert "--force" in filled.run("format", status=1).stderr
    assert "overwrite the volume" in filled.run("query", "-w", *filled.devices, status=2).stderr
    assert "format" in Volume(traffic).run("import", traffic, status=1).stderr
    assert filled.count() == 150000


def test_the_manual_has_every_command_and_option():
    manual = (TOP / "doc/man/hyperion.1").read_text().replace("\\-", "-")
    listing = run(BIN / "hyperion", "--help").stdout.partition("Commands:")[2].partition("\n\n")[0]
    commands = re.findall(r"^  (\w+)", listing, re.M)
    assert len(commands) >= 8
    for command in commands:
        assert f".SS {command}" in manual
        for option in re.findall(r"--[a-z-]+", run(BIN / "hyperion", command, "--help").stdout):
            assert option in manual
    script = '. "$0"; COMP_WORDS=("$1" top --me); COMP_CWORD=2; _hyperion "$1"; echo $COMPREPLY'
    assert run("bash", "-c", script, TOP / "capture/hyperion/completion/hyperion",
               BIN / "hyperion").stdout == "--method\n"
