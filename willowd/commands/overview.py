"""The commands `grants` and `log`, which show who may read and who did."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

from capabilities.access import is_bench, is_bench_for, is_seat
from capabilities.group_versions import identifier_of
from capabilities.keys import is_group
from capabilities.meadowcap import Capability, Mode, is_sealed
from capabilities.paths import Path
from store.state.links import Link
from store.state.spaces import Space, placeholder_path
from willowd.commands.parties import name_of
from willowd.commands.targets import find_granted, find_places
from willowd.device import LocalDevice
from willowd.formats import ids
from willowd.formats.text import path_text, time_text
from willowd.reports.access import DelegationReport, EventReport
from willowd.tokens.base import grant_id


def grants(device: LocalDevice, target: str | None) -> list[DelegationReport]:
    """Returns the known grants that touch a place, each after the one that it was passed on from."""
    return [
        report
        for space, path in find_places(device, target)
        for report in _Tree(device, space).reports()
        if _overlap(report.path, path_text(path))
    ]


def _overlap(one: str, other: str) -> bool:
    """Returns True if one of two paths is at or below the other."""
    return not (one and other) or all(a == b for a, b in zip(one.split("/"), other.split("/"), strict=False))


def log(
    device: LocalDevice, target: str | None, limit: int | None = None, by_first_time: bool = False
) -> list[EventReport]:
    """Returns the events that touch a place: what was sent from it, and the visits of who may read it."""
    namespace, path, elsewhere = None, Path(), set[bytes]()
    if target is not None:
        space, path, granted = find_granted(device, target)
        namespace, elsewhere = space.namespace, _only_elsewhere(device, space, granted or ())
    events = device.store.audit.events(
        namespace, below=path, without=elsewhere, limit=limit, by_first_time=by_first_time
    )
    names = {space.namespace: space.name for space in device.store.spaces.all()}
    mirrored = {space.namespace for space in device.store.spaces.all() if space.is_mirror}
    id_text = cache(ids.to_text)
    return [
        EventReport(
            time=time_text(event.time),
            event=event.kind.value,
            peer=None if event.peer is None else id_text(event.peer),
            address=event.host,
            space=names.get(event.namespace or b""),
            path=None
            if event.path is None
            else path_text(placeholder_path(event.path) if event.namespace in mirrored else event.path),
            reason=event.reason,
            count=event.count,
            link=event.link,
            first_time=time_text(event.first_time or event.time),
        )
        for event in events
    ]


def excuse_pairing(device: LocalDevice, host: str) -> None:
    """Keeps a device that pairs by a code out of the log as a stranger. Its daemon dials before it joins."""
    device.store.audit.excuse(host, "no space in common", device.clock())


def _only_elsewhere(device: LocalDevice, space: Space, granted: Path) -> set[bytes]:
    """Returns the devices whose grants, live or ended, are all for other parts of the space."""
    groups, here, elsewhere = device.store.access_store.groups, {space.root.user}, set[bytes]()
    for capability in device.grant_manager.known(space.namespace):
        side = here if capability.touches(space.namespace, granted) else elsewhere
        side.add(capability.receiver)
        side.update(identifier_of(m) for v in groups.closure([capability.receiver]) for m in v.named())
    return elsewhere - here


def unaware_of_recovery_key(device: LocalDevice, space: Space) -> list[bytes] | None:
    """Returns the members that are not known to have heard of the recovery key, or None if there is none."""
    access_store = device.store.access_store
    if (announcement := access_store.known.recoveries.keys.get(space.namespace)) is None:
        return None
    holders = _holders(device, device.grant_manager.known(space.namespace), space.root)
    return sorted(holders - access_store.heard_by(announcement.id) - {device.key.public, space.root.user})


def _holders(device: LocalDevice, known: list[Capability], touched: Capability) -> set[bytes]:
    """Returns the devices whose live grants overlap a capability."""
    access, now, holders = device.store.access_store.access, device.clock(), {touched.user}
    for other in known:
        if access.is_live(other, now) and other.touches(touched.namespace, touched.area.path):
            receiver = other.receiver
            holders.update(access.groups.members(receiver) if is_group(receiver) else [receiver])
    return holders


def state_text(*, expired: bool, revoked: bool) -> str:
    """Returns the state that reports give for a grant or a link."""
    if expired:
        return "expired"
    return "revoked" if revoked else "live"


class _Tree:
    """A snapshot of one space's grants and links, arranged by who passed on what. It takes no lock."""

    def __init__(self, device: LocalDevice, space: Space) -> None:
        self._device = device
        self._space = space
        self._access = device.store.access_store.access
        self._known = device.grant_manager.known(space.namespace)
        self._root = space.root
        self._owner = space.root.user
        self._links = device.store.links.of(space.namespace)
        self._keyed = {note.read.route for note in device.store.access_store.key_news(space.namespace).notes}
        self._grants: dict[bytes, list[Capability]] = defaultdict(list)
        self._children: dict[bytes, list[bytes]] = defaultdict(list)
        for capability in self._known:
            if not is_bench(capability):
                self._grants[capability.route].append(capability)
        for route, (capability, *_) in self._grants.items():
            self._children[self._route_above(capability)].append(route)

    def reports(self) -> Iterator[DelegationReport]:
        owner, unaware = self._owner, unaware_of_recovery_key(self._device, self._space)
        yield DelegationReport(
            self._space.name,
            "",
            ids.to_text(owner),
            name_of(self._device, owner),
            write=True,
            id=grant_id(self._root),
            recovery_not_heard_by=None if unaware is None else list(map(ids.to_text, unaware)),
        )
        yield from self._below(self._root.route, 1)

    def _below(self, above: bytes, depth: int) -> Iterator[DelegationReport]:
        for route in self._children[above]:
            yield self._report(self._grants[route], depth)
            yield from self._below(route, depth + 1)
        yield from (self._link_report(link, depth) for link in self._links if link.route == above)

    def _link_report(self, link: Link, depth: int) -> DelegationReport:
        revocations, me = self._access.revocations, self._device.key.public
        is_revoked = self._device.store.links.has_ended(link.id, [me]) or any(
            map(revocations.revokes, self._grants.get(link.route, ()))
        )
        return DelegationReport(
            space=self._space.name,
            path=path_text(link.path),
            receiver=link.name,
            name=None,
            write=False,
            granter=ids.to_text(me),
            depth=depth,
            kind="link",
            expires=time_text(link.end),
            state=state_text(expired=link.end <= self._device.clock(), revoked=is_revoked),
            label=link.label,
            short=link.salt is not None,
        )

    def _route_above(self, capability: Capability) -> bytes:
        """Returns the route to list a capability under. A member's write capability goes under its group."""
        above = capability.parent
        while is_bench(above):
            above = next((write for write in self._known if is_bench_for(above, write)), above.parent)
        return above.route

    def _report(self, capabilities: list[Capability], depth: int) -> DelegationReport:
        first, revocations, now = capabilities[0], self._access.revocations, self._device.clock()
        deciding, area = revocations.deciding(first), first.area
        expired = area.has_ended(now)
        heard = set().union(
            *(self._device.store.access_store.heard_by(revocation.id) for revocation in deciding)
        )
        heard |= {revocation.signed.signer for revocation in deciding}
        unheard = _holders(self._device, self._known, first) - heard if deciding and not expired else set()
        me = {self._device.key.public}
        return DelegationReport(
            space=self._space.name,
            path=path_text(self._space.shown_path(area.path)),
            receiver=ids.to_text(first.receiver),
            name=name_of(self._device, first.receiver),
            write=any(capability.mode is Mode.WRITE for capability in capabilities),
            granter=ids.to_text(first.parent.receiver),
            depth=depth,
            kind=self._kind(first),
            members=list(map(ids.to_text, self._access.groups.members(first.receiver))),
            expires=None if area.end is None else time_text(area.end),
            state=state_text(expired=expired, revoked=bool(deciding)),
            heard_by=sorted(map(ids.to_text, heard - me)),
            not_heard_by=sorted(map(ids.to_text, unheard - me)),
            id=grant_id(first),
        )

    def _kind(self, capability: Capability) -> str:
        if is_group(capability.receiver) or is_seat(capability):
            return "member" if is_seat(capability) else "group"
        # Only of its own grants can a device be sure that it has seen the keys go out.
        is_known = self._device.key.public in capability.keys[-2:]
        has_keys = capability.route in self._keyed or not is_sealed(capability.namespace)
        return "mirror" if is_known and not has_keys else "device"
