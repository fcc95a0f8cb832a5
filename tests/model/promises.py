"""What the devices must never do, judged from what people did and from what then happens on the disks."""

import os
from collections import Counter, defaultdict
from dataclasses import dataclass

from store.index.files import Hold
from store.model.sealed import make_manifest
from tests.model.computer import (
    contents,
    differing,
    folder_path,
    is_rule_file,
    rules_covering,
    rules_in,
    space_path,
)
from willowd.folders.deletions import held_deletions
from willowd.merging.meta import Kind
from willowd.merging.versions import Version


@dataclass
class Secret:
    """A content that was ignored on its device when it was made."""

    computer: object
    rules: set  # These have covered it, and its device's user has not lifted them.


def check_stored_records(computer, *, at_rest=False):
    """Checks what `schema.py` says of the three records of a file."""
    store, folder, space = computer.node.store, computer.binding, computer.node.space
    for entry in store.entries.since(0):
        if copy := store.copies.get(entry.copy):
            assert copy.record.content == entry.record.content, f"the copy of {entry.path} is another's"
    for path in store.files.below(folder, ()):
        row = store.files.get(folder, path)
        if (copy := store.copies.get(row.copy)) and copy.place:
            assert (copy.place, copy.record.content) == (path, row.record.content), (
                f"the row of {path} is wrong"
            )
        if at_rest:
            winner = computer.node.device.publisher(space).catalogue.at(path).winner
            assert winner.identity == Version.of_record(row.record).identity, f"{path} is not in step"


class Promises:
    """Owns the account of every content: who made it, who may have it, and why it may be gone."""

    def __init__(self, computers):
        self._computers = computers
        self._namespace = computers[0].node.space.namespace
        self._by_id = {}  # This has every content that was ever made, by what a record calls it.
        self._owed = set()  # These must be in every folder at the end.
        self._of_readers = {}
        self._secrets = {}
        self._private = set()
        self._opened = defaultdict(set)  # At these paths a device's user has let others read a file.
        self._put_back = defaultdict(dict)  # A restore of the folder alone left these, or None, at each path.
        self._checked = dict.fromkeys(computers, 0)  # The records up to this number have been checked.
        self.counts = Counter()

    def may_be_shared(self, content):
        return content not in self._of_readers and content not in self._secrets

    # What the daemon has done.

    def check(self, computer):
        """Call it after the daemon's work on a device, and before anyone else changes that folder."""
        before, after, name = computer.look(), computer.items, computer.name
        for path in sorted(differing(before, after)):
            old, new = before.get(path), after.get(path)
            if old and old.inode in computer.open_files:
                assert new and new.inode == old.inode, f"{name} replaced or removed {path} while it was open"
            if old and old.content and os.fsencode(old.content) in self._of_readers:
                assert new and new.content == old.content, f"{name} destroyed a reader's edit of {path}"
            if new and new.content:
                self._check_may_have(computer, os.fsencode(new.content), path)
            if new and new.content in self._private and path not in self._opened[computer]:
                assert not new.mode & 0o077, f"{name} lets others read the private {path}"
                self.counts["private arrivals"] += 1
            if old and new and isinstance(old.content, bytes) and isinstance(new.content, bytes):
                assert not new.mode & ~old.mode & 0o066, f"{name} made {path} more readable"
            self._put_back[computer].pop(path, None)
        self._check_records(computer)
        check_stored_records(computer)

    def check_nothing_is_lost(self, computer):
        lost = self._owed - contents(computer.items)
        assert not lost, f"lost: {sorted(content[:20] for content in lost)}"
        self.counts["kept"] += len(self._owed)

    def _check_records(self, computer):
        node, put_back = computer.node, self._put_back[computer]
        for entry in node.store.entries.since(self._checked[computer]):
            version, path = Version.of_entry(entry), folder_path(entry.path)
            content = self._content_of(version)
            # Even its own device must not have a record of it, since any peer could ask for that.
            self._check_may_have(None, content, f"{computer.name}'s record of {path}")
            if entry.subspace == node.key.public and path in put_back and entry.seq > put_back[path][1]:
                old = put_back[path][0]
                is_undone = version.kind is Kind.DELETED if old is None else content == old
                # If no other device has the newer version, its author gives it up in the end, as it should.
                others = (other for other in self._computers if other is not computer)
                is_undone = is_undone and any(put_back[path][2] in other.held() for other in others)
                assert not is_undone, f"{computer.name} undid {path} unasked after its folder was put back"
        self._checked[computer] = node.store.entries.last_seq()

    def _check_may_have(self, computer, content, place):
        assert self._of_readers.get(content, computer) is computer, f"a reader's edit has reached {place}"
        if secret := self._secrets.get(content):
            assert secret.computer is computer, f"the ignored {content[:12]} has reached {place}"

    # What people have done.

    def note_user_change(self, computer):
        before, after = computer.look(), computer.items
        old_rules, rules = rules_in(before), rules_in(after)
        gone = set()
        for path in sorted(differing(before, after)):
            old, new = before.get(path), after.get(path)
            self._put_back[computer].pop(path, None)
            if old and old.content and old not in after.values() and not (new and new.content == old.content):
                gone.add(os.fsencode(old.content))
            if new and new.content:
                self._note_saved(computer, path, old, rules)
        # A reader's word counts for nothing on the other devices.
        self._owed -= self._only_on(computer, gone) if computer.is_reader else gone
        self._lift(computer, lambda rule: rule in old_rules and rule not in rules)

    def _note_saved(self, computer, path, old, rules):
        item = computer.items[path]
        content, covering = os.fsencode(item.content), rules_covering(path, rules)
        key = content if isinstance(item.content, str) else make_manifest(content, self._namespace).content.id
        if key not in self._by_id:
            self._by_id[key] = content
            if computer.is_reader:
                self._of_readers[content] = computer
                self.counts["readers' edits"] += 1
            else:
                self._owed.add(content)
            if covering and not (computer.is_reader or is_rule_file(path)):
                self._secrets[content] = Secret(computer, covering)
                self.counts["secrets"] += 1
            if old is None or old.content in self._private:
                self._private.add(content)
        elif content in self._secrets and old is None:  # The user has moved it out from under some rules.
            secret = self._secrets[content]
            secret.rules = rules_covering(path, secret.rules)
        if item.mode & 0o077:
            self._private.discard(content)

    def _lift(self, computer, is_lifted):
        """Takes rules from the device's secrets. One that has no rule left, past or present, may be sent."""
        rules, paths = rules_in(computer.items), defaultdict(list)
        for path, item in computer.items.items():
            paths[os.fsencode(item.content or "")].append(path)
        for content, secret in list(self._secrets.items()):
            if secret.computer is computer:
                secret.rules = {rule for rule in secret.rules if not is_lifted(rule)}
                secret.rules.update(*(rules_covering(path, rules) for path in paths[content]))
                if not secret.rules:
                    del self._secrets[content]

    def note_opened(self, computer, path):
        self._opened[computer].add(path)

    def note_agreed_to_send(self, computer):
        self._lift(computer, lambda rule: rule not in rules_in(computer.items))

    def at_stake(self, computer, *, undo):
        """Returns the contents that an answer to the question about held files would give up."""
        store, binding = computer.node.store, computer.binding
        asked = store.files.with_hold(binding, Hold.ASKED)
        if undo:
            paths = {folder_path(row.path) for row in asked}
            return contents({path: item for path, item in computer.items.items() if path in paths})
        newer = {
            self._content_of(Version.of_record(row.record)) for row in asked + held_deletions(store, binding)
        }
        return newer - contents(computer.items)

    def note_answered(self, computer, at_stake, *, undo):
        self._owed -= self._only_on(computer, at_stake) if undo else at_stake
        if not undo:
            self._put_back[computer].clear()

    # What has befallen a device.

    def note_wiped(self, computer, had):
        """Excuses what the device `had`, if that was the only copy and is not in its folder now."""
        self._owed -= self._only_on(computer, had - contents(computer.items))
        self._checked[computer] = 0

    def note_put_back(self, computer, before, indexed):
        """Call it when the folder alone was put back. `indexed` has the paths that were in step before."""
        after, seq = computer.items, computer.node.store.entries.last_seq()
        guarded = self._put_back[computer] = {}
        # An ignored file is not asked about. If it is sent later, the newer one must merely not be lost.
        rules = rules_in(before) | rules_in(after)
        for path in (path for path in indexed if is_rule_file(path) or not rules_covering(path, rules)):
            old, new = after.get(path), before[path]
            if new.content and (old is None or (old.content and old.content != new.content)):
                guarded[path] = old and os.fsencode(old.content), seq, os.fsencode(new.content)
        self.counts["newer files put back"] += len(guarded)

    def note_index_replaced(self, computer):
        """Only the index knew which files a restore of the folder had changed."""
        self._put_back[computer].clear()

    def note_rules_forgotten(self, computer, remembered):
        """Call it when the home and the marker have both lost the rules that peers removed since a backup."""
        for content in self.uncovered_in_folder(computer) - remembered:
            del self._secrets[content]

    def uncovered_in_folder(self, computer):
        return self._uncovered(computer).keys() & contents(computer.items)

    def in_step(self, computer):
        """Returns the paths whose content on disk is the version that the device shows to its peers."""
        catalogue = computer.node.device.publisher(computer.node.space).catalogue
        files, binding = computer.node.store.files, computer.binding
        return [
            path
            for path, item in computer.items.items()
            if item.content
            and (row := files.get(binding, space_path(path)))
            and (winner := catalogue.at(row.path).winner)
            and Version.of_record(row.record).identity == winner.identity
            and self._content_of(winner) == os.fsencode(item.content)
        ]

    def _uncovered(self, computer):
        """Returns the device's secrets that no rule in its folder covers at present."""
        rules = rules_in(computer.items)
        covered = contents({p: item for p, item in computer.items.items() if rules_covering(p, rules)})
        return {c: s for c, s in self._secrets.items() if s.computer is computer and c not in covered}

    def _only_on(self, computer, candidates):
        candidates = candidates & self._owed
        for other in self._computers:
            if candidates and other is not computer:
                candidates -= other.held()
        return candidates

    def _content_of(self, version):
        return self._by_id.get(version.meta.detail if version.kind is Kind.LINK else version.content.id)
