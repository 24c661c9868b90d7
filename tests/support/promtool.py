"""Prometheus's checker. Its Debian package starts a server, so it is unpacked, not installed."""
import shutil
import tempfile
from pathlib import Path

from support.environment import BUILD, require, run


def find():
    unpacked = BUILD / "promtool"
    if not unpacked.exists() and not shutil.which("promtool"):
        with tempfile.TemporaryDirectory(dir=BUILD) as folder:
            fetched = run("apt-get", "download", "prometheus", cwd=folder, status=None)
            require(fetched.returncode == 0, f"needs promtool: {fetched.stderr}")
            run("sh", "-c", "dpkg-deb --fsys-tarfile *.deb | tar -x ./usr/bin/promtool", cwd=folder)
            (Path(folder) / "usr/bin/promtool").rename(unpacked)
    return shutil.which("promtool") or unpacked


def promtool(*arguments, **options):
    return run(find(), *arguments, **options)
