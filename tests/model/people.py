"""What people and their programs do in a folder. Each action returns what the log should say of it."""

import itertools
import os
import shutil
from collections import defaultdict

from capabilities.timestamps import to_unix_ns
from tests.model.computer import RULES, is_rule_file, is_within
from tests.support.world import noise

NAMES = ["a", "b.txt", "d"]
PATTERNS = ["a", "*.txt", "d", "b*"]


class People:
    """Owns the serial numbers that make every new content unlike any other."""

    def __init__(self, chance, promises):
        self._chance = chance
        self._promises = promises
        self._serial = itertools.count()
        self._replaced = defaultdict(list)  # They are kept by path.

    def create(self, computer):
        if path := self._free_path(computer):
            [kind] = self._chance.choices(["file", "directory", "link", "empty"], [9, 1, 1, 0.5])
            return path, self._make(computer, path, kind)
        return None

    def edit(self, computer):
        if path := self._pick_file(computer):
            if self._promises.may_be_shared(content := computer.items[path].content):
                self._replaced[path].append(content)
            return path, self._make(computer, path, "file")
        return None

    def touch(self, computer):
        if path := self._pick_file(computer):
            self._date(computer, path)
        return path

    def go_back(self, computer):
        """Saves what anyone once had at that path."""
        if (path := self._pick_file(computer)) in self._replaced:
            (computer.folder / path).write_bytes(content := self._chance.choice(self._replaced[path]))
            self._date(computer, path)
            return path, content[:12]
        return None

    def rename(self, computer):
        source = self._pick(computer, lambda path, _: not is_rule_file(path))
        return self._move(computer, source, self._free_path(computer))

    def delete(self, computer):
        if path := self._pick(computer):
            self.remove(computer, path)
        return path

    def swap(self, computer):
        """Puts a file in the place of a directory, or the reverse."""
        if path := self._pick(computer, lambda path, _: not is_rule_file(path)):
            self.remove(computer, path)
            if computer.items[path].content is not None:
                path = f"{path}/{self._chance.choice(NAMES)}"
            return path, self._make(computer, path, "file")
        return None

    def change_mode(self, computer):
        if path := self._pick(computer, lambda _, content: not isinstance(content, str)):
            mode = computer.items[path].mode
            mode = mode & 0o700 if mode & 0o077 else mode | (mode & 0o500) >> 3 | (mode & 0o500) >> 6
            self._await_new_ctime(computer)
            (computer.folder / path).chmod(mode)
            return path, oct(mode)
        return None

    def edit_rules(self, computer):
        path = self._pick_rules(computer) if self._chance.random() < 0.5 else None
        path = path or self._place_for_rules(computer)
        patterns = self._chance.sample(PATTERNS, self._chance.choice([0, 1, 1, 1, 2]))
        (computer.folder / path).write_text("\n".join([f"# {next(self._serial)}", *patterns, ""]))
        self._date(computer, path)
        return path, patterns

    def remove_rules(self, computer):
        if path := self._pick_rules(computer):
            self.remove(computer, path)
        return path

    def move_rules(self, computer):
        return self._move(computer, self._pick_rules(computer), self._place_for_rules(computer))

    def open_file(self, computer):
        path = self._pick_file(computer)
        if path and (inode := computer.items[path].inode) not in computer.open_files:
            computer.open_files[inode] = (computer.folder / path).open("ab", buffering=0)
            return path
        return None

    def append(self, computer):
        """Writes through a file that has been held open."""
        if path := self._pick_open(computer):
            computer.open_files[computer.items[path].inode].write(line := b"more %d " % next(self._serial))
            self._date(computer, path)
            return path, line
        return None

    def close_file(self, computer):
        if path := self._pick_open(computer):
            computer.open_files.pop(computer.items[path].inode).close()
        return path

    def remove(self, computer, path):
        for below, item in computer.items.items():
            if is_within(below, path) and item.inode in computer.open_files:
                computer.open_files.pop(item.inode).close()
        file = computer.folder / path
        shutil.rmtree(file) if computer.items[path].content is None else file.unlink()

    def _move(self, computer, source, target):
        if source is None or target is None or target in computer.items or is_within(target, source):
            return None
        (computer.folder / target).parent.mkdir(parents=True, exist_ok=True)
        self._await_new_ctime(computer)
        (computer.folder / source).rename(computer.folder / target)
        return source, target

    def _pick(self, computer, suits=lambda path, content: True):
        paths = [path for path, item in computer.items.items() if suits(path, item.content)]
        return self._chance.choice(paths) if paths else None

    def _pick_file(self, computer):
        return self._pick(
            computer, lambda path, content: isinstance(content, bytes) and not is_rule_file(path)
        )

    def _pick_rules(self, computer):
        return self._pick(computer, lambda path, _: is_rule_file(path))

    def _pick_open(self, computer):
        return self._pick(computer, lambda path, _: computer.items[path].inode in computer.open_files)

    def _place_for_rules(self, computer):
        directory = self._pick(computer, lambda _, content: content is None)
        return f"{directory}/{RULES}" if directory and self._chance.random() < 0.4 else RULES

    def _free_path(self, computer):
        parts, present = self._chance.choices(NAMES, k=self._chance.choice([1, 1, 2, 2, 3])), computer.items
        above = (present.get("/".join(parts[:length])) for length in range(1, len(parts)))
        is_blocked = any(item and item.content is not None for item in above)
        return None if is_blocked or "/".join(parts) in present else "/".join(parts)

    def _make(self, computer, path, kind):
        file, serial = computer.folder / path, next(self._serial)
        file.parent.mkdir(parents=True, exist_ok=True)
        is_private = not os.path.lexists(file) and self._chance.random() < 0.2
        if kind == "directory":
            file.mkdir(0o700 if is_private else 0o755)
        elif kind == "link":
            file.symlink_to(f"link {serial}")
        else:
            tail = noise(400_000, serial) if self._chance.random() < 0.05 else b""
            file.touch(0o600 if is_private else 0o644)
            file.write_bytes(b"" if kind == "empty" else b"file %d " % serial + tail)
        self._date(computer, path)
        return f"{'private ' * is_private}{kind} {serial}"

    def _date(self, computer, path):
        """Gives a file the device's time or one long past, and never the real one, so that a seed replays."""
        serial, is_fresh = next(self._serial), self._chance.random() < 0.6
        time = to_unix_ns(computer.node.clock()) + serial if is_fresh else (10**9 + serial) * 10**9
        os.utime(computer.folder / path, ns=(0, time), follow_symlinks=False)

    def _await_new_ctime(self, computer):
        """Lets the system's coarse clock tick, so that the next change always shows in a file's ctime."""
        probe = computer.node.world.root / "tick"
        probe.touch()
        began = probe.stat().st_ctime_ns
        while probe.stat().st_ctime_ns == began:
            probe.touch()
