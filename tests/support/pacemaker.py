"""Two servers with Debian's corosync, Pacemaker and tgtd, each in namespaces of its own.

They share a bridge in a third network namespace, which leads nowhere else. Fencing is real: its
agent has the test end every process of the other server.
"""
import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import xml.etree.ElementTree as ElementTree
from pathlib import Path

from support.environment import require, require_root, run, wait_until
from support.target import PLUGIN, SEARCH_PATH

NETWORK = "192.0.2"
SERVICE_ADDRESS = f"{NETWORK}.100"
CLONE_NEWNET = 0x40000000

COROSYNC = f"""
totem {{
    version: 2
    cluster_name: storage
}}
system {{
    sched_rr: no
    move_to_root_cgroup: no
}}
logging {{
    to_stderr: yes
    to_syslog: no
}}
quorum {{
    provider: corosync_votequorum
    two_node: 1
}}
nodelist {{
    node {{
        name: a
        nodeid: 1
        ring0_addr: {NETWORK}.1
    }}
    node {{
        name: b
        nodeid: 2
        ring0_addr: {NETWORK}.2
    }}
}}
"""

FENCE_AGENT = """#!/bin/sh
while IFS='=' read -r key value; do
    case $key in
    action) action=$value ;;
    nodename) node=$value ;;
    esac
done
case $action in
metadata) echo '<resource-agent name="fence_test"><parameters/><actions/></resource-agent>' ;;
off | reboot)
    touch "{folder}/$node/fence"
    while [ -e "{folder}/$node/fence" ]; do sleep 0.1; done ;;
esac
"""

BOOT = """
set -e
hostname {name}
for folder in /run /dev/shm /var/log /var/lib/corosync /var/lib/pacemaker /etc/corosync; do
    mount -t tmpfs none $folder
done
mount -t overlay none -o lowerdir={cluster}/agents:/usr/sbin /usr/sbin
cp {cluster}/corosync.conf /etc/corosync
install -d -o hacluster -g haclient /var/lib/pacemaker/cib /var/lib/pacemaker/pengine \
    /var/log/pacemaker
mkdir /run/resource-agents
LD_PRELOAD={plugin} tgtd -f &
corosync -f &
until corosync-cfgtool -s >/dev/null 2>&1; do sleep 0.2; done
PCMK_stderr=1 pacemakerd &
wait
"""


class Server:
    def __init__(self, cluster, name):
        self.cluster, self.name = cluster, name
        self.namespace = f"{cluster.namespace}-{name}"
        self.folder = cluster.folder / name
        self.folder.mkdir(mode=0o700)
        (self.folder / "log").touch()
        self.environment = dict(os.environ, PATH=SEARCH_PATH, DSS_RUNTIME_DIR=str(self.folder),
                                DSS_STATE_DIR=str(self.folder / "state"))
        self.process = None

    def boot(self, devices):
        """`devices` gives this server's own device for each name under /run/disks."""
        links = "".join(f"ln -s {device} /run/disks/{name}\n" for name, device in devices.items())
        script = BOOT.format(name=self.name, cluster=self.cluster.folder, plugin=PLUGIN).replace(
            "LD_PRELOAD", f"mkdir /run/disks\n{links}LD_PRELOAD")
        self._set_link("up")
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                ["ip", "netns", "exec", self.namespace, "unshare", "--mount", "--uts", "--ipc",
                 "--pid", "--mount-proc", "--kill-child", "sh", "-c", script],
                env=self.environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_until(lambda: self.run("crm_node", "--name", status=None).returncode == 0,
                   f"{self.name} to boot", timeout=120)

    def _init(self):
        children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children")
        return int(wait_until(children.read_text, "the server's first process"))

    def run(self, *command, **options):
        assert self.process.poll() is None, self.log()[-3000:]
        return run("nsenter", "--all", "--target", self._init(), *command, env=self.environment,
                   **options)

    def _set_link(self, state):
        run("ip", "-n", self.cluster.namespace, "link", "set", "dev", self.name, state)

    def power_off(self):
        """The cable goes first, so that nobody hears a connection close."""
        if self.process and self.process.poll() is None:
            self._set_link("down")
            os.kill(self._init(), signal.SIGKILL)
            self.process.wait()
            run("ip", "-n", self.namespace, "address", "delete", f"{SERVICE_ADDRESS}/24", "dev",
                "eth0", status=None)

    def log(self):
        return (self.folder / "log").read_text(errors="replace")


class Cluster(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        require_root()
        require(shutil.which("pacemakerd", path=SEARCH_PATH), "needs Pacemaker")
        self.folder = Path(tempfile.mkdtemp(prefix="pacemaker-"))
        self.callback(shutil.rmtree, self.folder)
        self.namespace = self.folder.name
        self.a, self.b = Server(self, "a"), Server(self, "b")
        self.fenced = []
        (self.folder / "corosync.conf").write_text(COROSYNC)
        agent = self.folder / "agents/fence_test"
        agent.parent.mkdir()
        agent.write_text(FENCE_AGENT.format(folder=self.folder))
        agent.chmod(0o755)

    def __enter__(self):
        try:
            self._connect()
        except BaseException:
            self.close()
            raise
        stop = threading.Event()
        switch = threading.Thread(target=self._serve_fencing, args=[stop])
        switch.start()
        self.callback(switch.join)
        self.callback(stop.set)
        return self

    def _add_namespace(self, name):
        run("ip", "netns", "add", name)
        self.callback(run, "ip", "netns", "delete", name)
        run("ip", "-n", name, "link", "set", "lo", "up")

    def _connect(self):
        self._add_namespace(self.namespace)
        link = ("ip", "-n", self.namespace, "link")
        run(*link, "add", "switch", "up", "type", "bridge")
        run("ip", "-n", self.namespace, "address", "add", f"{NETWORK}.10/24", "dev", "switch")
        for number, server in enumerate([self.a, self.b], 1):
            self._add_namespace(server.namespace)
            self.callback(server.power_off)
            run(*link, "add", "name", server.name, "master", "switch", "type", "veth", "peer",
                "name", "eth0", "netns", server.namespace)
            run("ip", "-n", server.namespace, "address", "add", f"{NETWORK}.{number}/24", "dev",
                "eth0")
            run("ip", "-n", server.namespace, "link", "set", "eth0", "up")

    def _serve_fencing(self, stop):
        while not stop.wait(0.05):
            for server in self.a, self.b:
                if (server.folder / "fence").exists():
                    server.power_off()
                    self.fenced.append(server.name)
                    (server.folder / "fence").unlink()

    @contextlib.contextmanager
    def as_host(self):
        """Sockets that this thread opens meanwhile are on the servers' network."""
        def enter(file):
            assert ctypes.CDLL(None).setns(file.fileno(), CLONE_NEWNET) == 0

        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.namespace}") as away:
            enter(away)
            try:
                yield
            finally:
                enter(home)

    def configure(self, resources):
        """`resources` is Pacemaker's XML for them."""
        self.a.run("cibadmin", "--create", "--scope", "resources", "--xml-text", """
            <primitive id="fencing" class="stonith" type="fence_test">
              <instance_attributes id="fencing-options">
                <nvpair id="fencing-hosts" name="pcmk_host_list" value="a b"/>
              </instance_attributes>
            </primitive>""")
        self.a.run("cibadmin", "--create", "--scope", "resources", "--xml-text", resources)

    @staticmethod
    def status(server):
        text = server.run("crm_mon", "--output-as=xml", status=None).stdout
        return ElementTree.fromstring(text or "<none/>")

    def await_both(self):
        wait_until(lambda: len(self.status(self.b).findall("nodes/node[@online='true']")) == 2,
                   "both servers to join", timeout=120)

    def location(self, resource, asking):
        """The server on which the resource has started, or None."""
        started = f"resources//resource[@id='{resource}'][@role='Started']/node"
        node = self.status(asking).find(started)
        return None if node is None else getattr(self, node.get("name"))
