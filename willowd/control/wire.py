"""What passes over the local socket.

The command sends a MESSAGE, any DATA, and END. The daemon sends any DATA, and a MESSAGE that holds
`result` or `error`. This is private: both ends must be of one release, except for `stop`.
"""

import json
import struct
from collections.abc import Callable
from typing import Any

import msgspec

from willowd.commands.registry import COMMANDS
from willowd.commands.registry.machine import Stop
from willowd.commands.request import BadRequest, Request, WrongFields, read_fields

VERSION = 2

MESSAGE, DATA, END = b"M", b"D", b"E"

# The daemon holds a command's frame in memory. This is several times what a command line can hold.
MAX_FRAME = 16 * 1024 * 1024

HEADER = struct.Struct(">cI")

_RESTART = "run 'willowd stop', and start it again"


class _Envelope(msgspec.Struct, frozen=True):
    """The MESSAGE that a command sends. `body` says whether the DATA after it, even none, is a body."""

    command: str
    arguments: object
    body: bool


def pack(kind: bytes, body: bytes = b"") -> bytes:
    """Returns a frame, or several for DATA that is too long for one."""
    if kind == DATA and len(body) > MAX_FRAME:
        return b"".join(pack(DATA, body[at : at + MAX_FRAME]) for at in range(0, len(body), MAX_FRAME))
    return HEADER.pack(kind, len(body)) + body


def pack_message(**fields: object) -> bytes:
    """Returns a MESSAGE frame. It uses `json`, which can carry file names that are not UTF-8."""
    return pack(MESSAGE, json.dumps(fields, default=msgspec.structs.asdict).encode())


def unpack(read: Callable[[int], bytes]) -> tuple[bytes, bytes]:
    """Returns one frame's kind and body. `read(n)` must return up to n bytes, and none at the end."""
    kind, length = HEADER.unpack(read_exactly(read, HEADER.size))
    return kind, read_exactly(read, length)


def unpack_from_command(read: Callable[[int], bytes], *kinds: bytes) -> tuple[bytes, bytes]:
    """Like `unpack`, but raises `BadRequest` at the header of a frame that is too long or of another kind."""
    kind, length = HEADER.unpack(read_exactly(read, HEADER.size))
    if kind not in kinds:
        raise BadRequest(f"the running daemon cannot read this request; {_RESTART}")
    if length > MAX_FRAME:
        raise BadRequest(f"this request is larger than the limit of {MAX_FRAME // 2**20} MiB; give it less")
    return kind, read_exactly(read, length)


def unpack_message(body: bytes) -> dict[str, Any]:
    return dict(json.loads(body))


def unpack_request(message: bytes) -> tuple[Request[Any], bool]:
    """Returns the request in a command's MESSAGE, and whether a body follows it.

    Raises `BadRequest` if it comes from another release, or does not fit an entry of the registry.
    """
    try:
        fields = unpack_message(message)
    except (ValueError, TypeError, RecursionError):
        raise BadRequest(f"the running daemon cannot read this request; {_RESTART}") from None
    if fields.get("version") != VERSION and fields.get("command") != Stop.command:
        raise BadRequest(f"the running daemon is of another release; {_RESTART}")
    try:
        envelope = read_fields(fields, _Envelope)
        if envelope.command not in COMMANDS:
            raise BadRequest(f"the running daemon has no command '{envelope.command}'; {_RESTART}")
        return read_fields(envelope.arguments, COMMANDS[envelope.command]), envelope.body
    except WrongFields as error:
        raise BadRequest(f"the running daemon cannot read this request ({error}); {_RESTART}") from None


def read_exactly(read: Callable[[int], bytes], count: int) -> bytes:
    """Returns `count` bytes, or raises `EOFError` if the stream ends sooner."""
    data = bytearray()
    while len(data) < count:
        piece = read(count - len(data))
        if not piece:
            raise EOFError
        data += piece
    return bytes(data)
