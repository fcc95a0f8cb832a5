"""Asking one peer whether it holds the versions that this device wants to give up."""

from collections.abc import Iterable

from msgspec import Struct

from protocol.messages import Chunk, Missing
from protocol.transfer import T, Window
from store.model.content import CHECK_MARK, REF
from store.model.stored_entry import StoredEntry
from store.peer.entry_intake import EntryIntake
from store.peer.view import View

# One connection has at most this many checks under way. Each keeps a record of up to 32 KiB in memory.
_MAX_OPEN = 64


class Check(Struct, frozen=True):
    """One request about the handover with the number `seq`. At depth 0 it is for a chunk of the file."""

    seq: int
    entry: StoredEntry
    depth: int


class HolderChecks:
    """Owns the checks of one connection, and is used only in that connection's turns.

    A peer serves a chunk only out of a whole, verified copy, so one chunk is the proof. It keeps chunk lists
    in its index, so a check follows them down to a chunk that has to be read from the file.
    """

    def __init__(self, view: View, intake: EntryIntake) -> None:
        self._view = view
        self._intake = intake
        self._cursor = 0  # This is the number of the last handover that was looked at.
        self._is_behind = False
        self._open: set[int] = set()
        self._due: list[tuple[Check, bytes]] = []  # Each comes with the chunk list to choose from.
        self._refused: dict[bytes, int] = {}  # This maps an entry's id to its handover's number.
        self._confirmed: list[Check] = []

    @property
    def idle(self) -> bool:
        return not (self._open or self._confirmed or self._is_behind)

    def ask(self, window: Window[T | Check | None], free_requests: int) -> None:
        """Adds the requests that are due to the window.

        Each check follows a request for `CHECK_MARK`, whose purpose is None and whose reply is ignored.
        """
        self._admit()
        while self._due and free_requests >= 2 and window.has_room:
            check, refs = self._due.pop()
            chunk_hash, length = REF.unpack(refs[-REF.size :])  # The last chunk tends to be the shortest.
            window.ask(check.entry.id, CHECK_MARK, 0, None)
            window.ask(check.entry.id, chunk_hash, length, check)
            free_requests -= 2

    def take_reply(self, check: Check, reply: Chunk | Missing) -> None:
        if isinstance(reply, Chunk) and check.depth and reply.data and len(reply.data) % REF.size == 0:
            self._due.append((Check(check.seq, check.entry, check.depth - 1), reply.data))
            return
        self._open.remove(check.seq)
        if isinstance(reply, Chunk) and not check.depth:
            self._confirmed.append(check)
        else:
            self._refused[check.entry.id] = check.seq

    def store_answers(self) -> None:
        confirmed, self._confirmed = self._confirmed, []
        if confirmed:
            self._intake.note_held_by_peer({check.seq: check.entry for check in confirmed})

    def ask_again(self, entry_ids: Iterable[bytes] | None = None) -> None:
        """Repeats the checks of these entries, or of all, that the peer has refused."""
        for entry_id in list(self._refused) if entry_ids is None else entry_ids:
            if (seq := self._refused.pop(entry_id, None)) is not None:
                self._cursor = min(self._cursor, seq - 1)

    def _admit(self) -> None:
        self._is_behind = True
        for seq, entry in self._view.handovers(self._cursor):
            if len(self._open) >= _MAX_OPEN:
                return
            self._cursor = seq
            if (
                entry
                and entry.sent_content.refs
                and seq not in self._open
                and self._refused.get(entry.id) != seq
            ):
                self._open.add(seq)
                self._due.append((Check(seq, entry, entry.sent_content.depth), entry.sent_content.refs))
        self._is_behind = False
