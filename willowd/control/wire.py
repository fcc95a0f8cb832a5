"""What passes over the local socket.

The command sends a MESSAGE, any DATA, and END. The daemon sends any DATA, and a MESSAGE that holds
`result` or `error`. This is private: both ends must be of one release.
"""

import dataclasses
import json
import os
import pathlib
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

VERSION = 1

MESSAGE, DATA, END = b"M", b"D", b"E"

SOCKET = "daemon.sock"

_HEADER = struct.Struct(">cI")
# The shortest limit on a socket's path among the systems, less its terminator.
_MAX_SOCKET_PATH = 103


def pack(kind: bytes, body: bytes = b"") -> bytes:
    return _HEADER.pack(kind, len(body)) + body


def pack_message(**fields: object) -> bytes:
    return pack(MESSAGE, json.dumps(fields, default=dataclasses.asdict).encode())


def unpack(read: Callable[[int], bytes]) -> tuple[bytes, bytes]:
    """`read` returns up to that many bytes, and none at the end."""
    kind, length = _HEADER.unpack(_read_exactly(read, _HEADER.size))
    return kind, _read_exactly(read, length)


def unpack_message(body: bytes) -> dict[str, Any]:
    return dict(json.loads(body))


def _read_exactly(read: Callable[[int], bytes], count: int) -> bytes:
    data = bytearray()
    while len(data) < count:
        piece = read(count - len(data))
        if not piece:
            raise EOFError
        data += piece
    return bytes(data)


@contextmanager
def socket_path(home: pathlib.Path) -> Iterator[str]:
    """The socket lives in the home, which keeps it private. A long path is reached through a short link."""
    if len(os.fsencode(home / SOCKET)) <= _MAX_SOCKET_PATH:
        yield str(home / SOCKET)
        return
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        os.symlink(home, os.path.join(short, "home"))
        yield os.path.join(short, "home", SOCKET)
