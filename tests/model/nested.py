"""The folder model with one folder inside another: python -m tests.model nested FIRST_SEED COUNT [STEPS]

The owner shares `d/d`, and at some step the folder around it. One device has only the inner space, one gets
both, and one gets only the outer, as an older release does. No content may pass from one space to the other
unless a person has moved it there, and none may be lost.
"""

import itertools
import os
import random
from collections import Counter, defaultdict

from msgspec.structs import replace

from capabilities.timestamps import SECOND
from store.model.sealed import make_manifest
from tests.model.computer import Computer, contents, differing, is_within, space_path
from tests.model.people import People
from tests.model.simulation import MAX_ROUNDS, START
from tests.support.world import meet, tree
from willowd.commands import leaving, questions, spaces
from willowd.commands.relocating import relocate
from willowd.formats.tickets import parse_ticket
from willowd.merging.versions import Version

INNER = "d/d"


class PeopleAroundAFolder(People):
    """They leave the inner folder itself, and the directories above it, to the simulation."""

    def _pick(self, computer, suits=lambda path, content: True):
        return super()._pick(
            computer, lambda p, content: suits(p, content) and not is_within(computer.inner, p)
        )


class Simulation:
    """Owns the devices, the log, and the account of the spaces into which people have put each content."""

    def __init__(self, world, seed):
        self.world, world.now = world, START
        self.chance = random.Random(seed)
        self.computers = [Computer(world.node(f"{number}-{seed}"), is_reader=False) for number in range(4)]
        self.owner, self.of_inner, self.of_both, self.of_outer = self.computers
        for computer, inner in zip(self.computers, (INNER, "", INNER, ""), strict=True):
            computer.inner = inner
            computer.node.set("history_days = 3650")
            computer.node.max_batches = 100
        spaces.create(self.owner.node.device, "inner", str(self.owner.folder / INNER), world.sealed)
        self._give_inner(self.of_inner, self.of_inner.folder)
        self._active = [self.owner, self.of_inner]
        self._put_into = defaultdict(set)
        self._owed = set()
        self.log, self.counts = [], Counter()
        people = self.people = PeopleAroundAFolder(self.chance, self)
        self._by_people = {
            people.create: 8,
            people.edit: 4,
            people.rename: 4,
            people.delete: 1.5,
            people.swap: 1,
        }
        self._others = {self.meet: 10, self.scan: 2, self.hint: 4, self.restart: 1, self.lose_index: 0.3}
        self._others |= {self.move_inner: 1, self.leave_inner: 0.5}
        for computer in self._active:
            computer.look()

    def may_be_shared(self, content):
        return True

    def run(self, steps):
        shared_at, actions = self.chance.randrange(steps // 2), self._by_people | self._others
        for step in range(steps):
            self.world.now += SECOND
            [action] = self.chance.choices(list(actions), list(actions.values()))
            if step == shared_at:
                self._take(self.share_outer, self.owner)
            self._take(action, self.chance.choice(self._active))
        self._end()

    def _take(self, action, computer):
        self.log.append(f"{computer.name} {action.__name__}")
        line, result = len(self.log) - 1, action(computer)
        self.log[line] += f" {result}"
        self.counts[action.__name__] += 1
        if action in self._by_people:
            self._note_user_change(computer)
        else:
            self._check(computer)

    def share_outer(self, owner):
        spaces.create(owner.node.device, "outer", str(owner.folder), not self.world.sealed)
        for computer in (self.of_both, self.of_outer):
            ticket = parse_ticket(owner.node.grant("outer", computer.node, write=True))
            if computer is self.of_both:
                computer.inner = owner.inner
            else:
                ticket = replace(ticket, inner=())
            computer.node.join(ticket.text(), computer.folder)
            computer.look()
            self._active.append(computer)

    def meet(self, computer):
        other = self.chance.choice([other for other in self._active if other is not computer])
        turns = self.chance.choice([None, self.chance.randrange(2, 20)])
        if {computer, other} != {self.of_inner, self.of_outer}:
            meet(computer.node, other.node, turns)
            self._check(other)
        return other.name, turns

    def scan(self, computer):
        computer.node.scan()

    def hint(self, computer):
        """Reports the changed paths to the outermost folder, whose watcher sees the inner one's too."""
        paths, computer.unhinted = sorted(computer.unhinted), set()
        for folder in computer.node.store.spaces.folders():
            if paths and folder.directory == os.fsencode(computer.folder):
                computer.node.hint(folder, map(space_path, paths))
        computer.node.work()

    def restart(self, computer):
        computer.node.restart()

    def lose_index(self, computer):
        if computer is not self.owner:  # What waits in its spool may be the only copy.
            for _ in range(2):
                meet(computer.node, self.owner.node)
            self._check(self.owner)
            computer.node.lose_index()

    def move_inner(self, computer):
        """Renames the inner folder, lets the daemon see that, and only then follows it."""
        if not computer.inner:
            return None
        new = f"moved-{len(self.log)}"
        (computer.folder / computer.inner).rename(computer.folder / new)
        computer.inner = new
        computer.look()
        self.chance.choice([self.scan, self.hint, self.restart])(computer)
        relocate(computer.node.device, str(computer.folder / new), force=True)
        return new

    def leave_inner(self, computer):
        """Leaves the inner space, goes on for a moment, and joins it again in the same place."""
        if computer is self.of_both:
            meet(computer.node, self.owner.node)
            self._check(self.owner)
            leaving.leave(computer.node.device, "inner")
            self._take(self.scan, computer)
            self._give_inner(computer, computer.folder / computer.inner)

    def _give_inner(self, computer, directory):
        computer.node.join(self.owner.node.grant("inner", computer.node, write=True), directory)

    def _space_at(self, computer, path):
        is_inner = computer is self.of_inner or (computer.inner and is_within(path, computer.inner))
        return "inner" if is_inner else "outer"

    def _note_user_change(self, computer):
        before, after = computer.look(), computer.items
        self._owed -= contents(before) - contents(after)
        for path in differing(before, after):
            if (item := after.get(path)) and isinstance(item.content, bytes) and item.content:
                if item.content not in self._put_into:
                    self._owed.add(item.content)
                self._put_into[item.content].add(self._space_at(computer, path))

    def _check(self, computer):
        before, store = computer.look(), computer.node.store
        for path in differing(before, computer.items):
            if (item := computer.items.get(path)) and item.content in self._put_into:
                space = self._space_at(computer, path)
                assert space in self._put_into[item.content], f"{computer.name} wrote {path} across spaces"
                self.counts[f"arrivals in the {space} folder"] += 1
        for space in store.spaces.all():
            allowed = {
                make_manifest(content, space.namespace).content.id
                for content, names in self._put_into.items()
                if space.name in names
            }
            for entry in (entry for entry in store.entries.since(0) if entry.namespace == space.namespace):
                content = Version.of_entry(entry).content
                assert not content.size or content.id in allowed, f"{space.name} has the other's {entry.path}"

    def _end(self):
        for _ in range(MAX_ROUNDS):
            before = [computer.node.store.entries.last_seq() for computer in self.computers]
            for pair in itertools.combinations(self.computers, 2):
                if set(pair) != {self.of_inner, self.of_outer}:
                    meet(*(side.node for side in pair))
            answers = [self._let_deletions_go(computer.node) for computer in self.computers]
            for computer in self.computers:
                self._check(computer)
            if not any(answers) and before == [c.node.store.entries.last_seq() for c in self.computers]:
                break
        else:
            raise AssertionError("the devices do not come to rest")
        inner = [tree(c.folder / c.inner) for c in (self.owner, self.of_inner, self.of_both)]
        assert inner[0] == inner[1] == inner[2], "the inner folders differ"
        outer = [c.node.ls("outer") for c in (self.owner, self.of_both, self.of_outer)]
        assert outer[0] == outer[1] == outer[2], "the outer spaces differ"
        lost = self._owed - contents(self.of_inner.items) - contents(self.of_outer.items)
        # A file that is made where an inner folder once was stays on its device, which `status` says.
        lost -= {
            item.content for c in self.computers for p, item in c.items.items() if self._is_asked_about(c, p)
        }
        assert not lost, f"lost: {sorted(content[:20] for content in lost)}"
        self.counts["kept"] += len(self._owed)

    def _is_asked_about(self, computer, path):
        problems = computer.node.status().problems
        return any(is_within(path, p.path) and "--about nested" in p.message for p in problems if p.path)

    def _let_deletions_go(self, node):
        held = [space.name for space in node.status().spaces if space.held_deletions]
        return [questions.confirm(node.device, name, False, about="deletions") for name in held]
