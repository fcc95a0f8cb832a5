"""Exchanging old versions with one peer."""

from collections import deque
from collections.abc import Iterator
from itertools import chain

from protocol import limits
from protocol.errors import PeerError
from protocol.messages import Recall, Recalled, RecallMessage
from store.peer.history_view import HistoryView
from store.peer.recall_intake import RecallIntake


class RecallSync:
    """Owns the peer's unanswered recalls. Use it only in that connection's turns."""

    def __init__(self, view: HistoryView, intake: RecallIntake) -> None:
        self._view = view
        self._intake = intake
        self._replies: deque[Iterator[bytes]] = deque()

    def take(self, message: RecallMessage) -> None:
        match message:
            case Recall(entry):
                if len(self._replies) >= limits.MAX_RECALLS:
                    raise PeerError("too many requests")
                self._replies.append(chain(self._view.pieces(entry), [b""]))
            case Recalled(piece):
                self._intake.take(piece)

    def requests(self) -> Iterator[Recall]:
        self._view.follow_access()
        self._intake.follow_view()
        yield from map(Recall, self._intake.requests(limits.MAX_RECALLS))

    def replies(self) -> Iterator[Recalled]:
        """Yields the pieces that are due. The next call goes on where the caller has stopped."""
        while self._replies:
            if not (piece := next(self._replies[0])):
                self._replies.popleft()
            yield Recalled(piece)

    def note_level(self, is_level: bool) -> None:
        self._intake.note_level(is_level)

    def close(self) -> None:
        self._replies.clear()
        self._intake.close()
