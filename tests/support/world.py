"""Real devices on real folders that meet in memory, with a seeded clock and seeded randomness."""

import functools
import itertools
import os
import pathlib
import random
import shutil
import stat
import tempfile
from contextlib import ExitStack

from capabilities.access import Lapse
from capabilities.keys import SecretKey
from capabilities.timestamps import SECOND, from_unix_ns
from protocol.errors import Disconnected, PeerError
from store.store import Store
from willowd.commands import files, grants, history, overview, questions, revoking, set_aside, spaces
from willowd.commands.status import status
from willowd.commands.targets import find_space
from willowd.config.home import Home
from willowd.device import LocalDevice
from willowd.formats import ids
from willowd.replication.factory import open_exchange
from willowd.reports.status import DaemonReport

START = from_unix_ns(1_800_000_000 * 10**9)
DAY = 86400 * SECOND


@functools.cache
def empty_databases():
    """Returns the files of a new store. Copying them is much faster than running the migrations again."""
    with tempfile.TemporaryDirectory() as directory:
        home = pathlib.Path(directory)
        Store(home, SecretKey(bytes(32)), lambda: START, os.urandom).close()
        return {file.name: file.read_bytes() for file in home.glob("*.db")}


class World(ExitStack):
    def __init__(self, root, *, sealed=False):
        super().__init__()
        self.sealed = sealed
        self.root = root
        self.now = START

    def node(self, name):
        node = Node(self, name)
        self.callback(node.close)
        return node

    def owner(self, files=(), name="alice"):
        """A device that has made the space `notes`, with these files in its folder."""
        node = self.node(name)
        node.write_all(dict(files))
        spaces.create(node.device, "notes", str(node.folder), self.sealed)
        node.scan()
        return node

    def member(self, name, granter, target="notes", *, bind=True, files=(), **terms):
        node = self.node(name)
        node.write_all(dict(files))
        node.join(granter.grant(target, node, **terms), node.folder if bind else None)
        return node

    def mirror(self, granter, name="mirror", target="notes"):
        return self.member(name, granter, target, bind=False, mirror=True)

    def pair(self, files=(), *, write=True):
        """Two devices in step."""
        alice = self.owner(files)
        bob = self.member("bob", alice, write=write)
        meet(alice, bob)
        return alice, bob


class Node:
    def __init__(self, world, name, *, again=False):
        self.world = world
        self.name = name
        self.skew = 0
        self.max_batches = 10**6  # Work that takes more batches than this is in a loop.
        self.is_quiet = True  # While this is set, deletions are released right after each scan.
        self.home = world.root / name / "home"
        self.folder = world.root / name / "folder"
        self.random = random.Random(name + "again" * again)
        if not again:
            self.home.mkdir(parents=True)
            (self.home / "key").write_text(f"willowd-secret-key-1 {self.random.randbytes(32).hex()}\n")
            for name, content in empty_databases().items():
                (self.home / name).write_bytes(content)
        self.open()

    def open(self):
        self.device = LocalDevice(Home(self.home), self.clock, self.random.randbytes)
        self.store, self.key = self.device.store, self.device.key
        # SQLite's locks cost as much as these small queries, and under Wine far more, so they are taken once.
        self.store.index.rows("PRAGMA locking_mode = EXCLUSIVE")
        for database in (self.store.index, self.store.spaces.database):  # Flushes take a third of the time.
            database.rows("PRAGMA synchronous = OFF")
        self.id = ids.to_text(self.key.public)

    def close(self):
        self.store.close()

    def restart(self):
        self.close()
        self.open()

    def clock(self):
        return self.world.now + self.skew

    @property
    def space(self):
        return find_space(self.device, "notes")

    def grant(self, target, receiver, *, write=False, lifetime=None, mirror=False):
        return grants.grant(
            self.device, target, getattr(receiver, "id", receiver), write, lifetime, mirror
        ).result

    def join(self, ticket, directory=None, name=None):
        return spaces.join(self.device, ticket, directory and str(directory), name)

    def revoke(self, receiver):
        return revoking.revoke(self.device, "notes", getattr(receiver, "id", receiver))

    def accept(self, target="notes", author=None):
        return set_aside.accept(self.device, target, author and author.id)

    def set_aside(self):
        return [change.path for change in set_aside.listing(self.device, "notes", None)]

    def messages(self):
        """All that `status` says, as one text."""
        return "\n".join(f"{problem.path} {problem.message}" for problem in self.status().problems)

    def grants(self):
        return overview.grants(self.device, "notes")

    def log(self, space=None):
        return overview.log(self.device, space)

    def scan(self):
        self.world.now += 1000
        for folder in self.store.spaces.folders():
            self.device.engine.scan(folder)
        self.work()

    def scan_step(self):
        """Does one step of each folder's full scan, as the daemon does between its other work."""
        self.world.now += 1000
        for folder in self.store.spaces.folders():
            self.device.engine.scan_step(folder)

    def poll(self):
        """As the daemon does each second while a program is at work on a file."""
        self.world.now += SECOND
        for folder, paths in self.device.engine.poll_unfinished().items():
            self.hint(folder, paths)
        self.work()

    def hint(self, folder, paths):
        """As the daemon does with the paths that its watcher reports."""
        engine = self.device.engine
        large = engine.scan(folder, paths, quick=True).left_unread
        engine.scan(folder, [path for path in large if engine.read_large(folder, path)], quick=True)

    def confirm(self, path="", *, undo=False):
        return questions.confirm(self.device, "notes", undo, path).hints

    def work(self):
        """Does what the daemon does by itself, until it would wait."""
        engine = self.device.engine
        for _ in range(self.max_batches):
            # While a scan goes in steps, the test decides when the next one is due.
            is_stepping = any(map(engine.is_scanning, self.store.spaces.folders()))
            for folder in self.store.spaces.folders() if self.is_quiet and not is_stepping else ():
                engine.release_deletions(folder)
            revision = self.store.index.revision
            if (
                not engine.work_one_batch(with_scans=not is_stepping)
                and self.store.index.revision == revision
            ):
                return
        raise AssertionError(f"{self.name} never stops working")

    def write(self, name, content):
        file = self.folder / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content.encode() if isinstance(content, str) else content)

    def write_all(self, files):
        for name, content in files.items():
            self.write(name, content)

    def put(self, target, content):
        self.world.now += 1000
        return files.put(self.device, target, [content.encode() if isinstance(content, str) else content])

    def cat(self, target):
        return b"".join(files.cat(self.device, target))

    def ls(self, target="notes"):
        return [file.path for file in files.ls(self.device, target)]

    def status(self):
        return status(self.device, DaemonReport())

    def problems(self):
        return {problem.path: problem.message for problem in self.status().problems}

    def files(self):
        """The folder's regular files, as text."""
        found = tree(self.folder)
        return {name: data.decode("latin-1") for name, data in found.items() if isinstance(data, bytes)}

    def history(self, target="notes"):
        return history.history(self.device, target)

    def back_up(self, *parts):
        """Returns a function that puts the home, the folder or both back as they are now."""
        self.close()
        shelf = pathlib.Path(tempfile.mkdtemp(dir=self.world.root))
        for part in parts:
            shutil.copytree(part, shelf / part.name, symlinks=True)
        self.open()

        def restore():
            self.close()
            for part in parts:
                shutil.rmtree(part)
                shutil.copytree(shelf / part.name, part, symlinks=True)
            self.open()

        return restore

    def lose_index(self):
        self.close()
        (self.home / "index.db").unlink()
        self.open()

    def set(self, settings):
        (self.home / "settings.toml").write_text(settings)
        self.restart()

    def entries_at(self, name):
        return self.store.entries.at(self.space.namespace, tuple(os.fsencode(name).split(b"/")))


def tree(root):
    """Everything below `root` but the marker: bytes for a file, text for a link, None for a directory."""
    found = {}
    for directory, subdirectories, names in os.walk(root):
        subdirectories[:] = [name for name in subdirectories if name != ".willowd"]
        for name in subdirectories + names:
            path = os.path.join(directory, name)
            mode, key = os.lstat(path).st_mode, path[len(str(root)) + 1 :].replace(os.sep, "/")
            if stat.S_ISLNK(mode):
                found[key] = os.readlink(path)
            elif stat.S_ISDIR(mode):
                found[key] = None
            elif stat.S_ISREG(mode):
                with open(path, "rb") as file:
                    found[key] = file.read()
    return found


class Meeting:
    """One connection. The first node dials."""

    def __init__(self, *nodes):
        self.nodes = nodes
        self.exchanges = [open_exchange(node.device, "memory", dialler=node is nodes[0]) for node in nodes]
        self.in_flight = [b"", b""]
        self.sent = dict.fromkeys(nodes, 0)
        self.ending = None
        self._side = 0

    def turn(self):
        side, self._side = self._side, 1 - self._side
        data, self.in_flight[side] = self.in_flight[side], b""
        try:
            output = self.exchanges[side].turn(data, room=2**20)  # small, so that a meeting can be cut midway
        except (Disconnected, PeerError) as ending:
            self._part(side, ending)
            raise
        self.nodes[side].work()
        self.in_flight[1 - side] += output
        self.sent[self.nodes[side]] += len(output)

    def _part(self, side, ending):
        """The other side hears the last words."""
        other = self.exchanges[1 - side]
        try:
            other.turn(self.in_flight[1 - side] + self.exchanges[side].closing_bytes(ending))
        except (Disconnected, PeerError) as echo:
            other.closing_bytes(echo)

    def run(self, turns=None):
        """Until both are level, or for so many turns."""
        level_turns = 0
        try:
            for _ in range(5000 if turns is None else turns):
                self.turn()
                level_turns = level_turns + 1 if self.level else 0
                if level_turns > 2:
                    return self
        except (Disconnected, PeerError) as ending:
            if isinstance(ending, PeerError) and str(ending) not in (lapse.text for lapse in Lapse):
                raise
            self.ending = ending
            return self
        assert turns is not None, "the meeting does not end"
        return self

    @property
    def level(self):
        return all(exchange.level for exchange in self.exchanges) and not any(self.in_flight)

    def close(self):
        for node, exchange in zip(self.nodes, self.exchanges, strict=True):
            exchange.close()
            node.work()


def meet(one, other, turns=None, *, scan=True):
    for node in (one, other) if scan else ():
        node.scan()
    meeting = Meeting(one, other).run(turns)
    meeting.close()
    return meeting


def at_rest(one, other):
    """Returns True if, after one meeting, a further one stores no record."""
    meet(one, other)
    before = one.store.entries.last_seq(), other.store.entries.last_seq()
    meet(one, other)
    return before == (one.store.entries.last_seq(), other.store.entries.last_seq())


def meet_all(*nodes, rounds=2):
    for _ in range(rounds):
        for one, other in itertools.combinations(nodes, 2):
            meet(one, other)


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)
