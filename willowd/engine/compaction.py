"""Turning the older versions of a path into shared chunks, so that the history stores what differs."""

import errno
import os
from collections.abc import Iterator
from contextlib import suppress

from store import fs
from store.blobs.copies import Copy
from store.blobs.history import PastVersion
from store.blobs.history_chunks import chunk_name
from store.blobs.room import NO_SPACE
from store.fs.disks import in_blocks
from store.model.content import REF
from store.store import Store

# A smaller file has too few chunks to share any.
LEAST_SIZE = 128 * 1024
# Two versions are worth rewriting if they have this share of their bytes in common.
_LEAST_SHARE = 0.25
# One step reads this many bytes, and then lets other disk work have its turn.
_STEP_BYTES = 8 * 1024 * 1024


def compact_before(store: Store, newest: PastVersion) -> Iterator[None]:
    """Compacts the two versions before `newest`, if they are alike. Take each step with the engine's lock.

    The newest version stays as the file that was displaced. No other version depends on it, since a program
    may still write to it. After any error a version simply stays whole.
    """
    with suppress(OSError):
        pair = store.history.before(newest, 2)
        if len(pair) == 2 and _are_alike(*map(store.history.leaves, pair)):
            for past in reversed(pair):
                yield from _compact(store, past)


def _are_alike(one: bytes, other: bytes) -> bool:
    """Returns True if two chunk lists have enough bytes in common to be worth compacting."""
    first, second = set(REF.iter_unpack(one)), set(REF.iter_unpack(other))
    common = sum(length for _, length in first & second)
    return common > 0 and common >= _LEAST_SHARE * sum(length for _, length in first)


def _compact(store: Store, past: PastVersion) -> Iterator[None]:
    copy = store.copies.get(past.copy)
    if copy is None or not store.copies.is_untouched(copy):
        return
    leaves = store.history.leaves(past)
    with suppress(OSError):
        yield from _write_chunks(store, past, copy, leaves)
        if store.copies.is_untouched(copy) and store.history.keep_as_chunks(past, copy, leaves):
            store.copies.discard(copy.id)
            return
    store.history.tidy(copy.folder or "")  # The chunks that were written for it are of no use.


def _write_chunks(store: Store, past: PastVersion, copy: Copy, leaves: bytes) -> Iterator[None]:
    """Makes each of a version's chunks durable. Raises `OSError` rather than drop anything for room."""
    shared, folder = store.history.shared, copy.folder or ""
    spool = os.path.dirname(store.copies.location(copy))
    seen: set[str] = set()
    unflushed: list[bytes] = []
    read = 0
    # Every chunk is read and checked, which also finds a save that left the file's time as it was.
    for (chunk_hash, _), data in zip(REF.iter_unpack(leaves), store.history.read(past), strict=True):
        name = chunk_name(past.namespace, chunk_hash)
        if name not in seen and not shared.holds(folder, name, data):
            if not store.room.is_free(spool, in_blocks(len(data))):
                raise OSError(errno.ENOSPC, NO_SPACE)
            unflushed.append(shared.write(folder, name, data))
        seen.add(name)
        read += len(data)
        if read >= _STEP_BYTES:
            _flush(shared.directory(folder), unflushed)
            read = 0
            yield
    _flush(shared.directory(folder), unflushed)


def _flush(directory: bytes, files: list[bytes]) -> None:
    if files:
        fs.flush(directory, [*files, os.path.dirname(directory)])
        files.clear()
