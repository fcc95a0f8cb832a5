"""Pure functions that merge the records at a path into what the path shows."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from msgspec import Struct
from msgspec.structs import replace

from capabilities.keys import digest
from store.model.content import EMPTY, Content, Sealed
from store.model.records import Record, Vector, dominates, join_vectors
from store.model.stored_entry import StoredEntry
from willowd.merging.meta import PAST_SIZE, Kind, Meta, decode_meta, encode_meta


class Version(Struct, frozen=True, dict=True):
    """One version of a file, directory or link, or a deletion, with the entries that record it."""

    meta: Meta
    content: Content = EMPTY
    vector: Vector = ()
    timestamp: int = 0
    # Concurrent records of the same content merge into one version. The newest comes first.
    ids: tuple[bytes, ...] = ()
    sources: tuple[StoredEntry, ...] = ()
    sealed: Sealed | None = None  # This is set only for a file that has just been read and sealed.

    @classmethod
    def of_record(cls, record: Record) -> "Version":
        return cls(decode_meta(record.meta, record.content), record.content, record.vector)

    @classmethod
    def of_entry(cls, entry: StoredEntry) -> "Version":
        record = entry.record
        meta = decode_meta(record.meta, record.content)
        return cls(meta, record.content, record.vector, entry.timestamp, (entry.id,), (entry,))

    def record(self, earlier: tuple[int, ...] = ()) -> Record:
        return Record(self.vector, earlier, self.content, encode_meta(self.meta))

    @property
    def kind(self) -> Kind:
        return self.meta.kind

    @property
    def is_directory(self) -> bool:
        return self.meta.kind is Kind.DIRECTORY

    @cached_property
    def identity(self) -> bytes:
        """Returns a hash of the kind and the content, which ignores the time and the mode."""
        return digest(bytes([self.kind]) + (self.content.id if self.kind is Kind.FILE else self.meta.detail))

    @property
    def copy(self) -> int | None:
        """Returns the id of a local copy of the content, or None if no source entry has one."""
        return next((entry.copy for entry in self.sources if entry.copy), None)

    @property
    def has_content(self) -> bool:
        """Returns True if the content is on this device, or there is none to fetch."""
        return self.content.size == 0 or self.copy is not None

    def succeeds(self, other: "Version") -> bool:
        """Returns True if `other` has the identity of one of the last `MAX_PAST` versions before this one."""
        past = self.meta.past
        return any(
            other.identity.startswith(past[at : at + PAST_SIZE]) for at in range(0, len(past), PAST_SIZE)
        )

    def as_conflict_copy(self) -> "Version":
        """Returns this version as it appears at the path of its conflict copy.

        The new vector counts entries in place of devices, so every device derives the same one.
        """
        vector = tuple((entry_id, 1) for entry_id in sorted(self.ids))
        return replace(self, vector=vector, ids=(digest(b"conflict" + self.ids[0]),))


IMPLIED_DIRECTORY = Version(Meta(Kind.DIRECTORY))
NOTHING = Version(Meta(Kind.DELETED))


class Outcome(Struct, frozen=True):
    """The result of a merge at one path.

    The winner keeps the name, each loser is shown as a conflict copy, and the other versions are history.
    """

    versions: Sequence[Version]
    winner: Version | None = None
    losers: Sequence[Version] = ()

    @property
    def shown(self) -> list[Version]:
        return [self.winner, *self.losers] if self.winner else []


def undominated(versions: Sequence[Version]) -> list[Version]:
    """Returns the versions that nobody has replaced, deletions included."""
    return [v for v in versions if not any(dominates(other.vector, v.vector) for other in versions)]


def heads(versions: Sequence[Version]) -> list[Version]:
    """Returns the versions that nobody has replaced or deleted, newest first."""
    latest = undominated(versions)
    deleted = {v.meta.detail for v in latest if v.kind is Kind.DELETED}
    alive = [v for v in latest if v.kind is not Kind.DELETED and not (deleted and v.identity in deleted)]
    return sorted(alive, key=lambda v: (v.timestamp, v.ids), reverse=True)


def merge(
    versions: Sequence[Version],
    has_children: Callable[[], bool],
    copied_aside: Callable[[Sequence[Version]], set[bytes]],
) -> Outcome:
    """Decides which version keeps a path's name, and which become conflict copies.

    `has_children` tells whether anything exists below the path. `copied_aside` takes the heads, and returns
    the ids of those whose conflict copies have records of their own.
    """
    current = heads(versions)
    moved = copied_aside(current)
    current = _merge_equal([v for v in current if v.ids[0] not in moved])
    # A directory keeps the name, because its children could not follow it to another.
    if directories := [v for v in current if v.kind is Kind.DIRECTORY]:
        winner = directories[0]
    elif has_children():
        winner = IMPLIED_DIRECTORY
    elif current:
        winner = current[0]
    else:
        return Outcome(versions, None, [])
    losers = [_with_known_privacy(v, versions) for v in current if v is not winner]
    return Outcome(versions, _with_known_privacy(winner, versions), losers)


def _with_known_privacy(version: Version, versions: Sequence[Version]) -> Version:
    """Returns the version, with the privacy of the newest version that records one if it has none itself.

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
    """Combines versions of the same identity into one, which has the metadata of the newest."""
    merged: dict[bytes, Version] = {}
    for version in newest_first:
        newer = merged.setdefault(version.identity, version)
        if newer is not version:
            merged[version.identity] = replace(
                newer,
                vector=join_vectors((newer.vector, version.vector)),
                ids=newer.ids + version.ids,
                sources=newer.sources + version.sources,
            )
    return list(merged.values())
