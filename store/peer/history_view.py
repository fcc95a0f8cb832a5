"""The old versions that one peer may have."""

from collections.abc import Iterator
from contextlib import suppress

from capabilities.access import is_seat
from capabilities.meadowcap import Capability, Mode, is_sealed
from capabilities.paths import is_prefix
from capabilities.timestamps import Clock
from store.errors import Damaged
from store.index.superseded import SupersededVersion
from store.peer.audit_writer import AuditWriter
from store.peer.view import View
from store.state.spaces import Space
from store.store import Store


class HistoryView:
    """Owns the write capabilities that one peer has proved. One thread at a time may call it.

    A grant has no time of issue, so its area does not say what its holder could once read. An old version
    therefore goes only to a writer of its path who wrote it, owns the space, or had proved its capability
    here while the version was current.
    """

    def __init__(self, store: Store, view: View, audit_writer: AuditWriter, clock: Clock) -> None:
        self._store = store
        self._view = view
        self._audit_writer = audit_writer
        self._clock = clock
        self._writes: list[Capability] = []
        self._revision: object = None

    def follow_access(self) -> None:
        """Finds the peer's write capabilities in the access news, and notes the first proof of each.

        The peer has proved its key, and so that it is their receiver.
        """
        if (revision := self._view.revision()) == self._revision:
            return
        self._revision = revision
        known = self._store.access_store.known.capabilities()
        writes = (c for c in known if c.mode is Mode.WRITE and c.receiver == self._view.peer)
        self._writes = list(filter(self._view.touches, writes))
        for write in self._writes:
            space = self._store.spaces.get(write.namespace)
            if space and not space.is_mirror and self._is_live(space, write):
                self._store.proved_writes.note(write)

    def pieces(self, entry_id: bytes) -> Iterator[bytes]:
        """Yields and logs an entry's content, sealed if its space is.

        It yields nothing for an entry that is unknown, not kept or not for this peer. It stops early if the
        content is damaged, or if the peer loses access meanwhile.
        """
        if (version := next(filter(self._allows, self._versions(entry_id)), None)) is None:
            return
        content, key = version.record.content, version.key
        with suppress(Damaged):
            for piece in self._store.history.read_content(version, content, anywhere=True):
                if not self._allows(version):
                    return
                self._audit_writer.sent_old(version)
                yield key.seal_chunk(piece) if key else piece

    def _versions(self, entry_id: bytes) -> Iterator[SupersededVersion]:
        """Yields the entry if it is still current, since this device may not have heard of its successor."""
        entry = self._store.entries.by_id(entry_id)
        if entry and entry.live and self._view.shows(entry):
            yield SupersededVersion.of_entry(entry, self._clock(), self._store.superseded.last_number() + 1)
        yield from self._store.superseded.of_entry(entry_id)

    def _allows(self, version: SupersededVersion) -> bool:
        # A writer who knows a hash can sign an entry for it. Such an entry never had its content here.
        if not (version.stood and version.had_content):
            return False
        space = self._store.spaces.get(version.namespace)
        if space is None or (is_sealed(space.namespace) and version.key is None):
            return False
        if not any(at == space.namespace and version.lies_in(area) for at, area in self._view.clear_areas()):
            return False
        if self._view.peer == space.root.user:
            return True
        granted = space.keyring.seal_path(version.path) if space.keyring else version.path
        return granted is not None and any(
            (write.namespace, write.user) == (space.namespace, space.root.user)
            and is_prefix(write.area.path, (*granted, b""))
            and self._is_live(space, write)
            and self._could_once_read(write, version)
            for write in self._writes
        )

    def _could_once_read(self, write: Capability, version: SupersededVersion) -> bool:
        if write.receiver == version.subspace:
            return True
        proved_after = self._store.proved_writes.first_proved_after(write)
        return proved_after is not None and version.number > proved_after

    def _is_live(self, space: Space, write: Capability) -> bool:
        now = self._clock()
        if now < write.area.start or not self._store.access_store.is_live(write, now):
            return False
        return not (any(map(is_seat, write.lineage)) and self._store.roles(space, now).vacated_seat(write))
