"""PostgreSQL with pg_dss in the guest, on a LUN with a cache of its own.

The cluster is made and filled on the host, where that is a hundred times quicker.
"""
import shlex

from support.environment import run
from support.loop import file_system, loop_on
from support.postgres import PROGRAMS, Cluster
from support.postgres_versions import SYSTEM
from support.target import make_disk
from vm.hinted_lun import HintedLun

SETTINGS = {"unix_socket_directories": "/run/postgresql", "shared_buffers": "4MB", "fsync": "on",
            "max_parallel_workers_per_gather": 0, "checkpoint_timeout": "1h",
            "bgwriter_lru_maxpages": 0, "wal_init_zero": "on"}
HELPERS = """
create extension pg_dss;
-- Ranges are sent by a worker, so a statement's first reads may come before them.
create function await_ranges(wanted int) returns boolean as $$ begin
    while coalesce((select sum(files) from pg_dss_luns), 0) < wanted + (
            select count(*) from pg_ls_waldir()) loop
        perform pg_sleep(0.05);
    end loop;
    return true;
end $$ language plpgsql;
"""


class Database:
    """`prepare(cluster)` runs on the host, and what it returns is kept as `prepared`."""

    def __init__(self, guest, folder, kind, prepare, version=SYSTEM, **cache_settings):
        self.guest, self.mount = guest, f"/mnt/{folder.name}"
        self.data = f"{self.mount}/data"
        self.cluster = Cluster(initdb=["--data-checksums"], version=version)
        try:
            self.cluster.start()
            self.cluster.connect().rows(HELPERS)
            self.prepared = prepare(self.cluster)
            self.cluster.stop()
            self.cluster.configure(SETTINGS)
            with loop_on(make_disk(folder / "hdd", "400M")) as device, \
                    file_system(device, kind) as root:
                run("cp", "-a", self.cluster.data, root / "data")
            self.lun = HintedLun(guest, folder, **cache_settings)
            guest.run(f"""mkdir -p {self.mount}; mount -o noatime {self.lun.disk} {self.mount}
                          install -d -o postgres /run/postgresql
                          dss-hint setup {self.lun.disk}""")
        except BaseException:
            self.cluster.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.stop()
            self.guest.run(f"umount {self.mount}")
        finally:
            self.cluster.close()

    def tool(self, name, arguments):
        return self.guest.run(f"cd /; {self.cluster.programs}/{name} {arguments}",
                              user="postgres").stdout

    def start(self, **settings):
        options = " ".join(f"-c {name}={value}" for name, value in settings.items())
        self.tool("pg_ctl", f"start -t 300 -D {self.data} -l /run/postgresql/log -o '{options}'")

    def stop(self):
        self.guest.run(f"""cd /; if [ -e {self.data}/postmaster.pid ]; then
                               {self.cluster.programs}/pg_ctl stop -t 300 -D {self.data}; fi""",
                       user="postgres")

    @staticmethod
    def psql(script):
        """A shell command. It runs as root, so that the script's `\\!` can drop the page cache."""
        return (f"{PROGRAMS}/psql -XAtq -v ON_ERROR_STOP=1 -h /run/postgresql -U postgres "
                f"<<<{shlex.quote(script)}")

    def rows(self, script):
        return self.guest.run(self.psql(script)).stdout.split()

    def arrivals(self, script):
        """What the script sent to the target, as HintedLun counts it, and what it printed."""
        return self.lun.arrivals(self.psql(script)), self.lun.result.stdout.split()
