"""The commands that show and change the settings."""

import os

import click

from willowd.cli.calls import current_home
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.commands import registry
from willowd.config.settings import find_key
from willowd.control.client import reach
from willowd.reports.machine import SettingReport


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def config(context: click.Context, as_json: bool) -> None:
    """Show or change the settings. A running daemon follows at once.

    Example: willowd config set upload_limit "2 MiB"
    """
    if context.invoked_subcommand is not None:
        return
    settings = _listing()
    if as_json:
        show_json(settings)
        return
    for setting in settings:
        show(f"{setting.key:<15} {setting.value or '-':<15} {setting.description}")
    for setting in settings:
        _say_if_overridden(setting)


@config.command()
@click.argument("key", metavar="KEY")
@json_option
def get(key: str, as_json: bool) -> None:
    """Print a setting's value, or nothing if it has none.

    Example: willowd config get history_days
    """
    key = find_key(key)
    setting = next(setting for setting in _listing() if setting.key == key)
    if as_json:
        show_json(setting)
    elif setting.value:
        show(setting.value)
    _say_if_overridden(setting)


@config.command("set", context_settings={"ignore_unknown_options": True})
@click.argument("key", metavar="KEY")
@click.argument("words", metavar="VALUE", nargs=-1, required=True)
def set_(key: str, words: tuple[str, ...]) -> None:
    """Change a setting. If the new value cannot be used, the old one stays.

    Example: willowd config set peers nas.example:7733 192.168.1.7:7733
    """
    value = " ".join(words)
    if find_key(key) in ("http_cert", "http_key") and value:
        value = os.path.abspath(os.path.expanduser(value))
    change(key, value)


@config.command()
@click.argument("key", metavar="KEY")
def unset(key: str) -> None:
    """Put a setting back to its default.

    Example: willowd config unset http
    """
    change(key, None)


def change(key: str, value: str | None) -> None:
    """Sets a setting, or with None unsets it, through the daemon if one is running."""
    home, machine = current_home(), registry.machine
    with reach(home, say) as client:
        if client is not None:
            done = client.call(machine.UnsetSetting(key) if value is None else machine.SetSetting(key, value))
        else:
            from willowd.commands import settings

            done = settings.change(home, key, value, settings.check_usable)
    show_done(done)


def _listing() -> list[SettingReport]:
    home = current_home()
    with reach(home, say) as client:
        if client is not None:
            return client.call(registry.machine.ListSettings())
        from willowd.commands import settings

        return settings.listing(home.settings(), {})


def _say_if_overridden(setting: SettingReport) -> None:
    if setting.overridden_by not in (None, setting.value):
        say(f"the running daemon was started with an option that makes {setting.key} {setting.overridden_by}")
