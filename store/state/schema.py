"""The schema of `spaces.db`, which holds all that a device cannot rebuild."""

# This script has been released, so it never changes. Its "ledger" is the `AccessStore`.
_VERSION_1 = """
CREATE TABLE spaces (namespace BLOB PRIMARY KEY, name TEXT NOT NULL UNIQUE, mirror INTEGER NOT NULL);
CREATE TABLE secrets (namespace BLOB PRIMARY KEY, seed BLOB NOT NULL);  -- outlives leaving the space
CREATE TABLE grants (
    namespace BLOB NOT NULL REFERENCES spaces ON DELETE CASCADE,
    read BLOB PRIMARY KEY,
    write BLOB
);
CREATE TABLE folders (
    id TEXT PRIMARY KEY,
    namespace BLOB NOT NULL REFERENCES spaces ON DELETE CASCADE,
    path BLOB NOT NULL,  -- as its grant has it, so perhaps sealed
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

CREATE TABLE gateway (one INTEGER PRIMARY KEY, url TEXT NOT NULL);
CREATE TABLE links (
    name TEXT PRIMARY KEY,
    id BLOB NOT NULL,
    namespace BLOB NOT NULL,
    route BLOB NOT NULL,
    path BLOB NOT NULL,
    until INTEGER NOT NULL
);
CREATE TABLE ended_tokens (id BLOB, signer BLOB, origin BLOB, root BLOB, PRIMARY KEY (id, signer));
CREATE INDEX ended_tokens_by_origin ON ended_tokens (origin, root);

-- The ledger's. They outlive leaving a space, so that coming back revives nothing.
CREATE TABLE news (notice BLOB NOT NULL);
CREATE TABLE heard (revocation BLOB, device BLOB, PRIMARY KEY (revocation, device)) WITHOUT ROWID;
CREATE TABLE names (name TEXT PRIMARY KEY, id BLOB NOT NULL UNIQUE);
CREATE TABLE approvals (approval BLOB NOT NULL);
CREATE TABLE denials (capability BLOB PRIMARY KEY, lapse INTEGER NOT NULL)
"""

_VERSION_2 = """
-- A folder that cannot be written has its marker in the home.
ALTER TABLE folders ADD COLUMN read_only INTEGER NOT NULL DEFAULT 0;

-- File systems that are mounted inside a folder. Each is synced as a folder of its own.
CREATE TABLE drives (
    id TEXT PRIMARY KEY,
    folder TEXT NOT NULL REFERENCES folders ON DELETE CASCADE,
    path BLOB NOT NULL,  -- from the space's root, in clear
    read_only INTEGER NOT NULL
);

-- Ignore rules that peers have replaced, and the user's answers about what that uncovered. Both outlive
-- leaving a space, so that joining it again sends no secret.
CREATE TABLE earlier_rules (
    namespace BLOB,
    directory BLOB,
    rules BLOB NOT NULL,
    PRIMARY KEY (namespace, directory)
);
CREATE TABLE uncovered (
    namespace BLOB,
    key BLOB,
    send INTEGER NOT NULL,
    PRIMARY KEY (namespace, key)
) WITHOUT ROWID;

-- When each piece of access news was heard. It is NULL for what version 1 stored.
ALTER TABLE news ADD COLUMN time INTEGER;
-- The devices that spoke version 1 of the protocol when they were last met.
CREATE TABLE old_peers (device BLOB PRIMARY KEY);

-- A folder that has moved to a successor has its path in clear, since the new keys may not have arrived.
ALTER TABLE folders ADD COLUMN is_clear INTEGER NOT NULL DEFAULT 0;
-- This device's grants for the spaces that a space has succeeded.
CREATE TABLE former_grants (
    namespace BLOB NOT NULL REFERENCES spaces ON DELETE CASCADE,
    read BLOB PRIMARY KEY
);
-- A hash of the grants that the recovery file of a space listed when it was last written here.
CREATE TABLE recovery_files (
    namespace BLOB PRIMARY KEY REFERENCES spaces ON DELETE CASCADE,
    grants BLOB NOT NULL
);
-- The grants that this device has given again in a successor, each with the old ones that it stands for.
CREATE TABLE regranted (route BLOB, old_route BLOB, PRIMARY KEY (route, old_route)) WITHOUT ROWID;

-- A short link's token is derived from the device's key and this salt, which is NULL for other links.
ALTER TABLE links ADD COLUMN salt BLOB;
ALTER TABLE links ADD COLUMN label TEXT;

-- The spaces that the user has paused, by name, which a successor keeps. An empty name pauses the device.
CREATE TABLE pauses (name TEXT PRIMARY KEY);

-- The places in a folder that belong, or belonged, to the folder of another space. A row is stored before
-- its folder is, so that no scan ever sees the folder without it.
CREATE TABLE nested (
    folder TEXT,
    names BLOB,  -- from the folder's directory
    inner_folder TEXT,  -- NULL until a folder is bound there
    PRIMARY KEY (folder, names)
);
-- The grants for inner spaces that this device gave along with another, and that end with it.
CREATE TABLE inner_grants (
    route BLOB,
    inner_namespace BLOB,
    inner_route BLOB,
    PRIMARY KEY (route, inner_route)
) WITHOUT ROWID;
"""

MIGRATIONS = (_VERSION_1, _VERSION_2)
