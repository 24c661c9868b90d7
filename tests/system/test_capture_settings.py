"""hyperion-capture's options, configuration file, unit and alerts, without recording."""
import re

import pytest

from support.capture import CAPTURE
from support.environment import BUILD, TOP, run
from support.promtool import promtool

EXAMPLE = TOP / "capture/daemon/capture.conf"


def check(tmp_path, text, status=0):
    path = tmp_path / "capture.conf"
    path.write_bytes(text.encode())
    return run(CAPTURE, "--config", path, "--check-config", status=status)


def test_the_example_is_valid_with_every_line_in_force(tmp_path):
    check(tmp_path, EXAMPLE.read_text())
    check(tmp_path, re.sub(r"^#(?=[\w\[])", "", EXAMPLE.read_text(), flags=re.M))


def test_files_as_editors_leave_them(tmp_path):
    check(tmp_path, "\ufeff  Volume=v \r\nINTERFACE = eth0\r\n\r\n[ Interface eth0 ]\r\n"
                    "\tSnap-Length = 1 KiB  # enough\r\nHeaders_Only = YES")


@pytest.mark.parametrize("line, message", [
    ("snaplen = 5", ":3: unknown key 'snaplen'"),
    ("ring = 1K", ":3: ring: '1K' is out of range"),
    ("buffer = lots", ":3: buffer: "),
    ("filter = port and", ":3: filter: "),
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
