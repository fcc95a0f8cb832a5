"""An entry as it is read back from the store."""

import dataclasses
from enum import IntEnum

from msgspec import Struct

from capabilities.areas import Area
from capabilities.entries import Entry, position_of
from capabilities.keys import digest
from capabilities.meadowcap import Capability, verified_capability
from capabilities.paths import Path
from capabilities.sealing import FileKey
from capabilities.tokens import Opened, SignedEntry
from store.model.content import Content
from store.model.records import Record, record_path, stored_record


class Standing(IntEnum):
    """Whether an entry counts."""

    STANDS = 0
    QUARANTINED = 1  # It is merged here, but peers are not told of it.
    SET_ASIDE = 2  # It is not merged either.


class Origin(Struct, frozen=True):
    """The space, path, author and time of a version. `path` is the file's, with no empty last component."""

    namespace: bytes
    path: Path
    subspace: bytes
    timestamp: int

    def lies_in(self, area: Area) -> bool:
        """Returns True if the area includes this version, judged by `path` and not by any sealed path."""
        return area.includes(self.subspace, record_path(self.path), self.timestamp)


class EntryRef(Struct, frozen=True):
    """A reference to a stored entry that does not keep its record in memory."""

    seq: int
    id: bytes


class StoredEntry(Origin, frozen=True):
    """An authorised entry in the index, with what this device knows about it."""

    seq: int
    id: bytes
    live: bool  # This is False once the entry is known not to be shown.
    copy: int | None  # This is the id of the copy that holds its verified content.
    encoded_capability: bytes
    signature: bytes
    payload: bytes  # This is the record as it was signed.
    countersignature: bytes | None
    standing: Standing = Standing.STANDS
    # These two are set on a member of a sealed space, where `path` and `record` are in clear.
    opened: Opened | None = None
    sealed_path: Path | None = None

    @property
    def quarantined(self) -> bool:
        """Returns True if the entry does not stand, whether or not it has been set aside yet."""
        return self.standing is not Standing.STANDS

    @property
    def is_set_aside(self) -> bool:
        return self.standing is Standing.SET_ASIDE

    @property
    def capability(self) -> Capability:
        return verified_capability(self.encoded_capability)

    @property
    def signed(self) -> SignedEntry:
        """Returns the entry as it is sent. An entry has only one encoding, so that is not stored."""
        payload, namespace = self.payload, self.capability.namespace
        entry = Entry(
            namespace, self.subspace, self.entry_path, self.timestamp, len(payload), digest(payload)
        )
        return SignedEntry(
            self.encoded_capability, entry.encode(), self.signature, payload, self.countersignature
        )

    @property
    def is_from_predecessor(self) -> bool:
        """Returns True if the entry was written in a space that this one has succeeded."""
        return self.capability.namespace != self.namespace

    @property
    def position(self) -> bytes:
        return position_of(record_path(self.path), self.subspace)

    @property
    def record(self) -> Record:
        return stored_record((self.opened or self).payload)

    @property
    def key(self) -> FileKey | None:
        """Returns the key that seals the content, or None unless this device has decrypted the entry."""
        return FileKey(self.opened.secret) if self.opened else None

    @property
    def sent_content(self) -> Content:
        """Returns the content as peers exchange it, which in a sealed space is the encrypted form."""
        return stored_record(self.payload).content

    @property
    def entry_path(self) -> Path:
        """Returns the path as it was signed and as capabilities name it."""
        return record_path(self.sealed_path or self.path)

    def is_covered_by(self, area: Area) -> bool:
        """Returns True if the area of a capability includes this entry, judged by its signed path."""
        return area.includes(self.subspace, self.entry_path, self.timestamp)

    @property
    def author_area(self) -> Area:
        """Returns the area of the author's capability, with its path in clear if the entry is decrypted."""
        area = self.capability.area
        if not self.opened:
            return area
        return dataclasses.replace(area, path=record_path(self.path)[: len(area.path)])
