"""A private tgtd on a free loopback port, with stock back ends or the plugin.

    with Target() as target:
        plain = target.add_lun(make_disk(tmp_path / "a", "64M"))
        ssd = format_cache(tmp_path / "ssd", size="32M", policy="paper")
        cached = target.add_lun(make_disk(tmp_path / "b", "1G"), cache=ssd)
        ...  # plain and cached are iscsi:// URLs
        stats(ssd)["classes"]["temp"]["read_hits"]
        target.kill()
        target.start()  # the same port, accounts and LUNs
"""
import atexit
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from support.environment import BIN, BUILD, run, wait_until
from support.ports import free_port

# DSS_SANITIZE=1 tests the plugin that `scripts/build sanitize target/bs_dss.la` makes.
SANITIZE = bool(os.environ.get("DSS_SANITIZE"))
PLUGIN = BUILD / ("sanitize" * SANITIZE) / "target/.libs/bs_dss.so"
SEARCH_PATH = os.environ["PATH"] + ":/usr/sbin:/sbin"
TGTD = shutil.which("tgtd", path=SEARCH_PATH)
IQN = "iqn.2026-01.org.tgt-dss:test"

# Control sockets and stale markers stay out of the system's folders, even when tgtd is killed.
if "DSS_RUNTIME_DIR" not in os.environ:
    os.environ["DSS_RUNTIME_DIR"] = os.environ["DSS_STATE_DIR"] = tempfile.mkdtemp(prefix="dss-")
    atexit.register(shutil.rmtree, os.environ["DSS_RUNTIME_DIR"], ignore_errors=True)


def make_disk(path, size):
    """A sparse file. The size is in bytes, or text such as "64M"."""
    run("truncate", "-s", size, path)
    return path


def dssadm(*arguments, **options):
    return run(BIN / "dssadm", *arguments, **options)


def format_cache(path, size=None, blocks=None, policy=None, **settings):
    """Give a size, or an exact capacity in blocks. Other keywords go to `dssadm set`."""
    given = {"--size": size, "--blocks": blocks, "--policy": policy}
    dssadm("format", path, *(f"{flag}={value}" for flag, value in given.items() if value))
    if settings:
        dssadm("set", path, *(f"{key}={value}" for key, value in settings.items()))
    return path


def stats(cache):
    return json.loads(dssadm("stats", cache, "--json").stdout)


class Target:
    """One tgtd. Target 1 exists from the start and admits every initiator."""

    def __init__(self, iqn=IQN, address="127.0.0.1", port=None, plugin=True, tgtd=TGTD, prefix=(),
                 library=PLUGIN):
        """`prefix` is a command that execs tgtd, such as ("ip", "netns", "exec", NAME)."""
        self.address, self.port = address, port or free_port()
        self.plugin, self.library = plugin and library.exists(), library
        self.tgtd, self.prefix = tgtd, list(prefix)
        self.folder = Path(tempfile.mkdtemp(prefix="tgtd-"))  # short enough for a socket's name
        self.environment = dict(os.environ, PATH=SEARCH_PATH,
                                TGT_IPC_SOCKET=str(self.folder / "socket"))
        self.process = None
        self.iqn, self.names, self.last_lun, self.history = iqn, {}, {}, []
        self._launch()
        self.add_target(iqn)
        self._open_portal()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            print("tgtd's log ends with:", self.log()[-3000:], sep="\n")
        self.close()

    @property
    def portal(self):
        return f"{self.address}:{self.port}"

    def url(self, lun=1, tid=1):
        return f"iscsi://{self.portal}/{self.names[tid]}/{lun}"

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def tgtadm(self, *arguments, status=0):
        """Runs one command, which a restart does not repeat."""
        return run("tgtadm", "--lld", "iscsi", *arguments, status=status, env=self.environment)

    def configure(self, operation, mode, *arguments):
        """Runs one command now, and again after every restart."""
        command = ("--op", operation, "--mode", mode, *arguments)
        self.tgtadm(*command)
        self.history.append(command)

    def add_target(self, iqn, initiator=None):
        """Returns its tid. It admits everybody, or only the initiator with the given name."""
        tid = len(self.names) + 1
        self.configure("new", "target", "--tid", tid, "--targetname", iqn)
        admitted = ("--initiator-name", initiator) if initiator else ("--initiator-address", "ALL")
        self.configure("bind", "target", "--tid", tid, *admitted)
        self.names[tid] = iqn
        return tid

    def add_lun(self, disk, cache=None, backend="rdwr", options="", sector_size=512, direct=False,
                thin=True, lun=None, tid=1):
        """Returns its URL. With `cache` the back end is dss, and `options` are further bsopts."""
        lun = lun or self.last_lun.get(tid, 0) + 1
        name = ("--tid", tid, "--lun", lun)
        arguments = ["--backing-store", disk, "--blocksize", sector_size,
                     "--bstype", "dss" if cache else backend]
        if cache:
            arguments += ["--bsopts", f"cache={cache}" + (f":{options}" if options else "")]
        if direct:
            arguments += ["--bsoflags", "direct"]
        self.configure("new", "logicalunit", *name, *arguments)
        if thin != bool(cache):
            self.configure("update", "logicalunit", *name, f"--params=thin_provisioning={thin:d}")
        self.last_lun[tid] = max(lun, self.last_lun.get(tid, 0))
        return self.url(lun, tid)

    def remove_lun(self, lun, tid=1):
        name = ("--mode", "logicalunit", "--tid", tid, "--lun", lun)
        wait_until(lambda: self.tgtadm("--op", "delete", *name, status=None).returncode == 0,
                   "the LUN's commands to end")
        self.history = [command for command in self.history if command[2:8] != name]

    def require_chap(self, user, password, tid=1, outgoing=False):
        """With `outgoing`, this is the target's own account, for mutual CHAP."""
        self.configure("new", "account", "--user", user, "--password", password)
        self.configure("bind", "account", "--tid", tid, "--user", user,
                       *(["--outgoing"] if outgoing else []))

    def drop_connections(self, tid=1):
        listing = self.tgtadm("--op", "show", "--mode", "conn", "--tid", tid).stdout
        for session, connection in re.findall(r"Session: (\d+)\s+Connection: (\d+)", listing):
            self.tgtadm("--op", "delete", "--mode", "conn", "--tid", tid, "--sid", session,
                        "--cid", connection, status=None)

    def start(self):
        """Starts again after kill() or stop(). The port opens once every LUN is back."""
        self._launch()
        for command in self.history:
            self.tgtadm(*command)
        self._open_portal()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """Stops in good order, so that caches are closed."""
        self.tgtadm("--op", "update", "--mode", "sys", "--name", "State", "--value", "offline")
        for tid in self.names:
            self.tgtadm("--op", "update", "--mode", "target", "--tid", tid, "--name", "state",
                        "--value", "offline")
            wait_until(lambda: self.tgtadm("--op", "delete", "--force", "--mode", "target", "--tid",
                                           tid, status=None).returncode == 0, "the target to end")
        self.tgtadm("--op", "delete", "--mode", "system", status=None)
        assert self.process.wait(timeout=60) == 0, self.log()[-3000:]

    def restart(self, orderly=False):
        (self.stop if orderly else self.kill)()
        self.start()

    def close(self):
        """Kills tgtd, and fails if it had crashed before."""
        status, log = self.process.poll(), self.log()
        self.kill()
        shutil.rmtree(self.folder)
        assert status in (None, 0, -9), f"tgtd ended with status {status}\n{log[-3000:]}"

    def _launch(self):
        # A tgtd that cannot bind its first portal listens on every address instead, so that one
        # is a port of the kernel's choice. setpriv ends tgtd if the test runner is killed.
        preload = ["env", f"LD_PRELOAD={'libasan.so.8:' * SANITIZE}{self.library.name}",
                   f"LD_LIBRARY_PATH={self.library.parent}", "ASAN_OPTIONS=detect_leaks=0"]
        command = [*self.prefix, "setpriv", "--pdeathsig", "KILL", *(preload * self.plugin),
                   self.tgtd, "-f", "--iscsi", "portal=127.0.0.1:0"]
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(command, env=self.environment, stdout=log, stderr=log,
                                            stdin=subprocess.DEVNULL)

        def first_portal():
            assert self.process.poll() is None, self.log()
            listing = self.tgtadm("--op", "show", "--mode", "portal", status=None).stdout
            return re.search(r"Portal: (\S+),", listing)

        self.tgtadm("--op", "delete", "--mode", "portal",
                    "--param", "portal=" + wait_until(first_portal, "tgtd to start")[1])

    def _open_portal(self):
        # The port may briefly be the source port of somebody's connection.
        def opened():
            self.tgtadm("--op", "new", "--mode", "portal", "--param", f"portal={self.portal}",
                        status=None)
            return f"{self.portal}," in self.tgtadm("--op", "show", "--mode", "portal").stdout

        wait_until(opened, f"tgtd to listen on {self.portal}", timeout=90)
