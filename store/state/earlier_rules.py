"""Ignore rules that peers have replaced here, and the user's answers about the files that this uncovered."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from msgspec import DecodeError, Struct, msgpack
from msgspec.structs import replace

from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database

# This is roughly what a row takes beyond its content, so that many empty rows count too.
_ROW_OVERHEAD = 256


class Earlier(Struct, frozen=True):
    """What is remembered of the ignore files in one directory. Each file is the list of its rules."""

    versions: list[list[bytes]] = []  # These are the versions that peers replaced, oldest first.
    # This has each file, by name, as the last sync left it. Whatever differs from it is the user's own edit.
    synced: dict[bytes, list[bytes] | None] = {}  # None stands for a file that cannot be read.
    unplaced: frozenset[bytes] = frozenset()  # These files have not yet been seen on disk as in `synced`.
    inodes: tuple[int, ...] = ()  # The directory has had these inodes, which identify it after a rename.


class _Export(Struct, frozen=True):
    """The remembered rules of one space, and the paths that the user has refused to send."""

    rules: list[tuple[Path, Earlier]]
    kept: list[Path]


class EarlierRules:
    """Owns the tables `earlier_rules` and `uncovered`, and a cache of their keys. Hold the engine's lock."""

    def __init__(self, database: Database) -> None:
        self._db = database
        # These are the ids of the records of ignore files that this process has signed, and so the user's own
        # changes. The key alone proves less, since a peer can return what it signed before a restore.
        self.signed_here: set[bytes] = set()
        self._is_consenting = True
        self.revision = 0  # This rises with each change.
        self._sizes: dict[bytes, dict[Path, int]] = {}
        self._kept: dict[bytes, frozenset[Path]] = {}
        self._by_inode: dict[bytes, dict[int, Path]] = {}

    def note_signed(self, entry_id: bytes) -> None:
        if self._is_consenting:
            self.signed_here.add(entry_id)

    @contextmanager
    def without_consent(self) -> Iterator[None]:
        """Has what is signed in the block count like a peer's change. Hold the engine's lock.

        A restore or a merge can lift ignore rules without the user seeing that, so it must be asked about.
        """
        before, self._is_consenting = self._is_consenting, False
        try:
            yield
        finally:
            self._is_consenting = before

    def sizes(self, namespace: bytes) -> dict[Path, int]:
        """Returns how many bytes are stored for each directory that has remembered rules."""
        if namespace not in self._sizes:
            rows = self._db.rows(
                "SELECT directory, length(rules) FROM earlier_rules WHERE namespace = ?", namespace
            )
            self._sizes[namespace] = {path_of_key(key): _size(key, length) for key, length in rows}
        return self._sizes[namespace]

    def get(self, namespace: bytes, directory: Path) -> Earlier | None:
        if directory not in self.sizes(namespace):
            return None
        sql = "SELECT rules FROM earlier_rules WHERE namespace = ? AND directory = ?"
        return msgpack.decode(self._db.value(sql, namespace, path_key(directory)), type=Earlier)

    def with_inode(self, namespace: bytes, inode: int) -> Earlier | None:
        """Returns what is remembered for the directory that last had this inode."""
        if namespace not in self._by_inode:
            known = ((at, self.get(namespace, at)) for at in self.sizes(namespace))
            self._by_inode[namespace] = {n: at for at, earlier in known if earlier for n in earlier.inodes}
        directory = self._by_inode[namespace].get(inode)
        return None if directory is None else self.get(namespace, directory)

    def put(self, namespace: bytes, directory: Path, earlier: Earlier, limit: int | None = None) -> bool:
        """Stores a directory's rules.

        Returns False instead if the space's would grow beyond `limit` bytes.
        """
        key = path_key(directory)
        encoded = msgpack.encode(earlier)
        sizes = self.sizes(namespace)
        size = _size(key, len(encoded))
        growth = size - sizes.get(directory, 0)
        if limit is not None and growth > 0 and sum(sizes.values()) + growth > limit:
            return False
        self._db.run("INSERT OR REPLACE INTO earlier_rules VALUES (?, ?, ?)", namespace, key, encoded)
        sizes[directory] = size
        self._by_inode.get(namespace, {}).update(dict.fromkeys(earlier.inodes, directory))
        self.revision += 1
        return True

    def forget(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM earlier_rules WHERE namespace = ?", namespace)
        self._sizes.pop(namespace, None)
        self.revision += 1

    def move_space(self, old: bytes, new: bytes) -> None:
        """Gives all that is remembered for a space to its successor."""
        for table in ("earlier_rules", "uncovered"):
            self._db.run(f"UPDATE OR REPLACE {table} SET namespace = ? WHERE namespace = ?", new, old)
        for cache in (self._sizes, self._kept, self._by_inode):
            cache.clear()
        self.revision += 1

    def answer(self, namespace: bytes, paths: Iterable[Path], *, send: bool) -> None:
        """Stores whether the user lets these paths be sent. A refusal also covers all below them."""
        rows = [(namespace, path_key(path), send) for path in paths]
        self._db.run_many("INSERT OR REPLACE INTO uncovered VALUES (?, ?, ?)", rows)
        self._kept.pop(namespace, None)
        self.revision += 1

    def may_send(self, namespace: bytes, path: Path) -> bool:
        """Returns True if the user has agreed to send exactly this path."""
        sql = "SELECT send FROM uncovered WHERE namespace = ? AND key = ?"
        return bool(self._db.value(sql, namespace, path_key(path)))

    def withdraw_consent(self, namespace: bytes, directory: Path) -> None:
        """Forgets the user's consent to send any path at or below a directory."""
        sql = "DELETE FROM uncovered WHERE namespace = ? AND send AND key >= ? AND key < ?"
        self._db.run(sql, namespace, *key_range(directory))

    def kept(self, namespace: bytes) -> frozenset[Path]:
        """Returns the paths that the user has refused to send."""
        if namespace not in self._kept:
            rows = self._db.rows("SELECT key FROM uncovered WHERE namespace = ? AND NOT send", namespace)
            self._kept[namespace] = frozenset(path_of_key(key) for (key,) in rows)
        return self._kept[namespace]

    def export(self, namespace: bytes) -> bytes:
        """Returns a space's remembered rules and refusals, encoded for `take_in`, or b"" if it has none."""
        rules = [(at, earlier) for at in self.sizes(namespace) if (earlier := self.get(namespace, at))]
        exported = _Export(rules, sorted(self.kept(namespace)))
        return msgpack.encode(exported) if exported.rules or exported.kept else b""

    def take_in(self, namespace: bytes, data: bytes) -> None:
        """Merges in the result of `export`, so that whatever either side kept back is still kept back."""
        with suppress(DecodeError), self._db.transaction():
            exported = msgpack.decode(data, type=_Export)
            for directory, earlier in exported.rules:
                known = self.get(namespace, directory) or earlier
                others = [lines for lines in known.versions if lines not in earlier.versions]
                self.put(namespace, directory, replace(earlier, versions=others + earlier.versions))
            self.answer(namespace, exported.kept, send=False)


def _size(key: bytes, length: int) -> int:
    return 2 * len(key) + length + _ROW_OVERHEAD  # The key is in the row and in its index.
