"""Keeps commits reachable when two devices have changed one git repository while apart.

The conflict copy of a ref is a branch by itself. But a commit may be named only in `packed-refs`, in a
detached `HEAD` or in a reflog, and git does not read conflict copies of those.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from capabilities.paths import Path
from store import fs
from store.store import Store
from willowd.folders import spool
from willowd.folders.repositories import repository_of
from willowd.folders.tree import Changed, Tree
from willowd.folders.writer import Writer
from willowd.merging.publisher import Publisher

_ID = rb"[0-9a-f]{40}(?:[0-9a-f]{24})?"
_PACKED_REF = re.compile(rb"^(%s) (refs/\S+)$" % _ID, re.MULTILINE)
_LOGGED_CHANGE = re.compile(rb"^%s (%s) " % (_ID, _ID), re.MULTILINE)
# A file of this size has room for about half a million refs or reflog lines.
_MAX_FILE = 64 * 1024 * 1024
_BLOCK = 1024 * 1024
# Ref names come from peers. One of this form is safe as a path and valid for git; any other is replaced.
_PLAIN_NAME = re.compile(rb"refs/(heads|tags)(/\w(\.(?!lock\b)\w|[\w+-]){0,99}){1,8}")
_DETACHED, _STASH = b"detached", b"stash"

# A ref is a pair of its name and the id of its commit.
_Ref = tuple[bytes, bytes]


def keep_reachable(store: Store, tree: Tree, publisher: Publisher, placed: Iterable[Path]) -> list[Path]:
    """Adds a ref for each commit that conflicts among `placed` leave without one. Returns the refs' paths.

    Only a device that took part in a conflict does so, since one that joins later would revive old branches.
    """
    contested: dict[Path, set[_Ref]] = {}
    for copy in sorted(placed):
        for original in publisher.catalogue.originals(copy):
            repository = repository_of(tree.folder, copy)
            entries = (entry for v in publisher.catalogue.at(original).shown for entry in v.sources)
            if repository is not None and any(map(publisher.wrote, entries)):
                with suppress(OSError):
                    found = _contested(tree, original[len(repository) :], original, copy)
                    contested.setdefault(repository, set()).update(found)
    added: list[Path] = []
    for repository, wanted in contested.items():
        with suppress(OSError, Changed):
            present = _refs(tree, repository) if wanted else {}
            for name, commit in sorted(wanted):
                path = _path_for(name, commit, present)
                if path and _has_object(tree, repository, commit):
                    _add_ref(store, tree, (*repository, *path), len(repository), commit)
                    added.append((*repository, *path))
                    present[b"/".join(path)] = commit
    return added


def _contested(tree: Tree, inside: Path, original: Path, copy: Path) -> set[_Ref]:
    """Returns the refs on which two versions of a file differ. `inside` is its path in the repository."""
    if inside == (b"packed-refs",):
        one, other = (set(_PACKED_REF.findall(tree.read(path, _MAX_FILE))) for path in (original, copy))
        return {(name, commit) for commit, name in one ^ other if not name.startswith(b"refs/remotes/")}
    is_head = inside[-1] == b"HEAD" and inside[0] in (b"HEAD", b"worktrees") and b"logs" not in inside
    if is_head:
        texts = (tree.read(path, _MAX_FILE).strip() for path in (original, copy))
        return {(_DETACHED, text) for text in texts if re.fullmatch(_ID, text)}
    if inside[:2] != (b"logs", b"refs"):
        return set()
    kept, lost = (_LOGGED_CHANGE.findall(tree.read(path, _MAX_FILE)) for path in (original, copy))
    if inside[2:] == (b"stash",):  # Each line of this log is a stash, and nothing else names the older ones.
        return {(_STASH, commit) for commit in set(lost) - set(kept)}
    return {(b"/".join(inside[1:]), log[-1]) for log in (kept, lost) if log and inside[2] == b"heads"}


def _path_for(name: bytes, commit: bytes, present: dict[bytes, bytes]) -> Path | None:
    """Returns the path in the repository of the ref to add, or None if none is needed.

    Both devices of a conflict choose the same path.
    """
    is_taken = any(
        (other + b"/").startswith(name + b"/") or name.startswith(other + b"/") for other in present
    )
    if not is_taken and _PLAIN_NAME.fullmatch(name):
        return tuple(name.split(b"/"))
    if name != _STASH and commit in present.values():
        return None
    kind = b"tags" if name.startswith(b"refs/tags/") else b"heads"
    stem = re.sub(rb"[^A-Za-z0-9_-]", b"-", name.split(b"/", 2)[-1])[:100]
    path = b"refs", kind, b"%s-conflict-%s" % (stem, commit[:8])
    return None if b"/".join(path) in present else path


def _refs(tree: Tree, repository: Path) -> dict[bytes, bytes]:
    """Returns each ref's commit id by its name. A loose ref overrides a packed one."""
    packed = _PACKED_REF.findall(tree.read((*repository, b"packed-refs"), _MAX_FILE))
    refs = {ref: commit for commit, ref in packed}
    pending = [(*repository, b"refs")]
    while pending:
        path = pending.pop()
        file_stat = tree.stat(path)
        if file_stat and file_stat.is_directory:
            pending += [(*path, name) for name in tree.children(path)]
        else:
            refs[b"/".join(path[len(repository) :])] = tree.read(path, _MAX_FILE).strip()
    return refs


def _has_object(tree: Tree, repository: Path, commit: bytes) -> bool:
    """Returns True if the repository has the commit. Git fails on a ref to an object that it lacks."""
    objects, wanted = (*repository, b"objects"), bytes.fromhex(commit.decode())
    if tree.stat((*objects, commit[:2], commit[2:])):
        return True
    packs = tree.children((*objects, b"pack")) if tree.stat((*objects, b"pack")) else []
    # A pack's index lists the ids of its objects as raw bytes.
    indexes = [(*objects, b"pack", name) for name in packs if name.endswith(b".idx")]
    return any(
        wanted in block for index in indexes for block in _overlapping_blocks(tree, index, len(wanted))
    )


def _overlapping_blocks(tree: Tree, path: Path, overlap: int) -> Iterator[bytes]:
    offset = 0
    while block := fs.read_at(tree.name(path), offset, _BLOCK + overlap):
        yield block
        offset += _BLOCK


def _add_ref(store: Store, tree: Tree, path: Path, depth: int, commit: bytes) -> None:
    """Writes a ref. The first `depth` components of its path are those of the repository."""
    name = store.copies.new_name()
    file = spool.write(os.path.join(tree.folder.spool, name.encode()), [commit + b"\n"])
    fs.flush(tree.folder.spool, [file])
    with Writer(tree) as writer:
        for length in range(depth + 1, len(path)):
            writer.add_directory(path[:length])
        writer.add(path, name, None)
        writer.flush()
