"""The hyperion command, on one volume."""
import contextlib
import json
import os

from support.capture import read_pcap
from support.environment import BIN, TOOLS, run


def make_traffic(path, packets, *options):
    run(TOOLS / "traffic", "-n", packets, *options, "-w", path)
    return path


@contextlib.contextmanager
def traffic_in_memory(packets, *options):
    """The path of a pcap file that is on no disk, and goes with this process."""
    with open(os.memfd_create("traffic")) as file:
        yield make_traffic(f"/proc/{os.getpid()}/fd/{file.fileno()}", packets, *options)


class Volume:
    def __init__(self, *devices):
        self.devices = devices
        self.options = [f"--volume={device}" for device in devices]

    def format(self, *options):
        self.run("format", *options)
        return self

    def run(self, command, *arguments, **options):
        return run(BIN / "hyperion", command, *self.options, *arguments, **options)

    def ask(self, command, *arguments, **options):
        return json.loads(self.run(command, "--json", *arguments, **options).stdout)

    def count(self, *arguments):
        return int(self.run("query", "--count", *arguments).stdout)

    def packets(self, *arguments, **options):
        return read_pcap(self.run("query", "-w", "-", *arguments, text=False, **options).stdout)

    def flows(self, *arguments, **options):
        listing = self.run("flows", "--json", *arguments, **options).stdout
        return [json.loads(line) for line in listing.splitlines()]

    def streams(self):
        return {stream["name"]: stream for stream in self.ask("status")["streams"]}
