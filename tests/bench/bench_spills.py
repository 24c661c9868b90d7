"""Three ways to classify PostgreSQL's temporary files

PostgreSQL 15 with pg_dss runs on Debian's Linux 6.12 in QEMU, on ext4 through open-iscsi. The
figures are counted at the target, whose policy is `paper`. Each query sorts rows of 500 bytes
with `work_mem = 1MB`.

The small spill stays in the page cache and is deleted, so every byte that reaches the target is
waste. The large one outgrows the kernel's limit on dirty pages, here 8 MiB, so the flusher writes
it. It is then dropped from the page cache and read back. The row for pushing has
`pg_dss.push_threshold` at 4 MiB, the same as the flusher's own threshold.
"""
from support.target import Target, dssadm, stats
from vm.database import Database
from vm.guest import Guest

MIB = 1 << 20
SMALL = 2
# The value of pg_dss.temp_files, and the LUN's default class.
WAYS = {"nothing": ("off", "none"), "pushing": ("push", "none"), "ranges": ("range", "none"),
        "a LUN with `class=temp`": ("off", "temp")}


def sort(database, mebibytes, before_reading=""):
    seen, _ = database.arrivals(f"""
        set work_mem = '1MB'; begin; declare sorted no scroll cursor for
            select i, repeat('y', 500) from generate_series(1, {mebibytes * MIB // 520}) i
            order by -i, 2;
        move 1 sorted;
        {before_reading}
        move all sorted; commit""")
    return seen


def written(seen):
    return sum(count for key, count in seen.items() if key[1] == "write")


def measure(database, large, temp_files, default_class):
    def reads():
        temp = stats(database.lun.cache)["classes"]["temp"]
        return temp["read_hits"], temp["read_misses"]

    dssadm("set", database.lun.cache, "--backing", database.lun.backing, f"class={default_class}")
    database.start(**{"pg_dss.temp_files": temp_files, "pg_dss.push_threshold": "4MB"})
    database.rows("select await_ranges(0)")
    database.guest.run("sync")
    small = sort(database, SMALL)
    before = reads()
    seen = sort(database, large, f"\\! sync; for f in {database.data}/base/pgsql_tmp/*; do "
                                 "dd if=$f iflag=nocache count=0 status=none; done")
    hits, misses = (now - then for now, then in zip(reads(), before))
    database.stop()
    return [written(small) // 1024, f"{100 * seen['temp', 'write'] / written(seen):.1f}",
            f"{100 * hits / (hits + misses):.1f}"]


def run(bench):
    large, rows = bench.size(48, 12), []
    with Target() as target, Guest("6.12", target) as guest:
        guest.run(f"""echo {8 * MIB} >/proc/sys/vm/dirty_bytes
                      echo {4 * MIB} >/proc/sys/vm/dirty_background_bytes""")
        for number, (name, way) in enumerate(WAYS.items()):
            bench.log(name)
            folder = bench.scratch / f"way{number}"
            folder.mkdir()
            with Database(guest, folder, "ext4", lambda _: None, cache_size="256M") as database:
                rows.append([name, *measure(database, large, *way)])
    bench.table(["way", f"written for a {SMALL} MiB spill, KiB",
                 f"writes of a {large} MiB spill that were `temp`, %", "its reads that hit, %"],
                rows)
