"""What a database feels

PostgreSQL 15 runs in real time on ext4, on a LUN whose hard disk and SSD are the modelled ones of
`tests/model/` at their own speed. Tables and WAL are both on that LUN, with `fsync` on and data
checksums. `pgbench` runs its standard transaction with eight clients, each of which starts the next
as soon as the last has ended. Beside it, one session repeats a report that sums a larger table, and
`pg_basebackup` copies the cluster again and again.

The cache is half the size of the data, so it can hold pgbench's tables but not the report's. Half
of the database's memory is shared buffers, and half is page cache, which a helper keeps to its
size. The hard disk holds the data on its outer sixth.

Every contender starts from the same image. A cache is first warmed by `pgbench -S` while the
devices take no time. All three loads then run for 8 seconds that do not count and 30 that do, so
`lru` still has some of what the scans would push out in a longer run. `lru` and "hints off" run
without pg_dss, so the target sees no classes. Each contender runs once.

A loop device and `tests/bench/host_disk.c` stand in for the kernel's SCSI and iSCSI drivers, and
carry each request's hint. They, the devices, the target and the database all share the machine's
cores, which holds back the faster contenders most.
"""
import contextlib
import os
import subprocess
import threading
import time

from support.environment import TOOLS, require_root, run as run_program, wait_until
from support.loop import loop_on
from support.model import ModelDisk
from support.postgres import Cluster, own_folder
from support.target import Target, format_cache, make_disk, stats
from tpch.record import mounted, tracer

MIB = 1 << 20
CLIENTS = 8
# The policy, and whether pg_dss is loaded.
CONTENDERS = {"the disk alone": (None, False), "`lru`": ("lru", False),
              "`adaptive`, hints off": ("adaptive", False),
              "`adaptive`, hints on": ("adaptive", True)}
SALES = """create table sales as
    select i id, i % 100 region, i % 997 amount, repeat('x', 400) note
    from generate_series(1, 70000 * {scale}) i"""
REPORT = "select region, sum(amount) from sales group by region"
SETTINGS = {"fsync": "on", "max_parallel_workers_per_gather": 0, "max_wal_size": "256MB"}


@contextlib.contextmanager
def host_file_system(url, folder, mount_point):
    """Mounts the LUN's ext4 so that requests keep their hints and their concurrency."""
    with contextlib.ExitStack() as stack:
        trace = stack.enter_context(tracer(folder / "tracefs", [0]))
        (folder / "lun").mkdir()
        driver = stack.enter_context(subprocess.Popen([
            "setpriv", "--pdeathsig", "TERM", TOOLS / "host-disk", url, folder / "lun",
            trace / "trace_pipe"]))
        stack.callback(driver.terminate)
        wait_until((folder / "lun/disk").exists, "the LUN's file")
        device = stack.enter_context(loop_on(folder / "lun/disk"))
        run_program("losetup", "--direct-io=on", device)
        run_program("blockdev", "--setra", 256, device)
        number = os.stat(device).st_rdev
        (trace / "events/block/block_rq_issue/filter").write_text(
            f"dev == {os.major(number) << 20 | os.minor(number)}")
        (trace / "tracing_on").write_text("1")
        stack.callback(mount_point.rmdir)
        yield stack.enter_context(mounted(device, mount_point, "-o", "noatime"))


class Database:
    """A loaded cluster, kept as the image of its file system."""

    def __init__(self, scratch, scale, stack):
        scratch.chmod(0o755)
        self.scale, self.mount_point = scale, scratch / "database"
        self.image = make_disk(scratch / "image", (60 * scale + 900) * MIB)
        run_program("mkfs.ext4", "-q", "-b4096", "-Elazy_itable_init=0,lazy_journal_init=0",
                    self.image)
        with mounted(self.image, self.mount_point, "-o", "loop"):
            self.cluster = stack.enter_context(Cluster(
                own_folder(self.mount_point / "data"), ["--data-checksums", "--wal-segsize=16"]))
            try:
                self.load()
            finally:
                self.cluster.stop()
        self.mount_point.rmdir()
        self.memory = max(self.size // 8, 16 * MIB)

    def load(self):
        self.cluster.start({**SETTINGS, "fsync": "off"})
        self.cluster.tool("pgbench", "-i", "-s", self.scale, "postgres")
        session = self.cluster.connect()
        session.rows(SALES.format(scale=self.scale))
        session.rows("vacuum (freeze, analyze)")
        self.size = session.value("select pg_database_size('postgres')")
        self.tables = self.cluster.data / "base" / str(session.value(
            "select oid from pg_database where datname = 'postgres'"))

    @contextlib.contextmanager
    def running(self, hints, url):
        """Yields a function that ends the limit on the page cache and returns its mean size."""
        extension = {"shared_preload_libraries": ""}
        if hints:
            extension = {"pg_dss.request_hints": "on", "pg_dss.luns": f"{self.mount_point}={url}"}
        with subprocess.Popen([TOOLS / "page-cache-limit", str(self.memory // 2), self.tables],
                              env={"PAUSE_US": "50000"}, stdout=subprocess.PIPE) as limit:
            try:
                self.cluster.start({**SETTINGS, **extension,
                                    "shared_buffers": f"{self.memory // 2048}kB"})
                yield lambda: limit.terminate() or int(limit.stdout.readlines()[-1])
            finally:
                limit.terminate()
                self.cluster.stop()

    def pgbench(self, *arguments):
        self.cluster.tool("pgbench", "-n", "-M", "prepared", "-c", CLIENTS, *arguments, "postgres")

    def transact(self, lead_in, seconds):
        """The latency in ms of each transaction that ended after the lead-in."""
        start = time.time() + lead_in
        self.pgbench("-T", lead_in + seconds, "--log", f"--log-prefix={self.cluster.folder}/tx")
        log, = self.cluster.folder.glob("tx.*")
        entries = [line.split() for line in log.read_text().splitlines()]
        log.unlink()
        return sorted(int(entry[2]) / 1000 for entry in entries
                      if start <= int(entry[4]) + int(entry[5]) / 1e6 < start + seconds)


class Repeated(threading.Thread):
    """Runs `work` again and again until `ending` is set, and then awaits the last run."""

    def __init__(self, work, ending):
        super().__init__()
        self.work, self.ending, self.failure = work, ending, None
        self.start()

    def run(self):
        try:
            while not self.ending.is_set():
                self.work()
        except Exception as failure:
            self.failure = failure


@contextlib.contextmanager
def beside(database, before_ending):
    """Runs the report and the backup. Yields a function for the bytes that each has read."""
    cluster, ending = database.cluster, threading.Event()
    reporter, watcher = cluster.connect(), cluster.connect()
    backups = []

    def back_up():
        cluster.tool("pg_basebackup", "--target=blackhole", "--wal-method=none",
                     "--checkpoint=fast", "--no-manifest")
        backups.append(database.size)

    def progress():
        with open(f"/proc/{reporter.pid}/io") as counters:
            scanned = int(counters.readline().split()[1])
        return scanned, sum(backups) + int(watcher.value(
            "select coalesce(sum(backup_streamed), 0) from pg_stat_progress_basebackup"))

    threads = [Repeated(lambda: reporter.rows(REPORT), ending), Repeated(back_up, ending)]
    try:
        yield progress
    finally:
        ending.set()
        before_ending()
        for thread in threads:
            thread.join()
    for thread in threads:
        if thread.failure:
            raise thread.failure


def measure(bench, database, folder, policy, hints):
    lead_in, seconds = bench.size((8, 30), (2, 5))
    with contextlib.ExitStack() as stack:
        run_program("cp", "--sparse=always", database.image, folder / "disk")
        devices = [stack.enter_context(ModelDisk("hdd", folder / "disk", stroke=6 * database.size))]
        if policy:
            image = format_cache(folder / "cache", blocks=database.size // 2 // 4096, policy=policy)
            devices.append(stack.enter_context(ModelDisk("ssd", image)))
        cache = devices[1].path if policy else None
        url = stack.enter_context(Target()).add_lun(devices[0].path, cache=cache)
        stack.enter_context(host_file_system(url, folder, database.mount_point))
        page_cache = stack.enter_context(database.running(hints, url))

        def set_speed(scale):
            for device in devices:
                device.set_scale(scale)

        if policy:
            database.pgbench("-S", "-t", 5000 * database.scale // CLIENTS)
        set_speed(1)
        for device in devices:
            device.reset()
        with beside(database, lambda: set_speed(0)) as progress:
            latencies = database.transact(lead_in, seconds)
            rates = [count / 1e6 / (lead_in + seconds) for count in progress()]
            written = devices[1].stats()["write_bytes"] / 1e6 / (lead_in + seconds) if policy else 0
            memory = database.memory // 2 + page_cache()
        if policy:
            hinted = stats(cache)["luns"][0]["class_sources"]["group"]
            assert bool(hinted) == hints, f"{hinted} requests carried a class"
    return [len(latencies) / seconds, latencies[len(latencies) // 2],
            latencies[len(latencies) * 99 // 100], *rates, written, memory // MIB]


def run(bench):
    require_root()
    rows = {}
    with contextlib.ExitStack() as stack:
        database = Database(bench.scratch, bench.size(16, 3), stack)
        for number, (name, contender) in enumerate(CONTENDERS.items()):
            bench.log(name)
            folder = bench.scratch / f"contender{number}"
            folder.mkdir()
            rows[name] = measure(bench, database, folder, *contender)
            (folder / "disk").unlink()
    bench.target("transactions a second with hints, over `lru`",
                 rows["`adaptive`, hints on"][0] / rows["`lru`"][0], at_least=2)
    bench.text(f"The database has {database.size // MIB} MiB of data at pgbench's scale "
               f"{database.scale}, and {database.memory // MIB} MiB of memory.")
    bench.table(["contender", "transactions a second", "median, ms", "p99, ms", "report, MB/s",
                 "backup, MB/s", "SSD writes, MB/s", "mean memory, MiB"],
                [[name, *row] for name, row in rows.items()])
