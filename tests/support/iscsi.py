"""A bare iSCSI initiator, for what libraries hide: sense data, residuals, task order and aborts.

    with Session(url) as session:
        reply = session.run(cdb16(READ, lba=8, count=1), read=512)
        reply.status, reply.sense, reply.data, reply.residual
"""
import socket
import struct
from dataclasses import dataclass
from urllib.parse import urlsplit

READ, COMPARE_AND_WRITE, WRITE, ORWRITE = 0x88, 0x89, 0x8A, 0x8B
WRITE_AND_VERIFY, VERIFY, PREFETCH, SYNCHRONIZE, WRITE_SAME = 0x8E, 0x8F, 0x90, 0x91, 0x93
SIMPLE, ORDERED = 1, 2
ABORT_TASK, ABORT_TASK_SET, LUN_RESET = 1, 2, 5
NO_TAG = 0xFFFFFFFF
SEGMENT = 8192


def cdb16(opcode, lba=0, count=0, flags=0, group=0):
    return struct.pack(">BBQIBB", opcode, flags, lba, count, group, 0)


def crc_of_byte(value):
    for _ in range(8):
        value = value >> 1 ^ 0x82F63B78 * (value & 1)
    return value


CRC_TABLE = [crc_of_byte(value) for value in range(256)]


def digest(data):
    """CRC-32C, as it is sent."""
    crc = 0xFFFFFFFF
    for byte in data:
        crc = crc >> 8 ^ CRC_TABLE[(crc ^ byte) & 0xFF]
    return struct.pack("<I", crc ^ 0xFFFFFFFF)


@dataclass
class Reply:
    status: int = None
    sense: int = 0  # key, ASC and ASCQ, such as 0x052100
    information: int = None
    residual: int = 0  # negative for an overflow
    data: bytes = b""


class Session:
    def __init__(self, url, name="iqn.2026-01.org.tgt-dss:bare", isid=None, timeout=120,
                 data_digests=False):
        """With the same name and `isid`, a session is the same initiator port as an earlier one."""
        parts = urlsplit(url)
        _, target, lun = parts.path.split("/")
        self.lun = struct.pack(">H6x", int(lun))
        self.socket = socket.create_connection((parts.hostname, parts.port), timeout=timeout)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.stream = self.socket.makefile("rb")
        self.tag = self.number = 0
        self.replies, self.outgoing, self.finished = {}, {}, []
        keys = (f"InitiatorName={name}\0TargetName={target}\0SessionType=Normal\0"
                "MaxRecvDataSegmentLength=262144\0")
        keys += "DataDigest=CRC32C\0" * data_digests
        self.data_digests = False  # a login has none
        session_id = struct.pack(">IH2x", 0x40000000, isid or self.socket.getsockname()[1])
        self._send(0x43, 0x87, session_id, 0, b"", keys.encode())
        header, offers = self._receive()
        if not header[36] and not header[1] & 0x80:
            # A target with settings of its own offers them, and waits for an answer.
            accepted = [offer + b"\0" for offer in offers.split(b"\0")
                        if offer.startswith(b"FirstBurstLength=")]
            self._send(0x43, 0x87, session_id, 0, b"", b"".join(accepted))
            header, _ = self._receive()
        if header[36]:
            self.close()
            raise ConnectionRefusedError(f"login status {header[36:38].hex()}")
        self.data_digests = data_digests
        self.clear_attentions()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.stream.close()
        self.socket.close()

    def clear_attentions(self):
        """Returns the sense codes of the unit attentions that were waiting."""
        found = []
        while (sense := self.run(bytes(6)).sense) >> 16 == 6:
            found.append(sense)
        return found

    def submit(self, cdb, data=b"", read=0, attribute=SIMPLE):
        """Sends a command without waiting, and returns its tag."""
        self.tag += 1
        self.replies[self.tag], self.outgoing[self.tag] = Reply(), data
        flags = 0x80 | 0x40 * bool(read) | 0x20 * bool(data) | attribute
        fields = struct.pack(">III16s", read or len(data), self.number, 0, cdb)
        self.number += 1
        self._send(0x01, flags, self.lun, self.tag, fields, data[:SEGMENT])
        return self.tag

    def manage(self, function, tag=NO_TAG):
        """Sends a task management request. Its reply's status is the response code."""
        self.tag += 1
        self.replies[self.tag] = Reply()
        self._send(0x42, 0x80 | function, self.lun, self.tag, struct.pack(">II", tag, self.number))
        return self.tag

    def wait(self, tag):
        while self.replies[tag].status is None:
            self._handle(*self._receive())
        self.outgoing.pop(tag, None)
        return self.replies.pop(tag)

    def run(self, cdb, data=b"", read=0):
        return self.wait(self.submit(cdb, data, read))

    def good(self, cdb, data=b"", read=0):
        """Runs a command that must succeed, and returns its data."""
        reply = self.run(cdb, data, read)
        assert reply.status == 0, f"status {reply.status}, sense {reply.sense:06x}"
        return reply.data

    def read(self, lba, count, group=0):
        return self.good(cdb16(READ, lba, count, group=group), read=count * 512)

    def write(self, lba, data, group=0):
        self.good(cdb16(WRITE, lba, len(data) // 512, group=group), data)

    def _send(self, opcode, flags, address, tag, fields, data=b""):
        header = struct.pack(">BB2xI8sI28s", opcode, flags, len(data), address, tag, fields)
        data = bytes(data) + bytes(-len(data) % 4)
        self.socket.sendall(header + data + (digest(data) if data and self.data_digests else b""))

    def _receive(self):
        header = self.stream.read(48)
        if len(header) < 48:
            raise ConnectionResetError("the target hung up")
        length = int.from_bytes(header[5:8], "big")
        data = self.stream.read(length + -length % 4)
        if data and self.data_digests:
            assert self.stream.read(4) == digest(data), "a wrong data digest"
        return header, data[:length]

    def _send_wanted(self, tag, transfer, start, length):
        for number, offset in enumerate(range(start, start + length, SEGMENT)):
            end = min(offset + SEGMENT, start + length)
            self._send(0x05, 0x80 * (end == start + length), self.lun, tag,
                       struct.pack(">I12xII", transfer, number, offset),
                       self.outgoing[tag][offset:end])

    def _handle(self, header, data):
        opcode, flags = header[0] & 0x3F, header[1]
        tag, transfer, offset, count = struct.unpack(">16xII16xII", header)
        reply = self.replies[tag]
        if opcode == 0x31:
            return self._send_wanted(tag, transfer, offset, count)
        if opcode == 0x25:
            reply.data += data
            if not flags & 0x01:
                return
        elif data:
            sense = data[2:]
            reply.sense = (sense[2] & 0x0F) << 16 | sense[12] << 8 | sense[13]
            reply.information = int.from_bytes(sense[3:7], "big") if sense[0] & 0x80 else None
        reply.status = header[2] if opcode == 0x22 else header[3]
        reply.residual = -count if flags & 0x04 else count if flags & 0x02 else 0
        self.finished.append(tag)
