"""A guest as most database hosts are set up: udev, multipathd and LVM, with two paths to each LUN.
"""
import fcntl
import hashlib
import json
import re
import shutil
import tempfile
from collections import Counter
from pathlib import Path

from support.environment import run
from support.postgres import Cluster
from support.target import format_cache, make_disk, stats
from vm import images, link
from vm.database import HELPERS, SETTINGS, Database

PACKAGES = ["lvm2", "multipath-tools", "kpartx", "cryptsetup-bin", "mdadm", "dmsetup", "udev"]
# Each of udev's helpers costs the guest a process, so it gets only the rules that these need.
RULES = r"/rules\.d/(55-dm|56-lvm|95-dm-notify)\.rules$"
MULTIPATH = """
defaults {
    find_multipaths no
    path_grouping_policy multibus
    path_selector "round-robin 0"
    no_path_retry queue
    fast_io_fail_tmo 1
    polling_interval 1
    max_polling_interval 2
    checker_timeout 120
}
blacklist_exceptions {
    property ".*"
}
"""
SERIAL_RULE = ('SUBSYSTEM=="block", KERNEL=="sd*", ENV{DEVTYPE}=="disk", '
               'IMPORT{program}="scsi_id --export --whitelisted -d $devnode"')


def missing_libraries():
    depends = run("apt-cache", "depends", "--important", *PACKAGES).stdout
    installed = re.findall(r"^(\S+) installed$", run(
        "dpkg-query", "-Wf", "${Package} ${db:Status-Status}\n").stdout, re.M)
    return sorted(set(re.findall(r"Depends: (lib\S+)", depends)) - set(installed))


def unpack_tools():
    """A folder to lay over the guest's root. Installed, these would take over the host's disks."""
    recipe = hashlib.sha256(repr((PACKAGES, RULES)).encode()).hexdigest()[:8]
    folder = images.FOLDER / f"stacked.{recipe}"
    images.FOLDER.mkdir(exist_ok=True)
    with open(images.FOLDER / "stacked.lock", "w") as lock, \
            tempfile.TemporaryDirectory(dir=images.FOLDER) as name:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if folder.exists():
            return folder
        scratch = Path(name)
        for package in PACKAGES + missing_libraries():
            for archive, member in images.members(package, scratch):
                if re.search(RULES, member.name) or not re.search(
                        r"/(share|hwdb\.d|rules\.d|etc)(/|$)", member.name):
                    member.name = re.sub(r"^\./(s?bin|lib)\b", r"./usr/\1", member.name)
                    archive.extract(member, scratch / "root")
        shutil.move(scratch / "root", folder)
    return folder


class StackedHost:
    """LUNs share one cache. `maps` names the multipath device of each."""

    def __init__(self, guest, folder, luns):
        self.guest, self.cache = guest, format_cache(folder / "ssd", size="64M", policy="paper")
        self.urls = [guest.target.add_lun(make_disk(folder / f"hdd{number}", "400M"),
                                          cache=self.cache) for number in range(luns)]
        self.maps = [f"/dev/mapper/lun{number}" for number in range(luns)]
        aliases = "".join(
            f"multipath {{\nwwid 360000000000000000e0000000001{number + 1:04x}\n"
            f"alias lun{number}\n}}\n" for number in range(luns))
        guest.load("dm_multipath", "dm_round_robin")
        guest.run(f"""
            cp -asf {unpack_tools()}/usr /
            printf '#!/bin/sh\\nSYSTEMD_IGNORE_CHROOT=1 exec /usr/bin/udevadm "$@"' \\
                >/usr/sbin/udevadm
            chmod +x /usr/sbin/udevadm
            mkdir -p /etc/udev/rules.d /etc/lvm /etc/multipath
            echo '{SERIAL_RULE}' >/etc/udev/rules.d/55-serial.rules
            echo '{MULTIPATH}multipaths {{\n{aliases}}}' >/etc/multipath.conf
            echo 'devices {{ filter = ["a|^/dev/mapper/|", "r|.*|"] scan_lvs = 0
                             obtain_device_list_from_udev = 0 }}
                  activation {{ monitoring = 0 }}
                  global {{ thin_check_executable = "" }}
                  backup {{ backup = 0 archive = 0 }}' >/etc/lvm/lvm.conf
            /lib/systemd/systemd-udevd --daemon --resolve-names=never""")
        self.log_in()

    def log_in(self):
        logins = "".join(f"""
            iscsiadm -m node -T {self.guest.target.iqn} -p {host} -o new
            iscsiadm -m node -T {self.guest.target.iqn} -p {host} --login""" for host in link.HOSTS)
        self.guest.run(f"""{logins}
            until [ $(ls /sys/block | grep -c ^sd) = {2 * len(self.maps)} ]; do sleep 0.1; done
            udevadm settle
            multipathd -d </dev/null >/run/multipathd.log 2>&1 &
            for map in {' '.join(self.maps)}; do until [ -e $map ]; do sleep 0.2; done; done""",
                       timeout=120)

    def await_paths(self, failed):
        """Waits until multipathd counts that many of each LUN's two paths as failed."""
        self.guest.run(f"""
            until [ $(dmsetup status --target multipath | grep -o ' [AF] [0-9]* ' | grep -c F) = \
                    {failed * len(self.maps)} ]; do sleep 0.5; done""", timeout=120)

    def counters(self):
        """As HintedLun's for all LUNs together, and for each under (number, key)."""
        counters = Counter()
        for number, lun in enumerate(stats(self.cache)["luns"]):
            own = Counter(lun["class_sources"])
            for name, fields in lun["classes"].items():
                for kind in ("read", "write"):
                    own[name, kind] = 4096 * (fields[f"{kind}_hits"] + fields[f"{kind}_misses"])
            counters.update(own)
            counters.update({(number, key): value for key, value in own.items()})
        return counters

    def arrivals(self, script, **options):
        before = self.counters()
        self.result = self.guest.run(script, **options)
        return self.counters() - before

    def status(self, path, user=None):
        return json.loads(self.guest.run(f"dss-hint status --json {path}", user=user).stdout)


class StackedDatabase(Database):
    """A Database on a volume of at least 64 MiB."""

    def __init__(self, host, volume, prepare):
        self.guest, self.lun, self.mount = host.guest, host, "/mnt/database"
        self.data = f"{self.mount}/data"
        self.cluster = Cluster(initdb=["--data-checksums"])
        try:
            self.cluster.start()
            self.cluster.connect().rows(HELPERS)
            self.prepared = prepare(self.cluster)
            self.cluster.stop()
            self.cluster.configure(SETTINGS)
            image = make_disk(self.guest.shared / "database", "64M")
            run("mkfs.ext4", "-qb", "4096", "-d", self.cluster.folder, image)
            self.guest.run(f"""
                dd if={image} of={volume} bs=1M count=64 oflag=direct status=none
                mkdir -p {self.mount}; mount -o noatime,noinit_itable {volume} {self.mount}
                install -d -o postgres /run/postgresql""")
        except BaseException:
            self.cluster.close()
            raise
