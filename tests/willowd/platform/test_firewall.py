"""What `doctor` and `status` say of each system's firewall and privacy settings."""

import errno
import os
import socket
import sys
from ipaddress import IPv4Interface

import pytest
from msgspec.structs import replace

from willowd.cli.status import status_lines
from willowd.commands import doctor
from willowd.commands.status import status
from willowd.platform import advice, firewall
from willowd.platform.firewall import Finding, Verdict
from willowd.platform.interfaces import Link
from willowd.reports.status import AbsentReport, DaemonReport

PYTHON = r"C:\Python\python.exe"
ALLOW = r"v2.10|Action=Allow|Active=TRUE|Dir=In|Protocol=6|Profile=Private|App=c:\python\python.exe|Name=a|"
LISTENING = DaemonReport("0.0.0.0:7733")


def checked(node, name, daemon=LISTENING):
    # The doctor opens the index a second time, and would wait for the lock that test devices keep.
    node.store.index.rows("PRAGMA locking_mode = NORMAL")
    node.store.index.rows("SELECT count(*) FROM phases")
    [found] = [check for check in doctor.doctor(node.device, daemon) if check.check == name]
    return found


@pytest.mark.parametrize(
    ("profiles", "rules", "verdict", "says"),
    [
        ({"Private": {}}, [ALLOW], Verdict.OPEN, "lets peers in"),
        ({"Public": {}}, [ALLOW], Verdict.BLOCKED, "make it Private"),
        ({"Private": {}, "Public": {}}, [ALLOW], Verdict.UNKNOWN, "out on Public networks"),
        ({"Public": {"EnableFirewall": 0}}, [], Verdict.OPEN, "lets peers in"),
        ({"Public": {"DefaultInboundAction": 0}}, [], Verdict.OPEN, "lets peers in"),
        ({"Private": {"DoNotAllowExceptions": 1}}, [ALLOW], Verdict.BLOCKED, "untick"),
        ({"Private": {}}, [ALLOW, ALLOW.replace("Allow", "Block")], Verdict.BLOCKED, f"Private for {PYTHON}"),
        ({"Public": {}}, ["v2|Action=Allow|Active=TRUE|Dir=In|LPort2_10=7000-8000|"], Verdict.OPEN, "lets"),
        *(
            ({"Private": {}}, [ALLOW.replace(*change)], Verdict.BLOCKED, "Allow an app through firewall")
            for change in [("TRUE", "FALSE"), ("=In", "=Out"), ("=6", "=17"), (".exe", "w.exe")]
        ),
        ({"Private": {}}, [f"{ALLOW}LPort=80|LPort=RPC|"], Verdict.BLOCKED, "keeps peers out"),
    ],
)
def test_windows_rules_are_judged_for_the_network_in_use(profiles, rules, verdict, says):
    found = firewall.on_windows(profiles, rules, PYTHON, 7733)
    assert (found.verdict, says in found.message) == (verdict, True)


@pytest.mark.parametrize(
    ("state", "everything", "program", "verdict", "says"),
    [
        ("Firewall is disabled. (State = 0)", "", "", Verdict.OPEN, "is off"),
        ("(State = 2)", "", "", Verdict.BLOCKED, "switch off 'Block all"),
        ("(State = 1)", "Firewall has block all state set to enabled.", "", Verdict.BLOCKED, "'Block all"),
        ("(State = 1)", "Block all DISABLED!", "is blocked", Verdict.BLOCKED, "set /Python.app to 'Allow"),
        ("(State = 1)", "Block all DISABLED!", "is permitted", Verdict.UNKNOWN, "may keep peers out"),
    ],
)
def test_the_macos_firewall_is_asked(state, everything, program, verdict, says, monkeypatch):
    answers = {"--getglobalstate": state, "--getblockall": everything, "--getappblocked": program}
    monkeypatch.setattr(firewall, "_ask_macos", lambda option, *_: answers[option])
    found = firewall.on_macos("/Python.app/Contents/MacOS/Python")
    assert (found.verdict, says in found.message) == (verdict, True)


def test_ufw_and_firewalld_get_their_own_commands(tmp_path, monkeypatch):
    for name in ("_UFW_SETTINGS", "_FIREWALLD_PID", "_FIREWALLD_STATE"):
        monkeypatch.setattr(firewall, name, tmp_path / name)
    (tmp_path / "_UFW_SETTINGS").write_text("# ENABLED=yes\nENABLED=no\n")
    assert firewall.on_linux(7733).verdict is Verdict.OPEN
    (tmp_path / "_FIREWALLD_PID").touch()
    assert "'sudo firewall-cmd --permanent --add-port=7733/tcp'" in firewall.on_linux(7733).message
    (tmp_path / "_UFW_SETTINGS").write_text("ENABLED=yes\n")
    assert "'sudo ufw allow 7733/tcp'" in firewall.on_linux(7733).message


def test_this_systems_own_firewall_can_be_read():
    name = {"win32": "Windows Defender Firewall", "darwin": "macOS firewall", "linux": "ufw|firewalld"}
    assert any(word in firewall.inspect(7733).message for word in name[sys.platform].split("|"))


@pytest.mark.parametrize(
    ("verdict", "listening", "last_seen", "result", "has_hint"),
    [
        (Verdict.BLOCKED, "0.0.0.0:7733", "2026-01-01T00:00:00Z", "warning", True),
        (Verdict.UNKNOWN, "0.0.0.0:7733", "2026-01-01T00:00:00Z", "warning", False),
        (Verdict.UNKNOWN, "0.0.0.0:7733", None, "warning", True),
        (Verdict.OPEN, "0.0.0.0:7733", None, "ok", False),
        (Verdict.BLOCKED, "127.0.0.1:7733", None, "ok", False),
    ],
)
def test_doctor_and_status_name_a_firewall_that_matters(
    world, monkeypatch, verdict, listening, last_seen, result, has_hint
):
    monkeypatch.setattr(firewall, "inspect", lambda port: Finding(verdict, f"open {port}"))
    alice, daemon = world.owner(), DaemonReport(listening)
    report = replace(status(alice.device, daemon), absent=[AbsentReport("bob", None, last_seen)])
    assert checked(alice, "firewall", daemon).result == result
    assert (("hint    open 7733", "yellow") in status_lines(report)) == has_hint


def test_doctor_sends_nothing_when_discovery_is_off(world, monkeypatch):
    alice, used = world.owner(), []
    for name in ("connect", "listen", "sendto"):
        monkeypatch.setattr(socket.socket, name, lambda *arguments: used.append(arguments))
    # The interface keeps a failure of this test on loopback.
    settings = 'discovery = false\ninterface = "127.0.0.1"\nlisten = "127.0.0.1:0"\n'
    (alice.home / "settings.toml").write_text(settings)
    alice.device.reload_settings()
    for daemon in (DaemonReport(), LISTENING):
        assert "discovery is off" in checked(alice, "multicast", daemon).message
    assert used == []


def test_doctor_knows_a_denial_of_the_local_network(world, monkeypatch):
    def deny(*_):
        raise OSError(errno.EHOSTUNREACH, "No route to host")

    monkeypatch.setattr(doctor, "links", lambda only: [Link("en0", 1, (IPv4Interface("127.0.0.1/8"),))])
    monkeypatch.setattr(socket.socket, "sendto", deny)
    alice, daemon = world.owner(), replace(LISTENING, discovery=True)
    for system in ("darwin", "linux"):
        monkeypatch.setattr(advice, "SYSTEM", system)
        assert ("> Local Network" in checked(alice, "multicast", daemon).message) == (system == "darwin")


@pytest.mark.parametrize(("system", "says"), [("darwin", "Files & Folders"), ("win32", "Controlled folder")])
def test_doctor_tells_a_denied_folder_from_a_missing_marker(world, monkeypatch, system, says):
    def deny(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    alice = world.owner({"a": "1"})
    monkeypatch.setattr(advice, "SYSTEM", system)
    (alice.home / "key").chmod(0o600)
    before = os.listdir(alice.folder / ".willowd")
    assert checked(alice, "permissions").result == "ok"
    assert os.listdir(alice.folder / ".willowd") == before
    for module, function, refused in [(os, "scandir", "read"), (doctor, "open", "written")]:
        with monkeypatch.context() as patch:
            patch.setattr(module, function, deny, raising=False)
            message = checked(alice, "permissions").message
        assert f"may not be {refused}" in message and says in message
    (alice.folder / ".willowd").rename(alice.folder / "away")
    assert "has lost its .willowd" in checked(alice, "permissions").message
