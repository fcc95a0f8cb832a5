"""One installation, with its key, its settings and its store. Nothing here talks to a peer."""

import os
import platform
import re
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Self

from capabilities.keys import Random
from capabilities.timestamps import Clock, from_unix_ns
from store.database import is_damage
from store.state.spaces import Space
from store.store import Store
from willowd.access.grant_manager import GrantManager
from willowd.access.regrants import Regranter
from willowd.config.home import RESTORE_SPACES, Home
from willowd.config.settings import Settings
from willowd.engine import mirror, repair
from willowd.engine.access_work import AccessWork
from willowd.engine.engine import SyncEngine
from willowd.errors import FAILURES, IndexDamaged, UserError
from willowd.formats.addresses import DEFAULT_PORT, Address, parse_address
from willowd.merging.meta import MAX_LABEL
from willowd.merging.publisher import Author, Publisher
from willowd.platform.interfaces import reachable_at
from willowd.reports.status import GatewayReport


def system_clock() -> int:
    """Returns the present time as a Willow timestamp."""
    return from_unix_ns(time.time_ns())


class LocalDevice:
    """Owns the open store of one home, and the engine and grant manager that work on it.

    Every method blocks, and may be called from any thread. Hold the home's lock while the device is open.
    """

    def __init__(
        self,
        home: Home,
        clock: Clock = system_clock,
        random: Random = os.urandom,
        check_cancelled: Callable[[], None] = lambda: None,
    ) -> None:
        """`check_cancelled` is called during long work, and may raise to stop it."""
        home.check_store()
        home.raise_format()
        self.home = home
        self.key = home.key
        self.clock = clock
        self.random = random
        self.settings = home.settings()
        # Hold this from reading the settings file until its settings are in use.
        self.settings_lock = threading.RLock()
        # A running daemon puts its own function here, which does the network's part of `use_settings`.
        self.apply_to_network: Callable[[Settings, str | None], list[str]] = lambda settings, key: []
        try:
            self.store = store = Store(home.path, home.key, clock, random)
        except sqlite3.DatabaseError as error:
            if is_damage(error):  # The other two databases are replaced when they are damaged.
                raise UserError(f"{home.path / 'spaces.db'} is damaged; {RESTORE_SPACES}") from None
            raise
        self._apply_limits()
        self.listening: Address | None = None
        self.gateway: GatewayReport | None = None
        # These are the values that a running daemon's options put in the place of settings.
        self.overridden: dict[str, object] = {}
        label = re.sub(r"[^A-Za-z0-9-]", "", platform.node().split(".")[0])[:MAX_LABEL]
        self._author = Author(home.key, label, clock)
        self.grant_manager = GrantManager(
            store,
            home.key,
            clock,
            partial(repair.keep_last_whole, store, self.publisher),
        )
        self.regranter = Regranter(
            store, self.grant_manager, home.key, clock, lambda: list(map(str, self.addresses()))
        )
        access_work = AccessWork(
            store, self.grant_manager, self.regranter, home.key, clock, self.publisher, lambda: self.settings
        )
        self.engine = SyncEngine(
            store, access_work, clock, self.publisher, lambda: self.settings, check_cancelled
        )
        with suppress(sqlite3.DatabaseError):  # A full or damaged index is reported by whatever needs it.
            self.engine.check_progress()
            self.store.finish_moves()
            self.store.quarantine.review()
            for space in self.store.spaces.all():
                self.store.forks.begin_watching(space.namespace, clock())
            if any(space.keyring for space in self.store.spaces.all()):  # A new epoch may be due.
                self.grant_manager.maintain()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with suppress(*FAILURES):  # Damage that a command has met is recorded for the next sync.
            self.engine.examine_suspects()
        self.store.close()
        if error is not None and self.store.index.damaged:
            raise IndexDamaged from error

    def reload_settings(self) -> None:
        with self.settings_lock:
            # The defaults would shorten the history, and open the daemon to the whole network.
            if self.settings != Settings() and not self.home.settings_file.exists():
                file = self.home.settings_file
                raise UserError(f"{file} has gone; put it back, or save an empty one for the defaults")
            self.use_settings(self.home.settings())

    def use_settings(self, settings: Settings, key: str | None = None) -> list[str]:
        """Puts settings to use and returns hints, or raises `UserError` and changes nothing.

        `key` names a setting that the user has just chosen, which overrides the daemon's options.
        """
        hints = self.apply_to_network(settings, key)
        self.settings = settings
        self._apply_limits()
        mirror.try_again(self.store)
        return hints

    def addresses(self) -> list[Address]:
        """Returns the addresses at which this device listens, or listened last, or would listen."""
        if self.listening is None and (last := self.store.address_book.own()) and not self.settings.listen:
            return list(filter(None, map(parse_address, last)))
        return reachable_at(self.listening or self.usual_address())

    def usual_address(self) -> Address:
        """Returns where a daemon listens unless its options say otherwise."""
        return self.settings.listen or Address(self.settings.interface or "0.0.0.0", DEFAULT_PORT)

    def publisher(self, space: Space) -> Publisher:
        return Publisher(self.store, space, self._author)

    def _apply_limits(self) -> None:
        floor = self.settings.min_free_space
        self.store.room.floor = None if floor == "auto" else floor
        self.store.quota.limit = self.settings.mirror_quota
