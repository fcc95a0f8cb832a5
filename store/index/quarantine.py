"""What a revocation, or the recovery of a space, does to the entries that a device holds.

    standing --revocation--> in quarantine --its countersignature arrives--> standing
                                `--the device has all that the revoker countersigned--> set aside

An entry in quarantine is not served to peers, but is still shown here. Otherwise all of a writer's files
would vanish and come back whenever a revocation travelled faster than its countersignatures. In the same way,
the entries of a recovered space wait in quarantine in its successor, until the new owner's have arrived.

An account says that this device has every entry below a path that a revoker countersigned, or that the owner
of a successor carried over. An entry there that is still in quarantine can then be set aside.
"""

from collections.abc import Iterable, Iterator

from msgspec import Struct
from msgspec.structs import replace

from capabilities.keys import SecretKey
from capabilities.meadowcap import Capability, decode_capability, is_sealed
from capabilities.paths import Path, decode_path, encode_path, is_prefix, key_range
from capabilities.revocation import UNRANKED, Cause, Revocation, Revocations, countersign
from capabilities.timestamps import Clock
from capabilities.tokens import authorise
from store.database import Database
from store.index.entries import Entries
from store.index.entry_rows import IN_SPACE
from store.model.records import dominates
from store.model.stored_entry import StoredEntry
from store.state.access_store import AccessStore
from store.state.spaces import Space, Spaces

# A subject keeps this many accounts, those with the shortest paths. Where an account is dropped, entries
# merely stay in quarantine.
MAX_ACCOUNTS = 64


class Account(Struct, frozen=True):
    """A path, as capabilities name it, below which a device has all the entries that a subject has kept."""

    subject: bytes  # This is the id of a revocation, or else the namespace itself, for what was carried over.
    namespace: bytes
    path: Path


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
        clock: Clock,
    ) -> None:
        self._db = database
        self._spaces = spaces
        self._access_store = access_store
        self._entries = entries
        self._clock = clock
        self.revision = 0  # This rises whenever an account is added.

    def capabilities(self) -> dict[int, Capability]:
        """Returns every capability that an entry has been stored under, by row id."""
        rows = self._db.rows("SELECT id, encoded FROM capabilities")
        return {number: decode_capability(encoded) for number, encoded in rows}

    def countersign(self, key: SecretKey, revocation: Revocation, cause: Cause) -> list[StoredEntry]:
        """Countersigns every entry that a revocation is about to invalidate, so that it stays valid.

        Unless the user has asked for the revocation, it leaves out what another's `revoke` or removal holds
        in quarantine. Returns the live ones among them whose content has not arrived.
        """
        is_revoked = Revocations([revocation]).revokes
        lacking = []
        with self._db.transaction():
            revoked = revocation.capability
            self._add_account(Account(revocation.id, revoked.namespace, revoked.area.path))
            for number, capability in self.capabilities().items():
                if not is_revoked(capability):
                    continue
                earlier = self._access_store.known.cause_of(capability)
                may_release = cause is Cause.REVOKED or earlier in (None, Cause.EXPIRY)
                for entry in self._entries.under(number):
                    if entry.quarantined and not may_release:
                        continue
                    self._entries.add_countersignature(entry, countersign(key, entry.id), revocation.rank)
                    if entry.live and entry.copy is None and entry.record.content.size:
                        lacking.append(entry)
        return lacking

    def review(self) -> None:
        """Quarantines, releases or sets aside entries according to the access news and the accounts."""
        revocations, successors = self._access_store.revocations, self._successors()
        if not revocations.by_id and not successors:
            return
        with self._db.transaction():
            noted: dict[int, int | None] = dict(self._db.rows("SELECT id, needed FROM capabilities"))
            for number, capability in self.capabilities().items():
                needed = revocations.needed_rank(capability)
                if needed != noted[number]:
                    self._entries.set_needed_rank(number, needed)
                if successor := successors.get(capability.namespace):
                    self._decide_carried_over(number, successor)
                elif needed != UNRANKED:
                    self._decide(number, capability)

    def accounts(self) -> Iterator[Account]:
        rows = self._db.rows("SELECT revocation, namespace, path FROM accounts ORDER BY rowid")
        known = self._access_store.revocations.by_id
        return (
            Account(subject, namespace, decode_path(path))
            for subject, namespace, path in rows
            if subject == namespace or subject in known
        )

    def has_account(self, account: Account) -> bool:
        """Returns True if this device has the account, or one for a path above it."""
        return any(is_prefix(covered, account.path) for covered in self._accounted(account.subject))

    def add_accounts(self, accounts: Iterable[Account]) -> None:
        """Stores accounts, and sets aside the entries in quarantine that they decide."""
        with self._db.transaction():
            for account in accounts:
                self._add_account(account)
            self.review()

    def count(self, namespace: bytes, prefix: Path = (), *, of_predecessors: bool = False) -> int:
        """Returns how many entries below a path are in quarantine: revoked writers', or predecessors'."""
        sql = (
            f"SELECT count(*) FROM entries e INDEXED BY doubted_entries WHERE doubted AND {IN_SPACE}"
            f" AND key >= ? AND key < ? AND (rank > {UNRANKED}) = ?"
        )
        count: int = self._db.value(sql, namespace, *key_range(prefix), of_predecessors)
        return count

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM accounts WHERE namespace = ?", namespace)

    def _decide(self, number: int, capability: Capability) -> None:
        """Renews or sets aside the entries in quarantine under one capability, where either is possible."""
        space = self._spaces.get(capability.namespace)
        deciding = self._access_store.revocations.deciding(capability)
        accounted = [path for revocation in deciding for path in self._accounted(revocation.id)]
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
                self._put_aside(entry)

    def _decide_carried_over(self, number: int, space: Space) -> None:
        """Sets aside the entries under one of a predecessor's capabilities, as far as accounts allow."""
        if space.is_mirror:  # It shows nothing, and keeps what was current only to hand it to the new owner.
            for entry in self._entries.under(number, quarantined=True):
                (self._entries.set_aside if entry.live else self._entries.remove)(entry)
            return
        paths = map(space.clear_path, self._accounted(space.namespace))
        if accounted := [path for path in paths if path is not None]:
            for entry in self._entries.under(number, quarantined=True):
                if any(is_prefix(path, entry.path) for path in accounted):
                    self._put_aside(entry)

    def _put_aside(self, entry: StoredEntry) -> None:
        if is_superseded(entry, self._entries.at(entry.namespace, entry.path)):
            self._entries.remove(entry)
        else:
            self._entries.set_aside(entry)

    def _successors(self) -> dict[bytes, Space]:
        """Returns the space on this device that has taken over each recovered space's entries."""
        recoveries = self._access_store.known.recoveries
        return {
            old: space
            for space in self._spaces.all()
            for old in recoveries.predecessors(space.namespace)
            if self._spaces.get(old) is None
        }

    def _accounted(self, subject: bytes) -> list[Path]:
        rows = self._db.rows("SELECT path FROM accounts WHERE revocation = ?", subject)
        return [decode_path(path) for (path,) in rows]

    def _add_account(self, account: Account) -> None:
        if self._spaces.get(account.namespace) and not self.has_account(account):
            row = account.subject, account.namespace, encode_path(account.path)
            self._db.run("INSERT INTO accounts VALUES (?, ?, ?)", *row)
            self._db.run(
                "DELETE FROM accounts WHERE rowid IN (SELECT rowid FROM accounts"
                " WHERE revocation = ? ORDER BY length(path), rowid LIMIT -1 OFFSET ?)",
                account.subject,
                MAX_ACCOUNTS,
            )
            self.revision += 1


def is_superseded(entry: StoredEntry, at_its_path: Iterable[StoredEntry]) -> bool:
    """Returns True if an entry that stands has the same version as this one, or a later one."""
    record = entry.record
    # A mirror can compare only vectors, since the same version is sealed differently in each epoch.
    is_unreadable = is_sealed(entry.namespace) and not entry.opened
    for other in (other.record for other in at_its_path if not other.quarantined):
        is_alike = is_unreadable or (other.content, other.meta) == (record.content, record.meta)
        if dominates(other.vector, record.vector) or (other.vector == record.vector and is_alike):
            return True
    return False
