import codecs
import http.client
import json
import os
import plistlib
import pty
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress
from urllib.parse import urlsplit

import click
import pytest

from tests.support.people import MDNS, QUIET, WILLOWD, eventually, free_address
from tests.support.world import noise
from willowd.cli.main import willowd
from willowd.platform.service import Service


def on_a_terminal(person, *arguments, **environment):
    near, far = pty.openpty()
    env = (
        {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
        | {"TERM": "xterm"}
        | environment
    )
    with subprocess.Popen(person.command(*arguments), stdin=far, stdout=far, stderr=far, env=env) as process:
        os.close(far)
        output = b""
        with suppress(OSError):
            while data := os.read(near, 4096):
                output += data
    os.close(near)
    assert process.returncode == 0, output
    return output.decode()


def test_one_command_on_each_side(alice, bob):
    alice.write_all({"a": "first", "inner/b": "second"})
    sharing, code = alice.offer(alice.folder, *MDNS)
    done = bob.attempt("join", *code.upper().split("-"), bob.folder, *MDNS)
    assert (done.returncode, done.stdout, sharing.wait()) == (0, b"", 0), done.stderr
    assert b"\r" not in done.stderr and (bob.read("a"), bob.read("inner/b")) == ("first", "second")
    alice.write("c", "later")
    bob.gets("c", "later")
    [contact] = alice.json("contact")
    assert contact["id"] == bob.id and f"online  {contact['name']} at" in alice.run("status")
    bob.run("stop")
    assert not bob.json("status")["running"]
    eventually(lambda: f"offline {contact['name']}: last seen" in alice.run("status"))
    alice.run("revoke", "folder", "--from", contact["name"])


def test_a_directory_inside_a_space_is_granted_alone_and_a_bad_call_spends_no_code(alice, bob):
    alice.write_all({"diary": "secret", "trip/photo": "sea"})
    alice.run("create", "notes", alice.folder)
    alice.start()
    sharing, code = alice.offer(alice.folder / "trip", "--write", "--expires", "1d")
    net = (*QUIET, "--peer", alice.address.replace("127.0.0.1", "localhost"))
    assert b"own data directory" in bob.attempt("join", code, bob.home, *net).stderr
    bob.run("join", code, *net)
    assert sharing.wait() == 0 and (bob.directory / "trip/photo").read_text() == "sea"
    [grant] = bob.json("status")["spaces"][0]["grants"]
    assert (bob.run("ls", "notes"), grant["write"], bool(grant["expires"])) == ("trip/photo", True, True)


def test_join_asks_before_it_sends_files_and_then_both_sides_name_the_conflict(alice, bob):
    alice.write("todo.txt", "alice's")
    bob.write("todo.txt", "bob's")
    sharing, code = alice.start().offer(alice.folder, "--write")
    arguments = ("join", bob.folder, code, *QUIET, "--peer", alice.address)
    near, far = pty.openpty()
    os.write(near, b"n\n")
    done = subprocess.run(bob.command(*arguments), stdin=far, capture_output=True)
    os.close(near)
    os.close(far)
    assert done.returncode == 1 and b"is not empty. This code is two-way" in done.stderr
    assert not bob.json("status")["spaces"] and sharing.poll() is None
    done = bob.launch(*arguments)
    assert (done.returncode, sharing.wait()) == (0, 0), done.stderr
    assert b"has 1 conflict" in done.stderr and b"has 1 conflict" in sharing.stderr.read()


def test_a_code_ends_with_the_command_that_waits_for_it(alice, bob):
    alice.write("a", "text")
    alice.start()
    for ending, grace in ((signal.SIGINT, 0), (signal.SIGKILL, 7)):
        sharing, code = alice.offer(alice.folder)
        sharing.send_signal(ending)
        sharing.wait()
        time.sleep(grace)  # one killed before it began to wait is missed only after five seconds
        assert b"has ended" in bob.attempt("join", code, bob.folder, *QUIET, "--peer", alice.address).stderr
    assert not bob.folder.exists()


@pytest.mark.parametrize("limited", ["upload", "download"])
def test_a_limited_transfer_shows_a_bar_with_its_rate_on_a_terminal(alice, bob, limited):
    alice.folder.mkdir()
    (alice.folder / "big").write_bytes(noise(3 * 10**6))
    slow = alice if limited == "upload" else bob
    slow.run("id")
    (slow.home / "settings.toml").write_bytes(
        codecs.BOM_UTF8 + f'# slow\r\n{limited}_limit = "1 MB/s"\r\n'.encode()
    )
    _, code = alice.start().offer(alice.folder)
    shown = on_a_terminal(bob, "join", code, bob.folder, *QUIET, "--peer", alice.address)
    assert "\r[#" in shown and "/s, " in shown and " left" in shown
    assert "\x1b[32mspace   folder: up to date" in on_a_terminal(bob, "status")
    assert "\x1b" not in on_a_terminal(bob, "status", NO_COLOR="1")


def test_without_multicast_peers_meet_at_the_tickets_address_and_at_the_last_seen(alice, bob):
    alice.write("a", "text")
    alice.run("create", "notes", alice.folder)
    for person in (alice, bob):
        person.run("id")
        (person.home / "settings.toml").write_text(f'discovery = false\nlisten = "{free_address()}"\n')
    alice.share(bob)
    alice.start(*MDNS)
    bob.start(*MDNS).gets("a", "text")
    eventually(alice.is_level)
    alice.stop()
    alice.write("b", "from a new address")
    alice.start(*MDNS, "--listen", free_address())
    bob.gets("b", "from a new address")


def test_a_running_daemon_dials_a_peer_that_is_added_to_its_settings_over_ipv6(alice, bob):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("loopback has no IPv6 here")
    alice.write("a", "text")
    alice.run("create", "notes", alice.folder)
    alice.start("--no-discovery", "--listen", "[::1]:0").share(bob)
    (bob.home / "settings.toml").write_text("discovery = false\n")
    bob.start(*MDNS)
    (bob.home / "settings.toml").write_text(f'discovery = false\npeers = ["{alice.address}"]\n')
    bob.gets("a", "text")
    (bob.home / "settings.toml").write_text("\n\npeer = []\n")
    eventually(lambda: "line 3: there is no setting 'peer'; use peers" in bob.run("status"))


def test_doctor_says_what_is_wrong_and_what_to_do(alice):
    alice.write("a", "text")
    alice.run("create", "notes", alice.folder)
    (alice.home / "settings.toml").write_text(
        f'interface = "127.0.0.1"\nlisten = "{(address := free_address())}"\n'
    )
    found = {check["check"]: check["result"] for check in alice.json("doctor")}
    assert len(found) == 8 and {found[name] for name in ("port", "multicast", "permissions", "store")} == {
        "ok"
    }
    alice.folder.rename(alice.directory / "away")
    with (alice.home / "index.db").open("r+b") as index:
        index.seek(-4096, os.SEEK_END)
        index.write(b"junk" * 1024)
    os.utime(alice.home / "key", (2**33, 2**33))
    with socket.create_server(("127.0.0.1", int(address.split(":")[1]))):
        done = alice.attempt("doctor", "--json")
    found = {check["check"]: check["result"] for check in json.loads(done.stdout)}
    assert done.returncode == 1 and found["clock"] == "warning"
    assert {found[name] for name in ("port", "permissions", "store")} == {"failed"}


def test_a_service_is_installed_and_removed(people, monkeypatch):
    person, tools = people.add('odd "100%" $name'), people.root / "bin"
    tools.mkdir()
    for tool in ("systemctl", "launchctl"):  # the real ones would start a daemon on the real network
        (tools / tool).write_text(f'#!/bin/sh\necho "$@" >> {tools}/calls\n')
        (tools / tool).chmod(0o755)
    for name, value in {
        "PATH": f"{tools}:{os.environ['PATH']}",
        "HOME": tools,
        "XDG_CONFIG_HOME": tools,
    }.items():
        monkeypatch.setenv(name, str(value))
    person.run("service", "install", *MDNS)
    [unit] = tools.glob("systemd/user/*.service")
    assert 'odd \\x22100%%\\x22 $$name/home" "run" "--interface=127.0.0.1"' in unit.read_text()
    if shutil.which("systemd-analyze"):
        checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True)
        assert (checked.returncode, unit.name.encode() in checked.stderr) == (0, False)
    person.run("service", "remove")
    calls = (tools / "calls").read_text().replace(unit.name, "UNIT").replace("--user ", "").splitlines()
    assert (
        calls == ["daemon-reload", "enable UNIT", "restart UNIT", "disable --now UNIT"] and not unit.exists()
    )
    agent = Service(person.home, is_default=True, platform="darwin")
    agent.install(["willowd", "a <b>"])
    assert plistlib.loads(agent.file.read_bytes())["ProgramArguments"] == ["willowd", "a <b>"]


def test_every_command_has_an_example_and_the_shell_completes_spaces(alice):
    def helps(command):
        yield command.help
        for inner in command.commands.values() if isinstance(command, click.Group) else ():
            yield from helps(inner)

    assert all("Example: " in text for text in helps(willowd))
    alice.run("create", "notes")
    script = f"{alice.run('completion', 'bash')}\nCOMP_WORDS=(willowd ls no); COMP_CWORD=2\n"
    script += f"_willowd_completion {WILLOWD}; echo ${{COMPREPLY[@]}}"
    done = subprocess.run(
        ["bash", "-c", script], capture_output=True, env=os.environ | {"WILLOWD_HOME": alice.home}
    )
    assert done.stdout == b"notes\n"


def test_the_page_needs_its_secret_its_own_host_and_its_own_origin(alice, monkeypatch):
    launched = alice.directory / "launched"
    monkeypatch.setenv("BROWSER", f"sh -c 'echo $0 > {launched}' %s")
    url = urlsplit(alice.run("open", *QUIET))

    def status(path, body=None, **headers):
        connection = http.client.HTTPConnection(url.netloc)
        connection.request(
            "POST" if body else "GET", path, body, {"Content-Type": "application/json"} | headers
        )
        with connection.getresponse() as response:
            return response.status

    call, once = url.path + "call", urlsplit(launched.read_text().strip()).path
    assert url.hostname == "127.0.0.1" and (status(url.path), status(call, '{"command": "status"}')) == (
        200,
        200,
    )
    assert status("/app.js") == status("/%ff/") == 403
    assert status("/") == status("/call", '{"command": "status"}') == status("/wrong/call", "{}") == 403
    assert status(url.path, Host=f"evil.example:{url.port}") == 403
    assert {status(call, '{"command": "status"}', Origin=o) for o in ("null", "http://127.0.0.1:1")} == {403}
    assert {
        status(call, bad) for bad in ("[", '{"command": "stop"}', '{"command": "browse", "target": 1}')
    } == {400}
    assert url.path not in once and (status(once), status(once)) == (303, 403)
