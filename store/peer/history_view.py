"""The old versions that one peer may have."""

from collections.abc import Iterator
from contextlib import suppress

from capabilities.access import is_seat
from capabilities.errors import Unauthorised
from capabilities.meadowcap import Capability, Mode, is_sealed, verified_capability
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
        self._writes: dict[bytes, Capability] = {}

    def take_write(self, encoded: bytes) -> None:
        """Takes a write capability of the peer's. Raises `Invalid` if it is forged or another device's."""
        write = verified_capability(encoded)
        if write.mode is not Mode.WRITE or write.receiver != self._view.peer:
            raise Unauthorised("it showed something other than its own write capability")
        space = self._store.spaces.get(write.namespace)
        # Anyone can make a root capability in a communal namespace, or one for a space that is not here.
        if space and write.user == space.root.user and self._view.touches(write):
            self._writes[write.id] = write
            if not space.is_mirror and self._is_live(space, write):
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
        granted = space.keyring.seal_path(version.path) if space.keyring else version.path
        return granted is not None and any(
            write.namespace == space.namespace
            and is_prefix(write.area.path, (*granted, b""))
            and self._is_live(space, write)
            and self._could_once_read(space, write, version)
            for write in self._writes.values()
        )

    def _could_once_read(self, space: Space, write: Capability, version: SupersededVersion) -> bool:
        if write.receiver in (version.subspace, space.root.user):
            return True
        proved_after = self._store.proved_writes.first_proved_after(write)
        return proved_after is not None and version.number > proved_after

    def _is_live(self, space: Space, write: Capability) -> bool:
        now = self._clock()
        if now < write.area.start or not self._store.access_store.is_live(write, now):
            return False
        return not (any(map(is_seat, write.lineage)) and self._store.roles(space, now).vacated_seat(write))
