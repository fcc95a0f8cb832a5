"""All that a peer may read or add."""
