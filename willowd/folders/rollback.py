"""Notices that a folder was restored from a backup, so that its old files do not undo newer work.

Every change to a folder raises a count in its marker and in the index. A marker whose count is behind came
from a backup. Deletions, and files that have gone back to an earlier version, are then held until the user
answers.
"""

import re
from contextlib import suppress

from msgspec.structs import replace

from capabilities.errors import Malformed
from capabilities.paths import Path, is_prefix
from capabilities.timestamps import SECOND
from store.index.files import Hold, IndexedFile, State
from store.index.markers import Suspicion
from store.state.spaces import Folder
from store.store import Store
from willowd.folders import marker
from willowd.merging.meta import Kind
from willowd.merging.versions import Outcome, Version
from willowd.platform.shell import command

# A restore may go on for this long after it has put the marker back.
SUSPICION_LASTS = 3600 * SECOND
# If more files than this go back to earlier versions at once, the user is asked whatever the marker says.
MASS_REVERSION = 10
# Deletions and reversions that were sent this shortly before an old marker was noticed are reported.
_REPORT_WINDOW = 600 * SECOND
# At most this many of the newest entries are searched for them.
_LAST_ENTRIES = 1000
# rsync writes a file under such a name until it is whole. Another such name only delays deletions a little.
_RSYNC_DRAFT = re.compile(rb"\..+\.[A-Za-z0-9]{6}", re.DOTALL)

_SENT_TOO_SOON = (
    "was deleted or taken back on every device just before this folder turned out to be a backup; if the "
    f"restore did that, run {command('restore')} for it on a device that had the newer version"
)


def is_being_copied(path: Path) -> bool:
    """Returns True for a temporary file of rsync, which is a sign that a restore may be under way.

    Such a restore may have begun with its deletions.
    """
    return bool(path and _RSYNC_DRAFT.fullmatch(path[-1]))


def check(store: Store, folder: Folder, now: int) -> bool:
    """Returns True, and marks the folder as a likely backup, if its marker is older than the index."""
    found = marker.changes(folder)
    if found >= store.markers.changes(folder):
        return False
    with store.index.transaction():
        begin_suspicion(store, folder, now, marker.progress(folder), is_likely=True)
        store.markers.set_changes(folder, found)
        _report_already_sent(store, folder, now)
    return True


def _report_already_sent(store: Store, folder: Folder, now: int) -> None:
    """Adds a notice for each deletion or reversion that was sent just before the restore was noticed."""
    first = max(marker.progress(folder), store.entries.last_seq() - _LAST_ENTRIES)
    for entry in store.entries.since(first):
        is_own = entry.subspace == store.spaces.device
        is_recent = entry.timestamp > now - _REPORT_WINDOW
        if is_own and is_recent and store.spaces.folder_for(entry.namespace, entry.path) == folder:
            with suppress(Malformed):
                version = Version.of_entry(entry)
                is_reversion = version.succeeds(version)  # Its content appears in its own past.
                if version.kind is Kind.DELETED or is_reversion:
                    store.notices.add(folder.namespace, "sent too soon", entry.path, _SENT_TOO_SOON)


def begin_suspicion(store: Store, folder: Folder, now: int, backup_seq: int, *, is_likely: bool) -> None:
    """Records that the folder may be a backup without the entries after `backup_seq`, and asks for a scan."""
    if earlier := store.markers.suspicion(folder):
        backup_seq = min(backup_seq, earlier.backup_seq)
        is_likely = is_likely or earlier.is_likely
    store.markers.set_suspicion(folder, Suspicion(now, backup_seq, store.entries.last_seq(), is_likely))
    store.phases.ask_for_scan(folder)


def note_change(store: Store, folder: Folder, now: int) -> None:
    """Raises the folder's change count, in the marker and in the index.

    Call it in the transaction that changes the folder's rows, so that the marker is written first. The count
    jumps to the time, so that it passes every earlier backup's even after the home was restored.
    """
    found, known = marker.changes(folder), store.markers.changes(folder)
    if found < known:
        check(store, folder, now)
    count = max(found + 1, known + 1, now)
    if marker.note_changes(folder, count):
        store.markers.set_changes(folder, count)


def note_scanned(store: Store, folder: Folder, suspicion: Suspicion | None, now: int) -> None:
    """Records a finished full scan that began under `suspicion`, and ends the suspicion if it is over."""
    if suspicion is None or suspicion != store.markers.suspicion(folder):
        return
    is_over = not suspicion.is_likely or abs(now - suspicion.since) > SUSPICION_LASTS
    if is_over and not store.files.awaits_answer(folder):
        store.markers.set_suspicion(folder, None)
    elif not suspicion.is_scanned:
        store.markers.set_suspicion(folder, replace(suspicion, is_scanned=True))


def holds_all(store: Store, folder: Folder, suspicion: Suspicion | None) -> bool:
    """Returns True if every deletion, and every file that has gone back, must wait for the user."""
    return suspicion is not None and (not suspicion.is_scanned or store.files.awaits_answer(folder))


def is_newer_than_backup(outcome: Outcome, suspicion: Suspicion) -> bool:
    """Returns True if the path has an entry that was stored after the backup and before the suspicion."""
    entries = (entry for version in outcome.versions for entry in version.sources)
    return any(suspicion.backup_seq < entry.seq <= suspicion.last_seq for entry in entries)


def hold_for(
    found: Version, old: IndexedFile | None, outcome: Outcome, suspicion: Suspicion | None, *, is_fresh: bool
) -> Hold:
    """Returns how a change that a scan has found is held, or `Hold.NONE` if it may be sent at once.

    `is_fresh` says that the file was modified within the last moments.
    """
    if old and old.hold is Hold.DISCARD and found.identity != old.local_identity:
        return Hold.ASKED  # It was saved again after the answer, which was about other content.
    if old and old.hold:
        return Hold.NONE if old.hold is Hold.SEND else old.hold
    was_seen_before = any(version.succeeds(found) for version in outcome.versions)
    is_dated_earlier = old is not None and not found.is_directory and found.meta.mtime < old.stat.mtime
    has_returned = was_seen_before and old is None and not (is_fresh or found.is_directory)
    if suspicion and is_newer_than_backup(outcome, suspicion):
        # At first even a change that looks new may have been made to the old version.
        is_suspect = is_dated_earlier or has_returned or not suspicion.is_scanned
        # Whoever fills a name that the backup lacked has not seen the newer file there.
        is_suspect |= old is not None and old.state in (State.MISSING, State.HELD)
        must_ask = is_suspect if suspicion.is_likely else is_dated_earlier
        if must_ask:
            return Hold.ASKED
    # A restore that is under way may not have come to the marker yet.
    has_gone_back = has_returned or (was_seen_before and is_dated_earlier)
    return Hold.PENDING if has_gone_back else Hold.NONE


def release(store: Store, folder: Folder, now: int, *, guard: bool) -> list[Path]:
    """Asks the user about the files that have gone back to earlier versions, or lets them be sent.

    Call it once no more such files turn up. Returns the paths to scan and send.
    """
    pending = store.files.with_hold(folder, Hold.PENDING)
    if not pending:
        return []
    suspicion = store.markers.suspicion(folder)
    is_mass_reversion = guard and sum(bool(row.record.vector) for row in pending) > MASS_REVERSION
    is_asked = is_mass_reversion or (
        suspicion is not None and (suspicion.is_likely or holds_all(store, folder, suspicion))
    )
    with store.index.transaction():
        if is_mass_reversion and suspicion is None:
            begin_suspicion(store, folder, now, 0, is_likely=False)
        hold = Hold.ASKED if is_asked else Hold.SEND
        store.files.put_all(folder, [replace(row, hold=hold) for row in pending])
    return [] if is_asked else [row.path for row in pending]


def answer(store: Store, folder: Folder, below: Path, *, undo: bool) -> int:
    """Lets the next scan send or discard the held files at and below a path. Returns how many there are."""
    asked = [row for row in store.files.with_hold(folder, Hold.ASKED) if is_prefix(below, row.path)]
    with store.index.transaction():
        store.files.put_all(folder, [replace(row, hold=Hold.DISCARD if undo else Hold.SEND) for row in asked])
        if not store.files.awaits_answer(folder):
            store.markers.set_suspicion(folder, None)
    return count_files(asked)


def count_files(rows: list[IndexedFile]) -> int:
    """Returns the number of files among the rows.

    Directories count only if there is nothing else, so that a question about them is still asked.
    """
    return sum(not row.stat.is_directory for row in rows) or len(rows)
