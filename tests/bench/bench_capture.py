"""Live capture beside tcpdump and stenotype

`tests/bin/traffic` sends 68-byte packets over a veth pair as fast as it can: either realistic
flows, or a flood with a new source address in every packet. Each recorder has a ring of 64 MiB,
writes to the same file system, and starts afresh in each round; `tcpdump` builds no index. CPU time
is the whole process's, user and system, from when it is listening until it has exited, so it
includes the last index and the final writes. It leaves out the kernel's copy into the ring, which
the sender pays for in every case, and the write-back that `tcpdump` leaves to the kernel. Through
iSCSI, the volume is a cached LUN of a `tgtd` on the same machine, whose time is left out too.
`stenotype` 1.0.1 hangs on its way out when no write is pending, so it is killed once it has written
its index.
"""
import contextlib
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

from support.capture import CAPTURE, Link, make_volume, private_network
from support.environment import BIN, run as run_program, wait_until
from support.target import Target, format_cache, make_disk
from support.unpacked import unpacked_program

OURS = "hyperion-capture"
LOADS = {"flows": "Realistic flows", "flood": "A flood of unique addresses"}


def cpu_so_far(pid):
    return sum(int(path.read_text().split()[0])
               for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def record(command, listening, folder, send, finished=None):
    """Returns the figures and the log. A recorder that has logged `finished` is killed."""
    log = folder / "log"
    environment = dict(os.environ, HYPERION_RUNTIME_DIR=str(folder))
    with open(log, "w") as output:
        process = subprocess.Popen(map(str, command), stdout=output, stderr=output, env=environment)
    try:
        wait_until(lambda: listening in log.read_text(), f"{command[0]} to listen")
        before = cpu_so_far(process.pid)
        sent = send()
        # Neither peer drains its ring on a signal, so each gets time to be handed the last block.
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(timeout=2)
        process.send_signal(signal.SIGTERM)
        if finished:
            wait_until(lambda: finished in log.read_text(), f"{command[0]} to finish", timeout=300)
            os.kill(process.pid, signal.SIGKILL)
        usage = os.wait4(process.pid, 0)[2]
    finally:
        process.kill()
    return {"cpu": (usage.ru_utime + usage.ru_stime - before) / sent["packets"] * 1e6,
            "rate": sent["packets"] / sent["seconds"], "memory": usage.ru_maxrss / 1024}, \
        log.read_text()


def hyperion(volume, folder, link, send):
    command = [CAPTURE, "--volume", volume, "-i", link.name, "--ring", "64M"]
    figures, _ = record(command, ": ready", folder, send)
    return figures, int(run_program(BIN / "hyperion", "query", "--count", "--volume", volume,
                                    status=None).stdout)


def hyperion_on_file(folder, link, send):
    return hyperion(make_volume(folder / "volume", "2G"), folder, link, send)


def hyperion_on_lun(folder, link, send):
    with Target() as target:
        lun = target.add_lun(make_disk(folder / "disk", "2G"),
                             cache=format_cache(folder / "ssd", size="256M"))
        return hyperion(make_volume(lun), folder, link, send)


def tcpdump(folder, link, send):
    command = ["tcpdump", "-i", link.name, "-B", 65536, "-Z", "root", "-w", folder / "out.pcap"]
    figures, log = record(command, "listening on", folder, send)
    return figures, int(re.search(r"(\d+) packets captured", log)[1])


def stenotype_program():
    return unpacked_program("stenographer", "/usr/sbin/stenotype")


def stenotype(folder, link, send):
    for name in ("PKT0", "IDX0"):
        (folder / name).mkdir()
    command = [stenotype_program(), f"--iface={link.name}", f"--dir={folder}", "--threads=1",
               "--blocks=64", "--aiops=32", "--blockage_sec=1", "--uid=root", "--gid=root",
               "--seccomp=none", "--fileage_sec=3600", "--stats_blocks=1", "-v"]
    figures, log = record(command, "starting to process packets", folder, send,
                          finished="Wrote all index files")
    return figures, int(re.findall(r"packets=(\d+)", log)[-1])


RECORDERS = {OURS: hyperion_on_file, f"{OURS}, through iSCSI": hyperion_on_lun,
             "tcpdump -w": tcpdump, "stenotype": stenotype}


def contender(recorder, folder, link, count, load):
    def once():
        folder.mkdir()
        try:
            figures, stored = recorder(folder, link,
                                       lambda: link.send(count, "--length", 68, "--mode", load))
            return dict(figures, lost=count - stored)
        finally:
            shutil.rmtree(folder)
            os.sync()

    return once


def run(bench):
    count = bench.size(3_000_000, 300_000)
    bars = {}
    stenotype_program()  # While there is a network to fetch it from.
    with private_network():
        link = Link("tap0")
        for load, title in LOADS.items():
            results = bench.interleave(
                {name: contender(recorder, bench.scratch / "run", link, count, load)
                 for name, recorder in RECORDERS.items()}, rounds=3)
            ours = results[OURS]
            bench.target(f"{title}: CPU per packet, over stenotype's",
                         ours["cpu"] / results["stenotype"]["cpu"], at_most=0.25)
            bench.target(f"{title}: packets lost at the sender's top speed, worst round",
                         max(each["lost"].high for name, each in results.items() if OURS in name),
                         at_most=0, unit="", spec=",")
            bench.heading(f"{title}, {count:,} packets")
            bench.table(["", "CPU per packet, us", "over tcpdump's", "packets a second", "lost",
                         "peak memory, MiB"],
                        [[name, f"{each['cpu']:.3f}",
                          f"{each['cpu'] / results['tcpdump -w']['cpu']:.2f}", each["rate"],
                          each["lost"], f"{each['memory']:.0f}"] for name, each in results.items()])
            bars[title] = {name: each["cpu"] for name, each in results.items()}
    bench.plot_bars("cpu", "CPU per packet", bars, "microseconds")
