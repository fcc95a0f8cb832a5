"""Limits on the memory and work that a peer can demand. Both sides keep to them."""

# A frame holds one message or chunk. It has room for a full batch of entries plus the largest entry.
MAX_FRAME = 1024 * 1024
# No chunk is larger than this when it is decompressed.
MAX_UNPACKED = 256 * 1024
# A batch of entries or notices is closed once it reaches this size.
ENTRY_BATCH_BYTES = 128 * 1024

# One side may prove this many grants on a connection. Each costs signature checks.
MAX_PROOFS = 256
# A denial lists at most this many nested groups.
MAX_WITHIN = 1024
# An offer is padded to a multiple of this many hashes, so that its length reveals little.
OFFER_PADDING = 64
MAX_OFFER = 16384

# These limit the notice ids in one message, and the total that is remembered for a peer.
MAX_KNOWN_BATCH = 4096
MAX_KNOWN = 64 * 1024
# Notices are applied once this many bytes have gathered, even if more are to come.
MAX_NEWS_RUN = 8 * 1024 * 1024

# A small Python object takes about this much memory besides its content.
OBJECT_BYTES = 200

# This limits the accounts that wait for one reconciliation. Several thousand fit.
MAX_ACCOUNT_BYTES = 4 * 1024 * 1024

# One side may have this many queries unanswered.
MAX_QUERIES = 64
# A range with no more entries than this is listed, not fingerprinted.
MAX_LISTING = 32
# A differing range is split this many ways.
MAX_PARTS = 16
# Splitting 2**64 entries takes 16 rounds, so a peer that needs more than this is stalling.
MAX_SPLIT_DEPTH = 24
# This limits the total size of the bounds of the ranges that wait to be queried.
MAX_PENDING_SPAN_BYTES = 32 * 1024 * 1024
# A peer may make this side read through its entries this often. One reconciliation takes about a dozen.
MAX_READINGS = 256
# A position has room for the longest escaped path and a subspace.
MAX_POSITION = 17 * 1024

# One side may have this many chunk requests unanswered.
MAX_REQUESTS = 4096
# The requested chunks total between these two sizes, depending on the speed of the link.
LEAST_WINDOW_BYTES = 64 * 1024
WINDOW_BYTES = 8 * 1024 * 1024
# A batch of entries with their content is closed once it reaches this size.
ENCLOSED_BATCH_BYTES = 512 * 1024
# An enclosed file counts as this many bytes besides its content, since the receiver keeps it in memory.
ENCLOSED_FILE_BYTES = 2048

# One side may have this many requests for old versions unanswered.
MAX_RECALLS = 256
# A piece of an old version has room for the largest chunk and its seal.
MAX_RECALLED = MAX_UNPACKED + 1024

# One side may make this many inquiries on a connection. Each costs signature checks.
MAX_INQUIRIES = 256
# An offer names at most this many topics on which its sender has news.
MAX_TOPICS = 4096
# The notices in the reply to an inquiry add up to at most this. The next inquiry gets the rest.
MAX_REPLY_BYTES = 512 * 1024
