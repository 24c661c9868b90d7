"""A LUN as a local block device, at native speed, on a kernel that has no SCSI.

    with loop_device(url) as device, file_system(device) as folder:
        run(BIN / "dss-hint", "file", "--url", url, "--class", "temp", folder / "file")

qemu-storage-daemon shows the LUN as a FUSE file, and a loop device sits on that. Only range classes
travel this way. Both ends of a file system's I/O are processes here, so leave the `with` before
the target stops.
"""
import contextlib
import json
import subprocess
import tempfile
from pathlib import Path

from support.environment import require_root, run, wait_until

MKFS = {"ext4": ["mkfs.ext4", "-qF", "-b", "4096", "-E", "lazy_itable_init=0"],
        "xfs": ["mkfs.xfs", "-qf"]}


@contextlib.contextmanager
def lun_file(url):
    portal, target, lun = url.split("/")[-3:]
    source = dict(driver="iscsi", transport="tcp", portal=portal, target=target, lun=int(lun),
                  discard="unmap")
    with tempfile.NamedTemporaryFile(prefix="lun-") as file:
        daemon = subprocess.Popen([
            "setpriv", "--pdeathsig", "TERM", "qemu-storage-daemon",
            "--blockdev", json.dumps({"node-name": "lun", **source}), "--export",
            f"type=fuse,id=lun,node-name=lun,writable=on,allow-other=off,mountpoint={file.name}"])
        try:
            wait_until(lambda: daemon.poll() is not None or Path(file.name).stat().st_size,
                       "the export")
            assert daemon.poll() is None, f"qemu-storage-daemon could not export {url}"
            yield Path(file.name)
        finally:
            daemon.terminate()
            daemon.wait()


@contextlib.contextmanager
def loop_on(file, offset=0, sector_size=512):
    require_root()
    device = run("losetup", "--find", "--show", f"--offset={offset}",
                 f"--sector-size={sector_size}", file).stdout.strip()
    backing = Path("/sys/block") / Path(device).name / "loop/backing_file"

    def released():
        with contextlib.suppress(OSError):
            return backing.read_text().strip() != str(file)
        return True

    try:
        yield device
    finally:
        run("losetup", "--detach", device)
        wait_until(released, "the loop device to let go")


@contextlib.contextmanager
def loop_device(url, offset=0):
    """The loop device reads through the FUSE file's page cache: see drop_cached()."""
    require_root()
    with lun_file(url) as file, loop_on(file, offset) as device:
        yield device


def drop_cached(device, *files):
    """Makes the next reads of `files`, on a file system on `device`, go to the target."""
    backing = (Path("/sys/block") / Path(device).name / "loop/backing_file").read_text().strip()
    for path in (*files, device, backing):
        run("sync", path)
        run("dd", f"if={path}", "iflag=nocache", "count=0")


@contextlib.contextmanager
def file_system(device, kind="ext4", options="defaults"):
    """Makes and mounts one."""
    run(*MKFS[kind], device)
    folder = Path(tempfile.mkdtemp(prefix="mount-"))
    try:
        run("mount", "-o", options, device, folder)
        try:
            yield folder
        finally:
            run("umount", folder)
    finally:
        folder.rmdir()
