"""The shared libdss, called as a C program calls it.

    with Lun(url) as lun:
        lun.write(data, 0, UPDATE | FUA)
        assert lun.read(len(data), 0, SEQUENTIAL) == data

A failure raises OSError with the library's errno and message.
"""
import ctypes
import functools
from ctypes import c_char_p, c_int, c_uint, c_uint64, c_void_p

from support.environment import BUILD

FOLDER = BUILD / "initiator-tools/libdss/.libs"
NONE, TEMP, RANDOM1, RANDOM2, RANDOM3, RANDOM4, RANDOM5, SEQUENTIAL, EVICT, UPDATE = range(10)
FUA = 0x100
OPTIONS = ["reconnect_ms", "timeout_ms", "resend"]
PROPERTIES = ["size", "sector_size", "connected", "reconnects", "pending", "unmap", "unmap_zeroes",
              "compare_and_write", "classes"]
CALLBACK = ctypes.CFUNCTYPE(None, c_void_p, c_int)
ENDING = [c_void_p, c_void_p]
ARGUMENTS = {
    "free": [], "fd": [], "process": [], "error": [], "name": [], "wait": [c_int], "get": [c_int],
    "connect": [c_char_p], "set_option": [c_int, c_uint64], "set_initiator_name": [c_char_p],
    "set_chap": [c_char_p, c_char_p], "set_target_chap": [c_char_p, c_char_p],
    "read": [c_void_p, c_uint64, c_uint64, c_uint, *ENDING],
    "write": [c_void_p, c_uint64, c_uint64, c_uint, *ENDING],
    "flush": ENDING, "unmap": [c_uint64, c_uint64, *ENDING],
    "prefetch": [c_uint64, c_uint64, c_uint, *ENDING],
    "compare_and_write": [c_void_p, c_void_p, c_uint64, c_uint64, c_uint, *ENDING],
    "command_in": [c_void_p, c_uint64, c_void_p, c_uint64, *ENDING],
    "command_out": [c_void_p, c_uint64, c_void_p, c_uint64, *ENDING],
}


@functools.cache
def library():
    loaded = ctypes.CDLL(str(FOLDER / "libdss.so.1"))
    for name, arguments in ARGUMENTS.items():
        getattr(loaded, f"dss_{name}").argtypes = [c_void_p, *arguments]
    loaded.dss_new.restype, loaded.dss_get.restype = c_void_p, c_uint64
    loaded.dss_error.restype = loaded.dss_name.restype = c_char_p
    loaded.dss_free.restype = None
    return loaded


class Lun:
    def __init__(self, url=None, **options):
        self.handle = library().dss_new()
        self.results, self.kept = [], []
        for name, value in options.items():
            self.call("set_option", OPTIONS.index(name) + 1, value)
        if url:
            try:
                self.call("connect", url.encode())
            except OSError:
                self.close()
                raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        library().dss_free(self.handle)
        self.handle = None

    def call(self, name, *arguments):
        result = getattr(library(), f"dss_{name}")(self.handle, *arguments)
        if result < 0:
            raise OSError(-result, library().dss_error(self.handle).decode())
        return result

    def get(self, name):
        return self.call("get", PROPERTIES.index(name) + 1)

    def submit(self, name, *arguments, then=None):
        """Starts a request. Its result is appended to self.results, and then `then` is called."""
        def done(_, result):
            self.results.append(result)
            if then:
                then()

        callback = CALLBACK(done)
        self.kept.append((callback, arguments))
        self.call(name, *arguments, callback, None)

    def drain(self):
        """Waits for every request, and returns their results."""
        while self.get("pending"):
            self.call("wait", -1)
        results, self.results, self.kept = self.results, [], []
        return results

    def read(self, length, offset, flags=NONE):
        buffer = ctypes.create_string_buffer(length)
        self.call("read", buffer, length, offset, flags, None, None)
        return buffer.raw

    def write(self, data, offset, flags=NONE):
        self.call("write", data, len(data), offset, flags, None, None)

    def flush(self):
        self.call("flush", None, None)

    def unmap(self, length, offset):
        self.call("unmap", length, offset, None, None)

    def command_in(self, cdb, length):
        reply = ctypes.create_string_buffer(length)
        self.call("command_in", cdb, len(cdb), reply, length, None, None)
        return reply.raw

    def command_out(self, cdb, data=b""):
        self.call("command_out", cdb, len(cdb), data, len(data), None, None)
