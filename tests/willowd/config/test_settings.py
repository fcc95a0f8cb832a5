"""The settings file as people save it, and `config` without a daemon."""

import os
import socket
import subprocess
import sys

import pytest

from willowd.config.settings import KEYS, TEMPLATE, Settings, parse_settings
from willowd.config.settings_file import MAX_BYTES
from willowd.config.settings_text import statements
from willowd.errors import UserError
from willowd.formats.addresses import Address

PEERS = (Address("a", 1), Address("::1", 2))
UNDER_A_CAP = """
import pathlib, sys
from willowd.config.settings import read_settings
from willowd.errors import UserError
from willowd.platform.process import limit_resources
limit_resources(20, 256 * 2**20)
for file in sys.argv[1:]:
    try:
        read_settings(pathlib.Path(file))
    except UserError as error:
        print(error)
"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("name = \u201cAnn\u2019s laptop\u201d # mine", "Ann\u2019s laptop"),
        ('name = \u201eAnn"', "Ann"),
        ("name = \u2018Ann\u2019", "Ann"),
        ("name: Ann's laptop", "Ann's laptop"),
        ('name = "a # b \\"c\\" \\u00e9"', 'a # b "c" \u00e9'),
        ('"name" = """\nAnn"""', "Ann"),
        ("name = 'a\\tb'", "a\\tb"),
        ('name = "OFFICE\\user"', "OFFICE\\user"),
        ("discovery = False", False),
        ('discovery = "false"', False),
        ("discovery\u00a0=\u00a0NO;", False),
        ("```toml\ndiscovery = off\ndiscovery = 0\n```", False),
        ('history_days = "7"', 7),
        ("history_days = 7 days", 7),
        ("history_days = 1_000", 1000),
        ("history_size = 1GB", 10**9),
        ('upload_limit = "2\u00a0MiB/s"', 2 * 2**20),
        ('peers = [\n  \u201ca:1\u201d, # home\n  "[::1]:2",\n]', PEERS),
        ("peers = a:1, [::1]:2", PEERS),
        ("listen = a:1", PEERS[0]),
    ],
)
def test_a_plain_meaning_is_taken(text, value):
    key = next(key for key in KEYS if key in text)
    assert parse_settings(text, "file") == Settings(**{key: value})


@pytest.mark.parametrize("path", [r"C:\Users\ann\a.pem", r"C:\temp\new.pem", r"\\nas\tls\b.pem"])
def test_a_windows_path_is_the_same_with_single_and_doubled_backslashes(path):
    for written in (path, path.replace("\\", "\\\\")):
        assert [each.value for each in statements(f'HTTP-Cert = "{written}"')] == [path]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('name = "Ann', "quotes do not pair up"),
        ('name = "Ann" "Lee"', "quotes do not pair up"),
        ("name =", "value is missing"),
        ("discovery", "KEY = VALUE"),
        ("discovery = maybe", "give true or false"),
        ("[network]", "no sections"),
        ('peers = ["a:1"', "not closed"),
        ("history_size = 1,500 GB", "cannot be '1,500 GB'"),
        ("history_days = 8", "another value further up"),
    ],
)
def test_a_mistake_is_shown_with_its_line_and_cause(line, cause):
    with pytest.raises(UserError) as refusal:
        parse_settings(f"history_days = 7\n{line}\ndeletion_guard = true\n", "file")
    assert all(part in str(refusal.value) for part in ("file, line 2: ", cause, f"The line is: {line}"))


@pytest.mark.posix("FIFOs, sparse files and memory caps")
def test_a_huge_deep_or_endless_file_is_refused_briefly_under_a_memory_cap(tmp_path):
    texts = {
        "huge": "",
        "deep": "peers = " + "[" * 1000,
        "dotted": "a." * (MAX_BYTES // 3) + "a = 1",
        "digits": "history_days = 0x" + "f" * (MAX_BYTES // 2),
        "spaces": 'name = "' + "' " * (MAX_BYTES // 3) + "x",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    os.truncate(tmp_path / "huge", 2**31)
    os.mkfifo(tmp_path / "fifo")
    files = [tmp_path / name for name in (*texts, "fifo")]
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *files], capture_output=True, timeout=60)
    causes = ["larger than", "cannot hold lists", "no setting", "cannot be", "pair up", "not a regular file"]
    for cause, line in zip(causes, done.stdout.decode().splitlines(), strict=True):
        assert cause in line and len(line) < 1000


def test_a_change_leaves_every_other_line_and_comment_as_it_was(alice):
    alice.run("id")
    file = alice.home / "settings.toml"
    before = '# mine\r\nname = \u201cAnn\u201d\r\nhistory_days = 7  # a week\r\npeers = [\r\n "a:1",\r\n]'
    file.write_bytes(before.encode())
    alice.run("config", "set", "history_days", "14")
    alice.run("config", "unset", "peers")
    alice.run("config", "set", "discovery", "No")
    after = "# mine\r\nname = \u201cAnn\u201d\r\nhistory_days = 14  # a week\r\ndiscovery = false\r\n"
    assert file.read_bytes().decode() == after


@pytest.mark.parametrize(
    ("key", "value"),
    [("name", 'a" # b\\ \u5199'), ("name", "7"), ("peers", "a:1, [::1]:2"), ("upload_limit", "1500 kB")],
)
def test_get_prints_what_was_set_and_unset_leaves_the_template(alice, key, value):
    alice.run("config", "set", key, value)
    assert alice.run("config", "get", key) == value
    assert {each["key"]: each["value"] for each in alice.json("config")}[key] == value
    alice.run("config", "unset", key)
    assert (alice.home / "settings.toml").read_text("utf-8") == TEMPLATE


def test_a_value_that_would_keep_the_daemon_from_starting_is_refused(alice):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for key, value, cause in [
            ("http", f"127.0.0.1:{taken.getsockname()[1]}", "cannot listen"),
            ("http_cert", "absent.pem", "absent.pem"),
            ("interface", "127.9.9.9", "no interface"),
            ("history_days", "-1", "whole number"),
            ("histroy_days", "1", "use history_days"),
            ("name", "a" * 5000, "at most"),
        ]:
            done = alice.attempt("config", "set", key, value)
            assert (done.returncode, cause in done.stderr.decode()) == (1, True)
    assert (alice.home / "settings.toml").read_text("utf-8") == TEMPLATE


@pytest.mark.parametrize(
    ("line", "command"), [('name = "Ann', ("set", "name", "Ann")), ("nmae = 1", ("unset", "nmae"))]
)
def test_config_mends_the_line_that_stops_other_commands(alice, line, command):
    alice.run("id")
    (alice.home / "settings.toml").write_text(line)
    assert alice.attempt("status").returncode == 1
    alice.run("config", *command)
    alice.run("status")
