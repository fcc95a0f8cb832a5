"""The schema of `index.db`, which holds all that can be rebuilt from the folders and the peers.

A `key` is a file's path as `path_key` gives it. Timestamps are 8 big-endian bytes, since SQLite's
integers are signed. A table with AUTOINCREMENT is also a feed: readers keep the last number they saw.

A file at rest has one row in each of `entries`, `copies` and `files`, and its record is stored once. The
three records differ during a sync:

- `entries.record` is what its author signed, and what peers are sent. It changes when an entry arrives.
- `copies.record` is what the bytes of a copy were checked against. It never changes, so a copy can outlive
  its entry in the history. An entry is linked only to a copy with the same content.
- `files.record` is the version that the folder last showed, and so the one that an edit starts from. It
  changes when a file is placed or scanned. Its `copy`, if any, lies at that path and has that content.

A row of `copies` leaves out what it shares with its entry, and a row of `files` what it shares with its copy.
Triggers fill those columns in before the other row goes.

The comments in a released script keep that release's words: `unsettled` holds the dirty paths, `doubted`
is a `Standing`, and `stamp` is a `FileStat`.
"""

from capabilities.fingerprints import LEVELS

# The name of every conflict copy contains these bytes.
CONFLICT_MARK = b" (conflict "


def is_marked(column: str) -> str:
    """Returns an SQL condition that is true if the column contains `CONFLICT_MARK`."""
    return f"instr({column}, x'{CONFLICT_MARK.hex()}')"


# Entries are indexed by this many bytes of their ids, and files of one chunk by as many of its hash.
PREFIX = 6

# This script has been released, so it never changes.
_VERSION_1 = f"""
CREATE TABLE capabilities (
    id INTEGER PRIMARY KEY,
    encoded BLOB NOT NULL UNIQUE,
    needed INTEGER  -- the rank that its entries were last held to
);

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
    countersignature BLOB,
    rank INTEGER NOT NULL,  -- of its countersigner
    doubted INTEGER NOT NULL DEFAULT 0,  -- its writer is revoked, and that rank will not do
    size INTEGER NOT NULL,
    live INTEGER NOT NULL DEFAULT 1,  -- 0 once it is known not to be shown
    copy INTEGER REFERENCES copies ON DELETE SET NULL,  -- its verified content
    -- In a sealed space: the position that peers know, and on a member the record in clear, and its key.
    sealed_position BLOB,
    opened BLOB,
    secret BLOB
);
CREATE UNIQUE INDEX sealed_in_order ON entries (namespace, sealed_position) WHERE sealed_position NOT NULL;
CREATE UNIQUE INDEX entries_in_order ON entries (namespace, position);
CREATE INDEX entries_by_time ON entries (timestamp);
CREATE INDEX marked_entries ON entries (namespace) WHERE {is_marked("position")};
CREATE INDEX doubted_entries ON entries (capability) WHERE doubted;
CREATE INDEX entries_by_copy ON entries (copy) WHERE copy IS NOT NULL;

-- Paths whose records or content have changed since they were last written out.
CREATE TABLE unsettled (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    namespace BLOB NOT NULL,
    key BLOB NOT NULL,
    beyond BLOB AS (CAST(substr(key, 1, length(key) - 1) || x'02' AS BLOB)),  -- the end of its `key_range`
    UNIQUE (namespace, key) ON CONFLICT REPLACE
);

-- Entries whose content is to be fetched.
CREATE TABLE wanted (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    entry INTEGER NOT NULL UNIQUE REFERENCES entries ON DELETE CASCADE,
    first_denied INTEGER,  -- for this device's own entries: when a peer first and last lacked it
    last_denied INTEGER
);

-- Whole files on this device. One lies at `place` in its folder, or else in a spool under `name`.
CREATE TABLE copies (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    namespace BLOB NOT NULL,
    key BLOB NOT NULL,  -- key, subspace and timestamp are those of the entry it was verified for
    subspace BLOB NOT NULL,
    timestamp BLOB NOT NULL,
    record BLOB NOT NULL,
    folder TEXT,  -- NULL for the home's spool
    name TEXT NOT NULL,
    place BLOB,
    pristine INTEGER NOT NULL,  -- has never been where a user could write to it
    retired INTEGER,  -- since when no entry has needed it
    retired_seq INTEGER,  -- and the last entry that had arrived by then
    shelved TEXT,  -- its size and time when it was taken out of the folder
    size INTEGER NOT NULL
);
CREATE INDEX copies_by_key ON copies (namespace, key);
CREATE INDEX shelved_copies ON copies (folder) WHERE shelved IS NOT NULL;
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
    sealing BLOB,  -- the id of the key that gives the bytes this hash, if they are to be sealed
    PRIMARY KEY (hash, copy) ON CONFLICT IGNORE
) WITHOUT ROWID;
CREATE INDEX chunks_by_copy ON chunks (copy, sealing);

CREATE TABLE phases (folder TEXT PRIMARY KEY, phase TEXT NOT NULL, rules BLOB);

-- What each folder held when it was last scanned or written.
CREATE TABLE files (
    folder TEXT NOT NULL,
    parent BLOB NOT NULL,
    name BLOB NOT NULL,
    stamp TEXT NOT NULL,
    record BLOB NOT NULL,
    copy INTEGER,
    sure INTEGER NOT NULL,
    state INTEGER NOT NULL,
    local_identity BLOB,
    PRIMARY KEY (folder, parent, name) ON CONFLICT REPLACE
) WITHOUT ROWID;
CREATE INDEX marked_files ON files (folder) WHERE {is_marked("name")};
CREATE INDEX files_by_state ON files (folder, state) WHERE state != 0;

CREATE TABLE history (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    namespace BLOB NOT NULL,
    key BLOB NOT NULL,
    record BLOB NOT NULL,
    size INTEGER NOT NULL,
    copy INTEGER UNIQUE ON CONFLICT REPLACE REFERENCES copies ON DELETE CASCADE,
    time INTEGER NOT NULL,
    deleted INTEGER NOT NULL
);
CREATE INDEX history_by_key ON history (namespace, key);

-- Pruned entries that are yet to be kept as conflict copies.
CREATE TABLE forks (
    id BLOB PRIMARY KEY,
    namespace BLOB NOT NULL,
    key BLOB NOT NULL,
    subspace BLOB NOT NULL,
    timestamp BLOB NOT NULL,
    record BLOB NOT NULL
);

-- Paths in which this device has every entry that a revocation's signer countersigned.
CREATE TABLE accounts (revocation BLOB NOT NULL, namespace BLOB NOT NULL, path BLOB NOT NULL);
CREATE INDEX accounts_by_revocation ON accounts (revocation);

-- Revoked writers' entries that were held here, and that nobody countersigned.
CREATE TABLE aside (
    id BLOB PRIMARY KEY,
    namespace BLOB NOT NULL,
    key BLOB NOT NULL,
    position BLOB NOT NULL,
    timestamp BLOB NOT NULL,
    time INTEGER NOT NULL
);
CREATE INDEX aside_by_key ON aside (namespace, key);

CREATE TABLE clocks (device BLOB PRIMARY KEY, seconds INTEGER NOT NULL, seen INTEGER NOT NULL);

-- The time that this device goes by for dropping what is old, and when its clock first read far later.
CREATE TABLE believed (one INTEGER PRIMARY KEY, time INTEGER NOT NULL, leap INTEGER);

-- When this device's key was last seen to have acted somewhere else, later than `since`.
CREATE TABLE twins (namespace BLOB PRIMARY KEY, since INTEGER NOT NULL, seen INTEGER);

CREATE TABLE problems (
    namespace BLOB NOT NULL,
    stage TEXT NOT NULL,
    key BLOB NOT NULL,
    message TEXT NOT NULL,
    PRIMARY KEY (namespace, stage, key) ON CONFLICT REPLACE
) WITHOUT ROWID
"""

_SMALLER_ROWS = f"""
-- Namespaces, authors and the ids of folders. The three large tables hold only their numbers.
CREATE TABLE numbers (id INTEGER PRIMARY KEY, value BLOB NOT NULL UNIQUE);
INSERT INTO numbers (value)
    SELECT namespace FROM entries UNION SELECT substr(position, -32) FROM entries
    UNION SELECT namespace FROM copies UNION SELECT subspace FROM copies
    UNION SELECT folder FROM copies WHERE folder NOT NULL UNION SELECT folder FROM files;

-- The signed encoding of an entry is not stored, since it follows from the other columns.
CREATE TABLE new_entries (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    space INTEGER NOT NULL,
    capability INTEGER NOT NULL,
    author INTEGER NOT NULL,
    size INTEGER NOT NULL,
    copy INTEGER REFERENCES copies ON DELETE SET NULL,  -- its verified content
    live INTEGER NOT NULL DEFAULT 1,  -- 0 once it is known not to be shown
    doubted INTEGER NOT NULL DEFAULT 0,  -- a `Standing`
    rank INTEGER NOT NULL,  -- of its countersigner
    id BLOB NOT NULL,
    key BLOB NOT NULL,
    timestamp BLOB NOT NULL,
    signature BLOB NOT NULL,
    record BLOB NOT NULL,
    countersignature BLOB,
    -- In a sealed space: the key that peers know, and on a member the record in clear, and its secret.
    sealed_key BLOB,
    opened BLOB,
    secret BLOB
);
INSERT INTO new_entries
    SELECT seq, (SELECT id FROM numbers WHERE value = namespace), capability,
        (SELECT id FROM numbers WHERE value = substr(position, -32)), size, copy, live, doubted, rank, id,
        substr(position, 1, length(position) - 36), timestamp, signature, record, countersignature,
        substr(sealed_position, 1, length(sealed_position) - 36), opened, secret
    FROM entries;

CREATE TABLE new_copies (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    space INTEGER NOT NULL,
    folder INTEGER,  -- NULL for the home's spool
    size INTEGER NOT NULL,
    name TEXT NOT NULL,
    pristine INTEGER NOT NULL,  -- has never been where a user could write to it
    place BLOB,  -- its key in the folder, which is empty for the key of `entry`, or NULL in a spool
    digest BLOB,  -- the start of its chunk's hash if it has only one, which then has no row in `chunks`
    -- The entry that it was verified for. While that links to it, the next four columns may be NULL.
    entry INTEGER,
    key BLOB,
    author INTEGER,
    timestamp BLOB,
    record BLOB,
    retired INTEGER,  -- since when no entry has needed it
    retired_seq INTEGER,  -- and the last entry that had arrived by then
    shelved TEXT  -- its size and time when it was taken out of the folder
);
-- A copy's record began with four bytes for its tag and two empty lists, and went on like its entry's.
INSERT INTO new_copies
    SELECT c.id, (SELECT id FROM numbers WHERE value = c.namespace),
        (SELECT id FROM numbers WHERE value = folder), c.size, name, pristine,
        iif(e.seq AND place = c.key, x'', place),
        (SELECT substr(hash, 1, {PREFIX}) FROM chunks k
            WHERE k.copy = c.id AND sealing IS NULL AND list IS NULL AND length = c.size),
        e.seq, iif(e.seq, NULL, c.key), iif(e.seq, NULL, (SELECT id FROM numbers WHERE value = subspace)),
        iif(e.seq, NULL, c.timestamp), iif(e.seq, NULL, c.record), retired, retired_seq, shelved
    FROM copies c LEFT JOIN entries e
        ON e.namespace = c.namespace AND e.position = CAST(c.key || x'00010000' || subspace AS BLOB)
        AND e.copy = c.id AND e.timestamp = c.timestamp
        AND substr(coalesce(opened, e.record), 4 - length(c.record)) = substr(c.record, 5);
DELETE FROM chunks WHERE sealing IS NULL AND (SELECT digest FROM new_copies WHERE id = copy) NOT NULL;

CREATE TABLE new_files (
    folder INTEGER NOT NULL,
    parent BLOB NOT NULL,
    name BLOB NOT NULL,
    stamp BLOB NOT NULL,
    record BLOB,  -- NULL if it is that of `copy`
    copy INTEGER,
    sure INTEGER NOT NULL,
    state INTEGER NOT NULL,
    local_identity BLOB,
    hold INTEGER NOT NULL,
    PRIMARY KEY (folder, parent, name) ON CONFLICT REPLACE
) WITHOUT ROWID;
-- Version 1 did not record that a file is private, so each such file is looked at again. 36 is 0o044.
INSERT INTO new_files
    SELECT (SELECT id FROM numbers WHERE value = f.folder), parent, name, stamp,
        nullif(record, (SELECT coalesce(c.record, e.opened, e.record)
            FROM new_copies c LEFT JOIN new_entries e ON e.seq = c.entry WHERE c.id = f.copy)),
        copy, sure AND CAST(stamp AS INTEGER) & 36 = 36, state, local_identity, 0
    FROM files f;

-- No number is ever given out twice.
DELETE FROM sqlite_sequence WHERE name IN ('new_entries', 'new_copies');
UPDATE sqlite_sequence SET name = 'new_' || name WHERE name IN ('entries', 'copies');
DROP TABLE entries;
DROP TABLE copies;
DROP TABLE files;
DROP TABLE arrivals;
ALTER TABLE new_entries RENAME TO entries;
ALTER TABLE new_copies RENAME TO copies;
ALTER TABLE new_files RENAME TO files;

CREATE UNIQUE INDEX entries_in_order ON entries (space, key, author);
CREATE UNIQUE INDEX sealed_in_order ON entries (space, sealed_key, author) WHERE sealed_key NOT NULL;
CREATE INDEX entries_by_id ON entries (substr(id, 1, {PREFIX}));
CREATE INDEX entries_by_time ON entries (timestamp);
CREATE INDEX entries_by_copy ON entries (copy) WHERE copy IS NOT NULL;
CREATE INDEX marked_entries ON entries (space) WHERE {is_marked("key")};
CREATE INDEX doubted_entries ON entries (capability) WHERE doubted;

CREATE INDEX copies_by_key ON copies (space, key) WHERE key IS NOT NULL;
CREATE INDEX copies_by_digest ON copies (digest) WHERE digest IS NOT NULL;
CREATE INDEX spooled_copies ON copies (folder) WHERE place IS NULL;
CREATE INDEX shelved_copies ON copies (folder) WHERE shelved IS NOT NULL;
CREATE INDEX retired_copies ON copies (retired) WHERE retired IS NOT NULL;

CREATE INDEX marked_files ON files (folder) WHERE {is_marked("name")};
CREATE INDEX files_by_state ON files (folder, state, hold) WHERE state != 0;
CREATE INDEX files_by_copy ON files (copy) WHERE record IS NULL;
"""

_FILL_IN_COPY = """
    UPDATE copies SET entry = NULL, key = OLD.key, author = OLD.author, timestamp = OLD.timestamp,
        record = coalesce(OLD.opened, OLD.record), place = iif(place = x'', OLD.key, place)
    WHERE entry = OLD.seq"""

_SHARED_COLUMNS = f"""
CREATE TRIGGER entry_removed AFTER DELETE ON entries WHEN OLD.copy NOT NULL BEGIN
    {_FILL_IN_COPY} AND id = OLD.copy;
END;
-- A set-aside entry, whose `doubted` is 2, is not found at its path, so no copy relies on it.
CREATE TRIGGER entry_unlinked AFTER UPDATE OF copy, space ON entries
WHEN OLD.copy NOT NULL OR NEW.doubted = 2 BEGIN
    {_FILL_IN_COPY} AND id = coalesce(OLD.copy, NEW.copy);
END;
CREATE TRIGGER copy_removed BEFORE DELETE ON copies BEGIN
    UPDATE files
    SET record = coalesce(OLD.record, (SELECT coalesce(opened, record) FROM entries WHERE seq = OLD.entry))
    WHERE copy = OLD.id AND record IS NULL;
END;
"""


def _outdate_fingerprints(row: str) -> str:
    """Returns a trigger's condition and body, which delete the nodes that span an entry's position."""
    author = f"(SELECT value FROM numbers WHERE id = {row}.author)"
    position = f"CAST(coalesce({row}.sealed_key, {row}.key) || x'00010000' || {author} AS BLOB)"
    in_space = f"FROM fingerprints WHERE space = {row}.space"
    deletions = (
        f"DELETE {in_space} AND level = {level} AND lower < {position}"
        f" AND upper = (SELECT min(upper) {in_space} AND level = {level} AND upper >= {position});"
        for level in range(1, LEVELS + 1)
    )
    return f"EXISTS (SELECT 1 {in_space}) BEGIN {' '.join(deletions)} END"


_FINGERPRINTS = f"""
-- A cache of the nodes of each space's tree of fingerprints. A node has the positions in (lower, upper].
CREATE TABLE fingerprints (
    space INTEGER NOT NULL,
    level INTEGER NOT NULL,
    lower BLOB NOT NULL,
    upper BLOB NOT NULL,
    height INTEGER NOT NULL,
    count INTEGER NOT NULL,
    earliest BLOB NOT NULL,
    latest BLOB NOT NULL,
    hash BLOB NOT NULL,
    PRIMARY KEY (space, level, upper) ON CONFLICT REPLACE
) WITHOUT ROWID;
CREATE TRIGGER range_grown AFTER INSERT ON entries WHEN {_outdate_fingerprints("NEW")};
CREATE TRIGGER range_shrunk AFTER DELETE ON entries WHEN {_outdate_fingerprints("OLD")};
CREATE TRIGGER range_left AFTER UPDATE OF space, doubted ON entries
WHEN (OLD.space, OLD.doubted) != (NEW.space, NEW.doubted) AND {_outdate_fingerprints("OLD")};
CREATE TRIGGER range_entered AFTER UPDATE OF space ON entries WHEN {_outdate_fingerprints("NEW")};
"""

_NEW_TABLES = """
-- Paths that wait until all other files in `directory` have arrived.
CREATE TABLE deferred (
    namespace BLOB NOT NULL,
    directory BLOB NOT NULL,
    key BLOB NOT NULL,
    PRIMARY KEY (namespace, directory, key) ON CONFLICT IGNORE
) WITHOUT ROWID;

CREATE TABLE markers (
    folder TEXT PRIMARY KEY,
    changes INTEGER,  -- the count that was last written into the folder's marker
    root BLOB,  -- the identity of its directory
    doubt BLOB  -- set while it may be an older copy of itself
);

-- The room that a version takes, without the chunks that it shares. It is NULL until it has been measured.
ALTER TABLE history ADD COLUMN disk INTEGER;
CREATE INDEX unmeasured_history ON history (id) WHERE disk IS NULL;
-- A `Priority`, which says how late the version is dropped.
ALTER TABLE history ADD COLUMN priority INTEGER NOT NULL DEFAULT 0;

-- The chunk lists of the versions that are not kept whole. Here and below, the home's `folder` is ''.
CREATE TABLE history_lists (
    version INTEGER PRIMARY KEY REFERENCES history ON DELETE CASCADE,
    folder TEXT NOT NULL,
    leaves BLOB NOT NULL,
    space BLOB NOT NULL  -- the namespace that its chunks are named for, which a recovery does not change
);

-- The files that hold those chunks, with the number of versions that use each.
CREATE TABLE history_chunks (
    folder TEXT NOT NULL,
    name TEXT NOT NULL,
    disk INTEGER NOT NULL,
    uses INTEGER NOT NULL,
    PRIMARY KEY (folder, name)
) WITHOUT ROWID;

-- Entries that are no longer shown, with their paths and records in clear.
CREATE TABLE superseded (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    namespace BLOB NOT NULL,
    key BLOB NOT NULL,
    subspace BLOB NOT NULL,
    timestamp BLOB NOT NULL,
    entry BLOB NOT NULL,
    record BLOB NOT NULL,
    secret BLOB,
    time INTEGER NOT NULL,
    stood INTEGER NOT NULL,  -- it was not in quarantine
    had_content INTEGER NOT NULL  -- it was linked to a verified copy
);
CREATE INDEX superseded_by_key ON superseded (namespace, key);
CREATE INDEX superseded_by_entry ON superseded (entry);

-- The write capabilities that peers have proved here, with the last number in `superseded` at the first time.
CREATE TABLE proved_writes (
    capability BLOB PRIMARY KEY,
    namespace BLOB NOT NULL,
    origin BLOB NOT NULL,
    superseded INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX proved_writes_by_origin ON proved_writes (origin);

-- What the daemon did unasked and the user should hear of. There is one for each path and topic.
CREATE TABLE notices (
    namespace BLOB NOT NULL,
    topic TEXT NOT NULL,
    key BLOB NOT NULL,
    message TEXT NOT NULL,
    time INTEGER NOT NULL,
    PRIMARY KEY (namespace, topic, key) ON CONFLICT REPLACE
) WITHOUT ROWID;

-- Entries whose content this device gives up once a peer has shown that it holds it too.
CREATE TABLE handovers (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    entry INTEGER NOT NULL UNIQUE REFERENCES entries ON DELETE CASCADE,
    confirmed INTEGER NOT NULL DEFAULT 0
);

-- Entries that arrived after their author's grant had ended, as far as this device knew then.
CREATE TABLE late (entry INTEGER PRIMARY KEY REFERENCES entries ON DELETE CASCADE);

-- A row of `aside` now describes a row of `entries` with the same id, until that is dropped.
ALTER TABLE aside ADD COLUMN timely INTEGER NOT NULL DEFAULT 0;
ALTER TABLE aside ADD COLUMN review INTEGER NOT NULL DEFAULT 1;  -- a `Review`
ALTER TABLE aside ADD COLUMN opened INTEGER;  -- numbers the rows in the order that they became open
CREATE INDEX aside_in_order ON aside (opened);

-- A peer was sent the open entries up to `opened`, in a pass that began at `time`. `view` is a hash of the
-- areas that it shared then.
CREATE TABLE handed_in (
    device BLOB PRIMARY KEY,
    view BLOB NOT NULL,
    opened INTEGER NOT NULL,
    time INTEGER NOT NULL
);

-- The peers that this device has caught up with since a grant's end, by both clocks, and when it first did.
CREATE TABLE expiry_witnesses (
    namespace BLOB,
    ending BLOB,
    device BLOB,
    time INTEGER NOT NULL,
    PRIMARY KEY (namespace, ending, device)
) WITHOUT ROWID;

-- Some peer has had every entry up to `seq` at and below `key`, which is in clear.
CREATE TABLE delivered (
    namespace BLOB,
    key BLOB,
    seq INTEGER NOT NULL,
    PRIMARY KEY (namespace, key)
) WITHOUT ROWID;
INSERT INTO delivered
    SELECT (SELECT value FROM numbers WHERE id = space), x'0001', max(seq) FROM entries GROUP BY space;

-- This device's own entries that a peer says it has set aside, and when. `time` is 0 once one was taken in.
CREATE TABLE aside_elsewhere (
    entry INTEGER PRIMARY KEY REFERENCES entries ON DELETE CASCADE,
    time INTEGER NOT NULL
);
"""

MIGRATIONS = (_VERSION_1, _SMALLER_ROWS + _SHARED_COLUMNS + _FINGERPRINTS + _NEW_TABLES)
