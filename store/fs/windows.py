"""The file calls of Windows."""

import msvcrt
import os
import shutil
import stat
import sys
from collections.abc import Collection, Mapping

from store.fs.base import Capacity, Name, System

assert sys.platform == "win32"


class Windows(System):
    has_modes = False
    has_windows_names = True
    write_flags = os.O_WRONLY | os.O_CREAT | os.O_BINARY
    read_flags = os.O_RDONLY | os.O_BINARY
    directory_flags = 0

    def mode_of(self, status: os.stat_result) -> int:
        if status.st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT:
            return 0  # A junction looks like a directory, and leads elsewhere.
        return status.st_mode & ~0o111  # Python makes these bits up from the extension.

    def file_system_id(self, path: bytes) -> int:
        return os.stat(path).st_dev

    def capacity(self, directory: bytes) -> Capacity:
        usage = shutil.disk_usage(os.fsdecode(directory))
        return Capacity(usage.total, usage.free)

    def owner_of_new_file(self, directory: os.stat_result) -> tuple[int, int]:
        return 0, 0

    def own_group(self) -> int:
        return 0

    def change_mode(self, name: Name, mode: int) -> None:
        """Does nothing, because Windows has no modes."""

    def change_permissions(
        self, name: Name, mode: int, user: int, group: int, attributes: Mapping[str, bytes]
    ) -> None:
        """Does nothing, because Windows has no modes."""

    def flush(self, directory: bytes, paths: Collection[bytes]) -> None:
        """Flushes only the files. Windows cannot flush a directory, and flushes a file only for a writer."""
        for path in filter(os.path.isfile, paths):
            with open(path, "r+b") as file:
                os.fsync(file.fileno())

    def try_lock(self, descriptor: int) -> bool:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except (BlockingIOError, PermissionError):
            return False
        return True
