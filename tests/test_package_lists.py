"""scripts/install-packages on systems other than this one. Stand-ins keep it from the real apt."""
import os

import pytest

from support.environment import TOP, run


def install(folder, system, release):
    (folder / "os-release").write_text(f"ID={system}\nVERSION_CODENAME={release}\n")
    for name, script in ("dpkg-query", "exit 1"), ("apt-get", f'echo "$@" >>{folder}/asked'), (
            "sudo", 'exec "$@"'):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    return run(TOP / "scripts/install-packages", "build", status=None, env=dict(
        os.environ, PATH=f"{folder}:{os.environ['PATH']}", DSS_OS_RELEASE=folder / "os-release"))


@pytest.mark.parametrize("release, version", [("bookworm", 15), ("trixie", 17)])
def test_each_debian_gets_its_own_packages(tmp_path, release, version):
    assert install(tmp_path, "debian", release).returncode == 0
    asked = (tmp_path / "asked").read_text().split()
    assert [name for name in asked if "postgresql" in name] == [f"postgresql-server-dev-{version}"]
    assert "gcc" in asked and release not in asked


def test_another_system_is_told_what_to_install(tmp_path):
    result = install(tmp_path, "fedora", "")
    assert result.returncode == 1 and not (tmp_path / "asked").exists()
    assert "libiscsi-dev" in result.stderr and "./configure --with-tgt-source=DIR" in result.stderr
