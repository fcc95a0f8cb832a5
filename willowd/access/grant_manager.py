"""A granter's duties: revoking, making expiry final, and keeping a seat for each member of a group."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

from capabilities.access import Delegated, is_bench, is_bench_for, is_seat
from capabilities.areas import Area
from capabilities.errors import Invalid
from capabilities.grants import Grant
from capabilities.key_news import Epoch, KeyNote, mark_of
from capabilities.keys import SecretKey, is_group
from capabilities.meadowcap import Capability, Mode
from capabilities.paths import Path
from capabilities.revocation import Cause, Ending, Revocation, Revocations, revoke
from capabilities.signed_notices import UNSIGNED
from capabilities.timestamps import Clock
from store.index.roles import Roles, known_delegations
from store.model.stored_entry import StoredEntry
from store.state.spaces import Space
from store.store import Store
from willowd.access import expiry
from willowd.access.key_manager import KeyManager


class GrantManager:
    """Maintains the grants that this device has issued, and owns the times at which they need attention.

    A group cannot sign, so each member writes with a capability of its own, called a seat. The granter
    delegates seats from a bench, which is its delegation to itself of the group's area.

    The manager has a lock of its own, so that a revocation never waits for a scan.
    """

    def __init__(
        self,
        store: Store,
        key: SecretKey,
        clock: Clock,
        keep_last_whole: Callable[[StoredEntry], bool],
    ) -> None:
        """`keep_last_whole` is called for each entry of a revoked writer whose content has not arrived.

        It returns True if that content is still wanted.
        """
        self.lock = threading.RLock()
        self._store = store
        self._index = store.index
        self._access_store = store.access_store
        self._spaces = store.spaces
        self._news = store.news
        self._quarantine = store.quarantine
        self._phases = store.phases
        self._keep_last_whole = keep_last_whole
        self._key = key
        self._clock = clock
        # These places were unshared in this process, which ends the codes that were made for them before.
        self.unshared: list[tuple[bytes, Path]] = []
        self._ends: list[int] = []  # These are the times at which a grant ends and this device must act.
        # This holds, for each space, what this device may write and how many keys it has.
        self._write_rights: dict[bytes, object] = {}

    @property
    def next_expiry(self) -> int | None:
        now = self._clock()
        return min((end for end in self._ends if end > now), default=None)

    def known(self, namespace: bytes) -> list[Capability]:
        """Returns every delegation in a space that this device has seen, each after its parent."""
        return known_delegations(self._access_store, self._quarantine, namespace)

    def pass_on(self, own: Grant, area: Area, receiver: bytes, *, write: bool) -> Grant:
        """Delegates an area of this device's grant, and records and returns the new grant. Hold `lock`."""
        routes = {known.route: known.receiver for known in self.known(own.namespace)}
        groups = set(filter(is_group, routes.values()))
        ended = self._access_store.known.key_news(own.namespace).ends
        for shifted in _shifts(area):
            passed = own.pass_on(self._key, shifted, receiver, write=write)
            made = list(passed.capabilities)
            if passed.write and is_group(receiver):
                made.append(passed.write.parent.delegate(self._key, shifted, self._key.public))
            # Two groups with one area would have one bench, and revoking either would end it.
            rivals = {
                own.read.route_to(shifted, other) for other in groups - {receiver} if is_group(receiver)
            }
            is_dead = any(map(self._access_store.is_revoked, made)) or mark_of(passed.read) in ended
            if rivals.isdisjoint(routes) and not is_dead:
                break
        self._news.learn([Delegated(capability.encoded) for capability in made])
        self.maintain()
        return passed

    def key_manager(self, namespace: bytes) -> KeyManager | None:
        """Returns a `KeyManager` for the present state of a space, or None if the space has no keyring."""
        with self._index.exclusive():  # The lock keeps the keyring consistent with the access store.
            space = self._spaces.get(namespace)
            if not (space and space.keyring):
                return None
            witnesses = partial(self._store.expiries.witnesses, namespace)
            return KeyManager(self._key, space, self._access_store.known, self._clock(), witnesses)

    def keys_for(self, passed: Grant) -> tuple[Epoch | KeyNote, ...]:
        """Returns the key notices for the ticket of a grant that is not a mirror's. Hold `lock`."""
        manager, read = self.key_manager(passed.namespace), passed.read
        if manager is None or is_group(read.receiver):
            return ()
        if not manager.has_keys(read):
            self._news.learn(manager.for_ticket(read, locked=True))
        return manager.for_ticket(read)

    def revoke(self, capabilities: Iterable[Capability], cause: Cause = Cause.REVOKED) -> list[StoredEntry]:
        """Revokes capabilities, after countersigning their existing entries so that those stay valid.

        One that has ended for a lesser cause is revoked again. Returns the entries that stay, but whose
        content has not arrived.
        """
        lacking = []
        # The locks let no entry in between the countersigning and the revocation. A crash between the two
        # does no harm.
        with self.lock, self._index.exclusive():
            known = self._access_store.known
            made: list[Revocation] = []
            for capability in sorted(capabilities, key=lambda capability: len(capability.links)):
                earlier = known.cause_of(capability)
                if (earlier is None or earlier < cause) and not Revocations(made).revokes(capability):
                    made.append(Revocation.unchecked(revoke(self._key, capability)))
                    lacking += self._quarantine.countersign(self._key, made[-1], cause)
            endings = [
                Ending(UNSIGNED, revocation.signed, cause).signed_by(self._key)
                for revocation in made
                if cause is not Cause.REVOKED or known.has(revocation.id)
            ]
            self._news.learn([*(revocation.signed for revocation in made), *endings])
            with self._index.transaction():
                return [entry for entry in lacking if self._keep_last_whole(entry)]

    def maintain(self) -> None:
        """Makes expiries final, updates the seats of groups, and sends the keys that are due."""
        with self.lock:
            self._maintain()

    def _maintain(self) -> None:
        while (known := self._access_store.known) is not self._access_store.acted_on or self._has_expiries():
            self._ends = []
            with self._index.exclusive():  # The lock keeps this from seeing news that is half applied.
                spaces = self._spaces.all()
            for space in spaces:
                self._maintain_space(space)
            if self._access_store.known is known:
                if self._access_store.acted_on is not known:
                    self._access_store.acted_on = known
                    self._index.changed.emit()
                return

    def _has_expiries(self) -> bool:
        now = self._clock()
        return any(end <= now for end in self._ends)

    def _maintain_space(self, space: Space) -> None:
        now, access = self._clock(), self._access_store.access
        if space.namespace in access.succeeded:
            return
        roles = self._store.roles(space, now)
        mine = [
            capability
            for capability in roles.delegations
            if capability.mode is Mode.WRITE
            and capability.parent.receiver == self._key.public
            and not access.revocations.revokes(capability)
        ]
        vacated = [seat for bench in filter(is_bench, mine) for seat in self._seat_members(bench, mine)]
        unconfirmed, final = self._expiries(mine, roles, now)
        # A joining device may lack the entries to countersign, so it revokes later.
        if self._phases.is_joining(space):
            if vacated or final:
                self._ends.append(now)
        else:
            for ended, cause in ((vacated, Cause.REMOVAL), (final, Cause.EXPIRY)):
                if ended:
                    self.revoke(ended, cause)
        self._ends += [c.area.end for c in mine if c.area.end is not None and c.area.end > now]
        if key_manager := self.key_manager(space.namespace):
            self._news.learn(key_manager.news_due(self._spaces.secret(space.namespace)))
            self._ends += key_manager.ends()
            unconfirmed |= key_manager.unconfirmed_ends()
        self._store.expiries.pending[space.namespace] = frozenset(unconfirmed)
        key_count = space.keyring.size if space.keyring else None
        rights = self._access_store.writes(space.grants), key_count
        if self._write_rights.setdefault(space.namespace, rights) != rights:
            self._write_rights[space.namespace] = rights
            for folder in space.folders:  # Edits that could not be sent before may be sendable now.
                self._phases.ask_for_scan(folder)

    def _expiries(self, mine: list[Capability], roles: Roles, now: int) -> tuple[set[int], list[Capability]]:
        """Returns the ends that wait for a witness, and the capabilities whose expiry is to be made final."""
        # The revocation of a group's capability ends its bench and its seats too.
        given = [write for write in mine if not (is_bench(write) or is_seat(write))]
        live = [write for write in given if not write.area.has_ended(now)]
        unconfirmed, final = set(), []
        for write in given:
            end = write.area.end
            if end is None or end > now or expiry.is_renewed(write, live):
                continue
            witnesses = self._store.expiries.witnesses(write.namespace, end)
            if expiry.may_be_final(write, witnesses, roles, now):
                final.append(write)
            else:
                unconfirmed.add(end)
                self._ends += [time + expiry.MIRROR_WAIT for time in witnesses.values()]
        return unconfirmed, final

    def _seat_members(self, bench: Capability, mine: list[Capability]) -> list[Capability]:
        """Gives a seat to each group member that lacks one. Returns the seats of those who have left."""
        groups = self._access_store.groups
        served = [write.receiver for write in mine if is_bench_for(bench, write)]
        members = {member for group in served for member in groups.members(group)} - {self._key.public}
        seats = [seat for seat in mine if is_seat(seat) and seat.parent == bench]
        unseated = set() if bench.area.has_ended(self._clock()) else members - {s.receiver for s in seats}
        new = []
        for member in sorted(unseated):
            with suppress(Invalid):  # The chain is too long. The member's status shows that it is waiting.
                candidates = (bench.delegate(self._key, area, member) for area in _shifts(bench.area))
                new.append(next(seat for seat in candidates if not self._access_store.is_revoked(seat)))
        self._news.learn([Delegated(seat.encoded) for seat in new])
        return [seat for seat in seats if seat.receiver not in members]


def _shifts(area: Area) -> Iterator[Area]:
    """Yields the area, and then the same area with ever later starts.

    Signatures are deterministic, so a grant that is to differ from a revoked one must start a little later.
    """
    return (replace(area, start=area.start + shift) for shift in count())
