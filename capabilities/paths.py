"""Willow paths: their encoding, and a byte string that sorts them."""

from collections.abc import Iterable
from functools import lru_cache

from capabilities.encoding import Reader, compact, decode_exactly, standalone
from capabilities.errors import Malformed

Path = tuple[bytes, ...]

# Willow'25 fixes both limits.
MAX_COMPONENTS = 4096
MAX_PATH_BYTES = 4096

_SEPARATOR = b"\x00\x01"
_ESCAPED_ZERO = b"\x00\x02"


def check_path(path: Path) -> None:
    _check_size(sum(map(len, path)), len(path))


def is_prefix(prefix: Path, path: Path) -> bool:
    return path[: len(prefix)] == prefix


def outermost(paths: Iterable[Path]) -> list[Path]:
    """Returns, in order, the paths that lie below none of the others."""
    kept: list[Path] = []
    for path in sorted(paths):
        if not kept or not is_prefix(kept[-1], path):
            kept.append(path)
    return kept


def encode_path(path: Path) -> bytes:
    inner = [standalone(len(component)) + component for component in path[:-1]]
    return b"".join((_header(sum(map(len, path)), len(path)), *inner, *path[-1:]))


@lru_cache(maxsize=1024)
def _header(length: int, count: int) -> bytes:
    """Returns the start of the encoding of a path with this many bytes and components."""
    _check_size(length, count)
    (length_tag, long_length), (count_tag, long_count) = compact(length, 4), compact(count, 4)
    return bytes([length_tag << 4 | count_tag]) + long_length + long_count


def _check_size(length: int, count: int) -> None:
    if length > MAX_PATH_BYTES or count > MAX_COMPONENTS:
        raise Malformed("the path is too long")


def read_path(reader: Reader) -> Path:
    header = reader.byte()
    length = reader.compact(header >> 4, 4)
    count = reader.compact(header & 0x0F, 4)
    _check_size(length, count)
    if count == 0:
        return ()
    inner = [reader.take(reader.standalone()) for _ in range(count - 1)]
    return (*inner, reader.take(length - sum(map(len, inner))))


def decode_path(data: bytes) -> Path:
    return decode_exactly(data, read_path, encode_path)


def path_key(path: Path) -> bytes:
    """Returns bytes that sort in the same order as paths, and begin with the key of each prefix."""
    key = _SEPARATOR.join((b"", *path, b""))
    if key.count(0) == len(path) + 1:  # No component has a zero byte to escape.
        return key
    return _SEPARATOR.join((b"", *[part.replace(b"\x00", _ESCAPED_ZERO) for part in path], b""))


def path_of_key(key: bytes) -> Path:
    """Returns the path that `path_key` made this key from."""
    parts = key.split(_SEPARATOR)[1:-1]
    if _ESCAPED_ZERO in key:
        parts = [part.replace(_ESCAPED_ZERO, b"\x00") for part in parts]
    return tuple(parts)


def key_range(prefix: Path) -> tuple[bytes, bytes]:
    """Returns the half-open range that holds the keys of all paths with this prefix."""
    key = path_key(prefix)
    return key, key[: -len(_SEPARATOR)] + _ESCAPED_ZERO


def name_range(parent: Path, beginning: bytes) -> tuple[bytes, bytes]:
    """Returns the half-open key range of the paths below `parent` whose next name starts with `beginning`."""
    start = path_key((*parent, beginning))[: -len(_SEPARATOR)]
    stem = start.rstrip(b"\xff")
    return start, stem[:-1] + bytes([stem[-1] + 1])
