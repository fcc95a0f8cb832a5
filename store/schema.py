"""The index: all that can be rebuilt from the folders and the peers.

A `key` is a file's path as `path_key` gives it. Timestamps are 8 big-endian bytes, since SQLite's
integers are signed. A table with AUTOINCREMENT is also a feed: readers keep the last number they saw.
"""

VERSION = 1

SCHEMA = """
CREATE TABLE capabilities (id INTEGER PRIMARY KEY, encoded BLOB NOT NULL UNIQUE);

CREATE TABLE entries (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id BLOB NOT NULL UNIQUE,
    namespace BLOB NOT NULL,
    position BLOB NOT NULL,
    timestamp BLOB NOT NULL,
    capability INTEGER NOT NULL,
    encoded BLOB NOT NULL,
    signature BLOB NOT NULL,
    record BLOB NOT NULL,
    size INTEGER NOT NULL,
    live INTEGER NOT NULL DEFAULT 1,  -- 0 once it is known not to be shown
    copy INTEGER REFERENCES copies ON DELETE SET NULL  -- its verified content
);
CREATE UNIQUE INDEX entries_in_order ON entries (namespace, position);
CREATE INDEX entries_by_copy ON entries (copy) WHERE copy IS NOT NULL;

-- Paths whose records or content have changed since they were last written out.
CREATE TABLE unsettled (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    namespace BLOB NOT NULL,
    key BLOB NOT NULL,
    UNIQUE (namespace, key) ON CONFLICT REPLACE
);

-- Entries whose content is to be fetched.
CREATE TABLE wanted (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    entry INTEGER NOT NULL UNIQUE REFERENCES entries ON DELETE CASCADE
);

-- Whole files on this device. One lies at `place` in its folder, or else in a spool under `name`.
CREATE TABLE copies (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    namespace BLOB NOT NULL,
    key BLOB NOT NULL,  -- key, subspace and timestamp are those of the entry it was verified for
    subspace BLOB NOT NULL,
    timestamp BLOB NOT NULL,
    content BLOB NOT NULL,
    folder TEXT,  -- NULL for the home's spool
    name TEXT NOT NULL,
    place BLOB,
    pristine INTEGER NOT NULL,  -- has never been where a user could write to it
    retired INTEGER  -- since when no entry has needed it
);
CREATE INDEX copies_by_key ON copies (namespace, key);
CREATE INDEX retired_copies ON copies (retired) WHERE retired IS NOT NULL;

-- Copies that have just become readable, or have moved.
CREATE TABLE arrivals (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    copy INTEGER NOT NULL UNIQUE ON CONFLICT REPLACE REFERENCES copies ON DELETE CASCADE
);

CREATE TABLE chunks (
    hash BLOB NOT NULL,
    copy INTEGER NOT NULL REFERENCES copies ON DELETE CASCADE,
    offset INTEGER NOT NULL,
    length INTEGER NOT NULL,
    list BLOB,  -- a piece of a chunk list is in no file, so it is kept here
    PRIMARY KEY (hash, copy) ON CONFLICT IGNORE
) WITHOUT ROWID;
CREATE INDEX chunks_by_copy ON chunks (copy);

CREATE TABLE phases (folder TEXT PRIMARY KEY, phase TEXT NOT NULL);

-- What each folder held when it was last scanned or written.
CREATE TABLE files (
    folder TEXT NOT NULL,
    parent BLOB NOT NULL,
    name BLOB NOT NULL,
    stamp TEXT NOT NULL,
    sure INTEGER NOT NULL,
    local INTEGER NOT NULL,
    record BLOB NOT NULL,
    copy INTEGER,
    PRIMARY KEY (folder, parent, name) ON CONFLICT REPLACE
) WITHOUT ROWID;

CREATE TABLE problems (
    namespace BLOB NOT NULL,
    stage TEXT NOT NULL,
    key BLOB NOT NULL,
    message TEXT NOT NULL,
    PRIMARY KEY (namespace, stage, key) ON CONFLICT REPLACE
) WITHOUT ROWID
"""
