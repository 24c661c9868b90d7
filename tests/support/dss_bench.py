"""dss-bench, with its JSON report.

    report = bench(url, "randread,class=random1,span=8M,depth=8,count=5000")
    report = bench(url, replay=trace, blank=True)
    with Bench(url, "randrw,depth=16", verify=True, time="1h") as running:
        target.restart()
        report = running.stop()

Keywords are options: True for a flag, otherwise its value. Writing is always allowed.
"""
import json
import re
import subprocess
from pathlib import Path

from support.environment import BIN, run, wait_until


def command(url, *loads, **options):
    words = [BIN / "dss-bench", url, "--json", "--overwrite", *(f"--load={x}" for x in loads)]
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if value is not None and value is not False:
            words.append(flag if value is True else f"{flag}={value}")
    return words


def bench(url, *loads, status=0, **options):
    """The report, with standard error added as "messages"."""
    result = run(*command(url, *loads, **options), status=status)
    return dict(json.loads(result.stdout or "{}"), messages=result.stderr)


class Bench:
    """One that runs in the background. It has done some I/O when the constructor returns."""

    def __init__(self, url, *loads, **options):
        self.process = subprocess.Popen(command(url, *loads, **options), text=True,
                                        stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        self.wait_for_traffic()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()

    def wait_for_traffic(self, transfers=200):
        """Returns once it has moved data that many more times, or has ended."""
        def count():
            counters = Path(f"/proc/{self.process.pid}/io").read_text()
            return sum(map(int, re.findall(r"sysc[rw]: (\d+)", counters)))

        if self.process.poll() is None:
            goal = count() + transfers
            wait_until(lambda: self.process.poll() is not None or count() >= goal, "traffic")

    def stop(self, status=0):
        """Ends the run in good order, with its read-back, and returns the report."""
        self.process.terminate()
        return self.wait(status)

    def wait(self, status=0):
        output, messages = self.process.communicate(timeout=300)
        assert status in (None, self.process.returncode), messages + output
        return dict(json.loads(output or "{}"), messages=messages)
