"""What ./run and ./run demo do once everything is built."""
import os
import re
import shlex
import signal
import subprocess

from support.environment import BUILD, TOP, run
from support.target import stats


def test_the_demo_shows_a_scan_flushing_lru_alone_and_cleans_up():
    output = run(TOP / "scripts/demo").stdout
    rows = re.findall(r"^  (lru|paper|adaptive) +(\d+)% +(\d+)%$", output, re.M)
    assert rows == [("lru", "100", "0"), ("paper", "100", "100"), ("adaptive", "100", "100")]
    assert "Imported 1,000,000 packets" in output
    assert "172.16.1.10" in output and "monitors: 1 passed over by the index" in output
    assert not list(BUILD.glob("demo-*"))


def test_serve_says_how_to_connect_and_keeps_its_cache(tmp_path):
    with subprocess.Popen([TOP / "scripts/serve", "--portal", "127.0.0.1:0"], text=True,
                          stdout=subprocess.PIPE,
                          env=dict(os.environ, DSS_SERVE_DIR=tmp_path)) as server:
        try:
            suggestion = next(line for line in server.stdout if "dss-bench" in line)
            run(*shlex.split(suggestion), "--time", "200ms")
        finally:
            server.send_signal(signal.SIGINT)
        assert server.wait(timeout=90) == 0
    assert stats(tmp_path / "cache.img")["classes"]["random1"]["cached_blocks"] > 0
