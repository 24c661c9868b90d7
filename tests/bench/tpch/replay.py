"""Sends a recording through a real tgtd to modelled disks, and reads their virtual clocks."""
import contextlib
import tempfile
from collections import namedtuple
from pathlib import Path

from support.dss_bench import command
from support.environment import run
from support.model import ModelDisk
from support.target import Target, format_cache, make_disk, stats

BLOCK = 4096

Contender = namedtuple("Contender", "disk policy hints settings", defaults=[{}])
CONTENDERS = {
    "HDD only": Contender("hdd", None, False),
    "lru": Contender("hdd", "lru", True),
    "paper": Contender("hdd", "paper", True),
    "adaptive": Contender("hdd", "adaptive", True),
    "adaptive, read_ahead=0": Contender("hdd", "adaptive", True, {"read_ahead": 0}),
    "adaptive, cache_scans=eager": Contender("hdd", "adaptive", True, {"cache_scans": "eager"}),
    "adaptive, hints off": Contender("hdd", "adaptive", False),
    "SSD only": Contender("ssd", None, False),
}


class Outcome(namedtuple("Outcome", "hdd ssd classes ssd_bytes", defaults=[0])):
    """Modelled busy seconds, the database LUN's counters, and what the SSD was written."""

    @property
    def seconds(self):
        return max(self.hdd, self.ssd)

    def _total(self, prefix, *counters):
        return sum(each[counter] for name, each in self.classes.items() for counter in counters
                   if name.startswith(prefix))

    def blocks_read(self, prefix=""):
        """In the classes whose names start so, or in all."""
        return self._total(prefix, "read_hits", "read_misses")

    def hit_percent(self, prefix=""):
        return 100 * self._total(prefix, "read_hits") / max(1, self.blocks_read(prefix))


def write_trace(path, requests, hints):
    path.write_text("".join(f"{operation} {offset} {length} {io_class if hints else 0}\n"
                            for operation, offset, length, io_class in requests))
    return path


def replay(recording, contender, scratch, beside=None):
    """`beside(target, cache, folder)` is a context manager for other work on the same cache."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=scratch)))
        disks = {contender.disk: stack.enter_context(ModelDisk(
            contender.disk, make_disk(folder / "disk", recording.disk_bytes),
            stroke=recording.platter_bytes))}
        cache = None
        if contender.policy:
            image = format_cache(folder / "cache", blocks=recording.cache_bytes // BLOCK,
                                 policy=contender.policy, ram=0, idle_clean="off",
                                 **contender.settings)
            disks["ssd"] = stack.enter_context(ModelDisk("ssd", image))
            cache = disks["ssd"].path
        target = stack.enter_context(Target())
        url = target.add_lun(disks[contender.disk].path, cache=cache)
        trace = write_trace(folder / "trace", recording.requests, contender.hints)
        with beside(target, cache, folder) if beside else contextlib.nullcontext():
            for disk in disks.values():
                disk.reset()
            run(*command(url, replay=trace, depth=1, timeout="5m"), timeout=1800)
            counts = {kind: disk.stats() for kind, disk in disks.items()}
        busy = {kind: each["busy_seconds"] for kind, each in counts.items()}
        classes = stats(cache)["luns"][0]["classes"] if cache else {}
        return Outcome(busy.get("hdd", 0.0), busy.get("ssd", 0.0), classes,
                       counts["ssd"]["write_bytes"] if "ssd" in counts else 0)
