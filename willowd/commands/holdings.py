"""Finds who has access at a place, and how much of that this device can end."""

from collections.abc import Iterator

from capabilities.access import is_bench, is_bench_for, is_seat
from capabilities.keys import is_group
from capabilities.meadowcap import Capability
from capabilities.paths import Path, is_prefix
from store.state.links import Link
from store.state.spaces import Space
from willowd.commands.targets import find_place
from willowd.device import LocalDevice
from willowd.folders import nesting
from willowd.formats.text import target_text


class Holdings:
    """A snapshot of the grants and links that touch one path of a space. Hold the grant manager's lock."""

    def __init__(
        self, device: LocalDevice, space: Space, path: Path, routes: set[bytes] | None = None
    ) -> None:
        """With `routes`, only those grants count, and what was passed on from them."""
        self._device = device
        self._routes = routes
        self._access = device.store.access_store.access
        self._now = device.clock()
        self.space = space
        self.path = path
        self.is_whole = routes is None
        self.target = target_text(space.name, path)
        self.known = device.grant_manager.known(space.namespace)
        # A group's bench, and the seats of its members, end with the group's grant.
        self.grants = [
            c for c in self.known if not is_bench(c) and not self._is_seat_in_use(c) and self._touches(c)
        ]

    def is_live(self, capability: Capability) -> bool:
        return self._access.is_live(capability, self._now)

    def is_within(self, capability: Capability) -> bool:
        """Returns True if a grant gives nothing outside the place."""
        path = self.space.clear_path(capability.area.path)
        return not self.path or (path is not None and is_prefix(self.path, path))

    def may_end(self, capability: Capability) -> bool:
        return self._device.key.public in capability.keys[:-1]

    def target_of(self, capability: Capability) -> str:
        return target_text(self.space.name, self.space.shown_path(capability.area.path))

    def of_others(self) -> list[Capability]:
        """Returns the live grants of other devices and groups."""
        return [c for c in self.grants if self.is_live(c) and c.receiver != self._device.key.public]

    def groups_admitting(self, key: bytes) -> set[bytes]:
        receivers = {c.receiver for c in self.of_others() if is_group(c.receiver)}
        return {group for group in receivers if self._access.groups.admits(group, key)}

    def links(self) -> list[Link]:
        """Returns this device's live links at, below and above the place."""
        table = self._device.store.links
        return [
            link
            for link in table.of(self.space.namespace)
            if self.is_whole
            and link.end > self._now
            and not table.has_ended(link.id, [self._device.key.public])
            and (is_prefix(self.path, link.path) or is_prefix(link.path, self.path))
        ]

    def _touches(self, capability: Capability) -> bool:
        if self._routes is not None:
            return not self._routes.isdisjoint((capability.route, *capability.links))
        path = self.space.clear_path(capability.area.path)
        return self.is_within(capability) or (path is not None and is_prefix(path, self.path))

    def _is_seat_in_use(self, seat: Capability) -> bool:
        """Returns whether this is the write capability of a current group member, which would be reissued."""
        return is_seat(seat) and any(
            is_bench_for(seat.parent, write) and self._access.groups.admits(write.receiver, seat.receiver)
            for write in self.known
        )


def holdings_at(device: LocalDevice, target: str) -> list[Holdings]:
    """Returns the holdings at a place, and then those in each space whose folder lies there.

    If such a folder has moved away, what this device gave along with the outer grants still counts.
    """
    space, path = find_place(device, target)
    found = [Holdings(device, *place) for place in [(space, path), *_inner(device, space, path)]]
    routes = {capability.route for capability in found[0].grants if found[0].is_within(capability)}
    for namespace, given in device.store.spaces.nesting.given_along(routes).items():
        inner = device.store.spaces.get(namespace)
        if inner and all(holdings.space != inner for holdings in found):
            found.append(Holdings(device, inner, (), given))
    return found


def _inner(device: LocalDevice, space: Space, path: Path) -> Iterator[tuple[Space, Path]]:
    for place in nesting.places_below(space, path):
        if bound := nesting.inner_of(device.store, place):
            inner, folder = bound
            yield inner, folder.path if folder in inner.folders else ()
