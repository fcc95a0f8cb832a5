"""The steps that stories about ended grants and recovery share, for people who run the installed command."""

import time
from contextlib import contextmanager

from tests.support.people import QUIET, People, eventually, free_address
from willowd.formats import ids

# A story is told again with the next of these lifetimes if the machine was too slow for the one before.
LIFETIMES = (4, 12, 45)


class TooSlow(Exception):
    """The grant expired before the work that had to precede its end was done."""


class ShortGrant:
    """Owns the times between which one real write grant expires."""

    def __init__(self, seconds):
        self._seconds = seconds

    @contextmanager
    def given(self, granter, receiver):
        """Yields the ticket. The block runs while the grant is live, and it has expired afterwards."""
        earliest_end = time.time() + self._seconds
        ticket = granter.run("grant", "notes", "--to", receiver, "--write", "--expires", f"{self._seconds}s")
        latest_end = time.time() + self._seconds
        try:
            yield ticket
        finally:
            if time.time() >= earliest_end:
                raise TooSlow
        eventually(lambda: time.time() > latest_end)


def with_short_grant(people, story):
    """Returns `story(people, grant)`, which is called with new people until it has kept to the grant."""
    for seconds in LIFETIMES:
        root = people.root / str(seconds)
        root.mkdir()
        cast = people.enter_context(People(root))
        try:
            return story(cast, ShortGrant(seconds))
        except TooSlow:
            cast.close()
    raise TooSlow


def create(owner, files, *, sealed=False):
    owner.write_all(files)
    owner.run("create", "notes", owner.folder, *["--sealed"] * sealed)


def add_mirror(owner, mirror):
    mirror.run("join", owner.run("grant", "notes", "--to", mirror.id, "--mirror"))


def start_towards(hub, *spokes):
    for spoke in spokes:
        spoke.start(*QUIET, "--peer", hub.address)


def sync_with(hub, *visitors):
    hub.attempt("ls", "notes")  # This takes in an edit that the hub's watcher has not reported yet.
    for visitor in visitors:
        visitor.run("sync", *QUIET, "--peer", hub.address)


def sync_without_daemons(host, visitor):
    """Runs one `sync` on each device at the same time, and requires both to succeed."""
    address = free_address()
    waiting = host.spawn("sync", "--no-discovery", "--listen", address)
    visitor.run("sync", *QUIET, "--peer", address)
    assert waiting.wait() == 0, host.log.read_text()


def problems(person):
    return "\n".join(problem["message"] for problem in person.json("status")["problems"])


def complains(person, words):
    """Waits until `status` has these words, and returns all of its problems."""
    try:
        return eventually(lambda: words in (found := problems(person)) and found, 60)
    except AssertionError:
        raise AssertionError(f"status lacks {words!r}:\n{person.run('status')}") from None


def has_no_problems(person):
    try:
        eventually(lambda: not problems(person), 60)
    except AssertionError:
        raise AssertionError(person.run("status")) from None


def hints(person, *arguments, stdin=b""):
    """Returns the standard error of a command that succeeds and has no result to print."""
    done = person.attempt(*arguments, stdin=stdin)
    assert (done.returncode, done.stdout) == (0, b""), done.stderr
    return done.stderr.decode()


def failure(person, *arguments, stdin=b"", status=1):
    """Returns the standard error of a command that fails cleanly."""
    done = person.attempt(*arguments, stdin=stdin)
    assert (done.returncode, done.stdout) == (status, b""), done.stderr
    assert b"Traceback" not in done.stderr, done.stderr
    return done.stderr.decode()


def reports_only_the_recovery(person, owner):
    """Waits until the one thing that `status` says about the space is who else has recovered it."""

    def messages():
        return [problem["message"] for problem in person.json("status")["problems"] if problem["space"]]

    start = f"was recovered: its owner is now {ids.short(owner.id)}"
    expected = [] if person is owner else [True]
    eventually(lambda: [message.startswith(start) for message in messages()] == expected)


def set_aside(person):
    return [change["path"] for change in person.json("ls", "notes", "--set-aside")]


def listed(person):
    return [file["path"] for file in person.json("ls", "notes")]


def owner_of(person):
    return person.json("grants", "notes")[0]["receiver"]


def write_recovery(owner, *options):
    file = owner.directory.parent / "notes.recovery"
    owner.run("recovery", "notes", file, *options)
    return file


def check_is_shut_out(thief, member):
    """Has the thief visit a member whose daemon runs, and checks that no new file passes either way."""
    member.run("put", "notes/secret", stdin=b"after the recovery")
    thief.write("planted", "thief's")

    def is_told():
        thief.attempt("sync", *QUIET, "--peer", member.address, "--timeout", "1")
        return "has recovered it" in problems(thief)

    eventually(is_told)
    assert "secret" not in listed(thief) and "planted" not in listed(member)
