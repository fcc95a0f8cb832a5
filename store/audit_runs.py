"""Packs the paths of the audit log into runs, so that a large transfer takes few rows and little room."""

import zlib
from collections.abc import Iterator, Mapping

from msgspec import msgpack

Tally = tuple[int, int, int]
"""The number of a path's first event, the time of its latest, and how many there were."""

Run = dict[bytes, Tally]
"""The tallies of some neighbouring paths, by key."""

_decode = msgpack.Decoder(list[tuple[bytes, Tally]]).decode


def pack(run: Run) -> bytes:
    return zlib.compress(msgpack.encode(list(run.items())), 1)


def unpack(packed: bytes) -> Run:
    """Returns a stored run, or an empty one if it is damaged."""
    try:
        return dict(_decode(zlib.decompress(packed)))
    except (zlib.error, ValueError):
        return {}


def merged(run: Run, counts: Mapping[bytes, int], number: int, time: int, most: int) -> Iterator[Run]:
    """Adds events with this number and time to a run, and yields the result as runs of up to `most` paths."""
    whole = dict(run)
    for key, count in counts.items():
        first, _, earlier = run.get(key) or (number, time, 0)
        whole[key] = first, time, earlier + count
    items = sorted(whole.items())
    # Equal parts keep a run from being split again at each addition.
    size = -(-len(items) // -(-len(items) // most))
    return (dict(items[start : start + size]) for start in range(0, len(items), size))
