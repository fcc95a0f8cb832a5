"""Length-prefixed frames."""

from collections.abc import Iterator

from protocol.errors import PeerError


def frame(body: bytes, length_size: int = 4) -> list[bytes]:
    """In pieces, so that the caller joins many frames with one copy."""
    return [len(body).to_bytes(length_size), body]


class Unframer:
    def __init__(self, length_size: int, limit: int) -> None:
        self._length_size = length_size
        self._buffer = bytearray()
        self.limit = limit

    def feed(self, data: bytes) -> Iterator[bytes]:
        self._buffer += data
        while len(self._buffer) >= self._length_size:
            length = int.from_bytes(self._buffer[: self._length_size])
            if length > self.limit:
                raise PeerError("a frame is too long")
            end = self._length_size + length
            if len(self._buffer) < end:
                return
            body = bytes(memoryview(self._buffer)[self._length_size : end])
            del self._buffer[:end]
            yield body
