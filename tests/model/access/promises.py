"""The promises of the access model, which are checked once the devices are at rest.

A device is live if it is honest and holds a grant that nobody has ended. A version stands if `ls` prints it
on a live device.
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
        """Each honest version stands, is reported, or was replaced by its author or a rightful change.

        A report is not enough for the work of a live writer, or for work that was handed in on time.
        """
        ledger = self._ledger
        for change in ledger.changes.values():
            if change.is_deletion or not change.is_honest or change in self._standing:
                continue
            later = [other for other in ledger.changes.values() if change in list(other.ancestry())[1:]]
            own = [other for other in later if other.author is change.author]
            if any(map(ledger.title, later)) or any(other.is_honest for other in own):
                continue
            assert not ledger.is_live(change.author, write=True), f"{change}, a live writer, has vanished"
            assert later or not ledger.must_stand(change), f"{change} has vanished, though it was handed in"
            if any(map(self._is_reported, [change, *own, *(other for other in later if other.is_honest)])):
                self._counts["reported"] += 1
            else:
                excuse = self._why_nobody_can_tell(change, is_overwritten=bool(own))
                assert excuse, f"{change} has vanished unreported; had: {change.had}"
                self._counts[f"untold: {excuse}"] += 1

    def _check_the_owner_is_told(self):
        """The owner, who is first in every chain, lists each change that a live device has set aside.

        A device keeps only an author's newest change at a path, so the owner may list a later one. What a
        member had before a recovery is for that member to accept, and is sent to nobody.
        """
        told = {(report.path, report.author) for report in self._set_aside[self._owner]}
        for member in () if self._ledger.recovered else self._live:
            for report in self._set_aside[member]:
                assert (report.path, report.author) in told, f"only {member} is told of {report}"

    def _is_reported(self, change):
        """Returns True if a device's `status` leads to the change in `ls --set-aside`, or names its file."""
        for member, reports in self._set_aside.items():
            if any(change in self._ledger.named_by(r) for r in reports) and self._says(member, "set aside"):
                return True
        problems = self._problems.get(change.author, ())
        return any(_names(*problem, path) for problem in problems for path in _places_at_author(change))

    def _why_nobody_can_tell(self, change, *, is_overwritten):
        """Returns why the design lets a version go with no report that names it, or None if it does not."""
        author, was_with_a_member = change.author, any(member in change.had for member in self._live)
        if not author.is_honest:
            if not was_with_a_member:
                return "stolen with its device"
            # A device has one entry at a path, so its thief can replace what the revoker has not had.
            holders = [member for member in self._live if member in change.whole]
            if is_overwritten and (not holders or any(_is_in_history(m, change) for m in holders)):
                return "overwritten by its device's thief"
            return None
        is_on_disk = bool(_places_at_author(change))
        if self._says(author, "has recovered it") and (is_on_disk or _is_in_history(author, change)):
            return "left behind by a recovery"
        if is_on_disk and (self._says(author, "no longer syncs") or self._says(author, "does not sync")):
            if not author.listed():
                return "its author never synced"
            if len(change.had) > 1 and not was_with_a_member:
                return "given only to devices that are shut out"
        return None

    def _says(self, member, words):
        return any(words in message for _, message in self._problems[member])


def _places_at_author(change):
    """Returns the paths at which a change is still to be seen in its author's folder."""
    if change.is_deletion:
        return [change.path]
    return [path for path, size in change.author.on_disk().items() if size == change.size]


def _is_in_history(member, change):
    return any(version.size == change.size for version in member.node.history(member.target))


def _names(about, message, path):
    """Returns True if a line of `status` is about the path, or has it in a list, which may be cut short."""
    names = message.partition(" (")[2].rpartition(")")[0].split(", ") if "made here" in message else []
    return about == path or bool({path, original(path), "…"} & set(names))
