"""The engine's work that follows from access news: grants, set-aside entries and recovery."""

from collections.abc import Callable

from capabilities.keys import SecretKey
from capabilities.paths import Path
from capabilities.timestamps import Clock
from store.index.set_aside import KEPT_FOR
from store.state.spaces import Space
from store.store import Store
from willowd.access.grant_manager import GrantManager
from willowd.access.regrants import Regranter
from willowd.config.settings import Settings
from willowd.engine import carrying_over, following
from willowd.engine.vouching import SetAsideReview
from willowd.merging.publisher import Publisher


class AccessWork:
    """Owns the record of which news has been acted on. Hold the engine's lock, except to maintain grants."""

    def __init__(
        self,
        store: Store,
        grant_manager: GrantManager,
        regranter: Regranter,
        key: SecretKey,
        clock: Clock,
        publisher: Callable[[Space], Publisher],
        settings: Callable[[], Settings],
    ) -> None:
        self._store = store
        self._grant_manager = grant_manager
        self._regranter = regranter
        self._key = key
        self._clock = clock
        self._publisher = publisher
        self._settings = settings
        self._followed: object = None  # This is the access news that was last looked at for successors.
        self._reviewed: dict[bytes, object] = {}  # This has what each space's last full review rested on.
        self._carried_up_to: dict[bytes, Path] = {}

    @property
    def has_recovery_news(self) -> bool:
        known = self._store.access_store.known
        return known is not self._followed and bool(known.recoveries.by_successor)

    def follow_successors(self) -> None:
        """Moves to each successor for which a grant has arrived, and passes that grant on as before."""
        while self.has_recovery_news:
            known = self._store.access_store.known
            following.follow_all(self._store, self._key, self._clock())
            self._regranter.maintain()
            self._followed = known

    def maintain_grants(self) -> None:
        self._grant_manager.maintain()

    def step(self) -> bool:
        """Does some work on set-aside and carried-over entries, and returns True if there is more."""
        store = self._store
        for space in store.spaces.all():
            self._review_again_if_due(space)
        return any(map(self._carry_over, store.spaces.all()))

    def review(self, space: Space) -> SetAsideReview:
        """Returns a reviewer for one transaction."""
        limit = self._settings().history_size
        return SetAsideReview(self._store, space, self._publisher(space), self._clock(), limit)

    def sweep(self) -> None:
        """Drops the set-aside entries whose time is up."""
        store = self._store
        now = store.clocks.time_for_expiry(self._clock())
        with store.index.transaction():
            for entry in store.set_aside.older_than(now - KEPT_FOR):
                store.entries.remove(entry)

    def _review_again_if_due(self, space: Space) -> None:
        """Has all of a space's set-aside entries reviewed again, if this device may now vouch for more."""
        store = self._store
        known = store.access_store.known
        basis = (
            store.access_store.writes(space.grants),
            space.keyring.size if space.keyring else None,
            len(known.endings),
            known.access.groups,
            self._settings().history_size,
            store.phases.is_joining(space),
        )
        if self._reviewed.get(space.namespace) != basis:
            with store.index.transaction():
                store.entries.dirty_paths.add_set_aside(space.namespace)
                self.review(space).revive_own_files()
            self._reviewed[space.namespace] = basis

    def _carry_over(self, space: Space) -> bool:
        if not carrying_over.is_due(self._store, space) or self._store.phases.is_joining(space):
            return False
        after = self._carried_up_to.pop(space.namespace, ())
        if reached := carrying_over.carry_batch(self._store, space, self._publisher(space), after):
            self._carried_up_to[space.namespace] = reached
        return True
