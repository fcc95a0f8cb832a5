"""Opens what a command is given to read, which may be a pipe without an end."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import IO

from willowd.config.home import Home
from willowd.errors import UserError
from willowd.platform import shell
from willowd.platform.terminal import is_terminal


@contextmanager
def opened(file: str) -> Iterator[IO[bytes]]:
    """Opens a typed file, or standard input for '-'. Refuses a device such as /dev/zero, which never ends."""
    with nullcontext(sys.stdin.buffer) if file == "-" else open(shell.typed_file(file), "rb") as stream:
        is_device = stat.S_ISCHR(os.fstat(stream.fileno()).st_mode) and not is_terminal(stream)
        if is_device and stream.read(1):  # The null device is an empty file.
            name = "standard input" if file == "-" else file
            raise UserError(f"{name} is a device, which may never end; give a file or a pipe")
        yield stream


class Copier:
    """Reads a stream, and copies what it reads to a file in the home. One thread uses it."""

    def __init__(self, source: IO[bytes], copy: IO[bytes], home: Home) -> None:
        from store.blobs.stream_limit import StreamLimit  # It is slow to import.

        self._source = source
        self._copy = copy
        self._limit = StreamLimit(bytes(home.path), _floor(home))

    def read(self, count: int) -> bytes:
        """Returns the next bytes. Raises `OSError` if their copy would go below the free-space floor."""
        data = self._source.read(count)
        self._limit.count(len(data))
        self._copy.write(data)
        return data


def _floor(home: Home) -> int | None:
    with suppress(UserError):  # A running daemon goes on working when its settings are faulty.
        floor = home.settings().min_free_space
        return None if floor == "auto" else floor
    return None
