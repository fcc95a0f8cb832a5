"""One device of the access model, as its user sees it."""

import os

from capabilities.group_versions import SignedVersion
from capabilities.revocation import Ending, SignedRevocation
from tests.model.computer import Computer, folder_path, is_within
from willowd.commands import files, set_aside
from willowd.formats import ids


class Member(Computer):
    """Owns what people know of a device: the part that it is given, and whether a thief has it."""

    def __init__(self, node, part="", *, is_mirror=False):
        super().__init__(node, is_reader=False)
        self.name = node.name.partition("-")[0]
        self.key = node.key.public
        self.part = part
        self.is_mirror = is_mirror
        self.is_honest = True
        self.is_deaf = False
        self.is_online = True
        node.max_batches = 100

    def __repr__(self):
        return self.name

    @property
    def target(self):
        return f"notes/{self.part}".rstrip("/")

    @property
    def owner(self):
        """Returns the id of the owner of the space that this device syncs."""
        return ids.to_text(self.node.space.root.user)

    def covers(self, path):
        return not self.part or is_within(path, self.part)

    def file(self, path):
        return self.folder / os.path.relpath(path, self.part or ".")

    def on_disk(self):
        """Returns the size of each file in the folder, by its path in the space."""
        self.look()
        found = {path: item.content for path, item in self.items.items() if item.content is not None}
        return {os.path.join(self.part, path): len(content) for path, content in found.items()}

    def listed(self):
        """Returns the files that `ls` prints, by path, without the scan that it would begin with."""
        shown = () if self.is_mirror else files.shown_below(self.node.device, self.node.space, ())
        return {folder_path(path): files.file_report(path, v) for path, v in shown if not v.is_directory}

    def set_aside(self):
        return [] if self.is_mirror else set_aside.listing(self.node.device, self.target, None)

    def problems(self):
        return [(problem.path, problem.message) for problem in self.node.status().problems]

    def says(self, words):
        return any(words in message for _, message in self.problems())

    def go_deaf(self):
        """Makes this a thief's program, which goes on writing whatever it is told about its grants."""
        news, learn = self.node.store.news, self.node.store.news.learn
        unwelcome = SignedRevocation | Ending | SignedVersion

        def learn_the_rest(notices, **options):
            return learn([notice for notice in notices if not isinstance(notice, unwelcome)], **options)

        news.learn = learn_the_rest
        self.node.store.access_store.note_denial = lambda *_: None
        self.is_honest, self.is_deaf = False, True
