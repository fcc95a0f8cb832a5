"""Real programs at work in a folder."""

import json
import os
import subprocess
import sys

# It runs in a process of its own, since closing a file drops all locks that the same process has on it.
_SQLITE = """
import json, sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
for line in sys.stdin:
    print(json.dumps(database.execute(line).fetchall()), flush=True)
database.close()
"""


class Sqlite:
    """A program that has a database open."""

    def __init__(self, file, *statements):
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SQLITE, file], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        for statement in statements:
            self.run(statement)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()

    def run(self, statement):
        print(statement, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def crash(self):
        self._process.kill()
        self._process.wait()


def rows_in(file):
    with Sqlite(file) as database:
        assert database.run("PRAGMA integrity_check") == [["ok"]]
        return database.run("SELECT count(*) FROM t")[0][0]


def git(directory, *arguments):
    environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.devnull}
    settings = ("user.name=A", "user.email=a@example.org", "init.defaultBranch=main", "gc.auto=0")
    options = [word for setting in settings for word in ("-c", setting)]
    done = subprocess.run(
        ["git", *options, *arguments], cwd=directory, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "error:" not in done.stderr, done.stderr
    return done.stdout.strip()


def commit(directory, name):
    """Commits a new file of this name, and returns the commit's id."""
    (directory / name).write_text(name)
    git(directory, "add", name)
    git(directory, "commit", "-qm", name)
    return git(directory, "rev-parse", "HEAD")


def reachable_after_gc(directory):
    """Returns the commits that refs lead to, once git has checked, fetched and pruned the repository."""
    git(directory, "fetch", ".")
    git(directory, "gc", "-q", "--prune=now")
    git(directory, "fsck", "--full")
    return set(git(directory, "rev-list", "--all").split())
