"""A private PostgreSQL cluster that loads pg_dss from the build folder.

    with Cluster() as cluster:
        cluster.start({"work_mem": "64kB"})
        cluster.connect().rows("select 1")
"""
import os
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

import psycopg2

from support.environment import TOP, require, run, wait_until
from support.postgres_versions import MODULE, SYSTEM, other_installation

PROGRAMS = Path(f"/usr/lib/postgresql/{SYSTEM}/bin")
# PostgreSQL refuses to run as root.
ACCOUNT = "postgres" if os.geteuid() == 0 else None
AS_ACCOUNT = ["--reuid", ACCOUNT, "--regid", ACCOUNT, "--init-groups"] if ACCOUNT else []


def own_folder(path):
    path.mkdir(mode=0o700, exist_ok=True)
    if ACCOUNT:
        shutil.chown(path, ACCOUNT, ACCOUNT)
    return path


def stage_extension(root):
    """Lays pg_dss out under `root`, where Debian's setting extension_destdir finds it."""
    modules = root / f"usr/lib/postgresql/{SYSTEM}/lib"
    extensions = root / f"usr/share/postgresql/{SYSTEM}/extension"
    for folder in modules, extensions:
        folder.mkdir(parents=True)
    shutil.copy(MODULE, modules)
    for pattern in "*.control", "*.sql":
        for file in (TOP / "initiator-tools/postgres").glob(pattern):
            shutil.copy(file, extensions)
    run("chmod", "-R", "a+rX", root)
    return {"extension_destdir": root, "dynamic_library_path": f"{modules}:$libdir"}


def stage_installation(version, root):
    """Repeats an installation at `root`, since PostgreSQL's account may not reach the build."""
    parts = [other_installation(version) / part for part in ("bin", "lib", "share")]
    root.mkdir()
    run("cp", "-al" if root.stat().st_dev == parts[0].stat().st_dev else "-a", *parts, root)
    return root / "bin"


def settings_text(settings):
    return "".join(f"{name} = '{value}'\n" for name, value in settings.items())


class Session:
    """One connection, in autocommit mode."""

    def __init__(self, folder, user):
        self.connection = psycopg2.connect(host=str(folder), user=user, dbname="postgres")
        self.connection.autocommit = True
        self.pid = self.connection.get_backend_pid()
        self.thread = self.outcome = None

    def rows(self, sql, *parameters):
        with self.connection.cursor() as cursor:
            cursor.execute(sql, parameters or None)
            return cursor.fetchall() if cursor.description else None

    def value(self, sql, *parameters):
        return self.rows(sql, *parameters)[0][0]

    def begin(self, sql):
        """Runs `sql` in the background. finish() returns its rows, or its exception."""
        def work():
            try:
                self.outcome = self.rows(sql)
            except psycopg2.Error as failure:
                self.outcome = failure

        self.thread = threading.Thread(target=work, daemon=True)
        self.thread.start()

    def finish(self):
        self.thread.join(timeout=300)
        assert not self.thread.is_alive(), "the statement did not end"
        return self.outcome

    def close(self):
        self.connection.close()


class Cluster:
    """Listens on a socket in its own folder only. `data` puts the data directory elsewhere."""

    def __init__(self, data=None, initdb=(), version=SYSTEM):
        require(MODULE.exists() and (PROGRAMS / "postgres").exists(),
                "needs PostgreSQL and a build with pg_dss")
        if version != SYSTEM:
            other_installation(version)  # may skip, so before there is anything to clean up
        self.folder = own_folder(Path(tempfile.mkdtemp(prefix="pg-")))
        self.data = own_folder(data or self.folder / "data")
        self.version, self.process, self.sessions = version, None, []
        if version == SYSTEM:
            self.programs, paths = PROGRAMS, stage_extension(self.folder / "root")
        else:
            self.programs, paths = stage_installation(version, self.folder / "root"), {}
        self.base_settings = {
            **paths, "shared_preload_libraries": "pg_dss",
            "listen_addresses": "", "unix_socket_directories": self.folder, "jit": "off",
            "autovacuum": "off", "max_connections": 20, "shared_buffers": "16MB", "fsync": "off",
        }
        self.tool("initdb", "--no-sync", "--auth=trust", "--username=postgres", "--locale=C",
                  "--wal-segsize=1", *initdb, self.data)
        with open(self.data / "postgresql.conf", "a") as file:
            file.write("include_if_exists = 'test.conf'\n")

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            print("PostgreSQL's log ends with:", self.log()[-3000:], sep="\n")
        self.close()

    def tool(self, name, *arguments, **options):
        environment = dict(os.environ, PGHOST=str(self.folder), PGUSER="postgres")
        return run("setpriv", *AS_ACCOUNT, self.programs / name, *arguments, env=environment,
                   cwd="/", **options)

    def configure(self, settings):
        (self.data / "test.conf").write_text(settings_text({**self.base_settings, **settings}))
        (self.data / "test.conf").chmod(0o644)

    def start(self, settings=(), prefix=()):
        self.configure(dict(settings))
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                [*prefix, "setpriv", *AS_ACCOUNT, "--pdeathsig", "QUIT",
                 self.programs / "postgres", "-D", self.data],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd="/")
        self.wait_until_ready()

    def wait_until_ready(self):
        def ready():
            assert self.process.poll() is None, self.log()[-3000:]
            try:
                Session(self.folder, "postgres").close()
            except psycopg2.OperationalError:
                return False
            return True

        wait_until(ready, "PostgreSQL to accept connections", timeout=120)

    def connect(self, user="postgres"):
        self.sessions.append(Session(self.folder, user))
        return self.sessions[-1]

    def disconnect(self):
        while self.sessions:
            session = self.sessions.pop()
            if session.thread and session.thread.is_alive():
                session.connection.cancel()
                session.finish()
            session.close()

    def log(self):
        log = self.folder / "log"
        return log.read_text(errors="replace") if log.exists() else ""

    def stop(self):
        self.disconnect()
        if self.process and self.process.poll() is None:
            self.tool("pg_ctl", "stop", "--no-wait", "--mode=fast", "-D", self.data)
            assert self.process.wait(timeout=120) == 0, self.log()[-3000:]

    def close(self):
        try:
            self.stop()
        finally:
            if self.process and self.process.poll() is None:
                self.process.kill()
            shutil.rmtree(self.folder)
