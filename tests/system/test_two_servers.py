"""Two servers that reach the same devices, with nothing to keep them apart but the cache's claim.

Each has its own name, state folder and loop devices, so no lock of the kernel's is shared.
"""
import contextlib
import json
import os
import random
import signal

import pytest

from support.cached import BLOCK, contents, noise
from support.environment import BIN, require_root, run, wait_until
from support.iscsi import READ, WRITE, Session, cdb16
from support.loop import loop_on
from support.model import ModelDisk
from support.target import Target, dssadm, format_cache, make_disk

SEQUENTIAL, UPDATE = 7, 9
NEEDS_OPERATOR = 0x020403
LONG = pytest.mark.skipif(not os.environ.get("DSS_LONG"), reason="waits 4 s; set DSS_LONG=1")
AGENT = "/usr/lib/ocf/resource.d/heartbeat/iSCSILogicalUnit"
OLD, NEW = noise(BLOCK, 1), noise(BLOCK, 2)


class Server:
    def __init__(self, stack, folder, name):
        self.stack, self.devices = stack, {}
        self.state = folder / f"state-{name}"
        self.state.mkdir(mode=0o700)
        self.prefix = ["unshare", "--uts", "sh", "-c", f'hostname {name} && exec "$@"', "sh",
                       "env", f"DSS_STATE_DIR={self.state}", f"DSS_RUNTIME_DIR={self.state}"]
        self.loops = stack.enter_context(contextlib.ExitStack())
        self.target = stack.enter_context(Target(prefix=self.prefix))

    def path(self, file):
        if file not in self.devices:
            self.devices[file] = self.loops.enter_context(loop_on(file))
        return self.devices[file]

    def serve(self, disk, ssd, options=""):
        url = self.target.add_lun(self.path(disk), cache=ssd, options=options, lun=1)
        return self.stack.enter_context(Session(url))

    def refusal(self, disk, ssd, options=""):
        before = len(self.target.log())
        with pytest.raises(AssertionError):
            self.serve(disk, ssd, options)
        return self.target.log()[before:]

    def dssadm(self, *words, **options):
        return run(*self.prefix, BIN / "dssadm", *words, **options)


@pytest.fixture
def stack():
    require_root()
    with contextlib.ExitStack() as made:
        yield made


@pytest.fixture
def servers(stack, tmp_path):
    return [Server(stack, tmp_path, name) for name in ("alpha", "beta")]


@pytest.fixture
def disk(tmp_path):
    return make_disk(tmp_path / "disk", "32M")


def new_cache(path, **settings):
    return format_cache(path, size="16M", idle_clean="off", **settings)


def test_a_cache_in_use_is_refused_elsewhere_until_it_is_closed(servers, disk, tmp_path):
    a, b = servers
    ssd = new_cache(tmp_path / "ssd")
    session = a.serve(disk, a.path(ssd))
    session.write(0, OLD, UPDATE)
    assert "in use on the server alpha" in b.refusal(disk, b.path(ssd))
    assert "the server alpha" in b.dssadm("format", "--force", b.path(ssd), status=1).stderr
    assert "the server alpha" in b.dssadm("stats", b.path(ssd), status=1).stderr
    # Nor does a second path get past it on the same server.
    assert "in use" in a.dssadm("format", "--force", b.path(ssd), status=1).stderr
    session.write(8, NEW, UPDATE)

    a.target.restart()
    a.target.remove_lun(1)
    assert b.serve(disk, b.path(ssd)).read(0, 16) == OLD + NEW
    assert "took over" not in a.target.log() + b.target.log()


@pytest.mark.parametrize("mirrored", [pytest.param(False, marks=LONG), True])
def test_a_server_that_wakes_after_a_takeover_writes_nothing(servers, disk, tmp_path, mirrored):
    a, b = servers
    files = [tmp_path / "ssd", tmp_path / "twin"][:1 + mirrored]
    dssadm("format", files[0], "--size=16M", *(f"--mirror={file}" for file in files[1:]))

    def serve(server):
        return server.serve(disk, server.path(files[0]), f"mirror={server.path(files[-1])}")

    old = serve(a)
    old.write(0, OLD, UPDATE)
    a.target.process.send_signal(signal.SIGSTOP)
    late = [old.submit(cdb16(WRITE, lba, 8, group=group), OLD)
            for lba, group in [(0, UPDATE), (8, UPDATE), (8192, SEQUENTIAL)]]
    late.append(old.submit(cdb16(READ, 0, 8), read=BLOCK))
    new = serve(b)
    assert new.read(0, 8) == OLD and "took over" in b.target.log()
    new.write(0, NEW, UPDATE)
    b.target.remove_lun(1)
    before = [file.read_bytes() for file in (*files, disk)]

    a.target.process.send_signal(signal.SIGCONT)
    assert {old.wait(tag).sense for tag in late} == {old.run(bytes(6)).sense} == {NEEDS_OPERATOR}
    assert "the server beta has taken over" in a.target.log()
    assert json.loads(a.dssadm("stats", a.path(files[0]), "--json").stdout)["taken_over"]
    assert "taken over" in a.dssadm("flush", a.path(files[0]), status=1).stderr
    a.target.remove_lun(1)
    heartbeat = slice(260 * 1024, 264 * 1024)
    for file, was in zip((*files, disk), before):
        now = bytearray(file.read_bytes())
        if file != disk:
            now[heartbeat] = was[heartbeat]
        assert bool(now == was), file
    assert serve(a).read(0, 16) == NEW + bytes(BLOCK)


def test_a_shared_caches_disk_is_never_served_without_it(servers, disk, tmp_path):
    a, b = servers
    ssd, name = new_cache(tmp_path / "ssd", shared="on"), tmp_path / "name"
    name.symlink_to(b.path(ssd))
    b.serve(disk, name)
    b.target.remove_lun(1)
    a.serve(disk, a.path(ssd)).write(0, NEW, UPDATE)
    a.target.remove_lun(1)
    name.unlink()
    assert "may lack dirty data" in b.refusal(disk, name)


def start_by_agent(server, disk, ssd):
    """Pacemaker's own resource agent makes LUN 1. Returns whether it could."""
    options = dict(implementation="tgt", target_iqn=server.target.iqn, lun="1", tgt_bstype="dss",
                   path=server.path(disk), tgt_bsopts=f"cache={ssd}")
    environment = dict(server.target.environment, OCF_ROOT="/usr/lib/ocf",
                       OCF_RESOURCE_INSTANCE="lun1", HA_RSCTMP=str(server.state),
                       **{f"OCF_RESKEY_{key}": str(value) for key, value in options.items()})
    return not run(AGENT, "start", env=environment, status=None).returncode


@pytest.mark.parametrize("unfit, fit", [({}, "shared=on"),
                                        (dict(mode="writethrough", verify="off"), "verify=on")])
def test_pacemaker_is_refused_a_cache_that_cannot_fail_over(servers, disk, tmp_path, unfit, fit):
    a, ssd = servers[0], new_cache(tmp_path / "ssd", **unfit)
    assert not start_by_agent(a, disk, ssd)
    assert "not set up for Pacemaker" in a.target.log()
    a.dssadm("set", ssd, fit)
    assert start_by_agent(a, disk, ssd)
    assert "now has shared=on" not in a.target.log()


def test_a_cache_that_is_handed_to_pacemaker_becomes_shared(servers, disk, tmp_path):
    a, b = servers
    ssd, name = new_cache(tmp_path / "ssd"), tmp_path / "name"
    name.symlink_to(a.path(ssd))
    a.serve(disk, name)
    a.target.remove_lun(1)
    assert start_by_agent(a, disk, name) and "now has shared=on" in a.target.log()
    a.target.remove_lun(1)
    assert start_by_agent(b, disk, b.path(ssd)) and "now has shared=on" not in b.target.log()
    b.stack.enter_context(Session(b.target.url())).write(0, NEW, UPDATE)
    b.target.kill()
    name.unlink()
    assert not start_by_agent(a, disk, name) and "may lack dirty data" in a.target.log()


def test_the_standby_is_told_of_a_replaced_cache(servers, disk, tmp_path):
    a, b = servers
    ssd, new = new_cache(tmp_path / "ssd", shared="on"), new_cache(tmp_path / "new")
    b.serve(disk, b.path(ssd))
    b.target.remove_lun(1)
    a.serve(disk, a.path(ssd)).write(0, NEW, UPDATE)
    a.dssadm("replace", a.path(ssd), a.path(new))
    a.target.remove_lun(1)
    assert "may lack dirty data" in b.refusal(disk, b.path(new))
    for record in b.state.glob("*.disk"):
        record.unlink()
    assert b.serve(disk, b.path(new)).read(0, 8) == NEW


def test_a_lone_member_of_a_shared_mirror_is_refused_after_another_server(servers, disk, tmp_path):
    a, b = servers
    stale, current, hidden = (tmp_path / name for name in ("stale", "current", "hidden"))
    dssadm("format", stale, "--size=16M", "--mirror", current)
    dssadm("set", stale, "shared=on", "degraded=writeback")
    a.serve(disk, stale).write(0, OLD, UPDATE)
    a.target.remove_lun(1)
    stale.rename(hidden)
    a.serve(disk, current).write(0, NEW, UPDATE)
    a.target.remove_lun(1)
    hidden.rename(stale)
    current.rename(hidden)
    assert "may have missed writes that the server alpha made" in b.refusal(disk, stale)
    hidden.rename(current)
    assert b.serve(disk, stale).read(0, 8) == NEW


@pytest.mark.parametrize("outcome", [pytest.param("takeover", marks=LONG), "rescue"])
def test_a_shared_ssd_that_fails_stops_its_luns(servers, disk, tmp_path, outcome):
    a, b = servers
    with ModelDisk("ssd", new_cache(tmp_path / "ssd", shared="on")) as ssd:
        session = a.serve(disk, ssd.path)
        session.write(0, OLD, UPDATE)
        ssd.fail("write")
        assert session.run(cdb16(WRITE, 8, 8, group=UPDATE), NEW).sense == NEEDS_OPERATOR
        assert session.run(cdb16(WRITE, 8, 8, group=SEQUENTIAL), NEW).sense == NEEDS_OPERATOR
        assert "nothing is served" in a.dssadm("stats", ssd.path).stdout
        assert contents(disk, 0, 2 * BLOCK) == bytes(2 * BLOCK)
        if outcome == "rescue":
            a.dssadm("set", ssd.path, "shared=off", status=None)
            wait_until(lambda: contents(disk, 0, BLOCK) == OLD, "the rescue")
            assert session.read(0, 8) == OLD
        a.target.remove_lun(1)
    if outcome == "takeover":
        assert b.serve(disk, b.path(ssd.image)).read(0, 8) == OLD


def test_a_server_with_its_own_ssd_serves_what_the_other_wrote(servers, disk, tmp_path):
    a, b = servers
    own = {server: new_cache(tmp_path / f"ssd-{index}", mode="writethrough")
           for index, server in enumerate(servers)}
    blocks = random.Random(1).sample(range(100, 4100), 500)
    for server, written, data in (a, blocks, OLD), (b, blocks[:3], NEW):
        session = server.serve(disk, own[server])
        for block in written:
            session.write(block * 8, data, UPDATE)
        server.target.remove_lun(1)
    session = a.serve(disk, own[a])
    assert [session.read(block * 8, 8) for block in blocks[:4]] == [NEW, NEW, NEW, OLD]
