"""The tables of `spaces.db`, which a device cannot rebuild."""
