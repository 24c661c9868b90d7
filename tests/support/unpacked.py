"""Programs from Debian packages that would start a service if they were installed."""
import shutil
import tempfile
from pathlib import Path

from support.environment import BUILD, require, run


def unpacked_program(package, path):
    """The installed program, or else a copy that is unpacked into the build folder."""
    name = Path(path).name
    if not (BUILD / name).exists() and not shutil.which(name):
        with tempfile.TemporaryDirectory(dir=BUILD) as folder:
            fetched = run("apt-get", "download", package, cwd=folder, status=None)
            require(fetched.returncode == 0, f"needs {name}: {fetched.stderr}")
            run("sh", "-c", f"dpkg-deb --fsys-tarfile *.deb | tar -x .{path}", cwd=folder)
            Path(folder + path).rename(BUILD / name)
    return shutil.which(name) or BUILD / name
