"""Length-prefixed frames."""

from collections.abc import Iterator

from protocol.errors import PeerError


def frame(body: bytes, length_size: int = 4) -> list[bytes]:
    """In pieces, so that the caller joins many frames with one copy."""
    return [len(body).to_bytes(length_size), body]


class Unframer:
    """Copies only a frame that is split between two feeds."""

    def __init__(self, length_size: int, limit: int) -> None:
        self._length_size = length_size
        self._length: int | None = None  # of the body that is being read
        self._begun = bytearray()
        self.limit = limit

    @property
    def held_bytes(self) -> int:
        return len(self._begun)

    def feed(self, data: bytes) -> Iterator[memoryview]:
        rest = memoryview(data)
        while len(self._begun) + len(rest) >= (
            needed := self._length_size if self._length is None else self._length
        ):
            cut = needed - len(self._begun)
            whole, rest = rest[:cut], rest[cut:]
            if self._begun:
                self._begun += whole
                whole, self._begun = memoryview(self._begun), bytearray()
            if self._length is not None:
                self._length = None
                yield whole
            elif (length := int.from_bytes(whole)) <= self.limit:
                self._length = length
            else:
                raise PeerError("a frame is too long")
        self._begun += rest
