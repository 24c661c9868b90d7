"""A modelled disk or SSD, as a file. tests/model/timing.h has the model.

    with ModelDisk("hdd", make_disk(tmp_path / "image", "1G")) as hdd:
        url = target.add_lun(hdd.path)
        hdd.reset()
        ...
        hdd.stats()["busy_seconds"]
        hdd.fail("write", errno.ENOSPC)
"""
import errno
import json
import math
import os
import subprocess
import tempfile
from pathlib import Path

from support.environment import TOOLS, require, wait_until

KINDS = ["read", "write", "flush", "trim"]
EVERYTHING = 1 << 62
# Of reading a whole disk from edge to edge.
HDD_MEAN_BYTES_PER_SECOND = (204e6 - 122e6) / math.log(204 / 122)


class ModelDisk:
    def __init__(self, kind, image, scale=0, stroke=None, discards=True):
        """`kind` is "hdd" or "ssd", and `image` holds the data.

        Each request takes `scale` times its modelled time: with 0 nothing waits, requests are
        served in order of arrival, and only "busy_seconds" tells the cost. `stroke` is how many
        bytes the whole platter would hold; by default the image fills it. Without `discards` it
        is as most real hard disks are: every zero has to be written.
        """
        require(os.access("/dev/fuse", os.R_OK | os.W_OK), "needs /dev/fuse")
        self.image = Path(image)
        self.folder = Path(tempfile.mkdtemp(prefix=f"model-{kind}-"))
        self.path = self.folder / "disk"
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "TERM", TOOLS / "model-disk", kind, image,
             str(stroke or self.image.stat().st_size), self.folder])
        wait_until(lambda: self.process.poll() is not None or self.path.exists(), "the mount")
        assert self.process.poll() is None, "model-disk could not mount"
        self.set_scale(scale)
        if not discards:
            self._command("nodiscard")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.process.terminate()
        self.process.wait()
        self.folder.rmdir()

    def stats(self):
        """{read,write,flush,trim}_{requests,bytes}, seeks, failed, waiting and busy_seconds."""
        return json.loads((self.folder / "control").read_text())

    def reset(self):
        """Zeroes the counters."""
        self._command("reset")

    def set_scale(self, scale):
        self._command(f"scale {scale}")

    def fail(self, kinds="read write flush trim", code=errno.EIO, offset=0, length=EVERYTHING,
             skip=0, times=EVERYTHING):
        """Requests of those kinds that touch the range fail, after `skip` have passed."""
        mask = sum(1 << KINDS.index(kind) for kind in kinds.split())
        self._command(f"fail {mask} {code} {offset} {length} {skip} {times}")

    def heal(self):
        self._command("heal")

    def stall(self, skip=0):
        """Holds every request, after `skip` have passed.

        A process that waits for one cannot die until resume().
        """
        self._command(f"stall {skip}" if skip else "stall")

    def resume(self):
        self._command("resume")

    def _command(self, text):
        (self.folder / "control").write_text(text)
