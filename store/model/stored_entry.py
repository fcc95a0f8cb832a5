"""An entry as it is read back from the store."""

import dataclasses

from msgspec import Struct

from capabilities.areas import Area
from capabilities.entries import position_of
from capabilities.meadowcap import verified_capability
from capabilities.paths import Path
from capabilities.sealing import FileKey
from capabilities.tokens import Opened, SignedEntry
from store.model.content import Content
from store.model.records import Record, record_path, stored_record


class Origin(Struct, frozen=True):
    """Where a version stands. `path` is the file's, without the record's empty last component."""

    namespace: bytes
    path: Path
    subspace: bytes
    timestamp: int

    def lies_in(self, area: Area) -> bool:
        return area.includes(self.subspace, record_path(self.path), self.timestamp)


class EntryRef(Struct, frozen=True):
    """Names an admitted entry without keeping its record in memory."""

    seq: int
    id: bytes


class StoredEntry(Origin, frozen=True):
    """An admitted entry."""

    seq: int
    id: bytes
    live: bool
    copy: int | None
    signed: SignedEntry
    quarantined: bool = False
    # On a member of a sealed space, where `path` and `record` are in clear.
    opened: Opened | None = None
    sealed_path: Path | None = None

    @property
    def position(self) -> bytes:
        return position_of(record_path(self.path), self.subspace)

    @property
    def record(self) -> Record:
        return stored_record((self.opened or self.signed).payload)

    @property
    def key(self) -> FileKey | None:
        return FileKey(self.opened.secret) if self.opened else None

    @property
    def sent_content(self) -> Content:
        return stored_record(self.signed.payload).content

    @property
    def entry_path(self) -> Path:
        """As it is signed, and as capabilities name it."""
        return record_path(self.sealed_path or self.path)

    def is_covered_by(self, area: Area) -> bool:
        return area.includes(self.subspace, self.entry_path, self.timestamp)

    @property
    def author_area(self) -> Area:
        """With its path in clear."""
        area = verified_capability(self.signed.capability).area
        return (
            dataclasses.replace(area, path=record_path(self.path)[: len(area.path)]) if self.opened else area
        )
