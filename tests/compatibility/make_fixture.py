"""Writes homes, a ticket and a pack, with every kind of thing in them, to the file that is named.

Make one for each new version of a format, and never replace an old one. Its keys are made up for it.
"""

import json
import os
import pathlib
import platform
import sys
import tarfile
import tempfile
from contextlib import suppress

from capabilities.access import Lapse
from store.index.files import State
from tests.compatibility.facts import LARGE, facts
from tests.support.bearers import link
from tests.support.faults import rot
from tests.support.world import DAY, Meeting, World, meet, noise
from tests.willowd.access.test_group_grants import add, create, hand_over, remove, set_rule, sign, take
from willowd.commands import contacts, files, folders, group_exchange, packing, revoking, spaces
from willowd.errors import UserError


def write(node, contents):
    """With times that an archive keeps exactly."""
    node.write_all(contents)
    for name in contents:
        os.utime(node.folder / name, (10**9, 10**9 + len(contents)))


def fill(world):
    alice, bob, eve, mirror, carol = map(world.node, ("alice", "bob", "eve", "mirror", "carol"))
    write(
        alice, {"text": "old", "both": "old", "gone": "old", "d/é": "", "large": bytes(9 * 2**20) + noise(99)}
    )
    write(alice, {"run": "#!/bin/sh", ".willowignore": "*.log", "kept.log": "here only", "far/x": "x"})
    (alice.folder / "run").chmod(0o755)
    (alice.folder / "link").symlink_to("text")
    spaces.create(alice.device, "notes", str(alice.folder))
    spaces.create(alice.device, "sealed", None, sealed=True)
    alice.put("sealed/d/first", "in the first epoch")
    for member, directory in ((bob, bob.folder), (eve, eve.folder)):
        member.join(alice.grant("notes", member, write=True), directory)
        member.join(alice.grant("sealed", member, write=True, lifetime=36500 * DAY))
    mirror.join(alice.grant("sealed", mirror, mirror=True))
    write(eve, {"eve's": "countersigned"})
    for other in (eve, bob):
        meet(alice, other)
    folders.only(bob.device, "notes", ["text", "both", "gone", "d", "large", "run", "link", "eve's"])
    write(bob, {"text": "new", "both": "bob's"})
    (bob.folder / "gone").unlink()
    write(alice, {"both": "alice's"})
    for name in ("notes", "sealed"):
        revoking.revoke(alice.device, name, eve.id)
    alice.put("sealed/d/second", "in the second epoch")
    team = create(alice, "team")
    for member in (carol, eve):
        add(alice, "team", member)
    remove(alice, "team", eve)
    alice.grant("notes/d", team, write=True)
    create(alice, "board")
    set_rule(alice, "board", "sign", "{} & {}", alice, bob)
    hand_over(alice, "board", bob)
    take(alice, sign(bob, group_exchange.request(alice.device, "board", DAY).result))
    contacts.contact(alice.device, "bob", bob.id)
    tokens = [link(alice, "notes/d"), link(alice, "notes/text")]
    alice.revoke(tokens[1])
    ticket = alice.grant("sealed/d", carol)
    plain_ticket = alice.grant("notes/far", carol)
    for other in (bob, mirror):
        meet(alice, other)
    packing.pack(alice.device, "sealed", str(world.root / "pack"), carol.id)
    packing.pack(alice.device, "notes", str(world.root / "plain-pack"), carol.id)
    (alice.home / "settings.toml").write_text('history_days = 99\nmirror_quota = "1 GiB"\n')
    known = {node.name: facts(node) for node in (alice, bob, mirror)}
    texts = {
        "ticket": ticket,
        "plain ticket": plain_ticket,
        "group": group_exchange.export(alice.device, "team").result,
        "links": tokens,
    }
    leave_unfinished(world)
    (world.root / "facts.json").write_text(json.dumps({"root": str(world.root), "homes": known, **texts}))


def leave_unfinished(world):
    """Three more homes, stopped in the middle of everything."""
    owner = world.node("owner")
    names = ("edited", "held/1", "held/2", "missing", "excluded", "damaged", "forked")
    write(owner, {name: name for name in names})
    spaces.create(owner.device, "notes", str(owner.folder))
    reader = world.member("reader", owner)
    writer, ousted = (world.member(name, owner, write=True) for name in ("writer", "eve too"))
    for member in (reader, writer, ousted):
        meet(owner, member)
    write(ousted, {"set aside": "text"})
    meet(ousted, writer)
    owner.revoke(ousted)
    write(owner, {".willowignore": "excluded"})
    meet(owner, writer)
    write(reader, {"edited": "not to be sent"})
    write(owner, {"large": LARGE})
    owner.scan()
    reader.scan()
    meeting = Meeting(reader, owner)
    while not list(reader.folder.glob(".willowd/spool/*.part")):
        meeting.turn()
    meeting.close()
    reader.store.entries.dirty_paths.add(reader.space.namespace, (b"large",))
    reader.store.access_store.note_denial(reader.space.grants[0].read, Lapse.EXPIRED)
    reader.store.address_book.note_own(["127.0.0.1:7733"])
    reader.store.address_book.note(owner.key.public, ["127.0.0.1:7734"], world.now)
    writer.scan()
    writer.store.clocks.note(ousted.key.public, world.now + DAY, world.now)
    writer.store.forks.add(writer.entries_at("forked")[0])
    rot(writer, "damaged", at=0)
    [damaged] = writer.entries_at("damaged")
    with suppress(UserError):
        list(files.read_copy(writer.device, damaged.copy, damaged.record.content, ""))
    writer.device.engine.examine_suspects()
    [folder] = writer.space.folders
    for name, state in (("held/1", State.HELD), ("held/2", State.HELD), ("missing", State.MISSING)):
        (writer.folder / name).unlink()
        writer.store.files.set_state(folder, tuple(name.encode().split(b"/")), state)


def anonymous(member):
    return (
        None
        if member.name.startswith("./eve")
        else member.replace(uid=0, gid=0, uname="", gname="", deep=False)
    )


if __name__ == "__main__":
    platform.node = lambda: "laptop"
    with tempfile.TemporaryDirectory(dir="/tmp") as root:
        with World(pathlib.Path(root)) as world:
            fill(world)
        with tarfile.open(sys.argv[1], "x:xz") as archive:
            archive.add(root, ".", filter=anonymous)
