"""A DB host: Debian's kernel and open-iscsi in QEMU, logged in to a Target and nothing else.

    with Target() as target, Guest("6.12", target) as guest:
        disk = guest.attach(target.add_lun(make_disk(path, "1G"), cache=ssd))  # "/dev/sda"
        guest.run(f"mkfs.ext4 -q {disk}; mount {disk} /mnt")

The guest sees the host's root file system and this checkout, and its changes to them stay in its
own memory. Both sides can write to `guest.shared`, but the guest caches what it has read, so give
new contents a new name. Each process costs it about 50 ms: emulation is slow, so count requests
there, not seconds.
"""
import itertools
import os
import shlex
import shutil
import socket
import subprocess
import tempfile
import threading
from collections import defaultdict
from pathlib import Path
from queue import Empty, SimpleQueue

from support.environment import BIN, DEBIAN_12, TOP, require, require_root, wait_until
from vm import link
from vm.images import boot_files

QEMU, VIRTIOFSD = "qemu-system-x86_64", "/usr/lib/qemu/virtiofsd"
DIES_WITH_US = ["setpriv", "--pdeathsig", "KILL"]
KERNEL_OPTIONS = ("console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests nokaslr "
                  "init_on_alloc=0 no_timer_check tsc=reliable nowatchdog audit=0 "
                  "rcupdate.rcu_expedited=1 rdinit=/init.sh lsm=capability ipv6.disable=1")
# virtiofsd has no read-only mode, so it is shown read-only mounts.
EXPORT = """
mount --bind -o ro / "$1"
mount --bind -o ro "$2" "$1$2"
mount --bind -o ro "$3" "$1$3"
mount --bind "$4" "$1$4"
shift 4
exec "$@"
"""


class Guest:
    def __init__(self, version, target, memory="1G", drives=()):
        """`version` is "6.12" or "6.1". `drives` are files that become /dev/vda and so on."""
        require_root()
        require(shutil.which(QEMU) and os.path.exists("/dev/net/tun"), "needs QEMU and tap devices")
        self.version, self.target, self.drives = version, target, drives
        self.folder = Path(tempfile.mkdtemp(prefix="guest-"))
        self.shared = self.folder / "shared"
        self.folder.chmod(0o755)
        self.shared.mkdir()
        self.shared.chmod(0o1777)
        self.processes, self.sessions = [], {}
        self.jobs, self.statuses = itertools.count(), defaultdict(SimpleQueue)
        self.link = link.Link(target)
        self.serial, theirs = socket.socketpair()
        try:
            with theirs:
                self._export_root()
                self._start_qemu(*boot_files(version, self.folder), memory, theirs.fileno())
            threading.Thread(target=self._collect_statuses, daemon=True).start()
            self._wait_for("ready", 400)
        except BaseException:
            self.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for process in reversed(self.processes):
            process.kill()
            process.wait()
        self.serial.close()
        self.link.close()
        shutil.rmtree(self.folder)

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def run(self, script, user=None, status=0, timeout=400):
        """Runs bash with -e and pipefail, and our programs on its PATH. Threads may call it."""
        job = f"job{next(self.jobs)}"
        path = self.shared / job
        text = f"set -eo pipefail\nexport PATH={BIN}:$PATH LC_ALL=C\n{script}\n"
        if user:
            text = (f"exec setpriv --reuid {user} --regid \"$(id -g {user})\" --init-groups "
                    f"bash -c {shlex.quote(text)}\n")
        path.write_text(text)
        self.serial.sendall(f"{job}\n".encode())
        code = self._wait_for(job, timeout)
        output, errors = (path.with_suffix(x).read_text(errors="replace") for x in (".out", ".err"))
        assert status in (None, code), (
            f"{script}\nexited {code}\n{output[-2000:]}{errors[-4000:]}{self.log()[-1500:]}")
        return subprocess.CompletedProcess(script, code, output, errors)

    def load(self, *modules):
        """Loads some of images.MODULES. Mounting a file system loads its module anyway."""
        self.run(f"chroot /proc/1/root /sbin/modprobe -a {' '.join(modules)}")

    def url(self, url):
        """One of the target's URLs, as the guest must write it."""
        return url.replace(self.target.portal, f"{link.HOST}:{link.PORT}")

    def attach(self, url, chap=None):
        """Returns the LUN's disk. open-iscsi logs in again by itself when the target restarts."""
        iqn, lun = url.split("/")[-2:]
        node = f"iscsiadm -m node -T {iqn} -p {link.HOST}"
        if iqn not in self.sessions:
            account = dict(authmethod="CHAP", username=chap[0], password=chap[1]) if chap else {}
            settings = " ".join(f"-n node.session.auth.{k} -v {v}" for k, v in account.items())
            self.sessions[iqn] = self.run(f"""
                {node} -o new >&2
                {node} -o update -n node.session.scan -v manual {settings}
                {node} --login >&2
                for name in /sys/class/iscsi_session/*/targetname; do
                    if [ "$(<$name)" = {iqn} ]; then echo ${{name%/*}}/device; fi
                done""").stdout.strip()
        session = self.sessions[iqn]
        return self.run(f"""
            echo "- - {lun}" >$(echo {session}/../scsi_host/*)/scan
            shopt -s nullglob
            for _ in {{1..600}}; do
                for disk in {session}/target*/*:{lun}/block/*; do
                    if [ -b /dev/${{disk##*/}} ]; then echo /dev/${{disk##*/}}; exit; fi
                done
                sleep 0.1
            done
            exit 1""").stdout.strip()

    def detach(self, disk):
        self.run(f"echo 1 >/sys/block/{Path(disk).name}/device/delete")

    def _spawn(self, command, **options):
        with open(self.folder / "log", "ab") as log:
            self.processes.append(subprocess.Popen(
                [*DIES_WITH_US, *map(str, command)], stdin=subprocess.DEVNULL, stdout=log,
                stderr=log, **options))

    def _export_root(self):
        view, address = self.folder / "view", self.folder / "virtiofs"
        view.mkdir()
        self._spawn(["unshare", "--mount", "sh", "-ec", EXPORT, "sh", view, self.folder.parent, TOP,
                     self.shared, VIRTIOFSD, f"--socket-path={address}", "--rlimit-nofile=0",
                     "-o", f"source={view},sandbox=chroot,cache=always",
                     # The guest's overlay cannot cross a mount.
                     *([] if DEBIAN_12 else ["--no-announce-submounts"])])
        wait_until(lambda: address.exists() or self.processes[0].poll() is not None, "virtiofsd")
        assert address.exists(), self.log()

    def _start_qemu(self, kernel, initramfs, memory, serial):
        self._spawn([
            QEMU, "-nodefaults", "-no-reboot", "-display", "none", "-accel", "tcg",
            "-machine", "pc,memory-backend=ram", "-m", memory,
            "-object", f"memory-backend-memfd,id=ram,size={memory},share=on",
            "-kernel", kernel, "-initrd", initramfs,
            "-append", f"{KERNEL_OPTIONS} shared={self.shared} address={link.GUEST}",
            "-serial", "stdio",
            "-chardev", f"socket,id=jobs,fd={serial}", "-serial", "chardev:jobs",
            "-chardev", f"socket,id=root,path={self.folder / 'virtiofs'}",
            "-device", "vhost-user-fs-pci,chardev=root,tag=host",
            "-netdev", f"tap,id=net,fd={self.link.tap}",
            "-device", "virtio-net-pci,netdev=net,romfile=",
            "-device", "virtio-rng-pci",
            *(word for path in self.drives for word in (
                "-drive", f"file={path},if=virtio,format=raw,discard=unmap,werror=report")),
        ], pass_fds=(serial, self.link.tap))

    def _collect_statuses(self):
        with self.serial.makefile() as lines:
            for line in lines:
                job, status = line.split()
                self.statuses[job].put(int(status))

    def _wait_for(self, job, timeout):
        for _ in range(timeout):
            try:
                return self.statuses[job].get(timeout=1)
            except Empty:
                assert self.processes[-1].poll() is None, f"the guest ended\n{self.log()[-3000:]}"
        raise TimeoutError(f"the guest did not finish {job}\n{self.log()[-3000:]}")
