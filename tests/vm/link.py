"""The guest's whole network: a tap device in a namespace where two portals lead to the target.

A tap passes 64 KiB segments with no checksums, which costs an emulated guest far less than the
1,500-byte packets of QEMU's user networking.
"""
import contextlib
import ctypes
import fcntl
import os
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

from support.environment import run

HOST, PORT, GUEST = "10.0.2.2", 3260, "10.0.2.15/24"
HOSTS = (HOST, "10.0.2.3")
CLONE_NEWNET = 0x40000000
TUNSETIFF, IFF_TAP, IFF_NO_PI, IFF_VNET_HDR = 0x400454CA, 0x0002, 0x1000, 0x4000


def make_network():
    """Moves the calling thread to a new namespace, which lasts as long as what this returns."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"tap", IFF_TAP | IFF_NO_PI | IFF_VNET_HDR))
    addresses = "".join(f"address add {host}/24 dev tap\n" for host in HOSTS)
    run("ip", "-batch", "-", input=f"{addresses}link set tap up\n")
    return tap, {host: socket.create_server((host, PORT)) for host in HOSTS}


def pump(source, sink):
    with contextlib.suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 17):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


class Link:
    def __init__(self, target):
        with ThreadPoolExecutor(1) as throwaway:
            self.tap, self.listeners = throwaway.submit(make_network).result()
        self.portal, self.connections = (target.address, target.port), []
        for host in HOSTS:
            self.restore(host)

    def close(self):
        for host, listener in self.listeners.items():
            self.cut(host)
            listener.close()
        os.close(self.tap)

    def cut(self, host):
        """Ends the connections to one portal, and refuses new ones until restore()."""
        for each in (self.listeners[host], *self.connections):
            with contextlib.suppress(OSError):
                if each.getsockname()[0] == host:
                    each.shutdown(socket.SHUT_RDWR)

    def restore(self, host):
        self.listeners[host].listen()
        threading.Thread(target=self._accept, args=(self.listeners[host],), daemon=True).start()

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                near = listener.accept()[0]
                self.connections.append(near)
                threading.Thread(target=self._relay, args=(near,), daemon=True).start()

    def _relay(self, near):
        with near, contextlib.suppress(ConnectionError), \
                socket.create_connection(self.portal) as far:
            replies = threading.Thread(target=pump, args=(far, near), daemon=True)
            replies.start()
            pump(near, far)
            replies.join()
