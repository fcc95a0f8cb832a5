"""One run of the access model: random steps, then rest, and then the checks of how it has ended."""

import itertools
import os
import random
from collections import Counter

from capabilities.keys import digest
from capabilities.timestamps import SECOND, to_unix_ns
from tests.model.access.ledger import Ledger
from tests.model.access.member import Member
from tests.model.access.promises import Promises
from tests.model.simulation import MAX_ROUNDS, START
from tests.support import groups
from tests.support.world import DAY, meet
from willowd.commands import recovering, recovery_files
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.tickets import Ticket

PATHS = ["a", "b", "c", "part/d", "part/e", "part/f"]
SHORT_LIFETIMES = [DAY, 2 * DAY, 4 * DAY]
LIFETIMES = [*SHORT_LIFETIMES, 100 * DAY, None]
CLOCK_AHEAD = 5 * DAY
# With this, a whole run ends within the 30 days for which set-aside work is kept and reported.
LONGEST_RUN = 16 * DAY
# A meeting with a device that ignores news is never level, so it is cut after this many turns.
DEAF_TURNS = 40


class Simulation:
    """Owns the devices, the tickets on their way, and the log. Each action returns what the log should say.

    An action that does not apply at present returns None, and another is drawn.
    """

    def __init__(self, world, seed):
        self.world, world.now = world, START
        self.seed, self.chance = seed, random.Random(seed)
        self.ledger = Ledger(world)
        self.log, self.counts, self.fingerprint = [], Counter(), None
        self.members, self._grouped, self._tickets = [], [], []
        self._admin = self._group = self._spare = None
        self._file = str(world.root / "notes.recovery")
        self.ledger.tick()
        self.first = self.owner = self._add(Member(world.owner(name=f"first-{seed}")))
        self.ledger.namespace = self.owner.node.space.namespace
        self._set_up()
        self._fast_clock = self.chance.choice(self.members)
        self._choose_weights()

    def _add(self, member):
        self.members.append(member)
        self.ledger.members[member.key] = member
        return member

    def _new(self, name, part="", **options):
        return self._add(Member(self.world.node(f"{name}-{self.seed}"), part, **options))

    def _set_up(self):
        chance, first = self.chance, self.first
        self.second = self._new("second")
        self._join(self.second, self._grant(first, self.second, write=chance.random() < 0.7, lifetime=None))
        granters = [first]
        has_group = chance.random() < 0.5
        for name in ("bob", "carol", "dave")[: 2 if has_group else 3]:
            granter = chance.choice([granters[-1], *granters])
            member = self._new(name, granter.part or chance.choice(["", "", "", "part"]))
            write = chance.random() < 0.8
            self._join(member, self._grant(granter, member, write=write, lifetime=chance.choice(LIFETIMES)))
            granters += [member] * write
        if has_group:
            self._admin = self._new("desktop")
            self._grouped.append(self._admin)
            self._group = groups.create(self._admin.node, "group")
            self.ledger.group = ids.from_text(self._group)
            self._add_to_group("laptop")
            self._grant_to_group(chance.choice(LIFETIMES))
            while self._tickets:
                self._join(*self._tickets.pop())
        if self.world.sealed:
            mirror = self._new("mirror", is_mirror=True)
            self._join(mirror, self._grant(first, mirror, write=False, lifetime=None))
        self._write_recovery_file()
        for path in ("a", "part/d"):
            self._write(first, path)
        for member in self.members[1:] + self.members[1:-1] * has_group:
            self._meet(first, member)

    def _choose_weights(self):
        """Each run leaves out some kinds of trouble, so that the others come often enough to meet."""

        def sometimes(actions, share=0.6):
            return actions if self.chance.random() < share else {}

        self._actions = (
            {self.edit: 10, self.delete: 1.5, self.meet: 16, self.restart: 1, self.go_or_come: 2}
            | {self.wait: self.chance.choice([0.7, 2]), self.join: 3}
            | sometimes({self.grant: 2.5}, 0.75)
            | sometimes({self.revoke: 1.2}, 0.75)
            | sometimes({self.accept: 3})
            | sometimes({self.set_clock: 1}, 0.4)
            | sometimes({self.steal_member: 1, self.backdate: 4})
            | sometimes({self.steal_owner: 0.8, self.misuse_owner: 4, self.recover: 1.5}, 0.4)
            | ({self.change_group: 1} if self._group else {})
        )

    def run(self, steps):
        while self.counts["steps"] < steps:
            [action] = self.chance.choices(list(self._actions), list(self._actions.values()))
            self.counts["steps"] += self._take(action)
        self._end()

    def _take(self, action, *arguments):
        self.world.now += SECOND
        self.ledger.tick()
        line = len(self.log)
        self.log.append(f"{self.ledger.step} {action.__name__}")
        result = action(*arguments)
        if result is None:
            del self.log[line:]
            return False
        self.log[line] += f" {result}"
        self.counts[action.__name__] += 1
        return True

    def _pick(self, suits=lambda member: True):
        found = list(filter(suits, self.members))
        return self.chance.choice(found) if found else None

    def _after_command(self, member):
        member.node.work()
        self.ledger.observe(member)

    # Files.

    def edit(self, member=None):
        """People mostly work where they may write, but go on for a while after that has ended."""
        is_careful = self.chance.random() < 0.7
        member = member or self._pick(
            lambda m: not m.is_mirror and (self.ledger.is_live(m, write=True) or not is_careful)
        )
        if member is None:
            return None
        new = os.path.join(member.part, f"new{len(self.ledger.changes)}")
        paths = [*filter(member.covers, PATHS), *member.on_disk()]
        return self._write(member, new if self.chance.random() < 0.3 else self.chance.choice(paths))

    def delete(self):
        member = self._pick(lambda m: not m.is_mirror)
        if len(paths := list(member.on_disk())) < 2:
            return None
        change = self.ledger.note_change(member, self.chance.choice(paths), is_deletion=True)
        member.file(change.path).unlink()
        member.node.scan()
        self.ledger.observe(member)
        return change

    def _write(self, member, path):
        change, file = self.ledger.note_change(member, path, is_deletion=False), member.file(path)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{change.size} ".ljust(change.size, "."))
        os.utime(file, ns=(0, to_unix_ns(member.node.clock() - 60 * SECOND)))
        member.node.scan()
        self.ledger.observe(member)
        return change

    def accept(self):
        if (member := self._pick(lambda m: m.is_honest and m.set_aside())) is None:
            return None
        reports = member.set_aside()
        path = self.chance.choice(reports).path
        try:
            member.node.accept(f"notes/{path}")
        except UserError as refusal:
            self.counts["accept"] -= 1
            return f"{member} {path}: {refusal}"
        self.ledger.note_accepted(member, [r for r in reports if f"{r.path}/".startswith(f"{path}/")])
        self._after_command(member)
        return member, path

    # Meetings, time and restarts.

    def meet(self):
        one = self._pick(lambda m: m.is_online)
        other = self._pick(lambda m: m.is_online and m is not one)
        turns = self.chance.randrange(4, 16) if self.chance.random() < 0.25 else None
        return other and self._meet(one, other, turns)

    def _meet(self, one, other, turns=None):
        meeting = meet(one.node, other.node, turns or (DEAF_TURNS if one.is_deaf or other.is_deaf else None))
        self.counts["cut meetings"] += bool(turns)
        for member in (one, other):
            self.ledger.observe(member)
        if str(meeting.ending) != "no space in common":
            self.ledger.note_meeting(one, other)
        cut, ending = f", cut after {turns}" if turns else "", f": {meeting.ending}" if meeting.ending else ""
        return f"{one} {other}{cut}{ending}"

    def go_or_come(self):
        member = self._pick()
        if member.is_online and sum(m.is_online for m in self.members) <= 3:
            return None
        member.is_online = not member.is_online
        return f"{member} is {'online' if member.is_online else 'offline'}"

    def wait(self):
        days = self.chance.choice([1, 1, 1, 2, 3, 8])
        if self.world.now + days * DAY > START + LONGEST_RUN:
            return None
        self.world.now += days * DAY
        return f"until day {(self.world.now - START) // DAY}"

    def restart(self):
        member = self._pick(lambda m: not m.is_deaf)
        member.node.restart()
        member.node.device.engine.sweep()
        self._after_command(member)
        return member

    def set_clock(self):
        """Only one device's clock ever runs ahead, since two that agree may end a grant."""
        member = self._fast_clock
        if member.is_deaf:
            return None
        member.node.skew = 0 if member.node.skew else CLOCK_AHEAD
        member.node.restart()
        self._after_command(member)
        return f"{member} is {'ahead' if member.node.skew else 'right'}"

    # Grants.

    def grant(self):
        """Renews a grant, or gives another. A device that is known to be stolen may at most read."""
        granter = self.owner if self.chance.random() < 0.6 else self._pick(lambda m: not m.is_mirror)
        lifetime = self.chance.choice(LIFETIMES)
        if not granter.is_honest:
            return None
        if self._group and granter is self.owner and self.chance.random() < 0.2:
            return self._grant_to_group(lifetime)
        aloof = (granter, self.owner, self.first, self.second, self._spare, *self._grouped)
        member = self._pick(lambda m: m not in aloof and not m.is_mirror and granter.covers(m.part))
        if member is None or member.owner != granter.owner:
            return None
        try:
            write = member.is_honest and self.chance.random() < 0.75
            self._tickets.append((member, self._grant(granter, member, write=write, lifetime=lifetime)))
        except UserError:
            return None
        if granter is self.owner and self.chance.random() < 0.7:
            self._write_recovery_file()
        return "as above"

    def _grant(self, granter, member, *, write, lifetime):
        ticket = granter.node.grant(
            member.target, member.node, write=write, lifetime=lifetime, mirror=member.is_mirror
        )
        self.log.append(f"  {granter} grants {member.target} to {member}: {_terms(write, lifetime)}")
        self._after_command(granter)
        return ticket

    def _grant_to_group(self, lifetime):
        if self.ledger.recovered and self._admin.owner != self.owner.node.id:
            return None
        ticket = self.owner.node.grant("notes", self._group, write=True, lifetime=lifetime)
        self.log.append(f"  {self.owner} grants notes to the group: {_terms(True, lifetime)}")
        self._tickets += [(member, ticket) for member in self._grouped]
        self._after_command(self.owner)
        return "as above"

    def join(self):
        if not self._tickets:
            return None
        member, ticket = self._tickets.pop(self.chance.randrange(len(self._tickets)))
        try:
            self._join(member, ticket)
        except UserError as refusal:
            return f"{member}: {refusal}"
        return member

    def _join(self, member, ticket):
        is_bound = member.is_mirror or member.node.store.spaces.all()
        member.node.join(ticket, None if is_bound else member.folder)
        self._after_command(member)

    def revoke(self, revoker=None, receiver=None):
        if revoker is None:
            chosen = self.chance.choice([c for c in self.ledger.capabilities.values() if c.delegations])
            *granters, receiver = (self.ledger.members.get(key, self._admin) for key in chosen.keys)
            revoker = self.chance.choice([granters[-1], *granters])
            if not revoker.is_honest or receiver in (self.second, revoker) or receiver.is_mirror:
                return None
        is_group = receiver is self._admin
        self._after_command(revoker)
        before = self.ledger.revoked_at(revoker)
        try:
            revoker.node.revoke(self._group if is_group else receiver.node)
        except UserError:
            return None
        self.ledger.note_revoked(revoker, before)
        self._after_command(revoker)
        return revoker, "the group" if is_group else receiver

    def change_group(self):
        """Removes a device, which is for good, or adds the tablet."""
        admin = self._admin
        has_grant = self.ledger.is_live(admin) and not self.ledger.recovered
        if len(self._grouped) == 2 and has_grant and self.chance.random() < 0.4:
            tablet = self._add_to_group("tablet")
            grant = next(g for g in admin.node.space.grants if self.ledger.holds(g.read, admin))
            self._join(tablet, Ticket("notes", grant).text())
            return f"adds {tablet}"
        member = self._pick(lambda m: m in self._grouped and m is not admin)
        return self.remove(member)

    def remove(self, member):
        if any(end.removed is member for end in self.ledger.ends):
            return None
        groups.remove(self._admin.node, "group", member.node)
        self.ledger.note_removed(self._admin, member)
        self._after_command(self._admin)
        self.counts["removals"] += 1
        return f"{member} leaves the group"

    def _add_to_group(self, name):
        member = self._new(name)
        groups.add(self._admin.node, "group", member.node)
        groups.hand_over(self._admin.node, "group", member.node)
        self._grouped.append(member)
        return member

    # Thieves.

    def steal_member(self):
        """A thief takes a writer's device, and people answer by revoking it or removing it."""
        spared = (self.first, self.second, self._admin, self._spare)
        member = self._pick(lambda m: m not in spared and self.ledger.writes_of(m))
        if member is None or any(m.is_deaf for m in self.members) or not self.owner.is_honest:
            return None
        member.go_deaf()
        member.is_online = True
        if member in self._grouped:
            self._take(self.remove, member)
        elif self.chance.random() < 0.8:  # Otherwise they leave its grants to expire.
            for key in dict.fromkeys(write.parent.receiver for write in self.ledger.writes_of(member)):
                if self.ledger.members[key].is_honest:
                    self._take(self.revoke, self.ledger.members[key], member)
        return member

    def backdate(self):
        """The thief sets the clock to before any grant ended, writes, and hands that to someone."""
        if (thief := self._pick(lambda m: m.is_deaf)) is None:
            return None
        thief.node.skew = START + 3600 * SECOND - self.world.now
        return self.edit(thief), self._meet(thief, self._pick(lambda m: m is not thief))

    def steal_owner(self):
        if not self.first.is_honest:
            return None
        self.first.is_honest = False
        return self.first

    def misuse_owner(self):
        thief, draw = self.first, self.chance.random()
        if thief.is_honest:
            return None
        if draw < 0.3:
            return self.revoke(thief, self._pick(lambda m: m not in (thief, self._spare)))
        if draw < 0.5 and self._spare is None and not thief.says("has recovered it"):
            self._spare = self._new("spare")
            self._spare.is_honest = False
            self._join(self._spare, self._grant(thief, self._spare, write=True, lifetime=None))
            self.counts["second keys"] += 1
            return self._meet(thief, self._spare)
        thief = self._spare if self._spare and draw > 0.75 else thief
        return self.edit(thief), self._meet(thief, self._pick(lambda m: m is not thief))

    def _write_recovery_file(self):
        recovery_files.recovery(self.owner.node.device, "notes", self._file, "")

    def recover(self):
        """The owner keeps the grants that the thief has revoked, and drops those that it revoked itself."""
        ledger, second = self.ledger, self.second
        if self.first.is_honest or ledger.recovered:
            return None
        listed = {grant.receiver for grant in recovering.listed_grants(second.node.device, self._file, "")}
        unwanted = {m.node.id for m in self.members if not m.is_honest}
        unwanted |= {receiver for receiver in sorted(listed) if self.chance.random() < 0.1}
        unwanted -= {second.node.id}
        ledger.observe(second)
        recovering.recover(second.node.device, self._file, "", drop=sorted(listed & unwanted), keep_all=True)
        self.owner, self._tickets = second, []
        ledger.recovered, ledger.namespace = (second, ledger.step), second.node.space.namespace
        self._after_command(second)
        return f"without {[m for m in self.members if m.node.id in unwanted]}"

    # The end.

    def _end(self):
        self._take(self.recover)
        if self._fast_clock.node.skew > 0:
            self._take(self.set_clock)
        while self._tickets:
            self._take(self.join)
        if self.chance.random() < 0.5:
            self._round(self.members)
        # By then each short grant has expired, and no entry is dated in the future.
        self.world.now += max(CLOCK_AHEAD, *SHORT_LIFETIMES) + DAY
        honest = [member for member in self.members if member.is_honest]
        for _ in range(MAX_ROUNDS):
            before = self._state(honest)
            self._round(honest)
            if self._state(honest) == before:
                break
        else:
            raise AssertionError("the devices do not come to rest")
        for member in honest:
            self.log += [f"status on {member}: {path or ''} {message}" for path, message in member.problems()]
        self._check_who_followed()
        Promises(self.ledger, self.owner, self.counts).check()
        for member in honest:
            member.node.restart()
        self._round(honest)
        assert self._state(honest) == before, "after a restart, one more round wrote something"
        self.fingerprint = digest(repr((self.log, [self._records(m) for m in self.members])).encode()).hex()

    def _round(self, members):
        pairs = list(itertools.combinations(members, 2))
        self.chance.shuffle(pairs)
        for pair in pairs:
            self._take(self._meet, *pair)

    def _check_who_followed(self):
        """The thief's keys have no grant in the successor, and whoever else is left behind knows it."""
        ledger = self.ledger
        if not ledger.recovered:
            return
        let_in = {c.receiver for c in ledger.capabilities.values() if c.namespace == ledger.namespace}
        for member in self.members:
            if member in (self.first, self._spare):
                assert member.key not in let_in, f"{member} has followed the recovery"
            elif member.owner == self.owner.node.id:
                self.counts["followed"] += member is not self.owner
            elif member.is_honest:
                assert member.says("sync"), f"{member} is left behind, and is not told"

    def _records(self, member):
        return [entry.id for entry in member.node.store.entries.since(0)]

    def _state(self, members):
        """Returns a value that changes if any record or notice is stored, or any file is touched."""
        return [
            (
                member.node.store.entries.last_seq(),
                self._records(member),
                len(member.node.store.access_store.heard_at),
                len(list(member.node.store.quarantine.accounts())),
                {path: os.lstat(member.folder / path).st_ctime_ns for path in member.items},
            )
            for member in members
        ]


def _terms(write, lifetime):
    return ("write" if write else "read") + (f" for {lifetime // DAY} days" if lifetime else "")
