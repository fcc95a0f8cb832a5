"""The parts of a store, opened together."""

import os
import pathlib

from capabilities.keys import Random
from store import schema
from store.copies import Copies
from store.database import Database
from store.entries import Entries
from store.files import Files
from store.landing import Landing
from store.problems import Problems
from store.spaces import Space, Spaces


class Store:
    """One process at a time may open a directory; its threads may share the result."""

    def __init__(self, directory: pathlib.Path, random: Random) -> None:
        self.spaces = Spaces(directory / "spaces.db")
        self.index = Database(directory / "index.db", schema.SCHEMA, schema.VERSION)
        spool = directory / "spool"
        spool.mkdir(mode=0o700, exist_ok=True)
        self.entries = Entries(self.index)
        self.copies = Copies(self.index, self.entries, self.spaces, os.fsencode(spool), random)
        self.files = Files(self.index)
        self.problems = Problems(self.index)
        self.landing = Landing(self.index, self.spaces, self.entries, self.copies, self.problems)

    def close(self) -> None:
        self.index.close()
        self.spaces.database.close()

    def forget(self, space: Space) -> None:
        """Drops a space and its spooled content. Files in its folders stay."""
        spooled = [self.copies.location(copy) for copy in self.copies.spooled(space.namespace)]
        # One transaction keeps out entries that a connection is still delivering.
        with self.index.transaction():
            for table in ("entries", "copies", "unsettled", "problems"):
                self.index.run(f"DELETE FROM {table} WHERE namespace = ?", space.namespace)
            for table in ("files", "phases"):
                self.index.run_many(f"DELETE FROM {table} WHERE folder = ?", [(f.id,) for f in space.folders])
            self.spaces.remove(space.namespace)
        for file in spooled:
            pathlib.Path(os.fsdecode(file)).unlink(missing_ok=True)
