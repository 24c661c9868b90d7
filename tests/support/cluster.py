"""A nats-server on loopback, and monitors that join it.

    with Cluster(tmp_path) as cluster:
        monitor = cluster.add("east", "-n", 1000, "--needle", "192.0.2.7")  # traffic's options
        cluster.start()
        cluster.count("host 192.0.2.7")["report"]["monitors"]["asked"]
"""
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request

from support.environment import BIN, TOOLS, require, run, wait_until
from support.ports import free_port

NATS_SERVER = shutil.which("nats-server", path=os.environ["PATH"] + ":/usr/sbin")
PARTIAL = 3  # the exit status
PAST = ("--to", "2026-01-02T00:00:00Z")  # after all that `traffic` writes to files by default


class Process:
    """A program that a test may kill and start again. Its output goes to one log."""

    def __init__(self, log):
        self.log, self.process = log, None

    def launch(self, *command, **options):
        with open(self.log, "ab") as log:
            self.process = subprocess.Popen([str(word) for word in command], stdout=log,
                                            stderr=log, stdin=subprocess.DEVNULL, **options)

    def assert_running(self):
        assert self.process.poll() is None, self.log.read_text()

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(timeout=120)

    def kill(self):
        if self.process:
            self.stop(signal.SIGKILL)


class NatsServer(Process):
    def __init__(self, folder, configuration="", jetstream=True):
        require(NATS_SERVER, "needs nats-server")
        folder.mkdir()
        super().__init__(folder / "log")
        self.port, self.http_port = free_port(), free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self.store, self.file = folder / "store", folder / "nats.conf"
        self.file.write_text(f"listen: 127.0.0.1:{self.port}\nhttp: 127.0.0.1:{self.http_port}\n"
                             + (f'jetstream {{ store_dir: "{self.store}" }}\n' if jetstream else "")
                             + configuration)

    def start(self):
        def ready():
            self.assert_running()
            return self.log.read_text().count("Server is ready") > starts

        starts = self.log.read_text().count("Server is ready") if self.log.exists() else 0
        self.launch(NATS_SERVER, "-c", self.file)
        wait_until(ready, "nats-server")

    def statistics(self, page):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{self.http_port}/{page}", timeout=60) as reply:
            return json.load(reply)

    def request(self, subject, body):
        """One request, as an operator's `nats` tool would make it. Returns the reply's bytes."""
        with socket.create_connection(("127.0.0.1", self.port), timeout=60) as connection:
            connection.sendall(b'CONNECT {"verbose":false}\r\nSUB reply 1\r\n'
                               + f"PUB {subject} reply {len(body)}\r\n".encode() + body + b"\r\n")
            lines = connection.makefile("rb")
            header = next(line for line in lines if line.startswith(b"MSG"))
            return lines.read(int(header.split()[-1]))

    def jetstream(self, call, **arguments):
        reply = json.loads(self.request(f"$JS.API.{call}", json.dumps(arguments).encode()))
        assert "error" not in reply, reply
        return reply

    def subjects(self, stream):
        """How many messages the stream holds under each subject."""
        return self.jetstream(f"STREAM.INFO.{stream}", subjects_filter=">")["state"].get(
            "subjects", {})


class Monitor(Process):
    def __init__(self, cluster, name, group, size):
        self.folder = cluster.folder / name
        self.folder.mkdir()
        super().__init__(self.folder / "log")
        self.cluster, self.name, self.group = cluster, name, group
        self.volume = self.folder / "volume"
        self.hyperion("format", "--size", size)

    def hyperion(self, command, *arguments, **options):
        return self.cluster.run(BIN / "hyperion", command, "--volume", self.volume, *arguments,
                                **options)

    def load(self, *traffic, stream="tap"):
        capture = self.folder / "load.pcap"
        run(TOOLS / "traffic", "-w", capture, "--snap", 64, *traffic)
        self.hyperion("import", "--stream", stream, capture)
        capture.unlink()

    def load_intervals(self, count, packets, *traffic):
        """A summary for each of the first intervals, since every import ends one."""
        for interval in range(count):
            self.load("-n", packets, "--rate", packets // 600,
                      "--start", f"2026-01-01T00:{interval}0:00Z",
                      "--seed", len(self.cluster.monitors) * 10 + interval, *traffic)
        return self

    def start(self, *options, url=None, prefix=()):
        as_root = ("--user", "root") if os.geteuid() == 0 else ()
        self.launch(*prefix, BIN / "hyperion-capture", "--volume", self.volume, *as_root,
                    "--nats", url or self.cluster.server.url, "--node", self.name,
                    "--group", self.group, "--buffer", "8M", *options,
                    env=self.cluster.environment)

    def status(self):
        """The recorder's own status; empty until it listens."""
        self.assert_running()
        return json.loads(self.hyperion("status", "--json").stdout)["recorder"] or {}

    def cluster_status(self):
        return self.status().get("cluster") or {}

    def wait_for_problem(self, words):
        wait_until(lambda: words in self.log.read_text(), f"'{words}' in {self.name}'s log")


class Cluster:
    def __init__(self, folder, **server_options):
        self.folder, self.monitors = folder, {}
        self.server = NatsServer(folder / "nats", **server_options)
        self.runtime = tempfile.mkdtemp(prefix="hyperion-")  # short enough for a socket's name
        self.environment = dict(os.environ, HYPERION_RUNTIME_DIR=self.runtime, TMPDIR=str(folder),
                                TZ="UTC")
        self.access = ("--nats", self.server.url)

    def __enter__(self):
        self.server.start()
        return self

    def __exit__(self, *_):
        for process in (*self.monitors.values(), self.server):
            process.kill()
        shutil.rmtree(self.runtime)

    def run(self, *command, **options):
        return run(*command, env=self.environment, **options)

    def add(self, name, *traffic, group="default", size="64M"):
        monitor = self.monitors[name] = Monitor(self, name, group, size)
        if traffic:
            monitor.load("--seed", len(self.monitors), *traffic)
        return monitor

    def start(self):
        for monitor in self.monitors.values():
            monitor.start()
        self.wait_until_indexed()

    def start_afresh(self):
        """Ends the monitors and empties the server. The volumes stay."""
        for process in (*self.monitors.values(), self.server):
            process.kill()
        shutil.rmtree(self.server.store)
        self.server.start()

    def hyperion(self, command, *arguments, **options):
        return self.run(BIN / "hyperion", command, *self.access, *arguments, **options)

    def count(self, *arguments, status=0):
        return json.loads(self.hyperion("query", "--count", "--json", *arguments,
                                        status=status).stdout)

    def route(self, *arguments, status=0):
        return self.count(*arguments, status=status)["report"]["monitors"]

    def roster(self):
        listing = self.hyperion("monitors", "--json", status=None).stdout or '{"monitors": []}'
        return {monitor["name"]: monitor for monitor in json.loads(listing)["monitors"]}

    def wait_until_indexed(self, span=PAST):
        """Until the index alone answers, for every monitor, about a protocol that none has."""
        def indexed():
            time.sleep(0.3)
            result = self.hyperion("query", "--count", "--json", *span, "proto 200", status=None)
            route = result.returncode == 0 and json.loads(result.stdout)["report"]["monitors"]
            return route and route["known"] == len(self.monitors) and not route["asked"]

        wait_until(indexed, "the index to cover every monitor", timeout=90)
