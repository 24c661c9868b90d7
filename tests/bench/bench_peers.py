"""bcache and dm-cache beside tgt-dss, by disk traffic

One recording of the concurrent workload derived from TPC-H (three query streams and an update
stream on a real PostgreSQL; see [tpch](tpch.md)) is replayed on each cache, from cold, one request
at a time. Behind each are the same modelled 15,000 rpm disk and modelled SSD, which count what
reaches them. Modelled time is the busy time of the busier device. Dirty data left at the end is
not written back, for any contender.

bcache and dm-cache are those of Debian's Linux 6.12 in QEMU, in write-back mode, with both devices
as virtio disks. They get no classes, having no way to take them. dm-cache has the `smq` policy, its
smallest block (32 KiB) and metadata beside the same room for data. bcache has 64 KiB buckets and a
tenth more SSD for its own structures. Its congestion limits are off, since an emulated SSD would
trip them. It runs with its default sequential cut-off, and with a lower one that suits tables this
small. tgt-dss is reached over iSCSI.

The cache is far smaller and the run far shorter than in service. Both peers pace their learning
and cleaning by the clock, so their figures vary from run to run and may be better at full scale.
"""
import contextlib
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from support.dss_bench import bench as dss_bench
from support.environment import TOOLS, require_root
from support.model import ModelDisk
from support.target import Target, format_cache, make_disk
from tpch import record
from tpch.replay import write_trace
from vm.guest import Guest

MIB = 1 << 20
SECTOR = 512
DM_BLOCK, DM_METADATA = 32 << 10, 8 * MIB


@contextlib.contextmanager
def devices(recording, scratch, make_ssd):
    with tempfile.TemporaryDirectory(dir=scratch) as name, \
            ModelDisk("hdd", make_disk(Path(name) / "hdd", recording.disk_bytes),
                      stroke=recording.platter_bytes) as hdd, \
            ModelDisk("ssd", make_ssd(Path(name) / "ssd")) as ssd, Target() as target:
        yield hdd, ssd, target


def traffic(hdd, ssd, work):
    hdd.reset()
    ssd.reset()
    work()
    return hdd.stats(), ssd.stats()


def through_tgt(recording, scratch, policy, hints):
    make_ssd = partial(format_cache, blocks=recording.cache_bytes // 4096, policy=policy, ram=0,
                       idle_clean="off")
    with devices(recording, scratch, make_ssd) as (hdd, ssd, target):
        url = target.add_lun(hdd.path, cache=ssd.path if policy else None)
        trace = write_trace(hdd.image.with_name("trace"), recording.requests, hints)
        return traffic(hdd, ssd, lambda: dss_bench(url, replay=trace, timeout="5m"))


def in_guest(recording, scratch, ssd_bytes, modules, setup, device):
    with devices(recording, scratch, partial(make_disk, size=ssd_bytes)) as (hdd, ssd, target), \
            Guest("6.12", target, drives=[hdd.path, ssd.path]) as guest:
        guest.load("virtio_blk", *modules)
        guest.run(setup)
        trace = write_trace(guest.shared / "trace", recording.requests, hints=False)
        replay = f"{TOOLS}/block-replay {device} {trace}"
        return traffic(hdd, ssd, lambda: guest.run(replay, timeout=3000))


def bcache(recording, scratch, cut_off):
    setup = f"""
        make-bcache --writeback --bucket 64k --block 4k -B /dev/vda -C /dev/vdb
        echo /dev/vdb >/sys/fs/bcache/register
        echo /dev/vda >/sys/fs/bcache/register
        cd /sys/block
        for _ in {{1..300}}; do [ -e bcache0/bcache/cache ] || sleep 0.1; done
        echo {cut_off} >bcache0/bcache/sequential_cutoff
        echo 0 | tee bcache0/bcache/cache/congested_{{read,write}}_threshold_us
        grep -F '[writeback]' bcache0/bcache/cache_mode"""
    # Its superblock takes the first sectors of the disk.
    larger = recording._replace(disk_bytes=recording.disk_bytes + MIB)
    size = -(-recording.cache_bytes * 11 // 10 // MIB) * MIB
    return in_guest(larger, scratch, size, ["bcache"], setup, "/dev/bcache0")


def dm_cache(recording, scratch):
    room = -(-recording.cache_bytes // DM_BLOCK) * DM_BLOCK
    setup = f"""
        create() {{ dmsetup create --noudevsync "$1" --table "0 $2"; dmsetup mknodes; }}
        create metadata "{DM_METADATA // SECTOR} linear /dev/vdb 0"
        create blocks "{room // SECTOR} linear /dev/vdb {DM_METADATA // SECTOR}"
        create cached "{recording.disk_bytes // SECTOR} cache /dev/mapper/metadata \\
            /dev/mapper/blocks /dev/vda {DM_BLOCK // SECTOR} 2 metadata2 writeback smq 0" """
    return in_guest(recording, scratch, DM_METADATA + room, ["dm_cache", "dm_cache_smq"], setup,
                    "/dev/mapper/cached")


CONTENDERS = {
    "bcache": partial(bcache, cut_off=4 * MIB),
    "bcache, cut-off 256 KiB": partial(bcache, cut_off=256 << 10),
    "dm-cache": dm_cache,
    "no cache": partial(through_tgt, policy=None, hints=False),
    "lru": partial(through_tgt, policy="lru", hints=False),
    "adaptive, hints off": partial(through_tgt, policy="adaptive", hints=False),
    "adaptive": partial(through_tgt, policy="adaptive", hints=True),
}


def compare(bench, recording):
    def measure(name):
        bench.log(f"replaying on {name}")
        return CONTENDERS[name](recording, bench.scratch)

    with ThreadPoolExecutor(2) as pool:
        results = dict(zip(CONTENDERS, pool.map(measure, CONTENDERS)))
    seconds = {name: max(each["busy_seconds"] for each in pair) for name, pair in results.items()}
    bench.text(f"{len(recording.requests):,} requests on a cache of "
               f"{recording.cache_bytes / MIB:.0f} MiB.")
    bench.table(
        ["cache", "disk requests", "disk seeks", "disk read, MiB", "disk written, MiB",
         "SSD written, MiB", "modelled time, s", "modelled speed over no cache"],
        [[name, hdd["read_requests"] + hdd["write_requests"], hdd["seeks"],
          hdd["read_bytes"] // MIB, hdd["write_bytes"] // MIB, ssd["write_bytes"] // MIB,
          seconds[name], f"{seconds['no cache'] / seconds[name]:.2f}x"]
         for name, (hdd, ssd) in results.items()])
    bench.plot_bars("time", "Modelled time of the concurrent workload", seconds, "seconds")


def run(bench):
    require_root()
    with record.Host(bench.scratch, bench.size(0.1, 0.03)) as host:
        recording = host.record(record.TOGETHER, record.concurrently)
    compare(bench, recording)
