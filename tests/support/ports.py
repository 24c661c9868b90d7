"""Loopback ports that stay ours between choosing them and listening, and across restarts."""
import socket

# Below Linux's ephemeral range, so that no outgoing connection or bind to port 0 takes one.
FIRST, END, BLOCK = 20_000, 32_000, 100

claims, unused = [], []


def binds(candidate, address):
    try:
        candidate.bind(address)
    except OSError:
        return False
    return True


def claim_block():
    """The claim is an abstract socket's name, which lasts as long as this process."""
    claim = socket.socket(socket.AF_UNIX)
    claims.append(claim)
    for first in range(FIRST, END, BLOCK):
        if binds(claim, f"\0tgt-dss-test-ports-{first}"):
            return range(first, first + BLOCK)
    raise RuntimeError(f"every port from {FIRST} to {END} is claimed")


def free_port():
    """One that no other call gets, here or in another test process."""
    while True:
        if not unused:
            unused.extend(claim_block())
        port = unused.pop()
        with socket.socket() as probe:
            if binds(probe, ("127.0.0.1", port)):
                return port
