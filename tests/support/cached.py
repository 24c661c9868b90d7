"""A served LUN with a small cache, as the cache's system tests want it."""
import contextlib
import random

from support.iscsi import Session
from support.model import ModelDisk
from support.target import dssadm, format_cache, make_disk, stats

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
BLOCK = 4096


def noise(length, seed=1):
    return random.Random(seed).randbytes(length)


def contents(path, offset, length):
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(length)


class Rig:
    """One tgtd. After serve(), `ssd`, `disk`, `url` and `session` are those of its first LUN."""

    def __init__(self, folder, target):
        self.folder, self.target = folder, target
        self.sessions, self.models = [], []

    def serve(self, ssd=None, disk=None, disk_size="256M", options="", sector_size=512, **settings):
        """Dirty data stays in the cache until there is more than half a cache of it."""
        settings = dict(blocks=4096, policy="paper", idle_clean="off", write_buffer=50) | settings
        self.ssd = format_cache(ssd or self.folder / "ssd", **settings)
        self.disk = disk or make_disk(self.folder / "disk", disk_size)
        self.url = self.target.add_lun(self.disk, cache=self.ssd, options=options,
                                       sector_size=sector_size)
        self.session = self.connect()
        return self.session

    def add_disk(self, name, size="64M", **options):
        disk = make_disk(self.folder / name, size)
        url = self.target.add_lun(disk, cache=self.ssd, **options)
        for session in self.sessions:
            session.clear_attentions()
        return disk, url

    def model_disk(self, kind, size, **options):
        """A disk that can fail or stall."""
        image = make_disk(self.folder / f"{kind}{len(self.models)}.img", size)
        self.models.append(ModelDisk(kind, image, **options))
        return self.models[-1]

    def connect(self, url=None):
        self.sessions.append(Session(url or self.url))
        return self.sessions[-1]

    def admin(self, command, *arguments, **options):
        return dssadm(command, self.ssd, *arguments, **options)

    def stats(self):
        return stats(self.ssd)

    def lun_stats(self, index=0):
        return self.stats()["luns"][index]

    def refusal(self, disk, bsopts, *arguments, lun=9):
        """Asks for a LUN that must be refused, and returns what the plugin logged."""
        before = len(self.target.log())
        result = self.target.tgtadm("--op", "new", "--mode", "logicalunit", "--tid", 1, "--lun",
                                    lun, "--bstype", "dss", "--backing-store", disk,
                                    *(["--bsopts", bsopts] if bsopts else []), *arguments,
                                    status=None)
        assert result.returncode != 0, self.target.log()[before:]
        return "\n".join(line for line in self.target.log()[before:].splitlines()
                         if "tgtd: dss: " in line)

    def hang_up(self):
        while self.sessions:
            self.sessions.pop().close()

    def close(self):
        self.hang_up()
        with contextlib.ExitStack() as ending:
            for model in self.models:
                model.resume()
                ending.callback(model.close)
            print("tgtd's log ends with:", self.target.log()[-3000:], sep="\n")
            self.target.close()
