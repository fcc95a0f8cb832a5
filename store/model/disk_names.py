"""Names that are spelt differently on this disk than in the space.

A conflict copy's name has spaces, and one such name among a repository's refs stops git. So there
`main (conflict 2026-03-01 laptop 3fa9c2)` is written as `main.conflict_2026-03-01_laptop_3fa9c2`, which is
a branch like any other.
"""

import re

from capabilities.paths import Path

_IN_SPACE = re.compile(rb" \(conflict ([0-9-]{10}(?: [A-Za-z0-9-]+)? [0-9a-f]{6})\)")
_ON_DISK = re.compile(rb"\.conflict_([0-9-]{10}(?:_[A-Za-z0-9-]+)?_[0-9a-f]{6})")
_KINDS_OF_REF = (b"heads", b"tags", b"remotes", b"notes")


def holds_refs(directory: Path) -> bool:
    """Returns True for what looks like a git repository's `logs` or `refs`, or a directory in `refs`."""
    if directory[-1:] == (b"logs",) and b".git" in directory:
        return True
    if b"refs" not in directory:
        return False
    at = directory.index(b"refs")
    is_in_repository = any(name.endswith(b".git") for name in directory[:at])
    return is_in_repository or any(name in _KINDS_OF_REF for name in directory[at + 1 : at + 2])


def on_disk(path: Path) -> bytes:
    """Returns the name that the last component of a path has on disk."""
    if not holds_refs(path[:-1]):
        return path[-1]
    return _IN_SPACE.sub(lambda found: b".conflict_" + found[1].replace(b" ", b"_"), path[-1])


def in_space(path: Path) -> Path:
    """Returns the path in the space for one whose last component is spelt as on disk."""
    if not holds_refs(path[:-1]):
        return path
    return (
        *path[:-1],
        _ON_DISK.sub(lambda found: b" (conflict %s)" % found[1].replace(b"_", b" "), path[-1]),
    )
