"""A real Ceph of one monitor and one OSD, with authentication, in a network namespace of its own.

    with Ceph() as ceph:
        image = ceph.create_image("data", "64M")  # "rbd:pool/data"
        with Target() as target:
            target.add_lun(image, cache=ssd)

Inside the `with`, this thread and what it starts are in that namespace, and $CEPH_CONF is set.
"""
import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path
from unittest import mock

from support.environment import require, require_root, run

POOL = "pool"
CLONE_NEWNET = 0x40000000
CONFIGURATION = """
[global]
fsid = {fsid}
mon_host = [v2:127.0.0.1:3300]
public_addr = 127.0.0.1
keyring = {folder}/keyring
run_dir = {folder}
crash_dir = {folder}
admin_socket =
log_file = {folder}/$name.log
mon_cluster_log_file = {folder}/cluster.log
mon_data = {folder}/mon
mon_data_avail_crit = 0
mon_allow_pool_size_one = true
paxos_propose_interval = 0.01
osd_data = {folder}/osd
osd_pool_default_size = 1
osd_pool_default_pg_autoscale_mode = off
osd_crush_chooseleaf_type = 0
osd_client_watch_timeout = {watch_seconds}
osd_heartbeat_grace = 600
osd_memory_target = 1G
objecter_tick_interval = 1
bluestore_block_size = 4G
[client]
public_addr =
log_file =
"""


@contextlib.contextmanager
def private_network():
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        require(libc.unshare(CLONE_NEWNET) == 0, "needs network namespaces")
        try:
            run("ip", "link", "set", "lo", "up")
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


class Ceph:
    def __init__(self, watch_seconds=30, scratch=None):
        """A client that has been silent for `watch_seconds` counts as dead."""
        require_root()
        require(all(map(shutil.which, ["ceph-mon", "ceph-osd", "rbd"])), "needs Ceph")
        with contextlib.ExitStack() as self.stack:
            self.folder = Path(self.stack.enter_context(
                tempfile.TemporaryDirectory(prefix="ceph-", dir=scratch)))
            self.configuration, self.keyring = self.folder / "ceph.conf", self.folder / "keyring"
            fsid = uuid.uuid4()
            self.configuration.write_text(
                CONFIGURATION.format(fsid=fsid, folder=self.folder, watch_seconds=watch_seconds))
            self.stack.enter_context(private_network())
            self.stack.enter_context(mock.patch.dict(os.environ, CEPH_CONF=str(self.configuration)))
            self._start_monitor(fsid)
            self._start_osd()
            self.stack = self.stack.pop_all()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stack.close()

    def _daemon(self, *command):
        # Debian 13's OSD finds its object classes by a path relative to /, where systemd runs it.
        process = self.stack.enter_context(subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *command, "-f"], stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd="/"))
        self.stack.callback(process.kill)
        return process

    def _add_key(self, name, **capabilities):
        run("ceph-authtool", self.keyring, *["--create-keyring"] * (not self.keyring.exists()),
            "--gen-key", "--name", name,
            *(word for pair in capabilities.items() for word in ("--cap", *pair)))

    def _start_monitor(self, fsid):
        self._add_key("mon.", mon="allow *")
        self._add_key("client.admin", mon="allow *", osd="allow *", mgr="allow *")
        self._add_key("client.gateway", mon="profile rbd", osd=f"profile rbd pool={POOL}")
        self._add_key("osd.0", mon="allow profile osd", osd="allow *")
        run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", "[v2:127.0.0.1:3300]",
            self.folder / "monmap")
        run("ceph-mon", "--mkfs", "-i", "a", "--monmap", self.folder / "monmap",
            "--keyring", self.keyring)
        self.monitor = self._daemon("ceph-mon", "-i", "a")

    def _start_osd(self):
        osd = str(uuid.uuid4())
        (self.folder / "osd").mkdir()
        run("ceph-osd", "-i", 0, "--mkfs", "--no-mon-config", "--osd-uuid", osd)
        run("ceph", "osd", "create", osd)
        run("ceph", "osd", "pool", "create", POOL, 8)
        self.osd = self._daemon("ceph-osd", "-i", "0")

    def create_image(self, name, size, *options):
        """Returns its name as a backing store."""
        run("rbd", "create", f"{POOL}/{name}", "--size", size, *options)
        return f"rbd:{POOL}/{name}"

    def export(self, image):
        return run("rbd", "export", "--no-progress", image.split(":")[1], "-", text=False).stdout

    @contextlib.contextmanager
    def stalled(self):
        """Neither the monitor nor the OSD answers."""
        for daemon in self.monitor, self.osd:
            daemon.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            for daemon in self.monitor, self.osd:
                daemon.send_signal(signal.SIGCONT)
