"""One device of the model, and how its folder is looked at."""

import os
import stat
from fnmatch import fnmatchcase
from typing import NamedTuple

from tests.support.world import tree

RULES = ".willowignore"


class Item(NamedTuple):
    content: bytes | str | None  # It is bytes for a file, text for a link, and None for a directory.
    mode: int
    mtime: int
    inode: int


class Computer:
    """Owns the last view of a device's folder, its open files, and the changes that no hint has named yet."""

    def __init__(self, node, *, is_reader):
        self.node = node
        self.name = node.name[0]
        self.folder = node.folder
        self.is_reader = is_reader
        self.items = {}
        self.unhinted = set()
        self.open_files = {}  # They are kept by inode.
        self._pinned = set()
        node.world.callback(self.close_files)

    @property
    def binding(self):
        [folder] = self.node.space.folders
        return folder

    def look(self):
        """Renews `items`, and returns what they were before."""
        before, self.items = self.items, {}
        for path, content in sorted(tree(self.folder).items()):
            found = os.lstat(self.folder / path)
            mtime = 0 if content is None else found.st_mtime_ns
            self.items[path] = Item(content, stat.S_IMODE(found.st_mode), mtime, found.st_ino)
            self._pin(path, found.st_ino)
        self.unhinted |= differing(before, self.items)
        return before

    def close_files(self):
        while self.open_files:
            self.open_files.popitem()[1].close()

    def held(self):
        """Returns the contents that the device shows and can send, whether or not they are in its folder."""
        node, found = self.node, set()
        for _, outcome in node.device.publisher(node.space).catalogue.below(()):
            version = outcome.winner
            if version.meta.detail:
                found.add(version.meta.detail)
            if copy := node.store.copies.get(version.copy):
                try:
                    found.add(b"".join(node.store.chunks.read(copy, version.content)))
                except OSError:
                    continue  # The user has changed it since the last scan.
        return found

    def _pin(self, path, inode):
        """Keeps the system from using an inode's number again, which no seed could replay."""
        if inode not in self._pinned and hasattr(os, "O_PATH"):
            self._pinned.add(inode)
            self.node.world.callback(os.close, os.open(self.folder / path, os.O_PATH | os.O_NOFOLLOW))


def contents(items):
    """Returns the bytes of the files and the targets of the links."""
    return {os.fsencode(item.content) for item in items.values() if item.content}


def differing(before, after):
    return {path for path in before.keys() | after.keys() if before.get(path) != after.get(path)}


def is_within(path, top):
    return (path + "/").startswith(top + "/")


def is_rule_file(path):
    return os.path.basename(path).startswith(RULES)


def rules_in(items):
    """Returns each rule as its directory and its pattern. A conflict copy's rules hold too."""
    return {
        (os.path.dirname(path), line)
        for path, item in items.items()
        if is_rule_file(path) and isinstance(item.content, bytes)
        for line in item.content.decode().splitlines()
        if not line.startswith("#")
    }


def rules_covering(path, rules):
    """Returns the rules that ignore a path. The model's patterns each match one name, at any depth."""
    return {
        (directory, pattern)
        for directory, pattern in rules
        if (not directory or path.startswith(directory + "/"))
        and any(fnmatchcase(name, pattern) for name in path[len(directory) :].split("/"))
    }


def space_path(path):
    return tuple(os.fsencode(path).split(b"/"))


def folder_path(path):
    return os.fsdecode(b"/".join(path))
