"""Debian's own kernels and open-iscsi, unpacked under build/vm and never installed."""
import fcntl
import hashlib
import lzma
import re
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

from support.environment import BUILD, DEBIAN_12, run

FOLDER = BUILD / "vm"
INIT = Path(__file__).with_name("init.sh")
# These depend on the package of the day, whose name carries its version.
KERNELS = {"6.12": "linux-image-6.12-cloud-amd64" if DEBIAN_12 else "linux-image-cloud-amd64",
           "6.1": "linux-image-cloud-amd64"}
TOOLS = ["open-iscsi", "libopeniscsiusr", "libisns0" if DEBIAN_12 else "libisns0t64", "libkmod2",
         "udev", "bcache-tools", "dmsetup", "libdevmapper1.02.1"]
MODULES = ["virtio_pci", "virtio_net", "virtiofs", "overlay", "iscsi_tcp", "sd_mod", "sg", "xfs",
           "virtio_rng", "virtio_blk", "bcache", "dm_cache", "dm_cache_smq",
           "dm_multipath", "dm_round_robin", "dm_service_time", "dm_crypt", "dm_mirror",
           "dm_snapshot", "dm_thin_pool", "raid456", "xts", "ecb"]


def debian_12_options(scratch):
    """Makes apt see Debian 12 on this system's mirror, and leaves the system's lists alone."""
    mirror = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").stdout
    (scratch / "sources.list").write_text(
        "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] "
        f"{mirror.split()[0]} bookworm main\n")
    (scratch / "lists/partial").mkdir(parents=True)
    options = [f"-o{option}" for option in (
        f"Dir::Etc::sourcelist={scratch}/sources.list", "Dir::Etc::sourceparts=-",
        f"Dir::State::lists={scratch}/lists", "Dir::State::status=/dev/null",
        f"Dir::Cache={scratch}", "APT::Sandbox::User=root", "Acquire::Languages=none")]
    run("apt-get", *options, "update")
    return options


def members(package, scratch, options=()):
    """Downloads a package, and yields its archive with each entry in turn."""
    run("apt-get", *options, "download", "-qq", "-o", "APT::Sandbox::User=root", package,
        cwd=scratch)
    deb = next(scratch.glob(f"{package}_*.deb"))
    with subprocess.Popen(["dpkg-deb", "--fsys-tarfile", deb], stdout=subprocess.PIPE) as unpacker:
        with tarfile.open(fileobj=unpacker.stdout, mode="r|", bufsize=1 << 16) as archive:
            for member in archive:
                yield archive, member


def add_kernel(version, scratch, root):
    """Puts the modules that tests use under `root`, and returns the kernel itself."""
    options = debian_12_options(scratch) if version == "6.1" and not DEBIAN_12 else []
    package = re.search(r"Depends: (linux-image-\S+)",
                        run("apt-cache", *options, "depends", KERNELS[version]).stdout)[1]
    kernel, modules = None, {}
    for archive, member in members(package, scratch, options):
        if "/boot/vmlinuz-" in member.name:
            kernel, release = archive.extractfile(member).read(), member.name.split("vmlinuz-")[1]
        elif found := re.search(r"([^/]+)\.ko(\.xz)?$", member.name):
            modules[found[1].replace("-", "_")] = (archive.extractfile(member).read(), found[2])
    folder = root / "lib/modules" / release
    folder.mkdir(parents=True)
    wanted = list(MODULES)
    while wanted:
        name = wanted.pop().replace("-", "_")
        if name in modules:  # otherwise built in, or taken already
            data, compressed = modules.pop(name)
            data = lzma.decompress(data) if compressed else data
            (folder / f"{name}.ko").write_bytes(data)
            wanted += re.search(rb"\0depends=([^\0]*)", data)[1].decode().split(",")
    run("busybox", "depmod", "-b", root, release)
    return kernel


def add_tools(scratch, folder):
    for package in TOOLS:
        for archive, member in members(package, scratch):
            if not re.search(r"/(share|hwdb\.d|rules\.d)(/|$)", member.name):
                # The host's /bin, /sbin and /lib are links, which folders here would hide.
                member.name = re.sub(r"^\./(s?bin|lib)\b", r"./usr/\1", member.name)
                archive.extract(member, folder)


def build(version, kernel, base):
    with tempfile.TemporaryDirectory(dir=FOLDER) as name:
        scratch = Path(name)
        root = scratch / "root"
        kernel.write_bytes(add_kernel(version, scratch, root))
        add_tools(scratch, root / "upper")
        (root / "sbin").mkdir()
        shutil.copy(shutil.which("busybox"), root / "sbin")
        (root / "sbin/modprobe").symlink_to("busybox")
        run("sh", "-ec", "find . | busybox cpio -o -H newc >../base", cwd=root)
        (scratch / "base").rename(base)


def boot_files(version, folder):
    """The kernel, and an initramfs in `folder`. Downloads are kept until this file changes."""
    recipe = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
    kernel, base = FOLDER / f"{version}.kernel", FOLDER / f"{version}.{recipe}.cpio"
    FOLDER.mkdir(exist_ok=True)
    with open(FOLDER / f"{version}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not base.exists():
            for outdated in FOLDER.glob(f"{version}.*.cpio"):
                outdated.unlink()
            build(version, kernel, base)
    init = run("busybox", "cpio", "-o", "-H", "newc", input=INIT.name.encode() + b"\n", text=False,
               cwd=INIT.parent).stdout
    (folder / "initramfs").write_bytes(base.read_bytes() + init)
    return kernel, folder / "initramfs"
