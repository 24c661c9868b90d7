"""Who waits for a busy disk

The engine runs on a virtual clock, on the modelled disk of `tests/model/`, so every figure is
modelled and none depends on the machine. The SSD takes no time, and is too small to matter. A round
is two modelled minutes from a fresh cache with default settings, so it includes the search for the
depth. Rounds differ in their seed.

Probes are reads of 8 KiB at random places in the class `random3`. They arrive at random moments,
20 a second, however long the earlier ones take. A scan keeps eight reads of 128 KiB in flight, in
the class `sequential`. The array deals objects of 4 MiB out to eight such disks, as Ceph does, and
a request goes whole to the disk that has its first byte. Its load is 48 reads of 64 KiB at random
places, in the class `sequential`.
"""
import json

from harness import Samples
from support.environment import TOOLS, run as run_program

PROBES = "{},random3,random,8192,0,20"
SCANS = ["0,sequential,scan,131072,8,0"] * 4
SCATTERED = "0,sequential,random,65536,48,0"
OFF = "disk_depth=off"


def contend(bench, *arguments, drives=1):
    """For each load, {figure: Samples}."""
    rounds = [json.loads(run_program(TOOLS / "cache_contend", seed, drives, bench.size(120, 10),
                                     *arguments, cwd=bench.scratch).stdout)
              for seed in range(1, bench.size(3, 1) + 1)]
    return [{key: Samples(each[key] for each in load) for key in load[0]} for load in zip(*rounds)]


def throughput(loads):
    return Samples(map(sum, zip(*(load["bytes_per_second"].values for load in loads))))


def beside_scans(bench):
    alone, = contend(bench, PROBES.format(0))
    scans_alone = throughput(contend(bench, *SCANS))
    rows = [["probes alone", alone["median_ns"] / 1e6, alone["p99_ns"] / 1e6, ""],
            ["scans alone", "", "", scans_alone / 1e6]]
    for name, arguments, judged in [
            ("both, with `disk_depth=off`", [OFF, PROBES.format(0)], False),
            ("both on one LUN", [PROBES.format(0)], True),
            ("both on two LUNs of one disk", [PROBES.format(1)], True)]:
        bench.log(name)
        probes, *scans = contend(bench, *arguments, *SCANS)
        rows.append([name, probes["median_ns"] / 1e6, probes["p99_ns"] / 1e6,
                     throughput(scans) / 1e6])
        if judged:
            bench.target(f"{name}: p99 of missed probes, over their own",
                         probes["p99_ns"] / alone["p99_ns"], at_most=3)
            bench.target(f"{name}: what the scans keep", throughput(scans) / scans_alone * 100,
                         at_least=60, unit="%", spec=".0f")
    bench.heading("Probes beside four scans")
    bench.table(["load", "probes' median, ms", "probes' p99, ms", "scans, MB/s"], rows)


def on_an_array(bench):
    rates = {depth: throughput(contend(bench, f"disk_depth={depth}", PROBES.format(0), SCATTERED,
                                       drives=8)[1:])
             for depth in ("off", "auto", 1)}
    bench.target("an array's throughput beside probes, over `disk_depth=off`",
                 rates["auto"] / rates["off"], at_least=0.85)
    bench.heading("An array of eight disks, beside probes")
    bench.table(["`disk_depth`", "MB/s"], [[name, rate / 1e6] for name, rate in rates.items()])


def between_luns(bench):
    rows = []
    for setting, name in [(OFF, "`disk_depth=off`"), ("weight=100", "equal weights"),
                          ("weight=300", "`disk_weight=300` for the first")]:
        loads = contend(bench, setting, "0,random3,random,8192,8,0", "1,random3,random,8192,64,0")
        rows.append([name, *(load["requests_per_second"] for load in loads)])
    bench.heading("Two LUNs that read one disk at random")
    bench.table(["settings", "reads a second at depth 8", "at depth 64"], rows)


def run(bench):
    beside_scans(bench)
    on_an_array(bench)
    between_luns(bench)
