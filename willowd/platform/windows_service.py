"""Starting the daemon at login on Windows, through the user's own Run key in the registry.

The key holds at most 260 characters, and cannot hide a console or name a log. So it starts this module with
pythonw.exe, which has no console, and this module runs the command that is stored in the home.
"""

import json
import os
import pathlib
import subprocess
import sys
import time
import winreg
from collections.abc import Sequence
from contextlib import suppress

from willowd.errors import UserError
from willowd.platform import process

assert sys.platform == "win32"

RUN_KEY = r"Software\Microsoft\Windows\CurrentVersion\Run"
# Task Manager notes here which entries the user has switched off.
APPROVAL_KEY = r"Software\Microsoft\Windows\CurrentVersion\Explorer\StartupApproved\Run"

# Windows runs no longer command from the key.
_MAX_COMMAND = 260
_FILE = "service.json"
# After each failure in a row, the pause before the next start doubles from the first number to the second.
_FIRST_PAUSE, _LONGEST_PAUSE = 5, 300


class WindowsService:
    """The login entry of one home. It owns a value in the registry and a file there, and needs no lock."""

    stops_its_daemon = False

    def __init__(self, home: pathlib.Path, name: str) -> None:
        self._home = home
        self.name = name
        self.place = rf"HKEY_CURRENT_USER\{RUN_KEY}\{name}"
        self._python = pathlib.Path(sys.executable).with_name("pythonw.exe")
        self._command = [str(self._python), "-P", "-m", __name__, str(home)]

    def install(self, command: Sequence[str]) -> None:
        """Makes the entry, so that this command runs at each login."""
        line = subprocess.list2cmdline(self._command)
        if not self._python.exists():
            raise UserError(f"{self._python} is missing; install willowd with a Python that has it")
        if len(line) > _MAX_COMMAND:
            raise UserError(
                f"the paths of Python and the home are {len(line) - _MAX_COMMAND} characters too long for "
                "Windows to run at login; move the home to a shorter path"
            )
        # The id makes the file differ from the last, which ends whatever still runs the earlier command.
        stored = {"command": list(command), "id": os.urandom(8).hex()}
        (self._home / _FILE).write_text(json.dumps(stored), "ascii")
        with winreg.CreateKey(winreg.HKEY_CURRENT_USER, RUN_KEY) as key:
            winreg.SetValueEx(key, self.name, 0, winreg.REG_SZ, line)
        self._delete_from(APPROVAL_KEY)

    def command(self) -> list[str]:
        """Returns the command that is installed, which is empty if none is or it cannot be read."""
        with suppress(ValueError, KeyError):
            return list(json.loads(_read(self._home))["command"])
        return []

    def start(self) -> None:
        process.start_detached(self._command, self._home, subprocess.DEVNULL).returncode = 0

    def remove(self) -> bool:
        """Removes the entry, but leaves the daemon running. Returns False if there was none."""
        (self._home / _FILE).unlink(missing_ok=True)
        self._delete_from(APPROVAL_KEY)
        return self._delete_from(RUN_KEY)

    def _delete_from(self, path: str) -> bool:
        with (
            suppress(FileNotFoundError),
            winreg.OpenKey(winreg.HKEY_CURRENT_USER, path, access=winreg.KEY_SET_VALUE) as key,
        ):
            winreg.DeleteValue(key, self.name)
            return True
        return False


def keep_running(home: pathlib.Path) -> None:
    """Runs the stored command, and again after each failure, until the service is removed or replaced."""
    stored, pause, mode = _read(home), _FIRST_PAUSE, "wb"
    while stored and _read(home) == stored:
        began = time.monotonic()
        with (home / "daemon.log").open(mode) as log:
            if process.start_detached(json.loads(stored)["command"], home, log).wait() == 0:
                return
        if time.monotonic() - began > _LONGEST_PAUSE:
            pause = _FIRST_PAUSE
        time.sleep(pause)
        pause, mode = min(2 * pause, _LONGEST_PAUSE), "ab"


def _read(home: pathlib.Path) -> bytes:
    with suppress(FileNotFoundError):
        return (home / _FILE).read_bytes()
    return b""


if __name__ == "__main__":
    keep_running(pathlib.Path(sys.argv[1]))
