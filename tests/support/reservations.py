"""Persistent reservations, through a bare session."""
import struct

REGISTER, RESERVE, RELEASE, CLEAR, PREEMPT, PREEMPT_AND_ABORT, REGISTER_ANYWAY, MOVE = range(8)
WRITE_EXCLUSIVE, EXCLUSIVE_ACCESS, REGISTRANTS_WRITE, ALL_REGISTRANTS_WRITE = 1, 3, 5, 7
CONFLICT = 0x18


def reserve_out(action, key=0, other=0, kind=0, persist=False):
    """The CDB and the data."""
    return (struct.pack(">BBB2xIx", 0x5F, action, kind, 24),
            struct.pack(">QQ4xB3x", key, other, persist))


def register(session, key, persist=True):
    session.good(*reserve_out(REGISTER_ANYWAY, other=key, persist=persist))


def reserve_in(session, action):
    return session.good(struct.pack(">BB5xHx", 0x5E, action, 65535), read=65535)


def keys(session):
    return sorted(key for key, in struct.iter_unpack(">Q", reserve_in(session, 0)[8:]))


def reservation(session):
    """Its key and its type, or None."""
    body = reserve_in(session, 1)[8:]
    return struct.unpack(">Q5xB2x", body) if body else None
