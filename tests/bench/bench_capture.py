"""Live capture beside tcpdump and stenotype

`tests/bin/traffic` sends 68-byte packets over a veth pair as fast as it can: either realistic
flows, or a flood with a new source address in every packet. Each recorder has a ring of 64 MiB,
writes to the same file system, and starts afresh in each round; `tcpdump` builds no index. CPU time
is the whole process's, user and system, from when it is listening until it has exited, so it
includes the last index and the final writes. It leaves out the kernel's copy into the ring, which
the sender pays for in every case, and the write-back that `tcpdump` leaves to the kernel. Through
iSCSI, the volume is a cached LUN of a `tgtd` on the same machine, whose time is left out too. Its
target has the lengths of the example `targets.conf`, except in the row with tgt's defaults.
`stenotype` 1.0.1 hangs on its way out when no write is pending, so it is killed once it has written
its index.

With several threads, the cost of each kind of thread is taken from the scheduler just before the
recorder is stopped. Cores for 40 Gbit/s are those costs times the packets a second of a full link,
so they are an extrapolation. They leave out the driver and the kernel's copy into the rings. There
is one indexer and one committer, so a figure above 1 for either means several recorders, each with
its own volume and its own part of the traffic. Capture threads also take turns to checksum and
queue their chunks.

For the query, the volume is on the modelled disk of `tests/model/timing.h`, in real time, and holds
two packets of one host among a million. Jumbo frames arrive faster than the disk takes them, and
`hyperion query` asks for that host once the buffer of 1 GiB is more than half full.
"""
import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

from support.capture import CAPTURE, Link, Recorder, make_volume, private_network
from support.environment import BIN, TOP, run as run_program, wait_until
from support.hyperion import traffic_in_memory
from support.model import ModelDisk
from support.target import Target, format_cache, make_disk
from support.unpacked import unpacked_program

OURS = "hyperion-capture"
LOADS = {"flows": "Realistic flows", "flood": "A flood of unique addresses"}
EXAMPLE_PARAMETERS = re.findall(r"^\s*(\w+Length) (\d+)$",
                                (TOP / "target/examples/targets.conf").read_text(), re.MULTILINE)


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


def hyperion_on_lun(folder, link, send, parameters=EXAMPLE_PARAMETERS):
    with Target() as target:
        lun = target.add_lun(make_disk(folder / "disk", "2G"),
                             cache=format_cache(folder / "ssd", size="256M"))
        for name, value in parameters:
            target.configure("update", "target", "--tid", 1, "--name", name, "--value", value)
        return hyperion(make_volume(lun), folder, link, send)


def hyperion_on_default_lun(folder, link, send):
    return hyperion_on_lun(folder, link, send, parameters=())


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
             f"{OURS}, through iSCSI with tgt's defaults": hyperion_on_default_lun,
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


def thread_costs(folder, link, threads, length, count):
    """Nanoseconds a packet for each kind of thread, and the packets lost."""
    def seconds():
        sums = Counter()
        for task in Path(f"/proc/{recorder.process.pid}/task").iterdir():
            with contextlib.suppress(OSError):
                sums[(task / "comm").read_text().strip()] += int(
                    (task / "schedstat").read_text().split()[0]) / 1e9
        return sums

    volume = make_volume(folder / "threads", "2G")
    with Recorder(volume, "-i", link.name, "--ring", "128M", "--buffer", "256M", "--threads",
                  threads) as recorder:
        before = seconds()
        link.send(count, "--length", length)
        recorder.wait_for(count)
        spent = seconds() - before
        stored = recorder.stop()[0]["packets"]
    volume.unlink()
    return {"lost": count - stored,
            **{name: spent[name] / count * 1e9 for name in (link.name, "indexer", "streamfs")}}


def fan_out(bench, link, count):
    cases = [(length, threads) for length in (68, 800) for threads in (1, 2, 4)]
    results = bench.interleave(
        {(length, threads): lambda length=length, threads=threads: thread_costs(
            bench.scratch, link, threads, length, count if length < 100 else count // 3)
         for length, threads in cases}, rounds=3)
    kinds = (link.name, "indexer", "streamfs")
    bench.target("Several threads: packets lost, worst round",
                 max(each["lost"].high for each in results.values()), at_most=0, unit="", spec=",")
    bench.heading("Several threads for one interface")
    # On the wire, a frame has 24 bytes more: its checksum, the preamble and the gap.
    bench.table(["frame, bytes", "threads", "capture, ns a packet", "indexer", "committer",
                 "cores for 40 Gbit/s: capture", "indexer", "committer"],
                [[length, threads, *(each[kind] for kind in kinds),
                  *(f"{each[kind].median * 5 / (length + 24):.2f}" for kind in kinds)]
                 for (length, threads), each in results.items()])


def query_while_behind(bench, link):
    """Seconds for the query, and how full the buffer was after it."""
    def fullness():
        status = recorder.status()["recorder"]
        return status["buffered_bytes"] / status["buffer_size"]

    image = make_disk(bench.scratch / "image", "16G")
    with ModelDisk("hdd", image) as disk:
        with traffic_in_memory(10**6, "--length=68", "--needle=192.0.2.7") as source:
            run_program(BIN / "hyperion", "import", "--volume", make_volume(disk.path, "16G"),
                        source)
        with Recorder(disk.path, "-i", link.name, "--buffer", "1G") as recorder:
            disk.set_scale(1)
            sender = link.start_sending(10**6, "--length", 9000, "--rate", 24000)
            try:
                wait_until(lambda: fullness() > 0.55, "the buffer to fill")
                start = time.monotonic()
                answer = json.loads(recorder.hyperion("query", "--count", "--json", "--stream",
                                                      "import", "host 192.0.2.7").stdout)
                figures = {"seconds": time.monotonic() - start, "full": 100 * fullness(),
                           "reads": answer["report"]["reads"]}
                assert answer["packets"] == 2
            finally:
                sender.kill()
                sender.communicate()
                disk.set_scale(0)
    image.unlink()
    return figures


def busy_disk(bench, link):
    result = bench.interleave({"query": lambda: query_while_behind(bench, link)}, rounds=3)["query"]
    bench.target("An indexed query while the disk cannot keep up (modelled)", result["seconds"],
                 at_most=2, unit=" s")
    bench.heading("A query while the disk cannot keep up")
    bench.table(["seconds (modelled)", "reads", "buffer afterwards, % full"],
                [[result["seconds"], result["reads"], result["full"]]])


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
            if load == "flows":
                through_iscsi = results[f"{OURS}, through iSCSI"]["cpu"]
                bench.target(f"{title}: CPU per packet through iSCSI, over tcpdump's",
                             through_iscsi / results["tcpdump -w"]["cpu"], at_most=1)
            bench.heading(f"{title}, {count:,} packets")
            bench.table(["", "CPU per packet, us", "over tcpdump's", "packets a second", "lost",
                         "peak memory, MiB"],
                        [[name, f"{each['cpu']:.3f}",
                          f"{each['cpu'] / results['tcpdump -w']['cpu']:.2f}", each["rate"],
                          each["lost"], f"{each['memory']:.0f}"] for name, each in results.items()])
            bars[title] = {name: each["cpu"] for name, each in results.items()}
        fan_out(bench, link, count)
        busy_disk(bench, link)
    bench.plot_bars("cpu", "CPU per packet", bars, "microseconds")
