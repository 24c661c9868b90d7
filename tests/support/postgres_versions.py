"""Each PostgreSQL that pg_dss supports: the system's own, and the others from conda-forge."""
import fcntl
import functools
import os
import re
import shutil
from pathlib import Path

from support.environment import BUILD, require, run

SUPPORTED = (15, 16, 17, 18)
MODULE = BUILD / "initiator-tools/postgres/.libs/pg_dss.so"


def configured_version():
    makefile = BUILD / "Makefile"
    text = makefile.read_text() if makefile.exists() else ""
    found = re.search(r"^PG_PKGLIBDIR = .*/(\d+)/", text, re.M)
    return int(found[1]) if found else SUPPORTED[0]


SYSTEM = configured_version()
OTHERS = [version for version in SUPPORTED if version != SYSTEM]
# The versions that whole suites run on.
TESTED = [SYSTEM, *(OTHERS if os.environ.get("DSS_LONG") else ())]


@functools.cache
def other_installation(version: int) -> Path:
    """A folder with that PostgreSQL, and today's pg_dss installed in it."""
    root = BUILD / "postgresql" / str(version)
    root.parent.mkdir(exist_ok=True)
    with open(root.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        # conda-forge builds on a C library that still had this header. It is made last.
        header, module = root / "include/xlocale.h", root / "lib/pg_dss.so"
        if not header.exists():
            require(shutil.which("micromamba"), f"needs micromamba to fetch PostgreSQL {version}")
            shutil.rmtree(root, ignore_errors=True)
            run("micromamba", "create", "-y", "-q", "-p", root, "--override-channels",
                "-c", "conda-forge", f"postgresql={version}", timeout=600)
            header.write_text("#include <locale.h>\n")
        if not module.exists() or module.stat().st_mtime < MODULE.stat().st_mtime:
            run("make", "-s", "-C", BUILD, "install-pg-dss", f"PG_CONFIG={root}/bin/pg_config",
                "CFLAGS=-O0", f"CPPFLAGS=-Wc,-idirafter,{header.parent}", timeout=600)
    return root
