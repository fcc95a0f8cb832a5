"""The limits and settings of this process."""

import ctypes
import sys
from contextlib import suppress

_OPEN_FILES = 8192
# These are glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 32 * 2**20, -3: 16 * 2**20, -8: 1}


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
