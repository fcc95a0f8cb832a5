"""The access news that a device has: grants, revocations, groups and keys. It only grows."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from capabilities import cbor
from capabilities.access import Access, Delegated, Lapse, Notice, is_bench_for, is_seat
from capabilities.approvals import Approval
from capabilities.grants import Grant
from capabilities.group_versions import SignedVersion
from capabilities.groups import Groups
from capabilities.key_news import KeyNews, KeyNote, KeyNotice
from capabilities.keys import is_group
from capabilities.meadowcap import Capability, decode_capability, verified_capability
from capabilities.revocation import Revocation, Revocations, SignedRevocation
from store.database import Database
from store.signals import Signal
from store.state.access_quota import SHARE, AccessQuota

_decode_notice: cbor.Decoder[Notice] = cbor.Decoder(Notice)
_decode_approval: cbor.Decoder[Approval] = cbor.Decoder(Approval)


class Knowledge(Struct, frozen=True, eq=False):
    """The ledger at one moment. Each change makes a new one, so readers need no lock."""

    access: Access
    delegated: dict[bytes, Capability]
    key_notices: dict[bytes, KeyNotice]

    def has(self, notice_id: bytes) -> bool:
        return any(
            notice_id in kind for kind in (self.delegated, self.access.revocations.by_id, self.key_notices)
        )

    def key_news(self, namespace: bytes) -> KeyNews:
        return KeyNews(notice for notice in self.key_notices.values() if notice.namespace == namespace)

    def capabilities(self) -> list[Capability]:
        """Every delegation that the news mentions."""
        revoked = (revocation.capability for revocation in self.access.revocations.by_id.values())
        keyed = (notice.read for notice in self.key_notices.values() if isinstance(notice, KeyNote))
        named = (*self.delegated.values(), *revoked, *keyed)
        return list({link.id: link for capability in named for link in capability.lineage}.values())


class AccessStore:
    def __init__(self, database: Database, device: bytes) -> None:
        self._db = database
        self._device = device
        self._lock = threading.Lock()
        self.changed = Signal()
        notices = [_decode_notice(row) for (row,) in database.rows("SELECT notice FROM news ORDER BY rowid")]
        groups = Groups.trusting(notice for notice in notices if isinstance(notice, SignedVersion))
        approvals = tuple(_decode_approval(row) for (row,) in database.rows("SELECT * FROM approvals"))
        self.known = _with(Knowledge(Access(groups=groups, approvals=approvals), {}, {}), notices, groups)
        self._shares = AccessQuota()
        for notice in notices:
            if not isinstance(notice, SignedVersion):
                self._shares.take(notice, force=True)
        self.floods: dict[bytes, Capability] = {}  # the grants whose news has been dropped, by route
        # The knowledge that this device has last acted on, as a granter.
        self.acted_on: Knowledge | None = None

    @property
    def access(self) -> Access:
        return self.known.access

    @property
    def groups(self) -> Groups:
        return self.known.access.groups

    @property
    def revocations(self) -> Revocations:
        return self.known.access.revocations

    def is_revoked(self, capability: Capability) -> bool:
        """Returns True if the capability, or one that it was delegated from, has been revoked."""
        return self.revocations.kills(capability)

    def is_live(self, capability: Capability, now: int) -> bool:
        """Returns True if the capability has neither expired nor been revoked."""
        return self.known.access.is_live(capability, now)

    def learn(
        self, notices: Sequence[Notice], groups: Iterable[bytes] = (), dropped: list[Capability] | None = None
    ) -> bool:
        """Whether any was new. Raises `Invalid`, and keeps none, if any but a group's version is false.

        A version is kept if it can be verified, and a grant, a name or one of `groups` leads to it. With
        `dropped`, the news is a peer's: what exceeds a grant's share is left out, and the grant added there.
        """
        with self._lock:
            known = self.known
            fresh = [
                notice
                for notice in {notice.id: notice for notice in notices}.values()
                if not isinstance(notice, SignedVersion) and not known.has(notice.id)
            ]
            shares = self._shares.copy() if fresh else self._shares
            payers = [shares.take(notice, force=dropped is None) for notice in fresh]
            fresh = [notice for notice, payer in zip(fresh, payers, strict=True) if payer is None]
            if dropped is not None:
                dropped += filter(None, payers)
                self.floods = self.floods | {payer.route: payer for payer in filter(None, payers)}
            for notice in fresh:
                if isinstance(notice, Delegated):
                    verified_capability(notice.capability)
                else:
                    notice.verify()
            grown = _with(known, fresh, known.access.groups)
            versions = self._relevant(grown, [n for n in notices if isinstance(n, SignedVersion)], groups)
            if not fresh and not versions:
                return False
            with self._db.transaction():
                self._db.run_many(
                    "INSERT INTO news VALUES (?)", [(cbor.encode(n),) for n in (*fresh, *versions)]
                )
            self._shares = shares
            self.known = _with(grown, (), known.access.groups.extended(versions))
        self.changed.emit()
        return True

    def stir(self) -> None:
        """For when this device's own grants have changed, and with them what the news means to it."""
        with self._lock:
            self.known = replace(self.known)

    def writes(self, grants: Sequence[Grant]) -> list[Capability]:
        """The write capabilities that these grants give this device, less the revoked ones."""
        known = self.known
        return [write for grant in grants for write in self._find_writes(known, grant)]

    def note_heard(self, revocations: Iterable[bytes], device: bytes) -> None:
        self._db.run_many("INSERT OR IGNORE INTO heard VALUES (?, ?)", [(r, device) for r in revocations])

    def heard_by(self, revocation: bytes) -> set[bytes]:
        return {
            device for (device,) in self._db.rows("SELECT device FROM heard WHERE revocation = ?", revocation)
        }

    def names(self) -> dict[str, bytes]:
        """This device's names for devices and groups."""
        return dict(self._db.rows("SELECT name, id FROM names ORDER BY name"))

    def set_name(self, party: bytes, name: str) -> None:
        self._db.run("INSERT OR REPLACE INTO names VALUES (?, ?)", name, party)

    def drop_name(self, name: str) -> None:
        self._db.run("DELETE FROM names WHERE name = ?", name)

    def add_approvals(self, approvals: Iterable[Approval], now: int) -> None:
        with self._lock:
            kept = tuple(
                a for a in dict.fromkeys((*self.access.approvals, *approvals)) if now < a.petition.end
            )
            with self._db.transaction():
                self._db.run("DELETE FROM approvals")
                self._db.run_many("INSERT INTO approvals VALUES (?)", [(cbor.encode(a),) for a in kept])
            self.known = replace(self.known, access=replace(self.access, approvals=kept))
        self.changed.emit()

    def note_within(self, group: bytes, inner: Iterable[bytes]) -> None:
        """The next proof of the group brings these along. Not stored: a peer says it again."""
        with self._lock:
            within = self.access.within | {(group, found) for found in inner}
            if within == self.access.within:
                return
            self.known = replace(self.known, access=replace(self.access, within=within))
        self.changed.emit()

    def note_denial(self, read: Capability, lapse: Lapse | None) -> None:
        """What the last peer to see one of this device's grants said of it. That is hearsay."""
        if lapse is self.denial(read):
            return
        if lapse is None:
            self._db.run("DELETE FROM denials WHERE capability = ?", read.id)
        else:
            self._db.run("INSERT OR REPLACE INTO denials VALUES (?, ?)", read.id, lapse.value)

    def denial(self, read: Capability) -> Lapse | None:
        found = self._db.value("SELECT lapse FROM denials WHERE capability = ?", read.id)
        return None if found is None else Lapse(found)

    def _relevant(
        self, known: Knowledge, offered: list[SignedVersion], wanted: Iterable[bytes]
    ) -> list[SignedVersion]:
        before = known.access.groups
        if (after := before.extended(offered)) is before:
            return []
        roots, below = {*wanted, *self.names().values()}, defaultdict[bytes, set[bytes]](set)
        for capability in (c for c in known.delegated.values() if is_group(c.receiver)):
            (below[capability.origin] if len(capability.delegations) > 1 else roots).add(capability.receiver)
        for granted in below.values():  # groups count towards a share too
            if sum(len(version.signed.body) for version in after.closure(granted)) <= SHARE:
                roots |= granted
        return [version.signed for version in after.closure(roots) if version.id not in before]

    def _find_writes(self, known: Knowledge, grant: Grant) -> list[Capability]:
        kills = known.access.revocations.kills
        if grant.write is None or kills(grant.write):
            return []
        if grant.write.receiver == self._device:
            return [grant.write]
        return [
            seat
            for seat in known.delegated.values()
            if seat.receiver == self._device
            and is_seat(seat)
            and is_bench_for(seat.parent, grant.write)
            and not kills(seat)
        ]


def _with(known: Knowledge, notices: Sequence[Notice], groups: Groups) -> Knowledge:
    revocations = [Revocation.trusting(n) for n in notices if isinstance(n, SignedRevocation)]
    delegated = {n.id: decode_capability(n.capability) for n in notices if isinstance(n, Delegated)}
    access = replace(known.access, groups=groups)
    if revocations:
        access = replace(access, revocations=Revocations([*access.revocations.by_id.values(), *revocations]))
    keys = {n.id: n for n in notices if isinstance(n, KeyNotice)}
    return Knowledge(access, known.delegated | delegated, known.key_notices | keys)
