"""Starting and restarting the daemon in the background."""

import socket

import pytest

from tests.support.people import QUIET, free_address
from tests.support.terminal import converse
from willowd.cli import background, completion, links, main, restarting
from willowd.config.home import Home
from willowd.formats.addresses import Address, Network, Web
from willowd.platform import service
from willowd.reports.done import Done

NARROW = Network(Address("127.0.0.1", 0), discovery=False)


@pytest.fixture(autouse=True)
def short_commands_in_this_process(people):
    people.starts_every_command = False


def test_a_restart_keeps_the_options_and_never_leaves_no_daemon(alice):
    address, file = free_address(), alice.home / "settings.toml"
    alice.run("start", "--no-discovery", "--listen", address)
    assert b"running already" in alice.attempt("start").stderr
    file.write_text("discovery = perhaps")
    refused = alice.attempt("restart")
    assert (refused.returncode, b"runs as before" in refused.stderr) == (1, True)
    file.write_text('interface = "127.0.0.1"')  # If the options were lost, it would still stay on loopback.
    with socket.create_server(("127.0.0.1", 0)) as taken:
        failed = alice.attempt("restart", "--listen", f"127.0.0.1:{taken.getsockname()[1]}")
    assert (failed.returncode, b"runs again with its earlier options" in failed.stderr) == (1, True)
    assert alice.json("status")["listening"] == address
    assert alice.json("config", "get", "discovery")["overridden_by"] == "false"


@pytest.mark.posix("systemd and launchd")
@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_the_login_service_starts_the_daemon_only_if_its_options_are_the_wanted_ones(
    platform, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    home, started = Home(tmp_path / 'run "50%" $caf\u00e9'), []
    unit = service.Service(home.path, is_default=False, platform=platform)
    monkeypatch.setattr(service, "_run", lambda *_: None)
    monkeypatch.setattr(unit, "start", lambda: started.append("service"))
    monkeypatch.setattr(restarting, "login_service", lambda _: unit)
    monkeypatch.setattr(restarting, "await_daemon", lambda _: True)
    monkeypatch.setattr(restarting, "launch", lambda _, options: started.append(options))
    options = Network(interface="127.0.0.1", web=Web(Address("::1", 1), str(home.path / "a b.pem")))
    unit.install(command := background.daemon_command(home, options))
    assert unit.command() == command
    restarting.start_daemon(home, Network())
    restarting._start_as(home, options)
    restarting._start_as(home, NARROW)
    monkeypatch.setattr(restarting, "await_daemon", lambda _: False)
    restarting.start_daemon(home, Network())
    assert started == ["service", "service", NARROW, "service", options]


@pytest.mark.posix("pseudo-terminals")
def test_on_a_terminal_link_offers_to_switch_the_gateway_on(alice):
    alice.write("a", "text")
    alice.run("create", "notes", alice.folder)
    alice.run("start", *QUIET)
    assert b"config set http" in alice.attempt("link", "notes").stderr
    command = alice.command("link", "notes", "--short")
    assert converse(command, ("Switch it on?", "n"))[0] == 1
    assert alice.json("status")["gateway"] is None
    status, shown, url = converse(command, ("Switch it on?", "y"))
    assert (status, "Only programs on this computer" in shown) == (0, True)
    assert url.startswith(alice.json("status")["gateway"]["url"] + "/s/")


@pytest.mark.parametrize(("length", "is_drawn"), [(60, True), (430, False)])
def test_a_qr_code_is_drawn_only_if_it_fits_the_terminals_height(length, is_drawn, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LINES", "24")
    links._draw(Done("h" * length, ["a hint"]), is_short=is_drawn)
    shown = capsys.readouterr().err
    assert ("\u2588" in shown, "--short" in shown) == (is_drawn, not is_drawn)


def test_tab_offers_spaces_then_paths_on_disk_and_the_keys_of_settings(alice):
    alice.run("create", "notes")
    completion.prepare(main.willowd)
    shell = completion._Zsh(main.willowd, {}, "willowd", "_WILLOWD_COMPLETE")

    def offered(*words):
        items = shell.get_completions(["--home", str(alice.home), *words[:-1]], words[-1])
        return [(item.type, item.value) for item in items]

    assert offered("pause", "no") == [("plain", "notes")]
    assert offered("history", "./") == [("file", "./")]
    assert offered("config", "set", "history_d") == [("plain", "history_days")]
