"""Errors in stored data. A failure of the disk itself is a plain `OSError`."""


class NewerFormat(Exception):
    """A database was written by a later release, and has been left untouched."""


class Damaged(OSError):
    """Content on disk does not match its hashes."""
