"""Starting the daemon at login: a systemd user unit, a launchd agent, or an entry in Windows' registry."""

import os
import pathlib
import re
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from capabilities.keys import digest
from willowd.errors import UserError
from willowd.platform import shell

_UNIT = """\
[Unit]
Description=willowd folder sync

[Service]
ExecStart={command}
Restart=on-failure
RestartSec=5

[Install]
WantedBy=default.target
"""


class LoginService(Protocol):
    """What starts the daemon of one home at login."""

    place: str  # This names where it is installed.
    stops_its_daemon: bool  # This is True if `remove` also stops the daemon.

    def install(self, command: Sequence[str]) -> None: ...
    def command(self) -> list[str]: ...
    def start(self) -> None: ...
    def remove(self) -> bool: ...


def service_for(home: pathlib.Path, *, is_default: bool) -> LoginService:
    service: LoginService
    if sys.platform == "win32":
        from willowd.platform.windows_service import WindowsService

        # Windows takes any spelling of a path, and each must find the same service.
        service = WindowsService(home, _name(os.path.normcase(home.resolve()), is_default))
    else:
        service = Service(home, is_default=is_default)
    return service


class Service:
    """A service of systemd or launchd. It owns the unit file or plist, and needs no lock."""

    stops_its_daemon = True

    def __init__(self, home: pathlib.Path, *, is_default: bool, platform: str = sys.platform) -> None:
        self._home = home
        self._is_launchd = platform == "darwin"
        self.name = _name(str(home), is_default)
        user = pathlib.Path.home()
        config = pathlib.Path(os.environ.get("XDG_CONFIG_HOME") or user / ".config")
        self.file = (
            user / "Library/LaunchAgents" / f"{self.name}.plist"
            if self._is_launchd
            else config / "systemd/user" / f"{self.name}.service"
        )
        self.place = str(self.file)

    def install(self, command: Sequence[str]) -> None:
        """Writes the service's file, so that this command runs at each login."""
        self.file.parent.mkdir(parents=True, exist_ok=True)
        if self._is_launchd:
            import plistlib  # It is slow to import.

            agent = {
                "Label": self.name,
                "ProgramArguments": list(command),
                "RunAtLoad": True,
                "KeepAlive": {"SuccessfulExit": False},
                "StandardErrorPath": str(self._home / "daemon.log"),
            }
            self.file.write_bytes(plistlib.dumps(agent))
        else:
            self.file.write_text(_UNIT.format(command=" ".join(map(_systemd_word, command))), "ascii")
            self._run_or_raise("systemctl", "--user", "daemon-reload")
            self._run_or_raise("systemctl", "--user", "enable", self.file.name)

    def command(self) -> list[str]:
        """Returns the command that is installed, which is empty if none is or it cannot be read."""
        with suppress(OSError, ValueError, KeyError):
            if self._is_launchd:
                import plistlib

                return list(plistlib.loads(self.file.read_bytes())["ProgramArguments"])
            if line := re.search(rb"^ExecStart=(.*)", self.file.read_bytes(), re.MULTILINE):
                return [_from_systemd_word(word) for word in re.findall(rb'"[^"]*"|\S+', line[1])]
        return []

    def start(self) -> None:
        if self._is_launchd:
            _run("launchctl", "unload", str(self.file))
            self._run_or_raise("launchctl", "load", "-w", str(self.file))
        else:
            self._run_or_raise("systemctl", "--user", "restart", self.file.name)

    def remove(self) -> bool:
        """Stops and removes the service. Returns False if there was none."""
        if not self.file.exists():
            return False
        if self._is_launchd:
            _run("launchctl", "unload", str(self.file))
        else:
            _run("systemctl", "--user", "disable", "--now", self.file.name)
        self.file.unlink()
        return True

    def _run_or_raise(self, *command: str) -> None:
        if (failure := _run(*command)) is not None:
            raise UserError(
                f"wrote {self.file}, but {shell.program(*command)} failed: {failure}; "
                "run this again in a login session, or have the system run 'willowd run' some other way"
            )


def _name(home: str, is_default: bool) -> str:
    return "willowd" if is_default else f"willowd-{digest(os.fsencode(home)).hex()[:8]}"


def _run(*command: str) -> str | None:
    """Runs a command, and returns the reason why it failed, or None if it succeeded."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return error.strerror or str(error)
    return " ".join(done.stderr.split()) if done.returncode else None


def _systemd_word(word: str) -> str:
    """Quotes a word so that systemd reads it as one literal argument."""
    plain = "".join(
        chr(byte) if 32 <= byte < 127 and byte not in b'"\\' else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return '"' + plain.replace("%", "%%").replace("$", "$$") + '"'


def _from_systemd_word(word: bytes) -> str:
    plain = word.strip(b'"').replace(b"%%", b"%").replace(b"$$", b"$")
    return os.fsdecode(re.sub(rb"\\x([0-9a-f]{2})", lambda found: bytes([int(found[1], 16)]), plain))
