"""The file calls that only macOS has."""

import fcntl
import os
import struct
import sys
from collections.abc import Collection
from contextlib import suppress

assert sys.platform == "darwin"

from store.fs.posix import Posix, libc  # noqa: E402


class Darwin(Posix):
    _rename = getattr(libc, "renameatx_np", None)
    _no_replace_flag = 4
    _exchange_flag = 2
    _lock_layout = struct.Struct("20xh10x")

    def owner_of_new_file(self, directory: os.stat_result) -> tuple[int, int]:
        return os.geteuid(), directory.st_gid

    def _flush_in(self, directory: int, paths: Collection[bytes]) -> None:
        super()._flush_in(directory, paths)
        with suppress(OSError):  # fsync stops at the drive's cache, and not every volume can do better.
            fcntl.fcntl(directory, fcntl.F_FULLFSYNC)
