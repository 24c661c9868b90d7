"""Importing packets, with full indexing.

`tests/bin/traffic` writes pcap files of 68-byte packets, which are read from memory. *Flows* has
2,000 conversations at a time, of heavy-tailed length, between 25,000 hosts. In the *flood* every
packet has a new source address and a random port, which is the worst case for the index. In the
*scan* one host tries every port of one server after another.

Each round times `hyperion format` and `hyperion import` together, to a new file, and `tcpdump -r
-w` to a new file followed by `sync` of that file. Both end with everything durable. The last row
does the same with the volume and the copy in memory, where only the two cores set the pace. CPU
time is user and system time of all threads. The index's size includes its checksums.
"""
import os
import resource
import tempfile
import time
from pathlib import Path

from support.environment import run as execute
from support.hyperion import Volume, traffic_in_memory

LINE_RATE = 14.88


def timed(packets, work):
    """Millions of packets a second, and CPU nanoseconds a packet."""
    def cpu():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start, start_cpu = time.monotonic(), cpu()
    work()
    return {"rate": packets / (time.monotonic() - start) / 1e6,
            "cpu": (cpu() - start_cpu) / packets * 1e9}


def compare(bench, folder, source, packets):
    output = folder / "output"

    def hyperion():
        volume = Volume(output)
        figures = timed(packets, lambda: volume.format(f"--size={packets * 84 + 2**26}").run(
            "import", source))
        stream = volume.streams()["import"]
        assert stream["packets"] == packets and not stream["unindexed_chunks"]
        output.unlink()
        return {**figures, "index": stream["index_bytes"] / packets}

    def tcpdump():
        figures = timed(packets, lambda: execute(
            "sh", "-c", 'tcpdump -r - -w - <"$0" >"$1" && sync "$1"', source, output))
        assert output.stat().st_size == os.stat(source).st_size
        output.unlink()
        return figures

    return bench.interleave({"hyperion": hyperion, "tcpdump": tcpdump}, rounds=5)


def run(bench):
    packets = bench.size(10_000_000, 300_000)
    results = {}
    for mode in ("flows", "flood", "scan"):
        with traffic_in_memory(packets, "--length=68", f"--mode={mode}") as source:
            results[mode] = compare(bench, bench.scratch, source, packets)
            if mode == "flows":
                with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
                    in_memory = compare(bench, Path(folder), source, packets)
    results["flows, in memory"] = in_memory

    def speedup(name):
        return results[name]["hyperion"]["rate"] / results[name]["tcpdump"]["rate"]

    flows = results["flows"]["hyperion"]
    bench.target("import of flows, against tcpdump and sync", speedup("flows"), at_least=1)
    bench.target("import of a flood, against tcpdump and sync", speedup("flood"), at_least=1)
    bench.target("import of flows, against the paper", flows["rate"], at_least=1, unit=" Mpps")
    bench.target("import of flows in memory, against 10 GbE", in_memory["hyperion"]["rate"],
                 at_least=LINE_RATE, unit=" Mpps")
    bench.target("index of flows, a packet", flows["index"], at_most=2.5, unit=" B")
    bench.target("index of a flood, a packet", results["flood"]["hyperion"]["index"], at_most=2,
                 unit=" B")
    bench.table(
        [f"{packets:,} packets", "hyperion, Mpps", "tcpdump, Mpps", "hyperion, CPU ns a packet",
         "tcpdump, CPU ns a packet", "index, B a packet"],
        [[name, each["hyperion"]["rate"], each["tcpdump"]["rate"], each["hyperion"]["cpu"],
          each["tcpdump"]["cpu"], each["hyperion"]["index"]] for name, each in results.items()])
    bench.plot_bars("rate", "Import rate",
                    {name: {who: figures["rate"] for who, figures in each.items()}
                     for name, each in results.items()}, "million packets a second")
