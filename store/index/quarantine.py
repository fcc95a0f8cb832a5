"""What a revocation does to the entries that a device holds.

    standing --revocation--> in quarantine --its countersignature arrives--> standing
                                `--the device has all that the revoker countersigned--> rejected

An entry in quarantine is not served to peers, but is still shown here. Otherwise all of a writer's files
would vanish and come back whenever a revocation travelled faster than its countersignatures.

An account is a revocation and a path. It says that this device has every entry below that path which the
revoker countersigned, so an entry there that is still in quarantine can be rejected.
"""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from capabilities.keys import SecretKey
from capabilities.meadowcap import Capability, decode_capability
from capabilities.paths import Path, decode_path, encode_path, is_prefix
from capabilities.revocation import UNRANKED, Revocation, Revocations, countersign
from capabilities.timestamps import Clock
from capabilities.tokens import authorise
from store.database import Database
from store.index.entries import Entries
from store.index.rejected import RejectedEntries
from store.model.stored_entry import StoredEntry
from store.state.access_store import AccessStore
from store.state.spaces import Spaces

# A revocation keeps this many accounts, those with the shortest paths. Where an account is dropped, entries
# merely stay in quarantine.
MAX_ACCOUNTS = 64


class Quarantine:
    """Owns the table `accounts`, and decides which entries are in quarantine.

    Any thread may call it, and the index's lock guards its state.
    """

    def __init__(
        self,
        database: Database,
        spaces: Spaces,
        access_store: AccessStore,
        entries: Entries,
        rejected: RejectedEntries,
        clock: Clock,
    ) -> None:
        self._db = database
        self._spaces = spaces
        self._access_store = access_store
        self._entries = entries
        self._rejected = rejected
        self._clock = clock
        self.revision = 0  # This rises whenever an account is added.

    def capabilities(self) -> dict[int, Capability]:
        """Returns every capability that an entry has been stored under, by row id."""
        rows = self._db.rows("SELECT id, encoded FROM capabilities")
        return {number: decode_capability(encoded) for number, encoded in rows}

    def countersign(self, key: SecretKey, revocation: Revocation) -> list[StoredEntry]:
        """Countersigns every entry that a revocation is about to invalidate, so that it stays valid.

        Returns the live ones among them whose content has not arrived.
        """
        is_revoked = Revocations([revocation]).revokes
        lacking = []
        with self._db.transaction():
            self._add_account(revocation, revocation.capability.area.path)
            for number, capability in self.capabilities().items():
                if not is_revoked(capability):
                    continue
                for entry in self._entries.under(number):
                    self._entries.add_countersignature(entry, countersign(key, entry.id), revocation.rank)
                    if entry.live and entry.copy is None and entry.record.content.size:
                        lacking.append(entry)
        return lacking

    def review(self) -> None:
        """Quarantines, releases or rejects entries according to the revocations in the access store."""
        revocations = self._access_store.revocations
        if not revocations.by_id:
            return
        with self._db.transaction():
            noted: dict[int, int | None] = dict(self._db.rows("SELECT id, needed FROM capabilities"))
            for number, capability in self.capabilities().items():
                needed = revocations.needed_rank(capability)
                if needed != noted[number]:
                    self._entries.set_needed_rank(number, needed)
                if needed != UNRANKED:
                    self._decide(number, capability)

    def accounts(self) -> Iterator[tuple[Revocation, Path]]:
        """Yields the revocation and the path of each account."""
        known = self._access_store.revocations.by_id
        rows = self._db.rows("SELECT revocation, path FROM accounts ORDER BY rowid")
        return ((known[revocation], decode_path(path)) for revocation, path in rows if revocation in known)

    def has_account(self, revocation: Revocation, path: Path) -> bool:
        """Returns True if an account of the revocation covers the path."""
        return any(is_prefix(covered, path) for covered in self._accounted(revocation))

    def add_accounts(self, accounts: Iterable[tuple[Revocation, Path]]) -> None:
        """Stores accounts, and rejects the entries in quarantine that they decide."""
        with self._db.transaction():
            for revocation, path in accounts:
                self._add_account(revocation, path)
            self.review()

    def count(self, namespace: bytes) -> int:
        """Returns how many entries of a space are in quarantine."""
        count: int = self._db.value(
            "SELECT count(*) FROM entries INDEXED BY doubted_entries WHERE doubted AND namespace = ?",
            namespace,
        )
        return count

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM accounts WHERE namespace = ?", namespace)

    def _decide(self, number: int, capability: Capability) -> None:
        """Renews or rejects the entries in quarantine under one capability, where either is possible."""
        space = self._spaces.get(capability.namespace)
        deciding = self._access_store.revocations.deciding(capability)
        accounted = [path for revocation in deciding for path in self._accounted(revocation)]
        renewals = [
            write
            for write in self._access_store.writes(space.grants if space else ())
            if write.receiver == capability.receiver and not write.area.has_ended(self._clock())
        ]
        if not accounted and not renewals:
            return
        for entry in self._entries.under(number, quarantined=True):
            # An entry that this device wrote can move to a later grant, under which its signature holds too.
            if renewal := next((write for write in renewals if entry.is_covered_by(write.area)), None):
                renewed = authorise(replace(entry.signed, capability=renewal.encoded, countersignature=None))
                self._entries.insert(replace(renewed, opened=entry.opened))
            elif any(is_prefix(path, entry.entry_path) for path in accounted):
                self._rejected.add(entry)
                self._entries.remove(entry)

    def _accounted(self, revocation: Revocation) -> list[Path]:
        rows = self._db.rows("SELECT path FROM accounts WHERE revocation = ?", revocation.id)
        return [decode_path(path) for (path,) in rows]

    def _add_account(self, revocation: Revocation, path: Path) -> None:
        namespace = revocation.capability.namespace
        if self._spaces.get(namespace) and not self.has_account(revocation, path):
            self._db.run("INSERT INTO accounts VALUES (?, ?, ?)", revocation.id, namespace, encode_path(path))
            self._db.run(
                "DELETE FROM accounts WHERE rowid IN (SELECT rowid FROM accounts"
                " WHERE revocation = ? ORDER BY length(path), rowid LIMIT -1 OFFSET ?)",
                revocation.id,
                MAX_ACCOUNTS,
            )
            self.revision += 1
