"""Taking in access news, which is stored in `spaces.db` and must then take effect in the index."""

from collections.abc import Iterable, Sequence

from capabilities.access import Notice
from capabilities.key_news import KeyNotice
from capabilities.meadowcap import Capability
from store.database import Database
from store.index.quarantine import Quarantine
from store.state.access_store import AccessStore
from store.state.spaces import Spaces


class NewsApplier:
    """Owns the flags that say which news has yet to take effect. It takes the index's lock itself."""

    def __init__(
        self, index: Database, access_store: AccessStore, spaces: Spaces, quarantine: Quarantine
    ) -> None:
        self._index = index
        self._access_store = access_store
        self._spaces = spaces
        self._quarantine = quarantine
        self._is_review_due = False
        self._are_keys_due = False

    def learn(
        self, notices: Sequence[Notice], groups: Iterable[bytes] = (), dropped: list[Capability] | None = None
    ) -> None:
        """Checks and stores news with `AccessStore.learn`, and applies it.

        The index stays locked, so that no entry is read or stored before a revocation takes effect.
        """
        with self._index.exclusive():
            if notices and self._access_store.learn(notices, groups, dropped):
                self._is_review_due = True
                self._are_keys_due |= any(isinstance(notice, KeyNotice) for notice in notices)
            self.apply()

    def apply(self) -> None:
        """Applies the news that has not taken effect yet.

        The two databases commit separately, so stored news stays due until a call succeeds.
        """
        with self._index.exclusive():
            if self._are_keys_due:
                self._spaces.reload()
            if self._is_review_due:
                self._quarantine.review()
            self._is_review_due = self._are_keys_due = False
