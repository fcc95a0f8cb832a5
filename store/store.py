"""The parts of a store, opened together."""

import os
import pathlib
import sqlite3

from capabilities.keys import Random
from store import schema
from store.copies import Copies
from store.database import Database, is_damage
from store.entries import Entries
from store.files import Files
from store.forks import Forks
from store.history import History
from store.landing import Landing
from store.phases import Phases
from store.problems import Problems
from store.spaces import Space, Spaces


class Store:
    """One process at a time may open a directory; its threads may share the result."""

    def __init__(self, directory: pathlib.Path, random: Random) -> None:
        self.spaces = Spaces(directory / "spaces.db")
        self._index_file = directory / "index.db"
        self.index = self._open_index()
        spool = directory / "spool"
        spool.mkdir(mode=0o700, exist_ok=True)
        self.forks = Forks(self.index)
        self.entries = Entries(self.index, self.forks)
        self.copies = Copies(self.index, self.entries, self.spaces, os.fsencode(spool), random)
        self.files = Files(self.index)
        self.phases = Phases(self.index)
        self.history = History(self.index)
        self.problems = Problems(self.index)
        self.landing = Landing(self.index, self.spaces, self.entries, self.copies, self.problems)

    def close(self) -> None:
        self.index.close()
        if self.index.damaged:
            self._set_index_aside()
        self.spaces.database.close()

    def forget(self, space: Space) -> None:
        """Drops a space and its spooled content. Files in its folders stay."""
        spooled = [self.copies.location(copy) for copy in self.copies.spooled(space.namespace)]
        # One transaction keeps out entries that a connection is still delivering.
        with self.index.transaction():
            for table in ("entries", "copies", "unsettled", "problems", "history", "forks", "twins"):
                self.index.run(f"DELETE FROM {table} WHERE namespace = ?", space.namespace)
            for table in ("files", "phases"):
                self.index.run_many(f"DELETE FROM {table} WHERE folder = ?", [(f.id,) for f in space.folders])
            self.spaces.remove(space.namespace)
        for file in spooled:
            pathlib.Path(os.fsdecode(file)).unlink(missing_ok=True)

    def _open_index(self) -> Database:
        try:
            return Database(self._index_file, schema.SCHEMA, schema.VERSION)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
        self._set_index_aside()
        return Database(self._index_file, schema.SCHEMA, schema.VERSION)

    def _set_index_aside(self) -> None:
        """The next one starts empty, and is rebuilt from the folders and the peers."""
        for suffix in ("-wal", "-shm"):
            pathlib.Path(f"{self._index_file}{suffix}").unlink(missing_ok=True)
        self._index_file.replace(self._index_file.with_suffix(".damaged"))
