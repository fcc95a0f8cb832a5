"""An entry as it is read back from the store."""

from msgspec import Struct

from capabilities.areas import Area
from capabilities.entries import position_of
from capabilities.meadowcap import verified_capability
from capabilities.paths import Path
from capabilities.tokens import SignedEntry
from store.records import Record, record_path, stored_record


class Origin(Struct, frozen=True):
    """Where a version stands. `path` is the file's, without the record's empty last component."""

    namespace: bytes
    path: Path
    subspace: bytes
    timestamp: int

    def lies_in(self, area: Area) -> bool:
        return area.includes(self.subspace, record_path(self.path), self.timestamp)


class Held(Origin, frozen=True):
    """An admitted entry."""

    seq: int
    id: bytes
    live: bool
    copy: int | None
    signed: SignedEntry
    doubted: bool = False

    @property
    def position(self) -> bytes:
        return position_of(record_path(self.path), self.subspace)

    @property
    def record(self) -> Record:
        return stored_record(self.signed.payload)

    @property
    def author_area(self) -> Area:
        return verified_capability(self.signed.capability).area
