"""The limits and settings of this process, and how it starts others."""

import ctypes
import os
import pathlib
import socket
import struct
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import IO

_OPEN_FILES = 8192
# These are glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 32 * 2**20, -3: 16 * 2**20, -8: 1}
# No system names a program with a longer path.
_MAX_PATH = 32768


def keep_freed_memory() -> None:
    """Stops glibc from handing each large buffer back to the kernel, which costs page faults for the next."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for option, value in _MALLOC_OPTIONS.items():
            libc.mallopt(option, value)


def allow_many_files() -> None:
    """Raises the limit on open files. The usual 256 or 1024 are fewer than the caps on connections need."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def limit_resources(cpu_seconds: int, memory_bytes: int) -> None:
    """Caps this process's CPU time and memory. It does nothing on Windows."""
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_CPU, (cpu_seconds, cpu_seconds))
            resource.setrlimit(resource.RLIMIT_AS, (memory_bytes, memory_bytes))


def windowless_flags() -> int:
    """Returns the `creationflags` with which a child opens no console window. They are 0 except on Windows.

    DETACHED_PROCESS would not do: a venv's python.exe starts the real one, which would then open a console.
    """
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW
    return flags


def start_detached(
    command: Sequence[str], directory: pathlib.Path, output: IO[bytes] | int
) -> subprocess.Popen[bytes]:
    """Starts a program that has no window, and that outlives this one and its terminal."""

    def start(flags: int) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=directory,
            start_new_session=True,
            creationflags=flags,
        )

    if sys.platform == "win32":
        # A terminal may end all the processes of its job when it closes. It may also forbid leaving the job.
        with suppress(PermissionError):
            return start(windowless_flags() | subprocess.CREATE_BREAKAWAY_FROM_JOB)
    return start(windowless_flags())


def command_behind(connection: socket.socket) -> tuple[list[str], str] | None:
    """Returns the command line and working directory of the program at a Unix socket, if the system tells."""
    found = None
    if sys.platform == "linux":
        with suppress(OSError):
            (pid,) = struct.unpack_from("i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
            words = pathlib.Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")[:-1]
            found = list(map(os.fsdecode, words)), os.readlink(f"/proc/{pid}/cwd")
    return found


def program_file() -> str:
    """Returns the file that firewalls and privacy settings know this process by, which no venv holds."""
    file = sys.executable
    if sys.platform == "win32":
        wide = ctypes.create_unicode_buffer(_MAX_PATH)
        ctypes.windll.kernel32.GetModuleFileNameW(None, wide, _MAX_PATH)
        file = wide.value
    elif sys.platform == "darwin":
        narrow = ctypes.create_string_buffer(_MAX_PATH)
        ctypes.CDLL(None)._NSGetExecutablePath(narrow, ctypes.byref(ctypes.c_uint32(_MAX_PATH)))
        file = os.fsdecode(narrow.value)
    return os.path.realpath(file)
