"""The command `unpack`, which takes in a pack through the same checks as a peer's messages."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby, takewhile
from typing import BinaryIO

from capabilities.errors import Invalid, Malformed
from capabilities.keys import SecretKey, digest
from capabilities.paths import decode_path
from capabilities.proofs import LapsedGrant, check_claim
from protocol import pack as packs
from protocol.briefing import Accounts, NoticeExchange
from protocol.messages import Chunk, Entries, Message, News, Ready
from store.blobs.download import Download, Step
from store.model.stored_entry import StoredEntry
from store.peer.access_intake import AccessIntake
from store.peer.audit_writer import AuditWriter
from store.peer.entry_intake import EntryIntake
from store.peer.view import View
from store.state.spaces import Space
from willowd.commands.parties import party_text
from willowd.commands.pausing import check_runs
from willowd.commands.targets import problems_at, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import count_text
from willowd.reports.done import Done

# Finished files are written out once they add up to this.
_UNCOMMITTED_BYTES = 8 * 1024 * 1024
_UNCOMMITTED_FILES = 1000


def unpack(device: LocalDevice, file: str) -> Done:
    with _explained():
        if os.path.exists(file) and not os.path.isfile(file):  # Opening a pipe could wait for ever.
            raise packs.NotAPack
        with open(file, "rb") as stream:
            check(device.key, stream.read)  # The whole pack is checked before any of it is used.
            return _Unpacking(device, stream).run()


def check(key: SecretKey, read: Callable[[int], bytes]) -> None:
    """Reads a pack to its end. Raises `UserError` at the first frame that is not part of one for this key."""
    with _explained():
        for _ in packs.Reader(key, read).messages():
            pass


@contextmanager
def _explained() -> Iterator[None]:
    """Turns the faults of a pack into messages for the user."""
    try:
        yield
    except packs.NotAPack:
        raise UserError("that is not a pack; give a file that 'willowd pack' wrote") from None
    except packs.NewerPack:
        raise UserError("this pack was made by a newer willowd; upgrade willowd and try again") from None
    except packs.ForAnother:
        raise UserError(
            "this pack is for another device, or is damaged; have it made again, "
            "for what 'willowd id' prints here"
        ) from None
    except Invalid as error:
        raise UserError(f"this pack cannot be used: {error}; have it copied or made again") from None


class _Unpacking:
    """One run of `unpack`, for one thread. It owns a view and its intakes, and rereads the stream."""

    def __init__(self, device: LocalDevice, stream: BinaryIO) -> None:
        self._device = device
        self._stream = stream
        store, key, clock = device.store, device.key.public, device.clock
        self._audit_writer = AuditWriter(store, "a pack", clock)
        self._view = View(store, self._audit_writer, clock)
        self._access_intake = AccessIntake(store, self._view, key, clock)
        self._intake = EntryIntake(store, self._view, key, clock)
        self._tried: set[int] = set()
        self._fetched = 0

    def run(self) -> Done:
        reader = self._read()
        space, maker = self._admit(reader)
        refresh(self._device, space, ())
        before = self._device.store.entries.last_seq()
        self._take_records(reader.messages())
        news = self._device.store.entries.last_seq() - before
        self._work()
        # What an ignore file may cover is wanted only once that file is here.
        while self._has_untried() and self._take_content(self._read().messages()):
            pass
        hints = [
            f"unpacked {space.name} from {party_text(self._device, maker)}: "
            f"{count_text(news, 'change')}, and the content of {count_text(self._fetched, 'file')}"
        ]
        if lacking := self._device.store.entries.wanted.amount(space.namespace)[0]:
            hints.append(f"{count_text(lacking, 'file')} still to fetch from another device")
        if self._intake.has_passed_over:
            want = "room" if space.is_mirror else "a key"
            hints.append(
                f"some changes were left out for want of {want}; see 'willowd status', and keep the pack"
            )
        return Done(hints=hints + ([] if space.is_mirror else problems_at(self._device, space, ())))

    def _read(self) -> packs.Reader:
        self._stream.seek(0)
        return packs.Reader(self._device.key, self._stream.read)

    def _admit(self, reader: packs.Reader) -> tuple[Space, bytes]:
        """Checks the pack's proofs and widens the view by them. Returns the space and the maker's key."""
        store, now, path = self._device.store, self._device.clock(), decode_path(reader.cover.path)
        verdicts = [
            check_claim(c, reader.binding, store.access_store.access, now) for c in reader.cover.claims
        ]
        if len({(verdict.device, verdict.capability.namespace) for verdict in verdicts}) > 1:
            raise Malformed("its proofs do not belong together")
        space, maker = store.spaces.get(verdicts[0].capability.namespace), verdicts[0].device
        if verdicts[0].capability.namespace in store.access_store.access.succeeded:
            raise UserError("this pack is from before its space was recovered; have it made again")
        if space is None:
            raise UserError(
                "this pack is for a space that this device has not joined; "
                "run 'willowd join TICKET DIR' first"
            )
        check_runs(self._device, space.name)
        for verdict in verdicts:
            if isinstance(verdict, LapsedGrant):
                self._audit_writer.denied(verdict)
                continue
            for own in self._access_intake.live_grants():
                if self._view.widen(own, verdict, path):
                    self._access_intake.note_shared(own, verdict)
        self._audit_writer.flush()
        if self._view.areas():
            return space, maker
        if isinstance(last := verdicts[-1], LapsedGrant):
            raise UserError(
                f"this pack was made by {party_text(self._device, maker)}, and there {last.lapse.text}; "
                "ask a device with a current grant for one"
            )
        raise UserError(
            "this device has no current grant for what is in this pack; ask for a ticket, and join with it"
        )

    def _take_records(self, messages: Iterator[Message]) -> None:
        briefing, accounts = NoticeExchange(), Accounts()
        for message in takewhile(lambda message: not isinstance(message, Ready), messages):
            if not isinstance(message, News | Entries):
                raise Malformed("its parts are out of order")
            self._access_intake.take_news(briefing.take(message))
            if isinstance(message, News):
                for account in message.accounts:
                    accounts.add(account)
            else:
                self._intake.accept(message.unpack())
        if not self._intake.has_passed_over:
            self._access_intake.add_accounts(accounts.paths)
            self._intake.note_reconciled()

    def _has_untried(self) -> bool:
        return any(entry and entry.seq not in self._tried for _, entry in self._view.wanted(0))

    def _take_content(self, messages: Iterator[Message]) -> bool:
        """Makes one pass over the pack, and returns whether it completed any file."""
        before, files, size = self._fetched, 0, 0
        for entry, chunks in self._files(messages):
            if entry.seq not in self._tried and (download := self._intake.begin(entry)):
                self._tried.add(entry.seq)
                self._fetched += self._fill(download, chunks)
                files, size = files + 1, size + entry.sent_content.size
                if files >= _UNCOMMITTED_FILES or size >= _UNCOMMITTED_BYTES:
                    with self._device.engine.lock():
                        self._device.store.downloads.commit()
                    files = size = 0
        self._work()
        return self._fetched > before

    def _files(self, messages: Iterator[Message]) -> Iterator[tuple[StoredEntry, Iterator[bytes]]]:
        current = b""

        def file_of(message: Message) -> bytes:
            nonlocal current
            current = b"".join(message.entries) if isinstance(message, Ready) else current
            return current

        for entry_id, parts in groupby(messages, file_of):
            entry = self._device.store.entries.by_id(entry_id)
            if entry and self._view.shows(entry):
                yield entry, (part.data for part in parts if isinstance(part, Chunk))

    def _fill(self, download: Download, chunks: Iterator[bytes]) -> bool:
        """Feeds a download from the pack's chunks, and returns whether it finished."""
        failure = None
        try:
            while (step := download.step(self._view.local_chunk)) is not Step.WHOLE:
                if isinstance(step, tuple):
                    data = next((data for data in chunks if digest(data) == step[0]), None)
                    if data is None:
                        download.give_back(step[0])
                        break
                    self._intake.deliver(download, step[0], data)
                elif step is not Step.FILLED:  # A connection is downloading it too.
                    break
            else:
                self._intake.finish(download)
                return True
        except (OSError, Malformed) as error:
            failure = error
        self._intake.give_up(download, failure)
        return False

    def _work(self) -> None:
        self._intake.wake_others()
        while self._device.engine.work_one_batch():
            pass
