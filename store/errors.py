"""Trouble with what is stored. Trouble with the disk itself is an `OSError`."""


class NewerFormat(Exception):
    """A database was written by a later release, and has been left untouched."""


class Damaged(OSError):
    """Content on disk does not match its hashes."""
