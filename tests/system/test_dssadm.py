"""dssadm as an operator uses it: serve, settings, monitoring, and what the manual shows."""
import contextlib
import json
import os
import pty
import re
import select
import shutil
import signal
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.cached import BLOCK, MIB, contents, noise
from support.environment import BIN, TOP, require_root, run, wait_until
from support.iscsi import SYNCHRONIZE, Session, cdb16
from support.libdss import RANDOM1, SEQUENTIAL, TEMP, UPDATE
from support.ports import free_port
from support.promtool import promtool
from support.target import PLUGIN, dssadm, format_cache, make_disk, stats

ALERTS = TOP / "target/examples/dss-alerts.yml"


@contextlib.contextmanager
def started(*command, **options):
    with subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True,
                          **options) as process:
        try:
            yield process
        finally:
            process.kill()


def serve(ssd, *disks, program=(BIN / "dssadm",), portal="127.0.0.1:0", **options):
    return started(*program, "serve", "--cache", ssd, "--portal", portal, "--json",
                   *(f"--backing={disk}" for disk in disks), **options)


def has_ended(process_id):
    status = Path(f"/proc/{process_id}/stat")
    with contextlib.suppress(OSError):
        return status.read_text().split()[2] == "Z"
    return True


def test_serve_exports_each_disk_and_stops_without_flushing(tmp_path):
    ssd = format_cache(tmp_path / "ssd", size="32M", idle_clean="off")
    disks = [make_disk(tmp_path / name, "64M") for name in ("one", "two")]
    with serve(ssd, *disks) as server:
        announced = json.loads(server.stdout.readline())
        with Session(announced["luns"][1]["url"]) as session:
            session.write(0, noise(MIB), TEMP)
            busy = dssadm("serve", "--cache", ssd, "--backing", disks[0], "--portal",
                          announced["portal"], status=1)
            assert "in use" in busy.stderr
            server.send_signal(signal.SIGINT)
            assert server.wait(timeout=90) == 0
    assert has_ended(announced["tgtd_pid"])
    assert [lun["dirty_blocks"] for lun in stats(ssd)["luns"]] == [0, 256]
    dssadm("flush", ssd)
    assert contents(disks[1], 0, MIB) == noise(MIB)


def test_serve_and_its_tgtd_do_not_outlive_each_other(tmp_path):
    ssd, disk = format_cache(tmp_path / "ssd", size="32M"), make_disk(tmp_path / "disk", "64M")
    with serve(ssd, disk) as server:
        tgtd = json.loads(server.stdout.readline())["tgtd_pid"]
        os.kill(tgtd, signal.SIGKILL)
        assert server.wait(timeout=90) == 1
    with serve(ssd, disk, portal=f"localhost:{free_port()}") as server:
        tgtd = json.loads(server.stdout.readline())["tgtd_pid"]
        environment = Path(f"/proc/{tgtd}/environ").read_bytes()
    wait_until(lambda: has_ended(tgtd), "tgtd to end with dssadm")
    shutil.rmtree(re.search(rb"TGT_IPC_SOCKET=(.*?)/socket", environment)[1].decode())


def test_an_ordinary_user_serves_from_a_folder_with_a_space():
    require_root()
    with tempfile.TemporaryDirectory(prefix="a user-") as name:
        home = Path(name)
        for source, folder in [(BIN / "dssadm", "bin"), (PLUGIN, "target/.libs")]:
            (home / folder).mkdir(parents=True)
            shutil.copy(source, home / folder)
        disk = make_disk(home / "disk", "64M")
        run("chown", "-R", "65534:65534", home)
        program = ("setpriv", "--reuid", 65534, "--regid", 65534, "--clear-groups",
                   home / "bin/dssadm")
        options = dict(cwd=home, env={"PATH": "/usr/bin:/bin", "DSS_RUNTIME_DIR": f"{home}/run"})
        run(*program, "format", "ssd", "--size", "32M", **options)
        with serve("ssd", disk, program=program, **options) as server:
            with Session(json.loads(server.stdout.readline())["luns"][0]["url"]) as session:
                session.write(0, noise(BLOCK), TEMP)
            report = json.loads(run(*program, "stats", "ssd", "--json", **options).stdout)
            assert report["online"] and report["classes"]["temp"]["write_requests"] == 1
            server.terminate()
            assert server.wait(timeout=90) == 0


def test_settings_made_online_or_offline_are_stored(rig):
    rig.serve(policy="lru")
    rig.admin("set", " Mode = WriteThrough", "ram=8mb", "class.temp.priority=3")
    rig.admin("set", "--backing", rig.disk, "class=temp", "cap=20%")
    rig.target.kill()
    rig.admin("set", "--backing", rig.disk, "detect=off")
    rig.target.start()
    listed = json.loads(rig.admin("set", "--json").stdout)
    assert listed["settings"].items() >= {"policy": "lru", "mode": "writethrough", "ram": "8M",
                                          "class.temp.priority": "3", "lun.0.cap": "20%"}.items()
    assert listed["luns"][str(rig.disk)].items() >= {"class": "temp", "detect": "off"}.items()
    rig.connect().write(0, noise(BLOCK))
    assert contents(rig.disk, 0, BLOCK) == noise(BLOCK)


def test_a_setting_in_bsopts_cannot_be_overridden(rig):
    rig.serve(options="class=temp")
    assert "bsopts" in rig.admin("set", "--backing", rig.disk, "class=update", status=1).stderr


def use(session):
    session.read(0, 2048, RANDOM1)
    session.read(0, 6144, RANDOM1)
    session.read(16384, 2048, SEQUENTIAL)
    session.write(32768, noise(MIB), UPDATE)


def test_text_json_and_metrics_agree(rig, tmp_path):
    use(rig.serve())
    rig.add_disk('a "quoted" name')
    counters = rig.lun_stats()["classes"]["random1"]
    assert (counters["read_hits"], counters["read_misses"]) == (256, 768)
    text = rig.admin("stats").stdout
    assert re.search(r"^random1 +3(\.0)? MiB +0 B +25\.0% +2 +0 ", text, re.M), text
    other = format_cache(tmp_path / "other", blocks=256)
    metrics = rig.admin("stats", other, "--prometheus").stdout
    promtool("check", "metrics", input=metrics)
    labels = f'cache="{rig.ssd}",disk="{rig.disk}"'
    for line in [f'dss_class_read_hit_bytes_total{{{labels},class="random1"}} {MIB}',
                 f'dss_class_bypassed_bytes_total{{{labels},class="sequential"}} {MIB}',
                 f"dss_lun_dirty_bytes{{{labels}}} {MIB}",
                 f'dss_cache_online{{cache="{other}"}} 0']:
        assert line in metrics.splitlines()
    for name in re.findall(r"dss_\w+", ALERTS.read_text()):
        assert f"\n{name}{{" in metrics


def test_the_example_alerts_fire_on_trouble_and_only_then(tmp_path):
    def series(trouble):
        disk, device = 'cache="c",disk="d"', 'cache="c",device="d"'
        values = {'dss_cache_failed{cache="c"}': f"{trouble}+0x90",
                  'dss_cache_damaged_clean_blocks_total{cache="c"}': f"0+{trouble}x90",
                  'dss_mirror_degraded{cache="c"}': f"{trouble}+0x90",
                  'dss_mirror_mended_blocks_total{cache="c"}': f"0+{trouble}x90",
                  f"dss_lun_dirty_bytes{{{disk}}}": "4096+0x90",
                  f"dss_lun_disk_failing{{{disk}}}": f"{trouble}+0x90",
                  f"dss_lun_refused{{{disk}}}": f"{trouble}+0x90",
                  f"dss_lun_read_only{{{disk}}}": f"{trouble}+0x90",
                  'dss_cache_lacks_space{cache="c"}': f"{trouble}+0x90",
                  f"dss_lun_lost_blocks{{{disk}}}": f"{trouble}+0x90",
                  f'dss_lun_state{{{disk},state="{"absent" if trouble else "cached"}"}}': "1+0x90",
                  f"dss_device_requests_in_flight{{{device}}}": "3+0x90",
                  f'dss_device_latency_seconds_count{{{device},operation="write"}}':
                      f"9+{1 - trouble}x90"}
        firing = len(re.findall("- alert:", ALERTS.read_text())) * trouble
        return {"interval": "1m",
                "input_series": [{"series": key, "values": value} for key, value in values.items()],
                "promql_expr_test": [{"expr": 'count(ALERTS{alertstate="firing"}) or vector(0)',
                                      "eval_time": "80m",
                                      "exp_samples": [{"labels": "{}", "value": firing}]}]}

    cases = tmp_path / "cases.yml"
    cases.write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [series(0), series(1)]}))
    promtool("check", "rules", ALERTS)
    promtool("test", "rules", cases)


def test_top_redraws_a_terminal_until_q(rig):
    use(rig.serve())
    assert rig.admin("top", "--count=2", "--interval=20ms").stdout.count("per second") == 2
    ours, theirs = pty.openpty()
    with subprocess.Popen([BIN / "dssadm", "top", rig.ssd, "--interval=50ms"], stdin=theirs,
                          stdout=theirs) as top:
        shown = b""
        while shown.count(b"\033[J") < 2 and select.select([ours], [], [], 60)[0]:
            shown += os.read(ours, 65536)
        os.write(ours, b"q")
        assert top.wait(timeout=60) == 0
    os.close(ours)
    os.close(theirs)
    assert re.search(rb"update +1(\.0)? MiB +1(\.0)? MiB +- +0 +0 ", shown), shown


def test_trace_records_one_luns_requests_with_their_classes(rig, tmp_path):
    session, path = rig.serve(), tmp_path / "trace"
    other = rig.connect(rig.add_disk("other")[1])
    with started(BIN / "dssadm", "trace", rig.ssd, "--backing", rig.disk, "-w", path,
                 "--json") as tracer:
        wait_until(lambda: path.exists() and path.stat().st_size, "the trace to start")
        session.write(8, noise(BLOCK), TEMP)
        other.read(0, 8)
        session.read(80, 16)
        session.good(cdb16(SYNCHRONIZE))
        tracer.send_signal(signal.SIGINT)
        assert json.load(tracer.stdout) == {"requests": 3, "lost": 0}
    assert list(struct.iter_unpack("<8xQQBBBB4x", path.read_bytes()[32:])) == [
        (BLOCK, BLOCK, 1, TEMP, 0, 0), (40960, 8192, 0, 4, 0, 1), (0, 0, 3, 0, 0, 0)]
    assert "exists" in rig.admin("trace", "-w", rig.disk, status=1).stderr


@pytest.mark.parametrize("page", ["cache.md", "monitoring.md"])
def test_the_manuals_commands_work(rig, tmp_path, page):
    ssd, disk = make_disk(tmp_path / "ssd", "32M"), make_disk(tmp_path / "disk", "256M")
    if page == "monitoring.md":
        rig.serve(ssd, disk)
    environment = rig.target.environment | {
        "PATH": f"{BIN}:{rig.target.environment['PATH']}", "SSD": str(ssd), "HDD": str(disk),
        "NEW_SSD": str(make_disk(tmp_path / "new", "64M"))}
    blocks = re.findall(r"```sh\n(.*?)```", (TOP / "doc" / page).read_text(), re.S)
    assert len(blocks) >= 4
    for block in blocks:
        if "dssadm serve" not in block:
            run("bash", "-ec", block, cwd=tmp_path, env=environment)
            continue
        script = block.replace("dssadm serve", "exec dssadm serve --portal 127.0.0.1:0")
        with started("bash", "-ec", script, cwd=tmp_path, env=environment) as server:
            assert any(line.startswith("Serving") for line in server.stdout)
            server.terminate()
            assert server.wait(timeout=90) == 0


def complete(*words):
    script = ('source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _dssadm "$1"; '
              'echo "${COMPREPLY[@]}"')
    return run("bash", "-c", script, TOP / "target/completion/dssadm", BIN / "dssadm",
               *words).stdout.split()


def test_the_man_page_and_completion_know_every_command_and_option():
    manual = (TOP / "doc/man/dssadm.8").read_text().replace("\\-", "-")
    commands = [word for word in complete("") if not word.startswith("-")]
    assert {"format", "serve", "stats", "set", "flush", "check", "top", "trace"} < set(commands)
    for command in commands:
        assert f"\n.BR {command} " in manual
        assert [option for option in complete(command, "--") if option not in manual] == []
    assert complete("format", "--f") == ["--force"] and complete("set", "ssd", "ra") == ["ram="]
