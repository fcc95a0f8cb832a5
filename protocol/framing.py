"""Length-prefixed frames."""

from collections.abc import Iterator

from protocol.errors import PeerError


def frame(body: bytes, length_size: int = 4) -> list[bytes]:
    """Returns the length prefix and the body separately, so that many frames can be joined in one copy."""
    return [len(body).to_bytes(length_size), body]


class Unframer:
    """Splits a byte stream into frames. It owns the unfinished frame, and serves one thread at a time.

    A frame is copied only if it is split across calls of `feed`.
    """

    def __init__(self, length_size: int, limit: int) -> None:
        self._length_size = length_size
        # This is the length of the current body, or None while a length prefix is being read.
        self._length: int | None = None
        self._partial = bytearray()
        self.limit = limit

    @property
    def buffered_bytes(self) -> int:
        return len(self._partial)

    def feed(self, data: bytes) -> Iterator[memoryview]:
        """Yields the body of each frame that `data` completes. Raises `PeerError` for one above `limit`."""
        rest = memoryview(data)
        while True:
            needed = self._length_size if self._length is None else self._length
            cut = needed - len(self._partial)
            if len(rest) < cut:
                break
            whole, rest = rest[:cut], rest[cut:]
            if self._partial:
                self._partial += whole
                whole, self._partial = memoryview(self._partial), bytearray()
            if self._length is not None:
                self._length = None
                yield whole
            elif (length := int.from_bytes(whole)) <= self.limit:
                self._length = length
            else:
                raise PeerError("a frame is too long")
        self._partial += rest
