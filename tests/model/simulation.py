"""One run of the model: random steps, then rest, and then the checks of how it has ended."""

import itertools
import os
import random
import shutil
from contextlib import ExitStack
from unittest import mock

from capabilities.keys import SecretKey, digest
from capabilities.timestamps import SECOND, from_unix_ns
from store.index.files import State
from tests.model.computer import Computer, contents, folder_path, is_rule_file, space_path
from tests.model.people import People
from tests.model.promises import Promises, check_stored_records
from tests.support.disks import simulated_disk, used
from tests.support.world import DAY, Meeting, meet
from willowd.commands import questions
from willowd.engine import repair, scans
from willowd.formats import ids

# The daemon judges a stray file's age by its real ctime. In a year long past, none is ever old.
START = from_unix_ns(1_500_000_000 * 10**9)
FLOOR = 2**20
# The marker's five small files are written even below the floor.
MARKER_SIZE = 5 * 4096
# Devices that still change something after this many rounds of meetings are in a loop.
MAX_ROUNDS = 16


class Simulation:
    """Owns the devices, their backups and the log. Each action returns what the log should say of it."""

    def __init__(self, world, seed):
        self.world, world.now = world, START
        self.chance = chance = random.Random(seed)
        owner = world.owner(name=f"0-{seed}")
        self.computers = [Computer(owner, is_reader=False)]
        for number in range(1, chance.randint(3, 5)):
            is_reader = number > 1 and chance.random() < 0.35
            node = world.member(f"{number}-{seed}", owner, write=not is_reader)
            self.computers.append(Computer(node, is_reader=is_reader))
        for node in self.nodes:
            node.set(f"history_days = 3650\nmin_free_space = {FLOOR}")
            node.max_batches = 100
            node.skew = chance.choice([0, 0, 0, SECOND, -400 * DAY, 400 * DAY])
        self.mirror = world.mirror(owner) if world.sealed else None
        self.promises = Promises(self.computers)
        self.people = People(chance, self.promises)
        self.counts = self.promises.counts
        self.log = [f"{c.name}: reader {c.is_reader}, skew {c.node.skew}" for c in self.computers]
        self.fingerprint = None
        self._backups, self._folder_backups = {}, {}
        self._marker_replaced = set()  # These have lost their markers since their homes were backed up.
        for computer in self.computers:
            self._back_up(computer, with_folder=True)
        self._disk = world.enter_context(ExitStack())
        self._full = None  # This is the computer whose disk is full, and the most that it may use.
        self._choose_weights()

    @property
    def nodes(self):
        return [computer.node for computer in self.computers]

    def _choose_weights(self):
        """Each run leaves out some kinds of trouble, so that the others come often enough to meet."""
        people = self.people

        def sometimes(actions):
            return actions if self.chance.random() < 0.6 else {}

        self._by_people = (
            {people.create: 6, people.edit: 5, people.touch: 1.5, people.go_back: 2, people.rename: 2}
            | {people.delete: 2, people.swap: 1.5, people.change_mode: 1}
            | sometimes({people.edit_rules: 2.5, people.remove_rules: 1, people.move_rules: 0.7})
            | sometimes({people.open_file: 2, people.append: 2, people.close_file: 0.7})
        )
        self._by_daemon = {self.hint: 4, self.scan: 2, self.poll: 1, self.release: 2, self.sweep: 0.5}
        self._by_daemon |= sometimes({self.scan_step: 6})
        self._others = (
            {self.meet: 12, self.restart: 1, self.confirm: 1.5}
            | sometimes({self.back_up: 1.5, self.restore: 0.8, self.lose_index: 0.2})
            | sometimes({self.back_up_folder: 1.5, self.restore_folder: 1})
            | sometimes({self.lose_marker: 0.4})
            | sometimes({self.fill_or_free_disk: 1})
            | ({self.visit_mirror: 3, self.start_epoch: 0.7} if self.mirror else {})
        )

    def run(self, steps):
        for _ in range(steps):
            self.world.now += SECOND
            self._take_one(self._by_people | self._by_daemon | self._others, self.computers)
        self._end()

    def _take_one(self, actions, computers):
        [action] = self.chance.choices(list(actions), list(actions.values()))
        self._take(action, self.chance.choice(computers))

    def _take(self, action, computer):
        line = len(self.log)
        self.log.append(f"{computer.name} {action.__name__}")
        if action in self._by_people:
            result = self._as_user(action, computer)
        else:
            result = action(computer)
            self._check(computer)
        self.log[line] += "" if result is None else f" {result}"
        self.counts[action.__name__] += 1

    def _as_user(self, action, computer, *arguments):
        computer.node.is_quiet = False
        result = action(computer, *arguments)
        self.promises.note_user_change(computer)
        if result and action == self.people.change_mode and computer.items[result[0]].mode & 0o077:
            self.promises.note_opened(computer, result[0])
        self._allow_present_use(computer)
        return result

    def _check(self, computer):
        self.promises.check(computer)
        if self._full and self._full[0] is computer:
            excess = used(computer.folder.parent) - self._full[1]
            assert excess <= MARKER_SIZE, f"{computer.name} went {excess} bytes below the floor"

    # What the daemon does.

    def hint(self, computer):
        """Reports some of the changed paths. The others are reported later, or never."""
        paths = [path for path in sorted(computer.unhinted) if self.chance.random() < 0.75]
        computer.unhinted = computer.unhinted - set(paths) if self.chance.random() < 0.8 else set()
        if paths:
            computer.node.hint(computer.binding, map(space_path, paths))
        if self.chance.random() < 0.8:
            computer.node.work()
        return paths

    def scan(self, computer):
        computer.node.scan()

    def scan_step(self, computer):
        with mock.patch.object(scans, "STEP", self.chance.choice([1, 3, 20])):
            computer.node.scan_step()
        computer.node.work()

    def poll(self, computer):
        computer.node.poll()

    def release(self, computer):
        """Lets deletions go out, now and until the user's next change."""
        while computer.node.device.engine.is_scanning(computer.binding):
            computer.node.scan_step()
        computer.node.is_quiet = True
        computer.node.work()

    def sweep(self, computer):
        computer.node.device.engine.sweep()
        computer.node.work()

    def restart(self, computer):
        computer.node.restart()
        computer.unhinted.clear()

    def meet(self, computer):
        pair = [computer, self.chance.choice([other for other in self.computers if other is not computer])]
        for side in pair:
            if self.chance.random() < 0.8:
                self._take(self.chance.choice([self.scan, self.hint]), side)
            if self.chance.random() < 0.3:
                self._take(self.release, side)
        meeting = Meeting(*(side.node for side in pair))
        for _ in range(self.chance.choice([0, 0, 2, 6])):
            if not meeting.ending:
                meeting.run(self.chance.randrange(1, 5))
            for side in pair:
                self._check(side)
            self._take_one(self.chance.choice([self._by_people, self._by_daemon]), pair)
        turns = self.chance.randrange(2, 20) if self.chance.random() < 0.5 else None
        for side in () if turns else pair:  # A device is not level while its deletions wait.
            self._take(self.release, side)
        if not meeting.ending:
            meeting.run(turns)
        meeting.close()
        self.log.append(f"{computer.name} and {pair[1].name} part")
        self._check(pair[1])
        if turns and self.chance.random() < 0.3:
            self._take(self.restart, self.chance.choice(pair))
        return pair[1].name, turns

    def visit_mirror(self, computer):
        turns = self.chance.randrange(4, 16) if self.chance.random() < 0.3 else None
        if turns is None:
            self._take(self.release, computer)
        meet(computer.node, self.mirror, turns, scan=False)
        return turns

    # Commands.

    def start_epoch(self, computer):
        if not computer.is_reader:
            guest = ids.to_text(SecretKey(self.chance.randbytes(32)).public)
            computer.node.grant("notes", guest)
            computer.node.revoke(guest)

    def confirm(self, computer, undo=None):
        """Answers the question that `status` asks, if there is one."""
        node = computer.node
        if not any(questions.open_in(node.device, node.space)):
            return None
        self._catch_up(computer)
        if not any(questions.open_in(node.device, node.space)):
            return None
        undo = self.chance.random() < 0.5 if undo is None else undo
        is_about_held = node.store.files.awaits_answer(computer.binding)
        if is_about_held:
            self.promises.note_answered(computer, self.promises.at_stake(computer, undo=undo), undo=undo)
        elif not undo:
            self.promises.note_agreed_to_send(computer)
        node.confirm(undo=undo)
        self._check(computer)
        answer = f"{'no' if undo else 'yes'} to {'held files' if is_about_held else 'uncovered files'}"
        self.counts[answer] += 1
        return answer

    # What befalls a device.

    def back_up(self, computer):
        return self._back_up(computer, with_folder=self.chance.random() < 0.67)

    def restore(self, computer):
        put_back, with_folder, remembered = self._backups[computer]
        had = contents(computer.items) | computer.held()
        if with_folder:
            computer.close_files()
        put_back()
        self._note_wiped(computer, had)
        self.promises.note_index_replaced(computer)
        if computer in self._marker_replaced and not with_folder:
            self.promises.note_rules_forgotten(computer, remembered)
        for _ in range(self.chance.randrange(4)):  # The user goes on before the device hears of its own past.
            self._take(self.people.edit, computer)
        return "with the folder" if with_folder else "the home alone"

    def lose_index(self, computer):
        had = computer.held()
        computer.node.lose_index()
        self._note_wiped(computer, had)
        self.promises.note_index_replaced(computer)

    def back_up_folder(self, computer):
        shelf = self._folder_backups[computer] = self.world.root / f"folder-backup-{len(self.log)}"
        shutil.copytree(computer.folder, shelf, symlinks=True)

    def restore_folder(self, computer):
        """Puts the folder back, marker and all, whether or not the daemon is stopped for that."""
        if computer not in self._folder_backups:
            return self.back_up_folder(computer) or "only backed up"
        before, in_step = computer.items, self.promises.in_step(computer)
        had = contents(before) | computer.held()
        computer.close_files()
        shutil.rmtree(computer.folder)
        shutil.copytree(self._folder_backups[computer], computer.folder, symlinks=True)
        self._note_wiped(computer, had)
        self._marker_replaced.add(computer)
        self.promises.note_put_back(computer, before, in_step)
        if self.chance.random() < 0.5:
            self._take(self.restart, computer)
        return None

    def lose_marker(self, computer):
        """Removes the marker from a folder that is otherwise in place, which must then resume by itself."""
        self._take(self.scan, computer)
        if not (self._is_ready(computer) and self.promises.in_step(computer)):
            return "skipped"
        had = computer.held()
        shutil.rmtree(computer.binding.marker)
        self._marker_replaced.add(computer)
        self._note_wiped(computer, had)
        for _ in range(self.chance.randrange(3)):
            self._take_one(self._by_daemon | {self.restart: 2}, [computer])
        for _ in range(2):
            self.world.now += 3 * SECOND
            computer.node.scan()
        assert self._is_ready(computer), f"{computer.name} stays paused without its marker"
        return None

    def fill_or_free_disk(self, computer):
        self._disk.close()
        if self._full:
            self._full = None
            return "freed"
        spare, taken = self.chance.choice([-FLOOR // 4, 0, 8192, 100_000]), used(computer.folder.parent)
        self._disk.enter_context(simulated_disk(computer.folder.parent, taken + spare + FLOOR))
        self._full = computer, taken + max(spare, 0)
        return spare

    def _back_up(self, computer, *, with_folder):
        node = computer.node
        put_back = node.back_up(node.home, node.folder) if with_folder else node.back_up(node.home)
        self._marker_replaced.discard(computer)
        self._backups[computer] = put_back, with_folder, self.promises.uncovered_in_folder(computer)
        return "with the folder" if with_folder else "the home alone"

    def _note_wiped(self, computer, had):
        computer.look()
        self.promises.note_wiped(computer, had)
        self._allow_present_use(computer)

    def _allow_present_use(self, computer):
        """Allows for what people have written, since they may fill a disk further."""
        if self._full and self._full[0] is computer:
            self._full = computer, max(self._full[1], used(computer.folder.parent))

    def _is_ready(self, computer):
        return computer.node.status().spaces[0].folders[0].state == "ready"

    # The end.

    def _end(self):
        self._disk.close()
        self._full = None
        for computer in self.computers:
            computer.close_files()
        if any(is_rule_file(path) for computer in self.computers for path in computer.items):
            self.log.append("they come to rest under their ignore rules")
            self._come_to_rest(self.confirm)
        self.log.append("they come to rest with nothing kept back")
        self._come_to_rest(self._keep_nothing_back)
        trees = [{path: item.content for path, item in c.items.items()} for c in self.computers]
        for computer, tree in zip(self.computers, trees, strict=True):
            different = {path for path, _ in tree.items() ^ trees[0].items()}
            assert not different, f"the folders of 0 and {computer.name} differ at {sorted(different)}"
            check_stored_records(computer, at_rest=True)
        self.promises.check_nothing_is_lost(self.computers[0])
        problems = [
            problem for node in self.nodes for problem in node.store.problems.of(node.space.namespace)
        ]
        assert not problems, f"problems remain: {problems}"
        before = self._state()
        self._round()
        assert self._state() == before, "one more round wrote something"
        self.counts["conflict copies"] += sum(" (conflict " in path for path in trees[0])
        self.fingerprint = self._fingerprint()

    def _come_to_rest(self, tend):
        for _ in range(MAX_ROUNDS):
            before = self._state()
            self._round()
            answers = [tend(computer) for computer in self.computers]
            self.log.append(f"a round, and then {answers}")
            if any(answers) or self._state() != before:
                continue
            if tend == self.confirm or not any(node.status().spaces[0].files_to_fetch for node in self.nodes):
                return
            # A restore has wiped the only copy of something that is on record. Its author gives it up.
            self.counts["waits"] += 1
            self.world.now += repair.PATIENCE
            self._round()
            for computer in self.computers:
                self._take(self.sweep, computer)
        raise AssertionError("the devices do not come to rest")

    def _keep_nothing_back(self, computer):
        """Removes the ignore files and a reader's own changes, and answers what is asked."""
        self._check(computer)
        node, answer = computer.node, None
        paths = [path for path in computer.items if is_rule_file(path) and not computer.is_reader]
        if computer.is_reader:
            paths = sorted(map(folder_path, node.store.files.in_state(computer.binding, State.LOCAL)))
        for path in paths:
            if path in computer.items:
                self._as_user(self.people.remove, computer, path)
        if not paths:
            answer = self.confirm(
                computer, None if node.store.files.awaits_answer(computer.binding) else False
            )
        if not (paths or answer) and (kept := node.store.spaces.earlier_rules.kept(node.space.namespace)):
            self.promises.note_agreed_to_send(computer)
            answer = node.confirm(folder_path(min(kept)))
        self._check(computer)
        return paths or answer

    def _catch_up(self, computer):
        computer.node.is_quiet = True
        computer.node.scan()
        self._check(computer)

    def _round(self):
        for computer in self.computers:
            computer.node.poll()
            self._catch_up(computer)
        for pair in itertools.combinations(self.computers, 2):
            meet(*(side.node for side in pair), scan=False)
            for side in pair:
                self._check(side)
        for computer in self.computers if self.mirror else ():
            meet(computer.node, self.mirror, scan=False)
            self._check(computer)

    def _state(self):
        """Returns a value that changes if any record is stored, or any file is touched."""
        return [
            (c.node.store.entries.last_seq(), {p: os.lstat(c.folder / p).st_ctime_ns for p in c.items})
            for c in self.computers
        ]

    def _fingerprint(self):
        """Returns digests of every device's records in their order, of the files, and of the log."""
        records = [[entry.id for entry in node.store.entries.since(0)] for node in self.nodes]
        files = [[(path, *item[:3]) for path, item in c.items.items()] for c in self.computers]
        parts = {"records": records, "files": files, "log": self.log}
        return {name: digest(repr(part).encode()).hex() for name, part in parts.items()}
