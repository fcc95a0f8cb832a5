"""Says which commands the page may call, and turns a call into a request."""

import json
from typing import Any

from msgspec import Struct

from willowd.commands import registry
from willowd.commands.request import BadRequest, Request, WrongFields, read_fields
from willowd.webui.forms import FORMS
from willowd.webui.window import Window

_NO_SUCH_CALL = "that is no call of this page; load it again"

# The page may call only these commands, and must set exactly these fields. The others keep their defaults.
# A null would widen some requests, as from one space to all, so only a field with a '?' may be null.
# The field `window` is not the command's: it says which rows of the result the page gets.
CALLS: dict[str, tuple[str, ...]] = {
    "status": (),
    # Files, and this device's disks.
    "browse": ("target", "start", "find"),
    "cat": ("target",),
    "list directory": ("directory", "with_files"),
    "make directory": ("directory", "name"),
    # Conflicts and history.
    "conflicts": ("target", "window"),
    "compare": ("target",),
    "resolve": ("target", "keep"),
    "keep-both": ("target",),
    "merge": ("target",),
    "history": ("target", "window"),
    "cat-version": ("target", "version"),
    "restore": ("target", "version?", "at?", "to?", "refill_ok"),
    # Access.
    "share": ("directory", "target", "write", "expires", "pass_on_ok", "own_only"),
    "await share": ("code",),
    "withdraw": ("code",),
    "join": ("code", "directory", "inside", "peer", "two_way_ok"),
    "grants": ("target",),
    "revoke": ("target", "receiver", "force"),
    "link": ("target", "expires", "label"),
    "offer-gateway": ("target",),
    "show link": ("target", "name"),
    "log": ("target", "window"),
    "preview unshare": ("target",),
    "unshare": ("target",),
    "preview leave": ("target",),
    "leave": ("target",),
    "recovery": ("target", "directory", "name", "passphrase"),
    "listed grants": ("file", "passphrase"),
    "recover": ("file", "passphrase", "keep", "drop"),
    # Answers to problems.
    "relocate": ("directory", "force"),
    "confirm": ("target", "undo", "path", "about"),
    "ls set aside": ("target", "author?", "window"),
    "cat set aside": ("target", "author"),
    "accept": ("target", "author?", "dismiss"),
    "local-changes": ("target", "window"),
    "revert": ("target",),
    "only": ("target", "paths"),
    "rm": ("target", "recursive"),
    "grant": ("target", "receiver", "write", "lifetime?", "mirror", "pass_on_ok", "own_only"),
    # This device.
    "contacts": (),
    "contact": ("name", "party"),
    "forget": ("name",),
    "pause": ("target?",),
    "resume": ("target?",),
    "list-settings": (),
    "set-setting": ("key", "value"),
    "unset-setting": ("key",),
}

# These commands emit a file, which the browser fetches from a URL of its own.
_FILE_CALLS = ("cat", "cat-version", "cat set aside")


class Call(Struct, frozen=True):
    """A request, with the rows of its result that the page wants, or the name of the file that it emits."""

    request: Request[Any]
    window: Window | None
    file_name: str | None


def read_call(body: bytes) -> Call:
    """Decodes a JSON object that holds `command` and the fields that `CALLS` names for it.

    Raises `BadRequest` for anything else, and `UserError` if what the user typed cannot be used.
    """
    try:
        fields = json.loads(body)
        name = fields.pop("command")
        allowed = CALLS[name]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise BadRequest(_NO_SUCH_CALL) from None
    has_wrong_null = any(value is None and f"{key}?" not in allowed for key, value in fields.items())
    if fields.keys() != {key.removesuffix("?") for key in allowed} or has_wrong_null:
        raise BadRequest(_NO_SUCH_CALL)
    try:
        window = read_fields(fields.pop("window"), Window) if "window" in fields else None
        if name in FORMS:
            request = read_fields(fields, FORMS[name]).request()
        else:
            request = read_fields(fields, registry.COMMANDS[name])
    except WrongFields:
        raise BadRequest(_NO_SUCH_CALL) from None
    if window:
        request = window.narrow(request)
    return Call(request, window, fields["target"].rpartition("/")[2] if name in _FILE_CALLS else None)
