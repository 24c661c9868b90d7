"""hyperion-capture's options, configuration file, unit and alerts, without recording."""
import json
import re
import tempfile

import pytest

from support.capture import CAPTURE, Recorder, make_volume, private_network
from support.environment import BUILD, TOP, run
from support.promtool import promtool

EXAMPLE = TOP / "capture/daemon/capture.conf"


@pytest.fixture(autouse=True)
def volume_v(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_volume(tmp_path / "v", "64M")


def check(tmp_path, text, *options, status=0):
    path = tmp_path / "capture.conf"
    path.write_bytes(text.encode())
    return run(CAPTURE, "--config", path, "--check-config", *options, status=status)


def test_the_example_is_valid_with_every_line_in_force(tmp_path):
    make_volume(tmp_path / "large", "4G")
    text = re.sub(r"^#volume = .*", "", EXAMPLE.read_text(), flags=re.M)
    text = text.replace("/var/lib/hyperion/archive.vol", "large").replace("= hyperion", "= nobody")
    with private_network():
        check(tmp_path, text)
        understood = check(tmp_path, re.sub(r"^#(?=[\w\[])", "", text, flags=re.M)).stdout
        assert check(tmp_path, understood).stdout == understood


def test_settings_are_printed_as_understood_and_without_secrets(tmp_path):
    text = ("volume = v\ninterface = a0\ninterface = b0\nfilter = not port 22\nring = 2048K\n"
            "commit_interval = 500\nring = 4M\n[interface b0]\nfilter = udp\nflow_cutoff = 1M\n"
            "[cluster]\nnode = n\nnats = nats://me:sesame@127.0.0.1:4222\n")
    result = check(tmp_path, text, "--json")
    settings = json.loads(result.stdout)["settings"]
    assert [[settings[f"interface {name}"][key] for key in ("filter", "ring", "flow_cutoff")]
            for name in settings["interface"]] == [["not port 22", "4M", "0"], ["udp", "4M", "1M"]]
    assert "sesame" not in result.stdout and settings["commit_interval"] == "500s"
    assert "taken as 500 seconds" in result.stderr and "ring is set more than once" in result.stderr


@pytest.mark.parametrize("lines, message", [
    ("query_share = 0", "from 1% to 100%"),
    ("threads = 65", "64"),
    ("stream = a~1", "a part of another stream"),
    (f"threads = 2\nstream = {'a' * 62}", "shorter name"),
    ("[web]\nlisten = 0.0.0.0:8080", "unencrypted"),
    ("[web]\nlisten = 8080\ncertificate = c.pem", "needs both"),
    ("[web]\nlisten = 8080\ncertificate = c.pem\nkey = k.pem", "k.pem: cannot open"),
    ("[web]\nlisten = 8080\ncertificate = bad.pem\nkey = bad.pem", "not a certificate"),
    ("[web]\nlisten = 8080\nlog = none/log", "none/log: cannot open"),
    ("[web]\nlisten = 8080\n[metrics]\nlisten = 8080", "8080"),
    ("[cluster]\nnode = a", "add --nats"),
    ("[cluster]\nnats = nats://127.0.0.1:4222\nca = none.pem", "none.pem"),
    ("stream = up link", "cannot name a stream"),
    ("user = nosuchuser", "no user"),
    ("guarantee = 60M", "does not fit"),
    ("volume = absent", "absent"),
    ("filter = wlan type mgt", "cannot capture on lo"),
])
def test_the_check_refuses_what_a_start_refuses(tmp_path, monkeypatch, lines, message):
    (tmp_path / "bad.pem").write_text("-----BEGIN CERTIFICATE-----\n")
    # pytest's own folders can be too long for a socket's name.
    with private_network(), tempfile.TemporaryDirectory() as runtime:
        monkeypatch.setenv("HYPERION_RUNTIME_DIR", runtime)
        assert message in check(tmp_path, f"volume = v\ninterface = lo\n{lines}\n", status=1).stderr
        assert message in run(CAPTURE, "--config", "capture.conf", status=1).stderr


def test_the_check_passes_beside_the_recorder_that_it_is_about(tmp_path):
    options = ["-i", "lo", "--metrics", 9477, "--http", 8080, "--guarantee", "40M"]
    with private_network(), Recorder("v", *options):
        run(CAPTURE, "--volume", "v", *options, "--check-config")


def test_the_check_before_a_reload_does_not_need_the_volume(tmp_path, monkeypatch):
    monkeypatch.setenv("MAINPID", "4321")
    with private_network():
        assert "does not need the volume" in check(tmp_path, "volume = away\ninterface = lo").stderr
        check(tmp_path, "volume = away\ninterface = lo\nfilter = wlan type mgt", status=1)
        check(tmp_path, "volume = v\ninterface = lo\nguarantee = 60M", status=1)


def test_files_as_editors_leave_them(tmp_path):
    check(tmp_path, "\ufeff  Volume=v \r\nINTERFACE = eth0\r\n\r\n[ Interface eth0 ]\r\n"
                    "\tSnap-Length = 1 KiB  # enough\r\nHeaders_Only = YES")


@pytest.mark.parametrize("line, message", [
    ("snaplen = 5", ":3: unknown key 'snaplen'"),
    ("ring = 1K", ":3: ring: '1K' is out of range"),
    ("buffer = lots", ":3: buffer: "),
    ("filter = port and", ":3: filter: "),
    ("filter = tcp\nfilter = udp", ":4: filter: a second filter"),
    ("duplicate_window = 5", ":3: duplicate_window: "),
    ("keys = colour", ":3: keys: "),
    ("interface = eth1 eth2", ":3: interface: "),
    ("[interface eth9]\nring = 2M", ":4: ring: [interface eth9] is not being recorded"),
    ("[interface eth0]\nbuffer = 8M", ":4: unknown key 'buffer' in [interface]"),
    ("[metric]\nlisten = 1", "no section [metric]"),
    ("[web]\nport = 1", ":4: unknown key 'port' in [web]"),
    ("interface = eth1\nstream = one", "would share stream 'one'"),
])
def test_a_fault_is_reported_with_its_line(tmp_path, line, message):
    assert message in check(tmp_path, f"volume = v\ninterface = eth0\n{line}\n", status=1).stderr


@pytest.mark.parametrize("arguments, message", [
    ([], "--volume"),
    (["--volume", "v"], "-i"),
    (["--volume", "v", "-i", "eth0", "port", "53"], "--filter"),
    (["--volume", "v", "-i", "eth0", "-s", "5"], "--snap-length: "),
    (["--volume", "v", "-i", "eth0", "-o", "colour=red"], "unknown key 'colour'"),
])
def test_misuse(arguments, message):
    assert message in run(CAPTURE, "--check-config", *arguments, status=2).stderr


def test_help_manual_and_completion_list_the_same_options():
    def options(text):
        return set(re.findall(r"--[a-z][a-z-]+", text)) - {"--help", "--version", "--size"}

    manual = (TOP / "doc/man/hyperion-capture.8").read_text().replace("\\-", "-")
    completion = (TOP / "capture/daemon/completion/hyperion-capture").read_text()
    assert options(run(CAPTURE, "--help").stdout) == options(manual) == options(completion)


def test_the_alerts_pass_promtool():
    promtool("check", "rules", TOP / "capture/daemon/capture-alerts.yml")


def test_the_unit_is_valid_and_hardened(tmp_path):
    unit = tmp_path / "hyperion-capture.service"
    text = (BUILD / "capture/daemon" / unit.name).read_text()
    unit.write_text(re.sub(r"=/\S*bin/hyperion-capture", f"={CAPTURE}", text))
    assert unit.name not in run("systemd-analyze", "verify", "--man=no", unit).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)
