"""Other people's initiators: libiscsi's test suite beside stock tgt, and qemu-img."""
import json
import re
from concurrent.futures import ThreadPoolExecutor

from support.cached import MIB, contents, noise
from support.environment import DEBIAN_12, run
from support.target import Target, format_cache, make_disk

# libiscsi knows no INQUIRY version after SPC-4's. Linux wants SPC-5's for duration limits.
VERSION_TEST = "SCSI.Inquiry.Standard"
# It sends a block of FFh with the UNMAP bit and wants zeros back, where SBC wants the pattern.
PATTERN_TEST = "SCSI.WriteSame10.UnmapUntilEnd"
# In libiscsi 1.20 it fails to spoil the command's length, and gets the miscompare of a valid one.
SIZE_TEST = "SCSI.CompareAndWrite.InvalidDataOutSize"


def suites():
    listed = run("iscsi-test-cu", "--list").stdout.split()
    return [name for name in listed if re.fullmatch(r"(SCSI|iSCSI)\.\w+", name)]


def run_suite(url, suite):
    """Gives each test's output, under its name, and the names of those that failed."""
    output = run("iscsi-test-cu", "--dataloss", "--test", suite, url, status=None).stdout
    found = re.findall(r"^  Test: (\S+) \.\.\.(.*?)(passed|FAILED\n)", output, re.M | re.S)
    prefix = ".".join(suite.split(".")[:2])
    assert len(found) == int(re.search(r"tests +\d+ +(\d+)", output)[1]), output
    return ({f"{prefix}.{name}": text for name, text, _ in found},
            {f"{prefix}.{name}" for name, _, verdict in found if verdict != "passed"})


def run_suites(folder, names, cached, options=""):
    """Each suite gets a process and a LUN of its own, since some leave reservations behind."""
    folder.mkdir()
    outputs, failed = {}, set()
    with Target(plugin=cached) as target, ThreadPoolExecutor(4) as pool:
        ssd = format_cache(folder / "ssd", size="32M") if cached else None
        urls = [target.add_lun(make_disk(folder / name, "40M"), cache=ssd, options=options)
                for name in names]
        for texts, failures in pool.map(run_suite, urls, names):
            outputs |= texts
            failed |= failures
    return outputs, failed


def test_iscsi_test_cu_fails_only_known_tests_that_stock_tgt_passes(tmp_path):
    outputs, failed = run_suites(tmp_path / "dss", suites(), cached=True)
    assert len(outputs) >= 230
    failing_suites = sorted({name.rsplit(".", 1)[0] for name in failed})
    _, failed_on_stock = run_suites(tmp_path / "stock", failing_suites, cached=False)
    print(f"{len(failed)} of {len(outputs)} fail:", *sorted(failed), sep="\n")
    assert not [name for name in failed if re.match(r"SCSI\.(Prin|Prout|Reserve)", name)]
    ours_alone = {name: outputs[name] for name in failed - failed_on_stock}
    if not DEBIAN_12 and SIZE_TEST in ours_alone:
        assert set(re.findall(r"failed with Sense: .*/(.*)", ours_alone.pop(SIZE_TEST))) == {
            "(0x1d00)"}
    assert ours_alone.keys() == {VERSION_TEST, PATTERN_TEST}, ours_alone
    assert set(re.findall(r"\[FAILED\] (.*)", ours_alone[PATTERN_TEST])) == {
        "Blocks did not read back as zero"}
    [complaint] = re.findall(r"\[FAILED\].*", ours_alone[VERSION_TEST])
    assert "Version 7 found" in complaint
    assert not run_suites(tmp_path / "plain", ["SCSI.Inquiry"], True, "duration_limits=off")[1]


def test_qemu_img_round_trips_an_image_that_is_dirty_in_the_cache(rig, tmp_path):
    rig.serve(disk_size="64M", blocks=16384, options="class=temp")
    image, copy = make_disk(tmp_path / "image", "64M"), tmp_path / "copy"
    with open(image, "r+b") as file:
        for offset, length in [(0, 512), (MIB + 1536, 5 * MIB), (40 * MIB, 70_000),
                               (63 * MIB, MIB)]:
            file.seek(offset)
            file.write(noise(length, offset))
    run("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, rig.url)
    assert rig.stats()["dirty_blocks"] > 1500 and contents(rig.disk, 2 * MIB, MIB) == bytes(MIB)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, rig.url)
    run("qemu-img", "convert", "-f", "raw", "-O", "raw", rig.url, copy)
    assert copy.read_bytes() == image.read_bytes()
    extents = json.loads(run("qemu-img", "map", "--output=json", "-f", "raw", rig.url).stdout)
    assert sum(extent["length"] for extent in extents if extent["zero"]) > 50 * MIB
