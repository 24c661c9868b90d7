"""Finding two packets, and one minute, in archives of two sizes.

The traffic is the *flows* and the *flood* of the [import benchmark](import.md), at 110,000 packets
a second. Fifteen hosts each send two packets, a quarter and three quarters of the way through.
Their addresses lie among the others, so that only signatures can tell where they are.

A two-packet query is a whole run of `hyperion query -w`, from the start of the process, on a volume
that is read from the disk with direct I/O. A round gives the median over the fifteen hosts. Its
peer is `tcpdump -r -w` with the same filter, on a pcap file that is in memory. The share that is
read counts every byte from the volume, its labels and root included, against the blocks in use.

The one-minute queries ask for the same minute of the same traffic in both archives: one counts the
packets of port 25, and one those of a host that is not there.
"""
import statistics
import time

from harness import Samples
from support.capture import read_pcap
from support.environment import require, run as execute
from support.hyperion import Volume, traffic_in_memory

START = 1767225600
NEEDLES = {"flows": [f"10.200.{number}.7" for number in range(15)],
           "flood": [f"240.200.{number}.7" for number in range(15)]}


def seconds_for(work):
    start = time.monotonic()
    found = work()
    elapsed = time.monotonic() - start
    # A flood's own sources may happen to include a needle's address.
    assert sum(data[34:36] == (31337).to_bytes(2, "big") for *_, data in found) == 2
    return elapsed


def two_packets(bench, volume, source, needles):
    def hyperion():
        return statistics.median(seconds_for(lambda: volume.packets(f"host {host}"))
                                 for host in needles)

    def tcpdump():
        with open(source, "rb") as file:
            return seconds_for(lambda: read_pcap(execute(
                "tcpdump", "-r", "-", "-w", "-", f"host {needles[0]}", stdin=file,
                text=False).stdout))

    reports = [volume.ask("query", "--count", f"host {host}")["report"] for host in needles]
    return {**bench.interleave({"hyperion": hyperion, "tcpdump": tcpdump}, rounds=3),
            "read": Samples(each["bytes_read"] / 1024 for each in reports),
            "share": Samples(100 * each["bytes_read"] / each["archive_bytes"] for each in reports)}


def archive_and_search(bench, mode, packets):
    volume = Volume(bench.scratch / f"{mode}-{packets}").format(f"--size={packets * 84 + 2**26}")
    planted = [f"--needle={host}" for host in NEEDLES[mode]]
    with traffic_in_memory(packets, "--length=68", f"--mode={mode}", *planted) as source:
        volume.run("import", source)
        return volume, two_packets(bench, volume, source, NEEDLES[mode])


def one_minute(bench, volumes, expression):
    start, end = bench.size((15, 75), (0.5, 1.5))

    def ask(volume):
        report = volume.ask("query", "--count", "--from", START + start, "--to", START + end,
                            expression)["report"]
        return {"read": report["bytes_read"] / 1024, "ms": report["seconds"] * 1000}

    return bench.interleave({size: lambda volume=volume: ask(volume)
                             for size, volume in volumes.items()}, rounds=5)


def available_memory():
    with open("/proc/meminfo") as file:
        return next(int(line.split()[1]) for line in file if "MemAvailable" in line) * 1024


def run(bench):
    small = bench.size(10_000_000, 300_000)
    large = 10 * small
    require(available_memory() > 100 * large, "needs 10 GB of memory, for tcpdump's file")
    volumes, results = {}, {}
    for packets in (small, large):
        volumes[packets], results["flows", packets] = archive_and_search(bench, "flows", packets)
    minutes = {text: one_minute(bench, volumes, text) for text in ("port 25", "host 10.201.0.7")}
    _, results["flood", small] = archive_and_search(bench, "flood", small)

    def speedup(key):
        return results[key]["tcpdump"] / results[key]["hyperion"]

    for packets, goal in ((small, 50), (large, 300)):
        bench.target(f"two packets in {packets:,}, against a scan", speedup(("flows", packets)),
                     at_least=goal, spec=".0f")
        bench.target(f"share read for two packets in {packets:,}",
                     results["flows", packets]["share"], at_most=0.02, unit="%", spec=".4f")
    for text, sizes in minutes.items():
        bench.target(f"bytes read for a minute of `{text}`, larger archive over smaller",
                     sizes[large]["read"] / sizes[small]["read"], at_most=1.1)
    bench.heading("Two packets")
    bench.table(["traffic", "packets", "hyperion, ms", "tcpdump, ms", "times faster", "KiB read",
                 "share read, %"],
                [[*key, each["hyperion"] * 1000, each["tcpdump"] * 1000, speedup(key), each["read"],
                  each["share"]] for key, each in results.items()])
    bench.text("The ranges of what is read are over the fifteen hosts.")
    bench.plot_bars("time", "Finding two packets",
                    {f"{mode}, {packets:,}": {who: each[who] * 1000
                                              for who in ("hyperion", "tcpdump")}
                     for (mode, packets), each in results.items()}, "milliseconds", log_y=True)
    bench.heading("One minute")
    bench.table(["expression", "packets in the archive", "KiB read", "ms"],
                [[f"`{text}`", size, each["read"], each["ms"]]
                 for text, sizes in minutes.items() for size, each in sizes.items()])
