"""The exchange of access notices. Each side lists the ids that it knows, and is sent the rest."""

from collections.abc import Iterable, Iterator, Mapping

from capabilities import cbor
from capabilities.access import Notice
from capabilities.paths import Path, decode_path
from protocol import limits
from protocol.messages import Account, Known, News, SyncMessage


class Accounts:
    """Owns the accounts that one peer has sent, for use by one thread at a time.

    Accounts beyond `MAX_ACCOUNT_BYTES` are dropped. The peer sends them again on the next connection.
    """

    def __init__(self) -> None:
        self.paths: set[tuple[bytes, Path]] = set()  # Each item is a revocation's id and a path.
        self.buffered_bytes = 0

    def add(self, account: Account) -> None:
        if self.buffered_bytes < limits.MAX_ACCOUNT_BYTES:
            path = decode_path(account.path)
            self.paths.add((account.revocation, path))
            self.buffered_bytes += len(account.path) + limits.OBJECT_BYTES * (1 + len(path))


class NoticeExchange:
    """Owns the record of which notices one peer knows and was sent, for use by one thread at a time."""

    def __init__(self) -> None:
        self.peer_knows: set[bytes] = set()
        # A peer lists what it knows first, so any other sync message shows that its list is complete.
        self.has_peers_list = False
        self._listed: set[bytes] = set()
        self._sent: set[bytes | Account] = set()
        self._gathered: list[Notice] = []
        self._gathered_bytes = 0

    @property
    def buffered_bytes(self) -> int:
        """Returns an estimate of the memory that the peer's ids and pending notices take."""
        return self._gathered_bytes + limits.OBJECT_BYTES // 2 * len(self.peer_knows)

    def take(self, message: SyncMessage) -> list[Notice]:
        """Takes any sync message from the peer, and returns the notices that are ready to apply.

        Consecutive `News` messages are returned together, because a notice may depend on a later one.
        """
        if isinstance(message, Known):
            self._add_known(message.ids)
            return []
        self.has_peers_list = True
        if isinstance(message, News):
            self._add_known(notice.id for notice in message.notices)
            self._gathered += message.notices
            self._gathered_bytes += len(cbor.encode(message)) + limits.OBJECT_BYTES * len(message.notices)
            if message.more and self._gathered_bytes < limits.MAX_NEWS_RUN:
                return []
        gathered, self._gathered, self._gathered_bytes = self._gathered, [], 0
        return gathered

    def messages(
        self, notices: Mapping[bytes, Notice], unwanted: Iterable[bytes], accounts: Iterable[Account]
    ) -> Iterator[Known | News]:
        """Yields the ids that are not yet listed and, once the peer's list is in, the news that it lacks.

        `notices` maps ids to all the notices that the peer may know. `unwanted` has the ids of other notices
        that the peer need not send.
        """
        unlisted = [key for key in dict.fromkeys((*notices, *unwanted)) if key not in self._listed]
        self._listed.update(unlisted)
        for start in range(0, len(unlisted), limits.MAX_KNOWN_BATCH):
            yield Known(tuple(unlisted[start : start + limits.MAX_KNOWN_BATCH]))
        if self.has_peers_list:
            due = [key for key in notices if key not in self.peer_knows and key not in self._sent]
            new_accounts = [account for account in accounts if account not in self._sent]
            self._sent.update(due, new_accounts)
            yield from pack_news([*(notices[key] for key in due), *new_accounts])

    def _add_known(self, ids: Iterable[bytes]) -> None:
        if len(self.peer_knows) < limits.MAX_KNOWN:
            self.peer_knows.update(ids)


def pack_news(items: list[Notice | Account]) -> Iterator[News]:
    """Yields the items as `News` messages of bounded size. All but the last have `more` set."""
    start = size = 0
    for end, item in enumerate(items, 1):
        size += len(cbor.encode(item))
        if size >= limits.ENTRY_BATCH_BYTES or end == len(items):
            batch = items[start:end]
            notices = tuple(notice for notice in batch if not isinstance(notice, Account))
            accounts = tuple(account for account in batch if isinstance(account, Account))
            yield News(notices, accounts, more=end < len(items))
            start, size = end, 0
