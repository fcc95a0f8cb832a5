"""A granter's duties in a successor: giving its earlier grants again, and sending their tickets."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

from capabilities.encoding import MAX_NUMBER
from capabilities.errors import Invalid
from capabilities.grants import Grant, read_capability
from capabilities.group_versions import Rule, identifier_of
from capabilities.groups import Groups
from capabilities.key_news import mark_of
from capabilities.keys import SecretKey, box_for, is_group
from capabilities.meadowcap import Capability, Mode, is_sealed
from capabilities.paths import Path, is_prefix
from capabilities.recovery import Regrant, Succession
from capabilities.signed_notices import UNSIGNED
from capabilities.timestamps import Clock
from store.state.spaces import Space
from store.store import Store
from willowd.access.grant_manager import GrantManager
from willowd.formats.recovery_files import ListedGrant
from willowd.formats.tickets import Ticket

# A ticket is sent under this many of its receiver's old grants, since the old owner can make any number.
_MAX_OLD_GRANTS = 8


def given_grants(store: Store, space: Space, namespace: bytes) -> Iterator[ListedGrant]:
    """Yields each grant that this device gave in a space or its predecessor, unless it was revoked.

    A grant that is revoked only through one above it is included.
    """
    known, me = store.access_store.known, store.spaces.device
    keyring = space.keyring
    if keyring and namespace != space.namespace:
        keyring = store.spaces.former_keyring(space, namespace)
    names = {party: name for name, party in store.access_store.names().items()}
    given = [c for c in known.capabilities() if (c.namespace, c.parent.receiver) == (namespace, me)]
    writable = {write.route for write in given if write.mode is Mode.WRITE}
    keyed = {note.read.route for note in known.key_news(namespace).notes}
    for read in given:
        path: Path | None = read.area.path
        if path and is_sealed(namespace):
            path = keyring.open_path(path) if keyring else None
        if read.mode is Mode.READ and path is not None and not known.access.revocations.names(read):
            yield ListedGrant(
                receiver=read.receiver,
                path=path,
                write=read.route in writable,
                end=read.area.end,
                mirror=is_sealed(namespace) and not is_group(read.receiver) and read.route not in keyed,
                reads=(read.encoded,),
                name=names.get(read.receiver),
            )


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
                    if succession.owner != self._key.public:  # The owner's user picks, in `recover`.
                        self.give(space, self._still_given(space, succession))
                    self._revoke_suspect_groups(space, succession)
                    store.news.learn(list(self._regrants(space, succession)))

    def give(self, space: Space, grants: Iterable[ListedGrant]) -> None:
        """Gives a grant on each of these terms, unless that has been done, cannot be, or must not be."""
        # Mirrors come first, or one that is in a granted group would be sent the keys.
        for terms in sorted(grants, key=lambda terms: not terms.mirror):
            self._give(space, terms)

    def _give(self, space: Space, terms: ListedGrant) -> None:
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
            area = replace(own.area, path=path, end=end)
            read = read or self._grant_manager.pass_on(own, area, terms.receiver, write=write).read
            store.recovery.note_regranted(read.route, (read_capability(old).route for old in terms.reads))
            if not terms.mirror:  # A crash may have left the grant without its keys.
                self._grant_manager.keys_for(Grant(read))

    def _still_given(self, space: Space, succession: Succession) -> Iterator[ListedGrant]:
        """Yields the grants that this device gave in the space that it has moved from, and that still hold.

        One that ended with this device's own grant holds only if that very grant has been given again.
        """
        known, me = self._store.access_store.known, self._key.public
        revoked = set(succession.revoked)

        def is_revoked(link: Capability) -> bool:
            return mark_of(link) in revoked or known.access.revocations.names(link)

        replaced = {
            regrant.read
            for regrant in known.recoveries.regrants
            if regrant.replaces and (regrant.successor, regrant.holder) == (space.namespace, me)
        }
        for grant in given_grants(self._store, space, space.former[-1].namespace) if space.former else ():
            *above, read = grant.read.lineage
            if not is_revoked(read) and (read.parent in replaced or not any(map(is_revoked, above))):
                yield grant

    def _grant_to_pass_on(self, space: Space, path: Path, terms: ListedGrant) -> Grant | None:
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
        """Revokes each grant that was given again to a group that has since named a former owner."""
        routes = {route for route, _ in self._store.recovery.regranted()}
        groups = self._store.access_store.groups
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
        sent = {(r.read, r.holder, r.route, r.write, r.replaces) for r in known.recoveries.regrants}
        regranted = self._store.recovery.regranted()
        old_reads = self._old_reads(space, succession, {old for _, old in regranted})
        for grant in self._given(space):
            new, write = grant.read, grant.write is not None
            olds = [read for read in old_reads if read.receiver == new.receiver][:_MAX_OLD_GRANTS]
            for old, holder in product(olds, _devices_of(known.access.groups, new.receiver)):
                terms = new.route, write, (new.route, old.route) in regranted
                if holder != me and (old, holder, *terms) not in sent:
                    with suppress(Invalid):  # The holder's id is no key.
                        box = box_for(holder, self._ticket(space, grant).text().encode())
                        notice = Regrant(UNSIGNED, old.encoded, holder, space.namespace, *terms, me, box)
                        yield notice.signed_by(self._key)

    def _old_reads(self, space: Space, succession: Succession, replaced: set[bytes]) -> list[Capability]:
        """Returns the old grants under which this device may send a ticket, with the likeliest first."""
        known = self._store.access_store.known
        predecessors = known.recoveries.predecessors(space.namespace)
        asking = (request.read for request in known.recoveries.requests)
        reads = [
            read
            for read in dict.fromkeys((*asking, *known.capabilities()))
            if read.mode is Mode.READ
            and read.namespace in predecessors
            and self._key.public in (succession.owner, read.parent.receiver)
        ]
        return sorted(reads, key=lambda read: read.route not in replaced)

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
