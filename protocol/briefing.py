"""Passing access news. Each side lists what it knows, and is sent the rest."""

from collections.abc import Iterable, Iterator, Mapping

from capabilities import cbor
from capabilities.access import Notice
from capabilities.paths import Path, decode_path
from protocol import limits
from protocol.messages import Account, Known, News, SyncMessage


class Accounts:
    """Those that a peer has given, as far as there is room. The rest come with the next connection."""

    def __init__(self) -> None:
        self.paths: set[tuple[bytes, Path]] = set()  # each with its revocation's id
        self.held_bytes = 0

    def add(self, account: Account) -> None:
        if self.held_bytes < limits.MAX_ACCOUNT_BYTES:
            self.paths.add((account.revocation, path := decode_path(account.path)))
            self.held_bytes += len(account.path) + limits.OBJECT_BYTES * (1 + len(path))


class Briefing:
    def __init__(self) -> None:
        self.peer_knows: set[bytes] = set()
        # A side lists what it knows before it says anything else.
        self.has_peers_list = False
        self._listed: set[bytes] = set()
        self._sent: set[bytes | Account] = set()
        self._gathered: list[Notice] = []
        self._gathered_bytes = 0

    @property
    def held_bytes(self) -> int:
        return self._gathered_bytes + limits.OBJECT_BYTES // 2 * len(self.peer_knows)

    def take(self, message: SyncMessage) -> list[Notice]:
        """Returns notices to apply. They come a run at a time, since a later one may explain an earlier."""
        if isinstance(message, Known):
            self._note(message.ids)
            return []
        self.has_peers_list = True
        if isinstance(message, News):
            self._note(notice.id for notice in message.notices)
            self._gathered += message.notices
            self._gathered_bytes += len(cbor.encode(message)) + limits.OBJECT_BYTES * len(message.notices)
            if message.more and self._gathered_bytes < limits.MAX_NEWS_RUN:
                return []
        gathered, self._gathered, self._gathered_bytes = self._gathered, [], 0
        return gathered

    def messages(
        self, notices: Mapping[bytes, Notice], unwanted: Iterable[bytes], accounts: Iterable[Account]
    ) -> Iterator[Known | News]:
        """Given all that the peer may know, by id, and the ids of what else it need not send."""
        unlisted = [key for key in dict.fromkeys((*notices, *unwanted)) if key not in self._listed]
        self._listed.update(unlisted)
        for start in range(0, len(unlisted), limits.MAX_KNOWN_BATCH):
            yield Known(tuple(unlisted[start : start + limits.MAX_KNOWN_BATCH]))
        if self.has_peers_list:
            due = [key for key in notices if key not in self.peer_knows and key not in self._sent]
            new_accounts = [account for account in accounts if account not in self._sent]
            self._sent.update(due, new_accounts)
            yield from pack_news([*(notices[key] for key in due), *new_accounts])

    def _note(self, ids: Iterable[bytes]) -> None:
        if len(self.peer_knows) < limits.MAX_KNOWN:
            self.peer_knows.update(ids)


def pack_news(items: list[Notice | Account]) -> Iterator[News]:
    start = size = 0
    for end, item in enumerate(items, 1):
        size += len(cbor.encode(item))
        if size >= limits.ENTRY_BATCH_BYTES or end == len(items):
            batch, start, size = items[start:end], end, 0
            notices = tuple(notice for notice in batch if not isinstance(notice, Account))
            yield News(
                notices, tuple(account for account in batch if isinstance(account, Account)), end < len(items)
            )
