"""hyperion-capture on veth pairs, in a network namespace of the test's own.

    with private_network():
        link = Link("tap0")
        with Recorder(make_volume(folder / "volume"), "-i", link.name) as recorder:
            link.send(1000)
            recorder.wait_for(1000)
"""
import contextlib
import ctypes
import json
import os
import signal
import socket
import struct
import subprocess
import tempfile
from pathlib import Path

from support.environment import BIN, TOOLS, require_root, run, wait_until

CLONE_NEWNET = 0x40000000
CAPTURE = BIN / "hyperion-capture"
NO_DROPS = {"kernel": 0, "interface": 0, "buffer": 0, "too-large": 0}


@contextlib.contextmanager
def private_network():
    """Moves this thread, and so all that it starts, into a namespace with only a loopback."""
    require_root()
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        try:
            # Or the kernel would send packets of its own on every new link.
            with contextlib.suppress(FileNotFoundError):
                Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
            run("ip", "link", "set", "lo", "up")
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


class Link:
    """A veth pair. What is sent arrives on the interface `name`."""

    def __init__(self, name):
        self.name, self.far_end = name, name + "-far"
        run("ip", "link", "add", name, "mtu", 65000, "type", "veth", "peer", "name", self.far_end,
            "mtu", 65000)
        for end in (name, self.far_end):
            run("ip", "link", "set", end, "up")
        self.wait_for_carrier()

    def wait_for_carrier(self):
        wait_until(lambda: "state UP" in run("ip", "link", "show", self.far_end).stdout, "carrier")

    def start_sending(self, count, *options):
        command = [TOOLS / "traffic", "-i", self.far_end, "-n", count, *options]
        return subprocess.Popen(map(str, command), stdout=subprocess.PIPE)

    def send(self, count, *options):
        """Returns {"packets", "bytes", "seconds"}."""
        return json.loads(run(TOOLS / "traffic", "-i", self.far_end, "-n", count, *options).stdout)

    def send_frames(self, frames):
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
            raw.bind((self.far_end, 0))
            for frame in frames:
                raw.send(frame)


def make_volume(volume, size="256M"):
    """A file is created with the size; an iscsi:// URL has its own."""
    run(BIN / "hyperion", "format", "--volume", volume, *(["--size", size] * ("://" not in
                                                                              str(volume))))
    return volume


def read_pcap(data):
    """[(nanoseconds, length on the wire, bytes)] of a little-endian pcap."""
    scale = {0xa1b23c4d: 1, 0xa1b2c3d4: 1000}[struct.unpack_from("<I", data)[0]]
    packets, offset = [], 24
    while offset < len(data):
        seconds, fraction, captured, length = struct.unpack_from("<4I", data, offset)
        offset += 16 + captured
        packets.append((seconds * 10**9 + fraction * scale, length, data[offset - captured:offset]))
    return packets


def write_pcap(path, packets):
    """The reverse, for Ethernet frames."""
    with open(path, "wb") as file:
        file.write(struct.pack("<IHH4I", 0xa1b23c4d, 2, 4, 0, 0, 262144, 1))
        for stamp, length, frame in packets:
            file.write(struct.pack("<4I", *divmod(stamp, 10**9), len(frame), length) + frame)
    return path


def ip_frame(number, ports=(1024, 9), size=100, tags=b"", tcp_flags=None, ttl=64, reply=False):
    """UDP between 10.0.0.1 and 10.0.0.2, or TCP if it has flags, carrying `number`."""
    order = -1 if reply else 1
    payload = struct.pack("!Q", number).ljust(size, b"x")
    if tcp_flags is None:
        transport = struct.pack("!4H", *ports[::order], 8 + size, 0)
    else:
        transport = struct.pack("!HHIIBB3H", *ports[::order], 0, 0, 0x50, tcp_flags, 1000, 0, 0)
    ip = struct.pack("!BBHIBBH4s4s", 0x45, 0, 20 + len(transport) + len(payload), 0, ttl,
                     17 if tcp_flags is None else 6, ttl, *(b"\x0a\0\0\1", b"\x0a\0\0\2")[::order])
    return bytes.fromhex("020000000001020000000002") + tags + b"\x08\x00" + ip + transport + payload


class Recorder:
    """A running hyperion-capture. With a configuration file, give `volume` all the same."""

    def __init__(self, volume, *options, prefix=()):
        self.volume = volume
        self.folder = tempfile.TemporaryDirectory(prefix="hyperion-")
        self.environment = dict(os.environ, HYPERION_RUNTIME_DIR=self.folder.name)
        self.log_path = Path(self.folder.name) / "log"
        command = [*prefix, CAPTURE, "--json", "--volume", volume, *options]
        with open(self.log_path, "w") as log:
            self.process = subprocess.Popen(map(str, command), env=self.environment, stderr=log,
                                            stdout=subprocess.PIPE)
        try:
            self.wait_for_log(": ready\n")
        except BaseException:
            self.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            print(self.log())
        self.close()

    def close(self):
        self.process.kill()
        self.process.communicate()
        self.folder.cleanup()

    def log(self):
        return self.log_path.read_text()

    def wait_for_log(self, text, times=1):
        def logged():
            assert self.process.poll() is None, self.log()
            return self.log().count(text) >= times

        wait_until(logged, f"{text!r} in the log")

    def hyperion(self, command, *arguments, **options):
        return run(BIN / "hyperion", command, "--volume", self.volume, *arguments,
                   env=self.environment, **options)

    def status(self):
        return json.loads(self.hyperion("status", "--json").stdout)

    def interface(self, index=0):
        return self.status()["recorder"]["interfaces"][index]

    def count(self, *arguments):
        return int(self.hyperion("query", "--count", *arguments).stdout)

    def packets(self, *arguments):
        return read_pcap(self.hyperion("query", "-w", "-", *arguments, text=False).stdout)

    def gaps(self, *arguments):
        answer = self.hyperion("query", "--count", "--json", *arguments, status=None).stdout
        return json.loads(answer)["report"]["gaps"]

    def wait_for(self, count):
        """Until so many packets have been stored or dropped. Returns each interface's counters."""
        def accounted():
            interfaces = self.status()["recorder"]["interfaces"]
            seen = sum(each["packets"] + sum(each["dropped"].values()) for each in interfaces)
            return seen >= count and interfaces

        return wait_until(accounted, f"{count} packets")

    def reload(self):
        """Returns whether the new settings were accepted."""
        before = self.status()["recorder"]["reloads"]
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self.status()["recorder"]["reloads"] > before, "the reload")
        return not self.status()["recorder"]["reload_failed"]

    def stop(self, status=0):
        """Returns each interface's totals."""
        self.process.terminate()
        output, _ = self.process.communicate(timeout=120)
        assert self.process.returncode == status, self.log()
        return json.loads(output)["interfaces"]

    def process_status(self, field):
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(line.split()[1] for line in lines if line.startswith(field + ":"))
