"""Merging: what a path shows, as a pure function of the records there."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from msgspec import Struct
from msgspec.structs import replace

from capabilities import cbor
from capabilities.keys import digest
from store.model.content import EMPTY, Content, Sealed
from store.model.records import Record, Vector, dominates, join_vectors
from store.model.stored_entry import StoredEntry
from willowd.merging.meta import PAST_SIZE, Kind, Meta, decode_meta


class Version(Struct, frozen=True, dict=True):
    meta: Meta
    content: Content = EMPTY
    vector: Vector = ()
    timestamp: int = 0
    # Concurrent records of the same content merge into one version. The newest comes first.
    ids: tuple[bytes, ...] = ()
    sources: tuple[StoredEntry, ...] = ()
    sealed: Sealed | None = None  # of a file that has just been read

    @classmethod
    def of_record(cls, record: Record) -> "Version":
        return cls(decode_meta(record.meta, record.content), record.content, record.vector)

    @classmethod
    def of_entry(cls, entry: StoredEntry) -> "Version":
        record = entry.record
        meta = decode_meta(record.meta, record.content)
        return cls(meta, record.content, record.vector, entry.timestamp, (entry.id,), (entry,))

    def record(self, earlier: tuple[int, ...] = ()) -> Record:
        return Record(self.vector, earlier, self.content, cbor.encode(self.meta))

    @property
    def kind(self) -> Kind:
        return self.meta.kind

    @property
    def is_directory(self) -> bool:
        return self.meta.kind is Kind.DIRECTORY

    @cached_property
    def identity(self) -> bytes:
        """Equal for versions that differ at most in time and mode."""
        return digest(bytes([self.kind]) + (self.content.id if self.kind is Kind.FILE else self.meta.detail))

    @property
    def copy(self) -> int | None:
        return next((entry.copy for entry in self.sources if entry.copy), None)

    @property
    def is_here(self) -> bool:
        return self.content.size == 0 or self.copy is not None

    def succeeds(self, other: "Version") -> bool:
        """Whether this is known to have come after content like the other's. It remembers only so far."""
        past = self.meta.past
        return any(
            other.identity.startswith(past[at : at + PAST_SIZE]) for at in range(0, len(past), PAST_SIZE)
        )

    def as_conflict_copy(self) -> "Version":
        """Its vector counts entries in place of devices, so every device derives the same one."""
        vector = tuple((entry_id, 1) for entry_id in sorted(self.ids))
        return replace(self, vector=vector, ids=(digest(b"conflict" + self.ids[0]),))


IMPLIED_DIRECTORY = Version(Meta(Kind.DIRECTORY))
NOTHING = Version(Meta(Kind.DELETED))


class Outcome(Struct, frozen=True):
    """The winner keeps the name; each loser is shown as a conflict copy; the rest is history."""

    versions: Sequence[Version]
    winner: Version | None = None
    losers: Sequence[Version] = ()

    @property
    def shown(self) -> list[Version]:
        return [self.winner, *self.losers] if self.winner else []


def heads(versions: Sequence[Version]) -> list[Version]:
    """The versions that nobody has replaced or deleted, newest first."""
    undominated = [v for v in versions if not any(dominates(other.vector, v.vector) for other in versions)]
    deleted = {v.meta.detail for v in undominated if v.kind is Kind.DELETED}
    alive = [v for v in undominated if v.kind is not Kind.DELETED and not (deleted and v.identity in deleted)]
    return sorted(alive, key=lambda v: (v.timestamp, v.ids), reverse=True)


def merge(
    versions: Sequence[Version],
    has_children: Callable[[], bool],
    copied_aside: Callable[[Sequence[Version]], set[bytes]],
) -> Outcome:
    """`copied_aside` gives the ids among these heads whose conflict copies have records of their own."""
    standing = heads(versions)
    gone = copied_aside(standing)
    standing = _merge_equal([v for v in standing if v.ids[0] not in gone])
    occupied = all(v.kind is not Kind.DIRECTORY for v in standing) and has_children()
    # A directory keeps the name: its children could not follow it to another.
    directory = next(
        (v for v in standing if v.kind is Kind.DIRECTORY), IMPLIED_DIRECTORY if occupied else None
    )
    winner = directory or next(iter(standing), None)
    losers = [_with_known_privacy(v, versions) for v in standing if v is not winner]
    return Outcome(versions, winner and _with_known_privacy(winner, versions), losers)


def _with_known_privacy(version: Version, versions: Sequence[Version]) -> Version:
    """Gives a version that records no privacy that of the newest one which does.

    An edit by the first release records none, and nor does a directory that only its children imply.
    """
    if version.meta.privacy is not None:
        return version
    known = [v for v in versions if v.kind in (version.kind, Kind.DELETED) and v.meta.privacy is not None]
    if not known:
        return version
    newest = max(known, key=lambda v: (v.timestamp, v.ids))
    return replace(version, meta=version.meta.with_privacy(newest.meta.privacy))


def _merge_equal(newest_first: Iterable[Version]) -> list[Version]:
    merged: dict[bytes, Version] = {}
    for version in newest_first:
        if (newer := merged.setdefault(version.identity, version)) is not version:
            merged[version.identity] = replace(
                newer,
                vector=join_vectors((newer.vector, version.vector)),
                ids=newer.ids + version.ids,
                sources=newer.sources + version.sources,
            )
    return list(merged.values())
