"""What cannot be rebuilt: this device's spaces, their grants and the folders bound to them."""

import os
import pathlib
from collections.abc import Callable, Iterable
from functools import cached_property

from msgspec import Struct

from capabilities.grants import Grant
from capabilities.meadowcap import decode_capability
from capabilities.paths import Path, decode_path, encode_path, is_prefix
from store.database import Database

MARKER = b".willowd"

_VERSION = 1
_SCHEMA = """
CREATE TABLE spaces (namespace BLOB PRIMARY KEY, name TEXT NOT NULL UNIQUE);
CREATE TABLE secrets (namespace BLOB PRIMARY KEY, seed BLOB NOT NULL);  -- outlives leaving the space
CREATE TABLE grants (
    namespace BLOB NOT NULL REFERENCES spaces ON DELETE CASCADE,
    read BLOB PRIMARY KEY,
    write BLOB
);
CREATE TABLE folders (
    id TEXT PRIMARY KEY,
    namespace BLOB NOT NULL REFERENCES spaces ON DELETE CASCADE,
    path BLOB NOT NULL,
    directory BLOB NOT NULL
);
CREATE TABLE selections (namespace BLOB NOT NULL REFERENCES spaces ON DELETE CASCADE, path BLOB NOT NULL);

CREATE TABLE peers (device BLOB PRIMARY KEY, seen INTEGER);
CREATE TABLE addresses (
    device BLOB NOT NULL REFERENCES peers ON DELETE CASCADE,
    address TEXT NOT NULL,
    UNIQUE (device, address)
);
CREATE TABLE own_addresses (address TEXT NOT NULL);

-- The ledger's. They outlive leaving a space, so that coming back revives nothing.
CREATE TABLE news (notice BLOB NOT NULL);
CREATE TABLE heard (revocation BLOB, device BLOB, PRIMARY KEY (revocation, device)) WITHOUT ROWID;
CREATE TABLE names (name TEXT PRIMARY KEY, id BLOB NOT NULL UNIQUE);
CREATE TABLE approvals (approval BLOB NOT NULL);
CREATE TABLE denials (capability BLOB PRIMARY KEY, lapse INTEGER NOT NULL)
"""


class Folder(Struct, frozen=True, dict=True):
    """A directory that mirrors one path of a space. Its marker holds `id`."""

    id: str
    namespace: bytes
    path: Path
    directory: bytes

    @property
    def marker(self) -> bytes:
        return os.path.join(self.directory, MARKER)

    @cached_property
    def spool(self) -> bytes:
        """Where content waits: on the folder's own file system, so that a rename puts it in place."""
        return os.path.join(self.marker, b"spool")

    def locate(self, path: Path) -> bytes:
        return os.sep.encode().join((self.directory, *path[len(self.path) :]))


class Space(Struct, frozen=True):
    namespace: bytes
    name: str
    grants: tuple[Grant, ...]
    folders: tuple[Folder, ...]  # longest path first
    only: tuple[Path, ...]  # the paths that this device keeps; none means all

    def folder_for(self, path: Path) -> Folder | None:
        for folder in self.folders:
            if is_prefix(folder.path, path):
                return folder
        return None


class Spaces:
    """Reads come from a snapshot in memory, which each change replaces."""

    def __init__(self, file: pathlib.Path) -> None:
        self.database = Database(file, _SCHEMA, _VERSION)
        self.on_change: Callable[[], None] = lambda: None
        self._load()

    def all(self) -> list[Space]:
        return list(self._spaces.values())

    def get(self, namespace: bytes) -> Space | None:
        return self._spaces.get(namespace)

    def grants(self) -> list[Grant]:
        return [grant for space in self.all() for grant in space.grants]

    def folders(self) -> list[Folder]:
        return list(self._folders.values())

    def folder(self, folder_id: str) -> Folder | None:
        return self._folders.get(folder_id)

    def folder_for(self, namespace: bytes, path: Path) -> Folder | None:
        space = self.get(namespace)
        return space.folder_for(path) if space else None

    def add(self, name: str, grant: Grant, folder: Folder | None = None, secret: bytes | None = None) -> None:
        """Adds a grant to its space, which is made under `name` if it is new."""
        run, namespace = self.database.run, grant.namespace
        with self.database.transaction():
            run("INSERT INTO spaces VALUES (?, ?) ON CONFLICT (namespace) DO NOTHING", namespace, name)
            run(
                "INSERT INTO grants VALUES (?, ?, ?)"
                " ON CONFLICT (read) DO UPDATE SET write = coalesce(excluded.write, write)",
                namespace,
                grant.read.encoded,
                grant.write and grant.write.encoded,
            )
            if secret is not None:
                run("INSERT INTO secrets VALUES (?, ?)", namespace, secret)
            if folder is not None:
                path = encode_path(folder.path)
                run("INSERT INTO folders VALUES (?, ?, ?, ?)", folder.id, namespace, path, folder.directory)
        self._load()

    def select(self, namespace: bytes, paths: Iterable[Path]) -> None:
        with self.database.transaction():
            self.database.run("DELETE FROM selections WHERE namespace = ?", namespace)
            self.database.run_many(
                "INSERT INTO selections VALUES (?, ?)", [(namespace, encode_path(p)) for p in paths]
            )
        self._load()

    def remove(self, namespace: bytes) -> None:
        self.database.run("DELETE FROM spaces WHERE namespace = ?", namespace)
        self._load()

    def _load(self) -> None:
        rows = self.database.rows
        folders = [
            Folder(folder_id, namespace, decode_path(path), directory)
            for folder_id, namespace, path, directory in rows("SELECT * FROM folders")
        ]
        folders.sort(key=lambda folder: -len(folder.path))
        grants = [
            Grant(decode_capability(read), write and decode_capability(write))
            for read, write in rows("SELECT read, write FROM grants ORDER BY rowid")
        ]
        self._folders = {folder.id: folder for folder in folders}
        self._spaces = {
            namespace: Space(
                namespace,
                name,
                tuple(grant for grant in grants if grant.namespace == namespace),
                tuple(folder for folder in folders if folder.namespace == namespace),
                tuple(
                    decode_path(path)
                    for (path,) in rows("SELECT path FROM selections WHERE namespace = ?", namespace)
                ),
            )
            for namespace, name in rows("SELECT namespace, name FROM spaces ORDER BY name")
        }
        self.on_change()
