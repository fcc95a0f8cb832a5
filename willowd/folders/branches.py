"""Keeping commits reachable when two devices have changed one git repository while apart.

The conflict copy of a ref is a branch by itself. But a commit may be named only in `packed-refs`, in a
detached `HEAD` or in a reflog, and git does not read conflict copies of those.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from capabilities.paths import Path
from store import system
from store.store import Store
from willowd.folders import spool
from willowd.folders.repositories import repository_of
from willowd.folders.tree import Changed, Tree
from willowd.folders.writer import Writer
from willowd.merging.publisher import Publisher

_ID = rb"[0-9a-f]{40}(?:[0-9a-f]{24})?"
_PACKED_REF = re.compile(rb"^(%s) (refs/\S+)$" % _ID, re.MULTILINE)
_LOGGED_CHANGE = re.compile(rb"^%s (%s) " % (_ID, _ID), re.MULTILINE)
# This is room for half a million refs, or changes of one.
_MAX_FILE = 64 * 1024 * 1024
_BLOCK = 1024 * 1024


def keep_reachable(store: Store, tree: Tree, publisher: Publisher, placed: Iterable[Path]) -> list[Path]:
    """Adds a ref for each commit that the conflicts among these paths leave without one, and returns them.

    Only a device that took part in a conflict does so, or one that joins later would revive old branches.
    """
    tips: dict[Path, dict[bytes, bytes]] = {}
    for copy in sorted(placed):
        for original in publisher.catalogue.originals(copy):
            repository = repository_of(tree.folder, copy)
            authors = (held for v in publisher.catalogue.at(original).shown for held in v.sources)
            if repository is not None and any(map(publisher.wrote, authors)):
                with suppress(OSError):
                    named = _contested(tree, original[len(repository) :], original, copy)
                    tips.setdefault(repository, {}).update(named)
    added: list[Path] = []
    for repository, named in tips.items():
        with suppress(OSError, Changed):
            for commit in sorted(named.keys() - _ids_of_refs(tree, repository) if named else ()):
                if _has_object(tree, repository, commit):
                    added.append(_add_ref(store, tree, repository, named[commit], commit))
    return added


def _contested(tree: Tree, inside: Path, original: Path, copy: Path) -> dict[bytes, bytes]:
    """Returns the ids on which the two versions of a file differ, each with the name of its ref."""
    if inside == (b"packed-refs",):
        one, other = (set(_PACKED_REF.findall(tree.read(path, _MAX_FILE))) for path in (original, copy))
        return {commit: ref for commit, ref in sorted(one ^ other) if not ref.startswith(b"refs/remotes/")}
    if inside[-1] == b"HEAD" and inside[0] in (b"HEAD", b"worktrees") and b"logs" not in inside:
        texts = (tree.read(path, _MAX_FILE).strip() for path in (original, copy))
        return {text: b"refs/heads/detached" for text in texts if re.fullmatch(_ID, text)}
    if inside[:3] == (b"logs", b"refs", b"heads"):
        logs = (_LOGGED_CHANGE.findall(tree.read(path, _MAX_FILE)) for path in (original, copy))
        return {log[-1]: b"/".join(inside[1:]) for log in logs if log}
    return {}


def _ids_of_refs(tree: Tree, repository: Path) -> set[bytes]:
    """A loose ref counts in the place of a packed one of the same name."""
    packed = _PACKED_REF.findall(tree.read((*repository, b"packed-refs"), _MAX_FILE))
    refs = {ref: commit for commit, ref in packed}
    pending = [(*repository, b"refs")]
    while pending:
        if (stamp := tree.stamp(path := pending.pop())) and stamp.is_directory:
            pending += [(*path, name) for name in tree.children(path)]
        else:
            refs[b"/".join(path[len(repository) :])] = tree.read(path, _MAX_FILE).strip()
    return set(refs.values())


def _has_object(tree: Tree, repository: Path, commit: bytes) -> bool:
    """Git fails on a ref to an object that it lacks. A pack's index lists its objects' ids as bytes."""
    objects, wanted = (*repository, b"objects"), bytes.fromhex(commit.decode())
    if tree.stamp((*objects, commit[:2], commit[2:])):
        return True
    packs = tree.children((*objects, b"pack")) if tree.stamp((*objects, b"pack")) else []
    indexes = [(*objects, b"pack", name) for name in packs if name.endswith(b".idx")]
    return any(
        wanted in block for index in indexes for block in _overlapping_blocks(tree, index, len(wanted))
    )


def _overlapping_blocks(tree: Tree, path: Path, overlap: int) -> Iterator[bytes]:
    offset = 0
    while block := system.read_at(tree.name(path), offset, _BLOCK + overlap):
        yield block
        offset += _BLOCK


def _add_ref(store: Store, tree: Tree, repository: Path, ref: bytes, commit: bytes) -> Path:
    """The name follows from the ref and the commit, so both devices of a conflict add the same file."""
    kind = b"tags" if ref.startswith(b"refs/tags/") else b"heads"
    stem = re.sub(rb"[^A-Za-z0-9_-]", b"-", ref.split(b"/", 2)[-1])[:100]
    path, name = (*repository, b"refs", kind, b"%s-conflict-%s" % (stem, commit[:8])), store.copies.new_name()
    file = spool.write(os.path.join(tree.folder.spool, name.encode()), [commit + b"\n"])
    system.flush(tree.folder.spool, [file])
    with Writer(tree) as writer:
        writer.add_directory(path[:-1])
        writer.add(path, name, None)
        writer.flush()
    return path
