"""Images of a real Ceph as disks. DSS_LONG=1 runs the tests that wait for Ceph's timeouts too."""
import json
import os
import struct

import pytest

from support.cached import BLOCK, MIB, Rig, noise
from support.ceph import POOL, Ceph
from support.environment import run, wait_until
from support.hyperion import Volume, make_traffic
from support.iscsi import READ, SYNCHRONIZE, WRITE, WRITE_SAME, cdb16
from support.libdss import SEQUENTIAL, UPDATE, Lun
from support.target import PLUGIN, Target, dssadm, format_cache, make_disk

long = pytest.mark.skipif(not os.environ.get("DSS_LONG"), reason="needs DSS_LONG=1")
BECOMING_READY, NEEDS_OPERATOR = 0x020401, 0x020403
NEW = noise(BLOCK)


@pytest.fixture(scope="module")
def ceph():
    with Ceph(watch_seconds=10) as cluster:
        yield cluster


@pytest.fixture
def gateway(ceph, tmp_path):
    """A rig in Ceph's namespace."""
    rig = Rig(tmp_path, Target())
    yield rig
    rig.close()


@pytest.fixture
def image(ceph, tmp_path):
    return ceph.create_image(tmp_path.name, "32M")


def spec(image):
    return image.split(":")[1]


def await_served(rig, index=0):
    wait_until(lambda: len(luns := rig.stats()["luns"]) > index
               and luns[index]["state"] == "cached", "the LUN")


def serve(rig, image):
    rig.serve(disk=image)
    await_served(rig)
    rig.session.clear_attentions()
    return rig.session


def extent(session, offset):
    """Its length, and whether it is mapped."""
    reply = session.good(struct.pack(">BBQIxx", 0x9E, 0x12, offset // 512, 24), read=24)
    _, sectors, state = struct.unpack(">QIB", reply[8:21])
    return sectors * 512, state == 0


def lock_holder(image):
    locks = json.loads(run("rbd", "lock", "ls", "--format=json", spec(image)).stdout)
    return locks[0]["address"] if locks else None


def test_dirty_data_outlives_tgtd_and_reaches_the_image(ceph, gateway, image):
    # This client gives up on a lock before Ceph would, so each restart has to break it itself.
    impatient = gateway.folder / "ceph.conf"
    impatient.write_text(ceph.configuration.read_text() + "osd_client_watch_timeout = 0\n")
    image += f":id=gateway:conf={impatient}"
    serve(gateway, image)
    expected = bytearray(32 * MIB)
    with Lun(gateway.url) as lun:
        for seed, (offset, length, io_class) in enumerate([
                (0, MIB, UPDATE), (4 * MIB - 512, 5120, UPDATE), (7 * MIB, 6 * MIB, SEQUENTIAL),
                (8 * MIB + 512, 512, UPDATE), (32 * MIB - BLOCK, BLOCK, UPDATE)]):
            expected[offset:offset + length] = data = noise(length, seed)
            lun.write(data, offset, io_class)
    assert gateway.stats()["dirty_blocks"] > 256
    gateway.target.kill()
    assert ceph.export(image) != expected

    gateway.target.start()
    await_served(gateway)
    with Lun(gateway.url) as lun:
        assert lun.read(32 * MIB, 0, SEQUENTIAL) == expected
        expected[:BLOCK] = NEW
        lun.write(NEW, 0, UPDATE)
    gateway.target.kill()
    gateway.admin("flush")
    assert gateway.stats()["dirty_blocks"] == 0
    assert ceph.export(image) == expected
    assert not lock_holder(image)


def leave_dirty(gateway, image):
    """Returns a function that attaches an image to the cache of another gateway."""
    serve(gateway, image).write(1234 * 8, NEW, UPDATE)
    gateway.hang_up()
    gateway.target.remove_lun(1)
    ssd = format_cache(gateway.folder / "other", size="32M")
    host = dict(os.environ, DSS_STATE_DIR=str(gateway.folder / "other-state"))
    return lambda name, status=0: dssadm("attach", ssd, name, env=host, status=status).stderr


def test_another_gateway_is_refused_an_image_until_it_is_flushed(gateway, image):
    attach_elsewhere = leave_dirty(gateway, image)
    assert f"may lack dirty data that is in the cache {gateway.ssd}" in attach_elsewhere(image, 1)
    gateway.admin("flush")
    attach_elsewhere(image)


@long
def test_dirty_data_that_was_given_up_is_not_laid_over_the_image(gateway, image):
    attach_elsewhere = leave_dirty(gateway, image)
    run("rbd", "image-meta", "remove", spec(image), "tgt-dss.cache")
    attach_elsewhere(image)
    assert "has gone on without its cache" in gateway.admin("attach", image, status=1).stderr
    assert "has gone on without its cache" in gateway.admin("flush", status=1).stderr
    gateway.admin("attach", image, "--adopt")
    gateway.admin("flush")
    attach_elsewhere(image)


@long
def test_a_copy_does_not_inherit_the_tag(gateway, image):
    attach_elsewhere = leave_dirty(gateway, image)
    run("rbd", "copy", "--no-progress", spec(image), f"{POOL}/copy")
    run("rbd", "image-meta", "get", f"{POOL}/copy", "tgt-dss.cache")
    attach_elsewhere(f"rbd:{POOL}/copy")


@long
def test_the_tag_follows_the_mode(gateway, image):
    def is_tagged():
        return "tgt-dss.cache" in run("rbd", "image-meta", "list", spec(image)).stdout

    gateway.serve(disk=image, mode="writethrough")
    await_served(gateway)
    session = gateway.connect()
    session.write(0, NEW, UPDATE)
    assert not is_tagged()
    gateway.admin("set", "mode=writeback")
    session.write(8, NEW, UPDATE)
    assert is_tagged()
    gateway.admin("detach", image)
    wait_until(lambda: not is_tagged(), "the tag to go")


def test_only_images_need_librbd(tmp_path):
    assert "librbd" not in run("ldd", PLUGIN).stdout
    (tmp_path / "librbd.so.1").touch()
    broken = dict(os.environ, LD_LIBRARY_PATH=str(tmp_path))
    ssd = format_cache(tmp_path / "ssd", size="32M")
    dssadm("attach", ssd, make_disk(tmp_path / "disk", "8M"), env=broken)
    assert "install librbd1" in dssadm("attach", ssd, "rbd:pool/image", status=1, env=broken).stderr


@pytest.mark.parametrize("name, cause", [
    ("rbd:image", "does not name a Ceph image"), ("rbd:a/b/c/d", "does not name a Ceph image"),
    ("rbd:pool/image:key=1", "does not name a Ceph image"), ("rbd:pool/image@old", "snapshot"),
    ("rbd:pool/image:conf=/nonexistent", "cannot read /nonexistent")])
def test_a_bad_name_is_explained(tmp_path, name, cause):
    ssd = format_cache(tmp_path / "ssd", size="32M")
    assert cause in dssadm("attach", ssd, name, status=1).stderr


def test_an_image_cannot_be_the_cache():
    assert "not a cache" in dssadm("format", "rbd:pool/image", status=1).stderr


@long
def test_unfit_images_are_refused(ceph, tmp_path, image):
    ssd = format_cache(tmp_path / "ssd", size="32M")
    run("rbd", "config", "image", "set", spec(image), "rbd_cache", "true")
    for name, cause in [
            (image, "sets rbd_cache"), (f"rbd:{POOL}/missing", "No such file"),
            ("rbd:missing/image", "cannot open the pool"), (image + ":id=nobody", "keyring"),
            (ceph.create_image("unlocked", "8M", "--image-feature=layering"), "exclusive-lock")]:
        assert cause in dssadm("attach", ssd, name, status=1).stderr


@long
def test_discard_frees_objects_and_zeroes_their_edges(ceph, gateway):
    image = ceph.create_image("thin", "3G")
    session = serve(gateway, image)
    expected = bytearray(noise(16 * MIB))

    def objects():
        return json.loads(run("rbd", "du", "--format=json", spec(image)).stdout)[
            "images"][0]["used_size"] // (4 * MIB)

    with Lun(gateway.url) as lun:
        assert lun.get("unmap_zeroes")
        lun.write(bytes(expected), 0, SEQUENTIAL)
        lun.write(NEW, 2560 * MIB, SEQUENTIAL)
        assert objects() == 5
        lun.unmap(8 * MIB + 1024, 4 * MIB - 512)
        expected[4 * MIB - 512:12 * MIB + 512] = bytes(8 * MIB + 1024)
        session.good(cdb16(WRITE_SAME, 1, 3), bytes(512))
        expected[512:2048] = bytes(1536)
        assert lun.read(16 * MIB, 0, SEQUENTIAL) == expected
        assert objects() == 3
        assert extent(session, BLOCK)[1] and extent(session, 13 * MIB)[1]
        assert extent(session, 4 * MIB) == (8 * MIB, False)
        session.good(cdb16(WRITE_SAME, 0, 3072 * MIB // 512, flags=0x08), bytes(512))
        assert objects() == 0 and lun.read(BLOCK, 2560 * MIB, SEQUENTIAL) == bytes(BLOCK)


@long
def test_an_image_grows_while_it_is_served(ceph, gateway, image):
    session = serve(gateway, image)
    run("rbd", "resize", "--no-progress", spec(image), "--size", "48M")
    gateway.admin("grow", image)
    assert 0x062A09 in session.clear_attentions()
    session.write(48 * MIB // 512 - 8, NEW, UPDATE)
    run("rbd", "snap", "create", f"{spec(image)}@served")
    gateway.admin("detach", image)
    assert ceph.export(image)[-BLOCK:] == NEW


@long
def test_an_image_is_known_by_its_id_and_not_its_name(ceph, gateway, image):
    serve(gateway, image).write(0, NEW, UPDATE)
    gateway.hang_up()
    gateway.target.remove_lun(1)
    wait_until(lambda: not lock_holder(image), "the lock to be let go")
    run("rbd", "rename", spec(image), f"{POOL}/renamed")
    ceph.create_image(spec(image).split("/")[1], "32M")
    assert "dirty" in gateway.admin("attach", image, status=1).stderr
    gateway.target.add_lun(f"rbd:{POOL}/renamed", cache=gateway.ssd, lun=1)
    await_served(gateway)
    assert gateway.connect().read(0, 8) == NEW


@long
def test_clean_blocks_are_not_trusted_after_a_rollback(ceph, gateway, image):
    run("rbd", "snap", "create", f"{spec(image)}@blank")
    serve(gateway, image).write(5000 * 8, NEW, UPDATE)
    gateway.admin("flush")
    gateway.hang_up()
    gateway.target.stop()
    run("rbd", "snap", "rollback", "--no-progress", f"{spec(image)}@blank")
    gateway.target.start()
    await_served(gateway)
    assert gateway.connect().read(5000 * 8, 8) == bytes(BLOCK)


@long
def test_a_clone_shows_its_parents_data_as_mapped(ceph, gateway, image):
    run("rbd", "bench", "--io-type=write", "--io-total=4K", spec(image))
    run("rbd", "snap", "create", f"{spec(image)}@base")
    run("rbd", "snap", "protect", f"{spec(image)}@base")
    run("rbd", "clone", f"{spec(image)}@base", f"{POOL}/clone")
    session = serve(gateway, f"rbd:{POOL}/clone")
    assert session.read(0, 8) == ceph.export(image)[:BLOCK] != bytes(BLOCK)
    assert extent(session, 0)[1] and not extent(session, 8 * MIB)[1]


@long
def test_the_lock_keeps_others_out_until_its_holder_is_dead(ceph, gateway, image, tmp_path):
    session = serve(gateway, image)
    holder = lock_holder(image)
    other_ssd = format_cache(tmp_path / "other", size="32M")
    other_host = dict(os.environ, DSS_STATE_DIR=str(tmp_path / "other-state"))
    assert holder in dssadm("attach", other_ssd, image, status=1, env=other_host).stderr
    run("rbd", "bench", "--io-type=write", "--io-total=4K", spec(image), status=None)
    assert not any(ceph.export(image))
    session.write(0, NEW, SEQUENTIAL)
    gateway.target.kill()
    assert "may lack dirty" in dssadm("attach", other_ssd, image, status=1, env=other_host).stderr
    assert holder in run("ceph", "osd", "blocklist", "ls").stdout
    assert ceph.export(image)[:BLOCK] == NEW


@long
def test_a_server_on_the_blocklist_serves_not_even_hits(ceph, gateway, image):
    session = serve(gateway, image)
    session.write(0, NEW, UPDATE)
    run("ceph", "osd", "blocklist", "add", lock_holder(image))
    wait_until(lambda: session.run(cdb16(READ, 0, 8), read=BLOCK).sense == NEEDS_OPERATOR,
               "hits to be refused")
    assert session.run(cdb16(WRITE, 0, 8, group=UPDATE), NEW).sense == NEEDS_OPERATOR
    gateway.hang_up()
    gateway.target.remove_lun(1)
    gateway.target.add_lun(image, cache=gateway.ssd, lun=1)
    await_served(gateway)
    assert gateway.connect().read(0, 8) == NEW


@long
def test_a_stall_holds_up_only_what_needs_ceph(ceph, gateway, image):
    session, late = serve(gateway, image), ceph.create_image("late", "8M")
    session.write(0, NEW, UPDATE)
    session.write(8000, NEW, SEQUENTIAL)
    session.good(cdb16(SYNCHRONIZE))
    local = gateway.connect(gateway.add_disk("local")[1])
    waiter = gateway.connect()
    with ceph.stalled():
        miss = waiter.submit(cdb16(READ, 8000, 8), read=BLOCK)
        starting = gateway.connect(gateway.target.add_lun(late, cache=gateway.ssd))
        assert starting.run(cdb16(READ, 0, 8), read=BLOCK).sense == BECOMING_READY
        for each in session, local:
            each.clear_attentions()
            each.write(8, NEW, UPDATE)
            each.good(cdb16(SYNCHRONIZE))
        local.write(8000, NEW, SEQUENTIAL)
        assert session.read(0, 16) == NEW * 2 and local.read(8000, 8) == NEW
        wait_until(lambda: gateway.lun_stats()["disk"]["hung"], "the stall to be reported")
    assert waiter.wait(miss).data == NEW
    await_served(gateway, 2)
    assert 0x062A09 in starting.clear_attentions()
    assert starting.read(0, 8) == bytes(BLOCK)


@long
def test_a_lun_can_be_deleted_while_ceph_stalls_its_start(ceph, gateway, image):
    gateway.serve()
    with ceph.stalled():
        gateway.target.add_lun(image, cache=gateway.ssd)
        gateway.target.remove_lun(2)
    gateway.admin("attach", image)
    wait_until(lambda: not lock_holder(image), "the lock to be let go")


@long
def test_an_image_is_served_while_its_write_through_cache_is_missing(ceph, gateway, image):
    gateway.serve(disk=image, mode="writethrough")
    await_served(gateway)
    gateway.connect().write(0, NEW, UPDATE)
    gateway.hang_up()
    gateway.target.stop()
    gateway.ssd.unlink()
    gateway.target.start()
    wait_until(lambda: gateway.connect().run(cdb16(READ, 0, 8), read=BLOCK).data == NEW, "the LUN")


@long
def test_an_image_is_not_served_without_its_cache_while_another_has_dirty_data(gateway, image):
    serve(gateway, image)
    gateway.hang_up()
    gateway.target.remove_lun(1)
    gateway.ssd.unlink()
    with Target(prefix=("env", f"DSS_STATE_DIR={gateway.folder}/other-state")) as other:
        ssd = format_cache(gateway.folder / "other", size="32M")
        with Lun(other.add_lun(image, cache=ssd)) as lun:
            lun.write(NEW, 0, UPDATE)
        other.stop()
    with pytest.raises(AssertionError):
        gateway.target.add_lun(image, cache=gateway.ssd, lun=1)
    assert f"dirty data that is in the cache {ssd}" in gateway.target.log()


def test_targets_conf_can_name_an_image(ceph, gateway, tmp_path):
    run("rbd", "namespace", "create", f"{POOL}/space")
    image = ceph.create_image("space/image", "8M") + f":id=gateway:conf={ceph.configuration}"
    gateway.ssd = format_cache(tmp_path / "ssd", size="32M")
    (tmp_path / "targets.conf").write_text(f"""
        <target {gateway.target.iqn}.ceph>
            bs-type dss-rbd
            bsopts cache={gateway.ssd}
            <backing-store {image}>
                lun 1
            </backing-store>
            <backing-store {make_disk(tmp_path / "local", "8M")}>
                lun 2
            </backing-store>
        </target>""")
    run("tgt-admin", "-e", "-c", tmp_path / "targets.conf", env=gateway.target.environment)
    await_served(gateway, 1)
    await_served(gateway, 0)
    url = f"iscsi://{gateway.target.portal}/{gateway.target.iqn}.ceph/1"
    gateway.connect(url).write(0, NEW, SEQUENTIAL)
    assert ceph.export(image)[:BLOCK] == NEW


@long
def test_an_archive_is_whole_in_a_flushed_image(ceph, gateway, tmp_path):
    image = ceph.create_image("archive", "256M")
    serve(gateway, image)
    volume = Volume(gateway.url).format()
    volume.run("import", make_traffic(tmp_path / "traffic.pcap", 20000))
    packets = volume.packets()
    assert len(packets) == 20000
    gateway.target.kill()
    gateway.admin("flush")
    (tmp_path / "export").write_bytes(ceph.export(image))
    exported = Volume(tmp_path / "export")
    exported.run("check")
    assert exported.packets() == packets
