"""Exchanging news of grants, revocations, groups and keys with one peer."""

from collections.abc import Iterator

from capabilities.paths import Path, encode_path
from protocol.briefing import Accounts, NoticeExchange
from protocol.messages import Account, Known, News, SyncMessage
from store.peer.access_intake import AccessIntake
from store.peer.view import View


class AccessSync:
    """Owns what one peer is known to have heard about access. Use it only in that connection's turns.

    An account is a device's claim to have every entry below a path that a revoker countersigned, or that the
    owner of a successor carried over.
    """

    def __init__(self, view: View, access_intake: AccessIntake) -> None:
        self._view = view
        self._access_intake = access_intake
        self._briefing = NoticeExchange()
        self._sent_revision: object = None
        # The peer's accounts become this device's once it has pulled all that the peer had by then.
        self._claimed = Accounts()
        self._pulling: set[tuple[bytes, Path]] = set()

    @property
    def buffered_bytes(self) -> int:
        return self._briefing.buffered_bytes + self._claimed.buffered_bytes

    def take(self, message: SyncMessage) -> None:
        """Takes any access news from a message. Call it for every sync message, before it is handled."""
        if notices := self._briefing.take(message):
            self._access_intake.take_news(notices)
        if isinstance(message, News):
            for account in message.accounts:
                self._claimed.add(account)
        if isinstance(message, Known | News):
            self._access_intake.note_heard(self._briefing.peer_knows)

    def messages(self) -> Iterator[Known | News]:
        """Yields the access news that the peer lacks, if anything has changed since the last call."""
        revision = (self._view.revision(), self._briefing.has_peers_list)
        if revision != self._sent_revision:
            self._sent_revision = revision
            self._access_intake.note_heard(self._briefing.peer_knows)
            accounts = dict.fromkeys(Account(key, encode_path(path)) for key, path in self._view.accounts())
            yield from self._briefing.messages(self._view.notices(), self._view.own_to_peer(), accounts)

    @property
    def has_sent_news(self) -> bool:
        """Returns True if `messages` sends news, which it does only once the peer's list is complete."""
        return self._briefing.has_peers_list

    def note_reconciled(self) -> bool:
        """Adopts the accounts that the finished pull covers. Returns True if new ones need another pull."""
        if self._pulling:
            self._access_intake.add_accounts(self._pulling)
        self._pulling = {claim for claim in self._claimed.paths if self._access_intake.lacks_account(*claim)}
        self._claimed = Accounts()
        return bool(self._pulling)
