"""Whether another program is using a file, as far as the system can tell."""

import ctypes
import errno
import signal
import struct
import sys
from contextlib import suppress

if sys.platform != "win32":
    import fcntl

    # These calls keep the interpreter's lock, so that a lease holds up a writer for microseconds only.
    _libc = ctypes.PyDLL(None, use_errno=True)
    _HARMLESS_SIGNAL = int(signal.SIGURG)

# NFS, CIFS and SMB2 refuse a lease whenever the server has granted none, so there a refusal says nothing.
_NETWORK_FILE_SYSTEMS = (0x6969, 0xFF534D42, 0xFE534D42)


def is_open_for_writing(descriptor: int) -> bool:
    """Returns True if any process has the file open or mapped for writing.

    Only Linux can tell, and only to the file's owner: it refuses a read lease on such a file.
    """
    if sys.platform == "linux":
        # A program that opens the file at this moment makes a signal, and the usual one would be fatal.
        if _libc.fcntl(descriptor, fcntl.F_SETSIG, _HARMLESS_SIGNAL) != 0:
            return False
        if _libc.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK) != 0:
            is_refused = ctypes.get_errno() == errno.EAGAIN
            return is_refused and _file_system(descriptor) not in _NETWORK_FILE_SYSTEMS
        _libc.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return False


def is_locked(descriptor: int, *, for_writing: bool = False) -> bool:
    """Returns True if another process holds a record lock on the file, as databases do."""
    if sys.platform != "win32":
        kind = fcntl.F_RDLCK if for_writing else fcntl.F_WRLCK
        # This is `struct flock` for the whole file. Its type comes first on Linux, and fourth on macOS.
        layout = struct.Struct("20xh10x" if sys.platform == "darwin" else "h30x")
        with suppress(OSError):
            [found] = layout.unpack(fcntl.fcntl(descriptor, fcntl.F_GETLK, layout.pack(kind)))
            return bool(found != fcntl.F_UNLCK)
    return False


def _file_system(descriptor: int) -> int:
    """Returns Linux's number for the type of the file system, which is the first field of `statfs`."""
    status = (ctypes.c_ulong * 32)()
    if sys.platform == "linux":
        _libc.fstatfs(descriptor, status)
    return int(status[0]) & 0xFFFFFFFF
