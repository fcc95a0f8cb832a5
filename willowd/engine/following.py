"""Moving this device from a recovered space to its successor, once a grant for that has arrived."""

from collections.abc import Iterator
from contextlib import suppress

from capabilities.access import Delegated
from capabilities.errors import Invalid
from capabilities.grants import root_grant
from capabilities.keys import SecretKey, is_group
from capabilities.recovery import Succession
from store.state.spaces import Space
from store.store import Store
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.tickets import Ticket, parse_ticket


def follow_all(store: Store, key: SecretKey, now: int) -> None:
    """Takes up each new grant for a successor. Hold the engine's lock."""
    recoveries = store.access_store.known.recoveries
    for space in store.spaces.all():
        succession = recoveries.to_follow(space.namespace) or recoveries.by_successor.get(space.namespace)
        for ticket in _tickets(store, key, succession, now) if succession else ():
            follow(store, space, ticket, now)
    with store.index.exclusive():  # An earlier call may have failed between the two databases.
        store.finish_moves()
        store.quarantine.review()


def follow(store: Store, space: Space, ticket: Ticket, now: int) -> None:
    """Adds a ticket's grant to a successor, which takes the place of `space` if it is not here yet."""
    grant, successor = ticket.grant, store.spaces.get(ticket.grant.namespace)
    if ticket.is_for_a_mirror != (successor or space).is_mirror or (successor and grant in successor.grants):
        return
    # The lock keeps connections from seeing one database changed and not the other.
    with store.index.exclusive():
        store.news.learn([*(Delegated(c.encoded) for c in grant.capabilities if c.delegations), *ticket.keys])
        if successor:
            store.spaces.add(successor.name, grant)
        else:
            for link in store.links.of(space.namespace):
                store.links.end(link.id)
            store.spaces.succeed(space, grant)
            store.finish_moves()
            store.forks.begin_watching(grant.namespace, now)
            if grant.read.delegations:
                store.notices.add(grant.namespace, "recovered", (), _moved_text(store, space, ticket))
        store.access_store.invalidate()
        store.quarantine.review()
    if grant.read.delegations:
        store.address_book.note(grant.read.parent.receiver, ticket.addresses, None)
    for folder in space.folders:
        store.phases.ask_for_scan(folder)
    store.spaces.changed.emit()


def _tickets(store: Store, key: SecretKey, succession: Succession, now: int) -> Iterator[Ticket]:
    """Yields the live tickets for a successor that this device has been sent, or can make as its owner."""
    successor = store.spaces.get(succession.successor)
    if succession.owner == key.public and (seed := store.spaces.secret(succession.successor)):
        yield Ticket("", root_grant(SecretKey(seed), key.public))
    held = {grant.read.route for grant in successor.grants if grant.write} if successor else set()
    for regrant in store.access_store.known.recoveries.regrants:
        if (regrant.successor, regrant.holder) != (succession.successor, key.public) or regrant.route in held:
            continue
        with suppress(Invalid, UserError, UnicodeError):  # A bad ticket is its granter's fault.
            ticket = parse_ticket(key.unbox(regrant.box).decode())
            read = ticket.grant.read
            is_for_this_device = read.receiver == key.public or is_group(read.receiver)
            is_of_successor = (read.namespace, read.user) == (succession.successor, succession.owner)
            is_usable = read.area.subspace is None and all(read.area.path)
            if is_for_this_device and is_of_successor and is_usable and store.access_store.is_live(read, now):
                yield ticket


def _moved_text(store: Store, space: Space, ticket: Ticket) -> str:
    names = {key: name for name, key in store.access_store.names().items()}
    owner, former = (
        names.get(key) or ids.short(ids.to_text(key)) for key in (ticket.grant.read.user, space.root.user)
    )
    return f"was recovered: its owner is now {owner}, and no longer {former}"
