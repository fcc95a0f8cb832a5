"""Who is a writer or a mirror in a space, as far as this device knows."""

from capabilities.access import is_bench_for, is_seat
from capabilities.keys import is_group
from capabilities.meadowcap import Capability, Mode, is_sealed
from capabilities.paths import Path, is_prefix
from store.index.quarantine import Quarantine
from store.state.access_store import AccessStore
from store.state.spaces import Space


def known_delegations(
    access_store: AccessStore, quarantine: Quarantine, namespace: bytes
) -> list[Capability]:
    """Returns every delegation in a space that this device has seen, each after its parent."""
    seen = (*access_store.known.capabilities(), *quarantine.capabilities().values())
    links = {link.id: link for found in seen if found.namespace == namespace for link in found.lineage}
    return list(links.values())


class Roles:
    """A snapshot of the delegations in one space at one time. It takes no lock once it is built."""

    def __init__(self, access_store: AccessStore, quarantine: Quarantine, space: Space, now: int) -> None:
        self._known = access_store.known
        self._access = self._known.access
        self._space = space
        self._now = now
        self.delegations = known_delegations(access_store, quarantine, space.namespace)
        self._writable: dict[bytes, list[Path]] = {space.root.user: [()]}

    def may_write(self, device: bytes, path: Path) -> bool:
        """Returns True if the device has a live write grant for a path, given as capabilities name it."""
        if device not in self._writable:
            self._writable[device] = [
                write.area.path
                for write in self.delegations
                if (write.mode, write.receiver) == (Mode.WRITE, device)
                and self._access.is_live(write, self._now)
                and not self.vacated_seat(write)
            ]
        return any(is_prefix(granted, path) for granted in self._writable[device])

    def mirrors(self) -> list[Capability]:
        """Returns the live grants that came with no keys, and whose granter may write there.

        A mere reader's mirror does not count, since it could be the reader's own second key.
        """
        if not is_sealed(self._space.namespace):
            return []
        keyed = {note.read.route for note in self._known.key_news(self._space.namespace).notes}
        keyed |= {write.route for write in self.delegations if write.mode is Mode.WRITE}
        return [
            read
            for read in self.delegations
            if read.route not in keyed
            and not is_group(read.receiver)
            and self._access.is_live(read, self._now)
            and self.may_write(read.parent.receiver, read.area.path)
        ]

    def groups_of(self, seat: Capability) -> list[bytes]:
        """Returns the groups for whose members a seat was made."""
        return [write.receiver for write in self.delegations if is_bench_for(seat.parent, write)]

    def vacated_seat(self, capability: Capability) -> Capability | None:
        """Returns a seat in the capability's chain whose holder its group no longer admits, if any."""
        groups = self._access.groups
        for seat in filter(is_seat, capability.lineage):
            served = self.groups_of(seat)
            if served and all(groups.chain(g) and not groups.admits(g, seat.receiver) for g in served):
                return seat
        return None
