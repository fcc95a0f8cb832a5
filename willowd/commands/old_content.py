"""The content of old versions, from this device or else from its peers."""

import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Self

from capabilities.paths import Path
from store import fs
from store.blobs.recalls import Recall, RecallBatch, Source
from store.errors import Damaged
from store.index.superseded import SupersededVersion
from store.model.content import Content
from store.model.sealed import make_manifest
from store.model.stored_entry import Origin
from store.state.spaces import Space
from willowd.commands.parties import party_text
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders import marker
from willowd.formats.text import size_text, target_text
from willowd.platform.shell import command

# A daemon waits this long for a first peer. That is twice the longest pause between two dials.
FIRST_PEER_SECONDS = 10
# Once every connected peer has been asked, it waits this long for another.
NEXT_PEER_SECONDS = 2
# A peer that lacked something is asked again once it is level, or after this long.
SETTLE_SECONDS = 15
# A peer that makes no progress for this long is given up.
STALL_SECONDS = 30
# Several entries can record the same content. A peer is asked for this many of them.
_MAX_ENTRIES = 8
# A command that waits looks this often at whether the daemon is stopping.
CANCEL_SECONDS = 0.25

Wanted = tuple[Path, Content]


class OldContent:
    """Owns the spool files of the versions that peers have sent to one command, in one thread.

    Use it as a context manager, which removes them. Do not hold the engine's lock while it asks peers.
    """

    def __init__(self, device: LocalDevice, space: Space) -> None:
        self._device = device
        self._store = device.store
        self._space = space
        self._files: dict[Wanted, bytes] = {}
        self._verified: set[Wanted] = set()
        self._answers: dict[bytes, str] = {}  # This says why each peer was of no help.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for file in self._files.values():
            with suppress(FileNotFoundError):
                os.unlink(file)
            self._store.copies.drafts.discard(os.fsdecode(os.path.basename(file)))

    def has(self, path: Path, content: Content) -> bool:
        """Returns True if the content can be read without asking a peer."""
        if content.size == 0 or (path, content) in self._verified:
            return True
        history, origin = self._store.history, self._origin(path)
        return history.has_content(origin, content, anywhere=False) or (
            self._had(path, content) and history.has_content(origin, content, anywhere=True)
        )

    def may_ask_for(self, path: Path) -> bool:
        return self._device.publisher(self._space).capability_for(path) is not None

    def read(self, path: Path, content: Content) -> Iterator[bytes]:
        """Yields a version's content, and asks peers for it if need be. Raises `UserError`."""
        name = target_text(self._space.name, path)
        if not self.has(path, content):
            self.fetch([(path, content)])
            if not self.has(path, content):
                raise UserError(f"this device does not keep that version of {name}, and {self.why_not(path)}")
        if (path, content) in self._verified:
            yield from fs.blocks_of(fs.Name(None, self._files[path, content]))
        elif content.size:
            try:
                anywhere = self._had(path, content)
                yield from self._store.history.read_content(self._origin(path), content, anywhere=anywhere)
            except Damaged:
                raise UserError(
                    f"the earlier version of {name} has changed, is damaged or is out of reach; "
                    f"see {command('status')}"
                ) from None

    def fetch(self, wanted: Iterable[Wanted]) -> None:
        """Asks one peer after another for these versions. `has` then tells which have come."""
        publisher = self._device.publisher(self._space)
        lacking = {item: self._entries(*item) for item in wanted if publisher.capability_for(item[0])}
        asked: list[Source] = []
        while lacking and (source := self._next_source(asked)):
            asked.append(source)
            if source.is_old:
                self._answers[source.peer] = "runs an older willowd that cannot be asked, so upgrade it there"
                continue
            self._answers[source.peer] = "has no copy that this device may have"
            # A peer that has just heard of a deletion cannot read the file while it moves it to its history.
            if self._ask_for_each_entry(source, lacking) and lacking and self._device.listening:
                self._await_level(source)
                self._ask_for_each_entry(source, lacking)

    def why_not(self, path: Path) -> str:
        """Returns the reason why peers did not supply a version at this path, with the next step."""
        if not self.may_ask_for(path):
            return f"only a device that may write there can ask peers for it; run {command('restore')} on one"
        if not self._answers:
            step = (
                "start willowd on a device that had it"
                if self._device.listening
                else f"run {command('start')} here and on a device that had it"
            )
            return f"no peer could be reached; {step}, or give its address with --peer, and try again"
        answers = "; ".join(f"{party_text(self._device, peer)} {why}" for peer, why in self._answers.items())
        return f"no peer sent it: {answers}. Connect a device that had it, or run {command('restore')} there"

    def _origin(self, path: Path) -> Origin:
        return Origin(self._space.namespace, path, b"", 0)

    def _entries(self, path: Path, content: Content) -> list[SupersededVersion]:
        """Returns the entries that have recorded this content at this path, the latest first."""
        store, namespace = self._store, self._space.namespace
        current = [SupersededVersion.of_entry(entry, 0) for entry in store.entries.at(namespace, path)]
        known = [*reversed(store.superseded.at(namespace, path)), *current]
        return list({row.id: row for row in known if row.stood and row.record.content == content}.values())

    def _had(self, path: Path, content: Content) -> bool:
        """Returns True if the path really held this content, which may then be taken from a renamed file.

        A writer could otherwise record the hash of a file outside its area, and have it restored inside.
        """
        rows = self._store.superseded.at(self._space.namespace, path)
        return any(row.had_content and row.record.content == content for row in rows)

    def _next_source(self, asked: Sequence[Source]) -> Source | None:
        """Returns a peer that has not been asked. A daemon waits a while for one to connect."""
        recalls, peers = self._store.recalls, {source.peer for source in asked}
        patience = (NEXT_PEER_SECONDS if asked else FIRST_PEER_SECONDS) if self._device.listening else 0
        deadline = time.monotonic() + patience
        while True:
            with recalls.changed:
                for source in recalls.sources:
                    # A connection that was replaced in mid-answer gets a second try, and no more.
                    is_new = source.peer not in peers or (
                        source not in asked and sum(old.peer == source.peer for old in asked) < 2
                    )
                    if is_new and self._space.namespace in source.namespaces:
                        return source
                if time.monotonic() >= deadline:
                    return None
                recalls.changed.wait(CANCEL_SECONDS)
            self._device.engine.check_cancelled()

    def _ask_for_each_entry(self, source: Source, lacking: dict[Wanted, list[SupersededVersion]]) -> bool:
        """Removes from `lacking` what the peer sends. Returns False unless it answered every request."""
        for turn in range(_MAX_ENTRIES):
            due = {item: entries[turn] for item, entries in lacking.items() if turn < len(entries)}
            is_answered = not due or self._ask(source, due)
            for item in self._verified.intersection(due):
                del lacking[item]
            if not is_answered:
                return False
        return True

    def _await_level(self, source: Source) -> None:
        recalls, deadline = self._store.recalls, time.monotonic() + SETTLE_SECONDS
        while time.monotonic() < deadline:
            with recalls.changed:
                if source.is_level or source not in recalls.sources:
                    return
                recalls.changed.wait(CANCEL_SECONDS)
            self._device.engine.check_cancelled()

    def _ask(self, source: Source, versions: dict[Wanted, SupersededVersion]) -> bool:
        """Asks one peer, and verifies what it sends. Returns False unless it answered every request."""
        recalls = {item: Recall(version, self._file_for(item)) for item, version in versions.items()}
        self._make_room(recalls.values())
        batch = RecallBatch(list(recalls.values()))
        self._store.recalls.start(source, batch)
        try:
            is_answered = self._await(source, batch)
        finally:
            self._store.recalls.end(source, batch)
        if batch.error:
            raise batch.error
        if not is_answered:
            self._answers[source.peer] = "stopped answering"
        for (path, content), recall in recalls.items():
            if recall.received == content.size:
                with open(recall.file, "rb") as stream:
                    is_right = make_manifest(stream, self._space.namespace).content == content
                if is_right:
                    self._verified.add((path, content))
                    continue
                self._answers[source.peer] = "sent content that does not match its hash"
            with suppress(FileNotFoundError):
                os.unlink(recall.file)
        return is_answered

    def _await(self, source: Source, batch: RecallBatch) -> bool:
        recalls, progress, deadline = self._store.recalls, -1, 0.0
        while True:
            with recalls.changed:
                if batch.progress != progress:
                    progress, deadline = batch.progress, time.monotonic() + STALL_SECONDS
                is_lost = batch.error or source not in recalls.sources or time.monotonic() > deadline
                if not batch.unanswered or is_lost:
                    return not batch.unanswered
                recalls.changed.wait(CANCEL_SECONDS)
            self._device.engine.check_cancelled()

    def _file_for(self, item: Wanted) -> bytes:
        if item not in self._files:
            folder, name = self._space.folder_for(item[0]), self._store.copies.new_name()
            self._store.copies.drafts.add(name)
            spool = self._store.copies.spool(folder if folder and marker.is_present(folder) else None)
            self._files[item] = os.path.join(spool, name.encode())
        return self._files[item]

    def _make_room(self, recalls: Iterable[Recall]) -> None:
        """Raises `UserError` unless the versions fit. No history is dropped for what may never come."""
        needs: Counter[bytes] = Counter()
        for recall in recalls:
            needs[os.path.dirname(recall.file)] += recall.version.record.content.size
        for spool, size in needs.items():
            if not self._store.room.is_free(spool, size):
                raise UserError(
                    f"the disk of {os.fsdecode(spool)} has no room to fetch {size_text(size)}; free some, "
                    "restore less at a time, or lower the setting 'min_free_space'"
                )
