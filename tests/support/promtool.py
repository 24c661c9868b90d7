"""Prometheus's checker. Debian 12 packages it with the server, so it is unpacked, not installed."""
from support.environment import DEBIAN_12, run
from support.unpacked import unpacked_program


def promtool(*arguments, **options):
    program = unpacked_program("prometheus" if DEBIAN_12 else "promtool", "/usr/bin/promtool")
    return run(program, *arguments, **options)
