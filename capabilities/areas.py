"""Areas: the sets of entries that capabilities grant."""

from dataclasses import dataclass

from capabilities.encoding import MAX_NUMBER, Reader, compact, decode_exactly
from capabilities.errors import Malformed
from capabilities.keys import KEY_SIZE
from capabilities.paths import Path, check_path, encode_path, is_prefix, read_path

_NEW_SUBSPACE = 0x80
_OPEN_END = 0x40
_START_FROM_START = 0x20
_END_FROM_START = 0x10


@dataclass(frozen=True, slots=True)
class Area:
    """A set of entries, selected by subspace, path prefix and the time range [start, end).

    A `subspace` of None means any subspace, and an `end` of None means no end. The default area includes
    every entry.
    """

    subspace: bytes | None = None
    path: Path = ()
    start: int = 0
    end: int | None = None

    def __post_init__(self) -> None:
        check_path(self.path)
        if not 0 <= self.start <= MAX_NUMBER:
            raise Malformed("an area starts out of range")
        if self.end is not None and not self.start < self.end <= MAX_NUMBER:
            raise Malformed("an area must end after it starts")

    def has_ended(self, now: int) -> bool:
        return self.end is not None and now >= self.end

    def includes(self, subspace: bytes, path: Path, timestamp: int) -> bool:
        return (
            self.subspace in (None, subspace)
            and is_prefix(self.path, path)
            and self.start <= timestamp
            and (self.end is None or timestamp < self.end)
        )

    def contains(self, inner: "Area") -> bool:
        return self.intersection(inner) == inner

    def intersection(self, other: "Area") -> "Area | None":
        """Returns the area that lies in both areas, or None if they do not overlap."""
        subspaces = {self.subspace, other.subspace} - {None}
        shorter, longer = sorted((self.path, other.path), key=len)
        start = max(self.start, other.start)
        end = min((end for end in (self.end, other.end) if end is not None), default=None)
        times_overlap = end is None or start < end
        if len(subspaces) > 1 or not is_prefix(shorter, longer) or not times_overlap:
            return None
        return Area(next(iter(subspaces), None), longer, start, end)


EVERYTHING = Area()


def encode_area(area: Area, outer: Area = EVERYTHING) -> bytes:
    """Encodes `area` relative to `outer`. Raises `Malformed` unless `outer` contains it."""
    if not outer.contains(area):
        raise Malformed("an area is not inside the one before it")
    subspace = area.subspace if area.subspace is not None and outer.subspace is None else b""
    from_start, distance = _distance(area.start, outer)
    tag, start = compact(distance, 2)
    header = tag << 2
    if subspace:
        header |= _NEW_SUBSPACE
    if from_start:
        header |= _START_FROM_START
    if area.end is None:
        header |= _OPEN_END
        end = b""
    else:
        from_start, distance = _distance(area.end, outer)
        tag, end = compact(distance, 2)
        header |= tag
        if from_start:
            header |= _END_FROM_START
    return bytes([header]) + subspace + start + end + encode_path(area.path[len(outer.path) :])


def read_area(reader: Reader, outer: Area = EVERYTHING) -> Area:
    header = reader.byte()
    subspace = reader.take(KEY_SIZE) if header & _NEW_SUBSPACE else outer.subspace
    start = _moment(bool(header & _START_FROM_START), reader.compact(header >> 2 & 3, 2), outer)
    end = None
    if not header & _OPEN_END:
        end = _moment(bool(header & _END_FROM_START), reader.compact(header & 3, 2), outer)
    return Area(subspace, outer.path + read_path(reader), start, end)


def decode_area(data: bytes, outer: Area = EVERYTHING) -> Area:
    return decode_exactly(data, lambda reader: read_area(reader, outer), lambda a: encode_area(a, outer))


def _distance(moment: int, outer: Area) -> tuple[bool, int]:
    """Measures a time from the nearer bound of `outer`. Returns (whether that is the start, distance)."""
    if outer.end is None or moment - outer.start < outer.end - moment:
        return True, moment - outer.start
    return False, outer.end - moment


def _moment(from_start: bool, distance: int, outer: Area) -> int:
    """Returns the time that lies `distance` after the start of `outer`, or before its end."""
    if from_start:
        return outer.start + distance
    if outer.end is None:
        raise Malformed("a time is counted back from an open end")
    return outer.end - distance
