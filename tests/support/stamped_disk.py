"""Disks that an operator can plug, rename and copy, each with a record of what it must read as.

Every sector that is written repeats a number, its stamp, that no other write uses; a blank sector
has the stamp 0. Only a few spots of a disk are used, so a whole disk is a short list of stamps.
"""
import collections
import errno
import fcntl
import mmap
import os
import random
import struct

from support.model import ModelDisk

SECTOR, SPOT_SECTORS, DISK_BYTES = 512, 32, 32 << 20
LAST_SPOT = DISK_BYTES // SECTOR - SPOT_SECTORS
# The first sector of each spot: both ends of the disk, where labels live, and some between.
SPOTS = [0, *sorted(random.Random(0).sample(range(4096, LAST_SPOT - 4096, 64), 18)), LAST_SPOT]
SECTORS = len(SPOTS) * SPOT_SECTORS
GARBAGE = -1

LOOP_CTL_GET_FREE, LOOP_CONFIGURE, LO_FLAGS_AUTOCLEAR = 0x4C82, 0x4C0A, 4

Traits = collections.namedtuple("Traits", "path lun family anonymous")


def lba_of(index):
    return SPOTS[index // SPOT_SECTORS] + index % SPOT_SECTORS


def encode(stamps):
    return b"".join(stamp.to_bytes(8, "big") * (SECTOR // 8) for stamp in stamps)


def decode(data):
    sectors = (data[start:start + SECTOR] for start in range(0, len(data), SECTOR))
    return [int.from_bytes(sector[:8], "big") if sector[8:] == sector[:-8] else GARBAGE
            for sector in sectors]


def store(path, stamps, old):
    """Writes the spots in which `stamps` differ from `old`."""
    with open(path, "r+b", buffering=0) as file:
        for first in range(0, SECTORS, SPOT_SECTORS):
            spot = slice(first, first + SPOT_SECTORS)
            if stamps[spot] != old[spot]:
                os.pwrite(file.fileno(), encode(stamps[spot]), lba_of(first) * SECTOR)
        os.fsync(file.fileno())


def open_loop(path):
    """A loop device on `path` that lasts until it is closed, so a killed test leaves none."""
    with open(path, "r+b") as backing, open("/dev/loop-control", "rb") as control:
        config = struct.pack("=I56xI240x", backing.fileno(), LO_FLAGS_AUTOCLEAR)
        while True:
            device = open(f"/dev/loop{fcntl.ioctl(control, LOOP_CTL_GET_FREE)}", "r+b")
            try:
                fcntl.ioctl(device, LOOP_CONFIGURE, config)
                return device
            except OSError as error:
                device.close()
                if error.errno != errno.EBUSY:  # somebody else took the number first
                    raise


class Medium:
    """Storage at `path`, of one of these kinds:

    file       an image file
    loop       a link to a loop device, which has its file's identity
    anonymous  a link to a loop device on a loop device, which has no identity
    modelled   a link to a modelled disk, which can fail
    """

    def __init__(self, kind, path, image, stamps):
        self.kind, self.path = kind, path
        self.image = path if kind == "file" else image
        self.loops, self.model = [], None
        # It is made before it gets its name, which another medium may only just have given up.
        with open(image, "xb") as file:
            file.truncate(DISK_BYTES)
        store(image, stamps, [0] * SECTORS)
        image.rename(self.image)
        self.plug()

    def plug(self):
        device = self.image
        for _ in range({"loop": 1, "anonymous": 2}.get(self.kind, 0)):
            self.loops.append(open_loop(device))
            device = self.loops[-1].name
        if self.kind == "modelled":
            self.model = ModelDisk("hdd", self.image)
            device = self.model.path
        if self.kind != "file":
            self.path.symlink_to(device)

    def unplug(self):
        if self.kind != "file":
            self.path.unlink(missing_ok=True)
        while self.loops:
            self.loops.pop().close()
        if self.model:
            self.model.close()
            self.model = None

    def destroy(self):
        self.unplug()
        self.image.unlink(missing_ok=True)

    def rename(self, path):
        self.path = self.path.rename(path)
        if self.kind == "file":
            self.image = path

    def stamps(self):
        """What the medium itself holds, whatever a cache may have for it."""
        path, flags = (self.path, os.O_DIRECT) if self.loops else (self.image, 0)
        descriptor = os.open(path, os.O_RDONLY | flags)
        found = []
        with mmap.mmap(-1, SPOT_SECTORS * SECTOR) as aligned:
            for lba in SPOTS:
                os.preadv(descriptor, [aligned], lba * SECTOR)
                found += decode(aligned[:])
        os.close(descriptor)
        return found

    def overwrite(self, stamps, underneath):
        """With `underneath`, a loop device's file is written, unseen by the device."""
        beneath = self.kind == "modelled" or self.kind == "loop" and underneath
        store(self.image if beneath else self.path, stamps, self.stamps())
        # tgt's own back end reads through the device's page cache, which knows nothing of that.
        for device in self.loops:
            os.posix_fadvise(device.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Disk:
    """A volume as its users think of it. It stays the same when it moves to another medium."""

    def __init__(self, medium, lun, family):
        self.medium, self.lun = medium, lun
        self.family = family  # shared with its copies
        self.snapshot = None
        self.served = False
        self.known_as = self.traits()  # when a cache last served it
        self.closed_in_order = False
        self.maybe_dirty = False  # written through a cache since it was last flushed
        self.change = None  # "renamed", "moved" or "overwritten" since it was last served
        self.expect(medium.stamps())

    def __str__(self):
        return (f"{self.path.name} ({self.medium.kind}, LUN {self.lun}"
                f"{', maybe dirty' * self.maybe_dirty}{f', {self.change}' * bool(self.change)})")

    @property
    def path(self):
        return self.medium.path

    def traits(self):
        return Traits(self.path, self.lun, self.family, self.medium.kind == "anonymous")

    def resembles(self, other):
        """Whether a cache has cause to suspect that this is the disk with those traits."""
        return any(mine and mine == theirs for mine, theirs in zip(self.traits(), other))

    def expect(self, stamps):
        self.allowed = [{stamp} for stamp in stamps]

    def note_write(self, first, stamps, certain):
        """A write that failed or was cut short leaves each sector old or new."""
        self.maybe_dirty = True
        for index, stamp in enumerate(stamps, first):
            self.allowed[index] = {stamp} if certain else {stamp} | self.allowed[index]

    def wrong(self, first, stamps):
        return [f"sector {lba_of(index)} has stamp {stamp}, not {self.allowed[index]}"
                for index, stamp in enumerate(stamps, first) if stamp not in self.allowed[index]]
