"""The last release, built from the repository's history as a peer."""
import subprocess

import pytest

from support.environment import BUILD, TOP, run

COMMIT = "469055d"
NAME = "release 1.0.0"


def build():
    """Returns its build folder, which is kept for the next run."""
    source = BUILD / f"release-{COMMIT}"
    if not (source / "built").exists():
        archive = subprocess.run(["git", "-C", TOP, "archive", COMMIT], capture_output=True)
        if archive.returncode:
            pytest.skip(f"needs a clone that has commit {COMMIT}, to build {NAME} from")
        (source / "build").mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-xC", source], input=archive.stdout, check=True)
        run("cp", "-a", BUILD / "tgt-source", source / "build")
        # Its PostgreSQL extension is for version 15 alone, and newer compilers warn of more.
        run("../configure", "--quiet", "--disable-postgres", "CFLAGS=-O2 -g1 -pipe",
            f"--with-tgt-source={source}/build/tgt-source", cwd=source / "build")
        run(source / "scripts/build", "release", timeout=1800)
        (source / "built").touch()
    return source / "build"
