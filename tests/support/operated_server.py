"""A tgtd whose LUNs come and go, and may be refused, with one initiator that uses them all."""
import contextlib
import os
import struct
from pathlib import Path

from support.environment import wait_until
from support.iscsi import Session
from support.target import Target

UNIT_ATTENTION = 6


class Server:
    def __init__(self):
        self.target = Target()
        self.session = None
        self.log_start = 0

    @property
    def running(self):
        return self.target.process.returncode is None

    def create_lun(self, lun, path, cache):
        """Returns whether tgtadm agreed. With no cache, it asks for tgt's default back end."""
        if not self.running:
            self.target.start()
        options = ["--bstype", "dss", "--bsopts", f"cache={cache}"] if cache else []
        return not self.target.tgtadm("--op", "new", "--mode", "logicalunit", "--tid", 1, "--lun",
                                      lun, "--backing-store", path, *options,
                                      status=None).returncode

    def delete_lun(self, lun, path):
        self.target.remove_lun(lun)
        wait_until(lambda: not self.holds(path), f"tgtd to close {path}")

    def holds(self, path):
        for descriptor in Path(f"/proc/{self.target.process.pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                if os.readlink(descriptor) == os.path.realpath(path):
                    return True
        return False

    def submit(self, lun, cdb, data=b"", read=0):
        self.session = self.session or Session(self.target.url(0))
        self.session.lun = struct.pack(">H6x", lun)
        return self.session.submit(cdb, data, read)

    def run(self, lun, cdb, data=b"", read=0):
        while True:
            tag = self.submit(lun, cdb, data, read)
            reply = self.session.wait(tag)
            if reply.sense >> 16 != UNIT_ATTENTION:
                return reply

    def hang_up(self):
        if self.session:
            self.session.close()
        self.session = None

    def kill(self):
        self.target.kill()
        self.hang_up()

    def stop(self):
        self.hang_up()
        self.target.stop()

    def close(self):
        self.hang_up()
        self.target.close()

    def mark_log(self):
        self.log_start = (self.target.folder / "log").stat().st_size

    def messages(self):
        """What the plugin has logged since mark_log()."""
        with open(self.target.folder / "log", errors="replace") as log:
            log.seek(self.log_start)
            return [line.rstrip() for line in log if "dss: " in line]
