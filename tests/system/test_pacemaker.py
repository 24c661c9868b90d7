"""A two-node Pacemaker cluster with the stock agents and the example's configuration."""
import contextlib
import itertools
import json
import os
import threading
import time
from pathlib import Path

import pytest

from support.cached import BLOCK, noise
from support.environment import BIN, wait_until
from support.iscsi import WRITE, Session, cdb16
from support.loop import loop_on
from support.pacemaker import SERVICE_ADDRESS, Cluster
from support.reservations import CONFLICT, REGISTRANTS_WRITE, RESERVE, register, reserve_out
from support.target import format_cache, make_disk

pytestmark = [pytest.mark.skipif(not os.environ.get("DSS_LONG"), reason="needs DSS_LONG=1"),
              pytest.mark.alone]

EXAMPLE = Path(__file__).parents[2] / "target/examples/pacemaker.xml"
URL = f"iscsi://{SERVICE_ADDRESS}:3260/iqn.2026-01.com.example:storage/1"
OPEN_ISCSI_SECONDS = 120
BLOCKS = 1024  # that the host overwrites. As many again are only read
RANDOM1 = 2


class Host:
    """Writes without end, and like an initiator logs in again and repeats what got no answer."""

    def __init__(self, cluster):
        self.cluster, self.session = cluster, None
        self.acknowledged, self.times = {}, []
        self.numbers = itertools.count()

    def connect(self, isid=1, timeout=60):
        with self.cluster.as_host():
            return Session(URL, isid=isid, timeout=timeout)

    def _write(self, number):
        block, data = number * 389 % BLOCKS, noise(BLOCK, number)
        deadline = time.monotonic() + OPEN_ISCSI_SECONDS
        while True:
            try:
                self.session = self.session or self.connect(timeout=1)
                self.session.write(block * 8, data, RANDOM1)
                break
            except OSError:
                self._hang_up()
                assert time.monotonic() < deadline, "open-iscsi would have given up"
                time.sleep(0.1)
        self.acknowledged[block] = data
        self.times.append(time.monotonic())

    def _hang_up(self):
        if self.session:
            self.session.close()
        self.session = None

    def write_through(self, event):
        """Returns the longest pause. Few writes follow it, so that most of the earlier remain."""
        failures, stop = [], threading.Event()

        def write():
            try:
                while not stop.wait(0.005):
                    self._write(next(self.numbers))
            except BaseException as failure:
                failures.append(failure)

        def await_writes(count):
            goal = len(self.times) + count
            wait_until(lambda: failures or len(self.times) >= goal, "writes", timeout=150)

        self.times = []
        writer = threading.Thread(target=write)
        writer.start()
        try:
            await_writes(300)
            event()
            await_writes(20)
        finally:
            stop.set()
            writer.join()
            self._hang_up()
        assert not failures, failures
        return max(later - earlier for earlier, later in itertools.pairwise(self.times))

    def verify(self):
        """Returns the LUN's identity."""
        with self.connect() as session:
            for block, data in self.acknowledged.items():
                assert session.read(block * 8, 8, RANDOM1) == data, block
            identity = [session.good(bytes([0x12, 1, page, 0, 255, 0]), read=255)
                        for page in (0x80, 0x83)]
        with self.connect(isid=2) as stranger:
            assert stranger.run(cdb16(WRITE, 0, 8), bytes(BLOCK)).status == CONFLICT
        return identity


def read_misses(server):
    answer = server.run(BIN / "dssadm", "stats", "/run/disks/SSD", "--json").stdout
    return sum(each["read_misses"] for each in json.loads(answer)["classes"].values())


def make_devices(stack, folder, shared):
    """Each server reaches a shared file through a loop device of its own, as over SAS."""
    files = {"DISK": make_disk(folder / "disk", "64M"), "KEYS": make_disk(folder / "keys", "256K")}
    settings = dict(shared="on", verify="off") if shared else dict(mode="writethrough")
    ssds = [format_cache(folder / name, size="32M", **settings) for name in "ab"[:2 - shared]]
    return {name: {link: stack.enter_context(loop_on(file))
                   for link, file in (files | {"SSD": ssd}).items()}
            for name, ssd in zip("ab", itertools.cycle(ssds))}


@pytest.mark.parametrize("layout", ["shared SSD", "an SSD in each"])
def test_the_active_server_dies_under_writes_and_comes_back(tmp_path, layout):
    shared = layout == "shared SSD"
    with contextlib.ExitStack() as stack:
        devices = make_devices(stack, tmp_path, shared)
        cluster = stack.enter_context(Cluster())
        servers = cluster.a, cluster.b
        stack.push(lambda failure, *_: failure and print(*(each.log()[-5000:] for each in servers)))
        for server in servers:
            server.boot(devices[server.name])
        cluster.await_both()
        cluster.configure(EXAMPLE.read_text().replace("/dev/disk/by-id", "/run/disks").replace(
            "id=auto", "id=auto" if shared else "id=auto:reservations=/run/disks/KEYS"))
        first = wait_until(lambda: cluster.location("address", cluster.a), "the start", timeout=120)
        second = servers[first is cluster.a]

        host = Host(cluster)
        with host.connect() as session:
            register(session, 1)
            session.good(*reserve_out(RESERVE, 1, kind=REGISTRANTS_WRITE))
            for block in range(2 * BLOCKS):
                host.acknowledged[block] = noise(BLOCK, f"first {block}")
                session.write(block * 8, host.acknowledged[block], RANDOM1)
        identity = host.verify()

        def await_move(server):
            wait_until(lambda: cluster.location("address", second) is server, "the move",
                       timeout=150)

        def lose_first():
            first.power_off()
            await_move(second)

        def move_back():
            second.run("crm_resource", "--move", "--resource", "storage", "--node", first.name)
            await_move(first)

        failover = host.write_through(lose_first)
        assert cluster.fenced == [first.name] and host.verify() == identity
        assert not shared or read_misses(second) == 0

        first.boot(devices[first.name])
        cluster.await_both()
        failback = host.write_through(move_back)
        assert cluster.fenced == [first.name] and host.verify() == identity
        assert not shared or read_misses(first) == 0
        print(f"{layout}: writes paused for {failover:.1f} s, and {failback:.1f} s on the way back")
        assert max(failover, failback) < OPEN_ISCSI_SECONDS
