"""Writing this device's own records, so that no version that the user has not seen is lost."""

from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from capabilities import cbor
from capabilities.encoding import MAX_NUMBER
from capabilities.errors import Invalid, Malformed, Unauthorised
from capabilities.keyring import GrantKeys, Keyring
from capabilities.keys import SecretKey
from capabilities.meadowcap import Capability, is_sealed
from capabilities.paths import Path, check_path, is_prefix
from capabilities.sealing import FileKey
from capabilities.timestamps import SECOND, Clock
from capabilities.tokens import AuthorisedEntry, Opened, sign_entry
from store.blobs.copies import Copy
from store.errors import Damaged
from store.index.files import State
from store.model.content import Content, Sealed
from store.model.records import MAX_EARLIER, Record, Vector, covers, encode_record, join_vectors, record_path
from store.model.sealed import seal_record
from store.model.stored_entry import StoredEntry
from store.state.spaces import Space
from store.store import Store
from willowd.formats.text import path_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.conflict_names import conflict_path, short_names, start_of_copies
from willowd.merging.meta import MAX_PAST, PAST_SIZE, Kind, Meta
from willowd.merging.rule_names import IGNORE_FILE, is_rule_file
from willowd.merging.versions import Outcome, Version, undominated

# A grant made after a revocation starts a few microseconds late, and must still hold every entry.
_FIRST_TIMESTAMP = SECOND

_NO_NAME_FOR_COPY = "the path of its conflict copy is too long, so the conflict must be resolved first"


class Unsealable(Invalid):
    """A version's content cannot be sealed, because no intact copy of it can be read."""


class Author(Struct, frozen=True):
    """The key, the label and the clock with which this device writes records."""

    key: SecretKey
    label: str
    clock: Clock


class Publisher:
    """Writes this device's records in one space, and owns a cache of its write capabilities there.

    Call the methods that write inside a transaction of the index.

    A conflict copy's path may be too long for a record, or outside this device's grant. Its deletion is then
    recorded at the original's path. A copy that needs a record of its own gets a shorter name.
    """

    def __init__(self, store: Store, space: Space, author: Author) -> None:
        self._store = store
        self._space = space
        self._author = author
        self._known: object = None
        self._writes: list[tuple[Path, Capability]] = []
        self._keyring: Keyring | None = None
        self.device = author.key.public
        self.catalogue = Catalogue(store.entries, space.namespace)

    def capability_for(self, path: Path) -> Capability | None:
        """Returns the longest-lasting capability with which this device may write at a path, or None."""
        now, access_store = self._author.clock(), self._store.access_store
        space = self._store.spaces.get(self._space.namespace) or self._space
        known = access_store.known
        if self._known is not known or self._keyring is not space.keyring:
            writes = sorted(
                access_store.writes(self._space.grants),
                key=lambda c: (-(c.area.end or MAX_NUMBER), len(c.area.path)),
            )
            self._writes = [(at, w) for w in writes if (at := space.clear_path(w.area.path)) is not None]
            self._known, self._keyring = known, space.keyring
        if space.keyring and self._keys_for(path) is None:
            return None
        return next((w for at, w in self._writes if is_prefix(at, path) and not w.area.has_ended(now)), None)

    def can_record(self, path: Path) -> bool:
        """Returns True if this device may write at the path, and the path is short enough for a record."""
        return self.capability_for(path) is not None and self._fits(path)

    def key_for(self, path: Path) -> FileKey | None:
        """Returns the key that would seal a file written at this path now, or None if there is none."""
        if original := self._original_of_unrecordable(path):
            path = self._short_path(original, path) or path
        found = self._keys_for(path)
        if found is None:
            return None
        holding, epoch = found
        return holding.file_key(epoch, path)

    def wrote(self, entry: StoredEntry) -> bool:
        return entry.subspace == self._author.key.public

    def delete(self, path: Path, base: Version) -> None:
        """Publishes the deletion of `base`, the version that the user had at this path."""
        original = self._original_of_unrecordable(path)
        at = original or path
        losers = self.catalogue.at(at).losers
        conflict_paths = (conflict_path(at, loser) for loser in losers)
        unrecordable = [aside for aside in conflict_paths if not self.can_record(aside)]
        if original or unrecordable:
            # Each deletion renames what stays, so those that the user made together are written together.
            identities = {base.identity, *self._deleted_with(path, [at, *unrecordable])}
            if self._delete_versions(at, identities) or original:
                return
        self.write(path, Version(Meta(Kind.DELETED, detail=base.identity)), base)

    def write(
        self,
        path: Path,
        new: Version,
        base: Version | None,
        *,
        blind: bool = False,
        touch: bool = False,
        wins: bool = False,
        is_open: bool = False,
    ) -> Version:
        """Publishes `new` as the successor of `base`, the version that the user had, and returns the result.

        A `blind` write has seen none of the path's history, as with a file from before this device joined. A
        `touch` of the winner adds no count to the vector, so that any real change replaces it. A write that
        `wins` is dated after the winner, and so keeps the name whatever the clocks say. A file that `is_open`
        resolves no conflict, or each of its many versions would leave a conflict copy.
        """
        outcome = self.catalogue.at(path)
        if original := self._original_of_unrecordable(path):
            return self._write_unrecordable(original, path, new, base, outcome)
        standing = self._make_way(path, outcome, new, base, settles=not is_open)
        vector = self._succeeding_vector(outcome, standing, base, blind=blind)
        meta = self._meta_for(new, base)
        # The new entry prunes this device's last one. If that version stands, others must keep it as a fork.
        disown = any(self._is_own(v) and v.ids[0] in standing for v in outcome.shown)
        count, before, after = True, None, 0
        if winner := outcome.winner:
            # An older file that a newcomer brings must not take the name from everyone.
            if blind and winner.meta.mtime > meta.mtime:
                before = winner.timestamp
            # Among equal versions the latest is shown. If this clock is behind the winner's, a touch needs a
            # count in order to be shown.
            if touch and winner.timestamp < self._author.clock():
                count = False
            if wins:
                after = winner.timestamp
        version = replace(new, meta=meta, vector=vector)
        return self._sign(path, version, count=count, disown=disown, before=before, after=after)

    def sign_first(self, path: Path, new: Version) -> tuple[AuthorisedEntry, Record]:
        """Returns the entry that `write` would make at a path with no records, and does not store it."""
        labelled = replace(new, meta=replace(new.meta, label=self._author.label))
        return self._prepare(path, labelled, None)

    def vouch(self, path: Path, version: Version, copy: Copy | None) -> None:
        """Publishes another's version as this device's own entry, with the same vector, date and metadata.

        This device has one entry at a path, so a concurrent version of its own first becomes a conflict copy.
        """
        outcome = self.catalogue.at(path)
        standing = self._make_way(path, outcome, version, version, settles=False)
        own = [v for v in undominated(outcome.versions) if self._is_own(v)]
        # Whatever the pruned entry had replaced must stay replaced.
        vector = join_vectors([version.vector, *(v.vector for v in own if v.ids[0] not in standing)])
        disown = any(v.ids[0] in standing for v in own)
        self.republish(path, replace(version, vector=vector), copy, disown=disown)

    def republish(self, path: Path, version: Version, copy: Copy | None, *, disown: bool = False) -> None:
        """Signs a version as it is, in the place of this device's entry at the path."""
        written = self._sign(path, version, count=False, disown=disown, before=version.timestamp + 1)
        # The change is not this user's, so ignore rules that it lifts must still be asked about.
        self._store.spaces.earlier_rules.signed_here.discard(written.ids[0])
        if copy is not None:
            self._store.copies.adopt(copy, written.sources[0])

    def withdraw(self, path: Path, instead: Version) -> Version:
        """Replaces this device's record at a path with `instead`, as if it had never known of that record."""
        return self._sign(path, instead, disown=True)

    def copy_aside(self, path: Path, loser: Version, copy: Copy | None) -> None:
        """Gives a conflict copy a record of its own."""
        aside, derived = conflict_path(path, loser), loser.as_conflict_copy()
        if self._own_entry(aside):
            written = self.write(aside, derived, derived)
        else:
            written = self._sign(aside, derived, count=False)
        if copy is not None:
            self._store.copies.adopt(copy, written.sources[0])

    def copy_to_short_name(self, path: Path, loser: Version, copy: Copy | None) -> Path | None:
        """Publishes a loser as an ordinary file beside the original.

        Returns its path, or None if no name fits.
        """
        aside = conflict_path(path, loser)
        short = self._short_path(path, aside, loser.identity)
        if short is not None:
            written = self.write(short, loser, None)
            if copy is not None:
                self._store.copies.adopt(copy, written.sources[0])
            self._report_short_name(path, short)
        return short

    def _succeeding_vector(
        self, outcome: Outcome, standing: set[bytes], base: Version | None, *, blind: bool
    ) -> Vector:
        """Returns a vector that covers `base` and each version whose id is not in `standing`.

        A `blind` write covers only this device's own among those versions.
        """
        succeeded = [
            v.vector for v in outcome.versions if v.ids[0] not in standing and (not blind or self._is_own(v))
        ]
        return join_vectors([*succeeded, base.vector if base else ()])

    def _meta_for(self, new: Version, base: Version | None) -> Meta:
        """Returns the new version's metadata with this device's label, and with what it inherits."""
        meta = replace(new.meta, label=self._author.label, past=_past(new, base))
        if meta.privacy is None and base is not None:
            meta = meta.with_privacy(base.meta.privacy)
        return meta

    def _write_unrecordable(
        self, original: Path, aside: Path, new: Version, base: Version | None, outcome: Outcome
    ) -> Version:
        """Publishes an edit of a conflict copy under a shorter name, to which the file then moves."""
        if outcome.winner and outcome.winner.identity == new.identity:
            return outcome.winner  # A new time or mode is not worth a new name.
        self._need_capability(aside)
        if new.kind is Kind.DIRECTORY or (short := self._short_path(original, aside)) is None:
            raise Malformed("the path is too long")
        written = self.write(short, new, None)
        if base is not None:
            with suppress(Invalid):  # The version that was edited then stays as well.
                self._delete_versions(original, {base.identity})
        self._report_short_name(original, short)
        return written

    def _delete_versions(self, path: Path, identities: set[bytes]) -> bool:
        """Deletes some of the versions in conflict at a path, and returns whether it found any."""
        shown = self.catalogue.at(path).shown
        deleted = [version for version in shown if version.identity in identities]
        if not deleted:
            return False
        base = replace(deleted[0], vector=join_vectors(version.vector for version in deleted))
        # This device has one entry at a path. If that entry's version stays, it is written again to replace
        # the deleted ones.
        own = next((v for v in shown if v.identity not in identities and self._is_own(v)), None)
        written = self.write(path, own or Version(Meta(Kind.DELETED, detail=base.identity)), base)
        if own and (copy := self._store.copies.get(own.copy)):
            self._store.copies.adopt(copy, written.sources[0])
        return True

    def _deleted_with(self, path: Path, others: list[Path]) -> set[bytes]:
        """Returns the identities of those files that have left the folder together with this one."""
        folder, files = self._space.folder_for(path), self._store.files
        gone = files.get(folder, path) if folder else None
        if folder is None or gone is None or gone.state not in (State.MISSING, State.HELD):
            return set()
        rows = filter(None, (files.get(folder, other) for other in others))
        return {Version.of_record(row.record).identity for row in rows if row.state is gone.state}

    def _original_of_unrecordable(self, path: Path) -> Path | None:
        """Returns the original's path for a conflict copy, if only the original can have a record."""
        originals = self.catalogue.originals(path) if path else []
        if not originals or self.can_record(path):
            return None
        outcomes = {
            at: self.catalogue.at(at)
            for at in originals
            if path[-1].startswith(start_of_copies(at[-1])) and self.can_record(at)
        }
        for at, outcome in outcomes.items():
            if any(conflict_path(at, loser) == path for loser in outcome.losers):
                return at
        # The conflict has changed since the copy was made. Long names that begin alike are ambiguous.
        known = [at for at, outcome in outcomes.items() if outcome.versions]
        return known[0] if len(known) == 1 else None

    def _short_path(self, original: Path, aside: Path, identity: bytes | None = None) -> Path | None:
        """Returns a path for a conflict copy that was never used, or that shows this identity already."""
        # Under another name, the rules of an ignore file would cease to hold.
        if original[-1] == IGNORE_FILE or self.capability_for(aside) is None:
            return None
        for path in ((*original[:-1], name) for name in short_names(original[-1], aside[-1])):
            if self.can_record(path):
                outcome = self.catalogue.at(path)
                is_usable = outcome.winner.identity == identity if outcome.winner else not outcome.versions
                if is_usable:
                    return path
        return None

    def _report_short_name(self, original: Path, short: Path) -> None:
        message = (
            f"is a conflict copy of {path_text(original[-1:])}; the usual name would make its path too long"
        )
        self._store.notices.add(self._space.namespace, "short conflict name", short, message)

    def _fits(self, path: Path) -> bool:
        """Returns True if the path, sealed if need be, is short enough for a record."""
        found = self._keys_for(path)
        try:
            check_path(record_path(found[0].seal_path(path) if found else path))
        except Malformed:
            return False
        return True

    def _make_way(
        self, path: Path, outcome: Outcome, new: Version, base: Version | None, *, settles: bool
    ) -> set[bytes]:
        """Gives conflict copies their own records where a write needs that.

        Returns the ids of the versions that stay at the path, and that the new record does not succeed.
        """
        replaces_winner = bool(settles and base and outcome.winner and _replaces(base, outcome.winner))
        standing: set[bytes] = set()
        for version in outcome.shown:
            own = self._is_own(version)
            if version.identity == new.identity or (base and _replaces(base, version)):
                continue
            # A directory that only its children imply has no record to move aside.
            if version.kind is Kind.DIRECTORY and (own or not version.ids):
                continue
            # This device has one entry at a path, so its own version must go aside, winner or not.
            aside = conflict_path(path, version)
            if (own or replaces_winner) and version.has_content and self.capability_for(aside):
                copy = self._store.copies.get(version.copy)
                with suppress(Unsealable):
                    if self._fits(aside):
                        self.copy_aside(path, version, copy)
                        continue
                    if own:
                        if not self.copy_to_short_name(path, version, copy):
                            raise Malformed(_NO_NAME_FOR_COPY)
                        continue
            standing.update(version.ids)
        return standing

    def _sign(
        self,
        path: Path,
        version: Version,
        *,
        count: bool = True,
        disown: bool = False,
        before: int | None = None,
        after: int = 0,
    ) -> Version:
        """Signs and stores a record, and returns the stored version.

        `disown` leaves the pruned record unlisted, so that whoever has its content keeps it as a fork.
        """
        own = self._own_entry(path)
        authorised, record = self._prepare(
            path, version, own, count=count, disown=disown, before=before, after=after
        )
        stored = self._store.entries.insert(authorised)
        assert stored is not None, "its timestamp is above the last one there"
        if path and is_rule_file(path[-1]):
            self._store.spaces.earlier_rules.note_signed(stored.id)
        return replace(
            version, vector=record.vector, timestamp=stored.timestamp, ids=(stored.id,), sources=(stored,)
        )

    def _prepare(
        self,
        path: Path,
        version: Version,
        own: StoredEntry | None,
        *,
        count: bool = True,
        disown: bool = False,
        before: int | None = None,
        after: int = 0,
    ) -> tuple[AuthorisedEntry, Record]:
        """Dates and signs a version that will replace `own`, this device's present entry at the path.

        `count` raises this device's counter in the vector. The timestamp is below `before` and above `after`,
        as far as the capability and `own` allow.
        """
        capability, now = self._need_capability(path), self._author.clock()
        earliest = max(_FIRST_TIMESTAMP, capability.area.start, own.timestamp + 1 if own else 0)
        if after and not capability.area.has_ended(after + 1):
            earliest = max(earliest, min(after + 1, MAX_NUMBER))
        timestamp = max(earliest, now if before is None else min(now, before - 1))
        vector = version.vector
        if count:
            counter = min(max(now, timestamp, dict(vector).get(self.device, -1) + 1), MAX_NUMBER)
            counted = ((self.device, counter),)
            vector = join_vectors([vector, counted]) if vector else counted
        earlier: tuple[int, ...] = ()
        if own:
            earlier = own.record.earlier if disown else (*own.record.earlier, own.timestamp)
        record = Record(vector, earlier[-MAX_EARLIER:], version.content, cbor.encode(version.meta))
        return self._entry(capability, path, timestamp, record, version.sealed), record

    def _entry(
        self, capability: Capability, path: Path, timestamp: int, record: Record, sealed: Sealed | None
    ) -> AuthorisedEntry:
        """Returns the signed entry for a record.

        In a sealed space, the path and the record are sealed first.
        """
        author, payload = self._author.key, encode_record(record)
        if not is_sealed(capability.namespace):
            return sign_entry(author, capability, record_path(path), timestamp, payload)
        if (found := self._keys_for(path)) is None:
            raise Unauthorised("this device has no key to write there")
        holding, epoch = found
        key = holding.file_key(epoch, path)
        if sealed is None or sealed.key.secret != key.secret:
            content = self._seal_a_copy(record.content, key)
        else:
            content = sealed.manifest.content
        sealed_path = record_path(holding.seal_path(path))
        sealed_record = seal_record(record, epoch, key, content)
        entry = sign_entry(author, capability, sealed_path, timestamp, sealed_record)
        return replace(entry, opened=Opened(path, payload, key.secret))

    def _seal_a_copy(self, content: Content, key: FileKey) -> Content:
        """Seals any intact copy of the content with this key, and returns the description of the result."""
        if content.size == 0:
            return content
        for copy in self._store.copies.with_content(self._space.namespace, content):
            with suppress(Damaged):
                return self._store.chunks.seal(copy, key).manifest.content
        raise Unsealable("it, or the space's key, changed while it was being sealed")

    def _keys_for(self, path: Path) -> tuple[GrantKeys, bytes] | None:
        """Returns the keys and the epoch for writing at a path, or None if this device has none."""
        space = self._store.spaces.get(self._space.namespace)
        if space is None or space.keyring is None:
            return None
        # In a recovered space, changes are still recorded here, and go out once this device has followed.
        access, now = self._store.access_store.access, self._author.clock()
        return space.keyring.for_writing(path, lambda read: not access.has_ended(read, now))

    def _need_capability(self, path: Path) -> Capability:
        if (capability := self.capability_for(path)) is None:
            raise Unauthorised("this device may not write there")
        return capability

    def _own_entry(self, path: Path) -> StoredEntry | None:
        return next(filter(self.wrote, self._store.entries.at(self._space.namespace, path)), None)

    def _is_own(self, version: Version) -> bool:
        return any(map(self.wrote, version.sources))


def _replaces(base: Version, version: Version) -> bool:
    return base.identity == version.identity or covers(base.vector, version.vector)


def _past(new: Version, base: Version | None) -> bytes:
    """Returns the identity prefixes of the latest versions that `new` succeeds, oldest first."""
    if base is None:
        return b""
    added = b"" if base.identity == new.identity else base.identity[:PAST_SIZE]
    return (base.meta.past + added)[-MAX_PAST * PAST_SIZE :]
