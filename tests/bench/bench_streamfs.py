"""StreamFS beside rotated logs on XFS, on the modelled disk

All figures are modelled: the disk is the 15,000 rpm drive of `tests/model/timing.h`, running in
real time with its write cache off, and seconds are those that it spent working. `tests/bin/streams`
writes 32 streams, the fastest 32 times as fast as the slowest, in pieces of 64 KiB on average, as
fast as they are taken; a piece is split at the end of a block, as the archive ends its chunks
there.  Only durable payload counts, and only after the disk has been filled once.

Both contenders may hold 256 MiB in memory and commit as soon as 500 ms have passed, or the memory
is used up. StreamFS has guarantees for half the volume, in equal parts. The logs are closed at
1/256 of the disk and kept to 80% of it, on a loop device, and are committed with `syncfs()`. The
reader asks for 4 KiB from a random place as soon as it has the last: StreamFS holds it back for the
writer's sake, and XFS does not.

The disk is shrunk to 4 GiB with its zones and seek times intact, so 30 seconds cover all its zones.
The worst 3 seconds cover about as much of it as 30 do of the 36 GB disk in the Hyperion paper.
Windows run from one commit to the first that is at least so much later. Each case is one run.
"""
import contextlib
import signal
import subprocess
import time

from support.environment import TOOLS, require_root, run as run_program
from support.model import HDD_MEAN_BYTES_PER_SECOND, ModelDisk
from support.target import make_disk

CASES = ["writing alone", "with a reader"]


@contextlib.contextmanager
def streamfs(disk, _):
    yield "volume", disk.path


@contextlib.contextmanager
def xfs(disk, folder):
    folder.mkdir()
    run_program("mkfs.xfs", "-q", "-f", disk.image)
    run_program("mount", "-o", "loop,noatime", disk.path, folder)
    try:
        yield "logs", folder
    finally:
        disk.set_scale(0)
        run_program("umount", folder)


def commits(load, disk):
    for line in load.stdout:
        durable, reads = map(int, line.split())
        yield {"busy": disk.stats()["busy_seconds"], "wall": time.monotonic(), "bytes": durable,
               "reads": reads}
    raise AssertionError("the load ended")


def observe(samples, seconds):
    taken = [next(samples)]
    while taken[-1]["busy"] - taken[0]["busy"] < seconds:
        taken.append(next(samples))
    return taken


def measure(bench, store, size, buffer, seconds):
    """{case: samples}"""
    image = make_disk(bench.scratch / "image", size)
    with ModelDisk("hdd", image) as disk, store(disk, bench.scratch / "mount") as where:
        command = [TOOLS / "streams", *where, size, buffer, "500ms"]
        load = subprocess.Popen(map(str, command), stdout=subprocess.PIPE, text=True)
        try:
            samples = commits(load, disk)
            while next(samples)["bytes"] < size:
                pass
            disk.set_scale(1)
            alone = observe(samples, seconds)
            load.send_signal(signal.SIGUSR1)
            return dict(zip(CASES, [alone, observe(samples, seconds)]))
        finally:
            disk.set_scale(0)
            load.terminate()
            load.communicate()
            image.unlink()


def rate(first, last, of="bytes", per="busy"):
    return (last[of] - first[of]) / (last[per] - first[per])


def windows(samples, seconds):
    """[(start, percent of the disk's mean speed)]"""
    found = []
    for first in samples:
        last = next((each for each in samples if each["busy"] - first["busy"] >= seconds), None)
        if last:
            found.append((first["busy"] - samples[0]["busy"],
                          100 * rate(first, last) / HDD_MEAN_BYTES_PER_SECOND))
    return found


def worst(samples, seconds):
    return min(percent for _, percent in windows(samples, seconds))


def run(bench):
    require_root()
    size, buffer, long, short = bench.size((4 << 30, "256M", 30, 3), (1 << 30, "64M", 3, 1))
    results = {}
    for name, store in {"StreamFS": streamfs, "logs on XFS": xfs}.items():
        bench.log(name)
        for case, samples in measure(bench, store, size, buffer, long + short).items():
            results[f"{name}, {case}"] = samples
    for case in CASES:
        bench.target(f"StreamFS, {case}: worst {long} s, of the disk's mean speed (modelled)",
                     worst(results[f"StreamFS, {case}"], long), at_least=90, unit="%", spec=".1f")
    bench.text(f"The disk's mean speed is {HDD_MEAN_BYTES_PER_SECOND / 1e6:.0f} MB/s.")
    bench.table(
        ["", "MB/s", f"worst {long} s", f"worst {short} s", "reads a second", "disk busy"],
        [[name, rate(each[0], each[-1]) / 1e6, f"{worst(each, long):.1f}%",
          f"{worst(each, short):.1f}%", rate(each[0], each[-1], of="reads"),
          f"{rate(each[0], each[-1], of='busy', per='wall'):.0%}"]
         for name, each in results.items()])
    bench.plot_lines("speed", f"Write speed over {short} s (modelled)",
                     {name: windows(each, short) for name, each in results.items()},
                     "seconds", "% of the disk's mean speed")
