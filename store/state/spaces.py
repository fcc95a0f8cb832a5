"""This device's spaces, their grants and the folders bound to them."""

import dataclasses
import os
import pathlib
from collections.abc import Iterable, Iterator
from functools import cached_property

from msgspec import Struct
from msgspec.structs import replace

from capabilities.areas import Area
from capabilities.grants import Grant
from capabilities.keyring import Keyring
from capabilities.keys import SecretKey
from capabilities.meadowcap import Capability, decode_capability, is_sealed
from capabilities.paths import Path, decode_path, encode_path, is_prefix
from store import fs
from store.database import Database, Row
from store.model import disk_names
from store.signals import Signal
from store.state.access_store import AccessStore
from store.state.earlier_rules import EarlierRules
from store.state.nesting import NestedPlace, Nesting
from store.state.schema import MIGRATIONS

MARKER = b".willowd"
# Below a marker with a longer path, a file of the spool could pass Windows' limit of 259 characters.
_LONGEST_PLAIN_MARKER = 150


class Folder(Struct, frozen=True, dict=True):
    """A directory that is synced with one path of a space. Its marker holds `id`."""

    id: str
    namespace: bytes
    path: Path
    directory: bytes
    marker_in_home: bytes | None = None  # This is the marker's path if the directory cannot be written.
    outer: str | None = None  # For a drive, this is the id of the folder that it is mounted in.

    @property
    def is_read_only(self) -> bool:
        return self.marker_in_home is not None

    @property
    def is_drive(self) -> bool:
        return self.outer is not None

    @cached_property
    def marker(self) -> bytes:
        marker = self.marker_in_home or os.path.join(self.directory, MARKER)
        return marker if len(marker) <= _LONGEST_PLAIN_MARKER else fs.long_path(marker)

    @cached_property
    def spool(self) -> bytes:
        """Returns the directory in which content waits.

        In a writable folder it is on the folder's own file system, so that a rename puts a file in place.
        """
        return os.path.join(self.marker, b"spool")

    def locate(self, path: Path) -> bytes:
        """Returns where a path of the space is on disk. It must be at or below the folder's path."""
        inside = path[len(self.path) :]
        if not inside:
            return self.directory
        return os.sep.encode().join((self.directory, *inside[:-1], disk_names.on_disk(path)))


class Space(Struct, frozen=True):
    """A snapshot of one space as this device has it."""

    namespace: bytes
    name: str
    grants: tuple[Grant, ...]
    folders: tuple[Folder, ...]  # The folder with the longest path comes first.
    only: tuple[Path, ...]  # This device keeps only these paths, or all if there are none.
    is_mirror: bool = False
    keyring: Keyring | None = None  # Only a member of a sealed space has one.
    unnamed: tuple[Folder, ...] = ()  # These are bound to sealed paths whose key has not arrived.
    former: tuple[Capability, ...] = ()  # This device had these in the space's predecessors, oldest first.
    nested: tuple[NestedPlace, ...] = ()  # These places in its folders are left to other spaces.

    @property
    def root(self) -> Capability:
        """Returns the owner's read capability."""
        read = self.grants[0].read
        return read.lineage[0].parent if read.delegations else read

    def clear_path(self, granted: Path) -> Path | None:
        """Returns this device's name for a path that a capability names, or None if it lacks the key."""
        return self.keyring.open_path(granted) if self.keyring and granted else granted

    def clear_area(self, area: Area) -> Area | None:
        """Returns an area with its path in clear, or None if this device lacks the key."""
        path = self.clear_path(area.path)
        if path is None:
            return None
        return area if path == area.path else dataclasses.replace(area, path=path)

    def shown_path(self, granted: Path) -> Path:
        """Returns a capability's path for display: in clear if possible, and otherwise as placeholders."""
        path = None if self.is_mirror else self.clear_path(granted)
        return placeholder_path(granted) if path is None else path

    def folder_for(self, path: Path) -> Folder | None:
        """Returns the innermost folder that contains a path, if any does."""
        for folder in self.folders:
            if is_prefix(folder.path, path):
                return folder
        return None

    def nested_at(self, path: Path) -> NestedPlace | None:
        """Returns the innermost place of another space that contains a path, if any does."""
        if not self.nested:
            return None
        around = (place for place in self.nested if is_prefix(place.path, path))
        return max(around, key=lambda place: len(place.path), default=None)


def placeholder_path(sealed: Path) -> Path:
    """Returns a sealed path with a short placeholder for each component, for display."""
    return tuple(b"sealed-" + name[:4].hex().encode() for name in sealed)


def open_database(file: pathlib.Path) -> Database:
    # Each commit is checkpointed at once, since users back up the file without its write-ahead log.
    return Database(file, MIGRATIONS, log_pages=1)


class Spaces:
    """Owns the tables of spaces, grants and folders, and a snapshot of them in memory.

    Any thread may call it. Each change replaces the snapshot under the database's lock, so readers need no
    lock.
    """

    def __init__(self, database: Database, access_store: AccessStore, key: SecretKey, home: bytes) -> None:
        self._home = home
        self.database = database
        self._access_store = access_store
        self._key = key
        self.device = key.public
        self.earlier_rules = EarlierRules(database)
        self.nesting = Nesting(database, self.reload)
        self.changed = Signal()
        self.reload()

    def all(self) -> list[Space]:
        return list(self._spaces.values())

    def get(self, namespace: bytes) -> Space | None:
        return self._spaces.get(namespace)

    def grants(self) -> list[Grant]:
        return [grant for space in self.all() for grant in space.grants]

    def folders(self) -> list[Folder]:
        return list(self._folders.values())

    def bound_folders(self) -> list[tuple[Space, Folder]]:
        """Returns each folder that the user has chosen, also one that waits for its key, with its space."""
        return [(s, folder) for s in self.all() for folder in s.folders + s.unnamed if not folder.is_drive]

    def folder(self, folder_id: str) -> Folder | None:
        return self._folders.get(folder_id)

    def folder_for(self, namespace: bytes, path: Path) -> Folder | None:
        space = self.get(namespace)
        return space.folder_for(path) if space else None

    def secret(self, namespace: bytes) -> bytes | None:
        """Returns the seed of a space's secret, if this device created the space."""
        seed: bytes | None = self.database.value("SELECT seed FROM secrets WHERE namespace = ?", namespace)
        return seed

    def former_keyring(self, space: Space, predecessor: bytes) -> Keyring:
        """Returns the keys that this device had for a sealed space that `space` has succeeded."""
        grants = [Grant(read) for read in space.former if read.namespace == predecessor]
        return Keyring(self._key, grants, self._access_store.key_news(predecessor), self.secret(predecessor))

    def add_secret(self, namespace: bytes, seed: bytes) -> None:
        self.database.run("INSERT INTO secrets VALUES (?, ?)", namespace, seed)

    def add(
        self,
        name: str,
        grant: Grant,
        folder: Folder | None = None,
        secret: bytes | None = None,
        *,
        mirror: bool = False,
    ) -> None:
        """Stores a grant, with any folder and secret. A space that is new is created under `name`."""
        run, namespace = self.database.run, grant.namespace
        with self.database.transaction():
            run(
                "INSERT INTO spaces VALUES (?, ?, ?) ON CONFLICT (namespace) DO NOTHING",
                namespace,
                name,
                mirror,
            )
            self._add_grant(grant)
            if secret is not None:
                self.add_secret(namespace, secret)
            if folder is not None:
                path = encode_path(grant.area.path)
                run(
                    "INSERT INTO folders VALUES (?, ?, ?, ?, ?, 0)",
                    folder.id,
                    namespace,
                    path,
                    folder.directory,
                    folder.is_read_only,
                )
        self.reload()

    def succeed(self, old: Space, grant: Grant) -> None:
        """Puts the successor that `grant` is for in the place of a space, with its folders and settings."""
        run, new = self.database.run, grant.namespace
        with self.database.transaction():
            run("UPDATE spaces SET name = '' WHERE namespace = ?", old.namespace)  # Names are unique.
            run("INSERT INTO spaces VALUES (?, ?, ?)", new, old.name, old.is_mirror)
            self._add_grant(grant)
            for table in ("former_grants", "folders", "selections"):
                run(f"UPDATE {table} SET namespace = ? WHERE namespace = ?", new, old.namespace)
            former = [(new, own.read.encoded) for own in old.grants]
            self.database.run_many("INSERT OR REPLACE INTO former_grants VALUES (?, ?)", former)
            for folder in old.folders:
                run(
                    "UPDATE folders SET path = ?, is_clear = 1 WHERE id = ?",
                    encode_path(folder.path),
                    folder.id,
                )
            # Such a folder never had a key, so its path is known only as the new grant has it.
            for folder in [f for f in old.unnamed if len(f.path) == len(grant.area.path)][:1]:
                run("UPDATE folders SET path = ? WHERE id = ?", encode_path(grant.area.path), folder.id)
            self.earlier_rules.move_space(old.namespace, new)
            run("DELETE FROM spaces WHERE namespace = ?", old.namespace)
        self.reload()

    def as_read_only(self, folder: Folder) -> Folder:
        """Returns the folder with its marker in the home. It stores nothing."""
        return replace(folder, marker_in_home=os.path.join(self._home, b"markers", folder.id.encode()))

    def add_drive(self, drive: Folder) -> None:
        row = drive.id, drive.outer, encode_path(drive.path), drive.is_read_only
        self.database.run("INSERT INTO drives VALUES (?, ?, ?, ?)", *row)
        self.reload()

    def remove_drive(self, drive: Folder) -> None:
        self.database.run("DELETE FROM drives WHERE id = ?", drive.id)
        self.reload()

    def select(self, namespace: bytes, paths: Iterable[Path]) -> None:
        """Replaces the paths that this device keeps of a space. With no paths, it keeps all."""
        with self.database.transaction():
            self.database.run("DELETE FROM selections WHERE namespace = ?", namespace)
            self.database.run_many(
                "INSERT INTO selections VALUES (?, ?)", [(namespace, encode_path(p)) for p in paths]
            )
        self.reload()

    def relocate(self, folder: Folder) -> None:
        self.database.run("UPDATE folders SET directory = ? WHERE id = ?", folder.directory, folder.id)
        self.reload()

    def change_id(self, folder: Folder, new_id: str) -> None:
        with self.database.transaction():
            self.database.run("UPDATE folders SET id = ? WHERE id = ?", new_id, folder.id)
            self.nesting.change_id(folder.id, new_id)
        self.reload()

    def remove(self, namespace: bytes) -> None:
        self.database.run("DELETE FROM spaces WHERE namespace = ?", namespace)
        self.nesting.forget_unbound()
        self.reload()

    def reload(self) -> None:
        """Rebuilds the snapshot from the database, and emits `changed`."""
        with self.database.exclusive():
            rows = self.database.rows("SELECT namespace, name, mirror FROM spaces ORDER BY name")
            spaces = {row[0]: self._read_space(*row) for row in rows}
            folders = [folder for space in spaces.values() for folder in space.folders]
            self._folders = {f.id: f for f in sorted(folders, key=lambda folder: -len(folder.path))}
            self._spaces = spaces
        self.changed.emit()

    def _add_grant(self, grant: Grant) -> None:
        self.database.run(
            "INSERT INTO grants VALUES (?, ?, ?)"
            " ON CONFLICT (read) DO UPDATE SET write = coalesce(excluded.write, write)",
            grant.namespace,
            grant.read.encoded,
            grant.write.encoded if grant.write else None,
        )

    def _read_space(self, namespace: bytes, name: str, mirror: int) -> Space:
        def rows(columns: str, table: str) -> list[Row]:
            sql = f"SELECT {columns} FROM {table} WHERE namespace = ? ORDER BY rowid"
            return self.database.rows(sql, namespace)

        grants = tuple(
            Grant(decode_capability(read), decode_capability(write) if write else None)
            for read, write in rows("read, write", "grants")
        )
        keyring = None
        if is_sealed(namespace) and not mirror:
            keyring = Keyring(
                self._key, grants, self._access_store.known.key_news(namespace), self.secret(namespace)
            )
        only = tuple(decode_path(path) for (path,) in rows("path", "selections"))
        former = tuple(decode_capability(read) for (read,) in rows("read", "former_grants"))
        space = Space(namespace, name, grants, (), only, bool(mirror), keyring, former=former)
        folders, unnamed = [], []
        for folder_id, encoded, directory, is_read_only, is_clear in rows(
            "id, path, directory, read_only, is_clear", "folders"
        ):
            folder = Folder(folder_id, namespace, decode_path(encoded), directory)
            if is_read_only:
                folder = self.as_read_only(folder)
            path = space.clear_path(folder.path)
            if is_clear:
                folders.append(folder)
            elif path is None or (keyring and not any(keyring.covering(folder.path))):
                unnamed.append(folder)
            else:
                folders.append(replace(folder, path=path))
        nested = tuple(place for f in folders for place in self.nesting.places_in(f.id, f.path))
        folders += [drive for folder in folders for drive in self._drives_in(folder)]
        folders.sort(key=lambda folder: -len(folder.path))
        return replace(space, folders=tuple(folders), unnamed=tuple(unnamed), nested=nested)

    def _drives_in(self, outer: Folder) -> Iterator[Folder]:
        sql = "SELECT id, path, read_only FROM drives WHERE folder = ?"
        for drive_id, encoded, is_read_only in self.database.rows(sql, outer.id):
            path = decode_path(encoded)
            drive = Folder(drive_id, outer.namespace, path, outer.locate(path), outer=outer.id)
            yield self.as_read_only(drive) if is_read_only else drive
