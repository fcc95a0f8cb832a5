"""A granter's duties in a successor: giving its earlier grants again, and sending their tickets."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from msgspec import Struct

from capabilities.areas import Area
from capabilities.encoding import MAX_NUMBER
from capabilities.errors import Invalid
from capabilities.grants import Grant
from capabilities.group_versions import Rule, identifier_of
from capabilities.groups import Groups
from capabilities.keyring import Keyring
from capabilities.keys import SecretKey, box_for, is_group
from capabilities.meadowcap import Capability, Mode, is_sealed
from capabilities.paths import Path, is_prefix
from capabilities.recovery import Regrant, Succession
from capabilities.signed_notices import UNSIGNED
from capabilities.timestamps import Clock
from store.state.spaces import Space
from store.store import Store
from willowd.access.grant_manager import GrantManager
from willowd.formats.tickets import Ticket

# A ticket is sent under this many of its receiver's old grants, since the old owner can make any number.
_MAX_OLD_GRANTS = 8


class Terms(Struct, frozen=True):
    """What a grant allows, in a form that means the same in a space and in its successor."""

    receiver: bytes
    path: Path  # This is in clear.
    write: bool
    end: int | None
    mirror: bool


def given_terms(
    store: Store, granter: bytes, namespace: bytes, keyring: Keyring | None
) -> Iterator[tuple[Capability, Terms]]:
    """Yields each read capability that a device gave in a space, with its terms, unless it was revoked.

    A grant that is revoked only through one above it is included.
    """
    known = store.access_store.known
    given = [c for c in known.capabilities() if (c.namespace, c.parent.receiver) == (namespace, granter)]
    writable = {write.route for write in given if write.mode is Mode.WRITE}
    keyed = {note.read.route for note in known.key_news(namespace).notes}
    for read in given:
        path: Path | None = read.area.path
        if path and is_sealed(namespace):
            path = keyring.open_path(path) if keyring else None
        if read.mode is Mode.READ and path is not None and not known.access.revocations.names(read):
            is_mirror = is_sealed(namespace) and not is_group(read.receiver) and read.route not in keyed
            yield read, Terms(read.receiver, path, read.route in writable, read.area.end, is_mirror)


def objection(groups: Groups, receiver: bytes, former_owners: Collection[bytes]) -> str | None:
    """Returns why a receiver must not get a grant in a successor unasked, or None if it may."""
    if receiver in former_owners:
        return "it is the former owner"
    if not is_group(receiver):
        return None
    if any(groups.has_named(receiver, former) for former in former_owners):
        return "the former owner has had a role in this group"
    return None if groups.is_fully_known(receiver) else "this device does not know who is in this group"


class Regranter:
    """Gives and sends this device's grants in its successors. It takes the grant manager's lock."""

    def __init__(
        self,
        store: Store,
        grant_manager: GrantManager,
        key: SecretKey,
        clock: Clock,
        addresses: Callable[[], Sequence[str]],
    ) -> None:
        """`addresses` returns the addresses to put into tickets."""
        self._store = store
        self._grant_manager = grant_manager
        self._key = key
        self._clock = clock
        self._addresses = addresses

    def maintain(self) -> None:
        """Does all that is due. Each step is skipped once it is done, so it may be called at any time."""
        store = self._store
        with self._grant_manager.lock:
            for space in store.spaces.all():
                succession = store.access_store.known.recoveries.by_successor.get(space.namespace)
                if succession and space.namespace not in store.access_store.access.succeeded:
                    self.give(space, self._former_terms(space))
                    self._revoke_suspect_groups(space, succession)
                    store.news.learn(list(self._regrants(space, succession)))

    def give(self, space: Space, grants: Iterable[Terms]) -> None:
        """Gives a grant on each of these terms, unless that has been done, cannot be, or must not be."""
        # Mirrors come first, or one that is in a granted group would be sent the keys.
        for terms in sorted(grants, key=lambda terms: not terms.mirror):
            self._give(space, terms)

    def _give(self, space: Space, terms: Terms) -> None:
        store, now = self._store, self._clock()
        known = store.access_store.known
        former_owners = known.recoveries.by_successor[space.namespace].former_owners
        path = space.keyring.seal_path(terms.path) if space.keyring and terms.path else terms.path
        is_pointless = terms.receiver == self._key.public or (terms.end is not None and terms.end <= now)
        if path is None or is_pointless or objection(known.access.groups, terms.receiver, former_owners):
            return
        if (own := self._grant_to_pass_on(space, path, terms)) is None:
            return
        end = min((end for end in (terms.end, own.area.end) if end is not None), default=None)
        write = terms.write and own.write is not None
        with self._grant_manager.lock, suppress(Invalid):  # The chain is too long, so the receiver must ask.
            theirs = [c for c in self._grant_manager.known(space.namespace) if c.receiver == terms.receiver]
            if any(map(store.access_store.revocations.names, theirs)):
                return
            wanted = self._key.public, path, end, Mode.WRITE if write else Mode.READ
            routes = {
                c.route for c in theirs if (c.parent.receiver, c.area.path, c.area.end, c.mode) == wanted
            }
            read = next((c for c in theirs if c.route in routes and c.mode is Mode.READ), None)
            read = read or self._pass_on(own, terms, replace(own.area, path=path, end=end), write=write)
            if not terms.mirror:  # A crash may have left the grant without its keys.
                self._grant_manager.keys_for(Grant(read))

    def _pass_on(self, own: Grant, terms: Terms, area: Area, *, write: bool) -> Capability:
        passed = self._grant_manager.pass_on(own, area, terms.receiver, write=write)
        if is_group(terms.receiver):
            self._store.recovery.note_regranted_group(passed.read.route)
        return passed.read

    def _former_terms(self, space: Space) -> list[Terms]:
        """Returns the terms of the grants that this device gave in the space that it has moved from."""
        if not space.former:
            return []
        namespace = space.former[-1].namespace
        keyring = self._store.spaces.former_keyring(space, namespace) if space.keyring else None
        return [terms for _, terms in given_terms(self._store, self._key.public, namespace, keyring)]

    def _grant_to_pass_on(self, space: Space, path: Path, terms: Terms) -> Grant | None:
        usable = [
            own
            for own in space.grants
            if own.read.receiver == self._key.public
            and is_prefix(own.area.path, path)
            and self._store.access_store.is_live(own.read, self._clock())
            and (
                terms.mirror
                or not is_sealed(space.namespace)
                or (space.keyring and space.keyring.of(own.read))
            )
        ]
        return max(
            usable,
            key=lambda own: (bool(terms.write and own.write), own.area.end or MAX_NUMBER),
            default=None,
        )

    def _revoke_suspect_groups(self, space: Space, succession: Succession) -> None:
        """Revokes each unasked grant to a group that turns out to have named a former owner."""
        routes, groups = self._store.recovery.regranted_groups(), self._store.access_store.groups
        suspect = [
            capability
            for capability in self._grant_manager.known(space.namespace)
            if capability.route in routes
            and not self._store.access_store.is_revoked(capability)
            and any(groups.has_named(capability.receiver, former) for former in succession.former_owners)
        ]
        if suspect:
            self._grant_manager.revoke(suspect)

    def _regrants(self, space: Space, succession: Succession) -> Iterator[Regrant]:
        """Yields a boxed ticket for each holder of an old grant that has a new one from this device."""
        known, me = self._store.access_store.known, self._key.public
        recoveries = known.recoveries
        sent = {(r.read.route, r.holder, r.route) for r in recoveries.regrants}
        predecessors = recoveries.predecessors(space.namespace)
        old_reads = [
            read
            for read in dict.fromkeys(
                (*(request.read for request in recoveries.requests), *known.capabilities())
            )
            if read.mode is Mode.READ
            and read.namespace in predecessors
            and me in (succession.owner, read.parent.receiver)
        ]
        for grant in self._given(space):
            new = grant.read
            for old in [read for read in old_reads if read.receiver == new.receiver][:_MAX_OLD_GRANTS]:
                for holder in _devices_of(known.access.groups, new.receiver):
                    if holder != me and (old.route, holder, new.route) not in sent:
                        with suppress(Invalid):  # The holder's id is no key.
                            box = box_for(holder, self._ticket(space, grant).text().encode())
                            notice = Regrant(
                                UNSIGNED, old.encoded, holder, space.namespace, new.route, me, box
                            )
                            yield notice.signed_by(self._key)

    def _given(self, space: Space) -> list[Grant]:
        """Returns the live grants that this device has given in a space."""
        access_store, now = self._store.access_store, self._clock()
        given = [
            capability
            for capability in self._grant_manager.known(space.namespace)
            if capability.parent.receiver == self._key.public and access_store.is_live(capability, now)
        ]
        writes = {write.route: write for write in given if write.mode is Mode.WRITE}
        return [Grant(read, writes.get(read.route)) for read in given if read.mode is Mode.READ]

    def _ticket(self, space: Space, grant: Grant) -> Ticket:
        manager = self._grant_manager.key_manager(space.namespace)
        keys = manager.for_ticket(grant.read) if manager and manager.has_keys(grant.read) else ()
        return Ticket(space.name, grant, tuple(self._addresses()), keys)


def _devices_of(groups: Groups, receiver: bytes) -> list[bytes]:
    """Returns the receiver if it is a device, or else the devices that may prove it, alone or with others."""
    if not is_group(receiver):
        return [receiver]
    named = map(identifier_of, groups.named_below(receiver, Rule.SIGN))
    return sorted(party for party in named if not is_group(party))
