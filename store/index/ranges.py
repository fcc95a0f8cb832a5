"""Reads the entries of an area in the order that peers know: by signed path, and then by author."""

from collections.abc import Iterator

from capabilities.areas import Area
from capabilities.encoding import MAX_NUMBER
from capabilities.meadowcap import is_sealed
from capabilities.paths import key_range
from store.database import Database, Row
from store.index.numbers import number_of

# In a position, a file's key is followed by these bytes and the author. They begin with an empty component.
_BEFORE_AUTHOR = b"\x00\x01\x00\x00"
_END_OF_PATH = b"\x00\x01\x00\x01"


def rows_in(
    index: Database, columns: str, namespace: bytes, lower: bytes, upper: bytes, condition: str, page: int = 0
) -> Iterator[Row]:
    """Yields the position and the `columns` of the entries in [lower, upper) that meet a condition."""
    key = "e.sealed_key" if is_sealed(namespace) else "e.key"
    sql = (
        f"SELECT CAST({key} || x'{_BEFORE_AUTHOR.hex()}' || a.value AS BLOB) AS position, {columns}"
        " FROM entries e CROSS JOIN numbers a ON a.id = e.author"
        f" WHERE e.space = {number_of('?1')} AND {key} >= ?2 AND {key} < ?4"
        f" AND position >= ?3 AND position < ?4 AND {condition} ORDER BY {key}, a.value"
    )
    while True:
        rows, is_last = index.page(sql, (namespace, _lowest_key(lower), lower, upper), page)
        yield from rows
        if is_last:
            return
        lower = just_after(rows[-1][0])


def rows_of_area(
    index: Database, columns: str, namespace: bytes, area: Area, lower: bytes, upper: bytes, page: int = 0
) -> Iterator[Row]:
    """Yields the position and the `columns` of an area's entries in [lower, upper)."""
    earliest, latest = times_of(area)
    condition = f"+e.timestamp BETWEEN x'{earliest.hex()}' AND x'{latest.hex()}'"
    if area.subspace is not None:
        condition += f" AND +a.value = x'{area.subspace.hex()}'"
    return rows_in(index, columns, namespace, *bounds_of(area, lower, upper), condition, page)


def bounds_of(area: Area, lower: bytes, upper: bytes) -> tuple[bytes, bytes]:
    """Returns the part of a range of positions that lies below an area's path."""
    first, last = key_range(area.path)
    return max(lower, first), min(upper, last)


def times_of(area: Area) -> tuple[bytes, bytes]:
    """Returns the first and the last timestamp of an area, as the index stores them."""
    return area.start.to_bytes(8), (MAX_NUMBER if area.end is None else area.end - 1).to_bytes(8)


def just_after(position: bytes) -> bytes:
    return position + b"\x00"


def _lowest_key(lower: bytes) -> bytes:
    """Returns a bound for the keys of the entries at or after a position, or after the start of one."""
    path, end, _ = lower.partition(_END_OF_PATH)
    return path + end[:2] if end else lower.removesuffix(b"\x00")
