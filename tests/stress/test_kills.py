"""SIGKILL at random moments. Files name their own checksum, so a partial one is known at sight."""

import contextlib
import random
import threading
from collections import Counter

import msgspec
import pytest

from capabilities.keys import SecretKey, digest
from tests.stress.forms import SEED, scale
from tests.support.people import QUIET, eventually, free_address
from tests.support.world import noise, tree
from willowd.commands.registry import COMMANDS
from willowd.control import client
from willowd.errors import UserError
from willowd.formats import ids
from willowd.platform import local_socket

MIB = 2**20


def is_whole(data):
    return data[:32] == digest(data[32:])


class Pair:
    """Two daemons on one space, and what their folders must come to."""

    def __init__(self, people, seed):
        self.people, self.chance, self.expected, self.counts = people, random.Random(seed), {}, Counter()
        self.alice, self.bob = self.both = people.add("alice"), people.add("bob")
        self.addresses = {person: free_address() for person in self.both}
        self.alice.run("create", "notes", self.alice.folder, *["--sealed"] * (seed % 2))
        self.alice.share(self.bob, "notes", "--write")
        for person in self.both:
            self.start(person)

    def start(self, person):
        peers = (f"--peer={address}" for other, address in self.addresses.items() if other is not person)
        person.start("--no-discovery", "--listen", self.addresses[person], *peers)

    def call(self, person, command, body=None, **arguments):
        """As the command does, without the time that Python takes to start. None unless it is confirmed."""
        with contextlib.suppress(UserError):
            connection, secret = local_socket.connect(person.home) or (None, None)
            with connection or contextlib.nullcontext():
                request = COMMANDS[command](**arguments)
                return connection and msgspec.to_builtins(
                    client.Client(connection, secret).call(request, body)
                )

    def kill_during(self, victim, seconds, work=lambda: None):
        timer = threading.Timer(self.chance.uniform(0, seconds), victim.daemon.kill)
        timer.start()
        result = work()
        timer.join()
        victim.daemon.wait()
        assert "Traceback" not in victim.log.read_text()
        assert all(is_whole(data) for data in self.files(victim).values()), "a partial file has a real name"
        self.start(victim)
        return result

    def files(self, person):
        return {name: data for name, data in tree(person.folder).items() if data is not None}

    def content(self, size):
        return digest(data := self.chance.randbytes(size)) + data

    def save(self, person, name, size):
        draft, file = person.directory / "draft", person.folder / name
        draft.write_bytes(data := self.content(size))
        file.parent.mkdir(exist_ok=True)
        draft.replace(file)
        self.expected[name] = data

    def scanning(self, actor, other):
        for number in self.chance.sample(range(200), 60):
            self.save(actor, f"d{number % 5}/{number}", 2000)
        for name in self.chance.sample(sorted(self.expected), 8):
            (actor.folder / name).unlink()
            del self.expected[name]
        self.kill_during(actor, 0.3)

    def writing(self, actor, other):
        for number in self.chance.sample(range(200), 60):
            self.save(actor, f"d{number % 5}/{number}", 30_000)
        self.kill_during(other, 0.6)

    def sending(self, actor, other):
        self.save(actor, "large", 12 * MIB)
        self.kill_during(self.chance.choice(self.both), 0.6)

    def putting(self, actor, other):
        files = {f"put-{number}": self.content(50_000) for number in range(8)}

        def put_all():
            return {
                name: self.call(actor, "put", [data], target=f"notes/{name}") for name, data in files.items()
            }

        for name, done in self.kill_during(actor, 0.2, put_all).items():
            if not done:  # it may or may not have happened
                assert self.call(actor, "put", [files[name]], target=f"notes/{name}")
            self.counts["confirmed puts"] += bool(done)
        self.expected |= files

    def revoking(self, actor, other):
        guests = [ids.to_text(SecretKey(self.chance.randbytes(32)).public) for _ in range(2)]
        for guest in guests:
            assert self.call(actor, "grant", target="notes", receiver=guest, write=True, lifetime=None)
        victim = self.chance.choice([actor, actor, other])
        done = self.kill_during(
            victim,
            0.1,
            lambda: [g for g in guests if self.call(actor, "revoke", target="notes", receiver=g)],
        )
        self.counts["confirmed revocations"] += len(done)

        def states(person):
            grants = self.call(person, "grants", target="notes")
            return {grant["receiver"]: grant["state"] for grant in grants}

        assert {*guests} <= states(actor).keys()
        assert all(states(actor)[guest] == "revoked" for guest in done)
        eventually(lambda: all(states(other).get(guest) == "revoked" for guest in done))

    def pairing(self, actor, other):
        """Either device may be the host of a small space of its own, which the other leaves again."""
        name = f"shared-{self.counts.total()}"
        assert self.call(actor, "create", name=name, directory=None)
        code = self.call(actor, "share", write=False, lifetime=None, target=name)["code"]
        joining = {"code": code, "directory": str(other.directory / name), "parent": str(other.directory)}
        done = self.kill_during(
            self.chance.choice(self.both), 0.3, lambda: self.call(other, "redeem", **joining)
        )
        self.counts["confirmed pairings"] += bool(done)
        if done:
            assert other.id in [grant["receiver"] for grant in self.call(actor, "grants", target=name)]
        assert self.call(other, "leave", target=name) or not done
        assert self.call(actor, "leave", target=name)

    def check(self):
        def differences():
            with contextlib.suppress(FileNotFoundError):
                return [sorted(dict(self.files(p).items() ^ self.expected.items())) for p in self.both]

        def is_calm(person):
            status = self.call(person, "status")
            return [peer["level"] for peer in status["peers"]] == [True] and not any(
                p["space"] for p in status["problems"]
            )

        try:
            eventually(lambda: differences() == [[], []] and all(map(is_calm, self.both)), 60)
        except AssertionError:
            pytest.fail(f"{differences()} {[self.call(person, 'status') for person in self.both]}")


@pytest.mark.parametrize("seed", range(SEED, SEED + scale(2, 14)))
def test_a_kill_leaves_no_partial_file_no_false_change_and_loses_nothing_confirmed(people, seed):
    pair = Pair(people, seed)
    pair.check()
    for work in [
        pair.scanning,
        pair.writing,
        pair.sending,
        pair.putting,
        pair.revoking,
        pair.pairing,
    ] * scale(1, 6):
        print(work.__name__)
        work(*pair.chance.sample(pair.both, 2))
        pair.counts["kills"] += 1
        pair.check()
    print(dict(pair.counts))


@pytest.mark.parametrize("victim", ["sender", "receiver"])
def test_a_large_transfer_resumes_after_a_kill(alice, bob, victim):
    alice.write("large", "")
    (alice.folder / "large").write_bytes(data := noise(48 * MIB))
    alice.run("create", "notes", alice.folder)
    alice.share(bob)
    (bob.home / "settings.toml").write_text('download_limit = "8 MiB"')
    sending = ("--no-discovery", "--listen", free_address())
    receiving = (*QUIET, "--peer", alice.start(*sending).address)
    bob.start(*receiving)
    eventually(
        lambda: any(part.stat().st_size > 24 * MIB for part in bob.folder.glob(".willowd/spool/*.part"))
    )
    person, options = (alice, sending) if victim == "sender" else (bob, receiving)
    person.daemon.kill()
    person.daemon.wait()
    assert not (bob.folder / "large").exists()
    person.start(*options)
    eventually(lambda: (bob.folder / "large").exists())
    assert (bob.folder / "large").read_bytes() == data
    assert bob.json("status")["peers"][0]["bytes_received"] < 26 * MIB
