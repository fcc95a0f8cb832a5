"""The home directory: the device's key, and the lock that gives one process its store."""

import os
import pathlib
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from capabilities.keys import KEY_SIZE, SecretKey
from store import fs
from willowd.config.settings import TEMPLATE, Settings, read_settings
from willowd.errors import UserError
from willowd.formats.text import decode_typed

_KEY_HEADER = "willowd-secret-key-1"
# A release that changes anything in the home must raise this number.
_FORMAT = "willowd-home-2"
_EARLIER_FORMATS = ("willowd-home-1",)
RESTORE_SPACES = "restore it from a backup, or delete it and join again"


class Home:
    """A home directory and the device key in it. Hold `try_lock` before opening the store there."""

    def __init__(self, path: pathlib.Path) -> None:
        """Opens the home, and creates the directory and the key on first use."""
        self.path = path.absolute()
        self.settings_file = self.path / "settings.toml"
        try:
            if not (self.path / "key").exists():
                fs.make_private_directory(os.fsencode(self.path))
            found = self._read_format()
            if not fs.is_private(bytes(self.path)):
                self._make_private()
            self.key = self._load_key()
            if found is None:
                self._create(self.path / "format", _FORMAT)
        except OSError as error:
            raise UserError(
                f"cannot use {self.path} for data: {error.strerror}; name a writable directory with --home"
            ) from None

    def check_store(self) -> None:
        """Raises `UserError` if SQLite is too old, or if `spaces.db` has been emptied."""
        if sqlite3.sqlite_version_info < (3, 33):
            raise UserError(
                f"this Python has SQLite {sqlite3.sqlite_version}; install one with 3.33 or later"
            )
        # SQLite would take an empty file for a new database, which has no revocations.
        file = self.path / "spaces.db"
        if file.exists() and not file.stat().st_size and (self.path / "index.db").exists():
            raise UserError(f"{file} is empty; {RESTORE_SPACES}")

    def settings(self) -> Settings:
        return read_settings(self.settings_file)

    def settings_stat(self) -> object:
        """Returns a value that changes whenever the settings file does."""
        with suppress(OSError):
            found = self.settings_file.stat()
            return found.st_mtime_ns, found.st_ctime_ns, found.st_size
        return ()

    @contextmanager
    def try_lock(self) -> Iterator[bool]:
        """Tries to lock the home without waiting, and yields True if this process now holds the lock."""
        descriptor = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            yield fs.try_lock(descriptor)
        finally:
            os.close(descriptor)

    def raise_format(self) -> None:
        """Marks the home with this release's format, so that earlier releases refuse it.

        Hold the lock, and call this before the store is migrated.
        """
        if self._read_format() != _FORMAT:
            self._create(self.path / "format", _FORMAT, replace=True)

    def _read_format(self) -> str | None:
        try:
            found = decode_typed((self.path / "format").read_bytes()).strip()
        except FileNotFoundError:
            return None
        if found not in (_FORMAT, *_EARLIER_FORMATS):
            raise UserError(
                f"{self.path} holds a newer willowd's data, or none; upgrade willowd, or name another"
            )
        return found

    def _make_private(self) -> None:
        names = os.listdir(self.path)
        # This is checked again, since another command may just have made this a home.
        if names and "key" not in names and not fs.is_private(bytes(self.path)):
            raise UserError(
                f"{self.path} holds files that are not willowd's; give --home a new or empty directory"
            )
        fs.make_private(bytes(self.path))

    def _load_key(self) -> SecretKey:
        file = self.path / "key"
        if not file.exists():
            # The key is looked for again, since another command may just have made both files.
            if (self.path / "spaces.db").exists() and not file.exists():
                raise UserError(
                    f"{file} is missing; restore it from a backup, or start afresh with another --home"
                )
            self._create(file, f"{_KEY_HEADER} {os.urandom(KEY_SIZE).hex()}")
            with (
                suppress(FileExistsError),
                self.settings_file.open("x", encoding="utf-8") as settings,
            ):
                settings.write(TEMPLATE)
            with suppress(OSError):  # On Windows each file has a list of its own, and on FAT none.
                fs.make_private(bytes(self.path))
        with suppress(ValueError):
            header, seed = file.read_text("utf-8-sig").split()
            if header == _KEY_HEADER:
                return SecretKey(bytes.fromhex(seed))
        raise UserError(f"{file} is damaged or from a newer willowd; restore it from a backup, or upgrade")

    def _create(self, file: pathlib.Path, line: str, *, replace: bool = False) -> None:
        """Writes a one-line file atomically and durably. An existing file stays, unless `replace` is set."""
        descriptor, draft = tempfile.mkstemp(dir=self.path)
        try:
            with open(descriptor, "w", encoding="utf-8", newline="\n") as stream:
                stream.write(line + "\n")
            fs.flush(os.fsencode(self.path), [os.fsencode(draft)])
            with suppress(FileExistsError):  # Another command was first, so its file stays.
                (fs.replace if replace else _put_new)(os.fsencode(draft), os.fsencode(file))
            fs.flush(os.fsencode(self.path), [])
        finally:
            pathlib.Path(draft).unlink(missing_ok=True)


def _put_new(draft: bytes, file: bytes) -> None:
    """Gives a file its name or raises `FileExistsError`, in one step wherever there are hard links."""
    try:
        os.link(draft, file)
    except FileExistsError:
        raise
    except OSError:  # FAT has no hard links.
        fs.rename_new(fs.Name(None, draft), fs.Name(None, file))
