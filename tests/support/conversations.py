"""Frames with names in them, made to order."""
import ipaddress
import struct

START = 1767225600
FIN, SYN, RST, ACK = 1, 2, 4, 16


def ip_frame(source, destination, protocol, data, fragment=None):
    """`fragment` is (identifier, offset, whether more follow)."""
    ends = ipaddress.ip_address(source).packed + ipaddress.ip_address(destination).packed
    identifier, offset, more = fragment or (0, 0, False)
    if len(ends) == 8:
        return bytes(12) + struct.pack(">HBBHHHBBH", 0x800, 0x45, 0, 20 + len(data), identifier,
                                       more << 13 | offset // 8, 64, protocol, 0) + ends + data
    if fragment:
        protocol, data = 44, struct.pack(">BBHI", protocol, 0, offset | more, identifier) + data
    return bytes(12) + struct.pack(">HIHBB", 0x86dd, 6 << 28, len(data), protocol, 64) + ends + data


def udp(source_port, destination_port, data):
    return struct.pack(">4H", source_port, destination_port, 8 + len(data), 0) + data


def fragments(source, destination, protocol, data, size, identifier=7):
    return [ip_frame(source, destination, protocol, data[at:at + size],
                     (identifier, at, at + size < len(data))) for at in range(0, len(data), size)]


def in_vxlan(frame):
    return ip_frame("172.16.0.1", "172.16.0.2", 17, udp(50000, 4789, b"\x08\0\0\0\0\0\1\0" + frame))


class Connection:
    """Makes the frames of one TCP connection. End 0 is the client."""

    def __init__(self, port, server_port=443, client="192.0.2.1", server="198.51.100.9",
                 sequence=1000):
        self.hosts, self.ports, self.next = (client, server), (port, server_port), [sequence, 5000]

    def send(self, data=b"", end=0, flags=ACK):
        header = struct.pack(">HHIIBBHI", self.ports[end], self.ports[1 - end], self.next[end],
                             self.next[1 - end], 0x50, flags, 65535, 0)
        self.next[end] = (self.next[end] + len(data) + bool(flags & (SYN | FIN))) % 2**32
        return ip_frame(self.hosts[end], self.hosts[1 - end], 6, header + data)

    def pieces(self, data, size, end=0):
        return [self.send(data[at:at + size], end) for at in range(0, len(data), size)]

    def open(self):
        return [self.send(flags=SYN), self.send(end=1, flags=SYN | ACK), self.send()]

    def close(self):
        return [self.send(flags=FIN | ACK), self.send(end=1, flags=FIN | ACK), self.send()]


def vector(size, data):
    return len(data).to_bytes(size, "big") + data


def handshake(name, padding=1500):
    """A ClientHello whose name comes last."""
    extensions = (b"\0\x15" + vector(2, bytes(padding))
                  + b"\0\0" + vector(2, vector(2, b"\0" + vector(2, name.encode()))))
    return b"\1" + vector(3, b"\3\3" + bytes(32) + vector(1, b"") + vector(2, b"\x13\1")
                          + vector(1, b"\0") + vector(2, extensions))


def client_hello(name, padding=1500, record_size=16384):
    message = handshake(name, padding)
    return b"".join(b"\x16\3\1" + vector(2, message[at:at + record_size])
                    for at in range(0, len(message), record_size))


def dns(question, alias=None, padding=0):
    """A question, or with an alias its answer, which comes after a TXT record of this size."""
    def encode(name):
        return b"".join(vector(1, label.encode()) for label in name.split(".")) + b"\0"

    def record(kind, data):
        return b"\xc0\x0c" + struct.pack(">HHI", kind, 1, 60) + vector(2, data)

    answers = [record(16, bytes(padding + 1)), record(5, encode(alias))] if alias else []
    return (struct.pack(">6H", 1, 0x8180 if alias else 0x100, 1, len(answers), 0, 0)
            + encode(question) + b"\0\1\0\1" + b"".join(answers))


def write_capture(path, frames, start=START):
    """A frame a millisecond. A number among the frames is a pause of so many seconds."""
    time = round(start * 10**6)
    with open(path, "wb") as file:
        file.write(struct.pack("<IHHQII", 0xa1b2c3d4, 2, 4, 0, 262144, 1))
        for frame in frames:
            if isinstance(frame, bytes):
                file.write(struct.pack("<4I", *divmod(time, 10**6), len(frame), len(frame)) + frame)
            time += 1000 if isinstance(frame, bytes) else frame * 10**6
    return path
