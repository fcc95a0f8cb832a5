"""Chunk compression. Each chunk is compressed alone, so its size reveals nothing about another."""

import zstandard

from capabilities.errors import Malformed
from protocol import limits

# Below this size, the Zstandard header cancels the gain.
_SMALLEST = 128
# Consecutive chunks of this size mostly come from one file, so each predicts how the next compresses.
_LARGE = 16 * 1024
_MAX_SKIPPED = 32


class Compressor:
    """Owns one connection's Zstandard context and back-off, for use by one thread at a time.

    After a large chunk fails to compress, a growing number of large chunks is sent without trying.
    """

    def __init__(self) -> None:
        self._zstd = zstandard.ZstdCompressor(level=1)
        self._backoff = 0
        self._to_skip = 0

    def compress(self, data: bytes) -> bytes | None:
        """Returns the compressed chunk, or None if it was skipped or would shrink by less than a tenth."""
        if len(data) < _SMALLEST:
            return None
        is_large = len(data) >= _LARGE
        if is_large and self._to_skip:
            self._to_skip -= 1
            return None
        packed = self._zstd.compress(data)
        saves_enough = len(packed) * 10 <= len(data) * 9
        if is_large:
            self._backoff = 0 if saves_enough else min(2 * self._backoff + 1, _MAX_SKIPPED)
            self._to_skip = self._backoff
        return packed if saves_enough else None


class Decompressor:
    """Owns one connection's Zstandard context for decompression, for use by one thread at a time."""

    def __init__(self) -> None:
        self._zstd = zstandard.ZstdDecompressor()

    def decompress(self, packed: bytes | memoryview) -> bytes:
        try:
            # The library allocates the size that the frame declares, and refuses output of any other size.
            if not 0 < zstandard.frame_content_size(packed) <= limits.MAX_UNPACKED:
                raise Malformed("a compressed chunk declares no size, or too large a one")
            return self._zstd.decompress(packed, allow_extra_data=False)
        except zstandard.ZstdError:
            raise Malformed("a compressed chunk is damaged") from None
