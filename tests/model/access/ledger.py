"""What people did and saw in one run, and which versions that entitles to stand.

The ledger reads from a device what `ls` prints, which capabilities exist, and which news has arrived. It
never reads a countersignature, an account, or the device's notes on what came in time.
"""

import math
import re
from dataclasses import dataclass, field

from capabilities.access import is_seat
from capabilities.keys import is_group
from capabilities.meadowcap import Mode
from tests.model.access.member import Member

NEVER = math.inf
# A version is known by its size, so that `ls` names it even where its content has not arrived.
FIRST_SIZE = 10


@dataclass(eq=False)
class Change:
    """A version or a deletion that someone made."""

    size: int
    path: str
    author: Member
    is_deletion: bool
    is_honest: bool
    replaced: "Change | None"
    # These have made it their own: its author, and whoever accepted it or edited on top of it.
    sponsors: set[Member] = field(default_factory=set)
    # This has the step at which each device first had it, or something that was made from it.
    had: dict[Member, int] = field(default_factory=dict)
    # This has the step at which each device first listed this very version, with its content.
    whole: dict[Member, int] = field(default_factory=dict)

    def __repr__(self):
        return f"{'deletion' if self.is_deletion else 'version'} {self.size} of {self.path} by {self.author}"

    def ancestry(self):
        """Yields this change, the one that it replaced, and so on."""
        change = self
        while change:
            yield change
            change = change.replaced

    def was_with(self, member, step):
        return self.had.get(member, NEVER) <= step


@dataclass(eq=False)
class End:
    """A `revoke` of some capabilities, or a removal from the group."""

    by: Member
    step: int
    revoked: list = field(default_factory=list)
    removed: Member | None = None
    heard: dict[Member, int] = field(default_factory=dict)


class Ledger:
    """Owns the changes, the capabilities and their ends. Its time is the number of the step."""

    def __init__(self, world):
        self.world = world
        self.step = 0
        self.members = {}  # They are kept by key.
        self.changes = {}  # They are kept by size.
        self.capabilities = {}  # They are kept by id.
        self.ends = []
        self.group = None
        self.recovered = None  # This is the device that ran `recover`, and the step at which it did.
        self.namespace = None  # This is that of the space, and later of its successor.
        self._times = []  # This has the true time at each step.

    def tick(self):
        self._times.append(self.world.now)
        self.step = len(self._times) - 1

    # What people do.

    def note_change(self, member, path, *, is_deletion):
        replaced = self.changes.get(member.on_disk().get(path))
        size = FIRST_SIZE + len(self.changes)
        change = Change(size, path, member, is_deletion, member.is_honest, replaced, {member})
        self.changes[size] = change
        self._note_had(member, change)
        for other, file in member.listed().items():
            if other == path or other.startswith(f"{path} (conflict "):
                self.changes[file.size].sponsors.add(member)
        return change

    def note_accepted(self, member, reports):
        for report in reports:
            for change in self.named_by(report):
                change.sponsors.add(member)

    def revoked_at(self, member):
        return [c for c in self.capabilities.values() if member.node.store.access_store.is_revoked(c)]

    def note_revoked(self, member, before):
        """Notes a `revoke`, given what the revoker knew to be revoked before it."""
        if revoked := [c for c in self.revoked_at(member) if c not in before]:
            self.ends.append(End(member, self.step, revoked))

    def note_removed(self, admin, member):
        self.ends.append(End(admin, self.step, removed=member))

    # What people see.

    def observe(self, member):
        member.look()
        for file in member.listed().values():
            self._note_had(member, self.changes[file.size])
            if file.here:
                self.changes[file.size].whole.setdefault(member, self.step)
        node = member.node
        own = [c for grant in node.space.grants for c in grant.capabilities]
        for capability in (*own, *node.device.grant_manager.known(node.space.namespace)):
            self.capabilities.setdefault(capability.id, capability)
        for end in self.ends:
            if member not in end.heard and self._has_heard(member, end):
                end.heard[member] = self.step

    def note_meeting(self, one, other):
        """Notes what may have passed unseen: `ls` shows no deletion, and nothing at all on a mirror."""
        for change in self.changes.values():
            for giver, taker in ((one, other), (other, one)):
                if giver in change.had and (taker.is_mirror or change.is_deletion):
                    change.had.setdefault(taker, self.step)

    def named_by(self, report):
        """Returns the changes that a line of `ls --set-aside` may stand for."""
        if report.kind == "file":
            return [self.changes[report.size]]
        deletions = [c for c in self.changes.values() if c.is_deletion and report.kind == "deleted"]
        return [change for change in deletions if original(change.path) == original(report.path)]

    def _note_had(self, member, change):
        for earlier in change.ancestry():
            earlier.had.setdefault(member, self.step)

    def _has_heard(self, member, end):
        access_store = member.node.store.access_store
        if end.removed is None:
            of = access_store.revocations.of
            return all(any(r.signed.signer == end.by.key for r in of(c)) for c in end.revoked)
        return access_store.groups.has_removed(self.group, end.by.key, end.removed.key)

    # What follows from that.

    def ends_of(self, capability, holder):
        is_through_group = is_seat(capability) or is_group(capability.receiver)
        lineage = {link.id for link in (capability, *capability.lineage)}
        return [
            end
            for end in self.ends
            if any(c.id in lineage for c in end.revoked) or (end.removed is holder and is_through_group)
        ]

    def holds(self, capability, holder):
        """Returns True if nothing has ended a capability, whether or not its holder has heard."""
        is_current = capability.namespace == self.namespace and not capability.area.has_ended(self.world.now)
        return is_current and not self.ends_of(capability, holder)

    def is_live(self, member, *, write=False):
        held = [grant.write if write else grant.read for grant in member.node.space.grants]
        return member.is_honest and any(self.holds(capability, member) for capability in held if capability)

    def writes_of(self, member):
        return [c for c in self.capabilities.values() if (c.mode, c.receiver) == (Mode.WRITE, member.key)]

    def title(self, change):
        """Returns why a change may stand, or None if it must not."""
        if self.recovered and change.was_with(*self.recovered):
            return "carried over"
        for sponsor in sorted(change.sponsors, key=lambda m: (m is not change.author, m.name)):
            for write in self.writes_of(sponsor):
                if title := self._title_under(write, sponsor, change):
                    return title if sponsor is change.author else "adopted by a user"
        return None

    def must_stand(self, change):
        """Returns True if a live writer had a version before any expiry, and so had whoever ended a grant."""
        writes = [w for w in self.writes_of(change.author) if self._expiry(w) > change.had[change.author]]
        ends = [end for write in writes for end in self.ends_of(write, change.author)]
        if self.recovered or not all(change.whole.get(end.by, NEVER) < end.step for end in ends):
            return False
        if not all(self.is_live(end.by, write=True) for end in ends):  # It could no longer vouch.
            return False
        deadline = min([*map(self._expiry, writes), *(end.step for end in ends)], default=0)
        return any(step < deadline and self.is_live(m, write=True) for m, step in change.whole.items())

    def _expiry(self, capability):
        """Returns the first step at which a capability had expired."""
        return next((step for step, time in enumerate(self._times) if capability.area.has_ended(time)), NEVER)

    def _title_under(self, write, sponsor, change):
        if self.holds(write, sponsor):
            return "under a live grant"
        ends = self.ends_of(write, sponsor)

        def is_unaware(member, step):
            """Returns True if the device had heard of no end that it should have given way to."""
            return all(e.heard.get(member, NEVER) > step or change.was_with(e.by, e.step) for e in ends)

        for end in ends:
            if change.was_with(end.by, end.step) and is_unaware(end.by, end.step):
                return "kept by the remover" if end.removed else "kept by the revoker"
            granter = self.members[write.parent.receiver] if end.removed else None
            if granter in change.had and is_unaware(granter, max(change.had[granter], end.step - 1)):
                return "kept by the granter"
        expiry = self._expiry(write)
        others = {member: step for member, step in change.had.items() if member is not sponsor}
        if expiry == NEVER or min(others.values(), default=NEVER) >= expiry:
            return None
        for member, step in others.items():
            moment = max(step, expiry)
            if is_unaware(member, moment) and self._could_take_in(member, write, step, expiry):
                return "taken in by a writer"
        return None

    def _could_take_in(self, member, write, step, expiry):
        """Returns True for a granter, and for a writer that had the change before the grant expired."""
        if member.key in write.keys[:-1]:
            return True
        ended = self._times[expiry]
        return step < expiry and any(
            not own.area.has_ended(ended)
            and all(end.heard.get(member, NEVER) > expiry for end in self.ends_of(own, member))
            for own in self.writes_of(member)
        )


def original(path):
    """Returns the path without the marks of conflict copies."""
    return re.sub(r" \(conflict [^)]*\)", "", path)
