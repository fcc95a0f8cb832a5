"""The command `config`. It needs no store, so it can also mend a file that keeps the store from opening."""

import socket
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from willowd.config import settings_file, settings_text
from willowd.config.home import Home
from willowd.config.settings import KEYS, Settings, find_key, parse_settings, typed_value, value_text
from willowd.errors import FAILURES, UserError, explain
from willowd.formats.addresses import Address
from willowd.platform import shell, sockets
from willowd.platform.interfaces import check_interface
from willowd.reports.done import Done
from willowd.reports.machine import SettingReport

if TYPE_CHECKING:
    from willowd.device import LocalDevice

Apply = Callable[[Settings, str | None], list[str]]
"""A function that takes settings as `LocalDevice.use_settings` does."""


def listing(settings: Settings, overridden: Mapping[str, object]) -> list[SettingReport]:
    return [
        SettingReport(
            key,
            value_text(key, getattr(settings, key)),
            value_text(key, getattr(Settings(), key)),
            KEYS[key].description,
            value_text(key, overridden.get(key)),
        )
        for key in KEYS
    ]


def change_on(device: "LocalDevice", typed_key: str, typed: str | None) -> Done:
    """Sets a setting, or with None unsets it, in the file and on the open device."""

    def apply(settings: Settings, key: str | None) -> list[str]:
        if device.listening is None:
            check_usable(settings, key)
        # Without this, unsetting `discovery` would end a --no-discovery.
        return device.use_settings(settings, None if key == "discovery" and typed is None else key)

    with device.settings_lock:
        before = device.settings
        try:
            done = change(device.home, typed_key, typed, apply)
        except FAILURES:
            if device.settings is not before:  # They were applied, and then the file could not be written.
                device.use_settings(before)
            raise
    return Done(hints=done.hints + _outcome(device, settings_text.plain_key(typed_key)))


def change(home: Home, typed_key: str, typed: str | None, apply: Apply) -> Done:
    """Sets a setting, or with None unsets it. The file changes only if `apply` has taken the result."""
    text, key = settings_file.read_text(home.settings_file), settings_text.plain_key(typed_key)
    if typed is not None:
        changed = settings_text.with_value(text, find_key(typed_key), typed_value(key, typed))
    elif not key or (changed := settings_text.without(text, key)) == text:  # A misspelt key can be unset.
        find_key(typed_key)
    try:
        settings = parse_settings(changed, home.settings_file)
        hints = apply(settings, key)
        if changed != text:
            settings_file.write_text(home.settings_file, changed)
    except FAILURES as error:
        raise UserError(f"{key} stays as it was: {explain(error)}") from None
    value = value_text(key, getattr(settings, key, None))
    return Done(hints=[f"{key} is now {value or 'not set'}", *hints])


def check_usable(settings: Settings, key: str | None) -> list[str]:
    """Raises `UserError` if this setting would keep a daemon from starting. Call it while none runs."""
    if key == "interface" and settings.interface:
        check_interface(settings.interface)
    if key in ("listen", "http") and (address := getattr(settings, key)):
        check_free(address)
    if key in ("http_cert", "http_key") and (file := getattr(settings, key)):
        open(file, "rb").close()
    return []


def check_free(address: Address) -> None:
    """Raises `UserError` if nothing could listen at the address now."""
    try:
        sockets.check_not_shadowing(address.host, address.port)
        for family, kind, _, _, place in socket.getaddrinfo(
            address.host, address.port, 0, socket.SOCK_STREAM
        )[:1]:
            with socket.socket(family, kind) as probe:
                sockets.reuse_address(probe)
                probe.bind(place)
    except OSError as error:
        raise UserError(
            f"cannot listen on {address}: {sockets.cause_of(error)}; choose another address or port"
        ) from None


def _outcome(device: "LocalDevice", key: str) -> list[str]:
    """Says what has become of the running daemon."""
    if key in device.overridden:
        if device.overridden[key] == getattr(device.settings, key):
            return []
        return [
            f"the running daemon keeps {value_text(key, device.overridden[key])}, from an option that it was "
            f"started with; give a value with {shell.command('config', 'set', key, 'VALUE')} to change that"
        ]
    if key in ("listen", "interface") and device.listening:
        return [f"the daemon listens on {device.listening}"]
    if key.startswith("http") and device.gateway:
        return [f"links are served at {device.gateway.url}", *filter(None, [device.gateway.warning])]
    return []
