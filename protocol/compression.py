"""Compressing chunks where that pays. Each stands alone, so its size says nothing of any other."""

import zstandard

from capabilities.errors import Malformed
from protocol import limits

# Below this a frame's own header eats the gain.
_SMALLEST = 128
# Chunks of this size mostly come from one file, so each says what to expect of the next.
_LARGE = 16 * 1024
_LONGEST_REST = 32


class Compressor:
    def __init__(self) -> None:
        self._zstd = zstandard.ZstdCompressor(level=1)
        self._rest = self._resting = 0

    def compress(self, data: bytes) -> bytes | None:
        """None unless it saves a tenth."""
        is_large = len(data) >= _LARGE
        if len(data) < _SMALLEST or (is_large and self._resting):
            self._resting -= is_large
            return None
        packed = self._zstd.compress(data)
        pays = len(packed) * 10 <= len(data) * 9
        if is_large:
            self._rest = self._resting = 0 if pays else min(2 * self._rest + 1, _LONGEST_REST)
        return packed if pays else None


class Decompressor:
    def __init__(self) -> None:
        self._zstd = zstandard.ZstdDecompressor()

    def decompress(self, packed: bytes | memoryview) -> bytes:
        try:
            # The library sets aside whatever size the frame declares, and holds the frame to it.
            if not 0 < zstandard.frame_content_size(packed) <= limits.MAX_UNPACKED:
                raise Malformed("a compressed chunk declares no size, or too large a one")
            return self._zstd.decompress(packed, allow_extra_data=False)
        except zstandard.ZstdError:
            raise Malformed("a compressed chunk is damaged") from None
