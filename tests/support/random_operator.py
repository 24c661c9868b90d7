"""An operator who does things to disks, SSDs and tgtd in a seeded order.

The operator keeps clear of what no cache could know: a disk with dirty data never changes its
identity, its path and its LUN at once, and never gives way to an equal disk if neither has an
identity.
"""
import os
import shutil
from pathlib import Path

from support.iscsi import SYNCHRONIZE, WRITE, cdb16
from support.operated_site import CLASSES, Orphan, Site
from support.stamped_disk import SECTORS, Disk, encode, lba_of

MOST_DISKS = 4
KINDS = ["file"] * 4 + ["loop"] * 3 + ["anonymous"] * 3 + ["modelled"]
SETTINGS = ["mode=writeback", "mode=writeback", "mode=writeback", "mode=writethrough", "ram=0",
            "ram=1M", "policy=paper", "policy=adaptive"]
# How often each step comes in one round.
STEPS = dict(write=48, read=32, read_all=6, flush=6, flush_all=1, detach=1, configure=1, create=4,
             delete=3, unserve=2, move=3, rename=3, replug=1, swap=1, copy=2, snapshot=4,
             roll_back=4, write_behind=2, kill=2, stop=1, restart=2, replace=1, forget_cache=1,
             lose_ssd=1, restore_ssd=1, format_ssd=1, fail_ssd=1, damage_ssd=1, fail_disk=1,
             wipe_state=1)


class Operator(Site):
    def play(self, steps):
        deck = []
        for number in range(steps):
            if not deck:
                deck = [name for name, count in STEPS.items() for _ in range(count)]
                self.random.shuffle(deck)
            name = deck.pop() if self.disks else "create"
            self.history.append(f"{number}: {name}")
            getattr(self, name)()
        for disk in self.disks:
            self.serve(disk)
            self.flush(disk)

    # dssadm

    def flush_all(self):
        """Also with tgtd down, and with other disks at the paths that the cache knows."""
        astray = self.orphans or any(disk.change and disk.maybe_dirty for disk in self.disks)
        if self.admin("flush", must=not astray):
            for disk in self.disks:
                self.check_flushed(disk)

    def detach(self):
        disk = self.served_disk()
        self.admin("detach", disk.path)
        self.check_flushed(disk)
        self.write(disk)
        self.check_flushed(disk)
        self.admin("attach", disk.path)

    def configure(self):
        self.admin("set", self.random.choice(SETTINGS))

    # disks

    def create(self, kind=None):
        if len(self.disks) == MOST_DISKS:
            self.delete()
        kind, (path, lun) = kind or self.random.choice(KINDS), self.free_place(unclaimed=False)
        blank = kind != "anonymous" and self.chance(0.5)
        self.add(kind, path, lun, [0] * SECTORS if blank else self.new_stamps(SECTORS),
                 family="blank" if blank else next(self.serial))

    def add(self, kind, path, lun, stamps, family):
        disk = Disk(self.new_medium(kind, path, stamps), lun, family)
        self.disks.append(disk)
        self.serve(disk)
        self.read_all(disk)

    def delete(self):
        disk = self.any_disk()
        if disk.served and self.chance(0.5):
            self.flush(disk)
        self.idle_disk(disk)
        self.note(f"delete {disk}")
        if disk.maybe_dirty:
            surely_dirty = bool(disk.wrong(0, disk.medium.stamps()))
            self.orphans.append(Orphan(disk.known_as, surely_dirty))
        self.disks.remove(disk)
        disk.medium.destroy()

    def move(self):
        """To another medium, as `mv` to another file system does. Its path or its LUN stays."""
        path, lun = self.free_place(unclaimed=True)
        disk = self.idle_disk()
        path, lun = self.random.choice([(path, disk.lun), (disk.path, lun), (disk.path, disk.lun)])
        kind, stamps = self.random.choice(KINDS), disk.medium.stamps()
        self.note(f"move {disk} to {path.name} ({kind}, LUN {lun})")
        disk.medium.destroy()
        disk.medium, disk.lun, disk.change = self.new_medium(kind, path, stamps), lun, "moved"

    def rename(self):
        path, lun = self.free_place(unclaimed=True)
        disk = self.idle_disk()
        anonymous = disk.medium.kind == "anonymous"
        if not anonymous and self.chance(0.5):
            disk.lun = lun
        self.note(f"rename {disk} to {path.name}")
        disk.medium.rename(path)
        disk.change = "moved" if anonymous else "renamed"

    def replug(self):
        """Loop devices get other numbers, as disks do at a boot."""
        disk = self.idle_disk()
        if disk.medium.loops:
            self.note(f"replug {disk}")
            disk.medium.unplug()
            disk.medium.plug()
            disk.change = "moved" if disk.medium.kind == "anonymous" else "renamed"

    def swap(self):
        """Two disks change names by mistake. Either may be refused, until the names are right."""
        if len(self.disks) < 2:
            self.create()
        pair = self.random.sample(self.disks, 2)
        if pair[0].family == pair[1].family:
            return
        for disk in pair:
            self.serve(disk)
            self.unserve(disk)
        self.swap_names(*pair)
        for disk in pair:
            self.visit(disk, self.ssd, must_serve=False)
            self.unserve(disk)
        self.swap_names(*pair)
        for disk in pair:
            self.serve(disk)

    def swap_names(self, one, other):
        self.note(f"swap {one} and {other}")
        paths = one.path, other.path
        one.medium.rename(self.folder / "aside")
        other.medium.rename(paths[0])
        one.medium.rename(paths[1])
        one.lun, other.lun = other.lun, one.lun

    def copy(self):
        """The copy is a disk of its own, even where it takes the original's path and LUN."""
        if len(self.disks) == MOST_DISKS:
            self.delete()
        path, lun = self.free_place(unclaimed=True)
        original = self.served_disk()
        self.unserve(original)
        self.note(f"copy {original}")
        if original.medium.kind != "anonymous" and self.chance(0.5):
            spare, path, original.lun, lun = path, original.path, lun, original.lun
            original.medium.rename(spare)
            original.change = "renamed"
            self.note(f"the original becomes {original}")
        elif self.chance(0.5):
            self.serve(original)
        self.add(self.random.choice(KINDS), path, lun, original.medium.stamps(), original.family)

    def snapshot(self):
        disk = self.served_disk()
        self.flush(disk)
        disk.snapshot = disk.medium.stamps()

    def roll_back(self):
        if candidates := [disk for disk in self.disks if disk.snapshot]:
            disk = self.random.choice(candidates)
            self.overwrite(disk, lambda _: disk.snapshot)

    def write_behind(self):
        """Anything from one sector to a new file system."""
        first, count = self.any_extent() if self.chance(0.7) else (0, SECTORS)
        stamps = self.new_stamps(count)
        self.overwrite(self.any_disk(), lambda old: old[:first] + stamps + old[first + count:])

    def overwrite(self, disk, edit):
        if disk.served and self.chance(0.6):
            self.flush(disk)
        if disk.served and self.chance(0.2):
            self.kill(writing=False)
        self.idle_disk(disk)
        old = disk.medium.stamps()
        new = edit(old)
        if disk.maybe_dirty and not self.is_noticeable(disk, old, new):
            self.serve(disk)
            self.flush(disk)
            self.unserve(disk)
        underneath = self.chance(0.5)
        changed = [lba_of(index) for index in range(SECTORS) if old[index] != new[index]]
        self.note(f"overwrite {disk}{' underneath' * underneath}: {len(changed)} sectors, "
                  f"from {changed[:1]}")
        disk.medium.overwrite(new, underneath)
        disk.expect(new)
        disk.change = "overwritten"

    @staticmethod
    def is_noticeable(disk, old, new):
        """Whether doc/cache.md promises that this change is caught under dirty data."""
        return old[:8] != new[:8] or (old != new and disk.closed_in_order and
                                      disk.medium.kind != "modelled")

    # tgtd

    def kill(self, writing=True):
        for disk in self.disks:
            for _ in range(self.random.randrange(3) * (disk.served and writing)):
                first, count = self.any_extent()
                stamps = self.new_stamps(count)
                self.note(f"start a write to {disk}: {count} at {lba_of(first)}, stamp {stamps[0]}")
                cdb = cdb16(WRITE, lba_of(first), count, group=self.random.choice(CLASSES))
                self.server.submit(disk.lun, cdb, encode(stamps))
                disk.note_write(first, stamps, certain=False)
        self.shut_down(in_order=False)

    def stop(self):
        self.shut_down(in_order=True)

    def shut_down(self, in_order):
        if self.server.running:
            self.note("stop tgtd" if in_order else "kill tgtd")
            (self.server.stop if in_order else self.server.kill)()
        for disk in self.disks:
            if disk.served:
                disk.served, disk.closed_in_order = False, in_order

    def restart(self):
        self.shut_down(in_order=self.chance(0.5))
        for disk in self.random.sample(self.disks, len(self.disks)):
            self.serve(disk)

    def forget_cache(self):
        """A LUN comes back without its back end and options, as from `tgt-admin --dump`."""
        disk = self.served_disk()
        if self.chance(0.5):
            self.flush(disk)
        if self.chance(0.5):
            self.shut_down(in_order=self.chance(0.5))
        self.unserve(disk)
        if self.visit(disk, None, must_serve=not disk.maybe_dirty and disk.closed_in_order):
            self.write(disk)
            self.unserve(disk)

    def wipe_state(self):
        """The server is installed afresh, and only the SSD knows the disks."""
        self.settle()
        self.shut_down(in_order=self.chance(0.5))
        shutil.rmtree(os.environ["DSS_STATE_DIR"], ignore_errors=True)
        Path(os.environ["DSS_STATE_DIR"]).mkdir()
        self.settle()

    # the SSD, and faults

    def replace(self, modelled=False):
        self.settle()
        if self.chance(0.3):
            self.unserve()
        new = self.new_ssd(modelled)
        self.admin("replace", new)
        self.change_over(new)

    def change_over(self, new):
        """Now and then tgtd restarts before its configuration names the new SSD."""
        old, self.ssd = self.ssd, new
        for disk in self.disks:
            self.check_flushed(disk)
        if self.chance(0.5):
            self.write()
            self.shut_down(in_order=self.chance(0.5))
            for disk in self.disks:
                self.visit(disk, old, must_serve=False)
                self.unserve(disk)
        self.scrap_ssd(old)

    def lose_ssd(self):
        """The SSD is missing at one start, and back at the next."""
        if self.ssd in self.ssd_models:
            self.replace()
        self.settle()
        self.flush()
        self.shut_down(in_order=self.chance(0.7))
        aside = self.ssd.rename(self.folder / "aside")
        for disk in self.disks:
            if self.visit(disk, self.ssd, must_serve=not disk.maybe_dirty and disk.closed_in_order):
                self.write(disk)
                self.check_flushed(disk)
        self.shut_down(in_order=self.chance(0.5))
        aside.rename(self.ssd)

    def restore_ssd(self):
        """An older image of the SSD is put back by mistake, and the mistake is then undone."""
        if self.ssd in self.ssd_models:
            self.replace()
        self.settle()
        self.stop()
        older = self.ssd.read_bytes()
        for _ in range(8):
            self.write()
        self.flush()
        self.stop()
        newer = self.ssd.read_bytes()
        self.ssd.write_bytes(older)
        for disk in self.disks:
            # Once a disk has gone on with the older image, it is the newer one that is in doubt.
            if self.visit(disk, self.ssd, must_serve=False):
                disk.change = "moved"
        self.stop()
        self.ssd.write_bytes(newer)

    def format_ssd(self):
        """Only with --force may formatting lose dirty data."""
        self.settle()
        self.flush()
        self.stop()
        if not self.admin("format", "--blocks=256", must=False):
            self.admin("format", "--blocks=256", "--force")
            self.give_up_dirty_data()
        for disk in self.disks:
            self.check_flushed(disk)

    def give_up_dirty_data(self):
        for disk in self.disks:
            if disk.maybe_dirty:
                disk.expect(disk.medium.stamps())

    def fail_ssd(self):
        """The SSD stops taking writes, or dies. It is replaced, and then comes back to life."""
        if self.ssd not in self.ssd_models:
            self.replace(modelled=True)
        self.settle()
        for _ in range(6):
            self.write()
        model, readable = self.ssd_models[self.ssd], self.chance(0.5)
        self.note(f"the SSD fails{', but can be read' * readable}")
        self.server.mark_log()
        self.failing = [self.ssd]
        model.fail("write flush trim" + " read" * (not readable))
        self.admin("set", f"read_ahead={self.random.choice(['1M', '3M'])}", must=False)
        for disk in self.disks:
            self.read_all(disk)
        new = self.new_ssd()
        dirty = any(disk.maybe_dirty for disk in self.disks)
        if not self.admin("replace", new, must=readable or not dirty):
            self.admin("replace", new, "--discard")
            self.give_up_dirty_data()
        self.failing = []
        model.heal()
        self.change_over(new)

    def damage_ssd(self):
        """Spoils the SSD's copies of a clean disk's blocks."""
        disk = self.served_disk()
        for relative in self.disks:
            if relative.family == disk.family:
                self.serve(relative)
                self.flush(relative)
        self.read_all(disk)
        stamps = disk.medium.stamps()
        blocks = {encode(stamps[first:first + 8]) for first in range(0, SECTORS, 8)
                  if any(stamps[first:first + 8])}
        model = self.ssd_models.get(self.ssd)
        with open(model.image if model else self.ssd, "r+b", buffering=0) as ssd:
            content = ssd.read()
            for offset in range(0, len(content), 4096):
                if content[offset:offset + 4096] in blocks and self.chance(0.3):
                    os.pwrite(ssd.fileno(), b"damage", offset + 1000)
            os.fsync(ssd.fileno())
        self.read_all(disk)

    def fail_disk(self):
        """A disk gives errors for a while. The other LUNs must not notice."""
        modelled = [disk for disk in self.disks if disk.medium.model]
        if not modelled:
            self.create("modelled")
        disk = modelled[0] if modelled else self.disks[-1]
        self.settle()
        kinds = self.random.choice(["read", "write", "read write", "flush"])
        self.note(f"{disk} fails to {kinds}")
        self.server.mark_log()
        self.failing = [disk.path]
        disk.medium.model.fail(kinds, times=self.random.choice([1, 3, 1000]))
        for _ in range(4):
            for user in (disk, self.any_disk()):
                self.write(user)
                self.read(user)
        if self.admin("flush", disk.path, must=False):
            self.check_flushed(disk)
        disk.medium.model.heal()
        # A failed flush goes on being reported until a host has heard of it, and the LUN is new.
        self.command(disk, cdb16(SYNCHRONIZE))
        self.failing = []
        self.unserve(disk)
        self.serve(disk)
        self.read_all(disk)
