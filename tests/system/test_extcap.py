"""hyperion-extcap, run by tshark as Wireshark runs it."""
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

from support.cluster import Cluster
from support.conversations import Connection, write_capture
from support.environment import BIN, run
from support.hyperion import Volume
from support.web import NEEDLE, make_archive

EXTCAP = BIN / "hyperion-extcap"


@pytest.fixture(scope="module")
def folder():
    """Open to the user who runs tshark, as pytest's folders and the build tree may not be."""
    with tempfile.TemporaryDirectory(prefix="extcap-") as path:
        os.chmod(path, 0o755)
        yield Path(path)


@pytest.fixture(scope="module")
def volume(folder):
    made = make_archive(folder, 1000)
    made.chmod(0o644)
    return made


@pytest.fixture(scope="module")
def tshark(folder):
    for program in (EXTCAP, BIN / "hyperion"):
        shutil.copy(program, folder)
    for name in ("extcap", "home"):
        (folder / name).mkdir()
    (folder / "extcap/hyperion").symlink_to(folder / EXTCAP.name)
    environment = dict(os.environ, WIRESHARK_EXTCAP_DIR=str(folder / "extcap"),
                       HOME=str(folder / "home"), TMPDIR=str(folder / "home"))
    # For root, tshark runs only the extcap programs that are installed.
    user = {"user": "nobody", "group": "nogroup", "extra_groups": []} if os.geteuid() == 0 else {}
    if user:
        shutil.chown(folder / "home", user["user"])

    def capture(*options, status=0, **fields):
        return run("tshark", "-ni", "hyperion", "-Tfields", "-eframe.interface_name",
                   "-eframe.time_epoch", "-eip.src", *options,
                   *(f"-oextcap.hyperion.{name}:{value}" for name, value in fields.items()),
                   env=environment, status=status, timeout=120, cwd=folder, **user)

    return capture


def test_a_query_and_a_capture_filter_combine(tshark, volume):
    found = tshark("-f", "after 2026-01-01T00:00:30Z or port 9", volume=volume, stream="tap",
                   query=f"port 9 or host {NEEDLE}")
    assert found.stdout == f"tap\t1767225675.000000000\t{NEEDLE}\n"


def test_errors_reach_the_user(tshark, volume):
    result = tshark(volume=volume, query="prot 80", status=None)
    assert "bad expression at character 1" in result.stderr and not result.stdout


def test_each_packet_names_its_monitor(tshark, tmp_path):
    with Cluster(tmp_path) as cluster:
        for name in ("east", "west"):
            cluster.add(name, "-n", 100, "--needle", f"{NEEDLE},1")
        cluster.start()
        found = tshark(nats=cluster.server.url, query=NEEDLE).stdout
    assert sorted(line.split()[0] for line in found.splitlines()) == ["east/tap", "west/tap"]


def test_a_filter_that_only_libpcap_reads(volume, tmp_path):
    only_libpcap = f"src {NEEDLE} and not stp"
    assert run(EXTCAP, "--extcap-capture-filter", only_libpcap).stdout == ""
    assert "character 6" in run(EXTCAP, "--extcap-capture-filter", "port 99999").stdout
    run(EXTCAP, "--capture", "--fifo", tmp_path / "out", "--volume", volume,
        "--extcap-capture-filter", only_libpcap)
    assert run("tcpdump", "-nr", tmp_path / "out").stdout.count(NEEDLE) == 2


def test_one_word_of_libpcaps_leaves_the_rest_its_meaning(tmp_path):
    frame = Connection(1000).send()
    Volume(tmp_path / "volume").format("--size=64M").run(
        "import", write_capture(tmp_path / "in", [frame, frame[:12] + b"\x81\0\0\7" + frame[12:]]))
    for text, left, count in [("not stp && (port 1 or 443) and src 192.0.2.1", "not stp", 2),
                              ("port 443 or stp", "port 443 or stp", 1),
                              ("not stp and dst 192.0.2.9 and 192.0.2.1", "not stp and dst", 0)]:
        warning = run(EXTCAP, "--capture", "--fifo", tmp_path / "out", "--volume",
                      tmp_path / "volume", "--extcap-capture-filter", text).stderr
        assert f"only libpcap can read '{left}" in warning
        assert len(run("tcpdump", "-nr", tmp_path / "out").stdout.splitlines()) == count


def test_checking_a_filter_looks_up_no_name(tmp_path):
    """With no source of names at all, a filter that passes had none looked up."""
    if run("unshare", "-rm", "true", status=None).returncode:
        pytest.skip("needs a mount namespace")
    (tmp_path / "sources").write_text("hosts: none\nnetworks: none\nethers: none\n")

    def objection(text):
        return run("unshare", "-rm", "sh", "-c", 'mount --bind "$0" /etc/nsswitch.conf && "$@"',
                   tmp_path / "sources", EXTCAP, "--extcap-capture-filter", text).stdout

    for text in ("host localhost", "stp or src localhost", "host ::1 and (port 80) or localhost",
                 "host \\localhost", "port 80 or ip6 dst (::1 or localhost)", "net loopback",
                 "ether host localhost"):
        assert not objection(text)
    for text in ("localhost", "host localhost and", "localhost > 1", "ip.addr == 10.0.0.1"):
        assert objection(text)


def test_a_filter_that_runs_has_its_names_looked_up_and_says_so(tmp_path):
    frame = Connection(1000).send()
    volume = Volume(tmp_path / "volume").format("--size=64M")
    volume.run("import", write_capture(
        tmp_path / "in", [frame, frame[:26] + bytes([127, 0, 0, 1]) + frame[30:]]))
    assert volume.count("--bpf", "host localhost") == 1
    for command in ([BIN / "hyperion", "query", "-w", tmp_path / "out", "--bpf"],
                    [EXTCAP, "--capture", "--fifo", tmp_path / "out", "--extcap-capture-filter"]):
        warning = run(*command, "tcp and host localhost", "--volume", tmp_path / "volume").stderr
        assert "looked up 'localhost'" in warning
        assert len(run("tcpdump", "-nr", tmp_path / "out").stdout.splitlines()) == 1


def test_other_words_are_not_taken_for_host_names(volume):
    for text in ("port (80 or ssh) or domain", "ip proto \\tcp", "ether host a:b:c:d:e:f",
                 "tcp[tcpflags:1] & tcp-syn != 0", "portrange 1-5", "net fe80::/10 or 10.1",
                 "wlan type mgt subtype beacon", "ether dst aabb.ccdd.eeff", "ip[2:2] > 0x10"):
        assert not Volume(volume).run("query", "--count", "--bpf", text).stderr.count("looked up")


def test_hyperion_knows_every_field():
    options = re.findall(r"\{call=(.*?)\}", run(EXTCAP, "--extcap-config").stdout)
    known = set(re.findall(r"--[a-z-]+", run(BIN / "hyperion", "query", "--help").stdout))
    assert set(options) - known == {"--query"}
