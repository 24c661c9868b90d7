"""Where the build is, and what this machine lets a test do."""
import os
import platform
import subprocess
import time
from pathlib import Path

import pytest

TOP = Path(__file__).resolve().parents[2]
BUILD = TOP / "build"
BIN = BUILD / "bin"
TOOLS = BUILD / "tests" / "bin"
DEBIAN_12 = platform.freedesktop_os_release().get("VERSION_CODENAME") == "bookworm"


def require(condition, reason):
    """Skip aloud, except in CI, where everything must run."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require_root():
    require(os.geteuid() == 0, "needs root")


def public_data(relative):
    path = Path(os.environ.get("DSS_PUBLIC_DATA", "/nonexistent")) / relative
    require(path.exists(), f"needs {relative} in the folder named by DSS_PUBLIC_DATA")
    return path


def run(*command, status=0, timeout=300, text=True, **options):
    """Run to the end, capturing output. status=None accepts any exit status."""
    result = subprocess.run([str(word) for word in command], capture_output=True, text=text,
                            timeout=timeout, **options)
    assert status in (None, result.returncode), (
        f"{result.args} exited {result.returncode}\n{result.stdout[-2000:]}{result.stderr[-4000:]}")
    return result


def wait_until(condition, what, timeout=60):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return value
