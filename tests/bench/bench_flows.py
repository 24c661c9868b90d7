"""Names, Community IDs and lists: what they cost an import, and how soon they are found.

The traffic is the *flows* of the [import benchmark](import.md). In *named flows*, each DNS packet
also asks about a name, and each connection to port 443 or 80 sends one in a ClientHello or a
request. The names are drawn from a million, with skewed popularity.

An import is `hyperion import` from memory to a volume on the disk, and its peer is that of release
1.0.0, which looks for no names and computes no IDs. The cutoff is 1G, so that it does its work and
leaves nothing out.

A search is a whole run of `hyperion query -w`, from the start of the process, on a volume of named
flows that is read from the disk with direct I/O. It fetches all the packets of the flows. The
fifteen names are the rarest in a second from the middle, and the fifteen IDs are those of its first
flows. The list has 50,000 addresses in the clients' network and 50,000 names, all absent, as
are their /24s and the names' parent domains.
Memory is the peak resident size of `hyperion flows -n 10` on a flood, where each packet is a flow.
"""
import json
import os
import resource
import statistics
import subprocess
import time

import release
from support.environment import BIN, TOOLS, run as run_program
from support.hyperion import Volume, traffic_in_memory

START = 1767225600
RATE = 110_000
IMPORTS = {"default": [],
           "with a cutoff and without duplicates": ["--flow-cutoff=1G", "--drop-duplicates"]}


def compare_imports(bench, packets, *traffic):
    def cpu():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    def measure(program, options):
        volume = Volume(bench.scratch / "import")
        run_program(program, "format", *volume.options, f"--size={packets * 100 + 2**26}")
        start, start_cpu = time.monotonic(), cpu()
        run_program(program, "import", *volume.options, *options, source)
        figures = {"rate": packets / (time.monotonic() - start) / 1e6,
                   "cpu": (cpu() - start_cpu) / packets * 1e9}
        stream = volume.streams()["import"]
        assert not stream["unindexed_chunks"]
        volume.devices[0].unlink()
        return {**figures, "index": stream["index_bytes"] / stream["packets"]}

    imports = {release.NAME: (release.build() / "bin/hyperion", []),
               **{name: (BIN / "hyperion", options) for name, options in IMPORTS.items()}}
    with traffic_in_memory(packets, "--length=68", *traffic) as source:
        return bench.interleave({name: lambda each=each: measure(*each)
                                 for name, each in imports.items()}, rounds=9, warmup=1)


def make_archive(bench, name, packets, *traffic):
    volume = Volume(bench.scratch / name).format(f"--size={packets * 100 + 2**26}")
    command = [TOOLS / "traffic", "-n", str(packets), "--length=68", *traffic, "-w", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as source:
        volume.run("import", "-", stdin=source.stdout, timeout=3600)
    return volume


def searches(bench, volume, packets):
    def search(expressions):
        seconds = []
        for expression in expressions:
            start = time.monotonic()
            found = volume.run("query", "-w", "-", expression, text=False).stdout
            seconds.append(time.monotonic() - start)
            assert len(found) > 24
        return {"median": statistics.median(seconds), "worst": max(seconds)}

    middle = START + packets // RATE // 2
    flows = [flow for flow in volume.flows("--from", middle, "--to", middle + 1) if flow["names"]]
    names = sorted({flow["names"][0] for flow in flows}, key=lambda name: (len(name), name))[-15:]
    return bench.interleave({
        "a name": lambda: search(f"name {name}" for name in names),
        "a Community ID": lambda: search(f"community-id {flow['community_id']}"
                                         for flow in flows[:15])}, rounds=3)


def absent_list(bench, volume):
    path = bench.scratch / "list"
    path.write_text("".join(f"10.{1 + i // 65536}.{i >> 8 & 255}.{i & 255}\nwww.other-{i}.example\n"
                            for i in range(50000)))
    answer = json.loads(volume.run("query", "--count", "--json", "--list", path).stdout)
    assert not answer["packets"]
    return answer["report"]


def peak_mebibytes(volume):
    process = subprocess.Popen([BIN / "hyperion", "flows", *volume.options, "-n10"],
                               stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert not status
    return usage.ru_maxrss / 1024


def run(bench):
    small = bench.size(10_000_000, 600_000)
    large = 10 * small
    floods = {packets: peak_mebibytes(make_archive(bench, f"flood-{packets}", packets,
                                                   "--mode=flood"))
              for packets in (max(small // 10, 300_000), small)}
    imports = {"flows": compare_imports(bench, small),
               "named flows": compare_imports(bench, small, "--names")}
    volume = make_archive(bench, "large", large, "--names")
    found, report = searches(bench, volume, large), absent_list(bench, volume)

    for name in IMPORTS:
        bench.target(f"import of flows, {name}, against {release.NAME}",
                     imports["flows"][name]["rate"] / imports["flows"][release.NAME]["rate"],
                     at_least=0.8)
    bench.target("index of flows, a packet", imports["flows"]["default"]["index"], at_most=2.5,
                 unit=" B")
    for what, seconds in found.items():
        bench.target(f"{what} among {large:,} packets", seconds["median"], at_most=0.1, unit=" s",
                     spec=".3f")
    bench.target("memory for the larger flood, over the smaller",
                 floods[small] / min(floods.values()), at_most=1.1)
    bench.heading("Importing")
    bench.table([f"{small:,} packets", "import", "Mpps", "CPU ns a packet", "index, B a packet"],
                [[traffic, name, each["rate"], each["cpu"], each["index"]]
                 for traffic, results in imports.items() for name, each in results.items()])
    bench.heading("Searching")
    bench.table(["for", "median of fifteen, ms", "slowest, ms"],
                [[what, each["median"] * 1000, each["worst"] * 1000]
                 for what, each in found.items()])
    bench.table(["list", "seconds", "MiB read", "MiB of index", "MiB in all", "chunks read"],
                [["100,000 absent entries", report["seconds"], report["bytes_read"] / 2**20,
                  volume.streams()["import"]["index_bytes"] / 2**20,
                  report["archive_bytes"] / 2**20, report["chunks_read"]]])
    bench.heading("Memory under a flood")
    bench.table(["packets", "MiB"], [list(each) for each in floods.items()])
