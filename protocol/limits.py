"""Caps on what a peer can make this side hold or do. Both sides keep to them."""

# One message or chunk. Room for a full batch of entries plus the largest single one.
MAX_FRAME = 1024 * 1024
# The largest chunk there is.
MAX_UNPACKED = 256 * 1024
# A batch of entries is closed once it passes this.
ENTRY_BATCH_BYTES = 128 * 1024

# Grants that one side may prove on a connection; each costs signature checks.
MAX_PROOFS = 256
# Groups that a denial asks after.
MAX_WITHIN = 1024
# An offer is padded to a multiple of this, so that its length says little.
OFFER_PADDING = 64
MAX_OFFER = 16384

# Ids of notices in one message, and in all that are remembered of a peer.
MAX_KNOWN_BATCH = 4096
MAX_KNOWN = 64 * 1024
# News is applied once this much has gathered, even if more is to come.
MAX_NEWS_RUN = 8 * 1024 * 1024

# What a small thing costs in memory, besides its bytes.
OBJECT_BYTES = 200

# Accounts that may wait for one reconciliation: room for several thousand.
MAX_ACCOUNT_BYTES = 4 * 1024 * 1024

# Queries that one side may have unanswered.
MAX_QUERIES = 64
# A range with no more entries than this is listed, not fingerprinted.
MAX_LISTING = 32
# A differing range is split this many ways.
MAX_PARTS = 16
# Splitting 2**64 entries takes 16 rounds; more is a peer that stalls.
MAX_SPLIT_DEPTH = 24
# The bounds of the ranges that wait to be asked about, together.
MAX_DOUBT_BYTES = 32 * 1024 * 1024
# How often a peer may have this side read through its entries. One reconciliation takes about a dozen.
MAX_READINGS = 256
# An escaped path of the greatest size, and a subspace.
MAX_POSITION = 17 * 1024

# Chunks that one side may have asked for and not yet received.
MAX_REQUESTS = 4096
# Their size: enough to fill a fast link, little enough that a small edit waits briefly.
WINDOW_BYTES = 8 * 1024 * 1024
