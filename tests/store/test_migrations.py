import sqlite3
from contextlib import closing

import pytest

from store.database import Database
from store.errors import NewerFormat

FIRST = "CREATE TABLE t (a); INSERT INTO t VALUES (1)"
SECOND = "ALTER TABLE t ADD COLUMN b; UPDATE t SET b = a + 1  -- a comment may end a script"


def rows(file, *migrations):
    with closing(Database(file, migrations)) as database:
        return database.rows("SELECT * FROM t")


def test_an_older_database_gets_each_step_that_it_lacks_once(tmp_path):
    assert rows(tmp_path / "old", FIRST) == [(1,)]
    for file in ("old", "old", "new"):
        assert rows(tmp_path / file, FIRST, SECOND) == [(1, 2)]
    with pytest.raises(NewerFormat):
        rows(tmp_path / "old", FIRST)


def test_a_migration_that_fails_leaves_the_old_version_whole(tmp_path):
    rows(tmp_path / "db", FIRST)
    with pytest.raises(sqlite3.OperationalError):
        rows(tmp_path / "db", FIRST, SECOND, "DROP TABLE missing")
    assert rows(tmp_path / "db", FIRST) == [(1,)]
