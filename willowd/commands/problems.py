"""What the sources of problems yield to `status`."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict

from capabilities.paths import Path
from willowd.commands.registry.machine import SetSetting
from willowd.commands.request import Request
from willowd.formats.text import path_text
from willowd.platform import shell
from willowd.reports.status import ActionReport, ProblemReport


class Problem(Struct, frozen=True):
    """Something to tell the user. Its message is shown after the name of the space and the path."""

    message: str
    path: Path = ()
    actions: Sequence[ActionReport] = ()
    # A notice only informs. Nothing is failing, so it does not put its space in trouble.
    is_notice: bool = False

    def report(self, space: str | None) -> ProblemReport:
        """Returns the report for a space, or with None for the whole device."""
        path = None if space is None else path_text(self.path)
        return ProblemReport(space, path, self.message, list(self.actions), self.is_notice)


def action(label: str, request: Request[Any], needs: Sequence[str] = ()) -> ActionReport:
    """Returns a button that sends `request`, after the user has given the fields in `needs`."""
    left_out = {"working_directory", *needs}
    arguments = {name: value for name, value in asdict(request).items() if name not in left_out}
    return ActionReport(label, request.command, arguments, list(needs))


def change_setting(key: str) -> ActionReport:
    return action("Change the setting", SetSetting(key, ""), needs=["value"])


def how_to_set(key: str) -> str:
    """Returns the command that changes a size in the settings, for use inside a sentence."""
    return shell.command("config", "set", key, "SIZE")
