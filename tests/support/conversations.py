"""Frames with names in them, made to order."""
import hmac
import ipaddress
import struct

from cryptography.hazmat.primitives.ciphers import Cipher, aead, algorithms, modes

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


def quic_initial(pieces, number=0):
    """A client's packet of version 1, with a CRYPTO frame for each (offset, bytes)."""
    def expand(secret, label, size):
        return hmac.digest(secret, bytes([0, size]) + vector(1, b"tls13 " + label) + b"\0\1",
                           "sha256")[:size]

    def variable(value):
        return struct.pack(">H", 0x4000 | value)

    salt, identifier = bytes.fromhex("38762cf7f55934b34d179ae6a4c80cadccbb7f0a"), b"whatever"
    secret = expand(hmac.digest(salt, identifier, "sha256"), b"client in", 32)
    frames = b"".join(b"\1\6" + variable(offset) + variable(len(data)) + data
                      for offset, data in pieces).ljust(1200, b"\0")
    header = b"\0\0\0\1" + vector(1, identifier) + b"\0\0" + variable(len(frames) + 17)
    nonce = (int.from_bytes(expand(secret, b"quic iv", 12), "big") ^ number).to_bytes(12, "big")
    sealed = aead.AESGCM(expand(secret, b"quic key", 16)).encrypt(
        nonce, frames, b"\xc0" + header + bytes([number]))
    mask = Cipher(algorithms.AES(expand(secret, b"quic hp", 16)),
                  modes.ECB()).encryptor().update(sealed[3:19])
    return bytes([0xc0 ^ mask[0] & 15]) + header + bytes([number ^ mask[1]]) + sealed


def dtls_hello(name):
    message = handshake(name, 0)
    body = b"\xfe\xfd" + message[6:39] + vector(1, b"cookie") + message[39:]
    return b"\x16\xfe\xfd" + bytes(8) + vector(
        2, b"\1" + len(body).to_bytes(3, "big") + bytes(5) + vector(3, body))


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


def split_messages():
    """The frames of a flow, for each name."""
    def tls(port, name, order=None, size=600, **options):
        connection = Connection(port, sequence=2**32 - 700)
        pieces = connection.pieces(client_hello(name, **options), size)
        return [pieces[i] for i in order] if order else pieces

    def stream(port, server_port, data, size, end=0):
        return Connection(port, server_port).pieces(data, size, end)

    def answer(source, destination, name):
        return fragments(source, destination, 17, udp(53, 2000, dns("q.test", name, 3000)), 1200)

    request = b"GET / HTTP/1.1\r\nCookie: " + b"x" * 2000 + b"\r\nhOsT:  %s:8080 \r\n\r\n"
    post = b"POST / HTTP/1.1\r\nHost: q.test\r\nContent-Length: 2\r\n\r\nab"
    transfer = vector(2, dns("q.test", "r.test", 900)) + vector(2, dns("q.test", "transfer.test"))
    hello = handshake("quic.test")
    initials = [quic_initial([(1100, hello[1100:])]),
                quic_initial([(500, hello[500:1100]), (0, hello[:500])], 1)]
    return {
        "quic.test": [ip_frame("192.0.2.1", "192.0.2.2", 17, udp(2011, 443, each))
                      for each in initials],
        "dtls.test": [ip_frame("192.0.2.1", "192.0.2.2", 17,
                               udp(2012, 4433, dtls_hello("dtls.test")))],
        "split.test": tls(2001, "split.test"),
        "reversed.test": tls(2002, "reversed.test", [2, 1, 0]),
        "resent.test": tls(2003, "resent.test", [0, 2, 0, 2, 1, 1]),
        "bytes.test": tls(2004, "bytes.test", size=1, padding=0),
        "records.test": tls(2005, "records.test", record_size=7),
        "tunnel.test": [in_vxlan(frame) for frame in tls(2006, "tunnel.test", [1, 0, 2])],
        "http.test": stream(2007, 8080, request % b"HTTP.test", 700)[::-1],
        "pipelined.test": stream(2008, 80, post + request % b"pipelined.test", 9000),
        "proxy1.test": stream(2013, 443, b"PROXY TCP4 192.0.2.8 192.0.2.9 1 443\r\n"
                              + client_hello("proxy1.test"), 600),
        "proxy2.test": stream(2014, 80, b"\r\n\r\n\0\r\nQUIT\n\x21\x11" + vector(2, bytes(12))
                              + request % b"proxy2.test", 700)[::-1],
        "blank.test": stream(2015, 80, b"\r\n" + request % b"blank.test", 9000),
        "retry.test": stream(2016, 443, b"\x14\3\3\0\1\1" + client_hello("retry.test"), 600),
        "prefix.test": [(each := Connection(2009, 53)).send(vector(2, dns("prefix.test"))[:2]),
                        each.send(dns("prefix.test"))],
        "transfer.test": stream(2010, 53, transfer, 333, end=1),
        "mdns.local": [ip_frame("fe80::1", "ff02::fb", 17, udp(5353, 5353, dns("mDNS.local")))],
        "fragments4.test": answer("192.0.2.53", "192.0.2.1", "fragments4.test"),
        "fragments6.test": answer("2001:db8::53", "2001:db8::1", "fragments6.test")[::-1],
    }
