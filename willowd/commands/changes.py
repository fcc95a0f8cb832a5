"""Waits for files to change, for the Python API. The caller keeps its position, so nothing is kept here."""

import json

import trio
from msgspec.structs import replace

from capabilities.paths import Path, is_prefix
from willowd.commands.authored_files import Describer, path_of
from willowd.commands.registry.programs import AuthoredFile, ChangeBatch
from willowd.commands.targets import find_target
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import path_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind
from willowd.merging.versions import NOTHING, Outcome, Version
from willowd.net.notifier import Notifier, from_any_thread

# Pending paths come back in a request, which must fit one frame of the local socket. They may fill this many
# bytes, which is some 200,000 usual paths. Later changes wait their turn.
MAX_PENDING_BYTES = 12 * 1024 * 1024


def await_changes(device: LocalDevice, target: str, seq: int | None, pending: list[str]) -> ChangeBatch:
    """Returns the changes after a position once there are any. Call it in a worker thread of trio."""
    store = device.store
    if seq is None:
        find_target(device, target)
        return ChangeBatch([], store.entries.last_seq(), [])
    if seq > store.entries.last_seq():
        raise UserError("the index has been rebuilt, so changes may be missed; list the files and start anew")
    notifier = Notifier()
    wake = trio.from_thread.run_sync(from_any_thread, notifier.notify)
    with store.index.changed.subscribe(wake), store.spaces.changed.subscribe(wake):
        while True:
            notified = notifier.next_event
            batch = _changes_after(device, target, seq, pending)
            if batch.changes:
                return batch
            if (seq, pending) == (batch.seq, batch.pending):
                trio.from_thread.run(notified.wait)
            trio.from_thread.check_cancelled()
            seq, pending = batch.seq, batch.pending


def _changes_after(device: LocalDevice, target: str, seq: int, earlier: list[str]) -> ChangeBatch:
    """Returns the changed files and links. A path that has yet to be merged or downloaded stays pending."""
    space, prefix = find_target(device, target)
    entries, namespace = device.store.entries, space.namespace
    paths = dict.fromkeys(map(path_of, earlier))
    size = sum(map(_size_in_request, paths))
    for entry in entries.since(seq):
        if size >= MAX_PENDING_BYTES:
            break
        seq = entry.seq
        if entry.namespace == namespace and is_prefix(prefix, entry.path) and entry.path not in paths:
            paths[entry.path] = None
            size += _size_in_request(entry.path)
    catalogue, describer = Catalogue(entries, namespace), Describer(device, space)
    changes: list[AuthoredFile] = []
    pending = []
    for path in paths:
        if entries.wanted.has_any_at(namespace, path) or not entries.dirty_paths.is_clear(namespace, path):
            pending.append(path_text(path))
        elif version := _to_report(catalogue.at(path)):
            changes.append(describer.describe(path, version))
    return ChangeBatch(changes, seq, pending)


def _size_in_request(path: Path) -> int:
    return len(json.dumps(path_text(path))) + len(", ")


def _to_report(outcome: Outcome) -> Version | None:
    """Returns the readable file or link that a path shows, or else a deletion if it shows nothing."""
    if winner := outcome.winner:
        return winner if winner.kind is not Kind.DIRECTORY and winner.has_content else None
    last = max(outcome.versions, key=lambda v: (v.kind is Kind.DELETED, v.timestamp), default=NOTHING)
    return replace(NOTHING, timestamp=last.timestamp, sources=last.sources)
