"""What passes over the local socket.

The command sends a MESSAGE, any DATA, and END. The daemon sends any DATA, and a MESSAGE that holds
`result` or `error`. This is private: both ends must be of one release, except for `stop`.
"""

import json
import struct
from collections.abc import Callable
from typing import Any

import msgspec

VERSION = 1

MESSAGE, DATA, END = b"M", b"D", b"E"


_HEADER = struct.Struct(">cI")


def pack(kind: bytes, body: bytes = b"") -> bytes:
    return _HEADER.pack(kind, len(body)) + body


def pack_message(**fields: object) -> bytes:
    return pack(MESSAGE, json.dumps(fields, default=msgspec.structs.asdict).encode())


def unpack(read: Callable[[int], bytes]) -> tuple[bytes, bytes]:
    """`read` returns up to that many bytes, and none at the end."""
    kind, length = _HEADER.unpack(read_exactly(read, _HEADER.size))
    return kind, read_exactly(read, length)


def unpack_message(body: bytes) -> dict[str, Any]:
    return dict(json.loads(body))


def read_exactly(read: Callable[[int], bytes], count: int) -> bytes:
    data = bytearray()
    while len(data) < count:
        piece = read(count - len(data))
        if not piece:
            raise EOFError
        data += piece
    return bytes(data)
