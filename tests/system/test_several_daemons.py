"""Several tgtd on one server, set up from the examples as doc/performance.md says."""
import contextlib
import os
import re
import subprocess

from support.cached import noise
from support.environment import TOP, run, wait_until
from support.iscsi import Session
from support.target import PLUGIN, SANITIZE, SEARCH_PATH, dssadm, format_cache, make_disk

EXAMPLES = TOP / "target/examples"
PRELOAD = f"{'libasan.so.8:' * SANITIZE}{PLUGIN}"


@contextlib.contextmanager
def instance(folder, number):
    """Runs the unit's commands as systemd would, but on loopback. Yields the target's URL."""
    unit = ((EXAMPLES / "tgt-instance.service").read_text().replace("0.0.0.0:%i", "127.0.0.1:0")
            .replace("/etc/tgt", str(folder)).replace("%i", str(number)))
    environment = dict(os.environ, PATH=SEARCH_PATH,
                       TGT_IPC_SOCKET=f"{os.environ['DSS_RUNTIME_DIR']}/several")

    def commands(key):
        return [line.split() for line in re.findall(f"^{key}=(.*)", unit, re.M)]

    def portal():
        listing = run("tgtadm", "-C", number, "--op", "show", "--mode", "portal", env=environment,
                      status=None).stdout
        return re.search(r"Portal: (\S+),", listing)

    daemon = subprocess.Popen(
        ["setpriv", "--pdeathsig", "KILL", "env", f"LD_PRELOAD={PRELOAD}",
         "ASAN_OPTIONS=detect_leaks=0", *commands("ExecStart")[0]], env=environment)
    try:
        address = wait_until(portal, "tgtd to start")[1]
        for command in commands("ExecStartPost") + commands("ExecReload"):
            run(*command, env=environment)
        yield f"iscsi://{address}/iqn.2026-01.com.example:storage{number}"
        for command in commands("ExecStop"):
            run(*command, env=environment)
        assert daemon.wait(timeout=60) == 0
    finally:
        daemon.kill()
        daemon.wait()


def configure(folder, number):
    for name in ("ata-DATABASE", "ata-SCRATCH"):
        make_disk(folder / f"{number}-{name}", "16M")
    (folder / f"{number}.conf").write_text(
        (EXAMPLES / "targets.conf").read_text().replace("/dev/disk/by-id/", f"{folder}/{number}-")
        .replace("192.0.2.10", "127.0.0.1").replace(":storage", f":storage{number}"))
    return format_cache(folder / f"{number}-nvme-CACHE", size="16M")


def test_each_has_its_own_data_and_identities_and_dssadm_finds_it(tmp_path):
    caches = [configure(tmp_path, number) for number in (3261, 3262)]
    with instance(tmp_path, 3261) as first, instance(tmp_path, 3262) as second:
        urls = [f"{target}/{lun}" for target in (first, second) for lun in (1, 2)]
        identities = set()
        for url in urls:
            with Session(url) as session:
                session.write(0, noise(4096, url))
                identities |= {session.good(bytes([0x12, 1, page, 0, 255, 0]), read=255)
                               for page in (0x80, 0x83)}
        assert len(identities) == 2 * len(urls)
        for url in urls:
            with Session(url) as session:
                assert session.read(0, 8) == noise(4096, url)
        assert all(": served" in dssadm("stats", cache).stdout for cache in caches)
    assert all(": not served" in dssadm("stats", cache).stdout for cache in caches)
