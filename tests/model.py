"""A seeded model of people who share a folder: python -m tests.model FIRST_SEED COUNT [STEPS]

Odd seeds are run on a sealed space.
"""

import itertools
import os
import pathlib
import random
import shutil
import sys
import tempfile
import traceback
from collections import Counter, defaultdict

from capabilities.keys import SecretKey
from capabilities.timestamps import SECOND
from tests.world import DAY, World, meet, noise, tree
from willowd import ids, repair

NAMES = ["a", "b.txt", "d"]


class Model:
    def __init__(self, world, seed):
        self.world = world
        self.chance = random.Random(seed)
        owner = world.owner(name=f"0-{seed}")
        others = [world.member(f"{n}-{seed}", owner, write=True) for n in range(1, self.chance.randint(3, 5))]
        self.nodes = [owner, *others]
        for node in self.nodes:
            node.set("history_days = 3650")
            node.skew = self.chance.choice([0, 0, 0, SECOND, -400 * DAY, 400 * DAY])
        self.mirror = world.mirror(owner) if world.sealed else None
        self.serial = itertools.count()
        self.indexed = set()
        self.excused = set()
        self.replaced = defaultdict(list)  # by path
        self.backups = {node: node.back_up(node.home, node.folder) for node in self.nodes}
        self.log = []
        self.counts = Counter()

    def run(self, steps):
        actions = {
            self.create: 5,
            self.edit: 5,
            self.touch: 1.5,
            self.go_back: 2,
            self.rename: 2,
            self.delete: 2,
            self.swap: 1.5,
            self.scan: 2,
            self.meet: 9,
            self.back_up: 1.5,
            self.restore: 0.7,
            self.lose_index: 0.15,
        } | ({self.visit_mirror: 3, self.start_epoch: 0.7} if self.mirror else {})
        for _ in range(steps):
            [action] = self.chance.choices(list(actions), list(actions.values()))
            node = self.chance.choice(self.nodes)
            self.world.now += SECOND
            self.log.append((action.__name__, node.name[0], action(node)))
            self.counts[action.__name__] += 1
        self.come_to_rest()
        self.check()

    # What people do.

    def create(self, node):
        path = self._free_path(node)
        if path is not None:
            self._make(
                node, path, self.chance.choices(["file", "directory", "link", "empty"], [9, 1, 1, 0.5])[0]
            )
        return path, self._content(node, path)

    def edit(self, node):
        path = self._pick(node, lambda content: isinstance(content, bytes))
        if path is not None:
            self._give_up(node, path)
            self.replaced[path].append((node.folder / path).read_bytes())
            self._make(node, path, "file")
        return path, self._content(node, path)

    def touch(self, node):
        path = self._pick(node, lambda content: isinstance(content, bytes))
        if path is not None:
            self._date(node.folder / path, next(self.serial))
        return path

    def go_back(self, node):
        """To what anyone once had there."""
        path = self._pick(node, lambda content: isinstance(content, bytes))
        if path in self.replaced:
            self._give_up(node, path)
            (node.folder / path).write_bytes(self.chance.choice(self.replaced[path]))
            self._date(node.folder / path, next(self.serial))
        return path, self._content(node, path)

    def rename(self, node):
        source, target = self._pick(node), self._free_path(node)
        if source is None or target is None or (target + "/").startswith(source + "/"):
            return None
        (node.folder / target).parent.mkdir(parents=True, exist_ok=True)
        (node.folder / source).rename(node.folder / target)
        return source, target

    def delete(self, node):
        path = self._pick(node)
        if path is not None:
            self._give_up(node, path)
            self._remove(node, path)
        return path

    def swap(self, node):
        path = self._pick(node)
        if path is not None:
            was_directory = tree(node.folder)[path] is None
            self._give_up(node, path)
            self._remove(node, path)
            self._make(node, path if was_directory else f"{path}/{self.chance.choice(NAMES)}", "file")
        return path

    # What devices do, and what befalls them.

    def scan(self, node):
        node.scan()
        if node.status().spaces[0].folders[0].state == "ready":
            self.indexed |= self._contents(node)

    def meet(self, node):
        other = self.chance.choice([other for other in self.nodes if other is not node])
        for side in (node, other):
            if self.chance.random() < 0.8:
                self.scan(side)
        turns = self.chance.randrange(4, 16) if self.chance.random() < 0.4 else None
        meet(node, other, turns, scan=False)
        return other.name[0], turns

    def visit_mirror(self, node):
        turns = self.chance.randrange(4, 16) if self.chance.random() < 0.3 else None
        meet(node, self.mirror, turns, scan=False)
        return turns

    def start_epoch(self, node):
        guest = ids.to_text(SecretKey(self.chance.randbytes(32)).public)
        node.grant("notes", guest)
        node.revoke(guest)
        return guest[:4]

    def back_up(self, node):
        parts = self.chance.choice([(node.home, node.folder), (node.home, node.folder), (node.home,)])
        self.backups[node] = node.back_up(*parts)
        return len(parts)

    def restore(self, node):
        had = self._contents(node) | self._current(node)
        self.backups[node]()
        self._excuse_only_copies(node, had)
        return [self.edit(node) for _ in range(self.chance.randrange(4))]  # before it hears of its own past

    def lose_index(self, node):
        had = self._current(node)
        node.lose_index()
        self._excuse_only_copies(node, had)

    # The end.

    def come_to_rest(self):
        for _ in range(12):
            before = self._state()
            self._round()
            if self._state() != before:
                continue
            if not any(node.status().spaces[0].files_to_fetch for node in self.nodes):
                return
            # A restore has wiped the only copy of something that is on record. Its author gives it up.
            self.counts["waits"] += 1
            self.world.now += repair.PATIENCE
            self._round()
            for node in self.nodes:
                node.device.worker.sweep()
        raise AssertionError("the devices do not come to rest")

    def check(self):
        trees = [tree(node.folder) for node in self.nodes]
        assert all(other == trees[0] for other in trees), "the folders differ"
        before = self._state()
        self._round()
        assert self._state() == before, "one more round wrote something"
        lost = self.indexed - self.excused - self._contents(self.nodes[0])
        assert not lost, f"lost: {sorted(content[:20] for content in lost)}"
        problems = [
            problem for node in self.nodes for problem in node.store.problems.of(node.space.namespace)
        ]
        assert not problems, f"problems remain: {problems}"
        self.counts["kept"] += len(self.indexed - self.excused)
        self.counts["conflict copies"] += sum(" (conflict " in path for path in trees[0])

    def _round(self):
        for one, other in itertools.combinations(self.nodes, 2):
            self.scan(one)
            self.scan(other)
            meet(one, other, scan=False)
        for node in self.nodes if self.mirror else ():
            meet(node, self.mirror, scan=False)

    def _state(self):
        """Changes if any record is stored, or any file is touched."""
        return [
            (
                node.store.entries.last_seq(),
                {p: os.lstat(node.folder / p).st_ctime_ns for p in tree(node.folder)},
            )
            for node in self.nodes
        ]

    def _excuse_only_copies(self, node, had):
        elsewhere = (self._current(other) for other in self.nodes if other is not node)
        self.excused |= had - self._contents(node).union(*elsewhere)

    def _current(self, node):
        """Contents that the device shows and holds, whether or not they are in its folder."""
        catalogue, found = node.device.publisher(node.space).catalogue, set()
        for _, outcome in catalogue.below(()):
            version = outcome.winner
            if version.meta.detail:
                found.add(version.meta.detail)
            if copy := node.store.copies.get(version.copy):
                try:
                    found.add(b"".join(node.store.chunks.read(copy, version.content)))
                except OSError:
                    continue  # changed by the user since the last scan
        return found

    def _contents(self, node, below=""):
        found = tree(node.folder).items()
        inside = [
            content
            for path, content in found
            if content and (not below or (path + "/").startswith(below + "/"))
        ]
        return {os.fsencode(content) for content in inside}

    def _content(self, node, path):
        content = tree(node.folder).get(path)
        return content and content[:12]

    def _give_up(self, node, path):
        self.excused |= self._contents(node, path)

    def _pick(self, node, suits=lambda content: True):
        paths = sorted(path for path, content in tree(node.folder).items() if suits(content))
        return self.chance.choice(paths) if paths else None

    def _free_path(self, node):
        parts, present = self.chance.choices(NAMES, k=self.chance.choice([1, 1, 2, 2, 3])), tree(node.folder)
        blocked = any(present.get("/".join(parts[:length])) is not None for length in range(1, len(parts)))
        return None if blocked or "/".join(parts) in present else "/".join(parts)

    def _make(self, node, path, kind):
        file, serial = node.folder / path, next(self.serial)
        file.parent.mkdir(parents=True, exist_ok=True)
        if kind == "directory":
            file.mkdir()
        elif kind == "link":
            file.symlink_to(f"link {serial}")
        else:
            tail = noise(400_000, serial) if self.chance.random() < 0.05 else b""
            file.write_bytes(b"" if kind == "empty" else b"file %d " % serial + tail)
        self._date(file, serial)

    def _date(self, file, serial):
        """By the model's clock, so that a seed always runs the same way."""
        os.utime(file, ns=(0, (10**9 + serial) * 10**9), follow_symlinks=False)

    def _remove(self, node, path):
        file = node.folder / path
        file.unlink() if file.is_symlink() or file.is_file() else shutil.rmtree(file)


def run(root, seed, steps, *, sealed=False):
    with World(root, sealed=sealed) as world:
        model = Model(world, seed)
        try:
            model.run(steps)
        except BaseException as error:
            error.add_note(
                "\n".join([f"seed {seed}", *(str(line) for line in model.log if line[2] is not None)])
            )
            raise
        return model.counts


def main(first, count, steps=80):
    totals, failed = Counter(), []
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as root:
            try:
                totals += run(pathlib.Path(root), seed, steps, sealed=seed % 2 == 1)
            except AssertionError as error:
                failed.append(seed)
                print(traceback.format_exc() if count == 1 else f"seed {seed}: {error}", flush=True)
    print(f"{count} runs of {steps} steps; failed: {failed or 'none'}; {dict(totals)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
