"""A tgtd with its disks and its SSD, where every outcome is judged.

The judge is a record of what was written. It never asks the cache what it thinks.

1. A read gives the last acknowledged data, or the disk's own after a roll-back.
2. A command fails only while a fault is being injected, and the log then names the part.
3. A LUN is refused only if dirty data may be at stake. The log names it, and the documented remedy
   brings it back.
4. When `flush`, `detach` or `replace` returns 0, the disk alone has all its data.
"""
import collections
import contextlib
import itertools
import random

from support.environment import wait_until
from support.iscsi import READ, SYNCHRONIZE, WRITE, WRITE_SAME, cdb16
from support.model import ModelDisk
from support.operated_server import Server
from support.stamped_disk import SECTOR, SECTORS, SPOT_SECTORS, Medium, decode, encode, lba_of
from support.target import dssadm, format_cache, make_disk

NAMES, LUNS = 9, range(1, 9)
FUA, SEQUENTIAL, UPDATE = 8, 7, 9
CLASSES = [0, 0, SEQUENTIAL, UPDATE, UPDATE]

# A deleted disk for which the cache may still have dirty data.
Orphan = collections.namedtuple("Orphan", "known_as surely_dirty")


class Site:
    def __init__(self, folder, seed):
        self.folder, self.random = folder, random.Random(seed)
        self.serial = itertools.count(1)
        self.disks, self.orphans = [], []
        self.former_places = set()  # each (path, LUN) that was ever served
        self.history, self.tally = [], collections.Counter()
        self.failing = []  # the paths of devices with a fault injected
        self.ssd_models = {}
        self.ssd = self.new_ssd()
        self.server = Server()

    def close(self):
        with contextlib.ExitStack() as ending:
            for model in self.ssd_models.values():
                ending.callback(model.close)
            for disk in self.disks:
                ending.callback(disk.medium.destroy)
            self.server.close()

    def note(self, text):
        self.history.append(f"    {text}")

    def chance(self, probability):
        return self.random.random() < probability

    def admin(self, command, *arguments, must=True):
        result = dssadm(command, self.ssd, *arguments, status=None)
        self.note(f"dssadm {command} {self.ssd} {' '.join(map(str, arguments))}: "
                  f"{result.returncode} {result.stderr.strip()}")
        assert result.returncode in ((0,) if must else (0, 1)), self.history[-1]
        return result.returncode == 0

    # Choosing

    def any_disk(self):
        return self.random.choice(self.disks)

    def served_disk(self):
        disk = self.any_disk()
        self.serve(disk)
        return disk

    def idle_disk(self, disk=None):
        """One with no LUN, and with no earlier change pending under dirty data."""
        disk = disk or self.any_disk()
        if disk.change and disk.maybe_dirty:
            self.serve(disk)
        self.unserve(disk)
        return disk

    def claims(self):
        """The paths and LUNs for which the cache may hold dirty data."""
        owners = [disk for disk in self.disks if disk.maybe_dirty] + self.orphans
        return {part for owner in owners for part in (owner.known_as.path, owner.known_as.lun)}

    def free_place(self, unclaimed):
        """A path and a LUN that no disk has, though one may have had them."""
        taken = {part for disk in self.disks for part in (disk.path, disk.lun)}
        if unclaimed:
            taken |= self.claims()
        paths = [self.folder / f"disk-{number}.img" for number in range(NAMES)]
        paths, luns = ([part for part in parts if part not in taken] for parts in (paths, LUNS))
        if paths and luns:
            return self.random.choice(paths), self.random.choice(luns)
        self.settle()
        return self.free_place(unclaimed)

    def any_extent(self):
        """(first, count) within one spot, and mostly in whole blocks."""
        unit = self.random.choice([8, 8, 1])
        start, end = sorted(self.random.sample(range(0, SPOT_SECTORS + 1, unit), 2))
        return self.random.randrange(0, SECTORS, SPOT_SECTORS) + start, end - start

    def new_stamps(self, count):
        return list(itertools.islice(self.serial, count))

    def new_medium(self, kind, path, stamps):
        return Medium(kind, path, self.folder / f"image-{next(self.serial)}", stamps)

    def new_ssd(self, modelled=False):
        """It is smaller than the disks' spots together, so blocks get evicted and cleaned."""
        path = self.folder / f"ssd-{next(self.serial)}.img"
        if modelled:
            model = ModelDisk("ssd", make_disk(path, "16M"))
            path = model.path
            self.ssd_models[path] = model
        return format_cache(path, blocks=self.random.choice([128, 256, 1024]))

    def scrap_ssd(self, path):
        wait_until(lambda: not (self.server.running and self.server.holds(path)),
                   f"tgtd to close {path}")
        if model := self.ssd_models.pop(path, None):
            model.close()
        (model.image if model else path).unlink()

    # Judging

    def explained(self, *names):
        """Waits for a line in the log that has one of the names."""
        return wait_until(lambda: [line for line in self.server.messages()
                                   if any(str(name) in line for name in names)],
                          f"the log to explain an error, naming one of {names}", timeout=10)

    def command(self, disk, cdb, data=b"", read=0):
        """Returns the reply, or None for an error that an injected fault excuses."""
        reply = self.server.run(disk.lun, cdb, data, read)
        if reply.status == 0:
            return reply
        self.note(f"command {cdb[0]:02x} on {disk}: sense {reply.sense:06x}")
        assert {disk.path, self.ssd} & set(self.failing), f"without a fault:{self.history[-1]}"
        self.explained(*self.failing)
        self.tally["errors"] += 1
        return None

    def check_flushed(self, disk):
        wrong = disk.wrong(0, disk.medium.stamps())
        assert not wrong, f"{disk} should be whole without its cache, but {wrong[0]}"
        disk.maybe_dirty = False

    def try_serving(self, disk, cache):
        self.server.mark_log()
        created = self.server.create_lun(disk.lun, disk.path, cache)
        disk.served = created and not self.server.run(disk.lun, cdb16(READ, 0, 1),
                                                      read=SECTOR).status
        self.note(f"serve {disk} with {cache}: {'served' if disk.served else 'refused'}")
        if not disk.served:
            self.explained(disk.path, self.server.target.iqn + f"/{disk.lun}")
            self.tally["refusals"] += 1
            if created:
                self.server.delete_lun(disk.lun, disk.path)
        for line in self.server.messages():
            self.note(line)
        return disk.served

    def remedies(self, disk):
        """Takes each step that could end a rightful refusal, pausing after each."""
        for orphan in list(self.orphans):
            if disk.resembles(orphan.known_as):
                yield self.discard(orphan)
        usurps = disk.change == "renamed" and (disk.path, disk.lun) in self.former_places
        if disk.maybe_dirty and (disk.change == "moved" or usurps):
            yield self.adopt(disk)
        if disk.maybe_dirty and disk.change == "overwritten":
            disk.maybe_dirty = False
            yield self.admin("detach", disk.path, "--discard")
        for other in self.disks:
            if (other is not disk and other.maybe_dirty and not other.served and
                    disk.resembles(other.known_as)):
                self.serve(other)
                yield self.flush(other)

    def serve(self, disk):
        if disk.served:
            return
        attempts = itertools.chain([None], self.remedies(disk))
        assert any(self.try_serving(disk, self.ssd) for _ in attempts), (
            f"{disk} is refused with nothing at stake: {self.server.messages()}")
        self.orphans = [orphan for orphan in self.orphans if orphan.known_as.path != disk.path]
        changed, disk.change, disk.known_as = disk.change, None, disk.traits()
        self.former_places.add((disk.path, disk.lun))
        # Leaving some unread lets the next kill come while cached blocks are still unverified.
        if changed and self.chance(0.7):
            self.read_all(disk)

    def adopt(self, disk):
        """Says which disk it was only when asked to."""
        asked = any("--from" in line for line in self.server.messages())
        if asked or not self.admin("attach", disk.path, "--adopt", must=False):
            self.admin("attach", disk.path, "--adopt", "--from", disk.known_as.path)

    def discard(self, orphan):
        self.orphans.remove(orphan)
        self.admin("detach", orphan.known_as.path, "--discard", must=orphan.surely_dirty)

    def settle(self):
        """Leaves every disk served, and no dirty data without an owner."""
        while self.orphans:
            self.discard(self.orphans[0])
        for disk in self.disks:
            self.serve(disk)

    def visit(self, disk, cache, must_serve):
        """Serves a disk with the wrong cache or none. If that works, it has the right data."""
        if self.try_serving(disk, cache):
            self.read_all(disk)
        assert disk.served or not must_serve, f"{disk} is refused with nothing at stake"
        return disk.served

    # Everyday use

    def read(self, disk=None, extent=None):
        disk = disk or self.served_disk()
        first, count = extent or self.any_extent()
        cdb = cdb16(READ, lba_of(first), count, group=self.random.choice(CLASSES))
        if reply := self.command(disk, cdb, read=count * SECTOR):
            wrong = disk.wrong(first, decode(reply.data))
            assert len(reply.data) == count * SECTOR and not wrong, f"{disk}: {wrong[:1]}"
            self.tally["reads"] += 1

    def read_all(self, disk=None):
        disk = disk or self.served_disk()
        for first in range(0, SECTORS, SPOT_SECTORS):
            self.read(disk, (first, SPOT_SECTORS))

    def write(self, disk=None):
        disk = disk or self.served_disk()
        first, count = self.any_extent()
        group, way = self.random.choice(CLASSES), self.random.choice(["FUA", "sync"] * 4 + ["zero"])
        stamps = [0] * count if way == "zero" else self.new_stamps(count)
        self.note(f"{way} write to {disk}: {count} at {lba_of(first)}, stamp {stamps[0]}, "
                  f"class {group}")
        cdb = cdb16(WRITE_SAME if way == "zero" else WRITE, lba_of(first), count,
                    FUA * (way == "FUA"), group)
        done = (self.command(disk, cdb, encode(stamps[:1] if way == "zero" else stamps)) and
                (way == "FUA" or self.command(disk, cdb16(SYNCHRONIZE))))
        disk.note_write(first, stamps, certain=bool(done))

    def flush(self, disk=None):
        disk = disk or self.served_disk()
        self.admin("flush", disk.path)
        self.check_flushed(disk)

    def unserve(self, disk=None):
        disk = disk or self.any_disk()
        if disk.served:
            self.note(f"delete the LUN of {disk}")
            self.server.delete_lun(disk.lun, disk.path)
            disk.served, disk.closed_in_order = False, True
