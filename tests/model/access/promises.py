"""The promises of the access model, which are checked once the devices are at rest.

A device is live if it is honest and holds a grant that nobody has ended. A version stands if `ls` prints it on
a live device.
"""

from tests.model.access.ledger import original


class Promises:
    """Owns one reading of what each honest device shows its user."""

    def __init__(self, ledger, owner, counts):
        self._ledger = ledger
        self._owner = owner
        self._counts = counts
        self._honest = [m for m in ledger.members.values() if m.is_honest and not m.is_mirror]
        self._live = list(filter(ledger.is_live, self._honest))
        self._problems = {member: member.problems() for member in self._honest}
        self._set_aside = {member: member.set_aside() for member in self._honest}
        self._standing = [ledger.changes[size] for size in sorted({f.size for f in owner.listed().values()})]

    def check(self):
        self._check_convergence()
        self._check_nothing_late_stands()
        self._check_nothing_vanished()
        self._check_the_owner_is_told()

    def _check_convergence(self):
        """Each live device lists the same files, and its folder differs only where `status` says so."""
        expected = self._owner.listed()
        for member in self._live:
            own = {path: file for path, file in expected.items() if member.covers(path)}
            listed, on_disk = member.listed(), member.on_disk()
            different = sorted(path for path in own | listed if own.get(path) != listed.get(path))
            assert not different, f"{self._owner} and {member} do not converge at {different}"
            for words in ("no longer syncs", "does not sync", "holds back", "waits for the", "waits to"):
                assert not self._says(member, words), f"{member} does not converge: {self._problems[member]}"
            # Content that only a shut-out device has never comes, and the file before it stays meanwhile.
            awaited = {original(path) for path, file in listed.items() if not file.here}
            named = {path for path, _ in self._problems[member]}
            for path in sorted((listed.keys() | on_disk.keys()) - named):
                is_right = path in listed and on_disk.get(path) == listed[path].size
                assert is_right or original(path) in awaited, f"{member} does not converge on disk at {path}"

    def _check_nothing_late_stands(self):
        for change in self._standing:
            title = self._ledger.title(change)
            assert title, f"{change} stands, though its grant ended and nobody took it in; had: {change.had}"
            self._counts[f"stands: {title}"] += 1
        for change in self._ledger.changes.values():
            if not change.is_honest and change not in self._standing and len(change.had) > 1:
                self._counts["a thief's change got out, and does not stand"] += 1

    def _check_nothing_vanished(self):
        """Each honest version stands, was replaced by a change that may stand, or is reported.

        For the work of a device that may write at the end, a report is not enough.
        """
        ledger = self._ledger
        for change in ledger.changes.values():
            if change.is_deletion or not change.is_honest or change in self._standing:
                continue
            later = [other for other in ledger.changes.values() if change in list(other.ancestry())[1:]]
            if any(ledger.title(other) or (other.is_honest and other.author is change.author) for other in later):
                continue
            assert not ledger.is_live(change.author, write=True), f"{change}, a live writer, has vanished"
            assert later or not ledger.must_stand(change), f"{change} has vanished, though it was handed in"
            if not change.author.is_honest and not any(member in change.had for member in self._live):
                continue  # It was stolen with its device.
            heirs = [other for other in later if other.is_honest or other.author is change.author]
            assert any(map(self._is_reported, [change, *heirs])), f"{change} has vanished unreported; had: {change.had}"
            self._counts["reported"] += 1

    def _check_the_owner_is_told(self):
        """The owner, who is first in every chain, lists each file that a live device has set aside.

        What a member had before a recovery is for that member to accept, and is sent to nobody.
        """
        told = {(report.path, report.size) for report in self._set_aside[self._owner]}
        for member in () if self._ledger.recovered else self._live:
            for report in self._set_aside[member]:
                assert (report.path, report.size) in told, f"only {member} is told of {report}"

    def _is_reported(self, change):
        """Returns True if `status` tells someone of the change, who can still get at it."""
        for member, reports in self._set_aside.items():
            if any(change in self._ledger.named_by(r) for r in reports) and self._says(member, "set aside"):
                return True
        author = change.author
        if not author.is_honest:
            return False
        paths = [change.path] if change.is_deletion else [p for p, s in author.on_disk().items() if s == change.size]
        if self._says(author, "has recovered it"):  # It was left with the thief, who may have replaced the file.
            return bool(paths) or any(version.size == change.size for version in author.node.history())
        # Its author never got as far as a first sync, or gave it only to devices that are shut out too. No
        # device can know more of it than that it is in a folder that does not sync.
        is_stranded = not author.listed() or (len(change.had) > 1 and not any(m in change.had for m in self._live))
        if paths and is_stranded and (self._says(author, "no longer syncs") or self._says(author, "does not sync")):
            return True
        return any(_names(*problem, path) for problem in self._problems[author] for path in paths)

    def _says(self, member, words):
        return any(words in message for _, message in self._problems[member])


def _names(about, message, path):
    """Returns True if a line of `status` is about the path, or has it in a list, which may be cut short."""
    names = message.partition(" (")[2].rpartition(")")[0].split(", ") if "made here" in message else []
    return about == path or bool({path, original(path), "…"} & set(names))
