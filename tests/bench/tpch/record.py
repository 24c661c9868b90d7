"""Runs the workloads on a real PostgreSQL with pg_dss, and records what its kernel sends to disk.

The tables and the temporary files each have an ext4 on a loop device. The block layer's trace
point shows every request with its hint, just as the SCSI driver would get it. WAL stays on a local
disk, as in the paper.
"""
import contextlib
import os
import re
import subprocess
import threading
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.environment import TOOLS, run
from support.postgres import Cluster, own_folder

from . import queries

# The paper's gigabytes, over those of its data.
Proportions = namedtuple("Proportions", "memory cache platter")
ALONE, TOGETHER = Proportions(8 / 46, 32 / 46, 300 / 46), Proportions(2 / 16, 4 / 16, 300 / 16)

Request = namedtuple("Request", "operation offset length io_class")
Recording = namedtuple("Recording", "requests disk_bytes platter_bytes cache_bytes page_cache")

TEMP = 1
EVENT = re.compile(r"block_rq_issue: \d+,(\d+) (\w+) \d+ \(\) (\d+) \+ (\d+) \w+,(\d+),")
MIB = 1 << 20


@contextlib.contextmanager
def mounted(source, folder, *options):
    folder.mkdir()
    run("mount", *options, source, folder)
    try:
        yield folder
    finally:
        run("umount", folder)


def set_read_ahead(device, kib):
    Path(f"/sys/dev/block/7:{os.minor(device)}/queue/read_ahead_kb").write_text(str(kib))


@contextlib.contextmanager
def file_system(folder, size, mkfs=(), mount="noatime"):
    """Yields its device number."""
    image = folder.with_suffix(".image")
    run("truncate", "-s", size, image)
    run("mkfs.ext4", "-q", "-b4096", "-Elazy_itable_init=0,lazy_journal_init=0", *mkfs, image)
    with mounted(image, folder, "-o", "loop," + mount):
        device = folder.stat().st_dev
        # A disk's default. Loop devices read further ahead.
        set_read_ahead(device, 128)
        yield device


@contextlib.contextmanager
def tracer(folder, devices):
    """Yields a trace buffer of our own that sees only `devices`."""
    with mounted("none", folder, "-t", "tracefs"):
        instance = folder / f"instances/tpch-{os.getpid()}"
        instance.mkdir()
        try:
            (instance / "tracing_on").write_text("0")
            (instance / "buffer_size_kb").write_text("32768")
            (instance / "trace_clock").write_text("mono")
            event = instance / "events/block/block_rq_issue"
            assert "ioprio" in (event / "format").read_text(), "needs Linux 6.11 or later"
            (event / "filter").write_text(" || ".join(
                f"dev == {os.major(device) << 20 | os.minor(device)}" for device in devices))
            (event / "enable").write_text("1")
            yield instance
        finally:
            instance.rmdir()


class Host:
    """The database host. Its two file systems count as lying one after the other on one disk."""

    def __init__(self, scratch, scale):
        self.scratch, self.scale = scratch, scale
        self.volume_size = int(2600 * scale + 64) * MIB

    def __enter__(self):
        tables, temp = self.scratch / "tables", self.scratch / "temp"
        self.scratch.chmod(0o755)
        with contextlib.ExitStack() as stack:
            device = stack.enter_context(file_system(tables, self.volume_size))
            # With a journal, discards would wait for a commit: longer than a query at this scale.
            self.temp_device = stack.enter_context(
                file_system(temp, self.volume_size, ["-O^has_journal"], "noatime,discard"))
            self.trace = stack.enter_context(
                tracer(self.scratch / "tracefs", [device, self.temp_device]))
            self.cluster = stack.enter_context(Cluster())
            self.load(own_folder(tables / "space"), own_folder(temp / "space"))
            self.stack = stack.pop_all()
        return self

    def __exit__(self, *failure):
        return self.stack.__exit__(*failure)

    def load(self, tables, temp):
        self.cluster.start({"max_parallel_maintenance_workers": 0})
        session = self.cluster.connect()
        session.rows(f"create tablespace tables location '{tables}'")
        session.rows(f"create tablespace temp location '{temp}'")
        session.rows("set default_tablespace = tables")
        session.rows((Path(__file__).parent / "schema.sql").read_text()
                     .replace(":scale", str(self.scale)))
        # A sample of every row, so that the plans do not vary.
        session.rows("set default_statistics_target = 10000")
        session.rows("vacuum (freeze, analyze)")
        self.data_bytes = session.value("select pg_tablespace_size('tables')")
        self.cluster.stop()
        self.folders = [next(tables.glob("*/*")), next(temp.glob("*")) / "pgsql_tmp"]

    def set_read_ahead(self, kib):
        for folder in "tables", "temp":
            device = (self.scratch / folder).stat().st_dev
            set_read_ahead(device, kib)
            self.stack.callback(set_read_ahead, device, 128)

    def forget_pages(self):
        for folder in "tables", "temp":
            run("sync", "--file-system", self.scratch / folder)
        for path in self.folders[0].iterdir():
            with open(path) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def requests(self):
        for stats in self.trace.glob("per_cpu/*/stats"):
            assert "\noverrun: 0\n" in stats.read_text(), "the trace buffer overflowed"
        events = EVENT.findall((self.trace / "trace").read_text())
        for minor, flags, sector, sectors, hint in events:
            offset, length = int(sector) * 512, int(sectors) * 512
            if flags.startswith("F"):
                yield Request("S", 0, 0, 0)
            if not length:
                continue
            operation = "U" if "D" in flags else "W" if "W" in flags else "R"
            if int(minor) == os.minor(self.temp_device):
                # The default class of a LUN for temporary files.
                yield Request(operation, self.volume_size + offset, length, int(hint) or TEMP)
            else:
                yield Request(operation, offset, length, int(hint))

    def record(self, proportions, work):
        """Starts cold. Half of the memory is shared buffers, and half is page cache."""
        memory_kb = int(self.data_bytes * proportions.memory) // 1024
        self.cluster.start({
            "shared_buffers": f"{memory_kb // 2}kB", "effective_cache_size": f"{memory_kb}kB",
            "work_mem": f"{max(64, memory_kb // 64)}kB", "max_parallel_workers_per_gather": 0,
            "temp_tablespaces": "temp", "fsync": "on", "pg_dss.request_hints": "on",
            "pg_dss.temp_files": "off"})
        self.forget_pages()
        allowed = memory_kb * 1024 // 2
        with subprocess.Popen(["chrt", "--fifo", "1", TOOLS / "page-cache-limit", str(allowed),
                               *self.folders], stdout=subprocess.PIPE, text=True) as limit:
            try:
                assert limit.stdout.readline() == "ready\n"
                (self.trace / "trace").write_text("")
                (self.trace / "tracing_on").write_text("1")
                work(self.cluster)
                self.cluster.connect().rows("checkpoint")
                (self.trace / "tracing_on").write_text("0")
            finally:
                limit.terminate()
            mean = int(limit.stdout.readline())
        self.cluster.stop()
        return Recording(list(self.requests()), 2 * self.volume_size,
                         int(self.data_bytes * proportions.platter),
                         int(self.data_bytes * proportions.cache), mean / allowed)


def in_turn(names):
    def work(cluster):
        session = cluster.connect()
        for name in names:
            queries.execute(session, name, 0)

    return work


def concurrently(cluster, earlier_runs=0):
    """Three query streams, and one that runs a pair of refreshes after every seventh query."""
    finished = threading.Semaphore(1)

    def query_stream(session, stream):
        for name in queries.STREAMS[stream]:
            queries.execute(session, name, stream)
            finished.release()

    def update_stream(session):
        for stream in queries.STREAMS:
            for _ in range(1 if stream == 1 else len(queries.QUERIES)):
                assert finished.acquire(timeout=600)
            for name in queries.REFRESHES:
                queries.execute(session, name, stream + earlier_runs * len(queries.STREAMS))

    with ThreadPoolExecutor(len(queries.STREAMS) + 1) as pool:
        tasks = [pool.submit(query_stream, cluster.connect(), stream) for stream in queries.STREAMS]
        for task in [pool.submit(update_stream, cluster.connect()), *tasks]:
            task.result()


def record_all(host):
    recordings = {name: host.record(ALONE, in_turn([name])) for name in queries.QUERIES}
    recordings["sequence"] = host.record(ALONE, in_turn(queries.SEQUENCE))
    recordings["concurrent"] = host.record(TOGETHER, concurrently)
    return recordings
