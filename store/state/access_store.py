"""The access news that a device has: grants, revocations, groups, keys and recovery. It only grows."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import permutations

from msgspec import Struct
from msgspec.structs import replace

from capabilities import cbor
from capabilities.access import Access, Delegated, Lapse, Notice, is_bench_for, is_seat, renews
from capabilities.approvals import Approval
from capabilities.grants import Grant
from capabilities.group_versions import SignedVersion
from capabilities.groups import Groups
from capabilities.key_news import KeyNews, KeyNote, KeyNotice
from capabilities.keys import is_group
from capabilities.meadowcap import Capability, decode_capability, verified_capability
from capabilities.recovery import Recoveries, RecoveryNotice
from capabilities.revocation import Cause, Ending, Revocation, Revocations, SignedRevocation
from capabilities.timestamps import Clock
from store.database import Database
from store.signals import Signal
from store.state.access_quota import SHARE, AccessQuota

# Renewals are looked for among this many of a receiver's latest capabilities.
_RENEWALS = 16

_decode_notice: cbor.Decoder[Notice] = cbor.Decoder(Notice)
_Dated = SignedRevocation | Ending | RecoveryNotice
_decode_approval: cbor.Decoder[Approval] = cbor.Decoder(Approval)


class Knowledge(Struct, frozen=True, eq=False, dict=True):
    """A snapshot of the access store. Each change makes a new one, so readers need no lock."""

    access: Access
    delegated: dict[bytes, Capability]
    key_notices: dict[bytes, KeyNotice]
    endings: dict[bytes, Ending]
    recoveries: Recoveries

    def has(self, notice_id: bytes) -> bool:
        revocations, recovery_notices = self.access.revocations.by_id, self.recoveries.notices
        kinds = (self.delegated, revocations, self.key_notices, self.endings, recovery_notices)
        return any(notice_id in kind for kind in kinds)

    def cause_of(self, capability: Capability) -> Cause | None:
        """Returns the greatest cause among all the revocations of a capability, or None if it has none.

        Not only the deciding ones count, since a later expiry must not undo a `revoke`.
        """
        revocations = self.access.revocations.of(capability)
        return max((self._causes.get(found.id, Cause.REVOKED) for found in revocations), default=None)

    @cached_property
    def _causes(self) -> dict[bytes, Cause]:
        return dict(sorted((ending.revocation.id, ending.cause) for ending in self.endings.values()))

    @cached_property
    def renewals(self) -> frozenset[bytes]:
        """Returns the ids of the write capabilities that renew another, and of those that are renewed."""
        by_receiver = defaultdict(list)
        for capability in self.delegated.values():
            by_receiver[capability.receiver].append(capability)
        # A few of a receiver's grants are enough, and a flood of them must not cost the square of its size.
        pairs = (pair for theirs in by_receiver.values() for pair in permutations(theirs[-_RENEWALS:], 2))
        return frozenset(capability.id for pair in pairs if renews(*pair) for capability in pair)

    def key_news(self, namespace: bytes) -> KeyNews:
        return KeyNews(notice for notice in self.key_notices.values() if notice.namespace == namespace)

    def capabilities(self) -> list[Capability]:
        """Returns every delegation that the news mentions, including each step of its chain."""
        revoked = (revocation.capability for revocation in self.access.revocations.by_id.values())
        keyed = (notice.read for notice in self.key_notices.values() if isinstance(notice, KeyNote))
        named = (*self.delegated.values(), *revoked, *keyed)
        return list({link.id: link for capability in named for link in capability.lineage}.values())


class AccessStore:
    """Owns the access tables of `spaces.db`, and the snapshot `known`.

    Any thread may call it. Changes to the snapshot take its own lock, and then the database's.
    """

    def __init__(self, database: Database, device: bytes, clock: Clock) -> None:
        self._db = database
        self._clock = clock
        self._device = device
        self._lock = threading.Lock()
        self.changed = Signal()
        rows = database.rows("SELECT notice, time FROM news ORDER BY rowid")
        notices = [_decode_notice(row) for row, _ in rows]
        # This says when each revocation and each notice about one, or about recovery, was heard.
        self.heard_at: dict[bytes, int] = {
            notice.id: time
            for notice, (_, time) in zip(notices, rows, strict=True)
            if time is not None and isinstance(notice, _Dated)
        }
        groups = Groups.unchecked(notice for notice in notices if isinstance(notice, SignedVersion))
        approvals = tuple(_decode_approval(row) for (row,) in database.rows("SELECT * FROM approvals"))
        self.known = _extended(
            Knowledge(Access(groups=groups, approvals=approvals), {}, {}, {}, Recoveries()), notices, groups
        )
        self._quota = AccessQuota()
        for notice in notices:
            if not isinstance(notice, SignedVersion):
                self._quota.take(notice, force=True)
        # These are the grants whose news has been dropped, by route.
        self.over_quota: dict[bytes, Capability] = {}
        # This is the snapshot that this device last acted on as a granter.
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

    def key_news(self, namespace: bytes) -> KeyNews:
        return self.known.key_news(namespace)

    def is_revoked(self, capability: Capability) -> bool:
        """Returns True if the capability, or one that it was delegated from, has been revoked."""
        return self.revocations.revokes(capability)

    def is_live(self, capability: Capability, now: int) -> bool:
        """Returns True if the capability has not expired or been revoked, and its space has no successor."""
        return self.known.access.is_live(capability, now)

    def learn(
        self, notices: Sequence[Notice], groups: Iterable[bytes] = (), dropped: list[Capability] | None = None
    ) -> bool:
        """Checks and stores news, and returns True if any of it was new.

        Raises `Invalid`, and stores nothing, if any notice other than a group's version fails its check. A
        version is kept if it can be verified, and a grant, a name or one of `groups` leads to it. A
        notice about recovery is kept if `Recoveries` lets it count.

        Pass `dropped` for news from a peer. Whatever exceeds a grant's share is then left out, and that grant
        is appended to the list.
        """
        with self._lock:
            known = self.known
            fresh = [
                notice
                for notice in {notice.id: notice for notice in notices}.values()
                if not isinstance(notice, SignedVersion) and not known.has(notice.id)
            ]
            quota = self._quota.copy() if fresh else self._quota
            over_quota = [quota.take(notice, force=dropped is None) for notice in fresh]
            fresh = [notice for notice, grant in zip(fresh, over_quota, strict=True) if grant is None]
            if dropped is not None:
                flooding = [grant for grant in over_quota if grant is not None]
                dropped += flooding
                self.over_quota = self.over_quota | {grant.route: grant for grant in flooding}
            for notice in fresh:
                if isinstance(notice, Delegated):
                    verified_capability(notice.capability)
                else:
                    notice.verify()
            grown = _extended(known, fresh, known.access.groups)
            fresh = [notice for notice in fresh if grown.has(notice.id)]
            versions = self._relevant(grown, [n for n in notices if isinstance(n, SignedVersion)], groups)
            if not fresh and not versions:
                return False
            now = self._clock()
            self._db.insert("news", [(cbor.encode(notice), now) for notice in (*fresh, *versions)])
            self.heard_at = self.heard_at | {n.id: now for n in fresh if isinstance(n, _Dated)}
            self._quota = quota
            self.known = _extended(grown, (), known.access.groups.extended(versions))
        self.changed.emit()
        return True

    def invalidate(self) -> None:
        """Replaces the snapshot by an equal one, so that its readers look at the news again.

        Call it when this device's own grants have changed, since the news may then mean something else to it.
        """
        with self._lock:
            self.known = replace(self.known)

    def writes(self, grants: Sequence[Grant]) -> list[Capability]:
        """Returns the write capabilities that these grants give this device, except the revoked ones."""
        known = self.known
        return [write for grant in grants for write in self._find_writes(known, grant)]

    def note_heard(self, revocations: Iterable[bytes], device: bytes) -> None:
        """Notes that a device knows of the revocations, or recovery keys, with these ids."""
        self._db.run_many("INSERT OR IGNORE INTO heard VALUES (?, ?)", [(r, device) for r in revocations])

    def heard_by(self, revocation: bytes) -> set[bytes]:
        """Returns the devices that are known to have received a revocation or a recovery key."""
        return {
            device for (device,) in self._db.rows("SELECT device FROM heard WHERE revocation = ?", revocation)
        }

    def names(self) -> dict[str, bytes]:
        """Returns the ids of the devices and groups that have a name on this device, by name."""
        return dict(self._db.rows("SELECT name, id FROM names ORDER BY name"))

    def set_name(self, party: bytes, name: str) -> None:
        self._db.run("INSERT OR REPLACE INTO names VALUES (?, ?)", name, party)

    def drop_name(self, name: str) -> None:
        self._db.run("DELETE FROM names WHERE name = ?", name)

    def add_approvals(self, approvals: Iterable[Approval], now: int) -> None:
        """Stores approvals, and drops those that have expired."""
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
        """Notes groups that a peer says lie within a group, so that the next proof of it includes them.

        This is kept only in memory, because the peer says it again after a restart.
        """
        with self._lock:
            within = self.access.within | {(group, found) for found in inner}
            if within == self.access.within:
                return
            self.known = replace(self.known, access=replace(self.access, within=within))
        self.changed.emit()

    def note_denial(self, read: Capability, lapse: Lapse | None) -> None:
        """Stores why the last peer to see one of this device's grants refused it, or None if it did not.

        The reason is only that peer's claim, and is not verified.
        """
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
        """Returns the offered versions that are new, verified, and of a group that matters here."""
        before = known.access.groups
        after = before.extended(offered)
        if after is before:
            return []
        roots = {*wanted, *self.names().values()}
        passed_on: defaultdict[bytes, set[bytes]] = defaultdict(set)
        for capability in known.delegated.values():
            if not is_group(capability.receiver):
                continue
            if len(capability.delegations) > 1:
                passed_on[capability.origin].add(capability.receiver)
            else:
                roots.add(capability.receiver)
        # The groups that one grant was passed on to must fit in a share too.
        for granted in passed_on.values():
            if sum(len(version.signed.body) for version in after.closure(granted)) <= SHARE:
                roots |= granted
        return [version.signed for version in after.closure(roots) if version.id not in before]

    def _find_writes(self, known: Knowledge, grant: Grant) -> list[Capability]:
        is_revoked = known.access.revocations.revokes
        if grant.write is None or is_revoked(grant.write):
            return []
        if grant.write.receiver == self._device:
            return [grant.write]
        return [
            seat
            for seat in known.delegated.values()
            if seat.receiver == self._device
            and is_seat(seat)
            and is_bench_for(seat.parent, grant.write)
            and not is_revoked(seat)
        ]


def _extended(known: Knowledge, notices: Sequence[Notice], groups: Groups) -> Knowledge:
    """Returns a snapshot with these notices added, unchecked, and with `groups` as its groups."""
    revocations = [Revocation.unchecked(n) for n in notices if isinstance(n, SignedRevocation)]
    delegated = {n.id: decode_capability(n.capability) for n in notices if isinstance(n, Delegated)}
    access = replace(known.access, groups=groups)
    if revocations:
        access = replace(access, revocations=Revocations([*access.revocations.by_id.values(), *revocations]))
    keys = {n.id: n for n in notices if isinstance(n, KeyNotice)}
    endings = {n.id: n for n in notices if isinstance(n, Ending)}
    recoveries = known.recoveries
    if about_recovery := [n for n in notices if isinstance(n, RecoveryNotice)]:
        recoveries = Recoveries([*recoveries.notices.values(), *about_recovery])
        access = replace(access, succeeded=recoveries.succeeded)
    return Knowledge(
        access, known.delegated | delegated, known.key_notices | keys, known.endings | endings, recoveries
    )
